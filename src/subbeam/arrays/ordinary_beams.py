"""The ordinary sum and difference beams, for plots and for monopulse."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.snapshots import checked_snapshots
from subbeam.core.errors import InputError


class OrdinaryBeams(NamedTuple):
    """Each has the snapshots' leading axes, followed by those of the directions."""

    sum: np.ndarray
    difference_u: np.ndarray
    difference_v: np.ndarray | None  # None on a line array


def ordinary_beams(
    snapshots: ArrayLike, array: Array, u: ArrayLike, v: ArrayLike = 0.0, *, look: ArrayLike = (0.0, 0.0)
) -> OrdinaryBeams:
    """The sum beam a* z and the difference beams a* X z, with X = diag(2 pi x) and x from the array's centre.

    Args:
        snapshots: Complex samples z, (..., channels).
        array: The array that took them. Its calibration enters the steering vector a.
        u, v: Direction cosines of the beams, of any shapes that broadcast.
        look: Where subarrays are steered.
    """
    samples = checked_snapshots(snapshots, array, "The snapshots").reshape(np.shape(snapshots))
    if not (np.hypot(u, v) <= 1 + 1e-9).all():
        raise InputError("u and v must be direction cosines with u^2 + v^2 <= 1, not degrees.")
    weights = array.steering(u, v, look=look).conj()
    across, up = 2 * np.pi * (array.positions - array.positions.mean(axis=0)).T

    def beam(levers: np.ndarray | float) -> np.ndarray:
        return np.tensordot(samples, weights * levers, axes=(-1, -1))

    return OrdinaryBeams(beam(1.0), beam(across), None if array.is_line else beam(up))
