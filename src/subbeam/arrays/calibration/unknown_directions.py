"""Fits an array's gains to echoes whose directions are not known.

One echo cannot tell the array's errors from a neighbour, but echoes from several directions can: the errors are what
they have in common. A phase slope across the array only shifts every direction, so no such fit can see it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from subbeam.arrays.array import Array
from subbeam.arrays.sector import BEAMWIDTH_NATURAL, Sector, lattice

# A row holds one echo if its second eigenvalue, beyond the noise, is under this share of the first. A fluctuating pair
# half a beamwidth apart has 0.2.
_SECOND_ECHO = 0.03
# An echo whose noise leaves more than this share of it unexplained says too little.
_NOISIEST = 0.05
# Echoes this close, in natural units, count as one direction, however many there are.
_SAME_DIRECTION = 0.35
# The usual misfit is that of this quantile of the directions, so six in ten may be pairs or clutter.
_SINGLE_SHARE, _OUTLIER = 0.4, 2.5
# An echo speaks for the new gains if they leave less than this share of what the old ones leave.
_EXPLAINED = 0.4
FEWEST_DIRECTIONS = 2.5  # three, which may overlap a little
_NEIGHBOURS = 0.8 * BEAMWIDTH_NATURAL
_DEAD_GAIN = 0.1
_MOST_ROUNDS = 8
_LEAST_MISFIT = 1e-7


class ClearEchoes(NamedTuple):
    vectors: np.ndarray  # (echoes, channels) complex128, of unit length
    noise: np.ndarray  # (echoes,) the share of each that is noise
    looks: np.ndarray  # (echoes, 2), where the subarrays were steered
    directions: np.ndarray  # (echoes, 2), under the latest gains
    weights: np.ndarray  # (echoes,), less than 1 for the old

    def some(self, chosen: np.ndarray | slice) -> "ClearEchoes":
        return ClearEchoes(*(column[chosen] for column in self))

    @classmethod
    def joined(cls, *parts: "ClearEchoes") -> "ClearEchoes":
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class GainFit(NamedTuple):
    gains: np.ndarray  # (channels,) complex128
    echoes: ClearEchoes  # with their new directions
    misfits: np.ndarray  # (echoes,) the share of each that the gains leave unexplained
    kept: np.ndarray  # (echoes,) bool
    directions: float  # how many different ones speak for these gains
    uncertainty: float  # the gains' error power that the scatter of the echoes accounts for
    dead: np.ndarray  # the channels that heard nothing
    accuracy: float  # the error power that is left, over the signal's


def strongest_echo(rows: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The first eigenvector (rows, 1, channels) by power iteration, and the pulses' amplitudes (rows, pulses, 1)."""
    floats = rows.view(np.float32)
    vectors = rows[np.arange(len(rows)), np.einsum("rkc,rkc->rk", floats, floats).argmax(axis=1), None]
    for step in range(steps + 1):
        vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), np.float32(1e-30))
        amplitudes = rows @ vectors.conj().transpose(0, 2, 1)
        if step < steps:
            vectors = amplitudes.conj().transpose(0, 2, 1) @ rows
    return vectors, amplitudes


def energies(values: np.ndarray) -> np.ndarray:
    floats = np.ascontiguousarray(values).view(values.real.dtype).reshape(len(values), -1 if len(values) else 0)
    return np.einsum("ij,ij->i", floats, floats).astype(float)


