"""The compiled loops of the terms without derivatives. ``local_terms.py`` explains them.

The points of polygon p are ``starts[p]:starts[p + 1]``. ``table`` holds the monomials at each
point, and ``tests`` the same times the point's weight. Values at the points of some ``active``
polygons follow each other in the order of those.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import dense_blocks
from ..backend.compiled import inlined, kernel
from ..backend.dense_blocks import Array
from ..backend.ragged import Indices
from ..forms import bytecode
from . import trace_loops

# A polygon's matrix is inverted anew once a slope in it has changed by this fraction.
_DRIFT = 0.25
# From this sweep on, a polygon's matrix is always new, and a step that turns back is halved.
_CAREFUL = 3
#: The most steps of Newton's method. From far below, a saturating rate only doubles u in each.
ITERATIONS = 40


class PolygonEquations(NamedTuple):
    """load − own (w − start) + q(w) − rates × (m(w) − base) = 0, on each polygon alone.

    Attributes:
        own: The transport matrix for fixed traces, shape (species, polygons, n, n).
        rates: The inverse of the time step, shape (species, polygons).
    """

    load: Array
    own: Array
    start: Array
    rates: Array
    base: Array


@kernel
def evaluate(
    active: Indices, starts: Indices, table: Array, w: Array, points: Indices, values: Array
) -> int:
    """List the points of some polygons, with the values of functions (k, polygons, n) there."""
    count = 0
    for p in active:
        for q in range(starts[p], starts[p + 1]):
            points[count] = q
            for k in range(len(w)):
                value = 0.0
                for i in range(w.shape[2]):
                    value += table[q, i] * w[k, p, i]
                values[k, count] = value
            count += 1
    return count


@inlined
def _finite(slope: float) -> float:
    """A root has no slope at zero."""
    return slope if np.isfinite(slope) else 0.0


@kernel
def integrate(active: Indices, starts: Indices, tests: Array, values: Array, sums: Array) -> None:
    """Write the functionals of the first values into sums of shape (k, polygons, n)."""
    first = 0
    for p in active:
        count = starts[p + 1] - starts[p]
        for k in range(len(sums)):
            for i in range(sums.shape[2]):
                moment = 0.0
                for q in range(count):
                    moment += tests[starts[p] + q, i] * values[k, first + q]
                sums[k, p, i] = moment
        first += count


@kernel
def integrate_products(
    starts: Indices, tests: Array, table: Array, slopes: Array, blocks: Array
) -> None:
    """Add the mass matrices with some slopes for weights to blocks of shape (k, polygons, n, n)."""
    n = blocks.shape[2]
    for k in range(len(blocks)):
        for p in range(blocks.shape[1]):
            for q in range(starts[p], starts[p + 1]):
                slope = _finite(slopes[k, q])
                for i in range(n):
                    factor = slope * tests[q, i]
                    for j in range(n):
                        blocks[k, p, i, j] += factor * table[q, j]


@kernel
def linearise(
    active: Indices,
    starts: Indices,
    tests: Array,
    table: Array,
    members: Indices,
    entries: Indices,
    slopes: Array,
    own: Array,
    rates: Array,
    sweep: int,
    known: Array,
    renewed: Indices,
    matrices: Array,
) -> int:
    """Assemble the matrix of each polygon whose ``known`` diagonal slopes have drifted.

    Each row of ``entries`` has a row of ``slopes``, the two places in ``members`` that it joins,
    and whether it is the slope of an amount. Return the number of the ``renewed`` polygons.
    """
    n = table.shape[1]
    diagonal = np.zeros(len(members))
    first = 0
    count = 0
    for p in active:
        points = starts[p + 1] - starts[p]
        has_drifted = sweep >= _CAREFUL
        for turn in range(2):
            for q in range(points):
                diagonal[:] = 0
                for e in range(len(entries)):
                    a = entries[e, 1]
                    if a == entries[e, 2]:
                        scale = rates[members[a], p] if entries[e, 3] else -1.0
                        diagonal[a] += scale * _finite(slopes[entries[e, 0], first + q])
                for a in range(len(members)):
                    old = known[starts[p] + q, a]
                    has_drifted |= not abs(diagonal[a] - old) <= _DRIFT * abs(old)
                    known[starts[p] + q, a] = diagonal[a] if turn else old
            if not has_drifted:
                break
        if has_drifted:
            matrices[count] = 0
            for a in range(len(members)):
                for i in range(n):
                    for j in range(n):
                        matrices[count, a * n + i, a * n + j] = own[members[a], p, i, j]
            for e in range(len(entries)):
                a = entries[e, 1]
                b = entries[e, 2]
                scale = rates[members[a], p] if entries[e, 3] else -1.0
                for q in range(points):
                    slope = scale * _finite(slopes[entries[e, 0], first + q])
                    for i in range(n):
                        factor = slope * tests[starts[p] + q, i]
                        for j in range(n):
                            matrices[count, a * n + i, b * n + j] += (
                                factor * table[starts[p] + q, j]
                            )
            renewed[count] = p
            count += 1
        first += points
    return count


@kernel
def find_residuals(
    active: Indices, equations: PolygonEquations, terms: Array, w: Array, residuals: Array
) -> None:
    """Write those of some polygons at w, given the amounts and then the production there."""
    load, own, start, rates, base = equations
    species, _, n = w.shape
    for p in active:
        for s in range(species):
            for i in range(n):
                gain = terms[s, p, i] - base[s, p, i]
                value = load[s, p, i] + terms[species + s, p, i] - rates[s, p] * gain
                for j in range(n):
                    value -= own[s, p, i, j] * (w[s, p, j] - start[s, p, j])
                residuals[s, p, i] = value


@kernel
def update(
    active: Indices,
    members: Indices,
    residuals: Array,
    inverses: Array,
    weights: Array,
    sweep: int,
    steps: Array,
    radii: Array,
    w: Array,
) -> int:
    """Take a Newton step on each active polygon that needs one, and move those to the front.

    A step is needed if its norm with some ``weights``, of shape (species, polygons), is above one.
    Return how many have been taken.
    """
    n = w.shape[2]
    size = len(members) * n
    residual = np.empty(size)
    step = np.empty(size)
    count = 0
    for p in active:
        for a, s in enumerate(members):
            for i in range(n):
                residual[a * n + i] = residuals[s, p, i]
        square = 0.0
        last = 0.0
        product = 0.0
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += inverses[p, i, j] * residual[j]
            step[i] = value
            weight = weights[members[i // n], p]
            square += (weight * value) ** 2
            last += (weight * steps[p, i]) ** 2
            product += weight * value * weight * steps[p, i]
        if square <= 1 or not (sweep or np.isfinite(square)):
            continue
        if sweep >= _CAREFUL and product < 0 and 4 * square > last:
            radii[p] = np.sqrt(last) / 2
        share = min(radii[p] / np.sqrt(square), 1.0)
        for i in range(size):
            # After an overflow, half of the last step is taken back.
            is_finite = np.isfinite(square)
            steps[p, i] = share * step[i] if is_finite else steps[p, i] / 2
            w[members[i // n], p, i % n] += steps[p, i] if is_finite else -steps[p, i]
        active[count] = p
        count += 1
    return count


@partial(kernel, watched=[bytecode, dense_blocks])
def solve(
    instructions: bytecode.Instructions,
    inputs: bytecode.Inputs,
    rules: tuple[Indices, Array, Array],
    members: Indices,
    entries: Indices,
    equations: PolygonEquations,
    weights: Array,
    inverses: Array,
    known: Array,
    w: Array,
    terms: Array,
    residuals: Array,
) -> None:
    """Solve for the ``members`` of w on each polygon, as far as Newton's method gets.

    It leaves the terms and the residuals of all species at the result. ``inverses`` are those of
    each polygon's matrix, and ``known`` the slopes that they were made with.
    """
    starts, tests, table = rules
    count = w.shape[1]
    size = inverses.shape[1]
    active = np.arange(count)
    renewed = np.arange(count)
    points = np.arange(len(table))
    unknowns = np.empty((len(w), len(table)))
    values = np.empty((len(instructions.outputs), len(table)))
    matrices = np.empty(inverses.shape)
    steps = np.zeros((count, size))
    radii = np.full(count, np.inf)
    for sweep in range(ITERATIONS + 1):
        some = active[:count]
        used = evaluate(some, starts, table, w, points, unknowns)
        bytecode.evaluate(instructions, inputs, unknowns, points[:used], values)
        integrate(some, starts, tests, values, terms)
        find_residuals(some, equations, terms, w, residuals)
        if sweep == ITERATIONS:
            break
        slopes = values[len(terms) :]
        state = slopes, equations.own, equations.rates, sweep, known
        fresh = linearise(some, starts, tests, table, members, entries, *state, renewed, matrices)
        dense_blocks.invert(matrices[:fresh])
        for k in range(fresh):
            for i in range(size):
                for j in range(size):
                    inverses[renewed[k], i, j] = matrices[k, i, j]
        count = update(some, members, residuals, inverses, weights, sweep, steps, radii, w)
        if not count:
            break


@kernel
def add_squares(w: Array, volumes: Array, factors: Array, squares: Array) -> None:
    """Add the squared coefficients of each function, times the volumes and any squared factors."""
    for k in range(len(w)):
        for p in range(len(volumes)):
            square = 0.0
            for i in range(w.shape[2]):
                square += w[k, p, i] ** 2
            squares[k] += square * volumes[p] * (factors[k, p] ** 2 if factors.size else 1.0)


@partial(kernel, watched=[trace_loops])
def correct(
    update: Array,
    of_amounts: tuple[Indices, Array],
    of_production: tuple[Indices, Array],
    factor: float,
    volumes: Array,
    steepness: Array,
    w: Array,
    change: Array,
    terms: Array,
    squares: Array,
) -> None:
    """Add an update to w and to its change, and its products with some slopes to their terms.

    That of the amounts counts times a factor. ``squares`` gets those of the change and of w.
    """
    trace_loops.add_products(of_production[0], of_production[1], update, False, terms[len(w) :])
    for s in range(len(w)):
        for p in range(w.shape[1]):
            for i in range(w.shape[2]):
                w[s, p, i] += update[s, p, i]
                change[s, p, i] += update[s, p, i]
                update[s, p, i] *= factor
    trace_loops.add_products(of_amounts[0], of_amounts[1], update, False, terms[: len(w)])
    add_squares(change, volumes, steepness, squares[0])
    add_squares(w, volumes, steepness[:0], squares[1])
