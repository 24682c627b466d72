"""Adds a dwell's pulses in phase, for steady echoes that share one Doppler frequency."""

import numpy as np

from subbeam.estimate.evidence import Evidence, energies
from subbeam.estimate.space import Grid
from subbeam.model.noise import noise_along

_PADDING = 4
_REFINEMENTS = 3
_ROWS_AT_ONCE = 256


def strongest_waveforms(beams: np.ndarray, grid: Grid) -> np.ndarray:
    """(rows, observations): what the strongest of the grid's beams receives, from (rows, observations, beams)."""
    weights = grid.beams.transpose(1, 0, 2).reshape(beams.shape[2], -1).conj().astype(np.complex64)
    waveforms = np.empty(beams.shape[:2], complex)
    for start in range(0, len(beams), _ROWS_AT_ONCE):
        some = beams[start : start + _ROWS_AT_ONCE]
        powers = np.einsum("bp,rbp->rp", weights.conj(), some.conj().swapaxes(1, 2) @ some @ weights).real
        waveforms[start : start + len(some)] = np.einsum("rkb,br->rk", some, weights[:, powers.argmax(axis=1)])
    return waveforms


def _doppler_rad(waves: np.ndarray) -> np.ndarray:
    """(rows,) the turn from pulse to pulse that best explains each of (rows, pulses)."""
    pulses = waves.shape[1]
    bin_rad, times = 2 * np.pi / (_PADDING * pulses), np.arange(pulses) - (pulses - 1) / 2
    turn_rad = bin_rad * np.abs(np.fft.fft(waves, _PADDING * pulses)).argmax(axis=1)
    for _ in range(_REFINEMENTS):
        turned = waves * np.exp(-1j * turn_rad[:, None] * times)
        level, slope, bend = ((turned * times**power).sum(axis=1) for power in range(3))
        curvature = np.maximum((level.conj() * bend).real - np.abs(slope) ** 2, 1e-300)
        turn_rad += np.clip((level.conj() * slope).imag, -bin_rad * curvature, bin_rad * curvature) / curvature
    return turn_rad


def in_phase(dwell: Evidence, grid: Grid, dimensions: int, correlation: np.ndarray | None) -> Evidence:
    """Each row as one observation, at its strongest beam's Doppler frequency. What does not turn at it is noise."""
    pulses = dwell.beams.astype(complex)
    turn_rad = _doppler_rad(strongest_waveforms(dwell.beams, grid))
    tone = np.exp(1j * turn_rad[:, None] * np.arange(pulses.shape[1])) * pulses.any(axis=2)
    tone /= np.linalg.norm(tone, axis=1, keepdims=True) + 1e-300
    snapshot = np.einsum("rk,rkb->rb", tone.conj(), pulses)
    outside = dwell.outside / dwell.pulses
    kept = np.maximum(energies(snapshot) + outside, 1e-300)
    rest = energies(pulses - tone[:, :, None] * snapshot[:, None]) + dwell.outside - outside
    gain = 1.0 if correlation is None else noise_along(tone, correlation)
    measured = np.maximum(rest / kept, 1e-14) / (dimensions * np.maximum(dwell.pulses - gain, 1)) * (dwell.pulses > 1)
    if correlation is not None:  # fewer independent pulses measure it than the thresholds allow for
        measured *= 1 + 2 * np.sqrt(gain / (dimensions * np.maximum(dwell.pulses - gain, 1)))
    share = kept / (kept + rest)
    return dwell._replace(
        beams=snapshot.astype(np.complex64)[:, None],
        outside=outside,
        pulses=np.ones(len(share)),
        energy=dwell.energy * share,
        known_noise=np.where(dwell.known_noise > 0, dwell.known_noise / share, measured) * gain,
        redundancy=dwell.redundancy * gain,
        added=dwell.added * dwell.pulses,
    )
