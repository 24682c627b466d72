"""Vector registers as numba types, so that a kernel reads like scalar code and works on many numbers at once.

The fits hold one row in each of `LANES` lanes of float64, real or complex. The beamformer holds `WIDE` beams of
float32. No operation mixes lanes, so a row's result does not depend on which rows share its vector.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model


def _has_wide_registers() -> bool:
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (get_host_cpu_features() if features is None else features)


# One register's worth. With longer vectors, the sums of a matrix product would not stay in the registers.
LANES = 8 if _has_wide_registers() else 4
WIDE = 2 * LANES

Lanes = Any  # a real or complex vector
Mask = Any  # a vector of booleans
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class Vector(types.Type):
    def __init__(self, element: types.Type, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"{element}x{width}")


REAL, COMPLEX, SINGLE = Vector(types.float64, LANES), Vector(types.complex128, LANES), Vector(types.float32, WIDE)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        if kind == COMPLEX:
            stored = ir.LiteralStructType([ir.VectorType(ir.DoubleType(), kind.width)] * 2)
        else:
            stored = ir.VectorType(manager.lookup(kind.element).get_value_type(), kind.width)
        super().__init__(manager, kind, stored)


class Call:
    """One call being turned into machine code."""

    def __init__(self, context: Any, builder: Any, called: Any, values: Any) -> None:
        self.context, self.builder, self.kinds, self.values = context, builder, called.args, values
        self.result = called.return_type

    def scalar(self, index: int, kind: types.Type = types.intp) -> Any:
        return self.context.cast(self.builder, self.values[index], self.kinds[index], kind)

    def spread(self, value: Any, width: int) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
        first = self.builder.insert_element(empty, value, _INDEX(0))
        return self.builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, width), None))

    def parts(self, index: int) -> list[Any]:
        """An argument as [real] or [real, imaginary] vectors. A scalar is spread over the lanes."""
        kind, value = self.kinds[index], self.values[index]
        if isinstance(kind, Vector):
            return cgutils.unpack_tuple(self.builder, value, 2) if kind == COMPLEX else [value]
        if isinstance(kind, types.Complex):
            number = self.context.make_complex(self.builder, types.complex128, self.scalar(index, types.complex128))
            return [self.spread(number.real, LANES), self.spread(number.imag, LANES)]
        like = SINGLE if SINGLE in self.kinds else REAL
        return [self.spread(self.scalar(index, like.element), like.width)]

    def whole(self, parts: list[Any], kind: Vector | None = None) -> Any:
        """Parts as a vector of the result's type: an imaginary part is dropped or made zero to suit."""
        if (kind or self.result) != COMPLEX:
            return parts[0]
        return cgutils.make_anonymous_struct(self.builder, [*parts, ir.Constant(parts[0].type, None)][:2])

    def llvm(self, name: str, *vectors: Any) -> Any:
        kind = vectors[0].type
        suffix = f"v{kind.count}f{64 if kind.element == ir.DoubleType() else 32}"
        declared = ir.FunctionType(kind, [kind] * len(vectors))
        function = cgutils.get_or_insert_function(self.builder.module, declared, f"llvm.{name}.{suffix}")
        return self.builder.call(function, vectors)

    def address(self, index: int, offset: Any) -> Any:
        """Of the element `offset` in the C-ordered array that is argument `index`, whatever its shape."""
        array = self.context.make_array(self.kinds[index])(self.context, self.builder, self.values[index])
        return self.builder.gep(array.data, [offset])


def teach(function: Any, typer: Callable[..., Any], emit: Callable[[Call], Any], *patterns: tuple[Any, ...]) -> None:
    """Teaches numba `function`: `typer` gives its result's type or None, and `emit` its code."""

    class Template(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: Any, keywords: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in kinds]
            fits = any(len(pattern) == len(kinds) and all(map(isinstance, kinds, pattern)) for pattern in patterns)
            result = typer(*kinds) if fits else None
            return None if result is None else signature(result, *kinds)

    infer_global(function, types.Function(Template))
    for pattern in patterns:
        lower_builtin(function, *pattern)(lambda *arguments: emit(Call(*arguments)))


