"""The trapezoidal decomposition of polygons by curves, for quadrature as in Saye's method.

A polygon is divided into strips at each s where something ends or meets, and each strip into
layers between its edges and curves. Neighbouring layers with the same bounds are joined. Lines of
constant s then sweep each layer. The weights are positive, so the Gram matrix of the thinnest
sliver is semi-definite.
"""

import numpy as np

from ..backend.ragged import Indices, members, offsets, successors
from .curves import SHORTEST, Array, Curves, horner, zeros


def _passes_by(curves: Curves, corners: Array, branches: Indices) -> Array:
    """Whether branches stay well above or below their polygons, as most do with small ones."""
    low, high = np.clip([corners.real.min(1), corners.real.max(1)], *curves.ranges[:, branches])
    heights = curves.heights(branches, np.column_stack([low, (low + high) / 2, high]))
    gaps = np.maximum(heights.min(1) - corners.imag.max(1), corners.imag.min(1) - heights.max(1))
    return gaps > np.ptp(heights, axis=1) + (high - low)


def _meetings(curves: Curves, corners: Array, branches: Indices) -> tuple[Indices, Array]:
    """Where branches meet the lines through the edges of their polygons: which, and at what s."""
    start = corners.ravel()
    edge = (np.roll(corners, -1, 1) - corners).ravel()
    each = np.repeat(branches, corners.shape[1])
    paths = curves.branches[:, each]
    across = (paths * edge.conj()).imag
    across[0] -= (start * edge.conj()).imag
    found, taus = zeros(across, *curves.taus[:, each])
    return found // corners.shape[1], horner(paths[:, found].real, taus)


class Layers:
    """The layers of some convex polygons, in the frames of their cells.

    Args:
        curves: What to cut along.
        cells: The cell of each polygon, shape (P,).
        polygons: Reference coordinates of their corners in turn, shape (P, corners, 2).
        whole: How many of them, from the first, are whole cells. Curves only end on their edges.

    Attributes:
        cells: The cell of each layer.
        ranges: Its first and last s, shape (2, layers).
        polygon_sizes: About the diameter of its polygon, as a fraction of the cell's.
    """

    def __init__(self, curves: Curves, cells: Indices, polygons: Array, whole: int) -> None:
        self._curves = curves
        self._corners = (polygons[..., 0] + 1j * polygons[..., 1]) * curves.frames[cells, None]
        s = self._corners.real
        owners, branches = members(curves.branch_starts, cells)
        near = (curves.ranges[0, branches] < s.max(1)[owners]) & (
            curves.ranges[1, branches] > s.min(1)[owners]
        )
        owners = owners[near]
        branches = branches[near]
        partial = np.flatnonzero(owners >= whole)
        far = partial[_passes_by(curves, self._corners[owners[partial]], branches[partial])]
        owners = np.delete(owners, far)
        branches = np.delete(branches, far)
        strips, ranges = self._strips(owners, branches, whole)
        rows, bounds = self._stack(strips, ranges.mean(0), offsets(owners, len(cells)), branches)

        order = np.lexsort((rows, *bounds, strips[rows]))
        rows = rows[order]
        bounds = bounds[:, order]
        is_first = np.ones(len(rows), dtype=bool)
        is_first[1:] = (np.diff(rows) > 1) | (np.diff(strips[rows]) > 0) | np.diff(bounds).any(0)
        self._polygons = strips[rows[is_first]]
        self._bounds = bounds[:, is_first]
        self.ranges = np.stack([ranges[0, rows[is_first]], ranges[1, rows[np.roll(is_first, -1)]]])
        self.cells = cells[self._polygons]
        self.polygon_sizes = (
            np.abs(self._corners - self._corners[:, :1]).max(1).clip(max=1)[self._polygons]
        )

    def _strips(self, owners: Indices, branches: Indices, whole: int) -> tuple[Indices, Array]:
        """The polygon of each strip, and its first and last s, given the polygons' branches."""
        s = self._corners.real
        partial = owners >= whole
        met, meetings = _meetings(self._curves, self._corners[owners[partial]], branches[partial])
        every = np.repeat(np.arange(len(s)), s.shape[1])
        polygons = np.concatenate([every, owners, owners, owners[partial][met]])
        cuts = np.concatenate([s.ravel(), *self._curves.ranges[:, branches], meetings])
        cuts = cuts.clip(s.min(1)[polygons], s.max(1)[polygons])
        order = np.lexsort((cuts, polygons))
        polygons = polygons[order]
        cuts = cuts[order]
        first = successors(polygons)
        first = first[cuts[first + 1] - cuts[first] > SHORTEST]
        return polygons[first], np.stack([cuts[first], cuts[first + 1]])

    def _stack(
        self, strips: Indices, middles: Array, starts: Indices, branches: Indices
    ) -> tuple[Indices, Indices]:
        """The strip of each layer, and its two bounds: a branch, or −1 less an edge."""
        corners = self._corners[strips]
        curves = self._curves
        every = np.arange(len(strips))
        start = corners
        end = np.roll(corners, -1, 1)
        spanning = (start.real < middles[:, None]) != (end.real < middles[:, None])
        t = _on_edges(start, end, middles[:, None])
        lowest = np.where(spanning, t, np.inf).argmin(1)
        highest = np.where(spanning, t, -np.inf).argmax(1)
        bottom = t[every, lowest]
        top = t[every, highest]

        rows, pairs = members(starts, strips)
        s = middles[rows]
        branches = branches[pairs]
        over = (curves.ranges[0, branches] < s) & (s < curves.ranges[1, branches])
        rows = rows[over]
        branches = branches[over]
        heights = curves.heights(branches, s[over])
        inside = (bottom[rows] < heights) & (heights < top[rows])
        rows = np.r_[every, rows[inside], every]
        heights = np.r_[bottom, heights[inside], top]
        order = np.lexsort((heights, rows))
        bounds = np.r_[-1 - lowest, branches[inside], -1 - highest][order]
        first = successors(rows[order])
        first = first[np.diff(heights[order])[first] > SHORTEST]
        return rows[order][first], np.stack([bounds[first], bounds[first + 1]])

    def lines(self, layers: Indices, fractions: Array) -> tuple[Array, Array, Array]:
        """The s of lines at some fractions of some layers, and the t at which they start and end.

        Each has shape (layers, fractions).
        """
        left, right = self.ranges[:, layers, None]
        corners = self._corners[self._polygons[layers]]
        s = left + (right - left) * fractions
        bounds = self._bounds[:, layers]
        edges = (-1 - bounds).clip(0)
        every = np.arange(len(layers))
        start, end = (corners[every, (edges + i) % corners.shape[1], None] for i in (0, 1))
        t = _on_edges(start, end, s)
        sides, rows = np.nonzero(bounds >= 0)
        t[sides, rows] = self._curves.heights(bounds[sides, rows], s[rows])
        return s, t[0], np.maximum(t[1], t[0])

    def reference(self, layers: Indices, s: Array, t: Array) -> Array:
        """Reference coordinates, shape (2, layers, Q), of frame coordinates in some layers."""
        points = (s + 1j * t) * self._curves.frames[self.cells[layers], None].conj()
        return np.stack([points.real, points.imag])


def _on_edges(start: Array, end: Array, s: Array) -> Array:
    """The t at which the lines through some edges have an s."""
    run = (end - start).real
    return start.imag + (end - start).imag / np.where(run == 0, 1, run) * (s - start.real)
