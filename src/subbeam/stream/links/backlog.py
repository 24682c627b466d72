"""Pulses waiting for the next stage: joined into larger blocks under load, and shed in whole dwells under overload."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np

from subbeam.core.blocks import PulseBlock, StreamBlock, piece, pose_pulse, time_stamps, with_fields
from subbeam.core.limits import USUAL_BLOCK_BYTES
from subbeam.stream.wire.messages import Progress

_OVERHEAD_BYTES = 1024  # of a queued block, however few its samples

Numbered = tuple[StreamBlock, Progress]
DwellPulses = Callable[[float | None], int]  # the length of a dwell at a pulse rate


def weight(block: PulseBlock) -> int:
    """The bytes that a block takes while it waits."""
    beside = (*block.cell_labels.values(), block.cells, block.pulse_times_s, getattr(block, "stamps", None))
    return block.samples.nbytes + sum(each.nbytes for each in beside if each is not None) + _OVERHEAD_BYTES


def _split(numbered: Numbered, pulses: int) -> tuple[Numbered, Numbered]:
    block, progress = numbered
    position = progress.offset + block.first_pulse + pulses
    head = piece(block, 0, pulses), progress._replace(position=position, ended=False)
    return head, (piece(block, pulses, len(block.samples)), progress)


def _continues(earlier: StreamBlock, later: StreamBlock) -> bool:
    return (
        later.first_pulse == earlier.first_pulse + len(earlier.samples)
        and not (earlier.end or later.after_shedding)
        and later.stream == earlier.stream
        and later.samples.shape[1:] == earlier.samples.shape[1:]
        and (later.look, later.pulse_rate_hz) == (earlier.look, earlier.pulse_rate_hz)
        and (later.time_ns is None) == (earlier.time_ns is None)
        and (later.frequency_hz, later.flags) == (earlier.frequency_hz, earlier.flags)
        and (later.overdriven, later.timeless) == (earlier.overdriven, earlier.timeless)
        and (pose_pulse(later), later.sweep) == (pose_pulse(earlier), earlier.sweep)
        and later.pulse_times_s is earlier.pulse_times_s is None
        and later.cell_labels.keys() == earlier.cell_labels.keys()
        and all(np.array_equal(later.cell_labels[key], labels, True) for key, labels in earlier.cell_labels.items())
    )


def _joined(blocks: list[StreamBlock]) -> StreamBlock:
    stamps = None
    if blocks[0].time_ns is not None:
        stamps = np.concatenate([each for block in blocks if (each := time_stamps(block)) is not None])
        stamps = stamps[np.unique(stamps[:, 0], return_index=True)[1]]
    samples = np.concatenate([block.samples for block in blocks])
    return with_fields(blocks[0], samples=samples, stamps=stamps, end=blocks[-1].end)


class Backlog:
    """A queue of numbered blocks. `bytes` is its size, and `shed` counts the pulses that it has dropped."""

    def __init__(self, dwell_pulses: DwellPulses, shed: int = 0) -> None:
        self._dwell_pulses = dwell_pulses
        self._queue: deque[Numbered] = deque()
        self._promised: deque[Numbered] = deque()  # the rest of a dwell whose start has left
        # Each is (which stream, a pulse number at the edge of a dwell).
        self._keep_until: tuple[object, int] = (None, 0)
        self._shed_until: tuple[object, int] = (None, 0)
        self._flag_next = False
        self.bytes = 0
        self.shed = shed

    def __bool__(self) -> bool:
        return bool(self._queue or self._promised)

    def put(self, numbered: Numbered) -> None:
        self._queue.append(numbered)
        self.bytes += weight(numbered[0])
        if len(self._queue) == 1 and (pulses := self._pulses_before(self._shed_until)):
            self._drop(pulses)

    def take(self) -> Numbered | None:
        """The oldest pulses, as many as make one block."""
        if self._promised:
            return self._promised.popleft()
        if not self._queue:
            return None
        first = self._queue[0][0]
        room = max(1, USUAL_BLOCK_BYTES // max(1, first.samples[:1].nbytes))
        taken = [self._pop(room)]
        room -= len(taken[0][0].samples)
        while self._queue and len(self._queue[0][0].samples) <= room and _continues(taken[-1][0], self._queue[0][0]):
            taken.append(self._pop(room))
            room -= len(taken[-1][0].samples)
        block = taken[0][0] if len(taken) == 1 else _joined([block for block, _ in taken])
        if self._flag_next and len(block.samples):
            block, self._flag_next = with_fields(block, after_shedding=True), False
        self._keep_until = self._dwell_end(taken[-1])
        return block, self._with_shed(taken[-1][1], taken[0][1].arrived_ns)

    def shed_to(self, most_bytes: int, most_age_s: float) -> int:
        """Drops the oldest whole dwells until the rest is within both limits. Returns the pulses dropped."""
        before, oldest_ns = self.shed, time.time_ns() - int(most_age_s * 1e9)
        while len(self._queue) > 1 and (self.bytes > most_bytes or self._queue[0][1].arrived_ns < oldest_ns):
            if pulses := self._pulses_before(self._keep_until):
                block, progress = self._pop(pulses)
                self._promised.append((block, self._with_shed(progress, progress.arrived_ns)))
                continue
            self._shed_until = self._dwell_end(self._queue[0])
            self._drop(len(self._queue[0][0].samples))
            while self._queue and (pulses := self._pulses_before(self._shed_until)):
                self._drop(pulses)
        return self.shed - before

    def _with_shed(self, progress: Progress, arrived_ns: int) -> Progress:
        if not self.shed and arrived_ns == progress.arrived_ns:
            return progress
        return progress._replace(shed=progress.shed + self.shed, arrived_ns=arrived_ns)

    def _dwell_end(self, numbered: Numbered) -> tuple[object, int]:
        block, progress = numbered
        stop = block.first_pulse + len(block.samples)
        return (progress[:2], block.stream), stop + -(stop - (block.origin_pulse or 0)) % self._dwell_pulses(
            block.pulse_rate_hz
        )

    def _pulses_before(self, edge: tuple[object, int]) -> int:
        block, progress = self._queue[0]
        if block.first_pulse >= edge[1] or edge[0] != (progress[:2], block.stream):
            return 0
        return min(len(block.samples), edge[1] - block.first_pulse)

    def _pop(self, most_pulses: int) -> Numbered:
        numbered = self._queue.popleft()
        self.bytes -= weight(numbered[0])
        if len(numbered[0].samples) > most_pulses:
            numbered, rest = _split(numbered, most_pulses)
            self._queue.appendleft(rest)
            self.bytes += weight(rest[0])
        return numbered

    def _drop(self, pulses: int) -> None:
        block, progress = self._pop(pulses)
        self.shed += len(block.samples)
        self._flag_next = self._flag_next or bool(len(block.samples))
        if block.end and not (self._promised and self._promised[-1][0].end and self._queue):
            ending = with_fields(piece(block, len(block.samples), len(block.samples)), samples=block.samples[:0].copy())
            self._promised.append((ending, self._with_shed(progress, progress.arrived_ns)))
