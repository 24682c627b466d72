"""What a report says of range and speed: its error bars, the form in which flights take it, and its folds."""

import math

import numpy as np

from subbeam.core.blocks import Dwells
from subbeam.core.flags import Flag
from subbeam.core.settings import LIGHT_MPS, Settings
from subbeam.reports.table import ReportTable

# Ranges are in metres if `has_metres`, and else in cells.
_FIELDS = (
    "range",
    "range_fold",  # the span after which the range repeats, or infinite
    "cell",  # the size of one
    "has_metres",
    "may_spill",  # 1 unless the front end has given each echo one report
    "is_cell_centre",  # whether the range is only that of a cell of known size
    "speed",  # from the Doppler frequency: in m/s if `has_mps`, else in proportion to that; NaN if not known
    "fold",  # the span after which the speed repeats, or infinite
    "fastest",  # that it may truly be
    "has_mps",
    # For pairing, with room for what error bars leave out, such as the size of an object.
    *("range_variance", "speed_sigma", "across_variance"),
    # As in `path.SIGHTING`.
    *("u_error", "v_error", "uv_error", "range_error", "range_bias", "speed_error", "speed_bias"),
)
RANGED = np.dtype([(name, np.float64) for name in _FIELDS])
# The labels of a cell that only tracks read. A front end that gives `cell_m` has also interpolated its ranges.
TRACK_LABELS = ("cell_m", "range_cell", "doppler_cycles", "blind_speed_mps", "cell_size_m")
# For pairing, in cells and bins. The first is for a range that is its cell's, and for targets that share a report's.
_ROUGH_SIGMA, _INTERPOLATED_SIGMA = 0.35, 0.12
_DOPPLER_SIGMA_BINS, _SPEED_SIGMA_CELLS_PER_DWELL = 0.35, 0.25
# An interpolated peak's variance in bins is about this over the SNR: twice the bound for a tone, 3 / (2 pi^2).
_PEAK_VARIANCE, _LEAST_SIGMA_BINS = 0.3, 0.02
# What does not average out, in cells: of an interpolated range, of a cell's edge, and of targets that share a report.
_INTERPOLATED_BIAS, _EDGE_BIAS, _SHARED_BIAS = 0.01, 0.04, 0.25
_SHARED_BIAS_BINS = 0.1
_FASTEST_MPS, _MOST_SPEED_FOLDS = 1000.0, 3  # the second where the speed is not in m/s
_LIMB_S = 2.0  # an object's parts move across it in about this time
_FAR_APART_CELLS = 1e4
_LEAST_ERROR, _MOST_ERROR = 1e-14, 1.0  # in direction cosines squared


def has_ranges(table: ReportTable) -> bool:
    return "range_m" in table.columns or "range_cell" in table.columns


def cell_size_m(range_m: np.ndarray, cells: np.ndarray) -> float:
    """The usual step between the ranges of the numbered cells, or NaN if there is only one."""
    steps = np.abs(np.diff(range_m) / np.diff(cells))
    steps = steps[steps > 0]
    return float(f"{np.median(steps):.6g}") if len(steps) else math.nan


def range_fold_m(settings: Settings, table: ReportTable, dwells: Dwells) -> float:
    """The range of the next pulse, if echoes may come from beyond it. A chirp's never do."""
    if not (settings.max_range_m and dwells.pulse_rate_hz) or "doppler_bin" in table.columns:
        return math.inf
    return LIGHT_MPS / (2 * dwells.pulse_rate_hz)


