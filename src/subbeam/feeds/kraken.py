"""Heimdall's data port on a KrakenSDR. Its control port is never opened, so nothing here can change the radio."""

import os
import queue
import socket
import threading
import time
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from subbeam.arrays.chosen_array import given_array
from subbeam.core.blocks import PulseBlock, piece
from subbeam.core.errors import InputError
from subbeam.core.limits import SAMPLE_BYTES, USUAL_BLOCK_BYTES
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import Feed, WrongChannels, WrongFeed
from subbeam.feeds.kraken_keeper import GOODBYE_S, PATIENCE_S, heimdall_session
from subbeam.recordings.kraken.antennas import advice, kraken_array
from subbeam.recordings.kraken.frames import (
    BYTE_MIDDLE,
    HEADER_BYTES,
    BadFrame,
    Header,
    as_pulses,
    parse_header,
    payload_type,
)
from subbeam.recordings.kraken.numbering import COUNTERS, DWELL_S, Numbering
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults
from subbeam.stream.links.sockets import MEGABYTE

_NEXT_REQUEST = b"IQDownload"
_RETRY_S, _LOOK_S = 0.5, 0.1
_WAITING_BLOCKS = 4
_PROBED_FRAMES = 8
# Stands in until the first frame: the array is made this many wavelengths across, which any search can cover.
_STAND_IN_APERTURE, _ANY_HZ = 0.7, 433e6
# The radio does these in its normal course, so they are counted without a warning.
_ROUTINE = ("frames_calibration", "frames_dummy")

# What the link's thread hands over: a block, a fault to raise, or a counter with its rise and a warning.
Event = PulseBlock | Exception | tuple[str, int, str | None]
Frame = tuple[Header, np.ndarray]  # with its bytes


