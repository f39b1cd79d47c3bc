"""Loops that numba compiles on their first use, and then keeps on disk."""

import hashlib
import inspect
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from types import ModuleType
from typing import Any

logger = logging.getLogger(__package__)

# Sums may be vectorised. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}

_pending: list[Callable] = []


def _cache_of(function: Callable, digest: str) -> Any:
    """A cache whose keys hold a digest too. It builds on private parts of numba."""
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        # If numba stops asking for the key, an entry could be stale, so none is used.
        has_digest = False

        def _index_key(self, *arguments: Any, **options: Any) -> tuple:
            self.has_digest = True
            return *super()._index_key(*arguments, **options), digest

        def load_overload(self, *arguments: Any, **options: Any) -> Any:
            try:
                found = super().load_overload(*arguments, **options)
            except Exception:
                with suppress(Exception):
                    self.flush()
                return None
            return found if self.has_digest else None

        def save_overload(self, *arguments: Any, **options: Any) -> None:
            if self.has_digest:
                with suppress(Exception):
                    super().save_overload(*arguments, **options)

    for name in "_index_key", "load_overload", "save_overload":
        if not hasattr(FunctionCache, name):
            raise AttributeError(f"numba's cache has no {name}")
    return Cache(function)


def cached_jit(function: Callable, watched: Sequence[ModuleType] = (), **options: Any) -> Callable:
    """``numba.njit`` with a cache that only ever saves time.

    numba watches the function's own file alone, so the key also holds the source of the
    ``watched`` modules. The function is compiled anew if an entry cannot be read or written, if no
    folder takes a cache, or if numba's cache is not what it was.
    """
    # Importing numba takes time, which a solve that needs no kernel should not pay.
    import numba

    compiled = numba.njit(**options)(function)
    try:
        digest = hashlib.sha256("".join(map(inspect.getsource, watched)).encode()).hexdigest()
        compiled._cache = _cache_of(function, digest)
    except Exception as error:
        logger.info("%s is compiled without a cache: %s", function.__name__, error)
    return compiled


def inlined(function: Callable) -> Callable:
    """Let kernels call a function. Those of other files must watch its module."""
    _pending.append(function)
    return function


@cache
def _extend_numba() -> None:
    """Let kernels call each other, and ``torch.where``, so that tensors can go through them too."""
    import torch
    from numba import typeof
    from numba.extending import overload, typeof_impl

    overload(torch.where, strict=False)(lambda *_: lambda holds, a, b: a if holds else b)
    typeof_impl.register(_Kernel)(lambda called, _: typeof(called.compiled))


class _Kernel:
    def __init__(self, function: Callable, watched: Sequence[ModuleType]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._watched = watched

    @cached_property
    def compiled(self) -> Callable:
        from numba.extending import register_jitable

        _extend_numba()
        while _pending:
            register_jitable(forceinline=True, **_OPTIONS)(_pending.pop())
        return cached_jit(self._function, self._watched, **_OPTIONS)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


def kernel(function: Callable, watched: Sequence[ModuleType] = ()) -> Callable:
    """Compile a function that calls no other of the package, but for kernels and ``inlined`` ones.

    It must always get the same types, so that ranks which compile at once write the same cache.

    Args:
        function: The function.
        watched: Any other modules whose functions or constants it reads.
    """
    return _Kernel(function, watched)
