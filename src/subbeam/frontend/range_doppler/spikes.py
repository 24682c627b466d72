"""Blanks another radar's pulses: lone samples that stand far above the rest of their cell."""

import numpy as np
from scipy.special import gammainccinv

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import energies, unit
from subbeam.frontend.range_doppler.pulses import Clear

_CHANCE = 1e-7  # that noise is taken for a spike
# Over the median pulse of an echo. One that fluctuates gets there in one pulse of 30,000.
_OVER_ECHO = 15.0
_LEAST_SHARE = 0.1  # of a pulse, that must be clear for its spike to be measured
_MOST_IN_A_CELL = 4


def _spike(cell: np.ndarray, shares: np.ndarray, noise: float) -> tuple[int, np.ndarray] | None:
    """The pulse of (pulses, channels) that holds the greatest spike, and the part of its snapshot that is spike."""
    channels, is_seen = cell.shape[1], shares > _LEAST_SHARE
    gains = is_seen / np.maximum(shares, _LEAST_SHARE)
    least = gammainccinv(channels, _CHANCE) * noise

    def greatest(values: np.ndarray) -> int | None:
        sizes = energies(values) * gains
        echo = max(float(cfar.median(sizes[is_seen])) - channels * noise, 0.0)
        return int(sizes.argmax()) if sizes.max() > least + _OVER_ECHO * echo else None

    if (pulse := greatest(cell)) is not None:
        return pulse, cell[pulse]
    # A strong echo hides a spike, but has one direction, in which the spike is left alone.
    directions = unit(cell[is_seen])
    echo = unit(
        directions.T @ (directions.conj() @ directions[np.argsort(energies(cell[is_seen]))[len(directions) // 2]])
    )
    parts = cell @ echo.conj()
    echo = unit(parts.conj() @ cell)
    rest = cell - np.outer(cell @ echo.conj(), echo)
    return None if (pulse := greatest(rest)) is None else (pulse, rest[pulse])


def blank_spikes(
    samples: np.ndarray, notched: np.ndarray, sizes: np.ndarray, clear: Clear, noise: np.ndarray
) -> list[int]:
    """Takes the spikes out of (pulses, cells, channels) `samples`, and gives the cell of each.

    Args:
        notched: What is clear of the samples, where clutter does not hide a spike. It is mended too.
        sizes: (pulses, cells), its energies, which are mended too.
        noise: (cells,) in one sample.
    """
    shares, channels = clear.pulse_shares, samples.shape[2]
    found: list[int] = []
    if np.count_nonzero(shares > _LEAST_SHARE) < 8:  # too few to tell a spike from an echo
        return found
    least = gammainccinv(channels, _CHANCE) * np.maximum(shares, _LEAST_SHARE).astype(np.float32)
    for cell in np.flatnonzero((sizes > least[:, None] * noise).any(axis=0)).tolist():
        for _ in range(_MOST_IN_A_CELL):
            if (spike := _spike(notched[:, cell], shares, float(noise[cell]))) is None:
                break
            pulse, amplitudes = spike[0], spike[1] / shares[spike[0]]
            if notched is not samples:
                samples[pulse, cell] -= amplitudes
            notched[:, cell] -= np.outer(clear.response_to_pulse(pulse), amplitudes)
            sizes[:, cell] = energies(notched[:, cell])
            found.append(cell)
    return found
