"""What all three stages work out alike from the array and the settings."""

from functools import lru_cache
from typing import Protocol

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.sector import Sector
from subbeam.core.beams import Survey
from subbeam.core.blocks import Dwells, for_kernel
from subbeam.core.echoes import Echoes
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.detection.glrt import OrderTest
from subbeam.detection.thresholds import EMPTY, thresholds

# A channel under this share of its expected power may be dead. The tester decides, since echoes can cancel in one.
QUIET_LEVEL = 0.2
_USUAL_DEPTH = 4
_ECHO_SHARE = 0.45
# A whitened response with less than this share of its power lies in a null, or on its edge.
_NULLED_SHARE = 0.7
# A search over all Doppler frequencies alarms as often as this many fixed ones for each pulse.
_DOPPLER_TRIES = 3
# With more channels than this, the residual says more about the mismatch than a stated accuracy does.
_MOST_CHANNELS_FOR_STATED_ACCURACY = 6
_MOST_LEARNED_ERRORS = 3e-4  # larger ones show in what a fit leaves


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


def limits_for(sector: Sector, settings: Settings, pulses: float, known: bool = False) -> np.ndarray:
    """(2, depth, 3): the thresholds for a dwell of `pulses`, and for the one waveform that mismatch follows."""
    depth, alpha, false_alarm = depth_for(sector.array, settings), settings.alpha, settings.false_alarm
    known = known or settings.noise_power is not None
    if settings.doppler:  # a cell's `alpha` must also do for a second echo in it
        alpha *= _ECHO_SHARE
    if settings.coherent and pulses > 1:
        noise_samples = np.inf if known else (pulses - 1) * live_channels(sector.array)
        for_dwell = thresholds(sector, depth, 1, alpha, false_alarm / (_DOPPLER_TRIES * pulses), True, noise_samples)
    else:
        for_dwell = thresholds(sector, depth, max(pulses, 1), alpha, false_alarm, known)
    return np.array([for_dwell, thresholds(sector, depth, 1, alpha, false_alarm)])


def empty_threshold(sector: Sector, settings: Settings, pulses: float) -> float:
    """What the strongest beam's energy in a dwell must exceed, over the mean of the other dimensions or the noise."""
    depth, known = depth_for(sector.array, settings), settings.noise_power is not None
    return thresholds(sector, depth, max(pulses, 1), settings.alpha, settings.false_alarm, known)[0, EMPTY]


class Rows(Protocol):
    """Columns of the occupied rows, as in `FitBlock`."""

    @property
    def pulses(self) -> np.ndarray: ...
    @property
    def known_noise(self) -> np.ndarray: ...
    @property
    def along_noise(self) -> np.ndarray: ...


def redundancy(survey: Survey | Echoes) -> float:
    return 1.0 if survey.receiver is None else survey.receiver.redundancy


def order_test(sector: Sector, settings: Settings, rows: Rows, survey: Survey) -> OrderTest:
    pulses, known_noise, along_noise = (
        for_kernel(each, float) for each in (rows.pulses, rows.known_noise, rows.along_noise)
    )
    array, known = sector.array, survey.noise_power is not None
    first = float(pulses[0] if len(pulses) else settings.dwell)
    if len(pulses) < 2 or (pulses == first).all():
        limits, kinds = limits_for(sector, settings, first, known)[None], np.zeros(len(pulses), np.int64)
    else:
        lengths, kinds = np.unique(pulses, return_inverse=True)
        limits = np.stack([limits_for(sector, settings, length, known) for length in lengths.tolist()])
    if survey.detected:
        limits[:, 0, 0] = np.minimum(limits[:, 0, 0], 1.0)
    if settings.coherent:
        pulses = np.ones(len(pulses))
    accuracy = np.inf
    if live_channels(array) <= _MOST_CHANNELS_FOR_STATED_ACCURACY:
        stated = np.inf if array.accuracy_db is None else 10 ** (float(array.accuracy_db) / 10)
        accuracy = (survey.receiver and survey.receiver.accuracy) or stated
    receiver, learned_errors = survey.receiver, 0.0
    if receiver is not None and receiver.gains is not None:
        learned_errors = min(receiver.accuracy or 0.0, _MOST_LEARNED_ERRORS)
    anywhere, in_nulls = map(float, survey.leakage)
    nulled = _NULLED_SHARE * live_channels(array) * power_gain(array)
    return OrderTest(
        limits,
        kinds,
        pulses,
        known_noise,
        along_noise,
        live_channels(array),
        sector.axes,
        accuracy,
        (anywhere, in_nulls),
        nulled,
        learned_errors,
    )


def check_survey(dwells: Dwells, survey: Survey, array: Array) -> None:
    """Kernels check no bounds, so a block from another process is checked before they see it."""
    rows, suspects = len(dwells.first_pulse) * len(dwells.cells), len(survey.suspects)
    if not (
        survey.good_pulses.shape == survey.energy.shape == survey.peak.shape == (rows,)
        and (survey.noise_power is None or survey.noise_power.shape == (rows,))
        and (survey.own_snapshots is None or survey.own_snapshots.shape == (rows,))
        and survey.levels.shape == survey.clipping.shape == (suspects, array.channels)
        and all(
            chosen.ndim == 1 and (not len(chosen) or 0 <= chosen.min() <= chosen.max() < rows)
            for chosen in (survey.occupied, survey.suspects)
        )
    ):
        raise InputError("A block does not fit this array. Give every stage the same array and settings.")
