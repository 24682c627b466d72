"""What fills each Doppler bin once the jammers are gone: its shape across the channels, and the most of it.

The shape comes from many cells, and a cell's level from that cell (`windowed.py`). This is post-Doppler space-time
adaptive processing.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammainccinv

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import Beams, energies
from subbeam.frontend.range_doppler.nulls import (
    Shapes,
    covariances,
    noise_edge,
    quiet_bins,
    remove_sidelobes,
    shapes_of,
)
from subbeam.frontend.range_doppler.pulses import NOISE_BINS
from subbeam.frontend.range_doppler.search import Search

_MOST_ZONES = 256  # in a longer dwell, neighbouring bins share a shape
# Neighbouring cells may share half of their noise, so a false band needs 4 real standard deviations.
_BAND_SIGMAS, _LONE_CHANCE = 6.0, 1e-6
# An array's errors may leave this share of a target's energy outside its beam, but not more.
_DIFFUSE_SHARE = 0.3
_SNAPSHOTS_PER_CHANNEL = 12  # earlier dwells add to a shape up to so many, which leaves a loss under 0.3 dB
_SAME_SHAPE = 0.8  # the least correlation of an earlier covariance with the present one
_HOTTEST = 0.97  # the quantile of the cells to which a null is made deep enough
_FADING = 0.3  # of the most interference in a bin, at each visit that does not show it


@dataclass(eq=False)
class Memory:
    """What earlier dwells of one look, rate and frequency showed."""

    noise: float = 0.0  # in the samples' own units
    loud_dwells: int = 0  # in a row
    powers: np.ndarray | None = None  # as in `Interference`
    shapes: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict)  # by zone: covariance and snapshots
    levels: np.ndarray | None = None  # (2, bins, cells): each cell's level over the noise, and the samples behind it

    @property
    def size_bytes(self) -> int:
        held = [self.powers, self.levels, *(covariance for covariance, _ in self.shapes.values())]
        return sum(each.nbytes for each in held if each is not None)


@dataclass(frozen=True, eq=False)
class Interference:
    noise: np.ndarray  # (cells,) the power in one sample that is in every bin
    powers: np.ndarray  # (bins,) the most interference in any cell, over that; 0 in a bin that holds only noise
    zone_bins: int  # bin b lies in zone b // zone_bins
    shapes: dict[int, Shapes]  # of the zones whose interference has directions


def _cell_noise(levels: np.ndarray, channels: int) -> np.ndarray:
    """(cells,) from (bins, cells) mean powers: that of the neighbours, unless a cell's own is clearly more."""
    quiet = levels[quiet_bins(levels, channels)]
    samples = channels * max(len(quiet) / NOISE_BINS, 1)
    own = cfar.median(quiet.T) / (1 - 1 / (3 * channels))
    pooled = cfar.pooled_noise(own, samples) if len(own) >= cfar.FEWEST_NEIGHBOURS else own
    noise = np.where(own > pooled * (1 + 4 / samples**0.5), own, pooled)
    return np.maximum(noise, 1e-11 * levels.max(axis=0) + 1e-30).astype(np.float32)


def _largest_eigenvalues(covariance: np.ndarray) -> np.ndarray:
    """(rows,) over the mean eigenvalue, from 20 steps of the power method."""
    scaled = covariance / (np.einsum("rii->r", covariance).real[:, None, None] / covariance.shape[1] + 1e-30)
    fourth = np.linalg.matrix_power(scaled, 4)
    vector = fourth[np.arange(len(fourth)), :, np.einsum("rii->ri", fourth).real.argmax(axis=1)]
    for _ in range(4):
        vector = np.einsum("rij,rj->ri", fourth, vector / (np.abs(vector).max(axis=1, keepdims=True) + 1e-30))
    return np.einsum("ri,rij,rj->r", vector.conj(), scaled, vector).real / (energies(vector) + 1e-30)


