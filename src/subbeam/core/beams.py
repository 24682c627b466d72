"""What the beamformer hands to the tracker, and the tracker to the tester."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from subbeam.core.blocks import Dwells, for_kernel
from subbeam.core.echoes import ReceiverModel
from subbeam.core.errors import InputError

# A channel under this share of its expected power may be dead. The tester decides, since echoes can cancel in one.
QUIET_LEVEL = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """What the beamformer learned of every row. A row is one cell in one dwell, by dwell and then by cell."""

    snapshots: int  # observations in each row, the bad ones included
    good_pulses: np.ndarray  # (rows,) int64, those that are not bad
    energy: np.ndarray  # (rows,) float64, over all pulses and channels after whitening, in the samples' units
    peak: np.ndarray  # (rows,) float64, the share of it in the strongest beam of the grid
    occupied: np.ndarray  # (occupied,) int64, the rows that may hold a target
    suspects: np.ndarray  # (suspects,) int64, the rows in which a channel looks wrong
    levels: np.ndarray  # (suspects, channels) float32, each channel's power over what is expected of it
    clipping: np.ndarray  # (suspects, channels) bool
    leakage: tuple[float, float] = (1.0, 1.0)  # factors on the thresholds, anywhere and in the whitening's nulls
    noise_power: np.ndarray | None = None  # (rows,) float64; this and the rest as in `Echoes`
    timeless: bool = False
    receiver: ReceiverModel | None = None
    detected: bool = False
    pulses_per_snapshot: float = 1.0
    weight: float = 1.0
    own_snapshots: np.ndarray | None = None  # (rows,) int64
    whiteners: np.ndarray | None = None  # (kinds, channels, channels) complex64; the beams are then the channels
    whitening: np.ndarray | None = None  # (rows,) int64

    def check(self, dwells: Dwells, channels: int) -> None:
        """Kernels check no bounds, so a block from another process is checked before they see it."""
        rows, by_row = (
            len(dwells.first_pulse) * len(dwells.cells),
            (self.noise_power, self.own_snapshots, self.whitening),
        )
        if not (
            self.good_pulses.shape == self.energy.shape == self.peak.shape == (rows,)
            and all(column is None or column.shape == (rows,) for column in by_row)
            and self.levels.shape == self.clipping.shape == (len(self.suspects), channels)
            and _are_rows(self.occupied, rows)
            and _are_rows(self.suspects, rows)
            and (self.whiteners is None or (self.whitening is not None and self.whiteners.shape[1:] == (channels,) * 2))
        ):
            raise InputError("A block does not fit this array. Give every stage the same array and settings.")


def _are_rows(chosen: np.ndarray, rows: int) -> bool:
    return chosen.ndim == 1 and (not len(chosen) or 0 <= chosen.min() <= chosen.max() < rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The beams' response to a unit target: a sparse matrix, in compressed rows, times exp(j 2 pi nodes direction)."""

    nodes: np.ndarray  # (nodes, axes) float64
    starts: np.ndarray  # (beams + 1,) int64
    indices: np.ndarray  # (entries,) int64
    weights: np.ndarray  # (entries,) complex128
    is_real: bool  # then the response is the real part of that product

    # A cache key by its content, since one that has crossed a socket is a new object each time.
    @cached_property
    def _content(self) -> tuple[object, ...]:
        return self.is_real, *(each.tobytes() for each in (self.nodes, self.starts, self.indices, self.weights))

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Response) and self._content == other._content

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
    beams: np.ndarray  # (occupied, observations, beams) complex64, with zeros for a bad observation
    outside: np.ndarray  # (occupied,) float64, the energy outside the bank
    colouring: np.ndarray | None = None  # (beams, beams) complex128, undoes the whitening; for the `coloured` test only
    strongest: np.ndarray | None = None  # (occupied,) int64, the best point of a wide planar grid


class Fits(NamedTuple):
    """For each occupied row, the fit of the targets that count. Energies are shares of the row's.

    Unless stated, a column is (rows,) float64. One with an entry for each target is (rows, depth).
    """

    counts: np.ndarray  # int64
    statistics: np.ndarray  # (rows, depth + 1), padded with NaN, as in a report
    thresholds: np.ndarray
    directions: np.ndarray  # (rows, depth, 2), with v = 0 on a line array
    covariance: np.ndarray  # (rows, depth * axes, depth * axes), of those, for unit noise; index target * axes + axis
    powers: np.ndarray  # each target's energy in a channel of unit gain
    exposures: np.ndarray  # for each target, the share of the echo whose errors move it
    reflections: np.ndarray  # for each target, the size of its image; NaN without `multipath`
    noise: np.ndarray  # in one observation and one beam
    mismatch: np.ndarray  # the energy of the array's errors in one dimension
    left: np.ndarray
    unexplained: np.ndarray  # what is left beyond the noise, over the echo; 0 unless significant
    cancellation: np.ndarray  # the most that some targets' own energies exceed that of their sum, as a ratio
    is_poor: np.ndarray  # bool
    leading: np.ndarray  # (rows, 2 beams) float32, I and Q: the projection on the waveform of the one-target fit
    leading_noise: np.ndarray  # the noise power in one beam of that

    @classmethod
    def make(cls, rows: int, depth: int, axes: int, beams: int) -> "Fits":
        steps, targets, columns = np.empty((2, rows, depth + 1)), np.zeros((2, rows, depth)), np.zeros((6, rows))
        return cls(
            counts=np.zeros(rows, np.int64),
            statistics=steps[0],
            thresholds=steps[1],
            directions=np.zeros((rows, depth, 2)),
            covariance=np.zeros((rows, depth * axes, depth * axes)),
            powers=targets[0],
            exposures=targets[1],
            reflections=np.full((rows, depth), np.nan),
            noise=columns[0],
            mismatch=columns[1],
            left=columns[2],
            unexplained=columns[3],
            cancellation=columns[4],
            is_poor=np.zeros(rows, bool),
            leading=np.zeros((rows, 2 * beams), np.float32),
            leading_noise=columns[5],
        )


# The columns of a `FitBlock` that say what each row's fit was made to. `estimate/evidence.py` describes them.
ROW_COLUMNS = ("pulses", "energy", "redundancy", "along_noise", "added")


@dataclass(frozen=True, eq=False, kw_only=True)
class FitBlock:
    dwells: Dwells
    survey: Survey
    response: Response
    fits: Fits
    pulses: np.ndarray
    energy: np.ndarray
    redundancy: np.ndarray
    along_noise: np.ndarray
    added: np.ndarray

    @property
    def leading(self) -> np.ndarray:
        """(occupied, beams) complex64. Where the rows have whiteners, it is whitened and `response` is not."""
        return for_kernel(self.fits.leading, np.float32).view(np.complex64)
