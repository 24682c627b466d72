"""Covariances in place of snapshots: told apart from them, checked, and turned back into some."""

from functools import lru_cache

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES

# Of the largest entry or eigenvalue. It allows for numbers that were printed with five digits.
_ROUNDING = 1e-4
# The longest dwell.
_MOST_SNAPSHOTS = 1_000_000


def _is_hermitian(matrices: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        skew = np.abs(matrices - matrices.swapaxes(-1, -2).conj()).max(axis=(-1, -2))
        return skew <= _ROUNDING * np.abs(matrices).max(axis=(-1, -2))


def looks_like_covariance(matrix: np.ndarray) -> bool:
    """Snapshots are Hermitian only by a miracle, unless they are all the same."""
    is_square = matrix.ndim == 2 and 1 < len(matrix) == matrix.shape[1]
    return is_square and bool(_is_hermitian(matrix)) and not np.allclose(matrix, matrix[0, 0], _ROUNDING, 0)


def snapshots_for(pulses: int, cells: int, channels: int) -> int:
    """How many snapshots stand for a mean over `pulses`: as many, where they fit in a dwell."""
    return min(pulses, _MOST_SNAPSHOTS, max(channels, MOST_BLOCK_BYTES // (4 * cells * channels * SAMPLE_BYTES)))


def shortened(pulses: int, snapshots: int) -> list[str]:
    told = f"The covariances are taken as means over {snapshots:,} pulses, so the error bars are a little wide."
    return [told] * (snapshots < pulses)


@lru_cache(maxsize=2)
def _waveforms(snapshots: int, count: int) -> np.ndarray:
    """(snapshots, count) of unit power and exactly uncorrelated. They look like noise, so no check takes offence."""
    drawn = np.random.default_rng(0).standard_normal((snapshots, 2 * count)).view(complex)
    return np.linalg.qr(drawn)[0] * np.sqrt(snapshots)


def as_snapshots(covariances: np.ndarray, snapshots: int) -> np.ndarray:
    """(dwells * snapshots, cells, channels) complex64 whose mean of z z* is (dwells, cells, channels, channels).

    A covariance that is not finite gives bad snapshots.
    """
    is_bad = ~np.isfinite(covariances).all(axis=(-1, -2))
    matrices = np.where(is_bad[..., None, None], 0, covariances).astype(complex)
    if not _is_hermitian(matrices).all():
        raise InputError("A covariance equals its own conjugate transpose, and this does not. Give the mean of z z*.")
    powers, shapes = np.linalg.eigh((matrices + matrices.swapaxes(-1, -2).conj()) / 2)
    floor = _ROUNDING * np.abs(powers).max(axis=-1, keepdims=True)
    if (powers < -floor).any():
        raise InputError("A covariance has no negative eigenvalue, and this has. Give it with the noise left in.")
    count = min(snapshots, powers.shape[-1])
    if (powers[..., :-count] > floor).any():
        raise InputError(f"The covariance's rank is over {snapshots}, so it is a mean over more pulses than that.")
    roots = shapes[..., -count:] * np.sqrt(np.maximum(powers[..., None, -count:], 0))
    roots[is_bad] = np.nan
    dwells, cells, channels, _ = roots.shape
    samples = _waveforms(snapshots, count) @ roots.reshape(dwells, cells * channels, count).swapaxes(1, 2)
    with np.errstate(over="ignore"):
        return samples.astype(np.complex64).reshape(dwells * snapshots, cells, channels)
