"""What the shortened compiler writes itself means what it means in Python."""

import itertools

import numpy as np
import pytest

from subbeam.simd.jit import kernel, part


@part
def _doubled(value):
    return 2 * value


@part
def _quadrupled(value):
    return _doubled(_doubled(value))


@kernel
def _walk(start, stop, step, out):
    count = 0
    for value in range(start, stop, step):
        for _ in range(count % 3):
            out[count] += _doubled(value)
        out[count] += _quadrupled(value)
        count += 1
    return count


@kernel
def _move(source, out):
    for row in range(-source.shape[0], source.shape[0]):
        for column in range(-source.shape[1], source.shape[1]):
            out[column, np.int32(row)] += source[row, column, np.uint8(1)] * row
    out[0][-1] = 7


def test_ranges_rise_fall_and_are_empty_as_in_python():
    for start, stop, step in itertools.product((-3, 0, 4), (-5, 0, 4, 9), (-2, -1, 1, 3)):
        ours, pythons = np.zeros(20, np.int64), range(start, stop, step)
        assert _walk(start, stop, step, ours) == len(pythons)
        assert ours[: len(pythons)].tolist() == [value * (4 + place % 3 * 2) for place, value in enumerate(pythons)]


@pytest.mark.parametrize("laid_out", [np.ascontiguousarray, np.asfortranarray, lambda array: array[::-1, ::2]])
def test_elements_are_found_in_any_layout_and_from_either_end(laid_out):
    source = laid_out(np.random.default_rng(0).integers(9, size=(3, 5, 2)).astype(np.float32))
    ours, pythons = np.zeros((2, *source.shape[1::-1]), np.complex64)
    _move(source, ours)
    _move.py_func(source, pythons)
    np.testing.assert_array_equal(ours, pythons)
