"""The streamlines through some points, as curves that cut the cells."""

from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from ...backend.parallel import gather, total
from ...backend.ragged import Indices, members, offsets
from ...cells.geometry import Geometry
from ...cells.neighbours import neighbours, on_sides
from ...cutting.curves import Array, Curves
from .crossings import curves_of
from .tracing import Accuracy, Arcs, Tracer

# A streamline that winds about a point or a cycle is left off after some turns.
_ACCURACY = Accuracy(turns=6, tolerance=1e-13)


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

    def __add__(self, other: "Seeds") -> "Seeds":
        """These, and then some others."""
        return Seeds(*map(np.append, astuple(self), astuple(other)))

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
        self._geometry = geometry
        self._arcs = arcs
        self.points = np.zeros((0, 2)) if points is None else points

    def __len__(self) -> int:
        """Number of streamlines."""
        return len(self.points)

    def extended(self, tracer: Tracer, seeds: Seeds, limit: int) -> "Streamlines":
        """These and the streamlines through some seeds, as far as a limit on their number."""
        if not len(seeds):
            return self
        geometry = self._geometry
        known = neighbours(self._geometry)
        mine = np.flatnonzero(seeds.ranks == geometry.comm.rank)
        sides = seeds.sides[mine]
        cells = seeds.sides[mine] // known.per_cell
        starts = known.coordinates(sides, seeds.positions[mine, None])
        paths = (2 * (len(self) + mine) + [[0], [1]]).ravel()
        signs = np.repeat([1.0, -1.0], len(mine))
        twice = np.tile(starts[:, :, 0], 2)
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
        geometry = self._geometry
        known = neighbours(self._geometry)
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
        arcs = self._arcs
        if arcs is None:
            return Curves.none(self._geometry)
        if without is not None:
            arcs = arcs.select(~without[arcs.cells])
        return curves_of(self._geometry, arcs)


def listed(
    geometry: Geometry, sides: Indices, positions: Array, precisions: Array, sizes: Array
) -> Seeds:
    """The seeds of all ranks, the largest jump first, in an order that no partition changes."""
    x = geometry.scaled(on_sides(geometry, sides, positions[:, None]).x[:, :, 0].numpy())
    # Sizes that differ by rounding alone are ordered by position.
    keys = x[0] + np.pi / 4 * x[1], -np.round(np.log(sizes.clip(np.finfo(float).tiny)) + 0.01, 1)
    own = np.full(len(sides), geometry.comm.rank), sides, positions, precisions
    rows = gather(geometry.comm, np.column_stack([*own, *keys]))
    ranks, sides, positions, precisions = rows[np.lexsort(rows[:, 4:].T), :4].T
    return Seeds(ranks.astype(np.int64), sides.astype(np.int64), positions, precisions)
