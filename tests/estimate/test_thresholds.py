from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from trials import gaussian, margin, trial

import subbeam
from subbeam.arrays.sector import sector_for
from subbeam.core.settings import Settings
from subbeam.estimate.thresholds import tail, thresholds


def test_with_nothing_to_search_the_tail_is_that_of_f():
    assert tail(np.array(0.3), np.array(8), np.array(60), 0.0, 0.0) == pytest.approx(stats.f.sf(0.3 * 60 / 8, 8, 60))


@pytest.mark.parametrize(
    ("name", "pulses", "alpha", "trials"),
    [
        ("elan-3l", 20, 0.05, 4000),
        ("elan-4l", 1, 0.05, 4000),
        ("elan-8l", 2, 0.2, 4000),
        ("elan-21l", 1, 0.05, 4000),
        ("elan-21l", 20, 0.2, 4000),
        ("elan-21l", 20, 0.01, 10_000),
        ("elan-8l", 5, 1e-3, 60_000),
        ("elan-6", 20, 0.05, 2000),
        ("elan-25", 20, 0.05, 2000),
        ("elan-4l", 1000, 0.05, 1500),
        ("elan-101l", 10, 0.05, 2000),
    ],
)
def test_one_target_is_split_a_little_less_often_than_alpha(name, pulses, alpha, trials):
    # One or two pulses have little that errors cannot reach, so those must be ruled out to use up `alpha`.
    array = replace(subbeam.Array.named(name), accuracy_db=-80 if pulses <= 2 else None)
    result = trial(array, [0], 40, trials, pulses=pulses, phase=0.0, settings={"alpha": alpha})
    assert 0.5 * alpha - margin(alpha, trials) < result.too_many < alpha + margin(alpha, trials)


@pytest.mark.parametrize(
    ("name", "pulses", "settings"),
    [
        ("elan-3l", 20, {}),
        ("elan-21l", 1, {}),
        ("elan-21l", 20, {}),
        ("elan-21l", 5, {"noise_power": 1.0}),
        ("elan-21l", 20, {"look": 0.3, "search_radius": 0.1}),
        ("elan-25", 5, {}),
        ("elra", 20, {}),
    ],
)
def test_empty_cells_alarm_at_the_stated_rate(name, pulses, settings):
    array, cells = subbeam.Array.named(name), 10_000
    noise = gaussian(np.random.default_rng(0), pulses, cells, array.channels)
    alarms = np.mean(subbeam.resolve(noise, array, dwell=pulses, false_alarm=0.01, **settings).columns["count"] > 0)
    assert 0.002 < alarms < 0.01 + margin(0.01, cells)


@pytest.mark.parametrize("name", ["elan-3l", "elan-21l", "elan-6", "elra"])
def test_thresholds_fall_with_the_dwell_and_with_alpha(name):
    sector = sector_for(subbeam.Array.named(name), Settings())
    by_dwell = [thresholds(sector, 2, pulses, 1e-4, 1e-4)[1, 0] for pulses in (3, 20, 1000, 100_000)]
    by_alpha = [thresholds(sector, 2, 20, alpha, 1e-4)[1, 0] for alpha in (1e-4, 0.01, 0.2)]
    assert by_dwell == sorted(by_dwell, reverse=True)
    assert by_alpha == sorted(by_alpha, reverse=True)
    # A long dwell's ratio is Gaussian about 1, with a variance of a little over 1 / pulses.
    assert 3.5 < (by_dwell[-1] - 1) * np.sqrt(100_000) < 6.5
