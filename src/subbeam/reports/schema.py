"""The JSON Schema of a report, made from the report's own declaration."""

from dataclasses import MISSING, fields
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from subbeam.reports.report import REPORT_VERSION, Report, Target

_JSON_TYPES = {int: "integer", float: "number", str: "string", bool: "boolean", NoneType: "null"}
_COSINE, _BEARING, _NOT_NEGATIVE = {"minimum": -1, "maximum": 1}, {"minimum": 0, "maximum": 360}, {"minimum": 0}
_BOUNDS = {
    "version": {"const": REPORT_VERSION},
    **dict.fromkeys(("u", "v", "correlation_uv"), _COSINE),
    "azimuth_deg": {"minimum": -180, "maximum": 180},
    "elevation_deg": {"minimum": -90, "maximum": 90},
    **dict.fromkeys(("bearing_deg", "track_bearing_deg"), _BEARING),
    "sigma_bearing_deg": _NOT_NEGATIVE,
    **dict.fromkeys(("cell", "first_pulse", "pulses", "count", "noise_power", "sigma_u", "sigma_v"), _NOT_NEGATIVE),
}
# Present in every report since version 1, though they may be null.
_ALWAYS = ("version", "time_ns", "v", "azimuth_deg", "elevation_deg", "sigma_v")


def _of_type(kind: Any) -> dict[str, Any]:
    if kind is Target:
        return _of_class(Target)
    if get_origin(kind) is list:
        return {"type": "array", "items": _of_type(get_args(kind)[0])}
    return {
        "type": [_JSON_TYPES[each] for each in get_args(kind)] if isinstance(kind, UnionType) else _JSON_TYPES[kind]
    }


def _of_class(cls: type) -> dict[str, Any]:
    return {
        "type": "object",
        "description": cls.__doc__,
        "required": [
            each.name for each in fields(cls) if each.name in _ALWAYS or each.default is each.default_factory is MISSING
        ],
        "properties": {each.name: _of_type(each.type) | _BOUNDS.get(each.name, {}) for each in fields(cls)},
    }


def report_schema() -> dict[str, Any]:
    """The JSON Schema (draft 2020-12) of one report. It allows further keys, which later releases may add."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "subbeam report", **_of_class(Report)}
