import numba
import numpy as np
import pytest
from trials import gaussian

from subbeam.simd.algebra import energy, invert, multiply, phasor, product
from subbeam.simd.matrices import Scratch, allocate, has_room
from subbeam.simd.threads import share_rows
from subbeam.simd.vectors import LANES, complex_lanes, gather, real


@numba.njit
def fill(matrix, floats):
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            place = 2 * (row * matrix.shape[1] + column)
            matrix[row, column] = complex_lanes(gather(floats, 0, place), gather(floats, 0, place + 1))


@numba.njit
def read(matrix, out):
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            for lane in range(LANES):
                value = matrix[row, column]
                out[lane, row, column] = complex(real(value)[lane], real(value * -1j)[lane])


@numba.njit
def least_squares(scratch, floats, rows, columns, solver, sizes):
    tall, gram = allocate(scratch, rows, columns, 0j), allocate(scratch, columns, columns, 0j)
    out = allocate(scratch, rows, columns, 0j)
    if has_room(scratch):
        fill(tall, floats)
        invert(product(gram, tall, tall))
        read(multiply(out, tall, gram), solver)
        for lane in range(LANES):
            sizes[lane] = energy(tall)[lane]


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (5, 2), (7, 3), (9, 5), (20, 8)])
def test_products_and_inverses_match_numpy(rows, columns):
    tall = gaussian(np.random.default_rng(rows), LANES, rows, columns)
    solver, sizes = np.zeros_like(tall), np.zeros(LANES)
    Scratch().run(least_squares, tall.view(float).reshape(LANES, -1), rows, columns, solver, sizes)
    np.testing.assert_allclose(solver, np.linalg.pinv(tall).conj().swapaxes(1, 2), atol=1e-10)
    np.testing.assert_allclose(sizes, np.sum(np.abs(tall) ** 2, axis=(1, 2)))


@numba.njit
def turned(cycles):
    out = np.empty(len(cycles), np.complex128)
    for first in range(0, len(cycles), LANES):
        wave = phasor(gather(cycles, first, 0))
        for lane in range(LANES):
            out[first + lane] = complex(real(wave)[lane], real(wave * -1j)[lane])
    return out


def test_the_phasor_is_good_to_ten_figures():
    cycles = np.random.default_rng(0).uniform(-500, 500, 100 * LANES)
    np.testing.assert_allclose(turned(cycles), np.exp(2j * np.pi * cycles), atol=2e-10, rtol=0)


@pytest.mark.parametrize(("threads", "rows"), [(1, 0), (1, 100), (2, 31), (2, 65), (7, 1000)])
def test_threads_cover_every_row_once_and_in_order(threads, rows):
    pieces = share_rows(threads, rows, lambda some: np.arange(rows)[some])
    assert np.concatenate(pieces).tolist() == list(range(rows))
