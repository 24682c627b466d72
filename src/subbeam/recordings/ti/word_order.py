"""Settles from the words themselves what a capture's setup leaves open: their order, and whether I or Q comes first.

The true order gives the sharpest range profile, since any other splits each echo into several. Sharpness is
-sum(log P) over the range bins, with P scaled to a sum of 1: the log likelihood of one chirp, up to a constant.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft

from subbeam.core.read_options import ReadOptions
from subbeam.frontend.fmcw import hann
from subbeam.recordings.reader import Guess
from subbeam.recordings.ti.config import RadarConfig
from subbeam.recordings.ti.layouts import WordOrder
from subbeam.recordings.ti.packets import PAYLOAD_BYTES

# Given an order, the words of some runs of its whole loops, (runs, words), from all over the capture.
Excerpts = Callable[[WordOrder], np.ndarray]

_DEEPEST_SHARE = 1e-6
_SURE_SIGMAS = 5.0
_WILD = 2.0  # times the 99th percentile, which neither a tone nor noise exceeds
_WORDS_FOR_A_LEVEL = 4096
_MIRRORED_SHARE = 0.8
_WORDS = {
    "dca1000-2lane": "each receiver's samples in twos",
    "dca1000-reordered": "each receiver's samples one by one",
    "dca1000-4lane": "four lanes, sample by sample",
    "chip-memory": "the receivers interleaved",
}


def whole_loops(words: np.ndarray, order: WordOrder) -> np.ndarray:
    """(runs, words) in which each loop that lost a packet is replaced by the fullest of all."""
    loops = words.reshape(-1, order.frame_words // order.config.loops)
    filled = np.count_nonzero(loops, axis=1)
    is_holed = filled < filled.max() - min(PAYLOAD_BYTES // 4, loops.shape[1] // 4)
    return np.where(is_holed[:, None], loops[filled.argmax()], loops).reshape(words.shape)


def range_profiles(words: np.ndarray, order: WordOrder) -> np.ndarray:
    """(runs, range bins) the power in each run's chirps, after wild words have been cut down."""
    chirps = order.decode(words)
    parts = chirps.view(np.float32).reshape(len(words), -1)
    sample = np.sort(np.abs(parts[:, :: parts.shape[1] // _WORDS_FOR_A_LEVEL | 1]))
    limits = _WILD * sample[:, -1 - sample.shape[1] // 100, None] + 2
    np.clip(parts, -limits, limits, out=parts)
    chirps *= hann.window(order.config.samples)[:, None]
    spectra = scipy.fft.fft(chirps, axis=1, overwrite_x=True).view(np.float32)
    return np.einsum("lbc,lbc->lb", spectra, spectra).reshape(len(words), -1, spectra.shape[1]).sum(axis=1, dtype=float)


def sharpness(words: np.ndarray, order: WordOrder) -> tuple[float, float]:
    """Of (runs, words), and by how much noise makes it differ between two readings that are equally right."""
    profiles = range_profiles(words, order)
    shares = profiles / np.maximum(profiles.sum(axis=1, keepdims=True), 1e-30)
    chirps = words.shape[1] * order.config.loops * order.config.channels // order.frame_words
    # Noise alone gives a chi-square over the bins. Beside an echo, the scatter of the noise's level counts as well.
    echo_shares = 1 - np.median(shares, axis=1) * shares.shape[1]
    variance = shares.shape[1] * (2 / chirps**2 + echo_shares**2 / chirps).sum()
    return float(-np.log(shares + _DEEPEST_SHARE).sum()), math.sqrt(variance)


def _is_offset_binary(words: np.ndarray) -> bool:
    """Whether silence lies at 0x8000, so that signed words crowd both ends of their range."""
    return bool(np.count_nonzero(np.abs(words.astype(np.int32)) > 0x6000) > 0.9 * np.count_nonzero(words))


def _far_share(words: np.ndarray, order: WordOrder) -> float:
    """Of the echo, in the farthest quarter of the ranges. The bins around 0 Hz hold the receivers' offsets."""
    profile = range_profiles(words, order).sum(axis=0)[2:-1][:: 1 if order.config.slope_hz_per_s > 0 else -1]
    return float(profile[len(profile) * 3 // 4 :].sum() / max(profile.sum(), 1e-30))


def _layout(excerpts: Excerpts, orders: list[WordOrder], options: ReadOptions) -> tuple[WordOrder, Guess]:
    """The first of `orders`, unless another is clearly sharper."""
    best, basis, why = orders[0], "given" if options.layout else "stated", ""
    if len(orders) > 1:
        scores, sigmas = np.array([sharpness(excerpts(order), order) for order in orders]).T
        scores /= sigmas.max()
        best = orders[int(scores.argmax()) if scores.max() > scores[0] + _SURE_SIGMAS else 0]
        if (lead := scores[orders.index(best)] - np.delete(scores, orders.index(best)).max()) > _SURE_SIGMAS:
            basis, why = "measured", f"its echoes are sharper than any other's, by {lead:.0f} sigma; --layout overrules"
        else:
            basis, why = "assumed", "another order fits the echoes as well; give --layout"
    return best, Guess("Word order", f"{best.layout}: {_WORDS[best.layout]}", basis, why)


def _parts(words: np.ndarray, order: WordOrder, options: ReadOptions, notes: list[str]) -> tuple[WordOrder, Guess]:
    stated = order.config.q_first if options.iq_order is None else options.iq_order == "qi"
    order = replace(order, q_first=bool(stated))
    if order.config.is_real:
        return order, Guess("I and Q", "real samples", "stated")
    basis, why = "given" if options.iq_order else "stated", ""
    is_mirrored = _far_share(words, order) > _MIRRORED_SHARE
    if stated is None:
        order = replace(order, q_first=is_mirrored)
        basis, why = "assumed", "the setup is silent; the other --iq-order mirrors range, speed and angle"
        if is_mirrored or _far_share(words, replace(order, q_first=True)) > _MIRRORED_SHARE:
            basis, why = "likely", "the other --iq-order would put nearly all the echo at the farthest ranges"
    elif is_mirrored:
        why = "but nearly all the echo is at the farthest ranges, as with the wrong --iq-order"
        notes.append(
            "Nearly all the echo comes from the farthest ranges, as it does when I and Q are swapped. "
            f"If so, give --iq-order {'iq' if stated else 'qi'}."
        )
    return order, Guess("I and Q", "Q first" if order.q_first else "I first", basis, why)


def word_order(
    excerpts: Excerpts, config: RadarConfig, layouts: list[str], options: ReadOptions, name: str, notes: list[str]
) -> tuple[WordOrder, list[Guess]]:
    """`layouts` has the likeliest first, and `name` is for the notes."""
    if is_offset := _is_offset_binary(excerpts(WordOrder(config, layouts[0], False, False))):
        notes.append(f"The words of {name} are centred on 0x8000, so they were read as offset binary.")
    by_size: dict[int, np.ndarray] = {}

    def words_of(order: WordOrder) -> np.ndarray:
        if order.frame_words not in by_size:
            by_size[order.frame_words] = whole_loops(excerpts(order), order)
        return by_size[order.frame_words]

    order, layout = _layout(words_of, [WordOrder(config, each, False, is_offset) for each in layouts], options)
    order, parts = _parts(words_of(order), order, options, notes)
    if options.layout is None or parts.basis in ("assumed", "likely"):
        notes.append(f"Read {name} as --layout {order.layout} --iq-order {'qi' if order.q_first else 'iq'}.")
    if layout.basis == "assumed":
        notes.append(f"The echoes in {name} do not show the word order. If it is another, give --layout.")
    return order, [layout, parts]
