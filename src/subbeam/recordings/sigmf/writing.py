"""Saves a feed as SigMF. The files are whole after every block, so a kill loses nothing that was written."""

import json
import math
import os
from contextlib import suppress
from io import FileIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import subbeam
from subbeam.arrays.array import Array
from subbeam.arrays.array_file import array_to_table
from subbeam.core.blocks import PulseBlock, piece, pose_pulse, time_stamps
from subbeam.core.errors import InputError
from subbeam.core.flags import flag_words
from subbeam.core.limits import MOST_HEADER_BYTES, SAMPLE_BYTES
from subbeam.recordings.sigmf.bundle import ARCHIVE, DATA, META
from subbeam.recordings.sigmf.meta import CAPTURES_END, CAPTURES_START, EXTENSION_VERSION, format_time
from subbeam.recordings.sigmf.spatial import AZIMUTH, GEOLOCATION, capture_keys
from subbeam.storage.files import PathLike, cannot_write, refuse_existing

_SIGMF_VERSION = "1.2.5"
_SPATIAL_VERSION = "1.1.0"
_TUNING = ("pulse_rate_hz", "frequency_hz")


def _append(file: FileIO, data: Any) -> None:
    remaining = memoryview(data).cast("B")
    while len(remaining):
        remaining = remaining[file.write(remaining) or 0 :]


def common_header() -> dict[str, Any]:
    return {
        "core:version": _SIGMF_VERSION,
        "core:recorder": f"subbeam {subbeam.__version__}",
        "core:extensions": [{"name": "subbeam", "version": f"{EXTENSION_VERSION}.0.0", "optional": True}],
        "subbeam:version": EXTENSION_VERSION,
    }


def checked_stem(path: PathLike, overwrite: bool) -> str:
    """The name of a recording's two files, without their endings."""
    given = Path(os.path.expanduser(path))
    if given.is_dir() or not os.access(given.parent, os.W_OK) or not given.parent.is_dir():
        raise InputError(f"Cannot record to {path}. Name a file in a folder that exists and can be written to.")
    stem = str(given.with_suffix("") if given.suffix.lower() in (META, DATA, ARCHIVE) else given)
    for ending in () if overwrite else (META, DATA):
        refuse_existing(stem + ending)
    return stem


def _header(block: PulseBlock, array: Array | None, dwell_s: float | None) -> dict[str, Any]:
    _, cells, channels = block.samples.shape
    header: dict[str, Any] = common_header() | {
        "core:datatype": "cf32_le",
        "core:num_channels": cells * channels,
        "core:sample_rate": block.pulse_rate_hz,
        "subbeam:cells": cells,
        "subbeam:dwell_s": dwell_s,
        "subbeam:array": array and array_to_table(array),
    }
    if array is not None and array.frequency_hz and cells == 1:
        header["core:extensions"].append({"name": "spatial", "version": _SPATIAL_VERSION, "optional": True})
        header |= {"spatial:num_elements": channels, "spatial:channel_index": 0}
    return {key: value for key, value in header.items() if value is not None}


def _pose_keys(block: PulseBlock) -> dict[str, Any]:
    """The heading and the site as other programs look for them."""
    keys: dict[str, Any] = {} if block.heading_deg is None else {AZIMUTH: block.heading_deg % 360}
    if block.site is not None:
        latitude_deg, longitude_deg, altitude_m = block.site
        keys[GEOLOCATION] = {"type": "Point", "coordinates": [longitude_deg, latitude_deg, altitude_m]}
    return keys


