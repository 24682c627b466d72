"""Tracks that follow range, speed and direction together, through cells and looks. Such a track is a flight.

Each flight goes to the report of a dwell that suits it best. The targets of a report are then paired with its flights
as those of a cell are with its tracks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.core.settings import MOST_TARGETS
from subbeam.simd.jit import kernel, part
from subbeam.tracks.association import NOBODY, SLACK_VARIANCE, TRACK, assign
from subbeam.tracks.clock import DwellColumns, scan_of, tick
from subbeam.tracks.lifetime import CELL, age, count_miss, update
from subbeam.tracks.objects import find_hosts, gather_echoes
from subbeam.tracks.plots import Plots, Shown, enter_shown, load, name, off_beam, show, show_nothing, v_of
from subbeam.tracks.radial import FLIGHT, GATE_SIGMAS, bring_up, expected, measure, radial_cost, take_off
from subbeam.tracks.records import ENTRY, ESTIMATE
from subbeam.tracks.rules import CONFIRMING_EVIDENCE
from subbeam.tracks.sightings import enter_visit, fly, keep_estimate, land, show_path, sight
from subbeam.tracks.visits import is_over, note_sighting

_MOST_RIVALS = 2 * MOST_TARGETS
_FIRST_ROOM = 64
# An echo that has not been through the front end shows in cells up to this far apart.
_SPILL_CELLS = 1.5
_SKIRT_COST = 12.0  # more than that of being one cell off, so that a flight keeps to its echo's peak
# Between reports that otherwise suit a track alike, it takes the one nearest to its own strength.
_SNR_SIGMA_DB, _MOST_SNR_COST = 5.0, 6.0
# A visit later, a track's gate is wide. It must not take a stray echo from where the beam has never shown it.
_UNLIT_COST = 12.0
_DONE, _NEEDS_ENTRIES, _NEEDS_FLIGHTS = range(3)
_WHOLE = np.dtype([("live", np.int64), ("range_fold", np.float64), ("has_several_folds", np.bool_)], align=True)


class _Reports(NamedTuple):
    """Those with targets."""

    plots: Plots
    rows: np.ndarray  # (reports,) in `plots`
    starts: np.ndarray  # (reports + 1,) into the targets
    ranged: np.ndarray  # (targets,) of `RANGED`
    places: np.ndarray  # (targets,) of their flights, or NOBODY
    shared: np.ndarray  # (targets,) bool, as in `TARGET`
    has_tracks: np.ndarray  # (reports,) bool


class _State(NamedTuple):
    flights: np.ndarray  # (room,) of `FLIGHT`; the first `whole.live` are in use
    buckets: np.ndarray  # (room,) the first flight at each range, by cells and wrapped around
    whole: np.ndarray  # (1,) of `_WHOLE`
    near: np.ndarray  # (1,) of `CELL`, for
    tracks: np.ndarray  # copies of the tracks near one report
    places: np.ndarray  # of each of them in `flights`


class _Log(NamedTuple):
    entries: np.ndarray  # of `ENTRY`
    estimates: np.ndarray  # of `ESTIMATE`, one for each


class _Gate(NamedTuple):
    cell: float
    reach: float  # in cells, of the widest


@part
def _bucket(state: _State, gate: _Gate, position: float) -> int:
    return int(position / gate.cell % len(state.buckets)) % len(state.buckets)


@part
def _file(state: _State, gate: _Gate, place: int, position: float) -> None:
    bucket = _bucket(state, gate, position)
    state.flights[place].next, state.buckets[bucket] = state.buckets[bucket], place


@part
def _begin_dwell(state: _State, cell: float, now: Any, log: _Log) -> _Gate:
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
def _load(reports: _Reports, report: int, now: Any) -> Any:
    plot = reports.ranged[reports.starts[report]]
    load(now, reports.plots, reports.rows[report], reports.starts[report], report, plot.across_variance)
    return plot


@part
def _is_skirt(reports: _Reports, report: int, target: int, now: Any) -> bool:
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
def _bid(reports: _Reports, report: int, state: _State, gate: _Gate, now: Any) -> None:
    """Makes this report the choice of each flight that it suits better than those before."""
    plot, dwell = _load(reports, report, now), now.dwell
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
def _gather(report: int, plot: Any, distance: float, state: _State, gate: _Gate, now: Any) -> int:
    """Copies the tracks that chose this report, the confirmed ones first. Returns their number.

    `distance` is that of the report from the middle of the beam.
    """
    gathered, (first, count) = 0, _window(state, gate, plot)
    for confirmed in (True, False):
        for bucket in range(first, first + count):
            place = state.buckets[bucket % len(state.buckets)]
            while place != NOBODY:
                flight = state.flights[place]
                if flight.report == report and (flight.track.serial > 0) == confirmed and gathered < _MOST_RIVALS:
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
def _spilling(report: int, target: Any, plot: Any, state: _State, gate: _Gate, confirmed: bool, now: Any) -> int:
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
def _put_back(report: int, gathered: int, plot: Any, state: _State, gate: _Gate, now: Any) -> None:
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
def _observe(reports: _Reports, report: int, state: _State, gate: _Gate, now: Any) -> None:
    plot, dwell, near, first = _load(reports, report, now), now.dwell, state.near[0], reports.starts[report]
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


@part
def _fly(reports: _Reports, start: int, stop: int, state: _State, now: Any, log: _Log) -> None:
    """Gives each flight its targets among `start` to `stop`, and takes them into its path."""
    plots, places, flights = reports.plots, reports.places, state.flights[: state.whole[0].live]
    if now.rules.object_size_m:
        find_hosts(plots, reports.ranged, flights, now)
    for target in range(start, stop):
        if places[target] != NOBODY and flights[places[target]].host != NOBODY:
            land(flights[places[target]], now, state.tracks, log.entries, log.estimates)
            places[target] = flights[places[target]].host
        if places[target] != NOBODY and flights[places[target]].own == NOBODY:  # the spill of a flight that was missed
            places[target] = NOBODY
        if places[target] != NOBODY:
            flight = flights[places[target]]
            if flight.lead == NOBODY or plots.snr_db[target] > plots.snr_db[flight.lead]:
                flight.lead = target
    for target in range(start, stop):
        if places[target] != NOBODY and flights[places[target]].lead == target:
            flight = flights[places[target]]
            sight(flight, plots, reports.ranged[target], not reports.shared[target], now)
            if now.rules.object_size_m and flight.has_metres:
                gather_echoes(plots, reports.ranged, places, start, stop, flight, now)
            fly(flight, now)


@part
def _is_outshone(reports: _Reports, target: int, start: int, stop: int) -> bool:
    """Whether a stronger target of the same report is on the same flight. A number stands once in a report."""
    snr_db = reports.plots.snr_db
    for other in range(start, stop):
        if reports.places[other] == reports.places[target] and (snr_db[other], target) > (snr_db[target], other):
            return True
    return False


@part
def _show(reports: _Reports, report: int, state: _State, now: Any, shown: Shown) -> None:
    plot, start, stop = _load(reports, report, now), reports.starts[report], reports.starts[report + 1]
    for place in range(start, stop):
        show_nothing(shown, place)
        if reports.places[place] == NOBODY or _is_outshone(reports, place, start, stop):
            continue
        flight, target, plots = state.flights[reports.places[place]], now.dwell.targets[place - start], reports.plots
        shown.whole[2, place] = flight.track.lineage if flight.lead == place else 0
        if flight.track.serial:
            target.shared = reports.shared[place]
            show(shown, place, flight.track, target, now)
            show_path(shown, place, flight, plot, not target.shared, now)
            if flight.lead == place and note_sighting(flight.track, now, plots, place):
                enter_shown(flight.track.visit.entry, shown, place, plots, reports.rows[report], now)
                keep_estimate(flight)


@part
def _take_dwell(reports: _Reports, start: int, stop: int, state: _State, now: Any, shown: Shown, log: _Log) -> None:
    whole, cell = state.whole[0], 1.0
    if start < stop:
        plot = reports.ranged[reports.starts[start]]
        whole.has_several_folds |= whole.range_fold > 0 and abs(plot.range_fold / whole.range_fold - 1) > 1e-3
        cell, whole.range_fold = plot.cell, plot.range_fold
    gate = _begin_dwell(state, cell, now, log)
    for report in range(start, stop):
        _bid(reports, report, state, gate, now)
    for place in range(whole.live):
        if state.flights[place].report != NOBODY:
            reports.has_tracks[state.flights[place].report] = True
    # The others come last, since they may be only the spill of these.
    for has_tracks in (True, False):
        for report in range(start, stop):
            if reports.has_tracks[report] == has_tracks:
                _observe(reports, report, state, gate, now)
    _fly(reports, reports.starts[start], reports.starts[stop], state, now, log)
    for report in range(start, stop):
        _show(reports, report, state, now, shown)
    for place in range(whole.live):
        flight = state.flights[place]
        if not flight.track.serial:
            count_miss(flight.track, now)
        elif (flight.track.visit.is_seen or flight.track.visit.is_announced) and is_over(flight.track, now):
            enter_visit(flight, now, state.tracks, log.entries, log.estimates)


@kernel
def _follow(dwells: DwellColumns, reports: _Reports, nows: np.ndarray, state: _State, shown: Shown, log: _Log) -> int:
    """Takes whole dwells, until one needs more room."""
    now, first_pulse = nows[0], reports.plots.first_pulse
    while now.next_dwell < len(dwells.pulses):
        start = stop = now.next_occupied
        while stop < len(reports.rows) and first_pulse[reports.rows[stop]] == dwells.first_pulse[now.next_dwell]:
            stop += 1
        flights = state.whole[0].live + reports.starts[stop] - reports.starts[start]
        if flights > len(state.flights):
            return _NEEDS_FLIGHTS
        if now.entries + flights + state.whole[0].live > len(log.entries):
            return _NEEDS_ENTRIES
        tick(now, dwells, now.next_dwell)
        _take_dwell(reports, start, stop, state, now, shown, log)
        now.next_dwell, now.next_occupied, now.next_target = now.next_dwell + 1, stop, reports.starts[stop]
    return _DONE


@kernel
def _end_all(nows: np.ndarray, state: _State, log: _Log) -> None:
    for place in range(state.whole[0].live):
        land(state.flights[place], nows[0], state.tracks, log.entries, log.estimates)
    state.whole[0].live = 0


class FlightTracks:
    """Numbers its tracks on from the stream's highest."""

    def __init__(self) -> None:
        slots = _MOST_RIVALS + MOST_TARGETS + 1
        near = np.zeros(1, CELL), np.zeros(slots, TRACK), np.zeros(slots, np.int64)
        self._state = _State(np.zeros(0, FLIGHT), np.zeros(0, np.int64), np.zeros(1, _WHOLE), *near)
        self._make_room(self._state.flights)

    def _make_room(self, flights: np.ndarray) -> None:
        room = np.zeros(max(2 * len(flights), _FIRST_ROOM), FLIGHT)
        room[: len(flights)] = flights
        self._state = self._state._replace(flights=room, buckets=np.zeros(len(room), np.int64))

    def _live(self) -> np.ndarray:
        return self._state.flights[: self._state.whole["live"].item()]

    def follow(self, dwells: DwellColumns, plots: Plots, ranged: np.ndarray, nows: np.ndarray, shown: Shown) -> _Log:
        """Fills `shown`. The first `now.entries` of the log are filled."""
        rows = np.flatnonzero(plots.counts)
        work = np.empty(len(ranged), np.int64), np.zeros(len(ranged), bool), np.zeros(len(rows), bool)
        reports = _Reports(plots, rows, np.append(0, np.cumsum(plots.counts[rows])), ranged, *work)
        log = _new_log(3 * len(ranged) + 2 * len(self._live()))
        while need := _follow(dwells, reports, nows, self._state, shown, log):
            if need == _NEEDS_ENTRIES:
                log = _Log._make(map(np.append, log, _new_log(len(log.entries))))
            else:
                self._make_room(self._state.flights)
        return log

    def end(self, nows: np.ndarray) -> _Log:
        """Ends every flight, and returns their last entries as `follow` does."""
        _end_all(nows, self._state, log := _new_log(2 * len(self._live())))
        return log

    def lineages(self) -> np.ndarray:
        return self._live()["track"]["lineage"]

    def to_save(self) -> list[Any]:
        return [self._state.whole.tobytes(), self._live().tobytes()]

    def restore(self, saved: list[Any]) -> None:
        self._state.whole[:] = np.frombuffer(saved[0], _WHOLE)
        self._make_room(np.frombuffer(saved[1], FLIGHT))


def _new_log(size: int) -> _Log:
    return _Log(np.empty(size + 1, ENTRY), np.empty(size + 1, ESTIMATE))
