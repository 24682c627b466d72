"""Writes a table of reports as a msgpack list, with no Python for each report.

Every report is laid out in one row of a byte matrix, as wide as the longest. A mask drops what a report does not use.
"""

from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from subbeam.core.flags import flag_words
from subbeam.reports.report import REPORT_VERSION
from subbeam.reports.table import NULL_INTEGER, REPORT_KEYS, TARGET_KEYS, ReportTable

_NIL, _FLOAT64, _INT64, _ARRAY16 = 0xC0, 0xCB, 0xD3, 0xDC
# Below this, building the matrix takes longer than packing report by report.
_FEWEST_ROWS = 48


class _Rows:
    """Collects the pieces of many msgpack values of one form, from left to right."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._template = bytearray()
        self._fills: list[tuple[int, np.ndarray]] = []
        self._masks: list[tuple[int, int, np.ndarray]] = []

    def constant(self, packed: bytes) -> None:
        self._template += packed

    def varying(self, values: np.ndarray, keep: np.ndarray | None = None) -> None:
        """Appends (rows, width) bytes. `keep` broadcasts to that shape."""
        start, width = len(self._template), values.shape[1]
        self._template += bytes(width)
        self._fills.append((start, values))
        if keep is not None:
            self._masks.append((start, start + width, keep))

    def numbers(self, column: np.ndarray) -> None:
        is_float = column.dtype.kind == "f"
        null = np.isnan(column) if is_float else column == NULL_INTEGER
        tag = _FLOAT64 if is_float else _INT64
        digits = _bytes_of(column, ">f8" if is_float else ">i8")
        if null.any():
            self.varying(np.where(null, _NIL, tag)[:, None])
            self.varying(digits, ~null[:, None])
        else:
            self.constant(bytes([tag]))
            self.varying(digits)

    def lists(self, lengths: np.ndarray, items: "_Rows") -> None:
        """Appends a list to each row, taking the next `lengths[row]` of `items`."""
        self.constant(bytes([_ARRAY16]))
        self.varying(_bytes_of(lengths, ">u2"))
        values, keep = items.matrix()
        first = np.cumsum(lengths) - lengths
        for place in range(int(lengths.max())):
            present = place < lengths
            item = np.where(present, first + place, 0)
            self.varying(values[item], keep[item] & present[:, None])

    def choices(self, column: np.ndarray, plain: Callable[[Any], Any]) -> None:
        """Appends `plain(value)` for a column that holds few different values."""
        distinct, which = np.unique(column, return_inverse=True)
        packed = [msgpack.packb(plain(value)) for value in distinct]
        lengths = np.array([len(value) for value in packed])
        padded = np.array(packed, f"S{lengths.max()}").view(np.uint8).reshape(len(packed), -1)
        self.varying(padded[which], np.arange(lengths.max()) < lengths[which, None])

    def matrix(self) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty((self._rows, len(self._template)), np.uint8)
        values[:] = np.frombuffer(self._template, np.uint8)
        keep = np.ones(values.shape, bool)
        for start, piece in self._fills:
            values[:, start : start + piece.shape[1]] = piece
        for start, stop, mask in self._masks:
            keep[:, start:stop] = mask
        return values, keep


def _bytes_of(column: np.ndarray, dtype: str) -> np.ndarray:
    return column.astype(dtype)[:, None].view(np.uint8)


def _targets(table: ReportTable) -> _Rows:
    rows = _Rows(int(table.columns["count"].sum()))
    rows.constant(msgpack.Packer().pack_map_header(len(TARGET_KEYS)))
    for key in TARGET_KEYS:
        rows.constant(msgpack.packb(key))
        if key in table.target_columns:
            rows.numbers(table.target_columns[key])
        else:
            rows.constant(bytes([_NIL]))
    return rows


def _append_value(rows: _Rows, table: ReportTable, key: str) -> None:
    column = table.columns.get(key)
    if key == "targets":
        rows.lists(table.columns["count"], _targets(table))
    elif column is None:
        absent: Any = [] if key.endswith("_channels") else None
        value = {"version": REPORT_VERSION, "stream": table.stream}.get(key, absent)
        rows.constant(msgpack.packb(value, unicode_errors="replace"))
    elif key == "flags":
        rows.choices(column, lambda bits: flag_words(int(bits)))
    elif column.dtype == bool:
        as_bytes = np.ascontiguousarray(column).view(f"V{column.shape[1]}")[:, 0]
        rows.choices(as_bytes, lambda named: np.flatnonzero(np.frombuffer(named.tobytes(), bool)).tolist())
    elif column.ndim == 2:
        present = ~np.isnan(column)
        items = _Rows(int(present.sum()))
        items.numbers(column[present])
        rows.lists(present.sum(axis=1), items)
    else:
        rows.numbers(column)


def pack_reports(table: ReportTable, reports_per_message: int) -> list[bytes]:
    """msgpack lists that together unpack to `table.records()`."""
    starts = range(0, len(table), reports_per_message)
    if len(table) < _FEWEST_ROWS:
        records = table.records()
        return [msgpack.packb(records[at : at + reports_per_message], unicode_errors="replace") for at in starts]
    packer = msgpack.Packer()
    rows = _Rows(len(table))
    rows.constant(packer.pack_map_header(len(REPORT_KEYS)))
    for key in REPORT_KEYS:
        rows.constant(packer.pack(key))
        _append_value(rows, table, key)
    values, keep = rows.matrix()
    pieces = [(values[at : at + reports_per_message], keep[at : at + reports_per_message]) for at in starts]
    return [packer.pack_array_header(len(piece)) + piece[mask].tobytes() for piece, mask in pieces]
