"""Notices channels that are quiet or clipping."""

import numpy as np

from subbeam.core.beams import QUIET_LEVEL
from subbeam.simd.jit import part
from subbeam.simd.vectors import WIDE, any_lane, element, larger, load, singles, where

# An echo that is down by more than 20 dB in a channel may be only crosstalk from its neighbours.
_LEAST_LIVE = 0.01
_ENOUGH_PULSES = 256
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
def clear_live_channels(pulses: np.ndarray, levels: np.ndarray) -> bool:
    """Raises the level of each quiet channel that hears what another does. Returns whether any is left quiet."""
    quiet = False
    for channel in range(len(levels)):
        for other in range(len(levels)):
            if not levels[channel] < QUIET_LEVEL <= levels[other]:
                continue
            shared, own, others = 0j, 0.0, 0.0
            for pulse in range(min(len(pulses), _ENOUGH_PULSES)):
                one = complex(pulses[pulse, 2 * channel], pulses[pulse, 2 * channel + 1])
                two = complex(pulses[pulse, 2 * other], pulses[pulse, 2 * other + 1])
                shared += one * two.conjugate()
                own, others = own + (one * one.conjugate()).real, others + (two * two.conjugate()).real
            coherence = (shared.real**2 + shared.imag**2) / max(own * others, 1e-300)
            by_chance = (1 - coherence) ** (min(len(pulses), _ENOUGH_PULSES) - 1)
            if coherence * levels[channel] > _LEAST_LIVE and by_chance < 1e-3:
                levels[channel] = QUIET_LEVEL
        quiet |= levels[channel] < QUIET_LEVEL
    return quiet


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
