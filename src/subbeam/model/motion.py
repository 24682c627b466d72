"""A target that moves during the dwell. At the time t, from -1/2 to 1/2, its direction is u + rate t."""

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.model.effect import TIME, Ray, Situation, Terms
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix


def terms(situation: Situation) -> Terms | None:
    """One rate for each axis, with a prior of a beamwidth in a dwell."""
    if not situation.is_timed:
        return None
    natural = np.linalg.norm(situation.sector.metric, axis=0)
    return Terms(0 * natural, BEAMWIDTH_NATURAL / natural, tuple(natural / np.sqrt(12)), varies_with=TIME)


@part
def aim(ray: Ray, extras: Matrix, first: int, axes: int, time: float) -> None:
    for axis in range(axes):
        ray.direction[0, axis] += extras[0, first + axis] * time
        ray.jacobian[2 + first + axis, axis] = time
