"""Runs `classic` or `grid` for 1, 2, ... targets, until the published test is satisfied.

The fits of `newton` stand in for the ordinary beam that gives the coarse direction, and measure the noise where it is
not given. A row that they find empty, or that has too few pulses for the method, is left to them.
"""

import numpy as np

from subbeam.core.beams import BeamBlock, Fits
from subbeam.core.settings import Settings
from subbeam.estimate.doubts import POOR_SHARE
from subbeam.estimate.evidence import Evidence, arranged, energies, some_rows
from subbeam.estimate.fit import Model
from subbeam.estimate.limits import LEAST_RESIDUAL, TESTS, Thresholds, live_channels
from subbeam.estimate.orders import Orders
from subbeam.estimate.published import thresholds as tests
from subbeam.estimate.published.assess import assess
from subbeam.estimate.published.classic import Rows, recipe_for, track
from subbeam.estimate.published.grid import grid_offsets, search_grid
from subbeam.estimate.workspace import Counted, Workspace
from subbeam.model.effect import NOTHING
from subbeam.model.effects import laid_out
from subbeam.model.response import responses, steering_for, transformed
from subbeam.simd.matrices import SCRATCH
from subbeam.simd.threads import share_rows

_SIGNIFICANT_SIGMAS = 5.0
_NO_EFFECTS = laid_out({}, 1, ())


def _good_first(beams: np.ndarray) -> np.ndarray:
    order = np.argsort(~beams.any(axis=2), axis=1, kind="stable")
    return np.take_along_axis(beams, order[..., None], axis=1)


