"""The count's kernel: compares M + 1 targets with M, for each fit that is more than noise.

The last of M + 1 targets counts if it removes more energy than noise would (`WHOLE`), and either

- it removes more than noise would from the free pulses, which the array's errors cannot reach (`OWN_WAVEFORM`). What
  the effects of `model/` could explain there is taken off first. Or
- it is a likelier cause than the errors of what it removes from the held ones (`SHARED_WAVEFORM`).

`estimate/residuals.py` says what is free and what is held. The count is the last step that passes.
"""

from typing import NamedTuple

import numpy as np

from subbeam.core.beams import Fits
from subbeam.estimate import doubts
from subbeam.estimate.comparison import ComparisonRoom, allocate_comparison, compare
from subbeam.estimate.dwell import lanes_before, load_pulses
from subbeam.estimate.evidence import Layout
from subbeam.estimate.fit import Model
from subbeam.estimate.limits import (
    FAINTEST,
    LEAST_RESIDUAL,
    ONE_PULSE,
    OWN_WAVEFORM,
    SHARED_WAVEFORM,
    WHOLE,
    Thresholds,
)
from subbeam.estimate.orders import Orders, count_over_noise, needed_over_noise, place_of, recall
from subbeam.estimate.residuals import Residuals, allocate_residuals, along, exposures, find_residuals, find_slopes
from subbeam.estimate.scores import ScoreRoom, allocate_scores, score
from subbeam.estimate.thresholds import EMPTY
from subbeam.model.effect import NOTHING, TIME, Ray
from subbeam.model.errors import ErrorModes
from subbeam.model.response import allocate_ray, load_priors
from subbeam.simd.algebra import TINY, energy, scale, scatter
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import Matrix, allocate, block, has_room
from subbeam.simd.vectors import (
    LANES,
    Lanes,
    Mask,
    any_lane,
    gather,
    lanes,
    larger,
    real,
    smaller,
    sqrt,
    where,
    with_lane,
)

_LARGEST_SHOWN = 1e15  # JSON has no infinity
# In units of one sample's noise. Each real unknown removes half a unit by chance, and two remove this much once in
# 3,000 dwells.
_SIGNIFICANT = 8.0
# A score falls short of what its fit removes, so at this share of the next target's gain it may be all of that. A
# neighbour with its own waveform reaches it in one dwell of 20 pulses in 20,000.
_SHARE_OF_GAIN = 0.4
# An effect that does not vary must explain this share of the held part. Smooth errors do in one dwell of ten.
_SHARE_OF_HELD = 0.7
_CREDIT_MARGIN = 1.5  # a drift within `memory` is measured on a grid, and falls short by up to a third
_LEAST_MISFIT = 0.02  # of the echo, before a fit with no next target is tried with such an effect
# A neighbour with its own waveform has (K - M) / M times as much in the free pulses as in the held. With under a
# quarter of that, or under half of its gain, it owes its place to what is held, and is judged there.
_LEAST_FREE_SHARE = 0.25


class Requests(NamedTuple):
    """Where a row should be fitted again."""

    effects: np.ndarray  # (rows, effects) float64, the score of each effect that should be freed; else 0
    is_uneven: np.ndarray  # (rows,) bool, whether its pulses may differ in their noise
    over_noise: np.ndarray  # (rows,) int64, the fit that shows it: the last that is more than noise, or the first


class _Room(NamedTuple):
    ray: Ray
    pulses: Matrix  # (K, N), scaled so that the row has unit energy
    scores: ScoreRoom
    comparison: ComparisonRoom
    held: Matrix  # (N, depth)
    small: Matrix
    exposures: Matrix  # (depth, 1)
    expected: Matrix  # (K, 1)


class _Rows(NamedTuple):
    """The rows in the lanes."""

    first: int
    pulses: Lanes
    known_noise: Lanes
    along_noise: Lanes
    dimensions: int  # of the bank


class _Level(NamedTuple):
    """What one fit leaves in the bank."""

    left: Lanes
    held: Lanes
    noise: Lanes  # in one sample; 0 if there is no free pulse to measure it on


