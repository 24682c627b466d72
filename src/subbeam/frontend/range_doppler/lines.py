"""Takes each cell's pulses apart into tones, the strongest first, refitting the others in turn (RELAX; Li and Stoica).

A fitted tone is projected out whole, so it has no sidelobes, and no echo needs a window.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow parts only on use

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import NEAR_LIKENESS, Beams, energies
from subbeam.frontend.range_doppler.search import Search

# What is still left after so many is a continuous spectrum.
_MOST_LINES = 12
# The spectrum is sampled twice in each bin, so a tone between two samples keeps this share of its power.
_PADDING, _SCALLOPED = 2, 0.81
# A frequency is not tried if less than this share of its tone lies outside what has been taken out.
_LEAST_SHARE = 0.1
_NEAR_PEAK = 0.9  # noise in the other beams may shift the peak of the channels' summed power
# Of `further_alarm`. The rest is spent within a beam of the cell's first echo, where a neighbour is likeliest.
_FAR_SHARE = 0.25
_BESIDE_BINS = _PADDING * np.array([[-3, -2, -1], [1, 2, 3]])
_REFINEMENTS, _LONGEST_STEP_BINS = 3, 0.25
# Of a cell's power. Below it lies the rounding of complex64.
_LEAST_NOISE = 1e-11
_LONGEST_PRODUCT = 64  # up to this many pulses, a matrix product is quicker than a fast transform
_CHUNK_SAMPLES = 1 << 16  # so that a chunk's spectra stay in the processor's cache


class Lines(NamedTuple):
    """Of cells that have equally many tones. Each array has the cells first, unless they were taken `singly`."""

    cell: np.ndarray
    doppler: np.ndarray  # (lines,) cycles a pulse
    is_sure: np.ndarray  # (lines,) whether each passed the test for an empty cell
    noise: np.ndarray  # (lines,) the power in one sample, at each frequency
    basis: np.ndarray  # (pulses, lines), orthonormal, that spans the tones
    residual: np.ndarray  # (pulses, channels)

    def singly(self, row: int) -> "Lines":
        return Lines(*(column[row] for column in self))


def tones(doppler: np.ndarray, pulses: int) -> np.ndarray:
    """(..., pulses, lines) of unit length, from (..., lines) cycles a pulse. Phase 0 is the middle of the dwell."""
    times = np.arange(pulses) - (pulses - 1) / 2
    return np.exp(2j * np.pi * times[:, None] * doppler[..., None, :]) / np.sqrt(pulses)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _without(removed: np.ndarray | None, waveforms: np.ndarray) -> np.ndarray:
    return waveforms if removed is None else waveforms - removed @ (_adjoint(removed) @ waveforms)


@lru_cache(maxsize=8)
def _transform(pulses: int) -> np.ndarray:
    return scipy.fft.fft(np.eye(pulses, dtype=np.complex64) / np.float32(pulses**0.5), _PADDING * pulses, axis=0)


def _spectra(waveforms: np.ndarray, axis: int) -> np.ndarray:
    pulses = waveforms.shape[axis]
    if axis == 0 and waveforms.dtype == np.complex64 and pulses <= _LONGEST_PRODUCT:
        return (_transform(pulses) @ waveforms.reshape(pulses, -1)).reshape(-1, *waveforms.shape[1:])
    return scipy.fft.fft(waveforms / pulses**0.5, _PADDING * pulses, axis)


def _refined(samples: np.ndarray, doppler: np.ndarray, removed: np.ndarray | None) -> np.ndarray:
    """Gauss-Newton steps on the frequencies (cells, lines), with the amplitudes of each channel free."""
    pulses, ridge = samples.shape[1], 1e-9 * np.eye(doppler.shape[1])
    times = 2j * np.pi * (np.arange(pulses)[:, None] - (pulses - 1) / 2)
    for _ in range(_REFINEMENTS):
        waves = tones(doppler, pulses)
        waves, slopes = _without(removed, waves), _without(removed, waves * times)
        inverse = np.linalg.solve(_adjoint(waves) @ waves + ridge, _adjoint(waves))
        amplitudes, slopes = inverse @ samples, _adjoint(slopes - waves @ (inverse @ slopes))
        gradient = ((slopes @ samples) * amplitudes.conj()).real.sum(axis=2, keepdims=True)
        curvature = (slopes @ _adjoint(slopes) * (amplitudes.conj() @ amplitudes.swapaxes(1, 2))).real
        step = np.linalg.solve(curvature * (1 + 1e3 * ridge) + 1e-200 * ridge, gradient)[..., 0] * pulses
        doppler = doppler + step.clip(-_LONGEST_STEP_BINS, _LONGEST_STEP_BINS) / pulses
    return doppler


def _tested(spectra: np.ndarray, powers: np.ndarray, noise: np.ndarray, beams: Beams, threshold: float) -> np.ndarray:
    """(bins, cells): the strongest beam of the grid over `noise`, where a tone nearby could pass `threshold`; or 0."""
    least = _SCALLOPED * threshold
    at, cells = np.nonzero(powers > beams.screen(least) * noise)
    is_peak = powers[at, cells] >= _NEAR_PEAK * np.maximum(powers[at - 1, cells], powers[(at + 1) % len(powers), cells])
    chosen = at[is_peak], cells[is_peak]
    ratios = np.zeros(powers.shape)
    ratios[chosen] = beams.coarse_power(spectra[chosen]) / noise[chosen]
    return np.where(ratios > least * beams.coarse_share, ratios, 0.0)


def _noise_gains(shares: np.ndarray) -> np.ndarray:
    return np.where(shares > _LEAST_SHARE, shares, np.inf)


def _screened(
    samples: np.ndarray, noise: np.ndarray, shares: np.ndarray, search: Search, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cells in which a tone may pass, and their `cfar.ridges`."""
    pulses, cells, channels = samples.shape
    step = cfar.NEIGHBOURS * max(1, _CHUNK_SAMPLES // (pulses * channels * cfar.NEIGHBOURS))
    edges = [*range(0, max(cells - cfar.NEIGHBOURS, 1), step), cells]
    gains, found, ridges = _noise_gains(shares).astype(np.float32)[:, None], [], []
    for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        spectra = _spectra(samples[:, start:stop], 0)
        powers = energies(spectra)
        levels = cfar.ridges(spectra, powers / (gains * channels), noise[start:stop])
        floors = np.maximum(noise[start:stop], levels) * gains
        passed = np.flatnonzero(_tested(spectra, powers, floors, search.beams, threshold).any(axis=0))
        found.append(start + passed)
        ridges.append(levels[:, passed])
    return np.concatenate(found), np.concatenate(ridges, axis=1)


def find_lines(samples: np.ndarray, search: Search) -> Iterator[Lines]:
    """The tones of every cell that has any, from finite (pulses, cells, channels) complex64."""
    pulses, count, channels = samples.shape
    removed, beams, dimensions = search.removed, search.beams, search.dimensions(pulses)
    bins = _PADDING * pulses
    shares = np.ones(bins) if removed is None else 1 - energies(_spectra(removed, 0))
    sure = beams.threshold(search.false_alarm, pulses)
    far = min(beams.threshold(_FAR_SHARE * search.further_alarm, pulses), sure)
    near = min(beams.threshold((1 - _FAR_SHARE) * search.further_alarm, pulses, near=True), far)
    powers = energies(samples).sum(axis=0, dtype=float) / (dimensions * channels)
    least = np.maximum(_LEAST_NOISE * powers, 1e-36)
    pooled = cfar.pooled_noise(powers, dimensions * channels) if count >= cfar.FEWEST_NEIGHBOURS else None
    if search.noise_power is not None:
        rough = np.full(count, search.noise_power)
    else:  # An echo inflates its own cell's power, so with no neighbours every cell gets a closer look.
        rough = least if pooled is None else np.where(powers < 0.8 * pooled, powers, pooled)
    cells, ridges = _screened(samples, np.maximum(rough, least).astype(np.float32), shares, search, sure)
    if not len(cells):
        return
    chosen = residual = spanning = samples[:, cells].transpose(1, 0, 2).astype(complex)
    noise, measured_on = rough[cells], np.full(len(cells), 1e9)
    if search.noise_power is None:
        noise, measured_on = cfar.cell_noise(chosen, dimensions, None if pooled is None else pooled[cells])
    least, is_own = least[cells], measured_on <= dimensions * channels
    doppler, is_sure = np.zeros((len(cells), 0)), np.zeros((len(cells), 0), bool)
    left, most_lines = np.repeat(shares[:, None], len(cells), axis=1), min(_MOST_LINES, max(dimensions // 2, 1))

    for lines in range(most_lines + 1):
        threshold, rows = near if lines else sure, np.arange(len(cells))
        floors = np.maximum(np.maximum(noise, least), ridges)
        passes = np.zeros(len(cells), bool)
        if lines < most_lines:
            spectra = _spectra(residual.swapaxes(0, 1).astype(np.complex64, order="C"), 0)
            # The tone that is sought is itself in a cell's own noise, which may so be a little too high.
            ratios = _tested(spectra, energies(spectra), floors * _noise_gains(left), beams, 0.9 * threshold)
            best = ratios.argmax(axis=0)
            passes = ratios[best, rows] > 0
        if len(tried := np.flatnonzero(passes)):
            best, data = best[tried], chosen[tried]
            refitted = _refined(data, np.column_stack([doppler[tried], best / bins]), removed)
            basis = np.linalg.qr(_without(removed, tones(refitted, pulses)))[0]
            parts = _adjoint(basis) @ data
            rest, spare = data - basis @ parts, (dimensions - lines - 1) * channels
            lower = np.minimum(noise[tried], energies(rest, 2) / spare) if spare else noise[tried]
            lower = np.where(is_own[tried], lower, noise[tried])
            if pooled is None and pulses > _BESIDE_BINS.size:
                at = np.rint(refitted * bins).astype(int) % bins
                beside = _spectra(rest, 1)[
                    rows[: len(tried), None, None, None], (at[..., None, None] + _BESIDE_BINS) % bins
                ]
                ridges[:, tried] = 0
                ridges[at, tried[:, None]] = levels = cfar.beside_in_doppler(beside, lower[:, None], beams)
                ridges[best, tried] = levels[:, -1]
            unrefined = spectra[best, tried] / np.sqrt(left[best, tried])[:, None]
            found, responses = beams.strongest(np.concatenate([parts[:, -1], unrefined, parts[:, 0]])[:, None])
            power, (new, _, first) = found.reshape(3, -1)[:2].max(axis=0), responses.reshape(3, len(tried), -1)
            is_near = np.abs((new * first.conj()).sum(axis=1)) ** 2 > NEAR_LIKENESS
            ratio = power / np.maximum(np.maximum(lower, least[tried]), ridges[best, tried])
            passes[tried] = kept = ratio > cfar.raised(
                np.where(is_near, threshold, max(far, threshold)), measured_on[tried]
            )
        if lines and len(done := np.flatnonzero(~passes)):
            at = np.rint(doppler[done] * bins).astype(int) % bins
            signed = (doppler[done] + 0.5) % 1 - 0.5
            yield Lines(cells[done], signed, is_sure[done], floors[at, done[:, None]], spanning[done], residual[done])
        if not passes.any():
            return
        is_sure = np.column_stack([is_sure[passes], (ratio > cfar.raised(sure, measured_on[tried]))[kept]])
        doppler, spanning, residual, noise = refitted[kept], basis[kept], rest[kept], lower[kept]
        left = shares[:, None] - energies(_spectra(spanning, 1)).T
        cells, chosen, least, is_own, measured_on = (
            column[passes] for column in (cells, chosen, least, is_own, measured_on)
        )
        ridges = ridges[:, passes]
