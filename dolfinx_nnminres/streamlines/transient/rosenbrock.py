"""Integrate du/dτ = R(u) along many paths, in one compiled loop.

The method is Rodas4, an L-stable Rosenbrock method of order 4 with dense output (Hairer and Wanner,
Solving Ordinary Differential Equations II, section VI.4). Its matrix is factorised on the sparse
pattern of the Jacobian, without pivoting.

Each switch keeps its branch within a step, so the rates are smooth there. The step ends where the
level of a switch changes its sign. A rate that jumps is joined by a ramp, which is as wide as the
``NOISE`` in its level. That is below any tolerance, and lets a solution slide along a threshold.
"""

import math
import sys
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import rounding
from ...backend.compiled import inlined, kernel
from ...backend.rounding import ACCUMULATED, NOISE
from ...forms import bytecode
from ...forms.bytecode import execute
from ..paths.layout import Array, Indices

# The diagonal of the method's tableau.
_GAMMA = 0.25
# The weights of the earlier stages in the argument of each stage. The last stage is the error.
_IN_ARGUMENT = np.array(
    [
        [0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 0],
        [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1],
    ]
)
# Their weights in its right-hand side.
_IN_LOAD = np.array(
    [
        [0, 0, 0, 0, 0],
        [-5.6688, 0, 0, 0, 0],
        [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
        [
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ],
    ]
)
# The weights of each stage in the quadratic and the cubic term of the dense output.
_IN_OUTPUT = np.array(
    [
        [10.12623508344586, -0.6762803392801253],
        [-7.487995877610167, 6.087714651680015],
        [-34.80091861555747, 16.43084320892478],
        [-7.992771707568823, 24.76722511418386],
        [1.025137723295662, -6.594389125716872],
    ]
)
# The size of a level whose terms have been zero so far. Its square and its reciprocal are finite.
_TINY = sys.float_info.min**0.25
#: The most steps on one path. An oscillation takes about fifty for each cycle.
MOST_STEPS = 200_000


class Routine(NamedTuple):
    """The instructions and outputs of a ``Bytecode``, and one lane of its registers."""

    code: Indices
    outputs: Indices
    registers: Array


class System(NamedTuple):
    """The kinetics. Its routines read the species, the switches, and the size of each one's level.

    Attributes:
        rates: R.
        slopes: The entries of its Jacobian, those of the diagonal first.
        levels: For each switch, its level and two terms of that.
        elimination: The steps of the factorisation, as rows (t, a, b) for e[t] −= e[a] e[b] in the
            entries e. Without b, that is e[t] *= e[a]. Without a too, e[t] is inverted.
        substitution: Those of a solve, as rows (i, j, t) for x[i] −= e[t] x[j]. If i = j, that is
            x[i] *= e[t].
        entries: The number of entries, with the fill-in.
    """

    rates: Routine
    slopes: Routine
    levels: Routine
    elimination: Indices
    substitution: Indices
    entries: int


class _Work(NamedTuple):
    """The memory of one path. Unless stated, each array has an entry for each species.

    Attributes:
        arguments: What the routines read.
        u: The values at the start of a step.
        new: Those at its end.
        stages: Shape (6, species).
        slopes: The Jacobian at its start.
        entries: The factors of its matrix.
        found: The outputs of a routine.
        allowed: The error that the step may have.
        peaks: The largest |u| so far.
        expected: For a species that starts from zero, the size that it will reach.
        produced: The integral of V R so far, where the fluid's volume V starts at 1.
        created: That of u dV/dτ.
    """

    arguments: Array
    u: Array
    new: Array
    stages: Array
    slopes: Array
    entries: Array
    found: Array
    allowed: Array
    peaks: Array
    expected: Array
    produced: Array
    created: Array


@inlined
def _evaluate(routine: Routine, arguments: Array, results: Array) -> None:
    for i in range(len(arguments)):
        routine.registers[i, 0] = arguments[i]
    execute(routine.code, routine.registers, 1)
    for k in range(len(routine.outputs)):
        results[k] = routine.registers[routine.outputs[k], 0]


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def _is_turned(work: _Work, switch: int, count: int, margin: float) -> bool:
    """Whether a level in ``found`` lies beyond a margin, on the wrong side for its switch."""
    is_on = work.arguments[len(work.u) + switch] > 0
    size = work.arguments[len(work.u) + count + switch]
    level = work.found[3 * switch]
    return (-level if is_on else level) > margin * size


@inlined
def _set_switches(system: System, work: _Work) -> bool:
    """Choose the branches for a step from ``u``, and return whether any has changed."""
    count = len(system.levels.outputs) // 3
    first = len(work.u)
    _copy(work.u, work.arguments)
    # One switch may change the level of the next.
    for turn in range(count + 1 if count else 0):
        _evaluate(system.levels, work.arguments, work.found)
        is_settled = True
        for k in range(count):
            size = abs(work.found[3 * k + 1]) + abs(work.found[3 * k + 2])
            if work.arguments[first + count + k] < size < math.inf:
                work.arguments[first + count + k] = size
            if _is_turned(work, k, count, ACCUMULATED):
                work.arguments[first + k] = 1 - work.arguments[first + k]
                is_settled = False
        if is_settled:
            return turn > 0
    return count > 0


@inlined
def _factorise(system: System, work: _Work, shift: float) -> None:
    """Factorise shift − J."""
    e = work.entries
    for t in range(len(e)):
        e[t] = -work.slopes[t] if t < len(work.slopes) else 0.0
    for i in range(len(work.u)):
        e[i] += shift
    for row in range(len(system.elimination)):
        t = system.elimination[row, 0]
        a = system.elimination[row, 1]
        b = system.elimination[row, 2]
        if b >= 0:
            e[t] -= e[a] * e[b]
        elif a >= 0:
            e[t] *= e[a]
        else:
            e[t] = 1 / e[t]


@inlined
def _stages(system: System, work: _Work, step: float, dilution: float) -> None:
    """Take a step of du/dτ = R(u) − dilution u, from ``u`` to ``new``."""
    k = work.stages
    species = len(work.u)
    _factorise(system, work, 1 / (_GAMMA * step) + dilution)
    for stage in range(len(k)):
        for i in range(species):
            value = 0.0
            for j in range(stage):
                value += _IN_ARGUMENT[stage, j] * k[j, i]
            work.arguments[i] = work.u[i] + value
        _evaluate(system.rates, work.arguments, work.found)
        for i in range(species):
            value = 0.0
            for j in range(stage):
                value += _IN_LOAD[stage, j] * k[j, i]
            k[stage, i] = work.found[i] - dilution * work.arguments[i] + value / step
        for row in range(len(system.substitution)):
            i = system.substitution[row, 0]
            j = system.substitution[row, 1]
            entry = work.entries[system.substitution[row, 2]]
            k[stage, i] = k[stage, i] * entry if i == j else k[stage, i] - entry * k[stage, j]
    for i in range(species):
        work.new[i] = work.arguments[i] + k[-1, i]


@inlined
def _between(work: _Work, i: int, fraction: float) -> float:
    """A species at a fraction of the step."""
    bend = 0.0
    for j in range(len(_IN_OUTPUT)):
        bend += (_IN_OUTPUT[j, 0] + fraction * _IN_OUTPUT[j, 1]) * work.stages[j, i]
    return work.u[i] + fraction * (work.new[i] - work.u[i] + (1 - fraction) * bend)


@inlined
def _excess(work: _Work, tolerance: float) -> float:
    """The largest error of the step over what is allowed, for each species by its own size."""
    result = 0.0
    for i in range(len(work.u)):
        allowed = tolerance * max(abs(work.u[i]), abs(work.new[i]))
        allowed += ACCUMULATED * max(work.peaks[i], _TINY)
        # What is negligible now stays so, unless the species multiplies itself.
        if work.slopes[i] <= 0 or work.expected[i] == math.inf:
            allowed += tolerance**2 * work.expected[i]
        work.allowed[i] = allowed
        if not math.isfinite(work.new[i]):
            return math.inf
        result = max(result, abs(work.stages[-1, i]) / allowed)
    return result


@inlined
def _first_event(system: System, work: _Work) -> float:
    """The fraction of the step just after which a switch turns, or 1."""
    count = len(system.levels.outputs) // 3
    low = 0.0
    high = math.inf
    # The search scans the step by quarters, and then halves the bracket.
    while count and low < 1 and high - low > ACCUMULATED / 100:
        fraction = low + 0.25 if high == math.inf else (low + high) / 2
        for i in range(len(work.u)):
            work.arguments[i] = _between(work, i, fraction)
        _evaluate(system.levels, work.arguments, work.found)
        is_turned = False
        for k in range(count):
            # A step that ends a little short of this margin still turns the switch.
            is_turned |= _is_turned(work, k, count, 2 * ACCUMULATED)
        if is_turned:
            high = fraction
        else:
            low = fraction
    return min(high, 1.0)


@inlined
def _has_moved(work: _Work, fraction: float) -> bool:
    """Whether any species changes notably within a fraction of the step."""
    result = False
    for i in range(len(work.u)):
        allowed = min(work.allowed[i], NOISE * (work.peaks[i] + abs(work.new[i])))
        result |= abs(_between(work, i, fraction) - work.u[i]) > allowed
    return result


@inlined
def _end_of(work: _Work, i: int, fraction: float) -> float:
    """A species at the end of the part of the step that is taken."""
    return work.new[i] if fraction == 1 else _between(work, i, fraction)


@inlined
def _overshoots(system: System, work: _Work, fraction: float) -> bool:
    """Whether a species has gone far through zero, although its rate stops there.

    Afterwards, ``arguments`` hold the values at the end, with zero for any that has gone a little.
    """
    species = len(work.u)
    is_crossed = False
    for i in range(species):
        end = _end_of(work, i, fraction)
        changes_sign = end < 0 <= work.u[i] or work.u[i] < 0 < end
        is_crossed |= changes_sign
        work.arguments[i] = 0.0 if changes_sign else end
    if not is_crossed:
        return False
    _evaluate(system.rates, work.arguments, work.found)
    for i in range(species):
        end = _end_of(work, i, fraction)
        if (work.found[i] if end > 0 else -work.found[i]) > 0:
            work.arguments[i] = end
        elif abs(work.arguments[i] - end) > work.allowed[i]:
            return True
    return False


@inlined
def _is_held_back(system: System, work: _Work, step: float) -> bool:
    """Whether the step has damped a growing species by a slope that does not last.

    The error estimate misses that, as where a supply exceeds a saturating uptake.
    """
    is_found = False
    for i in range(len(work.u)):
        if step * work.slopes[i] < -1 and abs(work.new[i]) > abs(work.u[i]):
            if not is_found:
                _copy(work.new, work.arguments)
                _evaluate(system.slopes, work.arguments, work.found)
                is_found = True
            if work.found[i] > work.slopes[i] / 2:
                return True
    return False


@inlined
def _linearise(system: System, work: _Work) -> float:
    """Find the Jacobian at ``arguments``. Return the longest step that passes no blow-up."""
    _evaluate(system.slopes, work.arguments, work.slopes)
    for t in range(len(work.slopes)):
        # The slope of a root is infinite at zero.
        work.slopes[t] = work.slopes[t] if math.isfinite(work.slopes[t]) else 0.0
    growth = 0.0
    for i in range(len(work.u)):
        growth = max(growth, work.slopes[i]) if work.u[i] else growth
    return 1 / growth


@inlined
def _step(
    system: System, work: _Work, wanted: float, longest: float, dilution: float, tolerance: float
) -> tuple[float, float, float]:
    """Shorten a step until it is accurate, and ends at any switch. Its end is in ``arguments``.

    Returns:
        Its length, or zero if none serves, the fraction of it to take, and the next one to try.
    """
    step = min(wanted, longest, _linearise(system, work))
    while step > _TINY**2:
        _stages(system, work, step, dilution)
        excess = _excess(work, tolerance)
        factor = min(max(0.9 * excess**-0.25, 0.1), 6.0)
        if not excess <= 1 or _is_held_back(system, work, step):
            step = step * min(factor, 0.5)
            wanted = step
            continue
        fraction = _first_event(system, work)
        # The step is taken again up to a switch, so that its stages see any thin layer there.
        if fraction < 0.999 and _has_moved(work, fraction):
            step *= fraction
        elif _overshoots(system, work, fraction):
            step = step / 2
            wanted = step
        else:
            return step, fraction, step * factor if step == wanted else wanted
    return 0.0, 0.0, 0.0


@inlined
def _book(work: _Work, volume: float, grown: float, fraction: float, dilutes: bool) -> None:
    """Go on to the end of a step, in which the volume has grown.

    What is produced comes from the step itself, so a value that is set to zero shows as a defect.
    """
    for i in range(len(work.u)):
        end = _end_of(work, i, fraction)
        by_volume = (grown - volume) * (work.u[i] + end) / 2
        work.produced[i] += (volume + grown) / 2 * (end - work.u[i]) + by_volume * dilutes
        work.created[i] += by_volume * (not dilutes)
        work.u[i] = work.arguments[i]
        work.peaks[i] = max(work.peaks[i], abs(work.u[i]))


@inlined
def _begin(system: System, work: _Work, start: Array, age: float) -> float:
    """Start a path. Return a first step, in which no species changes by much of itself."""
    species = len(start)
    count = len(system.levels.outputs) // 3
    for i in range(species):
        work.u[i] = start[i]
        work.peaks[i] = abs(start[i])
        work.produced[i] = 0.0
        work.created[i] = 0.0
    for k in range(count):
        work.arguments[species + k] = 0.0
        work.arguments[species + count + k] = _TINY
    _set_switches(system, work)
    _evaluate(system.rates, work.arguments, work.found)
    step = age
    for i in range(species):
        if abs(work.found[i]) * step > abs(start[i]) > 0:
            step = abs(start[i] / work.found[i])
    return max(step / 8, _TINY)


@inlined
def _write(work: _Work, fraction: float, result: Array) -> None:
    """Write the row of results for a fraction of the step, in a volume that stays."""
    for i in range(len(work.u)):
        value = _between(work, i, fraction) if fraction else work.u[i]
        result[1, i] = work.produced[i] + (value - work.u[i])
        result[2, i] = work.created[i]
        result[3, i] = max(work.peaks[i], abs(value))
        is_overshoot = fraction and -work.allowed[i] < value < 0 <= min(
            work.u[i], work.arguments[i]
        )
        result[0, i] = 0.0 if is_overshoot else value


@inlined
def _follow(
    system: System,
    work: _Work,
    start: Array,
    segments: Array,
    ages: Array,
    results: Array,
    dilutes: bool,
    tolerance: float,
) -> tuple[int, float, float]:
    """Follow a mixture along the segments of a path, and write its state at some rising ages.

    Returns:
        The number of steps, the age at which it has failed or else infinity, and its last step.
    """
    step = _begin(system, work, start, ages[-1])
    widest = step
    volume = 1.0
    age = 0.0
    steps = 0
    written = 0
    for segment in range(len(segments)):
        left = segments[segment, 0]
        growth = segments[segment, 1]
        if not left:
            # The volume changes at once where the flux jumps.
            for i in range(len(start)):
                work.new[i] = work.u[i] * math.exp(-growth * dilutes)
                work.arguments[i] = work.new[i]
            _book(work, volume, volume * math.exp(growth), 1.0, dilutes)
            volume *= math.exp(growth)
        rate = growth / left
        while left > 0:
            if _set_switches(system, work):
                # A long step would damp a solution that passes through a ramp, and hold it there.
                step = min(step, NOISE * widest)
            # The trapezoidal rule of the booking needs a volume that changes little.
            longest = min(left, ages[-1] / 4, math.inf if dilutes else 0.1 / abs(rate))
            length, fraction, step = _step(system, work, step, longest, rate * dilutes, tolerance)
            steps += 1
            if not length or steps > MOST_STEPS + len(segments):
                return steps, age, length
            taken = length * fraction
            widest = max(widest, taken)
            while written < len(ages) - 1 and ages[written] <= age + taken:
                _write(work, (ages[written] - age) / length, results[written])
                written += 1
            _book(work, volume, volume * math.exp(rate * taken), fraction, dilutes)
            volume *= math.exp(rate * taken)
            age += taken
            left -= taken
    for row in range(written, len(ages)):
        _write(work, 0.0, results[row])
    return steps, math.inf, 0.0


@inlined
def _work_for(system: System, species: int) -> _Work:
    levels = len(system.levels.outputs)
    slopes = len(system.slopes.outputs)
    rows = np.zeros((7, species))
    return _Work(
        arguments=np.zeros(species + 2 * (levels // 3)),
        u=rows[0],
        new=rows[1],
        stages=np.zeros((len(_IN_LOAD), species)),
        slopes=np.zeros(slopes),
        entries=np.zeros(system.entries),
        found=np.zeros(max(slopes, levels)),
        allowed=rows[2],
        peaks=rows[3],
        expected=rows[4],
        produced=rows[5],
        created=rows[6],
    )


@partial(kernel, watched=[bytecode, rounding])
def integrate(
    system: System,
    mixtures: Array,
    groups: Indices,
    bounds: Indices,
    segments: Array,
    ages: Array,
    dilutes: bool,
    tolerance: float,
    first: int,
    results: Array,
) -> tuple[int, float, float]:
    """Follow groups of paths, from the first, for about a second at most.

    Args:
        system: The kinetics.
        mixtures: The values that each group starts from, shape (groups, species).
        groups: The first path of each, and the end of the last. They differ in their ages alone.
        bounds: The first and the last but one of each group's segments, shape (groups, 2).
        segments: Their durations in τ, and the growth of ln V along each, shape (segments, 2).
        ages: The τ of each path, rising within its group.
        dilutes: Whether a volume that grows thins the species.
        tolerance: The relative error of a step.
        first: The first group to follow.
        results: Is given the four arrays of ``Reacted``, shape (paths, 4, species).

    Returns:
        The first group that is not done, and what ``_follow`` says of a failure there.
    """
    work = _work_for(system, mixtures.shape[1])
    spent = 0
    for group in range(first, len(mixtures)):
        if spent > MOST_STEPS:
            return group, math.inf, 0.0
        start = mixtures[group]
        own = segments[bounds[group, 0] : bounds[group, 1]]
        end = groups[group + 1]
        # A rough pass tells the sizes of the species that start from zero, which have none so far.
        is_rough = False
        for i in range(len(start)):
            work.expected[i] = 0.0 if start[i] else math.inf
            is_rough |= not start[i]
        while True:
            rows = slice(end - 1 if is_rough else groups[group], end)
            error = tolerance**0.25 if is_rough else tolerance
            steps, age, step = _follow(
                system, work, start, own, ages[rows], results[rows], dilutes, error
            )
            spent += steps
            if not is_rough:
                break
            for i in range(len(start)):
                work.expected[i] = 0.0 if start[i] or age < math.inf else work.peaks[i]
            is_rough = False
        if age < math.inf:
            return group, age, step
    return len(mixtures), math.inf, 0.0