class _Thresholds(NamedTuple):
    whole: Lanes  # as an energy; the others are as in `Thresholds.table`
    own_waveform: Lanes
    shared_waveform: Lanes
    one_pulse: Lanes


class _Step(NamedTuple):
    margin: Lanes  # about how much less energy the new target could remove and still pass; negative if it fails
    log_ratio: Lanes  # as in `Comparison`, summed since the last step that passed
    lifts: Mask  # whether it fails, but together with the step before shows that the count was too low
    is_explained: Mask  # whether errors or an effect account for most of the gain
    explained: Lanes  # the energy that the effects account for
    noise: Lanes
    disturbance: Lanes  # the energy that moves the known targets' directions, if the step fails


@part
def _noise_in_free(rows: _Rows, left: Lanes, held: Lanes, waveforms: int, targets: int, otherwise: Lanes) -> Lanes:
    free = rows.pulses - rows.along_noise * waveforms
    measured = larger((left - held) / (free * max(rows.dimensions - targets, 1)), LEAST_RESIDUAL / rows.pulses)
    return where(rows.known_noise > 0.0, rows.known_noise, where(free > 0.5, measured, otherwise))


@part
def _thresholds(orders: Orders, limits: Thresholds, first_row: int, targets: int, counts: Lanes) -> _Thresholds:
    whole = own = shared = one = lanes(0.0)
    for lane in range(LANES):
        row = min(first_row + lane, len(limits.kinds) - 1)
        place, kind = place_of(orders, row, targets, int(counts[lane])), limits.kinds[row]
        leakage = limits.leakage[int(orders.least_seen[row, targets] < limits.nulled)]
        whole = with_lane(whole, lane, needed_over_noise(orders, limits, row, targets, place))
        own = with_lane(own, lane, limits.table[kind, OWN_WAVEFORM, targets - 1, place] * leakage)
        shared = with_lane(shared, lane, limits.table[kind, SHARED_WAVEFORM, targets - 1, place])
        one = with_lane(one, lane, limits.table[kind, ONE_PULSE, targets - 1, place])
    return _Thresholds(whole, own, shared, one)


@part
def _try_effects(
    model: Model,
    layout: Layout,
    rows: _Rows,
    fit: Residuals,
    targets: int,
    level: _Level,
    gain: Lanes,
    asking: Mask,
    room: _Room,
    requests: Requests,
) -> tuple[Lanes, Lanes]:
    """The free energy that the effects account for beyond chance, and their leak.

    Asks for those that may explain the next `gain`.
    """
    explained, leak, effects, noise = lanes(0.0), lanes(0.0), model.effects, level.noise
    least = noise * rows.along_noise * (_SIGNIFICANT + targets - 1) + FAINTEST
    has_misfit = level.held - noise * rows.along_noise * ((rows.dimensions - targets) * targets) > least
    for effect in range(len(effects.first)):
        if effects.first[effect] == len(effects.effect):
            continue
        if effects.varies_with[effects.first[effect]] != NOTHING:
            found = score(model, room.ray, layout, fit, targets, effect, rows.pulses, noise, room.scores)
            explained += larger(found.energy - found.unknowns * noise * 0.5, 0.0)
            leak += found.leak
            is_asked = asking & (found.energy > larger(gain * _SHARE_OF_GAIN, least))
        elif any_lane(asking & has_misfit):
            found = score(model, room.ray, layout, fit, targets, effect, rows.pulses, noise, room.scores)
            is_asked = asking & has_misfit & (found.energy > larger(level.held * _SHARE_OF_HELD, least))
        else:
            continue
        scatter(requests.effects[:, effect], rows.first, found.energy, is_asked)
    return explained, leak


