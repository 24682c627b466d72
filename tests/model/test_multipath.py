import numpy as np
import pytest
from trials import gaussian, margin

import subbeam

MAST = subbeam.Array(np.arange(21) / 2 - 5, mount="vertical")
TRIALS = 500


def low_target(rng, array, u, v=0.0, phase=None, pulses=20):
    """(pulses, trials, channels): a 10 dB direct ray, and an image of the size 0.85."""
    turn = np.exp(1j * (rng.uniform(0, 2 * np.pi, (TRIALS, 1)) if phase is None else phase))
    image = array.steering(-u) if array.is_line else array.steering(u, -v)
    return np.sqrt(10) * gaussian(rng, pulses, TRIALS, 1) * (array.steering(u, v) + 0.85 * turn * image)


def resolved(rng, echoes, array):
    return subbeam.resolve(echoes + gaussian(rng, *echoes.shape), array, multipath=True, tracks=False)


def singles(reports):
    assert np.mean(reports.columns["count"] == 1) >= 0.93
    return reports.take(np.flatnonzero(reports.columns["count"] == 1)).target_columns


@pytest.mark.parametrize(
    ("over_bw", "most_error_bw"), [(0.1, 0.06), (0.2, 0.04), (0.3, 0.022), (0.5, 0.012), (3, 0.007)]
)
def test_a_target_and_its_image_are_one_target(over_bw, most_error_bw):
    rng, u = np.random.default_rng(0), over_bw * MAST.beamwidth
    found = singles(resolved(rng, low_target(rng, MAST, u), MAST))
    assert np.sqrt(np.mean((found["u"] - u) ** 2)) <= most_error_bw * MAST.beamwidth
    assert np.median(found["reflection"]) == pytest.approx(0.85, abs=0.03)
    assert found["u"].min() > 0


@pytest.mark.parametrize("phase", [0.0, np.pi / 2, np.pi])
@pytest.mark.parametrize("over_bw", [0.1, 0.3])
def test_the_error_bars_hold_in_every_phase_on_an_imperfect_array(over_bw, phase):
    rng, u = np.random.default_rng(1), over_bw * MAST.beamwidth
    echoes = low_target(rng, MAST, u, phase=phase) * (1 + 10 ** (-25 / 20) * gaussian(rng, TRIALS, 21))
    found = singles(resolved(rng, echoes, MAST))
    assert np.mean(np.abs(found["u"] - u) < 2 * found["sigma_u"]) >= 0.9 - margin(0.1, TRIALS, 1)


def test_an_upright_plane_finds_the_azimuth_too():
    rng, array = np.random.default_rng(2), subbeam.Array.named("elan-25")
    found = singles(resolved(rng, low_target(rng, array, 0.2, 0.4 * array.beamwidth), array))
    assert np.median(found["u"]) == pytest.approx(0.2, abs=0.001)
    assert np.median(found["v"]) == pytest.approx(0.4 * array.beamwidth, abs=0.001)


def test_two_low_targets_are_two():
    rng = np.random.default_rng(3)
    echoes = sum(low_target(rng, MAST, over_bw * MAST.beamwidth) for over_bw in (0.3, 0.9))
    assert np.mean(resolved(rng, echoes, MAST).columns["count"] == 2) >= 0.9


def test_an_array_that_cannot_see_elevation_is_refused():
    with pytest.raises(subbeam.InputError, match='mount = "vertical"'):
        subbeam.Resolver("elan-21l", multipath=True)
