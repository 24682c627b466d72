"""The default method: `newton`'s fits, their review, and a second fit of the rows that held impulses or blanks."""

from typing import NamedTuple, TypeVar

import numpy as np

from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.arrays.sector import Sector
from subbeam.core.beams import BeamBlock, Fits, Response
from subbeam.core.settings import Settings
from subbeam.detection.glrt import OrderTest, empty_fits
from subbeam.detection.plan import depth_for, order_test
from subbeam.detection.thresholds import EMPTY
from subbeam.simd.ahead import compiled_meanwhile
from subbeam.simd.matrices import SCRATCH
from subbeam.simd.threads import share_rows
from subbeam.stages.plane.plan import plane_scan
from subbeam.stages.tracker.evidence import Evidence, energies, thinned
from subbeam.stages.tracker.model import grid_responses, in_plane, model_for
from subbeam.stages.tracker.newton import fit_rows
from subbeam.stages.tracker.review import Review, review_rows
from subbeam.stages.tracker.screen import screen_rows
from subbeam.stages.tracker.wave_descent import Scene
from subbeam.stages.tracker.wavefront import Aperture

Columns = TypeVar("Columns", Evidence, Fits)
# The nearest that a fit may come, and the prior's nearest, as the array's radius over the range.
_NEAREST, _USUAL_NEAREST = 0.6, 0.3
# The first fit, which an impulse spoils, can understate the impulse by this much: a pair at 7 dB under one of 30 dB.
_LEAST_MARGIN = 10.0


def some_rows(columns: Columns, rows: np.ndarray) -> Columns:
    return type(columns)(*(column[rows] for column in columns))


def put_rows(columns: Columns, rows: np.ndarray, new: Columns) -> None:
    for column, values in zip(columns, new, strict=True):
        column[rows] = values


def _aperture(sector: Sector, response: Response) -> Aperture:
    nodes, starts, indices = (
        in_plane(response.nodes),
        response.starts.astype(np.int64),
        response.indices.astype(np.int64),
    )
    weights, transmitters = response.weights.conj(), sector.array.transmitters
    if response.is_real:  # the real part of a wave is the mean of it and that at the opposite node
        indices, weights = (
            np.column_stack([indices, indices + len(nodes)]),
            np.column_stack([weights, weights.conj()]) / 2,
        )
        nodes, starts = np.concatenate([nodes, -nodes]), 2 * starts
    if transmitters is None or len(nodes) != len(transmitters):
        transmitters = np.zeros((0, 2))
    else:
        transmitters = sector.array.phase_sign * (transmitters - transmitters.mean(axis=0))
    return Aperture(nodes, transmitters, starts, indices.ravel(), weights.ravel(), sector.axes)


def _thinned_as_found(evidence: Evidence, review: Review) -> Evidence:
    """With the pulses that are blank left out of the count, and the rest counted for what they are worth."""
    snapshots = evidence.pulses * evidence.redundancy
    if not (thin := (review.live_pulses < snapshots - 0.5) | (review.unevenness > 1)).any():
        return evidence
    live = np.where(thin, np.minimum(review.live_pulses / snapshots, 1), 1)
    return thinned(evidence._replace(pulses=np.maximum(evidence.pulses * live, 1)), review.unevenness)


class Outcome(NamedTuple):
    evidence: Evidence  # as it was fitted in the end
    fits: Fits
    impulses: int


