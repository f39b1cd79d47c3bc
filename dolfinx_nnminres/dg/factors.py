"""The transport of all species as a matrix, and the factors of a Jacobian.

The matrix is hybridised: with the traces û = Σ shares · w over the two sides of each face, it takes
w to own · w + pullsᵀ · û. To factorise it, the unknowns of each polygon are eliminated. A face has
fewer traces than a polygon has unknowns, so the factors of what is left are several times smaller.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from ..backend.coupled_blocks import GeneralSystem, Pattern, Use
from ..backend.dense_blocks import Array, invert
from ..backend.linear import SingularError, SolverOptions
from ..backend.parallel import anywhere, total
from ..backend.ragged import Indices, offsets
from ..cutting.interfaces import Interfaces
from . import trace_loops
from .operator import Operator
from .space import Space

# Up to so many polygons, a complete factorisation costs little.
_FEW = 1500


class LocalBlocks(NamedTuple):
    """Blocks within each polygon.

    Attributes:
        pairs: The species of the row and of the column of each, shape (k, 2). Equal ones add up.
        values: Their entries, shape (k, polygons, n, n).
    """

    pairs: Indices
    values: Array

    @staticmethod
    def none(space: Space) -> "LocalBlocks":
        """No blocks."""
        shape = 0, len(space.polygons), space.size, space.size
        return LocalBlocks(np.zeros((0, 2), np.int64), np.zeros(shape))

    def times(self, w: Array, transposed: bool = False) -> Array:
        """Their product with functions of shape (species, polygons, n)."""
        result = np.zeros(w.shape)
        trace_loops.add_products(self.pairs, self.values, w, transposed, result)
        return result

    def of_constants(self, species: int) -> Array:
        """The first entry of the diagonal block of each species, shape (species, polygons)."""
        result = np.zeros((species, self.values.shape[1]))
        is_diagonal = self.pairs[:, 0] == self.pairs[:, 1]
        result[self.pairs[is_diagonal, 0]] = self.values[is_diagonal, :, 0, 0]
        return result


def components(rows: Any, columns: Any, count: int) -> Indices:
    """The strong component of each node. SciPy numbers each after all those that it points to."""
    graph = csr_array((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    return csgraph.connected_components(graph, connection="strong")[1]


def _stacked(tables: Sequence[Tensor]) -> Array:
    return tables[0].numpy()[None] if len(tables) == 1 else torch.stack(list(tables)).numpy()


class Transport:
    """The matrix of some operators, one for each species. All methods are collective."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators
        self.space = operators[0].space
        tables = zip(*(operator.hybrid_blocks for operator in operators), strict=True)
        self.own, self.pulls, self.shares = map(_stacked, tables)
        self.owners = self.space.inner.owners.numpy()
        self.diagonal = np.arange(len(operators)).repeat(2).reshape(-1, 2)

    @cached_property
    def moving(self) -> Indices:
        """The species that have traces. One that stands still needs none."""
        return np.flatnonzero(total(self.space.comm, self.pulls.any((1, 2, 3))))

    def times(self, w: Array, transposed: bool = False) -> Array:
        """Its product with functions of shape (species, polygons, n)."""
        first, last = (self.pulls, self.shares) if transposed else (self.shares, self.pulls)
        result = LocalBlocks(self.diagonal, self.own).times(w, transposed)
        parts = np.empty((len(self.owners), len(self.moving), first.shape[2]))
        trace_loops.to_faces(self.moving, first, self.owners, w, parts)
        traces = -parts - self.space.faces.twins.across(parts)
        trace_loops.from_faces(self.moving, last, self.owners, traces, result)
        return result


def _is_advective(operator: Operator) -> bool:
    """Whether the flow outweighs diffusion on most polygons, and there are many. Collective."""
    space = operator.space
    inner = operator.inner
    excess = (inner.flow.abs() - inner.penalty / 2).sum(1)
    excess = torch.zeros(len(space.polygons)).index_add(0, space.inner.owners, excess)
    count, advective = total(space.comm, [len(excess), int((excess > 0).sum())])
    return count > _FEW and 2 * advective > count


