"""Turns tallies into figures with 95 % confidence intervals, and sets the theory beside them."""

from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from subbeam.core.errors import InputError
from subbeam.scenes.sources import place_sources
from subbeam.studies.plan import Experiment, Point, StudyCase
from subbeam.studies.trials import Tally
from subbeam.theory import Case, bound_bw
from subbeam.theory.counts import chance_right

Row = dict[str, Any]
_Z = 1.96
_FEWEST_DRAWS_TO_COMPARE = 5


def _variance_between_draws(sums: np.ndarray, counts: np.ndarray) -> float:
    """Of the overall mean. Trials of one draw share their hardware, so they say less than independent ones."""
    if len(counts) < _FEWEST_DRAWS_TO_COMPARE:
        return 0.0
    deviations = sums - counts * sums.sum() / counts.sum()
    return float(np.sum(deviations**2) * len(counts) / (len(counts) - 1) / counts.sum() ** 2)


def _share(name: str, hits: np.ndarray, counts: np.ndarray) -> Row:
    """Wilson's interval, on the number of independent trials that the draws are worth."""
    share, worth = hits.sum() / counts.sum(), float(counts.sum())
    if between := _variance_between_draws(hits, counts):
        worth = min(worth, share * (1 - share) / between)
    centre = (share + _Z**2 / (2 * worth)) / (1 + _Z**2 / worth)
    half = _Z * np.sqrt(share * (1 - share) / worth + (_Z / (2 * worth)) ** 2) / (1 + _Z**2 / worth)
    low, high = round(float(centre - half), 12), round(float(centre + half), 12)
    return {name: float(share), f"{name}_low": abs(low), f"{name}_high": high}


def _errors(tallies: list[Tally]) -> Row:
    counts, squares = np.array([[tally.measured, tally.squares] for tally in tallies]).T
    if counts.sum() < 2:
        return {}
    mean = squares.sum() / counts.sum()
    within = (sum(tally.fourth_powers for tally in tallies) / counts.sum() - mean**2) / (counts.sum() - 1)
    factor = np.exp(_Z * np.sqrt(max(within, _variance_between_draws(squares, counts))) / (2 * mean)) if mean else 1.0
    sums = np.zeros((max(len(tally.errors) for tally in tallies), 3))
    for tally in tallies:
        sums[: len(tally.errors)] += np.reshape(tally.errors, (-1, 3))
    return {
        "error_bw": float(np.sqrt(mean)),
        "error_bw_low": float(np.sqrt(mean) / factor),
        "error_bw_high": float(np.sqrt(mean) * factor),
        "bias_bw": float(np.max(np.hypot(sums[:, 1], sums[:, 2]) / sums[:, 0])),
    }


def _ideal_case(experiment: Experiment) -> Case | None:
    """The targets alone, as points in white noise on a perfect receiver, if the theory covers them."""
    scene, array = experiment.scene, experiment.array
    targets = [source for source in place_sources(scene, array) if not source.is_jammer]
    kinds = {(source.emitter.model, source.doppler_cycles, source.cells.tobytes()) for source in targets}
    if len(kinds) != 1 or not scene.noise or any(s.moves or s.emitter.reflection is not None for s in targets):
        return None
    directions, snr = np.array([source.start for source in targets]), np.array([source.snr[0] for source in targets])
    origin_deg = np.degrees([source.phase_rad for source in targets]) % 360
    levels_db, model = 10 * np.log10(snr), targets[0].emitter.model
    return Case(array, directions, 10 * np.log10(snr.sum()), relative_db=levels_db, model=model, phases_deg=origin_deg)


def _theory(experiment: Experiment) -> Row:
    row = {}
    with suppress(InputError):  # the theory does not cover this point, so its columns stay empty
        if case := _ideal_case(experiment):
            row["bound_bw"] = bound_bw(case, experiment.settings.dwell)
            row["theory_right_count"] = chance_right(case, experiment.settings)
    return row


def result_row(point: Point, tallies: list[Tally]) -> Row:
    """One point's figures. A figure that does not exist has no key."""
    scored, right, too_many = np.array([[tally.scored, tally.right, tally.too_many] for tally in tallies]).T
    return {
        **point.swept,
        "trials": int(scored.sum()),
        **_share("right_count", right, scored),
        **_share("too_many", too_many, scored),
        "too_few": float((scored - right - too_many).sum() / scored.sum()),
        **_errors(tallies),
        **_theory(point.experiment),
        **{f"published_{name}": value for name, value in point.published.items()},
    }


def x_key(case: StudyCase) -> str | None:
    """The swept key that plots run along: the numeric one with the most values, or else the first."""

    def rank(name: str) -> tuple[bool, int]:
        values = [point.swept[name] for point in case.points]
        return all(is_number(value) for value in values), len({str(value) for value in values})

    return max(case.points[0].swept, key=rank, default=None)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def curves(case: StudyCase, rows: list[Row]) -> dict[str, list[Row]]:
    """The rows by the values of the swept keys other than `x_key`, each curve in rising order if that is a number."""
    along, grouped = x_key(case), dict[str, list[Row]]()
    for row in rows:
        label = ", ".join(f"{name} = {row[name]}" for name in case.points[0].swept if name != along)
        grouped.setdefault(label, []).append(row)
    if along is not None and all(is_number(row[along]) for row in rows):
        return {label: sorted(curve, key=lambda row: row[along]) for label, curve in grouped.items()}
    return grouped


def crossing(curve: list[Row], along: str, goal: float) -> float | None:
    """Where the right count first passes `goal`, by straight lines between the points."""
    for before, after in pairwise(curve):
        low, high = before["right_count"] - goal, after["right_count"] - goal
        if low * high <= 0 and low != high and is_number(before[along]) and is_number(after[along]):
            return before[along] + (after[along] - before[along]) * low / (low - high)
    return None
