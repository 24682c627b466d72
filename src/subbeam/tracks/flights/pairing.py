"""Which flight each target of a dwell belongs to.

Each flight goes to the report that suits it best. The targets of a report are then paired with its flights as those
of a cell are with its tracks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.core.settings import MOST_TARGETS
from subbeam.simd.jit import part
from subbeam.tracks.association import NOBODY, SLACK_VARIANCE, assign
from subbeam.tracks.clock import scan_of
from subbeam.tracks.flights.radial import GATE_SIGMAS, bring_up, expected, measure, radial_cost, take_off
from subbeam.tracks.flights.sightings import land
from subbeam.tracks.lifetime import age, update
from subbeam.tracks.plots import Plots, load, name, off_beam, v_of
from subbeam.tracks.rules import CONFIRMING_EVIDENCE

MOST_RIVALS = 2 * MOST_TARGETS
# An echo that has not been through the front end shows in cells up to this far apart.
_SPILL_CELLS = 1.5
_SKIRT_COST = 12.0  # more than that of being one cell off, so that a flight keeps to its echo's peak
# Between reports that otherwise suit a track alike, it takes the one nearest to its own strength.
_SNR_SIGMA_DB, _MOST_SNR_COST = 5.0, 6.0
# A visit later, a track's gate is wide. It must not take a stray echo from where the beam has never shown it.
_UNLIT_COST = 12.0
FLEET_TOTALS = np.dtype([("live", np.int64), ("range_fold", np.float64), ("has_several_folds", np.bool_)], align=True)


class RangedReports(NamedTuple):
    """Those with targets."""

    plots: Plots
    rows: np.ndarray  # (reports,) in `plots`
    starts: np.ndarray  # (reports + 1,) into the targets
    ranged: np.ndarray  # (targets,) of `RANGED`
    places: np.ndarray  # (targets,) of their flights, or NOBODY
    shared: np.ndarray  # (targets,) bool, as in `TARGET`
    has_tracks: np.ndarray  # (reports,) bool


class Fleet(NamedTuple):
    flights: np.ndarray  # (room,) of `FLIGHT`; the first `whole.live` are in use
    buckets: np.ndarray  # (room,) the first flight at each range, by cells and wrapped around
    whole: np.ndarray  # (1,) of `FLEET_TOTALS`
    near: np.ndarray  # (1,) of `CELL`, for
    tracks: np.ndarray  # copies of the tracks near one report
    places: np.ndarray  # of each of them in `flights`


class Log(NamedTuple):
    entries: np.ndarray  # of `ENTRY`
    estimates: np.ndarray  # of `ESTIMATE`, one for each


class _Gate(NamedTuple):
    cell: float
    reach: float  # in cells, of the widest


@part
def _bucket(state: Fleet, gate: _Gate, position: float) -> int:
    return int(position / gate.cell % len(state.buckets)) % len(state.buckets)


@part
def _file(state: Fleet, gate: _Gate, place: int, position: float) -> None:
    bucket = _bucket(state, gate, position)
    state.flights[place].next, state.buckets[bucket] = state.buckets[bucket], place


@part
def begin_dwell(state: Fleet, cell: float, now: Any, log: Log) -> _Gate:
    """Ends the flights that are over, and files the others by the range at which they are expected."""
    place, whole, gate, widest = np.int64(0), state.whole[0], _Gate(cell, 0.0), 0.0
    state.buckets[:] = NOBODY
    while place < whole.live:
        flight = state.flights[place]
        if age(flight.track, now):
            flight.report = flight.own = flight.lead = flight.host = NOBODY
            (position, variance), flight.cost = expected(flight, now), math.inf
            _file(state, gate, place, position)
            place, widest = place + 1, max(widest, variance)
        else:
            land(flight, now, state.tracks, log.entries, log.estimates)
            whole.live -= 1
            if place < whole.live:
                state.flights[place] = state.flights[whole.live]
    # A folded echo may belong to a flight at any range.
    return _Gate(cell, GATE_SIGMAS * math.sqrt(widest) / cell + 2 * _SPILL_CELLS + now.rules.max_range_m / cell)


@part
def _window(state: Fleet, gate: _Gate, plot: Any) -> tuple[int, int]:
    """The first bucket that may hold the plot's flight, and how many."""
    reach = min(gate.reach + GATE_SIGMAS * math.sqrt(plot.range_variance) / gate.cell, len(state.buckets))
    return _bucket(state, gate, plot.range - reach * gate.cell), min(int(2 * reach) + 2, len(state.buckets))


