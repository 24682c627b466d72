"""The figures in docs/tracks.md: how well tracks follow, and what they cost. Run: python benchmarks/tracks.py"""

import time

import numpy as np

import subbeam
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator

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


if __name__ == "__main__":
    for part in (cost, moving_pair, lone_target, crossings):
        part()
