"""How well directions can be measured. Matrices run over u of each target, or u and v of each on a planar array."""

import numpy as np

from subbeam.core.checks import POSITIVE, checked_value, whole
from subbeam.core.errors import InputError
from subbeam.theory.case import Case, amplitude_factor, axes, derivatives, remove_span, steering

_WORST_CONDITION = 1e13


def _information(case: Case, amplitudes: np.ndarray) -> np.ndarray:
    """2 Re((D* P D) .* transpose(amplitudes))."""
    outside = remove_span(derivatives(case), steering(case, case.directions))
    return 2 * np.real((outside.conj().T @ outside) * np.kron(amplitudes.T, np.ones((axes(case), axes(case)))))


def _is_regular(values: np.ndarray) -> bool:
    return bool(values[0] > max(values[-1] / _WORST_CONDITION, 1e-18))


def is_measurable(case: Case) -> bool:
    return _is_regular(np.linalg.eigvalsh(curvature(case)))


def _eigen(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(information)
    if not _is_regular(values):
        raise InputError(
            "This array cannot measure all of these directions at any SNR: the fit is flat along one of them. "
            "Use fewer targets, move them apart, or add channels."
        )
    return values, vectors


def curvature(case: Case) -> np.ndarray:
    """The second derivatives, by direction cosines, of the mean energy that the fit leaves in one pulse of unit noise.

    Its inverse is the bound for one pulse whose amplitudes are unknown constants.
    """
    factor = amplitude_factor(case)
    return _information(case, factor @ factor.conj().T)


def bound(case: Case, pulses: int = 20, *, fixed_amplitudes: bool | None = None) -> np.ndarray:
    """The Cramér-Rao bound on the covariance of the directions, in direction cosines squared.

    Args:
        fixed_amplitudes: True takes the amplitudes as unknown constants, and False as Gaussian (Swerling II) with
            the same mean outer product. Default: as the case's model says.
    """
    pulses = checked_value("pulses", whole(1, 10**12), pulses)
    if case.model == "fixed" if fixed_amplitudes is None else fixed_amplitudes:
        information = curvature(case)
    else:
        factor = amplitude_factor(case)
        signal = steering(case, case.directions) @ factor
        gram = signal.conj().T @ signal
        # S A* C^-1 A S, by the push-through identity, so that nothing of size channels is inverted.
        information = _information(case, factor @ np.linalg.solve(np.eye(len(gram)) + gram, gram) @ factor.conj().T)
    values, vectors = _eigen(information)
    return (vectors / values) @ vectors.T / pulses


def rms_bw(case: Case, covariance: np.ndarray) -> float:
    """The RMS error per axis over all targets, in beamwidths."""
    return float(np.sqrt(np.diag(covariance).mean()) / case.array.beamwidth)


def bound_bw(case: Case, pulses: int = 20, *, fixed_amplitudes: bool | None = None) -> float:
    """`bound` as one number: the least RMS error per axis over all targets, in beamwidths."""
    return rms_bw(case, bound(case, pulses, fixed_amplitudes=fixed_amplitudes))


def best_gain(case: Case) -> float:
    """The gain mu of the steps `mu / n * gradient` that is best for the worst direction, at unit noise."""
    return float(1 / _eigen(curvature(case))[0][0])


def tracker_variance(case: Case, mu: float | None = None) -> np.ndarray:
    """The limit of n times the covariance of `classic`'s directions after n steps along the plain gradient.

    Args:
        mu: The gain, at unit noise. It must be above half of `best_gain`, which is the default.
    """
    values, vectors = _eigen(curvature(case))
    mu = 1 / values[0] if mu is None else checked_value("mu", POSITIVE, mu)
    if mu * values[0] <= 0.5:
        raise InputError(f"mu must be above {0.5 / values[0]:.4g}, or the error falls more slowly than 1/sqrt(n).")
    return (vectors * mu**2 * values / (2 * mu * values - 1)) @ vectors.T
