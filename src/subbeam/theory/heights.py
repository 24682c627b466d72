"""How well the height of a low target can be measured, over a smooth earth of 4/3 the radius."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.directions import cosines
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.core.checks import DECIBELS, between, checked_value, whole
from subbeam.core.errors import InputError
from subbeam.model.surface import height_at, image_of, lowest_sine, sine_at

_STEP_M, _BEAM_POINTS = 1e-3, 2001
_USUAL_RANGES = 12


def _standing(array: Array) -> Array:
    """A line is taken to stand on end."""
    array = replace(array, mount="vertical") if array.is_line else array
    if not array.sees_elevation:
        raise InputError(f"{array.name!r} lies flat, so it cannot measure a height. Give an upright array.")
    if array.height_m is None:
        raise InputError("A height needs the array's own. Give --array-height-m, or height_m in the array file.")
    if array.frequency_hz is None:
        raise InputError("A height needs the frequency. Give --frequency-hz, or frequency_hz in the array file.")
    return array


def _steering(array: Array) -> Callable[[ArrayLike], np.ndarray]:
    """By the sine of the elevation, straight ahead. Subarrays look at the horizon."""
    look = np.ravel(cosines(array, 0.0, 0.0)) * [1, not array.is_line]
    return lambda sine: array.steering(*cosines(array, 0.0, np.degrees(np.arcsin(np.clip(sine, -1, 1)))), look=look)


def _bound(slope: np.ndarray, nuisances: list[np.ndarray], energy: float) -> float:
    """The Cramér-Rao bound on a real parameter by which the response has `slope`, beside unknown complex amplitudes."""
    basis = np.linalg.qr(np.transpose(nuisances))[0]
    return float(1 / np.sqrt(2 * energy * np.sum(np.abs(slope - basis @ (basis.conj().T @ slope)) ** 2) + 1e-300))


def _at_range(array: Array, height_m: float, range_m: float, reflection: float, energy: float) -> dict[str, float]:
    assert array.frequency_hz is not None
    steering, wavenumber = _steering(array), 2 * np.pi * array.frequency_hz / SPEED_OF_LIGHT_MPS
    sines = sine_at(height_m + _STEP_M * np.array([0, 1]), range_m, array.height_m)
    image = image_of(sines, range_m, array.height_m)
    factors = -reflection * image.divergence[0] * np.exp(-1j * wavenumber * image.path_difference_m)
    direct, reflected = steering(sines), steering(image.sine)
    tied, free = direct + factors[:, None] * reflected, direct + factors[0] * reflected
    beams = sines[0] + np.linspace(-2, 2, _BEAM_POINTS) * min(array.beamwidth, 0.5)
    weights = steering(beams)
    strongest = beams[np.argmax(np.abs(weights.conj() @ tied[0]) / np.linalg.norm(weights, axis=1))]
    return {
        "range_m": range_m,
        "elevation_bw": float((sines[0] - image.sine[0]) / 2 / array.beamwidth),
        "two_ray_gain_db": float(20 * np.log10(np.linalg.norm(tied[0]) / np.linalg.norm(direct[0]))),
        "beam_error_m": float(height_at(strongest, range_m, array.height_m) - height_m),
        "bound_m": _bound((free[1] - free[0]) / _STEP_M, [direct[0], reflected[0]], energy),
        "bound_tied_m": _bound((tied[1] - tied[0]) / _STEP_M, [tied[0]], energy),
        "lobe_m": float(2 * np.pi / wavenumber * _STEP_M / np.diff(image.path_difference_m)[0]),
    }


def height_errors(
    array: Array,
    height_m: float,
    ranges_m: ArrayLike | None = None,
    *,
    snr_db: float = 10.0,
    dwell: int = 20,
    reflection: float = 0.85,
) -> list[dict[str, float]]:
    """One map for each range. docs/predicting.md lists its keys.

    Args:
        array: With a `height_m` and a `frequency_hz`.
        height_m: The target's.
        ranges_m: Default: a dozen, out to most of the way to where the target sinks behind the horizon.
        snr_db: Of the direct ray, in one channel and one pulse, at every range.
        dwell: Pulses.
        reflection: The size of the surface's coefficient, before the earth's curve spreads the ray. Its phase is pi.
    """
    array = _standing(array)
    assert array.height_m is not None
    height_m = checked_value("height_m", between(0.01, 1e5), height_m)
    reflection = checked_value("reflection", between(0, 0.999), reflection)
    energy = 10 ** (checked_value("snr_db", DECIBELS, snr_db) / 10) * checked_value("dwell", whole(1, 10**9), dwell)
    horizon_m = float(4.12e3 * (height_m**0.5 + array.height_m**0.5))  # sqrt(2 a h) from either end
    if ranges_m is None:
        ranges_m = [float(f"{0.06 * horizon_m * step:.2g}") for step in range(1, _USUAL_RANGES + 1)]
        ranges_m = [range_m for range_m in ranges_m if range_m > 2 * abs(height_m - array.height_m)]
    ranges = [checked_value("range_m", between(1e-3, 1e8), range_m) for range_m in np.ravel(ranges_m).tolist()]
    for range_m in ranges:
        if not lowest_sine(range_m, array.height_m) < sine_at(height_m, range_m, array.height_m) < 0.999:
            raise InputError(
                f"A target {height_m:g} m up is not in sight at {range_m:,g} m. Give ranges from over "
                f"{abs(height_m - array.height_m):,.0f} m to the horizon, at {horizon_m:,.0f} m."
            )
    return [_at_range(array, height_m, range_m, reflection, energy) for range_m in ranges]
