"""Each feature of the simulator against the covariance, or the samples, that its formula gives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

from subbeam import Array
from subbeam.scenes.hardware import dipole_impedances
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator
from subbeam.scenes.truth import truth_columns

PULSES = 20_000
LINE, PLANE, ELRA = map(Array.named, ("elan-7l", "elan-6", "elra"))


def simulator(array=LINE, **keys):
    return Simulator(Scene.from_mapping({"snr_db": 0, **keys}), array)


def samples(array=LINE, pulses=PULSES, **keys):
    return simulator(array, **keys).samples(0, pulses)[:, 0].astype(complex)


def point(array, u, v=0.0):
    return np.exp(-2j * np.pi * array.positions @ [u, v])


def outer(vector):
    return np.outer(vector, vector.conj())


def assert_covariance(snapshots, expected):
    """An entry's standard error is sqrt(C_ii C_kk / pulses). Four of them are passed once in 10^7."""
    sizes = np.sqrt(np.diag(expected).real)
    measured = snapshots.T @ snapshots.conj() / len(snapshots)
    assert np.max(np.abs(measured - expected) / np.outer(sizes, sizes)) < 4 / np.sqrt(len(snapshots))


def test_targets_share_the_snr_and_noise_is_white_and_circular():
    snapshots = samples(snr_db=7, noise_power=3, targets=[{"u": 0.3}, {"u": -0.1, "relative_db": -10}])
    signal = (outer(point(LINE, 0.3)) + 0.1 * outer(point(LINE, -0.1))) / 1.1
    assert_covariance(snapshots, 3 * (10**0.7 * signal + np.eye(7)))
    assert np.abs(snapshots.T @ snapshots).max() / PULSES < 6 * 3 * (10**0.7 + 1) / np.sqrt(PULSES)


def test_degrees_become_direction_cosines():
    (target,) = simulator(PLANE, targets=[{"azimuth_deg": 30, "elevation_deg": 60}]).truth(0)
    assert (target.u, target.v) == pytest.approx((0.25, 0.75**0.5))


def test_the_opposite_sign_convention_mirrors_the_samples():
    keys = {"noise": False, "targets": [{"u": 0.3, "model": 1}], "pulses": 1}
    assert samples(replace(LINE, phase_sign=1), **keys)[0] == pytest.approx(point(LINE, -0.3), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "mean", "fourth_moment"),
    [(1, 1, 1), (2, np.exp(-(np.radians(45) ** 2) / 4), 1), (3, 0, 1), (4, 0, 2)],
)
def test_the_four_signal_models_have_their_moments(model, mean, fourth_moment):
    amplitudes = samples(noise=False, targets=[{"model": model}])[:, 0]
    margin = 4 / np.sqrt(PULSES)
    assert amplitudes.mean() == pytest.approx(mean, abs=margin)
    assert np.mean(np.abs(amplitudes) ** 2) == pytest.approx(1, abs=margin)
    assert np.mean(np.abs(amplitudes) ** 4) == pytest.approx(fourth_moment, abs=margin * 20**0.5)


def test_doppler_turns_a_fixed_amplitude():
    target = {"model": "fixed", "doppler_hz": 30, "phase_deg": 90}
    amplitudes = samples(noise=False, pulse_rate_hz=1000, targets=[target])[:, 0]
    assert amplitudes == pytest.approx(1j * np.exp(2j * np.pi * 0.03 * np.arange(PULSES)), abs=1e-5)


@pytest.mark.parametrize("kind", ["targets", "jammers"])
def test_a_strip(kind):
    apart = LINE.positions[:, None, 0] - LINE.positions[:, 0]
    expected = 10 * np.sinc(2 * apart * 0.15) * outer(point(LINE, -0.4)) + np.eye(7)
    assert_covariance(samples(**{kind: [{"u": -0.4, "half_width": 0.15, "snr_db": 10}]}), expected)


@pytest.mark.parametrize("kind", ["targets", "jammers"])
def test_a_disc(kind):
    t = 2 * np.pi * 0.12 * np.linalg.norm(PLANE.positions[:, None] - PLANE.positions, axis=-1) + 1e-12
    expected = 10 * 2 * j1(t) / t * outer(point(PLANE, 0.2, -0.3)) + np.eye(6)
    assert_covariance(samples(PLANE, **{kind: [{"u": 0.2, "v": -0.3, "half_width": 0.12, "snr_db": 10}]}), expected)