class _Run:
    """One block's rows that are still undecided."""

    def __init__(self, workspace: Workspace, settings: Settings, block: BeamBlock, depth: int) -> None:
        self._workspace, self._sector, self._settings, self._depth = workspace, workspace.sector, settings, depth
        self._colouring, self._response = block.colouring, workspace.response
        if block.colouring is not None:
            self._response = transformed(workspace.response, block.colouring)
        self._model = Model(steering_for(self._sector, self._response), _NO_EFFECTS, workspace.region)
        self._look, self._dimensions = settings.look or block.dwells.look, live_channels(self._sector.array)

    def rows(self, evidence: Evidence, peaks: np.ndarray, noise: np.ndarray) -> Rows:
        settings, beams, coarse = self._settings, evidence.beams, peaks.copy()
        noise = noise * energies(beams)
        if (evidence.pulses < beams.shape[1]).any():
            beams = _good_first(beams)
        if self._colouring is not None:
            beams = (beams @ self._colouring.T).astype(np.complex64)
        if self._look is not None:
            look = np.array(self._look) * [1, self._sector.axes - 1]
            coarse[np.linalg.norm(coarse - look, axis=1) <= self._sector.array.beamwidth / 2] = look
        steps = np.minimum(evidence.pulses - settings.pulses_set_aside, settings.steps or np.inf)
        return Rows(beams.view(np.float32), coarse, steps, noise)

    def directions(self, rows: Rows, targets: int) -> np.ndarray:
        """(rows, targets, 2)."""
        settings, axes, beamwidth = self._settings, self._sector.axes, self._sector.array.beamwidth
        found = np.zeros((len(rows.steps), targets, 2))
        if settings.method == "grid":
            offsets = grid_offsets(axes, settings.grid_step_bw, self._depth) * beamwidth
            inputs = self._model.steering, self._response.is_real, offsets, rows, found
            share_rows(settings.threads, len(found), lambda some: search_grid(*inputs, some))
        else:
            steering = steering_for(self._sector, self._response, signs_only=settings.difference_beam == "sign")
            recipe = recipe_for(settings, targets, axes, beamwidth)
            tracked = self._model._replace(steering=steering), self._workspace.grid.beams, recipe, rows, found
            share_rows(settings.threads, len(found), lambda some: SCRATCH.run(track, *tracked, some.start, some.stop))
        return found

    def assess(self, rows: Rows, found: np.ndarray, chosen: np.ndarray, fits: Fits) -> None:
        """Puts `found` into the `chosen` rows. The error bars include its distance from the best fit."""
        (count, targets, _), axes = found.shape, self._sector.axes
        orders, misses = Orders.make(count, self._depth, axes, 0), np.empty((count, targets * axes))
        beams, layout = arranged(rows.beams.view(np.complex64), NOTHING, is_spread=False)
        inputs = beams.view(np.float32), np.zeros(count), layout, found
        SCRATCH.run(assess, self._model, self._workspace.grid.beams, *inputs, orders, misses)
        misses = np.clip(np.nan_to_num(misses), -self._sector.beamwidth, self._sector.beamwidth)
        misses *= np.sqrt(energies(rows.beams) / rows.noise)[:, None]
        covariance = orders.covariance[:, targets - 1]
        covariance[:, : targets * axes, : targets * axes] += misses[:, :, None] * misses[:, None]
        fits.counts[chosen], fits.left[chosen] = targets, np.maximum(orders.left[:, targets], LEAST_RESIDUAL)
        fits.directions[chosen], fits.covariance[chosen] = orders.unknowns[:, targets - 1], covariance
        fits.powers[chosen], fits.cancellation[chosen] = orders.powers[:, targets - 1], orders.cancellation[:, targets]

    def tested(self, rows: Rows, good: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The statistic and its threshold, from the last good pulses."""
        settings, (count, targets, _), axes = self._settings, found.shape, self._sector.axes
        pulses, alpha, spare = settings.test_pulses, settings.alpha, self._dimensions - targets
        last = good.astype(int)[:, None] - 1 - np.arange(pulses)
        fresh = rows.beams.view(np.complex64)[np.arange(count)[:, None], last].astype(complex)
        if settings.test == "mean":
            left = self._least_left(fresh.sum(axis=1) / np.sqrt(pulses), targets)
            return left / rows.noise, tests.chi_square(alpha, max(spare - axes * targets / 2, 0.5), 1)
        vectors = responses(self._response, found[..., :axes].reshape(-1, axes)).T.reshape(count, targets, -1)
        spans = np.linalg.qr(vectors.swapaxes(1, 2))[0]
        statistic = energies(fresh - fresh @ spans.conj() @ spans.swapaxes(1, 2)) / (pulses * rows.noise)
        if self._colouring is not None:
            return statistic, tests.coloured(alpha, spans, self._colouring @ self._colouring.conj().T, pulses)
        if settings.test == "chi-square":
            return statistic, tests.chi_square(alpha, spare, pulses)
        return statistic, tests.normal(alpha, spare, spare, pulses)

    def _least_left(self, snapshots: np.ndarray, targets: int) -> np.ndarray:
        """The test on the mean snapshot counts the directions as fitted to that snapshot, so here they are."""
        ones, zeros = np.ones(len(snapshots)), np.zeros(len(snapshots))
        beams, layout = arranged(snapshots.astype(np.complex64)[:, None], NOTHING, is_spread=False)
        evidence = Evidence(beams, zeros, ones, ones, zeros, ones, ones, ones, zeros)
        any_gain, kinds = np.full((1, TESTS, targets, 3), 1e-9), np.zeros(len(ones), np.int64)
        always = Thresholds(any_gain, kinds, ones, zeros, ones, zeros, self._dimensions, 1.0, (1.0, 1.0), 0.0)
        orders = self._workspace.counted(evidence, layout, _NO_EFFECTS, always, self._settings.threads).orders
        return orders.left[np.arange(len(ones)), orders.fitted] * energies(snapshots)


def _test_for_none(settings: Settings, evidence: Evidence, dimensions: int, first: Fits) -> np.ndarray:
    """(2, rows): the statistic and threshold for no target. A given noise power allows the chi-square test."""
    if settings.noise_power is None:
        statistic, threshold = first.statistics[:, 0], first.thresholds[:, 0]
        return np.array([statistic, np.where(first.counts > 0, np.minimum(threshold, statistic * 0.999), np.inf)])
    threshold = tests.chi_square(settings.false_alarm, dimensions, evidence.pulses)
    return np.array([1 / (evidence.known_noise * evidence.pulses), threshold])


def _judge_fit(fits: Fits, rows: np.ndarray, pulses: np.ndarray, dimensions: int, axes: int) -> None:
    """Flags the `rows` that leave far more than the noise that the test assumed."""
    noise, samples = fits.noise[rows], pulses * (dimensions - fits.counts[rows])
    excess, echo = fits.left[rows] - samples * noise, np.maximum(1 - dimensions * pulses * noise, LEAST_RESIDUAL)
    fits.unexplained[rows] = np.where(excess > _SIGNIFICANT_SIGMAS * noise * (np.sqrt(samples) + 1), excess / echo, 0)
    fits.is_poor[rows] = fits.unexplained[rows] > POOR_SHARE * (1 - (2 + axes) / (2 * dimensions)) ** 2


def refit_as_published(
    workspace: Workspace, settings: Settings, block: BeamBlock, evidence: Evidence, first: Counted
) -> Evidence:
    """Replaces `newton`'s fits in `first`. Returns `evidence` with the energy that the fits are shares of."""
    fits, dimensions, energy = first.fits, live_channels(workspace.sector.array), evidence.energy.copy()
    depth = fits.powers.shape[1]
    statistic, threshold = _test_for_none(settings, evidence, dimensions, fits)
    taken = np.flatnonzero((evidence.pulses > settings.pulses_set_aside) & (threshold < np.inf))
    # The error bars hold the tracker's own error, which would be taken for the array's.
    fits.counts[taken], fits.left[taken], fits.mismatch[taken] = 0, 1, 0
    fits.statistics[taken] = fits.thresholds[taken] = np.nan
    fits.statistics[taken, 0], fits.thresholds[taken, 0] = statistic[taken], threshold[taken]

    run, chosen = _Run(workspace, settings, block, depth), taken[(statistic > threshold)[taken]]
    rows = run.rows(some_rows(evidence, chosen), first.orders.unknowns[chosen, 0, 0, :2], fits.noise[chosen])
    # Unwhitened beams hold more energy than the whitened ones, and the fits are shares of theirs.
    shares = rows.noise / np.maximum(energies(rows.beams), 1e-300)
    energy[chosen] *= fits.noise[chosen] / shares
    fits.noise[chosen] = shares
    for targets in range(1, depth + 1):
        if not len(chosen):
            break
        found = run.directions(rows, targets)
        run.assess(rows, found, chosen, fits)
        statistic, threshold = run.tested(rows, evidence.pulses[chosen], found)
        fits.statistics[chosen, targets], fits.thresholds[chosen, targets] = np.minimum(statistic, 1e15), threshold
        chosen, rows = chosen[statistic > threshold], some_rows(rows, statistic > threshold)
    _judge_fit(fits, taken, evidence.pulses[taken], dimensions, workspace.sector.axes)
    return evidence._replace(energy=energy)
