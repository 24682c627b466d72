"""A track's motion along the line of sight, and how much motion is to be expected between visits.

This is what pairs reports with tracks. The Doppler speed tells tracks apart. It does not move the range, since it may
be folded many times over.
"""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.association import TRACK
from subbeam.tracks.clock import FIXED, period_of, wrapped
from subbeam.tracks.flights.folds import ALIASES, least_surprise, list_aliases, narrow
from subbeam.tracks.flights.path import PATH, SIGHTING
from subbeam.tracks.kalman import ACCELERATION_VARIANCE, MOTION, begin, correct, hold_rate, predict
from subbeam.tracks.plots import turn
from subbeam.tracks.records import ESTIMATE

FLIGHT = np.dtype(
    [
        # Of the dwell at hand: the report that suits it best, and the next flight in its bucket.
        ("report", np.int64),
        ("cost", np.float64),
        ("next", np.int64),
        ("seen_range", np.float64),  # in that report
        ("own", np.int64),  # the target that it was paired with, or NOBODY
        ("lead", np.int64),  # the strongest of those that carry it
        ("host", np.int64),  # the flight of the object that it turned out to be part of, or NOBODY
        ("track", TRACK),  # its direction is as it was at `time`
        ("radial", MOTION),
        ("time", np.float64),
        ("speed", np.float64),
        ("cell", np.float64),
        ("has_metres", np.bool_),
        ("doubts_doppler", np.bool_),  # since the change of range did not bear it out
        ("together", np.int64),  # the visits for which it has travelled with an older flight
        ("extent_m", np.float64),
        ("off_beam", np.float64),  # the farthest from the middle of the beam that it has been seen
        ("ranges", ALIASES),
        ("speeds", ALIASES),
        ("sighting", SIGHTING),
        ("path", PATH),
        ("estimate", ESTIMATE),  # the latest
        ("visit_estimate", ESTIMATE),  # that of its visit's entry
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


@part
def _acceleration_m(flight: Any, now: Any, period: float) -> float:
    """In metres for each visit squared, or 0."""
    return _ACCELERATION_MPS2 * (period * now.dwell_s) ** 2 * flight.has_metres


@part
def _range_noise(flight: Any, now: Any) -> float:
    period = period_of(flight.track, now)
    return max(_acceleration_m(flight, now, period), _LEAST_ACCELERATION_CELLS * flight.cell) ** 2 / period**3


@part
def expected(flight: Any, now: Any) -> tuple[float, float]:
    """Its range at this dwell, and the variance of that."""
    motion, dwells = flight.radial, now.time - flight.time
    added = _range_noise(flight, now) * dwells / 3
    variance = motion.variance + dwells * (2 * motion.cross + dwells * (motion.rate_variance + added))
    return motion.position + motion.rate * dwells, variance


@part
def _speed_variance(flight: Any, plot: Any, now: Any) -> float:
    dwells = now.time - flight.time
    if plot.has_mps:
        return plot.speed_sigma**2 + (_ACCELERATION_MPS2 * now.dwell_s * dwells) ** 2
    return plot.speed_sigma**2 * (1 + (dwells / period_of(flight.track, now)) ** 2)


@part
def radial_cost(flight: Any, plot: Any, now: Any) -> float:
    """Of giving the plot to the flight, as far as range and speed go. Infinite outside the gate."""
    position, variance = expected(flight, now)
    variance += plot.range_variance
    cost = least_surprise(flight.ranges, position, plot.range, plot.range_fold) ** 2 / variance
    if cost < GATE_SIGMAS**2 and not math.isnan(plot.speed + flight.speed):
        cost += least_surprise(flight.speeds, flight.speed, plot.speed, plot.fold) ** 2 / _speed_variance(
            flight, plot, now
        )
    # The range also makes a new target less likely, so a wide gate is charged for only a part of its width.
    return cost + 0.25 * math.log(variance / plot.range_variance) if cost < GATE_SIGMAS**2 else math.inf


@part
def bring_up(flight: Any, now: Any, track: Any) -> None:
    """Moves `track`, a copy of the flight's, on to this dwell."""
    period, beam_m = period_of(track, now), max(abs(flight.radial.position), flight.cell) * now.rules.beamwidth
    across = min(_acceleration_m(flight, now, period) / beam_m, _MOST_ACCELERATION_BEAMWIDTHS)
    for axis in range(now.dwell.axes):
        if period > 2 * track.period:  # it is new, or the first round of a scan has only now shown how long it takes
            rate = _BEAMWIDTHS_PER_VISIT / period
            if flight.has_metres and now.dwell_s:  # half of a target's speed is taken to lie along each axis
                rate = min(rate, _SPEED_MPS / 2 * now.dwell_s / beam_m)
            hold_rate(track.axes[axis], rate**2)
        predict(track.axes[axis], now.time - flight.time, max(ACCELERATION_VARIANCE, across**2) / period**3)
    track.period = period
    if now.turning != FIXED:
        turn(track, now)


@part
def take_off(flight: Any, plot: Any, now: Any) -> None:
    begin(flight.radial, plot.range, plot.range_variance)
    flight.time, flight.speed, flight.cell, flight.has_metres = now.time, plot.speed, plot.cell, plot.has_metres > 0
    flight.path.hits = flight.together = 0
    flight.doubts_doppler, flight.extent_m = False, math.nan
    flight.off_beam = 0.0
    list_aliases(flight.ranges, plot.range, plot.range_fold, plot.range, now.rules.max_range_m)
    list_aliases(flight.speeds, plot.speed, plot.fold, -plot.fastest, plot.fastest)
    fastest = _CELLS_PER_DWELL * plot.cell
    if plot.has_metres and now.dwell_s:
        if plot.may_spill and not plot.is_cell_centre:  # a lone cell, whose size is only guessed, may follow its target
            fastest = math.inf
        fastest = min(fastest, _SPEED_MPS * now.dwell_s) + (abs(plot.speed) * now.dwell_s if plot.has_mps else 0.0)
    flight.radial.rate_variance = fastest**2


@part
def measure(flight: Any, plot: Any, now: Any) -> None:
    if math.isnan(plot.speed + flight.speed):
        flight.speed = plot.speed
        list_aliases(flight.speeds, plot.speed, plot.fold, -plot.fastest, plot.fastest)
    else:
        gate = GATE_SIGMAS * math.sqrt(_speed_variance(flight, plot, now))
        weight = 1.0 if flight.speeds.fold != plot.fold else _SPEED_WEIGHT
        flight.speed += narrow(flight.speeds, flight.speed, plot.speed, plot.fold, gate)
        flight.speed += weight * wrapped(plot.speed - flight.speed, plot.fold)
    radial, aliases = flight.radial, flight.ranges.count
    predict(radial, now.time - flight.time, _range_noise(flight, now))
    gate = GATE_SIGMAS * math.sqrt(radial.variance + plot.range_variance)
    shift = narrow(flight.ranges, radial.position, plot.range, plot.range_fold, gate)
    if shift:
        radial.position, flight.path.hits = radial.position + shift, 0
    if flight.ranges.count < aliases and not flight.track.serial:
        # A hit that could have met any of several aliases is no evidence of a target.
        flight.track.evidence = max(flight.track.evidence - now.rules.hit_evidence, now.rules.hit_evidence)
    correct(radial, unfolded_range(flight, plot), plot.range_variance, period_of(flight.track, now))
    flight.time, flight.cell = now.time, plot.cell


@part
def unfolded_range(flight: Any, plot: Any) -> float:
    """The plot's range in the flight's own fold."""
    if math.isinf(plot.range_fold):
        return plot.range
    return plot.range + plot.range_fold * math.floor((flight.radial.position - plot.range) / plot.range_fold + 0.5)
