"""Cuts a stream of pulse blocks into dwells, the same way however the blocks were cut."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subbeam.core.blocks import DwellBatch, Dwells, PulseBlock, StreamBlock, piece, times_ns, with_fields
from subbeam.core.flags import Flag


class DwellCutter:
    """Dwells lie on a fixed grid of pulse numbers, so a gap shortens the dwells that it touches and moves no other.

    A change of look starts a new grid.

    Args:
        dwell: In pulses, or what gives that from the pulse rate.
        whole_runs: Also cut at each gap, so that every dwell's pulses follow each other.
        keeps_time: Put NaN in place of the pulses that a gap took from inside a dwell.
    """

    def __init__(
        self,
        dwell: int | Callable[[float | None], int],
        counters: Counter[str],
        whole_runs: bool = False,
        keeps_time: bool = False,
    ) -> None:
        self._dwell_at = dwell if callable(dwell) else lambda _: dwell
        self._dwell, self._whole_runs, self._keeps_time = 1, whole_runs, keeps_time
        self._counters = counters
        self._stream: str | None = None
        self._form: object = None  # what the pulses of one dwell must share
        self._look: tuple[float, float] | None = None
        self._origin_pulse = 0
        self._next_pulse = 0
        self._held: list[PulseBlock] = []  # the unfinished dwell
        self._flags = 0  # for the next dwell

    def push(self, block: PulseBlock) -> list[DwellBatch]:
        batches: list[DwellBatch] = []
        dwell = self._dwell_at(block.pulse_rate_hz) if len(block.samples) else self._dwell
        form = (block.samples.shape[1:], block.look, block.frequency_hz, dwell)
        if block.stream != self._stream:
            batches += self._flush()
            self._origin_pulse = block.first_pulse if block.origin_pulse is None else block.origin_pulse
            self._next_pulse = block.first_pulse
            self._flags = Flag.GAP if block.first_pulse > self._origin_pulse else 0
        elif len(block.samples) and form != self._form:
            batches += self._flush()
            if block.look != self._look:
                self._origin_pulse = max(block.first_pulse, self._next_pulse)

        self._dwell = dwell
        if (repeated := min(self._next_pulse - block.first_pulse, len(block.samples))) > 0:
            self._counters["pulses_repeated"] += repeated
            block = piece(block, repeated, len(block.samples))
        if (missing := block.first_pulse - self._next_pulse) > 0 and len(block.samples):
            self._counters["pulses_missing"] += missing
            if self._held and (
                self._whole_runs or self._slot(block.first_pulse) != self._slot(self._held[0].first_pulse)
            ):
                self._flags |= Flag.GAP
                batches += self._flush()
            self._flags |= Flag.GAP
        if isinstance(block, StreamBlock) and block.after_shedding:
            self._flags |= Flag.SHED
        if len(block.samples):
            self._next_pulse, self._form = block.first_pulse + len(block.samples), form
            self._look = block.look
            batches += self._cut(block)
        self._stream = None if block.end else block.stream

        if block.end:
            batches += self._flush()
            last = batches.pop() if batches else self._batch(block, block.samples[None][:0], np.empty(0, np.int64))
            batches.append(replace(last, dwells=replace(last.dwells, end=True)))
        return batches

    def pass_over(self, pulses: int) -> None:
        """Takes note of whole dwells that went another way. Nothing may be held."""
        self._next_pulse += pulses

    @property
    def is_between_dwells(self) -> bool:
        return not (self._held or self._flags) and self._stream is not None

    def is_next(self, first_pulse: int) -> bool:
        """Whether the next dwell starts at this pulse, with nothing held or to be flagged."""
        return first_pulse == self._next_pulse and self.is_between_dwells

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
        self._held.append(with_fields(piece(block, start, stop), samples=block.samples[start:stop].copy()))

    def _flush(self) -> list[DwellBatch]:
        held, self._held = self._held, []
        if not held:
            return []
        samples = np.concatenate([part.samples for part in held])
        for part in held:
            self._flags |= part.flags
        overdriven = tuple(sorted({channel for part in held for channel in part.overdriven}))
        first_pulse, received = held[0].first_pulse, len(samples)
        if self._keeps_time and (span := held[-1].first_pulse + len(held[-1].samples) - first_pulse) > received:
            samples = np.full((span, *samples.shape[1:]), np.nan, np.complex64)
            for part in held:
                samples[part.first_pulse - first_pulse :][: len(part.samples)] = part.samples
        batch = self._batch(with_fields(held[0], overdriven=overdriven), samples[None], np.array([first_pulse]))
        batch.dwells.pulses[:] = received
        return [batch]

    def _batch(self, block: PulseBlock, samples: np.ndarray, first_pulses: np.ndarray) -> DwellBatch:
        count, pulses, cells, _ = samples.shape
        flags = np.full(count, block.flags, np.uint32)
        flags[:1], self._flags = self._flags | block.flags, 0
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
            time_ns=times_ns(block, first_pulses),
            flags=flags,
            tuned_hz=block.frequency_hz,
            overdriven=block.overdriven,
        )
        return DwellBatch(dwells, np.ascontiguousarray(samples, np.complex64), timeless=block.timeless)
