"""The keys of our own SigMF extension, which hold what a `pulse` message can say."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.array_file import array_from_table
from subbeam.core.errors import InputError
from subbeam.core.flags import flag_bits
from subbeam.core.limits import MOST_CHANNELS
from subbeam.core.pulse_keys import PULSE_KEYS
from subbeam.recordings.embedded import LABEL_KEYS
from subbeam.recordings.reader import Labels, Segment
from subbeam.recordings.sigmf.meta import Fields


def own_array(header: Fields, path: Path) -> Array:
    table = Fields.of(header.get("subbeam:array"), "subbeam:array", header.where).values
    if any(isinstance(value, str) for key, value in table.items() if key not in ("name", "units", "mount")):
        raise header.wrong("subbeam:array", "numbers, with no file named")
    try:
        return array_from_table(table, path.parent, path.stem)
    except InputError as error:
        raise InputError(f"{header.where}: {error}") from None


def _labels(fields: Fields, cells: int) -> Labels:
    labels = {}
    for key, values in Fields.of(fields.get("subbeam:labels"), "subbeam:labels", fields.where).values.items():
        numbers = isinstance(values, list) and all(type(value) is float or value is None for value in values)
        if key not in LABEL_KEYS or not numbers or len(values) != cells or math.inf in map(abs, filter(None, values)):
            raise fields.wrong("subbeam:labels", "a range or a velocity for each cell")
        labels[key] = np.array(values, float)
    return labels


def _checked(fields: Fields, name: str, key: str) -> Any:
    """The value stored as `name`, by the rule for that key of a `pulse` message."""
    try:
        return None if fields.get(name) is None else PULSE_KEYS[key].check(fields.get(name))
    except (ValueError, TypeError, OverflowError):
        raise fields.wrong(name, PULSE_KEYS[key].expects) from None


def with_own_keys(segment: Segment, fields: Fields, cells: int) -> Segment:
    """Our keys are written only where they change."""
    if fields.get("subbeam:stream") is not None:
        origin_pulse = fields.whole("subbeam:origin_pulse", segment.first_pulse, 0, segment.first_pulse)
        segment = replace(segment, stream=str(fields.get("subbeam:stream"))[:1024], origin_pulse=origin_pulse)
    if (look := fields.get("subbeam:look")) is not None:
        segment = replace(segment, look=_checked(fields, "subbeam:look", "look") if look else None)
    if rate_hz := _checked(fields, "subbeam:pulse_rate_hz", "pulse_rate_hz"):
        segment = replace(segment, pulse_rate_hz=rate_hz)
    if fields.get("subbeam:pose") is not None:
        pose = Fields.of(fields.get("subbeam:pose"), "subbeam:pose", fields.where)
        segment = replace(
            segment,
            heading_deg=_checked(pose, "heading_deg", "heading_deg"),
            site=_checked(pose, "site", "site"),
            pose_pulse=min(pose.whole("pulse", segment.first_pulse), segment.first_pulse),
        )
    times_s = _checked(fields, "subbeam:pulse_times_s", "pulse_times_s")
    if times_s is not None or segment.pulse_times_s is not None:
        if times_s is not None and len(times_s) < segment.pulses:  # a recording that was cut off has more
            raise fields.wrong("subbeam:pulse_times_s", "one time for each pulse of its capture")
        segment = replace(segment, pulse_times_s=None if times_s is None else times_s[: segment.pulses])
    if fields.get("subbeam:flags") is not None:
        segment = replace(segment, flags=flag_bits(fields.items("subbeam:flags")))
    if fields.get("subbeam:overdriven") is not None:
        channels = fields.items("subbeam:overdriven")
        segment = replace(
            segment, overdriven=tuple(each for each in channels if type(each) is int and 0 <= each < MOST_CHANNELS)
        )
    return segment if fields.get("subbeam:labels") is None else replace(segment, cell_labels=_labels(fields, cells))
