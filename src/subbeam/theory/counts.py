"""The chance that the sequential test stops at the true number of targets.

The count is right if the test goes on past every fit with too few targets, and then stops. Each step looks
along a new dimension of the data, so the steps are taken as independent.
"""

from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from subbeam.arrays.sector import sector_for
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.estimate.limits import MASKED_SHARE, WHOLE, chances_for, depth_for, table_for
from subbeam.estimate.published.thresholds import chi_square, normal
from subbeam.estimate.thresholds import EMPTY, FAR, NEAR
from subbeam.theory.case import Case, amplitude_factor, axes, dimensions, remove_span, steering
from subbeam.theory.quadratic import chance_above

# The settings that the prediction allows for, or that do not bear on it.
COVERED_SETTINGS = (
    *("dwell", "alpha", "false_alarm", "method", "max_targets", "noise_power", "look", "search_radius", "test_pulses"),
    *("interference", "interference_cells", "tracks", "coast_dwells", "threads", "test", "steps", "coherent"),
)
_STARTS_REFINED = 3
# newton's thresholds are cautious: it counts too many in about half of alpha for a close pair, and 0.9 of it for one.
_NEWTON_SHARE_OF_ALPHA = 0.5
# Scale, shape and steady energy, as `chance_above` takes them.
_Term = tuple[float, float, float]


def _signal(case: Case) -> np.ndarray:
    return steering(case, case.directions) @ amplitude_factor(case)


def _best_fit(case: Case, more: np.ndarray) -> np.ndarray:
    """The (targets - 1, axes) directions that leave the least mean energy, found from the best fit of one more."""
    if len(more) == 1:
        return more[:0]
    signal, width = _signal(case), case.array.beamwidth
    signal = signal / np.linalg.norm(signal)

    def left(flat_bw: np.ndarray) -> np.ndarray:
        return remove_span(signal, steering(case, flat_bw.reshape(-1, axes(case)) * width)).ravel().view(float)

    starts = [np.delete(more, index, axis=0) for index in range(len(more))]
    for pair in map(list, combinations(range(len(more)), 2)):
        starts.append(np.vstack([np.delete(more, pair, axis=0), more[pair].mean(axis=0)]))
    flat = sorted((start.ravel() / width for start in starts), key=lambda start: np.linalg.norm(left(start)))
    fits = [least_squares(left, start, gtol=1e-14, max_nfev=40) for start in flat[:_STARTS_REFINED]]
    return min(fits, key=lambda fit: fit.cost).x.reshape(-1, axes(case)) * width


def _fits(case: Case) -> list[np.ndarray]:
    """Entry m holds the best fit of m targets, up to the true number."""
    fits = [case.directions[:, : axes(case)]]
    while len(fits[0]):
        fits.insert(0, _best_fit(case, fits[0]))
    return fits


def _powers_left(case: Case, fit: np.ndarray) -> np.ndarray:
    """The eigenvalues of the signal's covariance outside the span of a fit, largest first."""
    left = remove_span(_signal(case), steering(case, fit)) if len(fit) else _signal(case)
    return np.linalg.svd(left, compute_uv=False)[: dimensions(case) - len(fit)] ** 2


def _signal_terms(case: Case, powers: np.ndarray, pulses: float, weight: float = 1.0) -> list[_Term]:
    """The energy, times `weight`, of signal and noise in dimensions that hold the given signal `powers`."""
    if case.model == "fixed":
        return [(weight, pulses, pulses * power) for power in powers]
    return [(weight * (1 + power), pulses, 0.0) for power in powers]


def _chance(terms: list[_Term], level: float) -> float:
    return chance_above(level, *np.transpose([term for term in terms if term[1] > 0]))


def _classic_step(case: Case, settings: Settings, fit: np.ndarray) -> float:
    spare, powers = float(dimensions(case) - len(fit)), _powers_left(case, fit)
    pulses, chance = (settings.test_pulses, settings.alpha) if len(fit) else (settings.dwell, settings.false_alarm)
    test = settings.test if len(fit) else "chi-square"
    if test == "mean":
        pulses, powers, spare = 1, pulses * powers, max(spare - axes(case) * len(fit) / 2, 0.5)
    level = normal(chance, spare, spare, pulses) if test == "normal" else chi_square(chance, spare, pulses)
    noise = (1.0, pulses * (spare - len(powers)), 0.0)
    return _chance([*_signal_terms(case, powers, pulses), noise], pulses * float(level))


