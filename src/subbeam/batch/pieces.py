"""The whole processing of a recording: in this process, or in pieces on many."""

import threading
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

from subbeam.arrays.array import Array
from subbeam.core.beams import FitBlock
from subbeam.core.blocks import with_fields
from subbeam.core.checks import keys_of
from subbeam.core.limits import SAMPLE_BYTES
from subbeam.core.read_options import OPTION_NAMES, ReadOptions
from subbeam.core.settings import Settings
from subbeam.frontend.noise import history_pulses
from subbeam.recordings.opening import open_recording, required_array, with_files_read
from subbeam.recordings.reader import Recording
from subbeam.reports.table import ReportList, ReportTable, joined_reports
from subbeam.stages.chain import Chain
from subbeam.storage.files import PathLike

PIECE_BYTES = 64 << 20
# Told how many more pulses are done.
Advance = Callable[[float], None]


def settings_for(recording: Recording, settings: Settings, options: ReadOptions) -> Settings:
    """The settings with the `interference` file read, and with the dwell that the reader knows."""
    settings = with_files_read(settings, required_array(recording), options)
    if recording.sweep is not None:
        return recording.sweep.suited(settings, recording.channels, recording.notes)
    return replace(
        settings,
        dwell=recording.dwell or settings.dwell,
        dwell_s=None if recording.dwell else settings.dwell_s or recording.dwell_s,
    )


@dataclass(frozen=True)
class RecordingSpec:
    """What any process needs to open a recording."""

    file: str
    options: ReadOptions
    dwell: int | None  # as the user gave it
    more: tuple[str, ...] = ()  # further files of the same recording

    def open(self) -> Recording:
        return open_recording(self.file, self.options, self.dwell, more=self.more)


def resolve_here(recording: Recording, settings: Settings, advance: Advance) -> Iterator[ReportTable]:
    chain = Chain(required_array(recording), settings)
    for block in recording.blocks(recording.block_pulses(settings.dwell)):
        yield from chain.process(block)
        advance(len(block.samples))
    recording.notes.extend(chain.findings.notes)


@dataclass(frozen=True)
class Piece:
    """Stored pulses `start` to `stop` of a recording."""

    source: RecordingSpec
    run_name: str  # so that a worker does not use what it opened for an earlier run
    array: Array
    settings: Settings
    start: int
    stop: int


def _has_rests(recording: Recording) -> bool:
    """Whether a radar skips pulse numbers between timed bursts. Where its dwells start then depends on earlier ones."""
    is_radar = recording.cells > 1 or "range_m" in recording.stated_keys
    return is_radar and any(
        after.time_ns is not None and after.first_pulse > before.first_pulse + before.pulses
        for before, after in pairwise(recording.segments)
    )


def cuts(recording: Recording, settings: Settings, step: int | None = None) -> list[int]:
    """Where the recording can be split, about `step` pulses apart: between dwells, and not at a gap."""
    places = [0]
    # What is learned, and a tracker with memory, carry each dwell into the next.
    learns = settings.interference_cells is not None or settings.remove_static or settings.self_calibrate
    learns = learns or settings.doppler
    if not (_has_rests(recording) or learns or settings.memory or settings.band_hz or settings.dwell_s):
        step = step or max(settings.dwell, PIECE_BYTES // (recording.cells * recording.channels * SAMPLE_BYTES))
        origin, stream, burst = None, None, None
        for segment in recording.segments:
            if origin is None or segment.stream != stream:
                origin = segment.first_pulse if segment.origin_pulse is None else segment.origin_pulse
            elif segment.burst != burst:
                origin = segment.first_pulse
            stream, burst = segment.stream, segment.burst
            while True:
                offset = max(int(segment.first_pulse != origin), places[-1] + step - segment.start)
                offset += -(segment.first_pulse + offset - origin) % settings.dwell
                if offset >= segment.pulses:
                    break
                places.append(segment.start + offset)
    return [*places, recording.pulses]


@lru_cache(maxsize=16)
def _opened(source: RecordingSpec, run_name: str, thread: int) -> Recording:
    """A worker's threads share no recording, since it may hold one open file."""
    return source.open()


def _lead(recording: Recording, piece: Piece) -> int:
    """Where the front end must start, to know at the piece's start all that it would in one pass."""
    if not piece.start:
        return 0
    history = history_pulses(piece.settings, recording.cells, recording.pulse_rate_hz)
    places = cuts(recording, piece.settings, max(history // 4, piece.settings.dwell))
    return places[max(bisect_right(places, piece.start - history) - 1, 0)]


def fit_piece(piece: Piece) -> tuple[list[FitBlock], list[str]]:
    """The fits, and the reader's notes. The tester is left to the caller, since tracks run from piece to piece."""
    recording = _opened(piece.source, piece.run_name, threading.get_ident())
    chain = Chain(piece.array, piece.settings)
    fits: list[FitBlock] = []
    lead, length = _lead(recording, piece), recording.block_pulses(piece.settings.dwell)
    for index, block in enumerate(recording.blocks(length, lead, piece.start)):
        origin_pulse = None if index == 0 and lead else block.origin_pulse
        chain.beamformer.front_end.push(with_fields(block, end=False, origin_pulse=origin_pulse))
    chain.findings.notes.clear()  # an earlier piece has said them
    for block in recording.blocks(length, piece.start, piece.stop):
        fits += chain.fit(with_fields(block, end=block.end and piece.stop == recording.pulses))
    return fits, recording.notes + chain.findings.notes


def resolve_file(path: PathLike, array: Array | PathLike | None = None, **values: Any) -> ReportTable | ReportList:
    """Counts and locates the targets in a recording of any format, which is read a block at a time.

    What the reader assumed or left out is given as warnings.

    Args:
        path: The file, or FILE:VARIABLE.
        array: An array, its name or its file. Default: the recording's own.
        **values: Any setting of `resolve`, and any reading flag of `subbeam resolve`, such as `variable` or `cfg`.

    Returns:
        One `Report` for each dwell and cell, as `resolve` gives them.

    Raises:
        InputError: The file cannot be read, or does not fit the array or the settings.
    """
    reading = {name: values[name] for name in OPTION_NAMES if name in values}
    values = {name: value for name, value in values.items() if name not in reading or name in keys_of(Settings)}
    options = ReadOptions.from_mapping({**reading, "array": None if isinstance(array, Array) else array})
    settings = Settings.from_mapping(values)
    dwell = None if values.get("dwell") is None else settings.dwell
    recording = open_recording(path, options, dwell, array if isinstance(array, Array) else None)
    tables = list(resolve_here(recording, settings_for(recording, settings, options), lambda _: None))
    for note in recording.notes:
        warnings.warn(note, stacklevel=2)
    return joined_reports(tables)
