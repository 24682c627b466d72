"""A numerical check that the steering vectors of a region are independent.

Vectors of directions that nearly meet are nearly dependent on any array, which says nothing about this one. So they
are measured against a filled aperture of the same size: the margin is the least ratio, over all combinations of the
vectors, of the amplitude that this array receives to what the filled one does. Zero means dependent.
"""

from dataclasses import dataclass

import numpy as np

from subbeam.arrays.array import Array

DEPENDENT_DB = -60.0
_FLOOR_DB = -120.0
_FILLED_ELEMENTS = 55
_RANDOM_SETS = 200
_SETS_REFINED = 10
_REFINING_STEPS = 15
_WORST_CONDITION = 1e8
_NUDGE = 1e-5


@dataclass(frozen=True)
class Independence:
    """The worst set of directions that the search found."""

    margin_db: float
    directions: np.ndarray | None  # (vectors, 2); None where there are more vectors than channels

    @property
    def holds(self) -> bool:
        return self.margin_db > DEPENDENT_DB


class ViewedRegion:
    """The visible directions within `radius` of `look`, as one array sees them."""

    def __init__(self, array: Array, look: np.ndarray, radius: float) -> None:
        self._array, self._look, self._radius = array, look, radius
        self._axes = 1 if array.is_line else 2
        values, vectors = np.linalg.eigh(np.cov(array.positions.T, bias=True))
        # Irrational steps fill a box evenly, and the jitter takes away their lattice.
        box = 2 * (np.outer(np.arange(_FILLED_ELEMENTS) + 0.5, [0.5698402910, 0.7548776662]) % 1) - 1
        box += np.random.default_rng(0).normal(0, 0.03, box.shape)
        self._filled = (box / box.std(axis=0) * np.sqrt(np.abs(values))) @ vectors.T

    def _directions(self, coordinates: np.ndarray) -> np.ndarray:
        """(..., vectors, 2) from (..., vectors * axes) in units of the radius. Points outside go to the edge."""
        offsets = coordinates.reshape(*coordinates.shape[:-1], -1, self._axes)
        offsets = offsets / np.maximum(1, np.linalg.norm(offsets, axis=-1, keepdims=True))
        points = self._look + self._radius * offsets @ np.eye(2)[: self._axes]
        return points / np.maximum(1, np.linalg.norm(points, axis=-1, keepdims=True))

    def _whitened(self, coordinates: np.ndarray) -> np.ndarray:
        """(..., channels, vectors): our response to combinations that are orthonormal on the filled aperture."""
        array, points = self._array, self._directions(coordinates)
        turn = array.phase_sign * 2j * np.pi
        ours = array.steering(points[..., 0], points[..., 1], look=self._look)
        ours = ours * np.exp(-turn * points @ array.positions.mean(axis=0))[..., None]
        ours /= np.linalg.norm(array.steering(self._look[0], self._look[1], look=self._look))
        filled = np.exp(turn * self._filled @ points.swapaxes(-1, -2)) / np.sqrt(_FILLED_ELEMENTS)
        triangle = np.asarray(np.linalg.qr(filled, mode="r"))
        diagonal = np.diagonal(triangle, axis1=-2, axis2=-1).real
        # Rounding decides where directions all but coincide, so those sets are made to look independent.
        apart = (np.abs(diagonal).min(axis=-1) * _WORST_CONDITION > 1)[..., None, None]
        triangle = np.where(apart, triangle * np.sign(diagonal)[..., None], np.eye(points.shape[-2]))
        whitened = ours.swapaxes(-1, -2) @ np.linalg.inv(triangle)
        return np.where(apart, whitened, np.eye(*whitened.shape[-2:]))

    def _margins(self, coordinates: np.ndarray) -> np.ndarray:
        """(sets,) amplitude ratios for (sets, vectors * axes)."""
        return np.linalg.svd(self._whitened(coordinates), compute_uv=False)[:, -1]

    def _descend(self, sets: np.ndarray) -> np.ndarray:
        """One Gauss-Newton step for each set, on what its weakest combination leaves, at the best of four lengths."""
        whitened = self._whitened(sets)
        left, sizes, right = np.linalg.svd(whitened, full_matrices=False)
        nudged = self._whitened(sets[:, None] + _NUDGE * np.eye(sets.shape[1]))
        slopes = np.einsum("spcv,sv->scp", nudged - whitened[:, None], right[:, -1].conj()) / _NUDGE
        slopes -= left[..., :-1] @ (left[..., :-1].conj().swapaxes(1, 2) @ slopes)
        residual = left[..., -1:] * sizes[:, -1, None, None]
        normal = (slopes.conj().swapaxes(1, 2) @ slopes).real + sizes[:, -1, None, None] ** 2 * np.eye(sets.shape[1])
        step = (np.linalg.pinv(normal, hermitian=True) @ (slopes.conj().swapaxes(1, 2) @ residual).real)[..., 0]
        tried = sets[:, None] - np.array([0, 0.3, 1, 3])[:, None] * step[:, None]
        margins = self._margins(tried.reshape(-1, sets.shape[1])).reshape(len(sets), -1)
        return tried[np.arange(len(sets)), margins.argmin(axis=1)]

    def _starts(self, vectors: int, suspects: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(vectors)
        sets = random.uniform(-1, 1, (_RANDOM_SETS, vectors, self._axes))
        if self._axes == 2:
            # Along a row of directions, channels that lie square to that row cannot be told apart.
            first, second = self._array.positions[random.integers(self._array.channels, size=(2, _RANDOM_SETS // 2))]
            angles = np.arctan2(*(first - second).T[::-1]) + np.pi / 2
            sets[_RANDOM_SETS // 2 :] = (
                sets[: len(angles), :, :1] * np.stack([np.cos(angles), np.sin(angles)], 1)[:, None]
            )
        for chosen, offset in zip(sets[: _RANDOM_SETS // 4], suspects, strict=False):
            chosen[:2] = np.outer([-0.5, 0.5], offset[: self._axes] / self._radius)
        return sets.reshape(_RANDOM_SETS, -1)

    def worst(self, vectors: int, suspects: np.ndarray) -> Independence:
        """Searches sets of `vectors` directions. `suspects` are (n, 2) offsets at which the pattern nearly repeats."""
        if vectors > self._array.channels - len(self._array.dead_channels):
            return Independence(_FLOOR_DB, None)
        starts = self._starts(vectors, suspects)
        sets = starts[np.argsort(self._margins(starts))[:_SETS_REFINED]]
        # A large array is far from dependent unless the first look finds it so, and each step costs more.
        for _ in range(_REFINING_STEPS if self._array.channels <= 64 else 3):
            sets = self._descend(sets)
        margins = self._margins(sets)
        margin_db = max(_FLOOR_DB, float(20 * np.log10(margins.min() + 1e-30)))
        return Independence(margin_db, self._directions(sets[margins.argmin()]))
