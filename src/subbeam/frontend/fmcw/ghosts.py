"""The ghosts that an FMCW receiver makes of a strong echo: its I/Q image, and its harmonics.

A receiver that gives z + e conj(z) puts e conj(X[d, r]) into the bin [-d, -r] of the cube, with one e for each
receiver. A harmonic of the order k lies at k times the echo's bins, with k times its phase in every channel.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from subbeam.frontend.fmcw.peaks import Peaks, signed

_PARENTS = 4
_AROUND = np.array([-1, 0, 1])
# No working mixer has a stronger image, nor a working amplifier a stronger harmonic.
_STRONGEST_IMAGE, _STRONGEST_HARMONIC = 10**-1.5, 10**-1.5
# What the image may leave unexplained at its place: so many times the noise, and this share of itself.
_NOISE_MARGIN, _SHAPE_MARGIN = 2.0, 0.02
# The noise of neighbouring bins is shared, so 3 x 3 bins are worth fewer. Over one bin's power, it has this variance.
_SHARED_NOISE = 3.8
_SURE = 4.0  # a factor in power
# No more than a piece of a recording reads before its start, so that the pieces learn what one pass does.
_REMEMBERED_DWELLS = 16
_ORDERS = np.array([-1, 2, -2, 3, -3, 5])
_LINEAR_SHARE = 0.03  # of the full scale: under it, a receiver's harmonics are lost in its noise
_BINS_OFF, _BINS_OFF_PER_ORDER, _LEAST_AGREEMENT = 0.2, 0.05, 0.75


def _whole(bins: np.ndarray) -> np.ndarray:
    return np.rint(bins).astype(int)


class _Measurement(NamedTuple):
    ratios: np.ndarray  # (receivers,)
    weight: float  # 1 over their variance, or 0 if something else lies at the image's place
    bound: float  # on |e|^2: all that lies there, over the echo


class ImageCanceller:
    """Measures each receiver's e on the strongest echoes of the latest dwells.

    Attributes:
        ratios: (receivers,) or None while no image shows.
    """

    def __init__(self, transmitters: int) -> None:
        self._transmitters = transmitters
        self._measured: deque[list[_Measurement]] = deque(maxlen=_REMEMBERED_DWELLS)
        self.ratios: np.ndarray | None = None

    def _measure(self, spectra: np.ndarray, row: int, column: int, noise: float) -> _Measurement:
        _, height, width, _ = spectra.shape
        rows, columns = (row + _AROUND[:, None]) % height, (column + _AROUND) % width
        # With one transmitter, a ratio for each receiver would fit a target in any direction.
        receivers = spectra.shape[3] // self._transmitters if self._transmitters > 1 else 1
        parent, mirrored = (
            spectra[:, sign * rows, sign * columns].reshape(-1, receivers).astype(complex) for sign in (1, -1)
        )
        energies, there = (np.abs(parent) ** 2).sum(axis=0) + 1e-30, float((np.abs(mirrored) ** 2).sum())
        ratios = (parent * mirrored).sum(axis=0) / energies
        image, whole = float(np.abs(ratios) ** 2 @ energies), float(energies.sum())
        is_alone = there - image < _NOISE_MARGIN * noise * parent.size + _SHAPE_MARGIN * image
        is_image = is_alone and image < _STRONGEST_IMAGE * whole
        return _Measurement(ratios, is_image * whole / (receivers * _SHARED_NOISE * noise), there / whole)

    def _learn(self, spectra: np.ndarray, peaks: Peaks, noise: float) -> None:
        places = zip(_whole(peaks.doppler_bin[:_PARENTS]), _whole(peaks.range_bin[:_PARENTS]), strict=True)
        self._measured.append([self._measure(spectra, *place, noise) for place in places])
        self.ratios, measured = None, [each for dwell in self._measured for each in dwell]
        if not measured:
            return
        ratios, weights, bounds = map(np.array, zip(*measured, strict=True))
        # A target that happens to look like an image must not raise the ratio over what other echoes allow.
        weights *= (np.abs(ratios) ** 2).mean(axis=1) < _SURE * bounds.min()
        if not weights.any():
            return
        mean = weights @ ratios / weights.sum()
        # What stands still repeats its errors in every dwell, so these count as no surer than the best one.
        if (np.abs(mean) ** 2).mean() > _SURE / weights.max():
            self.ratios = mean

    def cancel(self, spectra: np.ndarray, peaks: Peaks, noise: float) -> bool:
        """Takes the image out of (frames, Doppler bins, range bins, channels) in place, if it reaches the noise.

        Args:
            noise: Its power in one value of `spectra`.
        """
        self._learn(spectra, peaks, max(noise, 1e-30))
        if self.ratios is None or not len(peaks.amplitude):
            return False
        if np.abs(self.ratios).max() ** 2 * peaks.amplitude[0] ** 2 < noise * len(spectra):
            return False
        image = np.roll(spectra[:, ::-1, ::-1], 1, axis=(1, 2))
        np.conjugate(image, out=image)
        image *= np.resize(self.ratios, spectra.shape[3]).astype(np.complex64)
        spectra -= image
        return True


def harmonics(vectors: np.ndarray, peaks: Peaks, shape: tuple[int, ...], full_amplitude: float) -> np.ndarray:
    """(peaks,) which may be a harmonic of a stronger one, or an image that could not be taken out.

    Args:
        vectors: (peaks, channels) at each one's bin.
        full_amplitude: In the map, of an echo at the converter's full scale; 0 if that is not known.
    """
    parents = peaks.take(np.arange(min(_PARENTS, len(vectors))))
    orders, strengths = _ORDERS[:, None, None], parents.amplitude[:, None]
    is_there = (peaks.amplitude**2 < _STRONGEST_HARMONIC * strengths**2) & (
        (orders == -1) | (strengths > _LINEAR_SHARE * full_amplitude)
    )
    margins = _BINS_OFF + _BINS_OFF_PER_ORDER * np.abs(orders)
    is_there &= np.abs(signed(peaks.doppler_bin - orders * parents.doppler_bin[:, None], shape[0])) < margins
    is_there &= np.abs(signed(peaks.range_bin - orders * parents.range_bin[:, None], shape[1])) < margins
    kinds, sources, children = np.nonzero(is_there)
    expected, own = np.exp(1j * _ORDERS[kinds, None] * np.angle(vectors[sources])), vectors[children].astype(complex)
    agreement = np.abs((expected.conj() * own).sum(axis=1)) ** 2 / (own.shape[1] * (np.abs(own) ** 2).sum(axis=1))
    echo_shares = 1 - (peaks.floor / peaks.amplitude)[children] ** 2
    return np.isin(np.arange(len(vectors)), children[agreement > _LEAST_AGREEMENT * echo_shares])
