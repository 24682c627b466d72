"""Notices what channel gains cannot mend: the other sign convention, and channels in another order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.calibration.known_directions import KnownSource, bare, calibrated, direction_numbers, misfits

# An explanation must cut the misfit to this share, and to below the next.
_CLEARLY_BETTER, _PLAUSIBLE_MISFIT = 0.25, 0.2
_SUSPECT_MISFIT = 0.02
_MOST_CHANNELS_TO_REORDER = 256


def _least_misfit(array: Array, known_sources: Sequence[KnownSource]) -> float:
    """One direction can always be fitted, so then the array is judged as it stands."""
    if direction_numbers(array, known_sources).max() > 0:
        array = calibrated(array, known_sources, with_coupling=False)
    return float(misfits(array, known_sources).mean())


def _is_better(other: Array, array: Array, known_sources: Sequence[KnownSource]) -> bool:
    misfit = _least_misfit(array, known_sources)
    return misfit > _SUSPECT_MISFIT and _least_misfit(other, known_sources) < min(
        _CLEARLY_BETTER * misfit, _PLAUSIBLE_MISFIT
    )


def mirrored(array: Array) -> Array:
    return replace(array, phase_sign=-array.phase_sign)


def seems_mirrored(array: Array, known_sources: Sequence[KnownSource]) -> bool:
    return _is_better(mirrored(array), array, known_sources)


def likelier_order(array: Array, known_sources: Sequence[KnownSource]) -> list[int] | None:
    """For each recorded channel, the one of `array` that it seems to come from; None if the order looks right."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    several = direction_numbers(array, known_sources).max() > 0
    if not several or array.channels > _MOST_CHANNELS_TO_REORDER or array.elements is not None:
        return None
    array = replace(bare(array), dead_channels=())
    measured = np.array([each.response for each in known_sources])
    ideal = np.array([array.steering(each.u, each.v) for each in known_sources])
    # The turn from one source to another, against a reference channel's, holds no gain.
    turns = np.exp(1j * np.angle(measured * measured[:, [np.argmax(np.abs(measured).min(axis=0))]].conj()))
    best, most = np.arange(array.channels), -np.inf
    for antenna in range(array.channels):
        likeness = np.abs(turns.conj().T @ (ideal * ideal[:, [antenna]].conj())) ** 2
        channels, order = linear_sum_assignment(likeness, maximize=True)
        if (total := likeness[channels, order].sum()) > most:
            best, most = order, total
    return best.tolist() if _is_better(replace(array, positions=array.positions[best]), array, known_sources) else None
