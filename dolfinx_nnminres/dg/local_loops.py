"""The compiled loops of the terms without derivatives. ``local_terms.py`` explains them.

The points of polygon p are ``starts[p]:starts[p + 1]``. ``table`` holds the monomials at each
point, and ``tests`` the same times the point's weight. Values at the points of some ``active``
polygons follow each other in the order of those.
"""

import numpy as np

from ..backend.compiled import inlined, kernel
from ..backend.dense_blocks import Array
from ..backend.ragged import Indices

# A polygon's matrix is inverted anew once a slope in it has changed by this fraction.
_DRIFT = 0.25
# From this sweep on, a polygon's matrix is always new, and a step that turns back is halved.
_CAREFUL = 3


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
def update(
    active: Indices,
    members: Indices,
    own: Array,
    load: Array,
    start: Array,
    terms: Array,
    rates: Array,
    inverses: Array,
    weights: Array,
    sweep: int,
    steps: Array,
    radii: Array,
    w: Array,
) -> int:
    """Take a Newton step on each active polygon that needs one, and move those to the front.

    The equation is load − own (w − start) + production − rates × amounts = 0, and ``terms`` holds
    the amounts and then the production. A step is needed if its norm with some ``weights``, of
    shape (species, polygons), is above one. Return how many have been taken.
    """
    species, _, n = w.shape
    size = len(members) * n
    residual = np.empty(size)
    step = np.empty(size)
    count = 0
    for p in active:
        for a, s in enumerate(members):
            for i in range(n):
                value = load[s, p, i] + terms[species + s, p, i] - rates[s, p] * terms[s, p, i]
                for j in range(n):
                    value -= own[s, p, i, j] * (w[s, p, j] - start[s, p, j])
                residual[a * n + i] = value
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
