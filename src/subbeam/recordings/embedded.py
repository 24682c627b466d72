"""What a container holds beside its samples: labels, looks and truth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from subbeam.core.checks import DIRECTION
from subbeam.core.errors import InputError
from subbeam.storage.containers import find, short_name, small_values
from subbeam.storage.stored import Variable

LABEL_KEYS = ("range_m", "velocity_mps", "doppler_hz")


def cell_labels(variables: Sequence[Variable], path: Path, cells: int) -> dict[str, np.ndarray]:
    """`LABEL_KEYS`, where they have one finite number for each cell."""
    found = {key: find(variables, key, path) for key in LABEL_KEYS}
    return {
        key: values.astype(float).ravel()
        for key, values in found.items()
        if values is not None and values.size == cells and values.dtype.kind in "iuf" and np.isfinite(values).all()
    }


def looks(variables: Sequence[Variable], path: Path, pulses: int) -> list[tuple[int, int, tuple[float, float] | None]]:
    """Start, stop and look of each run of pulses: from one `look`, one for each pulse, or one for each `look_pulse`."""
    values, starts = find(variables, "look", path), find(variables, "look_pulse", path)
    if values is None:
        return [(0, pulses, None)]
    try:
        if starts is None:
            starts = np.zeros(1) if values.size <= 2 else np.arange(pulses)
        starts = starts.ravel().astype(np.int64)
        rows = (values if len(values.shape) < 2 or len(values) == len(starts) else values.T).reshape(len(starts), -1)
        if starts[0] != 0 or (np.diff(starts) <= 0).any() or starts[-1] >= pulses:
            raise ValueError
        changes = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        edges = [*starts[changes].tolist(), pulses]
        return list(zip(edges, edges[1:], map(DIRECTION.check, rows[changes].tolist()), strict=False))
    except (ValueError, TypeError, IndexError):
        raise InputError(
            f"look in {path} must be {DIRECTION.expects}. For a scan, give one row for each pulse, or for each of "
            "the rising pulse numbers in look_pulse, from 0. Mend or remove it."
        ) from None


def truth(variables: Sequence[Variable], path: Path) -> dict[str, np.ndarray]:
    return {
        short_name(variable).removeprefix("truth_"): small_values(variable, path)
        for variable in variables
        if short_name(variable).startswith("truth_")
    }
