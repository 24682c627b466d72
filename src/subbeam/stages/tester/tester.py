"""The tester stage: fits in, reports out."""

from collections import Counter
from functools import lru_cache

import numpy as np

from subbeam.arrays.ambiguity import grating_offsets, high_sidelobes
from subbeam.arrays.array import Array
from subbeam.arrays.directions import angle_columns
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.core.beams import ROW_COLUMNS, FitBlock, Fits, Survey
from subbeam.core.blocks import Dwells, for_kernel
from subbeam.core.errors import InputError
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.estimate.limits import depth_for, empty_threshold, live_channels, power_gain
from subbeam.reports.table import ReportTable
from subbeam.simd.jit import Entry
from subbeam.stages.tester.channels import dead_channels
from subbeam.stages.tester.rivals import MOST_MIMICKING_CHANNELS, best_lobes, rows_with_a_turned_channel
from subbeam.stages.tester.spurs import rows_with_spurs, transmitter_offsets
from subbeam.stages.tester.targets import MEASURED, PLANAR_KEYS, WORK_ROWS, Found, View, describe
from subbeam.stages.warm_up import sample_beams
from subbeam.tracks.keeper import TrackKeeper
from subbeam.tracks.pooled.visits import COLUMN, VisitMaker

_DESCRIBE = Entry(describe)


@by_sector
def _view(sector: Sector) -> View:
    array, padding = sector.array, (0, 2 - sector.axes)
    look_u, look_v = np.pad(sector.look, padding).tolist()
    aliases = np.pad(grating_offsets(array), [(1, 0), padding])
    # A level array has its targets on the rim, so there a ghost cannot be told by its place.
    knows_coupling = array.coupling is not None or array.mount == "level"
    return View(aliases, (look_u, look_v), min(sector.beamwidth, 1.0), power_gain(array), sector.axes, knows_coupling)


@lru_cache(maxsize=16)
def _forms(depth: int, axes: int, beams: int) -> list[tuple[np.dtype, tuple[int, ...]]]:
    """The type of each column of the fits, and its shape after the rows."""
    return [(column.dtype, column.shape[1:]) for column in Fits.make(0, depth, axes, beams)]


