"""Locate a step of a function on some lines, from its values alone."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def steepest(values: Array, at: Array) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The ends of the largest step off the trend in each row, and whether that is a jump.

    Args:
        values: Samples, shape (lines, Q).
        at: Their rising positions, of the same shape.
    """
    steps = np.diff(values)
    lengths = np.diff(at)
    slopes = np.divide(steps, lengths, out=np.zeros_like(steps), where=lengths > 0)
    excess = np.abs(steps - np.median(slopes, 1, keepdims=True) * lengths)
    # The tilt decides between mirror images, which rounding would order at random.
    index = (excess * (1 + 1e-6 * np.arange(excess.shape[1]))).argmax(1)
    rows = np.arange(len(at))
    return at[rows, index], at[rows, index + 1], 2 * excess.max(1) > np.abs(steps).sum(1)


def zoom(
    sample: Callable[[Array], Array], low: Array, high: Array, parts: int, times: int
) -> tuple[Array, Array]:
    """Narrow brackets around a jump. ``sample`` takes positions of shape (lines, parts + 1)."""
    for _ in range(times):
        at = np.linspace(low, high, parts + 1, axis=1)
        low, high, _ = steepest(sample(at), at)
    return low, high