class Estimator:
    """What is worked out once for a sector and a bank."""

    def __init__(self, sector: Sector, response: Response) -> None:
        self.sector, self.model = sector, model_for(sector, response)
        self.plane = plane_scan(sector, response)
        array, grid = sector.array, grid_responses(response, sector).T.astype(complex, order="C")
        points = array.positions if array.elements is None else array.elements
        radius = float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())
        grid /= np.maximum(np.linalg.norm(grid, axis=1, keepdims=True), 1e-30)
        self._scene = Scene(_aperture(sector, response), self.model.region, self.model.points, grid, _NEAREST / radius)
        # Without a range, a target may be as near as a quarter of the far-field distance, 2 D^2.
        self._usual_curvature = min(0.5 / radius**2, _USUAL_NEAREST / radius)

    def curvatures(self, block: BeamBlock) -> np.ndarray:
        """(occupied,) the scale of each row's curvature, in 1 / wavelengths. Its sign is left to the data."""
        range_m, frequency_hz = block.dwells.cell_labels.get("range_m"), self.sector.array.frequency_hz
        if range_m is None or frequency_hz is None:
            return np.full(len(block.survey.occupied), self._usual_curvature)
        range_m = np.abs(range_m[block.survey.occupied % len(range_m)])
        known = np.minimum(
            2 * SPEED_OF_LIGHT_MPS / frequency_hz / np.maximum(range_m, 1e-9), self._scene.most_curvature
        )
        return np.where(np.isnan(range_m), self._usual_curvature, np.maximum(known, 1e-12))

    def fit(self, evidence: Evidence, curvatures: np.ndarray, block: BeamBlock, settings: Settings) -> Outcome:
        test = order_test(self.sector, settings, evidence, block.survey)
        strongest = block.strongest if evidence.beams is block.beams else None
        fits, review = self._reviewed(evidence, curvatures, test, settings, strongest)
        # Fewer pulses change the thresholds, and with them which fits are worth making.
        is_spoiled = (review.impulses > 0) | (review.live_pulses < evidence.pulses * evidence.redundancy - 0.5)
        review.unevenness[is_spoiled] = 1
        evidence = _thinned_as_found(evidence, review)
        if len(rows := np.flatnonzero(is_spoiled)):
            limits = test.limits[test.kinds[rows], :, 0, EMPTY]
            quiet = self._turned_down(some_rows(evidence, rows), review.excess[rows], limits)
            test = order_test(self.sector, settings, quiet, block.survey)
            again, second = self._reviewed(quiet, curvatures[rows], test, settings)
            evidence = Evidence(*(column.copy() for column in evidence))
            put_rows(evidence, rows, _thinned_as_found(quiet, second))
            put_rows(fits, rows, again)
        return Outcome(evidence, fits, int(review.impulses.sum()))

    def _reviewed(
        self,
        evidence: Evidence,
        curvatures: np.ndarray,
        test: OrderTest,
        settings: Settings,
        strongest: np.ndarray | None = None,
    ) -> tuple[Fits, Review]:
        rows, pulses, depth = len(curvatures), evidence.beams.shape[1] - 1, depth_for(self.sector.array, settings)
        found = np.full(rows, np.inf), np.ones(rows), np.zeros(rows, np.int64), np.zeros((rows, pulses), np.float32)
        review, floats = Review(curvatures, evidence.timed, ~evidence.timed, *found), evidence.floats

        fits, model = empty_fits(rows, depth, self.sector.axes), self.model

        def fit_and_screen(some: slice) -> None:
            fit_rows(model, evidence, test, fits, some, self.plane, strongest)
            span = some.start, some.stop
            SCRATCH.run(screen_rows, model.steering, model.grid, floats, test, fits, review.doubtful, span)

        def for_review(some: slice) -> tuple[object, ...]:
            span = some.start, some.stop
            return self._scene, floats, evidence.outside, test, fits, review, np.empty((3, pulses)), span

        def work(some: slice) -> None:
            fit_and_screen(some)
            SCRATCH.run(review_rows, *for_review(some))

        if rows and not review_rows.overloads:  # the review takes about as long to compile as the fit
            with compiled_meanwhile(review_rows, SCRATCH.memory, *for_review(slice(0, 0))):
                fit_and_screen(slice(0, 0))
        if rows:
            share_rows(settings.threads, rows, work)
        return fits, review

    def _turned_down(self, evidence: Evidence, excess: np.ndarray, limits: np.ndarray) -> Evidence:
        """With each impulse so far under the noise that it makes a target only if it would pass as a dwell of its own.

        `limits` is (rows, 2): the thresholds for an empty cell, of the dwell and of one pulse.
        """
        live = evidence.beams[:, 1:].any(axis=2)
        by_pulse = np.zeros(excess.shape)
        by_pulse[live] = excess[np.arange(excess.shape[1]) < live.sum(axis=1, keepdims=True)]
        margin = np.clip(2 * limits[:, 1] / np.maximum((limits[:, 0] - 1) * evidence.pulses, 1e-9), _LEAST_MARGIN, 1e6)
        weights = np.where(by_pulse > 0, 1 / np.maximum(by_pulse * margin[:, None], 1), 1)
        pulses = evidence.beams[:, 1:] * np.sqrt(weights, dtype=np.float32)[..., None]
        sums = (pulses.conj() @ self._scene.grid.T).conj()
        wave = sums[np.arange(len(sums)), :, (np.abs(sums) ** 2).sum(axis=1).argmax(axis=1)]
        wave /= np.maximum(np.linalg.norm(wave, axis=1, keepdims=True), 1e-300)
        beams = np.concatenate([wave.conj()[:, None] @ pulses, pulses], axis=1).astype(np.complex64)
        quiet = live.sum(axis=1) - (by_pulse > 0).sum(axis=1)
        outside = evidence.outside[:, 0] * quiet / (quiet + by_pulse.sum(axis=1))
        kept = (energies(pulses) + outside) / (energies(evidence.beams[:, 1:]) + evidence.outside[:, 0])
        return evidence._replace(
            beams=beams,
            outside=np.column_stack([outside, outside / quiet]),
            pulses=np.maximum(evidence.pulses * quiet / live.sum(axis=1), 1),
            energy=evidence.energy * kept,
            known_noise=evidence.known_noise / kept,
        )
