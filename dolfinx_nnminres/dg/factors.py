"""The factors of a Jacobian: the operators of the species, and blocks that join them."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from ..backend.blocks import invert
from ..backend.coupled_blocks import Blocks, GeneralSystem
from ..backend.linear import SingularError
from ..backend.parallel import anywhere, total
from ..cutting.local_polynomials import times, times_rows
from .operator import Operator

#: Up to this many polygons, factorisations cost less than the work around them.
FEW_POLYGONS = 6000
#: Blocks within each polygon, shape (polygons, n, n), by the species of their row and column.
LocalBlocks = Mapping[tuple[int, int], Tensor]


def _components(rows: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """The strong component of each node. SciPy numbers each after all those that it points to."""
    graph = csr_array((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    return csgraph.connected_components(graph, connection="strong")[1]


def _is_advective(operator: Operator) -> bool:
    """Whether the flow outweighs diffusion on most faces, and the mesh is large. Collective."""
    space, inner = operator.space, operator.inner
    excess = (inner.flow.abs() - inner.coupling).sum(1)
    excess = torch.zeros(len(space.polygons)).index_add(0, space.inner.owners, excess)
    count, advective = total(space.comm, [len(excess), int((excess > 0).sum())])
    return count > FEW_POLYGONS and 2 * advective > count


class _Group:
    """Species that all depend on each other, in one matrix with a unit diagonal.

    Its rows are in the order of the flow, which suits an incomplete factorisation.
    """

    def __init__(
        self,
        operators: Mapping[int, Operator],
        local: LocalBlocks,
        prefix: str,
        may_iterate: bool,
        is_reused: bool,
    ) -> None:
        self.species, leading = list(operators), next(iter(operators.values()))
        space, k = leading.space, len(operators)
        n, count, owners, faces = space.size, len(space.polygons), space.inner.owners, space.faces
        diagonals = [op.diagonal[:, :n, :n] + local.get((i, i), 0) for i, op in operators.items()]
        self._inverses = torch.stack(diagonals, dim=1).flatten(0, 1).contiguous()
        invert(self._inverses.numpy())
        if anywhere(space.comm, not np.isfinite(self._inverses.numpy()).all()):
            raise SingularError("A polygon's block of the DG matrix is singular.")
        first = space.comm.exscan(count) or 0
        upstream = faces.across(first + owners) - first
        enters = (leading.inner.flow.sum(1) < 0) & (upstream >= 0) & (upstream < count)
        labels = _components(owners[enters].numpy(), upstream[enters].numpy(), count)
        self._order = torch.from_numpy(np.argsort(labels.repeat(k), kind="stable"))
        self._places, every, parts = self._order.argsort(), torch.arange(count), []
        for a, (i, operator) in enumerate(operators.items()):
            rows = self._places[k * owners + a]
            values = times_rows(self._inverses, k * owners + a, operator.couplings())
            # A species that stands still has no couplings, and these would only fill the factors.
            used = slice(None) if k == 1 else values.flatten(1).any(1)
            parts.append((rows[used], faces.across(k * first + rows)[used], values[used]))
            for b, j in enumerate(self.species):
                if j != i and (i, j) in local:
                    values = self._inverses[a::k] @ local[i, j]
                    parts.append(
                        (
                            self._places[k * every + a],
                            k * first + self._places[k * every + b],
                            values,
                        )
                    )
        blocks = Blocks(
            *(parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True)))
        )
        is_iterative = may_iterate and k == 1 and _is_advective(leading)
        self.system = GeneralSystem(space.comm, k * count, blocks, prefix, is_iterative, is_reused)

    def solve(self, load: Tensor, transposed: bool) -> Tensor:
        rhs = load.transpose(0, 1).flatten(0, 1)
        rhs = rhs if transposed else times(self._inverses, rhs)
        solution = self.system.solve(rhs.index_select(0, self._order), transposed).index_select(
            0, self._places
        )
        solution = times(self._inverses.mT, solution) if transposed else solution
        return solution.unflatten(0, (load.shape[1], len(load))).transpose(0, 1)


class Factors:
    """The matrix of some operators plus local blocks, factorised. All methods are collective.

    Species that only feed others, as in a decay chain, are factorised alone and solved in turn.

    Args:
        operators: That of each species.
        local: The blocks.
        prefix: That of the PETSc options.
        may_iterate: Whether solves may iterate. That pays for a few, in a strong flow.
        is_reused: Whether the time of a solve counts for more than that of the factorisation.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        local: LocalBlocks,
        prefix: str,
        may_iterate: bool = False,
        is_reused: bool = False,
    ) -> None:
        self.operators, self.local = operators, local
        rows, columns = np.array(list(local), dtype=int).reshape(-1, 2).T
        labels = _components(rows, columns, len(operators))
        members = [np.flatnonzero(labels == label).tolist() for label in range(labels.max() + 1)]
        self._groups = [
            _Group({i: operators[i] for i in group}, local, prefix, may_iterate, is_reused)
            for group in members
        ]
        self._between = [(i, j) for i, j in local if labels[i] != labels[j]]

    @property
    def is_iterative(self) -> bool:
        """Whether an incomplete factorisation serves."""
        return all(group.system.is_iterative for group in self._groups)

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        """The solution for functionals of shape (species, polygons, n or more)."""
        load = load[:, :, : self.operators[0].space.size]
        if len(self._groups) == 1:
            return self._groups[0].solve(load, transposed)
        result = load.clone()
        for group in self._groups[:: -1 if transposed else 1]:
            result[group.species] = group.solve(result[group.species], transposed)
            for i, j in self._between:
                if transposed and i in group.species:
                    result[j] -= times(self.local[i, j].mT, result[i])
                elif not transposed and j in group.species:
                    result[i] -= times(self.local[i, j], result[j])
        return result

    def solve_one(self, species: int, load: Tensor, transposed: bool = False) -> Tensor:
        """One species of the solution for a functional on that species alone."""
        loads = torch.zeros(len(self.operators), *load.shape)
        loads[species] = load
        return self.solve(loads, transposed)[species]

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        for group in self._groups:
            group.system.destroy()


def multiply(blocks: LocalBlocks, w: Tensor, transposed: bool = False) -> Tensor:
    """Local blocks times functions of shape (species, polygons, n)."""
    if len(w) == len(blocks) == 1:
        return times(blocks[0, 0].mT if transposed else blocks[0, 0], w[0])[None]
    result = torch.zeros_like(w)
    for (i, j), block in blocks.items():
        row, column, matrix = (j, i, block.mT) if transposed else (i, j, block)
        result[row].add_(times(matrix, w[column]))
    return result
