"""What a container says of each burst of its pulses: the keys of a `pulse` message, as variables."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.flags import Flag
from subbeam.core.limits import LARGEST_NUMBER
from subbeam.core.pulse_keys import PULSE_KEYS, mean_rate_hz
from subbeam.core.read_options import ReadOptions, flag
from subbeam.recordings.embedded import cell_labels
from subbeam.recordings.reader import Segment
from subbeam.storage.containers import find, short_name, small_values
from subbeam.storage.stored import Variable

# Other programs use these names for other things, and no direction depends on them, so a misfit is only noted.
_DISPENSABLE = ("first_pulse", "time_ns", "range_m", "site")
# A time stamp within this of where the pulse rate puts it tells nothing new. float64 holds Unix time to 256 ns.
_SAME_TIME_NS = 1000
Column = tuple[np.ndarray, list[Any]]  # the stored pulses from which each value holds, and the values


def _rows(values: np.ndarray, widths: tuple[int, ...], usual_counts: tuple[int, ...]) -> np.ndarray:
    """(rows, width), however it was turned when it was saved."""
    values = np.squeeze(values)
    if values.dtype.kind not in "iuf" or values.ndim > 2:
        raise ValueError
    readings = [values, values.T] if values.ndim == 2 else [values.reshape(-1, 1), values.reshape(1, -1)]
    fitting = [rows for rows in readings if rows.shape[1] in widths]
    return next((rows for count in usual_counts for rows in fitting if len(rows) == count), fitting[0])


class _Reader:
    def __init__(self, variables: Sequence[Variable], path: Path, pulses: int, notes: list[str]) -> None:
        self._variables, self._path, self._pulses, self._notes = variables, path, pulses, notes

    def _find(self, *names: str) -> np.ndarray | None:
        return next((each for name in names if (each := find(self._variables, name, self._path)) is not None), None)

    def _stated_starts(self, key: str) -> np.ndarray | None:
        starts = self._find(f"{key}_pulse", f"{key.partition('_')[0]}_pulse" * (key != "first_pulse"))
        starts = self._find("burst_pulse", "look_pulse") if starts is None else starts
        if starts is not None and (starts.dtype.kind not in "iuf" or not (np.abs(starts) < LARGEST_NUMBER).all()):
            raise InputError(f"burst_pulse or look_pulse in {self._path} must be pulse numbers. Mend or remove it.")
        return None if starts is None else starts.ravel().astype(np.int64)

    def _starts(self, key: str, rows: np.ndarray, stated: np.ndarray | None) -> np.ndarray:
        if stated is not None and len(rows) == len(stated):
            if stated[0] != 0 or (np.diff(stated) <= 0).any() or stated[-1] >= self._pulses:
                raise ValueError
            return stated
        length, spare = divmod(self._pulses, len(rows))
        if spare or (stated is not None and 1 < len(rows) < self._pulses):
            raise ValueError
        if 1 < len(rows) < self._pulses:
            self._notes.append(
                f"{key} in {self._path} has {len(rows):,} rows, and is taken to be for bursts of {length:,} pulses. "
                "burst_pulse can say where they start."
            )
        return np.arange(0, self._pulses, length)

    def _refuse(self, key: str) -> None:
        told = (
            f"{key} in {self._path} must be {PULSE_KEYS[key].expects}. Give one, or one row for each pulse, or for "
            "each of the rising pulse numbers in burst_pulse or look_pulse, from 0."
        )
        if key not in _DISPENSABLE:
            raise InputError(f"{told} Mend or remove it.")
        self._notes.append(f"{told} It was ignored.")

    def column(self, key: str, *widths: int) -> Column | None:
        """A heading or a site may be NaN where it was not known, and is then None."""
        if (values := self._find(f"burst_{key}", key)) is None:
            return None
        try:
            stated = self._stated_starts(key)
            counts = (1, self._pulses) if stated is None else (len(stated), 1, self._pulses)
            rows = _rows(values, widths or (1,), counts)
            starts = self._starts(key, rows, stated)
            if len(rows) == self._pulses:
                changes = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
                starts, rows = starts[changes], rows[changes]
            if key == "heading_deg":
                rows = np.where(np.abs(rows) <= 360, rows, np.fmod(np.where(np.isinf(rows), np.nan, rows), 360))
            is_known = ~np.isnan(rows).any(axis=1) | (key not in ("heading_deg", "site"))
            listed = (rows if widths else rows[:, 0]).tolist()
            return starts, [
                PULSE_KEYS[key].check(row) if known else None for row, known in zip(listed, is_known, strict=True)
            ]
        except (ValueError, TypeError, IndexError, OverflowError, ZeroDivisionError):
            self._refuse(key)
            return None

    def pulse_times_s(self) -> np.ndarray | None:
        """(pulses,). They count from the file's first pulse, or start again with each burst."""
        if (values := self._find("pulse_times_s")) is None:
            return None
        times_s = np.squeeze(values)
        if times_s.dtype.kind in "iuf" and times_s.ndim == 2:  # a burst in each row, or in each column
            times_s = min(times_s, times_s.T, key=lambda rows: np.count_nonzero(rows.ravel()[1:] <= rows.ravel()[:-1]))
        stated = self._stated_starts("pulse_times_s")
        if stated is not None and np.array_equal(stated, np.arange(0, self._pulses, max(times_s.size, 1))):
            times_s = np.tile(times_s.ravel(), len(stated))  # one pattern for every burst
        if times_s.dtype.kind not in "iuf" or times_s.size != self._pulses or not np.isfinite(times_s).all():
            raise InputError(
                f"pulse_times_s in {self._path} must be {PULSE_KEYS['pulse_times_s'].expects}. They may start again "
                "with each burst. Mend or remove it."
            )
        return times_s.astype(float).ravel()


