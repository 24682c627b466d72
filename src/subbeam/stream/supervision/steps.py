"""Fits each stage to the runner. A stage's module is imported only by the process that runs it."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from subbeam.core.blocks import PulseBlock, with_fields
from subbeam.core.errors import InputError, log
from subbeam.frontend.chain import needed_cells
from subbeam.reports.table import ReportTable
from subbeam.stream.checkpoint import LARGE_SLOT_BYTES, Checkpoint
from subbeam.stream.job import Job
from subbeam.stream.links.ledger import TestedDwells
from subbeam.stream.links.runner import Item, LinkWork
from subbeam.stream.wire.messages import Progress
from subbeam.tracks.ranges import cell_size_m

_HOMES = {
    "beamformer": "subbeam.stages.beamformer.beamformer",
    "tracker": "subbeam.stages.tracker",
    "tester": "subbeam.stages.tester.tester",
}


def import_stages() -> None:
    """Does now what every stage would do first."""
    for home in _HOMES.values():
        import_module(home)
    import_module("subbeam.simd.cache").prepare_loading()


def make_stage(job: Job) -> Any:
    stage, setup = getattr(import_module(_HOMES[job.stage]), job.stage.capitalize()), job.setup
    if job.stage == "tester":
        return stage(setup.array, setup.settings, is_shard=True)  # the collector keeps the tracks
    is_split = job.stage == "beamformer" and setup.shards > 1
    return stage(setup.array, setup.settings, *[partial(setup.own_cells, shard=job.shard)] * is_split)


class ShardStep(LinkWork):
    """Keeps the cells that a shard needs: its own, and those from which the front end learns."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._setup = job.setup

    def __call__(self, item: Item) -> list[Item]:
        block, setup = item.block, self._setup
        if block is None or setup.shards == 1 or block.sweep is not None:  # each shard needs a whole frame
            return [item]
        cells = np.arange(block.samples.shape[1]) if block.cells is None else block.cells
        total_cells = block.total_cells or max(1, len(cells))
        needed = needed_cells(setup.settings, cells, total_cells, partial(setup.own_cells, shard=item.shard))
        # A shard with no cell of its own still has to keep count of the pulses.
        kept = np.flatnonzero(needed) if needed.any() else np.arange(len(cells))[:1]
        labels = block.cell_labels
        if "range_m" in labels:  # its own cells may be too few to show their size
            labels = labels | {"cell_size_m": np.full(len(cells), cell_size_m(labels["range_m"], cells))}
        part = with_fields(
            block,
            samples=block.samples.take(kept, axis=1),
            cells=cells[kept],
            total_cells=total_cells,
            cell_labels={key: values[kept] for key, values in labels.items()},
        )
        return [item._replace(block=part)]


class StageStep(LinkWork):
    """The tracker's step, and the base of the others."""

    def __init__(self, job: Job, stage: Any) -> None:
        self._job, self._stage, self.counters = job, stage, stage.counters

    def __call__(self, item: Item) -> list[Item]:
        if item.block is None:
            return [item]
        return [item._replace(block=block) for block in self._stage.process(item.block)]


def _form(block: PulseBlock) -> object:
    """What pulses that share a dwell have in common, and on which it depends whether they can be taken."""
    about = block.look, block.frequency_hz, block.pulse_rate_hz is None, block.timeless, block.sweep
    return block.samples.shape[1:], about, block.cell_labels.keys()


class BeamformerStep(StageStep):
    """Progress goes only as far as the dwells that have been cut, for the pulses after them are still held."""

    def __init__(self, job: Job, stage: Any) -> None:
        super().__init__(job, stage)
        self._latest: tuple[Any, Progress] | None = None  # of the last block with pulses, while its stream is open
        self._checkpoint = Checkpoint(job.own_state, LARGE_SLOT_BYTES)
        self._has_news = False
        self._learned_on = job.setup.fingerprint("beamformer")  # what another array or settings taught is of no use
        if self._checkpoint.saved.get("on") == self._learned_on:
            self._stage.front_end.restore(self._checkpoint.saved["steps"])

    def beat(self) -> dict[str, Any]:
        front_end = self._stage.front_end
        while front_end.findings.notes:
            if (note := front_end.findings.notes.pop(0)) and self._job.shard == 0:  # every shard learns the same
                log.warning("%s", note)
        if self._has_news and (learned := front_end.to_save()):
            self._has_news = False
            self._checkpoint.save({"on": self._learned_on, "steps": learned})
        return {"receiver": dict(front_end.findings.status)}

    def parts(self, item: Item) -> list[Item]:
        if self._latest is None:
            return [item]
        block, (latest, earlier) = item.block, self._latest
        # Another stream began, or the block that ended this one was lost.
        ends = item.progress.ended if block is None else (block.stream, item.progress[0]) != (latest.stream, earlier[0])
        if ends or (block is not None and len(block.samples) and _form(block) != _form(latest)):
            held = with_fields(latest, end=ends, ends_dwell=not ends)
            return [Item(held, earlier._replace(ended=False), item.shard), item]
        return [item]

    def __call__(self, item: Item) -> list[Item]:
        block = item.block
        if block is None or (not len(block.samples) and self._latest is None):
            return [item._replace(block=None)]
        if not len(block.samples) and self._latest is not None:
            block = with_fields(self._latest[0], end=block.end, ends_dwell=block.ends_dwell)
        try:
            return self._process(item._replace(block=block))
        except InputError:
            self._stage.front_end.cutter.drop_held()
            raise

    def _process(self, item: Item) -> list[Item]:
        block, progress = item.block, item.progress
        self._has_news = True
        samples = block.samples
        if not samples.flags.aligned or not samples.flags.writeable:
            block = with_fields(block, samples=samples.copy())
        stop = block.first_pulse + len(samples)
        empty = np.empty((0, *samples.shape[1:]), samples.dtype)
        self._latest = None if block.end else (with_fields(block, samples=empty, first_pulse=stop), progress)
        results = []
        for beams in self._stage.process(block):
            dwells, reached = beams.dwells, progress
            if not dwells.end:
                position = progress.offset + dwells.first_pulse.item(-1) + dwells.pulses.item(-1)
                reached = progress._replace(position=position, ended=False)
            results.append(item._replace(block=beams, progress=reached))
        return results


class TesterStep(StageStep):
    def __call__(self, item: Item) -> list[Item]:
        tables = [] if item.block is None else self._stage.process(item.block)
        if not tables:
            return [item._replace(block=None)]
        table = tables[0] if len(tables) == 1 else ReportTable.concatenate(tables)
        dwells, setup = item.block.dwells, self._job.setup
        decisions = len(table)
        if table.total_cells > 1 or setup.shards > 1:
            own = setup.own_cells(table.columns["cell"], item.shard)
            decisions = int(own.sum())
            table = table.take(np.flatnonzero(own & ((table.columns["count"] > 0) | (table.total_cells == 1))))
        tested = TestedDwells(
            table=table,
            about=replace(dwells, cells=dwells.cells[:0], cell_labels={}, pulse_times_s=None),
            first_pulse=int(dwells.first_pulse[0]) if len(dwells.first_pulse) else 0,
            pulses=sum(dwells.pulses.tolist()),
            dwells=len(dwells.pulses),
            empty_cells=decisions - len(table),
        )
        return [item._replace(block=tested)]


STEPS = {"beamformer": BeamformerStep, "tracker": StageStep, "tester": TesterStep}