def primitive(typer: Callable[..., Any], *pattern: Any) -> Callable[[Callable[[Call], Any]], Any]:
    """Decorates the code generator of a new function, which then exists inside kernels only."""

    def decorate(emit: Callable[[Call], Any]) -> Any:
        teach(emit, typer, emit, pattern)
        return emit

    return decorate


def _widest(*kinds: types.Type) -> Vector:
    if any(kind == COMPLEX or isinstance(kind, types.Complex) for kind in kinds):
        return COMPLEX
    return SINGLE if SINGLE in kinds else REAL


def _mask_for(*kinds: types.Type) -> Vector:
    return Vector(types.boolean, _widest(*kinds).width)


def _first(kind: types.Type, *others: types.Type) -> types.Type:
    return kind


def _sum(name: str) -> Callable[[Call], Any]:
    def emit(call: Call) -> Any:
        left, right = call.parts(0), call.parts(1)
        zero = [ir.Constant(left[0].type, None)] * (call.result == COMPLEX)
        pairs = zip([*left, *zero][:2], [*right, *zero][:2], strict=True)
        return call.whole([getattr(call.builder, name)(*pair, flags=_FUSED) for pair in pairs])

    return emit


def _multiply(call: Call) -> Any:
    builder, left, right = call.builder, call.parts(0), call.parts(1)
    terms = [builder.fmul(one, other, flags=_FUSED) for one in left for other in right]
    if len(terms) == 4:
        terms = [builder.fsub(terms[0], terms[3], flags=_FUSED), builder.fadd(terms[1], terms[2], flags=_FUSED)]
    return call.whole(terms)


def _divide(call: Call) -> Any:
    (divisor,) = call.parts(1)
    return call.whole([call.builder.fdiv(one, divisor) for one in call.parts(0)])


def _compare(symbol: str) -> Callable[[Call], Any]:
    return lambda call: call.builder.fcmp_ordered(symbol, *call.parts(0), *call.parts(1))


_PAIRS = (Vector, Vector), (Vector, types.Number), (types.Number, Vector)
for _functions, _typer, _emit, _patterns in [
    ((operator.add, operator.iadd), _widest, _sum("fadd"), _PAIRS),
    ((operator.sub, operator.isub), _widest, _sum("fsub"), _PAIRS),
    ((operator.mul, operator.imul), _widest, _multiply, _PAIRS),
    ((operator.truediv,), _widest, _divide, _PAIRS),
    ((operator.lt,), _mask_for, _compare("<"), _PAIRS),
    ((operator.gt,), _mask_for, _compare(">"), _PAIRS),
    ((operator.ge,), _mask_for, _compare(">="), _PAIRS),
    ((operator.and_, operator.iand), _first, lambda call: call.builder.and_(*call.values), _PAIRS[:1]),
    ((operator.or_, operator.ior), _first, lambda call: call.builder.or_(*call.values), _PAIRS[:1]),
    ((operator.invert,), _first, lambda call: call.builder.not_(*call.values), [(Vector,)]),
    ((operator.neg,), _first, lambda call: call.whole([call.builder.fneg(one) for one in call.parts(0)]), [(Vector,)]),
    ((abs,), _first, lambda call: call.llvm("fabs", *call.values), [(Vector,)]),
    (
        (operator.getitem,),
        lambda vector, lane: vector.element,
        lambda call: call.builder.extract_element(*call.values),
        [(Vector, types.Integer)],
    ),
]:
    for _function in _functions:
        teach(_function, _typer, _emit, *_patterns)  # type: ignore[arg-type]


@primitive(_widest, types.Number)
def lanes(call: Call) -> Any:
    """lanes(number): the number in every lane."""
    return call.whole(call.parts(0))


@primitive(lambda number: SINGLE, types.Number)
def singles(call: Call) -> Any:
    """singles(number): the number in every float32 lane."""
    return call.spread(call.scalar(0, types.float32), WIDE)


@primitive(_first, Vector, types.Integer, types.Type)
def with_lane(call: Call) -> Any:
    """with_lane(vector, lane, value): a real vector or a mask with one lane replaced."""
    return call.builder.insert_element(call.values[0], call.scalar(2, call.result.element), call.values[1])


