"""The streamlines through some points, as curves that cut the cells."""

from dataclasses import astuple, dataclass

import numpy as np
import scipy.spatial
from numpy.typing import NDArray

from ..backend.parallel import gather, total
from ..backend.ragged import Indices, members, offsets, successors
from ..cells.geometry import Geometry
from ..cells.neighbours import neighbours, on_sides
from ..cells.shapes import half_planes
from ..cutting.curves import MAX_CROSSINGS, Array, Curves
from ..cutting.faces import SHORTEST
from . import policy
from .tracing import Accuracy, Arcs, Tracer

# A streamline that winds about a point or a cycle is left off after some turns.
_ACCURACY = Accuracy(turns=6, tolerance=1e-13)
# Crossings whose ends are closer than this are the same.
_REPEATED = 1e-9
# Within this fraction of a cell from a point of rest, a streamline is drawn straight. The flux
# that then crosses it is below the square of this.
_CREEPING = 1e-4


@dataclass(frozen=True)
class Seeds:
    """Points on facets through which to trace, listed on all ranks.

    Attributes:
        ranks: The rank that owns each one's cell.
        sides: Its side, in that rank's numbering.
        positions: Its position on that side.
        precisions: The distance on the facet within which another streamline is the same one.
    """

    ranks: Indices
    sides: Indices
    positions: Array
    precisions: Array

    def __getitem__(self, index: slice) -> "Seeds":
        """The selected seeds."""
        return Seeds(*(column[index] for column in astuple(self)))

    def __len__(self) -> int:
        """How many there are."""
        return len(self.ranks)


