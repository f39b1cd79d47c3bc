"""The compiled loop over the steps of paths.

A step expands X(τ), for τ in [0, 1], over a trial duration. It raises the order until the terms
are small, and then goes as far as the series holds, the cell extends and no switch turns.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ...backend import rounding
from ...backend.compiled import cached_jit
from ...backend.rounding import ROUNDING
from ...forms import walls
from . import compiling, crossing, interpreter, layout, series
from .compiling import OPTIONS, called, inline, unsigned
from .crossing import RESTING, SHORT, clamp, cross, first_exit, nearest_facet, steady_scale
from .interpreter import (
    PHASE,
    checked_part,
    direct_velocity,
    fill_terms,
    fill_values,
    knots_below,
    until_switch,
)
from .layout import (
    CLOCK,
    GAIN,
    MAX_ORDER,
    MOST_STEPS,
    WEIGHT,
    X0,
    X1,
    Array,
    Cells,
    End,
    Program,
    Settings,
    Workspace,
)
from .series import UNIT_ROUNDOFF, converged_part, evaluate, exponential_part, weight_and_gain

# A step goes past a switch by a nudge of ``ROUNDING``. While it is stuck, that grows up to this.
_LARGEST_NUDGE = 1 / 16
# A path is stuck after so many crossings without progress.
_PATIENCE = 250
# A steady path that takes so many steps within one cell circles there.
_STEPS_IN_CELL = 3000
#: The most steps that a path takes beyond the budget.
OVERRUN = _STEPS_IN_CELL + 1
# The largest source, which sets the size of rounding errors, is found among so many samples.
_SAMPLES = 100
# The cache must see a change in any module that the loop reads.
_WATCHED = compiling, crossing, interpreter, layout, rounding, series, walls
_entry: Callable[[Callable], Callable] = partial(cached_jit, watched=_WATCHED, **OPTIONS)


@inline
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
        fill_terms(program, r, cell, piece, k)
        if program.direct_degree:
            x, y = direct_velocity(program, r, cell, k)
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
                decay += r[out[2], j] * s[WEIGHT, unsigned(k - j)]
                gain += r[out[3], j] * s[WEIGHT, unsigned(k - j)]
            s[WEIGHT, k + 1] = -decay * duration * inverse
            s[GAIN, k + 1] = gain * duration * inverse
            size = max(gathered, abs(s[GAIN, 1]), abs(s[GAIN, 2]))
            is_small &= abs(s[WEIGHT, k + 1]) <= tol and abs(s[GAIN, k + 1]) <= tol * size
        if is_small and was_small and k >= program.min_order:
            for a in program.levels:
                size = max(abs(r[a, 0]), abs(r[a, 1]), abs(r[a, 2]))
                is_small &= not abs(r[a, k]) + abs(r[a, k - 1]) > tol * size
            if is_small:
                return k + 1, True
            is_small = True
        was_small = is_small
    return MAX_ORDER, False


@called
def _rest(p: Any, vx: float, vy: float, decay: float, source: float, reflects: bool) -> None:
    """End a path of a steady flow at a stagnation point, which it takes for ever to reach."""
    speed = max(abs(vx), abs(vy))
    if reflects and speed and not p.reflected:
        # Go on beyond it, against the flow, until the cell is cut in two. Straight ahead lies the
        # slow axis of a node, from which rounding would decide the way out.
        p.x0 += 100 * RESTING * (vx - vy / 2) / speed
        p.x1 += 100 * RESTING * (vy + vx / 2) / speed
        p.sign = -p.sign
        p.reflected = 1
        p.idle = 0
        return
    p.end = End.REST.value
    if decay > speed:
        p.value = p.value + p.weight * source / decay
        p.weight = 0.0


@inline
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


@inline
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


@inline
def _read(
    p: Any, cells: Cells, program: Program, settings: Settings, r: Array
) -> tuple[int, float, float, float, float]:
    """The piece that holds a path, and there the velocity, the decay and the source."""
    out = program.outputs
    r[X0, 0] = p.x0 - cells.centre[0]
    r[X1, 0] = p.x1 - cells.centre[1]
    r[CLOCK, 0] = settings.stop - p.sign * p.left
    piece = fill_values(program, r, int(p.cell)) if len(program.values) else 0
    vx = r[out[0], 0]
    vy = r[out[1], 0]
    if program.direct_degree:
        vx, vy = direct_velocity(program, r, int(p.cell), 0)
    return piece, vx, vy, r[out[2], 0], r[out[3], 0]


@called
def _until_stop(stops: Array, time: float, sign: int, left: float) -> float:
    """The time from a path to the next stop on its way."""
    margin = ROUNDING * max(abs(time), left)
    ahead = knots_below(stops, 0, len(stops), time + sign * margin) - (sign < 0)
    return abs(stops[ahead] - time) if 0 <= ahead < len(stops) else math.inf


@inline
def _first_terms(
    p: Any, work: Workspace, vx: float, vy: float, decay: float, source: float, duration: float
) -> None:
    """Start the series of a trial step."""
    s = work.series
    s[0, 0] = p.x0
    s[1, 0] = p.x1
    s[0, 1] = vx * duration
    s[1, 1] = vy * duration
    s[WEIGHT, 0] = 1.0
    s[WEIGHT, 1] = -decay * duration
    s[GAIN, 0] = 0.0
    s[GAIN, 1] = source * duration
    work.registers[CLOCK, 1] = p.sign * duration


@inline
def _is_resting(program: Program, s: Array, travel: float) -> bool:
    """Whether a step's series slow down to a stagnation point that is very near."""
    slowing = -2 * (s[0, 1] * s[0, 2] + s[1, 1] * s[1, 2])
    return program.is_steady and travel > 0 and travel**3 < RESTING * slowing < math.inf


