"""Turns what the kernels wrote down into the entries of the `track` topic, but only when someone asks for them."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import angle_columns
from subbeam.core.earth import geodetic
from subbeam.tracks.pose import SITE_KEYS, array_frame, facing_north, on_the_earth

Columns = dict[str, np.ndarray]
_COPIED = ("state", "flags", "track", "first_pulse", "time_ns", "born_pulse", "cell", "snr_db", "frequency_hz")
# The keys of a target that `TrackPool` gives, and those of an entry for them.
_POOLED = {
    "track_count": "count",
    "track_spread_u": "spread_u",
    "track_spread_v": "spread_v",
    "track_height_m": "height_m",
    "track_sigma_height_m": "sigma_height_m",
}
_STATE_KEYS = ("x_m", "y_m", "z_m", "velocity_east_mps", "velocity_north_mps", "velocity_up_mps")
_MOST_SIGMA_DEG = 360 / math.sqrt(12)


class Entries(NamedTuple):
    """The first `count` of `entries`, and of `estimates` if the tracks cross cells."""

    array: Array
    stream: str
    run: int
    count: int  # type: ignore[assignment]
    entries: np.ndarray  # of `ENTRY`
    estimates: np.ndarray | None  # of `ESTIMATE`
    targets: Columns  # of their table
    earlier_targets: int  # in the stream, before that table
    earlier: Columns | None  # what the pool last showed of each entry's track before that table
    is_low: bool  # whether the pool has also given the direction, as with `multipath`

    def columns(self) -> Columns:
        """As `TrackEntries.columns`."""
        entries, own_deg = self.entries[: self.count], _or_nan(self.array.heading_deg)
        heading_deg, site = np.where(np.isnan(entries["heading_deg"]), own_deg, entries["heading_deg"]), entries["site"]
        columns = {key: entries[key] for key in _COPIED} | self._pooled(entries)
        columns |= _directions(self.array, entries, heading_deg, columns)
        if self.estimates is not None:
            site = _place(self.array, self.estimates[: self.count], heading_deg, site, columns, self.is_low)
        return columns | dict(zip(SITE_KEYS, site.T, strict=True)) | {"run": np.full(self.count, self.run)}

    def _pooled(self, entries: np.ndarray) -> Columns:
        """As of each entry's latest target."""
        places = entries["target"] - self.earlier_targets
        is_here, columns = places >= 0, {}
        directions = {key: key[6:] for key in ("track_u", "track_v", "track_sigma_u", "track_sigma_v") if self.is_low}
        for theirs, ours in (_POOLED | directions).items():
            values = columns[ours] = np.full(len(entries), math.nan)
            if self.earlier is not None and theirs in self.earlier:
                values[:] = self.earlier[theirs]
            if theirs in self.targets:
                values[is_here] = self.targets[theirs][places[is_here]]
        columns["count"] = np.fmax(columns["count"], 1).astype(np.int64)
        return columns


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _bearings_deg(array: Array, azimuth_deg: np.ndarray, heading_deg: np.ndarray) -> np.ndarray:
    """A level array gives them from forward if it has no heading."""
    return (azimuth_deg + (np.nan_to_num(heading_deg) if array.has_bearings else heading_deg)) % 360 % 360


def _directions(array: Array, entries: np.ndarray, heading_deg: np.ndarray, pooled: Columns) -> Columns:
    """From the direction cosines."""
    columns: Columns = {}
    for index, axis in enumerate("u" if array.is_line else "uv"):
        for key, own in ((axis, entries["direction"]), (f"sigma_{axis}", entries["sigma"])):
            columns[key] = np.where(np.isnan(pooled.get(key, math.nan)), own[:, index], pooled.get(key, 0.0))
    columns |= angle_columns(array if array.mount == "vertical" else facing_north(array), columns, None)
    if "azimuth_deg" in columns:
        azimuth_deg = np.where(np.isnan(entries["azimuth"]), columns["azimuth_deg"], np.degrees(entries["azimuth"]))
        columns["azimuth_deg"], columns["bearing_deg"] = azimuth_deg, _bearings_deg(array, azimuth_deg, heading_deg)
    if "elevation_deg" in columns:
        sigma = columns["sigma_u"] if array.is_line else columns["sigma_v"]
        if array.mount == "level":
            sigma = np.hypot(columns["sigma_u"], sigma) / math.sqrt(2)
        slope = np.abs((np.sin if array.mount == "level" else np.cos)(np.radians(columns["elevation_deg"])))
        # Where the slope vanishes, an error e in the cosine still moves the angle by only sqrt(2 e).
        columns["sigma_elevation_deg"] = np.degrees(sigma / np.maximum(slope, np.sqrt(sigma / 2) + 1e-12))
    return columns