def with_error_bars(table: ReportTable, dwells: Dwells, channels: int) -> ReportTable:
    """Adds `sigma_range_m` and `sigma_velocity_mps` where the front end has not, and the size of a plain cell."""
    columns, added = table.columns, {}
    wants_speed = "blind_speed_mps" in columns and "sigma_velocity_mps" not in columns
    if wants_speed or ("cell_m" in columns and "sigma_range_m" not in columns):
        rows, snr_db = np.arange(len(table)).repeat(columns["count"]), np.clip(table.target_columns["snr_db"], -99, 99)
        snr = np.bincount(rows, 10 ** (snr_db / 10), len(table)) * columns["pulses"] * channels
        bins = np.sqrt(_LEAST_SIGMA_BINS**2 + _PEAK_VARIANCE / np.where(snr > 0, snr, math.nan))
        if "cell_m" in columns:
            added["sigma_range_m"] = columns["cell_m"] * bins
        if wants_speed:
            added["sigma_velocity_mps"] = np.abs(columns["blind_speed_mps"]) / columns["pulses"] * bins
    if "range_m" in columns and "cell_m" not in columns:
        if (size_m := columns.get("cell_size_m")) is None:
            size_m = added["cell_size_m"] = np.full(
                len(table), cell_size_m(dwells.cell_labels["range_m"], dwells.cells)
            )
        added["sigma_range_m"] = size_m / math.sqrt(12) + 0 * columns["range_m"]
    return table.with_columns(**added | columns)


def ranged(table: ReportTable, dwells: Dwells, settings: Settings, snapshots: float, channels: int) -> np.ndarray:
    """(targets,) of `RANGED`, for a table with error bars."""
    counts, targets, size_m = table.columns["count"], table.target_columns, settings.object_size_m or 0.0
    rows = np.arange(len(counts)).repeat(counts)
    found = np.zeros(len(rows), RANGED)
    if not len(rows):
        return found

    def column(key: str, otherwise: float = math.nan) -> np.ndarray:
        return table.columns[key][rows] if key in table.columns else np.full(len(rows), otherwise)

    range_m, is_shared = column("range_m"), counts[rows] > 1
    has_metres, is_interpolated = ~np.isnan(range_m), "cell_m" in table.columns or "range_cell" in table.columns
    cell = column("cell_m" if is_interpolated else "cell_size_m")
    found["is_cell_centre"] = (cell > 0) & (not is_interpolated)
    # One cell alone does not show its size. A hundredth of its range lets it follow a target.
    cell = np.where(has_metres, np.where(cell > 0, cell, np.maximum(np.abs(range_m) / 100, 1e-3)), 1.0)
    # A cell with no range among cells that have one keeps its tracks to itself.
    in_cells = column("range_cell") if "range_cell" in table.columns else (column("cell") + 1) * _FAR_APART_CELLS
    snr = 10 ** (np.clip(targets["snr_db"], -100, 100) / 10) * snapshots * channels
    sigma = np.where(is_interpolated & ~is_shared, _INTERPOLATED_SIGMA, _ROUGH_SIGMA)
    range_error = np.fmax(column("sigma_range_m") ** 2, 0.0)
    shared_bias = is_shared * (_SHARED_BIAS * cell) ** 2
    error = {
        axis: np.fmin(np.fmax(targets[f"sigma_{axis}"] ** 2, _LEAST_ERROR), _MOST_ERROR)
        for axis in "uv"
        if axis in targets
    }
    values = {
        "range": np.where(has_metres, range_m, in_cells),
        "range_fold": np.where(has_metres, range_fold_m(settings, table, dwells), math.inf),
        "cell": cell,
        "has_metres": has_metres,
        "may_spill": not is_interpolated,
        "range_variance": cell**2 * (sigma**2 + np.minimum(2 / snr, _ROUGH_SIGMA**2)) + has_metres * (size_m / 4) ** 2,
        "across_variance": np.where(has_metres, size_m / 4 / np.fmax(range_m, size_m or 1), 0.0) ** 2,
        "range_error": np.where(range_error > 0, range_error, cell**2 / 12) + shared_bias / 4,
        "range_bias": shared_bias + ((_INTERPOLATED_BIAS if is_interpolated else _EDGE_BIAS) * cell) ** 2,
        "u_error": error["u"],
    }
    if "v" in error:
        values["v_error"] = error["v"]
        values["uv_error"] = np.nan_to_num(targets.get("correlation_uv", 0.0)) * np.sqrt(error["u"] * error["v"])
    if "velocity_mps" in table.columns or "doppler_cycles" in table.columns:
        # Cycles a pulse, scaled to be a speed but for a factor, so that bursts of other rates and frequencies compare.
        scale, rate_hz = (dwells.pulse_rate_hz or 1) / (dwells.tuned_hz or 1), dwells.pulse_rate_hz or math.inf
        mps = column("velocity_mps")
        has_mps = ~np.isnan(mps) & has_metres & (rate_hz < math.inf)
        fold = np.where(has_mps, column("blind_speed_mps", math.inf), scale)
        fold[~(fold > 0)] = math.inf
        unknown = _SPEED_SIGMA_CELLS_PER_DWELL * cell * rate_hz / column("pulses") / _DOPPLER_SIGMA_BINS
        speed_bin = np.where(np.isinf(fold), unknown, fold / snapshots)
        speed_error, shared_bias = column("sigma_velocity_mps") ** 2, is_shared * (_SHARED_BIAS_BINS * speed_bin) ** 2
        values |= {
            "speed": np.where(has_mps, mps, column("doppler_cycles") * scale),
            "fold": fold,
            "fastest": np.where(has_mps, _FASTEST_MPS, _MOST_SPEED_FOLDS * scale),
            "has_mps": has_mps,
            "speed_sigma": np.hypot(_DOPPLER_SIGMA_BINS * speed_bin, has_mps * size_m / _LIMB_S),
            "speed_error": np.where(speed_error > 0, speed_error, speed_bin**2 / 12) + shared_bias / 4,
            "speed_bias": shared_bias,
        }
    else:
        values |= {"speed": math.nan, "fold": math.inf}
    for name, value in values.items():
        found[name] = value
    return found


