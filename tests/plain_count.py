"""The count in plain numpy, written from the formulas of docs/method.md with whole covariance matrices."""

import numpy as np
from scipy.special import logsumexp


def steering(positions, directions):
    """(channels, targets), with the phase taken from the array's centre."""
    return np.exp(-2j * np.pi * (positions - positions.mean(axis=0)) @ directions.T)


def split(pulses, vectors):
    """For (pulses, channels): the targets' waveforms (pulses, targets), and what they leave."""
    waveforms = pulses @ np.linalg.pinv(vectors).T
    return waveforms, pulses - waveforms @ vectors.T


def held(left, waveforms):
    """The energy of `left` that follows the waveforms."""
    return np.sum(np.abs(np.linalg.qr(waveforms)[0].conj().T @ left) ** 2)


def noise_and_mismatch(pulses, vectors):
    """The noise in one sample of the free pulses, and the held energy beyond it in one dimension."""
    (count, channels), targets = pulses.shape, vectors.shape[1]
    waveforms, left = split(pulses, vectors)
    in_held, spare = held(left, waveforms), channels - targets
    noise = (np.sum(np.abs(left) ** 2) - in_held) / (spare * (count - targets))
    return noise, max(in_held / spare - targets * noise, 0)


def drift_score(pulses, positions, direction, operator):
    """The energy that one real slope of one target's direction along `operator` (pulses, pulses) would remove."""
    vector = steering(positions, direction[None])
    waveform, left = split(pulses, vector)
    slope = vector[:, 0] * -2j * np.pi * (positions - positions.mean(axis=0))[:, 0]
    weighed = operator @ waveform[:, 0]
    weighed -= waveform[:, 0] * np.vdot(waveform, weighed) / np.vdot(waveform, waveform)
    term = split(weighed[:, None] * slope, vector)[1]
    return np.vdot(term, left).real ** 2 / np.vdot(term, term).real


def _real(matrix):
    """The covariance of [Re z, Im z], for a circular z with that covariance."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2


def log_likelihood(snapshot, positions, directions, signal, noise, shapes, sizes):
    """Of one snapshot on a line, averaged over `shapes` of correlation, `sizes` of the errors and white levels.

    Each amplitude has a prior as large as the snapshot, and each direction one of a beamwidth about its fit.
    """
    vectors, offsets = steering(positions, directions), (positions - positions.mean(axis=0))[:, 0]
    energy, beamwidth = np.vdot(snapshot, snapshot).real, 1.7 / (2 * np.pi * offsets.std())
    slopes = vectors * (np.linalg.pinv(vectors) @ snapshot) * (-2j * np.pi * offsets * beamwidth)[:, None]
    slopes, data = np.vstack([slopes.real, slopes.imag]), np.append(snapshot.real, snapshot.imag)
    fixed = _real(energy / len(offsets) * vectors @ vectors.conj().T) + slopes @ slopes.T
    logs = []
    for errors in [0 * shapes[0], *(size * shape for shape in shapes for size in sizes)]:
        smooth = _real(signal[:, None] * errors * signal.conj())
        covariances = fixed + smooth + np.eye(len(data)) * (noise / 2 * 1.3 ** np.arange(25))[:, None, None]
        at_levels = np.linalg.slogdet(covariances)[1] + np.linalg.solve(covariances, data) @ data
        logs.append(-at_levels.min() / 2)
    return logs[0], logsumexp(logs[1:])


def log_bayes_factor(pulses, positions, one, two, noise, worst, unseen):
    """Of the directions `two` against `one`, on the part of the dwell that follows the one target's waveform."""
    vector = steering(positions, one)
    waveform = split(pulses, vector)[0][:, 0]
    snapshot = waveform.conj() @ pulses / np.linalg.norm(waveform)
    signal, energy = vector @ np.linalg.pinv(vector) @ snapshot, np.vdot(snapshot, snapshot).real
    apart = np.abs(positions - positions.T) / np.ptp(positions)
    shapes = np.exp(-2 * apart), np.exp(-((2 * apart) ** 2))
    sizes = worst / 6.0 ** np.arange(np.log(worst * energy / (5 * noise)) / np.log(6))
    logs = [log_likelihood(snapshot, positions, each, signal, noise, shapes, sizes) for each in (one, two)]
    fewer, more = (np.logaddexp(white + np.log(2 * unseen), smooth) for white, smooth in logs)
    return more - fewer
