"""The tester stage: fits in, reports out."""

from collections import Counter
from functools import lru_cache

import numpy as np

from subbeam.arrays.ambiguity import grating_offsets
from subbeam.arrays.array import Array
from subbeam.beams.sample import sample_beams
from subbeam.beams.sector import Sector, sector_for
from subbeam.blocks import Dwells, FitBlock, for_kernel
from subbeam.counting.channels import dead_channels
from subbeam.counting.ladder import COLUMNS
from subbeam.counting.plan import (
    check_survey,
    depth_for,
    empty_threshold,
    limits_for,
    live_channels,
    power_gain,
    rule_for,
)
from subbeam.counting.targets import KEYS, WORK_ROWS, Fits, Found, View, describe
from subbeam.counting.verdicts import Verdicts, judge
from subbeam.errors import InputError
from subbeam.reports.report import Flag
from subbeam.reports.table import ReportTable
from subbeam.reports.tracks import TrackKeeper
from subbeam.settings import Settings


@lru_cache(maxsize=256)
def _view(sector: Sector) -> View:
    array, padding = sector.array, (0, 2 - sector.axes)
    look_u, look_v = np.pad(sector.look, padding).tolist()
    aliases = np.pad(grating_offsets(array), [(1, 0), padding])
    return View(aliases, (look_u, look_v), min(sector.beamwidth, 1.0), power_gain(array), sector.axes)


def _whose(dwells: Dwells) -> dict[str, np.ndarray]:
    """The columns that say which data each row is."""
    by_dwell = {key: getattr(dwells, key).astype(np.int64) for key in ("first_pulse", "pulses", "time_ns", "flags")}
    by_cell = {"cell": dwells.cells, **dwells.cell_labels}
    return {key: column.repeat(len(dwells.cells)) for key, column in by_dwell.items()} | {
        key: column[None].repeat(len(dwells.pulses), axis=0).ravel() for key, column in by_cell.items()
    }


