"""The fit's kernel: fits 1, 2, ... targets to each row, for as long as one more may be more than noise."""

from typing import NamedTuple

import numpy as np

from subbeam.estimate.descent import Path, Task, allocate_path, descend
from subbeam.estimate.dwell import Dwell, allocate_dwell, grid_powers, lanes_before, load_dwell
from subbeam.estimate.evidence import Layout
from subbeam.estimate.fit import (
    Fit,
    Model,
    allocate_fit,
    evaluate,
    left_along_first,
    noise_in_amplitudes,
    unknowns_each,
)
from subbeam.estimate.limits import FAINTEST, LEAST_RESIDUAL, MASKED_SHARE, WHOLE, Thresholds
from subbeam.estimate.orders import Orders, count_over_noise, recall, record_errors, record_unknowns
from subbeam.estimate.plane.plan import Plane
from subbeam.estimate.space import CHUNK, Grid, Region
from subbeam.estimate.starts import (
    NEIGHBOURHOOD,
    GainBounds,
    LaneRows,
    ScanRoom,
    drop_weakest,
    nearest,
    scan,
    scan_plane,
    split,
    spread_along,
    start_extras,
    straddle_across,
)
from subbeam.estimate.thresholds import FAR, NEAR
from subbeam.model.response import load_priors
from subbeam.simd.algebra import scatter
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import Matrix, allocate, block, has_room
from subbeam.simd.vectors import LANES, Lanes, Mask, any_lane, gather, lanes, larger, smaller, where, with_lane

_SUSPECT_CANCELLATION = 5.0
_STALLED = 3.0  # times the noise; one of 8 channels passes this in a dwell of 500
_STRONG_GROUP = 0.25  # the most that its fit of two leaves; noise alone leaves a half or more
_WIDEST_GROUP = 4**2 * NEIGHBOURHOOD  # squared; four echoes 0.6 beamwidths apart pass for two that are 2.4 apart
_LEAST_IMPROVEMENT = 0.1  # of one sample's noise, for a second start to replace the first


class _Work(NamedTuple):
    dwell: Dwell
    main: Fit
    second: Fit  # for a second start, which must leave `main` as it is
    path: Path
    scan: ScanRoom
    recalled: Matrix  # room for the unknowns of two fits, one under the other
    spare: Matrix


@part
def _task(limits: Thresholds, first_row: int, targets: int, wanted: Mask, guess: Lanes) -> Task:
    pulses = gather(limits.pulses, first_row, 0)
    return Task(targets, limits.dimensions - targets, pulses, wanted, guess, lanes(np.inf), lanes(np.inf))


@part
def _bounds(limits: Thresholds, first_row: int, targets: int, before: Lanes) -> GainBounds:
    near, far, depth = lanes(0.0), lanes(0.0), limits.table.shape[2]
    for lane in range(LANES):
        kind = limits.kinds[min(first_row + lane, len(limits.kinds) - 1)]
        near = with_lane(near, lane, limits.table[kind, WHOLE, targets - 1, NEAR])
        far = with_lane(far, lane, limits.table[kind, WHOLE, targets - 1, FAR])
    known_energy = gather(limits.known_noise, first_row, 0) * gather(limits.pulses, first_row, 0)
    spare, masked = limits.dimensions - targets, before * (MASKED_SHARE / (depth - targets + 1))
    needed = near * where(known_energy > 0.0, known_energy, before / (near + spare))
    needed_far = far * where(known_energy > 0.0, known_energy, before / (far + spare))
    return GainBounds(larger(smaller(needed, masked), FAINTEST), smaller(needed_far, masked), larger(near / far, 0.25))


@part
def _two_fits(orders: Orders, first_row: int, targets: int, room: Matrix) -> tuple[Matrix, Matrix]:
    """The stored unknowns of the fits of `targets` - 1 and of `targets`."""
    below = block(room, targets, 0, targets, room.shape[1])
    return recall(orders, first_row, targets - 1, room), recall(orders, first_row, targets, below)


@part
def _mark_near(region: Region, orders: Orders, first_row: int, chosen: Mask, targets: int, room: Matrix) -> None:
    (fewer, more), near = _two_fits(orders, first_row, targets, room), chosen
    for target in range(targets):
        near &= nearest(region, fewer, targets - 1, more[target, 0], more[target, 1]) < NEIGHBOURHOOD
    scatter(orders.is_near[:, targets], first_row, where(near, 1.0, 0.0), chosen)


