"""Writes a table of reports as msgpack lists, with no Python for each key or report.

Every number takes eight bytes, so reports with the same flags, count and nulls differ only in bytes at fixed places.
Each such form is packed once, as a template into which the numbers of all its reports are copied together.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from subbeam.core.flags import flag_words
from subbeam.reports.report import REPORT_VERSION
from subbeam.reports.table import FEW_ROWS, NULL_INTEGER, REPORT_KEYS, TARGET_KEYS, ReportTable
from subbeam.stream.wire.messages import PACKERS

_FLOAT64, _INT64, _NIL = b"\xcb", b"\xd3", b"\xc0"
_CHANNEL_KEYS = ("dead_channels", "clipping_channels")


class _Slot(NamedTuple):
    """A place in the matrix of numbers, which has a row for each report."""

    key: str
    index: int  # type: ignore[assignment]  # in the key's list, or of the target
    is_float: bool
    of_target: bool


class _Plan:
    """For tables with these columns, each as (key, dtype, shape of a row), and at most so many targets a report."""

    def __init__(self, stream: str, columns: tuple[Any, ...], target_columns: tuple[Any, ...], targets: int) -> None:
        self._stream, self._lists = stream, {key for key, _, shape in columns if shape}
        slots = [
            _Slot(key, at, dtype.kind == "f", False) for key, dtype, shape in columns for at in range(*shape or [1])
        ]
        self.report_slots = len(slots)
        slots += [_Slot(key, at, dtype.kind == "f", True) for at in range(targets) for key, dtype, _ in target_columns]
        self._slots = {(slot.of_target, slot.key, slot.index): (place, slot) for place, slot in enumerate(slots)}
        self.is_integer = np.array([not slot.is_float for slot in slots])
        self.template = lru_cache(maxsize=256)(self._template)

    def _template(self, flags: int, count: int, nulls: bytes) -> tuple[np.ndarray, np.dtype, np.dtype]:
        """A report's bytes; and two record types, of its numbers in the matrix and in those bytes."""
        packer, packed, places, offsets = PACKERS.for_others, bytearray(), [], []

        def is_number(*name: Any) -> bool:
            return name in self._slots and not nulls[self._slots[name][0]]

        def add_number(*name: Any) -> None:
            if not is_number(*name):
                return packed.extend(_NIL)
            place, slot = self._slots[name]
            places.append(8 * place)
            offsets.append(len(packed) + 1)
            packed.extend((_FLOAT64 if slot.is_float else _INT64) + bytes(8))

        constants = {"version": REPORT_VERSION, "stream": self._stream, "flags": flag_words(flags)}
        packed += packer.pack_map_header(len(REPORT_KEYS))
        for key in REPORT_KEYS:
            packed += packer.pack(key)
            if key in constants or key in _CHANNEL_KEYS:
                packed += packer.pack(constants.get(key, ()))
            elif key == "targets":
                packed += packer.pack_array_header(count)
                for target in range(count):
                    packed += packer.pack_map_header(len(TARGET_KEYS))
                    for target_key in TARGET_KEYS:
                        packed += packer.pack(target_key)
                        add_number(True, target_key, target)
            elif key in self._lists:
                present = [name for name in self._slots if name[:2] == (False, key) and is_number(*name)]
                packed += packer.pack_array_header(len(present))
                for name in present:
                    add_number(*name)
            else:
                add_number(False, key, 0)

        def record(number: str, starts: list[int], size: int) -> np.dtype:
            names = [str(start) for start in places]
            return np.dtype({"names": names, "formats": [number] * len(names), "offsets": starts, "itemsize": size})

        return (
            np.frombuffer(packed, np.uint8),
            record("=u8", places, 8 * len(nulls)),
            record(">u8", offsets, len(packed)),
        )


_plan = lru_cache(maxsize=32)(_Plan)


def _outline(columns: dict[str, np.ndarray]) -> tuple[Any, ...]:
    return tuple([(key, column.dtype, column.shape[1:]) for key, column in columns.items()])


def _bits(columns: dict[str, np.ndarray], rows: int) -> np.ndarray:
    """(rows, slots) int64: the bits of the columns, side by side."""
    wide = [
        each if each.itemsize == 8 else each.astype("f8" if each.dtype.kind == "f" else "i8")
        for each in columns.values()
    ]
    return np.frombuffer(b"".join([column.tobytes("F") for column in wide]), np.int64).reshape(-1, rows).T


def _packed_rows(table: ReportTable) -> list[bytes]:
    columns = {key: column for key, column in table.columns.items() if key != "flags" and key not in _CHANNEL_KEYS}
    counts, rows = columns["count"].tolist(), len(table)
    targets = max(counts)
    plan = _plan(table.stream, _outline(columns), _outline(table.target_columns), targets)
    numbers = np.zeros((rows, len(plan.is_integer)), np.int64)
    numbers[:, : plan.report_slots] = _bits(columns, rows)
    if targets:
        present = np.arange(targets) < columns["count"][:, None]
        numbers[:, plan.report_slots :].reshape(rows, targets, -1)[present] = _bits(table.target_columns, sum(counts))
    nulls = np.where(plan.is_integer, numbers == NULL_INTEGER, np.isnan(numbers.view(np.float64)))
    by_form: dict[tuple[int, int, bytes], list[int]] = {}
    forms = zip(table.columns["flags"].tolist(), counts, nulls.view(f"V{nulls.shape[1]}").ravel().tolist(), strict=True)
    for row, form in enumerate(forms):
        by_form.setdefault(form, []).append(row)
    packed = np.empty(rows, object)
    for form, members in by_form.items():
        template, in_matrix, in_template = plan.template(*form)
        filled = template[None].repeat(len(members), 0)
        filled.view(in_template)[:] = numbers.take(members, 0).view(in_matrix)
        packed[members] = filled.view(f"V{len(template)}").ravel()
    packer = PACKERS.for_others
    for key in _CHANNEL_KEYS:
        # These are rare. No text or number can hold the bytes of the key and its empty list.
        for row in np.flatnonzero(table.columns[key].any(axis=1)).tolist() if key in table.columns else ():
            name, channels = packer.pack(key), np.flatnonzero(table.columns[key][row]).tolist()
            packed[row] = packed[row].replace(name + packer.pack(()), name + packer.pack(channels))
    return packed.tolist()


def pack_reports(table: ReportTable, reports_per_message: int) -> list[bytes]:
    """msgpack lists that together unpack to `table.records()`."""
    rows = _packed_rows(table) if len(table) > FEW_ROWS else list(map(PACKERS.for_others.pack, table.records()))
    messages = [rows[at : at + reports_per_message] for at in range(0, len(rows), reports_per_message)]
    return [b"".join([PACKERS.for_others.pack_array_header(len(message)), *message]) for message in messages]
