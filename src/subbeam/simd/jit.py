"""How kernels are compiled."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from subbeam.simd.cache import KernelCache

# Without its runtime numba cannot allocate, and so counts no references, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# They serve closures and whole-array expressions, which would allocate.
_NEEDLESS_PASSES = ("inline_closure_likes", "nopython_rewrites")


class _KernelLibrary(JITCodeLibrary):
    """Optimises once. Numba does so three times, to find the reference counts that kernels do not have."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        # The loops are short, and on vectors already. Unrolled, they take longer both to compile and to run.
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _OnlyLinked(_KernelLibrary):
    """A kernel takes its parts as LLVM's code. Machine code of their own would never run, and is slow to make."""

    # All that numba asks of this, once the part is compiled, is to bind its Python globals, which it never uses.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        """Left to the kernel. Each level of callers would otherwise optimise a part once more."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _KernelCompiler(Compiler):
    library = _KernelLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class _PartCompiler(_KernelCompiler):
    library = _OnlyLinked


_ONLY_FOR_KERNELS: dict[str, Any] = {"no_cpython_wrapper": True, "pipeline_class": _PartCompiler}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls. It is cached and frees the interpreter lock.

    Compiled code checks no bounds and allocates nothing.
    """
    compiled: Any = numba.njit(function, nogil=True, pipeline_class=_KernelCompiler, **_OPTIONS)
    compiled._cache = KernelCache(function)
    return compiled


def part(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(function, **_OPTIONS, **_ONLY_FOR_KERNELS)
