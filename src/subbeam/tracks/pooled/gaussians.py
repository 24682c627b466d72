"""A Kalman filter's steps, on a record with a `mean` and a `covariance` whose rows are whole vector registers."""

from typing import Any

import numpy as np
from numba.core import types

from subbeam.simd.jit import part
from subbeam.simd.vectors import LANES, REAL, Call, lanes, primitive

STATES, PADDED = 15, 16


def _address(call: Call) -> Any:
    return call.builder.bitcast(call.address(0, call.scalar(1)), call.context.get_value_type(REAL).as_pointer())


@primitive(lambda array, offset: REAL, types.Array, types.Integer)
def _load(call: Call) -> Any:
    """_load(array, offset): `LANES` float64 values, `offset` elements from the array's start."""
    return call.builder.load(_address(call), align=8)


@primitive(lambda array, offset, vector: types.none, types.Array, types.Integer, types.Type)
def _store(call: Call) -> Any:
    """_store(array, offset, vector): the reverse."""
    call.builder.store(call.values[2], _address(call), align=8)
    return call.context.get_dummy_value()


@part
def dot(left: np.ndarray, right: np.ndarray) -> float:
    products, total = lanes(0.0), 0.0
    for first in range(0, PADDED, LANES):
        products += _load(left, first) * _load(right, first)
    for lane in range(LANES):
        total += products[lane]
    return total


@part
def measure(guess: Any, row: np.ndarray, error: float, variance: float, gain: np.ndarray) -> float:
    """Takes in that row . state is `error` more than its mean, within `variance`. Returns the error's variance."""
    covariance = guess.covariance
    for first in range(0, PADDED, LANES):
        even = odd = lanes(0.0)
        for state in range(0, PADDED, 2):
            even += _load(covariance, state * PADDED + first) * row[state]
            odd += _load(covariance, (state + 1) * PADDED + first) * row[state + 1]
        _store(gain, first, even + odd)
    variance += dot(row, gain)
    for first in range(0, PADDED, LANES):
        weights = _load(gain, first) * (1 / variance)
        _store(guess.mean, first, _load(guess.mean, first) + weights * error)
        for state in range(STATES):
            _store(
                covariance, state * PADDED + first, _load(covariance, state * PADDED + first) - weights * gain[state]
            )
    return variance


@part
def redraw(guess: Any, state: int, mean: float, variance: float) -> None:
    """Makes one state independent of the others."""
    for other in range(STATES):
        guess.covariance[state, other] = guess.covariance[other, state] = 0.0
    guess.mean[state], guess.covariance[state, state] = mean, variance


@part
def add_state(guess: Any, state: int, added: int, factor: float) -> None:
    """state <- state + factor added."""
    guess.mean[state] += factor * guess.mean[added]
    for other in range(STATES):
        guess.covariance[state, other] += factor * guess.covariance[added, other]
    for other in range(STATES):
        guess.covariance[other, state] += factor * guess.covariance[other, added]
