"""Resolves snapshots that the caller holds in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.snapshots import checked_snapshots
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain

# Large enough to hide the Python around each block, and small enough to stay in the processor's cache.
BLOCK_BYTES = 8 << 20


def _blocks(samples: np.ndarray, settings: Settings) -> Iterator[PulseBlock]:
    dwell_bytes = settings.dwell * samples.shape[1] * samples.shape[2] * np.dtype(np.complex64).itemsize
    step = settings.dwell * max(1, BLOCK_BYTES * settings.threads // dwell_bytes)
    for start in range(0, max(len(samples), 1), step):
        # A sample too large for complex64 becomes infinite, and is then counted as bad.
        with np.errstate(over="ignore"):
            piece = np.ascontiguousarray(samples[start : start + step], np.complex64)
        yield PulseBlock(samples=piece, first_pulse=start, end=start + step >= len(samples))


def resolve(snapshots: ArrayLike, array: Array | str, **settings: Any) -> ReportTable:
    """Counts and locates the targets in a recording.

    Args:
        snapshots: Complex samples, (pulses, channels) or (pulses, cells, channels).
        array: The array that took them, or the name of one.
        **settings: Any of `dwell`, `alpha`, `false_alarm`, `method`, `max_targets`, `noise_power`, `look`,
            `search_radius`, `interference` and the other settings in docs/settings.md.

    Returns:
        A sequence of `Report`, one for each dwell and cell, by dwell and then by cell. Pulses left over at the end
        make a shorter dwell.

    Raises:
        InputError: The snapshots, the array and the settings do not fit together.
    """
    if isinstance(array, str):
        array = Array.named(array)
    if not isinstance(array, Array):
        raise InputError(f"array must be an Array or a name, not {type(array).__name__}. Try Array(positions).")
    checked = Settings.from_mapping(settings)
    samples = checked_snapshots(snapshots, array, "The snapshots")
    return ReportTable.concatenate(list(Chain(array, checked).run(_blocks(samples, checked))))
