"""The compiled loops of a step of training: integrate, and differentiate.

All work in reference coordinates. A *level* is the input of a neuron on a piece, by its
coefficients of (1, X, Y). The neurons of a cell are listed vertex by vertex. A *jet* is a value
and its two derivatives.
"""

import numpy as np
from numpy.typing import NDArray

from ....backend.compiled import inlined, kernel

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


@inlined
def _tabulate(
    x: float,
    y: float,
    exponents: Indices,
    centre: float,
    hats: Array,
    powers: Array,
    jets: Array,
    hat_jets: Array,
) -> None:
    """Write the jets of the monomials about a centre, and those of the hat functions."""
    for e in range(2, powers.shape[1]):
        powers[0, e] = powers[0, e - 1] * (x - centre)
        powers[1, e] = powers[1, e - 1] * (y - centre)
    for m in range(len(exponents)):
        i = exponents[m, 0]
        j = exponents[m, 1]
        jets[0, m] = powers[0, i + 1] * powers[1, j + 1]
        jets[1, m] = i * powers[0, i] * powers[1, j + 1]
        jets[2, m] = j * powers[0, i + 1] * powers[1, j]
    for a in range(len(hats)):
        hat_jets[1, a] = hats[a, 1] + hats[a, 3] * y
        hat_jets[2, a] = hats[a, 2] + hats[a, 3] * x
        hat_jets[0, a] = hats[a, 0] + hat_jets[1, a] * x + hats[a, 2] * y


@kernel
def integrate(
    exponents: Indices,
    centre: float,
    hats: Array,
    levels: Array,
    gates: Array,
    points: Array,
    weights: Array,
    factors: Array,
    rows: Indices,
    result: Array,
) -> None:
    """Add the Gram matrices of the monomials and neurons, and functionals of them, to rows.

    Args:
        exponents: Those of the monomials, shape (m, 2).
        centre: Both coordinates of the point about which they are taken.
        hats: Coefficients of (1, X, Y, XY), shape (vertices, 4).
        levels: Shape (P, n, 3).
        gates: One for the neurons that are on and zero for the others, shape (P, n).
        points: Shape (2, P, Q).
        weights: Shape (P, Q).
        factors: What multiplies a jet, shape (r + f, 3, P, Q). The first r make the inner product:
            one is squared, and three are its matrix. The other f are functionals.
        rows: The row of ``result`` for each piece.
        result: Shape (rows, m + n + f, m + n). Only the lower triangle is written.
    """
    m = len(exponents)
    n = levels.shape[1]
    functionals = result.shape[1] - m - n
    rank = len(factors) - functionals
    per_hat = n // len(hats)
    powers = np.ones((2, exponents.max() + 2))
    hat_jets = np.empty((3, len(hats)))
    jets = np.empty((3, m + n))
    used = np.arange(m + n)
    count = weights.shape[1]
    left = np.empty((m + n, rank * count))
    right = np.empty((m + n, rank * count))
    sums = np.empty((functionals, m + n))
    for p in range(len(rows)):
        size = m
        for k in range(n):
            if gates[p, k]:
                used[size] = m + k
                size += 1
        sums[:] = 0
        for q in range(count):
            x = points[0, p, q]
            y = points[1, p, q]
            weight = weights[p, q]
            _tabulate(x, y, exponents, centre, hats, powers, jets, hat_jets)
            for i in range(m, size):
                k = used[i] - m
                a = k // per_hat
                level = levels[p, k, 0] + levels[p, k, 1] * x + levels[p, k, 2] * y
                jets[0, i] = hat_jets[0, a] * level
                jets[1, i] = hat_jets[1, a] * level + hat_jets[0, a] * levels[p, k, 1]
                jets[2, i] = hat_jets[2, a] * level + hat_jets[0, a] * levels[p, k, 2]
            for r in range(len(factors)):
                f0 = factors[r, 0, p, q]
                f1 = factors[r, 1, p, q]
                f2 = factors[r, 2, p, q]
                for i in range(size):
                    image = f0 * jets[0, i] + f1 * jets[1, i] + f2 * jets[2, i]
                    if r >= rank:
                        sums[r - rank, i] += weight * image
                    else:
                        left[i, r * count + q] = weight * image
                        right[i, r * count + q] = image if rank == 1 else jets[r, i]
        for i in range(size):
            for j in range(i + 1):
                product = 0.0
                for q in range(rank * count):
                    product += left[i, q] * right[j, q]
                result[rows[p], used[i], used[j]] += product
            for r in range(functionals):
                result[rows[p], m + n + r, used[i]] += sums[r, i]


@kernel
def differentiate(
    exponents: Indices,
    centre: float,
    hats: Array,
    levels: Array,
    gates: Array,
    points: Array,
    weights: Array,
    factors: Array,
    outer: Array,
    kinks: Indices,
) -> Array:
    """The derivative of J in the levels, shape (P, n, 3), at fixed outer weights (P, m + n).

    The first arguments are those of ``integrate``, with the defect as the one functional. A piece
    whose entry in ``kinks`` is a neuron lies on its kink, and gives what the integrals gain as
    that moves: its gate is one half, and the weights are those of δ(level).
    """
    m = len(exponents)
    n = levels.shape[1]
    rank = len(factors) - 1
    powers = np.ones((2, exponents.max() + 2))
    hat_jets = np.empty((3, len(hats)))
    jets = np.empty((3, m))
    stress = np.empty(3)
    result = np.zeros(levels.shape)
    per_hat = n // len(hats)
    for p in range(len(levels)):
        for q in range(weights.shape[1]):
            x = points[0, p, q]
            y = points[1, p, q]
            _tabulate(x, y, exponents, centre, hats, powers, jets, hat_jets)
            v0 = 0.0
            v1 = 0.0
            v2 = 0.0
            for i in range(m):
                v0 += outer[p, i] * jets[0, i]
                v1 += outer[p, i] * jets[1, i]
                v2 += outer[p, i] * jets[2, i]
            for k in range(n):
                if gates[p, k]:
                    a = k // per_hat
                    c = outer[p, m + k] * gates[p, k]
                    level = levels[p, k, 0] + levels[p, k, 1] * x + levels[p, k, 2] * y
                    v0 += c * hat_jets[0, a] * level
                    v1 += c * (hat_jets[1, a] * level + hat_jets[0, a] * levels[p, k, 1])
                    v2 += c * (hat_jets[2, a] * level + hat_jets[0, a] * levels[p, k, 2])
            # The derivative of J's integrand in the jet of v.
            for r in range(3):
                s = min(r, rank - 1)
                image = (
                    factors[s, 0, p, q] * v0 + factors[s, 1, p, q] * v1 + factors[s, 2, p, q] * v2
                )
                if rank == 1:
                    image *= factors[0, r, p, q]
                stress[r] = weights[p, q] * (image - factors[rank, r, p, q])
            for k in range(n):
                a = k // per_hat
                c = outer[p, m + k]
                if k == kinks[p]:
                    slope = stress[1] * levels[p, k, 1] + stress[2] * levels[p, k, 2]
                    change = c * hat_jets[0, a] * slope
                elif kinks[p] < 0 and gates[p, k]:
                    change = c * stress[0] * hat_jets[0, a]
                    change += c * (stress[1] * hat_jets[1, a] + stress[2] * hat_jets[2, a])
                    result[p, k, 1] += c * stress[1] * hat_jets[0, a]
                    result[p, k, 2] += c * stress[2] * hat_jets[0, a]
                else:
                    continue
                result[p, k, 0] += change
                result[p, k, 1] += change * x
                result[p, k, 2] += change * y
    return result
