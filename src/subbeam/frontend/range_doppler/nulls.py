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
_MOST_GAIN = 5.0
_FAINTEST = 50.0  # over the noise: the sidelobes of a fainter echo are under it
# Jammers are learned from at most so many cells and bins. Those cost 0.02 dB for each jammer.
_JAMMER_CELLS, _JAMMER_BINS, _GROUPS = 64, 64, 8
_SIGMAS = 3.0
TRIMMED = 0.27  # so many of the cells in a row may hold targets of one direction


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


def _amplitudes(snapshots: np.ndarray, direction: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """(cells,) how much of a unit `direction` each snapshot holds, behind nulls on the rest; and the gain for noise.

    This is a sidelobe canceller. The echo would cancel itself, so only what stands well above the noise beside it
    serves, and the strong cells weigh no more than the weak.
    """
    parts = snapshots @ direction.conj()
    rest = snapshots - np.outer(parts, direction)
    if cfar.median(energies(rest)) < 2 * noise * len(direction):
        return parts, 1.0
    sizes = energies(snapshots).astype(float) + 1e-30
    weights = np.minimum(2 * np.partition(sizes, len(sizes) // 8)[len(sizes) // 8] / sizes, 1)
    powers, axes = np.linalg.eigh(covariances(rest.astype(complex) * np.sqrt(weights)[:, None]))
    is_strong = powers > max(2 * noise * weights.sum() * noise_edge(len(direction), len(sizes)), 1e-11 * powers[-1])
    beside = rest @ axes[:, is_strong].conj()
    shares = (parts * weights) @ beside.conj() / powers[is_strong]
    return parts - beside @ shares, 1 + float(energies(shares))


def remove_sidelobes(
    spectra: np.ndarray, powers: np.ndarray, response: RangeResponse, noise: float, may_be_jammed: bool = False
) -> bool:
    """Takes strong echoes and their range sidelobes out of (bins, cells, channels), and of its (bins, cells) energies.

    They fill many cells from one direction, as interference does, but stay under the response's envelope.
    Among few cells they fill most, so a peak is compared with a lower quantile. Returns whether there were any.

    Args:
        may_be_jammed: Whether `noise` may be a jammer's, whose peaks must be left alone.
    """
    rows, found = np.arange(len(spectra)), False
    share = min(max(spectra.shape[1] / 64, 0.5 if may_be_jammed else 0.15), 1 - TRIMMED)
    for _ in range(_MOST_DIRECTIONS):
        floors, expected = cfar.local_quantiles(powers[rows], share)[0], spectra.shape[2] * noise
        if response.reach and not may_be_jammed:  # an echo that does not compress fills the cells around it
            floors = np.minimum(floors, np.sort(powers[rows], axis=1)[:, powers.shape[1] // 8, None])
        excess = floors if may_be_jammed else floors - expected
        is_peak = powers[rows] > np.maximum(floors + _PEAK * excess, expected + _FAINTEST * noise)
        changed = [
            row
            for row, peaks in zip(rows.tolist(), is_peak, strict=True)
            if peaks.any() and _remove_strongest(spectra[row], powers[row], np.flatnonzero(peaks), response, noise)
        ]
        if not changed:
            break
        rows, found = np.array(changed), True
    return found


def _remove_strongest(
    snapshots: np.ndarray, powers: np.ndarray, peaks: np.ndarray, response: RangeResponse, noise: float
) -> bool:
    """In one bin, brings the direction of the strongest of the `peaks` down to the noise, under their envelopes."""
    cells, peaks = np.arange(len(powers)), peaks[np.argsort(-powers[peaks])[:_MOST_PEAKS]]
    peak = int(peaks[0])
    direction = snapshots[peak] / np.sqrt(powers[peak])
    parts, gain = _amplitudes(snapshots, direction, noise)
    # Within other interference it cannot be told from that, unless it has a direction of its own and stands out.
    if gain > _MOST_GAIN or (gain > 1 and not response.reach and powers[peak] < _PEAK * cfar.median(powers)):
        return False
    left, near, sizes = noise * gain, slice(max(peak - response.reach, 0), peak + response.reach), np.abs(parts)
    bound = sizes[peaks] @ response.envelope(np.abs(cells - peaks[:, None]), np.ones(1))
    if (
        energies(parts[near]) > 0.7 * powers[near].sum()
        and (own := response.own_envelope(parts, peak, left)) is not None
    ):
        bound = np.maximum(bound, sizes[peak] * own[np.abs(cells - peak)])
    hit = np.flatnonzero((sizes <= SIDELOBE_MARGIN * bound + 2 * left**0.5) & (sizes > left**0.5))
    snapshots[hit] -= np.outer(parts[hit] * (1 - left**0.5 / sizes[hit]), direction)
    powers[hit] = energies(snapshots[hit])
    return True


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


def _inverses(snapshots: np.ndarray, overlap: float) -> np.ndarray:
    """Of the covariances of (groups, snapshots, channels), of which one in `overlap` is independent."""
    groups, count, channels = snapshots.shape
    means = covariances(snapshots.astype(complex)) / count
    if count >= 4 * overlap * channels:
        loading = _DEEPEST_NULL * np.einsum("gii->g", means).real + 1e-30
        return np.linalg.inv(means + loading[:, None, None] * np.eye(channels))
    each = shapes_of(means, np.full(groups, count / overlap))
    return (each.axes / (each.heights * each.floor[:, None] + 1e-30)[:, None]) @ adjoint(each.axes)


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
            remove_sidelobes(spectra, powers, response, noise, may_be_jammed=True)
    groups = max(min(_GROUPS, bins // 2, bins * cells // 8), 1)
    grouped = spectra[: bins - bins % groups].reshape(groups, -1, channels)
    sizes, axes = np.linalg.eigh(_inverses(grouped, overlap).mean(axis=0))
    whitener, found = adjoint(axes * np.sqrt(sizes.clip(0))), None
    # Among few cells, a target that the first round took for a jammer stands out only behind its null.
    for _ in range(1 if cells >= cfar.WINDOW_CELLS else 2):
        white = spectra.reshape(-1, channels) @ whitener.T.astype(np.complex64)
        levels = energies(white).reshape(bins, cells) / channels
        quiet = quiet_bins(levels, channels)
        levels, scatter = levels[quiet], _SIGMAS / channels**0.5
        by_cell = levels.mean(axis=0)[None]
        usual, usual_cell = (cfar.local_quantiles(each, 1 - TRIMMED)[0] for each in (levels, by_cell))
        trains = (levels <= usual * (1 + scatter) ** 2) & (
            by_cell <= usual_cell * (1 + scatter * (overlap / len(levels)) ** 0.5)
        )
        if found is None and levels.mean(where=trains) > 2.5:
            # No bin is free of the ground, so only the harmonic mean can tell the jammers from it.
            harmonic = (axes / np.maximum(sizes, _DEEPEST_NULL * sizes[-1])) @ adjoint(axes)
            return Broadband(shapes_of(harmonic, float(channels)), grouped.shape[1] / overlap)
        chosen = spectra[quiet][trains].astype(complex)
        count = max(len(chosen) / (overlap if len(levels) > 1 else 1), 1.0)
        # Neighbouring cells may share half of their noise.
        found = Broadband(shapes_of(covariances(chosen) / max(len(chosen), 1), count / 2), count)
        if cells >= cfar.WINDOW_CELLS / 2 and (top := found.shape.heights[0] * found.shape.floor) > found.shape.floor:
            # A jammer that fills only some of the cells is stronger there than its mean.
            along = np.square(np.abs(spectra[quiet] @ found.shape.axes[:, 0].conj())).mean(axis=0) / top
            if float(np.sort(along)[cells // 5]) < 0.02:
                found.shape.heights[0] *= max(cells / max(np.count_nonzero(along > 0.1), 1), 1)
        whitener = found.shape.whiteners()
    assert found is not None
    return found


def leftover(notched: np.ndarray, dimensions: int) -> np.ndarray | None:
    """A whitener for what the jammers' nulls leave in (pulses, cells, channels) of so many `dimensions`, or None.

    A jammer that moves or starts within the dwell differs most at its ends, which the window hid. It is alike in all
    cells, as an echo's sidelobes are not.
    """
    by_cell = notched.take(jammer_cells(notched.shape[1]), axis=1).swapaxes(0, 1)
    sizes, channels = energies(by_cell, 2)[None], notched.shape[2]
    by_cell = by_cell[sizes[0] <= cfar.local_median(sizes)[0] * (1.3 + _SIGMAS / (dimensions * channels) ** 0.5)]
    count = len(by_cell) * dimensions
    shape = shapes_of(covariances(by_cell.reshape(-1, channels)).astype(complex) / count, count / 2)
    if not (rank := np.count_nonzero(shape.heights > 1)):
        return None
    powers = energies((by_cell @ shape.axes[:, :rank].conj()).transpose(2, 0, 1)) / (dimensions * shape.floor)
    shape.heights[:rank][cfar.median(powers) - 1 < 0.6 * (shape.heights[:rank] - 1)] = 1
    return shape.whiteners(1 + 2 / count**0.5) if shape.heights.max() > 1 else None


def quiet_bins(levels: np.ndarray, channels: int) -> np.ndarray:
    """(bins,) bool: those of (bins, cells) mean powers that are as low as the lowest, within what chance allows."""
    profile, scatter = np.log(levels + 1e-30).mean(axis=1), 1.25 / (channels * levels.shape[1]) ** 0.5
    return profile <= np.sort(profile)[len(profile) // 16] + max((1 + _SIGMAS) * scatter, 0.05)
