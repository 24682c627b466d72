"""Checks the recordings of known sources against each other, and against a lone plane wave."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.calibration.known_directions import KnownSource, calibrated, direction_numbers, misfits
from subbeam.arrays.sector import sector_for
from subbeam.core.settings import Settings

# An error this far under the echo, -30 dB, is less than a good calibration leaves.
_HARMLESS = 1e-3
# Random channel errors look so like a second wave with this chance.
_CHANCE = 0.003
# A recording is the odd one if the others predict it so many times worse than they do each other.
_ODD = 10.0
_MOST_COMPARED = 12
_STEPS, _FINEST_BW = 12, 1e-3


class Reflection(NamedTuple):
    direction: np.ndarray  # u, or u and v
    share: float  # of the response's power, that one wave leaves unexplained and two do not


def noise_misfit(source: KnownSource) -> float:
    """The misfit that noise alone gives the source's response."""
    sizes = np.linalg.eigvalsh(source.covariance)
    return float(sizes[:-1].sum() / max(sizes[-1] * (source.pulses - 1), 1e-300))


def reflection_in(array: Array, source: KnownSource) -> Reflection | None:
    """A second plane wave with the source's own waveform, if that explains what the first leaves far beyond chance.

    The first may shift, as it does with a phase slope. Channel errors that are larger than the second wave hide it.
    """
    sector = sector_for(array, Settings(), source.look)
    axes, spare = sector.axes, array.channels - len(array.dead_channels) - 1 - sector.axes / 2
    response = source.response.copy()
    response[list(array.dead_channels)] = 0

    def waves(directions: np.ndarray) -> np.ndarray:
        return array.steering(directions[..., 0], directions[..., 1] if axes == 2 else 0.0, look=source.look)

    def left(directions: np.ndarray) -> np.ndarray:
        """The power that is left by each set of (..., waves, axes)."""
        basis = np.linalg.qr(waves(directions).swapaxes(-1, -2))[0]
        return np.maximum(np.vdot(response, response).real - (np.abs(response.conj() @ basis) ** 2).sum(axis=-1), 1e-12)

    def refined(directions: np.ndarray) -> tuple[np.ndarray, float]:
        """By trying steps that shrink."""
        moves = np.concatenate([[np.zeros(directions.size)], np.eye(directions.size), -np.eye(directions.size)])
        for step in np.repeat(np.geomspace(0.2, _FINEST_BW, _STEPS), 3) * array.beamwidth:
            tried = directions + step * moves.reshape(-1, *directions.shape)
            directions = tried[np.argmin(left(tried))]
        return directions, float(left(directions))

    first, after_one = refined(np.array([[source.u, source.v][:axes]]))
    if spare < 1.5 + axes / 2 or after_one < max(_HARMLESS, _ODD * noise_misfit(source)):
        return None
    pairs = np.stack(np.broadcast_arrays(first + _FINEST_BW * array.beamwidth, sector.grid), axis=1)
    both, after_two = refined(pairs[np.argmin(left(pairs))])
    if len(sector.grid) * (after_two / after_one) ** (spare - 1 - axes / 2) > _CHANCE:
        return None
    return Reflection(both[np.argmax(np.linalg.norm(both - first, axis=1))], after_one - after_two)


def odd_source(array: Array, sources: Sequence[KnownSource], with_coupling: bool) -> tuple[int, float] | None:
    """The one that disagrees with all the rest, which agree among themselves, and its misfit by their calibration."""
    if direction_numbers(array, sources).max() < 2:
        return None
    worst_first = np.argsort(-misfits(calibrated(array, sources, with_coupling=False), sources))
    found = []
    for index in worst_first[:_MOST_COMPARED].tolist():
        without = calibrated(array, [each for place, each in enumerate(sources) if place != index], with_coupling)
        if without.accuracy_db is not None:
            found.append((10 ** (without.accuracy_db / 10), index, float(misfits(without, [sources[index]])[0])))
    among_rest, index, misfit = min(found)
    is_odd = misfit > max(_ODD * among_rest, _ODD * noise_misfit(sources[index]), _HARMLESS)
    is_only_cure = sum(other < _ODD**0.5 * among_rest for other, _, _ in found) == 1
    return (index, misfit) if is_odd and is_only_cure else None
