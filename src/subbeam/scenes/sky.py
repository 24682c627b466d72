"""What a radar sees besides its targets and jammers: the ground, rain, and another radar's pulses."""

from collections.abc import Callable

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.scenes.hardware import Hardware, complex_normal
from subbeam.scenes.processes import Process
from subbeam.scenes.scene import Scene
from subbeam.scenes.sky_tables import Clutter, Platform, Rain

Random = Callable[..., np.random.Generator]
# Enough for several in each beamwidth, and in each Doppler bin of a usual dwell.
_FEWEST_PATCHES, _PATCHES_PER_WAVELENGTH = 128, 4


def _in_view(hardware: Hardware, scene: Scene, directions: np.ndarray, pulse: int, is_lit: bool) -> np.ndarray:
    """(directions, channels): the response at one pulse. What `is_lit` by the radar has its transmit beam's gain."""
    frequency_hz, scan = scene.frequencies_at(pulse), scene.scan
    scale = 1.0 if frequency_hz is None else float(frequency_hz / scene.frequency_hz)
    looks = None if scan is None else scan.looks_at(pulse) * scale
    response = hardware.receive(hardware.field(directions, None, scale), looks)
    return response * scan.gain(directions, np.array(pulse))[:, None] if scan and is_lit else response


def _runs(scene: Scene, pulses: np.ndarray) -> list[slice]:
    """In each, the look and the frequency stay the same."""
    starts = (pulses % scene.burst_pulses == 0) & bool(scene.frequencies_hz)
    if scene.scan is not None:
        starts |= pulses % scene.scan.pulses == 0
    edges = sorted({0, *np.flatnonzero(starts).tolist(), len(pulses)})
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


class Scatterers:
    """Clutter or rain: a Gaussian spectrum in each of its cells, from all sides.

    Seen from a `platform`, it is a row of patches instead, each with the Doppler of its own direction.
    """

    def __init__(
        self,
        table: Clutter,
        scene: Scene,
        array: Array,
        hardware: Hardware,
        random: Random,
        levels: np.random.Generator,
        platform: Platform | None = None,
    ) -> None:
        self._scene, self._hardware = scene, hardware
        cells, rate_hz = list(table.cells or range(scene.cells)), scene.pulse_rate_hz or 1.0
        self.powers = np.zeros(scene.cells)  # in one channel
        levels_db = table.snr_db + table.range_spread_db * levels.uniform(-1, 1, len(cells))
        self.powers[cells] = 10 ** (levels_db / 10) * scene.noise_power
        self._cells = slice(cells[0], cells[-1] + 1) if isinstance(table, Rain) else slice(0, scene.cells)
        self._amplitudes = np.sqrt(self.powers[self._cells] / 2, dtype=np.float32)[:, None]
        cycles_per_mps = 2 * (array.frequency_hz or 0.0) / SPEED_OF_LIGHT_MPS / rate_hz
        self._doppler_cycles = np.zeros(1)
        if isinstance(table, Rain):
            self._doppler_cycles += table.mean_cycles(rate_hz, cycles_per_mps)
        self._patches, series = None, array.channels
        if platform is not None:
            series = max(_FEWEST_PATCHES, int(_PATCHES_PER_WAVELENGTH * np.ptp(hardware.points[:, 0])))
            sines, (down, track) = np.linspace(-1, 1, series), np.radians([platform.depression_deg, platform.track_deg])
            self._patches = np.column_stack([sines * np.cos(down), np.full(series, -np.sin(down))])
            closing_mps = platform.speed_mps * np.cos(down) * np.cos(np.arcsin(sines) - track)
            self._doppler_cycles = closing_mps * cycles_per_mps
            self._amplitudes /= np.float32(series**0.5)
        self._process = Process.gaussian(table.width_cycles(rate_hz), len(self._amplitudes) * series, random)

    def add_to(self, samples: np.ndarray, pulses: np.ndarray) -> None:
        scene, ticks = self._scene, self._scene.ticks(pulses)
        waves = self._process.at(ticks).reshape(len(pulses), len(self._amplitudes), -1) * self._amplitudes
        if self._doppler_cycles.any():
            frequencies_hz = scene.frequencies_at(pulses)
            phases = ticks if frequencies_hz is None else ticks * frequencies_hz / scene.frequency_hz
            waves *= np.exp(2j * np.pi * (np.outer(phases, self._doppler_cycles) % 1)).astype(np.complex64)[:, None]
        if self._patches is None:
            samples[:, self._cells] += waves
            return
        for run in _runs(scene, pulses):
            response = _in_view(self._hardware, scene, self._patches, pulses[run.start], is_lit=True)
            samples[run, self._cells] += waves[run] @ response.astype(np.complex64)


def add_spikes(
    samples: np.ndarray, pulses: np.ndarray, scene: Scene, hardware: Hardware, random: np.random.Generator
) -> None:
    """Lone samples from one direction, each with a complex Gaussian amplitude."""
    spikes = scene.spikes
    assert spikes is not None
    for run in _runs(scene, pulses):
        hit = np.nonzero(random.random(samples[run].shape[:2]) < spikes.chance)
        response = _in_view(hardware, scene, np.array([[spikes.u, spikes.v]]), pulses[run.start], is_lit=False)
        amplitude = (10 ** (spikes.snr_db / 10) * scene.noise_power / 2) ** 0.5
        samples[run][hit] += complex_normal(random, len(hit[0]), 1) * amplitude * response
