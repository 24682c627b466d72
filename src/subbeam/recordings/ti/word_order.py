"""Settles from the words themselves what a capture's setup leaves open: their order, and whether I or Q comes first.

The true order gives the sharpest range profile, since any other splits each echo into several. Sharpness is
-sum(log P) over the range bins, with P scaled to a sum of 1: the log likelihood of one chirp, up to a constant.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from subbeam.core.read_options import ReadOptions
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.peaks import medians
from subbeam.recordings.reader import Guess
from subbeam.recordings.ti.config import RadarConfig
from subbeam.recordings.ti.layouts import WordOrder
from subbeam.recordings.ti.packets import PAYLOAD_BYTES

# Given an order, the words of some runs of its whole loops, (runs, words), from all over the capture.
Excerpts = Callable[[WordOrder], np.ndarray]

_DEEPEST_SHARE = 1e-6
_SURE_SIGMAS = 5.0
# More for an order that interleaves the receivers otherwise than the setup says. It can fold weak echoes into one.
_UNLIKE_SIGMAS = 15.0
_WILD = 6.0  # times the usual size of a word, which is five standard deviations of noise
_WORDS_FOR_A_LEVEL = 4096
_RAISED = 2.0  # times the lowest floor of a run, above which a loop holds a burst
_SHIFTS = 6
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


def range_profiles(words: np.ndarray, order: WordOrder, taper: int = 1) -> np.ndarray:
    """(runs, range bins) the power in each run's chirps, without wild words and without the loops that hold bursts."""
    chirps = order.decode(words)
    parts = chirps.view(np.float32).reshape(len(words), -1)
    sample = np.sort(np.abs(parts[:, :: parts.shape[1] // _WORDS_FOR_A_LEVEL | 1]))
    is_tame = np.abs(parts) < _WILD * sample[:, (13 if order.config.is_real else 10) * sample.shape[1] // 16, None] + 2
    parts *= is_tame
    chirps *= hann.window(order.config.samples)[:, None] ** taper
    spectra = scipy.fft.fft(chirps, axis=1, overwrite_x=True).view(np.float32)
    powers = np.einsum("lbc,lbc->lb", spectra, spectra).reshape(len(words), -1, spectra.shape[1])
    floors, wild = medians(powers), (~is_tame).reshape(*powers.shape[:2], -1).sum(axis=2)
    is_calm = (floors <= _RAISED * floors.min(axis=1, keepdims=True)) & (wild <= wild.min(axis=1, keepdims=True) + 4)
    return np.einsum("rlb,rl->rb", powers, is_calm + 1e-6, dtype=float)


class Sharpness(NamedTuple):
    by_run: np.ndarray
    sigma: float  # by which noise makes their sum differ between two readings that are equally right
    concentration: float  # the mean of sum(P^2), in which only the strong echoes count


def sharpness(words: np.ndarray, order: WordOrder, taper: int = 1) -> Sharpness:
    """Of (runs, words), under a Hann window to the power `taper`."""
    profiles = range_profiles(words, order, taper)
    shares = profiles / np.maximum(profiles.sum(axis=1, keepdims=True), 1e-30)
    chirps = words.shape[1] * order.config.loops * order.config.channels // order.frame_words
    # Noise alone gives a chi-square over the bins. Beside an echo, the scatter of the noise's level counts as well.
    echo_shares = 1 - np.median(shares, axis=1) * shares.shape[1]
    variance = shares.shape[1] * (2 / chirps**2 + echo_shares**2 / chirps).sum()
    return Sharpness(-np.log(shares + _DEEPEST_SHARE).sum(axis=1), math.sqrt(variance), (shares**2).sum() / len(shares))


def _is_offset_binary(words: np.ndarray) -> bool:
    """Whether silence lies at 0x8000, so that signed words crowd both ends of their range."""
    return bool(np.count_nonzero(np.abs(words.astype(np.int32)) > 0x6000) > 0.9 * np.count_nonzero(words))


def _far_share(words: np.ndarray, order: WordOrder) -> float:
    """Of the echo, in the farthest quarter of the ranges. The bins around 0 Hz hold the receivers' offsets."""
    profile = range_profiles(words, order).sum(axis=0)[2:-1][:: 1 if order.config.slope_hz_per_s > 0 else -1]
    return float(profile[len(profile) * 3 // 4 :].sum() / max(profile.sum(), 1e-30))


def _total(found: Sharpness) -> float:
    return float(found.by_run.sum())


def _at_best_shift(words: np.ndarray, order: WordOrder) -> Sharpness:
    shifts = (order.row_words * np.arange(1, _SHIFTS) // _SHIFTS // order.step_words * order.step_words).tolist()
    return max((sharpness(np.roll(words, -shift, axis=1), order, 2) for shift in shifts), key=_total)


def _scores(found: list[Sharpness], orders: list[WordOrder]) -> np.ndarray:
    """In standard deviations of the noise's."""
    is_unlike = np.array([order.row_words != orders[0].row_words for order in orders])
    return np.array([_total(each) for each in found]) / max(each.sigma for each in found) - _UNLIKE_SIGMAS * is_unlike


def _clear_best(scores: np.ndarray) -> int:
    """The first that is not clearly worse than the best."""
    return int(np.argmax(scores >= scores.max() - _SURE_SIGMAS))


def _layout(excerpts: Excerpts, orders: list[WordOrder], options: ReadOptions) -> tuple[WordOrder, Guess]:
    """The first of `orders`, unless another is clearly sharper."""
    best, basis, why = orders[0], "given" if options.layout else "stated", ""
    if len(orders) > 1:
        # Under this window a strong echo has no sidelobes, which would depend on where it lies between two bins.
        found = [sharpness(excerpts(order), order, 2) for order in orders]
        if _clear_best(
            _scores(found, orders)
        ):  # it may only seem so because the capture began in the middle of a chirp
            found = [
                max(each, _at_best_shift(excerpts(order), order), key=_total)
                for each, order in zip(found, orders, strict=True)
            ]
        best = orders[_clear_best(scores := _scores(found, orders))]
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
