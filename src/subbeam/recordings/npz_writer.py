"""Writes a recording as an .npz file, a block at a time."""

import zipfile
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.lib import format as npy

from subbeam.arrays.array import Array
from subbeam.arrays.embedded import ARRAY_FIELDS
from subbeam.core.blocks import PulseBlock
from subbeam.storage.files import PathLike, replacing

NPZ_VERSION = 1
_ROUNDING_NS = 2


def _description(array: Array, first: PulseBlock, truth: Mapping[str, Any]) -> dict[str, Any]:
    values = {
        "subbeam_version": NPZ_VERSION,
        "positions": array.positions,
        "phase_sign": array.phase_sign,
        "frequency_hz": array.frequency_hz or first.frequency_hz,
        **{f"array_{name}": getattr(array, name) for name in ARRAY_FIELDS},
        "pulse_rate_hz": first.pulse_rate_hz,
        "time_ns": first.time_ns,
        "look": first.look,
        "heading_deg": first.heading_deg,
        "site": first.site,
        "burst_frequency_hz": first.frequency_hz if array.frequency_hz else None,
        **first.cell_labels,
        **{f"truth_{name}": value for name, value in truth.items()},
    }
    return {name: value for name, value in values.items() if value is not None}


def _keys(block: PulseBlock) -> dict[str, Any]:
    keys = {key: getattr(block, key) for key in ("look", "pulse_rate_hz", "frequency_hz", "heading_deg", "site")}
    return keys | {"range_m": block.cell_labels.get("range_m")}


class _Burst:
    """What the first block of a burst said, without its samples."""

    def __init__(self, start: int, block: PulseBlock) -> None:
        self.start, self.first_pulse, self.time_ns, self.keys = start, block.first_pulse, block.time_ns, _keys(block)

    def goes_on_in(self, block: PulseBlock, start: int) -> bool:
        """`start` is where the block is stored."""
        if start == self.start:
            return True
        if block.pulse_times_s is not None or block.first_pulse - start != self.first_pulse - self.start:
            return False
        if block.time_ns is not None and self.time_ns is not None:
            due_ns = self.time_ns + round((start - self.start) * 1e9 / (block.pulse_rate_hz or np.inf))
            if abs(block.time_ns - due_ns) > _ROUNDING_NS:
                return False
        return all(
            value is self.keys[key] or np.array_equal(value, self.keys[key]) for key, value in _keys(block).items()
        )


def _rows(bursts: list[_Burst], array: Array) -> dict[str, Any]:
    """The keys that differ among the bursts. One that some of them lack is left out, unless it has a default."""
    usual = {"look": (0.0, 0.0), "frequency_hz": array.frequency_hz, "heading_deg": array.heading_deg}
    rows: dict[str, Any] = {"time_ns": [burst.time_ns for burst in bursts]}
    for key in bursts[0].keys:
        values: list[Any] = [usual.get(key) if burst.keys[key] is None else burst.keys[key] for burst in bursts]
        if any(not np.array_equal(value, values[0]) for value in values):
            rows["burst_frequency_hz" if key == "frequency_hz" else key] = values
    if any(burst.first_pulse - burst.start != bursts[0].first_pulse for burst in bursts):
        rows["first_pulse"] = [burst.first_pulse for burst in bursts]
    rows["look_pulse" if "look" in rows else "burst_pulse"] = [burst.start for burst in bursts]
    return {key: values for key, values in rows.items() if all(value is not None for value in values)}


def save_recording(
    path: PathLike, blocks: Iterable[PulseBlock], pulses: int, array: Array, truth: Mapping[str, Any] | None = None
) -> None:
    """Saves consecutive blocks, `pulses` in all, as `snapshots`: (pulses, channels), or (pulses, cells, channels).

    Whatever changes from burst to burst is stored with a row for each, and their first pulses.
    `truth["u"]` is stored as `truth_u`, and so on.
    """
    blocks = iter(blocks)
    first = next(blocks)
    _, cells, channels = first.samples.shape
    shape = (pulses, channels) if cells == 1 else (pulses, cells, channels)
    written, bursts, times_s = 0, [_Burst(0, first)], []
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("snapshots.npy", "w", force_zip64=True) as member:
            npy.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": shape})
            for block in chain([first], blocks):
                member.write(block.samples.astype("<c8", copy=False).tobytes())
                if len(block.samples) and not bursts[-1].goes_on_in(block, written):
                    bursts.append(_Burst(written, block))
                if block.pulse_times_s is not None:
                    times_s.append(block.pulse_times_s)
                written += len(block.samples)
        if written != pulses:
            raise ValueError(f"{pulses} pulses were promised and {written} came.")
        described = _description(array, first, truth or {})
        described |= _rows(bursts, array) if len(bursts) > 1 else {}
        if sum(map(len, times_s)) == pulses:
            described["pulse_times_s"] = np.concatenate(times_s)
        for name, value in described.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
