"""Tells fixed reflectors from movers, on a board that may itself be moving.

Seen from a board with the velocity V, a fixed reflector in the direction d has the radial speed -V . d. Each one or two
of the strongest echoes propose a V, for every fold of their Dopplers. The proposal that the other echoes bear out best
is kept, if they do so far better than chance would among so many, and far better than they bear out standing still.
"""

import math
from itertools import combinations

import numpy as np

from subbeam.frontend.fmcw.peaks import signed

STILL_BINS = 0.5
_FASTEST_MPS = 70.0
_MOST_FOLDS = 8  # to each side
_PROPOSERS = 8
# The errors of a Doppler, and of a direction cosine on a board that is not calibrated.
_SIGMA_BINS, _SIGMA_COSINE = 0.15, 0.015
_INLIER_SIGMAS = 3.5
_SURE_NATS = 4.0
_FEWEST_REFLECTORS = 3
# One large mover has many echoes too, but they lie in one direction.
_LEAST_SPREAD = 0.1


class Ground:
    """Remembers the board's velocity from dwell to dwell.

    Args:
        fold_bins: The span after which a Doppler repeats.

    Attributes:
        velocity_bins: (2,) of the board, forward and to its right.
    """

    def __init__(self, fold_bins: int, bin_mps: float) -> None:
        self._fold, self._fastest_bins = fold_bins, _FASTEST_MPS / bin_mps
        most = min(math.ceil(self._fastest_bins / fold_bins), _MOST_FOLDS)
        self._folds = fold_bins * np.arange(-most, most + 1)
        self.velocity_bins = np.zeros(2)

    def _errors(self, velocities: np.ndarray, rays: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(velocities, echoes) in bins: how far each Doppler is from a fixed reflector's, and its usual size."""
        across = np.column_stack([-rays[:, 1] / np.maximum(rays[:, 0], 0.2), np.ones(len(rays))])
        sigmas = np.hypot(_SIGMA_BINS, _SIGMA_COSINE * velocities @ across.T)
        return signed(bins + velocities @ rays.T, self._fold), sigmas

    def _evidence(self, velocities: np.ndarray, rays: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """(velocities, echoes) the log likelihood of being fixed, over that of moving at any speed; at least 0."""
        errors, sigmas = self._errors(velocities, rays, bins)
        return np.maximum(np.log(self._fold / (math.sqrt(math.tau) * sigmas)) - (errors / sigmas) ** 2 / 2, 0)

    def _proposals(self, rays: np.ndarray, bins: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """Kinds of (proposals, 2), each with how many echoes it uses up: straight ahead, and in any direction."""
        rays, closing = rays[:_PROPOSERS], -(bins[:_PROPOSERS, None] + self._folds)
        ahead = (closing / np.maximum(rays[:, :1], 0.2)).reshape(-1, 1) * [1, 0]
        pairs = [
            np.stack(np.meshgrid(closing[one], closing[other]), axis=-1).reshape(-1, 2) @ np.linalg.inv(both).T
            for one, other in combinations(range(len(rays)), 2)
            if abs(np.linalg.det(both := rays[[one, other]])) > _LEAST_SPREAD
        ]
        kinds = (ahead, 1), (np.concatenate([np.zeros((0, 2)), *pairs]), 2)
        return [(each[np.hypot(*each.T) < self._fastest_bins], used) for each, used in kinds]

    def _refined(self, velocity: np.ndarray, rays: np.ndarray, bins: np.ndarray) -> np.ndarray:
        for _ in range(3):
            errors, sigmas = (each[0] for each in self._errors(velocity[None], rays, bins))
            weights = (np.abs(errors) < _INLIER_SIGMAS * sigmas) / sigmas
            velocity = velocity - np.linalg.lstsq(rays * weights[:, None], errors * weights, rcond=0.01)[0]
        return velocity

    def _is_fixed(self, velocity: np.ndarray, rays: np.ndarray, bins: np.ndarray) -> np.ndarray:
        errors, sigmas = self._errors(velocity[None], rays, bins)
        return (np.abs(errors) < np.maximum(_INLIER_SIGMAS * sigmas, STILL_BINS))[0]

    def _best(self, rays: np.ndarray, bins: np.ndarray) -> np.ndarray | None:
        candidates = []
        if self.velocity_bins.any():  # it costs no search, so fewer echoes bear it out
            last = self._refined(self.velocity_bins, rays, bins)
            candidates.append((float(self._evidence(last[None], rays, bins).sum()), last))
        for proposals, used in self._proposals(rays, bins):
            if len(proposals):
                best = self._refined(proposals[self._evidence(proposals, rays, bins).sum(axis=1).argmax()], rays, bins)
                evidence = np.sort(self._evidence(best[None], rays, bins)[0])
                if np.count_nonzero(is_fixed := self._is_fixed(best, rays, bins)) >= _FEWEST_REFLECTORS:
                    is_spread = rays[is_fixed, 1].std() > _LEAST_SPREAD
                    candidates += [(float(evidence[:-used].sum()) - math.log(len(proposals)), best)] * int(is_spread)
        nats, velocity = max(candidates, key=lambda each: each[0], default=(0.0, None))
        return velocity if nats > self._evidence(np.zeros((1, 2)), rays, bins).sum() + _SURE_NATS else None

    def fixed(self, directions: np.ndarray, doppler_bins: np.ndarray) -> np.ndarray:
        """(echoes,) which are fixed, from their (echoes, 2) direction cosines. The strongest come first."""
        is_still = np.abs(doppler_bins) < STILL_BINS
        rays = np.column_stack([np.sqrt(np.maximum(1 - (directions**2).sum(axis=1), 0)), directions[:, 0]])
        velocity = None if np.median(np.abs(doppler_bins)) < 2 * _SIGMA_BINS else self._best(rays, doppler_bins)
        self.velocity_bins = np.zeros(2) if velocity is None else velocity
        return is_still if velocity is None else self._is_fixed(velocity, rays, doppler_bins)
