"""Finds the weak targets that may be ghosts of an uncalibrated MIMO array.

A receiver's error repeats behind every transmitter. It therefore copies a strong echo to the offsets at which the
transmitters' phases differ by whole cycles, and there the copy fits as well as a target.
"""

import numpy as np

from subbeam.arrays.array import Array

# On the uncalibrated captures of docs/ti-captures.md, the ghosts are 14 to 18 dB down and within 0.09 cycles.
_LEAST_DROP_DB, _MOST_CYCLES_OFF = 10.0, 0.125


def transmitter_offsets(array: Array) -> np.ndarray | None:
    """(others, 2) in wavelengths from one transmitter. None if there is no other, or the array has been calibrated."""
    if array.transmitters is None or array.accuracy_db is not None:
        return None
    if array.gains is not None and not np.isin(array.gains, (-1, 1)).all():  # a board's signs are no calibration
        return None
    places = np.unique(array.transmitters, axis=0)
    return places[1:] - places[0] if len(places) > 1 else None


def rows_with_spurs(offsets: np.ndarray, counts: np.ndarray, targets: dict[str, np.ndarray]) -> np.ndarray:
    """The rows in which a target lies on a spur of the strongest. `targets` holds `counts` entries for each row."""
    rows, snr_db = np.arange(len(counts)).repeat(counts), targets["snr_db"]
    strongest = np.lexsort((snr_db, rows))[np.cumsum(counts)[rows] - 1]
    directions = np.column_stack([targets[key] for key in "uv" if key in targets])
    cycles = (directions - directions[strongest]) @ offsets[:, : directions.shape[1]].T
    on_spur = (np.abs(cycles - cycles.round()) < _MOST_CYCLES_OFF).all(axis=1) & cycles.round().any(axis=1)
    return rows[on_spur & (snr_db[strongest] - snr_db > _LEAST_DROP_DB)]
