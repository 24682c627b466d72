"""A source that fills a band. At the frequency f, from -1/2 to 1/2 of the sample rate, it appears at u (1 + band f).

`band` is the sample rate over the carrier. It is fitted even where both are stated, because a receiver may turn its
spectrum over. The stated value then only refers the direction back to the carrier.
"""

import numpy as np

from subbeam.model.effect import FREQUENCY, Ray, Situation, Terms
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix

# A fit with a wider band than this is flagged. It is 20 % of the carrier, and a tenth more for the fit's own error.
WIDEST = 0.22
# Under this, the band moves no direction cosine by over 0.0005.
LEAST_SHIFTING = 1e-3
# A pulse radar's is far under this. Across 100 wavelengths it spreads 1e-9 of an echo, the least that can be seen.
_LEAST_SPREADING = 1e-6


def terms(situation: Situation) -> Terms | None:
    band = WIDEST / 2 if situation.band is None else situation.band
    if not situation.is_timed or band < _LEAST_SPREADING:
        return None
    # The scale is that at u = 1/2.
    scale = float(np.linalg.norm(situation.sector.metric, 2)) / (2 * np.sqrt(12))
    return Terms(np.zeros(1), np.full(1, band), (scale,), varies_with=FREQUENCY, stated=situation.band or 0.0)


@part
def aim(ray: Ray, extras: Matrix, first: int, frequency: float) -> None:
    stretch = 1.0 + extras[0, first] * frequency
    for axis in range(2):
        for unknown in range(ray.jacobian.shape[0]):
            ray.jacobian[unknown, axis] *= stretch
        ray.jacobian[2 + first, axis] = ray.direction[0, axis] * frequency
        ray.direction[0, axis] *= stretch


def at_carrier(directions: np.ndarray, fitted_band: np.ndarray, band: float, waveforms: np.ndarray) -> np.ndarray:
    """The directions (rows, targets, 2), freed of the shift that comes of lying off the middle of the band.

    The fit is right at the mean frequency f of each target's waveform (rows, samples, targets), where it gives
    u (1 + fitted_band f). That is divided by 1 + band f.
    """
    samples = waveforms.shape[1]
    window = np.sin(np.pi * (np.arange(samples) + 0.5) / samples)[:, None]
    powers = np.abs(np.fft.fft(waveforms * window, axis=1)) ** 2
    frequencies = np.fft.fftfreq(samples)
    frequencies[frequencies == -0.5] = 0  # that bin holds both edges of the band
    mean = frequencies @ powers / np.maximum(powers.sum(axis=1), 1e-300)
    return directions * ((1 + fitted_band * mean) / (1 + min(band, 1.0) * mean))[..., None]
