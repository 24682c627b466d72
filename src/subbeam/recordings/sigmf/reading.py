"""SigMF as a recording. The members of a collection are laid side by side, by their sample numbers."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError
from subbeam.core.limits import LARGEST_NUMBER, MOST_CELLS, SLOWEST_PULSE_RATE_HZ, check_pulse
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.kraken.numbering import DWELL_S
from subbeam.recordings.reader import Guess, Recording, Segment
from subbeam.recordings.sigmf import suite
from subbeam.recordings.sigmf.aligning import aligned
from subbeam.recordings.sigmf.bundle import open_bundle
from subbeam.recordings.sigmf.meta import Capture, Dataset, Fields, renumbered
from subbeam.recordings.sigmf.own_keys import own_array, with_own_keys
from subbeam.recordings.sigmf.spatial import (
    ATTITUDE_KEYS,
    AZIMUTH,
    GEOLOCATION,
    GEOMETRY,
    attitude_of,
    heading_of,
    points_of,
    spatial_array,
    turned,
    with_poses,
)
from subbeam.storage.samples import to_complex

_SAME_FREQUENCY = 1e-3


@dataclass(frozen=True)
class _Stretch:
    """Samples that every member holds, within one capture of each."""

    index: int
    samples: int
    captures: tuple[Capture, ...]

    @property
    def fields(self) -> Fields:
        return self.captures[0].fields

    def check_heading(self) -> None:
        if len({heading_of(capture.fields) for capture in self.captures} - {None}) > 1:
            raise InputError(
                f"The recordings beside {self.fields.where} differ in {AZIMUTH} at the same time. Mend them, or give "
                "--heading-deg."
            )

    @property
    def frequency_hz(self) -> float | None:
        stated = [capture.fields.number("core:frequency") for capture in self.captures]
        tuned_hz = [frequency_hz for frequency_hz in stated if frequency_hz and frequency_hz > 0]
        if tuned_hz and not math.isclose(min(tuned_hz), max(tuned_hz)):
            raise InputError(
                f"The recordings beside {self.fields.where} differ in core:frequency, from {min(tuned_hz):.10g} to "
                f"{max(tuned_hz):.10g} Hz, so they are not channels of one array."
            )
        return tuned_hz[0] if tuned_hz else None


def _common_runs(datasets: list[Dataset]) -> Iterator[_Stretch]:
    is_ours = len(datasets) == 1 and datasets[0].header.get("subbeam:version") is not None
    members = [each.captures if is_ours else renumbered(each.captures) for each in datasets]
    places = [0] * len(members)
    while all(place < len(member) for place, member in zip(places, members, strict=True)):
        captures = tuple(member[place] for place, member in zip(places, members, strict=True))
        ends = [capture.index + capture.samples for capture in captures]
        start, stop = max(capture.index for capture in captures), min(ends)
        if stop > start:
            yield _Stretch(start, stop - start, captures)
        places = [place + (end == stop) for place, end in zip(places, ends, strict=True)]


def _keep(runs: list[_Stretch], kept: list[bool], what: str, notes: list[str]) -> list[_Stretch]:
    if left_out := sum(run.samples for run, keep in zip(runs, kept, strict=True) if not keep):
        notes.append(f"Left out {left_out:,} samples {what}.")
    return [run for run, keep in zip(runs, kept, strict=True) if keep]


def _usable_runs(path: Path, datasets: list[Dataset], notes: list[str]) -> list[_Stretch]:
    runs = list(_common_runs(datasets))
    longest = max(sum(capture.samples for capture in each.captures) for each in datasets)
    if (unshared := longest - sum(run.samples for run in runs)) > 0:
        notes.append(f"Left out {unshared:,} samples that some recordings of the collection lack.")
    is_data = [all(each.fields.get("spatial:calibration") is None for each in run.captures) for run in runs]
    if not (runs := _keep(runs, is_data, "of calibration captures", notes)):
        raise InputError(f"{path} holds only calibration captures, or no sample that all channels share. Record again.")
    is_coherent = [all(suite.is_coherent(each.fields) for each in run.captures) for run in runs]
    if not (runs := _keep(runs, is_coherent, "taken while the KrakenSDR's channels were not calibrated", notes)):
        raise InputError(
            f"The KrakenSDR was not calibrated at any time in {path}: no capture has krakensdr:phase_state 4. "
            "Let the calibration converge, and record again."
        )
    return runs


def _at_one_frequency(runs: list[_Stretch], wanted_hz: float | None, notes: list[str]) -> list[_Stretch]:
    """Another frequency may have been taken with other antennas."""
    if not (tuned_hz := [frequency_hz for run in runs if (frequency_hz := run.frequency_hz)]):
        return runs
    chosen_hz = min(tuned_hz, key=lambda frequency_hz: abs(frequency_hz - (wanted_hz or tuned_hz[0])))
    near = [math.isclose(run.frequency_hz or chosen_hz, chosen_hz, rel_tol=_SAME_FREQUENCY) for run in runs]
    return _keep(runs, near, f"not taken at {chosen_hz:g} Hz; --frequency-hz picks another frequency", notes)


def _points(datasets: list[Dataset], run: _Stretch, collection: Fields) -> np.ndarray | None:
    """(channels, 3). A list may cover the whole array or one file's channels, and a capture's own list wins."""
    parts, first = [], 0
    for each, capture in zip(datasets, run.captures, strict=True):
        entries = capture.fields.items(GEOMETRY) or collection.items(GEOMETRY) or each.header.items(GEOMETRY)
        if entries and len(entries) != each.channels:
            first = each.header.whole("spatial:channel_index") or first
            if len(entries := entries[first : first + each.channels]) < each.channels:
                raise InputError(f"{each.header.where}: {GEOMETRY} has too few elements. Mend it, or give --array.")
        if (points := points_of(entries, each.header.where)) is None:
            return None
        parts.append(points)
        first += each.channels
    return np.concatenate(parts)


def _inherited(fields: Fields, datasets: list[Dataset], collection: Fields) -> Fields:
    """A capture with the attitude and the place that some writers put above it, since they never change."""
    above = {**collection.values, **datasets[0].header.values}
    return Fields(
        {key: above[key] for key in (*ATTITUDE_KEYS, GEOLOCATION) if key in above} | fields.values, fields.where
    )


def _array(
    path: Path,
    datasets: list[Dataset],
    runs: list[_Stretch],
    collection: Fields,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Array | None, float | None]:
    """The array, and the heading of the aperture for which it was placed."""
    if datasets[0].header.get("subbeam:array") is not None:
        return own_array(datasets[0].header, path), None
    found: list[tuple[np.ndarray, _Stretch]] = []
    # Captures that were left out count only if no other says where the antennas are.
    for among in (runs, _common_runs(datasets)):
        found = found or [(each, run) for run in among if (each := _points(datasets, run, collection)) is not None]
    if not found:
        return None, None
    if any(not np.allclose(found[0][0], other) for other, _ in found):
        raise InputError(
            f"The antennas of {path} move from capture to capture, by {GEOMETRY}. Split the recording, or give --array."
        )
    captures = [capture.fields for _, run in found for capture in run.captures]
    captures += [each.fields for run in runs for each in run.captures if any(map(each.fields.get, ATTITUDE_KEYS))]
    attitude = attitude_of([_inherited(each, datasets, collection) for each in captures], path, options.heading_deg)
    frequency_hz = next((run.frequency_hz for run in runs if run.frequency_hz), options.frequency_hz)
    if suite.made(datasets[0].header):
        return suite.placed_array(found[0][0], attitude.heading_deg, collection, frequency_hz, path, notes)
    if options.phase_sign is None:
        notes.append("SigMF does not fix the sign of the phase. If the bearings are mirrored, give --phase-sign +1.")
    return spatial_array(found[0][0], attitude, frequency_hz, path, notes), attitude.heading_deg


def _segments(runs: list[_Stretch], cells: int, rate_hz: float | None) -> list[Segment]:
    segments = []
    segment = Segment(start=0, pulses=0, first_pulse=0, pulse_rate_hz=rate_hz)
    stamp: tuple[int, int] | None = None  # the latest sample with a known time, and that time
    for run in runs:
        first, start = run.captures[0], segment.start + segment.pulses
        earlier_hz = segment.pulse_rate_hz
        segment = replace(segment, start=start, pulses=run.samples, first_pulse=run.index)
        segment = with_own_keys(segment, run.fields, cells)
        if run.fields.get("subbeam:stream") is not None or not rate_hz or segment.pulse_rate_hz != earlier_hz:
            stamp = None
        stamp = stamp if first.time_ns is None else (first.index, first.time_ns)
        time_ns = stamp and stamp[1] + round((run.index - stamp[0]) * 1e9 / (segment.pulse_rate_hz or math.inf))
        segment = replace(segment, time_ns=time_ns if time_ns is not None and abs(time_ns) <= LARGEST_NUMBER else None)
        segments.append(segment)
    return segments


def _retuned(segments: list[Segment], runs: list[_Stretch], name: str | None) -> list[Segment]:
    """Each at its own frequency. With a `name`, a retune starts a new stream, since other stations are heard then."""
    retuned, stream, streams = [], None, 1
    for segment, run, earlier in zip(segments, runs, [runs[0], *runs], strict=False):
        if name and not math.isclose(run.frequency_hz or 0, earlier.frequency_hz or 0, rel_tol=_SAME_FREQUENCY):
            streams += 1
            stream = f"{name}, {streams}: {(run.frequency_hz or 0) / 1e6:.9g} MHz"
        retuned.append(replace(segment, frequency_hz=run.frequency_hz, stream=stream or segment.stream))
    return retuned


def _rate_hz(datasets: list[Dataset], path: Path) -> float | None:
    rates_hz = {rate_hz for each in datasets if (rate_hz := each.header.number("core:sample_rate"))}
    if len(rates_hz) > 1:
        raise InputError(f"The recordings of {path} differ in core:sample_rate, so they are not channels of one array.")
    if rates_hz and min(rates_hz) < SLOWEST_PULSE_RATE_HZ:
        raise datasets[0].header.wrong("core:sample_rate", f"at least {SLOWEST_PULSE_RATE_HZ}")
    return float(rates_hz.pop()) if rates_hz else None


def _read(each: Dataset, capture: Capture, index: int, count: int, options: ReadOptions) -> np.ndarray:
    offset_bytes = capture.offset_bytes + (index - capture.index) * each.channels * each.dtype.itemsize
    values = each.data.array(each.dtype, offset_bytes, count * each.channels).reshape(count, each.channels)
    samples = to_complex(values, swap=options.iq_order == "qi", signed_bits=options.signed_bits)
    if phase_deg := capture.fields.number("spatial:phase_offset"):
        with np.errstate(invalid="ignore", over="ignore"):
            return samples * np.complex64(np.exp(-1j * math.radians(phase_deg)))
    return samples


def _shape(datasets: list[Dataset], path: Path, options: ReadOptions) -> tuple[int, int]:
    """The cells and the channels of one pulse."""
    if len({each.dtype.newbyteorder("<") for each in datasets}) > 1:
        raise InputError(f"The recordings of {path} differ in core:datatype, and so in scale. Save them alike.")
    cells = datasets[0].header.whole("subbeam:cells", options.cells or 1, 1, MOST_CELLS)
    channels, spare = divmod(sum(each.channels for each in datasets), cells)
    if spare:
        raise InputError(f"The channels of {path} do not divide into {cells} cells. Check --cells and the metadata.")
    if channels == 1:
        raise InputError(
            f"{path} has one channel, and a direction needs one for each antenna. Give a recording with "
            "core:num_channels above 1, or the .sigmf-collection that this one belongs to."
        )
    check_pulse(cells, channels, path)
    return cells, channels


def _posed(
    segments: list[Segment], runs: list[_Stretch], datasets: list[Dataset], collection: Fields, notes: list[str]
) -> list[Segment]:
    """One segment for each run, with the heading and the site that another program recorded."""
    first = datasets[0]
    if not suite.made(first.header):
        return with_poses(segments, [_inherited(run.fields, datasets, collection) for run in runs], notes)
    sample_bytes = first.channels * first.dtype.itemsize
    file_starts = [run.captures[0].offset_bytes // sample_bytes + run.index - run.captures[0].index for run in runs]
    return suite.along_track(segments, file_starts, [run.fields for run in runs], first.header, collection, notes)


def _guesses(datasets: list[Dataset], options: ReadOptions) -> list[Guess]:
    header = datasets[0].header
    files = f"in a collection of {len(datasets)}" if len(datasets) > 1 else "with the channels interleaved"
    recorder = f", by {str(header.get('core:recorder'))[:60]}" if header.get("core:recorder") else ""
    guesses = [Guess("Samples", f"{header.get('core:datatype')} {files}{recorder}", "stated")]
    return guesses if options.iq_order else [*guesses, Guess("I and Q", "I first", "stated")]


def open_sigmf(path: Path, options: ReadOptions) -> Recording:
    notes: list[str] = []
    datasets, collection = open_bundle(path, options.variable, notes)
    datasets.sort(key=lambda each: each.header.whole("spatial:channel_index"))
    cells, channels = _shape(datasets, path, options)
    rate_hz = _rate_hz(datasets, path)
    datasets = aligned(datasets, options.pulse_rate_hz or rate_hz, path)
    header, runs = datasets[0].header, _usable_runs(path, datasets, notes)
    is_ours, is_suite = header.get("subbeam:version") is not None, suite.made(header)
    if not is_ours and (options.frequency_hz or not is_suite):
        runs = _at_one_frequency(runs, options.frequency_hz, notes)
    for run in runs if options.heading_deg is None and not options.array else ():
        run.check_heading()
    array, placed_deg = (None, None) if options.array else _array(path, datasets, runs, collection, options, notes)
    stored = _segments(runs, cells, options.pulse_rate_hz or rate_hz)
    if options.pulse_rate_hz:
        stored = [replace(each, pulse_rate_hz=options.pulse_rate_hz) for each in stored]
    frequency_hz = next((run.frequency_hz for run in runs if run.frequency_hz), None)
    if (is_ours or options.frequency_hz is None) and len({run.frequency_hz for run in runs} - {None}) > 1:
        stored = _retuned(stored, runs, path.name if is_suite else None)
        if is_ours and (options.frequency_hz or not options.array):  # the array is steered as it was live
            frequency_hz = options.frequency_hz or (array.frequency_hz if array else None)
    # What turns the aperture's heading into the array's.
    turn_deg = (array.heading_deg or 0.0) - placed_deg if array and placed_deg is not None else 0.0
    if is_suite and array is None:
        turn_deg = -suite.array_offset_deg(collection)
    posed = stored if is_ours else _posed(stored, runs, datasets, collection, notes)
    segments = turned(posed, turn_deg, options.heading_deg, notes)
    used = () if segments[0].heading_deg is None else (AZIMUTH,)
    unused = [key for key in ATTITUDE_KEYS if key not in used and any(run.fields.get(key) for run in runs)]
    if options.array and unused:
        notes.append(f"The array that was given is taken as it stands, so {' and '.join(unused)} had no effect.")
    starts = [segment.start for segment in stored]
    if (dwell_s := header.number("subbeam:dwell_s")) is not None and dwell_s <= 0:
        raise header.wrong("subbeam:dwell_s", "a time above 0")

    def read(start: int, stop: int) -> np.ndarray:
        place = bisect_right(starts, start) - 1
        run, index = runs[place], runs[place].index + start - starts[place]
        parts = [_read(*member, index, stop - start, options) for member in zip(datasets, run.captures, strict=True)]
        return (parts[0] if len(parts) == 1 else np.hstack(parts)).reshape(stop - start, cells, channels)

    return Recording(
        path=path,
        pulses=sum(run.samples for run in runs),
        cells=cells,
        channels=channels,
        read=read,
        array=array,
        pulse_rate_hz=rate_hz,
        dwell_s=(DWELL_S if is_suite else dwell_s) if rate_hz else None,
        phase_sign=1 if is_suite else None,
        states_sign=is_ours,
        guesses=_guesses(datasets, options),
        frequency_hz=frequency_hz,
        segments=segments,
        notes=notes,
    )
