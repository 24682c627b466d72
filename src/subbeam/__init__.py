"""Counts and locates radar targets that are closer together than a beamwidth.

The names in `__all__`, `StoneSoupReader`, `subbeam.theory` and `subbeam.plugins` are public. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subbeam.arrays.array import Array
    from subbeam.arrays.array_file import load_array, save_array
    from subbeam.arrays.ordinary_beams import ordinary_beams
    from subbeam.batch.pieces import resolve_file
    from subbeam.batch.resolver import Resolver, resolve, resolve_covariance
    from subbeam.core.errors import InputError
    from subbeam.reports.report import Report, Target
    from subbeam.reports.schema import report_schema
    from subbeam.reports.target_rows import target_table
    from subbeam.reports.track_state import TrackState
    from subbeam.stream.links.subscriber import subscribe

__version__ = "0.1.0"
__all__ = [
    "Array",
    "InputError",
    "Report",
    "Resolver",
    "Target",
    "TrackState",
    "load_array",
    "ordinary_beams",
    "report_schema",
    "resolve",
    "resolve_covariance",
    "resolve_file",
    "save_array",
    "subscribe",
    "target_table",
]

# Imported on first use, so that `subbeam --help` and a plain subscriber do not wait for numba.
_HOMES = {
    "Array": "subbeam.arrays.array",
    "InputError": "subbeam.core.errors",
    "Report": "subbeam.reports.report",
    "Resolver": "subbeam.batch.resolver",
    "StoneSoupReader": "subbeam.reports.stone_soup",  # not in __all__, since it needs an extra
    "Target": "subbeam.reports.report",
    "TrackState": "subbeam.reports.track_state",
    "load_array": "subbeam.arrays.array_file",
    "ordinary_beams": "subbeam.arrays.ordinary_beams",
    "report_schema": "subbeam.reports.schema",
    "resolve": "subbeam.batch.resolver",
    "resolve_covariance": "subbeam.batch.resolver",
    "resolve_file": "subbeam.batch.pieces",
    "save_array": "subbeam.arrays.array_file",
    "subscribe": "subbeam.stream.links.subscriber",
    "target_table": "subbeam.reports.target_rows",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return import_module("subbeam.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'subbeam' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
