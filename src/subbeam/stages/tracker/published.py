"""Runs `classic` or `grid` for 1, 2, ... targets, until the published test is satisfied.

The fits of `newton` stand in for the ordinary beam that gives the coarse direction, and measure the noise where it is
not given. A row that they find empty, or that has too few pulses for the method, is left to them.
"""

from dataclasses import replace

import numpy as np

from subbeam.arrays.sector import Sector
from subbeam.core.beams import BeamBlock, Fits, Response
from subbeam.core.settings import Settings
from subbeam.detection import published as tests
from subbeam.detection.glrt import RESIDUAL, STATISTIC, THRESHOLD, OrderTest, empty_fits
from subbeam.detection.model_order import Decisions, select_orders
from subbeam.simd.matrices import SCRATCH
from subbeam.simd.threads import share_rows
from subbeam.stages.tracker.assess import assess
from subbeam.stages.tracker.classic import Rows, recipe_for, track
from subbeam.stages.tracker.evidence import Evidence, energies
from subbeam.stages.tracker.grid import grid_offsets, search_grid
from subbeam.stages.tracker.model import Model, in_plane, responses, steering_for
from subbeam.stages.tracker.newton import fit_newton


def transformed(response: Response, colouring: np.ndarray) -> Response:
    weights = colouring @ response.dense_weights()
    beams, nodes = weights.shape
    starts, indices = np.arange(beams + 1) * nodes, np.tile(np.arange(nodes), beams)
    return replace(response, starts=starts, indices=indices, weights=weights.ravel())


def _good_first(beams: np.ndarray) -> np.ndarray:
    order = np.argsort(~beams[:, 1:].any(axis=2), axis=1, kind="stable")
    return np.concatenate([beams[:, :1], np.take_along_axis(beams[:, 1:], order[..., None], axis=1)], axis=1)


class _Run:
    """One block's rows that are still undecided."""

    def __init__(self, sector: Sector, settings: Settings, model: Model, block: BeamBlock, depth: int) -> None:
        self._sector, self._settings, self._model, self._depth = sector, settings, model, depth
        self._colouring, self._response = block.colouring, block.response
        if block.colouring is not None:
            self._response = transformed(block.response, block.colouring)
        self._steering = steering_for(self._response)
        self._look = settings.look or block.dwells.look

    def rows(self, evidence: Evidence, chosen: np.ndarray, peaks: np.ndarray, noise: np.ndarray) -> Rows:
        settings, beams, good = self._settings, evidence.beams[chosen], evidence.pulses[chosen]
        noise = noise[chosen] * energies(beams[:, 1:])
        if (good < beams.shape[1] - 1).any():
            beams = _good_first(beams)
        if self._colouring is not None:
            beams = (beams @ self._colouring.T).astype(np.complex64)
        coarse = in_plane(peaks[chosen])
        if self._look is not None:
            look = np.array(self._look) * [1, self._sector.axes - 1]
            coarse[np.linalg.norm(coarse - look, axis=1) <= self._sector.array.beamwidth / 2] = look
        steps = np.minimum(good - settings.pulses_set_aside, settings.steps or np.inf)
        return Rows(beams.view(np.float32), coarse, steps, noise)

    def directions(self, rows: Rows, targets: int) -> np.ndarray:
        """(rows, targets, 2)."""
        settings, axes, beamwidth = self._settings, self._sector.axes, self._sector.array.beamwidth
        found = np.zeros((len(rows.steps), targets, 2))
        if settings.method == "grid":
            offsets = grid_offsets(axes, settings.grid_step_bw, self._depth) * beamwidth
            inputs = self._steering, self._response.is_real, offsets, rows, found
            share_rows(settings.threads, len(found), lambda some: search_grid(*inputs, some))
        else:
            steering = steering_for(self._response, signs_only=settings.difference_beam == "sign")
            tracked = steering, self._model.grid, recipe_for(settings, targets, axes, beamwidth), rows, found
            share_rows(settings.threads, len(found), lambda some: SCRATCH.run(track, *tracked, some.start, some.stop))
        return found

    def assessed(self, rows: Rows, found: np.ndarray) -> Fits:
        """The error bars hold both the best fit's error and how far the method stopped from that fit."""
        (count, targets, _), axes = found.shape, self._sector.axes
        results, misses = empty_fits(count, self._depth, axes), np.empty((count, targets * axes))
        SCRATCH.run(assess, self._steering, self._model.grid, rows.beams, np.zeros((count, 2)), found, results, misses)
        misses = np.clip(np.nan_to_num(misses), -self._sector.beamwidth, self._sector.beamwidth)
        misses *= np.sqrt(energies(rows.beams[:, 1:]) / rows.noise)[:, None]
        results.covariance[:, targets - 1, : targets * axes, : targets * axes] += misses[:, :, None] * misses[:, None]
        return results

    def tested(self, rows: Rows, good: np.ndarray, found: np.ndarray, test: OrderTest) -> tuple[np.ndarray, np.ndarray]:
        """The statistic and its threshold, from the last good pulses."""
        settings, (count, targets, _), axes = self._settings, found.shape, self._sector.axes
        pulses, alpha, spare = settings.test_pulses, settings.alpha, test.dimensions - targets
        last = good.astype(int)[:, None] - np.arange(pulses)
        fresh = rows.beams.view(np.complex64)[np.arange(count)[:, None], last].astype(complex)
        if settings.test == "mean":
            left = self._least_left(fresh.sum(axis=1) / np.sqrt(pulses), targets, test)
            return left / rows.noise, tests.chi_square(alpha, max(spare - axes * targets / 2, 0.5), 1)
        vectors = responses(self._response, found[..., :axes].reshape(-1, axes)).T.reshape(count, targets, -1)
        spans = np.linalg.qr(vectors.swapaxes(1, 2))[0]
        statistic = energies(fresh - fresh @ spans.conj() @ spans.swapaxes(1, 2)) / (pulses * rows.noise)
        if self._colouring is not None:
            return statistic, tests.coloured(alpha, spans, self._colouring @ self._colouring.conj().T, pulses)
        if settings.test == "chi-square":
            return statistic, tests.chi_square(alpha, spare, pulses)
        return statistic, tests.normal(alpha, spare, spare, pulses)

    def _least_left(self, snapshots: np.ndarray, targets: int, test: OrderTest) -> np.ndarray:
        """The test on the mean snapshot counts the directions as fitted to that snapshot, so here they are."""
        ones, beams = np.ones(len(snapshots)), np.repeat(snapshots.astype(np.complex64)[:, None], 2, axis=1)
        evidence = Evidence(beams, np.zeros((len(ones), 2)), ones, ones, 0 * ones, ones, ones, ones < 0)
        always = OrderTest(
            np.full((1, 2, targets, 3), 1e-9),
            np.zeros(len(ones), np.int64),
            ones,
            0 * ones,
            ones,
            test.dimensions,
            test.axes,
            np.inf,
        )
        results = fit_newton(self._model, evidence, always, targets, self._settings.threads)
        return results.orders[np.arange(len(ones)), results.fitted, RESIDUAL] * energies(snapshots)


