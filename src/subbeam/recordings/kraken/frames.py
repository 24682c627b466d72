"""One frame: a header of 1,024 bytes, and then each channel's samples in turn."""

import struct
from typing import NamedTuple

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.limits import LARGEST_NUMBER, MOST_BLOCK_BYTES

HEADER_BYTES = 1024
SYNC_WORD = struct.pack("<I", 0x2BF7B95A)
_VERSION = 7
# A C struct with its padding. What is skipped here is of no use for a bearing.
_LAYOUT = struct.Struct("<4x I 20x I 8x Q 8x Q I 4x Q 4x I 12x I I 128x I I 4x I 768x I")
_DATA, _CALIBRATION, _LAST_TYPE = 0, 3, 4
# The header has room for this many gains.
_MOST_CHANNELS = 32
# With room to spare, what any KrakenSDR can do. Its tuners cover 24 MHz to 1.8 GHz, or 6.7 GHz behind a converter.
_FREQUENCIES_HZ, _RATES_HZ = range(10**6, 10**10), range(10, 10**8)
# The higher bits of the state mark a stale calibration, a scan, and tuners that are set apart.
_CONVERGED = 4
BYTE_MIDDLE = 127.5


class BadFrame(InputError):
    """No later frame can be found either, since only a header says where the next one starts."""


class Header(NamedTuple):
    frame_type: int
    channels: int
    frequency_hz: int
    rate_hz: int  # after the firmware's own decimation
    pulses: int
    end_ms: float  # Unix time, near the last sample
    number: int  # counts the frames that were dropped too
    bits: int  # in each of I and Q
    overdrive: int  # one bit for each channel
    delay_sync: int
    iq_sync: int
    noise_source: int
    version: int

    @property
    def payload_bytes(self) -> int:
        return self.channels * self.pulses * self.bits // 4

    @property
    def unfit(self) -> str | None:
        """Why it cannot give a bearing: `calibration`, `dummy`, `unsynchronised` or `impossible`."""
        if self.frame_type == _CALIBRATION or (self.frame_type == _DATA and self.noise_source):
            return "calibration"
        if self.frame_type != _DATA or not self.payload_bytes:
            return "dummy"
        if not (self.delay_sync and self.iq_sync):
            return "unsynchronised"
        return None if self.is_tuned and self.rate_hz in _RATES_HZ else "impossible"

    @property
    def is_tuned(self) -> bool:
        return self.frequency_hz in _FREQUENCIES_HZ

    @property
    def overdriven(self) -> tuple[int, ...]:
        return tuple(channel for channel in range(self.channels) if self.overdrive >> channel & 1)

    @property
    def time_ns(self) -> int | None:
        """Of the first sample, if the frame is fit and its host had a clock."""
        time_ns = int(self.end_ms) * 10**6 + round(self.end_ms % 1 * 1e6) - self.pulses * 10**9 // self.rate_hz
        return time_ns if 0 < time_ns < LARGEST_NUMBER else None


def parse_header(content: bytes | bytearray, most_bytes: int = MOST_BLOCK_BYTES) -> Header:
    """Checks all that the reader relies on, before any memory is set aside."""
    if content.startswith(b"MCHQ"):
        raise BadFrame("it is a packet of KrakenSDR Suite V2, not of Heimdall; give kraken2://HOST")
    if len(content) != HEADER_BYTES or not content.startswith(SYNC_WORD):
        raise BadFrame("it does not start with a Heimdall header")
    header = Header(*_LAYOUT.unpack(content))
    if header.version != _VERSION:
        raise BadFrame(f"its header is of version {header.version}, and subbeam reads version {_VERSION}")
    if header.frame_type > _LAST_TYPE or header.channels > _MOST_CHANNELS:
        raise BadFrame(f"it claims to be of type {header.frame_type}, with {header.channels} channels")
    if header.pulses and header.bits not in (8, 32):
        raise BadFrame(f"its samples have {header.bits} bits, not 8 or 32")
    if header.payload_bytes > most_bytes:
        raise BadFrame(f"it claims {header.payload_bytes:,} bytes, and the limit is {most_bytes:,}")
    return header


def is_calibrated(phase_state: int) -> bool:
    """By Suite V2's word for it. Bit 0x100 only says that the calibration is started by hand."""
    return phase_state & ~0x100 == _CONVERGED


def payload_type(header: Header) -> np.dtype:
    """Of one sample."""
    return np.dtype("<c8" if header.bits == 32 else "V2")


def as_pulses(stored: np.ndarray, byte_zero: float = BYTE_MIDDLE) -> np.ndarray:
    """A (pulses, 1, channels) complex64 copy of (channels, pulses) of `payload_type`. Full scale is 1."""
    samples = np.array(stored.T, order="C")
    if samples.dtype.kind != "c":
        samples = ((samples.view(np.uint8) - np.float32(byte_zero)) / np.float32(BYTE_MIDDLE)).view(np.complex64)
    return samples[:, None]
