"""The little linear algebra that the fits need, on matrices of lanes."""

import math

import numpy as np

from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block, is_complex, zero_of
from subbeam.simd.vectors import (
    LANES,
    Lanes,
    Mask,
    add_inner,
    binary_exponent,
    complex_lanes,
    conj,
    lanes,
    larger,
    power_of_two,
    real,
    rint,
    smaller,
    sqrt,
)

TINY = 1e-150
_SINE = tuple((-1) ** term / math.factorial(2 * term + 1) for term in range(6))
_COSINE = tuple((-1) ** term / math.factorial(2 * term) for term in range(7))


@part
def add_product(out: Matrix, left: Matrix, right: Matrix, kept: bool, lower: bool) -> None:
    """Sets the corner of `out` to left* right, plus what it held if `kept`. With `lower`, entries above the diagonal
    may be left out. `left` may be a numpy array, the same for every lane.
    """
    last_row, last_column = left.shape[1] - 1, right.shape[1] - 1
    # Eight sums at once hide the latency of a multiplication. At the edges some of them are the same sum, and so are
    # half of them where complex ones would not fit in the registers.
    halved = LANES < 8 and is_complex(out)
    for i0 in range(0, last_row + 1, 2 if halved else 4):
        i1 = min(i0 + 1, last_row)
        i2, i3 = (i1, i1) if halved else (min(i0 + 2, last_row), min(i0 + 3, last_row))
        for j0 in range(0, (i3 if lower else last_column) + 1, 2):
            j1 = min(j0 + 1, last_column)
            s00 = s10 = s20 = s30 = s01 = s11 = s21 = s31 = zero_of(out)
            if kept:
                s00, s10, s20, s30 = out[i0, j0], out[i1, j0], out[i2, j0], out[i3, j0]
                s01, s11, s21, s31 = out[i0, j1], out[i1, j1], out[i2, j1], out[i3, j1]
            for k in range(left.shape[0]):
                l0, l1, l2, l3, r0, r1 = left[k, i0], left[k, i1], left[k, i2], left[k, i3], right[k, j0], right[k, j1]
                s00, s01 = add_inner(s00, l0, r0), add_inner(s01, l0, r1)
                s10, s11 = add_inner(s10, l1, r0), add_inner(s11, l1, r1)
                s20, s21 = add_inner(s20, l2, r0), add_inner(s21, l2, r1)
                s30, s31 = add_inner(s30, l3, r0), add_inner(s31, l3, r1)
            out[i0, j0], out[i1, j0], out[i2, j0], out[i3, j0] = s00, s10, s20, s30
            out[i0, j1], out[i1, j1], out[i2, j1], out[i3, j1] = s01, s11, s21, s31


@part
def product(out: Matrix, left: Matrix, right: Matrix) -> Matrix:
    """left* right, in the corner of `out`."""
    add_product(out, left, right, np.bool_(False), np.bool_(False))
    return block(out, 0, 0, left.shape[1], right.shape[1])


@part
def mirror(matrix: Matrix) -> None:
    """Fills a Hermitian matrix from its lower triangle."""
    for row in range(matrix.shape[0]):
        for column in range(row):
            matrix[column, row] = conj(matrix[row, column])


@part
def invert(matrix: Matrix) -> None:
    """Inverts a positive definite matrix in place, by Gauss-Jordan elimination."""
    size = matrix.shape[0]
    for pivot in range(size):
        reciprocal = 1.0 / larger(real(matrix[pivot, pivot]), TINY)
        matrix[pivot, pivot] = 1.0
        for column in range(size):
            matrix[pivot, column] *= reciprocal
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = 0.0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]


@part
def energy(matrix: Matrix) -> Lanes:
    """The sum of the squared sizes of the entries."""
    total = lanes(0.0)
    for row in range(matrix.shape[0]):
        row_total = lanes(0.0)
        for column in range(matrix.shape[1]):
            row_total = add_inner(row_total, matrix[row, column], matrix[row, column])
        total += row_total
    return total


@part
def phasor(cycles: Lanes) -> Lanes:
    """exp(j 2 pi cycles), to 1e-10: short series for a quarter of the angle, which is then doubled twice."""
    angle = (cycles - rint(cycles)) * (math.pi / 2)
    x = angle * angle
    s, c = _SINE, _COSINE
    sine = angle * (s[0] + x * (s[1] + x * (s[2] + x * (s[3] + x * (s[4] + x * s[5])))))
    cosine = c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * c[6])))))
    sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
    return complex_lanes(1.0 - 2.0 * sine * sine, 2.0 * sine * cosine)


@part
def log(values: Lanes) -> Lanes:
    """The natural logarithm, to 1e-7: the series of 2 artanh((m - 1) / (m + 1)) for the mantissa m."""
    values = smaller(larger(values, 1e-300), 1e300)
    twos = binary_exponent(values * math.sqrt(2))
    mantissa = values * power_of_two(-twos)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    return twos * math.log(2) + z * (2.0 + z * z * (2 / 3 + z * z * (2 / 5 + z * z * (2 / 7))))


@part
def exp(values: Lanes) -> Lanes:
    """To 3e-6 of the result, from -600 to 600."""
    values = smaller(larger(values, -600.0), 600.0)
    twos = rint(values * (1 / math.log(2)))
    x = values - twos * math.log(2)
    return power_of_two(twos) * (1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))))


@part
def eliminate(matrix: Matrix, first: int, stop: int) -> Lanes:
    """Cholesky's steps for those pivots, on the lower triangle of a Hermitian matrix. Returns the pivots' product.

    Their columns become those of the factor, and the corner under them becomes the Schur complement.
    """
    determinant = lanes(1.0)
    for pivot in range(first, stop):
        size = larger(real(matrix[pivot, pivot]), TINY)
        determinant, reciprocal = determinant * size, 1.0 / sqrt(size)
        for row in range(pivot + 1, matrix.shape[0]):
            factor = matrix[row, pivot] = matrix[row, pivot] * reciprocal
            for column in range(pivot + 1, row + 1):
                matrix[row, column] = add_inner(matrix[row, column], matrix[column, pivot], -factor)
    return determinant


@part
def scatter(column: np.ndarray, first_row: int, values: Lanes, chosen: Mask) -> None:
    """Writes the chosen lanes to `column`, from `first_row` on."""
    for lane in range(LANES):
        if chosen[lane]:
            column[first_row + lane] = values[lane]


@part
def multiply(out: Matrix, left: Matrix, right: Matrix) -> Matrix:
    """left right, in the corner of `out`, for matrices too small to gain from `product`."""
    for row in range(left.shape[0]):
        for column in range(right.shape[1]):
            total = zero_of(out)
            for k in range(left.shape[1]):
                total = add_inner(total, conj(left[row, k]), right[k, column])
            out[row, column] = total
    return block(out, 0, 0, left.shape[0], right.shape[1])


@part
def scale(matrix: Matrix, factor: Lanes) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            matrix[row, column] *= factor
