"""The strongest beam in a few snapshots, and how strong noise alone can make it."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from subbeam.arrays.sector import Sector, lattice

# In natural units. A target between the points of this finer grid loses at most 0.6 % of its power.
_FINE_STEP = 0.13
# A share of the beam's energy that noise adds in the other dimensions 49 times out of 50.
_SCREENED_OUT = 0.02
# Two beams this many natural units apart share this much of their power.
_NEAR, NEAR_LIKENESS = 1.3, 0.15


def energies(snapshots: np.ndarray, axes: int = 1) -> np.ndarray:
    """The sum of |z|^2 over the last `axes` axes."""
    if axes == snapshots.ndim:
        return np.vdot(snapshots, snapshots).real
    shape = snapshots.shape[: snapshots.ndim - axes]
    flat = np.ascontiguousarray(snapshots).reshape(*shape, math.prod(snapshots.shape[len(shape) :]))
    floats = flat.view(snapshots.real.dtype)
    return np.einsum("...i,...i->...", floats, floats)


@lru_cache(maxsize=256)
def _steered_threshold(chance: float, doppler_bins: int, length: float, area: float) -> float:
    """Solves the expected Euler characteristic of a chi-square field (Worsley, 1994) on Doppler times direction."""
    doppler, threshold = 2 * math.pi * doppler_bins / math.sqrt(12), 10.0
    for _ in range(8):
        along, across = math.sqrt(threshold / math.pi), (2 * threshold - 1) / (2 * math.pi)
        tries = doppler * (along + length * across + area * along * (across - 1 / math.pi))
        threshold = max(math.log((tries or 1 + length * along + area * across) / chance), 2.0)
    return threshold


@lru_cache(maxsize=16)
def _neighbourhood(sector: Sector) -> tuple[np.ndarray, np.ndarray]:
    """What moves a beam of the grid to each point of the finer grid, (channels, points), and `Beams.slopes`."""
    array = sector.array
    positions = np.delete(array.positions[:, : sector.axes], array.dead_channels, axis=0)
    natural = 2 * np.pi * array.phase_sign * (positions - positions.mean(axis=0)) @ np.linalg.inv(sector.metric)
    offsets = lattice(np.full(sector.axes, 0.7 * sector.step), _FINE_STEP)
    return np.exp(-1j * natural @ offsets.T).astype(np.complex64), np.vstack([np.ones(len(natural)), natural.T])


class Beams:
    """The beams of a sector, behind a whitener (dimensions, channels)."""

    def __init__(self, sector: Sector, whitener: np.ndarray | None) -> None:
        steering = sector.grid_steering(sector.array)
        steering = steering if whitener is None else steering @ whitener.T
        self.channels = steering.shape[1]
        steering /= np.maximum(np.linalg.norm(steering, axis=1, keepdims=True), 1e-30)
        self._grid = np.ascontiguousarray(steering.conj().T, np.complex64)
        self._extent = sector.extent
        self._near = (2 * _NEAR, 0.0) if sector.axes == 1 else (math.pi * _NEAR, math.pi * _NEAR**2)
        self.coarse_share = 1 - sector.grid_loss  # the least of `power` that `coarse_power` finds
        # `slopes` is (1 + axes, channels): a beam times each of them spans its neighbourhood.
        self._fine, self.slopes = _neighbourhood(sector.centred or sector)

    def coarse_power(self, snapshots: np.ndarray) -> np.ndarray:
        """(rows,) from (rows, channels)."""
        return np.abs(snapshots.astype(np.complex64, copy=False) @ self._grid).max(axis=1, initial=0) ** 2

    def strongest(self, snapshots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best beam's energy (rows,) and unit response (rows, channels), for (rows, snapshots, channels)."""
        rows, count, _ = snapshots.shape

        def powers(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            beams = values.reshape(-1, self.channels).astype(np.complex64, copy=False) @ weights
            return np.square(np.abs(beams)).reshape(rows, count, weights.shape[1]).sum(axis=1)

        weights = self._grid.T[powers(snapshots, self._grid).argmax(axis=1)]
        fine = powers(snapshots * weights[:, None], self._fine)
        return fine.max(axis=1), (weights * self._fine.T[fine.argmax(axis=1)]).conj()

    def power(self, snapshots: np.ndarray) -> np.ndarray:
        return self.strongest(snapshots)[0]

    def threshold(self, chance: float, doppler_bins: int = 0, snapshots: int = 1, near: bool = False) -> float:
        """What `power` exceeds with this chance in unit noise, at any Doppler frequency, anywhere or `near` a beam."""
        single = _steered_threshold(chance, doppler_bins, *(min(self._near, self._extent) if near else self._extent))
        if snapshots == 1:
            return single
        # With more snapshots the field crosses its threshold about twice as often along each axis.
        return float(gammainccinv(snapshots, math.exp(-single) / 2 ** (1 + bool(self._extent[1]))))

    def screen(self, threshold: float) -> float:
        """The energy in all channels below which a beam need not be formed."""
        return threshold + float(gammainccinv(self.channels - 1, 1 - _SCREENED_OUT))

    @property
    def freedom(self) -> float:
        """The most energy, in unit noise, that two snapshots of one target lose by having to share a beam."""
        return float(gammainccinv(1.0 if self._extent[1] else 0.5, 0.01))
