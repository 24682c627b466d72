"""The DCA1000's packets: dumps that still have their headers, and the zeros that stand for lost ones.

A packet starts with a 4-byte number that counts from 1, and a 6-byte count of the bytes sent before it, both
little-endian. The files of TI's software have a 4-byte length between the two.
"""

import numpy as np

from subbeam.recordings.ti.files import Joined

PAYLOAD_BYTES = 1456
WIRE_HEADER_BYTES, _FILE_HEADER_BYTES = 10, 14
_MOST_PAYLOAD_BYTES = 9000  # a jumbo frame
_PACKETS_AT_ONCE = 4096


def _number(columns: np.ndarray) -> np.ndarray:
    return columns.astype(np.int64) @ (1 << 8 * np.arange(columns.shape[-1]))


def _headers(data: Joined, offset: int, header_bytes: int, most: int) -> np.ndarray:
    """(packets, 4): number, byte count, payload's place in the file and its size, for packets of the first's size."""
    first = data.read(offset, header_bytes)
    size = PAYLOAD_BYTES if header_bytes == WIRE_HEADER_BYTES else int(_number(first[4:8]))
    if len(first) < header_bytes or not 0 < size <= _MOST_PAYLOAD_BYTES:
        return np.empty((0, 4), np.int64)
    stored = data.read(offset, most * (header_bytes + size))
    starts = np.arange(0, len(stored) - header_bytes + 1, header_bytes + size)
    headers = stored[starts[:, None] + np.arange(header_bytes)]
    places = offset + starts + header_bytes
    table = [_number(headers[:, :4]), _number(headers[:, -6:]), places, np.minimum(size, data.size - places)]
    is_alike = (header_bytes == WIRE_HEADER_BYTES) | (_number(headers[:, 4:8]) == size)
    return np.column_stack(table)[np.logical_and.accumulate(is_alike)]


def header_bytes_of(data: Joined) -> int:
    """The size of the headers that a file still has, or 0. Samples do not count up as those do."""
    for header_bytes in (_FILE_HEADER_BYTES, WIRE_HEADER_BYTES):
        numbers, counts, _, sizes = _headers(data, 0, header_bytes, 3).T
        steps = np.diff(numbers)
        if len(steps) and steps.any() and (np.diff(counts) == steps * sizes[0]).all():
            return header_bytes
        if header_bytes == _FILE_HEADER_BYTES and len(numbers) and (numbers[0], counts[0]) == (1, 0):
            return header_bytes
    return 0


class Dump:
    """The bytes that the packets of a dump carry, in their order, with zeros for those that are missing.

    Attributes:
        unread_bytes: At the end of the file, from a header on that makes no sense.
    """

    def __init__(self, data: Joined, header_bytes: int) -> None:
        self._data, offset, tables = data, 0, []
        while len(table := _headers(data, offset, header_bytes, _PACKETS_AT_ONCE)):
            tables.append(table)
            offset = int(table[-1, 2:].sum())
        _, counts, places, sizes = np.concatenate(tables).T
        self._counts, kept = np.unique(counts, return_index=True)
        self._places, self._sizes = places[kept], sizes[kept]
        self.repeated_packets, self.unread_bytes = len(counts) - len(kept), data.size - offset
        self.size = int(self._counts[-1] + self._sizes[-1])

    def skip(self, size: int) -> None:
        """Leaves out so many bytes at the start."""
        self._counts, self.size = self._counts - size, self.size - size

    def frames(self, frame_bytes: int) -> np.ndarray:
        """The numbers of the frames of which something came, but for one that the dump's end cuts off."""
        first, last = self._counts // frame_bytes, (self._counts + self._sizes - 1) // frame_bytes
        touched = np.unique([np.minimum(first + step, last) for step in range(1 + int((last - first).max()))])
        return touched[(touched >= 0) & (touched < self.size // frame_bytes)]

    def read(self, offset: int, size: int) -> np.ndarray:
        carried = np.zeros(max(0, min(size, self.size - offset)), np.uint8)
        some = slice(*self._counts.searchsorted([offset - _MOST_PAYLOAD_BYTES, offset + size]))
        counts, places, sizes = self._counts[some] - offset, self._places[some], self._sizes[some]
        if not len(counts):
            return carried
        # Packets lie nearly in order, so one read usually brings them all.
        start, span = int(places.min()), int(np.ptp(places)) + _MOST_PAYLOAD_BYTES
        near = self._data.read(start, span if span < 2 * size + 64 * _MOST_PAYLOAD_BYTES else 0)
        for count, place, length in zip(counts.tolist(), places.tolist(), sizes.tolist(), strict=True):
            low, high = max(count, 0), min(count + length, len(carried))
            if low < high:
                payload = near[place - start :] if len(near) else self._data.read(place, length)
                carried[low:high] = payload[low - count : high - count]
        return carried


def zero_filled(words: np.ndarray) -> np.ndarray:
    """(runs, 2): where each run of zeros that is as long as a packet starts and stops, in words."""
    grouped = words[: len(words) // 4 * 4].view(np.int64)
    if len(grouped) - np.count_nonzero(grouped) < PAYLOAD_BYTES // 8 - 1:
        return np.empty((0, 2), np.int64)
    zeros = np.flatnonzero(words == 0)
    breaks = np.flatnonzero(np.diff(zeros) > 1)
    runs = np.column_stack([zeros[np.r_[0, breaks + 1]], zeros[np.r_[breaks, -1]] + 1])
    return runs[runs[:, 1] - runs[:, 0] >= PAYLOAD_BYTES // 2]


def lost_loops(words: np.ndarray, holes: np.ndarray, loops: int) -> np.ndarray | None:
    """(loops,) which of them the holes in a frame's words touch, or None. `holes` are (start, stop) in words."""
    lost, length = np.zeros(loops, bool), len(words) // loops
    for start, stop in holes[holes[:, 1] > holes[:, 0]].tolist():
        # A dead receiver leaves its zeros in every loop.
        if stop - start >= length or loops == 1 or words.reshape(loops, -1)[:, (start + stop) // 2 % length].any():
            lost[start // length : (stop - 1) // length + 1] = True
    return lost if lost.any() else None
