"""Reads a recording of one source, for calibration."""

import numpy as np

from subbeam.arrays.calibration import KnownSource
from subbeam.core.errors import InputError
from subbeam.recordings.reader import Recording


def recorded_direction(recording: Recording) -> tuple[float, float]:
    """(u, v) from the file's own truth."""
    u, v = (np.unique(np.nan_to_num(recording.truth.get(key, np.zeros(int(key == "v"))))) for key in "uv")
    if len(u) != 1 or len(v) != 1 or not np.hypot(u[0], v[0]) <= 1:
        raise InputError(
            f"{recording.path} does not name one fixed direction. Give --azimuth-deg, one value for each file."
        )
    return float(u[0]), float(v[0])


def read_known_source(recording: Recording, u: float, v: float, cell: int | None) -> KnownSource:
    """From `cell`, or else from the strongest cell of each block. Pulses that are not finite are noted and left out."""
    if cell is not None and cell >= recording.cells:
        raise InputError(f"{recording.path} has cells 0 to {recording.cells - 1}, so there is no cell {cell}.")
    total, pulses, bad, look = np.zeros((recording.channels,) * 2, complex), 0, 0, None
    for block in recording.blocks():
        finite = np.isfinite(block.samples).all(axis=2)
        samples = np.where(finite[..., None], block.samples, 0).astype(complex)
        chosen = int(np.argmax(np.sum(np.abs(samples) ** 2, axis=(0, 2)))) if cell is None else cell
        total += samples[:, chosen].T @ samples[:, chosen].conj()
        pulses, bad = pulses + int(samples[:, chosen].any(axis=1).sum()), bad + int((~finite[:, chosen]).sum())
        look = look or block.look
    if bad:
        recording.notes.append(f"{recording.path}: left out {bad} pulses with a NaN or infinite sample.")
    if not pulses:
        raise InputError(f"{recording.path} holds no echo: every pulse is zero or not finite. Record the source again.")
    return KnownSource(u, v, look or (0.0, 0.0), total / pulses, pulses)
