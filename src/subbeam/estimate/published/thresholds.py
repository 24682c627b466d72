"""The thresholds of the published sequential tests, in units of the noise power."""

from statistics import NormalDist

import numpy as np


def chi_square(chance: float, dimensions: float, pulses: np.ndarray | int) -> np.ndarray:
    """What the mean energy of `pulses` pulses of noise in `dimensions` complex dimensions exceeds with that chance."""
    from scipy.special import gammainccinv  # slow to import, and `newton` does without it

    return gammainccinv(np.multiply(pulses, dimensions), chance) / pulses


def normal(chance: float, mean: np.ndarray | float, variance: np.ndarray | float, pulses: int) -> np.ndarray:
    """The same by the normal approximation, from the `mean` and `variance` of one pulse's energy."""
    return mean - NormalDist().inv_cdf(chance) * np.sqrt(variance / pulses)


def coloured(chance: float, spans: np.ndarray, noise_covariance: np.ndarray, pulses: int) -> np.ndarray:
    """(rows,) for noise that is not white. `spans` (rows, channels, targets) is orthonormal, and spans the targets."""
    seen = spans.conj().swapaxes(1, 2) @ noise_covariance
    inside = seen @ spans

    def energy(matrices: np.ndarray) -> np.ndarray:
        return (np.abs(matrices) ** 2).sum(axis=(-2, -1))

    mean = np.trace(noise_covariance).real - np.trace(inside, axis1=1, axis2=2).real
    return normal(chance, mean, np.maximum(energy(noise_covariance) - 2 * energy(seen) + energy(inside), 0), pulses)
