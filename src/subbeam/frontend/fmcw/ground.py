"""Tells fixed reflectors from movers, on a board that may itself be moving.

Seen from a board with the velocity V, a fixed reflector in the direction d has the radial speed -V . d. Each one or two
of the strongest echoes propose a V, for every fold of their Dopplers. The proposal that the other echoes bear out best
is kept, if they do so far better than chance would among so many, and far better than they bear out standing still.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

STILL_BINS = 0.5
_FASTEST_MPS = 70.0
_MOST_FOLDS = 8  # to each side
_PROPOSERS = 8
# The errors of a Doppler, and of a direction cosine on a board that is not calibrated.
_SIGMA_BINS, _SIGMA_COSINE = 0.15, 0.015
_INLIER_SIGMAS = 3.5
_FIXED_SHARE = 0.75  # of the echoes, as expected beforehand
# Movers at random speeds pass for a moving board's ground with a chance under exp(-_SURE_NATS).
_SURE_NATS = 5.0
_FEWEST_REFLECTORS = 3
# One large mover has many echoes too, but they lie in one direction.
_LEAST_SPREAD = 0.1
_LEAST_FORWARD = 0.2  # of a direction; further to the side, it says little of the forward speed


@dataclass(frozen=True)
class _Dopplers:
    """One row for each echo. Velocities are (..., 2) in Doppler bins, forward and to the right."""

    rays: np.ndarray  # (echoes, 2) the direction's parts, likewise
    bins: np.ndarray
    folds: np.ndarray  # the span after which each repeats

    def errors(self, velocities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., echoes) how far each Doppler is from a fixed reflector's, and the usual size of that."""
        turning = np.column_stack([-self.rays[:, 1] / self.rays[:, 0].clip(_LEAST_FORWARD), np.ones(len(self.rays))])
        errors = self.bins + velocities @ self.rays.T
        sigmas = np.hypot(_SIGMA_BINS, _SIGMA_COSINE * velocities @ turning.T)
        return errors - self.folds * np.rint(errors / self.folds), sigmas

    def evidence(self, velocities: np.ndarray) -> np.ndarray:
        """(..., echoes) the log likelihood of each if most are fixed, over that if all move at any speed."""
        errors, sigmas = self.errors(velocities)
        if_fixed = self.folds / (math.sqrt(math.tau) * sigmas) * np.exp(-np.minimum((errors / sigmas) ** 2, 99) / 2)
        return np.log(_FIXED_SHARE * if_fixed + 1 - _FIXED_SHARE)

    def is_fixed(self, velocity: np.ndarray) -> np.ndarray:
        errors, sigmas = self.errors(velocity)
        return np.abs(errors) < _INLIER_SIGMAS * sigmas

    def refined(self, velocity: np.ndarray) -> np.ndarray:
        for _ in range(3):
            errors, sigmas = self.errors(velocity)
            weights = (np.abs(errors) < _INLIER_SIGMAS * sigmas) / sigmas
            velocity = velocity - np.linalg.lstsq(self.rays * weights[:, None], errors * weights, rcond=0.01)[0]
        return velocity

    def proposals(self, fastest_bins: float) -> list[np.ndarray]:
        """(proposals, 2) straight ahead, from one echo each; and in any direction, from two."""
        most = min(math.ceil(fastest_bins / self.folds.min()), _MOST_FOLDS)
        closing = -(self.bins[:, None] + np.outer(self.folds, np.arange(-most, most + 1)))[:_PROPOSERS]
        ahead = (closing / self.rays[:_PROPOSERS, :1].clip(_LEAST_FORWARD)).reshape(-1, 1) * [1, 0]
        pairs = [
            np.stack(np.meshgrid(closing[one], closing[other]), axis=-1).reshape(-1, 2) @ np.linalg.inv(both).T
            for one, other in combinations(range(len(closing)), 2)
            if abs(np.linalg.det(both := self.rays[[one, other]])) > _LEAST_SPREAD
        ]
        return [each[np.hypot(*each.T) < fastest_bins] for each in (ahead, np.concatenate([ahead[:0], *pairs]))]


class Ground:
    """Remembers the board's velocity from dwell to dwell.

    Attributes:
        velocity_bins: (2,) of the board, forward and to its right.
    """

    def __init__(self, bin_mps: float) -> None:
        self._fastest_bins = _FASTEST_MPS / bin_mps
        self.velocity_bins = np.zeros(2)

    def _best(self, echoes: _Dopplers) -> np.ndarray | None:
        candidates = []
        if self.velocity_bins.any():  # it costs no search, so fewer echoes bear it out
            candidates.append((float(echoes.evidence(self.velocity_bins).sum()), echoes.refined(self.velocity_bins)))
        for used, proposals in enumerate(echoes.proposals(self._fastest_bins), 1):
            if not len(proposals):
                continue
            best = echoes.refined(proposals[echoes.evidence(proposals).sum(axis=1).argmax()])
            fixed_rays = echoes.rays[echoes.is_fixed(best)]
            if len(fixed_rays) >= _FEWEST_REFLECTORS and fixed_rays[:, 1].std() > _LEAST_SPREAD:
                # The echoes that proposed it fit by construction.
                candidates.append((np.sort(echoes.evidence(best))[:-used].sum() - math.log(len(proposals)), best))
        nats, velocity = max(candidates, key=lambda each: each[0], default=(0.0, None))
        return velocity if nats > max(echoes.evidence(np.zeros(2)).sum(), 0) + _SURE_NATS else None

    def fixed(self, directions: np.ndarray, doppler_bins: np.ndarray, fold_bins: np.ndarray) -> np.ndarray:
        """(echoes,) which are fixed, from their (echoes, 2) direction cosines. The strongest come first."""
        rays = np.column_stack([np.sqrt(np.maximum(1 - (directions**2).sum(axis=1), 0)), directions[:, 0]])
        echoes = _Dopplers(rays, doppler_bins, fold_bins)
        velocity = None if np.median(np.abs(doppler_bins)) < 2 * _SIGMA_BINS else self._best(echoes)
        self.velocity_bins = np.zeros(2) if velocity is None else velocity
        return np.abs(doppler_bins) < STILL_BINS if velocity is None else echoes.is_fixed(velocity)
