"""Finds the first whole frame of a capture that may have begun on a running radar.

Three things show it, each to a multiple of the last one's step:
1. Echoes are sharpest when each chirp is read from its own first sample.
2. What moves jumps in phase from one frame to the next, and follows smoothly within a frame.
3. The strong echoes are plane waves only when each chirp is put down to its own transmitter and receiver.
If nothing moves, the frames' edges cannot be seen, and do no harm.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from subbeam.arrays.array import Array
from subbeam.core.flags import Flag
from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS, Sweep
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.aliases import Aliases
from subbeam.frontend.fmcw.cube import CubeMaker
from subbeam.frontend.fmcw.peaks import find_peaks, medians
from subbeam.recordings.ti.layouts import WordOrder
from subbeam.recordings.ti.word_order import Sharpness, sharpness

# Gives so many words from that one on, or as many as there are.
ReadWords = Callable[[int, int], np.ndarray]

FRAMES_TO_FIND_START = 3
_LOOPS_FOR_SAMPLES, _COARSE_SHIFTS = 12, 8
_SIGMA_PER_MAD = 1.9  # for the error of a median, from the median distance to it
# A chirp that is shifted by less than this share loses only samples that the window makes under 1 % of the rest.
_HARMLESS_SHIFT = 1 / 32
# In standard deviations of noise. A real chirp's first samples are disturbed, so a little shift always seems to help.
_SURE_SIGMAS = 8.0
_KEPT = 0.97  # a true shift does not weaken the strong echoes
_BINS_FOR_EDGES, _EDGE_OVER_USUAL = 8, 6.0
_ECHOES, _CLEAR_ECHO = 8, 10.0  # the amplitude of one, over its noise
# Misfits under this are alike. A start is better if it lowers the product of the echoes' misfits by so many nats.
_BOARD_MISFIT, _BETTER = 0.005, 1.6


class Start(NamedTuple):
    words: int  # before the first whole frame
    basis: str  # as in `Guess`
    why: str
    is_in_doubt: bool = False

    @property
    def flags(self) -> int:
        return self.is_in_doubt * Flag.POOR_FIT.value

    def notes(self, name: str) -> list[str]:
        skipped = (
            f"{name} began in the middle of a frame, so its first {2 * self.words:,} bytes were left out. "
            "--header-bytes overrules that."
        )
        doubted = (
            f"{name} may have begun in the middle of a frame, with its chirps put down to the wrong antennas, so its "
            "reports are flagged. Say where its first whole frame starts with --header-bytes, or calibrate."
        )
        return [skipped] * bool(self.words) + [doubted] * self.is_in_doubt


def _sample_shift(read: ReadWords, order: WordOrder) -> int:
    """The words before the first whole row."""
    row, step, loop_words = order.row_words, order.step_words, order.frame_words // order.config.loops
    words = read(0, _LOOPS_FOR_SAMPLES * loop_words + row)
    size = (len(words) - row) // loop_words * loop_words

    @cache
    def scores(shift: int) -> Sharpness:
        return sharpness(words[shift : shift + size].reshape(-1, loop_words), order)

    def score(shift: int) -> float:
        return float(np.median(scores(shift).by_run))

    reach = max(row // _COARSE_SHIFTS // step, 1) * step
    best = max(range(0, row, reach), key=score)
    while reach > (step if best else max(step, 2 * _HARMLESS_SHIFT * row)):
        reach = math.ceil(reach / step / 2) * step
        best = max((best, (best - reach) % row, (best + reach) % row), key=score)
    # The scatter from loop to loop shows what lost packets and other radars' bursts add to that of the noise.
    gains = scores(best).by_run - scores(0).by_run
    sigma = max(
        scores(0).sigma / len(gains), _SIGMA_PER_MAD * np.median(np.abs(gains - np.median(gains))) / len(gains) ** 0.5
    )
    is_shifted = np.median(gains) > _SURE_SIGMAS * sigma and min(best, row - best) > _HARMLESS_SHIFT * row
    return best if is_shifted and scores(best).concentration > _KEPT * scores(0).concentration else 0


def _edge_row(chirps: np.ndarray, loops: int, rows: int) -> int | None:
    """The row of a frame at which the next frame begins, if anything that moves shows it.

    With d the change from loop to loop in a range bin, d[l] - rho d[l - 1] cancels what stands still and one mover.
    A jump in the mover's phase leaves an error there in two loops' worth of rows.

    Args:
        chirps: (loops of several frames, samples, channels).
        rows: In one loop.
    """
    window, times = hann.window(chirps.shape[1]), np.arange(chirps.shape[1]) / chirps.shape[1]
    levels = medians((np.abs(scipy.fft.fft(np.diff(chirps[..., 0], axis=0) * window)) ** 2).T)
    tones = window * np.exp(-2j * np.pi * np.outer(np.argsort(-levels)[:_BINS_FOR_EDGES], times))
    changes = np.diff(tones.astype(np.complex64) @ chirps, axis=0).astype(complex)
    earlier, later, kept = changes[:-1], changes[1:], 1.0
    for _ in range(2):  # the second time without the loops that fit worst
        rho = (kept * later * earlier.conj()).sum(axis=(0, 2)) / (
            (kept * np.abs(earlier) ** 2).sum(axis=(0, 2)) + 1e-30
        )
        errors = np.abs(later - rho[:, None] * earlier) ** 2
        by_loop = errors.sum(axis=2, keepdims=True)
        kept = by_loop <= np.quantile(by_loop, 0.7, axis=0)
    errors = (errors / (np.median(errors, axis=0) + 1e-30)).mean(axis=1).reshape(len(errors), rows, -1).mean(axis=2)
    logs = np.full((-(-len(chirps) // loops) * loops, rows), np.nan)
    logs[2 : len(chirps)] = np.log(np.maximum(errors / max(np.median(errors), 1e-30), 1))
    # An edge comes in every frame, unlike a lost packet or a burst.
    folded = np.nan_to_num(np.fmin.reduce(logs.reshape(-1, loops * rows)))
    runs = np.lib.stride_tricks.sliding_window_view(np.append(folded, folded[: 2 * rows - 1]), 2 * rows)
    best = int(runs.sum(axis=1).argmax())
    return best if np.quantile(runs[best], 0.25) > np.log(_EDGE_OVER_USUAL) else None


def _misfits(chirps: np.ndarray, sweep: Sweep, array: Array, rows: int) -> np.ndarray:
    """(rows, echoes) what plane waves leave of the clear echoes in one frame, if a loop begins so many rows later."""
    if (cube := CubeMaker(sweep, array)(chirps)) is None:
        return np.zeros((rows, 0))
    peaks, (nearest, _, reach) = (
        find_peaks(cube.power, array.channels, 0),
        replace(sweep, min_range_m=None, max_range_m=None).range_limits(),
    )
    is_clear = (peaks.amplitude > _CLEAR_ECHO * peaks.floor) & (peaks.range_bin > nearest) & (peaks.range_bin < reach)
    peaks = peaks.take(np.flatnonzero(is_clear)[:_ECHOES])
    if not len(peaks.amplitude):
        return np.zeros((rows, 0))
    vectors = cube.spectra[np.rint(peaks.doppler_bin).astype(int), np.rint(peaks.range_bin).astype(int)]
    next_loop = vectors * np.exp(2j * np.pi * peaks.doppler_bin / sweep.loops)[:, None]
    both, aliases = np.hstack([vectors, next_loop]).astype(np.complex64), Aliases(array, sweep)
    starts = range(0, array.channels, array.channels // rows)
    return np.array([aliases.misfits(both[:, at : at + array.channels], peaks.doppler_bin) for at in starts])


def find_start(read: ReadWords, spare_words: int, order: WordOrder, sweep: Sweep, array: Array) -> Start:
    """`spare_words` are those by which the capture is longer than whole frames."""
    frame, row, loops = order.frame_words, order.row_words, order.config.loops
    rows = frame // loops // row
    if len(read(frame, row)) < row:
        return Start(0, "assumed", "one frame is too little to tell")
    shift = _sample_shift(read, order)
    if shift and abs((spare_words - shift + row / 2) % row - row / 2) <= 2 * _HARMLESS_SHIFT * row:
        shift = spare_words % row  # it ends with a frame, which gives the shift exactly
    words = read(shift, FRAMES_TO_FIND_START * frame)
    chirps = order.decode(words[: len(words) // (rows * row) * rows * row])
    edge = _edge_row(chirps, loops, rows) if loops >= FEWEST_DOPPLER_LOOPS and len(chirps) > loops + 3 else None
    misfits = _misfits(chirps[:loops], sweep, array, rows) if len(chirps) >= loops else np.zeros((rows, 0))
    gains = np.log((misfits[:1] + _BOARD_MISFIT) / (misfits + _BOARD_MISFIT))
    totals, spare_rows = gains.sum(axis=1), spare_words // row % rows
    best = int(totals.argmax())
    if edge is not None and totals[edge % rows] > totals[best] - 2 * _BETTER:
        return Start(shift + edge * row, "measured", "what moves jumps in phase there, from each frame to the next")
    # A capture that was not cut short ends with a frame.
    ends_there = spare_words > 0 and spare_words % row == shift and totals[spare_rows] > totals[best] - _BETTER / 2
    best = spare_rows if ends_there else best
    if not shift and totals[best] < _BETTER:
        return Start(0, "likely" if misfits.size else "assumed", "no echo fits another start better")
    start = spare_words if ends_there else shift + best * row
    # An uncalibrated board can make one echo fit another start by chance, but not echoes from several directions.
    is_agreed = np.count_nonzero(gains[best] > _BETTER / 2) > 1 and gains[best].min() > -_BETTER / 2
    is_alone = totals[best] > np.delete(totals, best).max(initial=-np.inf) + _BETTER / 2
    if ends_there or (is_agreed and not shift) or (shift and is_alone):
        return Start(start, "likely", "the echoes are sharp, and plane waves, only from there")
    if shift:
        return Start(start, "assumed", "the chirps begin there, but no echo shows whose they are", is_in_doubt=True)
    return Start(0, "assumed", f"but an echo fits better from byte {2 * start:,}", is_in_doubt=True)