@part
def _store(
    orders: Orders, limits: Thresholds, rows: _Rows, chosen: Mask, targets: int, level: _Level, room: _Room, out: Fits
) -> None:
    """Makes the fit of `targets` the result of the chosen rows. `out.mismatch` may be raised afterwards."""
    left, followers = gather(orders.left, rows.first, targets), rows.along_noise * targets
    mismatch = larger(level.held / max(rows.dimensions - targets, 1) - level.noise * followers, 0.0)
    unexplained = doubts.unexplained_share(
        left, mismatch, level.noise, rows.known_noise > 0.0, rows.pulses, followers, limits.dimensions, targets
    )
    # With no free pulse, the errors are part of the noise.
    noise = where(
        level.noise > 0.0, level.noise, larger(left, LEAST_RESIDUAL) / (rows.pulses * (limits.dimensions - targets))
    )
    scatter(out.noise, rows.first, noise, chosen)
    scatter(out.mismatch, rows.first, where(level.noise > 0.0, mismatch, 0.0), chosen)
    scatter(out.unexplained, rows.first, unexplained, chosen)
    for target in range(targets):
        scatter(out.exposures[:, target], rows.first, smaller(room.exposures[target, 0], 1.0), chosen)


@part
def _raise_mismatch(rows: _Rows, chosen: Mask, errors: Lanes, out: Fits) -> None:
    """Smooth errors move a direction by more than the residual's mean shows."""
    beyond = errors - gather(out.noise, rows.first, 0) * rows.along_noise
    scatter(out.mismatch, rows.first, larger(beyond, gather(out.mismatch, rows.first, 0)), chosen)


@part
def _show_step(orders: Orders, limits: Thresholds, row: int, targets: int, needed: float, out: Fits) -> None:
    """The step's gain and what it had to exceed, over what the targets leave in one dimension."""
    unit = max(orders.left[row, targets] / (limits.dimensions - targets), LEAST_RESIDUAL)
    gain = orders.left[row, targets - 1] - orders.left[row, targets]
    out.statistics[row, targets - 1] = min(max(gain / unit, 0.0), _LARGEST_SHOWN)
    out.thresholds[row, targets - 1] = min(needed / unit, _LARGEST_SHOWN)


