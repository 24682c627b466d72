"""The entries of tracks, and what a track's number stands for."""

import copy
import json
import pickle

import numpy as np
import pytest
from made_up_reports import made_up
from track_cases import LINE, RING, Mover, bursts, by_track, noise, pushed

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.scenes.scene_file import load_scene
from subbeam.scenes.simulator import Simulator
from subbeam.stages.chain import Chain
from subbeam.tracks.keeper import TrackKeeper, _dwells_of

CELLS_M = 5000 + 100.0 * np.arange(8)


def states(entries):
    return "".join(entry.state[0] for entry in entries)


def echo(rng, u, pulses=16, cells=1):
    return noise(rng, pulses, cells, LINE.channels) + 3 * noise(rng, pulses, cells, 1) * LINE.steering(u)


def test_a_track_is_new_once_and_has_an_entry_in_each_dwell_until_it_ends():
    table, covariance = made_up([[0.1]] * 5 + [[]] * 2 + [[0.1]] + [[]] * 6)
    reports = TrackKeeper(LINE, Settings(coast_dwells=3)).update(table, covariance)
    entries = reports.tracks()
    assert states(entries) == "nssccscccce"
    assert [entry.first_pulse for entry in entries] == list(range(40, 260, 20))
    assert {(entry.track, entry.born_pulse, entry.count, entry.range_m) for entry in entries} == {(1, 40, 1, None)}
    target = reports[4].targets[0]
    assert (entries[2].u, entries[2].sigma_u, entries[2].run) == (
        target.track_u,
        target.track_sigma_u,
        target.track_run,
    )
    assert entries[4].sigma_u > entries[3].sigma_u > entries[2].sigma_u
    assert [subbeam.TrackState.from_dict(json.loads(json.dumps(each.to_dict()))) for each in entries] == entries


