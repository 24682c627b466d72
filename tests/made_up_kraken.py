"""Heimdall frames, written by their offsets, and a server that hands them out as the firmware does."""

import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np
from made_up_ring import CENTRE_HZ, noise, station

RATE_HZ = 20_000
START_MS = 1_700_000_000_000
_OFFSETS = {
    "sync": (0, "I"),
    "kind": (4, "I"),
    "channels": (28, "I"),
    "frequency_hz": (40, "Q"),
    "adc_hz": (48, "Q"),
    "rate_hz": (56, "Q"),
    "pulses": (64, "I"),
    "end_ms": (72, "Q"),
    "index": (84, "I"),
    "bits": (100, "I"),
    "overdrive": (104, "I"),
    "delay_sync": (236, "I"),
    "iq_sync": (240, "I"),
    "noise_source": (248, "I"),
    "version": (1020, "I"),
}


def header(**values):
    usual = {"sync": 0x2BF7B95A, "channels": 5, "frequency_hz": CENTRE_HZ, "adc_hz": 2_400_000, "rate_hz": RATE_HZ}
    content = bytearray(1024)
    for name, value in (usual | {"bits": 32, "delay_sync": 1, "iq_sync": 1, "version": 7} | values).items():
        struct.pack_into("<" + _OFFSETS[name][1], content, _OFFSETS[name][0], int(value))
    return bytes(content)


def frame(index, bearing_deg=20.0, pulses=4000, frequency_hz=CENTRE_HZ, **values):
    """A 10 dB source in noise. By default it lasts two dwells."""
    samples = noise(np.random.default_rng(index), pulses) + station(pulses, RATE_HZ, 20, bearing_deg, 10, frequency_hz)
    values = {"end_ms": START_MS + 200 * (index + 1)} | values
    start = header(index=index, pulses=pulses, frequency_hz=frequency_hz, **values)
    if values.get("bits") == 8:
        return start + np.round(127.5 + 16 * samples.T.copy().view(np.float32)).astype(np.uint8).tobytes()
    return start + samples.T.tobytes()


def eventful_frames():
    """Bearings of 20 degrees, and after the retune of 250."""
    return [
        header(index=0, kind=1),
        frame(1, 140, iq_sync=0),
        frame(2),
        frame(3, 140, pulses=1000, kind=3, noise_source=1),
        frame(4),
        frame(7, overdrive=0b100),
        frame(8, 250, frequency_hz=350e6),
        frame(9, 250, frequency_hz=350e6),
    ]


class Radio:
    """Serves one client at a time on this host. A frame is bytes or a list of parts. After `None` it hangs up."""

    def __init__(self, frames):
        self._frames, self.requests = iter(frames), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.05)
        self.address = f"kraken://127.0.0.1:{self._listener.getsockname()[1]}"
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while not self._closing:
            with suppress(OSError), self._listener.accept()[0] as client:
                self._talk(client)

    def _talk(self, client):
        expected = b"streaming"
        while request := client.recv(1024):
            self.requests.append(request)
            if request != expected or (parts := next(self._frames, b"")) is None:
                return
            for part in parts if isinstance(parts, list) else [parts]:
                if part is None:
                    return
                client.sendall(part)
            expected = b"IQDownload"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing = True
        self._thread.join(5)
        self._listener.close()


class FragileRadio(Radio):
    """Dies like Heimdall's server if a frame cannot be written, or a session does not begin with `streaming`.

    Attributes:
        sessions: How many have had their first frame.
        goodbyes: How many have ended with `q`.
    """

    def __init__(self, frames):
        self.death, self.sessions, self.goodbyes = None, 0, 0
        super().__init__(frames)

    def _talk(self, client):
        try:
            if (request := client.recv(1024)) != b"streaming":
                raise ConnectionError(f"began with {request}")
            while request in (b"streaming", b"IQDownload"):
                content = next(self._frames)
                time.sleep(0.01)
                client.sendall(content[:1024])
                time.sleep(0.005)  # a client that has gone refuses the header, and the next write fails
                client.sendall(content[1024:])
                self.sessions += request == b"streaming"
                request = client.recv(1024)
            self.goodbyes += request.endswith(b"q")
        except OSError as error:
            self.death, self._closing = error, True


def at_pace(payload, pulses, rate_hz):
    """The same samples for ever, as fast as a radio takes them. Frames that nobody asks for in time are dropped."""
    period_s, start_s, index = pulses / rate_hz, time.monotonic(), 0
    while True:
        index = max(index + 1, int((time.monotonic() - start_s) / period_s))
        time.sleep(max(0, start_s + index * period_s - time.monotonic()))
        yield [header(index=index, pulses=pulses, rate_hz=rate_hz, end_ms=time.time() * 1000), payload]
