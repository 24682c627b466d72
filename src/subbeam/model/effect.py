"""What a physical effect is to the fit: a few more unknowns of each target, their prior, and a change to its wave.

An effect's file has a function `terms(situation)`, which says whether the effect can apply, and compiled parts that
act on a `Ray`. `model/effects.py` lists the files.
"""

from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import Sector
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix
from subbeam.simd.vectors import Lanes

# What an effect changes with from one observation to the next.
TIME, FREQUENCY, NOTHING = range(3)
# The columns of `Ray.priors`. The last two hold whatever else the effect must know of a row.
MEAN, PRECISION, STATED, FIRST_CONSTANT, SECOND_CONSTANT = range(PRIOR_COLUMNS := 5)
# The columns of `Ray.waves`. The slope along extra unknown e is in column `FIRST_EXTRA + e`.
WAVE, ALONG_U, ALONG_V, FIRST_EXTRA = range(4)


class Situation(NamedTuple):
    """What is known of some rows before they are fitted."""

    sector: Sector
    range_m: np.ndarray  # (rows,), or (1,) for all alike; NaN where it is not known
    band: float | None  # the sample rate over the carrier, if both are known
    is_timed: bool  # whether the observations are evenly spaced samples, in their order
    multipath: bool


class Terms(NamedTuple):
    """An effect's unknowns. The arrays broadcast to (rows, unknowns)."""

    means: np.ndarray  # of the Gaussian prior, and where the fit starts
    widths: np.ndarray  # its standard deviations
    scales: tuple[float, ...]  # for each unknown, the RMS phase in radians that one unit of it puts across the array
    varies_with: int = NOTHING
    shapes_wave: bool = False  # if not, it only moves the direction
    stated: float = 0.0  # the unknown's size, where the user has said what it is
    constants: tuple[np.ndarray | float, np.ndarray | float] = (0.0, 0.0)
    is_certain: np.ndarray | bool = False  # for each row: freed without waiting for a score test to ask for it


class Ray(NamedTuple):
    """One target in one observation, as the effects build it up. Each lane holds another row."""

    nodes: np.ndarray  # (nodes, 2) in wavelengths from the centre: a plane wave is exp(j 2 pi nodes . direction)
    transmitters: np.ndarray  # (nodes, 2), the part of each node that is a MIMO transmitter's place; else no rows
    priors: Matrix  # (extra unknowns, PRIOR_COLUMNS)
    direction: Matrix  # (1, 2): u and v in this observation
    jacobian: Matrix  # (2 + extra unknowns, 2): the slopes of those along u, v and each extra unknown
    waves: Matrix  # (nodes, 3 + extra unknowns), complex


@part
def modulate(ray: Ray, node: int, factor: Lanes) -> None:
    """Multiplies the wave at one node, and its slopes so far, by `factor`."""
    for column in range(ray.waves.shape[1]):
        ray.waves[node, column] *= factor
