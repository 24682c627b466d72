"""What both kinds of track are fed and give back. A plot is one target of one report."""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.core.flags import STARTS_NO_TRACK
from subbeam.reports.table import NULL_INTEGER
from subbeam.simd.jit import part
from subbeam.tracks.association import NOBODY
from subbeam.tracks.clock import ROTATES, SHIFTS, wrapped

# The rows of `Shown.whole`, and of `Shown.real`. The last two of those are the echo's, with its folds taken out.
WHOLE_KEYS = ("track", "track_run", "lineage")
_DIRECTION_KEYS = ("track_{}", "track_sigma_{}", "track_rate_{}", "track_sigma_rate_{}")
DIRECTION_KEYS = tuple(key.format(axis) for axis in "uv" for key in _DIRECTION_KEYS)
RANGE_KEYS = ("track_range_m", "track_sigma_range_m", "track_velocity_mps", "track_sigma_velocity_mps")
RANGE_ROW = len(DIRECTION_KEYS)
TRUE_RANGE_ROW, TRUE_SPEED_ROW = RANGE_ROW + len(RANGE_KEYS), RANGE_ROW + len(RANGE_KEYS) + 1
_WANDER_SHARE = 2 / 15  # a rate is taken over about 15 dwells
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-18, 1e2  # beamwidths squared
_LEAST_COSINE = 0.2  # off the array's normal, beyond which an angle's error grows no further


class Plots(NamedTuple):
    """The reports of some dwells, by dwell and then by cell. The empty ones may be left out."""

    first_pulse: np.ndarray  # (rows,), as are the next three
    cell: np.ndarray
    counts: np.ndarray
    flags: np.ndarray
    u: np.ndarray  # (targets,), as are the next two
    v: np.ndarray  # not read on a line array
    snr_db: np.ndarray
    covariance: np.ndarray  # (rows with targets, unknowns, unknowns)


class Shown(NamedTuple):
    """The keys that tracks add, each (keys, targets)."""

    whole: np.ndarray
    real: np.ndarray


@part
def v_of(plots: Plots, target: int, now: Any) -> float:
    return plots.v[target] if now.dwell.axes == 2 else 0.0


@part
def off_beam(plots: Plots, target: int, now: Any) -> float:
    """Its distance from the look, in direction cosines."""
    return math.hypot(plots.u[target] - now.beam[0], v_of(plots, target, now) - now.beam[1])


@part
def normal_cosine(u: float, v: float) -> float:
    return math.sqrt(max(1 - u * u - v * v, 0.0))


@part
def _slopes(u: float, v: float) -> tuple[float, float]:
    """About how fast u changes with the azimuth, and v with the elevation."""
    return max(normal_cosine(u, v), _LEAST_COSINE), max(normal_cosine(0.0, v), _LEAST_COSINE)


@part
def load(now: Any, plots: Plots, row: int, first: int, occupied: int, added_variance: float) -> None:
    """Copies one report's plots, and their joint covariance, into `now.dwell`, in the tracks' coordinates."""
    dwell, unit, covariance = now.dwell, now.rules.beamwidth, plots.covariance[occupied]
    dwell.count, dwell.may_start = plots.counts[row], not plots.flags[row] & STARTS_NO_TRACK
    added_variance = (added_variance + now.heading_doubt**2) / unit**2
    for index in range(dwell.count):
        target, u, v = dwell.targets[index], plots.u[first + index], v_of(plots, first + index, now)
        target.slot, target.shared = NOBODY, False
        target.snr_db = min(max(plots.snr_db[first + index], -200.0), 200.0)
        by_u = by_v = 1.0
        if now.turning == SHIFTS:
            (by_u, by_v), w, sine, cosine = _slopes(u, v), normal_cosine(u, v), math.sin(now.tilt), math.cos(now.tilt)
            u, v = math.atan2(u, w * cosine - v * sine), math.asin(min(max(v * cosine + w * sine, -1.0), 1.0))
        target.position[0], target.position[1] = u / unit, v / unit
        for axis in range(dwell.axes):
            place = index * dwell.axes + axis
            dwell.scales[place] = 1 / (unit * (by_v if axis else by_u))
            variance = covariance[place, place] * dwell.scales[place] ** 2 + added_variance
            target.variance[axis] = max(variance, _LEAST_VARIANCE) if variance < _MOST_VARIANCE else _MOST_VARIANCE
            for column in range(place):
                shared = covariance[place, column] * dwell.scales[place] * dwell.scales[column]
                dwell.covariance[place, column] = shared if abs(shared) < _MOST_VARIANCE else 0.0


