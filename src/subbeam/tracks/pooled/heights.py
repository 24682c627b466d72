"""The heights of tracks: pooled for a low target with its image, and else from the track's own direction."""

import math
from collections.abc import Callable

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import elevation_sines, height_at
from subbeam.core.blocks import NO_TIME, for_kernel
from subbeam.model.surface import lowest_sine
from subbeam.reports.table import ReportTable
from subbeam.tracks.pooled.local_beams import basis_for
from subbeam.tracks.pooled.low_targets import HIGHEST, LOW_TARGET, LOW_WORK, pool_low_targets
from subbeam.tracks.pooled.states import States
from subbeam.tracks.pooled.visits import VISIT

_SHOWN = np.dtype([("shown", np.float64, 4)])


class Heights:
    """For an array that sees elevation."""

    def __init__(self, array: Array, multipath: bool) -> None:
        self._array, self._multipath, self._axis = array, multipath, "u" if array.is_line else "v"
        self._keys = f"track_{self._axis}", f"track_sigma_{self._axis}", "track_height_m", "track_sigma_height_m"
        self._basis = basis_for(array, True)
        errors = 0.0 if array.accuracy_db is None else 10 ** (array.accuracy_db / 10)
        constants = math.radians(array.tilt_deg), array.height_m or 0.0, float(errors)
        self._fixed = self._basis, np.zeros(int(multipath), LOW_WORK), constants
        self._natural = float(self._basis["to_natural"][0].diagonal()[0 if array.is_line else 1])
        self.begin()

    def begin(self) -> None:
        self._low, self._shown = States(LOW_TARGET), States(_SHOWN)

    def warm_up(self) -> None:
        if self._multipath:
            whole, real = np.zeros(0, np.int64), np.zeros(0)
            of_targets = whole, whole, real, real, real, real, np.zeros((5, 0))
            pool_low_targets(of_targets, real, (self._low.records, *self._fixed))

    def latest(self, lineages: np.ndarray) -> dict[str, np.ndarray]:
        first = 0 if self._multipath else 2
        return dict(zip(self._keys[first:], self._shown.shown(lineages)[first:], strict=True))

    def free_the_ended(self, alive: Callable[[], np.ndarray]) -> None:
        self._low.free_the_ended(alive)
        self._shown.free_the_ended(alive)

    def columns(self, table: ReportTable, numbers: np.ndarray, lineages: np.ndarray) -> dict[str, np.ndarray]:
        """The keys of the targets that are new or replaced. `numbers` is (targets, `WIDTH`)."""
        targets, has_heights = table.target_columns, "height_m" in table.target_columns
        if not (has_heights or self._multipath):
            return {}
        visits, has_track = numbers.view(VISIT)[:, 0], targets["track"] > 0
        pooled = np.full((5, len(lineages)), np.nan)
        if self._multipath:
            self._pool(table, visits, lineages, pooled)
            pooled[:4, ~has_track] = np.nan
        if (unpooled := has_track & np.isnan(pooled[0])).any():
            pooled[:4, unpooled] = self._from_the_track(table, visits["scale"])[:, unpooled]
        slots, given = self._shown.slots(lineages), slice(0 if self._multipath else 2, 4 if has_heights else 2)
        self._shown.records["shown"][slots] = pooled[:4].T
        columns = dict(zip(self._keys[given], pooled[given], strict=True))
        if has_heights and self._multipath:
            columns["monopulse_height_m"] = pooled[4]
        return columns

    def _pool(self, table: ReportTable, visits: np.ndarray, lineages: np.ndarray, pooled: np.ndarray) -> None:
        upward = for_kernel(table.target_columns[self._axis], float)
        # A record is large, so a track gets one only once it is low.
        offsets = (upward - visits["centre"][:, 0 if self._array.is_line else 1]) * self._natural * visits["scale"]
        firsts = dict.fromkeys(lineages[(offsets < HIGHEST) & (visits["members"] == 1)].tolist())
        lineages = lineages * [lineage in self._low or lineage in firsts for lineage in lineages.tolist()]
        rate_hz, time_ns = visits["pulse_rate_hz"], _of_reports(table, "time_ns")
        time_s = np.where(
            time_ns > NO_TIME,
            time_ns * 1e-9,
            _of_reports(table, "first_pulse") / np.where(rate_hz > 0, rate_hz, np.nan),
        )
        of_reports = time_s, _of_reports(table, "range_m"), _of_reports(table, "sigma_range_m")
        of_targets = lineages, self._low.slots(lineages), upward, *of_reports, pooled
        pool_low_targets(of_targets, visits.view(float), (self._low.records, *self._fixed))

    def _from_the_track(self, table: ReportTable, scale: np.ndarray) -> np.ndarray:
        """(4, targets): the cosine and its error, and the height and its error.

        What a dwell's error bar has beyond the noise is the array's, which no number of visits averages away.
        """
        targets, array = table.target_columns, self._array
        energy = 10 ** (targets["snr_db"] / 10) * _of_reports(table, "pulses") * array.channels
        steady = np.maximum(targets[f"sigma_{self._axis}"] ** 2 - 1 / (2 * energy * (self._natural * scale) ** 2), 0)
        cosine, sigma = targets[f"track_{self._axis}"], np.sqrt(targets[f"track_sigma_{self._axis}"] ** 2 + steady)
        range_m = _of_reports(table, "range_m")
        sine = elevation_sines(array, targets["track_u"], targets.get("track_v", 0.0))
        if self._multipath:  # no track lies under the surface
            lowest = np.nan_to_num(lowest_sine(range_m, array.height_m)) if array.height_m else 0.0
            under = np.maximum(lowest - sine, 0.0)
            cosine, sine = cosine + under * math.cos(math.radians(array.tilt_deg)), sine + under
        height_m = height_at(sine, range_m, array.height_m or math.nan)
        return np.array(
            [cosine, sigma, np.maximum(height_m, 0.0) if self._multipath else height_m, sigma * np.abs(range_m)]
        )


def _of_reports(table: ReportTable, key: str) -> np.ndarray:
    """(targets,) float64, or NaN if the reports lack it."""
    if key not in table.columns:
        return np.full(len(table.target_columns["u"]), np.nan)
    return table.columns[key].repeat(table.columns["count"]).astype(float, copy=False)
