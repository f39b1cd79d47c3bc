"""How the parts of the kernel are compiled."""

from typing import Any

import numba

#: Nothing here allocates, and counting references would cost more than the arithmetic.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
_UNWRAPPED = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
#: Compiles a function that only other compiled ones call.
called = numba.njit(**_UNWRAPPED)
#: The same for one that becomes a part of its caller.
inline = numba.njit(forceinline=True, **_UNWRAPPED)
#: A signed index is checked for being negative, which doubles the cost of an operation.
unsigned = numba.uint64
