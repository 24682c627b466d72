"""Takes out what stands still or drifts slowly, with a notch that is fitted to the clutter's own spectrum.

Under `doppler` the adaptive detector does this instead.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy  # which loads its slow parts only on use

from subbeam.arrays.array import Array
from subbeam.core.echoes import Echoes
from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import Settings
from subbeam.frontend.range_doppler.beams import energies
from subbeam.frontend.range_doppler.detector import LOUD, MOST_LOUD_DWELLS
from subbeam.frontend.range_doppler.pulses import HARMLESS, parts_of
from subbeam.frontend.slow_time import as_all_clutter, as_loud, burst_of, mended, removes_static, with_labels
from subbeam.frontend.step import Findings, Step

_MOST_LAGS = 32
_CELLS_OF_EACH_KIND = 16  # the stillest, and an even sample of all
_KEPT_SHARE = 0.75  # of what earlier visits showed
_POINTS_PER_LAG = 16
# Clutter is what adjoins zero Doppler, up to this many cycles a pulse. Its peak may be one resolution cell off zero.
_FASTEST = 0.2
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
    return np.maximum(powers / lags - HARMLESS / 2, 0)


def notch(powers: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """(pulses, dimensions), orthonormal: the waveforms that clutter fills, a constant always among them."""
    band, good = np.flatnonzero(powers), ~left_out[:, None]
    constant = good / np.sqrt(max(good.sum(), 1))
    waves = _waves(len(left_out), len(powers))[:, band] * good * np.sqrt(powers[band] * 2 / _POINTS_PER_LAG)
    waves -= constant @ (constant.T @ waves)
    levels, vectors = np.linalg.eigh(waves @ waves.conj().T)
    filled = vectors[:, levels > max(HARMLESS, 1e-14 * levels[-1])]
    return np.linalg.qr(np.hstack([np.eye(len(left_out))[:, left_out], constant, filled[:, ::-1]]))[0]


def _remaining(removed: np.ndarray) -> np.ndarray:
    """(pulses, snapshots), orthonormal and orthogonal to `removed`, and each as near to one pulse as can be."""
    pulses, dimensions = removed.shape
    kept = np.sort(scipy.linalg.qr(removed.conj().T, mode="r", pivoting=True)[1][dimensions:])
    left, _, right = np.linalg.svd((np.eye(pulses) - removed @ removed.conj().T)[:, kept], full_matrices=False)
    return left @ right


class ClutterMap:
    """The clutter's spectrum in each look of one stream."""

    def __init__(self) -> None:
        # The covariance over the noise, the noise's power, and the loud dwells in a row. The latest look is last.
        self._learned: dict[object, tuple[np.ndarray, float, int]] = {}
        self.is_loud = False  # the latest dwell

    def notches(self, samples: np.ndarray, left_out: np.ndarray, look: object, unit_power: float) -> list[np.ndarray]:
        """Learns from finite (pulses, cells, channels), and gives the `notch` for each part of the dwell in turn."""
        series, parts = _sample(samples), parts_of(len(samples))
        lags = min(max(2 * (len(samples) // len(parts)) // 3, 2), _MOST_LAGS)
        known, noise, loud_dwells = self._learned.pop(look, (np.zeros((0, 0)), 0.0, 0))
        if len(known) < lags:  # the first dwell may have been a short one
            known = np.zeros((lags, lags), complex)
        added = np.add.reduce([_lag_covariance(series[part], left_out[part], len(known)) for part in parts])
        sizes, self.is_loud = np.linalg.eigvalsh(added), False
        if sizes[-1] > 0:
            # Each dwell counts by its own noise, so a loud one adds no more than any other.
            floor = max(sizes[len(sizes) // 3], _LOADING * sizes[-1])
            known = _KEPT_SHARE * known + added / floor
            power = floor * unit_power / max(len(samples) - len(parts) * (len(known) - 1), 1)
            self.is_loud = 0 < LOUD * noise < power and loud_dwells < MOST_LOUD_DWELLS
            noise = noise if self.is_loud or left_out.any() else power * (floor > 1e-9 * sizes[-1])
        self._learned[look] = known, noise, (loud_dwells + 1) * self.is_loud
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


def _thinned(samples: np.ndarray, notches: list[np.ndarray]) -> np.ndarray:
    """One snapshot for each dimension that the notches leave."""
    filters = {key: _remaining(each).conj().T for key, each in {id(each): each for each in notches}.items()}
    pairs = zip(notches, _parts(samples, notches), strict=True)
    series = np.concatenate([filters[id(each)].astype(np.complex64) @ part for each, part in pairs])
    return series.reshape(-1, *samples.shape[1:])


class ClutterFilter(Step):
    """It leaves fewer snapshots than pulses, so that their noise is still white."""

    needs_every_cell = True

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        self._stream: str | None = None
        self._map = ClutterMap()

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return removes_static(settings) and not settings.doppler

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
        samples, scale, left_out, bad_pulses = mended(dwell)
        dwells = dwell.dwells
        notches = self._map.notches(samples, left_out, burst_of(dwells), scale**2)
        left = len(samples) - sum(each.shape[1] for each in notches)
        self.findings.status["clutter"] = {"pulses_left": left, "pulses": len(samples)}
        if not left:
            return as_all_clutter(dwell, self.findings)
        # An echo outside the notch keeps all of its energy.
        added = dwell.pulses_per_snapshot * np.count_nonzero(~left_out) / left
        thinned = _thinned(samples, notches)[None] * np.float32(scale)
        filtered = with_labels(replace(dwell, samples=thinned, pulses_per_snapshot=added), bad_pulses=bad_pulses)
        return as_loud(filtered, self.findings) if self._map.is_loud else filtered
