"""Ranges, speeds, clutter, scans and untidy noise in the simulator."""

import numpy as np
import pytest

import subbeam
from subbeam.scenes.paths import true_paths
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator
from subbeam.scenes.true_directions import truth_of_columns, truth_of_paths
from subbeam.scenes.truth import truth_columns

LINE, ELRA = subbeam.Array.named("elan-7l"), subbeam.Array.named("elra")
RADAR = {"cells": 8, "range_m": 900, "cell_m": 50, "pulse_rate_hz": 1000, "frequency_hz": 2.99792458e9}
QUIET = {"noise": False, "snr_db": 0}


def simulator(array=LINE, **scene):
    return Simulator(Scene.from_mapping(scene), array)


def correlation(samples, lag):
    return np.mean(samples[lag:] * samples[: len(samples) - lag].conj())


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("where", [{"range_wavelengths": 20}, {"range_m": 2}])
def test_a_near_target_sends_a_spherical_wave(sign, where):
    array = subbeam.Array(subbeam.Array.named("elan-25").positions + np.array([3, 1]), phase_sign=sign)
    target = {"u": 0.5, "v": -0.2, "model": "fixed", **where}
    (samples,) = simulator(array, **QUIET, frequency_hz=RADAR["frequency_hz"], targets=[target]).samples(0, 1)[0]
    offsets = np.pad(array.positions - array.positions.mean(axis=0), [(0, 0), (0, 1)])
    wave = np.exp(-sign * 2j * np.pi * np.linalg.norm(20 * np.array([0.5, -0.2, 0.71**0.5]) - offsets, axis=1))
    assert samples / samples[0] == pytest.approx(wave / wave[0], abs=1e-4)


def test_a_flight_moves_through_the_cells_with_its_doppler():
    made = simulator(**RADAR, **QUIET, targets=[{"range_m": 1000, "velocity_mps": 10, "model": "fixed"}])
    samples = made.samples(1000, 2)[..., 3]
    assert np.abs(samples[0]) == pytest.approx([0, 0, 0.8, 0.2, 0, 0, 0, 0], abs=1e-5)
    assert np.angle(samples[1, 2] / samples[0, 2]) / (2 * np.pi) * 1000 == pytest.approx(-200, abs=0.01)
    assert not made.samples(40_000, 1).any()


def test_the_truth_flies_with_it():
    made = simulator(**RADAR, targets=[{"range_m": 1000, "velocity_mps": 10, "cross_mps": 30}])
    (truth,) = made.truth(10_000)
    assert (truth.cell, truth.range_m, truth.u) == pytest.approx((5, np.hypot(1100, 300), 300 / np.hypot(1100, 300)))
    for told in (truth_of_paths(true_paths(made)), truth_of_columns(truth_columns(made, 12_000))):
        assert told(10_000, 5) == [pytest.approx((truth.u, 0))]
        assert told(10_000, 2) == []


def test_a_scan_steers_the_subarrays_and_the_transmitter():
    scan, target = {"u": [0.1, 0.2], "v": 0.1, "looks": 3, "pulses": 5}, {"u": 0.125, "v": 0.1, "model": "fixed"}
    blocks = list(simulator(ELRA, **QUIET, scan=scan, targets=[target]).blocks(4, 20))
    assert [len(block.samples) for block in blocks] == [4, 1] * 4
    assert [block.look[0] for block in blocks[::2]] == pytest.approx([0.1, 0.15, 0.2, 0.1])
    for block, gain_db in zip(blocks[::2], (-3.01, -3.01, -27.09, -3.01), strict=True):
        expected = 10 ** (gain_db / 20) * ELRA.steering(0.125, 0.1, look=block.look)
        assert block.samples[0, 0] == pytest.approx(expected, abs=1e-3)


def test_clutter_has_its_power_and_a_gaussian_spectrum():
    samples = simulator(cells=60, noise=False, clutter={"snr_db": 20, "spread_cycles": 0.02, "cells": "1-59"}).samples(
        0, 2000
    )
    assert not samples[:, 0].any()
    for lag in (0, 5, 10, 30):
        assert correlation(samples[:, 1:], lag) == pytest.approx(100 * np.exp(-2 * (np.pi * 0.02 * lag) ** 2), abs=2)


def test_filtered_noise_fills_its_share_of_the_band():
    samples = simulator(cells=10, receiver={"noise_band": 0.25}).samples(0, 4000)
    for lag in (0, 1, 2, 4, 6):
        assert correlation(samples, lag) == pytest.approx(np.sinc(0.25 * lag), abs=0.02)


def test_impulses_strike_whole_pulses():
    powers = np.abs(simulator(cells=10, receiver={"impulse_db": 30, "impulse_chance": 0.05}).samples(0, 4000)) ** 2
    loud = powers.mean(axis=(1, 2)) > 30
    assert loud.mean() == pytest.approx(0.05, abs=0.014)
    assert (powers[loud].mean(), powers[~loud].mean()) == pytest.approx((1000, 1), rel=0.04)


def test_any_stretch_is_the_same_however_it_is_reached():
    scene = {**RADAR, "clutter": {}, "receiver": {"noise_band": 0.5, "impulse_db": 20}}
    assert (simulator(**scene).samples(0, 1500)[1300:] == simulator(**scene).samples(1300, 200)).all()


def test_angles_follow_the_mount():
    ring = subbeam.Array(subbeam.Array.named("elan-6").positions / 5, mount="level", heading_deg=30)
    (truth,) = simulator(ring, targets=[{"bearing_deg": 180}]).truth(0)
    assert (truth.u, truth.v) == pytest.approx((0.5, -(0.75**0.5)))


@pytest.mark.parametrize(
    ("scene", "cure"),
    [
        ({"targets": [{"velocity_mps": 1}]}, "without range_m"),
        ({"targets": [{"range_m": 10, "velocity_mps": 1}]}, "pulse_rate_hz"),
        ({"targets": [{"range_m": 10}]}, "frequency_hz"),
        ({**RADAR, "targets": [{"range_m": 10, "cells": 2}]}, "Leave out cells"),
        ({"range_m": 5}, "cell_m"),
        ({"clutter": {"spread_hz": 5}}, "pulse_rate_hz"),
        ({"scan": {"u": [0, 0.5]}}, "scan.looks is missing"),
        ({"scan": {"looks": 4}}, "4 looks along u"),
        ({"scan": {"u": [0, 0.9], "v": 0.9, "looks": 2}}, "visible region"),
        ({"receiver": {"impulse_chance": 0.1}}, "impulse_db"),
    ],
)
def test_what_lacks_something_is_refused_by_name(scene, cure):
    with pytest.raises(subbeam.InputError, match=cure):
        simulator(**scene)
