"""A track's position and velocity over the ground, with a covariance that its errors bear out.

Six extended Kalman filters of constant velocity run side by side. They differ only in their process noise, and the one
that has explained the latest sightings best is shown. So straight flight is smoothed for as long as it lasts, and a
turn is followed. The size of each measurement's errors is learned as well. The filter that pairs targets with tracks
has to allow for a turn at all times, and so could not give such error bars.

A state is east, north and up from the stream's first site, and their rates. On a line array it keeps to the plane of
the line and the side that it faces. Where seconds are not known, a dwell stands for one.
"""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.clock import wrapped
from subbeam.tracks.plots import normal_cosine

Vector = tuple[float, float, float, float, float, float]  # such as a measurement's derivatives by the state
# The spectral density of the acceleration, in m^2/s^3: from a straight line to 3 g for a second.
_DENSITIES = (1e-7, 1e-3, 3e-2, 1.0, 30.0, 1000.0)
_MODELS = len(_DENSITIES)
_U, _V, _RANGE, _SPEED = range(4)
PATH = np.dtype(
    [
        ("mean", np.float64, (_MODELS, 6)),
        ("covariance", np.float64, (_MODELS, 6, 6)),
        ("misfit", np.float64, _MODELS),  # -2 ln(likelihood), over that of the best
        ("spread", np.float64, _MODELS),  # the product of this sighting's innovation variances
        ("scales", np.float64, 4),  # learned factors on the variances of u, v, range and speed
        *((name, np.float64) for name in ("time", "agility", "last_range", "range_bias", "speed_bias")),
        *((name, np.int64) for name in ("best", "hits")),
        *((name, np.bool_) for name in ("has_seconds", "has_doppler")),
    ],
    align=True,
)
# What one dwell shows of a track. Each error is a variance, and a bias is one that the next dwell will share.
SIGHTING = np.dtype(
    [
        *((name, np.float64) for name in ("u", "v", "u_error", "v_error", "uv_error")),
        *((name, np.float64) for name in ("range", "range_error", "range_bias", "cell")),
        *((name, np.float64) for name in ("speed", "speed_error", "speed_bias", "fold")),  # NaN for no speed
        *((name, np.bool_) for name in ("has_direction", "is_unfolded", "is_cell_centre")),
    ],
    align=True,
)
_FASTEST_MPS = 300.0  # the standard deviation of a new track's speed: that of a jet
# No filter falls further behind the best than this, so that it can take over within a few sightings.
_MOST_MISFIT = 12.0
_OUTLIER = 4.0**2
# The fit's error bars are never too wide. Those of range and speed rest on an assumed shape of the echo, and may be.
_LEAST_SCALES, _MOST_SCALE = (1.0, 1.0, 0.04, 0.04), 1e4
_SCALE_PRIOR, _SCALE_MEMORY = 8, 40  # in sightings
_FOLD_SIGMAS = 8.0  # a Doppler speed is unfolded once a fold is this many of the range rate's error bars
# A speed is known once it is this many error bars from 0, or the error bar is within the other two.
_KNOWN_SIGMAS, _KNOWN_MPS, _KNOWN_CELLS_PER_DWELL = 5.0, 2.0, 0.02
_EDGE_CELLS = 0.05  # the error of the edge at which an echo passes to the next cell


@part
def _time(path: Any, now: Any) -> float:
    return now.seconds if path.has_seconds else now.time


# The kernels' loops are not unrolled, so the innermost ones are written out here.
@part
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4] + a[5] * b[5]


@part
def _times(matrix: np.ndarray, b: Any) -> Vector:
    first = _dot(matrix[0], b), _dot(matrix[1], b), _dot(matrix[2], b)
    return first + (_dot(matrix[3], b), _dot(matrix[4], b), _dot(matrix[5], b))  # noqa: RUF005


@part
def _add(a: np.ndarray, factor: float, b: Any) -> None:
    a[0], a[1], a[2] = a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]
    a[3], a[4], a[5] = a[3] + factor * b[3], a[4] + factor * b[4], a[5] + factor * b[5]


@part
def _variance(covariance: np.ndarray, slope: Vector) -> float:
    return max(_dot(_times(covariance, slope), slope), 0.0)


