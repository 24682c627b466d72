"""Gives each frame's samples their stream and their pulse numbers, and counts the frames that are of no use."""

from collections.abc import Callable

from subbeam.recordings.kraken.frames import Header
from subbeam.recordings.reader import Segment

# Ten bearings a second follow a vehicle, and cost little beside the samples themselves.
DWELL_S = 0.1
# A count that jumps further than this has started again.
_MOST_LOST_FRAMES = 1 << 20
COUNTERS = {
    "frames_calibration": "calibration frames, which hold the radio's own noise source",
    "frames_dummy": "dummy frames, which hold nothing from the antennas",
    "frames_unsynchronised": "frames taken while the channels were not synchronised",
    "frames_impossible": "frames with a frequency or a rate that no KrakenSDR has",
    "frames_lost": "frames that the radio dropped",
    "frames_overdriven": "frames in which a channel was overdriven; lower the radio's gain",
    "retunes": "changes of frequency or rate",
}


class Numbering:
    """A frame that is skipped or lost leaves a gap of one frame's pulses. A retune or a restart begins a new stream.

    Args:
        name: That of the first stream. Later ones add their frequency and a number.
        count: Is told one of `COUNTERS`, and by how much it rose.
    """

    def __init__(self, name: str, count: Callable[[str, int], None]) -> None:
        self._name, self._count = name, count
        self._index: int | None = None
        self._latest: tuple[Header, Segment] | None = None
        self._streams = self._absent_frames = self._stored = 0
        self.frames = 0  # that were fit
        self._restarted = False

    @property
    def has_begun(self) -> bool:
        return self._index is not None

    def take(self, header: Header) -> Segment | None:
        """Where the frame's samples belong, or None if they are to be skipped."""
        lost = 0 if self._index is None else (header.number - self._index - 1) % (1 << 32)
        self._index = header.number
        if lost > _MOST_LOST_FRAMES:
            self._restarted = True
        elif lost:
            self._absent_frames += lost
            self._count("frames_lost", lost)
        if header.unfit:
            self._absent_frames += 1
            self._count(f"frames_{header.unfit}", 1)
            return None
        if header.overdriven:
            self._count("frames_overdriven", 1)
        stream, first_pulse = self._place(header)
        segment = Segment(
            start=self._stored,
            pulses=header.pulses,
            first_pulse=first_pulse,
            stream=stream,
            time_ns=header.time_ns,
            pulse_rate_hz=float(header.rate_hz),
            frequency_hz=float(header.frequency_hz),
            overdriven=header.overdriven,
        )
        self._latest, self._stored = (header, segment), self._stored + header.pulses
        self._absent_frames, self._restarted, self.frames = 0, False, self.frames + 1
        return segment

    def _place(self, header: Header) -> tuple[str | None, int]:
        if self._latest is None:
            self._streams = 1
            return self._name, 0
        before, segment = self._latest
        if (before.frequency_hz, before.rate_hz) != (header.frequency_hz, header.rate_hz):
            self._count("retunes", 1)
        elif not self._restarted:
            return segment.stream, segment.first_pulse + segment.pulses * (1 + self._absent_frames)
        self._streams += 1
        return f"{self._name}, {self._streams}: {header.frequency_hz / 1e6:.9g} MHz", 0
