"""Learns jammers from target-free snapshots, and makes the matrix that whitens them."""

from collections.abc import Iterator
from math import exp, sqrt

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import channel_whitener
from subbeam.arrays.snapshots import checked_snapshots
from subbeam.core.echoes import Echoes
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings

# How many snapshots for each channel the running estimate remembers. Fewer follow a moving jammer sooner.
_REMEMBERED_PER_CHANNEL = 50
_WORST_BEAM_SIGMAS = 2.5  # set by the alarms beside a wide jammer that was learned from 42 snapshots
_DEEPEST_NULL = 1e-10
# New nulls cost as much as a thousand empty cells. They are made when there are this many times the snapshots, or when
# the covariance has moved from the old ones by this many standard deviations.
_GROWTH, _DRIFT_SIGMAS = 1.5, 4.0
# A drift shows that the memory is too long. This keeps up with a 30 dB jammer that moves 0.001 BW a dwell.
_KEPT_AFTER_DRIFT = 0.5


class Nulls:
    """The jammers in a covariance of so many snapshots, whose channels `evener` has given equal noise.

    Here and below, `variance` is what chance gives an entry of a whitened covariance: 1 / snapshots of equal weight.
    """

    def __init__(self, covariance: np.ndarray, snapshots: float, variance: float, evener: np.ndarray | None) -> None:
        powers, vectors = (each[..., ::-1] for each in np.linalg.eigh(covariance))
        jammers, floor = _split(powers, snapshots) if snapshots else (0, 1.0)
        self.jammers, self.snapshots = jammers, snapshots
        self._scaled = vectors / np.sqrt(np.append(powers[:jammers], [floor] * (len(powers) - jammers)))
        # Real noise is never quite white, and that is no drift.
        self._unevenness = max(np.sum((powers[jammers:] / floor - 1) ** 2) - (len(powers) - jammers) ** 2 * variance, 0)
        # (live channels, channels), or None for no change. It turns the jammers down to the receiver noise.
        self.whitener = evener
        # How much the thresholds must rise for what nulls from so few snapshots let through: anywhere, and in them.
        self.leakage = 1.0, 1.0
        if jammers:
            # A jammer's power is known only roughly. Too deep a null costs little; too shallow a one leaves a ghost.
            depths, vectors = powers[:jammers] * (1 + 2 * sqrt(jammers / snapshots)) / floor, vectors[:, :jammers]
            nulling = np.eye(len(powers)) - (vectors * (1 - depths**-0.5)) @ vectors.conj().T
            self.whitener = nulling if evener is None else nulling @ evener
            # What leaks varies from beam to beam by sqrt(jammers) / spare of the noise. The worst beam sets the alarms.
            spare = max(snapshots - jammers, 1.0)
            anywhere = 1 + _WORST_BEAM_SIGMAS * sqrt(jammers) / spare
            self.leakage = anywhere, anywhere * (1 + sqrt(len(powers) / spare)) ** 2

    def are_wrong_for(self, covariance: np.ndarray, snapshots: float) -> bool:
        """Whether a jammer came, went or jumped. An old null would otherwise take many dwells to fade."""
        ratios = (self._scaled.conj() * (covariance @ self._scaled)).real.sum(axis=0).tolist()
        ratios[self.jammers :] = [max(sum(ratios[self.jammers :]) / len(ratios), 1.0)]
        by_chance = 2 * exp(5 / sqrt(min(snapshots, self.snapshots)))
        return max(ratios) > by_chance or min(ratios) * by_chance < 1

    def have_drifted_from(self, covariance: np.ndarray, variance: float) -> bool:
        """Whether a jammer moved or changed its power, or a weak one came."""
        white, jammers, size = self._scaled.conj().T @ covariance @ self._scaled, self.jammers, len(covariance)
        white.flat[:: size + 1] -= 1
        errors = np.abs(white) ** 2 / variance
        if jammers and errors.diagonal()[:jammers].max() > _DRIFT_SIGMAS**2:
            return True
        # A jammer's row holds the chance errors of the old covariance too, which are the larger while the sum grows.
        if jammers and errors[:jammers].sum(axis=1).max() > (1 + _GROWTH) * (size + _DRIFT_SIGMAS / 2 * sqrt(size)):
            return True
        rest = size - jammers
        usual = rest**2 + self._unevenness / variance
        return bool(errors[jammers:, jammers:].sum() > usual + _DRIFT_SIGMAS * sqrt(2 * usual))


class Interference:
    """The covariance of target-free snapshots, kept as a running sum that forgets, and the nulls that suit it."""

    def __init__(self, array: Array) -> None:
        self._evener = channel_whitener(array)
        self._sum = np.zeros((array.channels - len(array.dead_channels),) * 2, complex)
        self.snapshots = self._squared_weights = 0.0
        self.nulls = Nulls(self._sum, 0.0, 0.0, self._evener)  # one object until they change

    def learn(self, snapshots: np.ndarray) -> None:
        """Adds (snapshots, channels). Those with a NaN or infinite sample, and those of all zeros, are left out."""
        usable = np.ascontiguousarray(snapshots, complex)
        energies = np.einsum("ij,ij->i", usable.view(float), usable.view(float))
        if not 0 < energies.min(initial=1) <= energies.max(initial=1) < np.inf:
            usable = usable[np.isfinite(energies) & (energies > 0)]
        if not (count := len(usable)):
            return
        if self._evener is not None:
            usable = usable @ self._evener.T
        added = usable.T @ usable.conj()
        kept = exp(-count / (_REMEMBERED_PER_CHANNEL * len(added)))
        if changed := not self.snapshots or self.nulls.are_wrong_for(added / count, count):
            kept = 0.0
        else:
            total = kept * self.snapshots + count
            variance = (kept**2 * self._squared_weights + count) / total**2
            if changed := self.nulls.have_drifted_from((kept * self._sum + added) / total, variance):
                is_sudden = self.nulls.have_drifted_from(added / count, 1 / count + 1 / self.nulls.snapshots)
                kept *= 0.0 if is_sudden else _KEPT_AFTER_DRIFT
        self._sum = kept * self._sum + added
        self.snapshots, self._squared_weights = kept * self.snapshots + count, kept**2 * self._squared_weights + count
        if changed or self.snapshots > _GROWTH * self.nulls.snapshots:
            variance = self._squared_weights / self.snapshots**2
            self.nulls = Nulls(self._sum / self.snapshots, self.snapshots, variance, self._evener)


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

    @property
    def nulls(self) -> Nulls | None:
        return None if self.interference is None else self.interference.nulls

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

    def learn(self, batch: Echoes) -> Iterator[np.ndarray]:
        """Learns from the target-free cells of one dwell after another, and yields each one's (snapshots, channels)."""
        if not self._cells or not len(batch.samples):
            return
        if batch.dwells.stream != self._stream:
            self._stream, self.interference = batch.dwells.stream, self._fresh()
        assert self.interference is not None
        places = self.places(batch.dwells.cells)
        for dwell in batch.samples:
            training = dwell[:, places].reshape(-1, self._array.channels)
            self.interference.learn(training)
            yield training

    def runs(self, batch: Echoes) -> list[tuple[Echoes, Nulls | None]]:
        """Learns from the batch, and cuts it where the nulls change."""
        starts: dict[Nulls | None, int] = {}
        for index, _ in enumerate(self.learn(batch)):
            starts.setdefault(self.nulls, index)
        stops = [*list(starts.values())[1:], len(batch.samples)]
        return [
            (batch.part(start, stop), nulls) for (nulls, start), stop in zip(starts.items(), stops, strict=False)
        ] or [(batch, self.nulls)]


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
