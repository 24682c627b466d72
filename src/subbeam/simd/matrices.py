"""Matrices whose entries are vectors of lanes: `LANES` small problems side by side.

A matrix is a view into a scratch array. It has a `shape`, and is indexed as `matrix[row, column]`.
"""

import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import make_attribute_wrapper, models, register_model

from subbeam.simd.jit import part
from subbeam.simd.vectors import COMPLEX, LANES, REAL, Call, Vector, primitive, teach

Matrix = Any
_VECTOR_BYTES = 8 * LANES
_PAIR = types.UniTuple(types.intp, 2)


class MatrixType(types.Type):
    def __init__(self, entry: Vector) -> None:
        self.entry = entry
        super().__init__(f"matrix({entry})")


@register_model(MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: MatrixType) -> None:
        super().__init__(manager, kind, [("first", types.CPointer(kind.entry)), ("shape", _PAIR), ("steps", _PAIR)])


make_attribute_wrapper(MatrixType, "shape", "shape")


def _fields(call: Call) -> tuple[Any, list[Any], list[Any]]:
    first, shape, steps = cgutils.unpack_tuple(call.builder, call.values[0], 3)
    return first, cgutils.unpack_tuple(call.builder, shape), cgutils.unpack_tuple(call.builder, steps)


def _make(call: Call, first: Any, shape: list[Any], steps: list[Any]) -> Any:
    pairs = [cgutils.pack_array(call.builder, pair) for pair in (shape, steps)]
    return cgutils.make_anonymous_struct(call.builder, [first, *pairs])


def _entry(call: Call, row: Any, column: Any) -> Any:
    builder = call.builder
    first, _, steps = _fields(call)
    return builder.gep(builder.gep(first, [builder.mul(row, steps[0])]), [builder.mul(column, steps[1])])


def _indexed(call: Call) -> Any:
    return _entry(call, *cgutils.unpack_tuple(call.builder, call.scalar(1, _PAIR)))


def _set(call: Call) -> Any:
    call.builder.store(call.whole(call.parts(2), call.kinds[0].entry), _indexed(call))
    return call.context.get_dummy_value()


teach(
    operator.getitem,
    lambda matrix, index: matrix.entry,
    lambda call: call.builder.load(_indexed(call)),
    (MatrixType, types.BaseTuple),
)
# A real matrix keeps the real part of what it is given, which lets one kernel serve real and complex banks.
teach(operator.setitem, lambda *kinds: types.none, _set, (MatrixType, types.BaseTuple, types.Type))


@primitive(lambda matrix: matrix, MatrixType)
def transposed(call: Call) -> Any:
    """transposed(matrix): a view, not conjugated."""
    first, shape, steps = _fields(call)
    return _make(call, first, shape[::-1], steps[::-1])


@primitive(lambda matrix, *bounds: matrix, MatrixType, *[types.Integer] * 4)
def block(call: Call) -> Any:
    """block(matrix, first_row, first_column, rows, columns): a view."""
    first = _entry(call, call.scalar(1), call.scalar(2))
    return _make(call, first, [call.scalar(3), call.scalar(4)], _fields(call)[2])


@primitive(lambda matrix: matrix.entry, MatrixType)
def zero_of(call: Call) -> Any:
    """zero_of(matrix): zero in the type of its entries."""
    return call.context.get_constant_null(call.result)


@primitive(lambda matrix: types.boolean, MatrixType)
def is_complex(call: Call) -> Any:
    """is_complex(matrix): a constant, so the branch not taken costs nothing."""
    return call.context.get_constant(types.boolean, call.kinds[0].entry == COMPLEX)


def _matrix_like(scratch: types.Array, rows: types.Type, columns: types.Type, like: types.Type) -> MatrixType:
    return MatrixType(COMPLEX if isinstance(getattr(like, "dtype", like), types.Complex) else REAL)


@primitive(_matrix_like, types.Array, types.Integer, types.Integer, types.Type)
def allocate(call: Call) -> Any:
    """allocate(scratch, rows, columns, like): a new matrix, complex if the number or array `like` is.

    `scratch` is int64, and its first element counts the elements in use. Check `has_room` before touching the matrix.
    """
    builder, rows, columns = call.builder, call.scalar(1), call.scalar(2)
    counter = call.address(0, rows.type(0))
    used = builder.load(counter)
    entry_size = rows.type(LANES * (2 if call.result.entry == COMPLEX else 1))
    builder.store(builder.add(used, builder.mul(builder.mul(rows, columns), entry_size)), counter)
    first = builder.bitcast(call.address(0, used), call.context.get_value_type(call.result.entry).as_pointer())
    return _make(call, first, [rows, columns], [columns, rows.type(1)])


@part
def has_room(scratch: np.ndarray) -> bool:
    """Whether all that was allocated lies inside `scratch`. If not, a kernel returns at once and is called again."""
    return scratch[0] <= len(scratch)


class Scratch(threading.local):
    """Working memory for kernels, one piece for each thread, grown to whatever they allocate."""

    def __init__(self) -> None:
        self._memory = np.zeros(LANES, np.int64)

    @property
    def memory(self) -> np.ndarray:
        return self._memory

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Calls `kernel(scratch, *arguments)`."""
        while True:
            self._memory[0] = LANES
            kernel(self._memory, *arguments)
            if (needed := int(self._memory[0])) <= len(self._memory):
                return
            memory = np.zeros(needed + LANES, np.int64)
            self._memory = memory[-memory.ctypes.data % _VECTOR_BYTES // memory.itemsize :]


SCRATCH = Scratch()