class Streamlines:
    """Traced streamlines, none of them twice. All methods are collective.

    Attributes:
        points: A point on each, the same on all ranks, shape (streamlines, 2).
    """

    def __init__(
        self, geometry: Geometry, arcs: Arcs | None = None, points: Array | None = None
    ) -> None:
        self._geometry, self._arcs = geometry, arcs
        self.points = np.zeros((0, 2)) if points is None else points

    def __len__(self) -> int:
        """Number of streamlines."""
        return len(self.points)

    def extended(self, tracer: Tracer, seeds: Seeds, limit: int) -> "Streamlines":
        """These and the streamlines through some seeds, as far as a limit on their number."""
        if not len(seeds):
            return self
        geometry, known = self._geometry, neighbours(self._geometry)
        mine = np.flatnonzero(seeds.ranks == geometry.comm.rank)
        sides, cells = seeds.sides[mine], seeds.sides[mine] // known.per_cell
        starts = known.coordinates(sides, seeds.positions[mine, None])
        paths = (2 * (len(self) + mine) + [[0], [1]]).ravel()
        signs, twice = np.repeat([1.0, -1.0], len(mine)), np.tile(starts[:, :, 0], 2)
        arcs = tracer.streamlines(np.tile(cells, 2), twice, signs, paths, _ACCURACY)
        if self._arcs is not None:
            arcs = Arcs.join([self._arcs, arcs])

        kept = np.append(np.ones(len(self), dtype=bool), ~self._is_repeated(arcs, seeds))
        kept &= kept.cumsum() <= limit
        arcs = arcs.select(kept[arcs.paths // 2])
        arcs = arcs._replace(paths=2 * (kept.cumsum() - 1)[arcs.paths // 2] + arcs.paths % 2)
        points = np.zeros((len(seeds), 2))
        points[mine] = on_sides(geometry, sides, seeds.positions[mine, None]).x[:, :, 0].T.numpy()
        return Streamlines(
            geometry, arcs, np.vstack([self.points, total(geometry.comm, points)])[kept]
        )

    def _is_repeated(self, arcs: Arcs, seeds: Seeds) -> NDArray[np.bool_]:
        """Which seeds an earlier streamline passes."""
        geometry, known = self._geometry, neighbours(self._geometry)
        mine = np.flatnonzero(seeds.ranks == geometry.comm.rank)
        starts = known.coordinates(seeds.sides[mine], seeds.positions[mine, None])[:, :, 0].T
        order = np.argsort(arcs.cells, kind="stable")
        lists = offsets(arcs.cells, geometry.num_cells)
        rows, found = members(lists, seeds.sides[mine] // known.per_cell)
        steps = arcs.coefficients[order[found]]
        gaps = np.abs(np.stack([steps[:, :, 0], steps.sum(2)]) - starts[rows]).max(2).min(0)
        earlier = arcs.paths[order[found]] // 2 < len(self) + mine[rows]
        passed = mine[rows[earlier & (gaps <= seeds.precisions[mine[rows]])]]
        return total(geometry.comm, np.bincount(passed, minlength=len(seeds))) > 0

    def curves(self, without: NDArray[np.bool_] | None = None) -> Curves:
        """The crossings of this rank's cells, but for any marked ones, from facet to facet."""
        geometry, arcs = self._geometry, self._arcs
        if arcs is None or not len(arcs.paths):
            return Curves.none(geometry)
        arcs = _without_creeping(arcs)
        crossings = _crossings(arcs)
        first = offsets(crossings, 0)[:-1]
        last, steps = np.append(first[1:], len(crossings)) - 1, arcs.coefficients.copy()
        # Close the gap at a point of rest.
        following = successors(crossings) + 1
        gaps = steps[following, :, 0] - steps[following - 1].sum(2)
        steps[following, :, 0] -= gaps
        steps[following, :, 1] += gaps

        normals, limits = half_planes(geometry.cell_type)
        middles = steps @ 0.5 ** np.arange(steps.shape[2])
        depths = np.maximum.reduceat((limits - middles @ normals.T).min(1), first)
        chosen = np.flatnonzero(arcs.exits[last] & (depths > SHORTEST))
        if without is not None:
            chosen = chosen[~without[arcs.cells[first[chosen]]]]
        chosen = chosen[np.argsort(arcs.cells[first[chosen]], kind="stable")]
        ends = np.stack([steps[first[chosen], :, 0], steps[last[chosen]].sum(2)], axis=1)
        chosen = chosen[_distinct(arcs.cells[first[chosen]], arcs.paths[first[chosen]] // 2, ends)]
        crossings, indices = members(np.append(first, len(steps)), chosen)
        return Curves(geometry, arcs.cells[first[chosen]], crossings, steps[indices])


def _crossings(arcs: Arcs) -> Indices:
    """Number the crossings of cells, and give the one of each arc."""
    return np.append(0, (np.diff(arcs.paths) != 0) | (np.diff(arcs.visits) != 0)).cumsum()


def _without_creeping(arcs: Arcs) -> Arcs:
    """Leave out the ever shorter steps around a point of rest, where a path has a gap."""
    crossings, starts, ends = _crossings(arcs), arcs.coefficients[:, :, 0], arcs.coefficients.sum(2)
    before = successors(crossings)
    before = before[np.abs(starts[before + 1] - ends[before]).max(1) > _REPEATED]
    rests = np.full((crossings[-1] + 1, 2), np.inf)
    rests[crossings[before]] = ends[before]
    is_near = (np.abs([starts, ends] - rests[crossings]) < _CREEPING).all((0, 2))
    is_inner = np.diff(crossings, prepend=-1) + np.diff(crossings, append=len(rests)) == 0
    return arcs.select(~(is_near & is_inner))


def _repeats(names: list[Indices], ends: Array, gap: float) -> Indices:
    """The crossings whose ends lie within a gap of those of an earlier one with the same names."""
    both_ways = np.concatenate([ends, ends[:, ::-1]]).reshape(-1, 4)
    tree = scipy.spatial.KDTree(np.column_stack([*np.tile(names, 2), both_ways]))
    pairs = tree.query_pairs(gap, p=np.inf, output_type="ndarray") % max(len(ends), 1)
    return pairs.max(1)[pairs[:, 0] != pairs[:, 1]]


def _distinct(cells: Indices, streamlines: Indices, ends: Array) -> Indices:
    """The crossings that repeat no earlier one of their cell, as many as a cell can have."""
    kept = np.delete(np.arange(len(cells)), _repeats([cells, streamlines], ends, policy.LAP))
    kept = np.delete(kept, _repeats([cells[kept]], ends[kept], _REPEATED))
    return kept[np.arange(len(kept)) - cells[kept].searchsorted(cells[kept]) < MAX_CROSSINGS]


def listed(
    geometry: Geometry, sides: Indices, positions: Array, precisions: Array, sizes: Array
) -> Seeds:
    """The seeds of all ranks, the largest jump first, in an order that no partition changes."""
    x = geometry.scaled(on_sides(geometry, sides, positions[:, None]).x[:, :, 0].numpy())
    # Sizes that differ by rounding alone are ordered by position.
    keys = x[0] + np.pi / 4 * x[1], -np.round(np.log(sizes + 1e-300) + 0.01, 1)
    own = np.full(len(sides), geometry.comm.rank), sides, positions, precisions
    rows = gather(geometry.comm, np.column_stack([*own, *keys]))
    ranks, sides, positions, precisions = rows[np.lexsort(rows[:, 4:].T), :4].T
    return Seeds(ranks.astype(np.int64), sides.astype(np.int64), positions, precisions)
