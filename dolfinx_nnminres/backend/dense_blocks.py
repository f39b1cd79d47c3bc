"""Many small dense matrices, on which the batched routines of torch are mostly overhead."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .compiled import kernel
from .ragged import Indices

Array = NDArray[np.float64]


@kernel
def invert(blocks: Array) -> None:
    """Invert each block in place, by Gauss–Jordan elimination. A singular one gets NaN or inf."""
    n = blocks.shape[1]
    pivots = np.empty(n, np.int64)
    for b in range(len(blocks)):
        for k in range(n):
            pivot = k
            for i in range(k + 1, n):
                if abs(blocks[b, i, k]) > abs(blocks[b, pivot, k]):
                    pivot = i
            pivots[k] = pivot
            scale = 1 / blocks[b, pivot, k]
            blocks[b, pivot, k] = 1
            for j in range(n):
                scaled = blocks[b, pivot, j] * scale
                blocks[b, pivot, j] = blocks[b, k, j]
                blocks[b, k, j] = scaled
            for i in range(n):
                if i != k:
                    factor = blocks[b, i, k]
                    blocks[b, i, k] = 0
                    for j in range(n):
                        blocks[b, i, j] -= factor * blocks[b, k, j]
        for k in range(n - 1, -1, -1):
            for i in range(n):
                blocks[b, i, k], blocks[b, i, pivots[k]] = blocks[b, i, pivots[k]], blocks[b, i, k]


@kernel
def _whiten(blocks: Array, inverses: Array) -> None:
    for b in range(len(blocks)):
        for i in range(blocks.shape[1]):
            for j in range(i + 1):
                entry = blocks[b, i, j]
                for k in range(j):
                    entry -= blocks[b, i, k] * blocks[b, j, k]
                blocks[b, j, i] = 0
                blocks[b, i, j] = entry * inverses[b, j, j] if j < i else np.sqrt(entry)
            scale = 1 / blocks[b, i, i]
            inverses[b, i, i] = scale
            for k in range(i):
                for j in range(k + 1):
                    inverses[b, i, j] -= scale * blocks[b, i, k] * inverses[b, k, j]


def cholesky(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of definite matrices, and their inverses."""
    _whiten(factors := blocks.numpy().copy(), inverses := np.zeros(blocks.shape))
    if not np.isfinite(inverses).all():
        raise RuntimeError("The Gram matrix of a polygon is not positive definite.")
    return torch.from_numpy(factors), torch.from_numpy(inverses)


@kernel
def _times(matrices: Array, rows: Indices, vectors: Array, result: Array) -> None:
    for block, row in enumerate(rows.view(np.uint64)):
        for i in range(result.shape[1]):
            entry = 0.0
            for j in range(vectors.shape[1]):
                entry += matrices[block, i, j] * vectors[row, j]
            result[block, i] = entry


@kernel
def _add_transposed(matrices: Array, rows: Indices, vectors: Array, sums: Array) -> None:
    for block, row in enumerate(rows.view(np.uint64)):
        for j in range(sums.shape[1]):
            entry = 0.0
            for i in range(vectors.shape[1]):
                entry += matrices[block, i, j] * vectors[block, i]
            sums[row, j] += entry


@kernel
def _each_times(matrices: Array, vectors: Array, result: Array) -> None:
    for k in range(len(vectors)):
        for block in range(len(matrices)):
            for i in range(matrices.shape[1]):
                entry = 0.0
                for j in range(matrices.shape[2]):
                    entry += matrices[block, i, j] * vectors[k, block, j]
                result[k, block, i] = entry


def each_times(matrices: Array, vectors: Array) -> Array:
    """Matrices of shape (blocks, m, n) times several sets of vectors, of shape (k, blocks, n)."""
    _each_times(matrices, vectors, result := np.empty((len(vectors), *matrices.shape[:2])))
    return result


def _arrays(matrices: Tensor, rows: Tensor | None, vectors: Tensor) -> list[np.ndarray]:
    blocks = matrices.numpy()
    arrays = blocks, np.arange(len(blocks)) if rows is None else rows.numpy(), vectors.numpy()
    return list(map(np.ascontiguousarray, arrays))


def times(matrices: Tensor, vectors: Tensor, rows: Tensor | None = None) -> Tensor:
    """Each matrix times its own row of some vectors, with as many columns as those need."""
    if matrices.requires_grad or vectors.requires_grad:
        own = vectors if rows is None else vectors[rows]
        return (matrices[:, :, : vectors.shape[1]] * own[:, None]).sum(2)
    _times(*_arrays(matrices, rows, vectors), result := np.empty(matrices.shape[:2]))
    return torch.from_numpy(result)


def transposed_times(
    matrices: Tensor, vectors: Tensor, rows: Tensor | None = None, count: int | None = None
) -> Tensor:
    """The transpose of ``times``, for so many rows. Autograd cannot follow it."""
    sums = np.zeros((matrices.shape[0] if count is None else count, matrices.shape[2]))
    _add_transposed(*_arrays(matrices, rows, vectors), sums)
    return torch.from_numpy(sums)