@part
def _promising(orders: Orders, limits: Thresholds, first_row: int, chosen: Mask, targets: int) -> Mask:
    """The chosen lanes whose last target is more than noise, or took so much that others like it may be hiding it."""
    for lane in range(LANES):
        if chosen[lane]:
            row, depth = first_row + lane, limits.table.shape[2]
            orders.fitted[row], before = targets, orders.left[row, targets - 1]
            is_masked = before - orders.left[row, targets] > max(
                MASKED_SHARE * before / (depth - targets + 1), FAINTEST
            )
            chosen = with_lane(chosen, lane, is_masked or count_over_noise(orders, limits, row) == targets)
    return chosen


@part
def _settle(
    model: Model, orders: Orders, first_row: int, work: _Work, fit: Fit, task: Task, most: int, is_retry: bool
) -> tuple[Mask, Lanes]:
    """Descends from the path's start, and stores the fit. A retry is stored only where it does better.

    Returns the lanes that were stored, and the ridge.
    """
    left, last_gain, ridge = descend(model, work.dwell, fit, work.path, task)
    chosen, targets, samples = task.wanted, task.targets, task.pulses * task.spare_dimensions
    if is_retry:
        chosen &= left - last_gain < task.guess * (1.0 - _LEAST_IMPROVEMENT / samples)
    scatter(orders.left[:, targets], first_row, left - last_gain, chosen)
    record_unknowns(orders, first_row, chosen, fit, work.path, targets)
    if any_lane(chosen & (left - last_gain < task.bar + FAINTEST)):
        in_amplitudes = noise_in_amplitudes(fit, targets, left / task.spare_dimensions, task.pulses)
        noise = larger(left / samples, LEAST_RESIDUAL)
        record_errors(model, orders, first_row, chosen, fit, work.path, targets, in_amplitudes, noise, work.spare)
    for marked in range(targets, most + 1):
        _mark_near(model.region, orders, first_row, chosen, marked, work.recalled)
    return chosen, ridge


@part
def _add_one(
    model: Model,
    limits: Thresholds,
    orders: Orders,
    work: _Work,
    targets: int,
    rows: LaneRows,
    ridge: Lanes,
    grid: Grid | None,
    plane: Plane | None,
) -> Task:
    """Starts the fit of `targets` from that of one fewer, which `work.main` holds, and the best point of the grid."""
    path, known, spare, gain = work.path, targets - 1, limits.dimensions - targets, lanes(0.0)
    before = gather(orders.left, rows.first, known)
    bounds = _bounds(limits, rows.first, targets, before)
    recall(orders, rows.first, known, path.base)
    if grid is not None:
        gain = scan(model, grid, work.dwell, work.main, known, ridge, bounds, work.scan, path.base)
    if plane is not None:
        gain = scan_plane(model.region, plane, rows, work.main, known, ridge, bounds, path.base)
    start_extras(model, work.main, known, path.base)
    signal = where(gain > bounds.least_gain, gain - (before - gain) / spare, 0.0)
    guess, splitting = larger(before - gain, 0.0), split(model.region, work.main, known, signal, path)
    bar = before - bounds.least_gain if known else lanes(np.inf)
    pulses = gather(limits.pulses, rows.first, 0)
    return Task(targets, spare, pulses, rows.wanted, guess, where(splitting, guess, np.inf), bar)


@part
def _may_be_stalled(
    region: Region, limits: Thresholds, orders: Orders, first_row: int, work: _Work, targets: int
) -> Mask:
    """Where a close group's fit, which `work.main` holds, leaves far more along the waveform than noise would.

    Steady echoes can hide each other from a search for one at a time, above all when their phases alternate.
    """
    pair, left = recall(orders, first_row, np.int64(2), work.recalled), gather(orders.left, first_row, targets)
    is_group = nearest(region, pair, np.int64(1), pair[1, 0], pair[1, 1]) < _WIDEST_GROUP
    is_group &= gather(orders.left, first_row, 2) < _STRONG_GROUP
    along = left_along_first(work.main, targets) * (gather(limits.pulses, first_row, 0) + _STALLED)
    return is_group & (along > larger(left * _STALLED, FAINTEST**1.5))


@part
def _retry_spread(
    model: Model, limits: Thresholds, orders: Orders, first_row: int, work: _Work, most: int, wanted: Mask, ridge: Lanes
) -> tuple[Mask, Lanes]:
    """Fits three or more again, from targets spread evenly over the fit of two. `work.main` takes a better fit over."""
    spread_along(recall(orders, first_row, np.int64(2), work.recalled), most, work.path)
    task = _task(limits, first_row, most, wanted, gather(orders.left, first_row, most))
    better, new_ridge = _settle(model, orders, first_row, work, work.second, task, most, np.bool_(True))
    main, second, ridge = work.main.unknowns, work.second.unknowns, where(better, new_ridge, ridge)
    if any_lane(better):
        for target in range(most):
            for column in range(main.shape[1]):
                main[target, column] = where(better, second[target, column], main[target, column])
        evaluate(model, work.dwell, work.main, most, ridge)
    return better, ridge


