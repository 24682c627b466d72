"""What the steps that filter along the pulses share. A filter would smear one bad sample over all of its outputs."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subbeam.core.blocks import Dwells
from subbeam.core.echoes import Echoes
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.frontend.range_doppler.beams import energies
from subbeam.frontend.step import Findings

# Of a snapshot, over that of the strongest cell's usual one. More leaves no digit of the others in complex64.
_LARGEST_ENERGY = 1e16
_PULSES_FOR_THE_SCALE = 5


class Mended(NamedTuple):
    samples: np.ndarray  # (pulses, cells, channels), a new array with zeros for all that is left out
    scale: float  # the power of two by which they were divided, so that the strongest cell's are near 1
    left_out: np.ndarray  # (pulses,) bool, in every cell
    bad_pulses: np.ndarray | None  # (cells,) for the reports, or None if there are none


def _scale(samples: np.ndarray) -> float:
    few = np.linspace(0, len(samples) - 1, _PULSES_FOR_THE_SCALE).astype(int)
    for some, rank in ((samples[few, :, :: -(-samples.shape[2] // 4)], _PULSES_FOR_THE_SCALE // 2), (samples, -1)):
        sizes = np.abs(some).max(axis=2)
        if size := float(np.sort(np.where(np.isfinite(sizes), sizes, 0), axis=0)[rank].max()):
            return 2.0 ** min(max(round(math.log2(size)), -126), 126)
    return 1.0


def mended(dwell: Echoes) -> Mended:
    """A pulse that is bad in any cell is left out of all, up to half of those received; then the cell is."""
    scale, told = _scale(dwell.samples[0]), dwell.dwells.cell_labels.get("bad_pulses")
    with np.errstate(over="ignore", invalid="ignore"):
        samples = (dwell.samples[0].view(np.float32) * np.float32(1 / scale)).view(np.complex64)
        pulses = len(samples)
        if energies(samples, 3) < _LARGEST_ENERGY:
            return Mended(samples, scale, np.zeros(pulses, bool), told)
        is_bad = ~(energies(samples) < _LARGEST_ENERGY)
    left_out = np.count_nonzero(~is_bad, axis=1) == 0
    half = np.count_nonzero(~left_out) // 2
    spoilt = is_bad[:, is_bad[~left_out].sum(axis=0) <= half].sum(axis=1) * ~left_out
    left_out[np.argsort(-spoilt, kind="stable")[: min(np.count_nonzero(spoilt), half)]] = True
    unusable = left_out[:, None] | is_bad[~left_out].any(axis=0)
    samples[unusable] = 0
    # The pulses that a gap took stand in the dwell as bad ones, but were never received.
    bad_pulses = np.maximum(unusable.sum(axis=0) - max(pulses - int(dwell.dwells.pulses[0]), 0), 0)
    return Mended(samples, scale, left_out, bad_pulses)


def burst_of(dwells: Dwells) -> Hashable:
    """Dwells for which this is the same see the same clutter. A feed's measured rate may waver."""
    return dwells.look, dwells.tuned_hz, dwells.pulse_rate_hz and round(100 * math.log(dwells.pulse_rate_hz))


def removes_static(settings: Settings) -> bool:
    """A band that leaves out zero frequency has done so already."""
    return settings.remove_static and (settings.band_hz is None or settings.band_hz[0] <= 0 <= settings.band_hz[1])


def with_labels(dwell: Echoes, **labels: np.ndarray | None) -> Echoes:
    added = {key: values for key, values in labels.items() if values is not None}
    return replace(dwell, dwells=replace(dwell.dwells, cell_labels=dwell.dwells.cell_labels | added))


def as_loud(dwell: Echoes, findings: Findings) -> Echoes:
    findings.counters["loud_dwells"] += 1
    findings.note("loud", "A dwell far louder than those before it is flagged interference, and teaches nothing.")
    return replace(dwell, dwells=replace(dwell.dwells, flags=dwell.dwells.flags | np.uint32(Flag.INTERFERENCE)))


def as_all_clutter(dwell: Echoes, findings: Findings) -> Echoes:
    findings.counters["dwells_all_clutter"] += 1
    findings.note("clutter", "A dwell too short to tell motion from clutter is flagged bad_samples.")
    blank = replace(dwell, samples=np.zeros_like(dwell.samples[:, :1]))
    return with_labels(blank, bad_pulses=np.full(dwell.samples.shape[2], dwell.dwells.pulses[0]))
