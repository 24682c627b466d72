"""The truth of a scene in columns, as a recording stores it."""

import numpy as np

from subbeam.scenes.simulator import Simulator

_MOST_PATH_POINTS = 200_000


def truth_columns(simulator: Simulator, pulses: int) -> dict[str, np.ndarray]:
    """`cell`, `u`, `v` and `snr_db`, each (targets,), at pulse 0. A line array has no `v`.

    If any target moves, also `path_pulse` (times,) with `path_u` and `path_v` (times, targets).
    """
    targets = simulator.truth(0)
    names = ("u",) if simulator.array.is_line else ("u", "v")
    columns = {name: np.array([getattr(target, name) for target in targets], float) for name in (*names, "snr_db")}
    columns["cell"] = np.array([target.cell for target in targets], np.int64)
    if any(echo.source.moves and not echo.source.is_jammer for echo in simulator.echoes):
        times = np.unique(np.linspace(0, pulses - 1, max(2, min(pulses, _MOST_PATH_POINTS // len(targets)))).round())
        paths = [simulator.true_directions(times, cell) for cell in np.unique(columns["cell"])]
        path = np.concatenate([cell[:, np.argsort(cell[0, :, 0], kind="stable")] for cell in paths], axis=1)
        columns["path_pulse"] = times.astype(np.int64)
        columns |= {f"path_{name}": path[..., axis] for axis, name in enumerate(names)}
    return columns
