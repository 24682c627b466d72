"""A capture of TI's four-chip cascade (MMWCAS-RF-EVM): a folder with one file for each chip, and TI's calibration."""

from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions, flag
from subbeam.recordings.reader import Guess, Recording, Segment
from subbeam.recordings.ti.antennas import radar_array
from subbeam.recordings.ti.capture import chirp_recording, config_of, setup_guesses
from subbeam.recordings.ti.config import RadarConfig
from subbeam.recordings.ti.files import cascade_files
from subbeam.recordings.ti.layouts import CASCADE_LAYOUT, WordOrder
from subbeam.storage.containers import LISTERS, container_format, short_name, small_values
from subbeam.storage.files import split_variable
from subbeam.storage.stored import Extent, Variable

_CHIPS = ("master", "slave1", "slave2", "slave3")
_FRAME_COUNT_BYTE = 12  # in an index file
_PAIRS = (12, 16)  # the transmitters by their numbers, and the receivers in the order of the files
_PADDING = 5  # of the transform in whose bins the calibration gives its ranges
_CALIBRATION_OPTIONS = ("calibration", "corrections", "gains")


def _calibration_variables(path: Path) -> dict[str, Variable]:
    """By their last names in lower case; empty unless it is a file of TI's calibration."""
    if not path.is_file() or (kind := container_format(path)) is None:
        return {}
    variables = {short_name(variable): variable for variable in LISTERS[kind](path)}
    return variables if {"peakvalmat", "rangemat"} & variables.keys() else {}


def _calibration_file(folder: Path, options: ReadOptions) -> tuple[Path | None, ReadOptions]:
    """TI's file, as an option names it or as it lies in the folder, and the options without that one."""
    given = {name: split_variable(file)[0] for name in _CALIBRATION_OPTIONS if (file := getattr(options, name))}
    for name, path in given.items():
        if _calibration_variables(path):
            return path, replace(options, **{name: None})
        if name == "calibration" and path.suffix.lower() != ".toml":
            raise InputError(f"{flag(name)} takes an array file or TI's calibResult, and {path} is neither.")
    beside = [] if given else [path for path in sorted(folder.glob("*.[mM][aA][tT]")) if _calibration_variables(path)]
    if len(beside) > 1:
        raise InputError(f"{beside[0]} and {beside[1].name} are both calibrations. Choose one with --calibration.")
    return next(iter(beside), None), options


def _calibrated(array: Array, config: RadarConfig, path: Path) -> Array:
    """A channel whose peak lay b padded bins further has the delay b fs / (5 N slope), by the calibration's sweep.

    TI gives each phase at the sweep's first sample, and the array holds it at the middle.
    """
    variables = _calibration_variables(path)

    def values(name: str, shape: tuple[int, ...], default: float | None = None) -> np.ndarray:
        if (variable := variables.get(name.lower())) is None and default is not None:
            return np.array(default)
        found = np.zeros(0) if variable is None else np.squeeze(small_values(variable, path))
        if found.shape != shape or found.dtype.kind not in "iufc" or not np.isfinite(found).all():
            wanted = " x ".join(map(str, shape)) or "one"
            raise InputError(f"{path} needs {name} as {wanted} finite numbers. Run TI's antenna calibration again.")
        return found

    in_use = np.ix_(config.transmitters, config.receivers)
    peaks, bins = values("PeakValMat", _PAIRS)[in_use].ravel(), values("RangeMat", _PAIRS).real[in_use].ravel()
    slope_hz_per_s = 1e12 * float(values("Slope_MHzperus", (), config.slope_hz_per_s / 1e12).real)
    rate_hz = float(values("Sampling_Rate_sps", (), config.sample_rate_hz).real)
    if not (slope_hz_per_s and rate_hz > 0 and peaks.any()):
        raise InputError(f"{path} has a slope, a rate or peaks of 0. Run TI's antenna calibration again.")
    padded = variables["rx_fft"].size // np.prod(_PAIRS) if "rx_fft" in variables else 0
    delays_s = (bins - np.median(bins)) * rate_hz / ((padded or _PADDING * config.samples) * slope_hz_per_s)
    gains = peaks / np.abs(peaks).mean() * np.exp(2j * np.pi * delays_s * (config.frequency_hz - config.start_hz))
    return replace(array, gains=gains, delays_s=delays_s, dead_channels=np.flatnonzero(peaks == 0))  # type: ignore[arg-type]


