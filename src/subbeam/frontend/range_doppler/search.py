"""What the search for echoes is told, and what it finds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subbeam.frontend.range_doppler.beams import Beams, energies
from subbeam.frontend.range_doppler.pulses import PulseTrain
from subbeam.frontend.range_doppler.response import RangeResponse


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    beams: Beams
    false_alarm: float  # of an echo in an empty cell
    further_alarm: float  # of one more in a cell that has an echo
    response: RangeResponse = field(default_factory=RangeResponse)
    noise_power: float | None = None  # in one sample; None: measured


@dataclass(eq=False, kw_only=True)
class Echo:
    """One band of Doppler frequencies in one cell."""

    cell: int
    snapshots: np.ndarray  # (snapshots, channels) in white noise, which together hold all of the echo's energy
    beams: Beams  # their `whitener` is the one that made the noise white
    # The snapshots that the same filters and whitener give in any cell, or in a slice of cells unless it is broad.
    taken_from: Callable[[Any], np.ndarray]
    noise_power: float  # in one sample
    doppler: float = 0.0  # cycles a pulse
    half_width: float = 0.5  # of the band, likewise
    is_faint: bool = False  # whether it passed only the test for a further echo
    is_doubtful: bool = False  # whether it may be interference
    aperture: float = 1.0  # the variance in time of its filter, as a share of the dwell's
    offset: float = 0.0  # where it lies from the middle of its cell, in cells
    width: float = 1.0  # of its main lobe, in cells
    joined: list["Echo"] = field(default_factory=list)  # from the next cells, where they show other directions

    @property
    def snr(self) -> float:
        """Over all of its snapshots and channels."""
        return max(float(energies(self.snapshots, 2)) / self.noise_power - self.snapshots.size, 1.0)

    @property
    def sigma_cells(self) -> float:
        """Of `offset`, which is about a neighbour's amplitude over the peak's. An unknown pulse shape adds a tenth."""
        return self.width * math.sqrt(0.5 / self.snr + 0.01)

    def sigma_doppler(self, train: PulseTrain) -> float:
        """In cycles a pulse: the Cramer-Rao bound of a tone, and a share of the width of a band."""
        spread = self.half_width / math.sqrt(3 * len(self.snapshots))
        return math.sqrt(1 / (8 * math.pi**2 * self.snr * max(train.times.var() * self.aperture, 0.1)) + spread**2)

    @property
    def all_snapshots(self) -> np.ndarray:
        parts = (part.snapshots if part.beams is self.beams else self.taken_from(part.cell) for part in self.joined)
        return np.concatenate([self.snapshots, *parts])
