"""What the fits are made to: a dwell's beams as they came, or added in phase."""

from typing import NamedTuple

import numpy as np

from subbeam.core.beams import BeamBlock
from subbeam.core.blocks import for_kernel

_PADDING = 4
_REFINEMENTS = 3
_LEAST_ALONG = 0.25


class Evidence(NamedTuple):
    """For the occupied rows."""

    beams: np.ndarray  # as in `BeamBlock`
    outside: np.ndarray
    pulses: np.ndarray  # as in `FitBlock`
    energy: np.ndarray
    known_noise: np.ndarray
    redundancy: np.ndarray
    along_noise: np.ndarray
    timed: np.ndarray  # bool, whether the beams are the dwell's own pulses, in their order

    @property
    def floats(self) -> np.ndarray:
        """The beams as the kernels take them."""
        return for_kernel(self.beams, np.complex64).view(np.float32)


def energies(beams: np.ndarray) -> np.ndarray:
    """(rows,) float64, from complex (rows, ...)."""
    floats = np.ascontiguousarray(beams).view(beams.real.dtype).reshape(len(beams), -1 if len(beams) else 0)
    return np.einsum("ij,ij->i", floats, floats, dtype=float)


def one_dwell(block: BeamBlock, noise_power: float | None) -> Evidence:
    survey = block.survey
    pulses, energy = survey.good_pulses[survey.occupied].astype(float), survey.energy[survey.occupied]
    known = noise_power or (0.0 if survey.noise_power is None else survey.noise_power[survey.occupied])
    ones, timed = np.ones(len(pulses)), np.full(len(pulses), not survey.timeless)
    return Evidence(block.beams, for_kernel(block.outside, float), pulses, energy, known / energy, ones, ones, timed)


def thinned(evidence: Evidence, redundancy: np.ndarray | float, along_gain: np.ndarray | float = 1.0) -> Evidence:
    """The same rows, as fewer pulses that each hold `redundancy` times the noise. That keeps the mean and the variance
    of the noise's energy. The noise that follows the waveform is `along_gain` times what it was taken to be.
    """
    redundancy = np.minimum(redundancy, evidence.pulses)
    pulses = evidence.pulses / redundancy
    return evidence._replace(
        pulses=pulses,
        known_noise=evidence.known_noise * redundancy,
        redundancy=evidence.redundancy * redundancy,
        along_noise=np.minimum(evidence.along_noise * along_gain / redundancy, np.maximum(pulses / 2, 1)),
    )


def waveforms(beams: np.ndarray) -> np.ndarray:
    """(rows, pulses) for beams as in `BeamBlock`: that of each row's strongest echo, at any scale."""
    return np.einsum("rkb,rb->rk", beams[:, 1:], beams[:, 0].conj(), dtype=complex)


def noise_along(waves: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """(rows,) the power of correlated noise that follows each of `waves`, over that of white noise."""
    size = 1 << (waves.shape[1] + len(correlation)).bit_length()
    spectrum = 1 + 2 * np.fft.fft(np.append(0, correlation), size).real
    powers = np.abs(np.fft.fft(waves, size)) ** 2
    # What leaks in from a band whose edges are known only roughly.
    return np.maximum((powers * spectrum).sum(axis=1) / np.maximum(powers.sum(axis=1), 1e-300), _LEAST_ALONG)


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


def in_phase(dwell: Evidence, dimensions: int, correlation: np.ndarray | None) -> Evidence:
    """Each row's pulses added into one snapshot at the Doppler frequency of its strongest beam.

    What does not turn at that frequency gives the noise.
    """
    pulses = dwell.beams[:, 1:].astype(complex)
    tone = np.exp(1j * _doppler_rad(waveforms(dwell.beams))[:, None] * np.arange(pulses.shape[1])) * pulses.any(axis=2)
    tone /= np.linalg.norm(tone, axis=1, keepdims=True) + 1e-300
    snapshot = np.einsum("rk,rkb->rb", tone.conj(), pulses)
    # Outside the bank, the part that follows the waveform stands in for the part that follows the tone.
    outside = dwell.outside[:, [1, 1]]
    kept = np.maximum(energies(snapshot) + outside[:, 0], 1e-300)
    rest = energies(pulses - tone[:, :, None] * snapshot[:, None]) + np.maximum(dwell.outside[:, 0] - outside[:, 0], 0)
    gain = 1.0 if correlation is None else noise_along(tone, correlation)
    measured = np.maximum(rest / kept, 1e-14) / (dimensions * np.maximum(dwell.pulses - gain, 1)) * (dwell.pulses > 1)
    if correlation is not None:  # fewer independent pulses measure it than the thresholds allow for
        measured *= 1 + 2 * np.sqrt(gain / (dimensions * np.maximum(dwell.pulses - gain, 1)))
    share = kept / (kept + rest)
    known_noise = np.where(dwell.known_noise > 0, dwell.known_noise / share, measured)
    beams = np.repeat(snapshot.astype(np.complex64)[:, None], 2, axis=1)
    return dwell._replace(
        beams=beams,
        outside=np.ascontiguousarray(outside),
        energy=dwell.energy * share,
        known_noise=known_noise * gain,
        redundancy=dwell.redundancy * gain,
        timed=np.zeros(len(beams), bool),
    )
