"""The compiled steps. They share one file, since numba inlines them into one loop.

A step expands X(τ), for τ in [0, 1], over a trial duration. It raises the order until the terms
are small, and then goes as far as the series holds, the cell extends and no switch turns.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from ...backend.compiled import cached_jit
from . import layout as op
from .layout import (
    CLOCK,
    MAX_ORDER,
    MOST_STEPS,
    X0,
    X1,
    Array,
    Cells,
    End,
    Program,
    Settings,
    Workspace,
)

# The rows of a step's series, after the two of its position.
_WEIGHT, _GAIN, _SCRATCH = range(2, 5)
# A trial step is this many times the straight way to a facet.
_OVERSHOOT = 1.25
# However near a facet is, the trial covers this fraction of a cell, lest the path turn away.
_SHORTEST_TRIAL = 0.02
# The most that an exponent or a sine's argument changes in a step, so that checks cannot alias it.
_PHASE = 2.0
# A path along a facet strays across it by this fraction of its way.
_SLACK = 1e-14
# Along a wall it strays further, since a computed flow leaks there.
_WALL_SLACK = 1e-11
# The least fraction of a step, which takes a path across a switch.
_NUDGE = 1e-13
# While a path is stuck, that fraction grows up to this one.
_LARGEST_NUDGE = 1 / 16
# A path has come to rest this fraction of a cell from a stagnation point.
_RESTING = 1e-8
# A crossing of a cell counts as progress from this fraction of it.
_SHORT = 1e-3
# A path is stuck after so many crossings without progress.
_PATIENCE = 250
# A steady path that takes so many steps within one cell circles there.
_STEPS_IN_CELL = 3000
#: The most steps that a path takes beyond the budget.
OVERRUN = _STEPS_IN_CELL + 1
# A streamline is closed if it comes back within this multiple of the tolerance.
_CLOSED = 1e3
# The factor by which the intervals between its marks grow, in Brent's search for a cycle.
_MARK_GROWTH = 6
# The relative rounding error of one number.
_ROUNDING = 1e-16
# The largest source, which sets the size of rounding errors, is found among so many samples.
_SAMPLES = 100
# A fragile series is checked against the data at these fractions of its step.
_CHECKS = (0.999999, 0.618, 0.27)
# It may be off by this many tolerances there, since its derivative is compared.
_CHECKED_ERROR = 100
# A step that fails a check is halved up to so many times.
_HALVINGS = 14
# Nothing here allocates, and counting references would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
_UNWRAPPED = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inner = numba.njit(**_UNWRAPPED)
_inline = numba.njit(forceinline=True, **_UNWRAPPED)
# A signed index is checked for being negative, which doubles the cost of an operation.
_index = numba.uint64
_entry: Callable[[Callable], Callable] = partial(cached_jit, watched=[op], **_OPTIONS)


@_inner
def _function(kind: int, x: float) -> float:
    if kind == op.EXP:
        return math.exp(x)
    if kind == op.SIN:
        return math.sin(x)
    if kind == op.COS:
        return math.cos(x)
    if kind == op.TANH:
        return math.tanh(x)
    if kind == op.ERF:
        return math.erf(x)
    if kind == op.TAN:
        return math.tan(x)
    if kind == op.ASIN:
        return math.asin(x)
    if kind == op.ACOS:
        return math.acos(x)
    return math.atan(x) if kind == op.ATAN else math.log(x)


@_inner
def _find_piece(pieces: Array, first: int, last: int, x: float, y: float) -> int:
    """The piece in which a point lies deepest."""
    found = first
    depth = -math.inf
    for piece in range(first, last):
        least = math.inf
        for j in range(0, 9, 3):
            least = min(
                least, pieces[piece, j] + pieces[piece, j + 1] * x + pieces[piece, j + 2] * y
            )
        if least > depth:
            found = piece
            depth = least
            if least > 0:
                break
    return found


@_inline
def _polynomial(
    table: Array, row: int, column: int, monomials: Any, first: int, count: int, r: Array, k: int
) -> float:
    result = 0.0
    for j in range(count):
        result += table[_index(row), _index(column + j)] * r[monomials[_index(first + j)], k]
    return result


@_inline
def _row(tables: Array, first: int, count: int, at: float) -> int:
    """How many of a table's knots are not above a place."""
    low = 0
    high = int(count)
    while low < high:
        middle = (low + high) // 2
        if tables[int(first) + middle] <= at:
            low = middle + 1
        else:
            high = middle
    return low


