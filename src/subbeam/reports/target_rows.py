"""Reports as a flat table, with one row for each target."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

from subbeam.reports.report import Report, Target

_NESTED_KEYS = ("version", "targets", "statistics", "thresholds")
_REPORT_KEYS = tuple(declared.name for declared in fields(Report) if declared.name not in _NESTED_KEYS)
_TARGET_KEYS = tuple(declared.name for declared in fields(Target))
# Programs count columns, so a report's later keys go after the target's.
_LEADING = _REPORT_KEYS.index("flags") + 1
COLUMNS = (*_REPORT_KEYS[:_LEADING], "target", *_TARGET_KEYS, *_REPORT_KEYS[_LEADING:])


def target_rows(record: Mapping[str, Any]) -> Iterator[list[Any]]:
    """The rows of one report, in the order of `COLUMNS`. A report of no target has one row, with no direction."""
    values = (record.get(key) for key in _REPORT_KEYS)
    shared = [" ".join(map(str, value)) if isinstance(value, list) else value for value in values]
    before, after = shared[:_LEADING], shared[_LEADING:]
    if not record["targets"]:
        yield [*before, None, *(None for _ in _TARGET_KEYS), *after]
    for index, target in enumerate(record["targets"]):
        yield [*before, index, *(target.get(key) for key in _TARGET_KEYS), *after]


def target_table(reports: Iterable[Report | Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Columns with one row for each target, as `pandas.DataFrame` takes them, and as `--csv` writes them.

    A report of no target has one row, in which `target` and the target's own columns are None.
    """
    records = (report.to_dict() if isinstance(report, Report) else report for report in reports)
    rows = [row for record in records for row in target_rows(record)]
    return {name: [row[index] for row in rows] for index, name in enumerate(COLUMNS)}
