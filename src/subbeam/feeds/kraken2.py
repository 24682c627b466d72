"""A KrakenSDR under Suite V2, which pushes packets of bytes to whoever connects. Nothing is ever sent to it."""

import json
import math
import socket
import struct
import time
from collections.abc import Generator
from contextlib import suppress

import numpy as np

from subbeam.core.read_options import ReadOptions
from subbeam.feeds.kraken import Frame, KrakenFeed
from subbeam.feeds.kraken_keeper import CONNECT_S, PATIENCE_S
from subbeam.recordings.kraken.frames import SYNC_WORD, BadFrame, Header, is_calibrated

_MAGIC = b"MCHQ"
# Channels, samples, the calibration's state, the noise source, two numbers of the scanner, and whether it is retuning.
_LAYOUT = struct.Struct(">4x I I I I 8x I")
_MOST_CHANNELS = 32
_USUAL_RATE_HZ = 2_400_000
_STATUS_S = 1.5  # the status comes twice a second
_MOST_STATUS_BYTES = 1 << 16
# The packets' delay is judged by its least value over this long. A rise of less than `_JITTER_S` is the network's.
_WINDOW_S, _JITTER_S = 1.0, 0.1


def _stated_rate_hz(host: str, port: int) -> int | None:
    """From the status that the control port sends unasked."""
    with (
        suppress(OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError),
        socket.create_connection((host, port), _STATUS_S) as link,
        link.makefile("rb") as lines,
    ):
        return max(round(json.loads(lines.readline(_MOST_STATUS_BYTES))["settings"]["sample_rate"]), 0)
    return None


class PacketClock:
    """Times the samples by their count, from this host's clock.

    Packets have no number, and the server drops whole ones for a slow client. That shows only as a lasting delay.
    """

    def __init__(self, rate_hz: int) -> None:
        self._rate_hz = rate_hz
        self._start_s = self._samples = 0.0
        self._window: tuple[float, float] | None = None  # its end, and the least delay in it so far

    def take(self, samples: int, now_s: float) -> tuple[float, int]:
        """When a packet's last sample was taken, and how many packets have turned out to be lost."""
        self._samples += samples
        if self._window is None:
            self._start_s, self._window = now_s - self._samples / self._rate_hz, (now_s + _WINDOW_S, 0.0)
        delay_s = now_s - self._start_s - self._samples / self._rate_hz
        end_s, least_s, lost = self._window[0], min(self._window[1], delay_s), 0
        self._window = (end_s, least_s)
        if now_s > end_s:
            lost = round(least_s * self._rate_hz / samples) if least_s > _JITTER_S else 0
            # This also follows the drift between the two clocks. Time never goes back by more than a part of a packet.
            self._start_s += max(least_s, -samples / self._rate_hz / 2)
            self._window = (now_s + _WINDOW_S, math.inf)
        return self._start_s + self._samples / self._rate_hz, lost


class SuiteFeed(KrakenFeed):
    scheme, data_port = "kraken2", 8091
    hint = "Is heimdall_v2 running? The older Heimdall firmware is kraken://."

    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        super().__init__(address, options, dwell)
        self._number = 0
        self._known_rate_hz = round(options.pulse_rate_hz or 0)
        self._mean_byte = 127.5

    def _overruled(self) -> list[str]:
        return ["The packets say their own frequency, and that is used."] if self.options.frequency_hz else []

    def _rate_hz(self) -> int:
        host, port = self._peer
        self._known_rate_hz = self._known_rate_hz or _stated_rate_hz(host, port + 1) or 0
        if not self._known_rate_hz:
            self._known_rate_hz = _USUAL_RATE_HZ
            self.notes.append(
                f"Port {port + 1} of {host} did not tell the sample rate, so it is taken as 2.4 MHz. "
                "--pulse-rate-hz gives another."
            )
        return self._known_rate_hz

    def _frames(self, most_bytes: int) -> Generator[Frame, None, None]:
        with socket.create_connection(self._peer, CONNECT_S) as link:
            clock = PacketClock(rate_hz := self._rate_hz())
            self._number += self._number > 0  # an unknown stretch was lost with the link, which must show as a gap
            while True:
                start = self._received(link, _LAYOUT.size, PATIENCE_S).tobytes()
                if not start.startswith(_MAGIC):
                    cure = "give kraken://" if start.startswith(SYNC_WORD) else f"its data port is {self.data_port}"
                    raise BadFrame(f"it is not a packet of KrakenSDR Suite V2; {cure}")
                channels, pulses, state, noise_source, retuning = _LAYOUT.unpack(start)
                if not 0 < channels <= _MOST_CHANNELS or not 0 < 2 * channels * pulses <= most_bytes:
                    raise BadFrame(f"it claims {channels} channels of {pulses:,} samples")
                tuned_hz = np.nan_to_num(self._received(link, 8 * channels, PATIENCE_S).view("<f4")[::2])
                payload = self._received(link, 2 * channels * pulses, PATIENCE_S)
                end_s, lost = clock.take(pulses, time.time())
                if lost:
                    self._count("frames_lost", lost)
                self._number += 1
                is_coherent = is_calibrated(state) and bool((tuned_hz == tuned_hz[0]).all())
                header = Header(
                    frame_type=int(bool(retuning)),  # as a dummy frame
                    channels=channels,
                    frequency_hz=round(float(tuned_hz[0])),
                    rate_hz=rate_hz,
                    pulses=pulses,
                    end_ms=1e3 * end_s,
                    number=self._number,
                    bits=8,
                    overdrive=0,
                    delay_sync=is_coherent,
                    iq_sync=is_coherent,
                    noise_source=noise_source,
                    version=0,
                )
                yield header, payload

    def _byte_zero(self, payload: np.ndarray) -> float:
        """Early versions write zero as 128 and later ones as 127.5. The difference would be a source overhead."""
        share = 1 if self._numbering.frames == 1 else 0.05
        self._mean_byte += share * (float(payload.mean()) - self._mean_byte)
        return 128.0 if 127.75 < self._mean_byte < 128.25 else 127.5
