"""Cuts a study into batches, runs those that are not done yet, and keeps each result as soon as it comes."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from subbeam.batch.executor import map_tasks
from subbeam.core.errors import InputError
from subbeam.simd.threads import usable_cores
from subbeam.studies.plan import Point
from subbeam.studies.trials import Tally, TrialBatch, run_batch

JOURNAL_VERSION = 1
# About half a second of work.
_BATCH_SAMPLES = 2_000_000
_MOST_DRAWS_A_BATCH = 10
# The experiment's fingerprint, the draw's number and its trials.
DrawKey = tuple[str, int, int]


def _draws(point: Point) -> list[DrawKey]:
    return [
        (point.experiment.fingerprint, number, min(point.trials_per_draw, point.trials - first))
        for number, first in enumerate(range(0, point.trials, point.trials_per_draw))
    ]


def _read_journal(path: Path) -> dict[DrawKey, Tally]:
    done = {}
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            entry = json.loads(line)
            is_later = entry["version"] > JOURNAL_VERSION
            if not is_later:
                done[entry["experiment"], entry["draw"], entry["trials"]] = Tally(**entry["tally"])
        except (ValueError, KeyError, TypeError):
            continue  # cut short by a kill, so that draw runs again
        if is_later:
            raise InputError(f"{path} was written by a later subbeam. Upgrade, or start again with --restart.")
    return done


def _journal_line(draw: DrawKey, tally: Tally) -> str:
    entry = dict(zip(("experiment", "draw", "trials"), draw, strict=True))
    # The line break comes first, to close a line that a kill cut short.
    return "\n" + json.dumps({"version": JOURNAL_VERSION, **entry, "tally": asdict(tally)})


class StudyRun:
    """The points of a study, and the journal file from which they resume."""

    def __init__(self, points: list[Point], journal: Path) -> None:
        self._journal = journal
        self._done = _read_journal(journal)
        self._batches: list[TrialBatch] = []
        planned = set(self._done)
        for point in points:
            experiment, missing = point.experiment, [draw for draw in _draws(point) if draw not in planned]
            planned.update(missing)
            draw_samples = point.trials_per_draw * experiment.settings.dwell * experiment.scene.cells
            size = max(1, min(_MOST_DRAWS_A_BATCH, _BATCH_SAMPLES // (draw_samples * experiment.array.channels)))
            self._batches += [
                TrialBatch(experiment, tuple(draw[1:] for draw in missing[first : first + size]))
                for first in range(0, len(missing), size)
            ]
        self.trials_done = sum(draw[2] for draw in self._done.keys() & {d for point in points for d in _draws(point)})
        self.trials_left = sum(trials for batch in self._batches for _, trials in batch.draws)

    def finish(self, advance: Callable[[int], None], scheduler: str | None = None, workers: int | None = None) -> None:
        """Runs what is left. `advance` is told of the trials in each finished batch."""
        if not self._batches:
            return
        workers = min(workers or usable_cores(), len(self._batches))
        with self._journal.open("a", encoding="utf-8") as journal:
            for index, tallies in map_tasks(run_batch, self._batches, scheduler=scheduler, workers=workers):
                batch = self._batches[index]
                for (number, trials), tally in zip(batch.draws, tallies, strict=True):
                    draw = (batch.experiment.fingerprint, number, trials)
                    self._done[draw] = tally
                    journal.write(_journal_line(draw, tally))
                journal.flush()
                advance(sum(trials for _, trials in batch.draws))

    def tallies(self, point: Point) -> list[Tally]:
        """In the order of the draws, so that sums do not depend on which finished first."""
        return [self._done[draw] for draw in _draws(point)]