@part
def take_order(orders: Orders, row: int, count: int, out: Fits) -> None:
    """Copies the fit of `count` targets."""
    unknowns = count * (out.covariance.shape[1] // out.powers.shape[1])
    out.counts[row], out.left[row] = count, max(orders.left[row, count], LEAST_RESIDUAL)
    out.cancellation[row] = orders.cancellation[row, count]
    for target in range(count):
        out.powers[row, target] = orders.powers[row, count - 1, target]
        for axis in range(2):
            out.directions[row, target, axis] = orders.unknowns[row, count - 1, target, axis]
    for one in range(unknowns):
        for other in range(unknowns):
            out.covariance[row, one, other] = orders.covariance[row, count - 1, one, other]


@part
def _finish(
    orders: Orders, limits: Thresholds, row: int, judged: int, count: int, explained: float, hidden: float, out: Fits
) -> None:
    """Completes one row, of whose steps `judged` are shown already. `explained` is of the step after the count."""
    depth, pulses, missed = out.powers.shape[1], limits.pulses[row], hidden
    take_order(orders, row, count, out)
    if judged <= count < orders.fitted[row]:
        needed = needed_over_noise(orders, limits, row, count + 1, place_of(orders, row, count + 1, count))
        _show_step(orders, limits, row, count + 1, needed, out)
    for step in range(min(count + 1, orders.fitted[row]), depth + 1):
        out.statistics[row, step] = out.thresholds[row, step] = np.nan
    if 0 < count < orders.fitted[row] and pulses > 1:  # a target may have been given up to the array's errors
        gain = orders.left[row, count] - orders.left[row, count + 1] - explained
        least = limits.table[limits.kinds[row], WHOLE, count, EMPTY] * orders.left[row, count + 1]
        if gain * (limits.dimensions - count - 1) > least:
            missed = max(missed, gain)
    is_blind = pulses <= 1 and limits.known_noise[row] == 0
    if count == 0:  # a strong echo that no direction explains can fail to count at all, and that too is a poor fit
        out.noise[row], out.mismatch[row] = limits.known_noise[row] or 1 / (limits.dimensions * pulses), 0.0
        out.unexplained[row] *= not is_blind
    else:
        missed = (hidden if count == depth else missed) / max(1 - orders.left[row, count], LEAST_RESIDUAL)
    # On a small array a fit absorbs much of any error, so less is left to show it.
    unabsorbed = 1 - (2 + out.covariance.shape[1] // depth) / (2 * limits.dimensions)
    most = (doubts.POOR_SHARE_OF_ONE_PULSE if is_blind else doubts.POOR_SHARE) * unabsorbed**2
    out.is_poor[row] = out.unexplained[row] > most or missed > doubts.POOR_SHARE


@part
def _load(beams: np.ndarray, outside: np.ndarray, first_row: int, pulses: Matrix) -> Lanes:
    """Returns the rows' energy in the beams' units."""
    whole = larger(
        energy(load_pulses(beams, first_row, np.int64(0), beams.shape[1], pulses)) + gather(outside, first_row, 0), TINY
    )
    scale(pulses, 1.0 / sqrt(whole))
    return whole


@part
def _store_leading(rows: _Rows, chosen: Mask, fit: Residuals, whole: Lanes, room: _Room, out: Fits) -> None:
    leading, size = along(room.pulses, block(fit.basis, 0, 0, fit.basis.shape[0], 1), room.held), sqrt(whole)
    for beam in range(leading.shape[0]):
        scatter(out.leading[:, 2 * beam], rows.first, real(leading[beam, 0]) * size, chosen)
        scatter(out.leading[:, 2 * beam + 1], rows.first, real(leading[beam, 0] * -1j) * size, chosen)


@part
def _judge(
    model: Model,
    errors: ErrorModes,
    layout: Layout,
    limits: Thresholds,
    rows: _Rows,
    fewer: Residuals,
    more: Residuals,
    known: int,
    before: _Level,
    left: Lanes,
    needed: _Thresholds,
    earlier: _Step,
    masks: tuple[Mask, Mask],
    room: _Room,
    requests: Requests,
) -> _Step:
    """The step from `known` targets to one more, which leave `left`.

    `earlier` holds the steps that failed since the last that passed. `masks` are the
    lanes to judge, and those of them whose count so far is `known`.
    """
    wanted, asking = masks
    after = along(more.left, block(fewer.basis, 0, 0, fewer.basis.shape[0], known), room.held)
    held, gain = energy(after), before.left - left
    noise = _noise_in_free(rows, left, held, known, known + 1, before.noise)
    level = _Level(before.left, before.held, noise)
    find_slopes(model, room.ray, known, fewer)
    explained, leak = _try_effects(model, layout, rows, fewer, known, level, gain, asking, room, requests)
    explained += leak + gather(limits.credit, rows.first, 0) * _CREDIT_MARGIN

    free, held_gain = rows.pulses - rows.along_noise * known, before.held - held
    own_gain = gain - held_gain - explained
    least = larger(needed.own_waveform * noise * free, held_gain * smaller(free * (_LEAST_FREE_SHARE / known), 1.0))
    # After a step that errors or an effect explained, a further target would bring that ghost into the count.
    own_margin = where((free > 0.5) & ~earlier.is_explained, own_gain - least, -np.inf)
    is_explained = earlier.is_explained | (own_gain < gain * 0.5)
    # What leaks from an effect has no waveform of its own, so one pulse's share of it is in the held part too.
    floor, worst = noise * rows.along_noise * limits.leakage[0] + leak / rows.pulses, limits.worst_errors
    # An effect that is not fitted moves the echo's centre from dwell to dwell.
    wander = (explained - leak) * 2.0 / rows.pulses
    # A gain in the held part that noise alone could make cannot beat the errors either.
    over_noise, has_failed = held_gain - needed.one_pulse * floor, wanted & ~(own_margin > 0.0)
    if (known + 1) * (2 + model.steering.axes) > 2 * rows.dimensions:  # so many can mimic any one snapshot
        over_noise = smaller(over_noise, -noise - TINY)
    undecided = has_failed & (over_noise > 0.0)
    margin = where(has_failed, larger(smaller(over_noise, 0.0), own_margin), own_margin)
    # Such a target gains nothing there, and still costs the unlikeliness of its direction and amplitude.
    log_ratio = earlier.log_ratio - where(undecided, 0.0, needed.one_pulse * 2.0)
    if not any_lane(undecided):
        return _Step(margin, log_ratio, undecided, is_explained, explained, noise, floor + wander)
    find_slopes(model, room.ray, known + 1, more)
    found = compare(
        model, room.ray, errors, fewer, more, after, floor, rows.dimensions, worst, undecided, room.comparison
    )
    log_ratio, variance = log_ratio + where(undecided, found.log_ratio, 0.0), found.more_errors
    # Where errors would be lost in the noise, the Bayes factor is too strict, and the exact test for noise takes over.
    by_noise = found.faintness * found.faintness
    against_noise = smaller(held_gain / variance - needed.one_pulse, needed.one_pulse)
    summed = (log_ratio - needed.shared_waveform) * (1.0 - by_noise) + against_noise * by_noise
    # A target must also be likelier than the fit before it, if that one was nearly counted.
    alone = summed - larger(earlier.log_ratio, 0.0) * (1.0 - by_noise)
    margin = where(undecided, larger(alone * variance, own_margin), margin)
    lifts, disturbance = undecided & (summed > 0.0) & ~(margin > 0.0), where(undecided, found.fewer_errors, floor)
    return _Step(margin, log_ratio, lifts, is_explained, explained, noise, disturbance + wander)


@part
def _count(
    model: Model,
    errors: ErrorModes,
    layout: Layout,
    limits: Thresholds,
    orders: Orders,
    rows: _Rows,
    present: Mask,
    whole: Lanes,
    fewer: Residuals,
    more: Residuals,
    room: _Room,
    out: Fits,
    requests: Requests,
) -> None:
    """Goes up the fits of the rows in the lanes."""
    zero, none, bank = lanes(0.0), present & ~present, room.pulses.shape[1]
    judged, counts, explained, is_uneven, is_mimicked = zero, zero, zero, none, none
    for lane in range(LANES):
        if present[lane]:
            judged = with_lane(judged, lane, max(count_over_noise(orders, limits, rows.first + lane), 1))
    level, step, targets = _Level(zero, zero, zero), _Step(zero, zero, none, none, zero, zero, zero), np.int64(0)
    while any_lane(judged > targets):
        fewer, more, wanted, targets = more, fewer, judged > targets, targets + 1
        recall(orders, rows.first, targets, more.unknowns)
        left = find_residuals(model, room.ray, room.pulses, layout, targets, more)
        gain = gather(orders.left, rows.first, targets - 1) - gather(orders.left, rows.first, targets)
        thresholds = _thresholds(orders, limits, rows.first, targets, counts)
        needed = thresholds.whole
        is_next, is_first = wanted & (counts > targets - 1.5), wanted & (counts < 0.5) & (gain > needed)
        if targets == 1:
            _store_leading(rows, present, more, whole, room, out)
            is_mimicked = doubts.may_be_mimicked(more.by_pulse)
        else:
            masks = wanted, is_next | (wanted & (counts < 0.5))
            step = _judge(
                model,
                errors,
                layout,
                limits,
                rows,
                fewer,
                more,
                targets - 1,
                level,
                left,
                thresholds,
                step,
                masks,
                room,
                requests,
            )
            needed, explained = larger(gain - step.margin, needed), where(is_next, step.explained, explained)
        passed, is_lifted = wanted & (gain > needed), step.lifts & (counts > 0.5) & ~is_next
        if any_lane(is_lifted):
            exposures(fewer, targets - 1, room.small, room.exposures)
            _store(orders, limits, rows, is_lifted, targets - 1, level, room, out)
            counts = where(is_lifted, targets - 1, counts)
        for lane in range(LANES):
            if wanted[lane]:
                _show_step(orders, limits, rows.first + lane, targets, needed[lane], out)
            if is_first[lane] and not passed[lane]:  # there is something, if not so many
                out.thresholds[rows.first + lane, 0] = out.statistics[rows.first + lane, 0] * 0.999
            if is_lifted[lane]:
                out.thresholds[rows.first + lane, targets - 2] = out.statistics[rows.first + lane, targets - 2] * 0.999
        _raise_mismatch(rows, is_next & ~passed & (step.disturbance > 0.0), step.disturbance, out)

        held = energy(block(more.held, 0, 0, bank, targets))
        level = _Level(left, held, _noise_in_free(rows, left, held, targets, targets, step.noise))
        stored = passed if targets > 1 else present
        exposures(more, targets, room.small, room.exposures)
        _store(orders, limits, rows, stored, targets, level, room, out)
        is_last = wanted & (judged < targets + 0.5)
        if any_lane(is_last):
            is_uneven |= is_last & doubts.may_be_uneven(more, targets, left, room.expected)
        is_misfit = passed & is_last & (gather(out.unexplained, rows.first, 0) > _LEAST_MISFIT)
        if any_lane(is_misfit):
            find_slopes(model, room.ray, targets, more)
            _try_effects(model, layout, rows, more, targets, level, lanes(np.inf), is_misfit, room, requests)
        counts, explained = where(passed, targets, where(is_first, 1.0, counts)), where(passed, 0.0, explained)
        # A far target that the errors could have made is a spur, and no later step may bring it into the count.
        is_spur = (gather(orders.is_near, rows.first, targets) < 0.5) & (gain < limits.worst_errors * 0.5)
        log_ratio = where(passed | is_lifted, 0.0, where(is_spur & (counts > 0.5), -_LARGEST_SHOWN, step.log_ratio))
        step = _Step(zero, log_ratio, none, step.is_explained & ~passed, zero, step.noise, zero)

    observations, hidden = room.pulses.shape[0], zero
    is_uneven |= (is_mimicked & (judged > 1.5)) | doubts.has_blanks(room.pulses, smaller(rows.pulses, observations))
    is_ample = (rows.pulses >= 2.0 * bank) & (rows.pulses >= 0.7 * observations)
    if bank <= min(doubts.MOST_CROWDED_BEAMS, limits.dimensions) and any_lane(is_ample):
        trace, has_leverage = doubts.whitened_extremes(room.pulses, room.small)
        is_uneven |= is_ample & has_leverage
        for lane in range(LANES):
            if present[lane] and is_ample[lane]:
                order = max(int(counts[lane]), 1)
                found = doubts.hidden_energy(
                    trace, lanes(orders.left[rows.first + lane, order]), rows.pulses, bank, order
                )
                hidden = with_lane(hidden, lane, found[lane])
    for lane in range(LANES):
        if present[lane]:
            row = rows.first + lane
            requests.over_noise[row] = int(judged[lane])
            requests.is_uneven[row] = is_uneven[lane] and layout.ordered_by == TIME
            _finish(orders, limits, row, int(judged[lane]), int(counts[lane]), explained[lane], hidden[lane], out)
            out.leading_noise[row] = out.noise[row] * limits.along_noise[row] * whole[lane]


@kernel
def count_rows(
    scratch: np.ndarray,
    model: Model,
    errors: ErrorModes,
    beams: np.ndarray,
    outside: np.ndarray,
    layout: Layout,
    limits: Thresholds,
    orders: Orders,
    start: int,
    stop: int,
    out: Fits,
    requests: Requests,
) -> None:
    """Fills `out` and `requests` for the rows from `start` to `stop`. The model's steering is complex."""
    depth, count, bank = orders.unknowns.shape[1], beams.shape[1], beams.shape[2] // 2
    fewer, more = allocate_residuals(scratch, model, count, depth), allocate_residuals(scratch, model, count, depth)
    room = _Room(
        allocate_ray(scratch, model.steering, len(model.effects.effect)),
        allocate(scratch, count, bank, 0j),
        allocate_scores(scratch, model, count, depth),
        allocate_comparison(scratch, model, errors, count, depth),
        allocate(scratch, bank, depth, 0j),
        allocate(scratch, doubts.MOST_CROWDED_BEAMS + 1, doubts.MOST_CROWDED_BEAMS, 0j),
        allocate(scratch, depth, 1, 0.0),
        allocate(scratch, count, 1, 0.0),
    )
    if not has_room(scratch):
        return
    for first_row in range(start, stop, LANES):
        load_priors(model.effects, first_row, room.ray)
        rows = _Rows(
            first_row,
            gather(limits.pulses, first_row, 0),
            gather(limits.known_noise, first_row, 0),
            gather(limits.along_noise, first_row, 0),
            min(bank, limits.dimensions),
        )
        whole, present = _load(beams, outside, first_row, room.pulses), lanes_before(stop - first_row)
        _count(model, errors, layout, limits, orders, rows, present, whole, fewer, more, room, out, requests)
