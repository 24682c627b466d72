"""Seeded snapshots of a scene."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.scenes.echoes import SimulatedEcho
from subbeam.scenes.hardware import Hardware, complex_normal
from subbeam.scenes.processes import Process
from subbeam.scenes.scene import Scene
from subbeam.scenes.sky import Scatterers, add_spikes
from subbeam.scenes.sources import place_sources

# Pulses are made in chunks of about this many samples, each from a seed of its own. The chunks depend on the scene
# alone, so every way of cutting the stream gives the same bits. Changing this changes every seeded scene.
_CHUNK_SAMPLES = 1 << 15
_MOST_CHUNKS_IN_A_LOOK = 32
_MOST_PULSE_SAMPLES = 1 << 24
_HARDWARE_DRAW, _PULSE_DRAW, _TARGET_FREE_DRAW = range(3)
_NOISE, _CLUTTER, _IMPULSES, _RAIN, _SPIKES = range(5)
_START_NS = 1_767_225_600 * 10**9  # of a scene with bursts: 2026-01-01 at 00:00 UTC


@dataclass(frozen=True, kw_only=True)
class TrueTarget:
    """Where a simulated target or its mirror image really is. `v` is None on a line array."""

    cell: int
    u: float
    v: float | None
    snr_db: float
    range_m: float | None = None


class Simulator:
    """Any pulse of a scene, on demand. With `targets=False`: the same hardware and jammers, and fresh noise.

    Raises:
        InputError: The scene does not fit the array.
    """

    def __init__(self, scene: Scene, array: Array, *, targets: bool = True) -> None:
        if scene.cells * array.channels > _MOST_PULSE_SAMPLES:
            raise InputError(f"cells times the array's channels must be at most {_MOST_PULSE_SAMPLES:,}. Lower cells.")
        if scene.frequency_hz and array.frequency_hz != scene.frequency_hz:
            array = replace(array.tuned(scene.frequency_hz), frequency_hz=scene.frequency_hz)
        array = scene.mounted(array)
        self.scene, self.array = scene, array
        self._hardware = Hardware(array, scene.receiver, scene.look, self._random(_HARDWARE_DRAW, 0))
        self.echoes = [SimulatedEcho(source, self._hardware, scene) for source in place_sources(scene, array)]
        self._draw = _PULSE_DRAW if targets else _TARGET_FREE_DRAW
        self._scatterers = [
            Scatterers(table, scene, array, self._hardware, partial(self._random, self._draw, kind), levels, platform)
            for table, kind, platform in ((scene.clutter, _CLUTTER, scene.platform), (scene.rain, _RAIN, None))
            if table is not None and (levels := self._random(_HARDWARE_DRAW, kind))
        ]
        # The converter's range is set once, for the scene with its targets.
        self._rms = float(np.sqrt(self._strongest_cell_power() / 2))
        if not self._rms < 1e30:
            raise InputError("snr_db and noise_power together make samples too large for complex64. Lower one.")
        if not targets:
            self.echoes = [echo for echo in self.echoes if echo.source.is_jammer]
        self._noise_scale = np.repeat(np.sqrt(self._noise_powers() / 2), 2).astype(np.float32)
        self._chunk_pulses = max(1, _CHUNK_SAMPLES // (scene.cells * array.channels))
        if scene.scan is not None and scene.scan.pulses <= _MOST_CHUNKS_IN_A_LOOK * self._chunk_pulses:
            self._chunk_pulses = max(self._chunk_pulses, scene.scan.pulses)  # most targets are then left unlit
        self._latest_chunk = (-1, np.empty(0))
        self._labels = {} if scene.cell_ranges_m is None else {"range_m": scene.cell_ranges_m}
        series, self._filtered_noise = scene.cells * array.channels, None
        if (band := scene.receiver.noise_band) < 1:
            self._filtered_noise = Process.low_pass(band, series, partial(self._random, self._draw, _NOISE))

    def samples(self, first_pulse: int, pulses: int) -> np.ndarray:
        """(pulses, cells, channels) complex64."""
        samples = np.empty((pulses, self.scene.cells, self.array.channels), np.complex64)
        done = 0
        while done < pulses:
            index, start = divmod(first_pulse + done, self._chunk_pulses)
            piece = self._chunk(index)[start : start + pulses - done]
            samples[done : done + len(piece)] = piece
            done += len(piece)
        return samples

    def blocks(
        self, pulses_per_block: int, pulses: int | None = None, stream: str = "", first_pulse: int = 0
    ) -> Iterator[PulseBlock]:
        """Up to pulse `pulses`, the last block marked `end`. Default: the scene's length, or without end.

        A block ends where the look, the frequency or the pulse rate changes.
        """
        total = self.scene.pulses if pulses is None else pulses
        first = first_pulse if total is None else min(first_pulse, total)
        while True:
            length = pulses_per_block if total is None else min(pulses_per_block, total - first)
            look = self.scene.look
            if (scan := self.scene.scan) is not None:
                look, length = tuple(scan.looks_at(first).tolist()), min(length, scan.pulses - first % scan.pulses)
            frequency_hz, rate_hz, time_ns = self.scene.frequencies_at(first), self.scene.pulse_rate_hz, None
            if self.scene.pulse_rates_hz:
                rate_hz = float(self.scene.rates_at(first))
                time_ns = _START_NS + round(1e9 * float(self.scene.times_s(first)))
            if frequency_hz is not None or time_ns is not None:
                length = min(length, self.scene.burst_pulses - first % self.scene.burst_pulses)
            yield PulseBlock(
                samples=self.samples(first, length),
                stream=stream,
                first_pulse=first,
                origin_pulse=0,
                time_ns=time_ns,
                pulse_rate_hz=rate_hz,
                frequency_hz=None if frequency_hz is None else float(frequency_hz),
                look=look,
                cell_labels=self._labels,
                end=first + length == total,
            )
            first += length
            if first == total:
                return

    def truth(self, pulse: float, cell: int | None = None) -> list[TrueTarget]:
        """The targets at a pulse, in one cell or in all, by cell and then by u. Jammers are not among them."""
        found = [
            TrueTarget(
                cell=own,
                u=float(direction[0]),
                v=None if self.array.is_line else float(direction[1]),
                snr_db=float(10 * np.log10(source.snr[index] * abs(factor) ** 2)),
                range_m=None if source.flight is None else float(source.ranges_m(pulse)),
            )
            for source in (echo.source for echo in self.echoes if not echo.source.is_jammer)
            for direction, factor in source.rays(pulse)
            for index, own in enumerate(source.cells_at(pulse).tolist())
            if own == cell or (cell is None and 0 <= own < self.scene.cells)
        ]
        return sorted(found, key=lambda target: (target.cell, target.u))

    def true_directions(self, pulses: np.ndarray, cell: int) -> np.ndarray:
        """(pulses, targets, 2): u and v of the targets in one cell at the first of them, in the scene's order."""
        rays = [
            directions
            for source in (echo.source for echo in self.echoes)
            if not source.is_jammer and cell in source.cells_at(pulses[0] if len(pulses) else 0)
            for directions, _ in source.rays(pulses)
        ]
        return np.stack(rays, axis=1) if rays else np.empty((len(pulses), 0, 2))

    def _random(self, *draw: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.scene.seed, spawn_key=draw)))

    def _noise_powers(self) -> np.ndarray:
        return self._hardware.noise_powers * self.scene.noise_power * self.scene.noise

    def _strongest_cell_power(self) -> float:
        powers = np.full(self.scene.cells, self._noise_powers().mean()) + sum(each.powers for each in self._scatterers)
        for echo in self.echoes:
            gain = np.sum(np.abs(echo.response(np.zeros(1))) ** 2) / self.array.channels
            powers[echo.source.cells] += gain * echo.source.snr * self.scene.noise_power
        return float(powers.max())

    def _background(self, index: int, pulses: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The noise and the sky of one chunk."""
        shape, receiver = (len(pulses), self.scene.cells, self.array.channels), self.scene.receiver
        white = complex_normal(random, *shape)  # always drawn, so that the echoes' draws stay as they are
        samples = white if self._filtered_noise is None else self._filtered_noise.at(pulses).reshape(shape)
        if receiver.impulse_db is not None:
            own = self._random(self._draw, _IMPULSES, index)
            hit = np.flatnonzero(own.random(len(pulses)) < receiver.impulse_chance)
            samples[hit] += complex_normal(own, len(hit), *shape[1:]) * (10 ** (receiver.impulse_db / 10) - 1) ** 0.5
        parts = samples.view(np.float32)
        parts *= self._noise_scale
        for each in self._scatterers:
            each.add_to(samples, pulses)
        if self.scene.spikes is not None:
            add_spikes(samples, pulses, self.scene, self._hardware, self._random(self._draw, _SPIKES, index))
        return samples

    def _chunk(self, index: int) -> np.ndarray:
        if self._latest_chunk[0] != index:
            random = self._random(self._draw, index)
            pulses = np.arange(index * self._chunk_pulses, (index + 1) * self._chunk_pulses)
            samples = self._background(index, pulses, random)
            for echo in self.echoes:
                echo.add_to(samples, pulses, random)
            self._hardware.convert(samples, self._rms)
            self._latest_chunk = (index, samples)
        return self._latest_chunk[1]
