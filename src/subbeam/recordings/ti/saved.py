"""A DCA1000 feed saved as SigMF: the card's own words, with the radar's setup in the metadata."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.array_file import array_to_table
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.core.limits import check_version
from subbeam.core.read_options import TI_LAYOUTS, ReadOptions
from subbeam.core.sweep import Sweep
from subbeam.recordings.reader import Recording, Segment
from subbeam.recordings.sigmf.bundle import DATA, META
from subbeam.recordings.sigmf.meta import Fields, format_time, parse_time_ns, read_json
from subbeam.recordings.sigmf.reading import own_array
from subbeam.recordings.sigmf.writing import checked_stem, common_header
from subbeam.recordings.ti.antennas import radar_array
from subbeam.recordings.ti.capture import config_of, words_recording
from subbeam.recordings.ti.commands import Commands, Line
from subbeam.recordings.ti.config import RadarConfig, config_from
from subbeam.recordings.ti.files import SAVED_KEY, Joined
from subbeam.recordings.ti.layouts import WordOrder, possible_layouts
from subbeam.storage.files import cannot_write, replacing
from subbeam.storage.stored import Extent

_VERSION = 1


class FrameWriter:
    """Stands in for `SigmfWriter`. A lost packet is saved as zeros, and a lost frame as a gap between captures."""

    def __init__(self, path: str, sweep: Sweep, array: Array, overwrite: bool) -> None:
        self._stem, self._sweep, self._array = checked_stem(path, overwrite), sweep, array
        self._data: BinaryIO | None = None
        self._captures: list[dict[str, Any]] = []
        self._follows: tuple[str, int] | None = None
        self.pulses, self.paths = 0, list[str]()

    def offer(self, words: np.ndarray, number: int, order: WordOrder) -> PulseBlock:
        """The empty block for which `write` saves this frame."""
        self._words, self._order, pulses = words, order, self._sweep.pulses
        samples = np.zeros((pulses, 1, self._array.channels), np.complex64)
        return PulseBlock(samples=samples, first_pulse=number * pulses, pulse_rate_hz=self._sweep.pulse_rate_hz)

    def _header(self) -> dict[str, Any]:
        order, array = self._order, self._array
        return common_header() | {
            "core:datatype": "ri16_le",
            SAVED_KEY: {
                "version": _VERSION,
                "layout": order.layout,
                "q_first": order.q_first,
                "is_offset_binary": order.is_offset_binary,
                "platform": order.config.commands.platform,
                "setup": [" ".join([line.name, *line.words]) for line in order.config.commands.lines],
            },
            # With gains, so that the setup's are not applied over them.
            "subbeam:array": array_to_table(
                replace(array, gains=np.ones(array.channels) if array.gains is None else array.gains)
            ),
        }

    def write(self, block: PulseBlock) -> None:
        pulses, size = self._sweep.pulses, len(self._words)
        if not len(block.samples):
            return
        if self._follows != (block.stream, block.first_pulse):
            self._captures.append({
                "core:sample_start": self.pulses // pulses * size,
                "core:global_index": block.first_pulse // pulses * size,
                "core:datetime": format_time(block.time_ns or 0),
                "core:frequency": self._order.config.frequency_hz,
                "subbeam:stream": block.stream,
            })  # fmt: skip
            with replacing(self._stem + META) as file:
                file.write(
                    json.dumps({"global": self._header(), "captures": self._captures, "annotations": []}).encode()
                )
        try:
            self._data = self._data or open(self._stem + DATA, "wb")  # noqa: SIM115
            self._data.write(self._words.data)
            self._data.flush()
        except OSError as error:
            raise cannot_write(self._stem + DATA, error) from None
        self._follows = (block.stream, block.first_pulse + pulses)
        self.pulses, self.paths = self.pulses + pulses, [self._stem + META]

    def close(self) -> None:
        if self._data is not None:
            self._data.close()


def _saved_config(saved: Fields, path: Path) -> RadarConfig:
    commands = [words for line in saved.items("setup") if (words := str(line).split())]
    lines = [Line(name, words, f"{path} ({name[:40]})") for name, *words in commands]
    return config_from(Commands(path, lines, str(saved.get("platform"))))


def _runs(meta: Fields, frame_words: int, frames: int) -> list[Segment]:
    captures = [Fields.of(each, "a capture", meta.where) for each in meta.items("captures") or [{}]]
    starts = [min(each.whole("core:sample_start") // frame_words, frames) for each in captures]
    if starts[0] or starts != sorted(starts):
        raise captures[0].wrong("core:sample_start", "rising from 0")
    return [
        Segment(
            start=start,
            pulses=stop - start,
            first_pulse=each.whole("core:global_index", start * frame_words) // frame_words,
            time_ns=parse_time_ns(each.get("core:datetime")),
            stream=str(each.get("subbeam:stream") or "")[:1024] or None,
        )
        for each, start, stop in zip(captures, starts, [*starts[1:], frames], strict=True)
        if stop > start
    ]


def open_saved(path: Path, options: ReadOptions, dwell: int, array: Array | None) -> Recording:
    """The user's options overrule what was saved."""
    meta = read_json(Extent.of_file(path))
    header = Fields.of(meta.get("global"), "global", meta.where)
    saved = Fields.of(header.get(SAVED_KEY), SAVED_KEY, meta.where)
    check_version(saved.whole("version", _VERSION), _VERSION, path)
    if saved.get("layout") not in TI_LAYOUTS:
        raise saved.wrong("layout", f"one of {', '.join(TI_LAYOUTS)}")
    config = config_of(options) if options.cfg else _saved_config(saved, path)
    (layout,) = possible_layouts(config, replace(options, layout=options.layout or saved.get("layout")), True)
    q_first = options.iq_order == "qi" if options.iq_order else bool(saved.get("q_first"))
    order = WordOrder(config, layout, q_first, bool(saved.get("is_offset_binary")))
    data = Joined([Extent.of_file(Path(os.path.splitext(path)[0] + DATA))])
    frames, spare_bytes = divmod(data.size, 2 * order.frame_words)
    if not frames:
        raise InputError(f"{path} holds no whole frame. Record it again.")
    notes = [f"{path.name} ends {spare_bytes:,} bytes into a frame, which was left out."] * bool(spare_bytes)
    if array is None and not (options.array or options.calibration) and header.get("subbeam:array") is not None:
        array = own_array(header, path)
    array = radar_array(config, options, array, notes)
    return words_recording(path, data, order, options, dwell, array, _runs(meta, order.frame_words, frames), notes)
