"""Takes out what stands still or drifts slowly, with a notch that is fitted to the clutter's own spectrum."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy  # which loads its slow parts only on use

from subbeam.arrays.array import Array
from subbeam.core.echoes import Echoes
from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import Settings
from subbeam.frontend.range_doppler.beams import energies
from subbeam.frontend.slow_time import impulses, mended, with_labels
from subbeam.frontend.step import Findings, Step

# A longer dwell is filtered in equal parts, since the work of planning grows as the cube of the length.
_LONGEST_PART = 128
_MOST_LAGS = 32
_CELLS_OF_EACH_KIND = 16  # the stillest, and an even sample of all
_KEPT_SHARE = 0.75  # of what earlier visits showed
_POINTS_PER_LAG = 16
# Clutter is what adjoins zero Doppler, up to this many cycles a pulse. Its peak may be one resolution cell off zero.
_FASTEST = 0.2
# A dimension is taken out if the clutter in it may exceed this share of the noise. About 3 % is then left in the worst
# Doppler bin, which raises the false alarms there by half.
_HARMLESS = 0.07
_FLOOR_QUANTILE = 0.2
_NOISE_MARGIN = 1.5  # for the scatter of a spectrum from one cell
_LOADING = 1e-13
_STILL_BINS = 0.5  # of Doppler


@lru_cache(maxsize=16)
def _waves(length: int, points: int) -> np.ndarray:
    """(length, points) at evenly spaced frequencies, with zero at `points // 2`."""
    return np.exp(2j * np.pi * np.outer(np.arange(length), np.arange(points) / points - 0.5))


def _sample(samples: np.ndarray) -> np.ndarray:
    """(pulses, series) from a few cells. The strongest clutter needs the deepest notch, so it weighs more."""
    static = energies(samples.sum(axis=0)).astype(float)
    even = np.linspace(0, len(static) - 1, _CELLS_OF_EACH_KIND).astype(int)
    cells = np.union1d(np.argsort(-static, kind="stable")[:_CELLS_OF_EACH_KIND], even)
    weights = 1 / len(cells) + static[cells] / max(static[cells].sum(), 1e-300)
    return (samples[:, cells] * np.sqrt(weights)[:, None]).reshape(len(samples), -1)


def _lag_covariance(series: np.ndarray, left_out: np.ndarray, lags: int) -> np.ndarray:
    """(lags, lags), summed over every run of so many good pulses, forward and backward."""
    products, total = series @ series.conj().T, np.zeros((lags, lags), complex)
    bad_so_far = np.append(0, np.cumsum(left_out))
    for start in np.flatnonzero(bad_so_far[lags:] == bad_so_far[:-lags]).tolist():
        total += products[start : start + lags, start : start + lags]
    return total + total[::-1, ::-1].conj()


def clutter_spectrum(covariance: np.ndarray) -> np.ndarray:
    """The clutter's power over the noise at each of the frequencies of `_waves`, and 0 outside its band.

    Capon's spectrum has no sidelobes, so a moving target leaves a valley between itself and the clutter.
    """
    lags, points = len(covariance), _POINTS_PER_LAG * len(covariance)
    if not (scale := covariance.trace().real):
        return np.zeros(points)
    waves = _waves(lags, points)
    filters = np.linalg.solve(covariance / scale + _LOADING * np.eye(lags), waves)
    inverse, floor = np.abs((waves.conj() * filters).sum(axis=0)), int(_FLOOR_QUANTILE * points)
    spectrum, over_noise = 1 / inverse, inverse / energies(filters.T)
    spectrum /= np.sort(spectrum)[floor]
    # Beside strong clutter, Capon's filter passes mostly noise, which would look like a skirt and widen the notch.
    clutter = spectrum * np.maximum(1 - _NOISE_MARGIN * np.median(over_noise) / over_noise, 0)
    powers, zero = np.zeros(points), points // 2
    for side in (1, -1):
        outward = zero + side * np.arange(int(_FASTEST * points))
        levels = spectrum[outward]
        # A valley counts once the spectrum has fallen well below its peak, and then rises again.
        is_past = (levels < 0.1 * np.maximum.accumulate(levels)) | (levels < 3)
        rises = np.append(levels[1:] >= levels[:-1], True)
        too_far = rises & (np.arange(len(levels)) >= _POINTS_PER_LAG) & (levels > 10 * levels[0])
        ends = np.append((is_past & rises) | (levels < 1.5) | too_far, True)
        end = int(ends.argmax())
        if too_far[end : end + 1].any():  # it was a slow target that the spectrum climbed
            end = int(levels[: end + 1].argmin())
        powers[outward[: end + 1]] = clutter[outward[: end + 1]]
    # A faint target on the skirt would otherwise draw the notch out to itself.
    return np.maximum(powers / lags - _HARMLESS / 2, 0)


def notch(powers: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """(pulses, dimensions), orthonormal: the waveforms that clutter fills, a constant always among them."""
    band, good = np.flatnonzero(powers), ~left_out[:, None]
    constant = good / np.sqrt(max(good.sum(), 1))
    waves = _waves(len(left_out), len(powers))[:, band] * good * np.sqrt(powers[band] * 2 / _POINTS_PER_LAG)
    waves -= constant @ (constant.T @ waves)
    levels, vectors = np.linalg.eigh(waves @ waves.conj().T)
    filled = vectors[:, levels > max(_HARMLESS, 1e-14 * levels[-1])]
    return np.linalg.qr(np.hstack([impulses(left_out), constant, filled[:, ::-1]]))[0]


def _remaining(removed: np.ndarray) -> np.ndarray:
    """(pulses, snapshots), orthonormal and orthogonal to `removed`, and each as near to one pulse as can be."""
    pulses, dimensions = removed.shape
    kept = np.sort(scipy.linalg.qr(removed.conj().T, mode="r", pivoting=True)[1][dimensions:])
    left, _, right = np.linalg.svd((np.eye(pulses) - removed @ removed.conj().T)[:, kept], full_matrices=False)
    return left @ right


class ClutterMap:
    """The clutter's spectrum in each look of one stream."""

    def __init__(self) -> None:
        self._learned: dict[object, np.ndarray] = {}  # the latest last

    def notches(self, samples: np.ndarray, left_out: np.ndarray, look: object = None) -> list[np.ndarray]:
        """Learns from finite (pulses, cells, channels), and gives the `notch` for each part of the dwell in turn."""
        series, parts = _sample(samples), np.array_split(np.arange(len(samples)), -(-len(samples) // _LONGEST_PART))
        known, lags = self._learned.pop(look, None), min(max(2 * len(parts[-1]) // 3, 2), _MOST_LAGS)
        if known is None or len(known) < lags:  # the first dwell may have been a short one
            known = np.zeros((lags, lags), complex)
        known = _KEPT_SHARE * known + sum(_lag_covariance(series[part], left_out[part], len(known)) for part in parts)
        self._learned[look] = known
        if len(self._learned) > MOST_LOOKS:
            del self._learned[next(iter(self._learned))]
        while not known.any() and len(known) > 2:  # bad pulses have left no run that is long enough
            known = np.add.reduce(
                [_lag_covariance(series[part], left_out[part], len(known) * 2 // 3) for part in parts]
            )
        powers, patterns = clutter_spectrum(known), {left_out[part].tobytes(): left_out[part] for part in parts}
        notches = {key: notch(powers, pattern) for key, pattern in patterns.items()}
        return [notches[left_out[part].tobytes()] for part in parts]


def _parts(samples: np.ndarray, notches: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(samples.reshape(len(samples), -1), np.cumsum([len(each) for each in notches[:-1]], dtype=int))


def notched(samples: np.ndarray, notches: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The samples without the notches' waveforms, and those as one orthonormal (pulses, dimensions)."""
    out = np.empty(samples.shape, np.complex64)
    for each, series, filtered in zip(notches, _parts(samples, notches), _parts(out, notches), strict=True):
        basis = each.astype(np.complex64)
        np.matmul(-basis, basis.conj().T @ series, out=filtered)
        filtered += series
    return out, scipy.linalg.block_diag(*notches) if len(notches) > 1 else notches[0]


def _thinned(samples: np.ndarray, notches: list[np.ndarray]) -> np.ndarray:
    """One snapshot for each dimension that the notches leave."""
    filters = {key: _remaining(each).conj().T for key, each in {id(each): each for each in notches}.items()}
    pairs = zip(notches, _parts(samples, notches), strict=True)
    series = np.concatenate([filters[id(each)].astype(np.complex64) @ part for each, part in pairs])
    return series.reshape(-1, *samples.shape[1:])


class ClutterFilter(Step):
    """Without `doppler`, it leaves fewer snapshots than pulses, so that their noise is still white."""

    needs_every_cell = True

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        self._stream: str | None = None
        self._map = ClutterMap()

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.remove_static

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if batch.detected:
            return [batch]
        if batch.is_from_chirps:
            is_still = np.abs(batch.dwells.cell_labels["doppler_bin"]) < _STILL_BINS
            return [replace(batch, samples=np.where(is_still[:, None], np.complex64(0), batch.samples))]
        if batch.dwells.stream != self._stream:
            self._map = ClutterMap()
        self._stream = None if batch.dwells.end else batch.dwells.stream
        return [self._filtered(dwell) for dwell in batch.singly()]

    def _filtered(self, dwell: Echoes) -> Echoes:
        samples, left_out, bad_pulses = mended(dwell)
        notches = self._map.notches(samples, left_out, dwell.dwells.look)
        left = len(samples) - sum(each.shape[1] for each in notches)
        self.findings.status["clutter"] = {"pulses_left": left, "pulses": len(samples)}
        if not left:
            self.findings.counters["dwells_all_clutter"] += 1
            self.findings.note("clutter", "A dwell too short to tell motion from clutter is flagged bad_samples.")
            blank = replace(dwell, samples=np.zeros_like(samples[None, :1]))
            return with_labels(blank, bad_pulses=np.full(samples.shape[1], dwell.dwells.pulses[0]))
        samples, removed = notched(samples, notches) if self.settings.doppler else (_thinned(samples, notches), None)
        # An echo outside the notch keeps all of its energy.
        added = dwell.pulses_per_snapshot * (1.0 if self.settings.doppler else np.count_nonzero(~left_out) / left)
        filtered = replace(dwell, samples=samples[None], removed=removed, pulses_per_snapshot=added)
        return with_labels(filtered, bad_pulses=bad_pulses)
