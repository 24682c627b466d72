"""The `newton` kernel: fits 1, 2, ... targets to each row, for as long as the test finds one more worth trying."""

from typing import NamedTuple

import numpy as np

from subbeam.core.beams import Fits
from subbeam.detection.glrt import (
    ALONG,
    CANCELLATION,
    CLOSEST,
    COLUMNS,
    FAINTEST,
    IS_NEAR,
    MASKED_SHARE,
    RESIDUAL,
    OrderTest,
    empty_fits,
    worth_another,
)
from subbeam.detection.thresholds import FAR, NEAR
from subbeam.simd.algebra import scatter
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import SCRATCH, Matrix, allocate, block, has_room
from subbeam.simd.threads import share_rows
from subbeam.simd.vectors import LANES, Lanes, Mask, any_lane, gather, lanes, larger, smaller, where, with_lane
from subbeam.stages.plane.plan import Plane, PlaneScan
from subbeam.stages.tracker.descent import Path, Task, allocate_path, descend
from subbeam.stages.tracker.dwell import Dwell, allocate_dwell, grid_powers, lanes_before, load_dwell
from subbeam.stages.tracker.evidence import Evidence
from subbeam.stages.tracker.fit import Fit, allocate_fit, evaluate, noise_in_amplitudes, waveform_taken
from subbeam.stages.tracker.model import CHUNK, Model, Region
from subbeam.stages.tracker.results import record_directions, record_errors
from subbeam.stages.tracker.starts import (
    NEIGHBOURHOOD,
    GainBounds,
    LaneRows,
    drop_weakest,
    nearest,
    scan,
    scan_plane,
    split,
    spread_along,
    straddle_across,
)

_SUSPECT_CANCELLATION = 5.0
_STALLED = 3.0  # times the noise; one of 8 channels passes this in a dwell of 500
_STRONG_GROUP = 0.25  # the most that its fit of two leaves; noise alone leaves a half or more
_WIDEST_GROUP = 4**2 * NEIGHBOURHOOD  # squared; four echoes 0.6 beamwidths apart pass for two that are 2.4 apart


class _Group(NamedTuple):
    """The rows in the lanes."""

    first_row: int
    pulses: Lanes


class _Work(NamedTuple):
    main: Fit
    second: Fit  # for a second try, which must leave `main` as it is
    path: Path
    powers: Matrix  # of the grid's beams
    probes: Matrix  # for `scan`
    spare: Matrix


@part
def _bounds(test: OrderTest, first_row: int, targets: int, depth: int, before: Lanes) -> GainBounds:
    near, far = lanes(0.0), lanes(0.0)
    for lane in range(LANES):
        kind = test.kinds[min(first_row + lane, len(test.kinds) - 1)]
        near = with_lane(near, lane, min(test.limits[kind, 0, targets - 1, NEAR], 1e30))
        far = with_lane(far, lane, min(test.limits[kind, 0, targets - 1, FAR], 1e30))
    known_energy = gather(test.known_noise, first_row, 0) * gather(test.pulses, first_row, 0)
    spare, masked = test.dimensions - targets, before * (MASKED_SHARE / (depth - targets + 1))
    needed = near * where(known_energy > 0.0, known_energy, before / (near + spare))
    needed_far = far * where(known_energy > 0.0, known_energy, before / (far + spare))
    return GainBounds(larger(smaller(needed, masked), FAINTEST), smaller(needed_far, masked), larger(near / far, 0.25))


@part
def _left_by(results: Fits, first_row: int, targets: int) -> Lanes:
    return gather(results.orders, first_row, targets * COLUMNS + RESIDUAL)


@part
def _recall(results: Fits, first_row: int, targets: int, out: Matrix) -> Matrix:
    """The stored directions of the fit of `targets`, in `out`."""
    _, depth, unknowns = results.directions.shape
    axes = unknowns // depth
    for target in range(targets):
        out[target, 1] = 0.0
        for axis in range(axes):
            out[target, axis] = gather(results.directions, first_row, (targets - 1) * unknowns + target * axes + axis)
    return out


@part
def _mark_near(region: Region, results: Fits, first_row: int, chosen: Mask, targets: int, spare: Matrix) -> None:
    fewer = _recall(results, first_row, targets - 1, spare)
    more, near = _recall(results, first_row, targets, block(spare, 0, 2, targets, 2)), chosen
    closest = lanes(1e30)
    for target in range(targets):
        u, v = more[target, 0], more[target, 1]
        near &= nearest(region, fewer, targets - 1, u, v) < NEIGHBOURHOOD
        closest = smaller(nearest(region, more, target, u, v), closest)
    scatter(results.orders[:, targets, CLOSEST], first_row, closest, chosen)
    scatter(results.orders[:, targets, IS_NEAR], first_row, where(near, 1.0, 0.0), chosen)