@primitive(lambda mask, chosen, other: _widest(chosen, other), Vector, types.Type, types.Type)
def where(call: Call) -> Any:
    """where(mask, chosen, other), lane by lane, for real values."""
    return call.builder.select(call.values[0], *call.parts(1), *call.parts(2))


@primitive(lambda mask: types.boolean, Vector)
def any_lane(call: Call) -> Any:
    """any_lane(mask)."""
    bits = ir.IntType(call.kinds[0].width)
    return call.builder.icmp_unsigned("!=", call.builder.bitcast(call.values[0], bits), bits(0))


@primitive(_widest, Vector, types.Type)
def larger(call: Call) -> Any:
    """larger(vector, floor). A NaN in `vector` gives `floor`."""
    return call.builder.select(_compare(">")(call), *call.parts(0), *call.parts(1))


@primitive(_widest, Vector, types.Type)
def smaller(call: Call) -> Any:
    """smaller(vector, ceiling). A NaN in `vector` gives `ceiling`."""
    return call.builder.select(_compare("<")(call), *call.parts(0), *call.parts(1))


@primitive(_first, Vector)
def sqrt(call: Call) -> Any:
    """sqrt(vector)."""
    return call.llvm("sqrt", *call.values)


@primitive(_first, Vector)
def rint(call: Call) -> Any:
    """rint(vector): the nearest whole numbers."""
    return call.llvm("rint", *call.values)


def _whole_numbers(value: int) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(64), LANES), [value] * LANES)


@primitive(_first, Vector)
def binary_exponent(call: Call) -> Any:
    """binary_exponent(vector): floor(log2(vector)), for positive numbers."""
    builder, bias = call.builder, _whole_numbers(1023)
    stored = builder.lshr(builder.bitcast(call.values[0], bias.type), _whole_numbers(52))
    return builder.sitofp(builder.trunc(builder.sub(stored, bias), ir.VectorType(_INDEX, LANES)), call.values[0].type)


@primitive(_first, Vector)
def power_of_two(call: Call) -> Any:
    """power_of_two(vector): 2^vector, for whole numbers from -1022 to 1023."""
    builder, bias = call.builder, _whole_numbers(1023)
    stored = builder.add(builder.sext(builder.fptosi(call.values[0], ir.VectorType(_INDEX, LANES)), bias.type), bias)
    return builder.bitcast(builder.shl(stored, _whole_numbers(52)), call.values[0].type)


@primitive(lambda real, imaginary: COMPLEX, Vector, Vector)
def complex_lanes(call: Call) -> Any:
    """complex_lanes(real, imaginary)."""
    return call.whole(list(call.values))


@primitive(lambda vector: REAL, Vector)
def real(call: Call) -> Any:
    """real(vector)."""
    return call.parts(0)[0]


@primitive(_first, Vector)
def conj(call: Call) -> Any:
    """conj(vector), real or complex."""
    first, *rest = call.parts(0)
    return call.whole([first, *map(call.builder.fneg, rest)])


@primitive(_first, Vector, types.Type, Vector)
def add_inner(call: Call) -> Any:
    """add_inner(total, left, right): total + conj(left) right, fused. A real total takes the real part only."""
    total, left, right = call.parts(0), call.parts(1), call.parts(2)
    for one, factor in enumerate(left):
        for other, value in enumerate(right):
            if one == other or len(total) == 2:
                signed = call.builder.fneg(factor) if one > other else factor
                total[one != other] = call.llvm("fmuladd", signed, value, total[one != other])
    return call.whole(total)


@primitive(lambda vector: SINGLE, Vector)
def turned(call: Call) -> Any:
    """turned(vector): j times the complex numbers in a float32 vector."""
    (values,) = call.values
    picks = [lane - 1 if lane % 2 else WIDE + lane + 1 for lane in range(WIDE)]
    order = ir.Constant(ir.VectorType(_INDEX, WIDE), picks)
    return call.builder.shuffle_vector(values, call.builder.fneg(values), order)