def _whose(dwells: Dwells) -> dict[str, np.ndarray]:
    """The columns that say which data each row is."""
    columns = {key: getattr(dwells, key).astype(np.int64) for key in ("first_pulse", "pulses", "time_ns", "flags")}
    if len(dwells.cells) != 1:
        columns = {key: column.repeat(len(dwells.cells)) for key, column in columns.items()}
    for key, column in {"cell": dwells.cells, **dwells.cell_labels}.items():
        columns[key] = column[None].repeat(len(dwells.pulses), axis=0).ravel()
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
        unknown = (*PLANAR_KEYS * array.is_line, *("reflection",) * (not settings.multipath))
        self._keys = {key: place for place, key in enumerate(MEASURED.names or ()) if key not in unknown}
        self._spur_offsets = None if settings.self_calibrate else transmitter_offsets(array)
        self._weighs_rivals = settings.method == "newton" and not settings.multipath and array.elements is None
        self._keeper = TrackKeeper(array, settings, is_shard)
        self._visits = VisitMaker(array, settings.multipath) if settings.tracks else None

    def warm_up(self) -> None:
        """Compiles or loads the kernels, and works out the thresholds."""
        sector = sector_for(self._array, self.settings)
        beams = sample_beams(sector, self.settings)[0]
        fits = Fits(*(np.ones_like(column) for column in Fits.make(1, self._depth, sector.axes, beams.beams.shape[2])))
        fits.directions[:] = 0
        about = dict.fromkeys(ROW_COLUMNS, np.ones(1))
        empty_threshold(sector, self.settings, float(self.settings.dwell))
        block = FitBlock(dwells=beams.dwells, survey=beams.survey, response=beams.response, fits=fits, **about)
        Tester(self._array, self.settings, is_shard=True).process(block)

    def process(self, block: FitBlock) -> list[ReportTable]:
        dwells = block.dwells
        sector = sector_for(self._array.tuned(dwells.tuned_hz), self.settings, dwells.look)
        fits, found = self._checked(block, sector.axes), self._found(len(block.pulses), sector.axes)
        pulses, along_noise = for_kernel(block.pulses * block.added, float), for_kernel(block.along_noise, float)
        has_rivals, ambiguous = self._weighs_rivals and block.survey.whiteners is None, None
        if has_rivals and len(high_sidelobes(sector.array)):
            fits, ambiguous = best_lobes(sector, block.response, fits, block.leading)
        targets, rows_with_targets = _DESCRIBE(fits, pulses, along_noise, _view(sector), found)
        if ambiguous is not None:
            found.flags[ambiguous] |= int(Flag.AMBIGUOUS)
        if has_rivals and targets > rows_with_targets and self._channels <= MOST_MIMICKING_CHANNELS:
            found.flags[rows_with_a_turned_channel(sector, block.response, fits, block.leading)] |= int(Flag.POOR_FIT)
        columns = self._columns(block, sector, found)
        by_key = np.ndarray((targets, MEASURED.itemsize // 8), float, found.targets).T.copy()
        measured = {key: by_key[place] for key, place in self._keys.items()}
        if self._spur_offsets is not None and targets > rows_with_targets:
            columns["flags"][rows_with_spurs(self._spur_offsets, columns["count"], measured)] |= int(Flag.POOR_FIT)
        range_m = columns["range_m"].repeat(columns["count"]) if "range_m" in columns else None
        measured |= angle_columns(self._array, measured, range_m)
        if self._visits is not None:
            measured[COLUMN] = self._visits(block, for_kernel(fits.leading_noise, float), columns, measured)
        table = ReportTable(
            stream=dwells.stream,
            total_cells=dwells.total_cells,
            end=dwells.end,
            columns=columns,
            target_columns=measured,
        )
        self.counters["rows_tested"] += len(columns["count"])
        self.counters["targets"] += targets
        return [self._keeper.update(table, found.covariance[:rows_with_targets], dwells)]

    def _found(self, rows: int, axes: int) -> Found:
        unknowns = self._depth * axes
        return Found(
            targets=np.empty(rows * self._depth, MEASURED),
            covariance=np.zeros((rows, unknowns, unknowns)),
            counts=np.empty(rows, np.int64),
            flags=np.empty(rows, np.int64),
            work=np.empty((WORK_ROWS, self._depth)),
        )

    def _checked(self, block: FitBlock, axes: int) -> Fits:
        block.survey.check(block.dwells, self._array.channels)
        rows, fits = len(block.survey.occupied), block.fits
        forms = _forms(self._depth, axes, len(block.response.starts) - 1)
        if (
            [(column.dtype, column.shape[1:]) for column in fits] != forms
            or {len(column) for column in fits} != {rows}
            or {getattr(block, key).shape for key in ROW_COLUMNS} != {(rows,)}
            or not set(fits.counts.tolist()) <= set(range(self._depth + 1))
        ):
            raise InputError("The fits do not suit this array and max_targets. Give every stage the same settings.")
        return fits if all(column.flags.carray for column in fits) else Fits(*(column.copy() for column in fits))

    def _empty_rows(self, survey: Survey, sector: Sector) -> dict[str, np.ndarray]:
        """What every row would report if the beamformer had found it empty."""
        rows, known = len(survey.energy), self.settings.noise_power
        pulses, steps = np.maximum(survey.good_pulses, 1) * survey.weight, np.full((2, rows, self._depth + 1), np.nan)
        if known is None:
            steps[0, :, 0] = survey.peak * (self._channels - 1) / np.maximum(1 - survey.peak, 1e-15)
        else:
            steps[0, :, 0] = survey.peak * survey.energy / (pulses * known)
        # Only a row with nothing in it is left empty after losing a pulse, so one threshold serves.
        independent = survey.snapshots * survey.weight / (survey.receiver.redundancy if survey.receiver else 1)
        steps[1, :, 0] = min(empty_threshold(sector, self.settings, independent), 1e15)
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

    def _columns(self, block: FitBlock, sector: Sector, found: Found) -> dict[str, np.ndarray]:
        survey, fits, occupied, columns = block.survey, block.fits, block.survey.occupied, _whose(block.dwells)
        decided = {
            "count": found.counts,
            "noise_power": fits.noise * block.energy / block.redundancy,
            "misfit_db": 10 * np.log10(fits.left),
            "statistics": fits.statistics.copy(),
            "thresholds": fits.thresholds.copy(),
        }
        if len(occupied) == len(survey.energy):
            columns |= decided
            columns["flags"] |= found.flags
        else:
            columns |= self._empty_rows(survey, sector)
            for key, column in decided.items():
                columns[key][occupied] = column
            columns["flags"][occupied] |= found.flags
        bad = (survey.snapshots if survey.own_snapshots is None else survey.own_snapshots) - survey.good_pulses
        if survey.weight != 1:
            bad = np.rint(bad * survey.weight).astype(np.int64)
        columns["bad_pulses"] = columns["bad_pulses"] + bad if "bad_pulses" in columns else bad
        if np.count_nonzero(columns["bad_pulses"]):
            columns["flags"][columns["bad_pulses"] > 0] |= int(Flag.BAD_SAMPLES)
        if len(survey.suspects) or block.dwells.silent or block.dwells.overdriven:
            self._name_channels(block, decided["noise_power"], columns)
        return columns

    def _name_channels(self, block: FitBlock, noise_power: np.ndarray, columns: dict[str, np.ndarray]) -> None:
        """Those that the beamformer found wrong in some rows, and those that were known to be in all."""
        survey, dwells, suspects = block.survey, block.dwells, block.survey.suspects
        noise = 1 / (np.maximum(survey.good_pulses, 1) * survey.weight * self._channels)
        noise[survey.occupied], unexplained = noise_power / survey.energy[survey.occupied], np.zeros(len(noise))
        unexplained[survey.occupied] = block.fits.unexplained
        dead = dead_channels(survey, noise[suspects], unexplained[suspects])
        for key, flag, in_some, in_all in (
            ("dead", Flag.DEAD_CHANNEL, dead, dwells.silent),
            ("clipping", Flag.CLIPPING, survey.clipping, dwells.overdriven),
        ):
            named = np.zeros((len(noise), self._array.channels), bool)
            named[suspects] = in_some
            named |= np.isin(np.arange(self._array.channels), in_all)
            if (is_named := named.any(axis=1)).any():
                columns[f"{key}_channels"] = named
                columns["flags"][is_named] |= int(flag)
                self.counters[f"rows_with_{key}_channels"] += int(is_named.sum())