@_inner
def _values(program: Program, r: Array, cell: int) -> int:
    """Fill in the value of each register. Return the piece that holds the point."""
    code = program.values
    piece = 0
    for i in range(len(code)):
        kind = code[i, 0]
        out = code[i, 1]
        a = code[i, 2]
        b = code[i, 3]
        c = code[i, 4]
        if kind == op.ADD:
            value = r[a, 0] + r[b, 0]
        elif kind == op.SUBTRACT:
            value = r[a, 0] - r[b, 0]
        elif kind == op.MULTIPLY or kind == op.SCALE:
            value = r[a, 0] * r[b, 0]
        elif kind == op.ON_CELL:
            value = _polynomial(program.on_cells, cell, a, program.monomials, b, c, r, 0)
        elif kind == op.ON_PIECE:
            value = _polynomial(program.on_pieces, piece, a, program.monomials, b, c, r, 0)
        elif kind == op.WHERE:
            value = r[a, 0] if r[c, 0] else r[b, 0]
        elif kind == op.POSITIVE:
            value = 1.0 if r[a, 0] > 0 else 0.0
        elif kind == op.POWER:
            value = 1 / r[a, 0] if r[b, 0] == -1 else r[a, 0] ** r[b, 0]
        elif kind == op.AND:
            value = r[a, 0] * r[b, 0]
        elif kind == op.OR:
            value = max(r[a, 0], r[b, 0])
        elif kind == op.NOT:
            value = 1 - r[a, 0]
        elif kind == op.EQUAL:
            value = 1.0 if r[a, 0] == r[b, 0] else 0.0
        elif kind == op.LOOKUP:
            value = program.tables[int(b + c) + _row(program.tables, b, c, r[a, 0])]
        elif kind == op.FIND_PIECE:
            first = program.piece_starts[cell]
            last = program.piece_starts[cell + 1]
            value = 0.0
            piece = _find_piece(program.on_pieces, first, last, r[X0, 0], r[X1, 0])
        else:
            value = _function(kind, r[a, 0])
        r[out, 0] = value
    return piece


@_inline
def _terms(program: Program, r: Array, cell: int, piece: int, k: int) -> None:
    """Fill in the term of order k of each register, from the lower ones."""
    code = program.series
    at = _index(k)
    for i in range(len(code)):
        kind = code[i, 0]
        out = code[i, 1]
        a = code[i, 2]
        b = code[i, 3]
        c = code[i, 4]
        term = 0.0
        if kind == op.SCALE:
            term = r[a, at] * r[b, 0]
        elif kind == op.ADD:
            term = r[a, at] + r[b, at]
        elif kind == op.SUBTRACT:
            term = r[a, at] - r[b, at]
        elif kind == op.MULTIPLY:
            for j in range(k + 1):
                term += r[a, _index(j)] * r[b, _index(k - j)]
        elif kind == op.ON_CELL:
            term = _polynomial(program.on_cells, cell, a, program.monomials, b, c, r, at)
        elif kind == op.ON_PIECE:
            term = _polynomial(program.on_pieces, piece, a, program.monomials, b, c, r, at)
        elif kind == op.WHERE:
            term = r[a, at] if r[c, 0] else r[b, at]
        elif kind == op.POWER:
            for j in range(1, k + 1):
                term += ((r[b, 0] + 1) * j - k) * r[a, _index(j)] * r[out, _index(k - j)]
            # The root of a constant zero is no singularity.
            term = term / (k * r[a, 0]) if term or r[a, at] else 0.0
        else:
            for j in range(1, k + 1):
                term += j * r[a, _index(j)] * r[b, _index(k - j)]
            term /= k
        r[out, at] = term


@_inline
def _direct(program: Program, r: Array, cell: int, k: int) -> tuple[float, float]:
    """The term of order k of a velocity that is at most quadratic, as most computed ones are."""
    c = program.on_cells
    row = _index(cell)
    x = r[X0, _index(k)]
    y = r[X1, _index(k)]
    xx = xy = yy = 0.0
    for j in range(k + 1 if program.direct_degree == 2 else 0):
        a = r[X0, _index(j)]
        b = r[X1, _index(k - j)]
        xx = xx + a * r[X0, _index(k - j)]
        xy = xy + a * b
        yy = yy + b * r[X1, _index(j)]
    vx = c[row, 1] * x + c[row, 2] * y + c[row, 3] * xx + c[row, 4] * xy + c[row, 5] * yy
    vy = c[row, 7] * x + c[row, 8] * y + c[row, 9] * xx + c[row, 10] * xy + c[row, 11] * yy
    return (vx, vy) if k else (vx + c[row, 0], vy + c[row, 6])


