"""The tester stage: fits in, reports out."""

from collections import Counter
from functools import lru_cache

import numpy as np

from subbeam.arrays.ambiguity import grating_offsets
from subbeam.arrays.array import Array
from subbeam.arrays.directions import angle_columns
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.core.beams import ROW_COLUMNS, FitBlock, Fits
from subbeam.core.blocks import Dwells, for_kernel
from subbeam.core.errors import InputError
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.detection.glrt import empty_fits
from subbeam.detection.model_order import Decisions, select_orders
from subbeam.detection.plan import (
    check_survey,
    depth_for,
    empty_threshold,
    limits_for,
    live_channels,
    order_test,
    power_gain,
    redundancy,
)
from subbeam.reports.table import ReportTable
from subbeam.simd.tape import call
from subbeam.stages.tester.channels import dead_channels
from subbeam.stages.tester.spurs import rows_with_spurs, transmitter_offsets
from subbeam.stages.tester.targets import MEASURED, PLANAR_KEYS, WORK_ROWS, Found, View, describe
from subbeam.stages.warm_up import sample_beams
from subbeam.tracks.keeper import TrackKeeper
from subbeam.tracks.ranges import INNER_LABELS


@by_sector
def _view(sector: Sector) -> View:
    array, padding = sector.array, (0, 2 - sector.axes)
    look_u, look_v = np.pad(sector.look, padding).tolist()
    aliases = np.pad(grating_offsets(array), [(1, 0), padding])
    return View(aliases, (look_u, look_v), min(sector.beamwidth, 1.0), power_gain(array), sector.axes)


@lru_cache(maxsize=16)
def _no_fits(depth: int, axes: int) -> Fits:
    return empty_fits(0, depth, axes)


def _whose(dwells: Dwells) -> dict[str, np.ndarray]:
    """The columns that say which data each row is."""
    by_dwell = {key: getattr(dwells, key).astype(np.int64) for key in ("first_pulse", "pulses", "time_ns", "flags")}
    by_cell = {"cell": dwells.cells, **dwells.cell_labels}
    columns = {key: column.repeat(len(dwells.cells)) for key, column in by_dwell.items()} | {
        key: column[None].repeat(len(dwells.pulses), axis=0).ravel() for key, column in by_cell.items()
    }
    if "cell_flags" in columns:
        columns["flags"] |= np.fmin(np.fmax(columns.pop("cell_flags"), 0), ~Flag(0)).astype(np.int64)
    return columns


