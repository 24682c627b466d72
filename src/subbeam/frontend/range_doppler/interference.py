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
    TRIMMED,
    Shapes,
    covariances,
    noise_edge,
    quiet_bins,
    remove_sidelobes,
    shapes_of,
)
from subbeam.frontend.range_doppler.pulses import NOISE_BINS
from subbeam.frontend.range_doppler.search import Search

_NO_NOISE = 1e-13  # in samples of a size near 1
_MOST_ZONES = 256  # in a longer dwell, neighbouring bins share a shape
# Neighbouring cells may share half of their noise, so a false band needs 4 real standard deviations.
_BAND_SIGMAS, _LONE_CHANCE = 6.0, 1e-6
# An array's errors may leave this share of a target's energy outside its beam, but not more.
_DIFFUSE_SHARE = 0.3
_SNAPSHOTS_PER_CHANNEL = 12  # earlier dwells add to a shape up to so many, which leaves a loss under 0.3 dB
_CELLS_FOR_A_SHAPE = 200  # so many are looked at for one, and then all train it
_SAME_SHAPE = 0.8  # the least correlation of an earlier covariance with the present one
_GAP, _ROUNDS = 30.0, 3  # half of the cells in a row may hold targets that stand this far out
_HOTTEST = 0.97  # the quantile of the cells to which a null is made deep enough
_FADING = 0.3  # what is left of the most interference in a bin, at each visit that does not show it
_FORGOTTEN = 0.2  # of how far a cell has stood out, at each visit


@dataclass(eq=False)
class LookHistory:
    """What earlier dwells of one look, rate and frequency showed."""

    noise: float = 0.0  # in the samples' own units
    loud_dwells: int = 0  # in a row
    is_sharp: bool = False  # whether the sharp window will do
    powers: np.ndarray | None = None  # as in `BinInterference`
    shapes: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict)  # by zone: covariance and snapshots
    outliers: dict[int, np.ndarray] = field(default_factory=dict)  # by zone: how far each cell has stood out
    levels: np.ndarray | None = None  # (2, bins, cells): each cell's level over the noise, and the samples behind it

    @property
    def size_bytes(self) -> int:
        held = [
            self.powers,
            self.levels,
            *self.outliers.values(),
            *(covariance for covariance, _ in self.shapes.values()),
        ]
        return sum(each.nbytes for each in held if each is not None)


@dataclass(frozen=True, eq=False)
class BinInterference:
    noise: np.ndarray  # (cells,) the power in one sample that is in every bin
    powers: np.ndarray  # (bins,) the most interference in any cell, over that; 0 in a bin that holds only noise
    loudest: float  # the most energy in any bin of any cell, over the noise
    zone_bins: int  # bin b lies in zone b // zone_bins
    shapes: dict[int, Shapes]  # of the zones whose interference has directions


def _cell_noise(quiet: np.ndarray, channels: int) -> np.ndarray:
    """(cells,) from the quiet bins' mean powers: that of the neighbours, unless a cell's own is clearly more."""
    samples = channels * max(len(quiet) / NOISE_BINS, 1)
    own = cfar.median(quiet.T) / (1 - 1 / (3 * channels))
    pooled = cfar.pooled_noise(own, samples) if len(own) >= cfar.FEWEST_NEIGHBOURS else own
    noise = np.where(own > pooled * (1 + 4 / samples**0.5), own, pooled)
    return noise.astype(np.float32)


def _largest_eigenvalues(covariance: np.ndarray) -> np.ndarray:
    """(rows,) over the mean eigenvalue, from 20 steps of the power method."""
    scaled = covariance / (np.einsum("rii->r", covariance).real[:, None, None] / covariance.shape[1] + 1e-30)
    fourth = np.linalg.matrix_power(scaled, 4)
    vector = fourth[np.arange(len(fourth)), :, np.einsum("rii->ri", fourth).real.argmax(axis=1)]
    for _ in range(4):
        vector = np.einsum("rij,rj->ri", fourth, vector / (np.abs(vector).max(axis=1, keepdims=True) + 1e-30))
    return np.einsum("ri,rij,rj->r", vector.conj(), scaled, vector).real / (energies(vector) + 1e-30)


