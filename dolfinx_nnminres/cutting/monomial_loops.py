"""Compiled loops over the monomials at groups of points, each group in one polygon.

A table of the monomials would be the largest array of a solve, so none is stored. The innermost
loops run over several groups at once, which vectorises them for any degree. An array whose axis of
groups or of points has length one is the same for all.

All take ``lowered``, which gives for each monomial a lower one and the axis that raises that, and
``terms``. Each row of those holds an entry of a jet, a monomial, the weight that makes it, and a
factor.
"""

import numpy as np

from ..backend.compiled import inlined, kernel
from ..backend.ragged import Indices
from .polygons import Array

# The groups that are handled at once. A shorter loop would be unrolled, and not vectorised.
_LANES = 64
# A signed index is checked for being negative, which keeps a loop from being vectorised.
_index = np.uint64


@inlined
def _gather(values: Array, first: int, count: int, q: int, lanes: Array) -> None:
    """Copy point q of some groups from shape (k, P, Q) to shape (k, lanes)."""
    step = _index(values.shape[1] > 1)
    at = _index(min(q, values.shape[2] - 1))
    for k in range(len(values)):
        for lane in range(count):
            lanes[k, lane] = values[k, _index(first + lane) * step, at]


@inlined
def _monomials(lowered: Indices, x: Array, table: Array) -> None:
    """Fill all rows but the first, which holds ones."""
    for i in range(1, len(table)):
        row = _index(i)
        lower = _index(lowered[i, 0])
        axis = _index(lowered[i, 1])
        for lane in range(_LANES):
            table[row, lane] = table[lower, lane] * x[axis, lane]


@inlined
def _images(terms: Indices, table: Array, factors: Array, images: Array) -> None:
    """Apply a differential operator to a table, given its factor of each entry of a jet."""
    for i in range(len(images)):
        for lane in range(_LANES):
            images[i, lane] = factors[0, lane] * table[i, lane]
    for t in range(len(images), len(terms)):
        entry = _index(terms[t, 0])
        monomial = _index(terms[t, 1])
        row = _index(terms[t, 2])
        factor = float(terms[t, 3])
        for lane in range(_LANES):
            images[row, lane] += factor * factors[entry, lane] * table[monomial, lane]


@kernel
def evaluate(
    lowered: Indices,
    terms: Indices,
    local: Array,
    rows: Indices,
    operators: Array,
    weights: Array,
    result: Array,
) -> None:
    """Apply operators (A, D, P, Q) to functions (k, polygons, n), for a result (k, A, P, Q)."""
    n = len(lowered)
    entries = operators.shape[1]
    x = np.zeros((len(local), _LANES))
    table = np.ones((n, _LANES))
    given = np.zeros((n, _LANES))
    jets, factors = np.zeros((2, entries, _LANES))
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        for k in range(len(weights)):
            for lane in range(count):
                for i in range(n):
                    given[i, lane] = weights[k, _index(rows[first + lane]), i]
            for q in range(result.shape[3]):
                _gather(local, first, count, q, x)
                _monomials(lowered, x, table)
                jets.fill(0)
                for t in range(len(terms)):
                    entry = _index(terms[t, 0])
                    monomial = _index(terms[t, 1])
                    weight = _index(terms[t, 2])
                    factor = float(terms[t, 3])
                    for lane in range(_LANES):
                        jets[entry, lane] += factor * given[weight, lane] * table[monomial, lane]
                for a in range(len(operators)):
                    _gather(operators[a], first, count, q, factors)
                    for lane in range(count):
                        total = 0.0
                        for d in range(entries):
                            total += factors[d, lane] * jets[d, lane]
                        result[k, a, _index(first + lane), q] = total


