"""Resolves snapshots that the caller holds in memory, all at once or as they come."""

import copy
import os
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.covariance import as_factors, shortened, snapshots_for, tidied
from subbeam.arrays.snapshots import check_channels, checked_snapshots, refuse_covariance, refuse_real
from subbeam.core.blocks import PulseBlock, piece, with_fields
from subbeam.core.checks import checked_value, whole
from subbeam.core.errors import InputError
from subbeam.core.pulse_keys import checked_keys, mean_rate_hz
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain

# Large enough to hide the Python around each block, and small enough to stay in the processor's cache.
BLOCK_BYTES = 8 << 20
# Fewer samples than this, coarsely quantised, may all be real by chance.
_FEWEST_TO_JUDGE = 64


@lru_cache(maxsize=16)
def _plain_settings(items: tuple[tuple[str, str, Any], ...]) -> Settings:
    return Settings.from_mapping({name: value for name, _, value in items})


def _checked_settings(values: dict[str, Any]) -> Settings:
    """Checking them takes a sixth of a call for one dwell, so plain ones are remembered."""
    if all(isinstance(value, int | float | str | None) for value in values.values()):
        return _plain_settings(tuple((name, type(value).__name__, value) for name, value in values.items()))
    return Settings.from_mapping(values)


@lru_cache(maxsize=8)  # all that is prepared for an array is kept under that very object
def _named_array(name: str) -> Array:
    if os.path.splitext(name)[1]:
        raise InputError(f"{name!r} is not the name of an array. For an array file, give subbeam.load_array({name!r}).")
    return Array.named(name)


def _single(samples: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):  # a sample too large becomes infinite, and is then counted as bad
        return samples.astype(np.complex64)


