"""Carries the dataclasses that the stages hand to each other. Nothing is unpickled: only known classes are built.

A message is one binary record: its form (classes, names, types and shapes), its plain values, and its arrays at fixed
offsets. Successive blocks mostly share a form, so each end plans it once, and then runs no Python for each field.
"""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache, partial
from operator import attrgetter, itemgetter
from typing import Any

import msgpack
import numpy as np

from subbeam.stream.wire.messages import COPIED_BYTES, PACKERS, BadMessage, Frames

_MOST_FORM_BYTES = 16 << 10
_CACHED_FORMS = 512
_VERSION = 3
_HEADER = struct.Struct("<BIII")  # the version, and the lengths of the form, the plain values and the envelope
# What a member is. A container's own members follow, depth first.
_PLAIN, _ARRAY, _CONTAINER = range(3)
_layout_of, _is_in_order = attrgetter("dtype", "shape"), attrgetter("flags.c_contiguous")
_unpacked = partial(msgpack.unpackb, use_list=False, unicode_errors="surrogatepass")

Getter = Callable[[Any], Sequence[Any]]


def _getter(make: Callable[..., Any], keys: Sequence[Any]) -> Getter:
    """An `itemgetter` or `attrgetter` that gives a tuple for any number of keys."""
    return make(*keys) if len(keys) > 1 else lambda value: tuple(make(key)(value) for key in keys)


@cache
def _members(cls: type) -> tuple[tuple[str, ...], Getter]:
    names = getattr(cls, "_fields", None) or tuple(declared.name for declared in fields(cls))
    return names, _getter(attrgetter, names)


def _kind(cls: type) -> int:
    if cls is dict or is_dataclass(cls) or hasattr(cls, "_fields"):
        return _CONTAINER
    return _ARRAY if issubclass(cls, np.ndarray) else _PLAIN


@lru_cache(maxsize=_CACHED_FORMS)
def _sorter(cls: type, names: tuple[str, ...], types: tuple[type, ...]) -> tuple[bytes, Getter, Getter, Getter]:
    """A container's part of the form, and what picks out its members of each kind."""
    kinds = [_kind(each) for each in types]
    places = [[at for at, kind in enumerate(kinds) if kind == wanted] for wanted in (_PLAIN, _ARRAY, _CONTAINER)]
    return msgpack.packb([cls.__name__, names, kinds]), *(_getter(itemgetter, each) for each in places)  # type: ignore[return-value]


def _small_order(layouts: Sequence[tuple[np.dtype, tuple[int, ...]]]) -> list[int]:
    """The arrays that share the first frame: the widest type first, so that all are aligned."""
    small = [at for at, (dtype, shape) in enumerate(layouts) if math.prod(shape) * dtype.itemsize < COPIED_BYTES]
    return sorted(small, key=lambda at: -layouts[at][0].itemsize)


@lru_cache(maxsize=_CACHED_FORMS)
def _sending_plan(outline: tuple[bytes, ...], layouts: tuple[Any, ...]) -> tuple[bytes, Getter, list[int]]:
    form = msgpack.packb([outline, [(dtype.str, shape) for dtype, shape in layouts]])
    small = _small_order(layouts)
    return form, _getter(itemgetter, small), [at for at in range(len(layouts)) if at not in small]


def _record(topic: bytes, start: tuple[bytes, bytes], envelope: Any, small: Iterable[Any]) -> bytes:
    packed = PACKERS.for_us.pack(envelope)
    return b"".join([topic, _HEADER.pack(_VERSION, *map(len, start), len(packed)), *start, packed, *small])


class Writer:
    """The sending end of a link. An object of a class in `sent_once` is left out while it stays the same."""

    def __init__(self, topic: bytes = b"", sent_once: Iterable[type] = ()) -> None:
        self._topic, self._kept = topic, dict[type, Any].fromkeys(sent_once)

    def encode(self, block: Any, envelope: Any = None) -> list[Any]:
        """A frame that starts with the topic, and one for each large array. Those arrays must not change afterwards.

        `envelope` holds plain values.
        """
        outline: list[bytes] = []
        values: list[Any] = []
        arrays: list[np.ndarray] = []
        waiting, kept = [block], self._kept
        while waiting:
            cls: Any = type(container := waiting.pop())
            if cls in kept:
                if kept[cls] is container:
                    outline.append(PACKERS.for_us.pack([cls.__name__, None, None]))
                    continue
                kept[cls] = container
            if cls is dict:
                names, members = tuple(container), tuple(container.values())
            else:
                names, members_of = _members(cls)
                members = members_of(container)  # type: ignore[assignment]
            part, plain_ones, array_ones, containers = _sorter(cls, names, tuple(map(type, members)))
            outline.append(part)
            values += plain_ones(members)
            arrays += array_ones(members)
            waiting += containers(members)
        form, small_ones, large = _sending_plan(tuple(outline), tuple(map(_layout_of, arrays)))
        start, small = (form, PACKERS.for_us.pack(values)), small_ones(arrays)
        is_packed = all(map(_is_in_order, small))
        first = _record(self._topic, start, envelope, small if is_packed else map(np.ndarray.tobytes, small))
        return [first, *(np.ascontiguousarray(arrays[at]).reshape(-1).view(np.uint8).data for at in large)]


