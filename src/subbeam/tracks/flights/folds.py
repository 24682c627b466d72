"""The ranges or speeds that a track may truly have, where each burst gives them only up to whole folds.

A burst at another pulse rate or frequency has another fold, and rules out the aliases that it does not meet.
"""

import math
from typing import Any

import numpy as np

from subbeam.core.settings import MOST_FOLDS
from subbeam.simd.jit import part
from subbeam.tracks.clock import wrapped

# Alias k lies `steps[k]` folds from the track's own value, which is itself one of them. They are in rising order.
ALIASES = np.dtype([("fold", np.float64), ("count", np.int64), ("steps", np.int16, MOST_FOLDS + 1)], align=True)
_SAME_FOLD = 1e-6


@part
def list_aliases(aliases: Any, value: float, fold: float, lowest: float, highest: float) -> None:
    """`value`, and all that lie whole folds from it between the two limits."""
    below = above = 0
    if fold < math.inf and not math.isnan(value):
        below = int(min(max((value - lowest) / fold, 0.0), MOST_FOLDS // 2))
        above = int(min(max((highest - value) / fold, 0.0), MOST_FOLDS - below))
    aliases.fold, aliases.count = fold, below + above + 1
    for index in range(aliases.count):
        aliases.steps[index] = index - below


@part
def _offset(aliases: Any, index: int) -> float:
    return aliases.steps[index] * aliases.fold if aliases.steps[index] else 0.0


@part
def has_other_fold(aliases: Any, fold: float) -> bool:
    return aliases.fold != fold and not abs(aliases.fold / fold - 1) < _SAME_FOLD


@part
def least_surprise(aliases: Any, value: float, measured: float, fold: float) -> float:
    """The measurement less the alias that it suits best."""
    least = wrapped(measured - value, fold)
    for index in range(aliases.count if has_other_fold(aliases, fold) else 0):
        surprise = wrapped(measured - value - _offset(aliases, index), fold)
        if abs(surprise) < abs(least):
            least = surprise
    return least


@part
def narrow(aliases: Any, value: float, measured: float, fold: float, gate: float) -> float:
    """Keeps the aliases within `gate` of the measurement. Returns how far the value moves, to be the first of them."""
    if not has_other_fold(aliases, fold):
        return 0.0
    gate = max(gate, abs(least_surprise(aliases, value, measured, fold)))
    kept, shift, first_folds = 0, 0.0, 0.0
    for index in range(aliases.count):
        offset = _offset(aliases, index)
        if abs(wrapped(measured - value - offset, fold)) <= gate:
            folds = math.floor((value + offset - measured) / fold + 0.5)
            if kept == 0:
                shift, first_folds = offset, folds
            if kept == 0 or aliases.steps[kept - 1] < folds - first_folds < 1 << 15:
                aliases.steps[kept] = int(folds - first_folds)
                kept += 1
    aliases.fold, aliases.count = fold, kept
    return shift