class KrakenFeed(Feed):
    """A thread asks for the frames and cuts them up, because a frame takes a good part of a second to arrive."""

    counters = (*COUNTERS, "reconnections")
    scheme, data_port = "kraken", 5000
    hint = "Heimdall needs out_data_iface_type = eth, and serves one program at a time. Suite V2 is kraken2://."

    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        super().__init__(address, options, dwell)
        self._peer = self._host_and_port()
        if options.names_gnuradio:
            raise InputError(f"{self.scheme}:// is not a GNU Radio sink. Leave out --gnuradio and its flags.")
        self.settings = {"dwell_s": None if dwell else DWELL_S}
        self._events: queue.Queue[Event] = queue.Queue(_WAITING_BLOCKS)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_reading, daemon=True)
        self._problem: str | None = None
        self._frequency_hz: float | None = None

    def _host_and_port(self) -> tuple[str, int]:
        with suppress(ValueError):
            parts = urlsplit(self.address)
            if parts.hostname and parts.hostname.encode("idna") and parts.path in ("", "/") and parts.port != 0:
                return parts.hostname, parts.port or self.data_port
        raise InputError(
            f"{self.address!r} is not {self.scheme}://HOST or {self.scheme}://HOST:PORT. "
            f"The usual port is {self.data_port}."
        )

    def _received(self, link: socket.socket, size: int, patience_s: float) -> np.ndarray:
        """(size,) uint8. Raises OSError once the feed is stopped, or the link is closed or silent for `patience_s`."""
        content, filled, heard_s = np.empty(size, np.uint8), 0, time.monotonic()
        link.settimeout(_LOOK_S)
        while filled < size:
            if self._stopping.is_set():
                raise ConnectionAbortedError
            try:
                if not (received := link.recv_into(content[filled:].data)):
                    raise ConnectionError("it hung up")
                filled, heard_s = filled + received, time.monotonic()
            except TimeoutError:
                if time.monotonic() > heard_s + patience_s:
                    raise
        return content

    def _frames(self, most_bytes: int) -> Generator[Frame, None, None]:
        """Those of one connection, which ends when this is closed."""
        with heimdall_session(*self._peer) as link:
            patience_s = PATIENCE_S
            while True:
                header = parse_header(self._received(link, HEADER_BYTES, patience_s).tobytes(), most_bytes)
                payload = self._received(link, header.payload_bytes, patience_s)
                if not header.unfit:
                    patience_s = PATIENCE_S + 2 * header.pulses / header.rate_hz
                # Asked for at once, since the radio drops the frames that nobody is waiting for. A link that has just
                # broken must not cost the frame in hand, and the next read will find out.
                with suppress(OSError):
                    link.sendall(_NEXT_REQUEST)
                yield header, payload

    def _byte_zero(self, payload: np.ndarray) -> float:
        return BYTE_MIDDLE

    def _overruled(self) -> list[str]:
        is_given = self.options.frequency_hz or self.options.pulse_rate_hz
        return ["The frames say their own frequency and rate, and those are used."] if is_given else []

    def probe(self) -> None:
        self.array = kraken_array(self.options, _ANY_HZ)
        self.notes += self._overruled()
        if self.options.frequency_hz:
            return
        if (given := given_array(self.options, _ANY_HZ)) is not None and given.frequency_hz is None:
            self.array = kraken_array(self.options, self._ask_frequency_hz())
        else:
            across = np.ptp(self.array.positions, axis=0).max()
            self.array = self.array.at_frequency(float(round(_ANY_HZ * _STAND_IN_APERTURE / across)))

    def _ask_frequency_hz(self) -> float:
        """An array in wavelengths is taken to be given for the frequency of now, so that a retune can be followed."""
        try:
            with closing(self._frames(int(Limits.max_message_mb * MEGABYTE))) as frames:
                for header, _ in islice(frames, _PROBED_FRAMES):
                    if header.is_tuned:
                        return float(header.frequency_hz)
            raise BadFrame("its frames name none")
        except (OSError, BadFrame) as error:
            raise InputError(
                f"The array is in wavelengths, and {self.address} did not tell its frequency: {error}. "
                "Give the positions in metres, or frequency_hz in the array file."
            ) from None

    def open(self, access: Access, limits: Limits, faults: Faults) -> None:
        self._faults, self._most_bytes = faults, int(limits.max_message_mb * MEGABYTE)
        self._bell, self._bell_push = socket.socketpair()  # holds one byte for each event
        self._bell.setblocking(False)
        self._numbering = Numbering(f"kraken-{os.urandom(3).hex()}", self._count)

    def start(self) -> None:
        self._thread.start()

    def _hand_over(self, event: Event) -> None:
        while not self._stopping.is_set():
            with suppress(queue.Full):
                self._events.put(event, timeout=_RETRY_S)
                with suppress(OSError):  # closed meanwhile
                    self._bell_push.send(b"!")
                return

    def _count(self, name: str, amount: int) -> None:
        if name != "retunes":  # the reader of any feed counts those
            self._hand_over((name, amount, None if name in _ROUTINE else f"{self.address} has {COUNTERS[name]}."))

    def _keep_reading(self) -> None:
        lost_link = False
        while not self._stopping.is_set():
            try:
                with closing(self._frames(self._most_bytes)) as frames:
                    for header, payload in frames:
                        if lost_link:
                            self._hand_over(("reconnections", 1, f"{self.address} is sending again."))
                        lost_link = False
                        self._take(header, payload)
            except BadFrame as error:
                self._hand_over(WrongFeed(f"{self.address} sent a frame that cannot be read: {error}."))
            except OSError as error:
                self._problem = f"No frames from {self.address}: {error.strerror or error}. Trying again. {self.hint}"
            except Exception as error:  # a thread that died quietly would look like a silent radio
                self._hand_over(error)
            lost_link = self._numbering.has_begun
            self._stopping.wait(_RETRY_S)

    def _take(self, header: Header, payload: np.ndarray) -> None:
        is_adrift = header.unfit == "unsynchronised"
        self._problem = f"The channels of {self.address} are not synchronised." if is_adrift else None
        if (segment := self._numbering.take(header)) is None:
            return
        if self.array is not None and header.channels != self.array.channels:
            cure = f"--channels {header.channels}" if self.options.ring_radius else "the array that it has"
            told = f"The radio has {header.channels} channels, but the array has {self.array.channels}. Give {cure}."
            self._hand_over(WrongChannels(told))
            return
        stored = payload.view(payload_type(header)).reshape(header.channels, header.pulses)
        whole = PulseBlock(
            samples=np.empty((header.pulses, 0, 0), np.complex64),
            stream=segment.stream or "",
            first_pulse=segment.first_pulse,
            time_ns=segment.time_ns,
            pulse_rate_hz=segment.pulse_rate_hz,
            frequency_hz=segment.frequency_hz,
            overdriven=segment.overdriven,
        )
        step = USUAL_BLOCK_BYTES // (header.channels * SAMPLE_BYTES)
        byte_zero = self._byte_zero(payload)
        for start in range(0, header.pulses, step):
            samples = as_pulses(stored[:, start : start + step], byte_zero)
            self._hand_over(replace(piece(whole, start, start + step), samples=samples))

    def read(self) -> PulseBlock | None:
        while True:
            try:
                self._bell.recv(1)
            except BlockingIOError:
                return None
            event = self._events.get_nowait()
            if isinstance(event, Exception):
                raise event
            if isinstance(event, PulseBlock):
                if event.frequency_hz != self._frequency_hz and self.array is not None:
                    self._frequency_hz = event.frequency_hz
                    self.notes += advice(self.array.tuned(event.frequency_hz))
                return event
            name, amount, warning = event
            if warning is None:
                self._faults.counters[name] += amount
            else:
                self._faults.count(name, warning, amount)

    def sockets(self) -> list[Any]:
        return [self._bell.fileno()]

    def problems(self) -> list[str]:
        return [problem] if (problem := self._problem) and not self._stopping.is_set() else []

    def stop(self) -> None:
        self._stopping.set()

    def close(self) -> None:
        self.stop()
        if self._thread.is_alive():
            self._thread.join(GOODBYE_S)
        self._bell.close()
        self._bell_push.close()