@part
def _start(path: Any, seen: Any, now: Any) -> None:
    """At the sighting, but with so wide a covariance that taking the sighting in does not count it twice."""
    path.has_seconds, path.has_doppler, path.best = not math.isnan(now.seconds), False, 0
    path.time, path.last_range, path.range_bias, path.speed_bias = _time(path, now), math.nan, seen.range_bias, 0.0
    # Without seconds the scale is the cell: a target crosses half of one in a dwell.
    speed = _FASTEST_MPS if path.has_seconds else seen.cell / 2
    path.agility = 1.0 if path.has_seconds else seen.cell**2 / _DENSITIES[-1]
    if now.dwell_s:
        speed = min(speed, seen.range / (2 * now.pace * now.dwell_s) + (abs(seen.speed) if seen.speed_error else 0.0))
    sigma, w = math.sqrt(max(seen.u_error, seen.v_error)), normal_cosine(seen.u, seen.v)
    place = max(10 * math.sqrt(seen.range_error), seen.range * min(10 * sigma / max(w, 1e-9), 2 * math.sqrt(sigma)))
    path.scales[:], path.misfit[:], path.mean[:], path.covariance[:] = 1.0, 0.0, 0.0, 0.0
    for model in range(_MODELS):
        for row in range(3):
            towards = seen.u * now.frame[0, row] + seen.v * now.frame[1, row] + w * now.frame[2, row]
            path.mean[model, row] = now.pose.travel_m[row] + seen.range * towards
            for column in range(3):
                path.covariance[model, row, column] = place**2 * now.free[row, column]
                path.covariance[model, row + 3, column + 3] = speed**2 * now.free[row, column]


@part
def _predict(mean: np.ndarray, covariance: np.ndarray, span: float, density: float, now: Any) -> None:
    """P becomes F P F' + Q, for F = [[I, span I], [0, I]] and white acceleration."""
    for row in range(3):
        mean[row] += span * mean[row + 3]
        _add(covariance[row], span, covariance[row + 3])
    for row in range(3):
        free, noise = now.free[row], density * span
        for line, weight, lever in ((covariance[row], span / 2, 2 * span / 3), (covariance[row + 3], 1.0, span / 2)):
            line[0], line[1], line[2] = line[0] + span * line[3], line[1] + span * line[4], line[2] + span * line[5]
            _add(line, noise * weight, (lever * free[0], lever * free[1], lever * free[2], free[0], free[1], free[2]))


@part
def _sight(mean: np.ndarray, now: Any) -> tuple[float, tuple[float, float, float]]:
    """The range, and the unit vector towards the target."""
    travel = now.pose.travel_m
    east, north, up = mean[0] - travel[0], mean[1] - travel[1], mean[2] - travel[2]
    distance = max(math.sqrt(east * east + north * north + up * up), 1e-9)
    return distance, (east / distance, north / distance, up / distance)


@part
def _cosine(mean: np.ndarray, now: Any, of_u: float, of_v: float) -> tuple[float, Vector]:
    """`of_u` u + `of_v` v, and its derivatives. So for the next two."""
    (distance, (east, north, up)), u, v = _sight(mean, now), now.frame[0], now.frame[1]
    x, y, z = of_u * u[0] + of_v * v[0], of_u * u[1] + of_v * v[1], of_u * u[2] + of_v * v[2]
    cosine, scale = x * east + y * north + z * up, 1 / distance
    return cosine, ((x - cosine * east) * scale, (y - cosine * north) * scale, (z - cosine * up) * scale, 0.0, 0.0, 0.0)


@part
def _range(mean: np.ndarray, now: Any) -> tuple[float, Vector]:
    distance, (east, north, up) = _sight(mean, now)
    return distance, (east, north, up, 0.0, 0.0, 0.0)


@part
def _speed(mean: np.ndarray, now: Any) -> tuple[float, Vector]:
    (distance, (east, north, up)), own = _sight(mean, now), now.pose.velocity_mps
    x, y, z = mean[3] - own[0], mean[4] - own[1], mean[5] - own[2]
    speed, scale = x * east + y * north + z * up, 1 / distance
    return speed, ((x - speed * east) * scale, (y - speed * north) * scale, (z - speed * up) * scale, east, north, up)


