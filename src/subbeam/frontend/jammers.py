"""Where the jammers are, for the status: recursively applied MUSIC (Mosher and Leahy) on the nulls' directions."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.directions import angle_columns
from subbeam.arrays.sector import Sector
from subbeam.core.limits import MOST_LOOKS
from subbeam.frontend.range_doppler.beams import adjoint, energies
from subbeam.frontend.range_doppler.nulls import Broadband

_LEAST_HEIGHT = 4.0  # over the noise. A weaker eigenvalue may be only a channel with more noise than the others.
# Of a steering vector's power, which must lie in the jammers' subspace: on the grid, and once it is fitted.
_ROUGH_MATCH, _MATCH = 0.5, 0.9
_STEPS, _DWELLS_APART, _SAME_JAMMER_BW = 6, 16, 0.7
_MOST_LISTED = 8
_KEYS = ("u", "v", "sigma_u", "sigma_v", "azimuth_deg", "elevation_deg", "bearing_deg")


class Jammer(NamedTuple):
    power: float  # over the noise in one channel
    direction: np.ndarray = np.zeros(0)  # (axes,), or empty if it lies outside the sector
    sigma: np.ndarray = np.zeros(0)


class _Subspace:
    def __init__(self, found: Broadband, sector: Sector, whitener: np.ndarray | None) -> None:
        count = np.count_nonzero(found.shape.heights > _LEAST_HEIGHT)
        self.axes, self.heights = found.shape.axes[:, :count], found.shape.heights[:count]
        self._sector, self._whitener, self._snapshots = sector, whitener, found.snapshots
        self._nudges = 1e-4 * sector.beamwidth * np.vstack([np.zeros(sector.axes), np.eye(sector.axes)])

    def whitened(self, steering: np.ndarray) -> np.ndarray:
        """(channels, points)."""
        return steering.T if self._whitener is None else self._whitener @ steering.T

    def outside(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self.axes @ (adjoint(self.axes) @ vectors)

    def fitted(self, direction: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Gauss-Newton steps on the share outside the subspace, of the response without its part in `known`.

        Returns:
            The direction, its standard deviation, its response, and that share.
        """
        for _ in range(_STEPS):
            responses = self.whitened(self._sector.steering(direction + self._nudges))
            own = responses - known @ (adjoint(known) @ responses)
            rests = self.outside(own) / np.linalg.norm(own, axis=0)
            rests *= np.exp(-1j * np.angle(own[:, 0].conj() @ own))  # a common phase is no misfit
            slopes = (rests[:, 1:] - rests[:, :1]) / self._nudges[1, 0]
            inverse = np.linalg.pinv((adjoint(slopes) @ slopes).real)
            step = -inverse @ (adjoint(slopes) @ rests[:, 0]).real
            size_bw = float(np.linalg.norm(step)) / self._sector.beamwidth
            direction = (direction + step / max(size_bw / 0.2, 1)).clip(-1, 1)
            if size_bw < 1e-3:
                break
        # Chance moves the subspace by the first in each spare dimension. What is left shows the array's errors.
        parts = np.abs(adjoint(self.axes) @ responses[:, 0]) ** 2 / energies(own[:, 0])
        chance = float(parts @ (self.heights / (self.heights - 1) ** 2)) / self._snapshots
        share, spare = float(energies(rests[:, 0])), max(len(self.axes) - len(self.heights) - len(direction) / 2, 0.5)
        return direction, np.sqrt(inverse.diagonal() * max(chance, share / spare) / 2), responses[:, 0], share


