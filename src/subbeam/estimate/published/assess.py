"""Judges directions that a published method found against the whole dwell."""

import numpy as np

from subbeam.estimate.descent import allocate_path
from subbeam.estimate.dwell import allocate_dwell, lanes_before, load_dwell
from subbeam.estimate.evidence import Layout
from subbeam.estimate.fit import Model, allocate_fit, evaluate, hessian, noise_in_amplitudes
from subbeam.estimate.orders import Orders, record_errors, record_unknowns
from subbeam.simd.algebra import invert, multiply, scatter
from subbeam.simd.jit import kernel
from subbeam.simd.matrices import allocate, block, has_room
from subbeam.simd.vectors import LANES, gather, lanes


@kernel
def assess(
    scratch: np.ndarray,
    model: Model,
    like: np.ndarray,
    beams: np.ndarray,
    outside: np.ndarray,
    layout: Layout,
    found: np.ndarray,
    orders: Orders,
    misses: np.ndarray,
) -> None:
    """Records the directions `found` (rows, targets, 2) in `orders`.

    `misses` (rows, unknowns) gets the Gauss-Newton step from them to the dwell's best fit.
    """
    targets, axes, ridge, zero = found.shape[1], model.steering.axes, lanes(1e-12), lanes(0.0)
    dwell = allocate_dwell(scratch, beams.shape[1], like.shape[1], layout, targets, like)
    fit, path = allocate_fit(scratch, model, targets, like), allocate_path(scratch, model, targets)
    spare = allocate(scratch, targets * axes, targets * axes, 0.0)
    if not has_room(scratch):
        return
    for first_row in range(0, len(found), LANES):
        chosen = lanes_before(len(found) - first_row)
        load_dwell(beams, outside, first_row, dwell)
        for target in range(targets):
            for axis in range(2):
                fit.unknowns[target, axis] = path.base[target, axis] = gather(found, first_row, 2 * target + axis)
        left, _ = evaluate(model, dwell, fit, targets, ridge)
        scatter(orders.left[:, targets], first_row, left, chosen)
        in_amplitudes = noise_in_amplitudes(fit, targets, left / (like.shape[1] - targets), lanes(beams.shape[1]))
        record_unknowns(orders, first_row, chosen, fit, path, targets)
        record_errors(model, orders, first_row, chosen, fit, path, targets, in_amplitudes, zero, spare)
        inverse = hessian(model, fit, targets, zero, zero, path.hessian)
        invert(inverse)
        step = multiply(spare, inverse, block(fit.descent, 0, 0, targets * axes, 1))
        for unknown in range(targets * axes):
            scatter(misses[:, unknown], first_row, step[unknown, 0], chosen)