@part
def turn(track: Any, now: Any) -> None:
    """Takes the array's turn out of a track, which so stays where it is on the earth."""
    angle, track.heading = now.heading - track.heading, now.heading
    first, second = track.axes[0], track.axes[1]
    if now.turning == SHIFTS:
        first.position = wrapped(first.position - angle / now.rules.beamwidth, math.tau / now.rules.beamwidth)
    elif now.turning == ROTATES and angle:
        sine, cosine = math.sin(angle), math.cos(angle)
        first.position, second.position = _rotated(first.position, second.position, sine, cosine)
        first.rate, second.rate = _rotated(first.rate, second.rate, sine, cosine)
        first.drift, second.drift = _rotated(first.drift, second.drift, sine, cosine)
        first.variance, second.variance = _mixed(first.variance, second.variance, sine**2)
        first.cross, second.cross = _mixed(first.cross, second.cross, sine**2)
        first.rate_variance, second.rate_variance = _mixed(first.rate_variance, second.rate_variance, sine**2)


@part
def _rotated(u: float, v: float, sine: float, cosine: float) -> tuple[float, float]:
    return u * cosine - v * sine, v * cosine + u * sine


@part
def _mixed(first: float, second: float, share: float) -> tuple[float, float]:
    return first + share * (second - first), second + share * (first - second)


@part
def _cosines(track: Any, now: Any) -> tuple[float, float, float, float]:
    """Its u and v, and each one's change for a unit of the track's own coordinate."""
    unit = now.rules.beamwidth
    u, v, by_u, by_v = track.axes[0].position * unit, track.axes[1].position * unit, 1.0, 1.0
    if now.turning == SHIFTS:
        u, v = (
            math.sin(u) * math.cos(v),
            math.sin(v) * math.cos(now.tilt) - math.cos(u) * math.cos(v) * math.sin(now.tilt),
        )
        by_u, by_v = _slopes(u, v)
    return min(max(u, -1.0), 1.0), min(max(v, -1.0), 1.0), by_u * unit, by_v * unit


@part
def show_nothing(shown: Shown, target: int) -> None:
    shown.whole[0, target] = shown.whole[1, target] = NULL_INTEGER
    shown.whole[2, target] = 0
    for row in range(len(shown.real)):
        shown.real[row, target] = math.nan


@part
def show(shown: Shown, place: int, track: Any, target: Any, now: Any) -> None:
    """Gives a target the number and the direction of its confirmed track."""
    (u, v, by_u, by_v), rules = _cosines(track, now), now.rules
    shown.whole[0, place], shown.whole[1, place] = track.number, now.run
    for axis in range(now.dwell.axes):
        motion, row, slope = track.axes[axis], 4 * axis, by_v if axis else by_u
        # A merged pair may have stopped where it met, so the error bar reaches to what was seen.
        doubt = (target.position[axis] - motion.position) ** 2 if target.shared else 0.0
        variance, rate_variance = motion.variance + doubt, motion.rate_variance
        if rules.memory_dwells:
            # Dwells that share their error cannot average it away, and its wander looks like a rate.
            variance = max(variance, target.variance[axis])
            rate_variance = max(rate_variance, target.variance[axis] * _WANDER_SHARE / rules.memory_dwells)
        shown.real[row, place], shown.real[row + 1, place] = v if axis else u, math.sqrt(variance) * slope
        shown.real[row + 2, place] = motion.rate * slope / now.pulses_per_dwell
        shown.real[row + 3, place] = math.sqrt(rate_variance) * slope / now.pulses_per_dwell


@part
def enter_shown(entry: Any, shown: Shown, place: int, plots: Plots, row: int, now: Any) -> None:
    """Gives an entry what a target shows of its track, and what its report says."""
    entry.cell, entry.flags, entry.azimuth = plots.cell[row], plots.flags[row], math.nan
    for axis in range(now.dwell.axes):
        entry.direction[axis], entry.sigma[axis] = shown.real[4 * axis, place], shown.real[4 * axis + 1, place]


@part
def enter_predicted(entry: Any, track: Any, now: Any) -> None:
    """Gives an entry the direction in which its track is expected."""
    entry.direction[0], entry.direction[1], by_u, by_v = _cosines(track, now)
    entry.sigma[0], entry.sigma[1] = math.sqrt(track.axes[0].variance) * by_u, math.sqrt(track.axes[1].variance) * by_v
    entry.azimuth = track.axes[0].position * now.rules.beamwidth if now.turning == SHIFTS else math.nan


@part
def name(track: Any, number: int, plots: Plots, target: int, now: Any) -> None:
    """Numbers a track that has just been confirmed. The stream's first also marks the run, by its own sighting."""
    track.number, now.highest = number, max(now.highest, number)
    if not now.run:
        mark = now.first_pulse
        for value in (plots.u[target] * 1e4, plots.snr_db[target] * 1e2):
            mark = (mark % 2147483647 * 1000003 + math.floor(value)) % 2147483647
        now.run = mark * 48271 % 2147483647 + 1
