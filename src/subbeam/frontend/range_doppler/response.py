"""How a point target shows in the cells around it."""

import math

import numpy as np

_OVERSAMPLING = 8
# Both neighbours hold this share of the peak's amplitude only if the main lobe is wider than the cells.
_WIDE_LOBE = 0.15
_WIDEST_CELLS = 8.0


class RangeResponse:
    """Of a receiver about which nothing is known. Its sidelobes are taken to be no worse than those of a sinc."""

    def envelope(self, apart: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The most amplitude that shows `apart` cells from an echo's own, as a share of that there."""
        return 1 / np.maximum(2 * apart / widths - 1, 1.0)

    def locate(self, before: complex, after: complex) -> tuple[float, float]:
        """An echo's offset and its main lobe's width, in cells, from its shares in the cells on either side."""
        low, high = sorted((min(abs(before), 1.0), min(abs(after), 1.0)))
        side = math.copysign(1, abs(after) - abs(before))
        if low < _WIDE_LOBE or (before * after.conjugate()).real < 0:
            return side * high / (1 + high), 1.0  # exact for a sinc, and for the triangle of a plain pulse
        # A parabola through the logarithms. A sinc of width w falls as exp(-(pi d / w)^2 / 6).
        bend = max(-math.log(low * high), 1e-6)
        return side * math.log(high / low) / (2 * bend), min(max(math.pi / math.sqrt(3 * bend), 1.0), _WIDEST_CELLS)


class CompressedResponse(RangeResponse):
    """Of a matched filter: the replica's autocorrelation, at whatever delay is worst."""

    def __init__(self, replica: np.ndarray) -> None:
        length, half = 2 * len(replica) + 2, _OVERSAMPLING // 2
        spectrum = np.fft.fftshift(np.abs(np.fft.fft(replica, length)) ** 2)
        fine = np.abs(np.fft.ifft(spectrum, _OVERSAMPLING * length))
        delays = np.arange(-half, half + 1)
        shares = fine[np.arange(length // 2)[:, None] * _OVERSAMPLING + delays] / fine[delays]
        # Motion during the pulse shifts the sidelobes and fills the nulls between them.
        padded = np.pad(shares.max(axis=1), 1, "edge")
        self._envelope = np.append(np.maximum.reduce([padded[1:-1], padded[2:], np.minimum(padded[:-2], 0.1)]), 0.0)

    def envelope(self, apart: np.ndarray, widths: np.ndarray) -> np.ndarray:
        return self._envelope[np.minimum(apart, len(self._envelope) - 1)]
