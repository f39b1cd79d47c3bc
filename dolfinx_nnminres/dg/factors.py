"""The factors of a Jacobian: the matrix of a transport, plus blocks within each polygon.

The unknowns of each polygon are eliminated, which leaves the traces û. A face has fewer traces than
a polygon has unknowns, so the factors of what is left are several times smaller.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from ..backend.coupled_blocks import Pattern, Use, unsymmetric_system
from ..backend.dense_blocks import Array, invert
from ..backend.linear import SingularError, SolverOptions
from ..backend.parallel import anywhere, total
from ..backend.ragged import Indices, offsets
from ..cutting.interfaces import Interfaces
from . import trace_loops
from .space import Space
from .transport import Transport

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


@lru_cache
def _cycles(pairs: bytes, count: int) -> list[Indices]:
    """The groups of species that all depend on each other, each after those that feed it."""
    rows, columns = np.frombuffer(pairs, np.int64).reshape(-1, 2).T
    labels = components(rows, columns, count)
    return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def _is_advective(transport: Transport, species: int) -> bool:
    """Whether the flow outweighs diffusion on most polygons, and there are many. Collective."""
    space = transport.space
    flows, penalties = transport.inner_sides[:, species]
    excess = np.bincount(space.face_owners, (np.abs(flows) - penalties / 2).sum(1))
    count, advective = total(space.comm, [len(space.polygons), int((excess > 0).sum())])
    return count > _FEW and 2 * advective > count


def _flow_order(transport: Transport, species: int) -> np.ndarray:
    """One of each pair of faces, after those upstream of it. Collective."""
    space = transport.space
    count = len(space.polygons)
    owners = space.face_owners
    first = space.comm.exscan(count) or 0
    leaders = space.faces.leaders
    others = space.faces.twins.across(first + owners) - first
    others = np.where((others >= 0) & (others < count), others, owners)
    enters = transport.flows[species] < 0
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
        owners = space.face_owners
        self._count = len(owners)
        self.faces = np.argsort(owners, kind="stable")
        self.starts = offsets(owners, len(space.polygons))
        first = space.comm.exscan(len(leaders)) or 0
        self._numbers = None
        numbers = self.on_both_sides(first + np.arange(len(leaders)))
        self._numbers = numbers if space.comm.size == 1 else None
        numbers = numbers[self.faces]
        repeats = np.diff(self.starts)[owners[self.faces]]
        columns = np.arange(len(owners)).repeat(repeats)
        shifts = self.starts[owners[self.faces]] - (repeats.cumsum() - repeats)
        rows = np.arange(len(columns)) + shifts[columns]
        self.pattern = Pattern(space.comm, len(leaders), numbers[rows], numbers[columns])

    def on_both_sides(self, values: Any) -> Any:
        """Values of the traces, for each face and for its twin."""
        if self._numbers is not None:
            return values.take(self._numbers, 0)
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
        moving = transport.blocks.moving
        self._places = np.full(len(transport.sources), -1)
        self._places[members] = np.arange(len(members))
        self._moving = np.sort(self._places[moving][self._places[moving] >= 0])
        self._species = members[self._moving]
        if use == "triangular" and len(members) == 1 and _is_advective(transport, members[0]):
            self._traces = _Traces(space, _flow_order(transport, members[0]))
        else:
            use = "few" if use == "triangular" else use
            if space.faces not in _TRACES:
                _TRACES[space.faces] = _Traces(space, space.faces.leaders)
            self._traces = _TRACES[space.faces]
        self._shape = len(self._moving), transport.blocks.pulls.shape[2]
        self._width = math.prod(self._shape)
        self.system = unsymmetric_system(self._traces.pattern, self._width, options, use)

    def factorise(self, transport: Transport, local: LocalBlocks) -> Array:
        """Return the first entry of each member's block on each polygon."""
        space = transport.space
        n = space.size
        own, pulls, shares, _ = transport.blocks
        self._tables = shares, pulls
        self._owners = space.face_owners
        places = self._places[local.pairs]
        is_fed = (places[:, 0] >= 0) & (places[:, 1] < 0)
        self.fed = LocalBlocks(local.pairs[is_fed], -local.values[is_fed])
        blocks = np.zeros((own.shape[1], *[len(self.members) * n] * 2))
        diagonal = np.arange(len(own)).repeat(2).reshape(-1, 2)
        trace_loops.add_blocks(self._places, diagonal, own, blocks)
        trace_loops.add_blocks(self._places, *local, blocks)
        rates = blocks[:, ::n, ::n].diagonal(axis1=1, axis2=2).T.copy()
        invert(blocks)
        if anywhere(space.comm, not np.isfinite(blocks).all()):
            raise SingularError("A polygon's block of the DG matrix is singular.")
        self._inverses = blocks
        if self._width:
            traces = self._traces
            values = np.empty((traces.pattern.size, self._width, self._width))
            tables = pulls, shares, traces.starts, traces.faces
            trace_loops.complement(self.members, self._moving, blocks, *tables, values)
            self.system.factorise(values)
        return rates

    def solve(self, w: Array, shift: Array, transposed: bool) -> None:
        """Turn the members of a load into those of the solution."""
        first, last = self._tables[::-1] if transposed else self._tables
        group = self.members, self._species, self._inverses
        traces = np.empty((len(self._owners), *self._shape))
        if self._width:
            trace_loops.eliminate(*group, first, self._owners, w, shift, transposed, traces)
            traces = self.system.solve(self._traces.sums(traces), transposed)
            traces = self._traces.on_both_sides(traces)
        trace_loops.substitute(*group, last, self._owners, traces, transposed, w)