def test_bandwidth_averages_the_covariance_over_frequency():
    band = np.mean([outer(point(PLANE, 0.6 * f, 0.5 * f)) for f in np.linspace(0.8, 1.2, 2001)], axis=0)
    snapshots = samples(PLANE, snr_db=10, targets=[{"u": 0.6, "v": 0.5}], receiver={"half_bandwidth": 0.2})
    assert_covariance(snapshots, 10 * band + np.eye(6))


def test_coupling_from_an_impedance_matrix():
    impedances = np.diag(np.full(7, 70 + 40j)) + np.diag(np.full(6, -12 - 30j), 1) + np.diag(np.full(6, 5j), -1)
    coupling = 50 * np.linalg.inv(impedances + 50 * np.eye(7))
    alone = 50 / (120 + 40j)
    receiver = {"impedance_ohm": impedances.tolist(), "load_ohm": 50}
    expected = 10 * outer(coupling @ point(LINE, 0.3) / alone) + np.eye(7)
    assert_covariance(samples(snr_db=10, targets=[{"u": 0.3}], receiver=receiver), expected)


def test_dipoles_have_the_textbook_impedances_and_a_matched_load():
    impedances = dipole_impedances(LINE.positions)
    assert impedances[0, :3] == pytest.approx([73.1 + 42.5j, -12.5 - 29.9j, 4.0 + 17.7j], abs=0.1)
    coupling = 2 * 73.08 * np.linalg.inv(impedances + (73.08 - 42.52j) * np.eye(7))
    snapshots = samples(snr_db=10, targets=[{"u": 0.3}], receiver={"coupling": "dipoles"})
    assert_covariance(snapshots, 10 * outer(coupling @ point(LINE, 0.3)) + np.eye(7))


def test_subarrays_are_sums_of_their_steered_elements():
    look, direction = np.array([0.2, 0.1]), np.array([0.23, 0.08])
    steered = np.exp(2j * np.pi * (ELRA.elements - np.repeat(ELRA.positions, 8, axis=0)) @ look)
    response = (np.exp(-2j * np.pi * ELRA.elements @ direction) * steered).reshape(24, 8).mean(axis=1)
    snapshots = samples(ELRA, look=look, targets=[{"u": 0.23, "v": 0.08}])
    assert np.ptp(np.abs(response)) > 0.1
    assert_covariance(snapshots, outer(response) + np.eye(24))


def gains(array, **receiver):
    return samples(array, 1, noise=False, targets=[{"model": 1}], receiver=receiver)[0]


def test_channel_errors_have_their_stated_sizes():
    array, margin = Array.named("elan-2000l"), 4 / np.sqrt(2000)
    assert np.std(20 * np.log10(np.abs(gains(array, gain_sigma_db=2)))) == pytest.approx(2, rel=margin)
    assert np.std(np.angle(gains(array, phase_sigma_deg=9), deg=True)) == pytest.approx(9, rel=margin)
    assert np.mean(np.abs(gains(array, channel_error_db=-20) - 1) ** 2) == pytest.approx(0.01, rel=margin)


def test_element_errors_average_out_in_a_subarray():
    keys = {"noise": False, "targets": [{"model": 1}], "receiver": {"element_error_db": -10}}
    errors = np.array([samples(ELRA, 1, seed=seed, **keys) - 1 for seed in range(40)])
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(0.1 / 8, rel=4 / np.sqrt(errors.size))


def test_channel_errors_stay_the_same_from_pulse_to_pulse():
    receiver = {"gain_sigma_db": 2, "phase_sigma_deg": 20}
    expected = 10 * outer(gains(LINE, **receiver) * point(LINE, 0.3)) + np.eye(7)
    assert_covariance(samples(snr_db=10, targets=[{"u": 0.3}], receiver=receiver), expected)


