"""The parts into which curves divide the facets, and the subcells that they join."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import basix
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.parallel import send
from ..backend.ragged import Indices, successors
from ..cells.geometry import Geometry, Points, batches
from ..cells.neighbours import neighbours
from ..cells.shapes import Shapes, half_planes
from .curves import SHORTEST, Array, Curves
from .pieces import Pieces, gauss
from .subcells import Subcells
from .twins import Twins


class FaceRule(NamedTuple):
    """Gauss points on some faces.

    Attributes:
        faces: Which, shape (P,).
        points: The points, labelled by their local facet.
        weights: In fractions of the facet, shape (P, Q).
    """

    faces: Tensor
    points: Points
    weights: Tensor


def facet_ends(pieces: Pieces) -> tuple[Indices, Array]:
    """The side that each of some pieces of facets lies on, and its two positions, (P, 2)."""
    known = neighbours(pieces.geometry)
    sides = (pieces.cells * known.per_cell + pieces.labels).numpy()
    positions = known.positions(sides.repeat(2), pieces.vertices.flatten(0, 1).numpy())
    return sides, np.sort(positions.reshape(-1, 2))


class Faces:
    """The faces of the subcells of this rank. Construction and ``across`` are collective.

    A face is a part of one side of a facet. Both sides are divided alike, so each face inside
    the mesh has a twin, with the same points in the same order.

    Args:
        curves: Their ends divide the facets.
        pieces: Parts of facets, whose ends divide them too.

    Attributes:
        subcells: The subcells. Each has a face, so the faces define them.
        sides: The side that each face lies on, in rising order.
        ends: Its first and last position, shape (2, faces).
        owners: Its subcell.
        is_exterior: Whether it has no twin.
        order: How many faces come before it on its side.
        across: Gives each face its twin's row of some values, or an exterior face its own.
    """

    def __init__(self, curves: Curves, pieces: Pieces | None = None) -> None:
        geometry = curves.geometry
        known = neighbours(geometry)
        self.geometry = geometry
        self.neighbours = known
        self._divide(*self._breaks(curves, pieces))
        self.cells, self.facets = np.divmod(self.sides, known.per_cell)
        self.is_exterior = known.ranks[self.sides] < 0
        twins = Twins(geometry.comm, self.sides, known.ranks, known.sides)
        self.order = twins.order
        self.across = twins.across

        cut = np.flatnonzero(np.diff(curves.starts)[self.cells])
        pairs = np.zeros((0, 2), np.int64)
        inverse = np.zeros(0, np.int64)
        if len(cut):
            middles = known.coordinates(self.sides[cut], self.ends[:, cut].mean(0)[:, None])
            codes = curves.boundary_codes(self.cells[cut], middles[:, :, 0].T)
            pairs = np.column_stack([self.cells[cut], codes])
            pairs, inverse = np.unique(pairs, axis=0, return_inverse=True)
        counts = np.bincount(pairs[:, 0], minlength=geometry.num_cells).clip(1)
        cells = np.repeat(np.arange(len(counts)), counts)
        starts = counts.cumsum() - counts
        numbers = (
            starts[pairs[:, 0]] + np.arange(len(pairs)) - pairs[:, 0].searchsorted(pairs[:, 0])
        )
        codes = np.zeros(len(cells), np.int64)
        self.owners = starts[self.cells]
        codes[numbers] = pairs[:, 1]
        self.owners[cut] = numbers[inverse.ravel()]
        self.subcells = Subcells(curves, cells, codes)

    @classmethod
    def uncut(cls, geometry: Geometry) -> "Faces":
        """The whole facets of the whole cells."""
        return cls(Curves.none(geometry))

    def __len__(self) -> int:
        """Number of faces."""
        return len(self.sides)

    def _breaks(self, curves: Curves, pieces: Pieces | None) -> tuple[Indices, Array]:
        """All places at which facets are divided, on both their sides."""
        known = self.neighbours
        sides = np.zeros(0, np.int64)
        positions = np.zeros(0)
        if pieces is not None:
            sides, ends = facet_ends(pieces)
            sides = sides.repeat(2)
            positions = ends.ravel()
        if len(curves.cells):
            normals, limits = half_planes(self.geometry.cell_type)
            ends = curves.ends.reshape(-1, 2)
            met = np.tile(curves.cells, 2) * known.per_cell + (ends @ normals.T - limits).argmax(1)
            sides = np.append(sides, met)
            positions = np.append(positions, known.positions(met, ends))
        inside = np.abs(positions - 0.5) < 0.5 - SHORTEST
        sides = sides[inside]
        positions = positions[inside]
        shared = known.ranks[sides] >= 0
        rows = np.column_stack([known.sides[sides], positions])[shared]
        mirrored = send(self.geometry.comm, known.ranks[sides[shared]], rows)
        return np.append(sides, mirrored[:, 0].astype(np.int64)), np.append(
            positions, mirrored[:, 1]
        )

    def _divide(self, sides: Indices, positions: Array) -> None:
        order = np.lexsort((positions, sides))
        sides = sides[order]
        positions = positions[order]
        repeated = successors(sides)
        repeated = repeated[positions[repeated + 1] - positions[repeated] < SHORTEST] + 1
        sides = np.delete(sides, repeated)
        positions = np.delete(positions, repeated)
        counts = 1 + np.bincount(sides, minlength=len(self.neighbours.sides))
        self.sides = np.repeat(np.arange(len(counts)), counts)
        self.ends = np.repeat([[0.0], [1.0]], len(self.sides), axis=1)
        before = sides + np.arange(len(sides))
        self.ends[1, before] = positions
        self.ends[0, before + 1] = positions
        self._is_whole = (counts == 1)[self.sides]

    def points(self, faces: Indices, fractions: Array) -> Points:
        """The points at some fractions, shape (Q,) or (P, Q), of some faces."""
        low, high = self.ends[:, faces, None]
        reference = self.neighbours.coordinates(self.sides[faces], low + (high - low) * fractions)
        columns = self.cells[faces], reference, self.facets[faces]
        return Points(self.geometry, *map(torch.from_numpy, columns))

    @cached_property
    def _kinds(self) -> NDArray[np.int8]:
        """The local facet and the direction of each face, as an index of ``facet_points``."""
        return (2 * self.facets + self.neighbours.is_reversed[self.sides]).astype(np.int8)

    @cached_property
    def _by_kind(self) -> list[Indices]:
        """The parts of facets, and then the whole ones of each kind."""
        kinds = np.where(self._is_whole, self._kinds, -1)
        return [np.flatnonzero(kinds == kind) for kind in range(-1, 2 * self.neighbours.per_cell)]

    def rules(self, degree: int, within: NDArray[np.bool_] | None = None) -> Iterator[FaceRule]:
        """Gauss rules on the marked faces, or on all. Whole facets share their points."""
        nodes, weights = gauss(basix.CellType.interval, degree)
        for kind, chosen in enumerate(self._by_kind, -1):
            chosen = chosen if within is None else chosen[within[chosen]]
            for batch in batches(len(chosen), len(weights)):
                faces = chosen[batch]
                if kind < 0:
                    lengths = torch.from_numpy(self.ends[1, faces] - self.ends[0, faces])
                    points = self.points(faces, nodes[:, 0].numpy())
                    shares = lengths[:, None] * weights
                else:
                    shared = facet_points(self.geometry.cell_type, degree)
                    cells = torch.from_numpy(self.cells[faces])
                    labels = torch.full(faces.shape, kind // 2)
                    points = Points(self.geometry, cells, shared[:, kind, None], labels)
                    shares = weights.expand(len(faces), -1)
                yield FaceRule(torch.from_numpy(faces), points, shares)

    def tables(self, shapes: Shapes, degree: int, faces: Indices) -> tuple[Array, Indices]:
        """Shape functions at the Gauss points of some faces, from both sides. Collective.

        Returns:
            Tables of shape (tables, Q, size), which whole facets share, and for each face its own
            table and its twin's, shape (faces, 2).
        """
        kinds = self._kinds
        pairs = np.column_stack([kinds[faces], self.across(kinds)[faces]]).astype(np.int64)
        reference = [facet_points(self.geometry.cell_type, degree)]
        nodes = gauss(basix.CellType.interval, degree)[0][:, 0].numpy()
        rows = np.flatnonzero(~self._is_whole[faces])
        for side in range(2):
            facets, is_reversed = np.divmod(pairs[rows, side], 2)
            low, high = self.ends[:, faces[rows], None]
            found = self.neighbours.on_facets(facets, is_reversed > 0, low + (high - low) * nodes)
            pairs[rows, side] = sum(part.shape[1] for part in reference) + np.arange(len(rows))
            reference.append(torch.from_numpy(found))
        return shapes.values_at(torch.cat(reference, 1)).permute(1, 2, 0).numpy(), pairs


@cache
def facet_points(cell_type: basix.CellType, degree: int) -> Tensor:
    """Gauss points on each facet, forwards and then backwards, shape (tdim, 2 × facets, Q)."""
    corners = basix.geometry(cell_type)
    along = gauss(basix.CellType.interval, degree)[0][:, 0]
    facets = np.array(basix.topology(cell_type)[corners.shape[1] - 1])
    start, end = torch.tensor(corners[facets[:, [0, -1]]].T).unbind(1)
    positions = torch.stack([along, 1 - along])
    return (start[..., None, None] + (end - start)[..., None, None] * positions).flatten(1, 2)
