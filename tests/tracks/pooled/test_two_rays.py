"""The two rays over a round earth, against a search for the shortest path by way of the surface."""

import numpy as np
import pytest

from subbeam.model.surface import EARTH_RADIUS_M, height_at, image_of, lowest_sine, sine_at


def traced(sine, range_m, array_height_m):
    """The height, the image's sine and the path difference. The array is at the origin, and y is up."""
    target = range_m * (np.sqrt(1 - sine**2) + 1j * sine)
    centre = -1j * (EARTH_RADIUS_M + array_height_m)
    low, high = 0.0, np.angle(1j / (target - centre))
    for _ in range(60):
        angle = (low + high) / 2
        normal = 1j * np.exp(-1j * angle)
        point = centre + EARTH_RADIUS_M * normal
        steeper_in = (-point / abs(point) / normal).real > ((target - point) / abs(target - point) / normal).real
        low, high = (angle, high) if steeper_in else (low, angle)
    return abs(target - centre) - EARTH_RADIUS_M, point.imag / abs(point), abs(point) + abs(target - point) - range_m


@pytest.mark.parametrize("seed", range(20))
def test_the_rays_are_those_of_equal_angles(seed):
    rng = np.random.default_rng(seed)
    range_m, array_height_m = 10 ** rng.uniform(2.5, 5), 10 ** rng.uniform(0, 2.3)
    sine = lowest_sine(range_m, array_height_m) + 10 ** rng.uniform(-3.5, -0.7)
    height_m, image_sine, path_m = traced(sine, range_m, array_height_m)
    image = image_of(sine, range_m, array_height_m)
    assert height_at(sine, range_m, array_height_m) == pytest.approx(height_m, abs=1e-6)
    assert sine_at(height_m, range_m, array_height_m) == pytest.approx(sine, abs=1e-9)
    assert image.sine == pytest.approx(image_sine, rel=2e-3)
    assert image.path_difference_m == pytest.approx(path_m, abs=1e-4)
    assert 0 < image.divergence <= 1


def test_the_rays_meet_at_the_lowest_target_in_sight_and_stay_finite_under_it():
    range_m = np.array([1.0, 500.0, 10e3, 18e3, 60e3])
    lowest = lowest_sine(range_m, 20.0)
    for sine in (lowest, lowest - 0.1):
        image = image_of(sine, range_m, 20.0)
        assert np.isfinite(image).all()
        assert image.sine == pytest.approx(lowest, abs=1e-6)
        assert image.path_difference_m[1:] == pytest.approx(0, abs=1e-6)
