"""A track's motion along the line of sight, and how much motion is to be expected between visits.

The Doppler speed tells tracks apart. It does not move the range, since it may be folded many times over.
"""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.association import TRACK
from subbeam.tracks.kalman import ACCELERATION_VARIANCE, MOTION, begin, correct, hold_rate, predict

FLIGHT = np.dtype(
    [
        ("track", TRACK),  # as it was at `time`
        ("radial", MOTION),
        ("time", np.float64),
        ("period", np.float64),  # between the visits of its look, in dwells
        ("speed", np.float64),
        ("seen_range", np.float64),  # in its latest report
        ("hits", np.int64),
        # When it last had no miss.
        ("look", np.float64),
        ("look_dwells", np.float64),
        ("unmissed_time", np.float64),
        # Of the dwell at hand: its misses so far, the report that suits it best, and the next flight in its bucket.
        ("misses", np.float64),
        ("report", np.int64),
        ("cost", np.float64),
        ("next", np.int64),
    ],
    align=True,
)
# Standard deviations: a brisk turn of a car or an airliner, and the speed of a jet.
_ACCELERATION_MPS2, _SPEED_MPS = 5.0, 300.0
# A radar's dwell is short enough for its targets to stay in a cell, and its scan for them to stay near a beam.
_CELLS_PER_DWELL, _BEAMWIDTHS_PER_VISIT = 0.5, 0.5
# For each visit squared: the least in cells, where seconds are not known, and the most in beamwidths.
_LEAST_ACCELERATION_CELLS, _MOST_ACCELERATION_BEAMWIDTHS = 3e-3, 0.05
GATE_SIGMAS = 4.0
_SPEED_WEIGHT = 0.5
_SETTLED_HITS = 10


@part
def _acceleration_m(plot: Any, period: float) -> float:
    """In metres for each visit squared, or 0."""
    return _ACCELERATION_MPS2 * (period * plot.dwell_s) ** 2 * plot.has_metres


@part
def _range_noise(plot: Any, period: float) -> float:
    return max(_acceleration_m(plot, period), _LEAST_ACCELERATION_CELLS * plot.cell) ** 2 / period**3


@part
def _scanned_rate_variance(plot: Any, period: float) -> float:
    """Of a new track's rate, in beamwidths a dwell. Half of a target's speed is taken to lie along each axis."""
    rate = _BEAMWIDTHS_PER_VISIT / period
    if plot.has_metres and plot.dwell_s:
        rate = min(rate, _SPEED_MPS / 2 * plot.dwell_s / (max(abs(plot.range), plot.cell) * plot.beamwidth))
    return rate**2


@part
def _wrapped(difference: float, fold: float) -> float:
    return difference if math.isinf(fold) else difference - fold * math.floor(difference / fold + 0.5)


@part
def expected(flight: Any, plot: Any) -> tuple[float, float]:
    """Its range at the time of `plot`, and the variance of the difference between the two."""
    motion, dwells = flight.radial, max(plot.time - flight.time, 0.0)
    added = _range_noise(plot, max(flight.period, plot.revisit)) * dwells / 3
    variance = motion.variance + dwells * (2 * motion.cross + dwells * (motion.rate_variance + added))
    return motion.position + motion.rate * dwells, variance + plot.range_variance


@part
def radial_cost(flight: Any, plot: Any) -> float:
    """Of giving the plot to the flight, as far as range and speed go. Infinite outside the gate."""
    position, variance = expected(flight, plot)
    cost, dwells = (plot.range - position) ** 2 / variance, max(plot.time - flight.time, 0.0)
    if not math.isnan(plot.speed + flight.speed):
        period = max(flight.period, plot.revisit)
        drift = _ACCELERATION_MPS2 * plot.dwell_s * dwells if plot.has_mps else plot.speed_sigma * dwells / period
        cost += _wrapped(plot.speed - flight.speed, plot.fold) ** 2 / (plot.speed_sigma**2 + drift**2)
    # The range also makes a new target less likely, so a wide gate is charged for only a part of its width.
    return cost + 0.25 * math.log(variance / plot.range_variance) if cost < GATE_SIGMAS**2 else math.inf


@part
def bring_up(flight: Any, plot: Any, axes: int, track: Any) -> None:
    """Moves `track`, a copy of the flight's, on to the time of `plot`."""
    dwells, period = max(plot.time - flight.time, 0.0), max(flight.period, plot.revisit)
    across = _acceleration_m(plot, period) / (max(abs(plot.range), plot.cell) * plot.beamwidth)
    noise = max(ACCELERATION_VARIANCE, min(across, _MOST_ACCELERATION_BEAMWIDTHS) ** 2) / period**3
    for axis in range(axes):
        if period > 2 * flight.period:  # the first round of a scan has only now shown how long it takes
            hold_rate(track.axes[axis], _scanned_rate_variance(plot, period))
        predict(track.axes[axis], dwells, noise)
    track.unseen_dwells += dwells / period
    track.age_dwells += dwells / period


@part
def take_off(flight: Any, plot: Any) -> None:
    begin(flight.radial, plot.range, plot.range_variance)
    flight.time, flight.period, flight.speed, flight.hits = plot.time, max(plot.revisit, 1.0), plot.speed, 1
    fastest = _CELLS_PER_DWELL * plot.cell
    if plot.has_metres and plot.dwell_s:
        fastest = min(fastest, _SPEED_MPS * plot.dwell_s) + (abs(plot.speed) * plot.dwell_s if plot.has_mps else 0.0)
    flight.radial.rate_variance = fastest**2
    for axis in range(2):
        if flight.period > 2:
            hold_rate(flight.track.axes[axis], _scanned_rate_variance(plot, flight.period))


@part
def measure(flight: Any, plot: Any) -> None:
    flight.period = max(flight.period, plot.revisit)
    predict(flight.radial, max(plot.time - flight.time, 0.0), _range_noise(plot, flight.period))
    correct(flight.radial, plot.range, plot.range_variance, flight.period)
    flight.time, flight.hits = max(plot.time, flight.time), flight.hits + 1
    surprise = _wrapped(plot.speed - flight.speed, plot.fold)
    flight.speed = plot.speed if math.isnan(surprise) else plot.speed - (1 - _SPEED_WEIGHT) * surprise


@part
def velocity_mps(flight: Any, plot: Any) -> float:
    """The Doppler speed, unfolded, if the change of range bears it out; else that change, once it is known well."""
    if not (plot.dwell_s and plot.has_metres):
        return math.nan
    rate, sigma = flight.radial.rate / plot.dwell_s, math.sqrt(flight.radial.rate_variance) / plot.dwell_s
    if plot.has_mps and plot.fold > 6 * sigma:
        surprise = _wrapped(flight.speed - rate, plot.fold)
        if abs(surprise) < GATE_SIGMAS * (sigma + plot.speed_sigma):
            return rate + surprise
    return rate if flight.hits >= _SETTLED_HITS or abs(rate) > GATE_SIGMAS * sigma else math.nan
