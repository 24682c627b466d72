"""The exact distribution of a weighted sum of energies of complex Gaussian variables."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

_CONTOUR = np.linspace(0, 12, 6001)


def chance_above(level: float, scales: ArrayLike, shapes: ArrayLike, steady: ArrayLike = 0.0) -> float:
    """Pr(sum of scales[i] * X[i] > level), for scales of either sign.

    X[i] is the energy of `shapes[i]` unit complex Gaussians (a Gamma variable) to which constants of total energy
    `steady[i]` were added. The moment generating function is inverted along the line through its saddle point,
    where the integrand is a smooth hump.
    """
    scale, shape, offset = np.broadcast_arrays(*(np.atleast_1d(np.asarray(x, float)) for x in (scales, shapes, steady)))
    spread = np.sqrt(np.sum(scale**2 * (shape + 2 * offset)))
    scale, level = scale / spread, level / spread

    def exponent(s: np.ndarray) -> np.ndarray:
        product = np.multiply.outer(s, scale)
        return (offset * product / (1 - product) - shape * np.log1p(-product)).sum(axis=-1) - s * level

    # The smaller tail is the one that is integrated.
    side = 1.0 if level > np.sum(scale * (shape + offset)) else -1.0
    pole = 1 / max((side * scale).max(), 1e-12)
    log_saddle = minimize_scalar(
        lambda t: exponent(side * np.exp(t)) - t, bounds=(-8, np.log(pole) - 1e-6), method="bounded"
    ).x
    saddle = side * np.exp(log_saddle)
    tilted = scale / (1 - saddle * scale)
    width = 1 / np.sqrt(np.sum(tilted**2 * (shape + 2 * offset / (1 - saddle * scale))) + saddle**-2)
    path = saddle + 1j * width * np.sinh(_CONTOUR)
    tail = np.trapezoid((np.exp(exponent(path)) / path).real * width * np.cosh(_CONTOUR), _CONTOUR) / np.pi
    return float(np.clip(tail if side > 0 else 1 + tail, 0, 1))
