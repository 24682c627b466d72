"""What the stages hand to each other.

Every field is text, a number, None, a tuple of numbers, a numpy array, a dict of arrays or another of these
classes, so one codec can carry them all.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subbeam.core.sweep import Sweep

NO_TIME = np.iinfo(np.int64).min


def for_kernel(array: np.ndarray, dtype: type) -> np.ndarray:
    """The array, or a copy, in the one form that kernels are compiled for. Even a read-only one would be another."""
    return array if array.flags.carray and array.dtype == dtype else np.array(array, dtype, order="C")


@dataclass(frozen=True, eq=False, kw_only=True)
class PulseBlock:
    """Consecutive pulses of one stream."""

    samples: np.ndarray  # (pulses, cells, channels) complex64; may hold no pulse
    stream: str = ""  # a new value means that the source started again
    first_pulse: int = 0
    origin_pulse: int | None = None  # where the stream's first dwell starts; None: at the first pulse seen
    time_ns: int | None = None  # Unix time of the first pulse
    pulse_rate_hz: float | None = None
    frequency_hz: float | None = None  # of a radio that may be retuned; the array is steered at it. None: its own
    look: tuple[float, float] | None = None  # where the radar steered its subarrays
    flags: int = 0  # `Flag` bits for every dwell that holds one of these pulses, such as a radio's word that it clips
    end: bool = False
    cells: np.ndarray | None = None  # (cells,) int64, the cells' numbers in a shard; None: 0, 1, ...
    total_cells: int | None = None  # of the whole stream, when this block is a shard
    cell_labels: dict[str, np.ndarray] = field(default_factory=dict)  # report key, such as range_m: (cells,) float64
    overdriven: tuple[int, ...] = ()  # channels that the receiver says were clipping
    timeless: bool = False  # as in `Echoes`
    heading_deg: float | None = None  # of an array that turns, at the first pulse; None: the array's own
    site: tuple[float, float, float] | None = None  # likewise: latitude_deg, longitude_deg and altitude_m
    pulse_times_s: np.ndarray | None = None  # (pulses,) float64 from the first, where the rate is not steady
    sweep: Sweep | None = None  # if the samples are raw FMCW chirps


_LATEST_NS = 1 << 62  # a feed's wild numbers must not overflow a time


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamBlock(PulseBlock):
    """A block that was cut from others or joined from them on its way."""

    after_shedding: bool = False  # whether the pulses just before it were shed
    # (stamps, 2) int64: the first pulse and the time of each original block. None: `time_ns` says it all.
    stamps: np.ndarray | None = None
    pose_pulse: int | None = None  # at which `heading_deg` and `site` were taken; None: at the first
    # Whether a source has judged its skips. If so, one that was a rest has moved `origin_pulse` to the end of it.
    is_sequenced: bool = False
    ends_dwell: bool = False  # of a block with no pulse: the dwell that has begun is to be reported as it is


def pose_pulse(block: PulseBlock) -> int | None:
    """The pulse at which the block's heading and site were taken, if it has either."""
    if block.heading_deg is None and block.site is None:
        return None
    return block.pose_pulse if isinstance(block, StreamBlock) and block.pose_pulse is not None else block.first_pulse


def time_stamps(block: PulseBlock) -> np.ndarray | None:
    """(stamps, 2) pulse numbers and their times, the first at or before the block's first pulse."""
    if isinstance(block, StreamBlock) and block.stamps is not None:
        return block.stamps
    return None if block.time_ns is None else np.array([[block.first_pulse, block.time_ns]])


def times_ns(block: PulseBlock, pulses: np.ndarray) -> np.ndarray:
    """When the numbered pulses were taken. Without a pulse rate, the time of the block that brought them has to do."""
    stamps = time_stamps(block)
    if stamps is None:
        return np.full(len(pulses), NO_TIME)
    if block.pulse_times_s is not None and len(block.samples) and block.time_ns is not None:
        places = np.clip(pulses - block.first_pulse, 0, len(block.samples) - 1)
        return block.time_ns + np.rint(block.pulse_times_s[places] * 1e9).astype(np.int64)
    stamped_pulse, time_ns = stamps[stamps[:, 0].searchsorted(pulses, "right") - 1].T
    if not block.pulse_rate_hz:
        return time_ns.copy()
    elapsed_ns = np.minimum((pulses - stamped_pulse) * (1e9 / block.pulse_rate_hz), _LATEST_NS / 2)
    return np.minimum(time_ns + np.rint(elapsed_ns).astype(np.int64), _LATEST_NS)


def with_fields(block: PulseBlock, **changes: Any) -> StreamBlock:
    """As `dataclasses.replace`, which takes several times as long."""
    changed = object.__new__(StreamBlock)
    vars(changed).update(vars(block), **changes)
    return changed


def piece(block: PulseBlock, start: int, stop: int) -> StreamBlock:
    """Pulses `start` to `stop` of a block, which keep their times. The samples are shared."""
    first_pulse = block.first_pulse + start
    changes: dict[str, Any] = {"end": block.end and stop >= len(block.samples)}
    if start:
        changes["after_shedding"], changes["pose_pulse"] = False, pose_pulse(block)
    if block.pulse_times_s is not None:
        times_s = block.pulse_times_s[start:stop]
        changes["pulse_times_s"] = times_s - times_s[:1]
    if start and (stamps := time_stamps(block)) is not None:
        changes["stamps"] = stamps[stamps[:, 0].searchsorted(first_pulse, "right") - 1 :]
        changes["time_ns"] = int(times_ns(block, np.array([first_pulse]))[0])
    return with_fields(block, samples=block.samples[start:stop], first_pulse=first_pulse, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Dwells:
    """Which data a block of results is about: some dwells of one stream, with every cell of each."""

    stream: str
    look: tuple[float, float] | None
    end: bool
    pulse_rate_hz: float | None
    total_cells: int
    cells: np.ndarray  # (cells,) int64
    cell_labels: dict[str, np.ndarray]
    first_pulse: np.ndarray  # (dwells,) int64
    pulses: np.ndarray  # (dwells,) int64, pulses received
    time_ns: np.ndarray  # (dwells,) int64, or NO_TIME
    flags: np.ndarray  # (dwells,) uint32 of `Flag` bits
    tuned_hz: float | None = None  # the frequency to steer at; None: that of the array
    overdriven: tuple[int, ...] = ()  # this, the heading and the site as in `PulseBlock`
    heading_deg: float | None = None
    site: tuple[float, float, float] | None = None
    pose_pulse: int | None = None  # at which those two were taken
    silent: tuple[int, ...] = ()  # channels that the front end found dead, before its filters hid that
    # (dwells, pulses) float64, from each dwell's first pulse, with NaN for a pulse that is lost. None: a steady rate.
    pulse_times_s: np.ndarray | None = None
    sweep: Sweep | None = None  # until the front end has turned the chirps into echoes
