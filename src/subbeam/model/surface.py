"""The two rays from a target to an array over a smooth earth: the direct one, and the one that the surface reflects.

Refraction is taken as an earth of 4/3 the radius, with straight rays. Heights are over the surface, and a range is the
length of the direct ray. A `sine` is that of an elevation at the array, over its own horizontal. The functions take
numbers or arrays that broadcast, and kernels may call them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from subbeam.arrays import directions

EARTH_RADIUS_M = directions.EARTH_RADIUS_M
_TINY = 1e-12


class Image(NamedTuple):
    """The reflected ray."""

    sine: Any  # of the elevation from which it arrives
    path_difference_m: Any  # its length less the direct ray's
    grazing_sine: Any  # of its angle to the surface
    divergence: Any  # the factor, up to 1, by which the earth's curve spreads its amplitude


def _also_in_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leaves a numpy function as it is, and lets kernels call it. The kernel cache digests whatever has a `py_func`."""
    vars(function)["py_func"] = function
    return register_jitable(error_model="numpy")(function)


height_at = _also_in_kernels(directions.height_at)


@_also_in_kernels
def sine_at(height_m: Any, range_m: Any, array_height_m: Any) -> Any:
    """The inverse of `height_at`. It lies outside -1 to 1 where the range is too short for that height."""
    rise = (height_m - array_height_m) * (2 * EARTH_RADIUS_M + height_m + array_height_m)
    return (rise - range_m * range_m) / (2 * (EARTH_RADIUS_M + array_height_m) * np.maximum(range_m, _TINY))


@_also_in_kernels
def lowest_sine(range_m: Any, array_height_m: Any) -> Any:
    """Of the lowest target in sight at that range: on the surface, or beyond the horizon on the ray that grazes it."""
    horizon_m = np.sqrt(array_height_m * (2 * EARTH_RADIUS_M + array_height_m))
    return np.maximum(sine_at(0.0, np.minimum(range_m, horizon_m), array_height_m), -1.0)


@_also_in_kernels
def _chord_m(ground_m: Any, height_m: Any) -> Any:
    """From a point of the surface to one at `height_m`, `ground_m` away along the surface."""
    across = 2 * EARTH_RADIUS_M * np.sin(ground_m / (2 * EARTH_RADIUS_M))
    return np.sqrt(height_m * height_m + across * across * (1 + height_m / EARTH_RADIUS_M))


@_also_in_kernels
def image_of(sine: Any, range_m: Any, array_height_m: Any) -> Image:
    """The reflected ray of a target whose direct ray has that sine. A sine under `lowest_sine` is taken as that.

    On a flat earth the image's sine would be -(h + h_array) / R, and the path difference 2 h h_array / R. On a round
    one, the point of reflection is the root of a cubic: with the ground distance d, it lies d / 2 - p sin(x / 3) from
    the array, where p^2 = 4/3 (a (h + h_array) + d^2 / 4) and sin x = 2 a d (h - h_array) / p^3.
    """
    radius = EARTH_RADIUS_M
    sine = np.minimum(np.maximum(sine, lowest_sine(range_m, array_height_m)), 1.0)
    height_m = np.maximum(height_at(sine, range_m, array_height_m), 0.0)
    ground_m = radius * np.arcsin(range_m * np.sqrt(1 - sine * sine) / (radius + height_m))
    # Heights shrunk by a / (a + h) keep the cubic true for high targets.
    own, other = array_height_m / (1 + array_height_m / radius), height_m / (1 + height_m / radius)
    p = np.sqrt(4 / 3 * (radius * (own + other) + ground_m * ground_m / 4))
    near_m = ground_m / 2 - p * np.sin(np.arcsin(2 * radius * ground_m * (other - own) / p**3) / 3)
    first_m, second_m = _chord_m(near_m, array_height_m), _chord_m(ground_m - near_m, height_m)
    grazing = np.maximum(sine_at(array_height_m, first_m, 0.0), _TINY)
    spreading = 2 * first_m * second_m / (radius * (first_m + second_m) * grazing)
    return Image(
        sine_at(0.0, first_m, array_height_m),
        np.maximum(first_m + second_m - range_m, 0.0),
        grazing,
        1 / np.sqrt(1 + np.abs(spreading)),
    )
