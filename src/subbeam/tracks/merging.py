"""Confirmed tracks that one dwell sees as one target, which then lies at their centre of power.

Given to one of them alone, that target would drag it towards the other. Directions are in beamwidths.
"""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.association import NEW_TRACK_COST, NOBODY, SLACK_VARIANCE

# The powers fluctuate, so the centre wanders by about this share of the tracks' spread, as a variance.
_WANDER = 0.3**2


@part
def _squared_distance(track: Any, target: Any) -> float:
    return (track.axes[0].position - target.position[0]) ** 2 + (track.axes[1].position - target.position[1]) ** 2


@part
def _centre(tracks: np.ndarray, live: int, index: int, axis: int) -> tuple[float, float, float, float]:
    """Of the tracks that hold target `index`: the centre, its variance, its cross term, and their squared spread."""
    total = position = square = variance = cross = 0.0
    for slot in range(live):
        if tracks[slot].target == index:
            power, motion = math.exp(tracks[slot].snr_db * (math.log(10) / 10)), tracks[slot].axes[axis]
            total += power
            position += power * motion.position
            square += power * motion.position**2
            variance += power * motion.variance
            cross += power * motion.cross
    return position / total, variance / total, cross / total, max(square / total - (position / total) ** 2, 0.0)


@part
def _group_cost(dwell: Any, tracks: np.ndarray, live: int, index: int) -> float:
    cost = 0.0
    for axis in range(dwell.axes):
        position, variance, _, spread = _centre(tracks, live, index, axis)
        variance += dwell.targets[index].variance[axis] + _WANDER * spread + SLACK_VARIANCE
        cost += (dwell.targets[index].position[axis] - position) ** 2 / variance + math.log(variance / SLACK_VARIANCE)
    return cost


@part
def _nearest_missed(tracks: np.ndarray, live: int, target: Any, reach: float) -> int:
    nearest, least = NOBODY, reach**2
    for slot in range(live):
        if tracks[slot].serial and tracks[slot].target == NOBODY and _squared_distance(tracks[slot], target) < least:
            nearest, least = slot, _squared_distance(tracks[slot], target)
    return nearest


@part
def find_merged(dwell: Any, tracks: np.ndarray, live: int, index: int, resolution: float, reach: float) -> None:
    """Gives target `index` to the missed tracks around it as well, where their centre explains it better.

    Tracks within `resolution` of each other are expected to merge, and need not explain it better. Those beyond `reach`
    of the target never do.
    """
    target = dwell.targets[index]
    owner = leader = target.slot
    if owner == NOBODY or not tracks[owner].serial:
        leader = _nearest_missed(tracks, live, target, reach)
        if leader == NOBODY:
            return
        if owner != NOBODY:
            tracks[owner].target = NOBODY
        tracks[leader].target = index
    for _ in range(live):
        slot = _nearest_missed(tracks, live, target, reach)
        if slot == NOBODY:
            break
        cost = min(_group_cost(dwell, tracks, live, index), NEW_TRACK_COST)
        tracks[slot].target = index
        expected = _squared_distance(tracks[slot], target) < resolution**2
        if _group_cost(dwell, tracks, live, index) >= cost + (4.0 if expected else 0.0):
            tracks[slot].target = NOBODY
            break
        target.shared = True
    if not target.shared:
        tracks[leader].target = NOBODY
        if owner != NOBODY:
            tracks[owner].target = index
        return
    # The oldest names the target, so that the name does not flicker while they stay merged.
    for slot in range(live):
        if tracks[slot].target == index and tracks[slot].serial < tracks[leader].serial:
            leader = slot
    target.slot = leader


@part
def move_together(dwell: Any, tracks: np.ndarray, live: int, index: int) -> None:
    """Corrects the centre of the tracks that share target `index`. It says nothing of their separation."""
    target = dwell.targets[index]
    for axis in range(dwell.axes):
        position, variance, cross, spread = _centre(tracks, live, index, axis)
        step = (target.position[axis] - position) / (variance + target.variance[axis] + _WANDER * spread)
        for slot in range(live):
            if tracks[slot].target == index:
                tracks[slot].axes[axis].position += variance * step
                tracks[slot].axes[axis].rate += cross * step
