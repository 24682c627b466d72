"""Learns jammers from target-free snapshots, and makes the matrix that whitens them."""

import numpy as np

from subbeam.arrays.array import Array
from subbeam.beams.bank import channel_whitener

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

    def learn(self, snapshots: np.ndarray) -> None:
        """Adds (snapshots, channels). Those with a NaN or infinite sample, and those of all zeros, are left out."""
        usable = snapshots[np.isfinite(snapshots).all(axis=1) & snapshots.any(axis=1)].astype(complex) @ self._evener.T
        kept = np.exp(-len(usable) / (_REMEMBERED_PER_CHANNEL * len(self._evener)))
        self._sum = kept * self._sum + usable.T @ usable.conj()
        self.snapshots = kept * self.snapshots + len(usable)

    def whitener(self) -> np.ndarray:
        """(live channels, channels). It turns the jammers down to the receiver noise, and leaves that as it is."""
        if not self.snapshots:
            return self._evener
        powers, vectors = np.linalg.eigh(self._sum / self.snapshots)
        jammers, floor = _split(powers[::-1], self.snapshots)
        strong = vectors[:, len(powers) - jammers :]
        # A jammer's power is known only roughly. Too deep a null costs little, and too shallow a one leaves a ghost.
        depths = powers[len(powers) - jammers :] * (1 + 2 * np.sqrt(jammers / self.snapshots)) / floor
        return self._evener - (strong * (1 - depths**-0.5)) @ (strong.conj().T @ self._evener)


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
