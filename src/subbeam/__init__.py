"""Counts and locates radar targets that are closer together than a beamwidth.

The names in `__all__`, `StoneSoupReader` and `subbeam.theory` are the public interface. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subbeam.arrays.array import Array
    from subbeam.beams.ordinary import ordinary_beams
    from subbeam.errors import InputError
    from subbeam.formats.array_file import load_array, save_array
    from subbeam.formats.report_schema import report_schema
    from subbeam.formats.resolving import resolve_file
    from subbeam.formats.target_rows import target_table
    from subbeam.pipeline import resolve
    from subbeam.reports.report import Report, Target
    from subbeam.stream.subscriber import subscribe

__version__ = "0.1.0"
__all__ = [
    "Array",
    "InputError",
    "Report",
    "Target",
    "load_array",
    "ordinary_beams",
    "report_schema",
    "resolve",
    "resolve_file",
    "save_array",
    "subscribe",
    "target_table",
]

# Imported on first use, so that `subbeam --help` and a plain subscriber do not wait for numba.
_HOMES = {
    "Array": "subbeam.arrays.array",
    "InputError": "subbeam.errors",
    "Report": "subbeam.reports.report",
    "StoneSoupReader": "subbeam.formats.stone_soup",  # not in __all__, since it needs an extra
    "Target": "subbeam.reports.report",
    "load_array": "subbeam.formats.array_file",
    "ordinary_beams": "subbeam.beams.ordinary",
    "report_schema": "subbeam.formats.report_schema",
    "resolve": "subbeam.pipeline",
    "resolve_file": "subbeam.formats.resolving",
    "save_array": "subbeam.formats.array_file",
    "subscribe": "subbeam.stream.subscriber",
    "target_table": "subbeam.formats.target_rows",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return import_module("subbeam.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'subbeam' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
