"""The strongest beam in a few snapshots, and how strong noise alone can make it."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from subbeam.arrays.sector import Sector, by_sector, lattice

# In natural units. A target between the points of this finer grid loses at most 0.6 % of its power.
_FINE_STEP = 0.13
# A share of the beam's energy that noise adds in the other dimensions 49 times out of 50.
_SCREENED_OUT = 0.02
# Two beams this many natural units apart share this much of their power.
_NEAR, NEAR_LIKENESS = 1.3, 0.15
# Noise lifts one of some 50 beams over this in 2 % of snapshots.
_FURTHER_BEAM, _MOST_BEAMS = 8.0, 3
_CACHED_BEAMS = 1 << 15  # so many fit in the processor's cache
_PAIR_LOBE = 1.2  # in natural units
# What a null leaves of a beam deep inside it looks like any other, so it is not made up for beyond this power.
_LEAST_GAIN = 0.02


def energies(snapshots: np.ndarray, axes: int = 1) -> np.ndarray:
    """The sum of |z|^2 over the last `axes` axes."""
    if axes == snapshots.ndim:
        return np.vdot(snapshots, snapshots).real
    shape = snapshots.shape[: snapshots.ndim - axes]
    flat = np.ascontiguousarray(snapshots).reshape(*shape, math.prod(snapshots.shape[len(shape) :]))
    floats = flat.view(snapshots.real.dtype)
    return np.einsum("...i,...i->...", floats, floats)


@lru_cache(maxsize=256)
def _steered_threshold(chance: float, doppler_bins: float, length: float, area: float) -> float:
    """Solves the expected Euler characteristic of a chi-square field (Worsley, 1994) on Doppler times direction."""
    doppler, threshold = 2 * math.pi * doppler_bins / math.sqrt(12), 10.0
    for _ in range(8):
        along, across = math.sqrt(threshold / math.pi), (2 * threshold - 1) / (2 * math.pi)
        tries = doppler * (along + length * across + area * along * (across - 1 / math.pi))
        threshold = max(math.log((tries or 1 + length * along + area * across) / chance), 2.0)
    return threshold


@lru_cache(maxsize=16)
def _neighbourhood(sector: Sector) -> tuple[np.ndarray, np.ndarray]:
    """Factors on a steering vector: (points, channels) that move it over the finer grid, and its derivatives."""
    array = sector.array
    positions = array.positions[:, : sector.axes]
    natural = 2 * np.pi * array.phase_sign * (positions - positions.mean(axis=0)) @ np.linalg.inv(sector.metric)
    offsets = lattice(np.full(sector.axes, 0.7 * sector.step), _FINE_STEP)
    return np.exp(1j * offsets @ natural.T).astype(np.complex64), np.vstack([np.ones(len(natural)), natural.T])


@by_sector
def _grid_steering(sector: Sector) -> np.ndarray:
    return unit(sector.grid_steering(sector.array)).astype(np.complex64)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.maximum(energies(vectors), 1e-30))[..., None]


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def raised(threshold: np.ndarray | float, samples: np.ndarray | float) -> np.ndarray:
    """The cell-averaging threshold that keeps the chance exp(-threshold) when the noise comes from `samples`."""
    return samples * np.expm1(np.minimum(threshold / samples, 50.0))


class Beams:
    """The beams of a sector, behind a whitener (dimensions, channels). Snapshots are given after that whitener."""

    def __init__(self, sector: Sector, whitener: np.ndarray | None) -> None:
        self._sector, self._steering = sector, _grid_steering(sector)
        self.whitener = None if whitener is None else whitener.astype(np.complex64)
        self._grid = adjoint(self._steering)
        if whitener is not None:
            white = self._whitened(self._steering)
            self._grid = adjoint(white / np.sqrt(np.maximum(energies(white), _LEAST_GAIN))[:, None])
        self.channels, self._extent = len(self._grid), sector.extent
        self._near = (2 * _NEAR, 0.0) if sector.axes == 1 else (math.pi * _NEAR, math.pi * _NEAR**2)
        self.coarse_share = 1 - sector.grid_loss  # the least of `power` that `coarse_power` finds
        self._fine, self._slopes = _neighbourhood(sector.centred or sector)
        self.target_dimensions = len(self._slopes)  # a beam and its derivatives

    def behind(self, whitener: np.ndarray | None) -> "Beams":
        """The same beams behind one more whitener."""
        if whitener is None:
            return self
        return Beams(self._sector, whitener if self.whitener is None else whitener @ self.whitener)

    def _whitened(self, steering: np.ndarray) -> np.ndarray:
        if self.whitener is None:
            return steering
        return (steering.reshape(-1, steering.shape[-1]) @ self.whitener.T).reshape(*steering.shape[:-1], -1)

    def coarse_power(self, snapshots: np.ndarray) -> np.ndarray:
        """(rows,) from (rows, channels)."""
        snapshots, step = snapshots.astype(np.complex64, copy=False), max(_CACHED_BEAMS // self._grid.shape[1], 1)
        pieces = (snapshots[start : start + step] @ self._grid for start in range(0, max(len(snapshots), 1), step))
        return np.concatenate([np.abs(beams).max(axis=1, initial=0) for beams in pieces]) ** 2

    def pointed(self, snapshots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best beam's energy (rows,) and unwhitened steering vector, for (rows, snapshots, channels)."""
        rows, count, _ = snapshots.shape
        flat = snapshots.reshape(-1, self.channels).astype(np.complex64, copy=False)

        def powers(beams: np.ndarray) -> np.ndarray:
            return np.square(np.abs(beams)).reshape(rows, count, beams.shape[1]).sum(axis=1)

        steering = self._steering[powers(flat @ self._grid).argmax(axis=1)]
        matched = flat if self.whitener is None else flat @ self.whitener.conj()
        fine = powers((matched * steering.conj().repeat(count, axis=0)) @ adjoint(self._fine))
        if self.whitener is not None and rows:
            fine /= np.maximum(energies(self._whitened(steering[:, None] * self._fine)), _LEAST_GAIN)
        return fine.max(axis=1), steering * self._fine[fine.argmax(axis=1)]

    def response(self, steering: np.ndarray) -> np.ndarray:
        """What `pointed` gave, after the whitener and of unit length."""
        return unit(self._whitened(steering))

    def strongest(self, snapshots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best beam's energy (rows,) and unit response (rows, channels), for (rows, snapshots, channels)."""
        power, steering = self.pointed(snapshots)
        return power, self.response(steering)

    def span(self, steering: np.ndarray) -> np.ndarray:
        """(rows, channels, 1 + axes): the response of each beam and its derivatives, which hold any target near it."""
        return self._whitened(steering[:, None] * self._slopes).swapaxes(1, 2)

    def outside(self, snapshots: np.ndarray, steering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy (rows,) of (rows, channels) that no target explains, and the dimensions in which it lies.

        The beam of `steering` is always taken out, and up to two more that stand out of what is left.
        """

        def without(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            basis = np.linalg.qr(basis)[0]
            return vectors - (basis @ (adjoint(basis) @ vectors[..., None]))[..., 0]

        size = self.target_dimensions if self.channels > self.target_dimensions + 1 else 1
        # A pair in opposite phase peaks beside its middle, so that is tried too.
        shifts = np.exp(1j * _PAIR_LOBE * np.concatenate([0 * self._slopes[:1], self._slopes[1:], -self._slopes[1:]]))
        bases = self.span((steering[:, None] * shifts).reshape(-1, steering.shape[1]))[..., :size]
        rests, rows = without(bases, snapshots.repeat(len(shifts), axis=0)), np.arange(len(snapshots))
        best = len(shifts) * rows + (
            energies(rests).reshape(len(rows), -1) * np.where(np.arange(len(shifts)), 1, 0.5)
        ).argmin(axis=1)
        basis, rest = bases[best], rests[best]
        energy, spare = energies(rest), np.full(len(rest), self.channels - size)
        while len(rows) and basis.shape[2] < _MOST_BEAMS * size and (left := self.channels - basis.shape[2] - size) > 2:
            basis = np.concatenate([basis, self.span(self.pointed(rest[:, None])[1])[..., :size]], axis=2)
            rest = without(basis, snapshots[rows])
            stands_out = energy[rows] - energies(rest) > raised(_FURTHER_BEAM + size, left) * energies(rest) / left
            rows, basis, rest = rows[stands_out], basis[stands_out], rest[stands_out]
            energy[rows], spare[rows] = energies(rest), left
        return energy, spare

    def power(self, snapshots: np.ndarray) -> np.ndarray:
        return self.strongest(snapshots)[0]

    def threshold(self, chance: float, doppler_bins: float = 0, snapshots: int = 1, near: bool = False) -> float:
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