def _spread(covariance: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """(entries,) standard deviations of quantities with the (entries, 3) derivatives `slope` by the position."""
    return np.sqrt(np.maximum((slope[:, :, None] * covariance[:, :3, :3] * slope[:, None]).sum(axis=(1, 2)), 0.0))


def _frames(array: Array, heading_deg: np.ndarray) -> np.ndarray:
    """(entries, 3, 3), as `Mounting.frame`."""
    heading = np.radians(np.nan_to_num(heading_deg))[:, None]
    right, forward, up = array_frame(array).T
    east, north = (
        right * np.cos(heading) + forward * np.sin(heading),
        forward * np.cos(heading) - right * np.sin(heading),
    )
    return np.stack(np.broadcast_arrays(east, north, up), -1)


def _seen_from(array: Array, place: np.ndarray, covariance: np.ndarray, heading_deg: np.ndarray) -> Columns:
    """The keys of the direction, from (entries, 3) positions."""
    range_m, frames = np.maximum(np.linalg.norm(place, axis=1, keepdims=True), 1e-9), _frames(array, heading_deg)
    towards, columns = place / range_m, {"range_m": range_m[:, 0]}
    for index, axis in enumerate("u" if array.is_line else "uv"):
        cosine = (frames[:, index] * towards).sum(axis=1, keepdims=True)
        columns[axis] = np.clip(cosine[:, 0], -1, 1)
        columns[f"sigma_{axis}"] = _spread(covariance, (frames[:, index] - cosine * towards) / range_m)
    east, north, up = towards.T
    level = np.maximum(np.hypot(east, north), 1e-9)
    if array.mount != "vertical":
        azimuth_deg = (np.degrees(np.arctan2(east, north)) - np.nan_to_num(heading_deg) + 180) % 360 - 180
        slope = np.column_stack([north, -east, 0 * up]) / (level[:, None] ** 2 * range_m)
        columns["azimuth_deg"], columns["bearing_deg"] = azimuth_deg, _bearings_deg(array, azimuth_deg, heading_deg)
        columns["sigma_bearing_deg"] = np.minimum(np.degrees(_spread(covariance, slope)), _MOST_SIGMA_DEG)
    if array.mount == "vertical" or not array.is_line:
        slope = np.column_stack([-east * up / level, -north * up / level, level]) / range_m
        columns["elevation_deg"] = np.degrees(np.arctan2(up, level))
        columns["sigma_elevation_deg"] = np.degrees(_spread(covariance, slope))
    return columns


def _place(
    array: Array, estimates: np.ndarray, heading_deg: np.ndarray, site: np.ndarray, columns: Columns, is_low: bool
) -> np.ndarray:
    """Adds to `columns` the state at the first pulse of each dwell. Returns the sites then."""
    rows = np.flatnonzero(~np.isnan(estimates["range_m"]))
    estimates, heading_deg, site = estimates[rows], heading_deg[rows], site.copy()
    state, covariance, pose = estimates["mean"], estimates["covariance"], estimates["pose"]
    is_moving = ~np.isnan(estimates["velocity_mps"])
    since_s = (is_moving * estimates["since_first_pulse_s"])[:, None]
    state[:, :3] -= pose["travel_m"] + since_s * (state[:, 3:] - pose["velocity_mps"])
    if (moved_m := pose["moved_m"] - since_s * pose["velocity_mps"]).any():
        site[rows] = np.where(
            moved_m.any(axis=1)[:, None], np.column_stack(geodetic(site[rows], *moved_m.T)), site[rows]
        )
    if array.mount == "level":  # it cannot tell a target from its mirror image under it
        signs = np.where((state[:, 2:3] < 0) & (np.arange(6) % 3 == 2), -1.0, 1.0)
        state, covariance = state * signs, covariance * signs[:, :, None] * signs[:, None]
    if is_low:
        _take_pooled_elevation(state, covariance, {key: column[rows] for key, column in columns.items()})
    placed = _seen_from(array, state[:, :3], covariance, heading_deg)
    placed |= {key: estimates[key] for key in ("sigma_range_m", "velocity_mps", "sigma_velocity_mps", "extent_m")}
    axes = [2] if array.mount == "vertical" else [0, 1] if array.is_line else [0, 1, 2]
    kept = [*axes, *(axis + 3 for axis in axes)]
    placed |= {_STATE_KEYS[axis]: np.where(is_moving | (axis < 3), state[:, axis], math.nan) for axis in kept}
    if "x_m" in placed and not np.isnan(site[rows, 0]).all():
        east_m = np.where(np.isnan(heading_deg), math.nan, placed["x_m"])
        placed |= on_the_earth(site[rows], east_m, placed["y_m"], placed.get("z_m", east_m * math.nan))
    for key, values in placed.items():
        columns[key] = np.array(columns[key]) if key in columns else np.full(len(site), math.nan)
        columns[key][rows] = values
    columns["covariance"] = np.full((len(site), len(kept), len(kept)), math.nan)
    is_known = is_moving[:, None] | (np.array(kept) < 3)
    is_known = is_known[:, :, None] & is_known[:, None]
    columns["covariance"][rows] = np.where(is_known, covariance[:, kept][:, :, kept], math.nan)
    return site


def _take_pooled_elevation(state: np.ndarray, covariance: np.ndarray, columns: Columns) -> None:
    """For a track whose height the pool has measured, the pool's elevation replaces that of the filter."""
    rows = np.flatnonzero(~np.isnan(columns["height_m"] + columns["elevation_deg"]))
    range_m, elevation = np.linalg.norm(state[rows, :3], axis=1), np.radians(columns["elevation_deg"][rows])
    state[rows, :2] *= (range_m * np.cos(elevation) / np.maximum(np.hypot(*state[rows, :2].T), 1e-9))[:, None]
    state[rows, 2] = range_m * np.sin(elevation)
    covariance[rows, 2] = covariance[rows, :, 2] = 0
    covariance[rows, 2, 2] = (range_m * np.radians(columns["sigma_elevation_deg"][rows])) ** 2
