"""Parquet: the rows of the CSV, with typed columns, real lists, and each column's unit in its metadata."""

from collections.abc import Iterator, Sequence
from types import NoneType, UnionType
from typing import Any, BinaryIO, get_args, get_origin, get_type_hints

from subbeam.core.errors import InputError, import_extra
from subbeam.core.limits import check_version
from subbeam.reports.report import Report, Target
from subbeam.reports.target_rows import COLUMNS
from subbeam.reports.track_state import TrackState
from subbeam.reports.writers import Record, ReportWriter
from subbeam.storage.files import PathLike, damaged, reading

PARQUET_VERSION = 1
_ROWS_PER_GROUP = 16_384  # about 40 MB while they wait as Python objects
_UNITS = {"m": "m", "mps": "m/s", "deg": "deg", "db": "dB", "hz": "Hz", "ns": "ns"}


def _declared_columns(topic: str) -> dict[str, Any]:
    if topic == "track":
        return {name: kind for name, kind in get_type_hints(TrackState).items() if name != "version"}
    kinds = {**get_type_hints(Report), **get_type_hints(Target), "target": int}
    return {name: kinds[name] for name in (*COLUMNS, "statistics", "thresholds")}


def _arrow_type(arrow: Any, kind: Any) -> Any:
    if isinstance(kind, UnionType):
        (kind,) = set(get_args(kind)) - {NoneType}
    if get_origin(kind) is list:
        return arrow.list_(_arrow_type(arrow, get_args(kind)[0]))
    return {int: arrow.int64(), float: arrow.float64(), str: arrow.string(), bool: arrow.bool_()}[kind]


class ParquetWriter(ReportWriter):
    title, endings, is_binary, extra = "Parquet", (".parquet",), True, ("pyarrow.parquet", "parquet")

    def __init__(self, file: BinaryIO, topic: str | None = None) -> None:
        import pyarrow
        import pyarrow.parquet

        super().__init__(file, topic)
        columns = []
        for name, kind in _declared_columns(self.topics[0]).items():
            unit = _UNITS.get(name.rpartition("_")[2])
            columns.append(pyarrow.field(name, _arrow_type(pyarrow, kind), metadata=unit and {"unit": unit}))
        self._arrow = pyarrow
        self._schema = pyarrow.schema(columns, {"subbeam_version": str(PARQUET_VERSION), "topic": self.topics[0]})
        self._writer = pyarrow.parquet.ParquetWriter(file, self._schema, compression="zstd")
        self._rows: list[Record] = []

    def _write(self, records: Sequence[Record]) -> None:
        for record in records:
            rows: list[Record] = [
                {**record, **target, "target": index} for index, target in enumerate(record["targets"])
            ]
            self._add(rows or [record])

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        self._add(entries)

    def _add(self, rows: Sequence[Record]) -> None:
        for row in rows:
            self._rows.append(row)
            if len(self._rows) == _ROWS_PER_GROUP:
                self._write_group()

    def _write_group(self) -> None:
        rows, self._rows = self._rows, []
        columns = [self._column(field, [row.get(field.name) for row in rows]) for field in self._schema]
        self._writer.write_table(self._arrow.table(columns, schema=self._schema))

    def _column(self, field: Any, values: list[Any]) -> Any:
        try:
            return self._arrow.array(values, field.type)
        except (ValueError, TypeError, OverflowError):  # from another program's feed, or a name that is no UTF-8
            return self._arrow.array([self._fitting(field, value) for value in values], field.type)

    def _fitting(self, field: Any, value: Any) -> Any:
        if isinstance(value, str):
            value = value.encode(errors="backslashreplace").decode()
        try:
            return self._arrow.scalar(value, field.type).as_py()
        except (ValueError, TypeError, OverflowError):
            self.left_out[f"values of {field.name} that are not of its type"] += 1
            return None

    def finish(self) -> None:
        try:
            if self._rows:
                self._write_group()
        finally:
            self._writer.close()


def read_rows(path: PathLike) -> Iterator[dict[str, Any]]:
    """The rows of saved reports, one for each target."""
    parquet, arrow = (import_extra(name, "parquet", "Reading Parquet") for name in ("pyarrow.parquet", "pyarrow"))
    with reading(path) as file:
        try:
            table = parquet.ParquetFile(file)
            about = table.schema_arrow.metadata or {}
            check_version(int(about.get(b"subbeam_version", PARQUET_VERSION)), PARQUET_VERSION, path)
            if about.get(b"topic") == b"track":
                raise InputError(f"{path} holds track entries, not reports. Save it without --topic track.")
            for batch in table.iter_batches(_ROWS_PER_GROUP // 16):
                yield from batch.to_pylist()
        except InputError:
            raise
        except (arrow.ArrowException, OSError, ValueError) as error:
            raise damaged(path, "Parquet", str(error).strip()[:100]) from None
