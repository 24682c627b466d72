"""Targets that fly at a height over a round earth, and the sea that reflects them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.core.checks import between, key
from subbeam.core.errors import InputError
from subbeam.model.surface import image_of, lowest_sine, sine_at
from subbeam.scenes.flights import Flight

# The scattered part is a sum of this many waves of random Doppler and phase, which is near enough to Gaussian.
_WAVES = 32


@dataclass(frozen=True, kw_only=True)
class Surface:
    """The [surface] table: how the sea differs from a mirror at the level that the array's `height_m` says."""

    roughness_m: float = key(0.0, between(0, 100))
    scatter: float = key(0.0, between(0, 1))
    scatter_pulses: float = key(200.0, between(1, 1e12))
    tide_m: float = key(0.0, between(-1e3, 1e3))


@dataclass(frozen=True, eq=False)
class Scatter:
    """The part of one target's reflection that the waves make random."""

    surface: Surface
    seed: tuple[int, ...]

    @cached_property
    def _cycles(self) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(self.seed)
        return random.standard_normal(_WAVES) / (np.pi * 2**0.5 * self.surface.scatter_pulses), random.random(_WAVES)

    def at(self, pulses: ArrayLike) -> np.ndarray:
        """(...) complex, of RMS size `scatter`. Its correlation over n pulses is exp(-(n / scatter_pulses)^2)."""
        per_pulse, first = self._cycles
        waves = np.exp(2j * np.pi * (np.asarray(pulses, float)[..., None] * per_pulse + first))
        return self.surface.scatter / _WAVES**0.5 * waves.sum(axis=-1)


@dataclass(frozen=True, eq=False)
class LowFlight(Flight):
    """Its range and azimuth are those of the `Flight`, and its elevation follows from its height."""

    height_m: float
    climb_m: float  # from one pulse to the next
    array_height_m: float  # over the surface as it is, tide included
    tilt_rad: float | None  # of a planar array; None for a line on end

    @classmethod
    def over(cls, flight: Flight, height_m: float, climb_m: float, array: Array, surface: Surface) -> "LowFlight":
        if not array.sees_elevation or array.height_m is None:
            raise InputError(
                f"A target's height_m needs an array that sees elevation and has a height, which {array.name!r} is "
                'not. Give the scene array_height_m, and for a line mount = "vertical".'
            )
        if surface.tide_m >= array.height_m:
            raise InputError(f"surface.tide_m puts the array, {array.height_m:g} m up, under water. Lower it.")
        if abs(height_m - array.height_m) >= flight.ranges_m(0):
            raise InputError("A target's range_m is too short for its height_m. Raise the one or lower the other.")
        tilt_rad = None if array.is_line else float(np.radians(array.tilt_deg))
        return cls(flight.start_m, flight.step_m, height_m, climb_m, array.height_m - surface.tide_m, tilt_rad)

    def _sines(self, pulses: ArrayLike, ranges_m: np.ndarray) -> np.ndarray:
        """One that would be under the surface or behind the horizon stays on it."""
        sines = sine_at(self.height_m + self.climb_m * np.asarray(pulses, float), ranges_m, self.array_height_m)
        return np.clip(sines, lowest_sine(ranges_m, self.array_height_m), 1.0)

    def _towards(self, pulses: ArrayLike, sines: np.ndarray) -> np.ndarray:
        if self.tilt_rad is None:
            return np.stack([sines, np.zeros_like(sines)], axis=-1)
        across = super().directions(pulses)[..., 0]  # the sine of the azimuth
        level = np.sqrt(1 - sines**2)
        forward = level * np.sqrt(1 - across**2)
        return np.stack([across * level, sines * np.cos(self.tilt_rad) - forward * np.sin(self.tilt_rad)], axis=-1)

    def directions(self, pulses: ArrayLike) -> np.ndarray:
        return self._towards(pulses, self._sines(pulses, self.ranges_m(pulses)))

    def image(self, pulses: ArrayLike, wavelength_m: ArrayLike, roughness_m: float) -> tuple[np.ndarray, np.ndarray]:
        """The image's directions (..., 2), and its factor (...) over that of a flat mirror in phase.

        That is the phase of the longer path, the earth's divergence, and Ament's loss on a rough surface:
        exp(-2 (2 pi roughness sin(grazing angle) / wavelength)^2).
        """
        ranges_m, wavenumber = self.ranges_m(pulses), 2 * np.pi / np.asarray(wavelength_m)
        image = image_of(self._sines(pulses, ranges_m), ranges_m, self.array_height_m)
        loss = np.minimum(2 * (wavenumber * roughness_m * image.grazing_sine) ** 2, 20)
        factor = image.divergence * np.exp(-loss - 1j * wavenumber * image.path_difference_m)
        return self._towards(pulses, image.sine), factor
