"""Interference that has directions: which cells may train on it, and the whitener that turns it down to the noise.

A jammer fills every Doppler bin. The ground under a moving radar, or rain in the transmit beam, fills some of them.
"""

from typing import NamedTuple

import numpy as np

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import adjoint, energies
from subbeam.frontend.range_doppler.pulses import NOISE_BINS
from subbeam.frontend.range_doppler.response import SIDELOBE_MARGIN, RangeResponse

_DEEPEST_NULL = 1e-11  # the rounding of complex64
_LEAST_EDGE = 1.15  # under it, an eigenvalue raises the false alarms in its own beam by less than ten times
# An echo's range sidelobes are looked for if it is this many times the cells around it. The peak of interference
# from one direction, whose power is exponential, is about 9 times the median of 512 cells.
_PEAK, _MOST_PEAKS, _MOST_DIRECTIONS = 20.0, 8, 3
_FAINTEST = 50.0  # over the noise: the sidelobes of a fainter echo are under it
# Jammers are learned from at most so many cells and bins. Those cost 0.02 dB for each jammer.
_JAMMER_CELLS, _JAMMER_BINS, _GROUPS = 64, 64, 8
_SIGMAS = 3.0


class Shapes(NamedTuple):
    """Covariances taken apart. Each field has the same leading axes."""

    axes: np.ndarray  # (..., channels, channels) eigenvectors in columns, the strongest first
    heights: np.ndarray  # (..., channels) each one's power over the floor, or 1 where it is part of the floor
    floor: np.ndarray  # (...,) the power that is alike in all directions

    def whiteners(self, depth: np.ndarray | float = 1.0) -> np.ndarray:
        """(..., channels, channels), Hermitian, with unit gain outside the nulls, which are `depth` times as deep."""
        gains = np.where(self.heights > 1, (self.heights * depth) ** -0.5, 1.0)
        return (self.axes * gains[..., None, :]) @ adjoint(self.axes)


def covariances(snapshots: np.ndarray) -> np.ndarray:
    """(..., channels, channels): the sum of z z* over (..., snapshots, channels)."""
    parts = np.ascontiguousarray(snapshots).view(snapshots.real.dtype)
    products = parts.swapaxes(-1, -2) @ parts  # a symmetric product of real numbers takes half the work
    real = products[..., ::2, ::2] + products[..., 1::2, 1::2]
    return real + 1j * (products[..., 1::2, ::2] - products[..., ::2, 1::2])


def noise_edge(channels: np.ndarray | int, snapshots: np.ndarray | float) -> np.ndarray:
    """The largest eigenvalue of white noise over the mean: Marchenko and Pastur's edge, and two Tracy-Widom spreads."""
    root = np.sqrt(snapshots) + np.sqrt(channels)
    return np.maximum((root**2 + 2 * root * (snapshots**-0.5 + channels**-0.5) ** (1 / 3)) / snapshots, _LEAST_EDGE)


