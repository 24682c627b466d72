"""What the stages hand to each other.

Every field is text, a number, None, a tuple of numbers, a numpy array, a dict of arrays or another of these
dataclasses, so one codec can carry them all.
"""

from dataclasses import dataclass, field

import numpy as np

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
    look: tuple[float, float] | None = None  # where the radar steered its subarrays
    end: bool = False
    cells: np.ndarray | None = None  # (cells,) int64, the cells' numbers in a shard; None: 0, 1, ...
    total_cells: int | None = None  # of the whole stream, when this block is a shard
    cell_labels: dict[str, np.ndarray] = field(default_factory=dict)  # report key, such as range_m: (cells,) float64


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """What the beamformer learned of every row. A row is one cell in one dwell, by dwell and then by cell."""

    good_pulses: np.ndarray  # (rows,) int64
    energy: np.ndarray  # (rows,) float64, over all pulses and channels after whitening, in the samples' units
    peak: np.ndarray  # (rows,) float64, the share of it in the strongest beam of the grid
    occupied: np.ndarray  # (occupied,) int64, the rows that may hold a target
    suspects: np.ndarray  # (suspects,) int64, the rows in which a channel looks wrong
    levels: np.ndarray  # (suspects, channels) float32, each channel's power over what is expected of it
    clipping: np.ndarray  # (suspects, channels) bool
    leakage: tuple[float, float] = (1.0, 1.0)  # factors on the thresholds, anywhere and in the whitening's nulls


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The beams' response to a unit target: a sparse matrix, in compressed rows, times exp(j 2 pi nodes direction)."""

    nodes: np.ndarray  # (nodes, axes) float64
    starts: np.ndarray  # (beams + 1,) int64
    indices: np.ndarray  # (entries,) int64
    weights: np.ndarray  # (entries,) complex128
    is_real: bool  # then the response is the real part of that product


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


@dataclass(frozen=True, eq=False, kw_only=True)
class FitBlock:
    """For each occupied row, the fits of 1, 2, ... targets. Index m holds the fit of m + 1 targets unless stated.

    Energies are shares of `energy`.
    """

    dwells: Dwells
    survey: Survey
    fitted: np.ndarray  # (occupied,) int64, the most targets that were fitted
    pulses: np.ndarray  # (occupied,) float64, how many pulses the fits are worth
    energy: np.ndarray  # (occupied,) float64, of all that was fitted, in the samples' units
    known_noise: np.ndarray  # (occupied,) float64, in one sample; 0 where it is to be measured from the ladder
    ladder: np.ndarray  # (occupied, depth + 1, columns) float64 by number of targets; columns in `counting.ladder`
    directions: np.ndarray  # (occupied, depth, depth * axes) float64, index = target * axes + axis
    powers: np.ndarray  # (occupied, depth, depth) float32, each target's energy in a channel of unit gain
    exposures: np.ndarray  # (occupied, depth, depth) float32, the echo's energy that follows each target's waveform
    covariance: np.ndarray  # (occupied, depth, depth * axes, depth * axes) float32, of directions, per unit of noise
