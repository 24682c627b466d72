"""Many reports held in columns. `Report` objects are made only when asked for."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import accumulate, chain, compress, repeat
from operator import and_, eq, ne, setitem
from typing import Any, Protocol, TypeVar, overload

import numpy as np

from subbeam.core.blocks import NO_TIME
from subbeam.core.flags import flag_words
from subbeam.reports.report import REPORT_VERSION, Report, Target
from subbeam.reports.track_state import STATES, TRACK_KEYS, TRACK_VERSION, TrackState

Made = TypeVar("Made")
REPORT_KEYS = tuple(declared.name for declared in fields(Report))
TARGET_KEYS = tuple(declared.name for declared in fields(Target))
# An integer column holds this where the report has null. A float column holds NaN.
NULL_INTEGER = int(NO_TIME)
_NULL_TARGET: dict[str, Any] = dict.fromkeys(TARGET_KEYS)
_NULL_REPORT: dict[str, Any] = dict.fromkeys(REPORT_KEYS) | {"version": REPORT_VERSION}
_NULL_ENTRY: dict[str, Any] = dict.fromkeys(TRACK_KEYS) | {"version": TRACK_VERSION}
# Few enough for their objects to stay in the cache, and to die before the garbage collector walks them twice.
_ROWS_AT_ONCE = 256
# Up to this length plain Python beats numpy's fixed costs, which a live feed would pay for every dwell.
FEW_ROWS = 8
_NOT_NULL = partial(ne, NULL_INTEGER)


def _plain(column: np.ndarray) -> list[Any]:
    null = np.isnan(column) if column.dtype.kind == "f" else column == NULL_INTEGER
    return (np.where(null, None, column) if null.any() else column).tolist()  # type: ignore[call-overload]


def _split(values: list[Any], lengths: np.ndarray) -> list[list[Any]]:
    ends = list(accumulate(lengths.tolist()))
    return [values[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _filled(template: dict[str, Any], columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """A copy of `template` for each row. The loops run inside `map`, which takes a third of the time."""
    rows = list(map(dict.copy, repeat(template, len(next(iter(columns.values()), ())))))
    for key, values in columns.items():
        deque(map(setitem, rows, repeat(key), values), 0)
    return rows


def _row_by_row(template: dict[str, Any], columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """As `_filled`, for a few rows. A value that is a list is left as it is."""
    keys = [key for key in columns if key in template]
    return [
        template | dict(compress(zip(keys, row, strict=True), map(and_, map(eq, row, row), map(_NOT_NULL, row))))
        for row in zip(*[columns[key].tolist() for key in keys], strict=True)
    ]


def filled_rows(template: dict[str, Any], columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """A copy of `template` for each row of the columns, with their values for its keys."""
    if len(next(iter(columns.values()), ())) <= FEW_ROWS:
        return _row_by_row(template, columns)
    return _filled(template, {key: _plain(column) for key, column in columns.items() if key in template})


class TrackEntries(Protocol):
    """Entries of the `track` topic that have yet to be worked out."""

    @property
    def stream(self) -> str: ...
    @property
    def count(self) -> int: ...

    def columns(self) -> dict[str, np.ndarray]:
        """Key to (count,), null as in a table. `state` indexes `STATES`, and `flags` holds `Flag` bits.

        `covariance` is (count, n, n), with NaN in the last rows and columns where the velocity is null.
        """


def entry_records(stream: str, columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """The JSON and msgpack form of `TrackEntries.columns`."""
    numbers = {key: column for key, column in columns.items() if key != "covariance"}
    records = filled_rows(_NULL_ENTRY | {"stream": stream}, numbers)
    for record in records:
        record["state"], record["flags"] = STATES[record["state"]], [*flag_words(record["flags"])]
    if (matrices := columns.get("covariance")) is not None:
        for record, size, rows in zip(records, (~np.isnan(matrices[:, 0])).sum(axis=1), matrices.tolist(), strict=True):
            record["covariance"] = [row[:size] for row in rows[:size]] or None
    return records


def _records_of(entries: Sequence[TrackEntries]) -> list[dict[str, Any]]:
    return [record for each in entries for record in entry_records(each.stream, each.columns())]


def _instances(cls: type[Made], attributes: list[dict[str, Any]]) -> list[Made]:
    """A frozen dataclass's own constructor would set each attribute through a call."""
    made: list[Any] = list(map(object.__new__, repeat(cls, len(attributes))))
    deque(map(vars(cls)["__dict__"].__set__, made, attributes), 0)
    return made


