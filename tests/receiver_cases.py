"""Streams with the physics that a plain model leaves out: motion, nearness, and noise that is not white."""

import warnings

import numpy as np
from trials import directions, gaussian, score, snapshots

import subbeam

RING = subbeam.Array(0.35 * np.column_stack([f(2 * np.pi * np.arange(5) / 5) for f in (np.cos, np.sin)]), name="ring-5")
ARRAYS = {name: subbeam.Array.named(name) for name in ("elan-8l", "elan-21l", "elan-25")} | {"ring-5": RING}
LEARNING_DWELLS = 20


def resolved(dwells, array, **settings):
    """The reports of (dwells, pulses, channels) as one cell's stream."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        samples = dwells.reshape(-1, array.channels).astype(np.complex64)
        return subbeam.resolve(samples, array, **{"dwell": dwells.shape[1], "tracks": False} | settings)


def scored(dwells, truth, array, skipped=0, **settings):
    reports = resolved(dwells, array, **settings)
    return score(reports.take(np.arange(skipped, len(dwells))), truth[skipped:], array)


def _amplitudes(rng, trials, pulses, snr_db, steady):
    turning = np.exp(2j * np.pi * (rng.random((trials, 1)) + rng.random((trials, 1)) * np.arange(pulses)))
    return (turning if steady else gaussian(rng, trials, pulses)) * 10 ** (snr_db / 20)


def moving(array, snr_db, travel_bw, trials=2000, offsets_bw=(0,), steady=False, seed=0):
    """Targets that each cross `travel_bw` in a dwell of 20, in a random direction."""
    rng = np.random.default_rng(seed)
    truth, dwells = directions(rng, array, trials, offsets_bw), gaussian(rng, trials, 20, array.channels)
    for middle in truth.transpose(1, 0, 2):
        rates = np.diff(directions(rng, array, trials, [0, travel_bw]), axis=1) * rng.choice([-1, 1], (trials, 1, 1))
        path = middle[:, None] + rates * ((np.arange(20) - 9.5) / 20)[:, None]
        dwells += _amplitudes(rng, trials, 20, snr_db, steady)[..., None] * array.steering(path[..., 0], path[..., 1])
    return scored(dwells, truth, array)


def spherical(points, truth, distance, taper=False):
    """(trials, points) the wave from `distance` wavelengths off the points' centre."""
    across = np.linalg.norm(truth[:, None] * distance - (points - points.mean(axis=0)), axis=2)
    paths = np.hypot(across, distance * np.sqrt(1 - (truth**2).sum(axis=1, keepdims=True)))
    return np.exp(2j * np.pi * (paths - distance)) * (distance / paths if taper else 1)


def near(array, snr_db, share, trials=2000, offsets_bw=(0,), taper=False, seed=0):
    """Targets at `share` of the far-field distance."""
    rng = np.random.default_rng(seed)
    truth, dwells = directions(rng, array, trials, offsets_bw), gaussian(rng, trials, 20, array.channels)
    distance = share * 2 * (0.887 / array.beamwidth) ** 2
    for place in truth.transpose(1, 0, 2):
        waves = spherical(array.positions, place, distance, taper)
        dwells += _amplitudes(rng, trials, 20, snr_db, False)[..., None] * waves[:, None]
    return scored(dwells, truth, array)


def band_limited(rng, share, *shape):
    """Noise of unit power along the first axis, in `share` of the band."""
    kept = np.abs(np.fft.fftfreq(shape[0])) <= share / 2
    spectrum = np.zeros(shape, np.complex64)
    spectrum[kept] = gaussian(rng, kept.sum(), *shape[1:]) / np.sqrt(kept.mean())
    return np.fft.ifft(spectrum, axis=0, norm="ortho")


def filtered(array, share, pulses, snr_db=None, trials=2000, in_band=True, seed=0):
    """Noise in `share` of the band, with one source or none."""
    rng, total = np.random.default_rng(seed), trials + LEARNING_DWELLS
    dwells = band_limited(rng, share, total * pulses, array.channels).reshape(total, pulses, -1)
    truth = directions(rng, array, total, [0])
    if snr_db is not None:
        waves = band_limited(rng, share if in_band else 1, total * pulses).reshape(total, pulses, 1)
        dwells += 10 ** (snr_db / 20) * waves * array.steering(truth[..., 0], truth[..., 1]).astype(np.complex64)
    return scored(dwells, truth, array, LEARNING_DWELLS)


def unequal(array, spread_db, pulses, trials=2000, snr_db=10, offsets_bw=(0,), seed=0):
    """Channels whose noise powers are spread evenly over `spread_db`."""
    rng, total = np.random.default_rng(seed), trials + LEARNING_DWELLS
    sizes = 10 ** (rng.permutation(np.linspace(-0.5, 0.5, array.channels)) * spread_db / 20)
    truth = directions(rng, array, total, offsets_bw)
    dwells = snapshots(rng, array, truth, snr_db, pulses, noise=sizes).transpose(1, 0, 2)
    return scored(dwells, truth, array, LEARNING_DWELLS)


def uneven(array, gain_db, loud_pulses=1, offsets_bw=(0,), snr_db=-np.inf, trials=2000, seed=0):
    """A stretch of `loud_pulses` in each dwell of 20 has `gain_db` more noise. Minus infinity blanks it."""
    rng = np.random.default_rng(seed)
    truth = directions(rng, array, trials, offsets_bw)
    loud = (np.arange(20) - rng.integers(20, size=(trials, 1))) % 20 < loud_pulses
    dwells = snapshots(rng, array, truth, snr_db, noise=np.where(loud, 10 ** (gain_db / 20), 1)[..., None])
    return scored(dwells.transpose(1, 0, 2) * ((gain_db > -np.inf) | ~loud)[..., None], truth, array)