def locate(found: Broadband, sector: Sector, whitener: np.ndarray | None) -> list[Jammer]:
    """`whitener` is the one behind which they were found."""
    space = _Subspace(found, sector, whitener)
    grid, channels = space.whitened(sector.own_grid_steering), len(space.axes)
    places, responses = [], np.zeros((channels, 0), complex)
    for _ in space.heights:
        known = np.linalg.qr(responses)[0]
        rest = grid - known @ (adjoint(known) @ grid)
        matches = energies(rest.T @ space.axes.conj()) / (energies(rest.T) + 1e-3 * energies(grid.T) + 1e-30)
        if matches.max() < _ROUGH_MATCH:
            break
        direction, sigma, response, share = space.fitted(sector.grid[matches.argmax()], known)
        if share > 1 - _MATCH:
            break
        places.append((direction, sigma))
        responses = np.column_stack([responses, response])
    signals = space.axes * np.sqrt(space.heights - 1)
    amplitudes = np.linalg.pinv(responses) @ signals
    others = np.linalg.svd(signals - responses @ amplitudes, compute_uv=False)[: len(space.heights) - len(places)]
    located = [Jammer(power, *place) for power, place in zip(energies(amplitudes).tolist(), places, strict=True)]
    return located + [Jammer(size**2 / channels) for size in others.tolist()]


class JammerSurvey:
    """Joins what the looks of a scan show. Each is fitted anew every few dwells, and when its count changes."""

    def __init__(self) -> None:
        self._looks: dict[Hashable, tuple[int, list[Jammer]]] = {}  # with the dwell of the fit; the latest last
        self._dwell = self._rests_until = 0

    def update(self, found: Broadband, sector: Sector, whitener: np.ndarray | None) -> list[dict[str, Any]] | None:
        """The status's entries, the strongest first, or None if nothing was fitted."""
        self._dwell += 1
        key, count = sector.look.tobytes(), int(np.sum(found.shape.heights > _LEAST_HEIGHT))
        fitted_at, before = self._looks.get(key, (-_DWELLS_APART, []))
        if count == len(before) and self._dwell - fitted_at < _DWELLS_APART * min(len(self._looks), 4):
            return None
        if count and self._dwell < self._rests_until:
            return None
        self._looks.pop(key, None)
        self._looks[key] = self._dwell, (latest := locate(found, sector, whitener) if count else [])
        if len(self._looks) > _DWELLS_APART and any(len(each.direction) for each in latest):
            self._rests_until = self._dwell + _DWELLS_APART // 2  # a long scan cannot afford a fit at every look
        oldest = self._dwell - 4 * min(len(self._looks) + 2 * _DWELLS_APART, MOST_LOOKS)
        while next(iter(self._looks.values()))[0] < oldest:
            del self._looks[next(iter(self._looks))]
        lists = [[each for each in own if len(each.direction)] for _, own in self._looks.values() if own]
        joined: list[Jammer] = []
        for own in sorted(filter(None, lists), key=lambda own: (-len(own), max(each.sigma.max() for each in own))):
            joined += [each for each in own if not any(_is_near(each, other, sector) for other in joined)]
            if len(joined) >= _MOST_LISTED:
                break
        joined += [each for each in latest if not len(each.direction)][: max(count - len(joined), 0)]
        return [_entry(each, sector) for each in sorted(joined, key=lambda each: -each.power)]


def _is_near(one: Jammer, other: Jammer, sector: Sector) -> bool:
    return bool(np.linalg.norm(one.direction - other.direction) < _SAME_JAMMER_BW * sector.beamwidth)


def _entry(jammer: Jammer, sector: Sector) -> dict[str, Any]:
    columns: dict[str, np.ndarray] = {}
    if len(jammer.direction):
        columns = dict(zip("uv", jammer.direction[:, None], strict=False))
        columns |= dict(zip(("sigma_u", "sigma_v"), jammer.sigma[:, None], strict=False))
        columns |= angle_columns(sector.array, columns | {"correlation_uv": np.zeros(1)}, None)
    known = {key: float(columns[key][0]) for key in _KEYS if key in columns and np.isfinite(columns[key][0])}
    return dict.fromkeys(_KEYS) | known | {"power_db": round(10 * float(np.log10(max(jammer.power, 1e-30))), 2)}
