"""What the search for echoes is told, and what it finds."""

from dataclasses import dataclass, field

import numpy as np

from subbeam.frontend.range_doppler.beams import Beams
from subbeam.frontend.range_doppler.response import RangeResponse


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    beams: Beams
    false_alarm: float  # of an echo in an empty cell
    further_alarm: float  # of one more in a cell that has an echo
    response: RangeResponse = field(default_factory=RangeResponse)
    noise_power: float | None = None  # in one sample; None: measured
    # (pulses, dimensions), orthonormal: waveforms that were taken out of the samples, such as those of clutter.
    removed: np.ndarray | None = None

    def dimensions(self, pulses: int) -> int:
        """How many are left in slow time."""
        return pulses - (0 if self.removed is None else self.removed.shape[1])


@dataclass(eq=False, kw_only=True)
class Echo:
    """One band of Doppler frequencies in one cell."""

    cell: int
    snapshots: np.ndarray  # (snapshots, channels) in white noise, which together hold all of the echo's energy
    weights: np.ndarray | None  # (pulses, snapshots), orthonormal, that made them; None if they are the pulses
    noise_power: float  # in one sample
    doppler: float = 0.0  # cycles a pulse, from -0.5 to 0.5
    half_width: float = 0.5  # of the band, likewise
    is_faint: bool = False  # whether it passed only the test for a further echo
    offset: float = 0.0  # where it lies from the middle of its cell, in cells
    joined: list["Echo"] = field(default_factory=list)  # from the next cells, where they show other directions

    def taken_from(self, samples: np.ndarray, cell: int) -> np.ndarray:
        """The snapshots that its weights give in any cell of (pulses, cells, channels)."""
        return samples[:, cell] if self.weights is None else self.weights.conj().T @ samples[:, cell]

    @property
    def all_snapshots(self) -> np.ndarray:
        return np.concatenate([part.snapshots for part in (self, *self.joined)])
