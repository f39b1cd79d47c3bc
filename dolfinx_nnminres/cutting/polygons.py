"""Cells divided by straight cuts into convex polygons: a binary space partition of each.

Everything is in reference coordinates, so cuts follow curved walls, and nothing depends on the
scaling of the axes. An interval is held as a square that is only ever cut upright.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.compiled import kernel
from ..backend.ragged import Indices, successors
from ..backend.rounding import LAST_DIGIT, NOISE, ROUNDING
from ..cells.geometry import Geometry, Points
from .pieces import THINNEST, Pieces

Array = NDArray[np.float64]

# By the cell's number of vertices: its corners anticlockwise, and the facet that follows each.
_OUTLINES = {
    2: ([(0, 0), (1, 0), (1, 1), (0, 1)], [-1, 1, -1, 0]),
    3: ([(0, 0), (1, 0), (0, 1)], [2, 0, 1]),
    4: ([(0, 0), (1, 0), (1, 1), (0, 1)], [0, 2, 3, 1]),
}


@dataclass(frozen=True, eq=False)
class Polygons:
    """The polygons of the cells of this rank.

    Polygon i starts as cell i. Cut j leaves its negative side to polygon ``parents[j]``, and makes
    its positive side polygon ``num_cells + j``.

    Attributes:
        cells: The cell of each polygon, shape (S,).
        corners: Anticlockwise, shape (S, V, 2). The first is repeated to fill each row.
        sides: What the edge after each corner lies on, or −1 if there is none, shape (S, V). The
            facets of the cells come first, and then the negative and positive side of each cut.
        parents: The polygon that each cut divided, shape (J,).
        planes: The cuts as a X₀ + b X₁ + c = 0 with a² + b² = 1, shape (J, 3).
    """

    geometry: Geometry
    cells: Indices
    corners: Array
    sides: Indices
    parents: Indices
    planes: Array

    @classmethod
    def whole(cls, geometry: Geometry) -> "Polygons":
        """The uncut cells."""
        outline, facets = map(np.array, _OUTLINES[len(geometry.corners)])
        cells = np.arange(geometry.num_cells)
        sides = np.where(facets < 0, -1, cells[:, None] * len(geometry.facet_corners) + facets)
        corners = np.tile(outline.astype(float), (len(cells), 1, 1))
        return cls(geometry, cells, corners, sides, cells[:0], np.zeros((0, 3)))

    @classmethod
    def of_cuts(cls, geometry: Geometry, parents: Indices, planes: Array) -> "Polygons":
        """Make some cuts again, as many at once as do not depend on each other.

        It stops at any that misses its polygon.
        """
        result = cls.whole(geometry)
        start = 0
        order = np.argsort(parents, kind="stable")
        needs = parents - geometry.num_cells
        repeated = successors(parents[order])
        needs[order[repeated + 1]] = order[repeated]
        while start == len(result.parents) and start < len(parents):
            end = start + int(np.append(needs[start:] >= start, True).argmax())
            result = result.cut(parents[start:end], planes[start:end])[0]
            start = end
        return result

    def __len__(self) -> int:
        """Number of polygons."""
        return len(self.cells)

    def equals(self, other: "Polygons") -> bool:
        """Whether these have the same cuts."""
        return np.array_equal(self.parents, other.parents) and np.array_equal(
            self.planes, other.planes
        )

    @cached_property
    def is_whole(self) -> NDArray[np.bool_]:
        """Whether each polygon is an uncut cell."""
        return (np.bincount(self.cells) == 1)[self.cells]

    def cut(self, chosen: Indices, planes: Array) -> tuple["Polygons", Indices]:
        """Cut each of some distinct polygons by its plane, of shape (n, 3), if that crosses it.

        Returns:
            The new polygons, and the one that each chosen polygon leaves on the positive side.
            That is the polygon itself if it was not cut.
        """
        # A plane that is scaled already must stay as it is, to the last bit.
        norms = np.hypot(*planes.T[:2])
        planes = planes / np.where(np.abs(norms - 1) < ROUNDING, 1, norms)[:, None]
        levels = levels_of(planes, self.corners[chosen])
        # A cut passes through a corner that it misses only by rounding.
        near = np.maximum(NOISE * np.ptp(levels, axis=1), THINNEST)
        levels[np.abs(levels) <= near[:, None]] = 0
        crossed = (levels.min(1) < 0) & (levels.max(1) > 0)
        positive = np.where(crossed, len(self) + crossed.cumsum() - 1, chosen)
        if not crossed.any():
            return self, positive
        chosen = chosen[crossed]
        planes = planes[crossed]
        levels = levels[crossed]
        first = self.geometry.exterior.numel() + 2 * (len(self.parents) + np.arange(len(chosen)))
        halves = [
            _clip(self.corners[chosen], self.sides[chosen], sign * levels, first + (sign < 0))
            for sign in (1, -1)
        ]
        width = max(part.shape[1] for part in (self.sides, halves[0][1], halves[1][1]))
        old, below, above = (
            _padded(*part, width) for part in [(self.corners, self.sides), *halves]
        )
        corners, sides = (np.concatenate(pair) for pair in zip(old, above, strict=True))
        corners[chosen], sides[chosen] = below
        cells = np.append(self.cells, self.cells[chosen])
        parents = np.append(self.parents, chosen)
        planes = np.vstack([self.planes, planes])
        return Polygons(self.geometry, cells, corners, sides, parents, planes), positive

    def ancestors(self, count: int) -> Indices:
        """The polygon that held each one when there were only ``count``."""
        result = np.arange(len(self))
        while (result >= count).any():
            late = result >= count
            result[late] = self.parents[result[late] - self.geometry.num_cells]
        return result

    @cached_property
    def _order_of_cuts(self) -> tuple[Indices, Indices]:
        """The first cut of each polygon, and the next of the same one after each cut, or −1."""
        first = np.full(len(self), -1)
        following = np.full(len(self.parents), -1)
        order = np.argsort(self.parents, kind="stable")
        same = np.diff(self.parents[order], prepend=-1) == 0
        first[self.parents[order[~same]]] = order[~same]
        following[order[np.flatnonzero(same) - 1]] = order[same]
        return first, following

    def locate(self, cells: Tensor, reference: Tensor) -> Tensor:
        """The polygons that hold points of shape (tdim, n). Each cut is a ReLU neuron's gate."""
        found = cells.numpy().astype(np.int64)
        points = np.ascontiguousarray(reference.expand(-1, len(cells)).numpy(force=True))
        planes = np.ascontiguousarray(self.planes)
        _descend(found, points, planes, *self._order_of_cuts, self.geometry.num_cells)
        return torch.from_numpy(found)

    def assign(self, points: Points) -> None:
        """Let each group of points count to the polygon of its centre, as if it lay inside."""
        centres = points.reference.mean(2).expand(-1, len(points.cells))
        points.tables[self] = self.locate(points.cells, centres)

    def split(self, pieces: Pieces) -> tuple[Pieces, Tensor]:
        """Clip pieces of cells or facets to the polygons. Also return the polygon of each part."""
        if not pieces.dim:
            return pieces, self.locate(pieces.cells, pieces.vertices[:, 0].T)
        first, following = self._order_of_cuts
        tdim = self.geometry.tdim
        is_cut = torch.from_numpy(first[pieces.cells.numpy()] >= 0)
        done = [pieces[~is_cut]]
        owners = [pieces.cells[~is_cut]]
        # Parts stay convex polygons until their last cut, since triangles would multiply.
        corners = np.pad(pieces.vertices[is_cut].numpy(), [(0, 0), (0, 0), (0, 2 - tdim)])
        sides = np.zeros(corners.shape[:2], np.int64)
        rows = np.flatnonzero(is_cut)
        found = pieces.cells.numpy()[rows]
        cuts = first[found]
        while len(rows):
            origins, is_above, corners, sides = _divided(corners, sides, self.planes[cuts])
            rows = rows[origins]
            cuts = cuts[origins]
            found = np.where(is_above, self.geometry.num_cells + cuts, found[origins])
            cuts = np.where(is_above, first[found], following[cuts])
            ready = np.flatnonzero(cuts < 0)
            parts, vertices = _fans(corners[ready], sides[ready], pieces.dim)
            fans = torch.from_numpy(vertices[:, :, :tdim])
            done.append(replace(pieces[torch.from_numpy(rows[ready[parts]])], vertices=fans))
            owners.append(torch.from_numpy(found[ready[parts]]))
            corners, sides, rows, found, cuts = (
                x[cuts >= 0] for x in (corners, sides, rows, found, cuts)
            )
        result = Pieces.join(done)
        return result[result.sizes > 0], torch.cat(owners)[result.sizes > 0]

    def simplices(self, chosen: Indices) -> Pieces:
        """Some polygons as triangles or segments, each labelled by its polygon."""
        tdim = self.geometry.tdim
        rows, vertices = _fans(self.corners[chosen, :, :tdim], self.sides[chosen], tdim)
        columns = self.cells[chosen[rows]], chosen[rows], vertices
        return Pieces(self.geometry, *map(torch.from_numpy, columns))

    @cached_property
    def _frames(self) -> tuple[Tensor, Tensor]:
        """The centroids, shape (S, tdim), and maps that take each polygon to a round one."""
        # Uncut cells are all alike, so the first stands for them.
        names = np.where(self.is_whole, -1, np.arange(len(self)))
        _, distinct, places = np.unique(names, return_index=True, return_inverse=True)
        corners = self.corners[distinct]
        tdim = self.geometry.tdim
        origin = corners[:, :1]
        # A sliver's moments keep their digits only in axes along it.
        edges = (np.roll(corners, -1, 1) - corners) @ [1, 1j]
        ranked = np.abs(edges) * (1 + 1e-6 * np.arange(edges.shape[1]))
        longest = edges[np.arange(len(edges)), ranked.argmax(1)]
        turn = longest / np.abs(longest) if tdim == 2 else np.ones(len(edges), complex)
        a = ((corners - origin) @ [1, 1j]) / turn[:, None]
        b = np.roll(a, -1, 1)
        areas = (a.conj() * b).imag
        areas /= areas.sum(1, keepdims=True)
        centre = (areas * (a + b)).sum(1) / 3
        parts = np.concatenate([a, b, a + b], axis=1)
        weights = np.tile(areas, 3) / 12
        s = parts.real
        t = parts.imag
        ss = (weights * s * s).sum(1) - centre.real**2
        slope = ((weights * s * t).sum(1) - centre.real * centre.imag) / ss
        tt = (weights * t * t).sum(1) - centre.imag**2 - slope**2 * ss
        rows = np.column_stack([turn / np.sqrt(ss), turn * (1j - slope) / np.sqrt(tt)]) / 2
        maps = np.stack([rows.real, rows.imag], axis=2)
        centre = centre * turn
        centres = origin[:, 0] + np.column_stack([centre.real, centre.imag])
        return torch.tensor(centres[places, :tdim]), torch.tensor(maps[places, :tdim, :tdim])

    @property
    def centres(self) -> Tensor:
        """The centroids, shape (S, tdim)."""
        return self._frames[0]

    @property
    def maps(self) -> Tensor:
        """The matrices F of the local coordinates ξ = F (X − centre), shape (S, tdim, tdim).

        In these, a polygon of any shape has a standard deviation of ½ in every direction.
        """
        return self._frames[1]

    def local(self, points: Points, found: Tensor) -> Tensor:
        """The local coordinates, shape (tdim, P, Q), of points in some polygons.

        Whole cells that share their reference points share these too, and then P is 1.
        """
        if points.reference.shape[1] == 1 and self.is_whole[found.numpy()].all():
            found = found[:1]
        centres, maps = (part.numpy().take(found.numpy(), 0) for part in self._frames)
        offset = points.reference - torch.from_numpy(centres.T.copy())[:, :, None]
        columns = torch.from_numpy(maps.T.copy())[..., None]
        local = columns[0] * offset[0]
        return local if len(offset) == 1 else local.addcmul(columns[1], offset[1])

    def in_reference(self, chosen: Tensor, vectors: Tensor) -> Tensor:
        """Vectors in the local coordinates of some polygons, shape (n, tdim), in reference ones."""
        maps = self.maps[chosen]
        if self.geometry.tdim == 1:
            return vectors / maps[:, 0]
        a, b, c, d = maps.flatten(1).T
        s, t = vectors.T
        return (torch.stack([d * s - b * t, a * t - c * s]) / (a * d - b * c)).T

    def planes_of(self, chosen: Indices, normals: Array, levels: Array | float) -> Array:
        """The planes on which normals of shape (n, tdim), times ξ, reach some levels."""
        slopes = (normals[:, :, None] * self.maps[chosen].numpy()).sum(1)
        planes = np.zeros((len(chosen), 3))
        planes[:, : slopes.shape[1]] = slopes
        planes[:, 2] = -levels - (slopes * self.centres[chosen].numpy()).sum(1)
        return planes

    def with_centres(self, points: Points, found: Tensor) -> Points:
        """Each group of points, led by its polygon's centre, whose branches of data it takes."""
        centres = self.centres[found].T[:, :, None]
        reference = points.reference
        reference = torch.cat([centres, reference.expand(-1, len(found), -1)], dim=2)
        result = Points(self.geometry, points.cells, reference)
        result.tables[self] = found
        return result

    def edges(self) -> Iterator[NDArray]:
        """Of all edges: their polygons, their sides, and their first and last point."""
        rows, columns = np.nonzero(self.sides >= 0)
        yield from (rows, self.sides[rows, columns], self.corners[rows, columns])
        yield self.corners[rows, (columns + 1) % self.sides.shape[1]]