def _flow_order(operator: Operator) -> np.ndarray:
    """One of each pair of faces, after those upstream of it. Collective."""
    space = operator.space
    count = len(operator.space.polygons)
    owners = space.inner.owners
    first = space.comm.exscan(count) or 0
    leaders = space.faces.leaders
    others = space.faces.across(first + owners) - first
    others = others.where((others >= 0) & (others < count), owners)
    enters = operator.inner.flow.sum(1) < 0
    labels = components(owners[enters], others[enters], count)
    return leaders[np.minimum(labels[owners], labels[others])[leaders].argsort(kind="stable")]


class _Traces:
    """The numbering of the traces of a space, and the places of their blocks. Collective.

    Attributes:
        leaders: One of each pair of faces, in the order of the rows of this rank.
    """

    def __init__(self, space: Space, leaders: Indices) -> None:
        self.leaders = leaders
        self._twins = space.faces.twins
        owners = space.inner.owners.numpy()
        self._count = len(owners)
        self.faces = np.argsort(owners, kind="stable")
        self.starts = offsets(owners, len(space.polygons))
        first = space.comm.exscan(len(leaders)) or 0
        numbers = self.on_both_sides(first + np.arange(len(leaders)))[self.faces]
        repeats = np.diff(self.starts)[owners[self.faces]]
        columns = np.arange(len(owners)).repeat(repeats)
        shifts = self.starts[owners[self.faces]] - (repeats.cumsum() - repeats)
        rows = np.arange(len(columns)) + shifts[columns]
        self.pattern = Pattern(space.comm, len(leaders), numbers[rows], numbers[columns])

    def on_both_sides(self, values: Any) -> Any:
        """Values of the traces, for each face and for its twin."""
        own = np.zeros((self._count, *values.shape[1:]), values.dtype)
        own[self.leaders] = values
        return own + self._twins.across(own)

    def sums(self, parts: Array) -> Array:
        """For each trace, the sum over its two faces."""
        return (parts + self._twins.across(parts)).take(self.leaders, 0)


_TRACES: WeakKeyDictionary[Interfaces, _Traces] = WeakKeyDictionary()


class _Group:
    """Species that all depend on each other, as one matrix."""

    def __init__(
        self, transport: Transport, members: Indices, options: SolverOptions, use: Use
    ) -> None:
        space = transport.space
        self.members = members
        self._places = np.full(len(transport.operators), -1)
        self._places[members] = np.arange(len(members))
        self._moving = np.flatnonzero(np.isin(members, transport.moving))
        operator = transport.operators[members[0]]
        if use == "triangular" and len(members) == 1 and _is_advective(operator):
            self._traces = _Traces(space, _flow_order(operator))
        else:
            use = "few" if use == "triangular" else use
            if space.faces not in _TRACES:
                _TRACES[space.faces] = _Traces(space, space.faces.leaders)
            self._traces = _TRACES[space.faces]
        self.system = GeneralSystem(self._traces.pattern, options, use)

    def factorise(self, transport: Transport, local: LocalBlocks) -> Array:
        """Return the first entry of each member's block on each polygon."""
        n = transport.space.size
        self._transport = transport
        places = self._places[local.pairs]
        is_fed = (places[:, 0] >= 0) & (places[:, 1] < 0)
        self.fed = LocalBlocks(local.pairs[is_fed], -local.values[is_fed])
        blocks = np.zeros((transport.own.shape[1], *[len(self.members) * n] * 2))
        trace_loops.add_blocks(self._places, transport.diagonal, transport.own, blocks)
        trace_loops.add_blocks(self._places, *local, blocks)
        rates = blocks[:, ::n, ::n].diagonal(axis1=1, axis2=2).T.copy()
        invert(blocks)
        if anywhere(transport.space.comm, not np.isfinite(blocks).all()):
            raise SingularError("A polygon's block of the DG matrix is singular.")
        self._inverses = blocks
        if len(self._moving):
            traces = self._traces
            width = len(self._moving) * transport.pulls.shape[2]
            values = np.empty((traces.pattern.size, width, width))
            tables = transport.pulls, transport.shares, traces.starts, traces.faces
            trace_loops.complement(self.members, self._moving, blocks, *tables, values)
            self.system.factorise(values)
        return rates

    def solve(self, w: Array, transposed: bool) -> None:
        """Turn the members of a load into those of the solution."""
        transport = self._transport
        if len(self._moving):
            species = self.members[self._moving]
            tables = transport.shares, transport.pulls
            first, last = tables[::-1] if transposed else tables
            alone = np.empty(w.shape)
            trace_loops.solve_locally(self.members, self._inverses, w, transposed, alone)
            parts = np.empty((len(transport.owners), len(species), first.shape[2]))
            trace_loops.to_faces(species, first, transport.owners, alone, parts)
            traces = self.system.solve(self._traces.sums(parts), transposed)
            traces = self._traces.on_both_sides(traces)
            trace_loops.from_faces(species, last, transport.owners, traces, w)
        trace_loops.solve_locally(self.members, self._inverses, w, transposed, w)


