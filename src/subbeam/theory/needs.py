"""The inverse questions: the SNR, dwell or separation at which a goal is reached."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from subbeam.core.checks import POSITIVE, between, checked_value
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.theory import counts
from subbeam.theory.accuracy import bound_bw, is_measurable
from subbeam.theory.case import Case, separation_bw, spread_to

USUAL_GOAL = 0.9
_LONGEST_DWELL = 100_000


def _goal(right_count: float | None, error_bw: float | None) -> Callable[[Case, Settings], bool]:
    error = None if error_bw is None else checked_value("error_bw", POSITIVE, error_bw)
    chance = None if right_count is None else checked_value("right_count", between(0.01, 1), right_count)
    if chance is None and error is None:
        chance = USUAL_GOAL

    def is_met(case: Case, settings: Settings) -> bool:
        if chance is not None and chance >= (ceiling := counts.best_chance(case, settings)):
            raise InputError(
                f"At alpha = {settings.alpha:g} the count is right in under {ceiling:g} of dwells, however strong the "
                f"targets are. Lower alpha, or ask for a right_count below that, not {chance:g}."
            )
        if chance is not None and counts.chance_right(case, settings) < chance:
            return False
        return error is None or bound_bw(case, settings.dwell) <= error

    return is_met


def _least(is_met: Callable[[Any], bool], candidates: Iterable[float], tolerance: float, failure: str) -> float:
    """Bisects below the first candidate that meets the goal. A tolerance of 1 keeps whole numbers."""
    low = None
    for high in candidates:
        if is_met(high):
            break
        low = high
    else:
        raise InputError(failure)
    while low is not None and high - low > tolerance:
        middle = (low + high) // 2 if tolerance == 1 else (low + high) / 2
        low, high = (low, middle) if is_met(middle) else (middle, high)
    return high


def needed_snr_db(
    case: Case, *, right_count: float | None = None, error_bw: float | None = None, **settings: Any
) -> float:
    """The least SNR at which the chance of the right count is `right_count`, and the bound at most `error_bw`.

    Give either goal or both; with neither, `right_count` is 0.9. `settings` are those of `subbeam.resolve`.
    """
    is_met, checked = _goal(right_count, error_bw), Settings.from_mapping(settings)
    failure = "No SNR up to 120 dB reaches that goal. Move the targets apart, or lengthen the dwell."
    return float(_least(lambda db: is_met(replace(case, snr_db=db), checked), range(-80, 121, 20), 0.005, failure))


def with_dwell(settings: Settings, dwell: int) -> Settings:
    """`classic` decides on its test pulses alone, so it keeps its steps and spends a change of dwell on those."""
    if settings.method != "classic":
        return replace(settings, dwell=dwell)
    return replace(settings, dwell=dwell, test_pulses=settings.test_pulses + dwell - settings.dwell)


def needed_dwell(
    case: Case, *, right_count: float | None = None, error_bw: float | None = None, **settings: Any
) -> int:
    """The fewest pulses that reach the goal, as in `needed_snr_db`.

    For `classic` the number of steps stays as it is, and `test_pulses` changes by as much as the dwell.
    """
    is_met, checked = _goal(right_count, error_bw), Settings.from_mapping(settings)
    shortest = checked.dwell - checked.test_pulses + 1 if checked.method == "classic" else 1
    candidates = [*(shortest + 4**power - 1 for power in range(9)), max(shortest, _LONGEST_DWELL)]
    failure = f"No dwell up to {_LONGEST_DWELL:,} pulses reaches that goal. Raise snr_db, or move the targets apart."
    return int(_least(lambda dwell: is_met(case, with_dwell(checked, dwell)), candidates, 1, failure))


def needed_separation_bw(
    case: Case, *, right_count: float | None = None, error_bw: float | None = None, **settings: Any
) -> float:
    """The least distance between the closest two targets that reaches the goal, as in `needed_snr_db`.

    The targets keep their pattern, and are drawn together or apart about their centre.
    """
    if len(case.directions) < 2:
        raise InputError("A separation needs at least two targets.")
    is_met, checked = _goal(right_count, error_bw), Settings.from_mapping(settings)
    centre = case.directions.mean(axis=0)
    reach_per_bw = np.hypot(*(case.directions - centre).T).max() / separation_bw(case)
    widest_bw = max(1e-3, min(4.0, (1 - np.hypot(*centre)) / reach_per_bw))

    def is_met_at(log_bw: float) -> bool:
        spread = spread_to(case, np.exp(log_bw))
        return is_measurable(spread) and is_met(spread, checked)

    failure = f"No separation up to {widest_bw:.3g} beamwidths reaches that goal. Raise snr_db, or lengthen the dwell."
    return float(np.exp(_least(is_met_at, np.linspace(np.log(1e-3), np.log(widest_bw), 16), 1e-3, failure)))
