"""A live feed and a file format for subbeam. Install this folder with pip, and then:

subbeam run rawtcp://127.0.0.1:7000 --array elan-4l
subbeam resolve iq.wav --array elan-4l
"""

import socket
import wave
from urllib.parse import urlsplit

import numpy as np

from subbeam import InputError
from subbeam.plugins import Feed, Format, Guess, PulseBlock, Recording


class RawTcpFeed(Feed):
    """A TCP server that sends complex64 samples, one for each channel in turn, and then closes."""

    def probe(self):
        super().probe()  # makes self.array from the flags
        if self.array is None:
            raise InputError("rawtcp:// does not say how many channels it sends. Give --array.")

    def open(self, access, limits, faults):
        self._held, self._next_pulse, self._has_ended = b"", 0, False
        try:
            parts = urlsplit(self.address)
            self._link = socket.create_connection((parts.hostname, parts.port), timeout=3)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach {self.address}: {error}. Give rawtcp://HOST:PORT.") from None
        self._link.setblocking(False)

    def sockets(self):
        return [] if self._has_ended else [self._link.fileno()]

    def read(self):
        if self._has_ended:
            return None
        try:
            received = self._link.recv(1 << 20)
        except BlockingIOError:
            return None
        except ConnectionError:
            received = b""
        content, channels = self._held + received, self.array.channels
        pulses = len(content) // (8 * channels)
        block = PulseBlock(
            samples=np.frombuffer(content, "<c8", pulses * channels).reshape(pulses, 1, channels),
            stream="rawtcp",
            first_pulse=self._next_pulse,
            pulse_rate_hz=self.options.pulse_rate_hz,
            end=not received,
        )
        self._held, self._has_ended = content[8 * channels * pulses :], block.end
        self._next_pulse += pulses
        return block

    def close(self):
        self._link.close()


class Wav(Format):
    """A 16-bit WAV file with two tracks for each antenna: I, and then Q."""

    def recognises(self, request):
        return request.path.suffix.lower() == ".wav"

    def open(self, request):
        try:
            with wave.open(str(request.path)) as file:
                tracks, width, rate_hz, pulses, *_ = file.getparams()
        except (OSError, EOFError, wave.Error) as error:
            raise InputError(f"{request.path} is not a WAV file of plain PCM: {error}.") from None
        if width != 2 or tracks % 2:
            raise InputError(f"{request.path} must have 16 bits, and an I and a Q track for each antenna.")

        def read(start, stop):
            with wave.open(str(request.path)) as file:
                file.setpos(start)
                words = np.frombuffer(file.readframes(stop - start), "<i2")
            if len(words) != (stop - start) * tracks:
                raise InputError(f"{request.path} is cut off. Copy it again.")
            return words.astype(np.float32).view(np.complex64).reshape(stop - start, 1, tracks // 2)

        return Recording(
            path=request.path,
            pulses=pulses,
            cells=1,
            channels=tracks // 2,
            read=read,
            pulse_rate_hz=float(rate_hz),
            guesses=[Guess("I and Q", "I in the even tracks", "assumed")],
        )
