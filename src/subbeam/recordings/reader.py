"""The interface behind which every file format stands."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock, StreamBlock
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, USUAL_BLOCK_BYTES, check_pulse
from subbeam.core.read_options import ReadOptions
from subbeam.core.sweep import Sweep

Labels = dict[str, np.ndarray]


class Guess(NamedTuple):
    """One thing that had to be settled to read a file, as `subbeam inspect` shows it.

    `basis` says how sure it is: `given` by a flag, `stated` by the file, `measured` beyond doubt on the samples,
    `likely` by the samples or their shape, or only `assumed`. `why` has the evidence, and the flag that overrules it.
    """

    what: str
    value: str
    basis: str
    why: str = ""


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
    heading_deg: float | None = None
    site: tuple[float, float, float] | None = None
    pose_pulse: int | None = None  # at which those two were taken; None: at the first
    pulse_times_s: np.ndarray | None = None

    @property
    def burst(self) -> tuple[object, ...]:
        """A change in any of these starts a new grid of dwells."""
        return self.look, self.frequency_hz, self.pulse_rate_hz if self.pulse_times_s is None else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """An opened recording. It holds no samples, and reads only those that are asked for.

    Attributes:
        read: Stored pulses `start` to `stop` of one segment, as (pulses, cells, channels) complex64 in C order.
        segments: Empty for a recording that is one run of pulses, numbered from 0.
        is_steered: Whether the reader needed the array itself, and has applied the options to it.
        dwell: Set where the reader forms the dwells itself. Each block is then one dwell.
        dwell_s: A dwell that suits it, where the user gave none.
        truth: The file's `truth_*` variables without that prefix, such as `u`.
        notes: What the user should be told: things assumed, skipped or lost. Reading may add more.
        sweep: Set where the samples are raw FMCW chirps.
        phase_sign: That of the receiver, where the format fixes it. It goes to a given array that states none.
        states_sign: Whether the file gives the sign of its own `array`.
        guesses: How the file was read.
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
    is_steered: bool = False
    dwell: int | None = None
    dwell_s: float | None = None
    truth: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sweep: Sweep | None = None
    phase_sign: int | None = None
    states_sign: bool = False
    guesses: list[Guess] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_pulse(self.cells, self.channels, self.path)
        if not self.segments:
            object.__setattr__(self, "segments", [Segment(start=0, pulses=self.pulses, first_pulse=0)])

    @property
    def stated_keys(self) -> frozenset[str]:
        """Which of `site`, `heading_deg` and `range_m` it gives anywhere."""
        keys = {key for key in ("site", "heading_deg") for each in self.segments if getattr(each, key) is not None}
        if self.sweep is not None:
            has_ranges = self.sweep.has_metres
        else:
            has_ranges = any("range_m" in each.cell_labels for each in self.segments)
        return frozenset(keys | {"range_m"} if has_ranges else keys)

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
        rate_hz = segment.pulse_rate_hz or self.pulse_rate_hz
        times_s = None if segment.pulse_times_s is None else segment.pulse_times_s[offset : last - segment.start]
        if time_ns is not None and times_s is not None:
            time_ns += round(times_s[0] * 1e9)
        elif time_ns is not None and rate_hz:
            time_ns += round(offset * 1e9 / rate_hz)
        pose_pulse = segment.first_pulse if segment.pose_pulse is None else segment.pose_pulse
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
            cell_labels=segment.cell_labels,
            flags=segment.flags,
            heading_deg=segment.heading_deg,
            site=segment.site,
            pose_pulse=None if segment.heading_deg is None and segment.site is None else pose_pulse,
            pulse_times_s=None if times_s is None else times_s - times_s[0],
            sweep=self.sweep,
        )


@dataclass(frozen=True, kw_only=True)
class FileRequest:
    """What the user asked to be opened.

    Attributes:
        path: A file or a folder. It may not exist.
        channels: Those of the user's array, or of `--channels`.
        dwell: In pulses, for a reader that forms the dwells itself.
        array: One that a Python caller holds. An array that was named is in `options`.
        more: Further files of the same recording.
    """

    path: Path
    options: ReadOptions
    channels: int | None
    dwell: int
    array: Array | None = None
    more: tuple[Path, ...] = ()


class Format(ABC):
    """A kind of file. `name` is that of its entry point, by which `--format` chooses it."""

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def recognises(self, request: FileRequest) -> bool:
        """Is asked about every file, so it should look no further than the name and the first bytes."""

    @abstractmethod
    def open(self, request: FileRequest) -> Recording:
        """Raises InputError, with the cause and the cure, for a file that cannot be read."""
