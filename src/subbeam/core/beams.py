"""What the beamformer hands to the tracker, and the tracker to the tester."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subbeam.core.blocks import Dwells
from subbeam.core.echoes import ReceiverModel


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
    noise_power: np.ndarray | None = None  # (rows,) float64; this and the rest as in `Echoes`
    timeless: bool = False
    receiver: ReceiverModel | None = None
    detected: bool = False
    pulses_per_snapshot: float = 1.0
    own_snapshots: np.ndarray | None = None  # (rows,) int64
    whiteners: np.ndarray | None = None  # (kinds, channels, channels) complex64; the beams are then the channels
    whitening: np.ndarray | None = None  # (rows,) int64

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
    response: Response
    leading: np.ndarray  # (occupied, beams) complex64, the pulses' projection on their strongest waveform