def shapes_of(covariance: np.ndarray, snapshots: np.ndarray | float) -> Shapes:
    """Of (..., channels, channels) means over so many independent snapshots. What noise could do is levelled."""
    powers, axes = (each[..., ::-1] for each in np.linalg.eigh(covariance))
    powers = np.maximum(powers, _DEEPEST_NULL * powers[..., :1] + 1e-60)
    channels, count = powers.shape[-1], np.maximum(snapshots, 1.0)[..., None]
    taken = np.arange(channels)
    spare = np.maximum(count - taken, 1.0)
    rests = np.cumsum(powers[..., ::-1], axis=-1)[..., ::-1] / (channels - taken)
    rests = np.maximum(rests, powers[..., (channels + taken) // 2])  # the median, which an earlier null leaves alone
    may_be_taken = (taken < max(channels - max(2, channels // 4), 1)) & (taken < count / 2)
    rank = (((powers > rests * noise_edge(channels - taken, spare)) & may_be_taken) * (taken + 1)).max(axis=-1)
    floor = np.take_along_axis(rests * count / spare, rank[..., None], axis=-1)
    return Shapes(axes, np.where(taken < rank[..., None], np.maximum(powers / floor, 1), 1.0), floor[..., 0])


def remove_sidelobes(spectra: np.ndarray, powers: np.ndarray, response: RangeResponse, noise: float) -> bool:
    """Takes strong echoes and their range sidelobes out of (bins, cells, channels), and of its (bins, cells) energies.

    They fill many cells from one direction, as interference does, but stay under the response's envelope.
    Returns whether there were any.
    """
    cells = np.arange(spectra.shape[1])
    usual, least = response.envelope(cells, np.ones(1)), (_FAINTEST + spectra.shape[2]) * noise
    floors = cfar.local_median(powers)
    if response.reach:  # an echo that does not compress fills the cells around it
        floors = np.minimum(floors, np.sort(powers, axis=1)[:, len(cells) // 8, None])
    peaks = powers * (powers > np.maximum(floors + _PEAK * (floors - spectra.shape[2] * noise), least))
    for row in np.flatnonzero(peaks.any(axis=1)).tolist():
        strongest = np.argsort(-peaks[row])[: min(_MOST_PEAKS, np.count_nonzero(peaks[row]))]
        for _ in range(_MOST_DIRECTIONS):
            peak = int(strongest[powers[row, strongest].argmax()])
            if not powers[row, peak] > max(least, 1e-4 * peaks[row, peak]):
                break
            direction = spectra[row, peak] / np.sqrt(powers[row, peak])
            parts, near = spectra[row] @ direction.conj(), slice(max(peak - response.reach, 0), peak + response.reach)
            own = None
            if energies(parts[near]) > 0.7 * powers[row, near].sum():
                own = response.own_envelope(parts, peak, noise)
            bound = np.abs(parts[strongest]) @ usual[np.abs(cells - strongest[:, None])]
            bound = bound if own is None else np.maximum(bound, abs(parts[peak]) * own[np.abs(cells - peak)])
            sizes = np.square(np.abs(parts))
            hit = np.flatnonzero((sizes <= np.square(SIDELOBE_MARGIN * bound + 2 * noise**0.5)) & (sizes > noise))
            spectra[row, hit] -= np.outer(parts[hit] * (1 - np.sqrt(noise / sizes[hit])), direction)  # down to noise
            powers[row, hit] = energies(spectra[row, hit])
    return bool(peaks.any())


class Broadband(NamedTuple):
    """What is in every Doppler bin: jammers, and the receiver's noise, which is the `floor` of their shape."""

    shape: Shapes
    snapshots: float  # how many independent ones it was learned from

    @property
    def whitener(self) -> np.ndarray | None:
        # A jammer's power is known only roughly. Too deep a null costs little; too shallow a one leaves a ghost.
        return self.shape.whiteners(1 + 2 / self.snapshots**0.5) if self.shape.heights[0] > 1 else None


def jammer_cells(cells: int) -> np.ndarray:
    count = min(cells, _JAMMER_CELLS)
    return (2 * np.arange(count) + 1) * cells // (2 * count)


def find_broadband(spectra: np.ndarray, response: RangeResponse) -> Broadband:
    """From windowed (bins, cells, channels), which it may change. Bins and cells that hold more do not train it.

    The harmonic mean of the covariances of a few groups of bins is large only in directions that are in all of them.
    Behind it, the bins that hold nothing else are the weakest.
    """
    step = -(-len(spectra) // _JAMMER_BINS)
    spectra, overlap = spectra[::step], max(NOISE_BINS / step, 1.0)
    bins, cells, channels = spectra.shape
    if cells >= cfar.FEWEST_NEIGHBOURS:
        powers = energies(spectra)
        if noise := float(np.partition(powers.ravel(), powers.size // 4)[powers.size // 4]) / channels:
            remove_sidelobes(spectra, powers, response, noise)
    spectra = spectra.astype(complex)
    groups = max(min(_GROUPS, bins // 2, bins * cells // 8), 1)
    grouped = spectra[: bins - bins % groups].reshape(groups, -1, channels)
    each = shapes_of(covariances(grouped) / grouped.shape[1], np.full(groups, grouped.shape[1] / overlap))
    precisions = (each.axes / (each.heights * each.floor[:, None])[:, None]) @ adjoint(each.axes)
    sizes, axes = np.linalg.eigh(precisions.mean(axis=0))
    whitener, found = adjoint(axes * np.sqrt(sizes.clip(0))), None
    for _ in range(2):  # a target that the first round took for a jammer stands out behind its null
        levels = energies(spectra.reshape(-1, channels) @ whitener.T).reshape(bins, cells) / channels
        quiet = quiet_bins(levels, channels)
        levels, scatter = levels[quiet], _SIGMAS / channels**0.5
        by_cell = levels.mean(axis=0)[None]
        trains = (levels <= cfar.local_median(levels) * (1 + 2 * scatter + scatter**2)) & (
            by_cell <= cfar.local_median(by_cell) * (1 + scatter * (overlap / len(levels)) ** 0.5)
        )
        if found is None and levels.mean(where=trains) > 2.5:
            # No bin is free of the ground, so only the harmonic mean can tell the jammers from it.
            harmonic = (axes / np.maximum(sizes, _DEEPEST_NULL * sizes[-1])) @ adjoint(axes)
            return Broadband(shapes_of(harmonic, float(channels)), grouped.shape[1] / overlap)
        chosen = spectra[quiet][trains]
        count = max(len(chosen) / (overlap if len(levels) > 1 else 1), 1.0)
        found = Broadband(shapes_of(covariances(chosen) / max(len(chosen), 1), count), count)
        if found.whitener is None:
            break
        whitener = found.whitener
    assert found is not None
    return found


def quiet_bins(levels: np.ndarray, channels: int) -> np.ndarray:
    """(bins,) bool: those of (bins, cells) mean powers that are as low as the lowest, within what chance allows."""
    profile = np.log(cfar.local_median(levels) + 1e-30).mean(axis=1)
    scatter = 1.25 / (channels * levels.shape[1]) ** 0.5
    return profile <= np.sort(profile)[len(profile) // 16] + max((1 + _SIGMAS) * scatter, 0.05)