def _setup(folder: Path, options: ReadOptions) -> RadarConfig:
    if options.cfg is None:
        if len(found := sorted(folder.glob("*.mmwave.json"))) != 1:
            raise InputError(f"{folder} holds {len(found)} .mmwave.json files. Give the capture's own with --cfg.")
        options = replace(options, cfg=str(found[0]))
    if not (config := config_of(options)).is_cascade:
        raise InputError(f"{options.cfg} sets up one chip, and {folder} holds a cascade's capture. Check --cfg.")
    if len(config.receivers) % 4 or config.receivers != tuple(range(len(config.receivers))):
        raise InputError(f"{options.cfg} leaves out some receivers of a chip. Capture with all four of each.")
    return config


def _parts(folder: Path, chips: int, frame_bytes: int, notes: list[str]) -> list[tuple[list[Extent], int]]:
    """Each numbered part's data files, one for each chip, and the frames that all of them hold.

    A data file is set aside at its full size beforehand, so only the index says how much of it was written.
    """
    files, parts = cascade_files(folder), []
    numbers = [number for _, number, _ in files]
    for number in range(min(numbers), max(numbers) + 1):
        extents, counts = [], []
        for chip in _CHIPS[:chips]:
            if (data := files.get((chip, number, "data"))) is None:
                raise InputError(f"{folder} lacks {chip}_{number:04}_data.bin. Copy the capture's whole folder.")
            extents.append(Extent.of_file(data))
            stated = held = extents[-1].size // frame_bytes
            index = files.get((chip, number, "idx"))
            if index is not None and (extent := Extent.of_file(index)).size >= _FRAME_COUNT_BYTE + 4:
                stated = int.from_bytes(extent.bytes(_FRAME_COUNT_BYTE, 4), "little")
            else:
                notes.append(f"{data.name} has no index beside it, so all of it is taken for frames.")
            if held < stated:
                notes.append(
                    f"{data.name} holds {held:,} of its {stated:,} frames: it is cut off, or the setup is another's."
                )
            counts.append(min(held, stated))
        if spare := max(counts) - min(counts):
            notes.append(f"Left out the last {spare:,} frames of part {number}, which not every chip has.")
        parts.append((extents, min(counts)))
    return parts


def open_cascade(path: Path, options: ReadOptions, dwell: int, array: Array | None) -> Recording:
    """`path` is the folder, or any of its files."""
    folder, notes = path if path.is_dir() else path.parent, list[str]()
    config = _setup(folder, options)
    q_first = bool(config.q_first) if options.iq_order is None else options.iq_order == "qi"
    order, chips = WordOrder(config, CASCADE_LAYOUT, q_first, False), len(config.receivers) // 4
    size = order.frame_words // chips
    parts = _parts(folder, chips, 2 * size, notes)
    starts = [0, *accumulate(frames for _, frames in parts)]
    if not starts[-1]:
        raise InputError(" ".join([f"{folder} holds no whole frame.", *notes[:1]]))

    def fill(index: int, chirps: np.ndarray) -> None:
        part = bisect_right(starts, index) - 1
        by_chip = [extent.array(np.dtype("<i2"), 2 * size * (index - starts[part]), size) for extent in parts[part][0]]
        order.decode(np.hstack([words.reshape(config.loops, -1) for words in by_chip]), chirps)

    calibration, plain = _calibration_file(folder, options)
    array = radar_array(config, plain, array, notes)
    if calibration is not None and (plain != options or array.gains is None):
        array = _calibrated(array, config, calibration)
        notes.append(f"Applied the gains and delays in {calibration.name}.")
    elif array.gains is None:
        notes.append(
            "The cascade's chips differ in phase and delay, so its directions and counts mean little without a "
            "calibration. Give TI's calibrateResults .mat with --calibration, or make one with subbeam calibrate."
        )
    sweep, runs = config.sweep(options, dwell), [Segment(start=0, pulses=starts[-1], first_pulse=0)]
    recording = chirp_recording(folder, sweep, config.channels, array, fill, runs, notes)
    recording.guesses.extend(setup_guesses(config, array, options, sweep))
    recording.guesses.append(
        Guess("I and Q", "Q first" if q_first else "I first", "given" if options.iq_order else "stated")
    )
    return recording