def lone_echoes(rows: np.ndarray, sector: Sector, gains: np.ndarray) -> ClearEchoes:
    """Of the complex64 (rows, pulses, channels) that hold one clear echo. A pulse that is not finite is left out."""
    array = sector.array
    if not np.isfinite(rows.sum()):
        rows = np.where(np.isfinite(rows).all(axis=2, keepdims=True), rows, 0)
    sizes = np.abs(rows.view(np.float32)).max(axis=(1, 2), initial=0)
    rows = rows[sizes > 1e-30] / sizes[sizes > 1e-30, None, None]
    rows[..., list(array.dead_channels)] = 0
    spare, pulses = array.channels - len(array.dead_channels) - 1, rows.any(axis=2).sum(axis=1)
    vectors, amplitudes = strongest_echo(rows, 2)
    rest = rows - amplitudes * vectors
    first, second, left = energies(amplitudes) + 1e-300, energies(strongest_echo(rest, 2)[1]), energies(rest)
    # The largest eigenvalue of noise alone lies at the edge of Marchenko and Pastur.
    edge = (np.sqrt(spare) + np.sqrt(np.maximum(pulses - 1, 1))) ** 2 / (spare * np.maximum(pulses - 1, 1))
    noise = left / np.maximum(pulses - 1, 1) / first
    lone = (second - np.minimum(edge, 1) * left < _SECOND_ECHO * first) & (noise < _NOISIEST) & (first > 3 * second)
    found = vectors[lone, 0].astype(complex)
    looks = np.tile(np.append(sector.look, 0)[:2], (len(found), 1))
    return ClearEchoes(found, noise[lone], looks, search(found, sector, gains), np.ones(len(found)))


def file_gains(array: Array) -> np.ndarray:
    return np.ones(array.channels, complex) if array.gains is None else array.gains


def search(vectors: np.ndarray, sector: Sector, gains: np.ndarray) -> np.ndarray:
    """(vectors, 2) the grid points that fit best under `gains`."""
    stated = file_gains(sector.array)
    beams = sector.own_grid_steering * np.divide(gains, stated, out=np.zeros_like(gains), where=stated != 0)
    powers = np.abs(vectors @ beams.conj().T) ** 2 / np.maximum(energies(beams), 1e-300)
    return np.pad(sector.grid[powers.argmax(axis=1)], [(0, 0), (0, 2 - sector.axes)])


def error_power(gains: np.ndarray, others: np.ndarray) -> float:
    """The share of an echo that one set of gains would leave unexplained, if the other were true."""
    return max(1 - abs(np.vdot(gains, others)) ** 2 / (np.vdot(gains, gains) * np.vdot(others, others)).real, 0.0)


