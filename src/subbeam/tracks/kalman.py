"""One track's motion along one axis: a constant-rate Kalman filter that loosens when the target turns.

Directions are in beamwidths and times in dwells.
"""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part

# `drift` is a fading mean of the normalised innovations, which stays near 0 while the model holds.
_FIELDS = ("position", "rate", "variance", "cross", "rate_variance", "drift", "last_error")
MOTION = np.dtype([(name, np.float64) for name in _FIELDS], align=True)
ACCELERATION_VARIANCE = 3e-4**2
FIRST_RATE_VARIANCE = 0.1**2
_OUTLIER_SIGMAS = 3.0
_DRIFT_WEIGHT = 0.25
# Three standard deviations of the drift. One outlier cannot reach it, and two on the same side do.
_TURNING_DRIFT = 1.15


@part
def begin(motion: Any, position: float, variance: float) -> None:
    motion.position, motion.rate, motion.drift, motion.last_error = position, 0.0, 0.0, 0.0
    motion.variance, motion.cross, motion.rate_variance = variance, 0.0, FIRST_RATE_VARIANCE


@part
def predict(motion: Any, dwells: float, acceleration_variance: float) -> None:
    added = acceleration_variance * dwells
    motion.position += motion.rate * dwells
    motion.variance += dwells * (2 * motion.cross + dwells * (motion.rate_variance + added / 3))
    motion.cross += dwells * (motion.rate_variance + added / 2)
    motion.rate_variance += added


@part
def hold_rate(motion: Any, rate_variance: float) -> None:
    """Takes in that the rate is 0, within this variance."""
    weight = 1 / (motion.rate_variance + rate_variance)
    motion.position -= motion.cross * weight * motion.rate
    motion.variance -= motion.cross**2 * weight
    motion.rate *= rate_variance * weight
    motion.cross *= rate_variance * weight
    motion.rate_variance *= rate_variance * weight


@part
def correct(motion: Any, measured: float, variance: float, period: float) -> None:
    """`period` is the usual time between visits: 1 unless the beam scans."""
    error = measured - motion.position
    sigmas = error / math.sqrt(motion.variance + variance)
    motion.drift += _DRIFT_WEIGHT * (min(max(sigmas, -_OUTLIER_SIGMAS), _OUTLIER_SIGMAS) - motion.drift)
    if abs(motion.drift) > _TURNING_DRIFT and sigmas * motion.drift > 0:
        # As if the rate had changed three visits ago, by enough to explain the error. One wild dwell is no measure.
        jump = min(error**2, 2 * motion.last_error**2)
        motion.variance += jump
        motion.cross += jump / (3 * period)
        motion.rate_variance += jump / (9 * period**2)
        motion.drift /= 2
    motion.last_error = error
    variance = max(variance, (error / _OUTLIER_SIGMAS) ** 2 - motion.variance)
    weight = 1 / (motion.variance + variance)
    motion.position += motion.variance * weight * error
    motion.rate += motion.cross * weight * error
    motion.rate_variance = max(motion.rate_variance - motion.cross**2 * weight, 0.0)
    motion.variance *= variance * weight
    motion.cross *= variance * weight
