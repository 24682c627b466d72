"""Which target of a dwell belongs to which track. Directions are in beamwidths.

A cost is -2 ln(likelihood), measured from that of a perfect match, so that it is never negative.
"""

import math
from typing import Any

import numpy as np

from subbeam.core.settings import MOST_TARGETS
from subbeam.simd.jit import part
from subbeam.tracks.kalman import MOTION
from subbeam.tracks.records import VISIT

NOBODY = -1
TRACK = np.dtype(
    [
        ("axes", MOTION, 2),
        ("serial", np.int64),  # 0 until confirmed
        ("number", np.int64),  # in the reports, from then on
        ("lineage", np.int64),  # counts all tracks from their birth
        ("look", np.int64),  # in which it was last seen
        ("heading", np.float64),  # of the array, in radians, for which its coordinates hold
        ("period", np.float64),  # the usual time between its sightings, in dwells
        ("share", np.float64),  # the misses that this dwell is worth to it
        ("further_evidence", np.float64),  # that it needs to be confirmed
        ("evidence", np.float64),  # ln(likelihood ratio) of target against ghost, until confirmed
        ("handicap", np.float64),  # the cost of giving a target to this track rather than to a confirmed one
        ("snr_db", np.float64),
        ("age_dwells", np.float64),  # this and the next two count visits
        ("unseen_dwells", np.float64),  # since it last had a target to itself
        ("missed_dwells", np.float64),  # those of them in which it was not hidden behind another track
        ("target", np.int64),  # in this dwell, or NOBODY
        ("is_alone", np.bool_),  # in its report, when it was last seen
        ("visit", VISIT),
    ],
    align=True,
)
TARGET = np.dtype(
    [
        ("position", np.float64, 2),
        ("variance", np.float64, 2),
        ("snr_db", np.float64),
        ("slot", np.int64),  # of its track, or NOBODY
        ("shared", np.bool_),  # by several tracks that this dwell did not resolve
        ("trying", np.int64),  # the search's own: its present choice, and the cost of the choices before it
        ("cost", np.float64),
    ],
    align=True,
)
# One dwell of one cell, with room for the search.
DWELL = np.dtype(
    [
        ("count", np.int64),
        ("axes", np.int64),
        ("may_start", np.int64),  # whether its targets may start and confirm tracks
        ("targets", TARGET, MOST_TARGETS + 1),
        ("covariance", np.float64, (2 * MOST_TARGETS, 2 * MOST_TARGETS)),
        ("factor", np.float64, (2 * MOST_TARGETS, 2 * MOST_TARGETS)),
        ("scales", np.float64, 2 * MOST_TARGETS),
        ("pivots", np.float64, 2 * MOST_TARGETS),
        ("surprises", np.float64, 2 * MOST_TARGETS),
    ],
    align=True,
)
# Added to every error bar here, so that a strong target, whose bars are tiny, may turn without losing its track.
SLACK_VARIANCE = 0.04**2
# A target that matches no track better than this starts a new one.
NEW_TRACK_COST = 22.0
_MOST_STEPS = 5000


@part
def _pairing_cost(dwell: Any, index: int, track: Any, limit: float) -> float:
    """The cost of giving target `index` to `track`, given the choices for the targets before it.

    This adds rows to an L D L' factorisation of the joint innovation covariance. The errors of a close pair are
    correlated, so what one of them was off by says what to expect of the other.
    """
    cost, spread = track.handicap, 1.0
    for axis in range(dwell.axes):
        row = index * dwell.axes + axis
        motion = track.axes[axis]
        surprise = dwell.targets[index].position[axis] - motion.position
        own_variance = motion.variance + SLACK_VARIANCE
        variance = dwell.targets[index].variance[axis] + own_variance
        for column in range(row):
            shared = dwell.covariance[row, column]
            for earlier in range(column):
                shared -= dwell.factor[row, earlier] * dwell.factor[column, earlier] * dwell.pivots[earlier]
            factor = shared / dwell.pivots[column]
            dwell.factor[row, column] = factor
            surprise -= factor * dwell.surprises[column]
            variance -= factor * shared
        variance = max(variance, own_variance)
        dwell.pivots[row], dwell.surprises[row] = variance, surprise
        cost += surprise**2 / variance
        spread *= variance / SLACK_VARIANCE
    return cost + math.log(spread) if cost < limit else cost


@part
def _leave_out(dwell: Any, index: int) -> None:
    """A target without a track says nothing about the errors of the others, as if its variance were huge."""
    for row in range(index * dwell.axes, (index + 1) * dwell.axes):
        dwell.pivots[row], dwell.surprises[row] = 1e30, 0.0
        for column in range(row):
            dwell.factor[row, column] = 0.0


@part
def assign(dwell: Any, tracks: np.ndarray, live: int) -> None:
    """Sets each target's `slot` and each track's `target` to the cheapest pairing, by branch and bound.

    The first `live` of `tracks` are in use, and their `target` is NOBODY on entry.
    """
    targets = dwell.targets
    best, index = math.inf, np.int64(0)  # a plain 0 would compile each helper once more, for that literal
    targets[0].trying, targets[0].cost = NOBODY, 0.0
    for _ in range(_MOST_STEPS):
        target = targets[index]
        if 0 <= target.trying < live and tracks[target.trying].target == index:
            tracks[target.trying].target = NOBODY
        target.trying += 1
        limit = best - target.cost
        if target.trying < live:
            if tracks[target.trying].target != NOBODY:
                continue
            cost = _pairing_cost(dwell, index, tracks[target.trying], min(limit, NEW_TRACK_COST))
            if not cost < min(limit, NEW_TRACK_COST):
                continue
            tracks[target.trying].target = index
        elif target.trying == live and limit > NEW_TRACK_COST:
            cost = NEW_TRACK_COST
            _leave_out(dwell, index)
        elif index == 0:
            break
        else:
            index -= 1
            continue
        if index + 1 < dwell.count:
            index += 1
            targets[index].trying, targets[index].cost = NOBODY, target.cost + cost
        else:
            best = target.cost + cost
            for chosen in range(dwell.count):
                targets[chosen].slot = targets[chosen].trying if targets[chosen].trying < live else NOBODY
    for slot in range(live):
        tracks[slot].target = NOBODY
    for chosen in range(dwell.count):
        if targets[chosen].slot != NOBODY:
            tracks[targets[chosen].slot].target = chosen
