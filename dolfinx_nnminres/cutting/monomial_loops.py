"""Compiled loops over the monomials at groups of points, each group in one polygon.

A table of the monomials would be the largest array of a solve, so none is stored. The innermost
loops run over several groups at once, which vectorises them for any degree. An array whose axis of
groups or of points has length one is the same for all.
"""

import numpy as np

from ..backend.compiled import inlined, kernel
from ..backend.ragged import Indices
from .polygons import Array

# The groups that are handled at once.
_LANES = 32


@inlined
def _gather(values: Array, first: int, count: int, q: int, lanes: Array) -> None:
    """Copy point q of some groups from shape (k, P, Q) to shape (k, lanes)."""
    step, at = np.uint64(values.shape[1] > 1), np.uint64(min(q, values.shape[2] - 1))
    for k in range(len(values)):
        for lane in range(count):
            lanes[k, lane] = values[k, np.uint64(first + lane) * step, at]


@inlined
def _monomials(lowered: Indices, x: Array, table: Array) -> None:
    """Fill all rows but the first, which holds ones."""
    for i in range(1, len(table)):
        row, lower, factor = table[i], table[lowered[i, 0]], x[lowered[i, 1]]
        for lane in range(_LANES):
            row[lane] = lower[lane] * factor[lane]


@inlined
def _add(target: Array, factor: int, source: Array) -> None:
    for lane in range(_LANES):
        target[lane] += factor * source[lane]


@kernel
def evaluate(
    lowered: Indices, terms: Indices, local: Array, rows: Indices, weights: Array, result: Array
) -> None:
    """Write polynomials that are linear in weights (k, polygons, m) into a result (k, D, P, Q).

    Each row of ``terms`` holds one of the D entries, a monomial, a weight and a factor.
    """
    n, entries = len(lowered), result.shape[1]
    x, table, total = np.zeros((len(local), _LANES)), np.ones((n, _LANES)), np.zeros(_LANES)
    given = np.zeros((weights.shape[2], _LANES))
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        for k in range(len(weights)):
            own = np.zeros((entries, n, _LANES))
            for lane in range(count):
                for i in range(len(given)):
                    given[i, lane] = weights[k, np.uint64(rows[first + lane]), i]
            for t in range(len(terms)):
                _add(own[terms[t, 0], terms[t, 1]], terms[t, 3], given[terms[t, 2]])
            for q in range(result.shape[3]):
                _gather(local, first, count, q, x)
                _monomials(lowered, x, table)
                for d in range(entries):
                    for lane in range(_LANES):
                        total[lane] = own[d, 0, lane]
                    for i in range(1, n):
                        for lane in range(_LANES):
                            total[lane] += own[d, i, lane] * table[i, lane]
                    for lane in range(count):
                        result[k, d, np.uint64(first + lane), q] = total[lane]


@kernel
def add_moments(
    lowered: Indices, terms: Indices, local: Array, rows: Indices, densities: Array, sums: Array
) -> None:
    """The transpose of ``evaluate``, added to some sums."""
    n, entries = len(lowered), densities.shape[1]
    x, table = np.zeros((len(local), _LANES)), np.ones((n, _LANES))
    given = np.zeros((entries, _LANES))
    for first in range(0, len(rows), _LANES):
        count = min(_LANES, len(rows) - first)
        for k in range(len(sums)):
            own, found = np.zeros((entries, n, _LANES)), np.zeros((sums.shape[2], _LANES))
            for q in range(local.shape[2]):
                _gather(local, first, count, q, x)
                _gather(densities[k], first, count, q, given)
                _monomials(lowered, x, table)
                for d in range(entries):
                    for i in range(n):
                        for lane in range(_LANES):
                            own[d, i, lane] += given[d, lane] * table[i, lane]
            for t in range(len(terms)):
                _add(found[terms[t, 2]], terms[t, 3], own[terms[t, 0], terms[t, 1]])
            for lane in range(count):
                for i in range(len(found)):
                    sums[k, np.uint64(rows[first + lane]), i] += found[i, lane]
