"""The whole field of view, and the flags."""

from dataclasses import replace

import numpy as np
import pytest
from trials import directions, gaussian, score, snapshots, trial

import subbeam
from subbeam import Array

LINE = Array.named("elan-21l")


def resolved(us, snr_db, array=LINE, trials=500, settings=None, **scene):
    rng = np.random.default_rng(0)
    truth = np.zeros((trials, len(us), 2))
    truth[..., 0] = np.array(us) + rng.uniform(-0.005, 0.005, (trials, 1))
    reports = subbeam.resolve(snapshots(rng, array, truth, snr_db, **scene), array, **(settings or {}))
    return reports, truth


def share(reports, flag):
    return np.mean([flag in report.flags for report in reports])


@pytest.mark.parametrize(
    ("us", "snr_db", "powers_db", "settings"),
    [
        pytest.param([-0.6, -0.555, 0.3, 0.345], 13, None, {}, id="two groups"),
        pytest.param([0.1, 0.235], 50, [0, -50], {}, id="in a strong target's sidelobe"),
        pytest.param([0.93, 0.975], 15, None, {}, id="near endfire"),
        pytest.param([0.28, 0.325], 10, None, {"look": 0.2, "search_radius": 0.1}, id="across the sector's edge"),
        pytest.param([0.29], 60, None, {"look": 0.2, "search_radius": 0.1}, id="strong, in a narrow bank"),
        pytest.param([-0.7, -0.2, 0.2, 0.6], 20, None, {}, id="four apart"),
    ],
)
def test_targets_anywhere_are_counted_and_placed(us, snr_db, powers_db, settings):
    result = score(*resolved(us, snr_db, powers_db=powers_db, settings=settings), LINE)
    assert result.right > 0.92
    assert result.error_bw < 0.05


def test_a_strong_target_leaves_no_ghost_in_the_narrow_bank_of_a_large_array():
    array = Array.named("elan-201l")
    settings = {"look": 0.0, "search_radius": 1.5 * array.beamwidth}
    assert trial(array, [0], 60, 1000, spread=1.5 * array.beamwidth, settings=settings).too_many < 0.07


def test_grating_lobes_give_the_direction_nearest_to_look_and_say_so():
    sparse = Array(np.arange(10.0))
    for look, expected in ((None, -0.3), (0.6, 0.7)):
        reports, _ = resolved([0.7], 20, sparse, 20, {"look": look, "alpha": 1e-4})
        assert reports.target_columns["u"] == pytest.approx([expected] * 20, abs=0.01)
        assert share(reports, "ambiguous") == 1
    assert share(resolved([0.7], 20)[0], "ambiguous") < 0.01


def test_directions_that_run_together_are_not_reported_apart():
    slope = LINE.steering(0.2) * LINE.positions[:, 0]
    (report,) = subbeam.resolve(gaussian(np.random.default_rng(1), 20, 1) * slope, LINE)
    assert "merged" in report.flags
    assert [target.u for target in report.targets] == pytest.approx([0.2], abs=0.01)


def test_too_many_targets_set_the_flag():
    six = resolved([-0.8, -0.5, -0.2, 0.1, 0.4, 0.7], 20)[0]
    assert all({"max_targets", "poor_fit"} & set(report.flags) for report in six)
    assert share(resolved([0.1, 0.4], 10, settings={"max_targets": 1})[0], "max_targets") == 1
    assert share(resolved([0.1, 0.4], 10)[0], "max_targets") < 0.02


@pytest.mark.parametrize("noise_power", [None, 1.0])
@pytest.mark.parametrize(("snr_db", "errors_db", "poor"), [(-8, None, 0), (40, None, 0), (30, -20, 0), (30, -3, 1)])
def test_poor_fit_means_mismatch_and_not_noise(snr_db, errors_db, poor, noise_power):
    reports, _ = resolved([0.2], snr_db, errors_db=errors_db, settings={"noise_power": noise_power})
    assert share(reports, "poor_fit") == pytest.approx(poor, abs=0.01)


def test_noise_and_snr_are_measured():
    reports, _ = resolved([0.1, 0.3], 10, noise=2.0, powers_db=[0, -6], settings={"alpha": 1e-4})
    assert np.mean(reports.columns["noise_power"]) == pytest.approx(4, rel=0.02)
    powers = np.mean(10 ** (reports.target_columns["snr_db"].reshape(-1, 2) / 10), axis=0)
    assert powers == pytest.approx([2, 0.5], rel=0.05)
    assert np.median(reports.columns["misfit_db"]) == pytest.approx(10 * np.log10(4 * 19 / (14 * 21)), abs=0.2)


def test_the_array_file_puts_every_fault_into_the_model():
    rng = np.random.default_rng(2)
    array = replace(
        LINE,
        gains=np.exp(0.5 * gaussian(rng, 21)),
        coupling=np.eye(21) + 0.05 * gaussian(rng, 21, 21),
        noise_powers=np.geomspace(0.2, 3, 21),
        dead_channels=[0, 9],
    )
    truth = directions(rng, array, 2000, [0, 0.25])
    result = score(
        subbeam.resolve(snapshots(rng, array, truth, 30, noise=np.sqrt(array.noise_powers)), array), truth, array
    )
    assert result.right > 0.93
    assert result.error_bw < 0.01
    assert 0.92 < result.within_two_sigma < 0.98


def test_subarrays_follow_the_look():
    array, look = Array.named("elra"), (0.3, -0.2)
    pair = array.steering([0.31, 0.31 + array.beamwidth / 2], -0.21, look=look)
    (report,) = subbeam.resolve(gaussian(np.random.default_rng(3), 20, 2) @ pair, array, look=look)
    found = [(target.u, target.v) for target in report.targets]
    assert np.ravel(found) == pytest.approx([0.31, -0.21, 0.31 + array.beamwidth / 2, -0.21], abs=1e-6)
    assert report.targets[0].elevation_deg == pytest.approx(np.degrees(np.arcsin(-0.21)), abs=1e-3)
    assert report.targets[0].azimuth_deg == pytest.approx(np.degrees(np.arcsin(0.31 / np.sqrt(1 - 0.21**2))), abs=1e-3)
