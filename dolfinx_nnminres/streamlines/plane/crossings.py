"""Turn the steps of traced streamlines into curves that cross cells from facet to facet.

A streamline that ends at a stagnation point, as in a well, is an *arm* of that point. The arms are
joined in pairs, so that each sector between two of them becomes a subcell.
"""

import math

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial
import scipy.special
from numpy.typing import NDArray

from ...backend.ragged import Indices, members, offsets
from ...backend.rounding import NOISE
from ...cells.geometry import Geometry
from ...cells.shapes import half_planes
from ...cutting.curves import MAX_CROSSINGS, SHORTEST, Array, Curves
from .. import policy
from .tracing import Arcs

# Within this fraction of a cell from a stagnation point, a streamline is drawn straight to it. The
# flux that then crosses it is below the square of this, and so is noise.
_NEAR_STAGNATION = math.sqrt(NOISE)


class _Parts:
    """The parts of streamlines between facets and stagnation points.

    Attributes:
        of_arcs: The part of each arc.
        starts: The first arc of each part, shape (parts + 1,).
        first: The same without the end, and so ``last``.
        cells: The cell of each part.
        streamlines: Its streamline.
        ends: Its first and last point, shape (parts, 2, 2).
        exits: Whether it ends on a facet.
        is_reflected: Whether it is the tracer's continuation of the part before it, beyond a
            stagnation point.
    """

    def __init__(self, arcs: Arcs) -> None:
        is_first = np.diff([arcs.paths, arcs.visits, arcs.reflected], prepend=-1).any(0)
        self.of_arcs = is_first.cumsum() - 1
        self.starts = offsets(self.of_arcs, 0)
        self.first = self.starts[:-1]
        self.last = self.starts[1:] - 1
        self.cells = arcs.cells[self.first]
        self.streamlines = arcs.paths[self.first] // 2
        steps = arcs.coefficients
        self.ends = np.stack([steps[self.first, :, 0], steps[self.last].sum(2)], axis=1)
        self.exits = arcs.exits[self.last]
        self.is_reflected = arcs.reflected[self.first]

    def distinct(self, chosen: Indices) -> Indices:
        """Those of some parts that repeat no earlier one of their cell."""
        names = [self.cells[chosen], self.streamlines[chosen]]
        chosen = np.delete(chosen, _repeats(names, self.ends[chosen], policy.APART))
        return np.delete(chosen, _repeats([self.cells[chosen]], self.ends[chosen], NOISE))


def curves_of(geometry: Geometry, arcs: Arcs) -> Curves:
    """The crossings of this rank's cells, as many as a cell can have."""
    if not len(arcs.paths):
        return Curves.none(geometry)
    arcs, points, places = _drawn_to_stagnation_points(geometry, arcs)
    parts = _Parts(arcs)
    steps = arcs.coefficients
    is_arm = (points >= 0) & ~parts.is_reflected
    is_inside = is_arm.copy()
    is_inside[is_arm] = _depths(geometry, places[points[is_arm]]) > SHORTEST

    middles = steps @ 0.5 ** np.arange(steps.shape[2])
    leaves_facet = np.maximum.reduceat(_depths(geometry, middles), parts.first) > SHORTEST
    is_whole = (parts.exits | is_arm) & ~is_inside & ~parts.is_reflected & leaves_facet
    whole = parts.distinct(np.flatnonzero(is_whole))
    arms = parts.distinct(np.flatnonzero(is_inside))
    pairs = _paired(parts, arms, points[arms], places)
    pairs = np.vstack([np.column_stack([whole, np.full(len(whole), -1)]), pairs])

    pairs = pairs[np.lexsort((pairs[:, 0], parts.cells[pairs[:, 0]]))]
    cells = parts.cells[pairs[:, 0]]
    fits = np.arange(len(cells)) - cells.searchsorted(cells) < MAX_CROSSINGS
    return Curves(geometry, cells[fits], *_joined(parts, steps, pairs[fits]))


def _depths(geometry: Geometry, points: Array) -> Array:
    """How far points of shape (n, 2) lie inside the reference cell."""
    normals, limits = half_planes(geometry.cell_type)
    return (limits - points @ normals.T).min(1)