@part
def _promising(results: Fits, test: OrderTest, first_row: int, chosen: Mask, targets: int) -> Mask:
    """The chosen lanes whose last target counts, or may be hidden by others yet to be fitted."""
    for lane in range(LANES):
        if chosen[lane]:
            row, depth = first_row + lane, results.directions.shape[1]
            results.fitted[row] = targets
            chosen = with_lane(chosen, lane, worth_another(results.orders, test, row, targets, depth))
    return chosen


@part
def _first_try(
    model: Model,
    test: OrderTest,
    results: Fits,
    group: _Group,
    work: _Work,
    targets: int,
    rows: LaneRows,
    ridge: Lanes,
    grid: np.ndarray | None,
    plane: Plane | None,
) -> Task:
    """Starts the fit of `targets` from that of one fewer, which `work.main` holds."""
    path, dimensions, gain = work.path, test.dimensions - targets, lanes(0.0)
    before = _left_by(results, group.first_row, targets - 1)
    bounds = _bounds(test, group.first_row, targets, results.directions.shape[1], before)
    _recall(results, group.first_row, targets - 1, path.base)
    if grid is not None:
        gain = scan(model, work.main, targets - 1, ridge, bounds, work.powers, work.probes, path.base)
    if plane is not None:
        gain = scan_plane(model.region, plane, rows, work.main, targets - 1, ridge, bounds, path.base)
    signal = where(gain > bounds.least_gain, gain - (before - gain) / dimensions, 0.0)
    guess, splitting = larger(before - gain, 0.0), split(model.region, work.main, targets - 1, signal, path)
    bar = before - bounds.least_gain if targets > 1 else lanes(np.inf)
    return Task(targets, dimensions, group.pulses, rows.wanted, guess, where(splitting, guess, np.inf), bar)


@part
def _may_be_stalled(results: Fits, group: _Group, targets: int) -> Mask:
    """Where a close group's fit leaves far more along the waveform than noise would.

    Steady echoes can hide each other from a search for one at a time, above all when their phases alternate.
    """
    left = _left_by(results, group.first_row, targets)
    along = gather(results.orders, group.first_row, targets * COLUMNS + ALONG)
    close = gather(results.orders, group.first_row, 2 * COLUMNS + CLOSEST) < _WIDEST_GROUP
    close &= _left_by(results, group.first_row, np.int64(2)) < _STRONG_GROUP
    return close & (along * (group.pulses + _STALLED) > larger(left * _STALLED, FAINTEST**1.5))


@part
def _spread_try(test: OrderTest, results: Fits, group: _Group, work: _Work, most: int, wanted: Mask) -> Task:
    """Starts a fit of three or more again, from targets spread evenly over the fit of two."""
    chosen, left = wanted & ~wanted, _left_by(results, group.first_row, most)
    if most > 2:
        chosen = wanted & _may_be_stalled(results, group, most)
        spread_along(_recall(results, group.first_row, 2, work.spare), most, work.path)
    return Task(most, test.dimensions - most, group.pulses, chosen, left, lanes(np.inf), lanes(np.inf))


@part
def _adopt(model: Model, dwell: Dwell, work: _Work, targets: int, chosen: Mask, ridge: Lanes) -> None:
    """Moves the `chosen` lanes of `work.main` to the directions of `work.second`."""
    main, second = work.main.directions, work.second.directions
    for target in range(targets):
        for axis in range(2):
            main[target, axis] = where(chosen, second[target, axis], main[target, axis])
    evaluate(model.steering, dwell, work.main, targets, ridge)


@part
def _second_try(
    region: Region, test: OrderTest, results: Fits, group: _Group, work: _Work, most: int, wanted: Mask
) -> Task:
    """Starts a fit again where that of `most` targets hints at a wrong minimum."""
    first_row, targets, chosen = group.first_row, max(most - 1, 2), wanted & ~wanted
    fitted = _recall(results, first_row, most, work.spare)
    if most > 2:  # a promising fit may owe its gain to a poor fit before it
        chosen = wanted
        drop_weakest(work.main, most, fitted, work.path)
    elif most == 2 and results.directions.shape[2] > results.directions.shape[1]:
        chosen = wanted & (gather(results.orders, first_row, 2 * COLUMNS + CANCELLATION) > _SUSPECT_CANCELLATION)
        single = _recall(results, first_row, most - 1, block(work.spare, 0, 2, 1, 2))
        straddle_across(region, single, fitted, work.path)
    so_far = _left_by(results, first_row, min(targets, most))
    return Task(targets, test.dimensions - targets, group.pulses, chosen, so_far, lanes(np.inf), lanes(np.inf))


