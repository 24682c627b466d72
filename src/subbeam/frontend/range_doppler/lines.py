"""Takes each cell's pulses apart into tones, the strongest first, refitting the others in turn (RELAX; Li and Stoica).

A fitted tone is projected out whole, so it has no sidelobes, and no echo needs a window.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import NEAR_LIKENESS, Beams, adjoint, energies, raised
from subbeam.frontend.range_doppler.pulses import Clear
from subbeam.frontend.range_doppler.search import Search

# What is still left after so many is a continuous spectrum.
_MOST_LINES = 12
# The spectrum is sampled twice in each bin, so a tone between two samples keeps this share of its power.
_SCALLOPED = 0.81
# A frequency is not tried if less than this share of its tone lies outside what has been taken out.
_LEAST_SHARE = 0.1
_NEAR_PEAK = 0.9  # noise in the other beams may shift the peak of the channels' summed power
# Of `further_alarm`. The rest is spent within a beam of the cell's first echo, where a neighbour is likeliest.
_FAR_SHARE = 0.25
# Steps go on while they are long, as they are for a strong tone that lies in the notch.
_REFINEMENTS, _MOST_REFINEMENTS, _LONGEST_STEP_BINS = 3, 12, 0.25
# Of a cell's power. Below it lies the rounding of complex64.
_LEAST_NOISE = 1e-11
_CHUNK_SAMPLES = 1 << 17  # so that a chunk's spectra stay in the processor's cache


class Lines(NamedTuple):
    """Of cells that have equally many tones. Each array has the cells first, unless they were taken `singly`."""

    cell: np.ndarray
    doppler: np.ndarray  # (lines,) cycles a pulse
    is_sure: np.ndarray  # (lines,) whether each passed the test for an empty cell
    noise: np.ndarray  # the power in one sample
    samples: np.ndarray  # (dimensions, channels), in the coordinates of the clear waveforms as are the next two
    basis: np.ndarray  # (dimensions, lines), orthonormal, that spans the tones
    residual: np.ndarray  # (dimensions, channels)

    def singly(self, row: int) -> "Lines":
        return Lines(*(column[row] for column in self))


def _refined(samples: np.ndarray, doppler: np.ndarray, clear: Clear) -> np.ndarray:
    """Gauss-Newton steps on the frequencies (cells, lines), with the amplitudes of each channel free."""
    pulses, ridge = clear.train.pulses, 1e-9 * np.eye(doppler.shape[1])
    doppler, rows, steps_left = doppler.copy(), np.arange(len(doppler)), np.full(len(doppler), _REFINEMENTS)
    for _ in range(_MOST_REFINEMENTS):
        waves, slopes = clear.tones(doppler[rows]), clear.tones(doppler[rows], slopes=True)
        inverse = np.linalg.solve(adjoint(waves) @ waves + ridge, adjoint(waves))
        amplitudes, slopes = inverse @ samples, adjoint(slopes - waves @ (inverse @ slopes))
        gradient = ((slopes @ samples) * amplitudes.conj()).real.sum(axis=2, keepdims=True)
        curvature = (slopes @ adjoint(slopes) * (amplitudes.conj() @ amplitudes.swapaxes(1, 2))).real
        step = np.linalg.solve(curvature * (1 + 1e3 * ridge) + 1e-200 * ridge, gradient)[..., 0] * pulses
        doppler[rows] += step.clip(-_LONGEST_STEP_BINS, _LONGEST_STEP_BINS) / pulses
        steps_left = np.where(np.abs(step[:, 0]) > _LONGEST_STEP_BINS / 2, _REFINEMENTS, steps_left) - 1
        if not steps_left.all():
            rows, samples, steps_left = (column[steps_left > 0] for column in (rows, samples, steps_left))
            if not len(rows):
                break
    return doppler


def _tested(spectra: np.ndarray, powers: np.ndarray, noise: np.ndarray, beams: Beams, threshold: float) -> np.ndarray:
    """(bins, cells): the strongest beam of the grid over `noise`, where a tone nearby could pass `threshold`; or 0."""
    least, levels = _SCALLOPED * threshold, powers / noise
    at, cells = np.nonzero(levels > beams.screen(least))
    is_peak = levels[at, cells] >= _NEAR_PEAK * np.maximum(levels[at - 1, cells], levels[(at + 1) % len(levels), cells])
    chosen = at[is_peak], cells[is_peak]
    ratios = np.zeros(powers.shape)
    ratios[chosen] = beams.coarse_power(spectra[chosen]) / noise[chosen]
    return np.where(ratios > least * beams.coarse_share, ratios, 0.0)


def _noise_gains(shares: np.ndarray) -> np.ndarray:
    return np.where(shares > _LEAST_SHARE, shares, np.inf)


def _screened(samples: np.ndarray, noise: np.ndarray, clear: Clear, beams: Beams, threshold: float) -> np.ndarray:
    """The cells in which a tone may pass."""
    pulses, cells, channels = samples.shape
    bins = np.flatnonzero(clear.shares > _LEAST_SHARE)
    step, gains = max(1, _CHUNK_SAMPLES // (pulses * channels)), clear.shares[bins, None].astype(np.float32)
    passes = np.zeros(cells, bool)
    for start in range(0, cells if len(bins) else 0, step):
        some = slice(start, start + step)
        spectra = clear.train.spectra(samples[:, some], bins)
        passes[some] = _tested(spectra, energies(spectra), noise[some] * gains, beams, threshold).any(axis=0)
    return np.flatnonzero(passes)


def _spectra(values: np.ndarray, clear: Clear) -> np.ndarray:
    """(bins, cells, columns) from (cells, dimensions, columns)."""
    return clear.train.spectra(clear.expand(values.swapaxes(0, 1).astype(np.complex64, order="C")))


def find_lines(samples: np.ndarray, sizes: np.ndarray, clear: Clear, search: Search) -> Iterator[Lines]:
    """The tones of every cell that has any, from notched (pulses, cells, channels) complex64 and their energies."""
    (_, count, channels), train = samples.shape, clear.train
    beams, dimensions, span = search.beams, clear.dimensions, train.pulses * train.folds
    sure = beams.threshold(search.false_alarm, span)
    far = min(beams.threshold(_FAR_SHARE * search.further_alarm, span), sure)
    near = min(beams.threshold((1 - _FAR_SHARE) * search.further_alarm, span, near=True), far)
    powers = sizes.sum(axis=0, dtype=float) / (dimensions * channels)
    least = np.maximum(_LEAST_NOISE * powers, _LEAST_NOISE / 10)
    pooled = cfar.pooled_noise(powers, dimensions * channels) if count >= cfar.FEWEST_NEIGHBOURS else None
    if search.noise_power is not None:
        rough = np.full(count, search.noise_power)
    else:  # An echo inflates its own cell's power, so with no neighbours every cell gets a closer look.
        rough = least if pooled is None else np.where(powers < 0.8 * pooled, powers, pooled)
    cells = _screened(samples, np.maximum(rough, least).astype(np.float32), clear, beams, sure)
    if not len(cells):
        return
    chosen = residual = spanning = clear.reduce(samples[:, cells].astype(complex)).swapaxes(0, 1)
    noise, measured_on = rough[cells], np.full(len(cells), 1e9)
    if search.noise_power is None:
        noise, measured_on = cfar.cell_noise(chosen, dimensions, None if pooled is None else pooled[cells])
    least, is_own = least[cells], measured_on <= dimensions * channels
    doppler, is_sure = np.zeros((len(cells), 0)), np.zeros((len(cells), 0), bool)
    left = np.repeat(clear.shares[:, None], len(cells), axis=1)
    most_lines = min(_MOST_LINES, max(dimensions // 2, 1))

    for lines in range(most_lines + 1):
        threshold, floors = near if lines else sure, np.maximum(noise, least)
        passes = np.zeros(len(cells), bool)
        if lines < most_lines:
            spectra = _spectra(residual, clear)
            # The tone that is sought is itself in a cell's own noise, which may so be a little too high.
            ratios = _tested(spectra, energies(spectra), floors * _noise_gains(left), beams, 0.9 * threshold)
            best, passes = ratios.argmax(axis=0), ratios.max(axis=0) > 0
        if len(tried := np.flatnonzero(passes)):
            best, data = best[tried], chosen[tried]
            refitted = _refined(data, np.column_stack([doppler[tried], train.frequencies[best]]), clear)
            basis = np.linalg.qr(clear.tones(refitted))[0]
            parts = adjoint(basis) @ data
            rest, spare = data - basis @ parts, (dimensions - lines - 1) * channels
            lower = np.minimum(noise[tried], energies(rest, 2) / spare) if spare else noise[tried]
            lower = np.where(is_own[tried], lower, noise[tried])
            unrefined = spectra[best, tried] / np.sqrt(left[best, tried])[:, None]
            found, responses = beams.strongest(np.concatenate([parts[:, -1], unrefined, parts[:, 0]])[:, None])
            power, (new, _, first) = found.reshape(3, -1)[:2].max(axis=0), responses.reshape(3, len(tried), -1)
            is_near = np.abs((new * first.conj()).sum(axis=1)) ** 2 > NEAR_LIKENESS
            ratio = power / np.maximum(lower, least[tried])
            passes[tried] = kept = ratio > raised(np.where(is_near, threshold, max(far, threshold)), measured_on[tried])
        if lines and len(done := np.flatnonzero(~passes)):
            columns = cells, train.signed(doppler), is_sure, floors, chosen, spanning, residual
            yield Lines(*(column[done] for column in columns))
        if not passes.any():
            return
        is_sure = np.column_stack([is_sure[passes], (ratio > raised(sure, measured_on[tried]))[kept]])
        doppler, spanning, residual, noise = refitted[kept], basis[kept], rest[kept], lower[kept]
        left = clear.shares[:, None] - energies(_spectra(spanning, clear))
        cells, chosen, least, is_own, measured_on = (
            column[passes] for column in (cells, chosen, least, is_own, measured_on)
        )
