"""What the ordinary beam of an array looks like: its width, its sidelobes and its grating lobes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import brentq, minimize

from subbeam.arrays.array import Array

GRATING_LOBE_DB = -3.0
_STEPS_A_BEAMWIDTH = 4
_MOST_TERMS = 2e8  # of directions times elements in one scan
_MOST_DIRECTIONS = 1e6
_PEAKS_REFINED = 24


@dataclass(frozen=True)
class Lobe:
    u: float
    v: float
    level_db: float  # against the main lobe


@dataclass(frozen=True, eq=False, kw_only=True)
class Pattern:
    u: np.ndarray  # (columns,)
    v: np.ndarray  # (rows,); one row on a line array
    power: np.ndarray  # (rows, columns), 1 at the look direction and NaN outside the visible region
    radius: float | None  # how far from the look direction the scan went, if not over the whole visible region
    lobes: list[Lobe]  # the highest peaks beside the main lobe, highest first


def _elements(array: Array) -> int:
    return len(array.positions if array.elements is None else array.elements)


def beam_power(array: Array, look: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(directions,) the power pattern of the uniformly weighted beam at `look`, for (directions, 2)."""
    weights = array.steering(look[0], look[1], look=look)
    pieces = np.array_split(directions, 1 + len(directions) * _elements(array) // 1_000_000)
    sums = np.concatenate([array.steering(piece[:, 0], piece[:, 1], look=look) @ weights.conj() for piece in pieces])
    return np.abs(sums / np.vdot(weights, weights)) ** 2


def half_power_width(array: Array, look: np.ndarray, axis: int) -> float | None:
    """The main lobe's full width along u (0) or v (1), in direction cosines. None if it never falls to half."""

    def excess(offset: float) -> float:
        return float(beam_power(array, look, look + offset * np.eye(2)[None, axis])[0]) - 0.5

    offsets, width = array.beamwidth * np.geomspace(0.05, 1e3, 200), 0.0
    for side in (-1, 1):
        beyond = next((offset for offset in offsets if offset <= 2 and excess(side * offset) < 0), None)
        if beyond is None:
            return None
        width += abs(brentq(excess, 0, side * beyond))
    return width


def _refined(array: Array, look: np.ndarray, start: np.ndarray) -> Lobe:
    axes = 1 if array.is_line else 2

    def direction(shift_bw: np.ndarray) -> np.ndarray:
        point = start + np.pad(shift_bw, (0, 2 - axes)) * array.beamwidth
        return point / max(1.0, np.hypot(*point))

    best = minimize(
        lambda shift_bw: -beam_power(array, look, direction(shift_bw)[None])[0],
        np.zeros(axes),
        method="Nelder-Mead",
        options={"initial_simplex": np.vstack([np.zeros(axes), 0.1 * np.eye(axes)]), "fatol": 1e-8},
    )
    u, v = direction(best.x).round(6) + 0.0
    return Lobe(float(u), float(v), round(float(10 * np.log10(max(-best.fun, 1e-30))), 4) + 0.0)


def _lobes(array: Array, look: np.ndarray, grid: np.ndarray, power: np.ndarray) -> list[Lobe]:
    filled = np.nan_to_num(power, nan=-1.0)
    peaks = (filled == maximum_filter(filled, size=3, mode="nearest")) & (filled > 0)
    # Rounded, so that among equal grating lobes the nearest come first.
    order = np.lexsort((np.linalg.norm(grid[peaks] - look, axis=1), -filled[peaks].round(1)))
    highest = np.argsort(-filled[peaks])[:4]
    lobes: list[Lobe] = []
    known = [look]
    for start in grid[peaks][[*order[:_PEAKS_REFINED], *highest]]:
        lobe = _refined(array, look, start)
        if np.linalg.norm(np.array(known) - [lobe.u, lobe.v], axis=1).min() > 0.3 * min(array.beamwidth, 1):
            known.append(np.array([lobe.u, lobe.v]))
            lobes.append(lobe)
    # A row of grating lobes must not hide the highest ordinary sidelobe.
    ordinary = peaks & (filled < 0.8 * 10 ** (GRATING_LOBE_DB / 10))
    if ordinary.any() and all(lobe.level_db > GRATING_LOBE_DB for lobe in lobes):
        lobes.append(_refined(array, look, grid[ordinary][np.argmax(filled[ordinary])]))
    return sorted(lobes, key=lambda lobe: -round(lobe.level_db, 2))


def scan(array: Array, look: np.ndarray) -> Pattern:
    """The pattern over the visible region, or over as much around `look` as a few seconds allow."""
    step = min(array.beamwidth / _STEPS_A_BEAMWIDTH, 0.002 if array.is_line else 0.01)
    affordable = min(_MOST_TERMS / _elements(array), _MOST_DIRECTIONS) ** (1 if array.is_line else 0.5)
    radius = None if 2 / step <= affordable else step * affordable / 2

    def axis(centre: float) -> np.ndarray:
        low, high = (-1.0, 1.0) if radius is None else (max(-1.0, centre - radius), min(1.0, centre + radius))
        return np.linspace(low, high, int((high - low) / step) + 2)

    u, v = axis(look[0]), np.zeros(1) if array.is_line else axis(look[1])
    grid = np.stack(np.meshgrid(u, v), axis=-1)
    visible = np.hypot(grid[..., 0], grid[..., 1]) <= 1
    power = np.full(visible.shape, np.nan)
    power[visible] = beam_power(array, look, grid[visible])
    return Pattern(u=u, v=v, power=power, radius=radius, lobes=_lobes(array, look, grid, power))