@kernel
def _descend(
    found: Indices, points: Array, planes: Array, first: Indices, following: Indices, cells: int
) -> None:
    """Take each of some points (tdim, n) from its cell through the cuts to its polygon."""
    for i in range(len(found)):
        cut = first[found[i]]
        while cut >= 0:
            level = planes[cut, 2]
            for axis in range(len(points)):
                level += planes[cut, axis] * points[axis, i]
            if level > 0:
                found[i] = cells + cut
                cut = first[found[i]]
            else:
                cut = following[cut]


def levels_of(planes: Array, points: Array) -> Array:
    """The levels of planes of shape (n, 3), each at its points of shape (n, V, 2)."""
    return points[:, :, 0] * planes[:, :1] + points[:, :, 1] * planes[:, 1:2] + planes[:, 2:]


def _clip(corners: Array, sides: Indices, levels: Array, new: Indices) -> tuple[Array, Indices]:
    """The parts of polygons in which some levels are negative. Their new edges lie on ``new``."""
    following = np.roll(corners, -1, 1)
    ahead = np.roll(levels, -1, 1)
    crosses = levels * ahead < 0
    fractions = levels / np.where(crosses, levels - ahead, 1)
    meetings = corners + (fractions * crosses)[:, :, None] * (following - corners)
    is_repeated = (corners == following).all(2)
    kept = np.stack([(levels <= 0) & ~is_repeated, crosses], axis=2).reshape(len(new), -1)
    leaves = np.stack([(levels == 0) & (ahead > 0), ahead > 0], axis=2)
    sides = np.where(leaves, new[:, None, None], sides[:, :, None]).reshape(len(new), -1)
    points = np.stack([corners, meetings], axis=2).reshape(len(new), -1, 2)
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(1).max(initial=2)]
    rows = np.arange(len(new))[:, None]
    kept = kept[rows, order]
    points = points[rows, order]
    return np.where(kept[:, :, None], points, points[:, :1]), np.where(kept, sides[rows, order], -1)


