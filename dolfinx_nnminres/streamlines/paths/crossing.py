"""Where a step of a path ``p`` meets the facets of its cell, and how it crosses them."""

import math
from typing import Any

from ...backend.rounding import ROUNDING
from ...forms.walls import WALL
from .compiling import called, inline
from .layout import SCRATCH, Array, Cells, End, Settings
from .series import UNIT_ROUNDOFF, first_root

# A trial step is this many times the straight way to a facet.
_OVERSHOOT = 1.25
#: A way below this fraction of a cell is no progress, so a trial step goes further.
SHORT = 1e-3
#: A path has come to rest this fraction of a cell from a stagnation point.
RESTING = 1e-8
# The factor by which the intervals between the marks of a path grow, in Brent's search for a cycle.
_MARK_GROWTH = 6


@inline
def clamp(facets: Array, x: float, y: float) -> tuple[float, float]:
    """Take back a point that rounding has put outside the cell."""
    x = min(max(x, 0.0), 1.0)
    y = min(max(y, 0.0), 1.0)
    if len(facets) == 3 and x + y > 1:
        x = x / (x + y)
        y = 1 - x
    return x, y


@inline
def nearest_facet(facets: Array, x: float, y: float, vx: float, vy: float) -> tuple[int, float]:
    """The facet that the tangent meets first, and the reciprocal of a duration that passes it."""
    nearest = 0
    approach = 0.0
    way = 1.0
    for f in range(len(facets)):
        normal = facets[f, 0] * vx + facets[f, 1] * vy
        # A path along a facet may lie beyond it by rounding, and yet never meet it.
        distance = max(facets[f, 2] - facets[f, 0] * x - facets[f, 1] * y, 0.0)
        if normal * way > approach * distance:
            nearest = f
            approach = normal
            way = distance
    return nearest, approach / (_OVERSHOOT * way + SHORT)


@inline
def steady_scale(facets: Array, s: Array, travel: float, tol: float) -> float:
    """The length that errors are judged by. A thin stream along a wall may widen again."""
    scale = travel
    for f in range(len(facets)):
        normal = facets[f, 0] * s[0, 1] + facets[f, 1] * s[1, 1]
        distance = facets[f, 2] - facets[f, 0] * s[0, 0] - facets[f, 1] * s[1, 0]
        scale = min(scale, distance + abs(normal))
    return max(scale, travel * UNIT_ROUNDOFF / tol)


@inline
def first_exit(
    p: Any, cells: Cells, s: Array, order: int, limit: float, nearest: int, travel: float
) -> tuple[float, int]:
    """How far a step stays in its cell, and the facet that it then meets, or −1."""
    facets = cells.facets
    facet = -1
    curving = 0.0
    for k in range(2, order + 1):
        curving += abs(s[0, k]) + abs(s[1, k])
    for turn in range(len(facets)):
        f = nearest if turn == 0 else turn - (turn <= nearest)
        normal = facets[f, 0] * s[0, 1] + facets[f, 1] * s[1, 1]
        distance = facets[f, 2] - facets[f, 0] * s[0, 0] - facets[f, 1] * s[1, 0]
        if (normal + curving * limit) * limit < max(distance, 0.0):
            continue
        for k in range(order + 1):
            s[SCRATCH, k] = facets[f, 0] * s[0, k] + facets[f, 1] * s[1, k]
        s[SCRATCH, 0] -= facets[f, 2]
        # A path along a facet strays across it by rounding, and along a wall by what a computed
        # flow leaks. The slack grows for a path that two cells hand back and forth.
        slack = ROUNDING if p.idle < 8 else min(ROUNDING * p.idle**4, RESTING)
        if cells.across[p.cell * len(facets) + f, 0] < 0:
            slack = max(slack, WALL)
        root = first_root(s, order, limit, slack * travel * limit)
        if abs(root) <= limit:
            limit = abs(root)
            facet = f if root >= 0 else -1
    return limit, facet


@called
def _check_return(p: Any, side: int, position: float, settings: Settings) -> None:
    """End a path that comes round to a marked facet too often, or in the same place.

    The mark moves ahead at ever longer intervals, as in Brent's search for a cycle.
    """
    if side == p.marked_side and p.marked_visits:
        p.laps += 1
        # Each of its steps may have been off by the tolerance.
        near = max(p.steps * settings.tolerance, 10 * RESTING)
        is_closed = abs(position - p.marked_position) < near
        if is_closed or p.laps >= settings.turns:
            p.end = End.CIRCLING.value
        # Further laps would add a geometric series.
        decay = p.weight / p.marked_weight
        if is_closed and decay < 1 - near:
            p.value = p.marked_value + (p.value - p.marked_value) / (1 - decay)
            p.weight = 0.0
    if p.visits >= _MARK_GROWTH * p.marked_visits:
        p.marked_side = side
        p.marked_position = position
        p.marked_visits = p.visits
        p.marked_weight = p.weight
        p.marked_value = p.value


@inline
def cross(p: Any, facet: int, cells: Cells, settings: Settings) -> None:
    """Put a path on the far side of a facet, or end it on the boundary."""
    facets = cells.facets
    side = p.cell * len(cells.facets) + facet
    along = (p.x0 - facets[facet, 3]) * facets[facet, 7]
    along = min(max(along + (p.x1 - facets[facet, 4]) * facets[facet, 8], 0.0), 1.0)
    if cells.across[side, 0] < 0:
        p.end = End.BOUNDARY.value
    else:
        p.rank = cells.across[side, 0]
        p.cell = cells.across[side, 1]
        facet = cells.across[side, 2]
        along = 1 - along if cells.across[side, 3] else along
        p.visits += 1
        if p.reflected:
            p.end = End.REST.value
        if p.left == math.inf:
            _check_return(p, (p.cell * 4 + facet) * 2**24 + p.rank, along, settings)
    p.x0 = facets[facet, 3] + along * facets[facet, 5]
    p.x1 = facets[facet, 4] + along * facets[facet, 6]
    p.facet = facet
