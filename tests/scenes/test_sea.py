"""Low targets over a round earth, a rough surface and agile frequencies."""

import numpy as np
import pytest

from subbeam import Array, InputError
from subbeam.scenes.paths import true_paths
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator
from subbeam.scenes.true_directions import truth_of_paths

LINE = Array.named("elan-21l").positions
MAST = Array(LINE, mount="vertical", height_m=20, frequency_hz=3e9)
LOW = {"height_m": 30, "range_m": 1500, "reflection": 0.8, "model": "fixed"}


def simulator(array=MAST, target=None, **keys):
    keys = {"noise": False, "snr_db": 0, "cell_m": 100, "range_m": 1500, "pulse_rate_hz": 100} | keys
    return Simulator(Scene.from_mapping(keys | {"targets": [LOW | (target or {})]}), array)


def test_near_by_each_frequency_sees_the_two_paths_of_a_flat_earth():
    made = simulator(frequency_hz=3e9, frequencies_hz=[2.9e9, 3.2e9], burst_pulses=3, surface={"tide_m": 2})
    blocks = list(made.blocks(100, 6))
    assert [(block.frequency_hz, len(block.samples)) for block in blocks] == [(2.9e9, 3), (3.2e9, 3)]
    heights_m, ground_m = 18 + LINE[:, 0] * 0.299792458 / 3, np.sqrt(1500**2 - 12**2)
    for block in blocks:
        direct, reflected = (
            np.hypot(ground_m, 30 - sign * heights_m) * block.frequency_hz / 299792458 for sign in (1, -1)
        )
        # With the phase sign of -1, a channel that is nearer lags.
        rays = [np.exp(2j * np.pi * (path - path[10])) for path in (direct, reflected)]
        sizes = np.linalg.lstsq(np.transpose(rays), block.samples[0, 0], rcond=None)[0]
        expected = -0.8 * np.exp(-2j * np.pi * (reflected - direct)[10])
        assert abs(sizes[1] / sizes[0]) == pytest.approx(0.8, abs=0.02)
        assert abs(np.angle(sizes[1] / sizes[0] / expected)) < 0.2  # the earth's curve, of 48 radians


def test_a_rough_surface_weakens_and_scatters_the_reflection():
    factors = (
        simulator(surface={"roughness_m": 0.2, "scatter": 0.1, "scatter_pulses": 5})
        .echoes[0]
        .source.rays(np.arange(20_000))[1][1]
    )
    assert abs(factors.mean()) == pytest.approx(0.8 * np.exp(-2 * (2 * np.pi * 0.2 * 50 / 1500 / 0.1) ** 2), abs=0.02)
    assert factors.std() == pytest.approx(0.1, rel=0.1)


def test_a_leaning_plane_is_told_the_path_of_a_climbing_target():
    plane = Array(Array.named("elan-25").positions, height_m=20, tilt_deg=10, frequency_hz=3e9)
    made = simulator(plane, {"climb_mps": 10, "azimuth_deg": 0})
    ((u, v),) = truth_of_paths(true_paths(made))(300, 0)
    assert (u, v) == pytest.approx((0, np.sin(np.arcsin(40 / 1500) - np.radians(10))), abs=2e-4)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"array": Array(LINE, frequency_hz=3e9)}, 'mount = "vertical"'),
        ({"surface": {"tide_m": 25}}, "under water"),
        ({"target": {"height_m": 5000}}, "too short"),
        ({"target": {"elevation_deg": 1}}, "both height_m and elevation_deg"),
        ({"frequencies_hz": [3e9]}, "needs a frequency_hz"),
    ],
)
def test_a_sea_that_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        simulator(**keys)
