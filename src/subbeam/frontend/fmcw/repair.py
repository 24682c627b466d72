"""Repairs the samples that another radar's sweep or a saturated converter has spoilt.

Echoes fill few bins of the range-Doppler cube, and such faults few samples of the chirps. So the loud bins alone,
transformed back, give what the spoilt samples should have been. To blank them with zeros instead would give every
strong echo sidelobes. All of this is done on the windowed samples.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS
from subbeam.frontend.fmcw.peaks import median_power, medians, over_median, power_map

_ECHO_CHANCE = 1e-4  # that noise alone makes a bin loud
_PROBE_CHANCE, _PROBE_SIGMAS, _BURST_CHANCE = 1e-4, 6.0, 1e-7
# To leave out the loud bins spreads some noise to the window's ends, so their weight is taken as at least this.
_LEAST_WEIGHT = 0.03
_SPREAD = 0.1  # of a round's strongest new sample; weaker ones wait for the next
# A round leaves about the loud bins' share of a burst, and the clipped samples' share of the clipping.
_BURST_ROUNDS, _CLIPPING_ROUNDS = 12, 24
_SETTLED = 0.25  # of the noise's power, in any bin
_FALL = 0.3  # of the level, at most, in a round; a quicker fall lets spurs in
_FIRST_SHARE = 0.1  # of the strongest echo; a square wave's third harmonic has 1 / 9
_DISTORTION_MARGIN = 4.0


def _axes(cube: np.ndarray) -> tuple[int, ...]:
    return (0, 1) if len(cube) >= FEWEST_DOPPLER_LOOPS else (1,)


def _loud_bins(power: np.ndarray, channels: int, least_power: float = 0.0) -> np.ndarray:
    """Of the map's shape. A long burst fills every Doppler bin of some ranges, so each range has its own floor."""
    floors = np.maximum(medians(power.T) if len(power) > 1 else 0, median_power(power))
    loud = power > np.maximum(over_median(channels, _ECHO_CHANCE) * floors, least_power)
    loud |= np.roll(loud, 1, axis=0) | np.roll(loud, -1, axis=0)
    return loud | np.roll(loud, 1, axis=1) | np.roll(loud, -1, axis=1)


