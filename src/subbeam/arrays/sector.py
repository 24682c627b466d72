"""The directions that are searched, and the grid that covers them.

Distances are often in natural units: two directions d apart, for small d, share 1 - d^2 of their power. A beamwidth is
about 1.7 of them on any array, even one that is much longer than it is high.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar

import numpy as np

from subbeam.arrays.ambiguity import grating_offsets, live_positions
from subbeam.arrays.array import Array
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import Settings

BEAMWIDTH_NATURAL = 1.7
_COARSEST_STEP = 0.75
MOST_GRID_LOSS = _COARSEST_STEP**2 / 3
_MOST_GRID_ENTRIES = 40_000_000
# A subarray's gain is down by about 10 dB at this distance from where it is steered, in its own natural units.
_SUBARRAY_REACH = 1.4
# Grid points times channels, over the looks whose plans are kept: about 100 MB, or 500 looks of `elra`.
_CACHED_GRID_ENTRIES, _FEWEST_CACHED = 3_000_000, 16
Plan = TypeVar("Plan")


def _metric(offsets_wavelengths: np.ndarray) -> np.ndarray:
    """The symmetric matrix that turns direction cosines into natural units."""
    spreads, turns = np.linalg.eigh(offsets_wavelengths.T @ offsets_wavelengths / len(offsets_wavelengths))
    return 2 * np.pi * (turns * np.sqrt(np.maximum(spreads, 1e-6))) @ turns.T


def lattice(half_widths: np.ndarray, step: float) -> np.ndarray:
    """(points, axes) about the origin: evenly spaced on a line, triangular in the plane."""
    if len(half_widths) == 1:
        most = np.ceil(half_widths[0] / step)
        return step * np.arange(-most, most + 1)[:, None]
    spacing = step * np.array([1, np.sqrt(3) / 2])
    across, up = np.meshgrid(*(np.arange(-most, most + 1) for most in np.ceil(half_widths / spacing) + 1))
    return np.column_stack([(across + up % 2 / 2).ravel(), up.ravel()]) * spacing


@dataclass(frozen=True, eq=False)
class Sector:
    """The visible directions within `radius` of `look`, leaving out those that repeat one nearer to `look`."""

    array: Array
    look: np.ndarray  # (axes,)
    radius: float
    metric: np.ndarray  # (axes, axes)
    # The same sector about broadside, if this is only that one moved. A scan's looks then share its plans.
    centred: "Sector | None" = None

    @property
    def axes(self) -> int:
        return len(self.look)

    @cached_property
    def beamwidth(self) -> float:
        """In direction cosines, along the axis where the beam is widest."""
        return BEAMWIDTH_NATURAL / float(np.linalg.eigvalsh(self.metric)[0])

    @cached_property
    def reach(self) -> float:
        """How far from `look` a fit may go, so that a group on the sector's edge is seen whole."""
        return self.radius + self.beamwidth

    @cached_property
    def rim(self) -> float:
        """How far from broadside a fit may go. Where the pattern repeats, real directions lie past the rim."""
        return 1 + min(self.beamwidth / 2, 0.15) * bool(len(grating_offsets(self.array)))

    def cover(self, step: float, radius: float, rim: float = 1.0) -> np.ndarray:
        """(points, axes), `step` natural units apart, out to `radius` from `look` and `rim` from broadside."""
        centre, span = (self.look, radius) if radius < rim else (np.zeros(self.axes), rim)
        half_widths = span * np.linalg.norm(self.metric, axis=1)
        step = min(step, half_widths.max() / 4)
        if np.prod(2 * half_widths / step + 1) * self.array.channels > _MOST_GRID_ENTRIES:
            raise InputError(
                f"{self.array.name!r} has so narrow a beam ({self.array.beamwidth:.2g}) that this search does not fit "
                "in memory. Set look and a smaller search_radius, and check that its positions are in wavelengths."
            )
        points = centre + lattice(half_widths, step) @ np.linalg.inv(self.metric)
        pulled = _within(_within(points, self.look, radius), np.zeros(self.axes), rim)
        return pulled[np.linalg.norm((points - pulled) @ self.metric, axis=1) <= step / 2]

    def _one_period(self, step: float) -> np.ndarray:
        points = self.cover(step, self.radius)
        slack = step * self.beamwidth / BEAMWIDTH_NATURAL
        for offset in grating_offsets(self.array):
            nearer = np.linalg.norm(points + offset - self.look, axis=1) + slack
            repeats = (nearer < np.linalg.norm(points - self.look, axis=1)) & (
                np.linalg.norm(points + offset, axis=1) <= 1
            )
            points = points[~repeats]
        return points

    @cached_property
    def step(self) -> float:
        """The grid's, in natural units: finer where a high sidelobe could outdo a main beam sampled off its top."""
        if self.centred is not None:
            return self.centred.step
        offsets = self._one_period(_COARSEST_STEP) - self.look
        for lobe in [np.zeros(self.axes), *grating_offsets(self.array)]:
            offsets = offsets[np.linalg.norm((offsets - lobe) @ self.metric, axis=1) > BEAMWIDTH_NATURAL]
        pattern = np.abs(np.exp(2j * np.pi * offsets @ live_positions(self.array).T).mean(axis=1)) ** 2
        return float(np.clip(1.4 * (1 - pattern.max(initial=0)), 0.25, _COARSEST_STEP))

    @cached_property
    def grid(self) -> np.ndarray:
        """(points, axes), where the search starts."""
        return self._one_period(self.step) if self.centred is None else self.centred.grid + self.look

    @property
    def grid_loss(self) -> float:
        """The most power that a target between grid points can lose."""
        return self.step**2 / (4 if self.axes == 1 else 3)

    @cached_property
    def extent(self) -> tuple[float, float]:
        """Length (or half the perimeter) and area of where a fit may go, in natural units."""
        if self.centred is not None:
            return self.centred.extent
        radius = min(self.reach, 1.0)
        sizes = radius * np.linalg.eigvalsh(self.metric)
        offsets = grating_offsets(self.array)
        period_share = len(self.grid) / len(self.cover(self.step, self.radius)) if len(offsets) else 1.0
        if self.axes == 1:
            return 2 * float(sizes[0]) * period_share, 0.0
        return np.pi * float(np.sqrt(np.mean(sizes**2) * period_share)), np.pi * float(sizes.prod()) * period_share

    def steering(self, directions: np.ndarray) -> np.ndarray:
        """(points, channels) for (points, axes), with the subarrays steered to `look`."""
        return self.array.steering(*directions.T, look=np.append(self.look, 0)[:2])

    def grid_steering(self, array: Array) -> np.ndarray:
        """(points, channels): `steering` of the grid, for this array or one that differs only in its gains."""
        if self.centred is None or array.coupling is not None or array.phase_reference is not None:
            return array.steering(*self.grid.T, look=np.append(self.look, 0)[:2])
        turns = array.phase_sign * array.positions[:, : self.axes] @ self.look
        return _grid_steering(self.centred, array) * np.exp(2j * np.pi * turns)

    @cached_property
    def own_grid_steering(self) -> np.ndarray:
        return self.grid_steering(self.array)

    def grid_sums(self, weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """(rows, points): `weights` (rows, nodes) times exp(j 2 pi nodes direction), for the grid."""
        if self.centred is None:
            return weights @ np.exp(2j * np.pi * nodes @ self.grid.T)
        return (weights * np.exp(2j * np.pi * nodes @ self.look)) @ _grid_waves(self.centred, nodes.tobytes())


@lru_cache(maxsize=4)
def _grid_steering(sector: Sector, array: Array) -> np.ndarray:
    return sector.grid_steering(array)


@lru_cache(maxsize=4)
def _grid_waves(sector: Sector, nodes: bytes) -> np.ndarray:
    return np.exp(2j * np.pi * np.frombuffer(nodes).reshape(-1, sector.axes) @ sector.grid.T)


def by_sector(plan: Callable[..., Plan]) -> Callable[..., Plan]:
    """Caches a function whose first argument is a sector, for as many looks as their grids leave room for."""
    plans: dict[tuple[Any, ...], Plan] = {}
    lock = threading.Lock()

    @wraps(plan)
    def cached(sector: Sector, *more: Any) -> Plan:
        if (found := plans.get((sector, *more))) is None:
            found, room = plan(sector, *more), _CACHED_GRID_ENTRIES // (len(sector.grid) * sector.array.channels)
            with lock:
                while len(plans) >= min(max(room, _FEWEST_CACHED), MOST_LOOKS):
                    del plans[next(iter(plans))]
                plans[sector, *more] = found
        return found

    return cached


def _within(points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    distances = np.linalg.norm(points - centre, axis=1, keepdims=True)
    return centre + (points - centre) * (radius / np.maximum(distances, radius))


@lru_cache(maxsize=MOST_LOOKS)
def _sector(array: Array, look: tuple[float, ...], radius: float | None) -> Sector:
    if any(look):
        centred = _sector(array, (0.0,) * len(look), radius)
        is_moved = math.hypot(*look) + centred.reach < 1 and not _repeats_within(array, 2 * centred.reach)
        return Sector(array, np.array(look), centred.radius, centred.metric, centred if is_moved else None)
    positions = live_positions(array)
    metric = _metric(positions)
    if radius is None and array.elements is not None and array.element_channels is not None:
        offsets = (array.elements - array.positions[array.element_channels])[:, : len(look)]
        radius = _SUBARRAY_REACH / float(np.sqrt(np.mean(np.linalg.eigvalsh(_metric(offsets)) ** 2)))
    return Sector(array, np.array(look), min(radius or 2.0, 2.0), metric)


def sector_for(array: Array, settings: Settings, feed_look: tuple[float, float] | None = None) -> Sector:
    """The sector that the settings ask for. Subarrays point where the feed says, whatever the settings say."""
    first, second = (settings.look, feed_look) if array.elements is None else (feed_look, settings.look)
    look = first or second or (0.0, 0.0)
    if not math.hypot(*look) <= 1 + 1e-6:
        raise InputError(f"look must be direction cosines with u^2 + v^2 <= 1, not {list(look)}.")
    if array.elements is None and settings.search_radius is None and not _repeats_within(array, 2.0):
        look = (0.0, 0.0)  # the whole view is the same from anywhere, so one sector serves
    return _sector(array, tuple(look[: 1 if array.is_line else 2]), settings.search_radius)


@lru_cache(maxsize=16)
def _repeats_within(array: Array, distance: float) -> bool:
    return bool((np.linalg.norm(grating_offsets(array), axis=1) < distance + 1e-6).any())
