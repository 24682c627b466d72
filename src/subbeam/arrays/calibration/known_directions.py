"""Fits an array's gains, coupling and noise to its measured responses at known directions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subbeam.arrays.array import Array

_DEAD_GAIN = 0.05
_SAME_DIRECTION_BW = 0.1
_MOST_FOLDS = 8
# Coupling is tried out to these multiples of the closest spacing, each with these penalties on its size.
_COUPLING_REACHES = (1.5, 2.5, 4.5, np.inf)
_COUPLING_PENALTIES = (1e-1, 1e-3, 1e-7)
# A richer model must cut the misfit on held-out directions to this share.
_WORTHWHILE = 0.7
_LEAST_MISFIT = 1e-12
_FEWEST_NOISE_PULSES = 30

# Ideal and measured responses, (sources, channels) each, to the (channels, channels) matrix between them.
_Fitter = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class KnownSource:
    """One source, recorded at a known direction."""

    u: float
    v: float
    look: tuple[float, float]
    covariance: np.ndarray  # (channels, channels), the mean of z z*
    pulses: int

    @property
    def response(self) -> np.ndarray:
        """(channels,) of unit length."""
        return np.linalg.eigh(self.covariance)[1][:, -1]


def _ideal_responses(array: Array, known_sources: Sequence[KnownSource]) -> np.ndarray:
    return np.array([array.steering(each.u, each.v, look=each.look) for each in known_sources])


def _misfits(modelled: np.ndarray, measured: np.ndarray) -> np.ndarray:
    shared = np.abs(np.sum(modelled.conj() * measured, axis=-1)) ** 2
    sizes = np.sum(np.abs(modelled) ** 2, axis=-1) * np.sum(np.abs(measured) ** 2, axis=-1)
    return np.maximum(1 - shared / np.maximum(sizes, 1e-300), _LEAST_MISFIT)


def misfits(array: Array, known_sources: Sequence[KnownSource]) -> np.ndarray:
    """(sources,) the share of each echo that the array's model leaves unexplained at the stated direction."""
    measured = np.array([each.response for each in known_sources])
    measured[:, list(array.dead_channels)] = 0
    return _misfits(_ideal_responses(array, known_sources), measured)