def _wide_address(call: Call) -> Any:
    return call.builder.bitcast(call.address(0, call.scalar(1)), call.context.get_value_type(SINGLE).as_pointer())


@primitive(lambda array, offset: SINGLE, types.Array, types.Integer)
def load(call: Call) -> Any:
    """load(array, offset): `WIDE` float32 values, `offset` elements from the array's start."""
    return call.builder.load(_wide_address(call), align=4)


@primitive(lambda array, offset: SINGLE, types.Array, types.Integer)
def load_pair(call: Call) -> Any:
    """load_pair(array, offset): two float32 values, by turns in all `WIDE` lanes."""
    address = call.builder.bitcast(call.address(0, call.scalar(1)), ir.DoubleType().as_pointer())
    return call.builder.bitcast(
        call.spread(call.builder.load(address, align=4), LANES), call.context.get_value_type(SINGLE)
    )


@primitive(lambda array, offset, vector: types.none, types.Array, types.Integer, Vector)
def store(call: Call) -> Any:
    """store(array, offset, vector): the reverse of `load`."""
    call.builder.store(call.values[2], _wide_address(call), align=4)
    return call.context.get_dummy_value()


@primitive(lambda *kinds: types.none, types.Array, types.Integer, types.Number, Vector)
def add_eight(call: Call) -> Any:
    """add_eight(array, offset, factor, vector): adds `factor` times the first eight float32 lanes, in place."""
    builder, eight = call.builder, ir.Constant(ir.VectorType(_INDEX, 8), [*range(8)])
    factor, values = (builder.shuffle_vector(each, each, eight) for each in (*call.parts(2), *call.parts(3)))
    address = builder.bitcast(call.address(0, call.scalar(1)), values.type.as_pointer())
    builder.store(call.llvm("fmuladd", factor, values, builder.load(address, align=4)), address, align=4)
    return call.context.get_dummy_value()


@primitive(lambda array, offset: array.dtype, types.Array, types.Integer)
def element(call: Call) -> Any:
    """element(array, offset): one value, with none of the checks for a negative index."""
    return call.builder.load(call.address(0, call.scalar(1)))


def _gathered(call: Call, kind: Any) -> Any:
    builder = call.builder
    array = call.context.make_array(call.kinds[0])(call.context, builder, call.values[0])
    rows, *inner = cgutils.unpack_tuple(builder, array.shape)
    row_size = rows.type(1)
    for length in inner:
        row_size = builder.mul(row_size, length)
    vector = ir.Constant(ir.VectorType(kind, LANES), ir.Undefined)
    for lane in range(LANES):
        row = builder.add(call.scalar(1), rows.type(lane))
        row = builder.select(builder.icmp_signed("<", row, rows), row, builder.sub(rows, rows.type(1)))
        address = builder.gep(builder.gep(array.data, [builder.mul(row, row_size)]), [call.scalar(2)])
        value = builder.load(builder.bitcast(address, kind.as_pointer()), align=4)
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


@primitive(lambda *kinds: REAL, types.Array, types.Integer, types.Integer)
def gather(call: Call) -> Any:
    """gather(array, first_row, offset): the value at `offset` in each of `LANES` rows. The last row repeats."""
    vector = _gathered(call, call.context.get_value_type(kind := call.kinds[0].dtype))
    return vector if kind == types.float64 else call.builder.fpext(vector, call.context.get_value_type(REAL))


@primitive(lambda *kinds: types.UniTuple(REAL, 2), types.Array, types.Integer, types.Integer)
def gather_pair(call: Call) -> Any:
    """gather_pair(array, first_row, offset): as `gather`, for two float32 values that lie side by side."""
    builder = call.builder
    pairs = builder.bitcast(_gathered(call, ir.DoubleType()), call.context.get_value_type(SINGLE))
    orders = (ir.Constant(ir.VectorType(_INDEX, LANES), [*range(first, WIDE, 2)]) for first in range(2))
    halves = (builder.shuffle_vector(pairs, pairs, order) for order in orders)
    return cgutils.pack_array(builder, [builder.fpext(half, call.context.get_value_type(REAL)) for half in halves])