def _split(snapshots: np.ndarray, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """(zones, snapshots) twice: the mean whitened power in the nulls, and outside them."""
    powers, nulled = np.square(np.abs(snapshots @ shapes.axes.conj())), shapes.heights > 1
    weights = np.stack([nulled / shapes.heights, ~nulled], axis=2)
    weights /= np.maximum(np.count_nonzero(weights, axis=1), 1)[:, None]
    inside, outside = np.moveaxis(powers @ weights, 2, 0)
    return inside, outside


def _trained(directions: np.ndarray, sizes: np.ndarray, zones: list[int], memory: Memory) -> dict[int, Shapes]:
    """The shapes of (zones, snapshots, channels) unit `directions`, whose energies were `sizes`, without their targets.

    1. Every cell trains with the same weight. A target is then nulled, but stands out in its own null.
    2. Those that stand out do not train. A target then stands out beside the nulls, but strong interference does not.
    3. The others train, by their level beside the nulls, so that the strongest show the interference's faint edges.
    """
    directions, channels = directions.astype(complex), directions.shape[2]

    def trained(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = np.maximum(np.count_nonzero(weights, axis=1), 1).astype(float)
        return covariances(directions * np.sqrt(weights)[..., None]) / count[:, None, None], count

    inside, _ = _split(directions, shapes_of(*trained(np.ones(sizes.shape))))
    shapes = shapes_of(*trained(inside <= 1.4 * cfar.local_median(inside)))
    inside, outside = (each * sizes for each in _split(directions, shapes))
    spare, usual = np.count_nonzero(shapes.heights == 1, axis=1)[:, None], cfar.local_median(outside) + 1e-30
    faint_edges = 3 * inside / (cfar.local_median(inside) + 1e-30) / spare * (spare < channels)
    trains = outside <= usual * (1 + 3 / spare**0.5 + np.minimum(faint_edges, 100))
    covariance, count = trained(trains * sizes / usual)
    for row, zone in enumerate(zones):
        earlier, weight = memory.shapes.get(zone, (covariance[row], 0.0))
        likeness = np.vdot(earlier, covariance[row]).real / (energies(earlier, 2) * energies(covariance[row], 2)) ** 0.5
        weight = min(weight, max(_SNAPSHOTS_PER_CHANNEL * channels - count[row], 0)) * (likeness > _SAME_SHAPE)
        covariance[row] = (count[row] * covariance[row] + weight * earlier) / (count[row] + weight)
        count[row] += weight
    memory.shapes = {
        zone: (covariance[row].copy(), count[row])
        for row, zone in enumerate(zones)
        if sizes.shape[1] < _SNAPSHOTS_PER_CHANNEL * channels
    }
    shapes = shapes_of(covariance, count)
    inside, outside = (each * sizes for each in _split(directions, shapes))
    ratios = np.sort(inside * trains / np.minimum(usual, cfar.local_median(outside) + 1e-30), axis=1)
    depths = np.maximum(ratios[:, int(_HOTTEST * (ratios.shape[1] - 1))], 1.0)
    heights = np.where(shapes.heights > 1, shapes.heights * depths[:, None], 1.0)
    return {
        zone: Shapes(shapes.axes[row], heights[row], shapes.floor[row])
        for row, zone in enumerate(zones)
        if heights[row, 0] > 1
    }


def _directions(spectra: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return (spectra.view(np.float32) * ((sizes > 0) / np.sqrt(sizes + 1e-30))[..., None]).view(np.complex64)


def _suspects(spectra: np.ndarray, sizes: np.ndarray, noise: np.ndarray, zone_bins: int) -> tuple[np.ndarray, ...]:
    """Whether each bin holds more than noise in many cells in a row, and whether each zone has a direction."""
    _, cells, channels = spectra.shape
    scatter = 1.25 / (min(cells, cfar.WINDOW_CELLS) * channels) ** 0.5
    is_raised = cfar.local_median(sizes / noise).max(axis=1) > channels * (1 + _BAND_SIGMAS * scatter)
    directions = _directions(spectra, sizes).reshape(-1, zone_bins * cells, channels)
    return is_raised, _largest_eigenvalues(covariances(directions)) > noise_edge(channels, zone_bins * cells / 2)


def _widespread(
    spectra: np.ndarray, sizes: np.ndarray, noise: np.ndarray, zone_bins: int, search: Search, memory: Memory
) -> tuple[np.ndarray, dict[int, Shapes]]:
    """The bins in which many cells hold interference, and the shapes of the zones. A bin of `sizes` 0 is left out."""
    bins, _, channels = spectra.shape
    rows = np.minimum(np.arange(-(-bins // zone_bins) * zone_bins), bins - 1).reshape(-1, zone_bins)
    padded = slice(None) if zone_bins == 1 else rows.ravel()
    is_raised, is_directed = _suspects(spectra[padded], sizes[padded], noise, zone_bins)
    is_directed[list(memory.shapes)] = True
    zones = np.flatnonzero(is_directed | is_raised.reshape(rows.shape).any(axis=1))
    is_raised, found = is_raised.reshape(rows.shape), {}
    training, powers = spectra[rows[zones].ravel()], sizes[rows[zones].ravel()]
    if len(zones) and remove_sidelobes(training, powers, search.response, float(noise.min())):
        still_raised, is_directed[zones] = _suspects(training, powers, noise, zone_bins)
        is_raised[zones] = still_raised.reshape(-1, zone_bins)
        is_directed[list(memory.shapes)] = True
    if (chosen := is_directed[zones]).any():
        directions = _directions(training, powers).reshape(len(zones), -1, channels)[chosen]
        found = _trained(directions, powers.reshape(len(zones), -1)[chosen], zones[chosen].tolist(), memory)
    # A shape that noise could have made would cost its bin the window's loss.
    found = {zone: shape for zone, shape in found.items() if shape.heights[0] > 2}
    memory.shapes = {zone: kept for zone, kept in memory.shapes.items() if zone in found}
    is_raised[list(found)] = True
    return is_raised.ravel()[:bins], found


def _lone_cells(spectra: np.ndarray, levels: np.ndarray, noise: np.ndarray, beams: Beams) -> np.ndarray:
    """The bins in which a cell holds strong interference from all sides. `levels` is (bins, cells) over `noise`."""
    channels = beams.channels
    bins, cells = np.nonzero(levels > gammainccinv(channels, _LONE_CHANCE) / channels)
    snapshots = spectra[bins, cells] / np.sqrt(noise[cells, None])
    excess = (levels[bins, cells] - 1) * channels
    rows = np.flatnonzero(beams.coarse_power(snapshots) < (1 - _DIFFUSE_SHARE) * excess)
    if not len(rows):
        return rows
    energy, spare = beams.outside(snapshots[rows], beams.pointed(snapshots[rows, None])[1])
    return bins[rows[(energy > gammainccinv(spare, 1e-4)) & (energy - spare > _DIFFUSE_SHARE * excess[rows])]]


def _skirts(levels: np.ndarray, channels: int) -> np.ndarray:
    """(bins,) bool: where the spectrum of what stands still falls away. Only bin 0 of `levels` holds the mean."""
    bins, found = len(levels), np.zeros(len(levels), bool)
    own = levels[:, levels[0] > np.maximum(np.maximum(levels[1], levels[-1]) / 2, 4.0)]
    least, falling = gammainccinv(channels, 0.01 / max(own.shape[1], 1)) / channels, np.ones(own.shape[1], bool)
    for step in range(1, bins // 4 + 1):
        # A target lies on one side, and a skirt on both.
        level = np.minimum(own[step], own[-step])
        falling &= (level > least) & (level < 2 * np.maximum(own[step - 1], own[1 - step]))
        if not falling.any():
            break
        found[[step, -step]] = True
    return found


def find_interference(spectra: np.ndarray, search: Search, memory: Memory, removes_mean: bool) -> Interference:
    """Learns from windowed (bins, cells, channels) with no jammer in it, and updates `memory`."""
    bins, cells, channels = spectra.shape
    sizes = energies(spectra)
    noise = _cell_noise(sizes[int(removes_mean) :] / channels, channels)
    levels, zone_bins = sizes / (channels * noise), -(-bins // _MOST_ZONES)
    is_filled = _skirts(levels, channels) if removes_mean else np.zeros(bins, bool)
    shapes: dict[int, Shapes] = {}
    if removes_mean:
        levels[0] = sizes[0] = 0
    if cells >= cfar.FEWEST_NEIGHBOURS:
        is_widespread, shapes = _widespread(spectra, sizes, noise, zone_bins, search, memory)
        is_filled |= is_widespread
    is_filled[_lone_cells(spectra, levels * ~is_filled[:, None], noise, search.beams)] = True
    powers = np.maximum(levels.max(axis=1) - 1, 0.5) * is_filled
    for zone, shape in shapes.items():  # one direction holds all of it, and not a channel's share
        own = slice(zone * zone_bins, (zone + 1) * zone_bins)
        powers[own] = np.maximum(powers[own], np.minimum(channels * powers[own], shape.heights[0]))
    if removes_mean:
        powers[0] = max(powers[1], powers[-1])
    if memory.powers is not None:
        powers = np.where(is_filled | (memory.powers < 1), powers, np.minimum(memory.powers, 100) * _FADING)
    memory.powers = powers
    return Interference(noise, powers, zone_bins, shapes)
