"""The fits of 1, 2, ... targets to each row, as the fit leaves them for the count, and the test against noise alone."""

from typing import NamedTuple

import numpy as np

from subbeam.estimate.descent import Path
from subbeam.estimate.fit import Fit, Model, cancellation, hessian, unknowns_each
from subbeam.estimate.limits import FAINTEST, LEAST_RESIDUAL, WHOLE, Thresholds
from subbeam.estimate.thresholds import EMPTY, FAR, NEAR
from subbeam.simd.algebra import TINY, invert, multiply, scatter
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block
from subbeam.simd.vectors import Lanes, Mask, gather, lanes, larger, real, smaller


class Orders(NamedTuple):
    """Energies are shares of the row's. The last three hold M targets at index M - 1, and the others at M."""

    fitted: np.ndarray  # (rows,) int64, the most targets that were fitted
    left: np.ndarray  # (rows, depth + 1) float64, like the next three: the energy Q that the targets leave
    is_near: np.ndarray  # 1 if every target lies within a beamwidth of one in the fit before
    cancellation: np.ndarray  # the most that some targets' own energies exceed that of their sum, as a ratio
    least_seen: np.ndarray  # the smallest squared length of a target's response
    unknowns: np.ndarray  # (rows, depth, depth, 2 + freed extras) float64
    powers: np.ndarray  # (rows, depth, depth) float32, each target's energy in a channel of unit gain
    covariance: np.ndarray  # (rows, depth, depth * axes, depth * axes) float32, of the directions, for unit noise

    @classmethod
    def make(cls, rows: int, depth: int, axes: int, freed: int) -> "Orders":
        by_order = np.zeros((4, rows, depth + 1))
        return cls(
            np.zeros(rows, np.int64),
            by_order[0],
            by_order[1],
            by_order[2],
            by_order[3],
            np.zeros((rows, depth, depth, 2 + freed)),
            np.zeros((rows, depth, depth), np.float32),
            np.zeros((rows, depth, depth * axes, depth * axes), np.float32),
        )


@part
def recall(orders: Orders, first_row: int, targets: int, out: Matrix) -> Matrix:
    """The stored unknowns of the fit of `targets`, in `out`. Any further columns become zero."""
    _, depth, _, width = orders.unknowns.shape
    for target in range(targets):
        for column in range(out.shape[1]):
            place = ((targets - 1) * depth + target) * width + column
            out[target, column] = gather(orders.unknowns, first_row, place) if column < width else lanes(0.0)
    return out


@part
def record_unknowns(orders: Orders, first_row: int, chosen: Mask, fit: Fit, path: Path, targets: int) -> None:
    """Stores `path.base` in the `chosen` lanes' rows, with what the count must know of `fit`."""
    least_seen = lanes(np.inf)
    for target in range(targets):
        least_seen = smaller(real(fit.gram[target, target]), least_seen)
        for column in range(path.base.shape[1]):
            scatter(orders.unknowns[:, targets - 1, target, column], first_row, path.base[target, column], chosen)
    scatter(orders.least_seen[:, targets], first_row, least_seen, chosen)
    scatter(orders.cancellation[:, targets], first_row, cancellation(fit, targets), chosen)


@part
def record_errors(
    model: Model,
    orders: Orders,
    first_row: int,
    chosen: Mask,
    fit: Fit,
    path: Path,
    targets: int,
    in_amplitudes: Lanes,
    noise: Lanes,
    spare: Matrix,
) -> None:
    """Stores the powers, and the directions' covariance H^-1 G H^-1 / 2 for unit noise.

    G is Gauss-Newton's Hessian, and H the same without the energy `in_amplitudes` that noise puts there. That noise
    scatters the gradient and adds no curvature, so a faint target's errors exceed the fixed-amplitude bound.
    """
    axes, each = model.steering.axes, unknowns_each(model)
    inverse = hessian(model, fit, targets, in_amplitudes, noise, path.hessian)
    for unknown in range(targets * each):
        inverse[unknown, unknown] = abs(inverse[unknown, unknown]) * (1 + 1e-9) + 1e-20
    invert(inverse)
    half = multiply(path.spare, inverse, hessian(model, fit, targets, lanes(0.0), noise, spare))
    covariance = multiply(spare, half, inverse)
    for one in range(targets):
        power = real(fit.all_amplitudes[one, one]) - real(fit.inverse[one, one]) * in_amplitudes
        scatter(orders.powers[:, targets - 1, one], first_row, larger(power, TINY), chosen)
        for other in range(targets):
            own = block(covariance, one * each, other * each, axes, axes)
            for row in range(axes):
                for column in range(axes):
                    place = orders.covariance[:, targets - 1, one * axes + row, other * axes + column]
                    scatter(place, first_row, own[row, column] * 0.5, chosen)


@part
def place_of(orders: Orders, row: int, targets: int, count: int) -> int:
    """Which threshold the last of `targets` faces, when `count` have passed. One that skips a step is held to FAR."""
    return EMPTY if count == 0 else NEAR if count == targets - 1 and orders.is_near[row, targets] else FAR


@part
def needed_over_noise(orders: Orders, limits: Thresholds, row: int, targets: int, place: int) -> float:
    """The energy Q_(M-1) - Q_M that the last of M targets must remove, to be more than noise."""
    measured = max(orders.left[row, targets], LEAST_RESIDUAL) / (limits.dimensions - targets)
    unit = limits.known_noise[row] * limits.pulses[row] or measured
    leakage = limits.leakage[int(orders.least_seen[row, targets] < limits.nulled)]
    return max(limits.table[limits.kinds[row], WHOLE, targets - 1, place] * leakage * unit, FAINTEST)


@part
def count_over_noise(orders: Orders, limits: Thresholds, row: int) -> int:
    """The most targets whose last one is more than noise. The count is never higher.

    A step may fail and a later one pass, when the targets still left out were taken for noise.
    """
    count = 0
    for targets in range(1, orders.fitted[row] + 1):
        needed = needed_over_noise(orders, limits, row, targets, place_of(orders, row, targets, count))
        if orders.left[row, targets - 1] - orders.left[row, targets] > needed:
            count = targets
    return count