def _at(column: Column | None, pulse: int) -> tuple[int, Any]:
    """The value that holds at a stored pulse, and the pulse from which it does."""
    if column is None:
        return pulse, None
    place = int(column[0].searchsorted(pulse, "right")) - 1
    return int(column[0][place]), column[1][place]


def _first_known(column: Column | None) -> Any:
    return None if column is None else next((value for value in column[1] if value is not None), None)


def _without_steady_stamps(times: Column, rates: Column | None) -> tuple[Column, Column | None]:
    """For a time on every pulse: only those after a break, and the pulse rate if they show one and none is stated."""
    steps_ns = np.diff(np.array(times[1], np.int64)).astype(float)
    usual_ns = float(np.median(steps_ns))
    is_steady = np.abs(steps_ns - usual_ns) <= min(_SAME_TIME_NS, usual_ns / 2)
    if not 0 < usual_ns < 1e11 or is_steady.mean() < 0.5:
        return times, rates
    step_ns = float(steps_ns[is_steady].mean())
    if rates is not None and not np.allclose(rates[1], 1e9 / step_ns, rtol=1e-6, atol=0):
        return times, rates
    kept = np.flatnonzero(np.append(True, ~is_steady))
    return (kept, [times[1][pulse] for pulse in kept]), rates or (np.zeros(1, np.int64), [1e9 / step_ns])


def _with_times(segment: Segment, times_s: np.ndarray, path: Path) -> Segment:
    own_s = times_s[segment.start : segment.start + segment.pulses]
    own_s = own_s - own_s[0]
    if own_s[-1] >= 1e9:
        raise InputError(f"pulse_times_s in {path} spans {own_s[-1]:g}, which is not in seconds. Mend or remove it.")
    return replace(segment, pulse_times_s=own_s, pulse_rate_hz=segment.pulse_rate_hz or mean_rate_hz(own_s, len(own_s)))


def _time_after(earlier: Segment, first_pulse: int, times_s: np.ndarray | None) -> int | None:
    """When the segment after `earlier` starts, if it has no time of its own."""
    if earlier.time_ns is None:
        return None
    elapsed_s = (first_pulse - earlier.first_pulse) / (earlier.pulse_rate_hz or np.inf)
    start = earlier.start + earlier.pulses
    if times_s is not None and times_s[start] > times_s[start - 1]:
        elapsed_s = times_s[start] - times_s[earlier.start]
    return min(earlier.time_ns + round(elapsed_s * 1e9), LARGEST_NUMBER)