@inline
def _up_to_switch(
    program: Program, work: Workspace, order: int, limit: float, nudge: float, tol: float
) -> tuple[int, float, float]:
    """The order and the fraction of a step that end just past any switch, and the next nudge."""
    if not limit > nudge:
        # The series fails at a singularity, so follow the tangent away from it.
        return 1, nudge, min(4 * nudge, _LARGEST_NUDGE)
    if not program.has_limits:
        return order, limit, ROUNDING
    valid = until_switch(program, work.registers, work.until, work.series, order - 1, limit, tol)
    limit = valid + nudge if valid < limit else limit
    return order, limit, min(4 * nudge, _LARGEST_NUDGE) if valid < nudge else ROUNDING


@inline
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
    p.x0, vx = evaluate(s, 0, order, limit)
    p.x1, vy = evaluate(s, 1, order, limit)
    p.left = max(p.left - limit * duration, 0.0)
    p.steps += 1
    if settings.keeps_flux and (facet >= 0 or len(facets) == 2):
        # On an interval, β may also jump at a switch within the cell.
        f = facet if facet >= 0 else int(vx > 0)
        flux = (facets[f, 0] * vx + facets[f, 1] * vy) / duration
        flux *= evaluate(work.registers, program.outputs[4], order - 1, limit)[0]
        p.flux = flux if facet >= 0 or program.is_steady else 0.0
        p.facet = 1 - f
    if facet >= 0:
        has_moved = max(abs(p.x0 - s[0, 0]), abs(p.x1 - s[1, 0])) > SHORT
        p.idle = 0 if has_moved else p.idle + 1
        cross(p, facet, cells, settings)
    else:
        p.x0, p.x1 = clamp(facets, p.x0, p.x1)


@inline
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
        p.end = End.NOT_FINITE.value if 100 * nudge > RESTING else p.end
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
    nearest, rate = nearest_facet(facets, p.x0, p.x1, vx, vy)
    rate = max(rate, abs(decay) / PHASE) if program.data_vary else rate
    duration = p.left if rate * p.left <= 1 else 1 / rate
    if len(program.stops):
        duration = min(duration, _until_stop(program.stops, r[CLOCK, 0], p.sign, p.left))
    _first_terms(p, work, vx, vy, decay, source, duration)
    travel = max(abs(vx), abs(vy)) * duration
    scale = 1.0 if is_timed else steady_scale(facets, s, travel, tol)
    gathered = max(abs(p.value / p.weight), noise * duration / tol) if program.data_vary else 0.0
    order, is_small = _expand(
        program, r, s, cell, piece, duration, sign * duration, tol * scale, gathered, tol
    )
    if not is_small and _is_resting(program, s, travel):
        if not is_timed:
            _rest(p, vx, vy, decay, source, len(record) > 0)
            p.x0, p.x1 = clamp(facets, p.x0, p.x1)
        return 0, nudge, is_timed

    # Find the fraction of that for which the series hold.
    rows = 4 if program.data_vary else 2
    limit = 1.0 if is_small else converged_part(s, rows, order, scale, is_timed, gathered, tol)
    if program.data_vary and settings.bend < math.inf:
        limit = exponential_part(s, order, limit, settings.bend)
    order, limit, nudge = _up_to_switch(program, work, order, limit, nudge, tol)
    if nudge == _LARGEST_NUDGE and duration == p.left:
        # What is left is below the rounding of the time, so no part of it gets further.
        limit = 1.0
    limit, facet = first_exit(p, cells, s, order, min(limit, 1.0), nearest, travel)
    if len(program.fragile) and nudge == ROUNDING:
        checked = checked_part(program, work, cells, cell, order, limit, gathered, tol)
        facet = facet if checked == limit else -1
        limit = checked

    # Go there.
    factor, gain = weight_and_gain(program, s, order, limit)
    if len(record):
        _record(record[slot], p, s, order, limit, facet >= 0)
        record[slot].weight = p.weight
        record[slot].factor = factor
        record[slot].gain = gain
    p.value += p.weight * gain
    p.weight *= factor
    _move(p, cells, program, settings, work, order, limit, duration, facet)
    return 1, nudge, is_frozen or (is_timed and p.idle > _PATIENCE)


@inline
def _is_live(p: Any) -> bool:
    """Whether a path can go on, if it is given more time."""
    return p.end == End.MOVING.value or p.end == End.ARRIVED.value


@called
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
            fill_values(program, r, int(p.cell))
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
    noise = UNIT_ROUNDOFF * _largest_source(paths, cells, program, settings, work.checked)
    for index in range(first, len(paths)):
        p = paths[index]
        if _is_live(p):
            p.end = End.MOVING.value if p.left > 0 else End.ARRIVED.value
        nudge = ROUNDING
        steps_in_cell = 0
        is_frozen = False
        # Towards a singularity at the very end, such as that of a root, steps shrink for ever.
        negligible = UNIT_ROUNDOFF * p.left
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