@part
def _curvature(mean: np.ndarray, covariance: np.ndarray, now: Any) -> tuple[float, float]:
    """The variances that the errors across the line of sight add to the range and its rate, in second order."""
    distance, (east, north, up) = _sight(mean, now)
    place = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    rate = covariance[3, 3] + covariance[4, 4] + covariance[5, 5]
    place -= _variance(covariance, (east, north, up, 0.0, 0.0, 0.0))
    rate -= _variance(covariance, (0.0, 0.0, 0.0, east, north, up))
    return (place / distance) ** 2, 2 * abs(place * rate) / distance**2


@part
def _take(path: Any, kind: int, surprise: float, slope: Vector, error: float, curvature: float) -> None:
    """One measurement, with its surprise to the best filter."""
    noise, measured = error * path.scales[kind], surprise + _dot(slope, path.mean[path.best])
    for model in range(_MODELS):
        mean, covariance = path.mean[model], path.covariance[model]
        gain, own = _times(covariance, slope), measured - _dot(slope, mean)
        variance = _dot(gain, slope) + noise + curvature
        weight = 1 / max(variance, own * own * (1 / _OUTLIER))
        path.misfit[model] += own * own * weight
        path.spread[model] *= variance
        if model == path.best:
            step = (min(own * own * weight, 9.0) - 1) * noise / variance / min(path.hits + _SCALE_PRIOR, _SCALE_MEMORY)
            path.scales[kind] = min(max(path.scales[kind] * (1 + step), _LEAST_SCALES[kind]), _MOST_SCALE)
        _add(mean, own * weight, gain)
        for row in range(6):
            _add(covariance[row], -weight * gain[row], gain)


@part
def _take_range(path: Any, seen: Any, span: float, now: Any) -> None:
    """A range that is its cell's says something new only when it changes, or when the track would leave the cell."""
    mean, covariance = path.mean[path.best], path.covariance[path.best]
    measured, error, moved = seen.range, seen.range_error, seen.range - path.last_range
    if seen.is_cell_centre:
        path.scales[_RANGE] = max(path.scales[_RANGE], 1.0)
        if 0 < abs(moved) < 1.5 * seen.cell:
            speed, slope = _speed(mean, now)
            past = min(math.sqrt(speed**2 + _variance(covariance, slope)) * span, abs(moved))
            measured += math.copysign(abs(moved) - past, -moved) / 2
            error = past**2 / 12 + (_EDGE_CELLS * seen.cell) ** 2
    (distance, slope), path.last_range = _range(mean, now), seen.range
    if moved or _variance(covariance, slope) > 2 * error or abs(measured - distance) > (0.5 + _EDGE_CELLS) * seen.cell:
        _take(path, np.int64(_RANGE), measured - distance, slope, error, _curvature(mean, covariance, now)[0])


@part
def _take_speed(path: Any, seen: Any, now: Any) -> None:
    mean, covariance = path.mean[path.best], path.covariance[path.best]
    (speed, slope), curvature = _speed(mean, now), _curvature(mean, covariance, now)[1]
    surprise = seen.speed - speed
    if not seen.is_unfolded:
        # A filter that may be too stiff must not choose the fold alone.
        doubt = _variance(path.covariance[max(path.best, 2)], slope) + curvature
        if not path.has_doppler and _FOLD_SIGMAS**2 * doubt > seen.fold**2:
            return
        surprise = wrapped(surprise, seen.fold)
    path.has_doppler = True
    path.speed_bias += (seen.speed_bias - path.speed_bias) / min(path.hits + 1, _SCALE_MEMORY)
    _take(path, np.int64(_SPEED), surprise, slope, seen.speed_error, curvature)


@part
def _choose(path: Any) -> None:
    for model in range(_MODELS):
        path.misfit[model] += math.log(path.spread[model])
    for model in range(_MODELS):
        if path.misfit[model] < path.misfit[path.best]:
            path.best = model
    least = path.misfit[path.best]
    for model in range(_MODELS):
        path.misfit[model] = min(path.misfit[model] - least, _MOST_MISFIT)
        if model < path.best and path.misfit[model] == _MOST_MISFIT:  # it has lost the target, and starts again
            path.misfit[model] /= 2
            for row in range(6):
                path.mean[model, row] = path.mean[path.best, row]
                for column in range(6):
                    path.covariance[model, row, column] = path.covariance[path.best, row, column]


