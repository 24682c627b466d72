"""Checks samples that a caller hands over in memory."""

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError


def check_channels(channels: int, array: Array, what: str, hint: str = "") -> None:
    if channels != array.channels:
        raise InputError(
            f"{what} have {channels} channels, but the array {array.name!r} has {array.channels}. "
            + (hint or "Give the array that took them.")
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
