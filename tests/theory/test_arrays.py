import numpy as np
import pytest

from subbeam import Array
from subbeam.theory.pattern import scan
from subbeam.theory.summary import summarise


def summary(positions, radius=0.3, targets=2, look=(0.0, 0.0)):
    array, centre = Array(positions), np.array(look)
    return summarise(array, scan(array, centre), centre, radius, targets)


def verdicts(found):
    return [(row["weak"], row["strong"]) for row in found["regularity"]]


def test_a_long_filled_line_has_the_pattern_of_a_uniform_aperture():
    found = summary(np.arange(100) / 2)
    assert found["half_power_width_u"] == pytest.approx(0.8859 / 50, rel=1e-3)
    assert found["highest_sidelobe"]["level_db"] == pytest.approx(-13.26, abs=0.01)
    assert abs(found["highest_sidelobe"]["u"]) == pytest.approx(1.4303 / 50, rel=1e-3)
    assert found["grating_lobes"] == []


def test_a_wide_step_gives_grating_lobes_and_a_period():
    found = summary(np.arange(8) * 1.25, look=(0.3, 0.0))
    assert [lobe["u"] for lobe in found["grating_lobes"]] == pytest.approx([-0.5], abs=1e-4)
    assert found["periods"][0] == pytest.approx([0.8, 0])
    assert any("repeats every 0.8" in line for line in found["ambiguities"])


def test_a_line_is_regular_up_to_what_its_channels_allow():
    assert verdicts(summary(np.arange(4) / 2, targets=4)) == [(True, True), (True, True), (True, False), (False, False)]


def test_a_region_that_holds_a_period_is_not_regular():
    assert verdicts(summary(np.arange(8) * 1.25, radius=0.35, targets=1)) == [(True, True)]
    (row,) = summary(np.arange(8) * 1.25, radius=0.45, targets=1)["regularity"]
    assert not row["weak"]
    assert np.ptp(row["weak_failure"]) == pytest.approx(0.8, abs=1e-3)


def test_a_square_grid_has_only_as_many_dimensions_along_a_row_as_it_has_columns():
    grid = np.stack(np.meshgrid(np.arange(3), np.arange(3)), axis=-1).reshape(-1, 2) / 2
    found = summary(grid)
    assert verdicts(found) == [(True, True), (True, False)]
    sizes = np.linalg.svd(Array(grid).steering(*np.transpose(found["regularity"][1]["strong_failure"])))[1]
    assert sizes[-1] < 1e-3 * sizes[0]