class Tester:
    """Counts the targets, attaches error bars and flags, and follows the targets from dwell to dwell."""

    __test__ = False  # for pytest, which collects every class named like this

    def __init__(self, array: Array, settings: Settings, is_shard: bool = False) -> None:
        self.counters: Counter[str] = Counter()
        self._array, self.settings = array, settings
        self._depth, self._channels = depth_for(array, settings), live_channels(array)
        self._keys = [key for key in MEASURED.names or () if not (array.is_line and key in PLANAR_KEYS)]
        self._spur_offsets = None if settings.self_calibrate else transmitter_offsets(array)
        self._keeper = TrackKeeper(array, settings, is_shard) if settings.tracks else None

    def warm_up(self) -> None:
        """Compiles or loads the kernels, and works out the thresholds."""
        sector = sector_for(self._array, self.settings)
        beams, ones = sample_beams(sector, self.settings), np.ones(1)
        fits = Fits(*(column + 1 for column in empty_fits(1, self._depth, sector.axes)))
        limits_for(sector, self.settings, float(self.settings.dwell))
        block = FitBlock(
            dwells=beams.dwells,
            survey=beams.survey,
            fits=fits,
            pulses=ones,
            energy=ones,
            known_noise=ones,
            redundancy=ones,
            along_noise=ones,
            response=beams.response,
            leading=beams.beams[:, 0],
        )
        Tester(self._array, self.settings).process(block)

    def warm_up_for_ranges(self) -> None:
        if self._keeper is not None:
            self._keeper.warm_up()

    def process(self, block: FitBlock) -> list[ReportTable]:
        sector = sector_for(self._array.tuned(block.dwells.tuned_hz), self.settings, block.dwells.look)
        fits, pulses = self._checked(block, sector.axes), for_kernel(block.pulses, float)
        fitted, decisions = fits.fitted, Decisions.make(len(pulses), self._depth)
        test = order_test(sector, self.settings, block, block.survey)
        call(select_orders, fits.orders, fitted, test, sector.axes, decisions)
        at_most = decisions.counts == self._depth

        found = self._found(len(fitted), sector.axes)
        targets, rows_with_targets = call(
            describe, fits, pulses * block.survey.added_pulses, decisions, _view(sector), found
        )
        flags = found.flags | at_most * int(Flag.MAX_TARGETS) | decisions.poor * int(Flag.POOR_FIT)
        return [
            self.finished(
                block.dwells, self._columns(block, sector, decisions, flags), found, targets, rows_with_targets
            )
        ]

    def finished(
        self, dwells: Dwells, columns: dict[str, np.ndarray], found: Found, targets: int, rows_with_targets: int
    ) -> ReportTable:
        """The reports of `columns`, with the first `targets` that were found, their angles and their tracks."""
        by_key = np.ndarray((targets, MEASURED.itemsize // 8), float, found.targets).T.copy()
        measured = dict(zip(self._keys, by_key, strict=False))
        if self._spur_offsets is not None and targets > rows_with_targets:
            columns["flags"][rows_with_spurs(self._spur_offsets, columns["count"], measured)] |= int(Flag.POOR_FIT)
        range_m = columns["range_m"].repeat(columns["count"]) if "range_m" in columns else None
        table = ReportTable(
            stream=dwells.stream,
            total_cells=dwells.total_cells,
            end=dwells.end,
            columns=columns,
            target_columns=measured | angle_columns(self._array, measured, range_m),
        )
        self.counters["rows_tested"] += len(columns["count"])
        self.counters["targets"] += targets
        if self._keeper is not None:
            table = self._keeper.update(table, found.covariance[:rows_with_targets], dwells)
        if dwells.cell_labels:
            for key in INNER_LABELS:
                table.columns.pop(key, None)
        return table

    def empty_report(self, block: FitBlock) -> ReportTable:
        """For a block of one row with no bad pulse, that the beamformer found empty whatever its fits say."""
        sector = sector_for(self._array, self.settings)
        columns = _whose(block.dwells) | self._empty_rows(block, sector) | {"bad_pulses": np.zeros(1, np.int64)}
        return self.finished(block.dwells, columns, self._found(0, sector.axes), 0, 0)

    def _found(self, rows: int, axes: int) -> Found:
        unknowns = self._depth * axes
        return Found(
            np.empty(rows * self._depth, MEASURED),
            np.zeros((rows, unknowns, unknowns)),
            np.empty(rows, np.int64),
            np.empty((WORK_ROWS, self._depth)),
        )

    def _checked(self, block: FitBlock, axes: int) -> Fits:
        check_survey(block.dwells, block.survey, self._array)
        rows, fits, like = len(block.survey.occupied), block.fits, _no_fits(self._depth, axes)
        if (
            any(column.shape != (rows, *model.shape[1:]) for column, model in zip(fits, like, strict=True))
            or any(getattr(block, key).shape != (rows,) for key in ROW_COLUMNS)
            or (rows and not 0 <= fits.fitted.min() <= fits.fitted.max() <= self._depth)
        ):
            raise InputError("The fits do not suit this array and max_targets. Give every stage the same settings.")
        return Fits(*(for_kernel(column, model.dtype.type) for column, model in zip(fits, like, strict=True)))

    def _empty_rows(self, block: FitBlock, sector: Sector) -> dict[str, np.ndarray]:
        """What every row would report if the beamformer had found it empty."""
        survey, rows, known = block.survey, len(block.survey.energy), self.settings.noise_power
        pulses, steps = np.maximum(survey.good_pulses, 1), np.full((2, rows, self._depth + 1), np.nan)
        if known is None:
            steps[0, :, 0] = survey.peak * (self._channels - 1) / np.maximum(1 - survey.peak, 1e-15)
        else:
            steps[0, :, 0] = survey.peak * survey.energy / (pulses * known)
        # Only a row with nothing in it is left empty after losing a pulse, so one threshold serves.
        steps[1, :, 0] = min(empty_threshold(sector, self.settings, survey.snapshots / redundancy(survey)), 1e15)
        measured = (
            survey.energy / (pulses * self._channels) if survey.noise_power is None else survey.noise_power.copy()
        )
        return {
            "count": np.zeros(rows, np.int64),
            "noise_power": measured if known is None else np.full(rows, known),
            "misfit_db": np.zeros(rows),
            "statistics": steps[0],
            "thresholds": steps[1],
        }

    def _columns(
        self, block: FitBlock, sector: Sector, decisions: Decisions, flags: np.ndarray
    ) -> dict[str, np.ndarray]:
        survey, occupied, columns = block.survey, block.survey.occupied, _whose(block.dwells)
        decided = {
            "count": decisions.counts,
            "noise_power": decisions.noise * block.energy / block.redundancy,
            "misfit_db": 10 * np.log10(decisions.left),
            "statistics": decisions.statistics,
            "thresholds": decisions.thresholds,
        }
        if len(occupied) == len(survey.energy):
            columns |= decided
        else:
            columns |= self._empty_rows(block, sector)
            for key, column in decided.items():
                columns[key][occupied] = column
        snapshots = survey.snapshots if survey.own_snapshots is None else survey.own_snapshots
        columns["bad_pulses"] = columns.get("bad_pulses", 0) + snapshots - survey.good_pulses
        columns["flags"] |= (columns["bad_pulses"] > 0) * int(Flag.BAD_SAMPLES)
        columns["flags"][occupied] |= flags
        if len(survey.suspects):
            self._name_channels(block, decisions, columns)
        if block.dwells.overdriven:
            named = np.isin(np.arange(self._array.channels), block.dwells.overdriven)
            columns["clipping_channels"] = np.tile(named, (len(survey.energy), 1)) | columns.get(
                "clipping_channels", False
            )
            columns["flags"] |= int(Flag.CLIPPING)
        return columns

    def _name_channels(self, block: FitBlock, decisions: Decisions, columns: dict[str, np.ndarray]) -> None:
        survey, suspects = block.survey, block.survey.suspects
        noise, unexplained = 1 / (np.maximum(survey.good_pulses, 1) * self._channels), np.zeros(len(survey.energy))
        noise[survey.occupied] = decisions.noise * block.energy / block.redundancy / survey.energy[survey.occupied]
        unexplained[survey.occupied] = decisions.unexplained
        dead = dead_channels(survey, noise[suspects], unexplained[suspects])
        for key, flag, named in (("dead", Flag.DEAD_CHANNEL, dead), ("clipping", Flag.CLIPPING, survey.clipping)):
            if named.any():
                column = columns[f"{key}_channels"] = np.zeros((len(survey.energy), self._array.channels), bool)
                column[suspects] = named
                columns["flags"][suspects] |= named.any(axis=1) * int(flag)
                self.counters[f"rows_with_{key}_channels"] += int(named.any(axis=1).sum())
