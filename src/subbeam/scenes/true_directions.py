"""The true directions, from a scene's paths or from a recording's `truth_*` variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from subbeam.core.checks import number
from subbeam.scenes.flights import Flight
from subbeam.scenes.surface import LowFlight

# The true (u, v) of each target, given a pulse and a cell. On a line array v is 0.
Truth = Callable[[float, int], list[tuple[float, float]]]
_MOST_PATHS = 4096
_MOST_IN_A_CELL = 64


def truth_of_paths(paths: Sequence[Mapping[str, Any]]) -> Truth:
    """From what `scenes.paths.true_paths` gives. Raises KeyError, TypeError or ValueError for anything else."""
    by_cell: dict[int, list[tuple[float, ...]]] = {}
    flights = []
    for path in paths[:_MOST_PATHS]:
        if "flight" in path:
            start_m, step_m, *gates = path["flight"]
            (x, y, z), (dx, dy, dz), (first_m, cell_m, cells) = (map(number, each) for each in (start_m, step_m, gates))
            flight = Flight(np.array([x, y, z]), np.array([dx, dy, dz]))
            if "low" in path:
                (height_m, climb_m, array_height_m), tilt_rad = map(number, path["low"][:3]), path["low"][-1]
                tilt_rad = None if tilt_rad is None else number(tilt_rad)
                flight = LowFlight(flight.start_m, flight.step_m, height_m, climb_m, abs(array_height_m), tilt_rad)
            flights.append((flight, first_m, cell_m, max(cells, 1)))
        (u, v), (turn_u, turn_v) = map(number, path["start"]), map(number, path["turn"])
        leg = (u, v, turn_u - u, turn_v - v, max(number(path["travel_pulses"]), 1.0))
        for cell in path["cells"]:
            by_cell.setdefault(cell, []).append(leg)

    def truth(pulse: float, cell: int) -> list[tuple[float, float]]:
        found = []
        for u, v, travel_u, travel_v, pulses in by_cell.get(cell, [])[:_MOST_IN_A_CELL]:
            share = 1 - abs(pulse / pulses % 2 - 1)
            found.append((u + share * travel_u, v + share * travel_v))
        for flight, first_m, cell_m, cells in flights[:_MOST_IN_A_CELL]:
            # With `doppler`, further echoes of a range have that cell's number plus a multiple of `cells`.
            if abs(flight.ranges_m(pulse) - first_m - cell % cells * cell_m) < cell_m:
                found.append(tuple(flight.directions(pulse).tolist()))
        return found

    return truth


def truth_of_columns(columns: Mapping[str, np.ndarray]) -> Truth | None:
    """From `u`, with any of `v`, `cell` and the `path_` columns. None if they do not fit together."""
    try:
        moves = "path_u" in columns
        times = np.ravel(columns["path_pulse"]).astype(float) if moves else np.zeros(1)
        u = np.real(columns["path_u" if moves else "u"]).astype(float).reshape(len(times), -1)
        v = np.real(columns.get("path_v" if moves else "v", 0 * u)).astype(float).reshape(u.shape)
        cells = np.broadcast_to(np.ravel(columns.get("cell", -1)), u.shape[1:])
        places = np.real(columns["path_cell"]).astype(float).reshape(u.shape) if "path_cell" in columns else None
    except (KeyError, TypeError, ValueError):
        return None
    known = np.isfinite(u + v).all(axis=0)

    def truth(pulse: float, cell: int) -> list[tuple[float, float]]:
        inside = (cells == cell) | (cells == -1)
        if places is not None:
            inside = np.abs(places[min(int(times.searchsorted(pulse)), len(times) - 1)] - cell) < 1
        here = np.flatnonzero(known & inside)[:_MOST_IN_A_CELL]
        return [(float(np.interp(pulse, times, u[:, at])), float(np.interp(pulse, times, v[:, at]))) for at in here]

    return truth