class Tester:
    """Counts the targets, attaches error bars and flags, and follows the targets from dwell to dwell."""

    __test__ = False  # for pytest, which collects every class named like this

    def __init__(self, array: Array, settings: Settings) -> None:
        self.counters: Counter[str] = Counter()
        self._array, self._settings = array, settings
        self._depth, self._channels = depth_for(array, settings), live_channels(array)
        self._keeper = TrackKeeper(array, settings) if settings.tracks else None

    def warm_up(self) -> None:
        """Compiles or loads the kernels, and works out the thresholds."""
        sector = sector_for(self._array, self._settings)
        beams, shapes = sample_beams(sector, self._settings), self._shapes(1, sector.axes)
        arrays: dict[str, np.ndarray] = {key: np.ones(shape, kind) for key, (shape, kind) in shapes.items()}
        limits_for(sector, self._settings, float(self._settings.dwell))
        Tester(self._array, self._settings).process(FitBlock(dwells=beams.dwells, survey=beams.survey, **arrays))

    def process(self, block: FitBlock) -> list[ReportTable]:
        sector = sector_for(self._array, self._settings, block.dwells.look)
        fitted, _, known_noise, *arrays = self._checked(block, sector.axes)
        fits, verdicts = Fits(*arrays), Verdicts.make(len(fitted), self._depth)
        rule = rule_for(sector, self._settings, fits.pulses, known_noise, block.survey.leakage)
        judge(fits.ladder, fitted, rule, sector.axes, verdicts)
        at_most = verdicts.counts == self._depth

        unknowns = self._depth * sector.axes
        found = Found(
            np.empty((4 * sector.axes, int(verdicts.counts.sum()))),
            np.zeros((len(fitted), unknowns, unknowns)),
            np.empty(len(fitted), np.int64),
            np.empty((WORK_ROWS, self._depth)),
        )
        targets, rows_with_targets = describe(fits, verdicts, _view(sector), found)
        flags = found.flags | at_most * int(Flag.MAX_TARGETS) | verdicts.poor * int(Flag.POOR_FIT)
        table = ReportTable(
            stream=block.dwells.stream,
            total_cells=block.dwells.total_cells,
            end=block.dwells.end,
            columns=self._columns(block, sector, verdicts, flags),
            target_columns=dict(zip(KEYS, found.columns[:, :targets], strict=False)),
        )
        self.counters["rows_tested"] += len(table)
        self.counters["targets"] += targets
        return [self._keeper.update(table, found.covariance[:rows_with_targets]) if self._keeper else table]

    def _shapes(self, rows: int, axes: int) -> dict[str, tuple[tuple[int, ...], type]]:
        depth, unknowns = self._depth, self._depth * axes
        return {
            "fitted": ((rows,), np.int64),
            **dict.fromkeys(("energy", "known_noise", "pulses"), ((rows,), np.float64)),
            "ladder": ((rows, depth + 1, COLUMNS), np.float64),
            "directions": ((rows, depth, unknowns), np.float64),
            **dict.fromkeys(("powers", "exposures"), ((rows, depth, depth), np.float32)),
            "covariance": ((rows, depth, unknowns, unknowns), np.float32),
        }

    def _checked(self, block: FitBlock, axes: int) -> list[np.ndarray]:
        check_survey(block.dwells, block.survey, self._array)
        shapes = self._shapes(len(block.survey.occupied), axes)
        if any(getattr(block, key).shape != shape for key, (shape, _) in shapes.items()) or (
            len(block.fitted) and not 0 <= block.fitted.min() <= block.fitted.max() <= self._depth
        ):
            raise InputError("The fits do not suit this array and max_targets. Give every stage the same settings.")
        return [for_kernel(getattr(block, key), kind) for key, (_, kind) in shapes.items()]

    def _empty_rows(self, block: FitBlock, sector: Sector) -> dict[str, np.ndarray]:
        """What every row would report if the beamformer had found it empty."""
        survey, rows, known = block.survey, len(block.survey.energy), self._settings.noise_power
        pulses, steps = np.maximum(survey.good_pulses, 1), np.full((2, rows, self._depth + 1), np.nan)
        if known is None:
            steps[0, :, 0] = survey.peak * (self._channels - 1) / np.maximum(1 - survey.peak, 1e-15)
        else:
            steps[0, :, 0] = survey.peak * survey.energy / (pulses * known)
        # Only a row with nothing in it is left empty after losing a pulse, so one threshold serves.
        steps[1, :, 0] = min(empty_threshold(sector, self._settings, int(block.dwells.pulses.max())), 1e15)
        return {
            "count": np.zeros(rows, np.int64),
            "noise_power": survey.energy / (pulses * self._channels) if known is None else np.full(rows, known),
            "misfit_db": np.zeros(rows),
            "statistics": steps[0],
            "thresholds": steps[1],
        }

    def _columns(self, block: FitBlock, sector: Sector, verdicts: Verdicts, flags: np.ndarray) -> dict[str, np.ndarray]:
        survey, occupied, columns = block.survey, block.survey.occupied, _whose(block.dwells)
        judged = {
            "count": verdicts.counts,
            "noise_power": verdicts.noise * block.energy,
            "misfit_db": 10 * np.log10(verdicts.left),
            "statistics": verdicts.statistics,
            "thresholds": verdicts.thresholds,
        }
        if len(occupied) == len(survey.energy):
            columns |= judged
        else:
            columns |= self._empty_rows(block, sector)
            for key, column in judged.items():
                columns[key][occupied] = column
        columns["bad_pulses"] = columns["pulses"] - survey.good_pulses
        columns["flags"] |= (columns["bad_pulses"] > 0) * int(Flag.BAD_SAMPLES)
        columns["flags"][occupied] |= flags
        if len(survey.suspects):
            self._name_channels(block, verdicts, columns)
        return columns

    def _name_channels(self, block: FitBlock, verdicts: Verdicts, columns: dict[str, np.ndarray]) -> None:
        survey, suspects = block.survey, block.survey.suspects
        noise, unexplained = 1 / (np.maximum(survey.good_pulses, 1) * self._channels), np.zeros(len(survey.energy))
        noise[survey.occupied] = verdicts.noise * block.energy / survey.energy[survey.occupied]
        unexplained[survey.occupied] = verdicts.unexplained
        dead = dead_channels(survey, noise[suspects], unexplained[suspects])
        for key, flag, named in (("dead", Flag.DEAD_CHANNEL, dead), ("clipping", Flag.CLIPPING, survey.clipping)):
            if named.any():
                column = columns[f"{key}_channels"] = np.zeros((len(survey.energy), self._array.channels), bool)
                column[suspects] = named
                columns["flags"][suspects] |= named.any(axis=1) * int(flag)
                self.counters[f"rows_with_{key}_channels"] += int(named.any(axis=1).sum())