def _test_for_none(settings: Settings, evidence: Evidence, test: OrderTest, first: Decisions) -> np.ndarray:
    """(2, rows): the statistic and threshold for no target. A given noise power allows the chi-square test."""
    if settings.noise_power is None:
        statistic, threshold = first.statistics[:, 0], first.thresholds[:, 0]
        return np.array([statistic, np.where(first.counts > 0, np.minimum(threshold, statistic * 0.999), np.inf)])
    threshold = tests.chi_square(settings.false_alarm, test.dimensions, evidence.pulses)
    return np.array([1 / (evidence.known_noise * evidence.pulses), threshold])


def refit_as_published(
    sector: Sector,
    settings: Settings,
    model: Model,
    block: BeamBlock,
    evidence: Evidence,
    test: OrderTest,
    results: Fits,
) -> Evidence:
    """Replaces `newton`'s fits in `results`. Returns `evidence` with the noise that the test assumed."""
    depth, orders = results.directions.shape[1], results.orders
    first = Decisions.make(len(orders), depth)
    select_orders(orders, results.fitted, test, sector.axes, first)
    statistic, threshold = _test_for_none(settings, evidence, test, first)
    taken = (evidence.pulses > settings.pulses_set_aside) & (threshold < np.inf)
    orders[taken, 0, STATISTIC], orders[taken, 0, THRESHOLD] = statistic[taken], threshold[taken]
    results.fitted[taken] = 0
    known_noise, energy = np.where(taken, first.noise, evidence.known_noise), evidence.energy.copy()

    run, chosen = _Run(sector, settings, model, block, depth), np.flatnonzero(taken & (statistic > threshold))
    rows = run.rows(evidence, chosen, results.directions[:, 0, : sector.axes], first.noise)
    # Unwhitened beams hold more energy than the whitened ones, and the fits are shares of theirs.
    shares = rows.noise / np.maximum(energies(rows.beams[:, 1:]), 1e-300)
    energy[chosen] *= known_noise[chosen] / shares
    known_noise[chosen] = shares
    for targets in range(1, depth + 1):
        if not len(chosen):
            break
        found = run.directions(rows, targets)
        new = run.assessed(rows, found)
        step = new.orders[:, targets]
        step[:, STATISTIC], step[:, THRESHOLD] = run.tested(rows, evidence.pulses[chosen], found, test)
        orders[chosen, targets], results.fitted[chosen] = step, targets
        for key in ("directions", "powers", "coherent_energies", "covariance"):
            getattr(results, key)[chosen, targets - 1] = getattr(new, key)[:, targets - 1]
        going = step[:, STATISTIC] > step[:, THRESHOLD]
        chosen, rows = chosen[going], Rows(*(column[going] for column in rows))
    return evidence._replace(known_noise=known_noise, energy=energy)