class Resolver:
    """Counts and locates targets in a caller's own loop. Tracks and what is learned carry over from call to call.

    A copy, or a pickle that its owner loads with the same version, goes on from where the original stood.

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
            array = _named_array(array)
        if not isinstance(array, Array):
            raise InputError(f"array must be an Array or a name, not {type(array).__name__}. Try Array(positions).")
        self._array, self._settings = array, _checked_settings(settings)
        self._usual_keys = checked_keys({"pulse_rate_hz": pulse_rate_hz, "range_m": range_m})
        self._pose: dict[str, Any] = {}  # the latest heading and site, and the pulse at which they were given
        self._chain = Chain(array, self._settings)
        self._next_pulse, self._cells = 0, 1
        self._has_phase = False  # whether a sample has been seen that is not real

    def __copy__(self) -> "Resolver":
        """Two that shared their tracks and what they have learned would spoil each other's."""
        return copy.deepcopy(self)

    def push(self, snapshots: ArrayLike, **keys: Any) -> ReportTable:
        """The reports of the dwells that these pulses complete, by dwell and then by cell.

        Args:
            snapshots: Complex samples: (channels,), (pulses, channels) or (pulses, cells, channels).
            **keys: What a `pulse` message can say of these pulses: `first_pulse`, `time_ns`, `pulse_rate_hz`,
                `frequency_hz`, `look`, `range_m`, `heading_deg`, `site` and `pulse_times_s`. The heading and the site
                hold until they are given again.
        """
        return self._resolve(self._checked(snapshots, is_all=False), end=False, keys=checked_keys(keys))

    def _checked(self, snapshots: ArrayLike, is_all: bool) -> np.ndarray:
        samples = checked_snapshots(snapshots, self._array, "The snapshots")
        if not self._has_phase:
            refuse_covariance(samples)
            if is_all or samples.size >= _FEWEST_TO_JUDGE:
                pieces = (
                    samples[start : start + _FEWEST_TO_JUDGE] for start in range(0, len(samples), _FEWEST_TO_JUDGE)
                )
                self._has_phase = refuse_real(pieces, "The snapshots")
            else:
                self._has_phase = bool(samples.imag.any())
        return samples

    def finish(self) -> ReportTable:
        """The reports of the pulses that are left, as a shorter dwell. A later `push` starts a new stream."""
        return self._resolve(np.empty((0, self._cells, self._array.channels), np.complex64), end=True)

    def _block(self, samples: np.ndarray, keys: dict[str, Any]) -> PulseBlock:
        pulses, cells, _ = samples.shape
        said: dict[str, Any] = {"first_pulse": self._next_pulse} | self._usual_keys | keys
        labels = {"range_m": said.pop("range_m")} if "range_m" in said else {}
        if pulses and labels and (ranges := len(labels["range_m"])) != cells:
            raise InputError(f"range_m has {ranges} numbers, but the snapshots have {cells} cells. Give one each.")
        if said["first_pulse"] < self._next_pulse:
            raise InputError(
                f"first_pulse is {said['first_pulse']}, but the pulses up to {self._next_pulse - 1} have been pushed. "
                "Call finish() before you start a new stream."
            )
        if "pulse_times_s" in keys and (rate_hz := mean_rate_hz(keys["pulse_times_s"], pulses)):
            said["pulse_rate_hz"] = keys.get("pulse_rate_hz", rate_hz)
        if pose := {key: keys[key] for key in ("heading_deg", "site") if key in keys}:
            self._pose |= pose | {"pose_pulse": said["first_pulse"]}
        return with_fields(PulseBlock(samples=samples, cell_labels=labels), **said | self._pose)

    def _resolve(
        self, samples: np.ndarray, end: bool, timeless: bool = False, keys: dict[str, Any] | None = None
    ) -> ReportTable:
        whole_block = with_fields(self._block(samples, keys or {}), end=end, timeless=timeless)
        pulses, self._cells, channels = samples.shape
        dwell, tables = self._settings.dwell, []
        step = dwell * max(1, BLOCK_BYTES * self._settings.threads // (dwell * self._cells * channels * 8))
        for start in range(0, max(pulses, 1), step):
            block = piece(whole_block, start, start + step)
            single = block.samples if samples.dtype == np.complex64 else _single(block.samples)
            block = with_fields(block, samples=np.ascontiguousarray(single))
            tables += self._chain.process(block)
        self._next_pulse = 0 if end else whole_block.first_pulse + pulses
        if end and self._pose:
            self._pose["pose_pulse"] = 0
        while self._chain.findings.notes:
            warnings.warn(self._chain.findings.notes.pop(0), stacklevel=3)
        if not tables:
            return ReportTable.empty(total_cells=self._cells, end=end)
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
    return resolver._resolve(resolver._checked(snapshots, is_all=True), end=True)


def resolve_covariance(covariance: ArrayLike, pulses: int, array: Array | str, **settings: Any) -> ReportTable:
    """Counts and locates the targets for those who kept only the mean of z z*.

    Args:
        covariance: Entry [i, k] is the mean of z[i] conj(z[k]): `Z.T @ Z.conj() / pulses` for (pulses, channels)
            snapshots Z. It is (channels, channels), with an axis of dwells and then one of cells before it if need be.
        pulses: How many independent pulses each is the mean of. The count and the error bars rest on it.
        array: The array that took them, or the name of one.
        **settings: As for `resolve`, but none that needs the order of the pulses.

    Returns:
        One `Report` for each covariance, by dwell and then by cell.

    Raises:
        InputError: It is not a covariance of that array and that many pulses.
    """
    pulses = checked_value("pulses", whole(1, 1 << 60), pulses)
    if settings.get("dwell") not in (None, pulses):
        raise InputError("Each covariance is one dwell, of as many pulses as it is the mean of. Leave out dwell.")
    try:
        matrices = np.asarray(covariance, complex)
    except (TypeError, ValueError):
        raise InputError("The covariance must be a square array of complex numbers.") from None
    if not 2 <= matrices.ndim <= 4 or matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        raise InputError(f"The covariance must be (channels, channels), or a stack of such, not {matrices.shape}.")
    channels, cells = matrices.shape[-1], matrices.shape[1] if matrices.ndim == 4 else 1
    matrices, dwell = matrices.reshape(-1, cells, channels, channels), snapshots_for(pulses, cells, channels)
    resolver = Resolver(array, **{**settings, "dwell": dwell})
    check_channels(channels, resolver._array, "The covariances")
    for note in shortened(pulses, dwell) + (tidied(matrices[0, 0], pulses) if matrices.size else []):
        warnings.warn(note, stacklevel=2)
    step = max(1, BLOCK_BYTES // (dwell * cells * channels * 8))
    return ReportTable.concatenate(
        [
            resolver._resolve(as_factors(matrices[at : at + step], dwell), at + step >= len(matrices), timeless=True)
            for at in range(0, len(matrices), step)
        ]
    )