_NO_SHIFT = np.zeros((0, 0, 0))


class Factors:
    """The transport plus local blocks, factorised. All methods are collective.

    Species that only feed others, as in a decay chain, are factorised alone and solved in turn.

    Args:
        transport: The transport.
        local: The blocks.
        options: Those of the PETSc solver of the traces.
        use: As ``unsymmetric_system`` takes it. Only a strong flow makes a matrix "triangular".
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
        transport = transport.matrix
        self.transport = transport
        self.local = local
        self._shape: tuple = use, local.pairs.tobytes(), transport.blocks.moving.tobytes()
        self._groups: list[_Group] = []
        is_alike = spent is not None and spent._shape == self._shape and use != "triangular"
        if spent and is_alike and spent.transport.space.faces is transport.space.faces:
            self._groups = spent._groups
        else:
            if spent:
                spent.destroy()
            for members in _cycles(local.pairs.tobytes(), len(transport.sources)):
                self._groups.append(_Group(transport, members, options, use))
        self.rates = np.empty(transport.sources.shape[:2])
        for group in self._groups:
            self.rates[group.members] = group.factorise(transport, local)

    @property
    def is_iterative(self) -> bool:
        """Whether an incomplete factorisation serves."""
        return any(group.system.is_incomplete for group in self._groups)

    def solve_in_place(self, w: Array, transposed: bool = False, shift: Array = _NO_SHIFT) -> Array:
        """Turn functionals of shape (species, polygons, n) into the solution, and return that.

        A ``shift`` is a function whose traces have yet to be taken off the functionals.
        """
        for group in self._groups[:: -1 if transposed else 1]:
            if len(group.fed.pairs) and not transposed:
                trace_loops.add_products(*group.fed, w, False, w)
            group.solve(w, shift, transposed)
            if len(group.fed.pairs) and transposed:
                trace_loops.add_products(*group.fed, w, True, w)
        return w

    def solve(self, load: Tensor, transposed: bool = False) -> Tensor:
        """The solution for functionals of shape (species, polygons, n or more)."""
        w = load.numpy()[:, :, : self.transport.space.size].copy()
        return torch.from_numpy(self.solve_in_place(w, transposed))

    def solve_one(self, species: int, load: Tensor, transposed: bool = False) -> Tensor:
        """One species of the solution for a functional on that species alone."""
        loads = torch.zeros(len(self.rates), *load.shape)
        loads[species] = load
        return self.solve(loads, transposed)[species]

    def destroy(self) -> None:
        """Free the factors now, so that two sets never coexist."""
        for group in self._groups:
            group.system.destroy()
