"""Cuts a stream of pulse blocks into dwells, the same way however the blocks were cut."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from subbeam.blocks import NO_TIME, Dwells, PulseBlock
from subbeam.reports.report import Flag


@dataclass(frozen=True, eq=False)
class DwellBatch:
    """Dwells of equal length. The batch that ends a stream may hold none."""

    dwells: Dwells
    samples: np.ndarray  # (dwells, pulses, cells, channels) complex64, C order


def _times_ns(block: PulseBlock, pulses: np.ndarray) -> np.ndarray:
    """When the numbered pulses were taken. Without a pulse rate, the block's own time has to do."""
    if block.time_ns is None:
        return np.full(len(pulses), NO_TIME)
    period_ns = 1e9 / block.pulse_rate_hz if block.pulse_rate_hz else 0.0
    return block.time_ns + np.rint((pulses - block.first_pulse) * period_ns).astype(np.int64)


class DwellCutter:
    """Dwells lie on a fixed grid of pulse numbers, so a gap shortens the dwells that it touches and moves no other."""

    def __init__(self, dwell: int, counters: Counter[str]) -> None:
        self._dwell = dwell
        self._counters = counters
        self._latest: PulseBlock | None = None
        self._origin_pulse = 0
        self._next_pulse = 0
        self._held: list[PulseBlock] = []  # the unfinished dwell
        self._flags = 0  # for the next dwell

    def push(self, block: PulseBlock) -> list[DwellBatch]:
        batches: list[DwellBatch] = []
        latest = self._latest
        if latest is None or block.stream != latest.stream:
            batches += self._flush()
            self._origin_pulse = block.first_pulse if block.origin_pulse is None else block.origin_pulse
            self._next_pulse = block.first_pulse
        elif len(block.samples) and (block.samples.shape[1:], block.look) != (latest.samples.shape[1:], latest.look):
            batches += self._flush()

        if (repeated := min(self._next_pulse - block.first_pulse, len(block.samples))) > 0:
            self._counters["pulses_repeated"] += repeated
            block = self._piece(block, repeated, len(block.samples))
        if (missing := block.first_pulse - self._next_pulse) > 0 and len(block.samples):
            self._counters["pulses_missing"] += missing
            if self._held and self._slot(block.first_pulse) != self._slot(self._held[0].first_pulse):
                self._flags |= Flag.GAP
                batches += self._flush()
            self._flags |= Flag.GAP
        if len(block.samples):
            self._next_pulse = block.first_pulse + len(block.samples)
            batches += self._cut(block)
        self._latest = None if block.end else self._piece(block, 0, 0)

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
            self._held.append(self._piece(block, 0, head))
            if (block.first_pulse + head - self._origin_pulse) % self._dwell == 0:
                batches += self._flush()
        tail = pulses - (pulses - head) % self._dwell
        if tail > head:
            samples = block.samples[head:tail].reshape(-1, self._dwell, *block.samples.shape[1:])
            batches.append(self._batch(block, samples, block.first_pulse + np.arange(head, tail, self._dwell)))
        if tail < pulses:
            self._held.append(self._piece(block, tail, pulses))
        return batches

    @staticmethod
    def _piece(block: PulseBlock, start: int, stop: int) -> PulseBlock:
        """A copy, so that the caller may reuse its buffer."""
        first_pulse = block.first_pulse + start
        time_ns = None if block.time_ns is None else int(_times_ns(block, np.array([first_pulse]))[0])
        return replace(block, samples=block.samples[start:stop].copy(), first_pulse=first_pulse, time_ns=time_ns)

    def _flush(self) -> list[DwellBatch]:
        held, self._held = self._held, []
        if not held:
            return []
        samples = np.concatenate([piece.samples for piece in held])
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
