"""What the stages hand to each other.

Every field is text, a number, None, a tuple of numbers, a numpy array, a dict of arrays or another of these
classes, so one codec can carry them all.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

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
    timeless: bool = False  # as in `DwellBatch`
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
    # (dwells, pulses) float64, from each dwell's first pulse, with NaN for a pulse that is lost. None: a steady rate.
    pulse_times_s: np.ndarray | None = None
    sweep: Sweep | None = None  # until the front end has turned the chirps into echoes


@dataclass(frozen=True, eq=False, kw_only=True)
class ReceiverModel:
    """What the stream has shown of the receiver, beyond its array file. It stays one object until it changes."""

    correlation: np.ndarray | None = None  # (lags,) complex128, the noise's mean of z[t + lag] z*[t], from lag 1
    redundancy: float = 1.0  # how many snapshots are worth one
    noise_powers: np.ndarray | None = None  # (channels,) float64, in place of the array's
    gains: np.ndarray | None = None  # (channels,) complex128, in place of the array's
    accuracy: float | None = None  # the error power that those gains leave, over the signal's


@dataclass(frozen=True, eq=False)
class DwellBatch:
    """Dwells of equal length, as the front end hands them on. The batch that ends a stream may hold none.

    A step of the front end may leave fewer snapshots than there were pulses, and other cells. `dwells.pulses` still
    counts the pulses received. A snapshot with a NaN in it is bad, and a cell of zeros is empty.
    """

    dwells: Dwells
    samples: np.ndarray  # (dwells, snapshots, cells, channels) complex64, C order
    noise_power: np.ndarray | None = None  # (dwells, cells) in one sample, where a step measured it on other cells
    detected: bool = False  # whether every cell that is not empty has already passed a test at `false_alarm`
    pulses_per_snapshot: float = 1.0  # how many were added in phase, so that an SNR can be given for one pulse
    timeless: bool = False  # whether the snapshots were made up to have a covariance, so that their order means nothing
    receiver: ReceiverModel | None = None
    own_snapshots: np.ndarray | None = None  # (dwells, cells), where some cells have fewer and are padded with NaN
    # Only in a batch of one dwell:
    removed: np.ndarray | None = None  # (snapshots, dimensions), orthonormal: the waveforms that were filtered out
    training: np.ndarray | None = None  # (snapshots, channels) that `interference_cells` held before they were emptied

    @property
    def is_from_chirps(self) -> bool:
        """Whether each cell is already one echo of raw chirps, with snapshots in white noise."""
        return "doppler_bin" in self.dwells.cell_labels

    def singly(self) -> list["DwellBatch"]:
        return [self.part(index, index + 1) for index in range(len(self.samples))]

    def part(self, start: int, stop: int) -> "DwellBatch":
        """Dwells `start` to `stop`."""
        if start == 0 and stop >= len(self.samples):
            return self
        dwells, some = self.dwells, slice(start, stop)
        columns = {key: getattr(dwells, key)[some] for key in ("first_pulse", "pulses", "time_ns", "flags")}
        if dwells.pulse_times_s is not None:
            columns["pulse_times_s"] = dwells.pulse_times_s[some]
        return replace(
            self,
            dwells=replace(dwells, end=dwells.end and stop >= len(self.samples), **columns),
            samples=self.samples[some],
            noise_power=None if self.noise_power is None else self.noise_power[some],
            own_snapshots=None if self.own_snapshots is None else self.own_snapshots[some],
        )

    def of_cells(self, places: np.ndarray) -> "DwellBatch":
        """The cells at the indices `places`."""
        labels = {key: values[places] for key, values in self.dwells.cell_labels.items()}
        return replace(
            self,
            dwells=replace(self.dwells, cells=self.dwells.cells[places], cell_labels=labels),
            samples=self.samples.take(places, axis=2),
            noise_power=None if self.noise_power is None else self.noise_power[:, places],
            own_snapshots=None if self.own_snapshots is None else self.own_snapshots[:, places],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """What the beamformer learned of every row. A row is one cell in one dwell, by dwell and then by cell."""

    snapshots: int  # in each row, the bad ones included
    good_pulses: np.ndarray  # (rows,) int64, the snapshots that are not bad
    energy: np.ndarray  # (rows,) float64, over all pulses and channels after whitening, in the samples' units
    peak: np.ndarray  # (rows,) float64, the share of it in the strongest beam of the grid
    occupied: np.ndarray  # (occupied,) int64, the rows that may hold a target
    suspects: np.ndarray  # (suspects,) int64, the rows in which a channel looks wrong
    levels: np.ndarray  # (suspects, channels) float32, each channel's power over what is expected of it
    clipping: np.ndarray  # (suspects, channels) bool
    leakage: tuple[float, float] = (1.0, 1.0)  # factors on the thresholds, anywhere and in the whitening's nulls
    noise_power: np.ndarray | None = None  # (rows,) float64; this and the rest as in `DwellBatch`
    timeless: bool = False
    receiver: ReceiverModel | None = None
    detected: bool = False
    pulses_per_snapshot: float = 1.0
    own_snapshots: np.ndarray | None = None  # (rows,) int64

    @property
    def added_pulses(self) -> np.ndarray | float:
        """How many pulses' worth of an echo each snapshot of an occupied row holds."""
        own = self.snapshots if self.own_snapshots is None else self.own_snapshots[self.occupied]
        return self.pulses_per_snapshot * (self.snapshots / own if self.snapshots else 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The beams' response to a unit target: a sparse matrix, in compressed rows, times exp(j 2 pi nodes direction)."""

    nodes: np.ndarray  # (nodes, axes) float64
    starts: np.ndarray  # (beams + 1,) int64
    indices: np.ndarray  # (entries,) int64
    weights: np.ndarray  # (entries,) complex128
    is_real: bool  # then the response is the real part of that product

    def dense_weights(self) -> np.ndarray:
        """(beams, nodes)."""
        weights = np.zeros((len(self.starts) - 1, len(self.nodes)), complex)
        weights[np.repeat(np.arange(len(weights)), np.diff(self.starts)), self.indices] = self.weights
        return weights


@dataclass(frozen=True, eq=False, kw_only=True)
class BeamBlock:
    """The bank's beams for the occupied rows. A row of extreme size is scaled by a power of two."""

    dwells: Dwells
    survey: Survey
    response: Response
    # (occupied, 1 + pulses, beams) complex64: first the dwell's part that follows the strongest beam's waveform, then
    # the pulses, with zeros for a bad one.
    beams: np.ndarray
    outside: np.ndarray  # (occupied, 2) float64: energy outside the bank, of the pulses and of that first part
    colouring: np.ndarray | None = None  # (beams, beams) complex128, undoes the whitening; for the `coloured` test only
    strongest: np.ndarray | None = None  # (occupied,) int64, the best point of a wide planar grid


class Fits(NamedTuple):
    """For each occupied row, the fits of 1, 2, ... targets. Index m holds the fit of m + 1 targets unless stated.

    Energies are shares of the row's. `detection.glrt.empty_fits` makes one.
    """

    fitted: np.ndarray  # (occupied,) int64, the most targets that were fitted
    orders: np.ndarray  # (occupied, depth + 1, columns) float64 by model order, from 0; columns in `detection.glrt`
    directions: np.ndarray  # (occupied, depth, depth * axes) float64, index = target * axes + axis
    powers: np.ndarray  # (occupied, depth, depth) float32, each target's energy in a channel of unit gain
    coherent_energies: np.ndarray  # (occupied, depth, depth) float32, the echo's that follows each target's waveform
    covariance: np.ndarray  # (occupied, depth, depth * axes, depth * axes) float32, of directions, per unit of noise


# The columns of a `FitBlock` that say what each row's fits were made to.
ROW_COLUMNS = ("pulses", "energy", "known_noise", "redundancy", "along_noise")


@dataclass(frozen=True, eq=False, kw_only=True)
class FitBlock:
    dwells: Dwells
    survey: Survey
    fits: Fits
    pulses: np.ndarray  # (occupied,) float64, how many pulses the fits are worth
    energy: np.ndarray  # (occupied,) float64, of all that was fitted, in the samples' units
    known_noise: np.ndarray  # (occupied,) float64, in one of them, as a share of `energy`; 0 where it is measured
    redundancy: np.ndarray  # (occupied,) float64, how many snapshots are worth one of `pulses`
    along_noise: np.ndarray  # (occupied,) float64, the noise that follows the waveform, in such pulses
