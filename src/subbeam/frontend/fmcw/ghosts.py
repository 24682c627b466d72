"""The ghosts that an FMCW receiver makes of a strong echo: its I/Q image, and its harmonics.

A receiver that gives z + e conj(z) puts e conj(X[d, r]) into the bin [-d, -r] of the cube, with one e for each
receiver. A harmonic of the order k lies at k times the echo's bins, with k times its phase in every channel.
"""

from collections import deque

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
_SURE = 10.0  # times the variance of a ratio
# No more than a piece of a recording reads before its start, so that the pieces learn what one pass does.
_REMEMBERED_DWELLS = 16
_ORDERS = np.array([-1, 2, -2, 3, -3, 5])
_LINEAR_SHARE = 0.03  # of the full scale: under it, a receiver's harmonics are lost in its noise
_BINS_OFF, _BINS_OFF_PER_ORDER, _LEAST_AGREEMENT = 0.2, 0.05, 0.75


def _whole(bins: np.ndarray) -> np.ndarray:
    return np.rint(bins).astype(int)


class ImageCanceller:
    """Measures each receiver's e on the strongest echoes of the latest dwells.

    Attributes:
        ratios: (receivers,) or None while no image shows.
    """

    def __init__(self, transmitters: int) -> None:
        self._transmitters = transmitters
        self._measured: deque[list[tuple[np.ndarray, float]]] = deque(maxlen=_REMEMBERED_DWELLS)
        self.ratios: np.ndarray | None = None

    def _measure(self, spectra: np.ndarray, row: int, column: int, noise: float) -> tuple[np.ndarray, float] | None:
        """The ratios and their variance, or None if something else lies at the image's place."""
        _, height, width, _ = spectra.shape
        rows, columns = (row + _AROUND[:, None]) % height, (column + _AROUND) % width
        if abs(signed(2 * np.array(column), width)) < 4 and abs(signed(2 * np.array(row), height)) < 4:
            return None  # it is its own mirror
        # With one transmitter, a ratio for each receiver would fit a target in any direction.
        receivers = spectra.shape[3] // self._transmitters if self._transmitters > 1 else 1
        parent, mirrored = (
            spectra[:, sign * rows, sign * columns].reshape(-1, receivers).astype(complex) for sign in (1, -1)
        )
        energies = (np.abs(parent) ** 2).sum(axis=0) + 1e-30
        ratios = (parent * mirrored).sum(axis=0) / energies
        image = float(np.abs(ratios) ** 2 @ energies)
        left = (np.abs(mirrored) ** 2).sum() - image
        if (
            image > _STRONGEST_IMAGE * energies.sum()
            or left > _NOISE_MARGIN * noise * parent.size + _SHAPE_MARGIN * image
        ):
            return None
        return ratios, _SHARED_NOISE * noise / float(energies.mean())

    def _learn(self, spectra: np.ndarray, peaks: Peaks, noise: float) -> None:
        places = zip(_whole(peaks.doppler_bin[:_PARENTS]), _whole(peaks.range_bin[:_PARENTS]), strict=True)
        self._measured.append([each for place in places if (each := self._measure(spectra, *place, noise))])
        self.ratios, measured = None, [each for dwell in self._measured for each in dwell]
        if not measured:
            return
        ratios, variances = map(np.array, zip(*measured, strict=True))
        sizes, margins = np.sqrt((np.abs(ratios) ** 2).mean(axis=1)), np.sqrt(_SURE * variances)
        # A target that happens to look like an image must not raise the ratio over what other echoes show.
        weights = (sizes - margins < 2 * (sizes + margins).min()) / variances
        mean = weights @ ratios / weights.sum()
        if (np.abs(mean) ** 2).mean() > _SURE / weights.sum():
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
    orders, margins = _ORDERS[:, None, None], _BINS_OFF + _BINS_OFF_PER_ORDER * np.abs(_ORDERS)[:, None, None]
    is_there = peaks.amplitude**2 < _STRONGEST_HARMONIC * parents.amplitude[:, None] ** 2
    is_there = is_there & ((orders == -1) | (parents.amplitude[:, None] > _LINEAR_SHARE * full_amplitude))
    for own, of_parents, length in zip(
        (peaks.doppler_bin, peaks.range_bin), (parents.doppler_bin, parents.range_bin), shape, strict=True
    ):
        is_there &= np.abs(signed(own - orders * of_parents[:, None], length)) < margins
    is_ghost = np.zeros(len(vectors), bool)
    for order, parent, child in np.argwhere(is_there).tolist():
        expected, own = np.exp(1j * _ORDERS[order] * np.angle(vectors[parent])), vectors[child].astype(complex)
        echo_share = 1 - (peaks.floor[child] / peaks.amplitude[child]) ** 2
        agreement = abs(np.vdot(expected, own)) ** 2 / (len(own) * np.vdot(own, own).real + 1e-30)
        is_ghost[child] |= agreement > _LEAST_AGREEMENT * echo_share
    return is_ghost
