"""`.iqf` files as one recording: one file, several, or a folder of them. Each holds one frame or more."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.snapshots import check_channels
from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.kraken.antennas import advice, kraken_array
from subbeam.recordings.kraken.frames import (
    HEADER_BYTES,
    SYNC_WORD,
    BadFrame,
    Header,
    as_pulses,
    parse_header,
    payload_type,
)
from subbeam.recordings.kraken.numbering import COUNTERS, DWELL_S, Numbering
from subbeam.recordings.reader import Guess, Recording
from subbeam.storage.files import reading
from subbeam.storage.stored import Extent

Frame = tuple[Header, Extent]


def is_iqf(name: object) -> bool:
    return str(name).lower().endswith(".iqf")


def frame_files(path: Path) -> list[Path]:
    """The files of frames that `path` stands for, if any."""
    if path.is_dir():
        return [file for file in path.glob("*") if is_iqf(file) and not file.name.startswith(".")]
    if is_iqf(path) or not path.is_file():
        return [path] * is_iqf(path)
    with reading(path) as file:
        return [path] * (file.read(len(SYNC_WORD)) == SYNC_WORD)


def _frames(path: Path, notes: list[str]) -> Iterator[Frame]:
    whole, offset = Extent.of_file(path), 0
    while offset < whole.size or not offset:
        try:
            header = parse_header(whole.bytes(offset, min(HEADER_BYTES, whole.size - offset)))
            if (end := offset + HEADER_BYTES + header.payload_bytes) > whole.size:
                raise BadFrame(f"it is cut off, {end - whole.size:,} bytes short")
        except BadFrame as error:
            notes.append(f"{path} was left out from the frame at byte {offset:,}: {error}.")
            return
        yield header, whole.part(offset + HEADER_BYTES, header.payload_bytes)
        offset = end


def _in_order(paths: Sequence[Path], notes: list[str]) -> list[Frame]:
    """By time, and failing that by the numbers in the names, which a shell sorts as text."""
    named = sorted(set(paths), key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    files = [frames for path in named if (frames := list(_frames(path, notes)))]
    if all(frames[0][0].end_ms for frames in files):
        files.sort(key=lambda frames: frames[0][0].end_ms)
    return [frame for frames in files for frame in frames]


def open_frames(path: Path, files: Sequence[Path], options: ReadOptions, given: Array | None) -> Recording:
    notes: list[str] = []
    counts: Counter[str] = Counter()
    numbering = Numbering(path.name, lambda name, amount: counts.update({name: amount}))
    kept = [(segment, *frame) for frame in _in_order(files, notes) if (segment := numbering.take(frame[0]))]
    notes += [f"{path.name} has {counts[name]:,} of these: {what}." for name, what in COUNTERS.items() if counts[name]]
    if not kept:
        raise InputError(f"{path} holds no synchronised frame from the antennas. {' '.join(notes[:4])}")
    segments, first = [segment for segment, _, _ in kept], kept[0][1]
    starts = [segment.start for segment in segments]
    array = None
    if given or options.array or options.ring_radius or options.calibration:
        array = kraken_array(replace(options, channels=first.channels), first.frequency_hz, given)
        for channels in {header.channels for _, header, _ in kept}:
            check_channels(channels, array, f"The frames in {path}")
        for frequency_hz in dict.fromkeys(segment.frequency_hz for segment in segments):
            notes += [note for note in advice(array.tuned(frequency_hz)) if note not in notes]
    elif len({header.channels for _, header, _ in kept}) > 1:
        raise InputError(f"The frames in {path} differ in their number of channels. Give those of one recording.")
    if options.frequency_hz or options.pulse_rate_hz:
        notes.append("The frames say their own frequency and rate, and those are used.")

    def read(start: int, stop: int) -> np.ndarray:
        segment, header, payload = kept[bisect_right(starts, start) - 1]
        dtype = payload_type(header)
        firsts = (channel * header.pulses + start - segment.start for channel in range(header.channels))
        return as_pulses(np.array([payload.array(dtype, first * dtype.itemsize, stop - start) for first in firsts]))

    return Recording(
        path=path,
        pulses=starts[-1] + segments[-1].pulses,
        cells=1,
        channels=first.channels,
        read=read,
        array=array,
        is_steered=True,
        pulse_rate_hz=float(first.rate_hz),
        frequency_hz=float(first.frequency_hz),
        segments=segments,
        dwell_s=DWELL_S,
        phase_sign=1,
        notes=notes,
        guesses=[
            Guess("Samples", f"{len(kept):,} Heimdall frames, with {first.bits} bits in each of I and Q", "stated"),
            Guess("I and Q", "I first", "stated"),
        ],
    )