def _chance_to_pass(case: Case, settings: Settings, known: int, threshold: float, powers: np.ndarray) -> float:
    """For a new target that takes the signal power `powers[0]`, while the other `powers` pass for noise."""
    pulses, spare = settings.dwell, dimensions(case) - known - 1
    if settings.coherent:
        pulses, powers = 1, pulses * powers
    # Each known target follows the dwell's amplitudes, and so hides up to one real dimension of the new one.
    hidden = 0.0 if case.model == "fixed" else min(known / 2 * pulses / (pulses + 1), 0.75 * pulses)
    # Each free direction of the new target takes one real dimension of noise, and more if the target is so weak that
    # its direction wanders.
    searched = axes(case) / 2 * (1 + 1 / (powers[0] + 2 / np.sqrt(pulses)))
    gain = [*_signal_terms(case, powers[:1], pulses - hidden), (1.0, hidden + searched, 0.0)]
    if settings.noise_power is not None or settings.coherent:
        return _chance(gain, threshold * pulses)
    weight = -threshold / spare
    noise = (weight, pulses * (spare - len(powers) + 1) - axes(case) / 2 * (known + 1), 0.0)
    return _chance([*gain, *_signal_terms(case, powers[1:], pulses, weight), noise], 0.0)


def _newton_step(case: Case, settings: Settings, fit: np.ndarray, next_fit: np.ndarray, threshold: float) -> float:
    known = len(fit)
    if not np.isfinite(threshold):
        return 0.0
    left = _powers_left(case, next_fit)[: len(case.directions) - known - 1]
    powers = np.append(max(_powers_left(case, fit).sum() - left.sum(), 0.0), left)
    # Of targets that stand well apart, any one may be the first to be found.
    orders = [np.roll(powers, -first) for first in range(1 if known else len(powers))]
    for order in orders:
        order[0] = min(order[0], powers[0])  # none takes more than the best fit does
    return float(1 - np.prod([1 - _chance_to_pass(case, settings, known, threshold, order) for order in orders]))


def _newton_chance(case: Case, settings: Settings, fits: list[np.ndarray]) -> float:
    """That the last of `fits` passes. After a failed step the next faces a stricter threshold, if it is tried."""
    sector = sector_for(case.array, settings, tuple(case.directions.mean(axis=0)))
    table = table_for(sector, chances_for(sector.array, settings), settings.dwell)[0, WHOLE]
    energies = [_powers_left(case, fit).sum() + dimensions(case) - len(fit) for fit in fits]
    passed, is_tried = 1.0, False
    for known, (fit, next_fit) in enumerate(pairwise(fits)):
        apart = np.linalg.norm(next_fit[:, None] - fit, axis=-1).min(axis=1, initial=np.inf).max()
        usual = _newton_step(case, settings, fit, next_fit, table[known, NEAR if apart < sector.beamwidth else FAR])
        strict = _newton_step(case, settings, fit, next_fit, table[known, EMPTY]) if is_tried else 0.0
        passed = passed * usual + (1 - passed) * strict
        is_tried = 1 - energies[known + 1] / energies[known] > MASKED_SHARE / (len(table) - known)
    return passed


def _check_covered(case: Case, settings: Settings) -> None:
    usual = Settings()
    for name, value in vars(settings).items():
        if name not in COVERED_SETTINGS and value != getattr(usual, name):
            raise InputError(f"The theory does not cover {name} = {value!r}. Measure it with `subbeam study`.")
    if settings.method not in ("newton", "classic"):
        raise InputError(f"The theory covers newton and classic. Measure {settings.method} with `subbeam study`.")
    if settings.test == "coloured":
        raise InputError("The theory takes the noise as white. Measure test = 'coloured' with `subbeam study`.")
    if (settings.coherent or settings.test == "mean") and case.model != "fixed":
        raise InputError("coherent and test = 'mean' are for steady echoes. Set the targets' model to fixed.")
    if len(case.directions) > (most := depth_for(case.array, settings)):
        raise InputError(
            f"There are {len(case.directions)} targets, but max_targets is {most} on the array {case.array.name!r}. "
            "Use fewer targets, or raise max_targets if the array allows it."
        )


def best_chance(case: Case, settings: Settings) -> float:
    """The chance at a very high SNR. A test that has reached max_targets cannot count too many."""
    _check_covered(case, settings)
    if len(case.directions) == depth_for(case.array, settings):
        return 1.0
    return 1 - settings.alpha * (_NEWTON_SHARE_OF_ALPHA if settings.method == "newton" else 1)


def chance_right(case: Case, settings: Settings) -> float:
    ceiling, fits = best_chance(case, settings), _fits(case)
    if settings.method == "newton":
        return ceiling * _newton_chance(case, settings, fits)
    # Where the noise is not given, classic leaves it to newton to say that there is a target at all.
    first = _classic_step(case, settings, fits[0]) if settings.noise_power else _newton_chance(case, settings, fits[:2])
    return ceiling * first * float(np.prod([_classic_step(case, settings, fit) for fit in fits[1:-1]]))


def right_count(case: Case, **settings: Any) -> float:
    """The chance that a dwell reports the true number of targets. `settings` are those of `subbeam.resolve`.

    For `classic` this is the published theory, which takes the noise as known and the tracker as converged.
    For `newton` it is an approximation; docs/predicting.md says how close. A `noise_power` counts as the true one.
    """
    return chance_right(case, Settings.from_mapping(settings))
