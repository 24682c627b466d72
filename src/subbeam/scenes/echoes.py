"""What one source adds to the samples: its amplitudes from pulse to pulse, and its spread in direction."""

import numpy as np

from subbeam.scenes.hardware import Hardware, complex_normal
from subbeam.scenes.scene import Scene
from subbeam.scenes.sources import Source

# Modes weaker than this share of the power are below the rounding of complex64 samples.
_WEAKEST_MODE = 1e-13
# No dwell could show an echo this weak, so it is not worked out.
_UNLIT_SNR = 1e-9


def draw_amplitudes(source: Source, pulses: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(pulses, cells) of unit mean power, by the source's signal model."""
    shape, model = (len(pulses), len(source.cells)), source.emitter.model
    if model == "swerling2":
        return complex_normal(random, *shape) * np.float32(0.5**0.5)
    if model == "uniform-phase":
        return np.exp(2j * np.pi * random.random(shape))
    phase_rad = source.phase_rad + 2 * np.pi * (source.doppler_cycles * source.scene.ticks(pulses) % 1)[:, None]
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


class SimulatedEcho:
    """One source as the hardware sees it. The strongest mode follows the signal model; the others are Gaussian."""

    def __init__(self, source: Source, hardware: Hardware, scene: Scene) -> None:
        self.source, self._hardware, self._scan = source, hardware, scene.scan
        self._half_bandwidth, self._changes = scene.receiver.half_bandwidth, source.moves or scene.scan is not None
        self._changes |= source.scatter is not None or scene.frequencies_hz is not None
        self._modes = spread_modes(source, hardware.points, source.start, self._half_bandwidth)
        self._scale = np.sqrt(source.snr * scene.noise_power).astype(np.float32)[:, None]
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
        ranges = self.source.ranges_wavelengths(pulses)
        scales = np.reshape(self.source.frequency_factors(pulses), (-1, 1))
        field = self._hardware.field(direct, ranges, scales)
        for image, factor in reflected:
            field += factor[:, None].astype(np.complex64) * self._hardware.field(image, ranges, scales)
        looks = None if self._scan is None else self._scan.looks_at(pulses)[:, None] * scales[:, None]
        if looks is None and (scene := self.source.scene).frequencies_hz and scene.look:
            looks = (scales[:, None] - 1) * scene.look  # the phase shifters are set anew for each frequency
        return self._hardware.receive(field[:, None] * modes.astype(np.float32), looks)

    def add_to(self, samples: np.ndarray, pulses: np.ndarray, random: np.random.Generator) -> None:
        """Adds the numbered pulses to `samples`, (pulses, cells, channels)."""
        source, amplitudes = self.source, draw_amplitudes(self.source, pulses, random).astype(np.complex64)[..., None]
        gains = self._gains(pulses)
        if gains is not None and not gains.any():
            return
        response = self.response(pulses) if self._changes else self._response
        if others := response.shape[-2] - 1:
            weaker = complex_normal(random, *amplitudes.shape[:2], others) * np.float32(0.5**0.5)
            amplitudes = np.concatenate([amplitudes, weaker], axis=-1)
        amplitudes = amplitudes * self._scale if gains is None else amplitudes * self._scale * gains[:, None, None]
        if not others:
            signal = amplitudes * response
        else:
            signal = amplitudes @ response if self._changes else np.tensordot(amplitudes, response, 1)
        if source.gates is None:
            samples[:, self._cells] += signal
            return
        # A plain pulse behind its matched filter is a triangle, so it shows in the cells on either side of its range.
        places = source.places(pulses)
        for cells in (np.floor(places), np.floor(places) + 1):
            rows = np.flatnonzero((cells >= 0) & (cells < samples.shape[1]))
            samples[rows, cells[rows].astype(int)] += (1 - np.abs(cells - places))[rows, None] * signal[rows, 0]

    def _gains(self, pulses: np.ndarray) -> np.ndarray | None:
        """(pulses,) the factor from the transmit beam and from the way there and back, if either changes."""
        source, gains = self.source, None
        if self._scan is not None and not source.is_jammer:
            gains = self._scan.gain(source.directions(pulses), pulses)
            gains[gains**2 * source.snr.max() < _UNLIT_SNR] = 0
        if source.flight is not None and source.wavelength_m is not None and source.moves:
            way_m = source.ranges_m(pulses) * source.frequency_factors(pulses) - source.flight.ranges_m(0)
            turns = np.exp(-2j * np.pi * ((1 if source.is_jammer else 2) * way_m / source.wavelength_m % 1))
            gains = turns if gains is None else gains * turns
        return None if gains is None else gains.astype(np.complex64)