def _divided(
    corners: Array, sides: Indices, planes: Array
) -> tuple[Indices, NDArray[np.bool_], Array, Indices]:
    """The parts of polygons on either side of their planes.

    Returns:
        The polygon of each part, whether it is on the positive side, its corners and its sides.
    """
    levels = levels_of(planes, corners)
    noise = np.maximum(ROUNDING * np.ptp(levels, axis=1, keepdims=True), LAST_DIGIT)
    levels[np.abs(levels) < noise] = 0
    is_above = levels.max(1) > 0
    is_crossed = is_above & (levels.min(1) < 0)
    kept = np.flatnonzero(~is_crossed)
    both = np.tile(np.flatnonzero(is_crossed), 2)
    if not len(both):
        return kept, is_above, corners, sides
    signs = np.repeat([1, -1], len(both) // 2)
    parts = _clip(corners[both], sides[both], signs[:, None] * levels[both], 0 * both)
    width = max(int((sides[kept] >= 0).sum(1).max(initial=0)), parts[1].shape[1])
    old = _padded(corners[kept, :width], sides[kept, :width], width)
    new = _padded(*parts, width)
    is_above = np.append(is_above[kept], signs < 0)
    return np.append(kept, both), is_above, np.vstack([old[0], new[0]]), np.vstack([old[1], new[1]])


def _fans(corners: Array, sides: Indices, dim: int) -> tuple[Indices, Array]:
    """Polygons as triangles, or flat ones as segments: the polygon of each, and its vertices."""
    if dim == 2:
        rows, last = np.nonzero(sides[:, 2:] >= 0)
        picked = np.column_stack([0 * last, last + 1, last + 2])
    else:
        rows = np.arange(len(corners))
        along = corners[rows, :, np.ptp(corners, axis=1).argmax(1)]
        picked = np.column_stack([along.argmin(1), along.argmax(1)])
    return rows, corners[rows[:, None], picked]


def _padded(corners: Array, sides: Indices, width: int) -> tuple[Array, Indices]:
    extra = width - sides.shape[1]
    corners = np.concatenate([corners, corners[:, :1].repeat(extra, 1)], axis=1)
    return corners, np.pad(sides, [(0, 0), (0, extra)], constant_values=-1)