@_inline
def _at(series: Array, row: int, order: int, t: float) -> tuple[float, float]:
    """The value and the slope of a series."""
    value = series[row, order]
    slope = 0.0
    for k in range(order - 1, -1, -1):
        slope = slope * t + value
        value = value * t + series[row, _index(k)]
    return value, slope


@_inline
def _first_root(s: Array, order: int, limit: float, slack: float) -> float:
    """Where the scratch series first rises above zero, or infinity if not before a limit."""
    rise = s[_SCRATCH, 1]
    bend = 0.0
    power = 1.0
    for k in range(2, order + 1):
        bend += k * (k - 1) * abs(s[_SCRATCH, k]) * power
        power *= limit
        rise += max(s[_SCRATCH, k], 0.0) * power
    if not s[_SCRATCH, 0] + rise * limit > slack:
        return math.inf
    t = 0.0
    value = s[_SCRATCH, 0]
    slope = s[_SCRATCH, 1]
    if slope > 2 * bend * limit:
        t = min(-value / slope, limit)
    else:
        # A parabola that lies above the series says how far it is safe to go, also past a graze.
        for _ in range(100):
            gap = slack - value
            if gap <= 0:
                break
            root = math.sqrt(slope * slope + 2 * bend * gap)
            step = 2 * gap / (slope + root) if slope > 0 else (root - slope) / bend
            t += step
            if not t <= limit:
                return math.inf
            value, slope = _at(s, _SCRATCH, order, t)
            if slope > 0 and (slack - value) * bend < 1e-3 * slope * slope:
                break
        else:
            # Safe so far, but no root.
            return -t
    for _ in range(8):
        value, slope = _at(s, _SCRATCH, order, t)
        if not slope > 0:
            break
        step = value / slope
        t = max(t - step, 0.0)
        if t > 2 * limit or bend * step * step <= 2 * _ROUNDING * slope * t or t == 0:
            break
    return t if t <= limit else math.inf


@_inner
def _radius(s: Array, row: int, order: int, c0: float, c1: float, c2: float, tol: float) -> float:
    """How far the last two terms of a series stay small against one of its first three."""
    if abs(s[row, order]) + abs(s[row, order - 1]) <= tol * max(c0, c1, c2):
        return 1.0
    result = 1.0
    for m in range(order - 1, order + 1):
        if s[row, m]:
            scale = tol / abs(s[row, m])
            allowed = max((scale * c0) ** (1 / m), (scale * c1) ** (1 / (m - 1)))
            allowed = max(allowed, (scale * c2) ** (1 / (m - 2)))
            result = min(result, allowed) if allowed > 0 else 0.0
    return result


@_inner
def _validity(
    program: Program, r: Array, until: Array, s: Array, order: int, limit: float, tol: float
) -> float:
    """How far the outputs keep their branches. A switch that cannot matter is passed over."""
    code = program.values
    for i in range(len(code)):
        kind = code[i, 0]
        out = code[i, 1]
        a = code[i, 2]
        b = code[i, 3]
        c = code[i, 4]
        if kind == op.ON_CELL or kind == op.ON_PIECE or kind == op.FIND_PIECE:
            continue
        valid = until[a]
        if kind == op.WHERE:
            valid = min(until[c], valid if r[c, 0] else until[b])
        elif kind == op.POSITIVE:
            if c:
                radius = _radius(r, a, order, abs(r[a, 0]), abs(r[a, 1]), abs(r[a, 2]), tol)
                valid = min(valid, radius)
            sign = -1.0 if r[out, 0] else 1.0
            for k in range(order + 1):
                s[_SCRATCH, k] = sign * r[a, k]
            # Near a zero of high order, the bound on the curvature is tight only for a short step.
            root = 0.0
            for _ in range(_HALVINGS):
                bracket = min(valid, limit)
                root = _first_root(s, order, bracket, 0.0)
                if not -bracket < 8 * root < 0:
                    break
                valid = bracket / 8
            valid = min(valid, abs(root))
        elif kind == op.LOOKUP:
            ahead = _row(program.tables, b, c, r[a, 0]) - (r[a, 1] < 0)
            if r[a, 1] and 0 <= ahead < c:
                valid = min(valid, (program.tables[int(b) + ahead] - r[a, 0]) / r[a, 1])
        elif kind == op.AND or kind == op.OR:
            decisive = 1.0 if kind == op.OR else 0.0
            if r[out, 0] == decisive:
                valid = valid if r[a, 0] == decisive else 0.0
                valid = max(valid, until[b] if r[b, 0] == decisive else 0.0)
            else:
                valid = min(valid, until[b])
        elif kind == op.EQUAL:
            valid = min(valid, until[b])
            for k in range(1, order + 1):
                valid = 0.0 if r[out, 0] and r[a, k] != r[b, k] else valid
        elif kind <= op.ERF:
            # A flat tail shows nothing of the layer ahead, so its argument may change only so far.
            allowed = max(1.0, abs(r[a, 0]) / 4)
            for k in range(1, order + 1):
                allowed /= 2
                if abs(r[a, k]) > allowed:
                    valid = min(valid, (allowed / abs(r[a, k])) ** (1 / k))
        elif kind <= op.COS and len(program.fragile) and abs(r[a, 1]) > _PHASE:
            valid = min(valid, _PHASE / abs(r[a, 1]))
        elif kind > op.LOG and kind != op.NOT:
            valid = min(valid, until[b])
        until[out] = valid
    for register in program.outputs:
        limit = min(limit, until[register])
    return limit


