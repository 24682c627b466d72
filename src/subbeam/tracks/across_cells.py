"""Tracks that follow range, speed and direction together, through cells, looks and shards.

Each track goes to the report of a dwell that suits it best. The targets of a report are then paired with its tracks
as those of a cell are. Only reports with targets are needed, so the empty ones need not reach this stage.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import MOST_TARGETS, Settings
from subbeam.reports.table import ReportTable
from subbeam.simd.jit import kernel, part
from subbeam.tracks.association import DWELL, NOBODY, SLACK_VARIANCE, TRACK, assign
from subbeam.tracks.lifetime import CELL, update
from subbeam.tracks.plots import PLOT, axes_of, load, plots_of, rules_for, store, unsmoothed, with_tracks
from subbeam.tracks.radial import FLIGHT, GATE_SIGMAS, bring_up, expected, measure, radial_cost, take_off, velocity_mps
from subbeam.tracks.ranges import RANGED

# The target columns that carry `RANGED` and the report's joint covariance here.
CARRIED = ("ranged", "covariance")
_MOST_RIVALS = 2 * MOST_TARGETS
_FIRST_ROOM = 64
# An echo that has not been through the front end shows in cells up to this far apart.
_SPILL_CELLS = 1.5
# Between reports that otherwise suit a track alike, it takes the one nearest to its own strength.
_SNR_SIGMA_DB, _MOST_SNR_COST = 5.0, 6.0

# Neighbouring looks of one pass see the same echo with the same errors, so their hits count for this much less.
_SAME_PASS_DISCOUNT = 0.8


class _Reports(NamedTuple):
    starts: np.ndarray  # (reports + 1,) into the rest
    plots: np.ndarray
    ranged: np.ndarray
    covariance: np.ndarray  # (targets, unknowns, unknowns)
    smoothed: np.ndarray
    places: np.ndarray  # (targets,) of their flights
    shared: np.ndarray  # (targets,) bool, as in `TARGET`
    has_tracks: np.ndarray  # (reports,) bool

    @classmethod
    def make(cls, starts: np.ndarray, plots: np.ndarray, ranged: np.ndarray, covariance: np.ndarray) -> "_Reports":
        work = np.zeros(len(plots), np.int64), np.zeros(len(plots), bool), np.zeros(len(starts), bool)
        return cls(starts, plots, ranged, covariance, unsmoothed(len(plots)), *work)


class _State(NamedTuple):
    flights: np.ndarray  # (room,) of `FLIGHT`; the first `whole.live` are in use
    buckets: np.ndarray  # (room,) the first flight at each range, by cells and wrapped around
    whole: np.ndarray  # (1,) of `CELL`, as is `near`
    near: np.ndarray
    tracks: np.ndarray  # copies of those near one report
    places: np.ndarray  # of each of them in `flights`
    dwell: np.ndarray  # (1,) of `DWELL`


class _Gate(NamedTuple):
    cell: float
    reach: float  # in cells, of the widest


@part
def _misses(flight: Any, plot: Any) -> float:
    """How often the beam has been on it since it was last seen, this dwell left out."""
    if flight.look == plot.look:
        return max(flight.misses, plot.look_dwells - flight.look_dwells - 1)
    period = max(plot.revisit, flight.period) if plot.revisit else MOST_LOOKS
    return max(flight.misses, (plot.time - flight.unmissed_time) / period - 1)


@part
def _bucket(state: _State, gate: _Gate, position: float) -> int:
    return int(position / gate.cell % len(state.buckets)) % len(state.buckets)


@part
def _file(state: _State, gate: _Gate, place: int, position: float) -> None:
    bucket = _bucket(state, gate, position)
    state.flights[place].next, state.buckets[bucket] = state.buckets[bucket], place


@part
def _begin_dwell(state: _State, plot: Any, rules: Any) -> _Gate:
    """Ends the flights that are over, and files the others by the range at which they are expected."""
    kept, gate, widest = 0, _Gate(plot.cell, 0.0), 0.0
    state.buckets[:] = NOBODY
    for place in range(state.whole[0].live):
        flight = state.flights[place]
        flight.misses, flight.report, flight.cost = _misses(flight, plot), NOBODY, math.inf
        evidence = flight.track.evidence + (0.0 if flight.track.serial else flight.misses * rules.miss_evidence)
        if evidence > 0 and flight.misses <= rules.coast_dwells + 0.5:
            position, variance = expected(flight, plot)
            widest, state.flights[kept] = max(widest, variance), flight
            _file(state, gate, kept, position)
            kept += 1
    state.whole[0].live = kept
    return _Gate(plot.cell, GATE_SIGMAS * math.sqrt(widest) / plot.cell + 2 * _SPILL_CELLS)


@part
def _window(state: _State, gate: _Gate, plot: Any) -> tuple[int, int]:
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
def _load(reports: _Reports, report: int, state: _State, rules: Any) -> Any:
    first = reports.starts[report]
    load(state.dwell[0], reports.plots[first : reports.starts[report + 1]], reports.covariance[first], rules)
    return reports.ranged[first]


@part
def _bid(reports: _Reports, report: int, state: _State, gate: _Gate, rules: Any) -> None:
    """Makes this report the choice of each flight that it suits better than those before."""
    plot, dwell = _load(reports, report, state, rules), state.dwell[0]
    first, count = _window(state, gate, plot)
    for bucket in range(first, first + count):
        place = state.buckets[bucket % len(state.buckets)]
        while place != NOBODY:
            flight = state.flights[place]
            radial = radial_cost(flight, plot)
            if radial < flight.cost:
                state.tracks[0] = flight.track
                bring_up(flight, plot, dwell.axes, state.tracks[0])
                for index in range(dwell.count):
                    target = dwell.targets[index]
                    cost = radial + min(((target.snr_db - flight.track.snr_db) / _SNR_SIGMA_DB) ** 2, _MOST_SNR_COST)
                    cost += _direction_cost(state.tracks[0], target, dwell.axes)
                    if cost < flight.cost:
                        flight.report, flight.cost, flight.seen_range = report, cost, plot.range
            place = flight.next


@part
def _gather(report: int, plot: Any, state: _State, gate: _Gate, rules: Any) -> int:
    """Copies the tracks that chose this report, the confirmed ones first. Returns their number."""
    gathered, (first, count) = 0, _window(state, gate, plot)
    for confirmed in (True, False):
        for bucket in range(first, first + count):
            place = state.buckets[bucket % len(state.buckets)]
            while place != NOBODY:
                flight = state.flights[place]
                if flight.report == report and (flight.track.serial > 0) == confirmed and gathered < _MOST_RIVALS:
                    state.tracks[gathered], state.places[gathered] = flight.track, place
                    track = state.tracks[gathered]
                    bring_up(flight, plot, state.dwell[0].axes, track)
                    # Range and speed have had their own gate, so they only help to choose among rivals.
                    track.handicap = track.handicap / 2 + min(radial_cost(flight, plot) / 2, 8.0)
                    track.target, track.missed_dwells = NOBODY, 1.0
                    if not confirmed:
                        track.evidence += flight.misses * rules.miss_evidence
                        if flight.look != plot.look and plot.time - flight.time < (plot.revisit or MOST_LOOKS) / 2:
                            track.evidence -= _SAME_PASS_DISCOUNT * rules.hit_evidence
                    gathered += 1
                place = flight.next
    return gathered


@part
def _spilling(report: int, target: Any, plot: Any, state: _State, gate: _Gate, confirmed: bool) -> int:
    """The flight that this dwell sees in the next cell, in the same direction, or NOBODY."""
    first, count = _window(state, gate, plot)
    for bucket in range(first, first + count):
        place = state.buckets[bucket % len(state.buckets)]
        while place != NOBODY:
            flight = state.flights[place]
            elsewhere = flight.report != NOBODY and flight.report != report and (flight.track.serial or not confirmed)
            if elsewhere and abs(flight.seen_range - plot.range) < _SPILL_CELLS * plot.cell:
                state.tracks[-1] = flight.track
                bring_up(flight, plot, state.dwell[0].axes, state.tracks[-1])
                if _direction_cost(state.tracks[-1], target, state.dwell[0].axes) < GATE_SIGMAS**2:
                    return place
            place = flight.next
    return NOBODY


@part
def _show(reports: _Reports, report: int, state: _State, rules: Any) -> None:
    plot, first = _load(reports, report, state, rules), reports.starts[report]
    for index in range(first, reports.starts[report + 1]):
        flight, smoothed = state.flights[reports.places[index]], reports.smoothed[index]
        if flight.track.serial:
            target = state.dwell[0].targets[index - first]
            target.shared = reports.shared[index]
            store(smoothed, flight.track, target, rules)
            smoothed.track, smoothed.track_velocity_mps = flight.track.serial, velocity_mps(flight, plot)
            smoothed.track_range_m = flight.radial.position if plot.has_metres else math.nan


@part
def _put_back(report: int, gathered: int, plot: Any, state: _State, gate: _Gate) -> None:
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
            continue
        if track.serial:
            track.handicap = 0.0
        flight.track, flight.seen_range, flight.report = track, plot.range, report
        if slot >= gathered:
            take_off(flight, plot)
            _file(state, gate, state.places[slot], plot.range)
        else:
            measure(flight, plot)
        if track.missed_dwells == 0:
            flight.look, flight.look_dwells, flight.unmissed_time = plot.look, plot.look_dwells, plot.time
            flight.misses = 0.0


@part
def _observe(reports: _Reports, report: int, state: _State, gate: _Gate, rules: Any) -> None:
    plot, dwell, near = _load(reports, report, state, rules), state.dwell[0], state.near[0]
    places = reports.places[reports.starts[report] :]
    dwell.period = max(plot.revisit, 1.0)
    near.live = gathered = _gather(report, plot, state, gate, rules)
    assign(dwell, state.tracks, gathered)
    for index in range(dwell.count if plot.may_spill else 0):
        target = dwell.targets[index]
        if target.slot == NOBODY or not state.tracks[target.slot].serial:
            places[index] = _spilling(report, target, plot, state, gate, target.slot != NOBODY)
            if places[index] != NOBODY:
                if target.slot != NOBODY:
                    state.tracks[target.slot].target = NOBODY
                target.slot, target.shared = NOBODY, True
    near.confirmed_so_far = state.whole[0].confirmed_so_far
    update(near, state.tracks, dwell, rules)
    state.whole[0].confirmed_so_far = near.confirmed_so_far
    _put_back(report, gathered, plot, state, gate)
    for index in range(dwell.count):
        target = dwell.targets[index]
        if target.slot != NOBODY:
            places[index], reports.shared[reports.starts[report] + index] = state.places[target.slot], target.shared


@kernel
def _follow(reports: _Reports, start: int, state: _State, rules: Any) -> int:
    """Takes whole dwells from report `start` on, until the flights need more room. Returns where it stopped."""
    starts, total = reports.starts, len(reports.starts) - 1
    while start < total:
        stop, plot = start, reports.ranged[starts[start]]
        while stop < total and reports.ranged[starts[stop]].time == plot.time:
            stop += 1
        if state.whole[0].live + starts[stop] - starts[start] > len(state.flights):
            break
        gate = _begin_dwell(state, plot, rules)
        for report in range(start, stop):
            _bid(reports, report, state, gate, rules)
        for place in range(state.whole[0].live):
            if state.flights[place].report != NOBODY:
                reports.has_tracks[state.flights[place].report] = True
        # The others come last, since they may be only the spill of these.
        for has_tracks in (True, False):
            for report in range(start, stop):
                if reports.has_tracks[report] == has_tracks:
                    _observe(reports, report, state, gate, rules)
        for report in range(start, stop):
            _show(reports, report, state, rules)
        start = stop
    return start


class FlightTracks:
    """Numbers its tracks from 1 in each stream.

    Args:
        resumed: A stream and the last number given in it, from a process that died.
    """

    def __init__(self, array: Array, settings: Settings, resumed: tuple[str, int] | None = None) -> None:
        self._array, self._settings, self._resumed = array, settings, resumed
        self._stream: str | None = None
        self._state = self._fresh_state()
        self._rules: dict[tuple[float, ...], Any] = {}

    @property
    def numbered(self) -> tuple[str, int] | None:
        """What `resumed` takes."""
        return self._resumed if self._stream is None else (self._stream, int(self._state.whole["confirmed_so_far"][0]))

    def warm_up(self) -> None:
        """Compiles or loads the kernel."""
        none = _Reports.make(np.zeros(1, np.int64), np.zeros(0, PLOT), np.zeros(0, RANGED), np.zeros((0, 1, 1)))
        _follow(none, 0, self._state, rules_for(self._settings, 1.0, 1.0, 1.0))

    def _fresh_state(self) -> _State:
        dwell, slots = np.zeros(1, DWELL), _MOST_RIVALS + MOST_TARGETS + 1
        dwell["axes"] = len(axes_of(self._array))
        flights, buckets = np.zeros(_FIRST_ROOM, FLIGHT), np.zeros(_FIRST_ROOM, np.int64)
        near = np.zeros(1, CELL), np.zeros(slots, TRACK), np.zeros(slots, np.int64)
        return _State(flights, buckets, np.zeros(1, CELL), *near, dwell)

    def end_stream(self) -> None:
        self._stream = None

    def follow(self, table: ReportTable) -> ReportTable:
        """The table with the track columns in place of the `CARRIED` ones. One without those is left as it is."""
        if CARRIED[0] not in table.target_columns:
            return table
        columns = dict(table.target_columns)
        ranged, covariance = (np.array(columns.pop(key), np.float64, order="C") for key in CARRIED)
        table = replace(table, target_columns=columns)
        smoothed = self._follow(table, ranged, covariance) if len(ranged) else unsmoothed(0)
        return with_tracks(table, smoothed, self._array, "track_range_m", "track_velocity_mps")

    def _follow(self, table: ReportTable, ranged: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        counts, axes = table.columns["count"], axes_of(self._array)
        starts = np.append(0, np.cumsum(counts[counts > 0]))
        # Kernels check no bounds, and this table may come from another process.
        fitting = (
            ranged.shape == (starts[-1], RANGED.itemsize // 8)
            and covariance.ndim == 3
            and len(covariance) == len(ranged)
        )
        if not (fitting and counts.max() <= min(MOST_TARGETS, min(covariance.shape[1:]) // len(axes))):
            raise InputError("The reports do not fit this array. Give every stage the same array and settings.")
        if table.stream != self._stream:
            self._stream, self._state = table.stream, self._fresh_state()
            if self._resumed is not None and self._resumed[0] == table.stream:
                self._state.whole["confirmed_so_far"] = self._resumed[1]
            self._resumed = None
        ranged = ranged.view(RANGED)[:, 0]
        key = tuple(ranged[0][name] for name in ("beamwidth", "dwell_pulses", "snapshots"))
        if key not in self._rules:
            self._rules = {key: rules_for(self._settings, *key)}
        reports, done = _Reports.make(starts, plots_of(table, axes), ranged, covariance), 0
        while (done := _follow(reports, done, self._state, self._rules[key])) < len(starts) - 1:
            flights = np.append(self._state.flights, np.zeros_like(self._state.flights))
            self._state = self._state._replace(flights=flights, buckets=np.zeros(len(flights), np.int64))
        return reports.smoothed
