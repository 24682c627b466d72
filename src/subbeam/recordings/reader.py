"""The interface behind which every file format stands."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock, StreamBlock
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, USUAL_BLOCK_BYTES, check_pulse

Labels = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment:
    """Stored pulses with no gap between them."""

    start: int  # among the stored pulses
    pulses: int
    first_pulse: int  # in the stream, which counts the lost pulses too
    time_ns: int | None = None
    look: tuple[float, float] | None = None
    stream: str | None = None  # None: the recording's name
    origin_pulse: int | None = None  # where the stream's first dwell starts
    cell_labels: Labels = field(default_factory=dict)
    pulse_rate_hz: float | None = None  # None: the recording's
    frequency_hz: float | None = None  # this and the rest as in `PulseBlock`
    flags: int = 0
    overdriven: tuple[int, ...] = ()
    timeless: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """An opened recording. It holds no samples, and reads only those that are asked for.

    Attributes:
        read: Stored pulses `start` to `stop` of one segment, as (pulses, cells, channels) complex64 in C order.
        segments: Empty for a recording that is one run of pulses, numbered from 0.
        labels_at: Cell labels of the block that starts at a stored pulse, where they change from dwell to dwell.
        is_steered: Whether the reader needed the array itself, and has applied the options to it.
        dwell: Set where the reader forms the dwells itself. Each block is then one dwell.
        dwell_s: A dwell that suits it, where the user gave none.
        noise_power: Set where the noise cannot be measured from the samples.
        truth: The file's `truth_*` variables without that prefix, such as `u`.
        notes: What the user should be told: things assumed, skipped or lost. Reading may add more.
    """

    path: Path
    pulses: int
    cells: int
    channels: int
    read: Callable[[int, int], np.ndarray]
    array: Array | None = None
    pulse_rate_hz: float | None = None
    frequency_hz: float | None = None
    segments: Sequence[Segment] = ()
    labels_at: Callable[[int], Labels] | None = None
    is_steered: bool = False
    dwell: int | None = None
    dwell_s: float | None = None
    noise_power: float | None = None
    truth: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_pulse(self.cells, self.channels, self.path)
        if not self.segments:
            object.__setattr__(self, "segments", [Segment(start=0, pulses=self.pulses, first_pulse=0)])

    def block_pulses(self, dwell: int = 1) -> int:
        """A good length for blocks: a few megabytes of whole dwells."""
        return dwell * max(1, USUAL_BLOCK_BYTES // (dwell * self.cells * self.channels * SAMPLE_BYTES))

    def blocks(
        self, pulses_per_block: int | None = None, start: int = 0, stop: int | None = None
    ) -> Iterator[PulseBlock]:
        """The stored pulses from `start` to `stop`. The last block has `end` set; a block may be shorter than asked."""
        stop = self.pulses if stop is None else min(stop, self.pulses)
        most = max(1, MOST_BLOCK_BYTES // (self.cells * self.channels * SAMPLE_BYTES))
        step = self.dwell or min(pulses_per_block or self.block_pulses(), most)
        for segment in self.segments:
            last = min(segment.start + segment.pulses, stop)
            first = max(segment.start, start)
            while first < last:
                into_dwell = (first - segment.start + segment.first_pulse) % step if self.dwell else 0
                after = min(first + step - into_dwell, last)
                yield self._block(segment, first, after, stop)
                first = after

    def _block(self, segment: Segment, first: int, last: int, stop: int) -> PulseBlock:
        offset, time_ns = first - segment.start, segment.time_ns
        if (rate_hz := segment.pulse_rate_hz or self.pulse_rate_hz) and time_ns is not None:
            time_ns += round(offset * 1e9 / rate_hz)
        return StreamBlock(
            samples=self.read(first, last),
            stream=self.path.name if segment.stream is None else segment.stream,
            first_pulse=segment.first_pulse + offset,
            origin_pulse=segment.origin_pulse,
            time_ns=time_ns,
            # Times worked out from the segment's own stamp do not depend on how it is cut into blocks.
            stamps=None if segment.time_ns is None else np.array([[segment.first_pulse, segment.time_ns]]),
            pulse_rate_hz=rate_hz,
            frequency_hz=segment.frequency_hz,
            overdriven=segment.overdriven,
            timeless=segment.timeless,
            look=segment.look,
            end=last == stop,
            cell_labels=self.labels_at(first) if self.labels_at else segment.cell_labels,
            flags=segment.flags,
        )