@part
def _retry_fewer(
    model: Model, limits: Thresholds, orders: Orders, first_row: int, work: _Work, most: int, wanted: Mask
) -> None:
    """Fits `most` - 1 again, from `most` without its weakest: a step may owe its gain to a poor fit before it."""
    drop_weakest(work.main, most, recall(orders, first_row, most, work.recalled), work.path)
    task = _task(limits, first_row, most - 1, wanted, gather(orders.left, first_row, most - 1))
    _settle(model, orders, first_row, work, work.second, task, most, np.bool_(True))


@part
def _retry_across(
    model: Model, limits: Thresholds, orders: Orders, first_row: int, work: _Work, most: int, wanted: Mask
) -> None:
    """Fits a cancelling pair in the plane again, turned by a right angle."""
    wanted &= gather(orders.cancellation, first_row, most) > _SUSPECT_CANCELLATION
    if any_lane(wanted):
        single, pair = _two_fits(orders, first_row, most, work.recalled)
        straddle_across(model.region, single, pair, work.path)
        task = _task(limits, first_row, most, wanted, gather(orders.left, first_row, most))
        _settle(model, orders, first_row, work, work.second, task, most, np.bool_(True))


@kernel
def fit_rows(
    scratch: np.ndarray,
    model: Model,
    beams: np.ndarray,
    outside: np.ndarray,
    layout: Layout,
    limits: Thresholds,
    orders: Orders,
    start: int,
    stop: int,
    like: np.ndarray,
    grid: Grid | None,
    plane: Plane | None,
) -> None:
    """Fills `orders` for the rows from `start` to `stop`. `beams` is `Evidence.floats`, and `like` is `Grid.beams`.

    Either `grid` is given, or `plane` searches it. The code for the one that is None is never compiled.
    """
    depth, bank, points = orders.unknowns.shape[1], like.shape[1], len(like) * CHUNK
    work = _Work(
        allocate_dwell(scratch, beams.shape[1], bank, layout, depth, like),
        allocate_fit(scratch, model, depth, like),
        allocate_fit(scratch, model, depth, like),
        allocate_path(scratch, model, depth),
        ScanRoom(
            allocate(scratch, points, 1, 0.0),
            allocate(scratch, points, 1, 0.0),
            allocate(scratch, bank, 2 * depth, like),
            allocate(scratch, CHUNK, 2 * depth, like),
        ),
        allocate(scratch, 2 * depth, 2 + model.effects.freed, 0.0),
        allocate(scratch, depth * unknowns_each(model), depth * unknowns_each(model), 0.0),
    )
    if not has_room(scratch):
        return
    for first_row in range(start, stop, LANES):
        wanted, ridge = lanes_before(stop - first_row), lanes(0.0)
        load_dwell(beams, outside, first_row, work.dwell)
        load_priors(model.effects, first_row, work.main.ray)
        load_priors(model.effects, first_row, work.second.ray)
        if grid is not None:
            grid_powers(work.dwell, grid.beams, work.scan.powers)
        scatter(orders.left[:, 0], first_row, lanes(1.0), wanted)
        for most in range(1, depth + 1):
            entered = wanted
            task = _add_one(
                model, limits, orders, work, most, LaneRows(beams, outside, first_row, wanted), ridge, grid, plane
            )
            _, ridge = _settle(model, orders, first_row, work, work.main, task, most, np.bool_(False))
            wanted = _promising(orders, limits, first_row, wanted, most)
            if most == 2 and model.steering.axes == 2:
                _retry_across(model, limits, orders, first_row, work, most, wanted)
            if most == 2 and model.effects.freed and any_lane(wanted):  # the grid's plane waves are a poor start
                _retry_fewer(model, limits, orders, first_row, work, most, wanted)
                wanted = _promising(orders, limits, first_row, wanted, most)
            if most > 2:
                stalled = entered & _may_be_stalled(model.region, limits, orders, first_row, work, most)
                if any_lane(stalled):
                    better, ridge = _retry_spread(model, limits, orders, first_row, work, most, stalled, ridge)
                    wanted = _promising(orders, limits, first_row, wanted | better, most)
                    stalled &= _may_be_stalled(model.region, limits, orders, first_row, work, most)
                if any_lane(wanted):
                    _retry_fewer(model, limits, orders, first_row, work, most, wanted)
                wanted = _promising(orders, limits, first_row, wanted, most) | stalled
            if not any_lane(wanted):
                break
