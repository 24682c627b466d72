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
        *((name, np.float64, 6) for name in ("slope", "gain")),  # of the measurement at hand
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


@part
def _free(now: Any, row: int, column: int) -> float:
    """The projector on the space in which the target is taken to move."""
    return (row == column) - (now.frame[1, row] * now.frame[1, column] if now.dwell.axes == 1 else 0.0)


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
                path.covariance[model, row, column] = place**2 * _free(now, row, column)
                path.covariance[model, row + 3, column + 3] = speed**2 * _free(now, row, column)


@part
def _predict(mean: np.ndarray, covariance: np.ndarray, span: float, density: float, now: Any) -> None:
    for row in range(3):
        mean[row] += span * mean[row + 3]
        for column in range(3):
            noise, rates = density * span * _free(now, row, column), covariance[row + 3, column + 3]
            mixed = covariance[row, column + 3] + covariance[column, row + 3]
            covariance[row, column] += span * (mixed + span * (rates + noise / 3))
    for row in range(3):
        for column in range(3):
            noise = density * span * _free(now, row, column)
            covariance[row, column + 3] += span * (covariance[row + 3, column + 3] + noise / 2)
            covariance[column + 3, row] = covariance[row, column + 3]
            covariance[row + 3, column + 3] += noise


@part
def _sight(mean: np.ndarray, now: Any) -> tuple[float, tuple[float, float, float]]:
    """The range, and the unit vector towards the target."""
    travel = now.pose.travel_m
    east, north, up = mean[0] - travel[0], mean[1] - travel[1], mean[2] - travel[2]
    distance = max(math.sqrt(east * east + north * north + up * up), 1e-9)
    return distance, (east / distance, north / distance, up / distance)


@part
def _cosine_slope(slope: np.ndarray, mean: np.ndarray, now: Any, of_u: float, of_v: float) -> float:
    """Returns `of_u` u + `of_v` v, and puts its derivatives by the state in `slope`."""
    (distance, towards), cosine = _sight(mean, now), 0.0
    for row in range(3):
        slope[row] = of_u * now.frame[0, row] + of_v * now.frame[1, row]
        cosine += slope[row] * towards[row]
    for row in range(3):
        slope[row], slope[row + 3] = (slope[row] - cosine * towards[row]) / distance, 0.0
    return cosine


@part
def _range_slope(slope: np.ndarray, mean: np.ndarray, now: Any) -> float:
    distance, towards = _sight(mean, now)
    for row in range(3):
        slope[row], slope[row + 3] = towards[row], 0.0
    return distance


@part
def _speed_slope(slope: np.ndarray, mean: np.ndarray, now: Any) -> float:
    (distance, towards), speed = _sight(mean, now), 0.0
    for row in range(3):
        speed += towards[row] * (mean[row + 3] - now.pose.velocity_mps[row])
    for row in range(3):
        slope[row] = (mean[row + 3] - now.pose.velocity_mps[row] - speed * towards[row]) / distance
        slope[row + 3] = towards[row]
    return speed


@part
def _variance(covariance: np.ndarray, slope: np.ndarray) -> float:
    variance = 0.0
    for row in range(6):
        for column in range(6 if slope[row] else 0):
            variance += slope[row] * covariance[row, column] * slope[column]
    return max(variance, 0.0)


@part
def _curvature(mean: np.ndarray, covariance: np.ndarray, now: Any) -> tuple[float, float]:
    """The variances that the errors across the line of sight add to the range and its rate, in second order."""
    (distance, towards), place, rate = _sight(mean, now), 0.0, 0.0
    for row in range(3):
        for column in range(3):
            across = (row == column) - towards[row] * towards[column]
            place += across * covariance[row, column]
            rate += across * covariance[row + 3, column + 3]
    return (place / distance) ** 2, 2 * abs(place * rate) / distance**2


@part
def _take(path: Any, kind: int, surprise: float, error: float, curvature: float, size: int) -> None:
    """One measurement, whose derivatives are the first `size` of `path.slope`, and its surprise to the best filter."""
    slope, gain, noise = path.slope, path.gain, error * path.scales[kind]
    for row in range(size):
        surprise += slope[row] * path.mean[path.best, row]
    for model in range(_MODELS):
        mean, covariance, own, variance = path.mean[model], path.covariance[model], surprise, noise + curvature
        for row in range(6):
            total = 0.0
            for column in range(size):
                total += covariance[row, column] * slope[column]
            gain[row] = total
        for row in range(size):
            own -= slope[row] * mean[row]
            variance += slope[row] * gain[row]
        square = min(own * own / variance, _OUTLIER)
        path.misfit[model] += square
        path.spread[model] *= variance
        if model == path.best:
            step = (min(square, 9.0) - 1) * noise / variance / min(path.hits + _SCALE_PRIOR, _SCALE_MEMORY)
            path.scales[kind] = min(max(path.scales[kind] * (1 + step), _LEAST_SCALES[kind]), _MOST_SCALE)
        weight = 1 / max(variance, own * own / _OUTLIER)
        for row in range(6):
            mean[row] += gain[row] * own * weight
            for column in range(6):
                covariance[row, column] -= gain[row] * gain[column] * weight


