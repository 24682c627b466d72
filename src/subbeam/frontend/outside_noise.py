"""Measures the noise that comes in through the antennas, and that neighbouring channels therefore share.

The noise's covariance is a sum of known shapes with unknown weights: one for each channel's own noise, J0(2 pi d) for
noise from the whole horizon, and sinc(2 d) for noise from the whole sphere, d being the distance in wavelengths.
Echoes are eigenvectors that stand above it, so no direction is fitted and no target-free data is needed.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from subbeam.arrays.array import Array

# The search costs the cube of this. Larger arrays are those of radars, whose own noise is the greater.
_MOST_CHANNELS = 64
# A shape whose eigenvalues spread by less than this is the receiver's own, as the sphere's is at half a wavelength.
_LEAST_SPREAD = 0.05
_TRIED_RATIOS = 10 ** (np.arange(-16, 25, 4) / 10)
_ROUNDS = 5
# The log of the likelihood ratio that outside noise must reach. Chance gives it less than once in a million surveys.
_EVIDENCE = 15.0
# The best of a sector's beams gains about 2 on noise alone. A doubt goes to the targets.
_BEAM_COST, _RIVAL_BEAM_COST = 3.0, 2.0
SUSPECT_SIGMAS = 3.0
_OWN_SPREAD = 0.3  # the prior's, of a channel's own noise power over their mean
# No real sky follows its shape more closely than so many pulses can tell.
_MOST_WORTH = 2000.0
_ROUNDING = 1e-11  # of complex64 samples, as a share of their energy


class OutsideNoise(NamedTuple):
    covariance: np.ndarray  # (channels, channels) of all the noise, with a mean of 1 on its diagonal
    ratio: float  # of the outside noise's power to the receiver's own
    unevenness: float  # by how many times the whitened noise strays further from white than chance takes it


@lru_cache(maxsize=16)
def outside_shapes(array: Array) -> np.ndarray:
    """(shapes, live channels, live channels), each over the stated noise powers and with a mean diagonal of 1."""
    live = np.delete(np.arange(array.channels), array.dead_channels)
    if array.elements is not None or not 3 <= len(live) <= _MOST_CHANNELS:
        return np.empty((0, len(live), len(live)), complex)
    offsets = (array.positions[:, None] - array.positions) @ array.mounting.frame()[:2]  # east, north and up
    shapes = [np.sinc(2 * np.linalg.norm(offsets, axis=2))]
    if array.mount != "vertical":  # to which the horizon is one direction, like a target's
        shapes.append(special.j0(2 * np.pi * np.linalg.norm(offsets[..., :2], axis=2)))
    transfer = np.eye(array.channels, dtype=complex) if array.coupling is None else array.coupling
    transfer = transfer * (1 if array.gains is None else array.gains[:, None])
    transfer = (transfer / np.sqrt(1 if array.noise_powers is None else array.noise_powers[:, None]))[live]
    kept = [transfer @ shape @ transfer.conj().T for shape in shapes if np.linalg.eigvalsh(shape).std() > _LEAST_SPREAD]
    return np.array([shape / shape.diagonal().real.mean() for shape in kept]).reshape(-1, len(live), len(live))


class _Fit:
    """Each row's covariance as its own multiple of `noise`, plus as many echoes as describe it in the fewest bits.

    Attributes:
        cost: Minus the log likelihood, plus (2 N - M) M log(K) / 2 for each row's M echoes, in N channels and K pulses.
    """

    def __init__(self, covariances: np.ndarray, worth: float, noise: np.ndarray) -> None:
        self._worth, channels = worth, len(noise)
        sizes, vectors = np.linalg.eigh(noise)
        whitener = (vectors / np.sqrt(sizes)).conj().T
        powers, modes = (each[..., ::-1] for each in np.linalg.eigh(whitener @ covariances @ whitener.conj().T))
        self._powers, self._modes = np.maximum(powers, _ROUNDING * powers[:, :1]), whitener.conj().T @ modes
        counts = np.arange(min(channels, max(int(worth / 2), 2)))
        levels = np.cumsum(self._powers[:, ::-1], axis=1)[:, ::-1][:, counts] / (channels - counts)
        logs = np.log(self._powers)
        costs = worth * ((np.cumsum(logs, axis=1) - logs)[:, counts] + (channels - counts) * np.log(levels))
        costs += worth * np.log(sizes).sum() + counts * (2 * channels - counts) * np.log(worth) / 2
        self.echoes = costs.argmin(axis=1)
        self._costs, self._base = costs.min(axis=1), worth * np.log(sizes).sum()
        self.cost = float(self._costs.sum())

    def cost_with_beams(self, grid: np.ndarray, charge: float) -> float:
        """The cost if each row may instead have one echo for `charge`, along any of `grid`, (points, channels)."""
        channels, total = grid.shape[1], self._powers.sum(axis=1)
        parts = np.abs(grid.conj() @ self._modes) ** 2
        along = ((parts @ self._powers[..., None])[..., 0] / np.maximum(parts.sum(axis=2), 1e-300)).max(axis=1)
        along = along.clip(total / channels, total * (1 - _ROUNDING))
        costs = self._worth * (np.log(along) + (channels - 1) * np.log((total - along) / (channels - 1))) + self._base
        return float(np.minimum(costs + charge, self._costs).sum())

    def _excess(self, echoes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows, channels) each: which modes are noise, and their powers over their mean, less 1."""
        is_noise = np.arange(self._powers.shape[1]) >= echoes[:, None]
        levels = (self._powers * is_noise).sum(axis=1, keepdims=True) / is_noise.sum(axis=1, keepdims=True)
        return is_noise, (self._powers / levels - 1) * is_noise

    def scores(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's gradient by the weights of `shapes`, and its Fisher information."""
        is_noise, excess = self._excess(self.echoes)
        modes = self._modes * is_noise[:, None]
        # Projectors on the noise's part of each row, between which the shapes are taken.
        keepers = modes @ modes.conj().transpose(0, 2, 1)
        surplus = ((modes * excess[:, None]) @ modes.conj().transpose(0, 2, 1)).sum(axis=0)
        seen = keepers[:, None] @ shapes
        traces = np.trace(seen, axis1=2, axis2=3).real
        products = np.einsum("rjab,rkba->jk", seen, seen, optimize=True).real
        information = products - traces.T @ (traces / is_noise.sum(axis=1, keepdims=True))
        return self._worth * np.einsum("jab,ba->j", shapes, surplus).real, self._worth * information

    def unevenness(self, worth: float) -> float:
        """One more mode is left out where there is room, so that a faint station does not count."""
        is_noise, excess = self._excess(self.echoes + (self.echoes + 3 <= self._powers.shape[1]))
        return float(worth * (excess**2).sum() / max((is_noise.sum(axis=1) ** 2 - 1).sum(), 1))


def _refined(covariances: np.ndarray, worth: float, shapes: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The weights of the channels' own noise, with a mean of 1, and then of `shapes`. This is Fisher's scoring."""
    channels = covariances.shape[1]
    every = np.concatenate([np.eye(channels)[:, None] * np.eye(channels), shapes])
    weights = np.concatenate([np.ones(channels), outside])
    for _ in range(_ROUNDS):
        gradient, information = _Fit(covariances, worth, np.tensordot(weights, every, 1)).scores(every)
        stiffness = np.append(
            np.full(channels, _OWN_SPREAD**-2), np.full(len(shapes), 1 / (1 + weights[channels:].sum()) ** 2)
        )
        gradient[:channels] -= (weights[:channels] - 1) * stiffness[:channels]
        information += np.diag(stiffness)
        free, step = np.ones(len(weights), bool), np.zeros(len(weights))
        for _ in range(len(shapes) + 1):  # a shape whose weight would fall below 0 is held there
            step[~free] = -weights[~free]
            pull = gradient[free] - information[free][:, ~free] @ step[~free]
            step[free] = np.linalg.solve(information[free][:, free], pull)
            free[channels:] &= (weights + step)[channels:] > 0
        weights = np.maximum(weights + step, np.append(weights[:channels] / 2, np.zeros(len(shapes))))
        weights /= weights[:channels].mean()
    return weights


def _covariance(weights: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    channels = shapes.shape[1]
    return np.diag(weights[:channels]) + np.tensordot(weights[channels:], shapes, 1)


def outside_noise(rows: np.ndarray, worth: float, shapes: np.ndarray, grid: np.ndarray) -> OutsideNoise | None:
    """The noise of (rows, pulses, channels), if some of it is surely from outside.

    A row is worth `worth` pulses. `grid` is (points, channels) of steering vectors.
    """
    count, _, channels = rows.shape
    if not len(shapes) or worth < 4:
        return None
    covariances = rows.transpose(0, 2, 1).astype(complex) @ rows.conj()
    covariances /= np.trace(covariances, axis1=1, axis2=2).real[:, None, None]
    trusted = min(worth, _MOST_WORTH)
    plain = _Fit(covariances, trusted, np.eye(channels))
    gradient, information = plain.scores(shapes)
    is_suspect = (gradient > SUSPECT_SIGMAS * np.sqrt(np.abs(information.diagonal()))).any()
    if not is_suspect and plain.echoes.mean() <= max(channels / 3, 1):
        return None
    starts = [ratio * one for one in np.eye(len(shapes)) for ratio in _TRIED_RATIOS]
    costs = [_Fit(covariances[:4], trusted, np.eye(channels) + np.tensordot(each, shapes, 1)).cost for each in starts]
    weights = _refined(covariances, trusted, shapes, starts[int(np.argmin(costs))])
    noise, own = _covariance(weights, shapes), np.diag(_refined(covariances, trusted, shapes[:0], np.zeros(0)))
    fit = _Fit(covariances, trusted, noise)
    # Each row may have a beam cheaply, or faint targets in ever new directions would add up to such noise.
    rivals = plain, _Fit(covariances, trusted, own)
    if (
        fit.cost_with_beams(grid, _BEAM_COST)
        > min(each.cost_with_beams(grid, _RIVAL_BEAM_COST) for each in rivals) - _EVIDENCE
    ):
        return None
    # Steady stations that are too faint for one row stand out in all of them together.
    pooled = covariances.mean(axis=0, keepdims=True), count * trusted
    stations = min((_Fit(*pooled, each) for each in (np.eye(channels), own)), key=lambda each: each.cost)
    # With more of them than half the channels, too little is left to ask for proof of the outside noise.
    needed = _EVIDENCE / 3 * (1 if stations.echoes[0] <= channels / 2 else -1)
    if stations.echoes[0] <= channels - 2 and stations.cost - _Fit(*pooled, noise).cost < needed:
        return None
    return OutsideNoise(noise / noise.diagonal().real.mean(), float(weights[channels:].sum()), fit.unevenness(worth))
