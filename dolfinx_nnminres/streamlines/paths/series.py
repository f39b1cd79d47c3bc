"""The power series of one step, in τ from 0 to 1: their values, their roots, and where they hold.

An array ``s`` has a series in each row: the two coordinates, ``WEIGHT``, ``GAIN`` and ``SCRATCH``.
"""

import math
import sys

from .compiling import called, inline, unsigned
from .layout import GAIN, SCRATCH, WEIGHT, Array, Program

#: The relative rounding error of one number.
UNIT_ROUNDOFF = sys.float_info.epsilon / 2
#: A fragile series is checked against the data at these fractions of its step.
CHECKS = (0.999999, 0.618, 0.27)
#: A step that fails a check is halved up to so many times.
HALVINGS = 14


@inline
def evaluate(series: Array, row: int, order: int, t: float) -> tuple[float, float]:
    """The value and the slope of a series."""
    value = series[row, order]
    slope = 0.0
    for k in range(order - 1, -1, -1):
        slope = slope * t + value
        value = value * t + series[row, unsigned(k)]
    return value, slope


@inline
def first_root(s: Array, order: int, limit: float, slack: float) -> float:
    """Where the scratch series first rises above zero, or infinity if not before a limit."""
    rise = s[SCRATCH, 1]
    bend = 0.0
    power = 1.0
    for k in range(2, order + 1):
        bend += k * (k - 1) * abs(s[SCRATCH, k]) * power
        power *= limit
        rise += max(s[SCRATCH, k], 0.0) * power
    if not s[SCRATCH, 0] + rise * limit > slack:
        return math.inf
    t = 0.0
    value = s[SCRATCH, 0]
    slope = s[SCRATCH, 1]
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
            value, slope = evaluate(s, SCRATCH, order, t)
            if slope > 0 and (slack - value) * bend < 1e-3 * slope * slope:
                break
        else:
            # Safe so far, but no root.
            return -t
    for _ in range(8):
        value, slope = evaluate(s, SCRATCH, order, t)
        if not slope > 0:
            break
        step = value / slope
        t = max(t - step, 0.0)
        if t > 2 * limit or bend * step * step <= 2 * UNIT_ROUNDOFF * slope * t or t == 0:
            break
    return t if t <= limit else math.inf


@called
def radius_of(s: Array, row: int, order: int, c0: float, c1: float, c2: float, tol: float) -> float:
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


@inline
def converged_part(
    s: Array, rows: int, order: int, scale: float, is_timed: bool, gathered: float, tol: float
) -> float:
    """How far the first rows of a step's series hold, if their terms have not become small."""
    limit = 1.0
    c0 = scale if is_timed else 0.0
    c1 = 0.0 if is_timed else scale
    for row in range(rows):
        c2 = 0.0
        if row == WEIGHT:
            c0 = 1.0
            c1 = 0.0
        elif row == GAIN:
            c0 = gathered
            c1 = abs(s[row, 1])
            c2 = abs(s[row, 2])
        limit = min(limit, radius_of(s, row, order, c0, c1, c2, tol))
        if is_timed and row < WEIGHT and s[row, 1]:
            # Beyond its radius of convergence a series is no path, however small it is.
            limit = min(limit, radius_of(s, row, order, 0.0, abs(s[row, 1]), abs(s[row, 2]), 1e-3))
    return limit


@inline
def weight_and_gain(program: Program, s: Array, order: int, limit: float) -> tuple[float, float]:
    """The factor that a step gives the weight, and what it adds to the value for a weight of 1."""
    if program.data_vary:
        return evaluate(s, WEIGHT, order, limit)[0], evaluate(s, GAIN, order, limit)[0]
    exponent = s[WEIGHT, 1] * limit
    gain = s[GAIN, 1] * limit
    if exponent:
        return math.exp(exponent), gain * math.expm1(exponent) / exponent
    return 1.0, gain


@called
def exponential_part(s: Array, order: int, limit: float, bend: float) -> float:
    """How far the weight stays affine in the value, as for a constant decay and source."""
    for _ in range(HALVINGS):
        inside = CHECKS[1] * limit
        weight = evaluate(s, WEIGHT, order, inside)[0]
        share = evaluate(s, GAIN, order, inside)[0] / evaluate(s, GAIN, order, limit)[0]
        affine = 1 + share * (evaluate(s, WEIGHT, order, limit)[0] - 1)
        if not abs(weight - affine) > bend * weight:
            break
        limit /= 2
    return limit
