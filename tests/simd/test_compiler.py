"""What the shortened compiler writes itself means what it means in Python."""

import itertools

import numba
import numpy as np
import pytest

from subbeam.simd.algebra import add_product
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import Scratch, allocate, has_room
from subbeam.simd.vectors import gather, real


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


def _products(scratch, floats, out):
    one, gram = allocate(scratch, 2, 1, 0j), allocate(scratch, 1, 1, 0j)
    if has_room(scratch):
        one[0, 0], one[1, 0] = gather(floats, 0, 0), gather(floats, 0, 1)
        add_product(gram, one, one, out[0] > 0, np.bool_(False))
        out[0] = real(gram[0, 0])[0]
        add_product(one, gram, gram, out[1] > 0, np.bool_(False))
        out[1] = real(one[0, 0])[0]
        add_product(gram, one, one, out[1] > 0, np.bool_(False))
        out[2] = real(gram[0, 0])[0]


@pytest.mark.slow
def test_a_kernel_lends_none_of_its_parts_to_other_compiled_code(tmp_path, monkeypatch):
    """The optimiser changes how a kernel's own parts are called."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for compiled in (kernel(_products), numba.njit(_products)):
        out = np.zeros(3)
        Scratch().run(compiled, np.array([[3.0, 4.0]]), out)
        assert out.tolist() == [25, 625, 25 + 625**2 + 16]
