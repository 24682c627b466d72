"""What both kinds of track are fed and give back. A plot is one target of one report."""

import math
from functools import cache
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import bearings_deg
from subbeam.core.settings import Settings
from subbeam.reports.table import NULL_INTEGER, ReportTable
from subbeam.simd.jit import part
from subbeam.tracks.association import NOBODY
from subbeam.tracks.lifetime import CONFIRMING_EVIDENCE, RULES

PLOT = np.dtype([("direction", np.float64, 2), ("snr_db", np.float64)])
# Each is a key of a target, with `track_` before it and its axis after it.
_DIRECTION_KEYS = {
    "position": "track_",
    "sigma": "track_sigma_",
    "rate": "track_rate_",
    "sigma_rate": "track_sigma_rate_",
}
SMOOTHED = np.dtype(
    [
        ("track", np.int64),
        *((name, np.float64, 2) for name in _DIRECTION_KEYS),
        ("track_range_m", np.float64),
        ("track_velocity_mps", np.float64),
    ]
)
_FIELDS = SMOOTHED.itemsize // 8
_NULL = np.full(_FIELDS, np.nan).view(SMOOTHED)
_NULL["track"] = NULL_INTEGER
_FEWEST_CONFIRMING_DWELLS = 3
_WANDER_SHARE = 2 / 15  # a rate is taken over about 15 dwells
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-18, 1e2  # beamwidths squared


def axes_of(array: Array) -> str:
    return "u" if array.is_line else "uv"


def rules_for(settings: Settings, beamwidth: float, dwell_pulses: float, snapshots: float) -> Any:
    def hit_evidence(ghost_chance: float) -> float:
        return min(math.log(seen_chance / ghost_chance), 1.01 * CONFIRMING_EVIDENCE / _FEWEST_CONFIRMING_DWELLS)

    ghost_chance = max(settings.alpha, settings.false_alarm)
    seen_chance = max(0.7, (1 + ghost_chance) / 2 + 0.15)
    rules = np.zeros(1, RULES)[0]
    rules["beamwidth"], rules["dwell"], rules["coast_dwells"] = beamwidth, dwell_pulses, settings.coast_dwells
    rules["hit_evidence"], rules["lone_hit_evidence"] = hit_evidence(ghost_chance), hit_evidence(settings.false_alarm)
    rules["miss_evidence"] = math.log((1 - seen_chance) / (1 - ghost_chance))
    rules["resolution_sigmas"] = 13 * snapshots**0.25
    rules["memory_dwells"] = memory_dwells = settings.memory / snapshots
    # A remembered ghost lasts longer but comes more rarely. The root keeps false tracks under one in 1,000 dwells.
    rules["hit_evidence"] /= math.sqrt(max(memory_dwells, 1))
    return rules


def plots_of(table: ReportTable, axes: str) -> np.ndarray:
    """(targets,) of `PLOT`."""
    plots = np.zeros(len(table.target_columns["u"]), PLOT)
    plots["snr_db"] = table.target_columns["snr_db"]
    for index, axis in enumerate(axes):
        plots["direction"][:, index] = table.target_columns[axis]
    return plots


def unsmoothed(targets: int) -> np.ndarray:
    """(targets,) of `SMOOTHED`, all null."""
    return _NULL.repeat(targets)


@cache
def _places(axes: str, more: tuple[str, ...]) -> list[tuple[str, int]]:
    """Each key, and which of the numbers of a `SMOOTHED` it is."""
    starts = {name: field[1] // 8 for name, field in (SMOOTHED.fields or {}).items()}
    by_axis = [
        (key + axis, starts[name] + index) for index, axis in enumerate(axes) for name, key in _DIRECTION_KEYS.items()
    ]
    return [(key, starts[key]) for key in more] + by_axis


def with_tracks(table: ReportTable, smoothed: np.ndarray, array: Array, *more: str) -> ReportTable:
    by_field = np.ndarray((len(smoothed), _FIELDS), float, np.ascontiguousarray(smoothed)).T.copy()
    added = {"track": by_field[0].view(np.int64)} | {
        key: by_field[place] for key, place in _places(axes_of(array), more)
    }
    if array.has_bearings:
        added["track_bearing_deg"] = bearings_deg(array, added["track_u"], added.get("track_v", 0.0))
    return ReportTable(
        stream=table.stream,
        total_cells=table.total_cells,
        end=table.end,
        columns=table.columns,
        target_columns=table.target_columns | added,
    )


@part
def load(dwell: Any, plots: np.ndarray, covariance: np.ndarray, rules: Any) -> None:
    """Copies one report's plots, and their joint covariance, into `dwell`, in beamwidths."""
    scale, dwell.count = 1 / rules.beamwidth, len(plots)
    for index in range(dwell.count):
        target = dwell.targets[index]
        target.slot, target.shared = NOBODY, False
        target.snr_db = min(max(plots[index].snr_db, -200.0), 200.0)
        for axis in range(dwell.axes):
            row = index * dwell.axes + axis
            variance = covariance[row, row] * scale**2
            target.position[axis] = plots[index].direction[axis] * scale
            target.variance[axis] = max(variance, _LEAST_VARIANCE) if variance < _MOST_VARIANCE else _MOST_VARIANCE
            for column in range(row):
                shared = covariance[row, column] * scale**2
                dwell.covariance[row, column] = shared if abs(shared) < _MOST_VARIANCE else 0.0


@part
def store(smoothed: Any, track: Any, target: Any, rules: Any) -> None:
    per_pulse = rules.beamwidth / rules.dwell
    for axis in range(2):
        motion = track.axes[axis]
        smoothed.position[axis] = min(max(motion.position * rules.beamwidth, -1.0), 1.0)
        # A merged pair may have stopped where it met, so the error bar reaches to what was seen.
        doubt = (target.position[axis] - motion.position) ** 2 if target.shared else 0.0
        variance, rate_variance = motion.variance + doubt, motion.rate_variance
        if rules.memory_dwells:
            # Dwells that share their error cannot average it away, and its wander looks like a rate.
            variance = max(variance, target.variance[axis])
            rate_variance = max(rate_variance, target.variance[axis] * _WANDER_SHARE / rules.memory_dwells)
        smoothed.sigma[axis] = math.sqrt(variance) * rules.beamwidth
        smoothed.rate[axis] = motion.rate * per_pulse
        smoothed.sigma_rate[axis] = math.sqrt(rate_variance) * per_pulse