class BurstBlanker:
    """Finds the samples in which the rest, after the echoes, stands far out of the noise, and takes that rest out.

    Args:
        window: (loops, samples), at any scale.
    """

    def __init__(self, window: np.ndarray, transmitters: int) -> None:
        weights, self._transmitters = (window / window.max()) ** 2, transmitters
        self._scales = (1 / (weights + _LEAST_WEIGHT))[..., None].astype(np.float32)
        self._middle = np.flatnonzero(weights > 0.5)[:: weights.size // 8192 | 1]
        self._middle_weights = weights.ravel()[self._middle, None]
        expected = _PROBE_CHANCE * weights.size
        self._most_by_chance = expected + _PROBE_SIGMAS * np.sqrt(expected) + 1

    def _powers(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(loops, samples, transmitters) or one for a probe; and for each the noise's median at the window's peak."""
        parts = samples.view(np.float32).reshape(*samples.shape[:2], min(self._transmitters, samples.shape[2]), -1)
        powers = np.einsum("lsgc,lsgc->lsg", parts, parts) if samples.shape[2] > 1 else np.abs(samples) ** 2
        return powers, medians((powers.reshape(-1, powers.shape[2])[self._middle] / self._middle_weights).T)

    def _may_have_bursts(self, spectra: np.ndarray, quiet: np.ndarray) -> bool:
        """A look at one receiver, with all transmitters added, which costs a small part of a transform."""
        first = np.arange(spectra.shape[2]) % (spectra.shape[2] // self._transmitters) == 0
        probe = (spectra.reshape(-1, len(first)) @ first.astype(np.complex64)).reshape(*spectra.shape[:2], 1)
        probe *= quiet[..., None]
        powers, usual = self._powers(scipy.fft.ifftn(probe, axes=_axes(probe), overwrite_x=True))
        powers *= self._scales
        count = np.count_nonzero(powers > over_median(1, _PROBE_CHANCE) * usual)
        return bool(count > self._most_by_chance or powers.max() > over_median(1, _BURST_CHANCE**2) * usual[0])

    def blank(self, spectra: np.ndarray, power: np.ndarray) -> tuple[int, float]:
        """Repairs (Doppler bins, range bins, channels) and its map in place.

        Returns how many chirps had bursts, and the most power in the map that may be left of them.
        """
        receivers, axes, quiet = spectra.shape[2] // self._transmitters, _axes(spectra), ~_loud_bins(power, 1)
        if not self._may_have_bursts(spectra, quiet):
            return 0, 0.0
        bursts = np.zeros_like(spectra)
        for _ in range(_BURST_ROUNDS):
            new = scipy.fft.ifftn(spectra * quiet[..., None], axes=axes, overwrite_x=True)
            powers, usual = self._powers(rest := new + bursts)
            # What the loud bins still hold of a burst is missing from the rest, and shows as echoes of that burst.
            is_loud = powers * self._scales > over_median(receivers, _BURST_CHANCE) * usual
            spoilt = maximum_filter1d(is_loud & (powers > _SPREAD * self._powers(new)[0].max()), 3, axis=1)
            rest *= spoilt.repeat(receivers, axis=2)
            change, bursts = scipy.fft.fftn(rest - bursts, axes=axes, overwrite_x=True), rest
            spectra -= change
            power[:] = power_map(spectra)
            if (left := float(power_map(change).max())) < _SETTLED * median_power(power):
                break
            quiet = ~_loud_bins(power, 1)
        return int(spoilt.any(axis=1).sum()), _DISTORTION_MARGIN * left


class Unclipped(NamedTuple):
    chirps: np.ndarray  # (loops, samples, channels), with the clipped values put back
    distortion_power: float  # in the map: no spur that the repair was still taking out is stronger
    # Where many samples are clipped, a spur can pass for an echo and stay. With simulated pairs of echoes at up to
    # three times the full scale, nearly all such were under the clipped share cubed, times the strongest line put back.
    doubtful_power: float


def unclipped(chirps: np.ndarray, window: np.ndarray, full_scale: float) -> Unclipped:
    """Puts back what the converter cut off: the echoes' value there, if that is beyond the full scale.

    Only bins that are louder than any spur may count as echoes, and that level falls as the repair settles.

    Args:
        window: (loops, samples), that of the cube.
    """
    repaired, axes = np.array(chirps, order="C"), _axes(chirps)
    places = np.flatnonzero(np.abs(parts := repaired.view(np.float32).ravel()) >= full_scale)
    signs, weights = np.sign(parts[places]), window.ravel()[places // (2 * chirps.shape[2])]
    share = min(len(places) / len(parts), 0.9)
    first = spectra = scipy.fft.fftn(repaired * window[..., None], axes=axes, overwrite_x=True)
    power = power_map(spectra)
    level = _FIRST_SHARE * float(power.max())
    for _ in range(_CLIPPING_ROUNDS):
        echoes = scipy.fft.ifftn(spectra * _loud_bins(power, chirps.shape[2], level)[..., None], axes=axes)
        wanted = signs * np.ascontiguousarray(echoes).view(np.float32).ravel()[places] / np.maximum(weights, 1e-30)
        parts[places] = signs * np.clip(wanted * (weights > 0), full_scale, 100 * full_scale)
        before, spectra = spectra, scipy.fft.fftn(repaired * window[..., None], axes=axes, overwrite_x=True)
        power = power_map(spectra)
        # The error falls by the clipped share in each round, so what is left is the sum of that series.
        left = float(power_map(before - spectra).max()) * max(share / (1 - share), 1) ** 2
        was_settled, level = level < median_power(power), min(max(_DISTORTION_MARGIN * left, level * _FALL), level)
        if was_settled:
            break
    return Unclipped(repaired, _DISTORTION_MARGIN * left, share**3 * float(power_map(spectra - first).max()))
