"""What the settings and the array mean for the tracks."""

import math
from functools import lru_cache

import numpy as np

from subbeam.core.settings import Settings

_FIELDS = (
    "beamwidth",  # the unit of a track's directions
    "resolved",  # targets further apart than this, in that unit, are always told apart
    "dwell",  # in pulses
    "coast_dwells",
    "hit_evidence",
    "miss_evidence",
    # The same for a target that has its cell to itself, and so is no split.
    "lone_hit_evidence",
    "lone_miss_evidence",
    "resolution_sigmas",  # a pair closer than this many of its centre's error bars is seen as one
    "memory_dwells",  # over which successive dwells share their errors, or 0
    "object_size_m",  # or 0
    "max_range_m",  # or 0
)
RULES = np.dtype([(name, np.float64) for name in _FIELDS])
# By Wald's bound, a ghost gathers this much at most once in exp(10) = 22,000 dwells.
CONFIRMING_EVIDENCE = 10.0
_FEWEST_CONFIRMING_DWELLS = 3
_SEEN_CHANCE = 0.7
_USUAL_COAST_DWELLS = 10


@lru_cache(maxsize=64)
def rules_for(
    settings: Settings, unit: float, beamwidth: float, dwell_pulses: float, snapshots: float
) -> tuple[float, ...]:
    """The fields of `RULES`. Evidence is the logarithm of the likelihood ratio of a target against a ghost."""
    ghost_chance = max(settings.alpha, settings.false_alarm)
    seen_chance = max(_SEEN_CHANCE, (1 + ghost_chance) / 2 + 0.15)

    def hit_evidence(chance: float) -> float:
        return min(math.log(seen_chance / chance), 1.01 * CONFIRMING_EVIDENCE / _FEWEST_CONFIRMING_DWELLS)

    miss_evidence, memory_dwells = math.log((1 - seen_chance) / (1 - ghost_chance)), settings.memory / snapshots
    values = {
        "beamwidth": unit,
        "resolved": beamwidth / unit,
        "dwell": dwell_pulses,
        "coast_dwells": settings.coast_dwells,
        # A remembered ghost lasts longer but comes more rarely. The root keeps false tracks under one in 1,000 dwells.
        "hit_evidence": hit_evidence(ghost_chance) / math.sqrt(max(memory_dwells, 1)),
        "miss_evidence": miss_evidence,
        "lone_hit_evidence": hit_evidence(settings.false_alarm),
        # Whoever lets tracks coast for long expects a source that is seldom on, such as a beacon.
        "lone_miss_evidence": miss_evidence
        * (_USUAL_COAST_DWELLS / max(settings.coast_dwells, _USUAL_COAST_DWELLS)) ** 2,
        "resolution_sigmas": 13 * snapshots**0.25,
        "memory_dwells": memory_dwells,
        "object_size_m": settings.object_size_m or 0.0,
        "max_range_m": settings.max_range_m or 0.0,
    }
    return tuple(values[name] for name in _FIELDS)
