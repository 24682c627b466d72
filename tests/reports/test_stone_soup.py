import re
import runpy
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from made_up_ring import RING, arrival, noise
from stonesoup.types.state import State

from subbeam import InputError, Report, Target, resolve
from subbeam.reports.stone_soup import StoneSoupReader

U, V = 0.5, 0.4


def report(time_ns=10**9):
    angles = {"azimuth_deg": np.degrees(np.arcsin(U / np.sqrt(1 - V**2))), "elevation_deg": np.degrees(np.arcsin(V))}
    target = Target(u=U, v=V, sigma_u=1e-3, sigma_v=2e-3, correlation_uv=0.5, snr_db=9, **angles)
    data = {"stream": "", "cell": 0, "first_pulse": 0, "pulses": 1, "time_ns": time_ns}
    return Report(**data, count=1, targets=[target], noise_power=1, misfit_db=-9, flags=[])


def test_angles_and_covariance_agree_with_stone_soups_own_model():
    ((time, (detection,)),) = StoneSoupReader([report()])
    model = detection.measurement_model

    def measured(u, v):
        return model.function(State([u, 0, np.sqrt(1 - u**2 - v**2), 0, v, 0])).astype(float).ravel()

    assert time == datetime(1970, 1, 1, 0, 0, 1)
    np.testing.assert_allclose(detection.state_vector.astype(float).ravel(), measured(U, V))
    slopes = np.column_stack([measured(U + 1e-7, V) - measured(U, V), measured(U, V + 1e-7) - measured(U, V)]) / 1e-7
    np.testing.assert_allclose(model.covar(), slopes @ [[1e-6, 1e-6], [1e-6, 4e-6]] @ slopes.T, rtol=1e-4)


def test_reports_without_times_need_a_rate():
    with pytest.raises(InputError, match="pulse_rate_hz"):
        list(StoneSoupReader([report(None)]))


def test_the_example_follows_both_targets(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "stone_soup_tracker.py"), run_name="__main__")
    dwells, east_m, speeds_mps = np.array(re.findall(r"-?\d+", capsys.readouterr().out), float).reshape(-1, 3).T
    assert east_m == pytest.approx([495, 715], abs=15)
    assert speeds_mps == pytest.approx([50, 50], abs=5)
    assert dwells.min() >= 95


def test_a_level_array_gives_its_own_bearing_and_error_bar():
    rng = np.random.default_rng(0)
    samples = noise(rng, 200) + 6 * noise(rng, 200, 1) * arrival(200.0)
    reports = resolve(samples, replace(RING, heading_deg=30), max_targets=1)
    reader = StoneSoupReader(reports=reports, pulse_rate_hz=100.0)
    for report, (_, (detection,)) in zip(reports, reader, strict=True):
        sigmas_deg = np.degrees(np.sqrt(np.diag(detection.measurement_model.noise_covar)))
        assert np.degrees(float(detection.state_vector[1])) == pytest.approx(90 - 230, abs=2)
        assert sigmas_deg[1] == pytest.approx(report.targets[0].sigma_bearing_deg, rel=0.01)
        assert 1 < sigmas_deg[0] < 15


@pytest.mark.parametrize("planar", [True, False])
def test_range_and_range_rate_come_with_their_error_bars_unless_they_are_folded(planar):
    ranged = replace(report(), range_m=900.0, sigma_range_m=4.0, velocity_mps=-20.0, sigma_velocity_mps=0.5)
    towards = np.array([U, np.sqrt(1 - U**2 - V**2), V] if planar else [U, np.sqrt(1 - U**2)])
    if not planar:
        ranged = replace(ranged, targets=[Target(u=U, azimuth_deg=30.0, sigma_u=1e-3, snr_db=9)])

    def detected(flags=(), **options):
        ((_, (detection,)),) = StoneSoupReader([replace(ranged, flags=list(flags))], **options)
        return detection

    model, truth = detected().measurement_model, State(np.outer(towards, [900, -20]).ravel())
    np.testing.assert_allclose(detected().state_vector.astype(float), model.function(truth).astype(float))
    assert np.diag(model.covar())[-2:].tolist() == [16, 0.25]
    shorter = detected(["folded_speed"]), detected(["folded_range"]), detected(use_range=False)
    assert [model.ndim_meas - len(each.state_vector) for each in shorter] == [1, 2, 2]
