"""The confidence intervals, on made-up tallies whose truth is known."""

import numpy as np
import pytest

from subbeam import Array
from subbeam.core.settings import Settings
from subbeam.scenes.scene import Scene
from subbeam.studies.plan import Experiment, Point
from subbeam.studies.results import crossing, result_row
from subbeam.studies.trials import Tally

REPEATS = 400
EXPERIMENT = Experiment(
    scene=Scene(), array=Array.named("elan-7l"), settings=Settings(), seed=0, jitter_bw=0, interference_pulses=0
)
POINT = Point(swept={}, experiment=EXPERIMENT, trials=3000, trials_per_draw=100, published={})


def made_up_draw(random, spread):
    fault = spread * random.uniform(-1, 1)
    right = random.binomial(100, 0.7 + fault)
    squares = random.normal(0, 0.1, right) ** 2
    return Tally(
        scored=100,
        right=right,
        measured=right,
        squares=squares.sum(),
        fourth_powers=np.sum(squares**2),
        errors=[[right, 0.02 * right, 0]],
    )


@pytest.mark.parametrize("spread", [0, 0.25])
def test_intervals_cover_the_truth_even_when_the_hardware_differs_between_draws(spread):
    random = np.random.default_rng(0)
    rows = [result_row(POINT, [made_up_draw(random, spread) for _ in range(30)]) for _ in range(REPEATS)]
    for name, truth in (("right_count", 0.7), ("error_bw", 0.1)):
        covered = np.mean([row[f"{name}_low"] <= truth <= row[f"{name}_high"] for row in rows])
        assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / REPEATS))
    assert rows[0]["bias_bw"] == pytest.approx(0.02)


def test_a_point_that_is_never_right_has_an_interval_and_no_error():
    row = result_row(POINT, [Tally(scored=100)])
    assert (row["right_count_low"], row["too_few"]) == (0, 1)
    assert row["right_count_high"] == pytest.approx(0.037, abs=0.001)
    assert "error_bw" not in row


def test_the_crossing_lies_between_its_points():
    curve = [{"snr_db": db, "right_count": chance} for db, chance in ((0, 0.2), (2, 0.6), (4, 1.0))]
    assert crossing(curve, "snr_db", 0.9) == pytest.approx(3.5)
    assert crossing(curve, "snr_db", 0.1) is None
