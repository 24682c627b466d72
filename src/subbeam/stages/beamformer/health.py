"""Notices channels that are quiet or clipping."""

import numpy as np

from subbeam.detection.plan import QUIET_LEVEL
from subbeam.simd.jit import part
from subbeam.simd.vectors import WIDE, any_lane, element, larger, load, singles, where

_FEWEST_AT_RAIL = 4
_ENOUGH_OTHERS = 16


@part
def has_quiet_channel(squares: np.ndarray, scales: np.ndarray, levels: np.ndarray) -> bool:
    """Fills `levels` with each channel's power over what is expected of it.

    `squares` holds the energy of each I and Q. `scales` undoes the known gains, and is 0 for a channel known dead.
    """
    total, lowest, live = 0.0, np.inf, 0
    for channel in range(len(scales)):
        level = (element(squares, 2 * channel) + element(squares, 2 * channel + 1)) * element(scales, channel)
        levels[channel] = level
        if element(scales, channel) > 0:
            total, lowest, live = total + level, min(lowest, level), live + 1
    inverse_mean = live / total if total > 0 else 0.0
    for channel in range(len(scales)):
        levels[channel] = levels[channel] * inverse_mean if element(scales, channel) > 0 else 1.0
    return total > 0 and lowest * inverse_mean < QUIET_LEVEL


@part
def _piles_up(pulses: np.ndarray, column: int, rail: float, at_rail: float) -> bool:
    """Whether more samples sit at the rail than quantisation alone would put there."""
    below, at_below, others, ties = 0.0, 0, 0, 0
    for pulse in range(len(pulses)):
        size = abs(pulses[pulse, column])
        if below < size < rail:
            below, at_below = size, 0
        at_below += size == below
        if size < rail and others < _ENOUGH_OTHERS:
            others += 1
            for earlier in range(max(pulse - _ENOUGH_OTHERS, 0), pulse):
                ties += abs(pulses[earlier, column]) == size
    # A noise-free steady signal ties too, but then nothing lies below, or only rounding errors do.
    if at_below == 0 or below > 0.9999 * rail:
        return False
    finely_quantised = ties == 0 and (others >= _ENOUGH_OTHERS - 4 or (others >= 2 and at_rail >= 10))
    return finely_quantised or at_rail >= 4 * at_below + _ENOUGH_OTHERS


@part
def find_clipping(pulses: np.ndarray, clipping: np.ndarray) -> bool:
    """Marks the channels whose I or Q sits again and again at one largest value. `pulses` is (pulses, floats)."""
    found = False
    for first in range(0, 2 * len(clipping), WIDE):
        rails, ties = singles(0.0), singles(0.0)
        for pulse in range(len(pulses)):
            rails = larger(abs(load(pulses, pulse * pulses.shape[1] + first)), rails)
        for pulse in range(len(pulses)):
            ties += where(abs(load(pulses, pulse * pulses.shape[1] + first)) >= rails, singles(1.0), 0.0)
        suspect = (ties >= _FEWEST_AT_RAIL) & (rails > 0.0)
        if any_lane(suspect):
            for lane in range(WIDE):
                if suspect[lane] and _piles_up(pulses, first + lane, rails[lane], ties[lane]):
                    clipping[(first + lane) // 2] = found = True
    return found
