"""Loops that numba compiles on their first use, and then keeps on disk."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

# Sums may be vectorised. NaN and infinity keep their meaning.
_REORDER = {"contract", "reassoc"}


def cached_jit(function: Callable, **options: Any) -> Callable:
    """``numba.njit`` with a cache, unless neither the package's folder nor the user's takes one."""
    # Importing numba takes time, which a solve that needs no kernel should not pay.
    import numba

    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def kernel(function: Callable) -> Callable:
    """Compile a function that calls no other of the package.

    It must always get the same types, so that ranks which compile at once write the same cache.
    """
    compiled = cache(lambda: cached_jit(function, error_model="numpy", fastmath=_REORDER))
    return wraps(function)(lambda *arguments: compiled()(*arguments))
