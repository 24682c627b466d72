"""Checks samples that a caller hands over in memory."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.covariance import looks_like_covariance
from subbeam.core.errors import InputError


def check_channels(channels: int, array: Array, what: str, hint: str = "") -> None:
    if channels != array.channels:
        raise InputError(
            f"{what} have {channels} channels, but the array {array.name!r} has {array.channels}. "
            + (hint or "Give the array that took them.")
        )


def refuse_real(pieces: Iterable[np.ndarray], what: str) -> bool:
    """Refuses complex samples that are real, which give each target a mirror image. Says whether any had a phase.

    Channels that are all alike are let through: that is silence, or a made-up target at broadside.
    """
    differ = False
    for samples in pieces:
        if any((np.abs(part.imag) > 0).any() for part in (samples[:1, :1], samples)):  # a glance is mostly enough
            return True
        differ = differ or bool((samples.real.max(axis=-1) > samples.real.min(axis=-1)).any())
    if differ:
        raise InputError(
            f"{what} are complex, but their imaginary parts are all zero, so a direction and its mirror image look "
            "the same. Save both I and Q, or make real signals analytic, as scipy.signal.hilbert does."
        )
    return False


def refuse_covariance(samples: np.ndarray) -> None:
    """`samples` is (pulses, cells, channels)."""
    if len(samples) and (looks_like_covariance(samples[:, 0]) or looks_like_covariance(samples[0])):
        raise InputError(
            "The snapshots are Hermitian, so they are a covariance. Call subbeam.resolve_covariance(covariance, "
            "pulses, array), with the number of pulses that it is the mean of."
        )


def checked_snapshots(snapshots: ArrayLike, array: Array, what: str) -> np.ndarray:
    """A (pulses, cells, channels) view of complex snapshots. `what` starts the error messages."""
    try:
        samples = np.asarray(snapshots)
    except ValueError:
        raise InputError(f"{what} have rows of different lengths. Give every pulse the same channels.") from None
    if samples.dtype.kind in "iuf":
        raise InputError(f"{what} are real-valued, and a direction needs phase. Give complex samples, I + jQ.")
    if samples.dtype.kind != "c":
        raise InputError(f"{what} must be an array of complex numbers, not of {samples.dtype}.")
    if not 1 <= samples.ndim <= 3 or 0 in samples.shape[1:]:
        raise InputError(f"{what} must be (pulses, channels) or (pulses, cells, channels), not {samples.shape}.")
    transposed = samples.ndim > 1 and len(samples) == array.channels
    hint = "Channels must be the last axis: transpose them." if transposed else ""
    check_channels(samples.shape[-1], array, what, hint)
    return samples if samples.ndim == 3 else samples.reshape(-1, 1, array.channels)
