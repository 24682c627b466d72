"""The orders in which TI's tools store the words of a frame."""

import numpy as np
import scipy.fft

from subbeam.recordings.ti.config import RadarConfig
from subbeam.storage.samples import to_complex

_LANES = 4
# The evidence, in nats, with which another layout overrules the one that the .cfg suggests.
_CLEARLY_SHARPER = 5.0
_DEEPEST_SHARE = 1e-6


def frame_words(config: RadarConfig, layout: str) -> int:
    stored_receivers = _LANES if layout == "dca1000-4lane" else len(config.receivers)
    return config.loops * len(config.transmitters) * stored_receivers * config.samples * (1 if config.is_real else 2)


def is_possible(config: RadarConfig, layout: str) -> bool:
    """Two lanes carry complex samples in twos."""
    return layout != "dca1000-2lane" or config.is_real or config.samples % 2 == 0


def _by_chirp(words: np.ndarray, config: RadarConfig, layout: str) -> np.ndarray:
    """(chirps, receivers, samples, parts)"""
    receivers, samples, parts = len(config.receivers), config.samples, 1 if config.is_real else 2
    if layout == "dca1000-2lane":
        return words.reshape(-1, parts, parts).transpose(0, 2, 1).reshape(-1, receivers, samples, parts)
    if layout == "chip-memory":
        return words.reshape(-1, samples, receivers, parts).transpose(0, 2, 1, 3)
    lanes = words.reshape(-1, samples, parts, _LANES).transpose(0, 3, 1, 2)
    # The receivers in use are on their own lanes or on the first ones, and the other lanes hold zeros.
    own_lanes = list(config.receivers)
    return lanes[:, own_lanes] if lanes[:, own_lanes[-1]].any() else lanes[:, :receivers]


def decode(words: np.ndarray, config: RadarConfig, layout: str, q_first: bool) -> np.ndarray:
    """(loops, channels, samples) complex64 from the int16 words of one frame."""
    spare_bits = 16 - config.bits
    parts = _by_chirp(words << spare_bits >> spare_bits, config, layout)
    chirps = parts[..., 0].astype(np.complex64) if config.is_real else to_complex(parts, swap=q_first)
    return chirps.reshape(config.loops, config.channels, config.samples)


def range_profile(chirps: np.ndarray) -> np.ndarray:
    """(samples,) power in each range bin, without the receivers' offsets."""
    spectra = scipy.fft.fft((chirps - chirps.mean(axis=-1, keepdims=True)) * np.hanning(chirps.shape[-1]))
    return (np.abs(spectra) ** 2).sum(axis=(0, 1))


def _sharpness(chirps: np.ndarray) -> float:
    """How far the range profile is from flat. A logarithm notices even a weak mirror image."""
    profile = range_profile(chirps).astype(float)
    return float(-np.log(profile / max(profile.sum(), 1e-30) + _DEEPEST_SHARE).sum())


def likely_layout(first_words: np.ndarray, config: RadarConfig, layouts: list[str]) -> str:
    """The first of `layouts`, unless another fits far better. A wrong order splits each echo into several."""
    sharpness = [
        _sharpness(decode(first_words[: frame_words(config, layout)], config, layout, False)) for layout in layouts
    ]
    sharpness[0] += _CLEARLY_SHARPER
    return layouts[int(np.argmax(sharpness))]


def is_offset_binary(words: np.ndarray) -> bool:
    """Whether silence lies at 0x8000, so that signed words crowd both ends of their range."""
    return bool(np.mean(np.abs(words.astype(np.int32)) > 0x6000) > 0.9)


def has_packet_headers(words: np.ndarray) -> bool:
    """A dump of the UDP packets starts with sequence number 1, a length and a byte count of 0."""
    return words[:7].tolist() == [1, 0, 1456, 0, 0, 0, 0]
