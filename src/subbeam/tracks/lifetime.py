"""How a cell's tracks start, are confirmed, coast and end. Directions are in beamwidths and times in dwells."""

import math
from typing import Any

import numpy as np

from subbeam.core.limits import MOST_LOOKS
from subbeam.simd.jit import part
from subbeam.tracks.association import NOBODY
from subbeam.tracks.clock import period_of, scan_of, share_of_visit
from subbeam.tracks.kalman import begin, correct
from subbeam.tracks.merging import find_merged, move_together
from subbeam.tracks.rules import CONFIRMING_EVIDENCE

CELL = np.dtype([("live", np.int64), ("confirmed_so_far", np.int64)], align=True)
# A track that is passing behind another outlasts `coast_dwells`, up to this many times.
HIDDEN_COASTS = 10
_HANDOVER_DISTANCE = 0.5
_SNR_WEIGHT = 0.2
_CROWDED_SIGMAS = 6.0
# Neighbouring looks of one pass see the same echo with the same errors, so their hits count for this much less.
_SAME_PASS_DISCOUNT = 0.8
_IN_THE_BEAM = 2.0  # beamwidths from a target that is seen


@part
def age(track: Any, now: Any) -> bool:
    """Counts this dwell as a miss, until a target says otherwise. Returns whether the track is still alive."""
    track.share, track.target = share_of_visit(track, now), NOBODY
    # Dwells that a gap swallowed count as misses.
    is_alive = track.evidence > 0 and track.missed_dwells + max(track.share - 1, 0.0) <= now.rules.coast_dwells + 0.5
    visits = now.step / period_of(track, now)
    track.missed_dwells += track.share
    track.unseen_dwells += visits
    track.age_dwells += visits
    return is_alive


@part
def count_miss(track: Any, now: Any) -> None:
    """At the end of a dwell, for a track that is not confirmed."""
    if track.target == NOBODY:
        evidence = now.rules.lone_miss_evidence if track.is_alone else now.rules.miss_evidence
        track.evidence += min(track.share, 1.0) * evidence


@part
def _start(cell: Any, tracks: np.ndarray, now: Any, index: int) -> None:
    """In a cell that is full, the least trusted of the tracks that have no target and no number makes room."""
    slot, worst = cell.live if cell.live < len(tracks) else NOBODY, -1.0
    for other in range(cell.live if slot == NOBODY else 0):
        doubt = tracks[other].handicap * 1e9 + tracks[other].unseen_dwells
        if doubt > worst and tracks[other].target == NOBODY and not tracks[other].serial:
            slot, worst = other, doubt
    if slot == NOBODY:
        return
    cell.live, now.lineages = max(cell.live, slot + 1), now.lineages + 1
    track, target = tracks[slot], now.dwell.targets[index]
    track.serial, track.lineage, track.snr_db = 0, now.lineages, target.snr_db
    track.evidence = track.further_evidence = track.age_dwells = track.visit.closed_until = 0.0
    track.look, track.heading, track.period = now.look, now.heading, 1.0
    track.visit.is_seen = track.visit.is_announced = False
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
            apart += (old.position - new.position - (old.rate - new.rate) * track.age_dwells * track.period) ** 2
        if apart < _HANDOVER_DISTANCE**2:
            track.visit, track.number = lost.visit, lost.number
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
    return (
        track.unseen_dwells < longest_dwells and apart < resolution**2 < closing * (longest_dwells * track.period) ** 2
    )


@part
def _share(cell: Any, tracks: np.ndarray, dwell: Any, index: int, rules: Any) -> None:
    target = dwell.targets[index]
    resolution = rules.resolution_sigmas * math.sqrt(max(target.variance[0], target.variance[1]))
    find_merged(dwell, tracks, cell.live, index, resolution, rules.resolved)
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
def _weigh_hit(cell: Any, tracks: np.ndarray, track: Any, now: Any) -> None:
    evidence = now.rules.lone_hit_evidence if track.is_alone else now.rules.hit_evidence
    unseen = track.unseen_dwells * track.period
    if track.look != now.look and unseen < (scan_of(track, now) or MOST_LOOKS) / 2:
        evidence -= _SAME_PASS_DISCOUNT * now.rules.hit_evidence
    track.evidence += evidence
    track.handicap = 6.0 - 4.0 * min(track.evidence / CONFIRMING_EVIDENCE, 1.0)
    if track.evidence >= CONFIRMING_EVIDENCE + track.further_evidence:
        _confirm(cell, tracks, track)


@part
def _note_those_in_the_beam(cell: Any, tracks: np.ndarray, dwell: Any) -> None:
    """While the array turns, a target that is seen shows that the beam was on the tracks beside it."""
    for slot in range(cell.live):
        for index in range(dwell.count):
            if abs(tracks[slot].axes[0].position - dwell.targets[index].position[0]) < _IN_THE_BEAM:
                tracks[slot].share = 1.0


@part
def update(cell: Any, tracks: np.ndarray, now: Any) -> None:
    """After `assign`: corrects the tracks, and starts one for each target that has none and is not yet `shared`."""
    dwell, missed, confirmed = now.dwell, False, False
    for slot in range(cell.live):
        if tracks[slot].serial:
            confirmed = True
            missed |= tracks[slot].target == NOBODY
    if now.turn:
        _note_those_in_the_beam(cell, tracks, dwell)
    if missed:
        for index in range(dwell.count):
            if not dwell.targets[index].shared:
                _share(cell, tracks, dwell, index, now.rules)
    for index in range(dwell.count):
        target = dwell.targets[index]
        if target.shared:
            continue
        if target.slot != NOBODY:
            track, doubt = tracks[target.slot], _crowding(cell, tracks, target)
            for axis in range(dwell.axes):
                correct(track.axes[axis], target.position[axis], doubt * target.variance[axis], track.period)
        elif dwell.may_start:
            _start(cell, tracks, now, index)
        if target.slot == NOBODY:
            continue
        track = tracks[target.slot]
        track.snr_db += _SNR_WEIGHT * (target.snr_db - track.snr_db)
        track.is_alone = dwell.count == 1 and not confirmed
        if dwell.may_start and not track.serial:
            _weigh_hit(cell, tracks, track, now)
        track.missed_dwells = track.unseen_dwells = 0.0
    for slot in range(cell.live):
        if tracks[slot].target != NOBODY:
            tracks[slot].look = now.look
