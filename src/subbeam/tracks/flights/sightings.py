"""What becomes of a flight once a dwell's targets have been paired: its path, its targets' keys and its entries."""

import math
from typing import Any

import numpy as np

from subbeam.core.flags import Flag
from subbeam.simd.jit import part
from subbeam.tracks.clock import wrapped
from subbeam.tracks.flights.path import direction, estimate, follow
from subbeam.tracks.flights.radial import GATE_SIGMAS, bring_up, unfolded_range
from subbeam.tracks.plots import (
    RANGE_ROW,
    TRUE_RANGE_ROW,
    TRUE_SPEED_ROW,
    Plots,
    Shown,
    enter_predicted,
    off_beam,
    v_of,
)
from subbeam.tracks.records import COASTING
from subbeam.tracks.visits import close_track, close_visit

_FOLDED_RANGE, _FOLDED_SPEED = int(Flag.FOLDED_RANGE), int(Flag.FOLDED_SPEED)


@part
def sight(flight: Any, plots: Plots, plot: Any, is_resolved: bool, now: Any) -> None:
    """Fills the flight's sighting from its strongest target."""
    seen, flight.off_beam = flight.sighting, max(flight.off_beam, off_beam(plots, flight.lead, now))
    seen.u, seen.v, seen.has_direction = plots.u[flight.lead], v_of(plots, flight.lead, now), is_resolved
    seen.u_error, seen.v_error, seen.uv_error = plot.u_error + now.heading_doubt**2, plot.v_error, plot.uv_error
    seen.range, seen.range_error, seen.range_bias = unfolded_range(flight, plot), plot.range_error, plot.range_bias
    seen.cell, seen.is_cell_centre, seen.fold = plot.cell, plot.is_cell_centre > 0, plot.fold
    seen.is_unfolded, seen.speed_bias = flight.speeds.count == 1, plot.speed_bias
    seen.speed = flight.speed + wrapped(plot.speed - flight.speed, plot.fold)
    seen.speed_error = plot.speed_error if plot.has_mps and not flight.doubts_doppler else 0.0


@part
def _contradicts_range(flight: Any, now: Any) -> bool:
    """Whether the speed that the Doppler has given the path is far from the change of range."""
    sigma = math.sqrt(flight.radial.rate_variance) + flight.cell / (1 + flight.track.age_dwells * flight.track.period)
    return abs(flight.estimate.velocity_mps * now.dwell_s - flight.radial.rate) > 2 * GATE_SIGMAS * sigma


@part
def fly(flight: Any, now: Any) -> None:
    """Takes the flight's sighting into its path. One that has no range in metres has no path."""
    if not (flight.has_metres and flight.sighting.range > 0):
        flight.path.hits = 0
        return
    follow(flight.path, flight.sighting, now)
    if flight.path.hits and flight.track.serial:
        estimate(flight.path, now, flight.cell, flight.estimate)
        if flight.path.has_doppler and now.dwell_s and _contradicts_range(flight, now):
            flight.doubts_doppler, flight.sighting.speed_error, flight.path.hits = True, 0.0, 0
            follow(flight.path, flight.sighting, now)
            estimate(flight.path, now, flight.cell, flight.estimate)


@part
def show_path(shown: Shown, place: int, flight: Any, plot: Any, is_resolved: bool, now: Any) -> None:
    """Gives a target its confirmed flight's range and speed, and the direction that goes with them."""
    found, real = flight.estimate, shown.real
    if not flight.path.hits:
        return
    real[RANGE_ROW, place], real[RANGE_ROW + 1, place] = found.range_m, found.sigma_range_m
    real[RANGE_ROW + 2, place], real[RANGE_ROW + 3, place] = found.velocity_mps, found.sigma_velocity_mps
    if flight.ranges.count == 1:
        real[TRUE_RANGE_ROW, place] = unfolded_range(flight, plot)
    if flight.path.has_doppler and plot.has_mps:
        folds = math.floor((found.velocity_mps - plot.speed) / plot.fold + 0.5)
        real[TRUE_SPEED_ROW, place] = plot.speed + (folds * plot.fold if folds else 0.0)
    if flight.path.has_seconds and not now.dwell_s:
        return  # the rates are per pulse
    per_pulse = (now.dwell_s or 1.0) / now.pulses_per_dwell
    for axis in range(now.dwell.axes if is_resolved and not now.rules.memory_dwells else 0):
        real[4 * axis, place], real[4 * axis + 1, place], rate, sigma = direction(found, now, axis)
        real[4 * axis + 2, place], real[4 * axis + 3, place] = rate * per_pulse, sigma * per_pulse


@part
def keep_estimate(flight: Any) -> None:
    """Makes the latest estimate that of the visit. The entry's flags say what is folded of its own values."""
    flight.estimate.extent_m = flight.extent_m
    if not flight.path.hits:
        flight.estimate.range_m = math.nan
    flight.visit_estimate = flight.estimate
    flags = flight.track.visit.entry.flags & ~(_FOLDED_RANGE | _FOLDED_SPEED)
    flight.track.visit.entry.flags = flags | (_FOLDED_RANGE if flight.ranges.count > 1 else 0)


@part
def _enter_predicted(flight: Any, entry: Any, now: Any, spare: np.ndarray, estimates: np.ndarray) -> None:
    spare[0] = flight.track
    bring_up(flight, now, spare[0])
    enter_predicted(entry, spare[0], now)
    found = estimates[now.entries - 1]
    found.range_m, found.extent_m = math.nan, flight.extent_m
    if flight.path.hits:
        estimate(flight.path, now, flight.cell, found)


@part
def enter_visit(flight: Any, now: Any, spare: np.ndarray, entries: np.ndarray, estimates: np.ndarray) -> None:
    """`spare` has room for one track."""
    entry = close_visit(flight.track, now, entries)
    if entry.state == COASTING:
        _enter_predicted(flight, entry, now, spare, estimates)
    else:
        estimates[now.entries - 1] = flight.visit_estimate


@part
def land(flight: Any, now: Any, spare: np.ndarray, entries: np.ndarray, estimates: np.ndarray) -> None:
    """Ends a flight, with its last entries if it has a number."""
    if flight.track.serial and (flight.track.visit.is_seen or flight.track.visit.is_announced):
        if flight.track.visit.is_seen:
            enter_visit(flight, now, spare, entries, estimates)
        _enter_predicted(flight, close_track(flight.track, now, entries), now, spare, estimates)
    flight.track.serial, flight.track.evidence = 0, 0.0
