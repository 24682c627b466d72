"""Report tables written by hand, for tests that need to choose every error."""

import numpy as np

from subbeam.reports.table import ReportTable

DWELL = 20


def made_up(dwells, *, sigma=0.002, correlation=0.0, cells=(0,), total_cells=None, stream="s", slots=None):
    """A table and its covariance. `dwells` holds a list of u, or of (u, v), for each row in turn."""
    counts = np.array([len(row) for row in dwells], np.int64)
    points = np.array([np.atleast_1d(point) for row in dwells for point in sorted(row)], float)
    points = points.reshape(counts.sum(), -1) if counts.any() else np.zeros((0, 1))
    slots = np.arange(len(dwells) // len(cells)) if slots is None else np.asarray(slots)
    targets = {"snr_db": np.full(len(points), 7.0), "azimuth_deg": np.degrees(np.arcsin(points[:, 0]))}
    for axis, column in zip("uv", points.T, strict=False):
        targets |= {axis: column, f"sigma_{axis}": np.full(len(points), sigma)}
    columns = {
        "cell": np.tile(np.array(cells, np.int64), len(slots)),
        "first_pulse": np.repeat(slots * DWELL, len(cells)),
        "pulses": np.full(len(dwells), DWELL),
        "bad_pulses": np.zeros(len(dwells), np.int64),
        "count": counts,
        "noise_power": np.ones(len(dwells)),
        "misfit_db": np.full(len(dwells), -10.0),
        "statistics": np.tile([300.0, 0.5], (len(dwells), 1)),
        "thresholds": np.tile([3.0, 2.0], (len(dwells), 1)),
        "flags": np.zeros(len(dwells), np.int64),
    }
    table = ReportTable(
        stream=stream, total_cells=total_cells or len(cells), end=False, columns=columns, target_columns=targets
    )
    joint = sigma**2 * np.kron(correlation + (1 - correlation) * np.eye(4), np.eye(points.shape[1]))
    return table, np.tile(joint, (np.count_nonzero(counts), 1, 1))
