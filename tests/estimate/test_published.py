from dataclasses import replace

import numpy as np
import plain
import pytest
from scipy import stats
from trials import directions, gaussian, margin, score, snapshots, trial

import subbeam
from subbeam import Array
from subbeam.estimate.published.grid import grid_offsets

LINE, PLANAR = Array.named("elan-21l"), Array.named("elan-25")
KNOWN = {"noise_power": 1.0, "look": 0.0}
CLASSIC = {"method": "classic", **KNOWN}


def pairs(array, cells=3, pulses=23, snr_db=12):
    rng = np.random.default_rng(0)
    return snapshots(rng, array, directions(rng, array, cells, [0, 0.6], spread=0), snr_db, pulses)


@pytest.mark.parametrize("array", [LINE, PLANAR], ids=["line", "planar"])
@pytest.mark.parametrize(
    "options",
    [{}, {"correction": "plain"}, {"correction": "relative"}, {"correction": "relative", "cut": True},
     {"correction": "damped"}, {"correction": "damped", "cut": True}, {"correction": "unit"},
     {"gain": 0.4, "steps": 9}, {"difference_beam": "sign"}],
    ids=str,
)  # fmt: skip
def test_classic_matches_plain_numpy(array, options):
    samples, axes = pairs(array), 2 - array.is_line
    _, block, _ = plain.stages(samples, array, **CLASSIC, **options, max_targets=2)
    start = np.array([[-0.45, 0], [0.45, 0]])[:, :axes] * array.beamwidth
    recipe = {key: options[key] for key in ("correction", "cut", "gain") if key in options}
    for cell, dwell in enumerate(samples.swapaxes(0, 1).astype(complex)):
        tracked = dwell[: 3 + options.get("steps", 17)]
        expected = plain.classic(
            array, tracked, np.zeros(axes), start, signs_only="difference_beam" in options, **recipe
        )
        assert block.fits.directions[cell, :, :axes] == pytest.approx(expected, abs=1e-3 * array.beamwidth)
        assert block.fits.statistics[cell, 2] == pytest.approx(plain.left(array, dwell[-3:], expected) / 3, rel=0.01)
        assert block.fits.thresholds[cell, 2] == pytest.approx(stats.chi2.isf(0.05, 6 * (array.channels - 2)) / 6)


@pytest.mark.parametrize(("array", "steps", "step_bw"), [(LINE, 1, 1 / 6), (LINE, 4, 0.1), (PLANAR, 2, 0.25)])
def test_the_grid_search_matches_plain_numpy(array, steps, step_bw):
    samples, axes = pairs(array, cells=2, pulses=8), 2 - array.is_line
    points = grid_offsets(axes, step_bw, 3)[:, :axes] * array.beamwidth
    for targets in (1, 2, 3):
        settings = {"method": "grid", "steps": steps, "grid_step_bw": step_bw, "max_targets": targets}
        _, block, _ = plain.stages(samples, array, **settings, look=0.0, noise_power=1e-3)
        for cell, dwell in enumerate(samples.swapaxes(0, 1).astype(complex)):
            expected = plain.grid_search(array, dwell[:steps], points, targets)
            assert block.fits.directions[cell, :, :axes] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("snr_db", "right", "error_bw"), [(3, 0.71, 0.057), (5, 0.84, 0.049), (7, 0.91, 0.044)])
def test_classic_reproduces_the_reference_figures(snr_db, right, error_bw):
    result = trial(LINE, [0, 0.55], snr_db, 4000, pulses=23, settings={"method": "classic", "noise_power": 1.0})
    assert result.right == pytest.approx(right, abs=0.05)
    assert result.error_bw == pytest.approx(error_bw, rel=0.25)
    assert 0.92 < result.within_two_sigma < 0.98


@pytest.mark.parametrize("test", ["chi-square", "normal", "mean"])
def test_each_test_counts_too_many_about_as_often_as_alpha(test):
    result = trial(LINE, [0], 0, 4000, pulses=23, phase=0.0, spread=0, settings={**CLASSIC, "test": test})
    # The normal approximation leaves out the skew, which adds 0.008 here.
    assert result.too_many == pytest.approx(0.05, abs=0.01 + margin(0.05, 4000))


def test_the_mean_snapshot_is_the_stronger_test_for_fixed_amplitudes():
    scene = {"pulses": 23, "phase": np.pi / 2}
    usual, mean = (
        trial(LINE, [0, 0.55], 0, settings={**CLASSIC, "test": test}, **scene) for test in ("chi-square", "mean")
    )
    assert mean.right > usual.right + 0.15


@pytest.mark.slow
def test_the_coloured_threshold_keeps_the_error_rate_without_whitening():
    rng, noise_powers = np.random.default_rng(1), np.where(np.arange(21) % 4, 0.3, 2.75)
    truth = directions(rng, LINE, 4000, [0], spread=0)
    samples = snapshots(rng, LINE, truth, 0, 40, noise=np.sqrt(noise_powers))
    settings = {**CLASSIC, "dwell": 40, "test_pulses": 12}
    told = subbeam.resolve(samples, replace(LINE, noise_powers=noise_powers), **settings, test="coloured")
    assert score(told, truth, LINE).too_many == pytest.approx(0.05, abs=0.01 + margin(0.05, 4000))
    assert np.median(told.columns["noise_power"]) == pytest.approx(1)
    assert score(subbeam.resolve(samples, LINE, **settings), truth, LINE).too_many > 0.06 + margin(0.05, 4000)


@pytest.mark.parametrize("method", ["classic", "grid"])
@pytest.mark.parametrize("noise_power", [None, 1.0])
def test_empty_cells_bad_pulses_and_a_short_last_dwell(method, noise_power):
    samples = np.concatenate(
        [pairs(LINE, 1, 25, 14), gaussian(np.random.default_rng(2), 25, 1, 21), np.zeros((25, 1, 21))], 1
    )
    samples[4, 0, 0] = np.inf
    reports = subbeam.resolve(samples, LINE, method=method, noise_power=noise_power, dwell=23, alpha=1e-3)
    assert [report.count for report in reports] == [2, 0, 0, 2, 0, 0]
    assert (reports[0].bad_pulses, reports[3].pulses) == (1, 2)
