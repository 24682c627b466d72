"""Raw FMCW chirps as a recording: a TI capture with its setup, or an array with a `sample` axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.boards import board_name
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.read_options import ReadOptions
from subbeam.core.sweep import Sweep
from subbeam.recordings.reader import Guess, Recording, Segment
from subbeam.recordings.ti import packets
from subbeam.recordings.ti.antennas import radar_array
from subbeam.recordings.ti.config import RadarConfig, plain_sweep, read_config
from subbeam.recordings.ti.files import Joined, part_number, parts_of, refuse_points
from subbeam.recordings.ti.layouts import WordOrder, frame_words, possible_layouts
from subbeam.recordings.ti.start import Start, find_start
from subbeam.recordings.ti.word_order import word_order
from subbeam.storage.axes import Arranged, Axes
from subbeam.storage.stored import Extent, Variable

_WORD = np.dtype("<i2")
_FEWEST_SAMPLES = 4
_MOST_NAMED_LOSSES = 5
_RUNS_TO_JUDGE, _LOOPS_TO_JUDGE = 12, 48
_FAR_FEWER = 0.9
# The two marks with which the SDK's LVDS headers begin.
_LVDS_MARKS = (0x0ADC, 0x0CC9)


def config_of(options: ReadOptions) -> RadarConfig:
    return read_config(options.cfg or "", board_name(options.array or "") or "")


def chirp_recording(
    path: Path,
    sweep: Sweep,
    channels: int,
    array: Array | None,
    fill: Callable[[int, np.ndarray], None],
    runs: Sequence[Segment],
    notes: list[str],
) -> Recording:
    """A capture that has no clock counts its time from 0.

    Args:
        fill: Writes the stored frame of that index into (loops, samples, channels).
        runs: They count in frames. A dwell lies on the grid of the frames' numbers.
    """
    pulses, group = sweep.pulses, sweep.frames_per_dwell or 1
    sweep.range_limits()
    dwell_bytes = group * sweep.loops * sweep.samples * channels * SAMPLE_BYTES
    check_limit("The size in bytes of a dwell", dwell_bytes, MOST_BLOCK_BYTES, "Lower --frames-per-dwell.")

    def read(start: int, stop: int) -> np.ndarray:
        first = start // pulses
        block = sweep.empty_frames(math.ceil(stop / pulses) - first, channels)
        for index, chirps in enumerate(sweep.chirps(block), first):
            fill(index, chirps)
        return block[start - first * pulses : stop - first * pulses]

    def time_ns(run: Segment) -> int | None:
        is_counted = run.time_ns is None and sweep.frame_period_s
        return round(1e9 * run.first_pulse * sweep.frame_period_s) if is_counted else run.time_ns

    return Recording(
        path=path,
        pulses=sum(run.pulses for run in runs) * pulses,
        cells=sweep.cells,
        channels=channels,
        read=read,
        array=array,
        is_steered=array is not None,
        pulse_rate_hz=sweep.pulse_rate_hz,
        frequency_hz=sweep.frequency_hz or None,
        segments=[
            replace(
                run,
                start=run.start * pulses,
                pulses=run.pulses * pulses,
                first_pulse=run.first_pulse * pulses,
                origin_pulse=run.first_pulse // group * group * pulses,
                time_ns=time_ns(run),
            )
            for run in runs
        ],
        dwell=group * pulses,
        sweep=sweep,
        notes=notes,
    )


class _Frames:
    """Reads a capture's frames, and keeps the account of the packets that they lost."""

    def __init__(self, data: Joined | packets.Dump, numbers: Sequence[int], order: WordOrder, notes: list[str]) -> None:
        self._data, self._numbers, self._order, self._notes = data, numbers, order, notes
        self._lost_words: dict[int, int] = {}
        self._read_so_far = 0

    def __call__(self, index: int, chirps: np.ndarray) -> None:
        number, size = int(self._numbers[index]), self._order.frame_words
        # A lost packet may lie across the edge of a frame.
        before = min(packets.PAYLOAD_BYTES // 2, number * size)
        words = _words(self._data, number * size - before, before + size + packets.PAYLOAD_BYTES // 2)
        holes = np.clip(packets.zero_filled(words) - before, 0, size)
        words = words[before : before + size]
        lost = packets.lost_loops(words, holes, self._order.config.loops)
        if lost is not None and number not in self._lost_words:
            self._lost_words[number] = int(np.diff(holes).sum())
            if len(self._lost_words) <= _MOST_NAMED_LOSSES:
                self._notes.append(
                    f"Frame {number} has {2 * self._lost_words[number]:,} bytes of zeros where packets were lost. "
                    "Its reports are flagged."
                )
        self._read_so_far += index == self._read_so_far
        if index + 1 == self._read_so_far == len(self._numbers) and self._lost_words:
            self._read_so_far += 1
            count = max(1, round(2 * sum(self._lost_words.values()) / packets.PAYLOAD_BYTES))
            self._notes.append(
                f"Lost packets: {count:,}, in {len(self._lost_words):,} of {len(self._numbers):,} frames."
            )
        self._order.decode(words, chirps)
        if lost is not None:
            chirps[lost] = np.nan


def _stored_bytes(path: Path, options: ReadOptions, notes: list[str]) -> Joined | packets.Dump:
    paths, skipped = parts_of(path), options.header_bytes or 0
    if len(paths) > 1:
        notes.append(f"Joined the {len(paths)} parts from {paths[0].name} to {paths[-1].name}.")
    first, *others = map(Extent.of_file, paths)
    data = Joined([first.part(skipped, max(0, first.size - skipped)), *others])
    if not (header_bytes := packets.header_bytes_of(data)):
        return data
    dump = packets.Dump(data, header_bytes)
    notes.append(f"{path.name} still has its packet headers, by which the packets were put in order.")
    if dump.repeated_packets:
        notes.append(f"Packets that came twice, and were used once: {dump.repeated_packets:,}.")
    if dump.unread_bytes:
        notes.append(f"The last {dump.unread_bytes:,} bytes of {path.name} are no packets, and were left out.")
    return dump


def refuse_lvds_extras(config: RadarConfig) -> None:
    line = config.commands.get("lvdsStreamCfg")
    if line and (line.number(1, "the header switch") or line.number(2, "the data format") > 1):
        raise line.wrong(
            "the capture holds more than ADC samples. Capture with lvdsStreamCfg -1 0 1 0, or strip the rest from the "
            "file and give --layout"
        )


def _words(data: Joined | packets.Dump, start: int, count: int) -> np.ndarray:
    stored = data.read(2 * start, 2 * count)
    return stored[: len(stored) // 2 * 2].view(_WORD)


def _frame_numbers(data: Joined | packets.Dump, order: WordOrder) -> Sequence[int]:
    size = 2 * order.frame_words
    return data.frames(size).tolist() if isinstance(data, packets.Dump) else range(data.size // size)


def _excerpts(data: Joined | packets.Dump, order: WordOrder) -> np.ndarray:
    """(runs, words): the first loops of frames that are spread evenly over the capture."""
    numbers = _frame_numbers(data, order) or [0]
    runs, loops = min(len(numbers), _RUNS_TO_JUDGE), order.config.loops
    count = order.frame_words // loops * min(loops, _LOOPS_TO_JUDGE // runs)
    chosen = [numbers[(2 * run + 1) * len(numbers) // (2 * runs)] for run in range(runs)]
    return np.stack([_words(data, number * order.frame_words, count) for number in chosen])


def _word_order(
    path: Path, data: Joined | packets.Dump, config: RadarConfig, options: ReadOptions, notes: list[str]
) -> tuple[WordOrder, list[Guess]]:
    possible = possible_layouts(config, options, path.suffix.lower() == ".bin" or isinstance(data, packets.Dump))
    if not (layouts := [layout for layout in possible if 2 * frame_words(config, layout) <= data.size]):
        raise InputError(
            f"{path} has {data.size:,} bytes, and one frame of {config.commands.path} takes "
            f"{2 * frame_words(config, possible[0]):,}. The capture is cut off, or the setup is another's."
        )
    return word_order(partial(_excerpts, data), config, layouts, options, path.name, notes)


def _start(data: Joined | packets.Dump, order: WordOrder, array: Array, options: ReadOptions) -> Start:
    if options.header_bytes is not None:
        return Start(0, "given", "")
    # A dump's first frame may lack the packets that came before it began.
    numbers, size = _frame_numbers(data, order) or [0], order.frame_words
    first = (numbers[0] + (numbers[0] > 0)) * size
    sweep = order.config.sweep(ReadOptions(), 1)
    return find_start(lambda at, count: _words(data, first + at, count), data.size // 2 % size, order, sweep, array)


def setup_guesses(config: RadarConfig, array: Array, options: ReadOptions, sweep: Sweep) -> list[Guess]:
    senders = ", ".join(f"TX{number + 1}" for number in config.transmitters)
    is_stated = config.commands.get("antGeometry0", "antGeometryCfg", "antGeometryTX")
    basis = "stated" if is_stated else "likely" if config.commands.platform else "assumed"
    return [
        Guess(
            "Frame",
            f"{config.loops} loops of {senders}; {len(config.receivers)} receivers; {config.samples} samples of "
            f"{config.bits} bits; every {1e3 * config.frame_period_s:g} ms",
            "stated",
        ),
        Guess(
            "Sweep",
            f"{sweep.bandwidth_hz / 1e9:.3g} GHz {'up' if sweep.slope_hz_per_s > 0 else 'down'}, about "
            f"{sweep.frequency_hz / 1e9:.4g} GHz; bins of {sweep.bin_m:.3g} m and {sweep.bin_mps:.3g} m/s",
            "stated",
        ),
        Guess("Board", array.name, *(("given",) if options.array else (basis, "--array overrules"))),
    ]


def words_recording(
    path: Path,
    data: Joined | packets.Dump,
    order: WordOrder,
    options: ReadOptions,
    dwell: int,
    array: Array,
    runs: Sequence[Segment],
    notes: list[str],
) -> Recording:
    config, sweep = order.config, order.config.sweep(options, dwell)
    frames = _Frames(data, _frame_numbers(data, order), order, notes)
    recording = chirp_recording(path, sweep, config.channels, array, frames, runs, notes)
    recording.guesses.extend(setup_guesses(config, array, options, sweep))
    return recording


def _runs(path: Path, data: Joined | packets.Dump, frame_bytes: int, notes: list[str]) -> list[Segment]:
    if isinstance(data, Joined):
        return [Segment(start=0, pulses=data.size // frame_bytes, first_pulse=0)]
    if not len(numbers := data.frames(frame_bytes)):
        raise InputError(f"{path} holds no whole frame. The capture is cut off, or the setup is another's.")
    starts = np.flatnonzero(np.diff(numbers, prepend=-2) > 1)
    if missing := int(np.ptp(numbers)) + 1 - len(numbers):
        notes.append(f"Frames of which every packet was lost: {missing:,}.")
    return [
        Segment(start=start, pulses=length, first_pulse=int(numbers[start]))
        for start, length in zip(starts.tolist(), np.diff(starts, append=len(numbers)).tolist(), strict=True)
    ]


def open_capture(path: Path, options: ReadOptions, dwell: int, array: Array | None) -> Recording:
    """The words of a capture, with the setup that `options.cfg` names."""
    refuse_points(path)
    if options.cfg is None:
        raise InputError(f"A TI capture does not say how it was taken. Give the .cfg of {path} with --cfg.")
    config, notes = config_of(options), list[str]()
    data = _stored_bytes(path, options, notes)
    order, guesses = _word_order(path, data, config, options, notes)
    spare_bytes = data.size % (2 * order.frame_words)
    if not options.layout or spare_bytes or data.read(0, 2).view(_WORD)[0] in _LVDS_MARKS:
        refuse_lvds_extras(config)
    if spare_bytes and isinstance(data, Joined) and (number := part_number(parts_of(path)[0])):
        raise InputError(f"{path} continues a capture in the middle of a frame. Put its part {number - 1} beside it.")
    array = radar_array(config, options, array, notes)
    start = _start(data, order, array, options)
    data.skip(2 * start.words)
    notes += start.notes(path.name)
    guesses.append(Guess("Start", f"byte {2 * start.words + (options.header_bytes or 0):,}", start.basis, start.why))
    frames, spare_bytes = divmod(data.size, 2 * order.frame_words)
    if not frames:
        raise InputError(f"{path} began in the middle of a frame, and holds no whole one. Capture it again.")
    if spare_bytes:
        notes.append(
            f"{path.name} ends {spare_bytes:,} bytes into frame {frames}, which was left out. "
            "If the capture was not cut short, it began in the middle of a frame (see --header-bytes), or the setup "
            "is another's."
        )
    if config.frames and not _FAR_FEWER * config.frames <= frames <= config.frames:
        notes.append(
            f"{path.name} holds {frames:,} frames, and its setup states {config.frames:,}. "
            + ("The capture was cut short, a part is missing, or the" if frames < config.frames else "Perhaps the")
            + " setup is another's."
        )
    runs = [replace(run, flags=start.flags) for run in _runs(path, data, 2 * order.frame_words, notes)]
    recording = words_recording(path, data, order, options, dwell, array, runs, notes)
    recording.guesses.extend(guesses)
    return recording


def open_chirps(
    path: Path, variable: Variable, axes: Axes, options: ReadOptions, dwell: int, array: Array | None
) -> Recording:
    """A stored array of chirps. With a setup, its channels may be the receivers alone, one chirp after another."""
    if "cell" in axes:
        raise InputError("Raw chirps have no cells yet. In --axes, use frame, pulse, channel and sample.")
    config = config_of(options) if options.cfg else None
    order = ("frame", "pulse", "channel", "sample")
    chirps = Arranged(variable, axes, order, options, path)
    frames, loops, channels, samples = chirps.shape
    if 0 in chirps.shape or samples < _FEWEST_SAMPLES:
        raise InputError(f"{variable} in {path} has too few samples to be chirps. Check --axes.")
    rows_per_frame = 1
    if config is not None:
        rows = config.loops * config.channels // channels
        if "frame" not in axes and channels in (config.channels, len(config.receivers)) and loops % rows == 0:
            chirps, rows_per_frame = Arranged(variable, axes, order[1:], options, path), rows
            frames, loops = loops // rows, rows
        if (samples, loops) != (config.samples, rows) or channels not in (config.channels, len(config.receivers)):
            raise InputError(
                f"{variable} in {path} does not fit {options.cfg}, whose frames have {config.loops} loops of "
                f"{config.channels} channels and {config.samples} samples. Check --axes and --cfg."
            )
        loops, channels = config.loops, config.channels

    def fill(index: int, frame: np.ndarray) -> None:
        stored = chirps.read(index * rows_per_frame, (index + 1) * rows_per_frame)
        frame[:] = stored.reshape(loops, channels, samples).swapaxes(1, 2)

    check_limit(
        f"The size in bytes of a frame of {path}",
        loops * channels * samples * SAMPLE_BYTES,
        MOST_BLOCK_BYTES,
        "Save it with a frame axis.",
    )
    chirps.check_words()
    notes, runs = list[str](), [Segment(start=0, pulses=frames, first_pulse=0)]
    if config is None:
        sweep, array = plain_sweep(loops, samples, options, dwell), None
        bins = math.ceil(sweep.range_limits()[2]) + 1
        notes.append(f"Without --cfg there are no metres: a cell's range bin is its number modulo {bins}.")
    else:  # stored numbers may have any scale
        sweep, array = replace(config.sweep(options, dwell), full_scale=0), radar_array(config, options, array, notes)
    return chirp_recording(path, sweep, channels, array, fill, runs, notes)
