from dataclasses import replace

import numpy as np
import pytest
from trials import gaussian

import subbeam
from subbeam.arrays.boards import BOARDS

BOARD = BOARDS["awr1642boost"].array()


@pytest.mark.parametrize(
    ("offset_u", "drop_db", "changes", "is_flagged"),
    [
        (-1.0, 15, {}, True),
        (0.5, 15, {}, True),
        (0.75, 15, {}, False),
        (0.5, 3, {}, False),
        (0.5, 15, {"accuracy_db": -35.0}, False),
        (0.5, 15, {"transmitters": None}, False),
    ],
)
def test_only_a_weak_target_on_a_spur_of_an_uncalibrated_board_is_flagged(offset_u, drop_db, changes, is_flagged):
    rng, array = np.random.default_rng(0), replace(BOARD, **changes)
    amplitudes = gaussian(rng, 20, 2) * [100, 100 * 10 ** (-drop_db / 20)]
    samples = gaussian(rng, 20, 3, 8)
    samples[:, 0] += amplitudes[:, :1] * array.steering(0.3)
    samples[:, 2] += amplitudes @ array.steering([0.1, 0.1 + offset_u])
    reports = subbeam.resolve(samples, array, alpha=1e-3)
    assert [(report.count, "poor_fit" in report.flags) for report in reports] == [
        (1, False),
        (0, False),
        (2, is_flagged),
    ]
