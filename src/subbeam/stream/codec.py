"""Carries the dataclasses that the stages hand to each other. Nothing is unpickled: only known classes are built."""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache
from typing import Any

import msgpack
import numpy as np

from subbeam.stream.wire import WIRE_VERSION, BadMessage, Frames, check_version, unpack

_ARRAY = 1  # msgpack extension type
_CLASS_KEY = "~"
# A larger array gets a frame of its own and is not copied. For a smaller one, a frame costs more than a copy.
_OWN_FRAME_BYTES = 32 << 10


@cache
def _field_names(cls: type) -> tuple[str, ...]:
    return tuple(declared.name for declared in fields(cls))


@lru_cache(maxsize=4096)
def _packed_layout(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    layout = msgpack.packb([dtype.str, shape])
    return bytes([len(layout)]) + layout


@lru_cache(maxsize=4096)
def _layout(packed: bytes) -> tuple[np.dtype, tuple[int, ...], int]:
    name, shape = msgpack.unpackb(packed)
    if not isinstance(name, str) or name[:1] not in "<>|" or name[1:2] not in "biufc" or not name[2:].isdigit():
        raise ValueError("an array is not of numbers")
    dtype = np.dtype(name)
    return dtype, tuple(shape), math.prod(shape) * dtype.itemsize


def encode(values: dict[str, Any]) -> list[Any]:
    """A header frame, and a frame for each large array. Those arrays must not change afterwards."""
    large: list[Any] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            layout = _packed_layout(value.dtype, value.shape)
            if value.nbytes < _OWN_FRAME_BYTES:
                return tuple.__new__(msgpack.ExtType, (_ARRAY, layout + value.tobytes()))
            large.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return msgpack.ExtType(_ARRAY, layout)
        if isinstance(value, np.generic):
            return value.item()
        if is_dataclass(value):
            cls: type = type(value)
            return {_CLASS_KEY: cls.__name__, **{name: getattr(value, name) for name in _field_names(cls)}}
        raise TypeError(f"{type(value).__name__} cannot be sent")

    return [msgpack.packb({"version": WIRE_VERSION, **values}, default=plain, unicode_errors="surrogatepass"), *large]


def decode(frames: Frames, classes: Iterable[Callable[..., Any]]) -> dict[str, Any]:
    """The inverse of `encode`. Arrays come back aligned and writable, and lists as tuples."""
    known = {cls.__name__: cls for cls in classes}
    large = iter(frames[1:])

    def array(_: int, data: bytes) -> np.ndarray:
        start = data[0] + 1
        dtype, shape, size = _layout(data[1:start])
        if size < _OWN_FRAME_BYTES:
            return np.ndarray(shape, dtype, data, start).copy()
        return np.require(np.frombuffer(next(large), dtype).reshape(shape), requirements=["A", "W"])

    def instance(values: dict[str, Any]) -> Any:
        return known[values.pop(_CLASS_KEY)](**values) if _CLASS_KEY in values else values

    try:
        values = unpack(frames[0], ext_hook=array, object_hook=instance, use_list=False, unicode_errors="surrogatepass")
    except (LookupError, StopIteration, MemoryError):
        raise BadMessage("it does not hold the block that this stage takes") from None
    return check_version(values)
