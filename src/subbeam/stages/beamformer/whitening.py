"""Learns jammers from target-free snapshots, and makes the matrix that whitens them."""

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import channel_whitener

# How many snapshots for each channel the running estimate remembers. Fewer follow a moving jammer sooner.
_REMEMBERED_PER_CHANNEL = 50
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
        return 1 + float(np.sqrt(jammers)) / (spare + jammers), (1 + float(np.sqrt(dimensions / spare))) ** 2

    def whitener(self) -> np.ndarray:
        """(live channels, channels). It turns the jammers down to the receiver noise, and leaves that as it is."""
        if not len(self._powers):
            return self._evener
        # A jammer's power is known only roughly. Too deep a null costs little, and too shallow a one leaves a ghost.
        depths = self._powers * (1 + 2 * np.sqrt(len(self._powers) / self.snapshots)) / self._floor
        return self._evener - (self._vectors * (1 - depths**-0.5)) @ (self._vectors.conj().T @ self._evener)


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
