"""What one source adds to the samples: its amplitudes from pulse to pulse, and its spread in direction."""

import numpy as np

from subbeam.scenes.hardware import Hardware, complex_normal
from subbeam.scenes.sources import Source

# Modes weaker than this share of the power are below the rounding of complex64 samples.
_WEAKEST_MODE = 1e-13


def draw_amplitudes(source: Source, pulses: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(pulses, cells) of unit mean power, by the source's signal model."""
    shape, model = (len(pulses), len(source.cells)), source.emitter.model
    if model == "swerling2":
        return complex_normal(random, *shape) * np.float32(0.5**0.5)
    if model == "uniform-phase":
        return np.exp(2j * np.pi * random.random(shape))
    phase_rad = source.phase_rad + 2 * np.pi * (source.doppler_cycles * pulses % 1)[:, None]
    if model == "gaussian-phase":
        phase_rad = phase_rad + np.radians(source.emitter.phase_sigma_deg) * random.standard_normal(shape)
    return np.broadcast_to(np.exp(1j * phase_rad), shape)


def spread_modes(source: Source, points: np.ndarray, direction: np.ndarray, half_bandwidth: float) -> np.ndarray:
    """(modes, elements) real, strongest first: independent unit amplitudes on them make the source's spread.

    Their outer products sum to the factor by which the spread multiplies a point source's covariance.
    """
    if not source.half_width and not half_bandwidth:
        return np.ones((1, len(points)))
    from scipy.special import j1

    apart = points[:, None] - points
    taper = np.sinc(2 * half_bandwidth * (apart @ direction))
    if source.is_disc:
        argument = np.maximum(2 * np.pi * source.half_width * np.linalg.norm(apart, axis=-1), 1e-30)
        taper *= 2 * j1(argument) / argument
    else:
        taper *= np.sinc(2 * source.half_width * apart[..., 0])
    powers, shapes = np.linalg.eigh(taper)
    kept = np.flatnonzero(powers > _WEAKEST_MODE * len(points))[::-1]
    modes = (shapes[:, kept] * np.sqrt(powers[kept])).T
    modes[0] *= np.copysign(1, modes[0].sum())
    return modes


class Echo:
    """One source as the hardware sees it. The strongest mode follows the signal model; the others are Gaussian."""

    def __init__(self, source: Source, hardware: Hardware, half_bandwidth: float, noise_power: float) -> None:
        self.source, self._hardware, self._half_bandwidth = source, hardware, half_bandwidth
        self._modes = spread_modes(source, hardware.points, source.start, half_bandwidth)
        self._scale = np.sqrt(source.snr * noise_power).astype(np.float32)[:, None]
        self._response = self.response(np.zeros(1))[0]
        first, last = source.cells[[0, -1]]
        self._cells = slice(first, last + 1) if last - first + 1 == len(source.cells) else source.cells

    def response(self, pulses: np.ndarray) -> np.ndarray:
        """(pulses, modes, channels) at unit power."""
        modes = self._modes
        if self.source.moves and self._half_bandwidth:
            middle = self.source.directions(pulses.mean())
            modes = spread_modes(self.source, self._hardware.points, middle, self._half_bandwidth)
        (direct, _), *reflected = self.source.rays(pulses)
        field = self._hardware.field(direct)
        for image, factor in reflected:
            field += factor[:, None].astype(np.complex64) * self._hardware.field(image)
        return self._hardware.receive(field[:, None] * modes.astype(np.float32))

    def add_to(self, samples: np.ndarray, pulses: np.ndarray, random: np.random.Generator) -> None:
        """Adds the numbered pulses to `samples`, (pulses, cells, channels)."""
        response = self.response(pulses) if self.source.moves else self._response
        amplitudes = draw_amplitudes(self.source, pulses, random).astype(np.complex64)[..., None]
        if (others := response.shape[-2] - 1) == 0:
            samples[:, self._cells] += amplitudes * self._scale * response
            return
        weaker = complex_normal(random, *amplitudes.shape[:2], others) * np.float32(0.5**0.5)
        amplitudes = np.concatenate([amplitudes, weaker], axis=-1) * self._scale
        if self.source.moves:
            samples[:, self._cells] += amplitudes @ response
        else:
            samples[:, self._cells] += np.tensordot(amplitudes, response, 1)