def _drawn_to_stagnation_points(geometry: Geometry, arcs: Arcs) -> tuple[Arcs, Indices, Array]:
    """Let the parts that meet at a stagnation point do so exactly, without ever shorter steps.

    Returns:
        The new arcs, the stagnation point of each part or −1, and the places of those points.
    """
    parts = _Parts(arcs)
    last_steps = np.abs(parts.ends[:, 1] - arcs.coefficients[parts.last, :, 0]).max(1)
    meeting = np.flatnonzero(parts.is_reflected | ~parts.exits & (last_steps < _NEAR_STAGNATION))
    points = np.full(len(parts.cells), -1)
    if not len(meeting):
        return arcs, points, np.zeros((0, 2))
    inner_ends = parts.ends[meeting, 1 - parts.is_reflected[meeting]]
    points[meeting] = _clusters(np.column_stack([parts.cells[meeting], inner_ends]))
    firsts = np.unique(points[meeting], return_index=True)[1]
    places = _snapped_to_facets(geometry, inner_ends[firsts])

    ends = np.stack([arcs.coefficients[:, :, 0], arcs.coefficients.sum(2)])
    is_near = (np.abs(ends - places[points[parts.of_arcs]]) < _NEAR_STAGNATION).all((0, 2))
    is_near &= points[parts.of_arcs] >= 0
    is_near[np.where(parts.is_reflected, parts.last, parts.first)] = False
    arcs = arcs.select(~is_near)

    parts = _Parts(arcs)
    arms = meeting[~parts.is_reflected[meeting]]
    arcs.coefficients[parts.last[arms], :, 1] += places[points[arms]] - parts.ends[arms, 1]
    beyond = meeting[parts.is_reflected[meeting]]
    gaps = places[points[beyond]] - parts.ends[beyond, 0]
    arcs.coefficients[parts.first[beyond], :, 0] += gaps
    arcs.coefficients[parts.first[beyond], :, 1] -= gaps
    return arcs, points, places


def _clusters(rows: Array) -> Indices:
    """Number the groups of rows that belong to one stagnation point."""
    tree = scipy.spatial.KDTree(rows)
    pairs = tree.query_pairs(_NEAR_STAGNATION, p=np.inf, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(rows),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _snapped_to_facets(geometry: Geometry, places: Array) -> Array:
    """Stagnation points beside a facet, put on it. A well at a wall has its own there."""
    places = np.where(np.abs(places - places.round()) < _NEAR_STAGNATION, places.round(), places)
    if len(geometry.corners) == 3:
        is_on_diagonal = places.sum(1) > 1 - _NEAR_STAGNATION
        places[is_on_diagonal] /= places[is_on_diagonal].sum(1, keepdims=True)
    return places


def _paired(parts: _Parts, arms: Indices, points: Indices, places: Array) -> NDArray[np.int64]:
    """Pairs of arms whose sides tell all sectors about their stagnation points apart, (n, 2).

    Each arm is joined to the one halfway round. Neighbours would not do: the two sectors between
    two such pairs lie on the same sides of both. A single arm takes its continuation.
    """
    x, y = (parts.ends[arms, 0] - places[points]).T
    order = np.lexsort((np.arctan2(y, x), points))
    arms = arms[order]
    points = points[order]
    starts = offsets(points, 0)
    counts = np.diff(starts)[points]
    turns = np.arange(len(arms)) - starts[points]
    halves = (counts + 1) // 2
    partners = arms[starts[points] + (turns + halves) % counts]
    goes_on = np.append(parts.is_reflected & parts.exits, False)[arms + 1]
    partners = np.where(counts > 1, partners, arms + 1)
    return np.column_stack([arms, partners])[(turns < halves) & ((counts > 1) | goes_on)]


def _joined(parts: _Parts, steps: Array, pairs: Indices) -> tuple[Indices, Array]:
    """The crossing of each arc, and the arcs, for pairs of parts of which the second may be −1."""
    slots = np.flatnonzero(pairs.ravel() >= 0)
    chosen = pairs.ravel()[slots]
    rows, arcs = members(parts.starts, chosen)
    is_reversed = ((slots % 2 == 1) & ~parts.is_reflected[chosen])[rows]
    arcs = np.where(is_reversed, (parts.first + parts.last)[chosen[rows]] - arcs, arcs)
    powers = np.arange(steps.shape[2])
    # The binomial theorem gives the coefficients of X(1 − τ).
    reversal = scipy.special.comb(powers[:, None], powers) * (-1.0) ** powers
    steps = steps[arcs]
    steps[is_reversed] = steps[is_reversed] @ reversal
    return slots[rows] // 2, steps


def _repeats(names: list[Indices], ends: Array, gap: float) -> Indices:
    """The parts whose ends lie within a gap of those of an earlier one with the same names."""
    both_ways = np.concatenate([ends, ends[:, ::-1]]).reshape(-1, 4)
    tree = scipy.spatial.KDTree(np.column_stack([*np.tile(names, 2), both_ways]))
    pairs = tree.query_pairs(gap, p=np.inf, output_type="ndarray") % max(len(ends), 1)
    return pairs.max(1)[pairs[:, 0] != pairs[:, 1]]