def burst_segments(
    variables: Sequence[Variable], path: Path, pulses: int, cells: int, options: ReadOptions, notes: list[str]
) -> list[Segment]:
    """A segment starts wherever a key has a row. `--pulse-rate-hz` and `--heading-deg` overrule the file."""
    if not pulses:
        return []
    reader, labels = _Reader(variables, path, pulses, notes), cell_labels(variables, path, cells)
    widths = {"look": (1, 2), "site": (3,), "range_m": (cells,)}
    keys = [key for key in PULSE_KEYS if key != "pulse_times_s" and key not in labels]
    columns = {key: column for key in keys if (column := reader.column(key, *widths.get(key, ())))}
    for key in ("pulse_rate_hz", "heading_deg"):
        if getattr(options, key) is not None and len(columns.pop(key, ((),))[0]) > 1:
            notes.append(f"{flag(key)} overrules the {key} that {path} gives for each burst.")
    times_s = reader.pulse_times_s()
    rates = (np.zeros(1, np.int64), [options.pulse_rate_hz]) if options.pulse_rate_hz else columns.get("pulse_rate_hz")
    if len(columns.get("time_ns", ((),))[0]) == pulses > 2:
        columns["time_ns"], rates = _without_steady_stamps(columns["time_ns"], rates)
    edges: list[Any] = [[0, pulses], *(column[0] for column in columns.values())]
    edges += [] if times_s is None else [1 + np.flatnonzero(np.diff(times_s) <= 0)]
    is_tuned = any(short_name(each) == "burst_frequency_hz" for each in variables)
    is_tuned |= len(set(columns.get("frequency_hz", ((), ()))[1])) > 1
    heading_deg, site = _first_known(columns.get("heading_deg")), _first_known(columns.get("site"))
    segments: list[Segment] = []
    for start, stop in pairwise(np.unique(np.concatenate(edges)).tolist()):
        since, values = {}, {}
        for key in PULSE_KEYS:
            since[key], values[key] = _at(rates if key == "pulse_rate_hz" else columns.get(key), start)
        first_pulse = start if values["first_pulse"] is None else values["first_pulse"] + start - since["first_pulse"]
        if segments and first_pulse < segments[-1].first_pulse + segments[-1].pulses:
            raise InputError(f"first_pulse in {path} goes back at stored pulse {start:,}. Mend or remove it.")
        is_stamped = since["time_ns"] == start
        heading_deg = heading_deg if values["heading_deg"] is None else values["heading_deg"]
        site = values["site"] or site
        segment = Segment(
            start=start,
            pulses=stop - start,
            first_pulse=first_pulse,
            time_ns=values["time_ns"] if is_stamped else _time_after(segments[-1], first_pulse, times_s),
            look=values["look"],
            cell_labels=labels if values["range_m"] is None else labels | {"range_m": values["range_m"]},
            pulse_rate_hz=values["pulse_rate_hz"],
            frequency_hz=values["frequency_hz"] if is_tuned else None,
            heading_deg=heading_deg,
            site=site,
            flags=Flag.UNSURE_HEADING if "heading_deg" in columns and values["heading_deg"] is None else 0,
        )
        segments.append(segment if times_s is None else _with_times(segment, times_s, path))
    return segments


def with_one_frequency(variables: Sequence[Variable], path: Path, stated_hz: float | None) -> list[Variable]:
    """The variables with one number in place of a `frequency_hz` for each burst: `stated_hz`, or else the first."""

    def single(variable: Variable) -> Variable:
        value = np.asarray(stated_hz or small_values(variable, path).ravel()[0])
        return Variable(variable.name, (), value.dtype, lambda *_: value)

    return [single(each) if short_name(each) == "frequency_hz" and each.size > 1 else each for each in variables]