def test_unequal_noise_is_uniform_within_its_spread():
    powers = np.mean(np.abs(samples(Array.named("elan-200l"), 5000, receiver={"noise_spread": 0.25})) ** 2, axis=0)
    assert np.abs(powers - 1).max() < 0.25 + 1.25 * 4 / np.sqrt(5000)
    assert powers.std() == pytest.approx(0.25 / 3**0.5, rel=4 * np.sqrt(0.2 / 200))


def test_quantisation_adds_a_sixth_of_the_step_squared():
    snapshots = samples(targets=[{"u": 0.3}], receiver={"step": 1.25})
    assert np.all(snapshots.view(float) % 1.25 == 0)
    assert_covariance(snapshots, outer(point(LINE, 0.3)) + (1 + 1.25**2 / 6) * np.eye(7))


def test_clipping_at_the_rms_leaves_the_power_of_a_clipped_gaussian():
    snapshots = samples(noise_power=2, receiver={"clip_rms": 1})
    assert np.abs(snapshots.view(float)).max() == 1
    assert_covariance(snapshots, 2 * (1 - np.sqrt(2 / np.pi / np.e)) * np.eye(7))


def test_three_bits_give_eight_levels():
    parts = samples(noise_power=2, receiver={"clip_rms": 1, "bits": 3}).view(float)
    assert np.unique(parts.round(5)) == pytest.approx(np.linspace(-1, 1, 8), abs=1e-5)


def test_a_moving_target_is_where_its_truth_says():
    moving = simulator(noise=False, targets=[{"u": 0.1, "model": 1, "travel": 0.2, "travel_pulses": 100}])
    for pulse, u in ((0, 0.1), (25, 0.15), (100, 0.3), (175, 0.15), (10**9, 0.1)):
        assert moving.truth(pulse)[0].u == pytest.approx(u)
        assert moving.samples(pulse, 1)[0, 0] == pytest.approx(point(LINE, u), abs=1e-5)
    columns = truth_columns(moving, 101)
    assert columns["path_u"][:, 0] == pytest.approx(0.1 + 0.002 * columns["path_pulse"])


def test_a_mirror_image_is_coherent_with_its_target():
    target = {"u": 0.1, "v": 0.04, "reflection": 0.8, "height_wavelengths": 3}
    both = point(PLANE, 0.1, 0.04) - 0.8 * np.exp(-4j * np.pi * 3 * 0.04) * point(PLANE, 0.1, -0.04)
    assert_covariance(samples(PLANE, snr_db=10, targets=[target]), 10 * outer(both) + np.eye(6))
    assert [found.v for found in simulator(PLANE, targets=[target]).truth(0)] == [0.04, -0.04]


def test_cells_are_independent_and_jammers_fill_them_all():
    keys = {"cells": 3, "targets": [{"u": 0.3, "cells": [0, 2]}], "jammers": [{"u": -0.5, "snr_db": 0}]}
    expected = np.kron(np.diag([1, 0, 1]), outer(point(LINE, 0.3)))
    expected += np.kron(np.eye(3), outer(point(LINE, -0.5)) + np.eye(7))
    assert_covariance(simulator(**keys).samples(0, PULSES).reshape(PULSES, -1), expected)


def test_target_free_snapshots_keep_the_jammer_and_share_no_noise():
    scene = Scene.from_mapping({"targets": [{"u": 0.3}], "jammers": [{"u": -0.5, "snr_db": 0}]})
    free, full = (Simulator(scene, LINE, targets=on).samples(0, PULSES)[:, 0] for on in (False, True))
    assert_covariance(free, outer(point(LINE, -0.5)) + np.eye(7))
    assert np.abs(free.T @ full.conj()).max() / PULSES < 4 * np.sqrt(2 * 12 / PULSES)


@pytest.mark.parametrize("length", [1, 37, 2500, 9999])
def test_the_samples_do_not_depend_on_the_blocks(length):
    keys = {"cells": 2, "targets": [{"travel": 0.2, "travel_pulses": 900, "half_width": 0.05}]}
    blocks = list(simulator(**keys).blocks(length, 5000))
    assert np.array_equal(np.concatenate([block.samples for block in blocks]), simulator(**keys).samples(0, 5000))
    assert [block.end for block in blocks] == [False] * (len(blocks) - 1) + [True]
    assert not np.array_equal(simulator(seed=1, **keys).samples(0, 1), blocks[0].samples[:1])