@kernel
def add_moments(
    lowered: Indices,
    terms: Indices,
    local: Array,
    rows: Indices,
    operators: Array,
    densities: Array,
    sums: Array,
) -> None:
    """The transpose of ``evaluate``, added to some sums. No operators stand for the identity."""
    n = len(lowered)
    entries = operators.shape[1]
    x = np.zeros((len(local), _LANES))
    table = np.ones((n, _LANES))
    given = np.zeros((len(operators), _LANES))
    jets, factors = np.zeros((2, entries, _LANES))
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        for k in range(len(sums)):
            found = np.zeros((n, _LANES))
            for q in range(local.shape[2]):
                _gather(local, first, count, q, x)
                _monomials(lowered, x, table)
                _gather(densities[k], first, count, q, given if len(operators) else jets)
                if len(operators):
                    jets.fill(0)
                for a in range(len(operators)):
                    _gather(operators[a], first, count, q, factors)
                    for d in range(entries):
                        for lane in range(_LANES):
                            jets[d, lane] += factors[d, lane] * given[a, lane]
                for t in range(len(terms)):
                    entry = _index(terms[t, 0])
                    monomial = _index(terms[t, 1])
                    weight = _index(terms[t, 2])
                    factor = float(terms[t, 3])
                    for lane in range(_LANES):
                        found[weight, lane] += factor * jets[entry, lane] * table[monomial, lane]
            for lane in range(count):
                for i in range(n):
                    sums[k, _index(rows[first + lane]), i] += found[i, lane]


@kernel
def tabulate(
    lowered: Indices, terms: Indices, local: Array, operators: Array, result: Array
) -> None:
    """Write the monomials under operators of shape (k, D, P, Q) into a result (k, P, Q, n)."""
    _, groups, points, n = result.shape
    x = np.zeros((len(local), _LANES))
    table = np.ones((n, _LANES))
    factors = np.zeros((operators.shape[1], _LANES))
    images = np.zeros((n, _LANES))
    for first in range(0, groups, _LANES):
        count = min(_LANES, groups - first)
        for q in range(points):
            _gather(local, first, count, q, x)
            _monomials(lowered, x, table)
            for k in range(len(operators)):
                _gather(operators[k], first, count, q, factors)
                _images(terms, table, factors, images)
                for lane in range(count):
                    for i in range(n):
                        result[k, _index(first + lane), q, i] = images[i, lane]


@kernel
def add_products(
    lowered: Indices,
    terms: Indices,
    local: Array,
    rows: Indices,
    tests: Array,
    trials: Array,
    sums: Array,
) -> None:
    """Add to sums (polygons, n, n) the products of the monomials under pairs of such operators."""
    n = len(lowered)
    pairs = len(tests) * local.shape[2]
    x = np.zeros((len(local), _LANES))
    table = np.ones((n, _LANES))
    factors = np.zeros((tests.shape[1], _LANES))
    a, b = np.zeros((2, 4, n, _LANES))
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        own = np.zeros((n, n, _LANES))
        for pair in range(pairs):
            q, k = divmod(pair, len(tests))
            if k == 0:
                _gather(local, first, count, q, x)
                _monomials(lowered, x, table)
            _gather(tests[k], first, count, q, factors)
            _images(terms, table, factors, a[pair % 4])
            _gather(trials[k], first, count, q, factors)
            _images(terms, table, factors, b[pair % 4])
            if pair % 4 < 3 and pair + 1 < pairs:
                continue
            # Four products at once spare most of the passes over the sums.
            a[pair % 4 + 1 :] = 0
            b[pair % 4 + 1 :] = 0
            for i in range(n):
                for j in range(n):
                    for lane in range(_LANES):
                        own[i, j, lane] += (
                            a[0, i, lane] * b[0, j, lane]
                            + a[1, i, lane] * b[1, j, lane]
                            + a[2, i, lane] * b[2, j, lane]
                            + a[3, i, lane] * b[3, j, lane]
                        )
        for lane in range(count):
            row = _index(rows[first + lane])
            for i in range(n):
                for j in range(n):
                    sums[row, i, j] += own[i, j, lane]
