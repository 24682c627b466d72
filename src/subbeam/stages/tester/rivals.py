"""Other explanations of a row's leading snapshot, which an array of few channels cannot always rule out."""

from functools import lru_cache

import numpy as np

from subbeam.arrays.ambiguity import high_sidelobes
from subbeam.arrays.sector import Sector, lattice
from subbeam.core.beams import Fits, Response
from subbeam.frontend.range_doppler.beams import unit
from subbeam.model.response import as_complex, responses

_SURE_ODDS = 100.0
_MOST_PAST_RIM = 0.03  # a source on the horizon is fitted this far outside it
# With more channels, the targets that mimic a faulty one leave enough to set `poor_fit`.
MOST_MIMICKING_CHANNELS = 6
_FINE_STEP = 0.08  # in natural units: a wave between the points loses under -26 dB
# Without the faulty channel, one wave must fit to within -23 dB, and that channel be off by over 40 degrees.
_MOST_LEFT, _LEAST_OFF = 0.005, 0.7
_ONE_WAVEFORM = 0.9


def best_lobes(sector: Sector, response: Response, fits: Fits, leading: np.ndarray) -> tuple[Fits, np.ndarray]:
    """Moves each lone target to the lobe that fits best. Also returns the rows where another fits about as well.

    With errors of unknown size in n spare dimensions, the odds of two lobes are the ratio of their misfits to the n.
    """
    rows, offsets, axes = np.flatnonzero(fits.counts == 1), high_sidelobes(sector.array), sector.axes
    points = fits.directions[rows, :1, :axes] + np.pad(offsets, [(1, 0), (0, 0)])
    is_seen = np.linalg.norm(points, axis=2) <= 1 + _MOST_PAST_RIM
    is_seen &= np.linalg.norm(points - sector.look, axis=2) <= sector.reach + _MOST_PAST_RIM
    is_seen[:, 0] = True
    waves = unit(responses(response, points.reshape(-1, axes)).T).reshape(*points.shape[:2], leading.shape[1])
    snapshots, spare = leading[rows].astype(complex), max(leading.shape[1] - 1 - axes / 2, 0.5)
    left = np.linalg.norm(snapshots, axis=1)[:, None] ** 2 - np.abs(waves.conj() @ snapshots[..., None])[..., 0] ** 2
    left = np.where(is_seen, np.maximum(left, spare * fits.leading_noise[rows, None]), np.inf)
    directions, ordered = fits.directions.copy(), np.sort(left, axis=1)
    directions[rows, 0, :axes] = points[np.arange(len(rows)), left.argmin(axis=1)]
    return fits._replace(directions=directions), rows[ordered[:, 1] < ordered[:, 0] * _SURE_ODDS ** (1 / spare)]


@lru_cache(maxsize=8)
def _in_channels(sector: Sector, response: Response) -> tuple[np.ndarray, np.ndarray] | None:
    """What turns beams into channels, and plane waves (channels, points). None if the beams are not all channels."""
    whole = as_complex(response)
    weights = whole.dense_weights()
    is_used = np.abs(weights).any(axis=0)
    nodes, places = np.unique(whole.nodes[is_used].round(9) + 0.0, axis=0, return_inverse=True)
    weights = weights[:, is_used] @ np.eye(len(nodes))[places.ravel()]
    if len(nodes) != len(weights) or len(nodes) < 3 + sector.axes:
        return None
    points = lattice(np.abs(sector.metric).sum(axis=1), _FINE_STEP) @ np.linalg.inv(sector.metric)
    points = points[np.linalg.norm(points, axis=1) <= 1 + _MOST_PAST_RIM]
    return np.linalg.pinv(weights), np.exp(2j * np.pi * nodes @ points.T).astype(np.complex64)


def rows_with_a_turned_channel(sector: Sector, response: Response, fits: Fits, leading: np.ndarray) -> np.ndarray:
    """The rows whose targets share one waveform, and may be one target on an array with one channel's phase far off."""
    is_counted = np.arange(fits.powers.shape[1]) < fits.counts[:, None]
    rows = np.flatnonzero((fits.counts > 1) & ((fits.exposures > _ONE_WAVEFORM) | ~is_counted).all(axis=1))
    if not len(rows) or (found := _in_channels(sector, response)) is None:
        return rows[:0]
    (to_channels, waves), is_turned = found, np.zeros(len(rows), bool)
    for place, row in enumerate(rows.tolist()):
        snapshot = to_channels @ leading[row]
        size, others = np.linalg.norm(snapshot), len(snapshot) - 1
        terms = waves.conj() * (snapshot / size).astype(np.complex64)[:, None]
        means = (terms.sum(axis=0) - terms) / others  # (the channel left out, points)
        channels, best = np.arange(len(snapshot)), np.abs(means).argmax(axis=1)
        own, mean = terms[channels, best], means[channels, best]
        left = 1 - np.abs(own) ** 2 - others * np.abs(mean) ** 2
        noise = 2 * others * fits.leading_noise[row] / np.linalg.norm(leading[row]) ** 2
        is_like = np.abs(np.abs(own) - np.abs(mean)) < 0.3 * np.abs(mean)
        is_off = np.abs(own - mean) > _LEAST_OFF * np.abs(mean)
        is_turned[place] = ((left < _MOST_LEFT + noise) & is_like & is_off).any()
    return rows[is_turned]
