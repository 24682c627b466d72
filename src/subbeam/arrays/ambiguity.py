"""Grating lobes: shifts in direction that an array cannot see."""

from functools import lru_cache

import numpy as np

from subbeam.arrays.array import Array

# A lobe with this share of the main beam's power cannot be told from it on real hardware.
GRATING_LEVEL = 0.98
# Two visible directions are at most 2 apart. The rest allows for fits that stray past the rim.
_FARTHEST = 2.3
_MOST_STEPS = 40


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
    turns = np.exp(2j * np.pi * shifts @ points.T)
    # Typed positions are rounded, so the top of the lobe lies a little to one side.
    slips = np.angle(turns * turns.mean(axis=1, keepdims=True).conj()) / (2 * np.pi)
    shifts = shifts - slips @ np.linalg.pinv(points).T
    shifts = shifts[np.abs(np.exp(2j * np.pi * shifts @ points.T).mean(axis=1)) ** 2 >= GRATING_LEVEL]
    shifts = shifts[np.linalg.norm(shifts, axis=1) > array.beamwidth / 2]
    return shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]
