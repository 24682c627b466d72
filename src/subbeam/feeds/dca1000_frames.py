"""Puts a DCA1000's packets together into frames, by the count of bytes in their headers."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from subbeam.recordings.ti.packets import PAYLOAD_BYTES, WIRE_HEADER_BYTES
from subbeam.stream.faults import Faults

# A packet may come this far out of its turn.
_REORDER_BYTES = 32 * PAYLOAD_BYTES
# A count that jumps further is believed once this many packets follow it; one that falls, only near its start.
_BELIEVED_AFTER, _BELIEVED_ANYWHERE_AFTER = 4, 64
_REMEMBERED_HOLES = 256


@dataclass(frozen=True)
class RawFrame:
    restarts: int  # how often the card had started again
    number: int
    words: np.ndarray  # int16, with zeros for what was lost
    holes: np.ndarray  # (holes, 2) where each starts and stops, in words

    def follows(self, earlier: "RawFrame") -> bool:
        return (self.restarts, self.number) == (earlier.restarts, earlier.number + 1)

    def shifted(self, later: "RawFrame", words: int) -> "RawFrame":
        """The frame that begins so many words into this one."""
        holes = np.concatenate([self.holes, later.holes + len(self.words)]) - words
        joined = np.concatenate([self.words[words:], later.words[:words]])
        return RawFrame(self.restarts, self.number, joined, holes.clip(0, len(joined)))


class Assembler:
    """Each packet that the card sent ends up received or lost. One that comes late stays counted as lost."""

    counters = ("packets_received", "packets_lost", "packets_reordered", "packets_duplicate", "packets_late")

    def __init__(self, frame_bytes: int, faults: Faults) -> None:
        self.ready: deque[RawFrame] = deque()
        self._frame_bytes, self._faults, self._restarts = frame_bytes, faults, -1
        self._frames: dict[int, tuple[np.ndarray, list[tuple[int, int]]]] = {}
        self._awaited: list[tuple[int, int]] = []
        self._lost: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_HOLES)
        self._doubted: list[tuple[int, np.ndarray]] = []
        self._first_byte = self._next_byte = 0

    def push(self, packets: np.ndarray, sizes: np.ndarray) -> None:
        """`packets` is (packets, bytes) uint8 with their headers."""
        counts = np.ascontiguousarray(packets[:, 2:WIRE_HEADER_BYTES]).view("<u8")[:, 0].astype(np.int64) >> 16
        counts &= (1 << 48) - 1
        lengths = sizes - WIRE_HEADER_BYTES
        breaks = np.flatnonzero((np.diff(counts) != lengths[:-1]) | (np.diff(lengths) != 0)) + 1
        for start, stop in pairwise([0, *breaks.tolist(), len(sizes)] if len(sizes) else []):
            count, length = int(counts[start]), int(lengths[start])
            if length <= 0 or (count | length) % 2 or sizes[start] >= packets.shape[1]:
                self._faults.count("messages_malformed", "Skipped a packet that is no DCA1000's.", stop - start)
                continue
            payloads = packets[start:stop, WIRE_HEADER_BYTES : WIRE_HEADER_BYTES + length]
            # Packets that simply go on are taken together.
            while len(payloads) and not self._take(count, payloads):
                self._take_odd(count, payloads[0])
                count, payloads = count + length, payloads[1:]
            self._release(self._next_byte - _REORDER_BYTES)

    def _take(self, count: int, payloads: np.ndarray) -> bool:
        if self._restarts < 0 or not 0 <= count - self._next_byte <= _REORDER_BYTES:
            return False
        self._dismiss_doubted()
        self._advance(count, payloads)
        return True

    def _advance(self, count: int, payloads: np.ndarray) -> None:
        if count > max(self._next_byte, self._first_byte):
            self._awaited.append((max(self._next_byte, self._first_byte), count))
        self._store(count, payloads)
        self._next_byte = count + payloads.size

    def _store(self, count: int, payloads: np.ndarray) -> None:
        self._faults.counters["packets_received"] += len(payloads)
        data, size = payloads.reshape(-1), self._frame_bytes
        for number in range(max(count, self._first_byte) // size, (count + len(data) - 1) // size + 1):
            if number not in self._frames:
                self._frames[number] = np.empty(size, np.uint8), []
            low, high = max(count, number * size), min(count + len(data), (number + 1) * size)
            self._frames[number][0][low - number * size : high - number * size] = data[low - count : high - count]

    def _take_odd(self, count: int, payload: np.ndarray) -> None:
        stop = count + len(payload)
        for index, (low, high) in enumerate(self._awaited):
            if low < stop <= high and count >= low * (low > self._first_byte):
                self._awaited[index : index + 1] = [hole for hole in ((low, count), (stop, high)) if hole[0] < hole[1]]
                self._faults.counters["packets_reordered"] += 1
                return self._store(count, payload[None])
        if self._doubted and abs(count - self._doubted[-1][0]) > _REORDER_BYTES:
            self._dismiss_doubted()
        self._doubted.append((count, payload.copy()))
        counts = {each for each, _ in self._doubted}
        is_likely = self._restarts < 0 or min(counts) > self._next_byte or min(counts) <= 2 * PAYLOAD_BYTES
        if len(counts) >= (_BELIEVED_AFTER if is_likely else _BELIEVED_ANYWHERE_AFTER):
            self._believe_doubted()
        elif len(self._doubted) > 2 * _BELIEVED_ANYWHERE_AFTER:
            self._dismiss_doubted()
        return None

    def _believe_doubted(self) -> None:
        doubted, self._doubted = self._doubted, []
        first = min(count for count, _ in doubted)
        if self._restarts < 0 or first < self._next_byte:
            self.flush(with_tail=True)
            self._frames.clear()
            self._lost.clear()
            self._restarts += 1
            # A listener that joins late starts with the next whole frame.
            self._next_byte = first if first > _REORDER_BYTES else 0
            self._first_byte = -(-self._next_byte // self._frame_bytes) * self._frame_bytes
        for count, payload in doubted:
            if count >= self._next_byte:
                self._advance(count, payload[None])
            else:
                self._take_odd(count, payload)

    def _dismiss_doubted(self) -> None:
        for count, _ in self._doubted:
            if count >= self._next_byte:
                self._faults.count(
                    "messages_malformed", f"Skipped a packet whose byte count, {count:,}, fits no other."
                )
            elif count < self._first_byte or any(low <= count < high for low, high in self._lost):
                self._faults.count("packets_late", "A packet came too late to use.")
            else:
                self._faults.count("packets_duplicate", "A packet came again, and is skipped.")
        self._doubted.clear()

    def _release(self, awaited_from: int) -> None:
        """Gives up on the holes that end before `awaited_from`, and hands on the frames that await nothing."""
        size = self._frame_bytes
        while self._awaited and self._awaited[0][1] <= awaited_from:
            low, high = hole = self._awaited.pop(0)
            self._lost.append(hole)
            packets = -((low - high) // PAYLOAD_BYTES)
            self._faults.count("packets_lost", f"Packets were lost: {packets:,} at frame {low // size:,}.", packets)
            for number in {low // size, (high - 1) // size} & self._frames.keys():
                start, stop = max(low - number * size, 0), min(high - number * size, size)
                self._frames[number][0][start:stop] = 0
                self._frames[number][1].append((start // 2, stop // 2))
        settled = self._awaited[0][0] if self._awaited else self._next_byte
        for number in sorted(number for number in self._frames if (number + 1) * size <= settled):
            data, holes = self._frames.pop(number)
            self.ready.append(RawFrame(self._restarts, number, data.view("<i2"), np.array(holes, int).reshape(-1, 2)))

    def flush(self, with_tail: bool) -> None:
        """Awaits no packet out of its turn any longer; `with_tail`, nor the rest of the last frame."""
        if self._restarts < 0 and any(count == 0 for count, _ in self._doubted):
            self._doubted, doubted = [], self._doubted
            self._restarts = 0
            for count, payload in doubted:
                if not self._take(count, payload[None]):
                    self._take_odd(count, payload)
        self._dismiss_doubted()
        if with_tail and self._next_byte > self._first_byte and (rest := -self._next_byte % self._frame_bytes):
            self._awaited.append((self._next_byte, self._next_byte + rest))
            self._next_byte += rest
        self._release(self._next_byte)
