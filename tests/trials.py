"""Seeded scenes in plain numpy, and the scores of the reports on them. The benchmarks use these too."""

from dataclasses import dataclass

import numpy as np

import subbeam

QUARTER_TURN = np.pi / 2


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def directions(rng, array, trials, offsets_bw, spread=0.3):
    """(trials, targets, 2): a group on a line through a random centre, at a random angle if the array is planar."""
    centres = rng.uniform(-spread, spread, (trials, 1, 2)) * [1, not array.is_line]
    angles = np.zeros(trials) if array.is_line else rng.uniform(0, np.pi, trials)
    along = np.stack([np.cos(angles), np.sin(angles)], axis=-1)[:, None]
    offsets = np.asarray(offsets_bw, float)
    return centres + along * (offsets - offsets.mean())[:, None] * array.beamwidth


def snapshots(rng, array, truth, snr_db, pulses=20, powers_db=None, phase=None, errors_db=None, noise=1.0):
    """(pulses, trials, channels). Swerling II, or steady with `phase` between neighbours. One trial in each cell."""
    trials, targets, _ = truth.shape
    powers = 10 ** (np.zeros(targets) if powers_db is None else np.asarray(powers_db) / 10)
    sizes = np.sqrt(powers / powers.sum() * 10 ** (snr_db / 10))
    if phase is None:
        amplitudes = gaussian(rng, trials, pulses, targets)
    else:
        common = rng.uniform(0, 2 * np.pi, (trials, 1, 1))
        amplitudes = np.exp(1j * (common + phase * np.arange(targets))) * np.ones((pulses, 1))
    echoes = (amplitudes * sizes) @ array.steering(truth[..., 0], truth[..., 1])
    if errors_db is not None:
        echoes *= 1 + gaussian(rng, trials, 1, array.channels) * 10 ** (errors_db / 20)
    return (echoes + noise * gaussian(rng, *echoes.shape)).transpose(1, 0, 2).astype(np.complex64)


@dataclass
class Score:
    counts: np.ndarray
    targets: int
    errors: np.ndarray  # (right trials, targets, axes) in direction cosines
    sigmas: np.ndarray
    beamwidth: float

    @property
    def right(self):
        return np.mean(self.counts == self.targets)

    @property
    def too_many(self):
        return np.mean(self.counts > self.targets)

    @property
    def error_bw(self):
        return np.sqrt(np.mean(self.errors**2)) / self.beamwidth

    @property
    def within_two_sigma(self):
        return np.mean(np.abs(self.errors) < 2 * self.sigmas)


def score(reports, truth, array):
    from itertools import permutations

    axes, targets = "u" if array.is_line else "uv", truth.shape[1]
    counts = reports.columns["count"]
    columns = reports.take(np.flatnonzero(counts == targets)).target_columns
    found, sigmas = (
        np.stack([columns[prefix + axis] for axis in axes], axis=-1).reshape(-1, targets, len(axes))
        for prefix in ("", "sigma_")
    )
    truth = truth[counts == targets][..., : len(axes)]
    errors = np.stack([found - truth[:, order] for order in permutations(range(targets))])
    best = np.argmin((errors**2).sum(axis=(2, 3)), axis=0)
    return Score(counts, targets, errors[best, np.arange(len(best))], sigmas, array.beamwidth)


def trial(name, offsets_bw, snr_db, trials=2000, seed=0, settings=None, spread=0.3, **scene):
    """Simulates and resolves `trials` groups on a named array."""
    array, rng = subbeam.Array.named(name) if isinstance(name, str) else name, np.random.default_rng(seed)
    truth = directions(rng, array, trials, offsets_bw, spread)
    samples = snapshots(rng, array, truth, snr_db, **scene)
    reports = subbeam.resolve(samples, array, **{"dwell": len(samples), "tracks": False, **(settings or {})})
    return score(reports, truth, array)


def margin(chance, trials, sigmas=3.0):
    """How far a measured share may lie from `chance` by luck."""
    return sigmas * np.sqrt(chance * (1 - chance) / trials)