@part
def follow(path: Any, seen: Any, now: Any) -> None:
    """Takes in a sighting. With `hits` at 0, the path starts from it."""
    if path.hits == 0 or path.has_seconds == math.isnan(now.seconds):
        path.hits = 0
        _start(path, seen, now)
    span = max(_time(path, now) - path.time, 0.0)
    path.time += span
    for model in range(_MODELS):
        _predict(path.mean[model], path.covariance[model], span, path.agility * _DENSITIES[model], now)
        path.spread[model] = 1.0
    mean = path.mean[path.best]
    if seen.has_direction or path.hits == 0:
        cosine, slope = _cosine(mean, now, 1.0, 0.0)
        _take(path, np.int64(_U), seen.u - cosine, slope, seen.u_error, 0.0)
        if now.dwell.axes == 2:
            tied = seen.uv_error / seen.u_error  # v less this much of u has an error of its own
            cosine, slope = _cosine(mean, now, -tied, 1.0)
            error = max(seen.v_error - tied * seen.uv_error, 1e-3 * seen.v_error)
            _take(path, np.int64(_V), seen.v - tied * seen.u - cosine, slope, error, 0.0)
    _take_range(path, seen, span, now)
    if seen.speed_error and path.has_seconds:
        _take_speed(path, seen, now)
    path.range_bias += (seen.range_bias - path.range_bias) / min(path.hits + 1, _SCALE_MEMORY)
    _choose(path)
    is_sound = math.isfinite(path.misfit[0] + path.mean[path.best, 0]) and path.covariance[path.best, 0, 0] >= 0
    path.hits = path.hits + 1 if is_sound else 0


@part
def estimate(path: Any, now: Any, cell: float, found: Any) -> None:
    """Fills an `ESTIMATE` for the present time, but for its extent. Its mean is still from the first site."""
    mean, covariance = found.mean, found.covariance
    for row in range(6):
        mean[row] = path.mean[path.best, row]
        for column in range(6):
            covariance[row, column] = path.covariance[path.best, row, column]
    span = _time(path, now) - path.time
    if span > 0:  # unseen, it may have turned
        _predict(mean, covariance, span, path.agility * _DENSITIES[max(path.best, 3)], now)
    (range_bias, speed_bias), (found.range_m, towards) = _curvature(mean, covariance, now), _sight(mean, now)
    for row in range(3):
        for column in range(3):
            covariance[row, column] += (range_bias / 2 + path.range_bias) * towards[row] * towards[column]
            covariance[row + 3, column + 3] += (speed_bias / 2 + path.speed_bias) * towards[row] * towards[column]
    found.sigma_range_m = math.sqrt(_variance(covariance, _range(mean, now)[1]))
    speed, slope = _speed(mean, now)
    sigma = math.sqrt(_variance(covariance, slope))
    fine = min(_KNOWN_MPS, _KNOWN_CELLS_PER_DWELL * cell / now.dwell_s) if now.dwell_s else _KNOWN_MPS
    is_known = path.has_seconds and (path.has_doppler or abs(speed) > _KNOWN_SIGMAS * sigma or sigma < fine)
    found.velocity_mps, found.sigma_velocity_mps = (speed, sigma) if is_known else (math.nan, math.nan)
    found.pose, found.since_first_pulse_s = now.pose, now.seen_at * (now.end - now.start) * now.dwell_s


@part
def direction(found: Any, now: Any, axis: int) -> tuple[float, float, float, float]:
    """From an estimate: u or v and its standard deviation; then the same of its rate, in a second."""
    (cosine, slope), own = _cosine(found.mean, now, 1.0 - axis, 1.0 * axis), now.pose.velocity_mps
    of_rate = 0.0, 0.0, 0.0, slope[0], slope[1], slope[2]
    rate = _dot(of_rate, found.mean) - slope[0] * own[0] - slope[1] * own[1] - slope[2] * own[2]
    sigma, sigma_rate = math.sqrt(_variance(found.covariance, slope)), math.sqrt(_variance(found.covariance, of_rate))
    return min(max(cosine, -1.0), 1.0), sigma, rate, sigma_rate
