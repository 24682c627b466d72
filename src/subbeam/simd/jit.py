"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from subbeam.simd.cache import KernelCache

# Without its runtime numba cannot allocate, and so counts no references, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_ONLY_FOR_KERNELS: dict[str, Any] = {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls. It is cached and frees the interpreter lock.

    Compiled code checks no bounds and allocates nothing.
    """
    compiled: Any = numba.njit(function, nogil=True, **_OPTIONS)
    compiled._cache = KernelCache(function)
    return compiled


def part(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(function, **_OPTIONS, **_ONLY_FOR_KERNELS)
