"""The `newton` kernel: fits 1, 2, ... targets to each row, for as long as the test finds one more worth trying."""

import numpy as np

from subbeam.compiled.algebra import scatter
from subbeam.compiled.jit import kernel, part
from subbeam.compiled.matrices import SCRATCH, Matrix, block, carve, fits
from subbeam.compiled.threads import share_rows
from subbeam.compiled.vectors import LANES, Lanes, Mask, any_lane, gather, lanes, larger, smaller, where, with_lane
from subbeam.counting.ladder import (
    ALONG,
    CLOSEST,
    COLUMNS,
    FAINTEST,
    IS_NEAR,
    MASKED_SHARE,
    RESIDUAL,
    Rule,
    count_targets,
    worth_another,
)
from subbeam.counting.thresholds import FAR, NEAR
from subbeam.tracking.descent import Task, carve_path, descend
from subbeam.tracking.dwell import carve_dwell, grid_powers, lanes_before, load_dwell
from subbeam.tracking.evidence import Evidence
from subbeam.tracking.fit import carve_fit, waveform_taken
from subbeam.tracking.model import CHUNK, Model, Region
from subbeam.tracking.results import Results, record
from subbeam.tracking.starts import NEIGHBOURHOOD, Outlook, drop_weakest, nearest, scan, split


@part
def _outlook(rule: Rule, first_row: int, targets: int, depth: int, before: Lanes) -> Outlook:
    near, far = lanes(0.0), lanes(0.0)
    for lane in range(LANES):
        kind = rule.kinds[min(first_row + lane, len(rule.kinds) - 1)]
        near = with_lane(near, lane, min(rule.limits[kind, 0, targets - 1, NEAR], 1e30))
        far = with_lane(far, lane, min(rule.limits[kind, 0, targets - 1, FAR], 1e30))
    known_energy = gather(rule.known_noise, first_row, 0) * gather(rule.pulses, first_row, 0)
    spare, masked = rule.dimensions - targets, before * (MASKED_SHARE / (depth - targets + 1))
    needed = near * where(known_energy > 0.0, known_energy, before / (near + spare))
    needed_far = far * where(known_energy > 0.0, known_energy, before / (far + spare))
    return Outlook(larger(smaller(needed, masked), FAINTEST), smaller(needed_far, masked), larger(near / far, 0.25))


@part
def _left_by(results: Results, first_row: int, targets: int) -> Lanes:
    return gather(results.ladder, first_row, targets * COLUMNS + RESIDUAL)


@part
def _recall(results: Results, first_row: int, targets: int, out: Matrix) -> Matrix:
    """The stored directions of the fit of `targets`, in `out`."""
    _, depth, unknowns = results.directions.shape
    axes = unknowns // depth
    for target in range(targets):
        out[target, 1] = 0.0
        for axis in range(axes):
            out[target, axis] = gather(results.directions, first_row, (targets - 1) * unknowns + target * axes + axis)
    return out


@part
def _mark_near(region: Region, results: Results, first_row: int, chosen: Mask, targets: int, spare: Matrix) -> None:
    fewer = _recall(results, first_row, targets - 1, spare)
    more, near = _recall(results, first_row, targets, block(spare, 0, 2, targets, 2)), chosen
    closest = lanes(1e30)
    for target in range(targets):
        u, v = more[target, 0], more[target, 1]
        near &= nearest(region, fewer, targets - 1, u, v) < NEIGHBOURHOOD
        closest = smaller(nearest(region, more, target, u, v), closest)
    scatter(results.ladder[:, targets, CLOSEST], first_row, closest, chosen)
    scatter(results.ladder[:, targets, IS_NEAR], first_row, where(near, 1.0, 0.0), chosen)


@part
def _passing(results: Results, rule: Rule, first_row: int, chosen: Mask, targets: int, or_masked: bool) -> Mask:
    """The chosen lanes whose last target counts, or else, if `or_masked`, may be hidden by others yet to be fitted."""
    for lane in range(LANES):
        if chosen[lane]:
            row, depth = first_row + lane, results.directions.shape[1]
            results.fitted[row] = targets
            if or_masked:
                chosen = with_lane(chosen, lane, worth_another(results.ladder, rule, row, targets, depth))
            else:
                chosen = with_lane(chosen, lane, count_targets(results.ladder, rule, row, targets) == targets)
    return chosen