def _joined(parts: list[dict[str, np.ndarray]], counted: str) -> dict[str, np.ndarray]:
    """A column that some part lacks is null there, for as many rows as its column `counted` has."""

    def column_of(part: dict[str, np.ndarray], key: str, like: np.ndarray) -> np.ndarray:
        if key in part:
            return part[key]
        null = {"b": False, "f": np.nan}.get(like.dtype.kind, NULL_INTEGER)
        return np.full((len(part.get(counted, ())), *like.shape[1:]), null)

    shapes = {key: column for part in parts for key, column in part.items()}
    return {key: np.concatenate([column_of(part, key, like) for part in parts]) for key, like in shapes.items()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReportTable(Sequence[Report]):
    """Reports of one stream, by dwell and then by cell. A key without a column is null in every report.

    Attributes:
        columns: Report key to (rows,) int64 or float64; `flags` holds `Flag` bits. `statistics` and `thresholds`
            are (rows, steps), padded with NaN. `dead_channels` and `clipping_channels` are (rows, channels) bool,
            and are absent when no channel is named.
        target_columns: Target key to (targets,): the targets of all rows one after another, `count` for each row.
        entries: What `tracks` gives. They belong to the dwells and not to the rows, so a slice keeps them all.
        dwell_columns: What `pointings` gives, if the array has a heading.
    """

    stream: str
    total_cells: int
    end: bool
    columns: dict[str, np.ndarray]
    target_columns: dict[str, np.ndarray]
    entries: tuple[TrackEntries, ...] = ()
    dwell_columns: dict[str, np.ndarray] | None = None

    @classmethod
    def empty(cls, stream: str = "", total_cells: int = 1, end: bool = False) -> "ReportTable":
        no_rows = {key: np.zeros(0, np.int64) for key in ("count", "cell", "first_pulse", "flags")}
        return cls(stream=stream, total_cells=total_cells, end=end, columns=no_rows, target_columns={})

    def __len__(self) -> int:
        return len(self.columns["count"])

    @overload
    def __getitem__(self, index: int) -> Report: ...
    @overload
    def __getitem__(self, index: slice) -> "ReportTable": ...
    def __getitem__(self, index: int | slice) -> "Report | ReportTable":
        rows = range(len(self))[index]
        if isinstance(rows, range):
            return self.take(np.array(rows, np.int64))
        return (self if len(self) == 1 else self.take(np.array([rows])))._reports()[0]

    def __iter__(self) -> Iterator[Report]:
        if len(self) <= _ROWS_AT_ONCE:
            return iter(self._reports())
        parts = (self._between(start, start + _ROWS_AT_ONCE) for start in range(0, len(self), _ROWS_AT_ONCE))
        return chain.from_iterable(map(ReportTable._reports, parts))

    def _between(self, start: int, stop: int) -> "ReportTable":
        first = int(self.first_targets()[start])
        targets = slice(first, first + int(self.columns["count"][start:stop].sum()))
        return replace(
            self,
            columns={key: column[start:stop] for key, column in self.columns.items()},
            target_columns={key: column[targets] for key, column in self.target_columns.items()},
        )

    def _reports(self) -> list[Report]:
        return _instances(Report, self._dicts(_instances(Target, self._target_dicts())))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<{len(self)} reports with {int(self.columns['count'].sum())} targets>"

    def with_columns(self, **columns: np.ndarray) -> "ReportTable":
        """The same reports with further columns, or other ones. `count` must stay."""
        table = object.__new__(ReportTable)
        vars(table).update(vars(self), columns=self.columns | columns)
        return table

    def tracks(self) -> list[TrackState]:
        """One entry for each track at each visit of the beam that these dwells completed, and one where it ended."""
        return _instances(TrackState, self.track_records())

    def track_records(self) -> list[dict[str, Any]]:
        """Each of `tracks` in its JSON and msgpack form."""
        return _records_of(self.entries)

    def pointings(self) -> dict[str, np.ndarray]:
        """Each dwell's `first_pulse`, `time_ns` and the beam's `bearing_deg`. There are none without a heading."""
        none = np.zeros(0, np.int64)
        return self.dwell_columns or {"first_pulse": none, "time_ns": none, "bearing_deg": np.zeros(0)}

    def first_targets(self) -> np.ndarray:
        """(rows,) where each row's targets start in `target_columns`."""
        if "_first_targets" not in vars(self):
            vars(self)["_first_targets"] = np.cumsum(self.columns["count"]) - self.columns["count"]
        return vars(self)["_first_targets"]

    def take(self, rows: np.ndarray) -> "ReportTable":
        """The reports at the integer indices `rows`."""
        counts = self.columns["count"][rows]
        targets = np.repeat(self.first_targets()[rows] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return replace(
            self,
            columns={key: column[rows] for key, column in self.columns.items()},
            target_columns={key: column[targets] for key, column in self.target_columns.items()},
        )

    def published(self) -> "ReportTable":
        """What is published and printed: with more than one cell, the empty cells are left out."""
        return self.take(np.flatnonzero(self.columns["count"])) if self.total_cells > 1 else self

    def records(self) -> list[dict[str, Any]]:
        """Each report in its JSON and msgpack form."""
        return self._dicts(self._target_dicts())

    def _target_dicts(self) -> list[dict[str, Any]]:
        return filled_rows(_NULL_TARGET, self.target_columns)

    def _few_dicts(self, targets: list[Any]) -> list[dict[str, Any]]:
        records, first = _row_by_row(_NULL_REPORT, self.columns), 0
        for record in records:
            record["stream"], record["flags"] = self.stream, [*flag_words(record["flags"] or 0)]
            record["targets"], first = targets[first : first + record["count"]], first + record["count"]
            for key in ("statistics", "thresholds"):
                record[key] = record[key] and [value for value in record[key] if value == value]
            for key in ("dead_channels", "clipping_channels"):
                record[key] = [channel for channel, named in enumerate(record[key] or ()) if named]
        return records

    def _dicts(self, targets: list[Any]) -> list[dict[str, Any]]:
        if len(self) <= FEW_ROWS:
            return self._few_dicts(targets)
        present = {key: self._values(key) for key in _NULL_REPORT if key in self.columns or key.endswith("_channels")}
        present["targets"] = _split(targets, self.columns["count"])
        return _filled(_NULL_REPORT | {"stream": self.stream}, present)

    def _values(self, key: str) -> list[Any]:
        column = self.columns.get(key)
        if column is None:
            return [[] for _ in range(len(self))]
        if key == "flags":
            return [[*flag_words(bits)] if bits else [] for bits in column.tolist()]
        if column.dtype == bool:
            return _split(np.nonzero(column)[1].tolist(), column.sum(axis=1))
        if column.ndim == 2:
            present = ~np.isnan(column)
            return _split(column[present].tolist(), present.sum(axis=1))
        return _plain(column)

    @classmethod
    def concatenate(cls, tables: Sequence["ReportTable"]) -> "ReportTable":
        """One table from one or more tables of the same stream and settings."""
        filled = [table for table in tables if len(table)] or [tables[-1]]
        return replace(
            filled[-1],
            end=tables[-1].end,
            columns=_joined([table.columns for table in filled], "count"),
            target_columns=_joined([table.target_columns for table in filled], "u"),
            entries=tuple(entries for table in tables for entries in table.entries),
            dwell_columns=_joined([table.dwell_columns for table in tables if table.dwell_columns], "time_ns") or None,
        )


def with_targets(table: ReportTable, columns: dict[str, np.ndarray]) -> ReportTable:
    """The same reports with further columns for their targets, or other ones."""
    changed = object.__new__(ReportTable)
    vars(changed).update(vars(table), target_columns=table.target_columns | columns)
    return changed


def add_entries(table: ReportTable, *entries: TrackEntries, first: bool = False) -> None:
    """For whoever has just made `table`."""
    vars(table)["entries"] = entries + table.entries if first else table.entries + entries


class ReportList(list[Report]):
    """The reports of several streams, which one table cannot hold."""

    def __init__(self, tables: Sequence[ReportTable] = ()) -> None:
        super().__init__(chain.from_iterable(tables))
        self._entries = [entries for table in tables for entries in table.entries]

    def tracks(self) -> list[TrackState]:
        """As `ReportTable.tracks`."""
        return _instances(TrackState, _records_of(self._entries))


def joined_reports(tables: Sequence[ReportTable]) -> ReportTable | ReportList:
    return ReportList(tables) if len({table.stream for table in tables}) > 1 else ReportTable.concatenate(tables)