def _split(snapshots: np.ndarray, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """(zones, snapshots) twice: the mean power in the nulls over the usual, and the mean power outside them."""
    powers, nulled = np.square(np.abs(snapshots @ shapes.axes.conj())), shapes.heights > 1
    weights = np.stack([nulled / (shapes.heights * shapes.floor[:, None]), ~nulled], axis=2)
    weights /= np.maximum(np.count_nonzero(weights, axis=1), 1)[:, None]
    inside, outside = np.moveaxis(powers @ weights, 2, 0)
    return inside, outside


def _mean(directions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean covariance of each zone, and the snapshots behind it."""
    count = np.maximum(np.count_nonzero(weights, axis=1), 1).astype(float)
    return covariances(directions * np.sqrt(weights)[..., None]) / count[:, None, None], count


def _refitted(shapes: Shapes, rows: np.ndarray, directions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fits those `rows` of `shapes` anew, and gives their `_split`."""
    found = shapes_of(*_mean(directions[rows], weights[rows]))
    for column, values in zip(shapes, found, strict=True):
        column[rows] = values
    return _split(directions[rows], found)


def _target_free(directions: np.ndarray, sizes: np.ndarray, past: np.ndarray) -> np.ndarray:
    """(zones, snapshots): the weight with which each unit direction trains. `sizes` are energies over the noise.

    1. All train, with their energy limited. A target is then nulled, but stands out in its own null.
    2. Those that stand out do not train. A target then stands out beside the nulls, but strong interference does not.
    3. The others train by their level beside the nulls, so that the strongest show the interference's faint edges.

    The members of a formation share one null, and stand out only over several dwells. `past` has that, and is updated.
    """
    zones, count, channels = directions.shape
    limited = np.minimum(sizes / (2 * cfar.local_median(sizes) + 1e-3), 1)
    shapes = shapes_of(*_mean(directions, limited))
    (inside, outside), rows = _split(directions, shapes), np.arange(zones)
    past += np.minimum(inside * limited, 4.0) - _FORGOTTEN * past
    for turn in range(_ROUNDS):
        heights, powers = past + inside * limited * (turn > 0), inside * sizes
        weights = limited * (
            (heights <= cfar.local_quantiles(heights, 1 - TRIMMED)[0]) & (powers <= _GAP * cfar.local_median(powers))
        )
        inside[rows], outside[rows] = _refitted(shapes, rows, directions, weights)
        # A target that is left holds a null nearly by itself.
        held = (inside * weights).max(axis=1) * np.count_nonzero(shapes.heights > 1, axis=1)
        if not len(rows := np.flatnonzero(held > count / 5)):
            break
    rows, usual = np.arange(zones), cfar.local_median(outside * sizes) + 1e-30
    for turn in range(_ROUNDS):
        spare, powers = np.count_nonzero(shapes.heights == 1, axis=1)[:, None], inside * sizes
        faint_edges = 6 * powers / (cfar.local_median(powers) + 1e-30) / spare * (spare < channels)
        trains = outside * sizes <= usual * (1 + 3 / spare**0.5 + np.minimum(faint_edges, 100))
        levels = np.where(
            outside * sizes < usual / 4, np.clip(2 * outside * sizes, 1, usual), usual
        )  # as at the edge of rain
        weights = trains * sizes / levels
        # Where the level differs along the range, the weights may still hide a part of the interference.
        if turn == _ROUNDS - 1 or not len(
            rows := rows[usual[rows].max(axis=1) > 1.5 * usual[rows].min(axis=1)]
            if turn
            else rows[(usual.max(axis=1) > 1.5 * usual.min(axis=1)) | ((levels < usual).mean(axis=1) > 0.1)]
        ):
            break
        inside[rows], outside[rows] = _refitted(shapes, rows, directions, weights)
        usual = cfar.local_median(outside * sizes) + 1e-30
    return weights


def _trained(directions: np.ndarray, sizes: np.ndarray, zones: list[int], memory: LookHistory) -> dict[int, Shapes]:
    """The shapes of (zones, snapshots, channels) unit `directions`, pooled with those of earlier dwells."""
    directions, channels = directions.astype(complex), directions.shape[2]
    past = np.array([memory.outliers.get(zone, np.zeros(sizes.shape[1])) for zone in zones])
    weights = _target_free(directions, sizes, past)
    memory.outliers = dict(zip(zones, past.astype(np.float32), strict=True))
    covariance, count = _mean(directions, weights)
    for row, zone in enumerate(zones):
        earlier, weight = memory.shapes.get(zone, (covariance[row], 0.0))
        likeness = (
            np.vdot(earlier, covariance[row]).real
            / (energies(earlier, 2) * energies(covariance[row], 2) + 1e-300) ** 0.5
        )
        weight = min(weight, max(_SNAPSHOTS_PER_CHANNEL * channels - count[row], 0)) * (likeness > _SAME_SHAPE)
        covariance[row] = (count[row] * covariance[row] + weight * earlier) / (count[row] + weight)
        count[row] += weight
    memory.shapes = {
        zone: (covariance[row].copy(), count[row])
        for row, zone in enumerate(zones)
        if sizes.shape[1] < _SNAPSHOTS_PER_CHANNEL * channels
    }
    shapes = shapes_of(covariance, count)
    ratios = np.sort(_split(directions, shapes)[0] * weights, axis=1)
    depths = np.maximum(ratios[:, int(_HOTTEST * (ratios.shape[1] - 1))], 1.0)
    heights = np.where(shapes.heights > 1, shapes.heights * depths[:, None], 1.0)
    return {
        zone: Shapes(shapes.axes[row], heights[row], shapes.floor[row, ...])
        for row, zone in enumerate(zones)
        # A shape that noise could have made would cost its bin the window's loss.
        if shapes.heights[row, 0] > max(noise_edge(channels, count[row] / 2), 1.5)
    }


def _directions(spectra: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return (spectra.view(np.float32) * ((sizes > 0) / np.sqrt(sizes + 1e-30))[..., None]).view(np.complex64)


def _suspects(spectra: np.ndarray, sizes: np.ndarray, noise: np.ndarray, zone_bins: int) -> tuple[np.ndarray, ...]:
    """Whether each bin holds more than noise in many cells in a row, and whether each zone has a direction."""
    _, cells, channels = spectra.shape
    scatter = 1.25 / (min(cells, cfar.WINDOW_CELLS) * channels) ** 0.5
    is_raised = cfar.local_median(sizes / noise).max(axis=1) > channels * (1 + _BAND_SIGMAS * scatter)
    step = -(-cells // _CELLS_FOR_A_SHAPE)
    directions = _directions(spectra[:, ::step], sizes[:, ::step]).reshape(len(spectra) // zone_bins, -1, channels)
    count = directions.shape[1] / (2 if step == 1 else 1)  # neighbouring cells may share half of their noise
    return is_raised, _largest_eigenvalues(covariances(directions)) > noise_edge(channels, count)


def _widespread(
    spectra: np.ndarray, sizes: np.ndarray, noise: np.ndarray, zone_bins: int, search: Search, memory: LookHistory
) -> tuple[np.ndarray, dict[int, Shapes]]:
    """The bins in which many cells hold interference, and the shapes of the zones. A bin of `sizes` 0 is left out."""
    bins, _, channels = spectra.shape
    rows = np.minimum(np.arange(-(-bins // zone_bins) * zone_bins), bins - 1).reshape(-1, zone_bins)
    padded = slice(None) if zone_bins == 1 else rows.ravel()
    is_raised, is_directed = _suspects(spectra[padded], sizes[padded], noise, zone_bins)
    is_directed[list(memory.shapes)] = True
    zones = np.flatnonzero(is_directed | is_raised.reshape(rows.shape).any(axis=1))
    is_raised, found = is_raised.reshape(rows.shape), {}
    live = np.sort(noise[noise > 2 * _NO_NOISE])  # a radar may blank some cells
    lowest = float(live[len(live) // 8]) if len(live) else _NO_NOISE
    training, powers = spectra[rows[zones].ravel()], sizes[rows[zones].ravel()]
    if len(zones) and remove_sidelobes(training, powers, search.response, lowest):
        still_raised, is_directed[zones] = _suspects(training, powers, noise, zone_bins)
        is_raised[zones] = still_raised.reshape(-1, zone_bins)
        is_directed[list(memory.shapes)] = True
    if (chosen := is_directed[zones]).any():
        directions = _directions(training, powers).reshape(len(zones), -1, channels)[chosen]
        found = _trained(directions, (powers / lowest).reshape(len(zones), -1)[chosen], zones[chosen].tolist(), memory)
    memory.shapes = {zone: kept for zone, kept in memory.shapes.items() if zone in found}
    is_raised[list(found)] = True
    return is_raised.ravel()[:bins], found


def _lone_cells(spectra: np.ndarray, levels: np.ndarray, noise: np.ndarray, beams: Beams) -> np.ndarray:
    """The bins in which a cell holds strong interference from all sides. `levels` is (bins, cells) over `noise`."""
    channels = beams.channels
    bins, cells = np.nonzero(levels > gammainccinv(channels, _LONE_CHANCE) / channels)
    snapshots = spectra[bins, cells] / np.sqrt(noise[cells, None])
    excess = (levels[bins, cells] - 1) * channels
    beside = excess - beams.coarse_power(snapshots) / beams.coarse_share
    rows = np.flatnonzero(beside > np.maximum(_DIFFUSE_SHARE * excess, gammainccinv(channels, 1e-3) - channels))
    if not len(rows):
        return rows
    energy, spare = beams.outside(snapshots[rows], beams.pointed(snapshots[rows, None])[1])
    return bins[rows[(energy > gammainccinv(spare, 1e-4)) & (energy - spare > _DIFFUSE_SHARE * excess[rows])]]


def _skirts(levels: np.ndarray, channels: int) -> np.ndarray:
    """(bins,) bool: where the spectrum of what stands still falls away. Only bin 0 of `levels` holds the mean."""
    bins, found = len(levels), np.zeros(len(levels), bool)
    own = levels[:, levels[0] > np.maximum(np.maximum(levels[1], levels[-1]), 4.0)]
    least, falling = gammainccinv(channels, 0.01 / max(own.shape[1], 1)) / channels, np.ones(own.shape[1], bool)
    for step in range(1, bins // 4 + 1):
        # A target lies on one side, and a skirt on both.
        level = np.minimum(own[step], own[-step])
        falling &= (level > least) & (level < 2 * np.maximum(own[step - 1], own[1 - step]))
        if not falling.any():
            break
        found[[step, -step]] = True
    return found


def find_interference(spectra: np.ndarray, search: Search, memory: LookHistory, removes_mean: bool) -> BinInterference:
    """Learns from windowed (bins, cells, channels) with no jammer in it, and updates `memory`."""
    bins, cells, channels = spectra.shape
    sizes = energies(spectra)
    quiet = np.flatnonzero(quiet_bins(sizes[int(removes_mean) :] / channels, channels)) + removes_mean
    least = 1e-11 / channels * sizes.max(axis=0) + _NO_NOISE  # the rounding of complex64
    noise = np.maximum(_cell_noise(sizes[quiet] / channels, channels), least)
    levels, zone_bins = sizes / (channels * noise), -(-bins // _MOST_ZONES)
    is_filled = _skirts(levels, channels) if removes_mean else np.zeros(bins, bool)
    shapes: dict[int, Shapes] = {}
    still, loudest = levels[0].max(), channels * float(levels[int(removes_mean) :].max())
    if removes_mean:
        levels[0] = sizes[0] = 0
    if cells >= cfar.FEWEST_NEIGHBOURS:
        is_widespread, shapes = _widespread(spectra, sizes, noise, zone_bins, search, memory)
        is_filled |= is_widespread
        if (
            len(own := [(row, shapes[row // zone_bins]) for row in quiet if row // zone_bins in shapes])
            > len(quiet) / 2
        ):
            # No bin holds only noise, which must then be measured beside the nulls.
            beside = np.array(
                [
                    _split(spectra[row][None], Shapes(*(each[None] for each in shape)))[1][0]
                    for row, shape in own[:_MOST_ZONES]
                ]
            )
            lower = np.maximum(_cell_noise(beside, int(np.sum(own[0][1].heights == 1))), least)
            levels, loudest, noise = levels * (noise / lower), loudest * float(np.max(noise / lower)), lower
            is_filled[:] = True
    is_filled[_lone_cells(spectra, levels * ~is_filled[:, None], noise, search.beams)] = True
    powers = np.maximum(levels.max(axis=1) - 1, 0.5) * is_filled
    for zone, shape in shapes.items():  # one direction holds all of it, and not a channel's share
        some = slice(zone * zone_bins, (zone + 1) * zone_bins)
        powers[some] = np.maximum(powers[some], np.minimum(channels * powers[some], shape.heights[0]))
    if removes_mean:
        beside = max(powers[1], powers[-1])
        powers[0] = min(max(still, beside), 100 * beside)  # more than that is a constant, which has its own null
    if memory.powers is not None:
        powers = np.where(is_filled | (memory.powers < 1), powers, np.minimum(memory.powers, 100) * _FADING)
    memory.powers = powers
    return BinInterference(noise, powers, loudest, zone_bins, shapes)
