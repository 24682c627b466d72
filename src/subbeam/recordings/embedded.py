"""What a container holds beside its samples: labels and truth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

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


def truth(variables: Sequence[Variable], path: Path) -> dict[str, np.ndarray]:
    return {
        short_name(variable).removeprefix("truth_"): small_values(variable, path)
        for variable in variables
        if short_name(variable).startswith("truth_") and not variable.refusal
    }
