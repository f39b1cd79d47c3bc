"""Lists of varying length, held as one sorted array."""

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]


def offsets(owners: NDArray, count: int) -> Indices:
    """Where each of ``count`` lists starts, and the last ends, given each item's list."""
    return np.append(0, np.bincount(owners, minlength=count).cumsum())


def members(starts: Indices, lists: NDArray) -> tuple[Indices, Indices]:
    """All items of some lists: for each, its list's position in ``lists``, and its index."""
    counts = starts[lists + 1] - starts[lists]
    rows = np.repeat(np.arange(len(lists)), counts)
    return rows, np.arange(len(rows)) + (starts[lists] - counts.cumsum() + counts)[rows]


def successors(owners: NDArray) -> Indices:
    """The items that are followed by another of the same list."""
    return np.flatnonzero(owners[1:] == owners[:-1])


def intervals(owners: NDArray, breaks: NDArray) -> tuple[Indices, NDArray[np.float64]]:
    """The intervals between each list's distinct breaks: their list, and their ends, (n, 2)."""
    # NumPy sorts complex numbers by their real part, and then by their imaginary part.
    keys = np.unique(owners + 1j * breaks)
    first = successors(keys.real)
    return keys.real[first].astype(np.int64), keys.imag[first[:, None] + np.arange(2)]
