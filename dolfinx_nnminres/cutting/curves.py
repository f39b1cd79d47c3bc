"""Curves that cross cells from facet to facet, and the side of them that a point is on."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from ..backend.ragged import Indices, members, offsets
from ..cells.geometry import Geometry
from ..cells.shapes import half_planes

#: Real, or complex where a point (s, t) is written s + it.
Array = NDArray[Any]

#: The most crossings of one cell: each takes a bit of an integer.
MAX_CROSSINGS = 60
# Directions to choose a cell's frame from. None is parallel to a facet.
_ANGLES = (np.arange(24) + 0.5) * np.pi / 24
# Where an arc is looked at for sign changes.
_SAMPLES = np.linspace(0, 1, 5)


def horner(coefficients: Array, at: Array | float) -> Array:
    """Polynomials with rising powers along the first axis, each at its own points."""
    return polynomial.polyval(at, coefficients, tensor=False)


def root(coefficients: Array, level: Array | float, low: Array, high: Array) -> Array:
    """Where polynomials, each monotone between two ends, reach a level: Newton in a bracket."""
    at_low, at_high = horner(coefficients, low) - level, horner(coefficients, high) - level
    slope = polynomial.polyder(coefficients)
    with np.errstate(all="ignore"):
        at = low + (high - low) * np.nan_to_num(at_low / (at_low - at_high)).clip(0, 1)
        for _ in range(30):
            value = horner(coefficients, at) - level
            before = (value > 0) == (at_low > at_high)
            low, high = np.where(before, at, low), np.where(before, high, at)
            newton = at - value / horner(slope, at)
            inside = (newton - low) * (newton - high) <= 0
            previous, at = at, np.where(inside, newton, (low + high) / 2)
            if np.abs(at - previous).max(initial=0) < 1e-8:
                break
    return at


def zeros(coefficients: Array, low: Array, high: Array) -> tuple[Indices, Array]:
    """The sign changes of some polynomials between two ends: which one has each, and where."""
    grid = low + (high - low) * _SAMPLES[:, None]
    positive = horner(coefficients[:, None], grid) > 0
    columns, rows = np.nonzero((positive[1:] != positive[:-1]).T)
    return columns, root(coefficients[:, columns], 0, grid[rows, columns], grid[rows + 1, columns])


class Curves:
    """Crossings of cells, each a chain of polynomial arcs in reference coordinates.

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
        spans: s at those ends.
        branch_starts: The first branch of each cell, shape (cells + 1,).
    """

    def __init__(self, geometry: Geometry, cells: Indices, crossings: Indices, arcs: Array) -> None:
        self.geometry, self.cells, self.crossings, self.arcs = geometry, cells, crossings, arcs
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
        arcs, taus = np.r_[every, turning, every], np.r_[0 * every, at, 1 + 0 * every]
        order = np.lexsort((taus, arcs))
        arcs, taus = arcs[order], taus[order]
        first = np.flatnonzero(arcs[1:] == arcs[:-1])
        self.branches, taus = paths[:, arcs[first]], np.stack([taus[first], taus[first + 1]])
        spans = horner(self.branches.real[:, None], taus)
        self.taus = np.where(spans[0] <= spans[1], taus, taus[::-1])
        self.spans, self._branch_crossings = np.sort(spans, axis=0), self.crossings[arcs[first]]
        self.branch_starts = offsets(self.cells[self._branch_crossings], self.geometry.num_cells)

    def heights(self, branches: Indices, s: Array) -> Array:
        """The t at which some branches (n,) have the given s, shape (..., n)."""
        coefficients = np.expand_dims(self.branches[:, branches], tuple(range(1, s.ndim)))
        return horner(coefficients.imag, root(coefficients.real, s, *self.taus[:, branches]))

    def _is_right(self, crossings: Indices, points: Array) -> NDArray[np.bool_]:
        """Whether points on a cell's boundary, shape (n, 2), are right of a crossing.

        This is decided by their order around the cell, so it is exact for the thinnest sliver.
        """
        offset = np.stack([*self.ends[:, crossings], points]) - self._centre
        start, end, angle = np.arctan2(offset[..., 1], offset[..., 0])
        return (angle - start) % (2 * np.pi) < (end - start) % (2 * np.pi)

    def boundary_codes(self, cells: Indices, points: Array) -> Indices:
        """For points (n, 2) on the boundary of their cells, a bit for each crossing's side."""
        rows, crossings = members(self.starts, cells)
        bits = self._is_right(crossings, points[rows]).astype(np.int64)
        codes = np.zeros(len(cells), np.int64)
        np.add.at(codes, rows, bits << crossings - self.starts[cells[rows]])
        return codes

    def levels(self, cells: Indices, points: Array) -> tuple[Indices, Array]:
        """The distance in t from points (n, 2) to each crossing of their cell, positive if right.

        Returns:
            Where the distances of each point start, shape (n + 1,), and the distances.
        """
        # A point on the boundary has no ray of its own.
        points = points + 1e-12 * (self._centre - points)
        rows, crossings = members(self.starts, cells)
        starts, frames = offsets(rows, len(cells)), self.frames[cells]
        position = (points[:, 0] + 1j * points[:, 1]) * frames

        # Follow a ray up to the boundary, and count the branches that it meets.
        normals, limits = half_planes(self.geometry.cell_type)
        up = np.column_stack([frames.imag, frames.real])
        rates = up @ normals.T
        reach = np.where(rates > 0, (limits - points @ normals.T) / rates, np.inf).min(1)
        is_right = self._is_right(crossings, (points + reach[:, None] * up)[rows])
        owners, branches = members(self.branch_starts, cells)
        s = position.real[owners]
        over = (self.spans[0, branches] <= s) & (s < self.spans[1, branches])
        owners, branches = owners[over], branches[over]
        gaps = self.heights(branches, s[over]) - position.imag[owners]
        slots = starts[owners] + self._branch_crossings[branches] - self.starts[cells[owners]]
        is_right ^= np.bincount(slots[gaps > 0], minlength=len(rows)) % 2 == 1
        distances = np.ones(len(rows))
        np.minimum.at(distances, slots, np.abs(gaps))
        return starts, np.where(is_right, distances, -distances)
