"""How kernels are declared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from subbeam.simd.cache import KernelCache
from subbeam.simd.compiler import KernelCompiler, PartCompiler

# Without its runtime numba cannot allocate, and so counts no references, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_PART_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}


def _in_one_piece_of_stack(function: Callable[..., Any], *arguments: Any) -> Any:
    """Python maps and unmaps a piece of its stack whenever a call crosses the end of one, which compiling does often.

    This frame is too large for a usual piece, so it gets its own, with about as much again left for what it calls.
    """
    return function(*arguments)


_in_one_piece_of_stack.__code__ = _in_one_piece_of_stack.__code__.replace(co_stacksize=1 << 16)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls. It is cached and frees the interpreter lock.

    Compiled code checks no bounds and allocates nothing.
    """
    compiled: Any = numba.njit(function, nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)
    compiled._cache, compiled.compile = KernelCache(function), partial(_in_one_piece_of_stack, compiled.compile)
    return compiled


def part(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(function, pipeline_class=PartCompiler, **_PART_OPTIONS)


class Entry:
    """Calls a kernel with arguments whose types never change. Finding them anew would take longer than one dwell does.

    Nothing is checked after the first call, so arrays must come through `for_kernel` or be made on the spot.
    """

    def __init__(self, compiled: Any) -> None:
        self._kernel, self._code = compiled, None

    def __call__(self, *arguments: Any) -> Any:
        if self._code is None:
            self._code = self._kernel.compile(tuple(map(self._kernel.typeof_pyval, arguments)))
        return self._code(*arguments)