@kernel
def _fit_rows(
    scratch: np.ndarray,
    model: Model,
    beams: np.ndarray,
    outside: np.ndarray,
    test: OrderTest,
    results: Fits,
    start: int,
    stop: int,
    grid: np.ndarray | None,
    plane: Plane | None,
) -> None:
    """Fills `results` for the rows from `start` to `stop`. `beams` is the float32 view of a `BeamBlock`'s.

    Either `grid` is the model's, or `plane` searches it. The code for the one that is None is never compiled.
    """
    steering, region, like = model.steering, model.region, model.grid
    depth, axes, bank = results.directions.shape[1], steering.axes, like.shape[1]
    dwell = allocate_dwell(scratch, beams.shape[1] - 1, bank, depth, like)
    work = _Work(
        allocate_fit(scratch, steering, depth, like),
        allocate_fit(scratch, steering, depth, like),
        allocate_path(scratch, depth, axes),
        allocate(scratch, len(like) * CHUNK, 1, 0.0),
        allocate(scratch, CHUNK + bank, 2 * depth, like),
        allocate(scratch, depth * axes, max(depth * axes, 4), 0.0),
    )
    if not has_room(scratch):
        return
    for first_row in range(start, stop, LANES):
        group, wanted = _Group(first_row, gather(test.pulses, first_row, 0)), lanes_before(stop - first_row)
        along, ridge = load_dwell(beams, outside, first_row, dwell), lanes(0.0)
        if grid is not None:
            grid_powers(dwell, grid, work.powers)
        scatter(results.orders[:, 0, RESIDUAL], first_row, lanes(1.0), wanted)
        scatter(results.orders[:, 0, ALONG], first_row, along, wanted)
        for most in range(1, depth + 1):
            entered = wanted
            for again in range(3):
                if again == 1:
                    fit, task = work.second, _spread_try(test, results, group, work, most, entered)
                elif again:
                    fit, task = work.second, _second_try(region, test, results, group, work, most, wanted)
                else:
                    rows = LaneRows(beams, outside, first_row, wanted)
                    fit, task = work.main, _first_try(model, test, results, group, work, most, rows, ridge, grid, plane)
                if not any_lane(task.wanted):
                    continue
                left, last_gain, fit_ridge = descend(steering, region, dwell, fit, work.path, task)
                kept, chosen, targets = 1.0 - last_gain / larger(left, 1e-300), task.wanted, task.targets
                if again:
                    chosen &= left * kept < task.guess * (1.0 - 0.1 / (task.pulses * task.spare_dimensions))
                else:
                    ridge = fit_ridge
                if again == 1 and any_lane(chosen):
                    ridge, wanted = where(chosen, fit_ridge, ridge), wanted | chosen
                    _adopt(model, dwell, work, most, chosen, ridge)
                along_left = larger(along - waveform_taken(dwell, fit, targets, fit_ridge), 0.0)
                scatter(results.orders[:, targets, RESIDUAL], first_row, left * kept, chosen)
                scatter(results.orders[:, targets, ALONG], first_row, along_left * kept, chosen)
                record_directions(results, first_row, chosen, fit, work.path, targets)
                if any_lane(chosen & (left * kept < task.bar + FAINTEST)):
                    noise_share = noise_in_amplitudes(fit, targets, left / task.spare_dimensions, task.pulses)
                    record_errors(results, first_row, chosen, fit, work.path, targets, noise_share, work.spare)
                for marked in range(targets, most + 1):
                    _mark_near(region, results, first_row, chosen, marked, work.spare)
                wanted = _promising(results, test, first_row, wanted, most)
            if most > 2:
                wanted |= entered & _may_be_stalled(results, group, most)
            if not any_lane(wanted):
                break


def fit_rows(
    model: Model,
    evidence: Evidence,
    test: OrderTest,
    results: Fits,
    rows: slice,
    plane: PlaneScan | None,
    strongest: np.ndarray | None = None,
) -> None:
    """Fills those rows of `results`. `strongest` is as in `BeamBlock`, and saves `plane` its first search."""
    wide = plane and plane.workspace(evidence.beams.shape[1] - 1, results.directions.shape[1] - 1, strongest)
    inputs = model, evidence.floats, evidence.outside, test, results
    SCRATCH.run(_fit_rows, *inputs, rows.start, rows.stop, model.grid if wide is None else None, wide)


def fit_newton(
    model: Model, evidence: Evidence, test: OrderTest, depth: int, threads: int, plane: PlaneScan | None = None
) -> Fits:
    results = empty_fits(len(evidence.pulses), depth, model.steering.axes)
    if len(evidence.pulses):
        share_rows(threads, len(evidence.pulses), lambda rows: fit_rows(model, evidence, test, results, rows, plane))
    return results
