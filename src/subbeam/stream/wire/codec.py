"""Carries the dataclasses that the stages hand to each other. Nothing is unpickled: only known classes are built.

A value is split into its form (names, classes, types and shapes), its plain values and its arrays. Successive blocks
mostly share a form, so the work on a form is done once and cached.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cache, lru_cache
from typing import Any, NamedTuple

import msgpack
import numpy as np

from subbeam.core.blocks import Fits
from subbeam.stream.wire.messages import WIRE_VERSION, BadMessage, Frames, check_version, unpack

# A larger array gets a frame of its own and is not copied. For a smaller one, a frame costs more than a copy.
_OWN_FRAME_BYTES = 32 << 10
_MOST_FORM_BYTES = 16 << 10
_CACHED_FORMS = 512

# One entry for each key: its name alone for a plain value, (name, dtype, shape) for an array, and (name, class, form)
# for a dataclass or, with the class "", a dict.
Form = tuple[Any, ...]
Builder = Callable[[Iterator[Any], Iterator[np.ndarray]], Any]


class _Layout(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    offset: int | None  # among the small arrays' bytes; None in a frame of its own


@cache
def _field_names(cls: type) -> tuple[str, ...]:
    return getattr(cls, "_fields", None) or tuple(declared.name for declared in fields(cls))


def _split(values: dict[str, Any], plain: list[Any], arrays: list[np.ndarray]) -> Form:
    form: list[Any] = []
    for name, value in values.items():
        kind: type = type(value)
        if isinstance(value, np.ndarray):
            arrays.append(value)
            form.append((name, value.dtype, value.shape))
        elif kind is dict:
            form.append((name, "", _split(value, plain, arrays)))
        elif hasattr(kind, "__dataclass_fields__") or kind is Fits:
            members = {key: getattr(value, key) for key in _field_names(kind)}
            form.append((name, kind.__name__, _split(members, plain, arrays)))
        else:
            plain.append(value)
            form.append(name)
    return tuple(form)


def _array_entries(form: Form) -> Iterator[tuple[np.dtype, tuple[int, ...]]]:
    for _, kind, inner in (entry for entry in form if not isinstance(entry, str)):
        if isinstance(kind, np.dtype):
            yield kind, inner
        else:
            yield from _array_entries(inner)


def _layouts(form: Form) -> tuple[list[_Layout], list[int]]:
    """Each array's layout, and the order of the small ones: the widest type first, so that all are aligned."""
    entries = list(_array_entries(form))
    sizes = [math.prod(shape) * dtype.itemsize for dtype, shape in entries]
    small = [index for index, size in enumerate(sizes) if size < _OWN_FRAME_BYTES]
    small.sort(key=lambda index: -entries[index][0].itemsize)
    offsets, offset = {}, 0
    for index in small:
        offsets[index], offset = offset, offset + sizes[index]
    return [_Layout(*entry, offsets.get(index)) for index, entry in enumerate(entries)], small


def _packable(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return msgpack.ExtType(0, value.str.encode())
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"{type(value).__name__} cannot be sent")


@lru_cache(maxsize=_CACHED_FORMS)
def _sending_plan(form: Form) -> tuple[bytes, list[int], list[int]]:
    layouts, small = _layouts(form)
    large = [index for index, layout in enumerate(layouts) if layout.offset is None]
    return msgpack.packb(form, default=_packable), small, large


def encode(values: dict[str, Any]) -> list[Any]:
    """A header frame, and a frame for each large array. Those arrays must not change afterwards."""
    plain: list[Any] = []
    arrays: list[np.ndarray] = []
    form, small, large = _sending_plan(_split(values, plain, arrays))
    header = {"version": WIRE_VERSION, "form": form, "plain": plain}
    header["arrays"] = b"".join([arrays[index].tobytes() for index in small])
    frames = [np.ascontiguousarray(arrays[index]).reshape(-1).view(np.uint8).data for index in large]
    return [msgpack.packb(header, default=_packable, unicode_errors="surrogatepass"), *frames]


def _numeric_dtype(_: int, name: bytes) -> np.dtype:
    if name[:1] not in b"<>|" or name[1:2] not in b"biufc" or not name[2:].isdigit():
        raise ValueError("an array is not of numbers")
    return np.dtype(name.decode())


def _builder(form: Form, cls: Any, classes: dict[str, Any]) -> Builder:
    """Makes a dict or a `cls` from the plain values and the arrays, each in the order of the form."""
    names = tuple(entry if isinstance(entry, str) else entry[0] for entry in form)
    if cls is not None and names != _field_names(cls):
        raise ValueError("a class has other fields")
    parts: list[Any] = [
        isinstance(entry, str)
        or (not isinstance(entry[1], np.dtype) and _builder(entry[2], classes[entry[1]], classes))
        for entry in form
    ]
    # A frozen dataclass sets its fields slowly, so its __init__ is called only where that checks something.
    checks = cls is not None and (cls is Fits or hasattr(cls, "__post_init__") or not cls.__dataclass_params__.init)

    def build(plain: Iterator[Any], arrays: Iterator[np.ndarray]) -> Any:
        members = [next(plain) if part is True else part(plain, arrays) if part else next(arrays) for part in parts]
        values = dict(zip(names, members, strict=True))
        if cls is None or checks:
            return cls(**values) if checks else values
        instance = object.__new__(cls)
        vars(instance).update(values)
        return instance

    return build


@lru_cache(maxsize=_CACHED_FORMS)
def _receiving_plan(packed: bytes, classes: tuple[type, ...]) -> tuple[list[_Layout], Builder]:
    if len(packed) > _MOST_FORM_BYTES:
        raise ValueError("the form is too long")
    form = msgpack.unpackb(packed, use_list=False, ext_hook=_numeric_dtype)
    if not all(type(size) is int and size >= 0 for _, shape in _array_entries(form) for size in shape):
        raise ValueError("a shape is not of whole numbers")
    return _layouts(form)[0], _builder(form, None, {"": None, **{cls.__name__: cls for cls in classes}})


def _own_frame(frame: Any, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    array = np.frombuffer(frame, dtype).reshape(shape)
    return array if array.flags.aligned and array.flags.writeable else array.copy()


def decode(frames: Frames, classes: tuple[type, ...]) -> dict[str, Any]:
    """The inverse of `encode`. Arrays come back aligned and writable, and lists as tuples."""
    header = check_version(unpack(frames[0], use_list=False, unicode_errors="surrogatepass") if frames else None)
    large = iter(frames[1:])
    try:
        layouts, build = _receiving_plan(header["form"], classes)
        small = bytearray(memoryview(header["arrays"]))
        arrays = [
            _own_frame(next(large), dtype, shape) if offset is None else np.ndarray(shape, dtype, small, offset)
            for dtype, shape, offset in layouts
        ]
        return build(iter(header["plain"]), iter(arrays))
    except (ValueError, TypeError, LookupError, StopIteration, OverflowError, RecursionError):
        raise BadMessage("it does not hold the block that this stage takes") from None
