"""Raw FMCW chirps as a recording: a TI capture with its .cfg, or an array with a `sample` axis."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.boards import board_array, board_name, virtual_array
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.read_options import TI_LAYOUTS, ReadOptions
from subbeam.frontend.fmcw import Cells, FrontEnd, pulses_per_frame
from subbeam.frontend.peaks import FEWEST_DOPPLER_LOOPS, MAIN_LOBE_BINS
from subbeam.recordings.reader import Labels, Recording
from subbeam.recordings.ti import layouts
from subbeam.recordings.ti.config import RadarConfig, read_config
from subbeam.storage.axes import Arranged, Axes
from subbeam.storage.stored import Extent, Variable

_PEAKS_PER_RANGE = 4
_WORD = np.dtype("<i2")
_FEWEST_SAMPLES = 4
_MIRRORED_SHARE = 0.8
# Frames `start` to `stop`, as (frames, loops, channels, samples) complex64.
ReadFrames = Callable[[int, int], np.ndarray]


_BY_PLATFORM = {
    "xwr14xx": "awr1443boost",
    "xwr16xx": "awr1642boost",
    "xwr18xx": "awr1843boost",
    "xwr18xx_aop": "awr1843aop",
    "xwr68xx": "iwr6843isk",
    "xwr68xx_aop": "iwr6843aop",
}


def likely_array(config: RadarConfig, notes: list[str]) -> Array:
    """The array for a capture whose board the user has not named."""
    if config.geometry:
        return virtual_array("the .cfg's array", np.array(config.geometry), config.transmitters, config.receivers)
    usual = "awr1642boost" if set(config.transmitters) == {0, 1} else "awr1843boost"
    name = _BY_PLATFORM.get(config.platform, usual)
    notes.append(f"Took the antennas to lie as on {name}. For another board, give --array.")
    return board_array(name, config.transmitters, config.receivers)


def _front_end(loops: int, samples: int, config: RadarConfig | None, options: ReadOptions, dwell: int) -> FrontEnd:
    if config is None and (options.min_range_m is not None or options.max_range_m is not None):
        raise InputError("Ranges in metres need the radar's settings. Give its .cfg with --cfg.")
    bin_m = config.bin_m if config else 1.0
    # Around 0 Hz lie the receivers' own offsets, and the upper half of a real signal mirrors the lower.
    nearest = MAIN_LOBE_BINS if options.min_range_m is None else options.min_range_m / bin_m
    reach = samples / 2 if config and (config.is_real or config.has_image_band) else samples - MAIN_LOBE_BINS
    farthest = min(reach, (options.max_range_m or math.inf) / bin_m)
    if nearest >= farthest:
        raise InputError(
            f"No range is left: this radar sees from {MAIN_LOBE_BINS * bin_m:.3g} to {reach * bin_m:.3g} m. "
            "Check --min-range-m and --max-range-m."
        )
    return FrontEnd(
        transmitters=len(config.transmitters) if config else 1,
        pulses_per_frame=pulses_per_frame(loops, dwell),
        # Cells keep their numbers whatever the limits on range.
        range_bins=math.ceil(reach) + 1,
        peaks_per_range=1 if loops < FEWEST_DOPPLER_LOOPS else options.peaks_per_range or _PEAKS_PER_RANGE,
        nearest_bin=nearest,
        farthest_bin=farthest,
    )


def _recording(
    path: Path,
    read_frames: ReadFrames,
    shape: tuple[int, ...],
    config: RadarConfig | None,
    options: ReadOptions,
    dwell: int,
) -> Recording:
    frames, loops, channels, samples = shape
    front_end, group, notes = _front_end(loops, samples, config, options, dwell), options.frames_per_dwell or 1, []
    dwell = group * front_end.pulses_per_frame
    dwell_bytes = max(group * loops * samples, dwell * front_end.cells) * channels * SAMPLE_BYTES
    check_limit(f"The size in bytes of a dwell of {path}", dwell_bytes, MOST_BLOCK_BYTES, "Lower --frames-per-dwell.")
    crowded: set[bool] = set()

    @lru_cache(maxsize=1)
    def cells_of(index: int) -> Cells:
        cells = front_end.process(read_frames(index * group, min((index + 1) * group, frames)))
        if cells.left_out and not crowded:
            crowded.add(True)
            notes.append(
                f"Left out the {cells.left_out} weakest echoes of frame {index * group}, and maybe of later ones. "
                "Raise --peaks-per-range, or limit the ranges."
            )
        return cells

    def read(start: int, stop: int) -> np.ndarray:
        return cells_of(start // dwell).samples[start % dwell :][: stop - start]

    def labels_at(start: int) -> Labels:
        assert config is not None
        cells = cells_of(start // dwell)
        velocity = {"velocity_mps": cells.doppler_bin * config.bin_mps} if loops > 1 else {}
        return {"range_m": cells.range_bin * config.bin_m, **velocity}

    recording = Recording(
        path=path,
        pulses=frames * front_end.pulses_per_frame,
        cells=front_end.cells,
        channels=channels,
        read=read,
        dwell=dwell,
        noise_power=cells_of(0).rounding_power,
        notes=notes,
    )
    if recording.noise_power is not None:
        notes.append(f"{path.name} has next to no noise, so the converter's rounding is taken for its noise power.")
    if config is None:
        notes.append(
            f"Without --cfg there are no metres: a cell's range bin is its number modulo {front_end.range_bins}."
        )
        return recording
    if config.has_corrections and not (options.corrections or options.gains or options.calibration):
        notes.append("The .cfg's compRangeBiasAndRxChanPhase is not applied. Give corrections with --corrections.")
    board = board_name(options.array or "")
    array = (
        board_array(board, config.transmitters, config.receivers)
        if board
        else None
        if options.array
        else likely_array(config, notes)
    )
    pulse_rate_hz = front_end.pulses_per_frame / config.frame_period_s
    return replace(recording, array=array, pulse_rate_hz=pulse_rate_hz, labels_at=labels_at)


def _layouts_to_try(path: Path, config: RadarConfig, options: ReadOptions, words: int) -> list[str]:
    """The likeliest first."""
    interleaved = "dca1000-4lane" if path.suffix.lower() == ".bin" else "chip-memory"
    likeliest = interleaved if config.interleaved else "dca1000-2lane"
    named = [options.layout] if options.layout else sorted(TI_LAYOUTS, key=lambda layout: layout != likeliest)
    possible = [layout for layout in named if layouts.is_possible(config, layout)]
    if not possible:
        raise InputError("Two lanes cannot carry an odd number of samples. Check profileCfg and --layout.")
    if not (fitting := [layout for layout in possible if layouts.frame_words(config, layout) <= words]):
        raise InputError(
            f"{path} has {2 * words:,} bytes, and one frame of {options.cfg} takes "
            f"{2 * layouts.frame_words(config, possible[0]):,}. The capture is cut off, or the .cfg is another's."
        )
    return fitting


def _seems_mirrored(chirps: np.ndarray) -> bool:
    profile = layouts.range_profile(chirps)
    return bool(profile[len(profile) * 3 // 4 :].sum() > _MIRRORED_SHARE * profile.sum())


def open_capture(path: Path, options: ReadOptions, dwell: int) -> Recording:
    """A headerless capture, with the .cfg that `options.cfg` names."""
    if options.cfg is None:
        raise InputError(f"A TI capture does not say how it was taken. Give the .cfg of {path} with --cfg.")
    config, whole, skipped = read_config(options.cfg), Extent.of_file(path), options.header_bytes or 0
    data, notes = whole.part(skipped, max(0, whole.size - skipped)), []
    candidates = _layouts_to_try(path, config, options, data.size // 2)
    first = data.array(_WORD, 0, max(layouts.frame_words(config, layout) for layout in candidates))
    if layouts.has_packet_headers(first):
        raise InputError(f"{path} still has its packet headers. Strip them with TI's Packet_Reorder_Zerofill first.")
    flip = np.int16(-0x8000 if layouts.is_offset_binary(first) else 0)
    if flip:
        notes.append(f"The words of {path.name} are centred on 0x8000, so they were read as offset binary.")
    layout = layouts.likely_layout(first ^ flip, config, candidates)
    q_first = config.q_first if options.iq_order is None else options.iq_order == "qi"
    if options.layout is None:
        notes.append(f"Read {path.name} as --layout {layout} --iq-order {'qi' if q_first else 'iq'}.")
    words = layouts.frame_words(config, layout)
    frames, spare_bytes = divmod(data.size, 2 * words)
    if spare_bytes:
        notes.append(
            f"{path.name} ends {spare_bytes:,} bytes into frame {frames}, which was left out. "
            "If the capture was not cut short, the .cfg is another's."
        )

    def read_frames(start: int, stop: int) -> np.ndarray:
        stored = data.array(_WORD, 2 * words * start, words * (stop - start)).reshape(-1, words) ^ flip
        return np.stack([layouts.decode(frame, config, layout, q_first) for frame in stored])

    if _seems_mirrored(read_frames(0, 1)[0]):
        notes.append(
            "Nearly all the echo comes from the farthest ranges, as it does when I and Q are swapped. "
            f"If so, give --iq-order {'iq' if q_first else 'qi'}."
        )
    recording = _recording(
        path, read_frames, (frames, config.loops, config.channels, config.samples), config, options, dwell
    )
    recording.notes[:0] = notes
    return recording


def open_chirps(path: Path, variable: Variable, axes: Axes, options: ReadOptions, dwell: int) -> Recording:
    """A stored array of chirps. With a .cfg, its channels may be the receivers alone, one chirp after another."""
    if "cell" in axes:
        raise InputError("Raw chirps have no cells yet. In --axes, use frame, pulse, channel and sample.")
    config = read_config(options.cfg) if options.cfg else None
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

    def read_frames(start: int, stop: int) -> np.ndarray:
        return chirps.read(start * rows_per_frame, stop * rows_per_frame).reshape(-1, loops, channels, samples)

    check_limit(
        f"The size in bytes of a frame of {path}",
        loops * channels * samples * SAMPLE_BYTES,
        MOST_BLOCK_BYTES,
        "Save it with a frame axis.",
    )
    chirps.check_words()
    return _recording(path, read_frames, (frames, loops, channels, samples), config, options, dwell)
