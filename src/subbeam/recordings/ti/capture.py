"""Raw FMCW chirps as a recording: a TI capture with its setup, or an array with a `sample` axis."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.boards import board_name
from subbeam.core.blocks import StreamBlock
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.read_options import ReadOptions
from subbeam.frontend.fmcw.front_end import Frame
from subbeam.recordings.reader import Recording, Segment
from subbeam.recordings.ti import packets
from subbeam.recordings.ti.config import RadarConfig, read_config
from subbeam.recordings.ti.files import Joined, part_number, parts_of
from subbeam.recordings.ti.layouts import WordOrder, frame_words, possible_layouts
from subbeam.recordings.ti.radar import Radar, lost_loops
from subbeam.storage.axes import Arranged, Axes
from subbeam.storage.stored import Extent, Variable

_WORD = np.dtype("<i2")
_FEWEST_SAMPLES = 4
_LARGEST_SAMPLE = 1e14  # so that the map's power stays finite in single precision
_MOST_NAMED_LOSSES = 5
_FRAMES_TO_SETTLE_ON = 8
_FAR_FEWER = 0.9
# The two marks with which the SDK's LVDS headers begin.
_LVDS_MARKS = (0x0ADC, 0x0CC9)


def config_of(options: ReadOptions) -> RadarConfig:
    return read_config(options.cfg or "", board_name(options.array or "") or "")


def _recording(
    path: Path, radar: Radar, frame_at: Callable[[int], Frame], runs: Sequence[Segment], notes: list[str]
) -> Recording:
    """`runs` count in frames. A dwell lies on the grid of the frames' numbers, and within one run."""
    group, pulses = radar.frames_per_dwell, radar.pulses_per_frame
    starts, unmended = [run.start for run in runs], list[int]()

    @lru_cache(maxsize=1)
    def dwell_at(first: int, stop: int, number: int) -> StreamBlock:
        if (block := radar.block([frame_at(index) for index in range(first, stop)], number)) is not None:
            return block
        if len(unmended) < _MOST_NAMED_LOSSES:
            radar.notes.append(f"Frame {number} has lost too much to be mended, and gives no targets.")
        unmended.append(number)
        return radar.spoilt_block(stop - first)

    def block_at(pulse: int) -> tuple[StreamBlock, int]:
        """The dwell that holds a stored pulse, and the pulse's place in it."""
        run = runs[bisect_right(starts, pulse // pulses) - 1]
        ahead = run.first_pulse - run.start
        grid = pulse // pulses - (pulse // pulses + ahead) % group
        first = max(grid, run.start)
        return dwell_at(first, min(grid + group, run.start + run.pulses), first + ahead), pulse - first * pulses

    def read(start: int, stop: int) -> np.ndarray:
        block, place = block_at(start)
        return block.samples[place : place + stop - start]

    radar.notes[:0] = notes
    notes.clear()
    block_at(0)
    if radar.noise_power is not None:
        radar.notes.append(
            f"{path.name} has next to no noise, so the converter's rounding is taken for its noise power."
        )
    return Recording(
        path=path,
        pulses=sum(run.pulses for run in runs) * pulses,
        cells=radar.cells,
        channels=radar.channels,
        read=read,
        array=radar.array,
        is_steered=radar.array is not None,
        pulse_rate_hz=radar.pulse_rate_hz,
        frequency_hz=radar.config.frequency_hz if radar.config else None,
        segments=[
            Segment(
                start=run.start * pulses,
                pulses=run.pulses * pulses,
                first_pulse=run.first_pulse * pulses,
                origin_pulse=run.first_pulse // group * radar.dwell,
                time_ns=run.time_ns,
                stream=run.stream,
            )
            for run in runs
        ],
        labels_at=lambda start: block_at(start)[0].cell_labels,
        dwell=radar.dwell,
        noise_power=radar.noise_power,
        notes=radar.notes,
    )


class _Frames:
    """Reads a capture's frames, and keeps the account of the packets that they lost."""

    def __init__(self, data: Joined | packets.Dump, numbers: Sequence[int], order: WordOrder, notes: list[str]) -> None:
        self._data, self._numbers, self._order, self._notes = data, numbers, order, notes
        self._lost_words: dict[int, int] = {}
        self._read_so_far = 0

    def __call__(self, index: int) -> Frame:
        number, size = int(self._numbers[index]), self._order.frame_words
        # A lost packet may lie across the edge of a frame.
        before = min(packets.PAYLOAD_BYTES // 2, number * size)
        stored = self._data.read(2 * (number * size - before), 2 * (before + size) + packets.PAYLOAD_BYTES)
        words = stored[: len(stored) // 2 * 2].view(_WORD)
        holes = np.clip(packets.zero_filled(words) - before, 0, size)
        words = words[before : before + size]
        lost = lost_loops(words, holes, self._order.config.loops)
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
        return Frame(self._order.decode(words), lost)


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


def _word_order(
    path: Path, data: Joined | packets.Dump, config: RadarConfig, options: ReadOptions, notes: list[str]
) -> WordOrder:
    possible = possible_layouts(config, options, path.suffix.lower() == ".bin" or isinstance(data, packets.Dump))
    if not (layouts := [layout for layout in possible if 2 * frame_words(config, layout) <= data.size]):
        raise InputError(
            f"{path} has {data.size:,} bytes, and one frame of {config.commands.path} takes "
            f"{2 * frame_words(config, possible[0]):,}. The capture is cut off, or the setup is another's."
        )
    size = 2 * max(frame_words(config, layout) for layout in layouts)
    first = int(data.frames(size)[:1].sum()) if isinstance(data, packets.Dump) else 0
    numbers = range(first, min(first + _FRAMES_TO_SETTLE_ON, data.size // size))
    best = data.read(first * size, size).view(_WORD)
    for number in numbers[1:]:
        if not len(packets.zero_filled(best)):
            break
        best = max(best, data.read(number * size, size).view(_WORD), key=np.count_nonzero)
    return WordOrder.of(best, config, layouts, options, path.name, notes)


def words_recording(
    path: Path,
    data: Joined | packets.Dump,
    order: WordOrder,
    options: ReadOptions,
    dwell: int,
    array: Array | None,
    runs: Sequence[Segment],
    notes: list[str],
) -> Recording:
    config = order.config
    radar = Radar((config.loops, config.channels, config.samples), config, options, dwell, array)
    count = sum(run.pulses for run in runs)
    numbers = data.frames(2 * order.frame_words).tolist() if isinstance(data, packets.Dump) else range(count)
    return _recording(path, radar, _Frames(data, numbers, order, radar.notes), runs, notes)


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
    if options.cfg is None:
        raise InputError(f"A TI capture does not say how it was taken. Give the .cfg of {path} with --cfg.")
    config, notes = config_of(options), list[str]()
    data = _stored_bytes(path, options, notes)
    order = _word_order(path, data, config, options, notes)
    frames, spare_bytes = divmod(data.size, 2 * order.frame_words)
    if not options.layout or spare_bytes or data.read(0, 2).view(_WORD)[0] in _LVDS_MARKS:
        refuse_lvds_extras(config)
    if spare_bytes and isinstance(data, Joined) and (number := part_number(parts_of(path)[0])):
        raise InputError(f"{path} continues a capture in the middle of a frame. Put its part {number - 1} beside it.")
    if spare_bytes:
        notes.append(
            f"{path.name} ends {spare_bytes:,} bytes into frame {frames}, which was left out. "
            "If the capture was not cut short, the setup is another's."
        )
    if config.frames and not _FAR_FEWER * config.frames <= frames <= config.frames:
        notes.append(
            f"{path.name} holds {frames:,} frames, and its setup states {config.frames:,}. "
            + ("The capture was cut short, a part is missing, or the" if frames < config.frames else "Perhaps the")
            + " setup is another's."
        )
    runs = _runs(path, data, 2 * order.frame_words, notes)
    return words_recording(path, data, order, options, dwell, array, runs, notes)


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

    def frame_at(index: int) -> Frame:
        stored = chirps.read(index * rows_per_frame, (index + 1) * rows_per_frame).reshape(loops, channels, samples)
        if (is_bad := ~(np.abs(stored) < _LARGEST_SAMPLE)).any():
            return Frame(np.where(is_bad, 0, stored), is_bad.any(axis=(1, 2)))
        return Frame(stored.copy())

    check_limit(
        f"The size in bytes of a frame of {path}",
        loops * channels * samples * SAMPLE_BYTES,
        MOST_BLOCK_BYTES,
        "Save it with a frame axis.",
    )
    chirps.check_words()
    radar = Radar((loops, channels, samples), config, options, dwell, array)
    return _recording(path, radar, frame_at, [Segment(start=0, pulses=frames, first_pulse=0)], [])
