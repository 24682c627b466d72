"""The true directions, from a scene's paths or from a recording's `truth_*` variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from subbeam.core.checks import number

# The true (u, v) of each target, given a pulse and a cell. On a line array v is 0.
Truth = Callable[[float, int], list[tuple[float, float]]]
_MOST_PATHS = 4096
_MOST_IN_A_CELL = 64


def truth_of_paths(paths: Sequence[Mapping[str, Any]]) -> Truth:
    """From what `scenes.paths.true_paths` gives. Raises KeyError, TypeError or ValueError for anything else."""
    by_cell: dict[int, list[tuple[float, ...]]] = {}
    for path in paths[:_MOST_PATHS]:
        (u, v), (turn_u, turn_v) = map(number, path["start"]), map(number, path["turn"])
        leg = (u, v, turn_u - u, turn_v - v, max(number(path["travel_pulses"]), 1.0))
        for cell in path["cells"]:
            by_cell.setdefault(cell, []).append(leg)

    def truth(pulse: float, cell: int) -> list[tuple[float, float]]:
        found = []
        for u, v, travel_u, travel_v, pulses in by_cell.get(cell, [])[:_MOST_IN_A_CELL]:
            share = 1 - abs(pulse / pulses % 2 - 1)
            found.append((u + share * travel_u, v + share * travel_v))
        return found

    return truth


def truth_of_columns(columns: Mapping[str, np.ndarray]) -> Truth | None:
    """From `u`, with any of `v`, `cell`, `path_pulse`, `path_u` and `path_v`. None if they do not fit together."""
    try:
        moves = "path_u" in columns
        times = np.ravel(columns["path_pulse"]).astype(float) if moves else np.zeros(1)
        u = np.real(columns["path_u" if moves else "u"]).astype(float).reshape(len(times), -1)
        v = np.real(columns.get("path_v" if moves else "v", 0 * u)).astype(float).reshape(u.shape)
        cells = np.broadcast_to(np.ravel(columns.get("cell", -1)), u.shape[1:])
    except (KeyError, TypeError, ValueError):
        return None
    known = np.isfinite(u + v).all(axis=0)

    def truth(pulse: float, cell: int) -> list[tuple[float, float]]:
        here = np.flatnonzero(known & ((cells == cell) | (cells == -1)))[:_MOST_IN_A_CELL]
        return [(float(np.interp(pulse, times, u[:, at])), float(np.interp(pulse, times, v[:, at]))) for at in here]

    return truth
