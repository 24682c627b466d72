"""What a report says of range, speed and time, in the form that tracks across cells take it.

It travels with the targets, because those tracks are formed only after the shards have joined.
"""

import math
from dataclasses import dataclass

import numpy as np

from subbeam.core.blocks import Dwells
from subbeam.core.limits import MOST_LOOKS
from subbeam.reports.table import ReportTable

# Times are in dwells. Ranges are in metres if `has_metres`, and else in cells.
_FIELDS = (
    "range",
    "range_variance",
    "cell",  # the size of one
    "has_metres",
    "may_spill",  # 1 unless the front end has given each echo one report
    "speed",  # from the Doppler frequency: in m/s if `has_mps`, else in cycles a pulse; NaN if not known
    "speed_sigma",
    "fold",  # the span after which the speed repeats, or infinite
    "has_mps",
    "time",
    "dwell_s",  # 0 if not known
    "dwell_pulses",
    "snapshots",
    "beamwidth",
    "look",  # a number for each
    "look_dwells",  # how many that look has had, this one included
    "revisit",  # the time from its last visit to this one; 0 for its first
)
RANGED = np.dtype([(name, np.float64) for name in _FIELDS])
# The labels of a cell that only tracks read. A front end that gives `cell_m` has also interpolated its ranges.
INNER_LABELS = ("cell_m", "range_cell", "doppler_cycles", "blind_speed_mps")
# In cells. The first is for a range that is its cell's, and for targets that share a report's.
_ROUGH_SIGMA, _INTERPOLATED_SIGMA = 0.35, 0.12
_DOPPLER_SIGMA_BINS, _SPEED_SIGMA_CELLS_PER_DWELL = 0.35, 0.25
# A beam that moves by less than this many beamwidths from one dwell to the next is following a target.
_SAME_LOOK = 0.25
_FAR_APART_CELLS = 1e4


def has_ranges(table: ReportTable) -> bool:
    return "range_m" in table.columns or "range_cell" in table.columns


@dataclass
class _Look:
    number: float
    dwells: float = 0.0
    latest: float = 0.0
    revisit: float = 0.0


class LookClock:
    """Counts the dwells of each look, the empty ones too, so that a track misses only when the beam was on it."""

    def __init__(self) -> None:
        self._looks: dict[tuple[float, float], _Look] = {}
        self._latest: tuple[float, float] | None = None

    def tick(self, direction: tuple[float, float], times: np.ndarray, beamwidth: float) -> tuple[_Look, np.ndarray]:
        """The look, and its count of dwells at each of `times`. Those that a gap took count too."""
        stays = direction == self._latest or (
            direction not in self._looks
            and self._latest
            and math.dist(direction, self._latest) < _SAME_LOOK * beamwidth
        )
        look = self._looks.pop(self._latest if stays and self._latest else direction, None)
        if look is None:
            look = _Look(float(hash(direction) % (1 << 52)), latest=times[0] - 1)
        elif not stays:
            look.revisit, look.latest = times[0] - look.latest, times[0] - 1
        counts = look.dwells + times - look.latest
        look.dwells, look.latest = counts[-1], times[-1]
        self._looks[direction], self._latest = look, direction
        if len(self._looks) > MOST_LOOKS:
            del self._looks[next(iter(self._looks))]
        return look, counts


def _cell_size(dwells: Dwells) -> float:
    """From the cells' own ranges. A shard holds only some of the cells, but in order."""
    steps = np.abs(np.diff(dwells.cell_labels["range_m"]) / np.diff(dwells.cells))
    steps = steps[steps > 0]
    return float(f"{np.median(steps):.6g}") if len(steps) else math.nan


def ranged(table: ReportTable, dwells: Dwells, clock: LookClock, shared: dict[str, float], channels: int) -> np.ndarray:
    """(targets,) of `RANGED`. `shared` holds `dwell_pulses`, `snapshots` and `beamwidth`."""
    counts, dwell_pulses = table.columns["count"], shared["dwell_pulses"]
    times = (dwells.first_pulse + dwells.pulses / 2) / dwell_pulses
    look, look_dwells = clock.tick(dwells.look or (0.0, 0.0), times, shared["beamwidth"])
    rows = np.repeat(np.arange(len(counts)), counts)
    found = np.zeros(len(rows), RANGED)
    if not len(rows):
        return found

    def column(key: str, otherwise: float = math.nan) -> np.ndarray:
        return table.columns[key][rows] if key in table.columns else np.full(len(rows), otherwise)

    dwell_s, range_m = dwell_pulses / (dwells.pulse_rate_hz or math.inf), column("range_m")
    has_metres, is_interpolated = ~np.isnan(range_m), any(key in table.columns for key in ("cell_m", "range_cell"))
    cell = column("cell_m", math.nan if is_interpolated or not has_metres.any() else _cell_size(dwells))
    # One cell alone does not show its size. A hundredth of its range lets it follow a target.
    cell = np.where(has_metres, np.where(cell > 0, cell, np.maximum(np.abs(range_m) / 100, 1e-3)), 1.0)
    # A cell with no range among cells that have one keeps its tracks to itself.
    in_cells = column("range_cell") if "range_cell" in table.columns else (column("cell") + 1) * _FAR_APART_CELLS
    snr = 10 ** (np.clip(table.target_columns["snr_db"], -100, 100) / 10) * shared["snapshots"] * channels
    sigma = np.where(is_interpolated & (counts[rows] == 1), _INTERPOLATED_SIGMA, _ROUGH_SIGMA)

    mps, cycles = column("velocity_mps"), column("doppler_cycles")
    has_mps = ~np.isnan(mps) & has_metres & (dwell_s > 0)
    fold = np.where(has_mps, column("blind_speed_mps", math.inf), 1.0)
    fold[~(fold > 0)] = math.inf
    values = shared | {
        "range": np.where(has_metres, range_m, in_cells),
        "range_variance": cell**2 * (sigma**2 + np.minimum(2 / snr, _ROUGH_SIGMA**2)),
        "cell": cell,
        "has_metres": has_metres,
        "may_spill": not is_interpolated,
        "speed": np.where(has_mps, mps, cycles),
        "speed_sigma": np.where(
            np.isinf(fold),
            _SPEED_SIGMA_CELLS_PER_DWELL * cell / (dwell_s or 1),
            _DOPPLER_SIGMA_BINS * fold / shared["snapshots"],
        ),
        "fold": fold,
        "has_mps": has_mps,
        "time": times[rows // len(dwells.cells)],
        "dwell_s": dwell_s,
        "look": look.number,
        "look_dwells": look_dwells[rows // len(dwells.cells)],
        "revisit": look.revisit,
    }
    for name, value in values.items():
        found[name] = value
    return found