@part
def _direction_cost(track: Any, target: Any, axes: int) -> float:
    cost = 0.0
    for axis in range(axes):
        variance = track.axes[axis].variance + target.variance[axis] + SLACK_VARIANCE
        cost += (track.axes[axis].position - target.position[axis]) ** 2 / variance
    return cost


@part
def load_report(reports: RangedReports, report: int, now: Any) -> Any:
    plot = reports.ranged[reports.starts[report]]
    load(now, reports.plots, reports.rows[report], reports.starts[report], report, plot.across_variance)
    return plot


@part
def _is_skirt(reports: RangedReports, report: int, target: int, now: Any) -> bool:
    """Whether the next cell holds a stronger target in the same direction, of which this may be only the spill."""
    plots, plot = reports.plots, reports.ranged[target]
    for neighbour in range(max(report - 1, 0), min(report + 2, len(reports.rows)) if plot.may_spill else 0):
        if neighbour == report or plots.first_pulse[reports.rows[neighbour]] != plots.first_pulse[reports.rows[report]]:
            continue
        for other in range(reports.starts[neighbour], reports.starts[neighbour + 1]):
            beside = reports.ranged[other]
            if plots.snr_db[other] > plots.snr_db[target] and abs(beside.range - plot.range) < _SPILL_CELLS * plot.cell:
                apart = math.hypot(plots.u[other] - plots.u[target], v_of(plots, other, now) - v_of(plots, target, now))
                variance = plot.u_error + plot.v_error + SLACK_VARIANCE * now.rules.beamwidth**2
                if apart**2 < GATE_SIGMAS**2 * variance:
                    return True
    return False


@part
def bid(reports: RangedReports, report: int, state: Fleet, gate: _Gate, now: Any) -> None:
    """Makes this report the choice of each flight that it suits better than those before."""
    plot, dwell = load_report(reports, report, now), now.dwell
    first, count = _window(state, gate, plot)
    for bucket in range(first, first + count):
        place = state.buckets[bucket % len(state.buckets)]
        while place != NOBODY:
            flight = state.flights[place]
            radial = radial_cost(flight, plot, now)
            if radial < flight.cost:
                state.tracks[0] = flight.track
                bring_up(flight, now, state.tracks[0])
                for index in range(dwell.count):
                    target = dwell.targets[index]
                    cost = radial + min(((target.snr_db - flight.track.snr_db) / _SNR_SIGMA_DB) ** 2, _MOST_SNR_COST)
                    cost += _direction_cost(state.tracks[0], target, dwell.axes)
                    cost += _SKIRT_COST * _is_skirt(reports, report, reports.starts[report] + index, now)
                    if cost < flight.cost:
                        flight.report, flight.cost, flight.seen_range = report, cost, plot.range
            place = flight.next


@part
def _gather(report: int, plot: Any, distance: float, state: Fleet, gate: _Gate, now: Any) -> int:
    """Copies the tracks that chose this report, the confirmed ones first. Returns their number.

    `distance` is that of the report from the middle of the beam.
    """
    gathered, (first, count) = 0, _window(state, gate, plot)
    for confirmed in (True, False):
        for bucket in range(first, first + count):
            place = state.buckets[bucket % len(state.buckets)]
            while place != NOBODY:
                flight = state.flights[place]
                if flight.report == report and (flight.track.serial > 0) == confirmed and gathered < MOST_RIVALS:
                    state.tracks[gathered], state.places[gathered] = flight.track, place
                    track = state.tracks[gathered]
                    bring_up(flight, now, track)
                    # Range and speed have had their own gate, so they only help to choose among rivals.
                    track.handicap = track.handicap / 2 + min(radial_cost(flight, plot, now) / 2, 8.0)
                    if scan_of(track, now) and distance > 2 * flight.off_beam + now.rules.beamwidth:
                        track.handicap += _UNLIT_COST * min(track.unseen_dwells, 1.0)
                    # While another pulse rate may yet unfold its range, it waits for that.
                    is_waiting = flight.ranges.count > 1 and state.whole[0].has_several_folds
                    track.further_evidence = 3 * CONFIRMING_EVIDENCE * is_waiting
                    gathered += 1
                place = flight.next
    return gathered


