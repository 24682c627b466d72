"""Covariances in place of snapshots: told apart from them, checked, and factored."""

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
    """How many pulses a mean over `pulses` is taken for: as many, where they fit in a dwell."""
    return min(pulses, _MOST_SNAPSHOTS, max(channels, MOST_BLOCK_BYTES // (4 * cells * channels * SAMPLE_BYTES)))


def shortened(pulses: int, snapshots: int) -> list[str]:
    told = f"The covariances are taken as means over {snapshots:,} pulses, so the error bars are a little wide."
    return [told] * (snapshots < pulses)


def tidied(covariance: np.ndarray, pulses: int) -> list[str]:
    """A note if (channels, channels) cannot be a plain mean over `pulses`, whose scatter the count rests on."""
    channels, size = len(covariance), np.abs(covariance).max()
    if channels < 3 or not 0 < size < np.inf or not covariance.diagonal().any():
        return []
    powers = np.linalg.eigvalsh(covariance.astype(complex) / size)
    noise = powers[channels // 2]
    steps = np.abs(covariance[1:, 1:] - covariance[:-1, :-1]).max() / size
    live = np.count_nonzero(covariance.diagonal())
    if steps < 1e-7 + 1e-3 * max(powers[0], 0) / np.sqrt(pulses):
        what = "is alike along each diagonal, as if it was made Toeplitz or comes from a formula"
    elif pulses >= 2 * channels and noise > 1e-6 and powers[channels - live] < 1e-4 * noise:
        what = "has a direction with no noise in it, as if the noise was taken off"
    else:
        return []
    return [f"The covariance {what}. The count may then be too high. Give the plain mean of z z*."]


def as_factors(covariances: np.ndarray, snapshots: int) -> np.ndarray:
    """(dwells * snapshots, cells, channels) complex64 from (dwells, cells, channels, channels), means of z z*.

    Each dwell starts with its covariance's eigenvectors, scaled so that their sum of z z* is that of the lost pulses.
    Zeros fill it up, so that the pulse numbers stay true. A covariance that is not finite gives bad snapshots.
    """
    is_bad = ~np.isfinite(covariances).all(axis=(-1, -2))
    matrices = np.where(is_bad[..., None, None], 0, covariances).astype(complex)
    if not _is_hermitian(matrices).all():
        raise InputError("A covariance equals its own conjugate transpose, and this does not. Give the mean of z z*.")
    powers, shapes = np.linalg.eigh((matrices + matrices.swapaxes(-1, -2).conj()) / 2)
    floor = _ROUNDING * np.abs(powers).max(axis=-1, keepdims=True)
    if (powers < -floor).any():
        raise InputError(
            "A covariance has no negative eigenvalue, and this has. Give it with the noise left in, and not Toeplitz."
        )
    count = min(snapshots, powers.shape[-1])
    if (powers[..., :-count] > floor).any():
        raise InputError(f"The covariance's rank is over {snapshots}, so it is a mean over more pulses than that.")
    roots = shapes[..., -count:] * np.sqrt(np.maximum(powers[..., None, -count:], 0))
    roots[is_bad] = np.nan
    dwells, cells, channels, _ = roots.shape
    samples = np.zeros((dwells, snapshots, cells, channels), np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        samples[:, :count] = roots.transpose(0, 3, 1, 2) * np.sqrt(snapshots)
    return samples.reshape(dwells * snapshots, cells, channels)
