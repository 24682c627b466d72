"""Formations that no single dwell resolves, counted along their tracks."""

import numpy as np
import pytest
from pooled_cases import DWELL, LINE, by_visit, formations, heard, last_counts
from trials import margin

import subbeam
from subbeam.tracks.pooled.formations import FORMATION
from subbeam.tracks.pooled.states import States


@pytest.mark.parametrize(("apart_bw", "snr_db", "chance"), [(0.25, -6, 0.92), (0.1, 0, 0.90)])
def test_a_weak_pair_is_counted_after_ten_visits(apart_bw, snr_db, chance):
    reports = formations([0, apart_bw], snr_db, 10, 300)
    assert np.mean(reports.columns["count"] == 2) < 0.3
    assert np.mean(last_counts(reports, 10) == 2) > chance - margin(chance, 300)
    spreads_bw = by_visit(reports, "track_spread_u", 10)[-1] / LINE.beamwidth
    assert np.nanmedian(spreads_bw) == pytest.approx(apart_bw / 2, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 40])
def test_a_lone_aircraft_that_weaves_before_an_imperfect_array_is_seldom_ever_a_formation(snr_db):
    counts = by_visit(formations([0.0], snr_db, 100, 80, weave_bw=0.4, errors_db=-20), "track_count", 100)
    assert np.mean((counts > 1).any(axis=(0, 2))) < 0.05 + margin(0.05, 80)
    assert np.sum(counts > 1) < 0.02 * np.sum(counts > 0)


@pytest.mark.parametrize(("aircraft", "snr_db"), [(2, 10), (3, 10), (4, 25)])
def test_three_and_four_are_told_from_a_pair(aircraft, snr_db):
    counts = last_counts(formations(0.35 * np.arange(aircraft), snr_db, 32, 30, errors_db=-25), 32)
    assert np.mean(counts == aircraft) > 0.6
    assert np.mean(counts > aircraft) < 0.05 + margin(0.05, 30)


def test_a_planar_array_gives_the_spread_along_each_axis():
    plane = subbeam.Array.named("elan-25")
    reports = formations([0, 0.2j], 0, 20, 30, array=plane)
    across, up = (np.nanmedian(by_visit(reports, f"track_spread_{axis}", 20)[-1]) / plane.beamwidth for axis in "uv")
    assert up == pytest.approx(0.1, rel=0.3)
    assert across < 0.04


def test_the_count_follows_a_formation_that_forms_and_splits():
    visits = np.arange(130)[:, None, None]
    apart_bw = 0.15 * (visits >= 40) + np.maximum(visits - 70, 0) / 15
    counts = by_visit(formations(apart_bw * [0, 1], 3, 130, 30), "track_count", 130)
    over_one = (counts > 1).any(axis=2).sum(axis=1) / (counts > 0).any(axis=2).sum(axis=1).clip(1)
    assert over_one[10:40].mean() < 0.05
    together = np.nansum(counts[52:70], axis=2)  # a dwell that resolves them gives each track 1
    assert np.mean(together[together > 0] == 2) > 0.85
    assert over_one[110:].mean() < 0.05


def test_the_count_does_not_depend_on_how_the_stream_is_cut():
    rng = np.random.default_rng(0)
    pair = np.exp(2j * np.pi * rng.random((30, 1, 3, 2))) @ LINE.steering([0.1, 0.115])
    snapshots, resolver = heard(rng, pair.repeat(DWELL, axis=1)), subbeam.Resolver(LINE)
    whole = list(subbeam.resolve(snapshots, LINE))
    assert whole == [report for piece in np.array_split(snapshots, 17) for report in resolver.push(piece)]
    assert sum(target.track_count or 0 for target in whole[-1].targets) == 2


def test_the_records_of_ended_tracks_are_used_again():
    states = States(FORMATION)
    for first in range(1, 3000, 3):
        lineages = np.arange(first, first + 5)
        assert len(set(states.slots(lineages))) == 5
        states.free_the_ended(lineages.copy)
    assert len(states.records) < 200
