from dataclasses import replace

import numpy as np
import pytest
from trials import gaussian

import subbeam
from subbeam import Array, InputError
from subbeam.arrays.ambiguity import grating_offsets


@pytest.mark.parametrize(
    ("name", "channels", "aperture"),
    [("elan-7l", 7, 3), ("elan-21l", 21, 10), ("elan-1001l", 1001, 500), ("elan-6", 6, 4), ("elan-25", 25, 8),
     ("elan-29", 29, 8), ("elan-39", 39, 8), ("elan-192", 192, 37), ("elra", 24, 37)],
)  # fmt: skip
def test_named_arrays_have_the_published_size(name, channels, aperture):
    array = Array.named(name)
    assert (array.channels, array.is_line) == (channels, name.endswith("l"))
    assert array.beamwidth == pytest.approx(0.887 / aperture)


def test_the_steering_vector_has_the_stated_sign():
    response = Array([0, 0.5]).steering(0.5)
    assert response == pytest.approx([1, -1j])
    assert replace(Array([0, 0.5]), phase_sign=1).steering(0.5) == pytest.approx([1, 1j])


def test_an_elra_channel_is_the_mean_of_its_eight_elements():
    elements = Array.named("elan-192").steering(0.02, -0.01)
    assert Array.named("elra").steering(0.02, -0.01) == pytest.approx(elements.reshape(24, 8).mean(axis=1))


@pytest.mark.parametrize(
    ("positions", "words"),
    [([0], "2 to 4096"), ([0, np.nan], "NaN"), ([1, 1, 1], "same point"), ([[0, 0], [1, 1], [2, 2]], "not along x"),
     (np.zeros((3, 4)), "shape"), (np.zeros((3, 3)), "same point"), (["a", "b"], "numbers")],
)  # fmt: skip
def test_bad_positions_are_refused(positions, words):
    with pytest.raises(InputError, match=words):
        Array(positions)


def test_grating_lobes_are_where_the_spacing_puts_them():
    assert sorted(grating_offsets(Array(np.arange(6.0)))[:, 0]) == pytest.approx([-2, -1, 1, 2])
    square = Array(np.stack(np.meshgrid(np.arange(4), np.arange(4)), -1).reshape(-1, 2) * 0.8)
    assert np.linalg.norm(grating_offsets(square)[:4], axis=1) == pytest.approx([1.25] * 4)
    assert not len(grating_offsets(Array.named("elan-25")))


def test_the_ordinary_beams_give_monopulse():
    array, amplitudes = Array.named("elan-25"), gaussian(np.random.default_rng(0), 5, 1)
    beams = subbeam.ordinary_beams(amplitudes * array.steering(0.201, -0.102), array, [0.2, 0.201], [-0.1, -0.102])
    assert beams.sum[:, 1] == pytest.approx(25 * amplitudes[:, 0])
    slopes = (2 * np.pi) ** 2 * array.positions.T @ array.positions / 25
    ratios = np.array([beams.difference_u[0, 0], beams.difference_v[0, 0]]) / beams.sum[0, 0]
    assert np.linalg.solve(slopes, -ratios.imag) == pytest.approx([0.001, -0.002], rel=0.01)
