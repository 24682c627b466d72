"""The orders in which TI's tools store the words of a frame."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from subbeam.core.blocks import for_kernel
from subbeam.core.errors import InputError
from subbeam.core.read_options import TI_LAYOUTS, ReadOptions
from subbeam.recordings.ti.config import RadarConfig
from subbeam.simd.jit import kernel

CASCADE_LAYOUT = "cascade"  # each chip's words of a loop in turn, in the order of `chip-memory`
_LANES = 4
_INTERLEAVED = ("dca1000-4lane", "chip-memory")


def frame_words(config: RadarConfig, layout: str) -> int:
    stored_receivers = _LANES if layout == "dca1000-4lane" else len(config.receivers)
    return config.loops * len(config.transmitters) * stored_receivers * config.samples * (1 if config.is_real else 2)


def _is_possible(config: RadarConfig, layout: str) -> bool:
    """Two lanes carry complex samples in twos."""
    return layout != "dca1000-2lane" or config.is_real or config.samples % 2 == 0


@lru_cache(maxsize=16)
def _places(layout: str, lanes: tuple[int, ...], slots: int, samples: int, parts: int, q_first: bool) -> np.ndarray:
    """(samples x channels x parts,) where each word of a loop is stored."""
    stored = np.arange(slots * (_LANES if layout == "dca1000-4lane" else len(lanes)) * samples * parts, dtype=np.uint32)
    if layout == "dca1000-4lane":
        by_chirp = stored.reshape(slots, samples, parts, _LANES).swapaxes(2, 3)[:, :, list(lanes)]
    elif layout == CASCADE_LAYOUT:
        by_chirp = stored.reshape(-1, slots, samples, _LANES, parts).transpose(1, 2, 0, 3, 4)
    elif layout == "chip-memory":
        by_chirp = stored.reshape(slots, samples, -1, parts)
    else:
        in_twos = stored.reshape(-1, parts, parts).swapaxes(1, 2) if layout == "dca1000-2lane" else stored
        by_chirp = in_twos.reshape(slots, -1, samples, parts).swapaxes(1, 2)
    return by_chirp.swapaxes(0, 1)[..., :: -1 if q_first else 1].ravel()


@kernel
def _gather(words: np.ndarray, places: np.ndarray, flip: int, spare_bits: int, parts: np.ndarray) -> None:
    """Fills (loops, places) float32 from (loops, stored) int16."""
    for loop in range(len(words)):
        stored, wanted = words[loop], parts[loop]
        if flip or spare_bits:
            for index in range(len(places)):
                wanted[index] = np.int16((stored[places[index]] ^ flip) << spare_bits) >> spare_bits
        else:
            for index in range(len(places)):
                wanted[index] = stored[places[index]]


def decode(
    words: np.ndarray,
    config: RadarConfig,
    layout: str,
    q_first: bool,
    is_offset_binary: bool = False,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """(loops, samples, channels) complex64 in C order, from the int16 words of whole loops."""
    slots, lanes = len(config.transmitters), config.receivers
    words = for_kernel(words, np.int16).reshape(-1, frame_words(config, layout) // config.loops)
    # The receivers in use are on their own lanes or on the first ones, and the other lanes hold zeros.
    if layout == "dca1000-4lane" and lanes[-1] >= len(lanes) and not words[:, lanes[-1] :: _LANES].any():
        lanes = tuple(range(len(lanes)))
    places = _places(layout, lanes, slots, config.samples, 1 if config.is_real else 2, q_first)
    out = np.empty((len(words), config.samples, config.channels), np.complex64) if out is None else out
    parts = np.empty(out.shape, np.float32) if config.is_real else out.view(np.float32)
    _gather(words, places, 0x8000 * is_offset_binary, 16 - config.bits, parts.reshape(len(words), len(places)))
    if config.is_real:
        out[:] = parts
    return out


def possible_layouts(config: RadarConfig, options: ReadOptions, is_from_card: bool) -> list[str]:
    """The likeliest first."""
    if config.is_cascade:
        raise InputError(f"{config.commands.path} sets up a cascade. Give the folder of its master and slave files.")
    interleaved = "dca1000-4lane" if is_from_card else "chip-memory"
    likeliest = interleaved if config.interleaved else "dca1000-2lane"
    distinct = [layout for layout in TI_LAYOUTS if not (config.is_real and layout == "dca1000-reordered")]
    named = [options.layout] if options.layout else sorted(distinct, key=lambda layout: layout != likeliest)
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

    def decode(self, words: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return decode(words, self.config, self.layout, self.q_first, self.is_offset_binary, out)

    @property
    def step_words(self) -> int:
        """The fewest that hold whole samples."""
        in_twos = self.layout == "dca1000-2lane" and not self.config.is_real
        return self.row_words // self.config.samples * (1 + in_twos)

    @property
    def row_words(self) -> int:
        """Of one receiver's chirp, or of one chirp where the receivers are interleaved."""
        chirp_words = self.frame_words // (self.config.loops * len(self.config.transmitters))
        return chirp_words if self.layout in _INTERLEAVED else chirp_words // len(self.config.receivers)