class _Pair:
    """One metadata file with its data. A capture is written before its samples, so no sample is ever mislabelled."""

    def __init__(
        self, stem: str, first: PulseBlock, array: Array | None, dwell_s: float | None, overwrite: bool
    ) -> None:
        self.meta_bytes = self.pulses = 0
        self._array, self._pulse_bytes = array, math.prod(first.samples.shape[1:]) * SAMPLE_BYTES
        self._meta, self._data = (FileIO(stem + ending, "w" if overwrite else "x") for ending in (META, DATA))
        self._last: PulseBlock | None = None
        self._stamp: tuple[int, int] | None = None
        self._opening = (
            f'{{"global": {json.dumps(_header(first, array, dwell_s))},\n"annotations": [],\n{CAPTURES_START}'
        )

    def can_hold(self, block: PulseBlock) -> bool:
        """A radar's bursts stay together whatever their rate and frequency. A retuned radio starts a new stream."""
        if (last := self._last) is None:
            return True
        if block.samples.shape[1:] != last.samples.shape[1:] or self.meta_bytes >= MOST_HEADER_BYTES // 4:
            return False
        if block.stream != last.stream:
            return (block.pulse_rate_hz, block.frequency_hz) == (last.pulse_rate_hz, last.frequency_hz)
        return all((getattr(block, key) is None) == (getattr(last, key) is None) for key in _TUNING)

    def write(self, block: PulseBlock) -> None:
        try:
            if (capture := self._capture(block)) is not None:
                self._add(capture)
            _append(self._data, np.ascontiguousarray(block.samples, "<c8").reshape(-1).view(np.uint8))
        except OSError:
            self._mend()
            raise
        self.pulses, self._last = self.pulses + len(block.samples), block

    def _add(self, capture: dict[str, Any]) -> None:
        text = ((",\n" if self.meta_bytes else self._opening) + json.dumps(capture)).encode()
        self._meta.seek(self.meta_bytes)
        _append(self._meta, text + CAPTURES_END.encode())
        self.meta_bytes += len(text)

    def _mend(self) -> None:
        """Cuts both files back to what is whole, which needs no room on the disk."""
        with suppress(OSError):
            self.pulses = self._data.tell() // self._pulse_bytes
            self._data.truncate(self.pulses * self._pulse_bytes)
            self._meta.seek(self.meta_bytes)
            _append(self._meta, CAPTURES_END.encode())
            self._meta.truncate()

    def _time_follows(self, block: PulseBlock) -> bool:
        """Whether a reader would work out this very time from the last capture."""
        if block.time_ns is None or self._stamp is None:
            return block.time_ns is None and self._stamp is None
        period_ns = 1e9 / block.pulse_rate_hz if block.pulse_rate_hz else 0.0
        expected_ns = self._stamp[1] + (block.first_pulse - self._stamp[0]) * int(period_ns)
        return period_ns.is_integer() and block.time_ns == expected_ns

    def _changes(self, block: PulseBlock) -> dict[str, Any]:
        last = self._last or PulseBlock(samples=block.samples)
        changes: dict[str, Any] = {}
        if self._last is None or block.stream != last.stream:
            origin_pulse = block.first_pulse if block.origin_pulse is None else block.origin_pulse
            changes |= {"subbeam:stream": block.stream, "subbeam:origin_pulse": int(origin_pulse)}
        if block.look != last.look:
            changes["subbeam:look"] = list(block.look or ())
        if (block.flags, block.overdriven) != (last.flags, last.overdriven):
            changes |= {"subbeam:flags": flag_words(block.flags), "subbeam:overdriven": block.overdriven}
        if self._last is not None and block.pulse_rate_hz != last.pulse_rate_hz:
            changes["subbeam:pulse_rate_hz"] = block.pulse_rate_hz
        if self._last is not None and block.frequency_hz != last.frequency_hz:
            changes["core:frequency"] = block.frequency_hz
        if (block.heading_deg, block.site, pose_pulse(block)) != (last.heading_deg, last.site, pose_pulse(last)):
            changes["subbeam:pose"] = {"heading_deg": block.heading_deg, "site": block.site, "pulse": pose_pulse(block)}
        if block.pulse_times_s is not None:
            changes["subbeam:pulse_times_s"] = block.pulse_times_s.tolist()
        labels, before = block.cell_labels, last.cell_labels
        if labels.keys() != before.keys() or not all(np.array_equal(labels[key], before[key], True) for key in labels):
            changes["subbeam:labels"] = {
                key: [None if math.isnan(value) else value for value in values.tolist()]
                for key, values in labels.items()
            }
        return changes

    def _capture(self, block: PulseBlock) -> dict[str, Any] | None:
        """None if the block simply continues the last capture."""
        changes, last = self._changes(block), self._last
        starts_run = (
            last is None or block.stream != last.stream or block.first_pulse != last.first_pulse + len(last.samples)
        )
        is_steady = last is not None and last.pulse_times_s is None
        if not starts_run and not changes and is_steady and self._time_follows(block):
            return None
        capture = {"core:sample_start": self.pulses, "core:global_index": int(block.first_pulse), **changes}
        self._stamp = None if block.time_ns is None else (block.first_pulse, int(block.time_ns))
        if self._stamp is not None:
            capture["core:datetime"] = format_time(self._stamp[1])
        own_hz = self._array and self._array.frequency_hz
        if frequency_hz := block.frequency_hz or own_hz:
            capture["core:frequency"] = float(frequency_hz)
        if self._array is not None and own_hz and starts_run and block.samples.shape[1] == 1:
            capture |= capture_keys(self._array)
        return capture | _pose_keys(block)

    def close(self) -> None:
        self._meta.close()
        self._data.close()


class SigmfWriter:
    """Writes NAME.sigmf-meta and NAME.sigmf-data, once the first pulse has come.

    It goes on in NAME-2 and so on when the shape changes, a radio is retuned, or the metadata nears its limit.
    """

    def __init__(
        self, path: PathLike, array: Array | None, overwrite: bool = False, dwell_s: float | None = None
    ) -> None:
        self._stem = checked_stem(path, overwrite)
        self._array, self._overwrite, self._dwell_s = array, overwrite, dwell_s
        self._pair: _Pair | None = None
        self._closed_pulses = 0
        self.paths: list[str] = []

    @property
    def pulses(self) -> int:
        return self._closed_pulses + (self._pair.pulses if self._pair else 0)

    def write(self, block: PulseBlock) -> None:
        """Blocks of one stream must come in rising order."""
        stamps = time_stamps(block)
        stamped = [] if stamps is None else (stamps[1:, 0] - block.first_pulse).tolist()
        cuts = [0, *(cut for cut in stamped if 0 < cut < len(block.samples)), len(block.samples)]
        try:
            for start, stop in pairwise(cuts):
                if stop > start:
                    self._pair_for(block).write(piece(block, start, stop))
        except OSError as error:
            kept = f" The {self.pulses:,} pulses before that are saved." if self.pulses else ""
            raise InputError(f"{cannot_write(self._stem + DATA, error)}{kept}") from None

    def _pair_for(self, block: PulseBlock) -> _Pair:
        if self._pair is not None and self._pair.can_hold(block):
            return self._pair
        self.close()
        stem, number = self._stem, 1
        while self.paths and any(os.path.lexists(stem + ending) for ending in (META, DATA)):
            number += 1
            stem = f"{self._stem}-{number}"
        array = self._array and self._array.tuned(block.frequency_hz)
        self._pair = _Pair(stem, block, array, self._dwell_s, self._overwrite and not self.paths)
        self.paths.append(stem + META)
        return self._pair

    def close(self) -> None:
        if self._pair is not None:
            self._closed_pulses += self._pair.pulses
            self._pair.close()
            self._pair = None
