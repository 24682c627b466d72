"""The orders in which TI's tools store the words of a frame."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.fft

from subbeam.core.blocks import for_kernel
from subbeam.core.errors import InputError
from subbeam.core.read_options import TI_LAYOUTS, ReadOptions
from subbeam.recordings.ti.config import RadarConfig
from subbeam.simd.jit import kernel

_LANES = 4
# The evidence, in nats, with which another layout overrules the one that the .cfg suggests.
_CLEARLY_SHARPER = 5.0
_DEEPEST_SHARE = 1e-6
_MIRRORED_SHARE = 0.8
_LOOPS_TO_JUDGE = 16


def frame_words(config: RadarConfig, layout: str) -> int:
    stored_receivers = _LANES if layout == "dca1000-4lane" else len(config.receivers)
    return config.loops * len(config.transmitters) * stored_receivers * config.samples * (1 if config.is_real else 2)


def _is_possible(config: RadarConfig, layout: str) -> bool:
    """Two lanes carry complex samples in twos."""
    return layout != "dca1000-2lane" or config.is_real or config.samples % 2 == 0


@lru_cache(maxsize=16)
def _places(layout: str, lanes: tuple[int, ...], samples: int, parts: int) -> np.ndarray:
    """(receivers x samples x parts,) where each word of a chirp is stored."""
    stored = np.arange((_LANES if layout == "dca1000-4lane" else len(lanes)) * samples * parts, dtype=np.uint32)
    if layout == "dca1000-2lane":
        return stored.reshape(-1, parts, parts).transpose(0, 2, 1).ravel()
    if layout == "chip-memory":
        return stored.reshape(samples, -1, parts).transpose(1, 0, 2).ravel()
    return stored.reshape(samples, parts, _LANES).transpose(2, 0, 1)[list(lanes)].ravel()


@kernel
def _gather(words: np.ndarray, places: np.ndarray, flip: int, spare_bits: int, parts: np.ndarray) -> None:
    """Fills (chirps, places) float32 from (chirps, stored) int16."""
    for chirp in range(len(words)):
        stored, wanted = words[chirp], parts[chirp]
        if flip or spare_bits:
            for index in range(len(places)):
                wanted[index] = np.int16((stored[places[index]] ^ flip) << spare_bits) >> spare_bits
        else:
            for index in range(len(places)):
                wanted[index] = stored[places[index]]


def decode(
    words: np.ndarray, config: RadarConfig, layout: str, q_first: bool, is_offset_binary: bool = False
) -> np.ndarray:
    """(loops, channels, samples) complex64 from the int16 words of one frame."""
    chirps, lanes = config.loops * len(config.transmitters), config.receivers
    words = for_kernel(words, np.int16).reshape(chirps, frame_words(config, layout) // chirps)
    # The receivers in use are on their own lanes or on the first ones, and the other lanes hold zeros.
    if layout == "dca1000-4lane" and lanes[-1] >= len(lanes) and not words[:, lanes[-1] :: _LANES].any():
        lanes = tuple(range(len(lanes)))
    places = _places(layout, lanes, config.samples, 1 if config.is_real else 2)
    if q_first and not config.is_real:
        places = places.reshape(-1, 2)[:, ::-1].ravel()
    parts = np.empty((chirps, len(places)), np.float32)
    _gather(words, places, 0x8000 * is_offset_binary, 16 - config.bits, parts)
    samples = parts.astype(np.complex64) if config.is_real else parts.view(np.complex64)
    return samples.reshape(config.loops, config.channels, config.samples)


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
        return decode(words, self.config, self.layout, self.q_first, self.is_offset_binary)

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
        few = replace(config, loops=min(config.loops, _LOOPS_TO_JUDGE))
        first = first[: max(frame_words(few, layout) for layout in layouts)]
        if is_offset := _is_offset_binary(first):
            notes.append(f"The words of {name} are centred on 0x8000, so they were read as offset binary.")
        layout = _likely_layout(first ^ np.int16(-0x8000 * is_offset), few, layouts)
        stated = config.q_first if options.iq_order is None else options.iq_order == "qi"
        order = cls(config, layout, bool(stated), is_offset)
        chirps = decode(first[: frame_words(few, layout)], few, layout, bool(stated), is_offset)
        is_mirrored = not config.is_real and _seems_mirrored(chirps)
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
