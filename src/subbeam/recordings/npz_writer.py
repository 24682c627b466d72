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


def _description(array: Array, first: PulseBlock, truth: Mapping[str, Any]) -> dict[str, Any]:
    values = {
        "subbeam_version": NPZ_VERSION,
        "positions": array.positions,
        "phase_sign": array.phase_sign,
        "frequency_hz": array.frequency_hz,
        **{f"array_{name}": getattr(array, name) for name in ARRAY_FIELDS},
        "pulse_rate_hz": first.pulse_rate_hz,
        "time_ns": first.time_ns,
        "look": first.look,
        **first.cell_labels,
        **{f"truth_{name}": value for name, value in truth.items()},
    }
    return {name: value for name, value in values.items() if value is not None}


def save_recording(
    path: PathLike, blocks: Iterable[PulseBlock], pulses: int, array: Array, truth: Mapping[str, Any] | None = None
) -> None:
    """Saves consecutive blocks, `pulses` in all, as `snapshots`: (pulses, channels), or (pulses, cells, channels).

    The rate, time and cell labels are the first block's. A scan's looks are stored with their first pulses.
    `truth["u"]` is stored as `truth_u`, and so on.
    """
    blocks = iter(blocks)
    first = next(blocks)
    _, cells, channels = first.samples.shape
    shape = (pulses, channels) if cells == 1 else (pulses, cells, channels)
    written, looks = 0, [(0, first.look)]
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("snapshots.npy", "w", force_zip64=True) as member:
            npy.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": shape})
            for block in chain([first], blocks):
                member.write(block.samples.astype("<c8", copy=False).tobytes())
                if block.look != looks[-1][1] and len(block.samples):
                    looks.append((written, block.look))
                written += len(block.samples)
        if written != pulses:
            raise ValueError(f"{pulses} pulses were promised and {written} came.")
        described = _description(array, first, truth or {})
        if len(looks) > 1:
            described |= {"look_pulse": [at for at, _ in looks], "look": [look or (0.0, 0.0) for _, look in looks]}
        for name, value in described.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
