"""Takes the flights through a block of dwells."""

from typing import Any

import numpy as np

from subbeam.core.settings import MOST_TARGETS
from subbeam.simd.jit import kernel, part
from subbeam.tracks.association import NOBODY, TRACK
from subbeam.tracks.clock import DwellColumns, tick
from subbeam.tracks.flights.objects import find_hosts, gather_echoes
from subbeam.tracks.flights.pairing import (
    FLEET_TOTALS,
    MOST_RIVALS,
    Fleet,
    Log,
    RangedReports,
    begin_dwell,
    bid,
    load_report,
    observe,
)
from subbeam.tracks.flights.radial import FLIGHT
from subbeam.tracks.flights.sightings import enter_visit, fly, keep_estimate, land, show_path, sight
from subbeam.tracks.lifetime import CELL, count_miss
from subbeam.tracks.plots import Plots, Shown, enter_shown, show, show_nothing
from subbeam.tracks.records import ENTRY, ESTIMATE
from subbeam.tracks.visits import is_over, note_sighting

_FIRST_ROOM = 64
_DONE, _NEEDS_ENTRIES, _NEEDS_FLIGHTS = range(3)


@part
def _fly(reports: RangedReports, start: int, stop: int, state: Fleet, now: Any, log: Log) -> None:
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
def _is_outshone(reports: RangedReports, target: int, start: int, stop: int) -> bool:
    """Whether a stronger target of the same report is on the same flight. A number stands once in a report."""
    snr_db = reports.plots.snr_db
    for other in range(start, stop):
        if reports.places[other] == reports.places[target] and (snr_db[other], target) > (snr_db[target], other):
            return True
    return False


@part
def _show(reports: RangedReports, report: int, state: Fleet, now: Any, shown: Shown) -> None:
    plot, start, stop = load_report(reports, report, now), reports.starts[report], reports.starts[report + 1]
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
def _take_dwell(reports: RangedReports, start: int, stop: int, state: Fleet, now: Any, shown: Shown, log: Log) -> None:
    whole, cell = state.whole[0], 1.0
    if start < stop:
        plot = reports.ranged[reports.starts[start]]
        whole.has_several_folds |= whole.range_fold > 0 and abs(plot.range_fold / whole.range_fold - 1) > 1e-3
        cell, whole.range_fold = plot.cell, plot.range_fold
    gate = begin_dwell(state, cell, now, log)
    for report in range(start, stop):
        bid(reports, report, state, gate, now)
    for place in range(whole.live):
        if state.flights[place].report != NOBODY:
            reports.has_tracks[state.flights[place].report] = True
    # The others come last, since they may be only the spill of these.
    for has_tracks in (True, False):
        for report in range(start, stop):
            if reports.has_tracks[report] == has_tracks:
                observe(reports, report, state, gate, now)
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
def _follow(
    dwells: DwellColumns, reports: RangedReports, nows: np.ndarray, state: Fleet, shown: Shown, log: Log
) -> int:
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
def _end_all(nows: np.ndarray, state: Fleet, log: Log) -> None:
    for place in range(state.whole[0].live):
        land(state.flights[place], nows[0], state.tracks, log.entries, log.estimates)
    state.whole[0].live = 0


class FlightTracks:
    """Numbers its tracks on from the stream's highest."""

    def __init__(self) -> None:
        slots = MOST_RIVALS + MOST_TARGETS + 1
        near = np.zeros(1, CELL), np.zeros(slots, TRACK), np.zeros(slots, np.int64)
        self._state = Fleet(np.zeros(0, FLIGHT), np.zeros(0, np.int64), np.zeros(1, FLEET_TOTALS), *near)
        self._make_room(self._state.flights)

    def _make_room(self, flights: np.ndarray) -> None:
        room = np.zeros(max(2 * len(flights), _FIRST_ROOM), FLIGHT)
        room[: len(flights)] = flights
        self._state = self._state._replace(flights=room, buckets=np.zeros(len(room), np.int64))

    def _live(self) -> np.ndarray:
        return self._state.flights[: self._state.whole["live"].item()]

    def follow(self, dwells: DwellColumns, plots: Plots, ranged: np.ndarray, nows: np.ndarray, shown: Shown) -> Log:
        """Fills `shown`. The first `now.entries` of the log are filled."""
        rows = np.flatnonzero(plots.counts)
        work = np.empty(len(ranged), np.int64), np.zeros(len(ranged), bool), np.zeros(len(rows), bool)
        reports = RangedReports(plots, rows, np.append(0, np.cumsum(plots.counts[rows])), ranged, *work)
        log = _new_log(3 * len(ranged) + 2 * len(self._live()))
        while need := _follow(dwells, reports, nows, self._state, shown, log):
            if need == _NEEDS_ENTRIES:
                log = Log._make(map(np.append, log, _new_log(len(log.entries))))
            else:
                self._make_room(self._state.flights)
        return log

    def end(self, nows: np.ndarray) -> Log:
        """Ends every flight, and returns their last entries as `follow` does."""
        _end_all(nows, self._state, log := _new_log(2 * len(self._live())))
        return log

    def lineages(self) -> np.ndarray:
        return self._live()["track"]["lineage"]

    def to_save(self) -> list[Any]:
        return [self._state.whole.tobytes(), self._live().tobytes()]

    def restore(self, saved: list[Any]) -> None:
        self._state.whole[:] = np.frombuffer(saved[0], FLEET_TOTALS)
        self._make_room(np.frombuffer(saved[1], FLIGHT))


def _new_log(size: int) -> Log:
    return Log(np.empty(size + 1, ENTRY), np.empty(size + 1, ESTIMATE))