@_inline
def _expand(
    program: Program,
    r: Array,
    s: Array,
    cell: int,
    piece: int,
    duration: float,
    motion: float,
    smallest: float,
    gathered: float,
    tol: float,
) -> tuple[int, bool]:
    """Raise the order of a step until its terms are small. Return it, and whether they are."""
    if program.direct_degree == 1 and not len(program.series) and not program.data_vary:
        table = program.on_cells
        x = s[0, 1]
        y = s[1, 1]
        a = table[cell, 1]
        b = table[cell, 2]
        c = table[cell, 7]
        d = table[cell, 8]
        for k in range(2, MAX_ORDER + 1):
            factor = motion / k
            s[0, k] = (a * x + b * y) * factor
            s[1, k] = (c * x + d * y) * factor
            x = s[0, k]
            y = s[1, k]
            if abs(x) + abs(y) <= smallest:
                return k, True
        return MAX_ORDER, False
    out = program.outputs
    was_small = False
    for k in range(1, MAX_ORDER):
        r[X0, k] = s[0, k]
        r[X1, k] = s[1, k]
        _terms(program, r, cell, piece, k)
        if program.direct_degree:
            x, y = _direct(program, r, cell, k)
        else:
            x = r[out[0], k]
            y = r[out[1], k]
        inverse = 1 / (k + 1)
        s[0, k + 1] = x * motion * inverse
        s[1, k + 1] = y * motion * inverse
        is_small = abs(s[0, k + 1]) + abs(s[1, k + 1]) <= smallest
        if program.data_vary:
            decay = 0.0
            gain = 0.0
            for j in range(k + 1):
                decay += r[out[2], j] * s[_WEIGHT, _index(k - j)]
                gain += r[out[3], j] * s[_WEIGHT, _index(k - j)]
            s[_WEIGHT, k + 1] = -decay * duration * inverse
            s[_GAIN, k + 1] = gain * duration * inverse
            size = max(gathered, abs(s[_GAIN, 1]), abs(s[_GAIN, 2]))
            is_small &= abs(s[_WEIGHT, k + 1]) <= tol and abs(s[_GAIN, k + 1]) <= tol * size
        if is_small and was_small and k >= program.min_order:
            for a in program.levels:
                size = max(abs(r[a, 0]), abs(r[a, 1]), abs(r[a, 2]))
                is_small &= not abs(r[a, k]) + abs(r[a, k - 1]) > tol * size
            if is_small:
                return k + 1, True
            is_small = True
        was_small = is_small
    return MAX_ORDER, False


@_inline
def _clamp(facets: Array, x: float, y: float) -> tuple[float, float]:
    """Take back a point that rounding has put outside the cell."""
    x = min(max(x, 0.0), 1.0)
    y = min(max(y, 0.0), 1.0)
    if len(facets) == 3 and x + y > 1:
        x = x / (x + y)
        y = 1 - x
    return x, y


@_inner
def _check_return(p: Any, side: int, position: float, settings: Settings) -> None:
    """End a path that comes round to a marked facet too often, or in the same place.

    The mark moves ahead at ever longer intervals, as in Brent's search for a cycle.
    """
    if side == p.marked_side and p.marked_visits:
        p.laps += 1
        near = max(_CLOSED * settings.tolerance, 10 * _RESTING)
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


@_inline
def _cross(p: Any, facet: int, cells: Cells, settings: Settings) -> None:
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