def unfolded(
    table: ReportTable, dwells: Dwells, settings: Settings, true_m: np.ndarray, true_mps: np.ndarray
) -> tuple[ReportTable, np.ndarray | None]:
    """With `max_range_m`, puts in the reports what their tracks have unfolded. Flags what is still folded.

    Args:
        true_m: (targets,) each echo's range, or NaN where its track does not know the fold. `true_mps` likewise.

    Returns:
        The table; and (targets,) ranges, if they have changed.
    """
    columns, counts = table.columns, table.columns["count"]
    fold_m, rows = range_fold_m(settings, table, dwells), np.flatnonzero(counts)
    if not len(rows) or "range_m" not in columns or not (fold_m < math.inf or "blind_speed_mps" in columns):
        return table, None

    def of_reports(values: np.ndarray) -> np.ndarray:
        by_row = np.full(len(counts), math.nan)
        by_row[rows] = np.fmin.reduceat(values, table.first_targets()[rows])
        return by_row

    range_m, velocity_mps, changed = of_reports(true_m), of_reports(true_mps), {}
    if fold_m == math.inf:  # only a speed that its track shows to be folded is flagged
        is_folded = np.abs(velocity_mps - columns["velocity_mps"]) > columns["blind_speed_mps"] / 2
        return table.with_columns(flags=columns["flags"] | is_folded * int(Flag.FOLDED_SPEED)), None
    is_folded = np.isnan(range_m) & (counts > 0) & (columns["range_m"] + fold_m <= settings.max_range_m)
    changed["range_m"] = np.where(np.isnan(range_m), columns["range_m"], range_m)
    changed["flags"] = columns["flags"] | is_folded * int(Flag.FOLDED_RANGE)
    if "blind_speed_mps" in columns:
        changed["velocity_mps"] = np.where(np.isnan(velocity_mps), columns["velocity_mps"], velocity_mps)
        changed["flags"] |= (np.isnan(velocity_mps) & (counts > 0)) * int(Flag.FOLDED_SPEED)
    return table.with_columns(**changed), np.where(np.isnan(true_m), changed["range_m"].repeat(counts), true_m)
