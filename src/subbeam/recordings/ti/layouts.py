"""The orders in which TI's tools store the words of a frame."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from subbeam.core.errors import InputError
from subbeam.core.read_options import TI_LAYOUTS, ReadOptions
from subbeam.recordings.ti.config import RadarConfig
from subbeam.storage.samples import to_complex

_LANES = 4
# The evidence, in nats, with which another layout overrules the one that the .cfg suggests.
_CLEARLY_SHARPER = 5.0
_DEEPEST_SHARE = 1e-6
_MIRRORED_SHARE = 0.8


def frame_words(config: RadarConfig, layout: str) -> int:
    stored_receivers = _LANES if layout == "dca1000-4lane" else len(config.receivers)
    return config.loops * len(config.transmitters) * stored_receivers * config.samples * (1 if config.is_real else 2)


def _is_possible(config: RadarConfig, layout: str) -> bool:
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


def _range_profile(chirps: np.ndarray) -> np.ndarray:
    """(samples,) power in each range bin, without the receivers' offsets."""
    spectra = scipy.fft.fft((chirps - chirps.mean(axis=-1, keepdims=True)) * np.hanning(chirps.shape[-1]))
    return (np.abs(spectra) ** 2).sum(axis=(0, 1))


def _sharpness(chirps: np.ndarray) -> float:
    """How far the range profile is from flat. A logarithm notices even a weak mirror image."""
    profile = _range_profile(chirps).astype(float)
    return float(-np.log(profile / max(profile.sum(), 1e-30) + _DEEPEST_SHARE).sum())


def _likely_layout(first_words: np.ndarray, config: RadarConfig, layouts: list[str]) -> str:
    """The first of `layouts`, unless another fits far better. A wrong order splits each echo into several."""
    sharpness = [
        _sharpness(decode(first_words[: frame_words(config, layout)], config, layout, False)) for layout in layouts
    ]
    sharpness[0] += _CLEARLY_SHARPER
    return layouts[int(np.argmax(sharpness))]


def _is_offset_binary(words: np.ndarray) -> bool:
    """Whether silence lies at 0x8000, so that signed words crowd both ends of their range."""
    return bool(np.count_nonzero(np.abs(words.astype(np.int32)) > 0x6000) > 0.9 * np.count_nonzero(words))


def _seems_mirrored(chirps: np.ndarray) -> bool:
    profile = _range_profile(chirps)
    return bool(profile[len(profile) * 3 // 4 :].sum() > _MIRRORED_SHARE * profile.sum())


def possible_layouts(config: RadarConfig, options: ReadOptions, is_from_card: bool) -> list[str]:
    """The likeliest first."""
    interleaved = "dca1000-4lane" if is_from_card else "chip-memory"
    likeliest = interleaved if config.interleaved else "dca1000-2lane"
    named = [options.layout] if options.layout else sorted(TI_LAYOUTS, key=lambda layout: layout != likeliest)
    if not (possible := [layout for layout in named if _is_possible(config, layout)]):
        raise InputError("Two lanes cannot carry an odd number of samples. Check profileCfg and --layout.")
    return possible


@dataclass(frozen=True)
class WordOrder:
    """How the words of one capture become chirps."""

    config: RadarConfig
    layout: str
    q_first: bool
    is_offset_binary: bool

    @property
    def frame_words(self) -> int:
        return frame_words(self.config, self.layout)

    def decode(self, words: np.ndarray) -> np.ndarray:
        signed = words ^ np.int16(-0x8000) if self.is_offset_binary else words
        return decode(signed, self.config, self.layout, self.q_first)

    @classmethod
    def of(
        cls,
        first: np.ndarray,
        config: RadarConfig,
        layouts: list[str],
        options: ReadOptions,
        name: str,
        notes: list[str],
    ) -> "WordOrder":
        """Settles what the options leave open, on the words of a first frame. `name` is for the notes."""
        if is_offset := _is_offset_binary(first):
            notes.append(f"The words of {name} are centred on 0x8000, so they were read as offset binary.")
        layout = _likely_layout(first ^ np.int16(-0x8000 * is_offset), config, layouts)
        stated = config.q_first if options.iq_order is None else options.iq_order == "qi"
        order = cls(config, layout, bool(stated), is_offset)
        is_mirrored = not config.is_real and _seems_mirrored(order.decode(first[: order.frame_words]))
        if is_mirrored and stated is None:
            order = cls(config, layout, True, is_offset)
        if options.layout is None or (stated is None and not config.is_real):
            notes.append(f"Read {name} as --layout {layout} --iq-order {'qi' if order.q_first else 'iq'}.")
        if is_mirrored and stated is not None:
            notes.append(
                "Nearly all the echo comes from the farthest ranges, as it does when I and Q are swapped. "
                f"If so, give --iq-order {'iq' if stated else 'qi'}."
            )
        return order
