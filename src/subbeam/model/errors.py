"""The array's errors, as a prior. A channel's response is a (1 + e), where e is complex Gaussian and fixed in a dwell.

Part of e is white. The rest is smooth: its correlation falls with the distance between two elements, as a radome, a
warm side, coupling or a bent panel would have it. The aperture's polynomials of low degree span the smooth part, and
each shape of correlation is a spectrum over those. `estimate/comparison.py` averages over the shapes and the sizes.
"""

from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from subbeam.arrays.array import Array
from subbeam.core.echoes import ReceiverModel

# The power of the errors, over the signal's, up to which all sizes in dB are taken to be equally likely. Single targets
# on the real arrays of docs/accuracy.md leave -7 to -19 dB.
_USUAL_WORST = 10 ** (-10.5 / 10)
# An array is worse away from where it was calibrated. This is 3 dB.
_CALIBRATION_MARGIN = 2.0
# What learned gains get wrong comes from their echoes' neighbours, so it is not trusted below -40 dB.
_BEST_LEARNED = 10 ** (-40 / 10)
# With so many polynomials, the largest mode that is left out is under four times the mean of all that are left out,
# for the exponential shape. The white part can then stand for them.
_FEWEST_MODES, _MOST_MODES, _CHANNELS_PER_MODE = (8, 14), 27, 4
_MOST_ELEMENTS = 400  # an even sample of more has the same spectra


class ErrorModes(NamedTuple):
    modes: np.ndarray  # (nodes, modes) float64, of unit RMS over the elements. The first is constant.
    spectra: np.ndarray  # (shapes, modes) float64, each mode's share of the smooth errors' power


def _polynomials(points: np.ndarray, count: int) -> np.ndarray:
    """(points, count), by rising degree, for (points, axes) between -1 and 1."""
    degrees = sorted(product(range(count), repeat=points.shape[1]), key=sum)
    tables = [legendre.legvander(along, count) for along in points.T]
    columns = ([table[:, power] for table, power in zip(tables, each, strict=True)] for each in degrees)
    return np.column_stack([np.prod(factors, axis=0) for factors in islice(columns, count)])


def _independent(columns: np.ndarray, most: int) -> list[int]:
    """The first columns that the earlier ones do not span. On a ring, for one, x^2 + y^2 is constant."""
    kept: list[int] = []
    for index in range(columns.shape[1]):
        if len(kept) < most and np.linalg.matrix_rank(columns[:, [*kept, index]], 1e-3) > len(kept):
            kept.append(index)
    return kept


@lru_cache(maxsize=16)
def _aperture_modes(array: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The aperture's half widths, the modes as combinations of `_polynomials`, and the spectra."""
    axes = 1 if array.is_line else 2
    points = (array.positions if array.elements is None else array.elements)[:, :axes]
    points = array.phase_sign * (points - array.positions[:, :axes].mean(axis=0))[:: 1 + len(points) // _MOST_ELEMENTS]
    half_widths = np.maximum(np.abs(points).max(axis=0), 1e-9)
    count = 1 + min(max(array.channels // _CHANNELS_PER_MODE, _FEWEST_MODES[axes - 1]), _MOST_MODES, array.channels - 1)
    plain = _polynomials(points / half_widths, 2 * count)
    kept = _independent(plain, count)
    unit, triangle = np.linalg.qr(plain[:, kept])
    combinations = np.zeros((2 * count, len(kept)))
    combinations[kept] = np.linalg.inv(triangle) * np.sqrt(len(points))
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    apart /= apart.max()
    # A rough and a smooth shape, each alike over half the aperture. With the white part, they keep the rate for
    # correlations from a tenth of the aperture to all of it.
    shapes = np.exp(-2 * apart), np.exp(-((2 * apart) ** 2))
    spectra = np.array([np.sum(unit * (shape @ unit), axis=0) for shape in shapes]) / len(points)
    return half_widths, combinations, np.maximum(spectra, 0)


def error_modes(array: Array, nodes: np.ndarray) -> ErrorModes:
    """For the nodes (nodes, axes) of a complex `Response`."""
    half_widths, combinations, spectra = _aperture_modes(array)
    return ErrorModes(_polynomials(nodes / half_widths, len(combinations)) @ combinations, spectra)


def worst_errors(array: Array, receiver: ReceiverModel | None) -> float:
    """The power over the signal's beyond which errors grow unlikely: as learned, as stated, or as on any array."""
    if receiver is not None and receiver.accuracy is not None:
        return min(max(_CALIBRATION_MARGIN * receiver.accuracy, _BEST_LEARNED), _USUAL_WORST)
    if array.accuracy_db is not None:
        return _CALIBRATION_MARGIN * 10 ** (float(array.accuracy_db) / 10)
    return _USUAL_WORST
