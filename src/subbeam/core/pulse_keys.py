"""What a feed, a file or a caller may say of a block of pulses, and the check of each key."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subbeam.core.checks import DIRECTION, Check, between, checked_value, whole
from subbeam.core.errors import InputError, unknown_name
from subbeam.core.limits import LARGEST_NUMBER, SLOWEST_PULSE_RATE_HZ

# From under the Dead Sea to beyond a geostationary orbit.
_SITE_RULES = between(-90, 90), between(-180, 360), between(-1e4, 1e8)
_LONGEST_BLOCK_S = 1e9


def _site(value: Any) -> tuple[float, ...]:
    if isinstance(value, str | bytes | Mapping):
        raise ValueError
    return tuple(rule.check(number) for rule, number in zip(_SITE_RULES, value, strict=True))


def _ranges(value: Any) -> np.ndarray:
    ranges = np.array(value, float, ndmin=1)
    if ranges.ndim != 1 or np.isinf(ranges).any():
        raise ValueError
    return ranges


def _pulse_times(value: Any) -> np.ndarray:
    times_s = np.array(value, float, ndmin=1)
    if times_s.ndim != 1 or not ((np.abs(times_s) < _LONGEST_BLOCK_S).all() and (np.diff(times_s) > 0).all()):
        raise ValueError
    return times_s - times_s[:1]


HEADING = between(-360, 360)
SITE = Check(_site, "[latitude_deg, longitude_deg, altitude_m], within -90 to 90, -180 to 360 and -1e4 to 1e8", "")
PULSE_TIMES = Check(_pulse_times, "rising times in seconds from the first pulse, one for each pulse", "")
PULSE_KEYS = {
    "first_pulse": whole(0, LARGEST_NUMBER),
    "time_ns": whole(-LARGEST_NUMBER, LARGEST_NUMBER),
    "pulse_rate_hz": between(SLOWEST_PULSE_RATE_HZ, 1e15),
    "frequency_hz": between(1, 1e15),
    "look": DIRECTION,
    "range_m": Check(_ranges, "one finite number for each cell, in metres", ""),
    "heading_deg": HEADING,
    "site": SITE,
    "pulse_times_s": PULSE_TIMES,
}


def checked_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that are not None, each in the type that a `PulseBlock` holds."""
    for name in keys:
        if name not in PULSE_KEYS:
            raise unknown_name("key of a block", name, list(PULSE_KEYS))
    return {name: checked_value(name, PULSE_KEYS[name], value) for name, value in keys.items() if value is not None}


def mean_rate_hz(pulse_times_s: np.ndarray, pulses: int) -> float | None:
    """The pulse rate of a block that gives only its pulses' times. One pulse has none."""
    if len(pulse_times_s) != pulses:
        raise InputError(f"pulse_times_s has {len(pulse_times_s)} times for {pulses} pulses. Give one each.")
    return min(max((pulses - 1) / float(pulse_times_s[-1]), SLOWEST_PULSE_RATE_HZ), 1e15) if pulses > 1 else None
