"""What the stages work out alike from the array and the settings: the most targets, and each row's thresholds."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.sector import Sector
from subbeam.core.beams import Survey
from subbeam.core.blocks import for_kernel
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.estimate.evidence import Evidence
from subbeam.estimate.thresholds import EMPTY, FAR, NEAR, thresholds
from subbeam.model.errors import worst_errors

# The thresholds of a step. `estimate/count.py` says what they are for.
WHOLE, OWN_WAVEFORM, SHARED_WAVEFORM, ONE_PULSE = range(TESTS := 4)
# Complex64 samples, and a narrow bank, cannot show a target with less of the energy than this.
FAINTEST = 1e-9
LEAST_RESIDUAL = 1e-14
# One of n like targets takes about 1 / n of what is left. This much of that is reason to look further.
MASKED_SHARE = 0.7
_USUAL_DEPTH = 4
# With `doppler`, the rest of a cell's `alpha` goes to a false second echo in it.
_ECHO_SHARE = 0.45
# The free pulses are tested at this times `alpha`. What is taken off for the effects brings it to 0.6 or 0.7.
_OWN_WAVEFORM_SHARE = 1.2
# A Bayes factor over this / alpha keeps the rate in benchmarks/random_worlds.py, and on the real recordings.
_BAYES_SCALE = 0.38
# A whitened response with less than this share of its power lies in a null, or on its edge.
_NULLED_SHARE = 0.7
# A search over all Doppler frequencies alarms as often as this many fixed ones for each pulse.
_DOPPLER_TRIES = 3


class Thresholds(NamedTuple):
    """What the tests need to know of some rows. The columns are those of `Evidence`."""

    table: np.ndarray  # (kinds of row, TESTS, depth, 3), by the targets so far and by NEAR, FAR or EMPTY
    kinds: np.ndarray  # (rows,) int64, index into `table`
    pulses: np.ndarray
    known_noise: np.ndarray
    along_noise: np.ndarray
    credit: np.ndarray
    dimensions: int  # the live channels
    worst_errors: float  # as in `model/errors.py`
    leakage: tuple[float, float]  # as in `Survey`
    nulled: float  # a response with a smaller squared length lies in a null


def live_channels(array: Array) -> int:
    return array.channels - len(array.dead_channels)


@lru_cache(maxsize=16)
def power_gain(array: Array) -> float:
    """Of the average live channel."""
    return 1.0 if array.gains is None else float(np.mean(np.abs(np.delete(array.gains, array.dead_channels)) ** 2))


def depth_for(array: Array, settings: Settings) -> int:
    """The most targets to fit in one cell."""
    most = live_channels(array) - 1
    if settings.max_targets is not None and settings.max_targets > most:
        raise InputError(
            f"max_targets is {settings.max_targets}, but {most + 1} working channels allow at most {most}: one "
            f"dimension must be left to measure the noise. Set max_targets to {most} or fewer."
        )
    return settings.max_targets or min(_USUAL_DEPTH, most)


def empty_threshold(sector: Sector, settings: Settings, pulses: float) -> float:
    """What the strongest beam's energy in a dwell must exceed, over the mean of the other dimensions or the noise."""
    noise = math.inf if settings.noise_power is not None else None
    depth = depth_for(sector.array, settings)
    return thresholds(sector, depth, max(pulses, 1), settings.alpha, settings.false_alarm, noise)[0, EMPTY]


class Chances(NamedTuple):
    """All that a table of thresholds depends on, beside the sector and the pulses."""

    depth: int
    alpha: float
    false_alarm: float
    noise_samples: float | None = None  # as for `thresholds`
    beams: int | None = None  # of the bank, if it is narrow
    is_detected: bool = False  # whether the first target has passed its test already
    extras: int = 0  # the unknowns that effects add to each target


def chances_for(array: Array, settings: Settings, survey: Survey | None = None, beams: int | None = None) -> Chances:
    is_known = settings.noise_power is not None or (survey is not None and survey.noise_power is not None)
    noise_samples, false_alarm = math.inf if is_known else None, settings.false_alarm
    is_detected, pulses = (False, settings.dwell) if survey is None else (survey.detected, survey.snapshots)
    if settings.coherent and pulses > 1 and not is_detected:
        noise_samples = noise_samples or (pulses - 1) * live_channels(array)
        false_alarm /= _DOPPLER_TRIES * pulses
    # With an image, a false neighbour has two places: beside the target, and beside that.
    alpha = settings.alpha * (_ECHO_SHARE if settings.doppler else 1) / (2 if settings.multipath else 1)
    return Chances(depth_for(array, settings), alpha, false_alarm, noise_samples, beams, is_detected)


@lru_cache(maxsize=4096)
def table_for(sector: Sector, chances: Chances, pulses: float) -> np.ndarray:
    """(1, TESTS, depth, 3). Do not write to it."""
    if sector.centred is not None:
        return table_for(sector.centred, chances, pulses)
    depth, alpha, false_alarm, noise_samples, beams, is_detected, extras = chances
    whole = thresholds(sector, depth, max(pulses, 1), alpha, false_alarm, noise_samples, extras=extras)
    own_alpha = alpha * _OWN_WAVEFORM_SHARE
    own = thresholds(sector, depth, max(pulses, 1), own_alpha, own_alpha, noise_samples, beams, True, extras)
    # A place anywhere is less likely than a near one by as much as its threshold is higher, in known noise.
    one_pulse = thresholds(sector, depth, 1, alpha, alpha, math.inf, extras=extras)
    shared = math.log(_BAYES_SCALE / alpha) + one_pulse - one_pulse[:, [NEAR]]
    table = np.array([[whole, own, shared, one_pulse]])
    table[0, 1:, :, EMPTY] = table[0, 1:, :, FAR]
    if is_detected:
        table[0, WHOLE, 0] = np.minimum(table[0, WHOLE, 0], 1.0)
    return np.minimum(table, 1e30)


def limits_for(sector: Sector, chances: Chances, evidence: Evidence, survey: Survey) -> Thresholds:
    pulses, array = for_kernel(evidence.pulses, float), sector.array
    if len(pulses) == 1 or (pulses == pulses[0]).all():
        table, kinds = table_for(sector, chances, pulses.item(0)), np.zeros(len(pulses), np.int64)
    else:
        lengths, kinds = np.unique(pulses, return_inverse=True)
        table = np.concatenate([table_for(sector, chances, length) for length in lengths.tolist()])
    return Thresholds(
        table,
        kinds,
        pulses,
        for_kernel(evidence.known_noise, float),
        for_kernel(evidence.along_noise, float),
        for_kernel(evidence.credit, float),
        live_channels(array),
        worst_errors(array, survey.receiver),
        (float(survey.leakage[0]), float(survey.leakage[1])),
        _NULLED_SHARE * live_channels(array) * power_gain(array),
    )