@part
def _take_range(path: Any, seen: Any, span: float, now: Any) -> None:
    """A range that is its cell's says something new only when it changes, or when the track would leave the cell."""
    mean, covariance = path.mean[path.best], path.covariance[path.best]
    measured, error, moved = seen.range, seen.range_error, seen.range - path.last_range
    if seen.is_cell_centre:
        path.scales[_RANGE] = max(path.scales[_RANGE], 1.0)
        if 0 < abs(moved) < 1.5 * seen.cell:
            speed = _speed_slope(path.slope, mean, now)
            past = min(math.sqrt(speed**2 + _variance(covariance, path.slope)) * span, abs(moved))
            measured += math.copysign(abs(moved) - past, -moved) / 2
            error = past**2 / 12 + (_EDGE_CELLS * seen.cell) ** 2
    surprise, path.last_range = measured - _range_slope(path.slope, mean, now), seen.range
    if moved or _variance(covariance, path.slope) > 2 * error or abs(surprise) > (0.5 + _EDGE_CELLS) * seen.cell:
        _take(path, _RANGE, surprise, error, _curvature(mean, covariance, now)[0], np.int64(3))


@part
def _take_speed(path: Any, seen: Any, now: Any) -> None:
    mean, covariance = path.mean[path.best], path.covariance[path.best]
    surprise, curvature = seen.speed - _speed_slope(path.slope, mean, now), _curvature(mean, covariance, now)[1]
    if not seen.is_unfolded:
        # A filter that may be too stiff must not choose the fold alone.
        doubt = _variance(path.covariance[max(path.best, 2)], path.slope) + curvature
        if not path.has_doppler and _FOLD_SIGMAS**2 * doubt > seen.fold**2:
            return
        surprise = wrapped(surprise, seen.fold)
    path.has_doppler = True
    path.speed_bias += (seen.speed_bias - path.speed_bias) / min(path.hits + 1, _SCALE_MEMORY)
    _take(path, _SPEED, surprise, seen.speed_error, curvature, np.int64(6))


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
        surprise = seen.u - _cosine_slope(path.slope, mean, now, 1.0, 0.0)
        _take(path, _U, surprise, seen.u_error, 0.0, np.int64(3))
        if now.dwell.axes == 2:
            tied = seen.uv_error / seen.u_error  # v less this much of u has an error of its own
            surprise = seen.v - tied * seen.u - _cosine_slope(path.slope, mean, now, -tied, 1.0)
            _take(path, _V, surprise, max(seen.v_error - tied * seen.uv_error, 1e-3 * seen.v_error), 0.0, np.int64(3))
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
    mean, covariance, slope = found.mean, found.covariance, path.slope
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
    _range_slope(slope, mean, now)
    found.sigma_range_m = math.sqrt(_variance(covariance, slope))
    speed = _speed_slope(slope, mean, now)
    sigma = math.sqrt(_variance(covariance, slope))
    fine = min(_KNOWN_MPS, _KNOWN_CELLS_PER_DWELL * cell / now.dwell_s) if now.dwell_s else _KNOWN_MPS
    is_known = path.has_seconds and (path.has_doppler or abs(speed) > _KNOWN_SIGMAS * sigma or sigma < fine)
    found.velocity_mps, found.sigma_velocity_mps = (speed, sigma) if is_known else (math.nan, math.nan)
    found.pose, found.since_first_pulse_s = now.pose, (now.time - now.start) * now.dwell_s


@part
def direction(path: Any, found: Any, now: Any, axis: int) -> tuple[float, float, float, float]:
    """From an estimate: u or v and its standard deviation; then the same of its rate, in a second."""
    slope = path.slope
    cosine = _cosine_slope(slope, found.mean, now, 1.0 - axis, 1.0 * axis)
    variance, rate = _variance(found.covariance, slope), 0.0
    for row in range(3):
        rate += slope[row] * (found.mean[row + 3] - now.pose.velocity_mps[row])
        slope[row], slope[row + 3] = 0.0, slope[row]
    return min(max(cosine, -1.0), 1.0), math.sqrt(variance), rate, math.sqrt(_variance(found.covariance, slope))
