"""The noise against which an echo is tested, measured on its neighbours: a constant false-alarm rate."""

from functools import lru_cache

import numpy as np

NEIGHBOURS = 16
FEWEST_NEIGHBOURS = 8
# A median is as precise as the mean of 2 / pi as many, and neighbouring cells may share half of their noise.
_USEFUL_SHARE = 1 / np.pi
_SIGMAS = 3.0
# What fills half of so many cells in a row is interference, and anything shorter may be targets.
WINDOW_CELLS, _TILE_CELLS = 48, 16
# The largest eigenvalue of noise passes the Marchenko-Pastur edge by this factor in under one case in 1,000.
_EDGE_MARGIN = 1.15


def median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. On short rows a sort is several times as quick as `np.median`."""
    ordered, count = np.sort(values, axis=-1), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


@lru_cache(maxsize=32)
def _neighbours(cells: int) -> np.ndarray:
    """(cells, neighbours) about each cell, itself included."""
    width = min(NEIGHBOURS + 1, cells)
    return np.clip(np.arange(cells) - NEIGHBOURS // 2, 0, cells - width)[:, None] + np.arange(width)


@lru_cache(maxsize=32)
def _windows(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """(windows, width) the cells of each window, and (3, tiles) the windows that hold each tile of cells."""
    width = min(WINDOW_CELLS, cells)
    starts = np.minimum(np.arange(0, cells - width + _TILE_CELLS, _TILE_CELLS), cells - width)
    holding = np.arange(-(-cells // _TILE_CELLS)) - np.arange(WINDOW_CELLS // _TILE_CELLS)[:, None]
    return starts[:, None] + np.arange(width), holding.clip(0, len(starts) - 1)


def pooled_noise(powers: np.ndarray, samples: float) -> np.ndarray:
    """(cells,) the median about each cell of `powers`, each of which is the mean of `samples`."""
    return median(powers.take(_neighbours(len(powers)))) / (1 - 1 / (3 * samples))


def noise_beneath(snapshots: np.ndarray, pulses: int) -> tuple[np.ndarray, np.ndarray]:
    """(rows,) the noise power in (rows, snapshots, channels) of `pulses` dimensions in time, and the samples behind it.

    Echoes make large eigenvalues whatever their spectrum, and noise only those under the Marchenko-Pastur edge.
    """
    rows, count, channels = snapshots.shape
    tall = (snapshots if count > channels else snapshots.transpose(0, 2, 1)).astype(complex)
    taken = np.arange(min(pulses, channels))
    values = np.linalg.eigvalsh(tall.conj().transpose(0, 2, 1) @ tall)[:, ::-1][:, : len(taken)].clip(0)
    samples = (pulses - taken) * (channels - taken)
    tails = np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
    edges = _EDGE_MARGIN * (np.sqrt(pulses - taken) + np.sqrt(channels - taken)) ** 2 / samples
    # Among the last few, the edge is no guide, and only an eigenvalue that is nearly all that is left stands out.
    stands_out = (values > np.minimum(edges, 0.99) * tails) & (taken < max(2 * len(taken) // 3, len(taken) > 1))
    echoes = (stands_out * (taken + 1)).max(axis=1)
    return tails[np.arange(rows), echoes] / samples[echoes], samples[echoes].astype(float)


def cell_noise(snapshots: np.ndarray, pulses: int, pooled: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """As `noise_beneath`, but the neighbours' noise is taken wherever the cell's own agrees with it."""
    own, samples = noise_beneath(snapshots, pulses)
    if pooled is None:
        return own, samples
    agrees = np.abs(np.log(own + 1e-300) - np.log(pooled + 1e-300)) < _SIGMAS / np.sqrt(samples)
    return np.where(agrees, pooled, own), np.where(agrees, samples * NEIGHBOURS * _USEFUL_SHARE, samples)


def local_quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """(shares, rows, cells): each quantile of (rows, cells) in the window along the cells where it is greatest.

    Several windows hold each cell, so the edge of a patch of interference gets the patch's level.
    """
    windows, holding = _windows(cells := values.shape[1])
    ordered = values.take(windows, axis=1)
    ordered.sort(axis=-1)
    found = ordered.take([int(share * (windows.shape[1] - 1)) for share in shares], axis=2).transpose(2, 0, 1)
    return found.take(holding, axis=2).max(axis=2).repeat(_TILE_CELLS, axis=2)[..., :cells]


def local_median(values: np.ndarray) -> np.ndarray:
    return local_quantiles(values, 0.5)[0]
