"""The factors of a Jacobian: the operators of the species, and blocks that join them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import bsr_array, csgraph, csr_array
from torch import Tensor

from ..backend.coupled_blocks import Blocks, GeneralSystem, Use
from ..backend.dense_blocks import invert, times, transposed_times
from ..backend.linear import SingularError
from ..backend.parallel import anywhere, total
from ..backend.ragged import offsets
from .operator import Operator

# Up to so many polygons, a complete factorisation costs little.
_FEW = 1500

#: Blocks within each polygon, shape (polygons, n, n), by the species of their row and column.
LocalBlocks = Mapping[tuple[int, int], Tensor]


def _components(rows: Any, columns: Any, count: int) -> np.ndarray:
    """The strong component of each node. SciPy numbers each after all those that it points to."""
    graph = csr_array((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    return csgraph.connected_components(graph, connection="strong")[1]


def _is_advective(operator: Operator) -> bool:
    """Whether the flow outweighs diffusion on most polygons, and there are many. Collective."""
    space, inner = operator.space, operator.inner
    excess = (inner.flow.abs() - inner.penalty / 2).sum(1)
    excess = torch.zeros(len(space.polygons)).index_add(0, space.inner.owners, excess)
    count, advective = total(space.comm, [len(excess), int((excess > 0).sum())])
    return count > _FEW and 2 * advective > count


def _flow_order(operator: Operator) -> np.ndarray:
    """One of each pair of faces, after those upstream of it. Collective."""
    space, count = operator.space, len(operator.space.polygons)
    owners, first, leaders = space.inner.owners, space.comm.exscan(count) or 0, space.faces.leaders
    others = space.faces.across(first + owners) - first
    others = others.where((others >= 0) & (others < count), owners)
    enters = operator.inner.flow.sum(1) < 0
    labels = _components(owners[enters], others[enters], count)
    return leaders[np.minimum(labels[owners], labels[others])[leaders].argsort(kind="stable")]


def _joined(
    blocks: Mapping[tuple[int, int], Tensor], rows: list[int], columns: list[int]
) -> Tensor:
    """One matrix of the blocks of some species. Those that are missing are zero."""
    some = next(iter(blocks.values()))
    if len(columns) == len(rows) == 1:
        return blocks[rows[0], columns[0]]
    zero = torch.zeros(()).expand_as(some)
    return torch.cat([torch.cat([blocks.get((i, j), zero) for j in columns], 2) for i in rows], 1)


class _Group:
    """Species that all depend on each other, as one matrix.

    The unknowns of each polygon are eliminated, which leaves the traces û. A face has fewer of
    those than a polygon has unknowns, so the factors are several times smaller.

    Attributes:
        rates: The first entry of each species' block on each polygon.
    """

    def __init__(
        self, operators: Mapping[int, Operator], local: LocalBlocks, prefix: str, use: Use
    ) -> None:
        species = self.species = list(operators)
        space = self._space = operators[species[0]].space
        blocks = {(i, j): block for (i, j), block in local.items() if {i, j} <= set(species)}
        pulls, shares = {}, {}
        for i, operator in operators.items():
            own, pulls[i, i], shares[i, i] = operator.hybrid_blocks()
            blocks[i, i] = own.add_(blocks[i, i]) if (i, i) in blocks else own
        self.rates = torch.stack([blocks[i, i][:, 0, 0] for i in species])
        self._inverses = _joined(blocks, species, species)
        invert(self._inverses.numpy())
        if anywhere(space.comm, not np.isfinite(self._inverses.numpy()).all()):
            raise SingularError("A polygon's block of the DG matrix is singular.")
        # A species that stands still needs no traces.
        moving = [
            i for i in species if len(species) == 1 or anywhere(space.comm, pulls[i, i].any())
        ]
        self._pulls, self._shares = (
            _joined(tables, moving or species, species) for tables in (pulls, shares)
        )
        self._faces = space.faces.leaders
        if use == "triangular":
            if len(species) == 1 and _is_advective(operators[species[0]]):
                self._faces = _flow_order(operators[species[0]])
            else:
                use = "few"
        self.system = GeneralSystem(space.comm, len(self._faces), self._complement(), prefix, use)

    def _on_both_sides(self, values: np.ndarray) -> Tensor:
        """Values of the traces, for each face and for its twin."""
        result = np.zeros((len(self._pulls), *values.shape[1:]), values.dtype)
        result[self._faces] = values
        return self._space.faces.across(own := torch.from_numpy(result)).add_(own)

    def _complement(self) -> Blocks:
        """What the traces add to each other, through the polygons between them."""
        owners, count = self._space.inner.owners.numpy(), len(self._inverses)
        numbers = np.arange(len(self._faces)) + (self._space.comm.exscan(len(self._faces)) or 0)
        numbers, pairs = np.unique(self._on_both_sides(numbers).numpy(), return_inverse=True)

        def sparse(blocks: Tensor, rows: np.ndarray, columns: np.ndarray, *shape: int) -> bsr_array:
            order = np.argsort(rows, kind="stable")
            arrays = blocks.numpy().take(order, 0), columns[order], offsets(rows, shape[0])
            return bsr_array(arrays, shape=np.multiply(shape, blocks.shape[1:]))

        every = np.arange(count)
        pulls = sparse(self._pulls.mT, owners, pairs, count, len(numbers))
        responses = sparse(self._inverses, every, every, count, count) @ pulls
        product = sparse(self._shares, pairs, owners, len(numbers), count) @ responses
        return Blocks(
            numbers.repeat(np.diff(product.indptr)), numbers[product.indices], product.data
        )

    def solve(self, load: Tensor, transposed: bool) -> Tensor:
        faces, owners = self._space.faces, self._space.inner.owners
        rhs = load.transpose(0, 1).flatten(1)
        locally = partial(transposed_times if transposed else times, self._inverses)
        first, last = (self._pulls, self._shares) if transposed else (self._shares, self._pulls)
        parts = times(first, locally(rhs), owners)
        sums = faces.across(parts).add_(parts).numpy().take(self._faces, 0)
        traces = self._on_both_sides(self.system.solve(sums, transposed))
        pulled = transposed_times(last, traces, owners, len(rhs))
        return locally(rhs - pulled).unflatten(1, (len(load), -1)).transpose(0, 1)


class Factors:
    """The matrix of some operators plus local blocks, factorised. All methods are collective.

    Species that only feed others, as in a decay chain, are factorised alone and solved in turn.

    Args:
        operators: That of each species.
        local: The blocks.
        prefix: That of the PETSc options.
        use: As ``GeneralSystem`` takes it. Only a strong flow makes a matrix "triangular".
    """

    def __init__(
        self, operators: Sequence[Operator], local: LocalBlocks, prefix: str, use: Use
    ) -> None:
        self.operators, self.local = operators, local
        rows, columns = np.array(list(local), dtype=int).reshape(-1, 2).T
        labels = _components(rows, columns, len(operators))
        members = [np.flatnonzero(labels == label).tolist() for label in range(labels.max() + 1)]
        self._groups = [
            _Group({i: operators[i] for i in own}, local, prefix, use) for own in members
        ]
        self._between = [(i, j) for i, j in local if labels[i] != labels[j]]

    @property
    def is_iterative(self) -> bool:
        """Whether an incomplete factorisation serves."""
        return any(group.system.use == "triangular" for group in self._groups)

    @property
    def rates(self) -> Tensor:
        """The first entry of each block that was eliminated, shape (species, polygons)."""
        order = np.concatenate([group.species for group in self._groups]).argsort()
        return torch.cat([group.rates for group in self._groups])[order]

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
                    result[j] -= transposed_times(self.local[i, j], result[i])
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
    product = transposed_times if transposed else times
    if len(w) == len(blocks) == 1:
        return product(blocks[0, 0], w[0])[None]
    result = torch.zeros_like(w)
    for (i, j), block in blocks.items():
        result[j if transposed else i].add_(product(block, w[i if transposed else j]))
    return result
