"""Takes UDP packets off a socket as they come, whatever Python is doing meanwhile.

A DCA1000 sends tens of thousands a second and never sends one again, and a socket's own buffer may hold only a
hundred. So a compiled thread, which never needs the interpreter's lock, moves them into a ring. Windows lacks the
calls that it makes, but grants a socket any buffer, so there a thread of plain Python is quick enough.
"""

import socket
import struct
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numba import types

from subbeam.simd.jit import kernel

SLOT_BYTES = 1536  # an Ethernet frame's payload, and some more to show a packet that is longer
_SOCKET_BUFFER_BYTES = 32 << 20
_PAUSE_US = 4000
_PACKETS_PER_WAKE = 256
_WSAEMSGSIZE = 10040
_IS_COMPILED = sys.platform != "win32"
_TAKEN, _STOP, _TOLD, _DROPPED = range(4)

_recv: Any = types.ExternalFunction("recv", types.ssize_t(types.intc, types.uintp, types.size_t, types.intc))
_write: Any = types.ExternalFunction("write", types.ssize_t(types.intc, types.uintp, types.size_t))


@kernel
def _receive(source: int, bell: int, ring: np.ndarray, sizes: np.ndarray, state: np.ndarray) -> None:
    """The count of packets goes through the socket `bell`, so that it cannot overtake them on the way to the reader."""
    slots, count, told = len(sizes), 0, 0
    while not state[_STOP]:
        size = _recv(source, ring[count % slots].ctypes.data, SLOT_BYTES, 0)
        if size >= 0 and count + 1 - state[_TAKEN] < slots:  # one slot always stays free to receive into
            sizes[count % slots] = size
            count += 1
        elif size >= 0:
            state[_DROPPED] += 1
        if count > told and (size < 0 or count - told >= _PACKETS_PER_WAKE):
            state[_TOLD] = count
            if _write(bell, state[_TOLD:].ctypes.data, 8) == 8:
                told = count


def _receive_in_python(
    source: socket.socket, bell: socket.socket, ring: np.ndarray, sizes: np.ndarray, state: np.ndarray
) -> None:
    """As `_receive`, with Python's own socket calls alone."""
    slots, count, told = [memoryview(slot) for slot in ring], 0, 0
    while not state[_STOP]:
        try:
            size = source.recv_into(slots[count % len(slots)])
        except OSError as error:  # a pause, or a packet that did not fit
            size = SLOT_BYTES if getattr(error, "winerror", None) == _WSAEMSGSIZE else -1
        if size >= 0 and count + 1 - state[_TAKEN] < len(slots):
            sizes[count % len(slots)] = size
            count += 1
        elif size >= 0:
            state[_DROPPED] += 1
        if count > told and (size < 0 or count - told >= _PACKETS_PER_WAKE):
            with suppress(BlockingIOError):
                bell.send(np.int64(count).tobytes())
                told = count


class Datagrams:
    """Receives from the moment that it is made.

    Raises:
        OSError: It cannot bind.
    """

    def __init__(self, host: str, port: int, slots: int) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        with suppress(OSError):  # Linux grants what it allows, and macOS refuses
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER_BYTES)
        try:
            self._socket.bind((host, port))
        except OSError:
            self._socket.close()
            raise
        self.port: int = self._socket.getsockname()[1]
        self._bell, self._ringer = socket.socketpair()  # Windows cannot wait on a pipe
        for end in (self._bell, self._ringer):
            end.setblocking(False)
        self.bell, self._heard = self._bell.fileno(), b""
        self._ring, self._sizes = np.empty((slots + 1, SLOT_BYTES), np.uint8), np.zeros(slots + 1, np.int64)
        self._state, self._given, self._count = np.array([0, 1, 0, 0]), 0, 0
        if _IS_COMPILED:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, _PAUSE_US))
            receive = partial(_receive, self._socket.fileno(), self._ringer.fileno())
        else:
            self._socket.settimeout(_PAUSE_US / 1e6)
            receive = partial(_receive_in_python, self._socket, self._ringer)
        arguments = (self._ring, self._sizes, self._state)
        receive(*arguments)  # compiles, and returns since it is told to stop
        self._thread = threading.Thread(target=receive, args=arguments, name="datagrams", daemon=True)
        self._state[_STOP] = 0
        self._thread.start()

    @property
    def dropped(self) -> int:
        """Packets that came while the ring was full."""
        return int(self._state[_DROPPED])

    def skip(self) -> None:
        """Forgets all that has come so far."""
        self.has_more()
        self._state[_TAKEN] = self._given = self._count

    def take(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """(packets, SLOT_BYTES) and their sizes, which last until the next call."""
        self._state[_TAKEN] = self._given
        self.has_more()
        start = self._given % len(self._sizes)
        some = slice(start, min(start + min(most, self._count - self._given), len(self._sizes)))
        self._given += some.stop - start
        return self._ring[some], self._sizes[some]

    def has_more(self) -> bool:
        with suppress(BlockingIOError):
            heard = self._heard + self._bell.recv(1 << 16)
            counts, self._heard = np.frombuffer(heard, np.int64, len(heard) // 8), heard[len(heard) // 8 * 8 :]
            self._count = int(counts.max(initial=self._count))
        return self._count > self._given

    def keep_awake(self) -> None:
        """Leaves `bell` readable, for a reader that still has work."""
        with suppress(BlockingIOError):
            self._ringer.send(np.int64(-1).tobytes())

    def stop(self) -> None:
        self._state[_STOP] = 1
        self._thread.join()

    def close(self) -> None:
        self.stop()
        for each in (self._socket, self._bell, self._ringer):
            each.close()
