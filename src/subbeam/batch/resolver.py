"""Resolves snapshots that the caller holds in memory, all at once or as they come."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.snapshots import checked_snapshots
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain

# Large enough to hide the Python around each block, and small enough to stay in the processor's cache.
BLOCK_BYTES = 8 << 20


def _cell_ranges(range_m: ArrayLike) -> np.ndarray:
    try:
        ranges = np.array(range_m, float, ndmin=1)
    except (TypeError, ValueError):
        ranges = np.full(1, np.inf)
    if ranges.ndim != 1 or np.isinf(ranges).any():
        raise InputError("range_m must hold one finite number for each cell, in metres.")
    return ranges


class Resolver:
    """Counts and locates targets in a caller's own loop. Tracks and what is learned carry over from call to call.

    Args:
        array: The array that takes the snapshots, or the name of one.
        pulse_rate_hz: Pulses a second, if known.
        range_m: (cells,) the range of each cell, if known.
        **settings: As for `resolve`.

    Raises:
        InputError: The array and the settings do not fit together.
    """

    def __init__(
        self,
        array: Array | str,
        *,
        pulse_rate_hz: float | None = None,
        range_m: ArrayLike | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(array, str):
            array = Array.named(array)
        if not isinstance(array, Array):
            raise InputError(f"array must be an Array or a name, not {type(array).__name__}. Try Array(positions).")
        self._array, self._settings = array, Settings.from_mapping(settings)
        self._pulse_rate_hz = (
            pulse_rate_hz if pulse_rate_hz is None else ReadOptions(pulse_rate_hz=pulse_rate_hz).pulse_rate_hz
        )
        self._labels = {} if range_m is None else {"range_m": _cell_ranges(range_m)}
        self._chain = Chain(array, self._settings)
        self._next_pulse, self._cells = 0, 1

    def push(self, snapshots: ArrayLike) -> ReportTable:
        """The reports of the dwells that these pulses complete, by dwell and then by cell.

        Args:
            snapshots: Complex samples: (channels,), (pulses, channels) or (pulses, cells, channels).
        """
        return self._resolve(checked_snapshots(snapshots, self._array, "The snapshots"), end=False)

    def finish(self) -> ReportTable:
        """The reports of the pulses that are left, as a shorter dwell. A later `push` starts a new stream."""
        return self._resolve(np.empty((0, self._cells, self._array.channels), np.complex64), end=True)

    def _resolve(self, samples: np.ndarray, end: bool) -> ReportTable:
        pulses, self._cells, channels = samples.shape
        if pulses and self._labels and (ranges := len(self._labels["range_m"])) != self._cells:
            raise InputError(
                f"range_m has {ranges} numbers, but the snapshots have {self._cells} cells. Give one each."
            )
        dwell, tables = self._settings.dwell, []
        step = dwell * max(1, BLOCK_BYTES * self._settings.threads // (dwell * self._cells * channels * 8))
        for start in range(0, max(pulses, 1), step):
            piece = samples[start : start + step]
            if piece.dtype != np.complex64:
                with np.errstate(over="ignore"):  # a sample too large becomes infinite, and is then counted as bad
                    piece = piece.astype(np.complex64)
            block = PulseBlock(
                samples=np.ascontiguousarray(piece),
                first_pulse=self._next_pulse + start,
                pulse_rate_hz=self._pulse_rate_hz,
                end=end and start + step >= pulses,
                cell_labels=self._labels,
            )
            tables += self._chain.process(block)
        self._next_pulse = 0 if end else self._next_pulse + pulses
        while self._chain.findings.notes:
            warnings.warn(self._chain.findings.notes.pop(0), stacklevel=3)
        if not tables:
            no_rows = {"count": np.zeros(0, np.int64)}
            return ReportTable(stream="", total_cells=self._cells, end=end, columns=no_rows, target_columns={})
        return tables[0] if len(tables) == 1 else ReportTable.concatenate(tables)


def resolve(snapshots: ArrayLike, array: Array | str, **settings: Any) -> ReportTable:
    """Counts and locates the targets in a recording. What was learned of the receiver is given as warnings.

    Args:
        snapshots: Complex samples, (pulses, channels) or (pulses, cells, channels).
        array: The array that took them, or the name of one.
        **settings: `pulse_rate_hz` and `range_m` as for `Resolver`, and any of `dwell`, `alpha`, `false_alarm`,
            `method`, `max_targets`, `noise_power`, `look` and the other settings in docs/reference.md.

    Returns:
        A sequence of `Report`, one for each dwell and cell, by dwell and then by cell. Pulses left over at the end
        make a shorter dwell.

    Raises:
        InputError: The snapshots, the array and the settings do not fit together.
    """
    resolver = Resolver(array, **settings)
    return resolver._resolve(checked_snapshots(snapshots, resolver._array, "The snapshots"), end=True)