class Factors:
    """The transport plus local blocks, factorised. All methods are collective.

    Species that only feed others, as in a decay chain, are factorised alone and solved in turn.

    Args:
        transport: The matrix of the operators.
        local: The blocks.
        options: Those of the PETSc solver of the traces.
        use: As ``GeneralSystem`` takes it. Only a strong flow makes a matrix "triangular".
        spent: Factors that are needed no more. PETSc's analysis of them serves again if it can.

    Attributes:
        rates: The first entry of each block that was eliminated, shape (species, polygons).
    """

    def __init__(
        self,
        transport: Transport,
        local: LocalBlocks,
        options: SolverOptions,
        use: Use,
        spent: "Factors | None" = None,
    ) -> None:
        self.transport = transport
        self.operators = transport.operators
        self.local = local
        self._shape: tuple = use, local.pairs.tobytes(), transport.moving.tobytes()
        self._groups: list[_Group] = []
        is_alike = spent is not None and spent._shape == self._shape and use != "triangular"
        if spent and is_alike and spent.transport.space.faces is transport.space.faces:
            self._groups = spent._groups
        else:
            if spent:
                spent.destroy()
            labels = components(local.pairs[:, 0], local.pairs[:, 1], len(self.operators))
            for label in range(labels.max() + 1):
                members = np.flatnonzero(labels == label)
                self._groups.append(_Group(transport, members, options, use))
        self.rates = np.empty(transport.own.shape[:2])
        for group in self._groups:
            self.rates[group.members] = group.factorise(transport, local)

    @property
    def is_iterative(self) -> bool:
        """Whether an incomplete factorisation serves."""
        return any(group.system.use == "triangular" for group in self._groups)

    def solve_in_place(self, w: Array, transposed: bool = False) -> Array:
        """Turn functionals of shape (species, polygons, n) into the solution, and return that."""
        for group in self._groups[:: -1 if transposed else 1]:
            if len(group.fed.pairs) and not transposed:
                trace_loops.add_products(*group.fed, w, False, w)
            group.solve(w, transposed)
            if len(group.fed.pairs) and transposed:
                trace_loops.add_products(*group.fed, w, True, w)
        return w

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        """The solution for functionals of shape (species, polygons, n or more)."""
        w = load.numpy()[:, :, : self.transport.space.size].copy()
        return torch.from_numpy(self.solve_in_place(w, transposed))

    def solve_one(self, species: int, load: Tensor, transposed: bool = False) -> Tensor:
        """One species of the solution for a functional on that species alone."""
        loads = torch.zeros(len(self.operators), *load.shape)
        loads[species] = load
        return self.solve(loads, transposed)[species]

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        for group in self._groups:
            group.system.destroy()
