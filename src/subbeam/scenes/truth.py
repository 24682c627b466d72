"""The truth of a scene in columns, as a recording stores it."""

import numpy as np

from subbeam.scenes.simulator import Simulator

_MOST_PATH_POINTS = 200_000


def truth_columns(simulator: Simulator, pulses: int) -> dict[str, np.ndarray]:
    """`cell`, `u`, `v` and `snr_db`, each (targets,), at pulse 0. A line array has no `v`.

    If any target moves, also `path_pulse` (times,) with `path_u` and `path_v` (times, targets). If any has a range,
    also `range_m` and, if it flies through the cells, `path_range_m` and the fractional `path_cell`.
    """
    sources = [echo.source for echo in simulator.echoes if not echo.source.is_jammer]
    targets = sorted(
        (
            (cell, float(direction[0]), number, ray, index)
            for number, source in enumerate(sources)
            for ray, (direction, _) in enumerate(source.rays(0))
            for index, cell in enumerate(source.cells_at(0).tolist())
        ),
        key=lambda target: target[:2],
    )
    moves = any(source.moves for source in sources)
    times = np.zeros(1)
    if moves:
        times = np.unique(np.linspace(0, pulses - 1, max(2, min(pulses, _MOST_PATH_POINTS // len(targets)))).round())
    rays = [source.rays(times) for source in sources]
    paths = {name: np.full((len(times), len(targets)), np.nan) for name in ("u", "v", "range_m", "cell")}
    snr = np.empty(len(targets))
    for column, (cell, _, number, ray, index) in enumerate(targets):
        source, (directions, factors) = sources[number], rays[number][ray]
        paths["u"][:, column], paths["v"][:, column] = directions.T
        paths["cell"][:, column] = cell if source.gates is None else source.places(times)
        snr[column] = source.snr[index] * abs(factors[0]) ** 2
        if source.flight is not None:
            paths["range_m"][:, column] = source.ranges_m(times)
    names = ["u"] if simulator.array.is_line else ["u", "v"]
    names += ["range_m"] * any(source.flight is not None for source in sources)
    columns = {name: paths[name][0] for name in names}
    columns |= {"snr_db": 10 * np.log10(snr), "cell": np.array([target[0] for target in targets], np.int64)}
    if moves:
        names += ["cell"] * any(source.gates is not None for source in sources)
        columns |= {"path_pulse": times.astype(np.int64)} | {f"path_{name}": paths[name] for name in names}
    return columns
