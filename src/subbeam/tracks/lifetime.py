"""How a cell's tracks start, are confirmed, coast and end. Directions are in beamwidths and times in dwells."""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.association import NOBODY
from subbeam.tracks.kalman import ACCELERATION_VARIANCE, begin, correct, predict
from subbeam.tracks.merging import find_merged, move_together

CELL = np.dtype([("live", np.int64), ("confirmed_so_far", np.int64), ("latest_half_pulse", np.int64)], align=True)
RULES = np.dtype(
    [
        ("beamwidth", np.float64),
        ("dwell", np.float64),
        ("coast_dwells", np.float64),
        ("hit_evidence", np.float64),
        ("lone_hit_evidence", np.float64),  # of a target that has its cell to itself, and so is no split
        ("miss_evidence", np.float64),
        ("resolution_sigmas", np.float64),  # a pair closer than this many of its centre's error bars is seen as one
        ("memory_dwells", np.float64),  # over which successive dwells share their errors, or 0
    ],
    align=True,
)
# By Wald's bound, a ghost gathers this much at most once in exp(10) = 22,000 dwells.
CONFIRMING_EVIDENCE = 10.0
# A track that is passing behind another outlasts `coast_dwells`, up to this many times.
HIDDEN_COASTS = 10
_HANDOVER_DISTANCE = 0.5
_SNR_WEIGHT = 0.2
_CROWDED_SIGMAS = 6.0


@part
def advance(cell: Any, tracks: np.ndarray, dwells: float, axes: int, rules: Any) -> None:
    """Ends the tracks that are over, and moves the others on by `dwells`. The live ones stay first, in order."""
    kept = 0
    for slot in range(cell.live):
        track = tracks[slot]
        # Dwells that a gap swallowed count as misses.
        missed_dwells = track.missed_dwells + dwells - 1
        if track.evidence <= 0 or missed_dwells > rules.coast_dwells + 0.5:
            continue
        track.missed_dwells += dwells
        track.unseen_dwells += dwells
        track.age_dwells += dwells
        track.target = NOBODY
        for axis in range(axes):
            predict(track.axes[axis], dwells, ACCELERATION_VARIANCE)
        if kept != slot:
            tracks[kept] = track
        kept += 1
    cell.live = kept


@part
def _start(cell: Any, tracks: np.ndarray, dwell: Any, index: int) -> None:
    slot = cell.live
    if slot < len(tracks):
        cell.live += 1
    else:
        # There are more slots than targets, so some track has none. The least trusted of those makes room.
        worst = -1.0
        for other in range(cell.live):
            doubt = tracks[other].handicap * 1e9 + tracks[other].unseen_dwells
            if doubt > worst and (tracks[other].target == NOBODY or dwell.targets[tracks[other].target].slot != other):
                slot, worst = other, doubt
    track, target = tracks[slot], dwell.targets[index]
    track.serial, track.evidence, track.age_dwells, track.snr_db = 0, 0.0, 0.0, target.snr_db
    track.target, target.slot = index, slot
    for axis in range(2):
        begin(track.axes[axis], target.position[axis], target.variance[axis])


@part
def _confirm(cell: Any, tracks: np.ndarray, track: Any) -> None:
    """Names the track. If one was lost close by as this one began, it is the same target after a sharp turn."""
    track.handicap = 0.0
    for slot in range(cell.live):
        lost = tracks[slot]
        if not lost.serial or lost.target != NOBODY or lost.unseen_dwells <= track.age_dwells:
            continue
        apart = 0.0
        for axis in range(2):
            old, new = lost.axes[axis], track.axes[axis]
            apart += (old.position - new.position - (old.rate - new.rate) * track.age_dwells) ** 2
        if apart < _HANDOVER_DISTANCE**2:
            track.serial, lost.serial, lost.evidence = lost.serial, 0, 0.0
            return
    cell.confirmed_so_far += 1
    track.serial = cell.confirmed_so_far


@part
def _is_passing(track: Any, leader: Any, resolution: float, rules: Any) -> bool:
    """Whether `track` is too close to `leader` to be seen, and moving fast enough to come out again."""
    apart = closing = 0.0
    for axis in range(2):
        apart += (track.axes[axis].position - leader.axes[axis].position) ** 2
        closing += (track.axes[axis].rate - leader.axes[axis].rate) ** 2
    longest_dwells = HIDDEN_COASTS * rules.coast_dwells
    return track.unseen_dwells < longest_dwells and apart < resolution**2 < closing * longest_dwells**2


@part
def _share(cell: Any, tracks: np.ndarray, dwell: Any, index: int, rules: Any) -> None:
    target = dwell.targets[index]
    resolution = rules.resolution_sigmas * math.sqrt(max(target.variance[0], target.variance[1]))
    find_merged(dwell, tracks, cell.live, index, resolution)
    if target.shared:
        move_together(dwell, tracks, cell.live, index)
        leader = tracks[target.slot]
        leader.missed_dwells = 0.0
        for slot in range(cell.live):
            if tracks[slot].target == index and _is_passing(tracks[slot], leader, resolution, rules):
                tracks[slot].missed_dwells = 0.0


@part
def _crowding(cell: Any, tracks: np.ndarray, target: Any) -> float:
    """How much to widen a target's variance because another track is within a few of its error bars.

    Such a pair is counted as two mostly when noise has spread it, and taking that at its word would make two tracks
    that cross bounce off each other.
    """
    own, doubt = tracks[target.slot], 1.0
    reach = _CROWDED_SIGMAS**2 * max(target.variance[0], target.variance[1])
    for slot in range(cell.live if own.serial else 0):
        if slot != target.slot and tracks[slot].serial:
            other = tracks[slot].axes
            apart = (own.axes[0].position - other[0].position) ** 2 + (own.axes[1].position - other[1].position) ** 2
            doubt = max(doubt, 1 + (reach / (apart + reach / 3)) ** 3)
    return doubt


@part
def update(cell: Any, tracks: np.ndarray, dwell: Any, rules: Any) -> None:
    """After `assign`: corrects the tracks, and starts one for each target that has none and is not yet `shared`."""
    missed = confirmed = False
    for slot in range(cell.live):
        if tracks[slot].serial:
            confirmed = True
            missed |= tracks[slot].target == NOBODY
    if missed:
        for index in range(dwell.count):
            if not dwell.targets[index].shared:
                _share(cell, tracks, dwell, index, rules)
    for index in range(dwell.count):
        target = dwell.targets[index]
        if target.shared:
            continue
        if target.slot == NOBODY:
            _start(cell, tracks, dwell, index)
        else:
            doubt = _crowding(cell, tracks, target)
            for axis in range(dwell.axes):
                variance = doubt * target.variance[axis]
                correct(tracks[target.slot].axes[axis], target.position[axis], variance, dwell.period)
        track = tracks[target.slot]
        track.missed_dwells = track.unseen_dwells = 0.0
        track.snr_db += _SNR_WEIGHT * (target.snr_db - track.snr_db)
        if not track.serial:
            track.evidence += rules.lone_hit_evidence if dwell.count == 1 and not confirmed else rules.hit_evidence
            track.handicap = 6.0 - 4.0 * track.evidence / CONFIRMING_EVIDENCE
            if track.evidence >= CONFIRMING_EVIDENCE:
                _confirm(cell, tracks, track)
