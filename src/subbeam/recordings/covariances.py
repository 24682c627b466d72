"""A stored covariance, or a stack of them, as a recording of one dwell each."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from subbeam.arrays.covariance import as_factors, looks_like_covariance, shortened, snapshots_for, tidied
from subbeam.core.errors import InputError
from subbeam.core.limits import check_pulse
from subbeam.core.read_options import ReadOptions
from subbeam.storage.axes import Arranged
from subbeam.storage.samples import is_complex
from subbeam.storage.stored import Variable

_ORDER = ("dwell", "cell", "row", "column")
_MOST_PROBED = 1 << 22


class Covariances(NamedTuple):
    shape: tuple[int, int, int]  # pulses, cells and channels of the snapshots that stand for them
    read: Callable[[int, int], np.ndarray]
    dwell: int
    notes: list[str]


def _arranged(variable: Variable, options: ReadOptions, path: Path) -> list[Arranged]:
    """Each way to see square matrices in it: in the last two axes, or as MATLAB has them, in the first two."""
    shape, pair = (variable.shape, ()) if is_complex(variable.dtype) else (variable.shape[:-1], ("iq",))
    if (
        not 2 <= len(shape) <= 4
        or 0 in shape
        or (pair and (variable.shape[-1] != 2 or variable.dtype.kind not in "iuf"))
    ):
        return []
    stacked = _ORDER[: len(shape) - 2]
    orders = [(*stacked, *_ORDER[2:])] * (shape[-1] == shape[-2]) + [(*_ORDER[2:], *stacked)] * (shape[0] == shape[1])
    return [Arranged(variable, (*order, *pair), _ORDER, options, path) for order in orders]


def _first_is_covariance(matrices: Arranged) -> bool:
    return math.prod(matrices.shape[1:]) <= _MOST_PROBED and looks_like_covariance(matrices.read(0, 1)[0, 0])


def refuse_covariances(variable: Variable, options: ReadOptions, path: Path) -> None:
    if any(map(_first_is_covariance, _arranged(variable, options, path))):
        raise InputError(
            f"{variable} in {path} is Hermitian, so it is a covariance and not snapshots. Give --covariance N, with "
            "the number of pulses that it is the mean of. In Python, call subbeam.resolve_covariance."
        )


def stored_covariances(variable: Variable, options: ReadOptions, path: Path) -> Covariances:
    assert options.covariance is not None
    if options.axes or not (ways := _arranged(variable, options, path)):
        raise InputError(
            f"With --covariance, {variable} in {path} must be complex and (channels, channels), with any axes of "
            "dwells and then cells before or after those. --axes does not apply."
        )
    matrices = next(filter(_first_is_covariance, ways), ways[0])
    dwells, cells, channels, _ = matrices.shape
    check_pulse(cells * channels, channels, path)
    dwell = snapshots_for(options.covariance, cells, channels)

    def read(start: int, stop: int) -> np.ndarray:
        first = start // dwell
        try:
            snapshots = as_factors(matrices.read(first, -(-stop // dwell)), dwell)
        except InputError as error:
            raise InputError(f"{path}, covariance {first}: {error}") from None
        return snapshots[start - first * dwell : stop - first * dwell]

    read(0, 1)  # a wrong file is refused before any output
    notes = shortened(options.covariance, dwell) + tidied(matrices.read(0, 1)[0, 0], options.covariance)
    return Covariances((dwells * dwell, cells, channels), read, dwell, notes)
