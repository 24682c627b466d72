"""Numba's compiler, cut down to what kernels need, so that the first start is short.

Kernels mean the same with numba's own compiler. This leans on numba's internals, so `pyproject.toml` caps numba.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

# They serve closures, whole-array expressions and reference counts, all of which go with allocating.
_NEEDLESS_PASSES = ("inline_closure_likes", "nopython_rewrites", "ir_legalization")


def _names_one_element(array: Any, index: Any) -> bool:
    indices: Any = index if isinstance(index, types.BaseTuple) else [index]
    is_plain = isinstance(array, types.Array) and isinstance(array.dtype, types.Number) and array.aligned
    return is_plain and len(indices) == array.ndim and all(isinstance(each, types.Integer) for each in indices)


class _ShortLowering(Lower):
    """Writes loops over a range and an array's elements in a third of the instructions that numba's forms take."""

    def _element(self, array: Any, index: Any) -> Any:
        """The address of array[index]. A negative index counts from the end."""
        builder, kind, index_kind = self.builder, self.typeof(array.name), self.typeof(index.name)
        value, model = self.loadvar(array.name), self.context.data_model_manager[kind]
        indices, kinds = [self.loadvar(index.name)], [index_kind]
        if isinstance(index_kind, types.BaseTuple):
            indices, kinds = cgutils.unpack_tuple(builder, indices[0], kind.ndim), kinds[0].types
        shape, strides, address = (model.get(builder, value, name) for name in ("shape", "strides", "data"))
        offset = cgutils.intp_t(0)
        for axis, (place, place_kind) in enumerate(zip(indices, kinds, strict=True)):
            place, length = (
                self.context.cast(builder, place, place_kind, types.intp),
                builder.extract_value(shape, axis),
            )
            place = builder.select(builder.icmp_signed("<", place, place.type(0)), builder.add(place, length), place)
            if kind.layout == "C":
                offset = builder.add(builder.mul(offset, length), place) if axis else place
            else:
                offset = builder.add(offset, builder.mul(place, builder.extract_value(strides, axis)))
        if kind.layout == "C":
            return builder.gep(address, [offset])
        return builder.bitcast(builder.gep(builder.bitcast(address, cgutils.voidptr_t), [offset]), address.type)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not _names_one_element(kind := self.typeof(value.name), self.typeof(index.name)):
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(self.builder, self.builder.load(self._element(value, index)), kind.dtype, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if not _names_one_element(kind := self.typeof(target.name), self.typeof(index.name)):
            return super().lower_setitem(target, index, value, signature)
        stored = self.context.cast(self.builder, self.loadvar(value.name), self.typeof(value.name), kind.dtype)
        return self.builder.store(stored, self._element(target, index))

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        """A range's iterator holds the address of its next value, its stop and its step. Numba's count goes unused."""
        builder = self.builder
        if expr.op == "getiter" and isinstance(self.typeof(expr.value.name), types.RangeType):
            start, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expr.value.name), 3)
            next_value = cgutils.alloca_once_value(builder, start)
            return cgutils.make_anonymous_struct(builder, [next_value, stop, step, next_value])
        if expr.op == "iternext" and isinstance(self.typeof(expr.value.name), types.RangeIteratorType):
            next_value, stop, step = cgutils.unpack_tuple(builder, self.loadvar(expr.value.name), 3)
            value = builder.load(next_value)
            builder.store(builder.add(value, step, flags=("nsw",)), next_value)
            rises = builder.icmp_signed(">", step, step.type(0))
            goes_on = builder.select(
                rises, builder.icmp_signed("<", value, stop), builder.icmp_signed(">", value, stop)
            )
            return cgutils.make_anonymous_struct(builder, [value, goes_on])
        return super().lower_expr(resty, expr)


@register_pass(mutates_CFG=True, analysis_only=False)
class _ShortLoweringPass(NativeLowering):
    _name = "subbeam_lowering"
    lowering_class = _ShortLowering


class _KernelLibrary(JITCodeLibrary):
    """Optimises once. Numba does so three times, to find the reference counts that kernels do not have."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self._parts: dict[Any, None] = {}

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _link_parts_into(self, module: Any) -> Any:
        for library in self._parts:
            module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        return module

    def _link_parts(self) -> None:
        """Each part once, and as the kernel's own, so that one with a single caller is not also optimised alone."""
        own = {function.name for function in self._final_module.functions if not function.is_declaration}
        self._link_parts_into(self._final_module)
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "private"  # the loader would offer an "internal" one to other code, by its name

    def add_linking_library(self, library: Any) -> None:
        library._ensure_finalized()
        # Callers come before what they call, since the linker takes only what is already asked for.
        for each in (library, *getattr(library, "_parts", ())):
            self._parts.pop(each, None)
            self._parts[each] = None

    def _optimize_final_module(self) -> None:
        self._link_parts()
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

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba's own compiler compiles, and which expects the part whole."""
        return self._link_parts_into(super()._get_module_for_linking().clone())

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelCompiler(Compiler):
    library = _KernelLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_ShortLoweringPass if kind is NativeLowering else kind, description)
            for kind, description in pipeline.passes
            if kind.name() not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class PartCompiler(KernelCompiler):
    library = _OnlyLinked
