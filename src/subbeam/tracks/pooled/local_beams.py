"""The few beams about a target that its track keeps of each visit.

They are the sum beam, the difference beams and those of higher order: the steering vector and its derivatives by the
direction, made orthonormal in that order. A target that is d natural units off their centre (see `arrays.sector`) has
the ratio d of difference to sum, and the noise in each is 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.simd.algebra import add_product, phasor
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block
from subbeam.simd.vectors import Lanes, complex_lanes, conj, lanes, larger, real, sqrt, where

BEAMS = 6
# Each beam's order of derivative along the two natural axes.
_ALONG_FIRST, _ALONG_SECOND = [(order, 0) for order in range(BEAMS)], [(0, order) for order in range(BEAMS)]
_IN_A_PLANE = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
# A derivative with less than this share of its energy outside those before it is one that the array does not have.
_DEPENDENT = 1e-9

BASIS = np.dtype(
    [
        ("axes", np.int64),
        ("channels", np.float64),  # that are alive
        ("orders", np.int64, (BEAMS, 2)),
        ("to_natural", np.float64, (2, 2)),  # from u and v, at the array's own frequency
        ("to_cosines", np.float64, (2, 2)),
        # Along each natural axis, the beams act as an array of `BEAMS` elements: a target that moves by d turns
        # element k by exp(j positions[k] d), and the beams are `mixing` times the elements.
        ("positions", np.float64, (2, BEAMS)),
        ("mixing", np.complex128, (2, BEAMS, BEAMS)),
    ],
    align=True,
)


@lru_cache(maxsize=16)
def basis_for(array: Array, only_upward: bool) -> np.ndarray:
    """(1,) of `BASIS`. With `only_upward`, all the derivatives of a planar array are by v."""
    sizes = np.ones(array.channels) if array.gains is None else np.abs(array.gains)
    sizes = sizes / np.sqrt(1.0 if array.noise_powers is None else array.noise_powers)
    sizes[list(array.dead_channels)] = 0
    sizes /= np.linalg.norm(sizes)
    phases = 2 * np.pi * array.phase_sign * (array.positions - sizes**2 @ array.positions)
    moments = phases.T * sizes**2 @ phases
    spreads, turns = np.linalg.eigh(np.diag(moments.diagonal()) if only_upward else moments)
    to_natural = turns * np.sqrt(np.maximum(spreads, 1e-12)) @ turns.T
    phases = phases @ np.linalg.inv(to_natural)
    orders = _ALONG_FIRST if array.is_line else _ALONG_SECOND if only_upward else _IN_A_PLANE

    vectors = np.zeros((array.channels, BEAMS), complex)
    for beam, order in enumerate(orders):
        derivative = sizes * np.prod((1j * phases) ** order, axis=1)
        new = derivative - vectors @ (vectors.conj().T @ derivative)
        if np.linalg.norm(new) ** 2 > _DEPENDENT * np.linalg.norm(derivative) ** 2:
            vectors[:, beam] = new / np.linalg.norm(new)

    basis = np.zeros(1, BASIS)
    basis["axes"], basis["channels"] = 1 if array.is_line else 2, np.count_nonzero(sizes)
    basis["orders"], basis["to_natural"], basis["to_cosines"] = orders, to_natural, np.linalg.inv(to_natural)
    basis["positions"], basis["mixing"] = np.linalg.eigh(vectors.conj().T * phases.T[:, None] @ vectors)
    return basis


@part
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@part
def energy_of(values: np.ndarray) -> float:
    total = 0.0
    for index in range(len(values)):
        total += power(values[index])
    return total


class SparseResponse(NamedTuple):
    """The fields of a block's `Response`, as a kernel takes them."""

    nodes: np.ndarray
    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    is_real: bool


@part
def turn_nodes(response: SparseResponse, u: Lanes, v: Lanes, size: Lanes, waves: Matrix, column: int) -> None:
    """Sets a column of `waves` (nodes, columns) to the wave from (u, v) at each node, times `size`."""
    nodes = response.nodes
    for node in range(len(nodes)):
        waves[node, column] = size * phasor(u * nodes[node, 0] + v * (nodes[node, 1] if nodes.shape[1] > 1 else 0.0))


@part
def differentiate(response: SparseResponse, basis: np.ndarray, scale: float, waves: Matrix) -> None:
    """Fills the `BEAMS` columns of `waves` with the derivatives of the first. `scale` is the frequency's factor."""
    nodes, to_cosines, orders = response.nodes, basis[0].to_cosines, basis[0].orders
    for node in range(len(nodes)):
        x, y = nodes[node, 0], nodes[node, 1] if nodes.shape[1] > 1 else 0.0
        first = 2j * math.pi / scale * (x * to_cosines[0, 0] + y * to_cosines[1, 0])
        second = 2j * math.pi / scale * (x * to_cosines[0, 1] + y * to_cosines[1, 1])
        for beam in range(1, BEAMS):
            factor = 1 + 0j
            for _ in range(orders[beam, 0]):
                factor *= first
            for _ in range(orders[beam, 1]):
                factor *= second
            waves[node, beam] = waves[node, 0] * factor


@part
def into_bank(response: SparseResponse, waves: Matrix, vectors: Matrix) -> None:
    """Sets the first columns of `vectors` (the bank's beams, columns) to the response to those of `waves`."""
    for beam in range(vectors.shape[0]):
        for column in range(waves.shape[1]):
            total = complex_lanes(lanes(0.0), lanes(0.0))
            for entry in range(response.starts[beam], response.starts[beam + 1]):
                total += waves[response.indices[entry], column] * response.weights[entry]
            vectors[beam, column] = complex_lanes(real(total), lanes(0.0)) if response.is_real else total


@part
def orthonormalise(vectors: Matrix, room: Matrix) -> Matrix:
    """The lower Cholesky factor L of vectors* vectors. conj(L[i, k]) is column i's part along orthonormal vector k."""
    size = vectors.shape[1]
    factor = block(room, 0, 0, size, size)
    add_product(factor, vectors, vectors, np.bool_(False), np.bool_(True))
    for row in range(size):
        whole = real(factor[row, row])
        for column in range(row + 1):
            left = factor[row, column]
            for before in range(column):
                left -= factor[row, before] * conj(factor[column, before])
            if column < row:
                pivot = real(factor[column, column])
                factor[row, column] = left * where(pivot > 0.0, 1.0 / pivot, 0.0)
            else:
                factor[row, row] = where(real(left) > _DEPENDENT * whole, sqrt(larger(real(left), 0.0)), 0.0)
    return factor
