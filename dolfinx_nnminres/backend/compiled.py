"""Loops that numba compiles on their first use, and then keeps on disk."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from types import ModuleType
from typing import Any

# Sums may be vectorised. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}

_pending: list[Callable] = []


def cached_jit(function: Callable, watched: Sequence[ModuleType] = (), **options: Any) -> Callable:
    """``numba.njit`` with a cache that only ever saves time.

    numba watches the function's own file alone, so the key also holds the source of the
    ``watched`` modules. An entry that cannot be read or written is compiled instead.
    """
    # Importing numba takes time, which a solve that needs no kernel should not pay.
    import numba
    from numba.core.caching import FunctionCache

    digest = hashlib.sha256("".join(map(inspect.getsource, watched)).encode()).hexdigest()

    class Cache(FunctionCache):
        def _index_key(self, *arguments: Any) -> tuple:
            return *super()._index_key(*arguments), digest

        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    compiled = numba.njit(**options)(function)
    # Neither the package's folder nor the user's may take a cache.
    with suppress(RuntimeError, OSError):
        compiled._cache = Cache(function)
    return compiled


def inlined(function: Callable) -> Callable:
    """Let the kernels of the same file call a function."""
    _pending.append(function)
    return function


def kernel(function: Callable) -> Callable:
    """Compile a function that calls no other of the package, but for ``inlined`` ones.

    It must always get the same types, so that ranks which compile at once write the same cache.
    """

    @cache
    def compiled() -> Callable:
        from numba.extending import register_jitable

        while _pending:
            register_jitable(forceinline=True, **_OPTIONS)(_pending.pop())
        return cached_jit(function, **_OPTIONS)

    return wraps(function)(lambda *arguments: compiled()(*arguments))