def _gains(ideal: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Exact for plain elements. The sweeps allow for subarray patterns."""
    gains = np.linalg.svd(measured * ideal.conj(), full_matrices=False)[2][0]
    for _ in range(10):
        modelled = gains * ideal
        sizes = np.sum(modelled.conj() * measured, axis=1) / np.sum(np.abs(modelled) ** 2, axis=1)
        echoes = sizes[:, None] * ideal
        gains = np.sum(echoes.conj() * measured, axis=0) / np.maximum(np.sum(np.abs(echoes) ** 2, axis=0), 1e-300)
    return np.diag(gains)


def _coupled(ideal: np.ndarray, measured: np.ndarray, neighbours: np.ndarray, penalty: float) -> np.ndarray:
    """Least squares for T in T a = s e, where each source has its own unknown factor s."""
    known_sources, channels = ideal.shape
    solvers, costs = [], np.zeros((known_sources, known_sources), complex)
    for channel, seen in enumerate(neighbours):
        known, penalties = ideal[:, seen], penalty * (np.flatnonzero(seen) != channel) + 1e-12
        solvers.append(
            np.linalg.solve(known.conj().T @ known + np.diag(penalties), known.conj().T * measured[:, channel])
        )
        costs += measured[:, channel, None].conj() * (np.diag(measured[:, channel]) - known @ solvers[-1])
    # Of the factors that fit about equally well, those nearest to what plain gains give.
    plain = np.sum(measured.conj() * (ideal @ _gains(ideal, measured)), axis=1)
    slack = max(np.linalg.eigvalsh(costs)[0], 0) + 1e-14
    factors = np.linalg.solve(costs + slack * np.eye(known_sources), plain)
    transfer = np.zeros((channels, channels), complex)
    for channel, (seen, solver) in enumerate(zip(neighbours, solvers, strict=True)):
        transfer[channel, seen] = solver @ factors
    return transfer


def direction_numbers(array: Array, known_sources: Sequence[KnownSource]) -> np.ndarray:
    """(sources,) counting from 0 in order of u. Sources in about the same direction share a number."""
    points, numbers = (
        np.array([(each.u, each.v * (not array.is_line)) for each in known_sources]),
        np.full(len(known_sources), -1),
    )
    for index in np.argsort(points[:, 0], kind="stable"):
        same = np.linalg.norm(points - points[index], axis=1) < _SAME_DIRECTION_BW * array.beamwidth
        if numbers[index] < 0:
            numbers[same & (numbers < 0)] = numbers.max() + 1
    return numbers


def _held_out_misfit(fitter: _Fitter, ideal: np.ndarray, measured: np.ndarray, folds: np.ndarray) -> float:
    shares = np.empty(len(folds))
    for fold in np.unique(folds):
        out = folds == fold
        shares[out] = _misfits(ideal[out] @ fitter(ideal[~out], measured[~out]).T, measured[out])
    return float(shares.mean())


def _best_model(
    positions: np.ndarray, ideal: np.ndarray, measured: np.ndarray, numbers: np.ndarray, with_coupling: bool
) -> tuple[_Fitter, float | None]:
    """The model that best predicts directions that it was not fitted to, and its misfit there."""
    if numbers.max() == 0:
        return _gains, None
    folds = numbers % _MOST_FOLDS
    fewest_known = min(len(np.unique(numbers[folds != fold])) for fold in np.unique(folds))
    best: _Fitter = _gains
    least = _held_out_misfit(best, ideal, measured, folds)
    apart = np.linalg.norm(positions[:, None] - positions, axis=-1)
    spacing = np.median(np.sort(apart, axis=1)[:, 1])
    for reach in _COUPLING_REACHES if with_coupling else ():
        neighbours = apart <= reach * max(spacing, 1e-9)
        if neighbours.sum(axis=1).max() >= fewest_known:
            break
        fitters = [partial(_coupled, neighbours=neighbours, penalty=penalty) for penalty in _COUPLING_PENALTIES]
        scores = [_held_out_misfit(fitter, ideal, measured, folds) for fitter in fitters]
        if min(scores) < _WORTHWHILE * least:
            best, least = fitters[int(np.argmin(scores))], min(scores)
    return best, least


def _noise_powers(known_sources: Sequence[KnownSource], live: np.ndarray) -> np.ndarray | None:
    """(live channels,) with a mean of 1, or None unless the channels clearly differ."""
    pulses = sum(each.pulses - 1 for each in known_sources)
    if pulses < _FEWEST_NOISE_PULSES or len(live) < 4:
        return None
    leaks, left, total = np.zeros((len(live), len(live))), np.zeros(len(live)), 0.0
    for each in known_sources:
        covariance = each.covariance[np.ix_(live, live)] * each.pulses
        others = np.linalg.eigh(covariance)[1][:, :-1]
        remover = others @ others.conj().T
        leaks += np.abs(remover) ** 2 * each.pulses
        left, total = left + np.diag(remover @ covariance @ remover).real, total + np.trace(covariance).real
    powers = np.linalg.lstsq(leaks, left, rcond=None)[0]
    if powers.min() <= 0 or left.sum() < _LEAST_MISFIT * total:
        return None
    logs, by_chance = np.log(powers) - np.log(powers).mean(), (len(live) / (len(live) - 2)) ** 2 / pulses
    if logs.var() < 4 * by_chance:
        return None
    shrunk = np.exp(logs * (1 - by_chance / logs.var()))
    return shrunk / shrunk.mean()


def bare(array: Array) -> Array:
    """The geometry alone."""
    return replace(array, gains=None, coupling=None, noise_powers=None, accuracy_db=None)


def calibrated(array: Array, known_sources: Sequence[KnownSource], with_coupling: bool = True) -> Array:
    """The array with what the known sources show of it, in place of any earlier calibration.

    `accuracy_db` is the misfit at directions left out of the fit, so one direction gives none.
    """
    ideal, measured = _ideal_responses(bare(array), known_sources), np.array([each.response for each in known_sources])
    sizes = np.abs(np.diag(_gains(ideal, measured)))
    live = np.flatnonzero(sizes > _DEAD_GAIN * np.median(sizes[sizes >= np.median(sizes)]))
    ideal, measured, numbers = ideal[:, live], measured[:, live], direction_numbers(array, known_sources)
    fitter, misfit = _best_model(array.positions[live], ideal, measured, numbers, with_coupling)
    transfer = fitter(ideal, measured)
    own = np.diag(transfer)
    gains, coupling, noise_powers = np.ones(array.channels, complex), np.eye(array.channels, dtype=complex), None
    gains[live] = own / np.sqrt(np.mean(np.abs(own) ** 2)) * np.exp(-1j * np.angle(own[0]))
    coupling[np.ix_(live, live)] = transfer / own[:, None]
    if (live_noise := _noise_powers(known_sources, live)) is not None:
        noise_powers = np.ones(array.channels)
        noise_powers[live] = live_noise
    return replace(
        array,
        gains=gains,
        coupling=None if fitter is _gains else coupling,
        noise_powers=noise_powers,
        dead_channels=np.setdiff1d(np.arange(array.channels), live),  # type: ignore[arg-type]
        accuracy_db=None if misfit is None else min(round(10 * np.log10(misfit), 1), -0.1),
    )
