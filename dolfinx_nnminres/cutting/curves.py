"""Curves that cross cells from facet to facet, and the side of them that a point is on."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from ..backend.compiled import kernel
from ..backend.ragged import Indices, members, offsets
from ..backend.rounding import ACCUMULATED
from ..cells.geometry import Geometry
from ..cells.shapes import half_planes

#: Real, or complex where a point (s, t) is written s + it.
Array = NDArray[Any]

#: Positions in a cell that are closer than this are the same.
SHORTEST = ACCUMULATED
#: The most crossings of one cell: each takes a bit of an integer.
MAX_CROSSINGS = 60
# Directions to choose a cell's frame from. None is parallel to a facet.
_ANGLES = (np.arange(24) + 0.5) * np.pi / 24
# Where an arc is looked at for sign changes.
_SAMPLES = np.linspace(0, 1, 5)
_EPSILON = np.finfo(float).eps


def horner(coefficients: Array, at: Array | float) -> Array:
    """Polynomials with rising powers along the first axis, each at its own points."""
    return polynomial.polyval(at, coefficients, tensor=False)


@kernel
def _crossings(paths: Array, ends: Array, rows: Indices, levels: Array, found: Array) -> None:
    """Where the real parts of polynomials reach some levels, by Newton's method in a bracket.

    Args:
        paths: Complex coefficients, shape (polynomials, powers).
        ends: Those of an interval on which each real part is monotone, shape (polynomials, 2).
        rows: The polynomial for each row of ``levels``.
        levels: Shape (rows, n).
        found: Gets the imaginary part there, with the shape of ``levels``.
    """
    for i in range(len(rows)):
        row = rows[i]
        first = 0.0
        last = 0.0
        for k in range(paths.shape[1] - 1, -1, -1):
            first = first * ends[row, 0] + paths[row, k].real
            last = last * ends[row, 1] + paths[row, k].real
        for j in range(levels.shape[1]):
            low = ends[row, 0]
            high = ends[row, 1]
            share = (levels[i, j] - first) / (last - first)
            at = low + (high - low) * (min(share, 1.0) if share > 0 else 0.0)
            for _ in range(30):
                value = 0.0
                slope = 0.0
                for k in range(paths.shape[1] - 1, -1, -1):
                    slope = slope * at + value
                    value = value * at + paths[row, k].real
                # On a short arc, rounding would keep the steps from getting small.
                if abs(value - levels[i, j]) < _EPSILON:
                    break
                if (value > levels[i, j]) == (first > last):
                    low = at
                else:
                    high = at
                previous = at
                at = at - (value - levels[i, j]) / slope
                if not (at - low) * (at - high) <= 0:
                    at = (low + high) / 2
                if abs(at - previous) < 1e-9:
                    break
            value = 0.0
            for k in range(paths.shape[1] - 1, -1, -1):
                value = value * at + paths[row, k].imag
            found[i, j] = value


def _heights(paths: Array, ends: Array, rows: Indices, levels: Array) -> Array:
    found = np.empty(levels.shape)
    if len(rows):
        _crossings(*map(np.ascontiguousarray, (paths, ends, rows, levels)), found)
    return found


def zeros(coefficients: Array, low: Array, high: Array) -> tuple[Indices, Array]:
    """The sign changes of some polynomials between two ends: which one has each, and where."""
    grid = low + (high - low) * _SAMPLES[:, None]
    positive = horner(coefficients[:, None], grid) > 0
    columns, rows = np.nonzero((positive[1:] != positive[:-1]).T)
    # With τ as its imaginary part, a path's height is the root.
    paths = np.pad(coefficients.T[columns], [(0, 0), (0, 1)]) + 0j
    paths[:, 1] += 1j
    ends = grid[rows[:, None] + [0, 1], columns[:, None]]
    every = np.arange(len(rows))
    return columns, _heights(paths, ends, every, np.zeros((len(rows), 1)))[:, 0]


class Curves:
    """Crossings of cells, each a sequence of polynomial arcs in reference coordinates.

    Each cell gets a frame (s, t) in which its arcs are as flat as possible. They are then split
    into *branches*, on each of which t is a function of s.

    Args:
        geometry: A 2D mesh, or any mesh if there are no crossings.
        cells: The cell of each crossing, in rising order.
        crossings: The crossing of each arc, in rising order, and in order along it.
        arcs: Their coefficients for τ in [0, 1], shape (arcs, 2, powers).

    Attributes:
        ends: The first and last point of each crossing, shape (2, crossings, 2).
        starts: The first crossing of each cell, shape (cells + 1,).
        frames: s + it = (X₀ + iX₁) × frame, for each cell.
        branches: Coefficients of s + it, shape (powers, branches).
        taus: The ends of each branch, in the order of rising s, shape (2, branches).
        ranges: s at those ends.
        branch_starts: The first branch of each cell, shape (cells + 1,).
    """

    def __init__(self, geometry: Geometry, cells: Indices, crossings: Indices, arcs: Array) -> None:
        self.geometry = geometry
        self.cells = cells
        self.crossings = crossings
        self.arcs = arcs
        self.starts = offsets(cells, geometry.num_cells)
        first = offsets(crossings, len(cells))
        self.ends = np.stack([arcs[first[:-1], :, 0], arcs[first[1:] - 1].sum(2)])
        self._centre = geometry.corners.mean(0).numpy()
        paths = (arcs[:, 0] + 1j * arcs[:, 1]).T
        self.frames = self._choose_frames(cells[crossings], polynomial.polyder(paths))
        self._split(paths * self.frames[cells[crossings]])

    @classmethod
    def none(cls, geometry: Geometry) -> "Curves":
        """No crossing at all."""
        return cls(geometry, np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 2, 2)))

    def _choose_frames(self, cells: Indices, slopes: NDArray) -> NDArray[np.complex128]:
        tangents = horner(slopes[:, None], _SAMPLES[:, None])
        cosines = np.cos(np.angle(tangents)[..., None] - _ANGLES)
        # Arcs at a point of rest are too short to matter.
        steepness = np.abs(tangents).mean(0)[:, None] ** 0.5 / (cosines**2 + 1e-3)
        cut, rows = np.unique(cells, return_inverse=True)
        costs = np.zeros((len(cut), len(_ANGLES)))
        np.add.at(costs, rows, steepness.sum(0))
        frames = np.ones(self.geometry.num_cells, dtype=complex)
        # The tilt decides between mirror images, which rounding would order at random.
        frames[cut] = np.exp(-1j * _ANGLES[(costs * (1 + 1e-6 * _ANGLES)).argmin(1)])
        return frames

    def _split(self, paths: NDArray) -> None:
        every = np.arange(paths.shape[1])
        turning, at = zeros(polynomial.polyder(paths.real), 0.0 * every, 1.0 + 0 * every)
        arcs = np.r_[every, turning, every]
        taus = np.r_[0 * every, at, 1 + 0 * every]
        order = np.lexsort((taus, arcs))
        arcs = arcs[order]
        taus = taus[order]
        first = np.flatnonzero(arcs[1:] == arcs[:-1])
        self.branches = paths.T[arcs[first]].T
        taus = np.stack([taus[first], taus[first + 1]])
        ranges = horner(self.branches.real[:, None], taus)
        self.taus = np.where(ranges[0] <= ranges[1], taus, taus[::-1])
        self.ranges = np.sort(ranges, axis=0)
        self._branch_crossings = self.crossings[arcs[first]]
        self.branch_starts = offsets(self.cells[self._branch_crossings], self.geometry.num_cells)

    def heights(self, branches: Indices, s: Array) -> Array:
        """The t at which some branches (n,) have the given s, shape (n,) or (n, m)."""
        levels = s if s.ndim == 2 else s[:, None]
        return _heights(self.branches.T, self.taus.T, branches, levels).reshape(s.shape)

    def _angles(self, points: Array) -> Array:
        offset = points - self._centre
        return np.arctan2(offset[..., 1], offset[..., 0])

    def _is_right(self, crossings: Indices, points: Array, rows: Indices) -> NDArray[np.bool_]:
        """Whether some rows of points on a cell's boundary, (n, 2), are right of some crossings.

        This is decided by their order around the cell, so it is exact for the thinnest sliver.
        """
        start, end = self._angles(self.ends)
        turn = self._angles(points)[rows] - start[crossings]
        whole = (end - start) % (2 * np.pi)
        return turn + (turn < 0) * (2 * np.pi) < whole[crossings]

    def boundary_codes(self, cells: Indices, points: Array) -> Indices:
        """For points (n, 2) on the boundary of their cells, a bit for each crossing's side."""
        rows, crossings = members(self.starts, cells)
        bits = self._is_right(crossings, points, rows).astype(np.int64)
        codes = np.zeros(len(cells), np.int64)
        np.add.at(codes, rows, bits << crossings - self.starts[cells[rows]])
        return codes

    def levels(self, cells: Indices, points: Array) -> tuple[Indices, Array]:
        """The distance in t from points (n, 2) to each crossing of their cell, positive if right.

        Returns:
            Where the distances of each point start, shape (n + 1,), and the distances.
        """
        # A point on the boundary has no ray of its own.
        points = points + SHORTEST * (self._centre - points)
        rows, crossings = members(self.starts, cells)
        starts = offsets(rows, len(cells))
        frames = self.frames[cells]
        position = (points[:, 0] + 1j * points[:, 1]) * frames

        # Follow a ray up to the boundary, and count the branches that it meets.
        normals, limits = half_planes(self.geometry.cell_type)
        up = np.column_stack([frames.imag, frames.real])
        rates = up @ normals.T
        way = np.where(rates > 0, (limits - points @ normals.T) / rates, np.inf).min(1)
        is_right = self._is_right(crossings, points + way[:, None] * up, rows)
        owners, branches = members(self.branch_starts, cells)
        s = position.real[owners]
        over = (self.ranges[0, branches] <= s) & (s < self.ranges[1, branches])
        owners = owners[over]
        branches = branches[over]
        gaps = self.heights(branches, s[over]) - position.imag[owners]
        slots = starts[owners] + self._branch_crossings[branches] - self.starts[cells[owners]]
        is_right ^= np.bincount(slots[gaps > 0], minlength=len(rows)) % 2 == 1
        distances = np.ones(len(rows))
        np.minimum.at(distances, slots, np.abs(gaps))
        return starts, np.where(is_right, distances, -distances)
