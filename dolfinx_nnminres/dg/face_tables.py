"""Monomials v and their fluxes σ(v) at the points of faces, and sums over those faces.

A table has shape (F, n, 2 Q): the values at the Q points of a face, and then the fluxes. Tables are
the largest arrays of a solve, so these loops are compiled, and make no copies of them.
"""

import numpy as np
import torch
from torch import Tensor

from ..backend.compiled import kernel
from ..backend.ragged import Indices
from ..cutting.local_polynomials import Powers
from ..cutting.polygons import Array


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.contiguous().numpy() for tensor in tensors]


@kernel
def _tabulate(lowered: Indices, local: Array, conormal: Array, table: Array) -> None:
    count = local.shape[2]
    for face in range(len(table)):
        for q in range(count):
            table[face, 0, q], table[face, 0, count + q] = 1.0, 0.0
        for i in range(1, table.shape[1]):
            lower, axis = lowered[i, 0], lowered[i, 1]
            for q in range(count):
                value, x = table[face, lower, q], local[axis, face, q]
                table[face, i, q] = value * x
                flux = table[face, lower, count + q] * x + value * conormal[axis, face, q]
                table[face, i, count + q] = flux


def tabulate(powers: Powers, local: Tensor, conormal: Tensor) -> Tensor:
    """The table, given the points and κn in local coordinates, each of shape (tdim, F, Q)."""
    table = np.empty((conormal.shape[1], powers.size, 2 * conormal.shape[2]))
    _tabulate(powers.lowered, *_arrays(local.expand_as(conormal), conormal), table)
    return torch.from_numpy(table)


@kernel
def _traces(table: Array, rows: Indices, weights: Array, result: Array) -> None:
    for face in range(len(rows)):
        for i in range(weights.shape[1]):
            weight = weights[rows[face], i]
            for k in range(table.shape[2]):
                result[face, k] += weight * table[face, i, k]


def traces(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """The function with a row of some weights on each face, and its flux, shape (F, 2 Q)."""
    result = np.zeros((len(table), table.shape[2]))
    _traces(*_arrays(table, rows, weights), result)
    return torch.from_numpy(result)


@kernel
def _add_moments(sums: Array, rows: Indices, table: Array, densities: Array) -> None:
    for face in range(len(rows)):
        for i in range(sums.shape[1]):
            moment = 0.0
            for k in range(table.shape[2]):
                moment += table[face, i, k] * densities[face, k]
            sums[rows[face], i] += moment


def add_moments(sums: Tensor, rows: Tensor, table: Tensor, densities: Tensor) -> Tensor:
    """The transpose of ``traces``, added to some sums, which are returned."""
    _add_moments(sums.numpy(), *_arrays(rows, table, densities))
    return sums


@kernel
def _add_products(sums: Array, rows: Indices, left: Array, factors: Array, right: Array) -> None:
    count, size = factors.shape[3], sums.shape[2]
    mixed = np.empty((size, 2 * count))
    for face in range(len(rows)):
        for a in range(2):
            for q in range(count):
                first, second = factors[a, 0, face, q], factors[a, 1, face, q]
                for j in range(size):
                    mixed[j, a * count + q] = (
                        first * right[face, j, q] + second * right[face, j, count + q]
                    )
        for i in range(sums.shape[1]):
            for j in range(size):
                entry = 0.0
                for k in range(2 * count):
                    entry += left[face, i, k] * mixed[j, k]
                sums[rows[face], i, j] += entry


def add_products(
    sums: Tensor, rows: Tensor, left: Tensor, factors: Tensor, right: Tensor
) -> Tensor:
    """Add to some rows of blocks the integrals over each face of a bilinear form, and return them.

    Args:
        sums: The blocks, shape (rows, m, n). They take the first m and n functions of the tables.
        rows: The row of each face.
        left: A table of the test functions.
        factors: The form's matrix in (v, σ(v)) and (w, σ(w)) at each point, shape (2, 2, F, Q).
        right: A table of the trial functions.
    """
    _add_products(sums.numpy(), *_arrays(rows, left, factors, right))
    return sums
