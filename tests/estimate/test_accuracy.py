"""The figures that docs/accuracy.md promises. benchmarks/accuracy.py prints them."""

import numpy as np
import pytest
from accuracy_cases import CASES, cascade, single_target, ti_lab
from trials import trial


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_counts_and_errors(case):
    result = case.run()
    assert result.right >= case.least_right
    assert result.error_bw <= case.most_error_bw
    if "phase" not in case.scene:
        assert 0.92 <= result.within_two_sigma <= 0.98


@pytest.mark.parametrize("name", ["elan-8l", "elan-21l", "elan-25", "elra"])
@pytest.mark.parametrize(("snr_db", "errors_db"), [(0, -15), (20, -15), (30, -25), (45, -35), (60, None), (60, -15)])
def test_one_target_stays_one_on_an_imperfect_array(name, snr_db, errors_db):
    result = single_target(name, snr_db, errors_db, trials=1000)
    assert result.too_many <= 0.07
    assert 0.92 <= result.within_two_sigma <= 0.98


def test_a_fluctuating_pair_is_still_resolved_on_a_poor_small_array():
    assert trial("elan-8l", [0, 0.3], 30, errors_db=-15).right > 0.85


def test_real_ti_recordings(real_data):
    singles, pairs = ti_lab(real_data)
    assert sum(len(found) == 1 for _, found in singles.values()) >= 9
    assert sum(len(found) == 2 and np.abs(found - truth).max() <= 3 for truth, found in pairs.values()) >= 4
    assert len(pairs["4ghz_pair_p30_p50"][1]) == 2


@pytest.mark.parametrize(
    "name", ["pair_first10", "pair_sub4_blocks", "pair_sub6_blocks", "pair_sub8_blocks", "pair_full86"]
)
def test_real_cascade_recordings(real_data, name):
    assert cascade(real_data)[name] == pytest.approx([0, 0.122], abs=0.015)


@pytest.mark.parametrize("name", ["elan-4l", "elan-5l", "elan-6"])
@pytest.mark.parametrize("snr_db", [20, 25, 30, 40])
def test_a_small_array_seldom_takes_its_own_errors_for_a_target(name, snr_db):
    assert single_target(name, snr_db, -20).too_many < 0.1


@pytest.mark.parametrize(("powers_db", "phase"), [([0, 0], None), ([0, -10], None), ([0, 0], 1.5)])
def test_the_error_bars_of_a_pair_include_the_mismatch(powers_db, phase):
    assert (
        0.92 < trial("elan-21l", [0, 0.5], 25, errors_db=-25, powers_db=powers_db, phase=phase).within_two_sigma < 0.98
    )
