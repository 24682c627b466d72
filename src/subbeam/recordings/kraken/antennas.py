"""The array on a KrakenSDR, whose sign is known and whose frequency comes with the frames."""

from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.chosen_array import adjusted, given_array, sign_is_stated
from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions


def kraken_array(options: ReadOptions, frequency_hz: float, given: Array | None = None) -> Array:
    """The array at `frequency_hz`. One in wavelengths that states no frequency is taken to be given for that one."""
    array = given or given_array(options, frequency_hz)
    if array is None:
        raise InputError(
            "A KrakenSDR does not know where its antennas are. Give the ring's radius, as in --ring-radius 20cm, "
            "or an array file as --array."
        )
    if not (given or sign_is_stated(options)):
        array = replace(array, phase_sign=1)
    return adjusted(array, options, frequency_hz)


def advice(array: Array) -> list[str]:
    """What may be wrong with an array at the frequency to which the radio is tuned."""
    notes = []
    apart = np.linalg.norm(array.positions[:, None] - array.positions, axis=2) + np.diag([np.inf] * array.channels)
    # KrakenRF's own rule for the distance between neighbours.
    if not 0.1 <= (spacing := apart.min()) <= 0.501:
        notes.append(
            f"At {(array.frequency_hz or 0) / 1e6:g} MHz the antennas are {spacing:.2g} wavelengths apart, so "
            f"bearings may be {'ambiguous' if spacing > 0.5 else 'poor'}. From 0.1 to 0.5 is best."
        )
    if array.phase_sign != 1:
        notes.append("A KrakenSDR has phase_sign = 1, and this array has -1. Bearings may be off by 180 degrees.")
    if not (array.has_bearings or array.is_line):
        notes.append('The array is taken to stand upright. If it lies flat, give mount = "level" for bearings.')
    return notes
