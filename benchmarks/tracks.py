"""The figures in docs/tracks.md: how well tracks follow, and what they cost.

Run: python benchmarks/tracks.py [PART ...]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import subbeam
from subbeam.core.settings import Settings
from subbeam.scenes.scene import Scene
from subbeam.scenes.scene_file import load_scene
from subbeam.scenes.simulator import Simulator
from subbeam.stages.chain import Chain
from subbeam.stream.wire.entry_packing import pack_entries
from subbeam.stream.wire.report_packing import pack_reports

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import track_cases as cases

ARRAY = subbeam.Array.named("elan-21l")
DWELL, RUNS = 20, 200
PAIR = {"u": -0.2, "count": 2, "separation_bw": 0.5}


def simulated(dwells, seed=0, **scene):
    """Snapshots, and (dwells, targets) true u in the middle of each dwell."""
    simulator = Simulator(Scene.from_mapping({"seed": seed, **scene}), ARRAY)
    middles = np.arange(dwells) * DWELL + (DWELL - 1) / 2
    return simulator.samples(0, dwells * DWELL), simulator.true_directions(middles, 0)[..., 0]


def followed(dwells, seed, memory=0, **scene):
    """Of each target on a track: its dwell, track, nearest true target, and errors with and without smoothing."""
    snapshots, truth = simulated(dwells, seed, **scene)
    reports = subbeam.resolve(snapshots, ARRAY, memory=memory)
    named = reports.target_columns["track"] > 0
    dwell = np.repeat(np.arange(dwells), reports.columns["count"])[named]
    track, smoothed, single = (reports.target_columns[key][named] for key in ("track", "track_u", "u"))
    nearest = abs(smoothed[:, None] - truth[dwell]).argmin(axis=1)
    return dwell, track, nearest, smoothed - truth[dwell, nearest], single - truth[dwell, nearest]


def moving_pair():
    rows = []
    for seed in range(RUNS):
        targets = [{**PAIR, "travel": 0.4, "travel_pulses": 300 * DWELL}]
        dwell, track, _, smoothed, single = followed(300, seed, snr_db=7, targets=targets)
        presence = np.bincount(track[dwell >= 10])[1:].min() / 290
        rows.append((track.max() == 2, presence, np.linalg.norm(smoothed) / np.linalg.norm(single)))
    two, presence, ratio = np.transpose(rows)
    print(f"moving pair: two tracks in {two.sum():.0f} of {RUNS} runs; least presence {presence.min():.1%}; ", end="")
    print(f"error ratio {ratio.mean():.2f}, at worst {ratio.max():.2f}")


def lone_target():
    for snr_db, memory in ((-3, 0), (7, 0), (30, 0), (-3, 100), (-3, 500)):
        runs = (followed(10_000, seed, memory, snr_db=snr_db, targets=[{"u": 0.1}]) for seed in range(10))
        extra = sum(track.max() - 1 for _, track, *_ in runs)
        print(f"one target at {snr_db} dB, memory {memory}: {extra} further tracks in 100,000 dwells")


def crossings():
    for dwells in (100, 300, 1000):
        targets = [{"offset_bw": side, "travel_bw": -2 * side, "travel_pulses": dwells * DWELL} for side in (-1, 1)]
        kept = 0
        for seed in range(RUNS):
            dwell, track, nearest, *_ = followed(dwells, seed, snr_db=7, targets=targets)
            apart = abs(dwell / dwells - 0.5) > 0.25
            kept += len(set(zip(track[apart], nearest[apart], strict=True))) == 2
        print(f"crossing over {dwells} dwells: both keep their tracks in {kept} of {RUNS} runs")


def cost():
    for cells, dwells in ((1, 5000), (1000, 5), (5000, 1)):
        snapshots, _ = simulated(dwells, cells=cells, snr_db=12, targets=[{**PAIR, "cells": f"0-{cells - 1}"}])
        best_s = {True: np.inf, False: np.inf}
        for tracks in [True, False] * 30:
            began_s = time.process_time()
            subbeam.resolve(snapshots, ARRAY, tracks=tracks)
            best_s[tracks] = min(best_s[tracks], time.process_time() - began_s)
        print(f"{cells} cells, {dwells} dwells: tracks cost {1 - best_s[False] / best_s[True]:.1%} of the ", end="")
        print(f"throughput; {1e6 * best_s[True] / cells / dwells:.1f} us a decision with them")


def publishing():
    """The collector's work for a subscriber to `track`, beside the work of the whole chain and of its reports."""
    surveillance = load_scene("surveillance")
    pairs = Scene.from_mapping({"cells": 1000, "snr_db": 12, "targets": [{**PAIR, "cells": "0-999"}]})
    for name, scene, array, pulses in (
        ("surveillance", surveillance, subbeam.Array.named("elra"), 3328),
        ("a pair in each of 1,000 cells", pairs, ARRAY, 400),
    ):
        simulator, settings = Simulator(scene, array), Settings(**scene.settings)
        chain, blocks, spent_s = (
            Chain(simulator.array, settings),
            list(simulator.blocks(settings.dwell, pulses)),
            [0, 0],
        )
        for index, block in enumerate(blocks):
            began_s = time.process_time()
            tables = [table.published() for table in chain.process(block)]
            [pack_reports(table, 128) for table in tables]
            middle_s = time.process_time()
            [pack_entries(each.stream, each.columns(), 128) for table in tables for each in table.entries]
            if index > len(blocks) // 3:
                spent_s = [spent_s[0] + middle_s - began_s, spent_s[1] + time.process_time() - middle_s]
        print(f"{name}: publishing the tracks takes {spent_s[1] / sum(spent_s):.1%} of the processor's time")


def covariances():
    for name, array, doppler, flying in (
        ("a line", cases.LINE, True, {}),
        ("a plane", cases.PLANE, True, {}),
        ("a line without doppler", cases.LINE, False, {}),
        ("a line, in a turn of 3 degrees a second", cases.LINE, True, {"turn_deg_per_s": 3, "turn_s": 4}),
    ):
        runs = [cases.straight_flights(seed, array, doppler, 40, 0.3, **flying) for seed in range(100, 120)]
        tracks = sum(len(cases.by_track(reports.tracks())) for _, reports in runs)
        print(f"{name}: {tracks} tracks of 40; mean normalised square {cases.mean_normalised_square(runs):.2f}")


def turning():
    _, reports = cases.turning_antenna(20, seed=100)
    print("20 turns beside a jammer:", ["".join(e.state[0] for e in each) for each in cases.by_track(reports.tracks())])
    tracks = cases.by_track(cases.turning_vehicle(seed=100).tracks())
    error_deg = np.sqrt(np.mean([(entry.bearing_deg - 75) ** 2 for entry in tracks[0]]))
    print(f"a ring on a vehicle: {len(tracks)} track; bearing error {error_deg:.2f} degrees RMS")


def pulse_rates():
    counts, errors = [], []
    for seed in range(100, 110):
        movers, reports = cases.three_rates(10, 30, seed)
        counts.append(len(cases.by_track(reports.tracks())))
        for entry in reports.tracks():
            truth = cases.nearest(movers, entry)
            range_m = np.linalg.norm(truth[:3])
            errors.append((entry.range_m - range_m, (entry.velocity_mps or np.nan) - truth[:3] @ truth[3:] / range_m))
    print(f"ten aircraft under three rates: {counts} tracks; largest errors {np.nanmax(np.abs(errors), 0).round(1)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (cost, publishing, moving_pair, lone_target, crossings, covariances, turning, pulse_rates):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