@_inner
def _rest(p: Any, vx: float, vy: float, decay: float, source: float, reflects: bool) -> None:
    """End a path of a steady flow at a stagnation point, which it takes for ever to reach."""
    speed = max(abs(vx), abs(vy))
    if reflects and speed and not p.reflected:
        # Go on beyond it, against the flow, until the cell is cut in two. Straight ahead lies the
        # slow axis of a node, from which rounding would decide the way out.
        p.x0 += 100 * _RESTING * (vx - vy / 2) / speed
        p.x1 += 100 * _RESTING * (vy + vx / 2) / speed
        p.sign = -p.sign
        p.reflected = 1
        p.idle = 0
        return
    p.end = End.REST.value
    if decay > speed:
        p.value = p.value + p.weight * source / decay
        p.weight = 0.0


@_inline
def _may_vanish(r: Array, register: int) -> bool:
    return abs(r[register, 0]) < abs(r[register, 1]) + abs(r[register, 2]) + abs(r[register, 3])


@_inner
def _checked(
    program: Program,
    work: Workspace,
    cells: Cells,
    cell: int,
    order: int,
    limit: float,
    gathered: float,
    tol: float,
) -> float:
    """How far a step's series agree with the data themselves.

    Small terms prove nothing near a zero of high order, and the series of a root runs on through
    a double zero of its base with the wrong sign.
    """
    r = work.registers
    s = work.series
    true = work.checked
    out = program.outputs
    is_fragile = False
    duration = abs(r[CLOCK, 1])
    supply = gathered
    for i in range(len(program.fragile)):
        is_fragile |= _may_vanish(r, program.fragile[i, 0]) and _may_vanish(
            r, program.fragile[i, 1]
        )
    for _ in range(_HALVINGS if is_fragile else 0):
        agrees = True
        for fraction in _CHECKS:
            t = fraction * limit
            true[X0, 0] = _at(s, 0, order, t)[0] - cells.centre[0]
            true[X1, 0] = _at(s, 1, order, t)[0] - cells.centre[1]
            true[CLOCK, 0] = r[CLOCK, 0] + t * r[CLOCK, 1]
            _values(program, true, cell)
            supply = max(supply, abs(true[out[3], 0]) * duration * limit)
            for row in range(4):
                gap = abs(true[out[row], 0] - _at(r, out[row], order - 1, t)[0]) * duration * limit
                agrees &= not gap > _CHECKED_ERROR * tol * (supply if row == _GAIN else 1.0)
        if agrees:
            break
        limit /= 2
    return limit


@_inline
def _nearest_facet(facets: Array, x: float, y: float, vx: float, vy: float) -> tuple[int, float]:
    """The facet that the tangent meets first, and the reciprocal of a duration that passes it."""
    nearest = 0
    approach = 0.0
    way = 1.0
    for f in range(len(facets)):
        normal = facets[f, 0] * vx + facets[f, 1] * vy
        distance = facets[f, 2] - facets[f, 0] * x - facets[f, 1] * y
        if normal * way > approach * distance:
            nearest = f
            approach = normal
            way = distance
    return nearest, approach / (_OVERSHOOT * way + _SHORTEST_TRIAL)


@_inline
def _steady_scale(facets: Array, s: Array, travel: float, tol: float) -> float:
    """The length that errors are judged by. A thin stream along a wall may widen again."""
    scale = travel
    for f in range(len(facets)):
        normal = facets[f, 0] * s[0, 1] + facets[f, 1] * s[1, 1]
        distance = facets[f, 2] - facets[f, 0] * s[0, 0] - facets[f, 1] * s[1, 0]
        scale = min(scale, distance + abs(normal))
    return max(scale, travel * _ROUNDING / tol)


@_inline
def _converged(
    s: Array, rows: int, order: int, scale: float, is_timed: bool, gathered: float, tol: float
) -> float:
    """How far the first rows of a step's series hold, if their terms have not become small."""
    limit = 1.0
    c0 = scale if is_timed else 0.0
    c1 = 0.0 if is_timed else scale
    for row in range(rows):
        c2 = 0.0
        if row == _WEIGHT:
            c0 = 1.0
            c1 = 0.0
        elif row == _GAIN:
            c0 = gathered
            c1 = abs(s[row, 1])
            c2 = abs(s[row, 2])
        limit = min(limit, _radius(s, row, order, c0, c1, c2, tol))
        if is_timed and row < _WEIGHT and s[row, 1]:
            # Beyond its radius of convergence a series is no path, however small it is.
            limit = min(limit, _radius(s, row, order, 0.0, abs(s[row, 1]), abs(s[row, 2]), 1e-3))
    return limit