def _layout(name: str, shape: tuple[int, ...]) -> tuple[np.dtype, tuple[int, ...]]:
    if name[:1] not in "<>|" or name[1:2] not in "biufc" or not name[2:].isdigit():
        raise ValueError("an array is not of numbers")
    if not all(type(size) is int and size >= 0 for size in shape):
        raise ValueError("a shape is not of whole numbers")
    return np.dtype(name), shape


def _maker(cls: Any, names: tuple[str, ...]) -> Callable[[Sequence[Any]], Any]:
    if cls is dict:
        return lambda members: dict(zip(names, members, strict=True))
    if names != _members(cls)[0]:
        raise ValueError("a class has other fields")
    if hasattr(cls, "_make"):
        return cls._make
    # A frozen dataclass sets its fields slowly, so its __init__ is called only where that checks something.
    if hasattr(cls, "__post_init__") or not cls.__dataclass_params__.init:
        return lambda members: cls(**dict(zip(names, members, strict=True)))

    def make(members: Sequence[Any]) -> Any:
        instance = object.__new__(cls)
        instance.__dict__.update(zip(names, members, strict=True))
        return instance

    return make


@lru_cache(maxsize=_CACHED_FORMS)
def _receiving_plan(form: bytes, classes: tuple[type, ...]) -> tuple[int, list[Any], list[Any], list[Any]]:
    """How many plain values there are, how to view the small arrays and the large, and how to build each container.

    All these go into one list, in that order, from which each container picks its members.
    """
    if len(form) > _MOST_FORM_BYTES:
        raise ValueError("the form is too long")
    packed_outline, described = msgpack.unpackb(form, use_list=False)
    outline = [msgpack.unpackb(part, use_list=False) for part in packed_outline]
    layouts, known = [_layout(*each) for each in described], {cls.__name__: cls for cls in (dict, *classes)}
    order, small, offset = _small_order(layouts), [], 0
    for dtype, shape in (layouts[at] for at in order):
        small.append((shape, dtype, offset))
        offset += math.prod(shape) * dtype.itemsize
    order += [at for at in range(len(layouts)) if at not in order]
    plains = sum(tuple(kinds or ()).count(_PLAIN) for _, _, kinds in outline)
    places = {_PLAIN: iter(range(plains)), _ARRAY: (plains + order.index(at) for at in range(len(layouts)))}
    parts, steps = iter(outline), list[Any]()

    def plan_next() -> int:
        name, names, kinds = next(parts)
        members = [0 if kind == _CONTAINER else next(places[kind]) for kind in kinds or ()]
        for at in reversed(range(len(members))):
            members[at] = plan_next() if kinds[at] == _CONTAINER else members[at]
        steps.append((known[name], None if names is None else _maker(known[name], names), _getter(itemgetter, members)))
        return plains + len(layouts) + len(steps) - 1

    plan_next()
    return plains, small, [layouts[at] for at in order[len(small) :]], steps


class Reader:
    """The receiving end."""

    def __init__(self, classes: tuple[type, ...], topic: bytes = b"", sent_once: Iterable[type] = ()) -> None:
        self._classes, self._topic = classes, topic
        self._kept = dict[type, Any].fromkeys(sent_once)

    def decode(self, frames: Frames) -> tuple[Any, Any]:
        """The block and its envelope. Arrays come back aligned and writable, and lists as tuples."""
        try:
            record, form_at = frames[0], len(self._topic) + _HEADER.size
            version, form_bytes, plain_bytes, envelope_bytes = _HEADER.unpack_from(record, len(self._topic))
            if version != _VERSION:
                raise ValueError
            arrays_at = (envelope_at := form_at + form_bytes + plain_bytes) + envelope_bytes
            start, content = bytes(record[form_at:envelope_at]), record[arrays_at:]
            block = self._built(start, form_bytes, bytearray(content), frames[1:])
            return block, _unpacked(record[envelope_at:arrays_at])
        except (ValueError, TypeError, LookupError, StopIteration, RuntimeError, OverflowError, struct.error):
            raise BadMessage("it does not hold the block that this stage takes; run one version of subbeam") from None

    def _built(self, start: bytes, form_bytes: int, memory: bytearray, frames: Frames) -> Any:
        plains, small, large, steps = _receiving_plan(start[:form_bytes], self._classes)
        values, kept = [*_unpacked(start[form_bytes:])], self._kept
        if len(values) != plains:
            raise ValueError
        values += [np.ndarray(shape, dtype, memory, offset) for shape, dtype, offset in small]
        for frame, (dtype, shape) in zip(frames, large, strict=True):
            array = np.frombuffer(frame, dtype).reshape(shape)
            values.append(array if array.flags.aligned and array.flags.writeable else array.copy())
        for cls, make, members in steps:
            if (container := make(members(values)) if make else kept[cls]) is None:
                raise LookupError
            values.append(container)
            if make and cls in kept:
                kept[cls] = container
        return values[-1]