@kernel
def _fit_rows(
    scratch: np.ndarray,
    model: Model,
    beams: np.ndarray,
    outside: np.ndarray,
    rule: Rule,
    results: Results,
    start: int,
    stop: int,
) -> None:
    """Fills `results` for the rows from `start` to `stop`. `beams` is the float32 view of a `BeamBlock`'s."""
    steering, region, grid = model.steering, model.region, model.grid
    depth, axes, bank = results.directions.shape[1], steering.axes, grid.shape[1]
    dwell, path = carve_dwell(scratch, beams.shape[1] - 1, bank, depth, grid), carve_path(scratch, depth, axes)
    main, second = carve_fit(scratch, steering, depth, grid), carve_fit(scratch, steering, depth, grid)
    powers, probes = carve(scratch, len(grid) * CHUNK, 1, 0.0), carve(scratch, CHUNK + bank, 2 * depth, grid)
    spare = carve(scratch, depth * axes, max(depth * axes, 4), 0.0)
    if not fits(scratch):
        return
    for first_row in range(start, stop, LANES):
        wanted = lanes_before(stop - first_row)
        along, pulses, ridge = (
            load_dwell(beams, outside, first_row, dwell),
            gather(rule.pulses, first_row, 0),
            lanes(0.0),
        )
        grid_powers(dwell, grid, powers)
        scatter(results.ladder[:, 0, RESIDUAL], first_row, lanes(1.0), wanted)
        scatter(results.ladder[:, 0, ALONG], first_row, along, wanted)
        for most in range(1, depth + 1):
            # A fit that counts may owe its gain to a poor fit before it, so that one is tried again from this one.
            for targets in range(most, most - (2 if most > 2 else 1), -1):
                before, dimensions = _left_by(results, first_row, most - 1), rule.dimensions - targets
                if targets == most:
                    outlook = _outlook(rule, first_row, targets, depth, before)
                    _recall(results, first_row, targets - 1, path.base)
                    gain = scan(model, main, targets - 1, ridge, outlook, powers, probes, path.base)
                    signal = where(gain > outlook.least_gain, gain - (before - gain) / dimensions, 0.0)
                    guess, splitting = larger(before - gain, 0.0), split(region, main, targets - 1, signal, path)
                    bar = before - outlook.least_gain if targets > 1 else lanes(2.0)
                    fit, task = (
                        main,
                        Task(targets, dimensions, pulses, wanted, guess, where(splitting, guess, 9.0), bar),
                    )
                else:
                    chosen = _passing(results, rule, first_row, wanted, most, np.bool_(False))
                    if not any_lane(chosen):
                        break
                    drop_weakest(main, most, _recall(results, first_row, most, spare), path)
                    fit, task = second, Task(targets, dimensions, pulses, chosen, before, lanes(9.0), lanes(2.0))
                left, last_gain, fit_ridge = descend(steering, region, dwell, fit, path, task)
                kept, chosen = 1.0 - last_gain / larger(left, 1e-300), task.wanted
                if targets == most:
                    ridge = fit_ridge
                else:
                    chosen &= left * kept < before * (1.0 - 0.1 / (pulses * dimensions))
                if any_lane(chosen):
                    along_left = larger(along - waveform_taken(dwell, fit, targets, fit_ridge), 0.0)
                    scatter(results.ladder[:, targets, RESIDUAL], first_row, left * kept, chosen)
                    scatter(results.ladder[:, targets, ALONG], first_row, along_left * kept, chosen)
                    record(results, first_row, chosen, fit, path, targets, left / dimensions, spare)
                    for marked in range(targets, most + 1):
                        _mark_near(region, results, first_row, chosen, marked, spare)
            wanted = _passing(results, rule, first_row, wanted, most, np.bool_(True))
            if not any_lane(wanted):
                break


def fit_newton(model: Model, evidence: Evidence, rule: Rule, depth: int, threads: int) -> Results:
    results = Results.make(len(evidence.pulses), depth, model.steering.axes)
    if len(evidence.pulses):
        inputs = model, evidence.floats, evidence.outside, rule, results
        share_rows(threads, len(evidence.pulses), lambda rows: SCRATCH.run(_fit_rows, *inputs, rows.start, rows.stop))
    return results