@_inline
def _exit(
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
            s[_SCRATCH, k] = facets[f, 0] * s[0, k] + facets[f, 1] * s[1, k]
        s[_SCRATCH, 0] -= facets[f, 2]
        # The slack grows for a path that two cells hand back and forth.
        slack = _SLACK if p.idle < 8 else min(_SLACK * p.idle**4, _RESTING)
        if cells.across[p.cell * len(facets) + f, 0] < 0:
            slack = max(slack, _WALL_SLACK)
        root = _first_root(s, order, limit, slack * travel * limit)
        if abs(root) <= limit:
            limit = abs(root)
            facet = f if root >= 0 else -1
    return limit, facet


@_inline
def _record(step: Any, p: Any, s: Array, order: int, limit: float, exits: bool) -> None:
    step.path = p.path
    step.visits = p.visits
    step.cell = p.cell
    step.exits = exits
    step.reflected = p.reflected
    step.home = p.home
    step.number = p.steps
    power = 1.0
    for k in range(MAX_ORDER + 1):
        step.series[0, k] = s[0, k] * power if k <= order else 0.0
        step.series[1, k] = s[1, k] * power if k <= order else 0.0
        power *= limit


@_inline
def _weight_and_gain(program: Program, s: Array, order: int, limit: float) -> tuple[float, float]:
    """The factor that a step gives the weight, and what it adds to the value for a weight of 1."""
    if program.data_vary:
        return _at(s, _WEIGHT, order, limit)[0], _at(s, _GAIN, order, limit)[0]
    exponent = s[_WEIGHT, 1] * limit
    gain = s[_GAIN, 1] * limit
    if exponent:
        return math.exp(exponent), gain * math.expm1(exponent) / exponent
    return 1.0, gain


@_inner
def _exponential_part(s: Array, order: int, limit: float, bend: float) -> float:
    """How far the weight stays affine in the value, as for a constant decay and source."""
    for _ in range(_HALVINGS):
        weight = _at(s, _WEIGHT, order, _CHECKS[1] * limit)[0]
        share = _at(s, _GAIN, order, _CHECKS[1] * limit)[0] / _at(s, _GAIN, order, limit)[0]
        affine = 1 + share * (_at(s, _WEIGHT, order, limit)[0] - 1)
        if not abs(weight - affine) > bend * weight:
            break
        limit /= 2
    return limit


@_inline
def _end(p: Any, settings: Settings, steps_in_cell: int) -> None:
    """End a path that has nothing more to find."""
    if not p.weight < math.inf or not math.isfinite(p.value):
        p.end = End.NOT_FINITE.value
    elif p.weight <= settings.forgotten:
        p.end = End.FORGOTTEN.value
    elif p.left == 0:
        p.end = End.ARRIVED.value
    elif p.left < math.inf:
        p.end = End.ENDLESS.value if p.steps > MOST_STEPS else p.end
    elif p.idle > _PATIENCE or steps_in_cell > _STEPS_IN_CELL:
        p.end = End.CIRCLING.value


@_inline
def _read(
    p: Any, cells: Cells, program: Program, settings: Settings, r: Array
) -> tuple[int, float, float, float, float]:
    """The piece that holds a path, and there the velocity, the decay and the source."""
    out = program.outputs
    r[X0, 0] = p.x0 - cells.centre[0]
    r[X1, 0] = p.x1 - cells.centre[1]
    r[CLOCK, 0] = settings.stop - p.sign * p.left
    piece = _values(program, r, int(p.cell)) if len(program.values) else 0
    vx = r[out[0], 0]
    vy = r[out[1], 0]
    if program.direct_degree:
        vx, vy = _direct(program, r, int(p.cell), 0)
    return piece, vx, vy, r[out[2], 0], r[out[3], 0]


@_inner
def _until_stop(stops: Array, time: float, sign: int, left: float) -> float:
    """The time from a path to the next stop on its way."""
    rounding = _SLACK * max(abs(time), left)
    ahead = _row(stops, 0, len(stops), time + sign * rounding) - (sign < 0)
    return abs(stops[ahead] - time) if 0 <= ahead < len(stops) else math.inf


@_inline
def _first_terms(
    p: Any, work: Workspace, vx: float, vy: float, decay: float, source: float, duration: float
) -> None:
    """Start the series of a trial step."""
    s = work.series
    s[0, 0] = p.x0
    s[1, 0] = p.x1
    s[0, 1] = vx * duration
    s[1, 1] = vy * duration
    s[_WEIGHT, 0] = 1.0
    s[_WEIGHT, 1] = -decay * duration
    s[_GAIN, 0] = 0.0
    s[_GAIN, 1] = source * duration
    work.registers[CLOCK, 1] = p.sign * duration


@_inline
def _is_resting(program: Program, s: Array, travel: float) -> bool:
    """Whether a step's series slow down to a stagnation point that is very near."""
    slowing = -2 * (s[0, 1] * s[0, 2] + s[1, 1] * s[1, 2])
    return program.is_steady and travel > 0 and travel**3 < _RESTING * slowing < math.inf


@_inline
def _up_to_switch(
    program: Program, work: Workspace, order: int, limit: float, nudge: float, tol: float
) -> tuple[int, float, float]:
    """The order and the fraction of a step that end just past any switch, and the next nudge."""
    if not limit > nudge:
        # The series fails at a singularity, so follow the tangent away from it.
        return 1, nudge, min(4 * nudge, _LARGEST_NUDGE)
    if not program.has_limits:
        return order, limit, _NUDGE
    valid = _validity(program, work.registers, work.until, work.series, order - 1, limit, tol)
    limit = valid + nudge if valid < limit else limit
    return order, limit, min(4 * nudge, _LARGEST_NUDGE) if valid < nudge else _NUDGE


@_inline
def _move(
    p: Any,
    cells: Cells,
    program: Program,
    settings: Settings,
    work: Workspace,
    order: int,
    limit: float,
    duration: float,
    facet: int,
) -> None:
    """Take a path to the end of its step, and across any facet that it meets there."""
    s = work.series
    facets = cells.facets
    p.x0, vx = _at(s, 0, order, limit)
    p.x1, vy = _at(s, 1, order, limit)
    p.left = max(p.left - limit * duration, 0.0)
    p.steps += 1
    if settings.keeps_flux and (facet >= 0 or len(facets) == 2):
        # On an interval, β may also jump at a switch within the cell.
        f = facet if facet >= 0 else int(vx > 0)
        flux = (facets[f, 0] * vx + facets[f, 1] * vy) / duration
        flux *= _at(work.registers, program.outputs[4], order - 1, limit)[0]
        p.flux = flux if facet >= 0 or program.is_steady else 0.0
        p.facet = 1 - f
    if facet >= 0:
        has_moved = max(abs(p.x0 - s[0, 0]), abs(p.x1 - s[1, 0])) > _SHORT
        p.idle = 0 if has_moved else p.idle + 1
        _cross(p, facet, cells, settings)
    else:
        p.x0, p.x1 = _clamp(facets, p.x0, p.x1)


@_inline
def _step(
    p: Any,
    cells: Cells,
    program: Program,
    settings: Settings,
    work: Workspace,
    record: Any,
    slot: int,
    nudge: float,
    is_frozen: bool,
    noise: float,
) -> tuple[int, float, bool]:
    """Try one step of a path. An error of the source below ``noise`` does not count.

    Returns:
        The number of steps taken, the next nudge, and whether the path has come to a standstill.
    """
    r = work.registers
    s = work.series
    facets = cells.facets
    cell = int(p.cell)
    tol = settings.tolerance
    is_timed = p.left < math.inf

    # Read the data where the path is.
    piece, vx, vy, decay, source = _read(p, cells, program, settings, r)
    if not math.isfinite(vx + vy + decay + source):
        # Data may be singular on the very edge of a cell.
        p.x0 -= nudge * r[X0, 0]
        p.x1 -= nudge * r[X1, 0]
        p.end = End.NOT_FINITE.value if 100 * nudge > _RESTING else p.end
        return 0, 100 * nudge, is_frozen
    sign = 0.0 if is_frozen else float(p.sign)
    vx = sign * vx
    vy = sign * vy
    if p.flux:
        flux = -(facets[p.facet, 0] * vx + facets[p.facet, 1] * vy) * r[program.outputs[4], 0]
        p.weight = p.weight * max(flux / p.flux, 0.0)
        p.flux = 0.0
    if not (is_timed or vx or vy):
        _rest(p, vx, vy, decay, source, False)
        return 0, nudge, is_frozen

    # Expand it over a trial duration.
    nearest, rate = _nearest_facet(facets, p.x0, p.x1, vx, vy)
    rate = max(rate, abs(decay) / _PHASE) if program.data_vary else rate
    duration = p.left if rate * p.left <= 1 else 1 / rate
    if len(program.stops):
        duration = min(duration, _until_stop(program.stops, r[CLOCK, 0], p.sign, p.left))
    _first_terms(p, work, vx, vy, decay, source, duration)
    travel = max(abs(vx), abs(vy)) * duration
    scale = 1.0 if is_timed else _steady_scale(facets, s, travel, tol)
    gathered = max(abs(p.value / p.weight), noise * duration / tol) if program.data_vary else 0.0
    order, is_small = _expand(
        program, r, s, cell, piece, duration, sign * duration, tol * scale, gathered, tol
    )
    if not is_small and _is_resting(program, s, travel):
        if not is_timed:
            _rest(p, vx, vy, decay, source, len(record) > 0)
            p.x0, p.x1 = _clamp(facets, p.x0, p.x1)
        return 0, nudge, is_timed

    # Find the fraction of that for which the series hold.
    rows = 4 if program.data_vary else 2
    limit = 1.0 if is_small else _converged(s, rows, order, scale, is_timed, gathered, tol)
    if program.data_vary and settings.bend < math.inf:
        limit = _exponential_part(s, order, limit, settings.bend)
    order, limit, nudge = _up_to_switch(program, work, order, limit, nudge, tol)
    if nudge == _LARGEST_NUDGE and duration == p.left:
        # What is left is below the rounding of the time, so no part of it gets further.
        limit = 1.0
    limit, facet = _exit(p, cells, s, order, min(limit, 1.0), nearest, travel)
    if len(program.fragile) and nudge == _NUDGE:
        checked = _checked(program, work, cells, cell, order, limit, gathered, tol)
        facet = facet if checked == limit else -1
        limit = checked

    # Go there.
    factor, gain = _weight_and_gain(program, s, order, limit)
    if len(record):
        _record(record[slot], p, s, order, limit, facet >= 0)
        record[slot].weight = p.weight
        record[slot].factor = factor
        record[slot].gain = gain
    p.value += p.weight * gain
    p.weight *= factor
    _move(p, cells, program, settings, work, order, limit, duration, facet)
    return 1, nudge, is_frozen or (is_timed and p.idle > _PATIENCE)


@_inline
def _is_live(p: Any) -> bool:
    """Whether a path can go on, if it is given more time."""
    return p.end == End.MOVING.value or p.end == End.ARRIVED.value


@_inner
def _largest_source(
    paths: Any, cells: Cells, program: Program, settings: Settings, r: Array
) -> float:
    """The largest finite source at the places of some of the paths, at times on their way."""
    result = 0.0
    for sample in range(_SAMPLES if program.data_vary and len(paths) else 0):
        p = paths[sample * len(paths) // _SAMPLES]
        if _is_live(p) and p.rank == cells.rank:
            r[X0, 0] = p.x0 - cells.centre[0]
            r[X1, 0] = p.x1 - cells.centre[1]
            r[CLOCK, 0] = settings.stop - p.sign * p.left * (sample * 0.618 % 1)
            _values(program, r, int(p.cell))
            size = abs(r[program.outputs[3], 0])
            result = size if result < size < math.inf else result
    return result


@_entry
def advance(
    paths: Any,
    first: int,
    budget: int,
    cells: Cells,
    program: Program,
    settings: Settings,
    work: Workspace,
    record: Any,
) -> tuple[int, int]:
    """Move paths, from the first, until each ends or leaves this rank, or the budget is spent.

    After a path that is endless, the others stay as they are.

    Args:
        paths: Their states, which change in place.
        first: The first to move.
        budget: How many steps to take at most.
        cells: The mesh.
        program: The data.
        settings: The accuracy.
        work: Memory.
        record: Space for each step of the budget, or for none.

    Returns:
        The first path that is not done, and the number of steps.
    """
    steps = 0
    noise = _ROUNDING * _largest_source(paths, cells, program, settings, work.checked)
    for index in range(first, len(paths)):
        p = paths[index]
        if _is_live(p):
            p.end = End.MOVING.value if p.left > 0 else End.ARRIVED.value
        nudge = _NUDGE
        steps_in_cell = 0
        is_frozen = False
        # Towards a singularity at the very end, such as that of a root, steps shrink for ever.
        negligible = _ROUNDING * p.left
        while p.end == End.MOVING.value and p.rank == cells.rank:
            # The budget pauses a path only on a facet, so that no result depends on it.
            if steps >= budget + (OVERRUN if steps_in_cell else 0):
                return index, steps
            visits = p.visits
            taken, nudge, is_frozen = _step(
                p, cells, program, settings, work, record, steps, nudge, is_frozen, noise
            )
            steps = steps + taken
            steps_in_cell = steps_in_cell + 1 if p.visits == visits else 0
            p.left = 0.0 if p.left < negligible else p.left
            if taken and p.end == End.MOVING.value:
                _end(p, settings, steps_in_cell)
        if p.end == End.ENDLESS.value:
            break
    return len(paths), steps
