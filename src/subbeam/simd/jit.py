"""How kernels are compiled."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from subbeam.simd.cache import KernelCache

# Without its runtime numba cannot allocate, and so counts no references, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _OnlyLinked(JITCodeLibrary):
    """A kernel takes its parts as LLVM's code. Machine code of their own would never run, and is slow to make."""

    # All that numba asks of this, once the part is compiled, is to bind its Python globals, which it never uses.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        """Left to the kernel. Each level of callers would otherwise optimise a part once more."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _PartCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _OnlyLinked(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_ONLY_FOR_KERNELS: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}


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
