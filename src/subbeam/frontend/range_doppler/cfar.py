"""The noise against which an echo is tested, measured on its neighbours: a constant false-alarm rate."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaincinv

from subbeam.frontend.range_doppler.beams import Beams, energies

NEIGHBOURS = 16
FEWEST_NEIGHBOURS = 8
# A median is as precise as the mean of 2 / pi as many, and neighbouring cells may share half of their noise.
_USEFUL_SHARE = 1 / np.pi
_SIGMAS = 3.0
# The largest eigenvalue of noise passes the Marchenko-Pastur edge by this factor in under one case in 1,000.
_EDGE_MARGIN = 1.15


def raised(threshold: np.ndarray | float, samples: np.ndarray) -> np.ndarray:
    """The cell-averaging threshold that keeps the chance exp(-threshold) when the noise comes from `samples`."""
    return samples * np.expm1(np.minimum(threshold / samples, 50.0))


def pooled_noise(powers: np.ndarray, samples: int) -> np.ndarray:
    """(cells,) the median about each cell of `powers`, each of which is the mean of `samples`."""
    windows = sliding_window_view(powers, min(NEIGHBOURS + 1, len(powers)))
    medians = np.median(windows, axis=1) / (1 - 1 / (3 * samples))
    return medians[np.clip(np.arange(len(powers)) - NEIGHBOURS // 2, 0, len(medians) - 1)]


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


def beside_in_doppler(spectra: np.ndarray, noise: np.ndarray, beams: Beams) -> np.ndarray:
    """(...,) as `ridges`, for a cell with no neighbours in range: the greater of the levels on a tone's two sides.

    Args:
        spectra: (..., 2, bins, channels) of what the tones left. Each bin's strongest beam may be another echo.
    """
    vectors, samples = spectra.reshape(-1, 1, beams.channels), spectra.shape[-2] * (beams.channels - 1)
    rest = (energies(vectors, 2) - beams.power(vectors)).reshape(spectra.shape[:-1]) / (beams.channels - 1)
    levels, scatter = np.median(rest, axis=-1).max(axis=-1), 1.2 / np.sqrt(samples)
    return np.where(levels > noise * (1 + _SIGMAS * scatter), levels * (1 + 3 * scatter), 0.0)


def ridges(spectra: np.ndarray, powers: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(bins, cells): the level of whatever fills a Doppler bin in many cells and from all sides, or 0.

    That is clutter, or the passband of a filter. A strong echo's range sidelobes come from one side, and do not count.

    Args:
        spectra: (bins, cells, channels), with unit gain for noise.
        powers: (bins, cells), their mean over the channels.
        noise: (cells,), which the level must clearly exceed.
    """
    bins, cells, channels = spectra.shape
    levels, width = np.zeros((bins, cells), np.float32), min(NEIGHBOURS, cells)
    if cells < FEWEST_NEIGHBOURS:
        return levels
    tiles = np.minimum(np.arange(0, cells, width), cells - width)[:, None] + np.arange(width)
    # The lower quartile, since an echo's spill may fill half of the tile. It is known to about this share.
    scatter, rank = 1.36 / np.sqrt(width * (channels - 1)), width // 4 + 1
    least = noise[tiles].mean(axis=1) * (1 + _SIGMAS * scatter)

    def level(values: np.ndarray, dimensions: int) -> np.ndarray:
        return np.sort(values, axis=-1)[..., rank] * channels / gammaincinv(dimensions, (rank + 0.7) / (width + 0.4))

    rows, columns = np.nonzero(level(powers[:, tiles], channels) > least)
    if len(rows):
        places = rows[:, None], tiles[columns]
        vectors = spectra[places] / (np.sqrt(energies(spectra[places]))[..., None] + 1e-30)
        likeness = np.abs(vectors @ vectors.conj().transpose(0, 2, 1)) ** 2
        # Measured beside the direction of the strongest cell. Two vectors of noise share 1 / channels of their power.
        found = level(
            powers[places] * (1 - likeness[np.arange(len(rows)), powers[places].argmax(axis=1)]), channels - 1
        )
        is_diffuse = np.median(likeness.reshape(len(rows), -1), axis=1) < min(2.5 / channels, 0.8)
        kept = is_diffuse & (found > least[columns])
        levels[rows[kept, None], tiles[columns[kept]]] = found[kept, None] * (1 + scatter)
    return levels
