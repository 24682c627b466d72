"""Measures the phase that an oscillator or a trigger adds to all cells of a pulse, on the echoes that stand still.

With s the slow part of a cell and n the rest, s* n / |s|^2 is j times that phase. Noise, movers and the clutter's own
wander fill its real part as much as its imaginary part, so the real part says how far each cell can be trusted.
"""

import numpy as np
from scipy.special import fdtri

from subbeam.frontend.range_doppler.beams import energies
from subbeam.frontend.range_doppler.pulses import Clear

_MOST_CELLS, _FEWEST_DIMENSIONS = 24, 6
_LEAST_STILL = 1000.0  # over the noise, in the whole dwell: a weaker echo shows no jitter under 10 degrees
_CHANCE = 1e-4  # of finding jitter where there is none


def common_phase(
    samples: np.ndarray, still: np.ndarray, clear: Clear, left_out: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """(pulses,) in radians, and the jitter's RMS, or None if there is none.

    A steady echo shows all of it against its mean. Clutter that wanders shows only the part outside its notch.

    Args:
        samples: (pulses, cells, channels).
        still: (cells,) the energy at zero Doppler, over the noise.
    """
    cells = np.argsort(-still, kind="stable")[: min(np.count_nonzero(still > _LEAST_STILL), _MOST_CELLS)]
    chosen, sent = samples.take(cells, axis=1), ~left_out[:, None, None]
    total, variance = np.zeros(len(samples)), 0.0
    for is_notched, dimensions in ((False, int(sent.sum()) - 1), (True, clear.dimensions)):
        if not len(cells) or dimensions < _FEWEST_DIMENSIONS:
            break
        fast = chosen - chosen.sum(axis=0) / sent.sum() * sent
        fast = clear.notched(fast) if is_notched else fast
        slow = chosen - fast
        ratios = np.vecdot(slow, fast) / (energies(slow).mean(axis=0) + 1e-30)
        weights = 1 / (np.square(ratios.real).sum(axis=0) + 1e-12)
        common = ratios @ (weights / weights.sum())
        # Wander has so few degrees of freedom that its real part may be small by chance. But it is slow.
        size, change = np.square(common.imag).sum(), np.square(np.diff(common.imag)).sum()
        if change > size and size * weights.sum() > 1.5 * fdtri(dimensions, dimensions, 1 - _CHANCE):
            phases = np.angle(1 + common)
            chosen, total = chosen * np.exp(-1j * phases)[:, None, None], total + phases
            variance = max(variance, float(phases @ phases) / dimensions)
    return (total, variance**0.5) if variance else None
