"""Quadrature between curves, by dimension reduction as in Saye's method.

A polygon is divided into strips at each s where something ends or meets. Each strip is swept by
lines of constant s, and each line is cut where it meets the curves. The weights are positive, so
the Gram matrix of the thinnest sliver is semi-definite.
"""

from typing import NamedTuple

import numpy as np

from ..backend.ragged import Indices, members, offsets, successors
from .curves import Array, Curves, horner, zeros

# Strips and layers thinner than this, in reference coordinates, are rounding errors.
_THINNEST = 1e-13


class Layers(NamedTuple):
    """Parts of strips between two curves or edges, in the frames of their cells.

    Attributes:
        polygons: The polygon that each lies in, shape (P,).
        s: The positions of its lines, shape (P, S).
        bottom: Where they start.
        top: Where they end.
        widths: The width of its strip, shape (P,).
    """

    polygons: Indices
    s: Array
    bottom: Array
    top: Array
    widths: Array


def _meetings(curves: Curves, corners: Array, branches: Indices) -> tuple[Indices, Array]:
    """Where branches meet the lines through the edges of their polygons: which, and at what s."""
    start, edge = corners.ravel(), (np.roll(corners, -1, 1) - corners).ravel()
    each = np.repeat(branches, corners.shape[1])
    paths = curves.branches[:, each]
    across = (paths * edge.conj()).imag
    across[0] -= (start * edge.conj()).imag
    found, taus = zeros(across, *curves.taus[:, each])
    return found // corners.shape[1], horner(paths[:, found].real, taus)


def _extent(corners: Array, s: Array) -> tuple[Array, Array]:
    """The lowest and highest t of convex polygons (P, corners) along lines (P, S) in a strip."""
    start, end = corners[:, :, None], np.roll(corners, -1, 1)[:, :, None]
    middle = s.mean(1)[:, None, None]
    spanning = (start.real < middle) != (end.real < middle)
    slope = (end - start).imag / np.where(spanning, (end - start).real, 1)
    t = start.imag + slope * (s[:, None] - start.real)
    return np.where(spanning, t, np.inf).min(1), np.where(spanning, t, -np.inf).max(1)


def sweep(curves: Curves, cells: Indices, polygons: Array, nodes: Array, parts: int = 1) -> Layers:
    """Divide convex polygons into layers.

    Args:
        curves: What to cut along.
        cells: The cell of each polygon, shape (P,).
        polygons: Reference coordinates of their corners in turn, shape (P, corners, 2).
        nodes: Where to put the lines, as fractions of each strip, symmetric about one half.
        parts: Into how many strips to divide each branch at least.
    """
    corners = (polygons[..., 0] + 1j * polygons[..., 1]) * curves.frames[cells, None]
    left, right = corners.real.min(1), corners.real.max(1)
    owners, branches = members(curves.branch_starts, cells)
    low, high = curves.spans[:, branches]
    near = (low < right[owners]) & (high > left[owners])
    owners, branches = owners[near], branches[near]

    ends = np.linspace(low[near], high[near], parts + 1, axis=1)
    met, meetings = _meetings(curves, corners[owners], branches)
    every = np.repeat(np.arange(len(cells)), corners.shape[1])
    strips = np.concatenate([every, np.repeat(owners, parts + 1), owners[met]])
    cuts = np.concatenate([corners.real.ravel(), ends.ravel(), meetings])
    cuts = cuts.clip(left[strips], right[strips])
    order = np.lexsort((cuts, strips))
    strips, cuts = strips[order], cuts[order]
    first = successors(strips)
    first = first[cuts[first + 1] - cuts[first] > 100 * _THINNEST]
    strips, widths = strips[first], cuts[first + 1] - cuts[first]
    s = cuts[first, None] + widths[:, None] * nodes

    bottom, top = _extent(corners[strips], s)
    rows, pairs = members(offsets(owners, len(cells)), strips)
    middle, branches = s.mean(1)[rows], branches[pairs]
    over = (curves.spans[0, branches] < middle) & (middle < curves.spans[1, branches])
    rows, branches = rows[over], branches[over]
    heights = curves.heights(branches, s[rows].T).T.clip(bottom[rows], top[rows])

    every = np.arange(len(strips))
    rows, heights = np.concatenate([every, rows, every]), np.vstack([bottom, heights, top])
    order = np.lexsort((heights.sum(1), rows))
    rows, heights = rows[order], heights[order]
    first = successors(rows)
    first = first[(heights[first + 1] - heights[first]).max(1) > _THINNEST]
    rows, bottom = rows[first], heights[first]
    return Layers(strips[rows], s[rows], bottom, heights[first + 1].clip(bottom), widths[rows])
