"""Tracks where reports have ranges, and tracks under a scan."""

from collections import defaultdict

import numpy as np
import pytest
from running import Process, free_endpoint

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.recordings.npz_writer import save_recording
from subbeam.reports.table import ReportTable
from subbeam.scenes.scene import Scene
from subbeam.scenes.scene_file import load_scene
from subbeam.scenes.simulator import Simulator
from subbeam.stages.chain import Chain

LINE = subbeam.Array.named("elan-21l")
RADAR = {"cells": 16, "range_m": 3000, "cell_m": 15, "pulse_rate_hz": 1000, "frequency_hz": 3.05e9}
STEADY = {"model": "fixed", "snr_db": 5}


def run(scene, pulses, array=LINE, first_pulse=0, **settings):
    simulator = Simulator(scene if isinstance(scene, Scene) else Scene.from_mapping(scene), array)
    blocks = simulator.blocks(100, first_pulse + pulses, first_pulse=first_pulse)
    return ReportTable.concatenate([t.published() for t in Chain(simulator.array, Settings(**settings)).run(blocks)])


def by_track(reports):
    tracks = defaultdict(list)
    for report in reports:
        for target in report.targets:
            tracks[target.track].append((report, target))
    return {number: seen for number, seen in tracks.items() if number is not None}


@pytest.mark.parametrize("doppler", [True, False])
def test_a_target_has_one_track_through_twelve_cells(doppler):
    target = {**STEADY, "u": 0.2, "range_m": 3020, "velocity_mps": 150}
    reports = run({**RADAR, "targets": [target]}, 1200, doppler=doppler)
    (seen,) = by_track(reports).values()
    assert len({report.cell for report, _ in seen}) >= 12
    assert len({report.first_pulse for report, _ in seen}) >= 57
    if doppler:
        assert np.mean(np.bincount(reports.columns["first_pulse"] // 20, reports.columns["count"]) == 1) >= 0.92
    report, last = seen[-1]
    assert last.track_range_m == pytest.approx(3020 + 0.15 * (report.first_pulse + 10), abs=1.5 if doppler else 6)
    assert last.track_velocity_mps == pytest.approx(150, abs=0.5 if doppler else 10)  # three folds from the report's
    assert (last.x_m, last.y_m) == pytest.approx(report.range_m * np.array([0.2, 0.96**0.5]), abs=30)


@pytest.mark.parametrize(("doppler", "other_u"), [(True, 0.2), (True, 0.25), (False, 0.3), (False, 0.2)])
def test_two_that_cross_in_range_keep_their_tracks(doppler, other_u):
    going = {**STEADY, "u": 0.2, "range_m": 3020, "velocity_mps": 130}
    coming = {**STEADY, "u": other_u, "range_m": 3200, "velocity_mps": -110}
    tracks = by_track(run({**RADAR, "targets": [going, coming]}, 1400, doppler=doppler))
    moved = sorted(seen[-1][0].range_m - seen[0][0].range_m for seen in tracks.values())
    assert moved == pytest.approx([-110 * 1.34, 130 * 1.34], abs=25)


def test_doppler_alone_keeps_two_equal_echoes_of_a_cell_apart():
    targets = [{**STEADY, "u": 0.1, "doppler_hz": hertz} for hertz in (100, 300)]
    tracks = by_track(run({"pulse_rate_hz": 1000, "targets": targets}, 600, doppler=True))
    assert sorted(sorted({round(report.doppler_hz, -2) for report, _ in seen}) for seen in tracks.values()) == [
        [100],
        [300],
    ]
    assert all(target.track_range_m is None for seen in tracks.values() for _, target in seen)


@pytest.mark.parametrize("ranged", [True, False])
@pytest.mark.parametrize(("absent", "tracks"), [(8, 2), (13, 3)])
def test_tracks_last_from_one_visit_to_the_next_and_coast_by_visits(ranged, absent, tracks):
    rng, chain, numbers = np.random.default_rng(0), Chain(LINE, Settings(dwell=8)), set()
    rates = []
    for dwell in range(15 * (9 + absent)):
        visit, look = divmod(dwell, 15)
        samples = rng.standard_normal((8, 1, 42), np.float32).view(np.complex64)
        if look == 12 or (look == 3 and not 5 <= visit < 5 + absent):
            samples += 5 * LINE.steering(look / 20 - 0.3 + visit / 1000)
        labels = {"range_m": np.array([500.0])} if ranged else {}
        block = PulseBlock(samples=samples, first_pulse=8 * dwell, look=(look / 20 - 0.3, 0.0), cell_labels=labels)
        found = by_track(chain.process(block)[0])
        numbers |= set(found)
        rates += [seen[0][1].track_rate_u for seen in found.values() if look == 12]
    assert len(numbers) == tracks
    assert rates[-1:] == pytest.approx([1e-3 / (15 * 8)], rel=0.4)


def test_a_beam_that_follows_its_target_keeps_the_track():
    rng, chain, numbers = np.random.default_rng(0), Chain(LINE, Settings()), []
    for dwell in range(20):
        samples = rng.standard_normal((20, 1, 42), np.float32).view(np.complex64) + 3 * LINE.steering(dwell / 500)
        block = PulseBlock(samples=samples.astype("c8"), first_pulse=20 * dwell, look=(dwell / 500, 0.0))
        numbers += by_track(chain.process(block)[0])
    assert numbers == [1] * 18


def test_hundreds_of_tracks_keep_their_own_cells():
    scene = {"cells": 600, "cell_m": 15, "targets": [{"count": 2, "separation_bw": 2, "every": 3}]}
    tracks = by_track(run(scene, 120, alpha=1e-3))
    assert len(tracks) == 400
    assert all(len({report.cell for report, _ in seen}) == 1 for seen in tracks.values())


@pytest.mark.slow
def test_every_aircraft_of_the_surveillance_scene_has_one_track():
    scene = load_scene("surveillance")
    tracks = by_track(run(scene, 5000, subbeam.Array.named("elra"), **scene.settings))
    assert sorted(round(seen[-1][1].track_velocity_mps / 5) * 5 for seen in tracks.values()) == [
        -80,
        -70,
        -70,
        -70,
        40,
        65,
    ]


@pytest.mark.slow
def test_shards_give_the_tracks_of_one_process(tmp_path):
    targets = [{**STEADY, "u": u, "range_m": 3020 + 300 * u, "velocity_mps": 120} for u in (0.0, 0.2)]
    scan = {"u": [0, 0.2], "looks": 3, "pulses": 20}
    scene = Scene.from_mapping({**RADAR, "targets": targets, "scan": scan, "clutter": {}})
    simulator, path = Simulator(scene, LINE), tmp_path / "scan.npz"
    save_recording(path, simulator.blocks(100, 900), 900, simulator.array)
    here = subbeam.resolve_file(path, doppler=True, remove_static=True).published()
    assert len(by_track(here)) == 2
    with Process(
        "run", path, "--doppler", "--remove-static", "--shards", "2", "--json", "--reports", free_endpoint()
    ) as process:
        assert process.wait() == 0
        there = [subbeam.Report.from_dict(record) for record in process.records()]
    assert there == list(here)
