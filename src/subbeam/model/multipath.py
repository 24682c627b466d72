"""A low target and its image in the surface: a(direct) + g a(image), with one direction and a complex reflection g.

With a range and the array's height, the image's elevation is that of `model/surface.py`. Without, it is the opposite of
the direct ray's.
"""

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import elevation_sines
from subbeam.arrays.mounting import Mounting
from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.core.beams import Fits
from subbeam.core.errors import InputError
from subbeam.model.effect import (
    ALONG_U,
    ALONG_V,
    FIRST_CONSTANT,
    FIRST_EXTRA,
    SECOND_CONSTANT,
    WAVE,
    Ray,
    Situation,
    Terms,
    modulate,
)
from subbeam.model.surface import image_of, lowest_sine
from subbeam.simd.algebra import phasor
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix
from subbeam.simd.vectors import LANES, Lanes, complex_lanes, lanes, larger, sqrt, with_lane

# For each of the two parts of g. A size between 0 and 1 with any phase has 0.4, and one of 0.85 has 0.6.
_REFLECTION_WIDTH = 0.6
# In beamwidths over the lowest direction. On it the two rays are one, and the fit could not tell which way is up.
_LEAST_HEIGHT_BW, _LEAST_START_BW = 0.01, 0.25


def check(array: Array) -> None:
    if not array.sees_elevation:
        raise InputError(
            f"multipath needs an array that tells above the horizon from below, and {array.name!r} does not. For a "
            'line on end, give mount = "vertical" in its file. Otherwise leave out multipath.'
        )


def terms(situation: Situation) -> Terms | None:
    """The constants are the range and the tilt's sine, and then the array's height and the beamwidth."""
    if not situation.multipath:
        return None
    array, ones = situation.sector.array, np.ones(len(situation.range_m))
    range_m = np.nan_to_num(np.abs(situation.range_m)) * bool(array.height_m)
    tilt_sine = Mounting(array.mount, None, array.tilt_deg).frame()[2, 2]
    return Terms(
        means=np.zeros(2),
        widths=np.full(2, _REFLECTION_WIDTH),
        scales=(0.5, 0.5),
        shapes_wave=True,
        constants=(np.column_stack([range_m, tilt_sine * ones]), np.array([array.height_m or 0.0, array.beamwidth])),
        is_certain=True,
    )


@part
def _elevation_sine(priors: Matrix, first: int, axes: int, u: Lanes, v: Lanes) -> Lanes:
    tilt = priors[first + 1, FIRST_CONSTANT]
    return u if axes == 1 else v * sqrt(1.0 - tilt * tilt) + sqrt(larger(1.0 - u * u - v * v, 0.0)) * tilt


@part
def _at_elevation(priors: Matrix, first: int, axes: int, u: Lanes, v: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    """The direction with the azimuth of (u, v), and that sine of the elevation."""
    if axes == 1:
        return sine, v
    tilt, old = priors[first + 1, FIRST_CONSTANT], _elevation_sine(priors, first, axes, u, v)
    up, shrink = sqrt(1.0 - tilt * tilt), sqrt(larger(1.0 - sine * sine, 0.0) / larger(1.0 - old * old, 1e-12))
    return u * shrink, (v - old * up) * shrink + sine * up


@part
def _image_sine(priors: Matrix, first: int, sine: Lanes) -> Lanes:
    image, range_m, height_m = -sine, priors[first, FIRST_CONSTANT], priors[first, SECOND_CONSTANT]
    for lane in range(LANES):
        if range_m[lane] > 0:
            image = with_lane(image, lane, image_of(sine[lane], range_m[lane], height_m[lane]).sine)
    return image


@part
def above_surface(priors: Matrix, first: int, axes: int, u: Lanes, v: Lanes, is_start: bool) -> tuple[Lanes, Lanes]:
    """The direction, lifted over the surface. A start under it has found the image, and is mirrored."""
    lowest, range_m, height_m = lanes(0.0), priors[first, FIRST_CONSTANT], priors[first, SECOND_CONSTANT]
    for lane in range(LANES):
        if range_m[lane] > 0:
            lowest = with_lane(lowest, lane, lowest_sine(range_m[lane], height_m[lane]))
    over = _elevation_sine(priors, first, axes, u, v) - lowest
    least = priors[first + 1, SECOND_CONSTANT] * (_LEAST_START_BW if is_start else _LEAST_HEIGHT_BW)
    return _at_elevation(priors, first, axes, u, v, lowest + larger(abs(over) if is_start else over, least))


@part
def shape(ray: Ray, extras: Matrix, first: int, axes: int) -> None:
    """The image sinks as fast as the target rises, which is near enough for the slopes."""
    u, v, priors = ray.direction[0, 0], ray.direction[0, 1], ray.priors
    image_sine = _image_sine(priors, first, _elevation_sine(priors, first, axes, u, v))
    image_u, image_v = _at_elevation(priors, first, axes, u, v, image_sine)
    reflection, rising = complex_lanes(extras[0, first], extras[0, first + 1]), ALONG_U if axes == 1 else ALONG_V
    for node in range(len(ray.nodes)):
        over_direct = phasor((image_u - u) * ray.nodes[node, 0] + (image_v - v) * ray.nodes[node, 1])
        image, slope = ray.waves[node, WAVE] * over_direct, ray.waves[node, rising]
        modulate(ray, node, 1.0 + reflection * over_direct)
        ray.waves[node, rising] = slope * (1.0 - reflection * over_direct)
        ray.waves[node, FIRST_EXTRA + first], ray.waves[node, FIRST_EXTRA + first + 1] = image, image * 1j


def widened(array: Array, priors: np.ndarray, fits: Fits) -> np.ndarray:
    """`fits.covariance`, widened along the elevation. `priors` are the rows' for the reflection's real part.

    Near the surface the data measure the square of the elevation e over it. Two standard deviations of that reach down
    to sqrt(e^2 - 4 e sigma), which is further than e - 2 sigma. They also reach up from e = 0, by as much as a pair in
    equal phase needs to show: in natural units, e^2 has the error 1.6 / sqrt(SNR of the dwell).
    """
    range_m, axes = priors[:, FIRST_CONSTANT, None], 1 if array.is_line else 2
    lowest = np.where(range_m > 0, lowest_sine(np.maximum(range_m, 1.0), array.height_m or 1.0), 0.0)
    over = np.maximum(elevation_sines(array, *fits.directions.transpose(2, 0, 1)) - lowest, 1e-12)
    rising, disturbance = np.arange(axes - 1, fits.covariance.shape[1], axes), (fits.noise + fits.mismatch)[:, None]
    sigma = np.sqrt(np.abs(fits.covariance[:, rising, rising]) * disturbance) + 1e-300
    down = over - np.sqrt(np.maximum(over * (over - 4 * sigma), 0))
    of_square = 1.6 * np.sqrt(disturbance / np.maximum(1 - fits.left, 1e-3)[:, None])
    up = np.sqrt(over**2 + 2 * of_square * (array.beamwidth / BEAMWIDTH_NATURAL) ** 2) - over
    factors = np.ones(fits.covariance.shape[:2])
    factors[:, rising] = np.clip(np.maximum(down, up) / (2 * sigma), 1, 1e9)
    return fits.covariance * factors[:, :, None] * factors[:, None]