@pytest.mark.parametrize("ranged", [True, False])
@pytest.mark.parametrize("dwells_per_look", [1, 3])
def test_under_a_scan_a_track_has_one_entry_for_each_pass_however_many_looks_see_it(ranged, dwells_per_look):
    rng, resolver, entries = np.random.default_rng(0), subbeam.Resolver(LINE, dwell=16), []
    scan = 9 * dwells_per_look * 16
    for visit in range(9 * 14):
        look = visit % 9 / 10 - 0.4
        samples = echo(rng, 0.02, 16 * dwells_per_look)
        if abs(look) > 0.15 or visit // 9 in (8, 9):
            samples = noise(rng, *samples.shape)
        entries += resolver.push(samples, look=look, range_m=900 if ranged else None).tracks()
    (track,) = by_track(entries)
    later = [entry for entry in track if entry.first_pulse >= 3 * scan]
    assert [entry.first_pulse // scan for entry in later] == list(range(3, 14))
    assert states(later) == "sssssccssss"


@pytest.mark.slow
def test_each_aircraft_of_surveillance_has_one_entry_for_each_scan():
    scene = load_scene("surveillance")
    simulator, scan = Simulator(scene, subbeam.Array.named("elra")), 13 * 32
    tables = Chain(simulator.array, Settings(**scene.settings)).run(simulator.blocks(100, 7 * scan))
    tracks = by_track(ReportTable.concatenate(list(tables)).tracks())
    assert len(tracks) == 6
    for *visits, last in tracks:
        assert (visits[0].state, last.state) == ("new", "ended")
        assert set(states(visits[1:])) <= set("sc")
        assert [entry.first_pulse // scan for entry in visits] == list(range(7 - len(visits), 7))


def test_no_number_comes_again_after_a_retune_or_when_ranges_appear():
    rng, resolver, entries = np.random.default_rng(1), subbeam.Resolver(LINE, dwell=16), []
    for keys in ({}, {"frequency_hz": 2.9e9}, {"range_m": [700.0]}, {"heading_deg": 10}, {}):
        entries += resolver.push(echo(rng, 0.3, 16 * 5), **keys).tracks()
    tracks = by_track(entries + resolver.finish().tracks())
    assert [states(track) for track in tracks] == ["nsse"] * 3 + ["nsssssss" + "e"]


def test_a_stream_that_comes_back_goes_on_with_its_numbers():
    rng, chain = np.random.default_rng(2), Chain(LINE, Settings(dwell=16))
    blocks = [
        PulseBlock(samples=echo(rng, 0.3, 80).astype("c8"), stream=name, first_pulse=first_pulse)
        for name, first_pulse in (("a", 0), ("b", 0), ("a", 80))
    ]
    entries = [entry for table in chain.run(blocks) for entry in table.tracks()]
    assert [(entry.stream, entry.track) for entry in entries if entry.state == "new"] == [("a", 1), ("b", 1), ("a", 2)]
    assert [(entry.stream, entry.track) for entry in entries if entry.state == "ended"] == [("a", 1), ("b", 1)]


@pytest.mark.parametrize(("may_be_late", "expected"), [(False, "nsse" + "nss"), (True, "nss" + "s" * 5)])
def test_pulse_numbers_that_go_back_start_afresh_unless_a_shard_may_be_late(may_be_late, expected):
    table, covariance = made_up([[0.1]] * 5)
    table, keeper = (
        TrackKeeper(LINE, Settings(), is_shard=True).update(table, covariance),
        TrackKeeper(LINE, Settings()),
    )
    entries = [entry for _ in range(2) for entry in keeper.follow(table, _dwells_of(table), may_be_late).tracks()]
    assert states(entries) == expected


def test_two_files_of_one_name_give_different_runs_and_one_file_the_same(tmp_path):
    def run(seed):
        np.save(tmp_path / "a.npy", echo(np.random.default_rng(seed), 0.3, 200))
        (found,) = {entry.run for entry in subbeam.resolve_file(tmp_path / "a.npy", LINE).tracks()}
        return found

    assert run(0) == run(0) != run(1)


@pytest.mark.parametrize("seed", range(4))
def test_no_report_has_one_number_twice(seed):
    movers = [Mover.at(5330 + 40 * index, 10 + 3 * index, (0, 25, 0), snr_db=12) for index in range(3)]
    for report in pushed(bursts(movers, 60, range_m=CELLS_M, idle_s=0.1, seed=seed), alpha=0.3):
        numbers = [target.track for target in report.targets if target.track]
        assert len(numbers) == len(set(numbers))


@pytest.mark.parametrize("hits", [1, 2, 3, 5])
@pytest.mark.parametrize("pause", [0, 2, 6])
def test_a_young_track_on_a_small_ring_does_not_jump_to_another_source(hits, pause):
    first, other = ([(np.sin(bearing), np.cos(bearing))] for bearing in np.radians([40, 60]))
    table, covariance = made_up([first] * hits + [[]] * pause + [other] * 5, sigma=0.01)
    entries = TrackKeeper(RING, Settings()).update(table, covariance).tracks()
    tracks = [[entry.bearing_deg for entry in track if entry.state != "coasting"] for track in by_track(entries)]
    assert [np.ptp(bearings) < 1 for bearings in tracks] == [True] * (1 + (hits >= 3))
    assert tracks[-1][-1] == pytest.approx(60)


@pytest.mark.parametrize(("coast_dwells", "tracks"), [(10, 0), (50, 1)])
def test_a_beacon_gets_a_track_if_tracks_may_coast_for_long(coast_dwells, tracks):
    table, covariance = made_up(([[0.1]] + [[]] * 9) * 6)
    assert (
        len(by_track(TrackKeeper(LINE, Settings(coast_dwells=coast_dwells)).update(table, covariance).tracks()))
        == tracks
    )


def test_a_report_that_may_be_interference_starts_no_track_but_goes_on_one():
    table, covariance = made_up([[0.1]] * 14)
    table.columns["flags"][np.r_[0:6, 10:14]] = Flag.INTERFERENCE
    entries = TrackKeeper(LINE, Settings()).update(table, covariance).tracks()
    assert (states(entries), entries[0].first_pulse, entries[-1].flags) == ("nsssss", 160, ["interference"])


@pytest.mark.parametrize("twin", [copy.deepcopy, copy.copy, lambda resolver: pickle.loads(pickle.dumps(resolver))])
@pytest.mark.parametrize("settings", [{}, {"doppler": True, "remove_static": True}, {"self_calibrate": True}])
def test_a_copy_of_a_resolver_goes_on_as_it_would_have(twin, settings):
    blocks = list(bursts([Mover.at(5330, 10, (0, 25, 0))], 10, range_m=CELLS_M if settings else None))
    keys = {"pulse_rate_hz": 2000, "range_m": blocks[0][1]["range_m"]}
    resolver = subbeam.Resolver(LINE, dwell=16, **keys, **settings)
    for samples, _ in blocks[:7]:
        resolver.push(samples)
    other = twin(resolver)
    for samples, _ in blocks[7:]:
        ours, theirs = resolver.push(samples), other.push(samples)
        assert (ours, ours.tracks()) == (theirs, theirs.tracks())
    assert len(ours.tracks()) == 1
    assert pickle.loads(pickle.dumps(ours)).tracks() == ours.tracks()


@pytest.mark.parametrize(
    "settings", [{}, {"doppler": True}, {"doppler": True, "max_range_m": 2e5, "object_size_m": 30}]
)
def test_tracks_that_were_saved_go_on_as_they_would_have(settings):
    blocks = list(bursts([Mover.at(5330, 10, (0, 25, 0))], 12, range_m=CELLS_M if settings else None))
    resolver, other = (subbeam.Resolver(LINE, dwell=16, **settings) for _ in range(2))
    for samples, keys in blocks[:8]:
        resolver.push(samples, **keys)
        other.push(samples, **keys)
    tracks = other._chain.tester._keeper.tracks
    saved, numbers = tracks.to_save(), tracks.numbers
    tracks.end()
    tracks.ended.clear()
    tracks.restore(saved, numbers)
    for samples, keys in blocks[8:]:
        assert [each.state for each in other.push(samples, **keys).tracks()] == ["seen"]
        resolver.push(samples, **keys)
    assert resolver.finish().tracks() == other.finish().tracks()
