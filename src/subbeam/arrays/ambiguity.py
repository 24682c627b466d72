"""Grating lobes and high sidelobes: shifts in direction that an array cannot see, or hardly."""

from functools import lru_cache

import numpy as np

from subbeam.arrays.array import Array

# A lobe with this share of the main beam's power cannot be told from it on real hardware.
GRATING_LEVEL = 0.98
# Two visible directions are at most 2 apart. The rest allows for fits that stray past the rim.
_FARTHEST = 2.3
_MOST_STEPS = 40
# A lower lobe leaves over -8 dB of an echo, which sets `poor_fit`. With more channels, a higher one is very rare.
_HIGH_LEVEL, _MOST_THIN_CHANNELS = 0.85, 16
_LOBE_STEP, _MOST_LOBE_POINTS = 0.5, 100_000  # radians RMS across the array; in one quadrant


@lru_cache(maxsize=16)
def live_positions(array: Array) -> np.ndarray:
    """(live channels, axes) in wavelengths, about their mean. A line array has one axis. Do not write to it."""
    points = np.delete(array.positions, array.dead_channels, axis=0)[:, : 1 if array.is_line else 2]
    return points - points.mean(axis=0)


def _short_baselines(points: np.ndarray) -> np.ndarray | None:
    """(axes, axes): independent baselines from the most central channel, as short as can be found."""
    baselines = points - points[np.argmin(np.linalg.norm(points, axis=1))]
    lengths = np.linalg.norm(baselines, axis=1)
    baselines = baselines[np.argsort(lengths)][np.count_nonzero(lengths < 1e-3 * lengths.max()) :]
    if points.shape[1] == 1 or not len(baselines):
        return baselines[:1] if len(baselines) else None
    sines = np.abs(baselines @ [baselines[0, 1], -baselines[0, 0]]) / np.linalg.norm(baselines, axis=1)
    return baselines[[0, np.argmax(sines >= 0.3 * sines.max())]] if sines.max() > 1e-9 else None


def _pattern(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return np.abs(np.exp(2j * np.pi * shifts @ points.T).mean(axis=1)) ** 2


def _uphill(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Takes the least-squares slope out of the channels' phases."""
    turns = np.exp(2j * np.pi * shifts @ points.T)
    return shifts - np.angle(turns * turns.mean(axis=1, keepdims=True).conj()) / (2 * np.pi) @ np.linalg.pinv(points).T


@lru_cache(maxsize=16)
def high_sidelobes(array: Array) -> np.ndarray:
    """(lobes, axes) shifts to the tops of the lobes that are nearly as high as the main one, but no grating lobes."""
    points = live_positions(array)
    axes, steps = points.shape[1], np.ceil(_FARTHEST * 2 * np.pi * points.std(axis=0) / _LOBE_STEP).astype(int)
    if len(points) > _MOST_THIN_CHANNELS or array.elements is not None or steps.prod() > _MOST_LOBE_POINTS:
        return np.empty((0, axes))
    shifts = np.stack(np.meshgrid(*(np.linspace(-_FARTHEST, _FARTHEST, 2 * n + 1) for n in steps)), axis=-1)
    shifts = shifts.reshape(-1, axes)
    shifts = _uphill(points, _uphill(points, shifts[_pattern(points, shifts) > _HIGH_LEVEL - _LOBE_STEP**2 / 2]))
    levels = _pattern(points, shifts)
    shifts = shifts[(levels > _HIGH_LEVEL) & (levels < GRATING_LEVEL)]
    return shifts[np.unique(shifts.round(5), axis=0, return_index=True)[1]]


@lru_cache(maxsize=16)
def grating_offsets(array: Array) -> np.ndarray:
    """(lobes, axes) shifts in direction cosines that leave the steering vector as it was, shortest first."""
    points = live_positions(array)
    axes = points.shape[1]
    baselines = _short_baselines(points)
    if baselines is None:
        return np.empty((0, axes))
    # Such a shift turns every baseline by whole cycles, so the shortest ones name all the candidates.
    reach = np.minimum(np.ceil(_FARTHEST * np.linalg.norm(baselines, axis=1)), _MOST_STEPS ** (3 - axes))
    cycles = np.stack(np.meshgrid(*(np.arange(-most, most + 1) for most in reach)), axis=-1).reshape(-1, axes)
    shifts = cycles[cycles.any(axis=1)] @ np.linalg.inv(baselines).T
    shifts = shifts[np.linalg.norm(shifts, axis=1) <= _FARTHEST]
    shifts = _uphill(points, shifts)  # typed positions are rounded, so the top of the lobe lies a little to one side
    shifts = shifts[_pattern(points, shifts) >= GRATING_LEVEL]
    shifts = shifts[np.linalg.norm(shifts, axis=1) > array.beamwidth / 2]
    return shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]
