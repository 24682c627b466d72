"""A target that has a range, and flies straight on through the cells."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_NEAREST_M = 1e-9


def _unit_vector(direction: np.ndarray) -> np.ndarray:
    return np.append(direction, np.sqrt(max(1 - direction @ direction, 0.0)))


@dataclass(frozen=True, eq=False)
class Flight:
    """Along the array's x, its y and the side that it faces."""

    start_m: np.ndarray  # (3,)
    step_m: np.ndarray  # (3,) from one pulse to the next

    @classmethod
    def of(cls, direction: np.ndarray, range_m: float, leader: np.ndarray, steps_m: tuple[float, ...]) -> "Flight":
        """`steps_m` go away from the array, and across the line of sight along u and v, as seen towards `leader`."""
        away = _unit_vector(leader)
        along_u = np.array([away[2], 0, -away[0]]) if away[1] ** 2 < 1 else np.array([1.0, 0, 0])
        along_u /= np.linalg.norm(along_u)
        return cls(range_m * _unit_vector(direction), np.array(steps_m) @ [away, along_u, np.cross(away, along_u)])

    def _places_m(self, pulses: ArrayLike) -> np.ndarray:
        return self.start_m + np.asarray(pulses, float)[..., None] * self.step_m

    def ranges_m(self, pulses: ArrayLike) -> np.ndarray:
        return np.maximum(np.linalg.norm(self._places_m(pulses), axis=-1), _NEAREST_M)

    def directions(self, pulses: ArrayLike) -> np.ndarray:
        """(..., 2) direction cosines."""
        return self._places_m(pulses)[..., :2] / self.ranges_m(pulses)[..., None]
