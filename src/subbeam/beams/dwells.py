"""Cuts a stream of pulse blocks into dwells, the same way however the blocks were cut."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subbeam.blocks import NO_TIME, Dwells, PulseBlock
from subbeam.reports.report import Flag

_LATEST_NS = 1 << 62  # a feed's wild numbers must not overflow a time


@dataclass(frozen=True, eq=False)
class DwellBatch:
    """Dwells of equal length. The batch that ends a stream may hold none."""

    dwells: Dwells
    samples: np.ndarray  # (dwells, pulses, cells, channels) complex64, C order


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamBlock(PulseBlock):
    """A block that was cut from others or joined from them on its way."""

    after_shedding: bool = False  # whether the pulses just before it were shed
    # (stamps, 2) int64: the first pulse and the time of each original block. None: `time_ns` says it all.
    stamps: np.ndarray | None = None


def time_stamps(block: PulseBlock) -> np.ndarray | None:
    """(stamps, 2) pulse numbers and their times, the first at or before the block's first pulse."""
    if isinstance(block, StreamBlock) and block.stamps is not None:
        return block.stamps
    return None if block.time_ns is None else np.array([[block.first_pulse, block.time_ns]])


def _times_ns(block: PulseBlock, pulses: np.ndarray) -> np.ndarray:
    """When the numbered pulses were taken. Without a pulse rate, the time of the block that brought them has to do."""
    stamps = time_stamps(block)
    if stamps is None:
        return np.full(len(pulses), NO_TIME)
    stamped_pulse, time_ns = stamps[stamps[:, 0].searchsorted(pulses, "right") - 1].T
    if not block.pulse_rate_hz:
        return time_ns.copy()
    elapsed_ns = np.minimum((pulses - stamped_pulse) * (1e9 / block.pulse_rate_hz), _LATEST_NS / 2)
    return np.minimum(time_ns + np.rint(elapsed_ns).astype(np.int64), _LATEST_NS)


def amended(block: PulseBlock, **changes: Any) -> StreamBlock:
    """As `dataclasses.replace`, which takes several times as long."""
    changed = object.__new__(StreamBlock)
    vars(changed).update(vars(block), **changes)
    return changed


def piece(block: PulseBlock, start: int, stop: int) -> StreamBlock:
    """Pulses `start` to `stop` of a block, which keep their times. The samples are shared."""
    first_pulse = block.first_pulse + start
    changes: dict[str, Any] = {"end": block.end and stop >= len(block.samples)}
    if start:
        changes["after_shedding"] = False
    if start and (stamps := time_stamps(block)) is not None:
        changes["stamps"] = stamps[stamps[:, 0].searchsorted(first_pulse, "right") - 1 :]
        changes["time_ns"] = int(_times_ns(block, np.array([first_pulse]))[0])
    return amended(block, samples=block.samples[start:stop], first_pulse=first_pulse, **changes)


class DwellCutter:
    """Dwells lie on a fixed grid of pulse numbers, so a gap shortens the dwells that it touches and moves no other."""

    def __init__(self, dwell: int, counters: Counter[str]) -> None:
        self._dwell = dwell
        self._counters = counters
        self._stream: str | None = None
        self._form: object = None  # the shape of a pulse, and the look
        self._origin_pulse = 0
        self._next_pulse = 0
        self._held: list[PulseBlock] = []  # the unfinished dwell
        self._flags = 0  # for the next dwell

    def push(self, block: PulseBlock) -> list[DwellBatch]:
        batches: list[DwellBatch] = []
        form = (block.samples.shape[1:], block.look)
        if block.stream != self._stream:
            batches += self._flush()
            self._origin_pulse = block.first_pulse if block.origin_pulse is None else block.origin_pulse
            self._next_pulse = block.first_pulse
            self._flags = Flag.GAP if block.first_pulse > self._origin_pulse else 0
        elif len(block.samples) and form != self._form:
            batches += self._flush()

        if (repeated := min(self._next_pulse - block.first_pulse, len(block.samples))) > 0:
            self._counters["pulses_repeated"] += repeated
            block = piece(block, repeated, len(block.samples))
        if (missing := block.first_pulse - self._next_pulse) > 0 and len(block.samples):
            self._counters["pulses_missing"] += missing
            if self._held and self._slot(block.first_pulse) != self._slot(self._held[0].first_pulse):
                self._flags |= Flag.GAP
                batches += self._flush()
            self._flags |= Flag.GAP
        if isinstance(block, StreamBlock) and block.after_shedding:
            self._flags |= Flag.SHED
        if len(block.samples):
            self._next_pulse, self._form = block.first_pulse + len(block.samples), form
            batches += self._cut(block)
        self._stream = None if block.end else block.stream

        if block.end:
            batches += self._flush()
            last = batches.pop() if batches else self._batch(block, block.samples[None][:0], np.empty(0, np.int64))
            batches.append(DwellBatch(replace(last.dwells, end=True), last.samples))
        return batches

    def _slot(self, pulse: int) -> int:
        return (pulse - self._origin_pulse) // self._dwell

    def _cut(self, block: PulseBlock) -> list[DwellBatch]:
        batches = []
        pulses = len(block.samples)
        head = min(-(block.first_pulse - self._origin_pulse) % self._dwell, pulses)
        if head:
            self._hold(block, 0, head)
            if (block.first_pulse + head - self._origin_pulse) % self._dwell == 0:
                batches += self._flush()
        tail = pulses - (pulses - head) % self._dwell
        if tail > head:
            samples = block.samples[head:tail].reshape(-1, self._dwell, *block.samples.shape[1:])
            batches.append(self._batch(block, samples, block.first_pulse + np.arange(head, tail, self._dwell)))
        if tail < pulses:
            self._hold(block, tail, pulses)
        return batches

    def _hold(self, block: PulseBlock, start: int, stop: int) -> None:
        # A copy, so that the caller may reuse its buffer.
        self._held.append(amended(piece(block, start, stop), samples=block.samples[start:stop].copy()))

    def _flush(self) -> list[DwellBatch]:
        held, self._held = self._held, []
        if not held:
            return []
        samples = np.concatenate([part.samples for part in held])
        return [self._batch(held[0], samples[None], np.array([held[0].first_pulse]))]

    def _batch(self, block: PulseBlock, samples: np.ndarray, first_pulses: np.ndarray) -> DwellBatch:
        count, pulses, cells, _ = samples.shape
        flags = np.zeros(count, np.uint32)
        flags[:1], self._flags = self._flags, 0
        dwells = Dwells(
            stream=block.stream,
            look=block.look,
            end=False,
            pulse_rate_hz=block.pulse_rate_hz,
            total_cells=block.total_cells or cells,
            cells=np.arange(cells) if block.cells is None else block.cells,
            cell_labels=block.cell_labels,
            first_pulse=first_pulses,
            pulses=np.full(count, pulses),
            time_ns=_times_ns(block, first_pulses),
            flags=flags,
        )
        return DwellBatch(dwells, np.ascontiguousarray(samples, np.complex64))
