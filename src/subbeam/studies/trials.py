"""Runs trials through the product's own stages, and scores the reports against the truth.

A trial is one dwell. A draw is a run of trials that share one set of hardware faults and one shift of the targets.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from subbeam.batch.resolver import BLOCK_BYTES
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.estimate.limits import depth_for
from subbeam.reports.table import ReportTable
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator
from subbeam.scenes.sources import place_sources
from subbeam.stages.chain import Chain
from subbeam.studies.plan import Experiment


@dataclass(kw_only=True)
class Tally:
    """The sums over one draw. Errors are in beamwidths, and only from dwells with the right count."""

    scored: int = 0
    right: int = 0
    too_many: int = 0
    measured: int = 0  # right, and with a target
    squares: float = 0.0  # of each dwell's mean square error per axis
    fourth_powers: float = 0.0  # of the squares of the same
    errors: list[list[float]] = field(default_factory=list)  # for each target: dwells, sum along u, sum along v


@dataclass(frozen=True)
class TrialBatch:
    """One task for a worker."""

    experiment: Experiment
    draws: tuple[tuple[int, int], ...]  # each draw's number and trials


def _shifted(scene: Scene, shift_bw: np.ndarray) -> Scene:
    moved = [replace(target, offset_bw=tuple(shift_bw + target.offset_bw)) for target in scene.targets]
    return replace(scene, targets=tuple(moved))


def _seen_axes(experiment: Experiment) -> np.ndarray:
    return np.array([1.0, 0.0 if experiment.array.is_line else 1.0])


def _drawn_scene(experiment: Experiment, draw: int) -> Scene:
    """The draws do not depend on the point, so that neighbouring points differ by their keys and not by chance."""
    random = np.random.default_rng([experiment.seed, experiment.scene.seed, draw])
    scene = replace(experiment.scene, seed=int(random.integers(2**63)))
    return _shifted(scene, experiment.jitter_bw * random.uniform(-1, 1, 2) * _seen_axes(experiment))


def _settings(experiment: Experiment, scene: Scene) -> Settings:
    if not experiment.interference_pulses:
        return experiment.settings
    snapshots = Simulator(scene, experiment.array, targets=False).samples(0, experiment.interference_pulses)
    return replace(experiment.settings, interference=snapshots[:, 0])


def _scored_cells(experiment: Experiment, simulator: Simulator) -> list[int]:
    """The cells with targets. A scene without any measures false alarms, in the cells that do not train whitening."""
    training = set(experiment.settings.interference_cells or ())
    occupied = sorted({target.cell for target in simulator.truth(0)})
    return occupied or [cell for cell in range(experiment.scene.cells) if cell not in training]


def check_experiment(experiment: Experiment) -> None:
    """Raises InputError for whatever would stop a draw or make it pointless."""
    scene, array, settings = experiment.scene, experiment.array, experiment.settings
    simulator = Simulator(scene, array)
    Chain(array, _settings(experiment, scene))
    if max(settings.interference_cells or [0]) >= scene.cells or not _scored_cells(experiment, simulator):
        raise InputError(f"interference_cells must be some, but not all, of the scene's cells 0 to {scene.cells - 1}.")
    count = int(np.bincount([target.cell for target in simulator.truth(0)], minlength=1).max())
    if count > (most := depth_for(array, settings)):
        raise InputError(
            f"targets puts {count} in one cell, but max_targets is {most} on the array {array.name!r}, so the count "
            "could never be right. Remove some, or raise max_targets if the array allows it."
        )
    for corner in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
        try:
            place_sources(_shifted(scene, experiment.jitter_bw * _seen_axes(experiment) * corner), array)
        except InputError:
            raise InputError("jitter_bw can move a target outside the visible region. Lower it.") from None


def _score(tally: Tally, table: ReportTable, simulator: Simulator, cells: list[int]) -> None:
    array, columns = simulator.array, table.columns
    found = np.column_stack([table.target_columns[key] for key in ("u", "v")[: 1 if array.is_line else 2]])
    for cell in cells:
        rows = np.flatnonzero(columns["cell"] == cell)
        truth = simulator.true_directions(columns["first_pulse"][rows] + (columns["pulses"][rows] - 1) / 2, cell)
        count, counts = truth.shape[1], columns["count"][rows]
        tally.scored += len(rows)
        tally.right += int(np.sum(counts == count))
        tally.too_many += int(np.sum(counts > count))
        if count and (right := counts == count).any():
            estimates = found[table.first_targets()[rows[right], None] + np.arange(count)]
            _add_errors(tally, _matched_errors(estimates, truth[right][..., : found.shape[1]]) / array.beamwidth)


def _matched_errors(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(dwells, targets, axes) in the truth's order, each estimate going with the target that makes the sum least."""
    costs = np.sum((truth[:, :, None] - estimates[:, None]) ** 2, axis=-1)
    order = np.array([linear_sum_assignment(cost)[1] for cost in costs])
    return np.take_along_axis(estimates, order[..., None], axis=1) - truth


def _add_errors(tally: Tally, errors_bw: np.ndarray) -> None:
    squares = np.mean(errors_bw**2, axis=(1, 2))
    tally.measured += len(squares)
    tally.squares += float(squares.sum())
    tally.fourth_powers += float(np.sum(squares**2))
    tally.errors += [[0.0, 0.0, 0.0] for _ in range(errors_bw.shape[1] - len(tally.errors))]
    for sums, errors in zip(tally.errors, errors_bw.sum(axis=0).tolist(), strict=False):
        for index, amount in enumerate([len(squares), *errors]):
            sums[index] += amount


def run_batch(batch: TrialBatch) -> list[Tally]:
    experiment, tallies = batch.experiment, []
    dwell, array = experiment.settings.dwell, experiment.array
    block_pulses = max(1, BLOCK_BYTES // (8 * experiment.scene.cells * array.channels))
    for draw, trials in batch.draws:
        scene = _drawn_scene(experiment, draw)
        simulator, tally = Simulator(scene, array), Tally()
        cells = _scored_cells(experiment, simulator)
        for table in Chain(array, _settings(experiment, scene)).run(simulator.blocks(block_pulses, trials * dwell)):
            if len(table):
                _score(tally, table, simulator, cells)
        tallies.append(tally)
    return tallies