@part
def _spilling(report: int, target: Any, plot: Any, state: Fleet, gate: _Gate, confirmed: bool, now: Any) -> int:
    """The flight that this dwell sees in the next cell, in the same direction, or NOBODY."""
    first, count = _window(state, gate, plot)
    for bucket in range(first, first + count):
        place = state.buckets[bucket % len(state.buckets)]
        while place != NOBODY:
            flight = state.flights[place]
            elsewhere = flight.report != NOBODY and flight.report != report and (flight.track.serial or not confirmed)
            if elsewhere and abs(flight.seen_range - plot.range) < _SPILL_CELLS * plot.cell:
                state.tracks[-1] = flight.track
                bring_up(flight, now, state.tracks[-1])
                if _direction_cost(state.tracks[-1], target, now.dwell.axes) < GATE_SIGMAS**2:
                    return place
            place = flight.next
    return NOBODY


@part
def _put_back(report: int, gathered: int, plot: Any, state: Fleet, gate: _Gate, now: Any) -> None:
    whole = state.whole[0]
    for slot in range(state.near[0].live):
        track = state.tracks[slot]
        if slot >= gathered:
            state.places[slot], whole.live = whole.live, whole.live + 1
        flight = state.flights[state.places[slot]]
        if track.target == NOBODY:
            flight.report = NOBODY
            if track.serial != flight.track.serial:  # it has handed its name on
                flight.track.serial, flight.track.evidence = 0, 0.0
            elif not track.serial:
                flight.track.share = track.share
            continue
        if track.serial:
            track.handicap = 0.0
        flight.track, flight.seen_range, flight.report = track, plot.range, report
        if slot >= gathered:
            flight.own = flight.lead = flight.host = NOBODY
            take_off(flight, plot, now)
            _file(state, gate, state.places[slot], plot.range)
        else:
            measure(flight, plot, now)


@part
def observe(reports: RangedReports, report: int, state: Fleet, gate: _Gate, now: Any) -> None:
    plot, dwell, near, first = load_report(reports, report, now), now.dwell, state.near[0], reports.starts[report]
    near.live = gathered = _gather(report, plot, off_beam(reports.plots, first, now), state, gate, now)
    assign(dwell, state.tracks, gathered)
    for index in range(dwell.count):
        target, reports.places[first + index] = dwell.targets[index], NOBODY
        if plot.may_spill and (target.slot == NOBODY or not state.tracks[target.slot].serial):
            reports.places[first + index] = _spilling(report, target, plot, state, gate, target.slot != NOBODY, now)
            if reports.places[first + index] != NOBODY:
                if target.slot != NOBODY:
                    state.tracks[target.slot].target = NOBODY
                target.slot, target.shared = NOBODY, True
            elif target.slot == NOBODY:
                target.shared = _is_skirt(reports, report, first + index, now)  # which starts no track
    near.confirmed_so_far = now.highest
    update(near, state.tracks, now)
    _put_back(report, gathered, plot, state, gate, now)
    for index in range(dwell.count):
        target = dwell.targets[index]
        if target.slot != NOBODY:
            flight = state.flights[state.places[target.slot]]
            reports.places[first + index], reports.shared[first + index] = state.places[target.slot], target.shared
            flight.own = first + index
            if flight.track.serial:
                name(flight.track, flight.track.serial, reports.plots, first + index, now)
