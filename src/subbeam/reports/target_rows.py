"""Reports as a flat table, with one row for each target."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from operator import itemgetter
from typing import Any

from subbeam.reports.report import Report, Target

_NESTED_KEYS = ("version", "targets", "statistics", "thresholds")
_REPORT_KEYS = tuple(declared.name for declared in fields(Report) if declared.name not in _NESTED_KEYS)
_TARGET_KEYS = tuple(declared.name for declared in fields(Target))


def _in_order_of_release() -> tuple[str, ...]:
    """Programs count columns, so each release's new keys go after all those of the release before."""
    report, target = _REPORT_KEYS, _TARGET_KEYS
    flags, doppler = report.index("flags") + 1, report.index("doppler_hz") + 1
    bearing = target.index("track_bearing_deg") + 1
    return (*report[:flags], "target", *target[:bearing], *report[flags:doppler], *target[bearing:], *report[doppler:])


COLUMNS = _in_order_of_release()
_in_columns = itemgetter(*map((*_REPORT_KEYS, "target", *_TARGET_KEYS).index, COLUMNS))


def target_rows(record: Mapping[str, Any]) -> Iterator[list[Any]]:
    """The rows of one report, in the order of `COLUMNS`. A report of no target has one row, with no direction."""
    values = (record.get(key) for key in _REPORT_KEYS)
    shared = [" ".join(map(str, value)) if isinstance(value, list) else value for value in values]
    if not record["targets"]:
        yield list(_in_columns([*shared, None, *(None for _ in _TARGET_KEYS)]))
    for index, target in enumerate(record["targets"]):
        yield list(_in_columns([*shared, index, *map(target.get, _TARGET_KEYS)]))


def target_table(reports: Iterable[Report | Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Columns with one row for each target, as `pandas.DataFrame` takes them, and as `--csv` writes them.

    A report of no target has one row, in which `target` and the target's own columns are None.
    """
    records = (report.to_dict() if isinstance(report, Report) else report for report in reports)
    rows = [row for record in records for row in target_rows(record)]
    return {name: [row[index] for row in rows] for index, name in enumerate(COLUMNS)}
