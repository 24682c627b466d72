"""Learns jammers from target-free snapshots, and makes the matrix that whitens them."""

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import channel_whitener
from subbeam.arrays.snapshots import checked_snapshots
from subbeam.core.blocks import DwellBatch
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings

# How many snapshots for each channel the running estimate remembers. Fewer follow a moving jammer sooner.
_REMEMBERED_PER_CHANNEL = 50
_WORST_BEAM_SIGMAS = 2.0
_DEEPEST_NULL = 1e-10


class Interference:
    """The covariance of target-free snapshots, kept as a running sum that forgets."""

    def __init__(self, array: Array) -> None:
        evener = channel_whitener(array)
        self._evener = np.eye(array.channels, dtype=complex) if evener is None else evener
        self._sum = np.zeros((len(self._evener),) * 2, complex)
        self.snapshots = 0.0
        self._powers, self._vectors, self._floor = np.zeros(0), self._sum[:, :0], 1.0  # the jammers, and the noise

    def learn(self, snapshots: np.ndarray) -> None:
        """Adds (snapshots, channels). Those with a NaN or infinite sample, and those of all zeros, are left out."""
        usable = snapshots[np.isfinite(snapshots).all(axis=1) & snapshots.any(axis=1)].astype(complex) @ self._evener.T
        kept = np.exp(-len(usable) / (_REMEMBERED_PER_CHANNEL * len(self._evener)))
        if len(usable) and self.snapshots and self._has_changed(usable):
            kept = 0.0
        self._sum = kept * self._sum + usable.T @ usable.conj()
        self.snapshots = kept * self.snapshots + len(usable)
        if self.snapshots:
            powers, vectors = np.linalg.eigh(self._sum / self.snapshots)
            jammers, self._floor = _split(powers[::-1], self.snapshots)
            self._powers, self._vectors = powers[len(powers) - jammers :], vectors[:, len(powers) - jammers :]

    def _has_changed(self, snapshots: np.ndarray) -> bool:
        """Whether a jammer came, went or jumped. An old null would otherwise take many dwells to fade."""
        jammed = snapshots @ self._vectors.conj()
        rest = np.mean(np.abs(snapshots - jammed @ self._vectors.T) ** 2) / self._floor
        ratios = np.append(np.mean(np.abs(jammed) ** 2, axis=0) / self._powers, max(rest, 1.0))
        by_chance = np.log(2) + 5 / np.sqrt(min(len(snapshots), self.snapshots))
        return bool(np.abs(np.log(ratios + 1e-300)).max() > by_chance)

    def leakage(self) -> tuple[float, float]:
        """How much the thresholds must rise for what nulls from so few snapshots let through: anywhere, and in them."""
        jammers, dimensions = len(self._powers), len(self._evener)
        if not jammers:
            return 1.0, 1.0
        spare = max(self.snapshots - jammers, 1.0)
        # What leaks varies from beam to beam by sqrt(jammers) / spare of the noise, and the worst beam sets the alarms.
        anywhere = 1 + _WORST_BEAM_SIGMAS * float(np.sqrt(jammers)) / spare
        return anywhere, anywhere * (1 + float(np.sqrt(dimensions / spare))) ** 2

    def whitener(self) -> np.ndarray:
        """(live channels, channels). It turns the jammers down to the receiver noise, and leaves that as it is."""
        if not len(self._powers):
            return self._evener
        # A jammer's power is known only roughly. Too deep a null costs little, and too shallow a one leaves a ghost.
        depths = self._powers * (1 + 2 * np.sqrt(len(self._powers) / self.snapshots)) / self._floor
        return self._evener - (self._vectors * (1 - depths**-0.5)) @ (self._vectors.conj().T @ self._evener)


class Whitening:
    """The interference as the settings give it: in snapshots, in the cells of a stream, or not at all."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self._array, self._cells = array, settings.interference_cells or ()
        self._stream: str | None = None
        self._given: np.ndarray | None = None
        if settings.interference is not None:
            snapshots = checked_snapshots(settings.interference, array, "The interference snapshots")
            self._given = snapshots.reshape(-1, array.channels)
        self.interference = self._fresh()

    def _fresh(self) -> Interference | None:
        if self._given is None and not self._cells:
            return None
        interference = Interference(self._array)
        if self._given is not None:
            interference.learn(self._given)
            if interference.snapshots < 2:
                raise InputError("The interference snapshots hold fewer than 2 usable pulses. Give a longer recording.")
        return interference

    def places(self, cells: np.ndarray) -> np.ndarray:
        """Where the cells named in `interference_cells` are among `cells`."""
        places = np.flatnonzero(np.isin(cells, self._cells)) if self._cells else np.empty(0, np.int64)
        if len(places) < len(self._cells):
            raise InputError(
                f"interference_cells names cell {min(set(self._cells) - set(cells.tolist()))}, but the feed's cells "
                f"run from 0 to {cells.max()}. Name target-free cells among those."
            )
        return places

    def learn(self, dwell: DwellBatch) -> np.ndarray | None:
        """Learns from one dwell's target-free cells, and returns their (snapshots, channels)."""
        if not self._cells:
            return None
        if dwell.dwells.stream != self._stream:
            self._stream, self.interference = dwell.dwells.stream, self._fresh()
        assert self.interference is not None
        training = dwell.training
        if training is None:
            training = dwell.samples[0][:, self.places(dwell.dwells.cells)].reshape(-1, self._array.channels)
        self.interference.learn(training)
        return training


def _split(powers: np.ndarray, snapshots: float) -> tuple[int, float]:
    """How many of the falling eigenvalues stand above the noise, and the noise power.

    The eigenvalues of pure noise spread up to the Marchenko-Pastur edge. Treating all those under it as equal keeps
    the whitener stable, even with fewer snapshots than channels.
    """
    jammers, floor = 0, powers.mean()
    for count in range(min(len(powers), int(snapshots))):
        dimensions, spare = len(powers) - count, snapshots - count
        rest = max(powers[count:].mean(), _DEEPEST_NULL * powers[0]) * snapshots / spare
        edge = (np.sqrt(spare) + np.sqrt(dimensions)) ** 2 / snapshots
        spread = edge ** (2 / 3) * (spare**-0.5 + dimensions**-0.5) ** (1 / 3) / snapshots ** (1 / 3)
        if count == 0 or (count == jammers and rest < floor):
            floor = rest
        if spare >= 2 and powers[count] > rest * (edge + spread / 2):
            jammers = count + 1
    return jammers, floor
