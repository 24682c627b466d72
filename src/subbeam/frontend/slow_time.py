"""What the steps that filter along the pulses share. A filter would smear one bad sample over all of its outputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subbeam.core.echoes import Echoes
from subbeam.frontend.range_doppler.beams import energies

# Leaves room in float32 for the gains of a Fourier transform and a beam.
_LARGEST_ENERGY = 1e28


class Mended(NamedTuple):
    samples: np.ndarray  # (pulses, cells, channels), with zeros for all that is left out
    left_out: np.ndarray  # (pulses,) bool, in every cell
    bad_pulses: np.ndarray | None  # (cells,) for the reports, or None if there are none


def mended(dwell: Echoes) -> Mended:
    """Of one dwell. A pulse that is bad in any cell is left out of all, up to half of them; then the cell is."""
    samples, told = dwell.samples[0], dwell.dwells.cell_labels.get("bad_pulses")
    pulses, left_out = len(samples), np.zeros(len(samples), bool)
    if dwell.removed is not None or energies(samples, 3) < _LARGEST_ENERGY:
        return Mended(samples, left_out, told)
    is_bad = ~(energies(samples) < _LARGEST_ENERGY)
    spoilt = is_bad[:, is_bad.sum(axis=0) <= pulses // 2].sum(axis=1)
    left_out[np.argsort(-spoilt, kind="stable")[: min(np.count_nonzero(spoilt), pulses // 2)]] = True
    unusable = left_out[:, None] | is_bad[~left_out].any(axis=0)
    # The pulses that a gap took stand in the dwell as bad ones, but were never received.
    bad_pulses = np.maximum(unusable.sum(axis=0) - max(pulses - int(dwell.dwells.pulses[0]), 0), 0)
    return Mended(np.where(unusable[..., None], np.complex64(0), samples), left_out, bad_pulses)


def impulses(left_out: np.ndarray) -> np.ndarray:
    """(pulses, left out): a unit waveform for each."""
    return (np.arange(len(left_out))[:, None] == np.flatnonzero(left_out)).astype(complex)


def with_labels(dwell: Echoes, **labels: np.ndarray | None) -> Echoes:
    added = {key: values for key, values in labels.items() if values is not None}
    return replace(dwell, dwells=replace(dwell.dwells, cell_labels=dwell.dwells.cell_labels | added))