def crowding(directions: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """(echoes,) how many lie in the direction of each, itself included."""
    points = directions[:, : len(metric)] @ metric / _SAME_DIRECTION
    squares = (points**2).sum(axis=1)
    return np.exp(np.minimum(2 * points @ points.T - squares - squares[:, None], 0), dtype=np.float32).sum(axis=1)


class GainFitter:
    """Alternates between each echo's best single direction and the gains that fit those best."""

    def __init__(self, sector: Sector) -> None:
        self.array, self._metric = sector.array, sector.metric
        self.stated, self._bare = file_gains(self.array), replace(self.array, gains=None)
        self._least_curvature = 1e-9 * sector.metric @ sector.metric
        places = self.array.positions[:, : sector.axes]
        self._levers = 2 * np.pi * self.array.phase_sign * (places - places.mean(axis=0))

    def _ideal(self, echoes: ClearEchoes) -> np.ndarray:
        return self._bare.steering(*echoes.directions.T, look=echoes.looks)

    def _slope_step(self, modelled: np.ndarray, measured: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """(echoes, axes) Newton's step in direction. `sizes` (channels,) are the channels' powers."""
        levers = self._levers - sizes @ self._levers / sizes.sum()
        products = modelled.conj() * measured
        total = products.sum(axis=1, keepdims=True)
        turns = (products * total.conj()).imag @ levers / np.maximum(np.abs(total) ** 2, 1e-300)
        step = turns @ np.linalg.inv(levers.T * sizes @ levers / sizes.sum() + self._least_curvature)
        return step / np.maximum(np.linalg.norm(step @ self._metric, axis=1, keepdims=True) / 0.5, 1)

    def aimed(self, echoes: ClearEchoes, gains: np.ndarray, steps: int) -> ClearEchoes:
        directions = echoes.directions.copy()
        for _ in range(steps):
            modelled = gains * self._ideal(echoes := echoes._replace(directions=directions))
            directions[:, : len(self._metric)] += self._slope_step(modelled, echoes.vectors, np.abs(gains) ** 2)
        return echoes._replace(directions=directions)

    def patched(self, echoes: ClearEchoes, gains: np.ndarray) -> ClearEchoes:
        """With what `gains` predict in place of a channel that has gone silent, which is no drift."""
        sizes = np.abs(echoes.vectors).sum(axis=0) / np.maximum(np.abs(gains), 1e-30)
        if not (silent := sizes < 2.5 * _DEAD_GAIN * np.median(sizes)).any():
            return echoes
        modelled = gains * self._ideal(echoes)
        factors = (modelled.conj() * echoes.vectors)[:, ~silent].sum(axis=1) / energies(modelled[:, ~silent])
        vectors = np.where(silent, factors[:, None] * modelled, echoes.vectors)
        return echoes._replace(vectors=vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    def misfits(self, echoes: ClearEchoes, gains: np.ndarray) -> np.ndarray:
        modelled = gains * self._ideal(echoes)
        shared = np.abs((modelled.conj() * echoes.vectors).sum(axis=1)) ** 2
        return np.maximum(1 - shared / np.maximum(energies(modelled), 1e-300), _LEAST_MISFIT)

    def agree(self, rows: np.ndarray, sector: Sector, gains: np.ndarray, errors: tuple[float, float]) -> bool:
        """Whether most of (rows, pulses, channels) fit `gains`, and show no error that is sure and matters.

        `errors` are the array's accuracy, and the least error power that matters.
        It is one step of `fit` on rows that have not been sorted, at a fifth of the cost.
        """
        with np.errstate(all="ignore"):  # rows that are blank, or not finite, fit nothing
            vectors, amplitudes = strongest_echo(rows, 1)
            vectors, looks = vectors[:, 0].astype(complex), np.append(sector.look, 0)[:2]
            noise = np.maximum(energies(rows) / energies(amplitudes) - 1, 0) / max(rows.shape[1] - 1, 1)
            echoes = ClearEchoes(np.nan_to_num(vectors), noise, looks, search(vectors, sector, gains), noise)
            modelled = gains * self._ideal(self.aimed(echoes, gains, 1))
            modelled *= np.exp(1j * self._slope_step(modelled, echoes.vectors, np.abs(gains) ** 2) @ self._levers.T)
            sizes = (modelled.conj() * vectors).sum(axis=1) / energies(modelled)
            misses = vectors / (sizes[:, None] * modelled) - 1
            misfits = energies(misses) / len(gains)
            kept = (misfits < _OUTLIER * (noise + errors[0])) & (noise < _NOISIEST)
        if 2 * np.count_nonzero(kept) < np.count_nonzero(noise < _NOISIEST) or not kept.any():
            return not (noise < _NOISIEST).any()
        weights = 1 / (noise[kept] + errors[0])
        weights /= weights.sum()
        return bool(np.mean(np.abs(weights @ misses[kept]) ** 2) < max(2 * weights**2 @ misfits[kept], errors[1]))

    def shifted(self, gains: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The gains under which every direction is larger by `shift` (axes,)."""
        return gains * np.exp(-1j * self._levers @ shift)

    def levelled(self, gains: np.ndarray, like: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`gains` with the phase slope, mean phase and mean power of `like`, and the shift that took."""
        shift, stated = np.zeros(len(self._metric)), like * live
        for _ in range(2):
            turned = self.shifted(gains, shift)
            shift += self._slope_step(stated[None], turned[None], np.abs(stated * turned))[0]
        gains = self.shifted(gains, shift) * live
        scale = np.vdot(gains, stated)
        return gains * scale / max(abs(scale), 1e-300) * np.linalg.norm(stated) / np.linalg.norm(gains), shift

    def fit(self, echoes: ClearEchoes, start: np.ndarray, like: np.ndarray | None = None) -> GainFit:
        """The slope is that of `like`, or of the array file. A channel that has gone dead keeps the gain of `start`."""
        gains, axes, shares = start, len(self._metric), echoes.weights / crowding(echoes.directions, self._metric)
        for _ in range(_MOST_ROUNDS):
            ideal = self._ideal(echoes)
            modelled = gains * ideal
            lengths = np.maximum(energies(modelled), 1e-300)
            shared = (modelled.conj() * echoes.vectors).sum(axis=1)
            misfits = np.maximum(1 - np.abs(shared) ** 2 / lengths, _LEAST_MISFIT)
            order = np.argsort(excess := np.maximum(misfits - echoes.noise, _LEAST_MISFIT))
            usual = excess[order[np.searchsorted(np.cumsum(shares[order]), _SINGLE_SHARE * shares.sum())]]
            kept = misfits < _OUTLIER * (echoes.noise + usual)
            # A direction's many echoes beat down its noise, but not an error that is its own.
            weights = kept * echoes.weights / (echoes.noise + (usual + 0.1 * echoes.noise) * echoes.weights / shares)
            fitted = (shared / lengths)[:, None] * ideal
            new = weights @ (fitted.conj() * echoes.vectors) / np.maximum(weights @ np.abs(fitted) ** 2, 1e-300)
            live = np.abs(new) > _DEAD_GAIN * np.median(np.abs(new)) * np.minimum(np.abs(self.stated), 1)
            new, shift = self.levelled(new, self.stated if like is None else like, live & (new != 0))
            directions = echoes.directions.copy()
            directions[:, :axes] += shift + self._slope_step(modelled, echoes.vectors, np.abs(gains) ** 2)
            uncertainty = float(weights**2 @ misfits / weights.sum() ** 2)
            echoes, settled, gains = echoes._replace(directions=directions), error_power(gains, new) < uncertainty, new
            if settled:
                break
        # One target's fit absorbs so much of any error.
        absorbed = (1 + axes / 2) / self.array.channels
        accuracy = (
            max(float(weights @ (misfits - echoes.noise) / weights.sum()), 0) / max(1 - absorbed, 0.1) + uncertainty
        )
        gains, dead = np.where(gains != 0, gains, start), np.flatnonzero(gains == 0)
        count = self.directions(echoes.some(kept))
        return GainFit(gains, echoes, misfits, kept, count, uncertainty, dead, accuracy)

    def supporters(self, fit: GainFit, old: np.ndarray) -> float:
        """How many different directions the fitted gains explain much better than the `old` ones do."""
        before = self.misfits(self.aimed(fit.echoes, old, 2), old) - fit.echoes.noise
        helped = fit.kept & (fit.misfits - fit.echoes.noise < _EXPLAINED * before)
        return self.directions(fit.echoes.some(helped))

    def directions(self, echoes: ClearEchoes) -> float:
        """How many differ. One steady pair seems to come from many as its phases turn, but spans two dimensions."""
        shares = 1 / crowding(echoes.directions, self._metric)
        if (count := float(shares.sum())) <= 2:
            return count
        sizes = np.linalg.eigvalsh((echoes.vectors.T * shares) @ echoes.vectors.conj())
        noise = shares @ echoes.noise * (1 + np.sqrt(len(sizes) / count)) ** 2 / (len(sizes) - 1)
        return count if len(sizes) > 2 and sizes[-3] > 2 * noise + _LEAST_MISFIT else 2.0

    def looks_like_a_neighbour(self, fit: GainFit, old: np.ndarray) -> bool:
        """Whether the change from `old` is as smooth across the array as a second target close to every echo would make
        it. Errors in the channels are that smooth by chance in one array of a thousand.
        """
        live = np.flatnonzero((old != 0) & ~np.isin(np.arange(len(old)), fit.dead))
        if (size := min(len(live) - 2, 4 * len(self._metric))) < 3:
            return False
        nearby = lattice(np.full(len(self._metric), BEAMWIDTH_NATURAL), 0.3)
        nearby = nearby[np.linalg.norm(nearby, axis=1) < _NEIGHBOURS] @ np.linalg.inv(self._metric)
        smooth = np.linalg.svd(np.exp(1j * self._levers[live] @ nearby.T), full_matrices=False)[0][:, :size]
        change = fit.gains[live] / old[live]
        change -= change.mean()
        rough = np.sum(np.abs(change - smooth @ (smooth.conj().T @ change)) ** 2) - len(live) * fit.uncertainty
        return bool(rough < special.betaincinv(len(live) - size, size - 1, 1e-3) * np.sum(np.abs(change) ** 2))
