"""Counts and locates radar targets that are closer together than a beamwidth.

The names in `__all__` and in `subbeam.theory` are the public interface. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subbeam.arrays.array import Array
    from subbeam.errors import InputError
    from subbeam.pipeline import resolve
    from subbeam.reports.report import Report, Target

__version__ = "0.1.0"
__all__ = ["Array", "InputError", "Report", "Target", "resolve"]

# Imported on first use, so that `subbeam --help` and a plain subscriber do not wait for numba.
_HOMES = {
    "Array": "subbeam.arrays.array",
    "InputError": "subbeam.errors",
    "Report": "subbeam.reports.report",
    "Target": "subbeam.reports.report",
    "load_array": "subbeam.formats.array_file",
    "resolve": "subbeam.pipeline",
    "subscribe": "subbeam.stream.subscriber",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return import_module("subbeam.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'subbeam' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
