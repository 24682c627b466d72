"""Cuts a stream of pulse blocks into dwells, the same way however the blocks were cut."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subbeam.core.blocks import Dwells, PulseBlock, StreamBlock, piece, pose_pulse, times_ns, with_fields
from subbeam.core.echoes import Echoes
from subbeam.core.flags import Flag
from subbeam.core.rests import Rests

# Times within a dwell are rounded to picoseconds, so that the rounding of earlier cuts leaves no trace.
_TIME_DIGITS = 12
# A feed that measures its pulse rate states a slightly different one in each block.
_SAME_RATE = 1e-3


def _joined_times_s(parts: list[PulseBlock]) -> np.ndarray | None:
    """The times of the parts' pulses from the first. Without `time_ns`, a part follows the last at the mean rate."""
    if all(part.pulse_times_s is None for part in parts):
        return None
    joined: list[np.ndarray] = []
    for earlier, part in zip([parts[0], *parts], parts, strict=False):
        interval_s = 1 / (part.pulse_rate_hz or np.nan)
        own_s = np.arange(len(part.samples)) * interval_s if part.pulse_times_s is None else part.pulse_times_s
        if not joined:
            start_s = 0.0
        elif part.time_ns is not None and parts[0].time_ns is not None:
            start_s = (part.time_ns - parts[0].time_ns) / 1e9
        else:
            start_s = joined[-1][-1] + (part.first_pulse - earlier.first_pulse - len(earlier.samples) + 1) * interval_s
        joined.append(start_s + own_s)
    times_s = np.concatenate(joined)
    return times_s if (np.diff(times_s) > 0).all() else None


def _spread(values: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    """`values` at `places` along the first axis, and NaN elsewhere."""
    spread = np.full((length, *values.shape[1:]), np.nan, values.dtype)
    spread[places] = values
    return spread


class DwellCutter:
    """Dwells lie on a fixed grid of pulse numbers, so a gap shortens the dwells that it touches and moves no other.

    A change of look, frequency or pulse rate starts a new grid, and so does a rest between bursts.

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
        self._burst: object = None  # the look, frequency and pulse rate
        self._rate_hz = 0.0
        self._origin_pulse = 0
        self._next_pulse = 0
        self._rests = Rests()
        self._held: list[PulseBlock] = []  # the unfinished dwell
        self._flags = 0  # for the next dwell

    def push(self, block: PulseBlock) -> list[Echoes]:
        if isinstance(block, StreamBlock) and block.ends_dwell:
            return self._flush()
        batches: list[Echoes] = []
        dwell = self._dwell_at(block.pulse_rate_hz) if len(block.samples) else self._dwell
        rate_hz = (block.pulse_rate_hz if block.pulse_times_s is None else None) or 0.0
        if len(block.samples) and abs(rate_hz - self._rate_hz) > _SAME_RATE * rate_hz:
            self._rate_hz = rate_hz
        burst = block.look, block.frequency_hz, self._rate_hz
        form = (block.samples.shape[1:], burst, dwell, block.sweep)
        if block.stream != self._stream:
            batches += self._flush()
            self._origin_pulse = block.first_pulse if block.origin_pulse is None else block.origin_pulse
            self._next_pulse, self._rests = block.first_pulse, Rests()
            self._flags = Flag.GAP if block.first_pulse > self._origin_pulse else 0
        elif len(block.samples) and form != self._form:
            batches += self._flush()
            if burst != self._burst:
                self._origin_pulse = max(block.first_pulse, self._next_pulse)

        self._dwell = dwell
        if (repeated := min(self._next_pulse - block.first_pulse, len(block.samples))) > 0:
            self._counters["pulses_repeated"] += repeated
            block = piece(block, repeated, len(block.samples))
        skipped = max(block.first_pulse - self._next_pulse, 0)
        if (missing := self._lost_before(block, skipped)) < skipped:
            batches += self._flush()
            self._origin_pulse = block.first_pulse
        if missing and len(block.samples):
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
            self._burst = burst
            batches += self._cut(block)
        self._stream = None if block.end else block.stream

        if block.end:
            batches += self._flush()
            last = batches.pop() if batches else self._batch(block, block.samples[None][:0], np.empty(0, np.int64))
            batches.append(replace(last, dwells=replace(last.dwells, end=True)))
        return batches

    def _lost_before(self, block: PulseBlock, skipped: int) -> int:
        if not (isinstance(block, StreamBlock) and block.is_sequenced):
            return self._rests.lost_before(block, skipped, self._dwell)
        return 0 if block.origin_pulse == block.first_pulse else skipped

    def drop_held(self) -> None:
        """Forgets the dwell that has begun, as after its block was refused."""
        self._held = []

    def _slot(self, pulse: int) -> int:
        return (pulse - self._origin_pulse) // self._dwell

    def _cut(self, block: PulseBlock) -> list[Echoes]:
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
            times_s = None if block.pulse_times_s is None else block.pulse_times_s[head:tail].reshape(-1, self._dwell)
            batches.append(self._batch(block, samples, block.first_pulse + np.arange(head, tail, self._dwell), times_s))
        if tail < pulses:
            self._hold(block, tail, pulses)
        return batches

    def _hold(self, block: PulseBlock, start: int, stop: int) -> None:
        # A copy, so that the caller may reuse its buffer.
        self._held.append(with_fields(piece(block, start, stop), samples=block.samples[start:stop].copy()))

    def _flush(self) -> list[Echoes]:
        held, self._held = self._held, []
        if not held:
            return []
        samples = np.concatenate([part.samples for part in held])
        for part in held:
            self._flags |= part.flags
        overdriven = tuple(sorted({channel for part in held for channel in part.overdriven}))
        first_pulse, received, times_s = held[0].first_pulse, len(samples), _joined_times_s(held)
        keeps_time = self._keeps_time or held[0].sweep is not None
        if keeps_time and (span := held[-1].first_pulse + len(held[-1].samples) - first_pulse) > received:
            places = np.concatenate([part.first_pulse - first_pulse + np.arange(len(part.samples)) for part in held])
            samples = _spread(samples, places, span)
            times_s = None if times_s is None else _spread(times_s, places, span)
        middle = next(part for part in reversed(held) if part.first_pulse <= first_pulse + len(samples) // 2)
        pose = {"heading_deg": middle.heading_deg, "site": middle.site, "pose_pulse": pose_pulse(middle)}
        batch = self._batch(
            with_fields(held[0], overdriven=overdriven, **pose),
            samples[None],
            np.array([first_pulse]),
            None if times_s is None else times_s[None],
        )
        batch.dwells.pulses[:] = received
        return [batch]

    def _batch(
        self, block: PulseBlock, samples: np.ndarray, first_pulses: np.ndarray, times_s: np.ndarray | None = None
    ) -> Echoes:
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
            heading_deg=block.heading_deg,
            site=block.site,
            sweep=block.sweep,
            pose_pulse=pose_pulse(block),
            pulse_times_s=None if times_s is None else (times_s - times_s[:, :1]).round(_TIME_DIGITS),
        )
        if block.timeless and pulses and not samples[:, samples.shape[3] :].any():  # the factors of covariances
            samples = samples[:, : samples.shape[3]]
        weight = pulses / samples.shape[1] if pulses else 1.0
        return Echoes(dwells, np.ascontiguousarray(samples, np.complex64), weight=weight, timeless=block.timeless)
