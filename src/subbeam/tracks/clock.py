"""What the tracks know of the present dwell: its time, where the beam is, and how often the beam comes round.

Times are in dwells, each as long as the stream's first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.core.blocks import NO_TIME
from subbeam.core.flags import Flag
from subbeam.core.limits import MOST_LOOKS
from subbeam.simd.jit import part
from subbeam.tracks.association import DWELL
from subbeam.tracks.pose import POSE
from subbeam.tracks.rules import RULES

# How a change of heading acts on a track's coordinates: not at all; it rotates the u and v of a level array; or it
# shifts the azimuth. An upright array that turns keeps azimuth and elevation, since cosines cannot pass behind it.
FIXED, ROTATES, SHIFTS = range(3)
_LOOK = np.dtype([(name, np.float64) for name in ("came", "latest", "period", "last_period")])
_WHOLE = (
    *("first_pulse", "pulses", "time_ns", "origin_ns", "dwells", "look", "last_look", "turning"),
    *("highest", "lineages", "run"),  # the numbers given so far
    *("live", "entries", "earlier_sightings", "earlier_targets"),  # the last two as in `visits.ENTRY`
    *("next_dwell", "next_row", "next_target", "next_occupied"),  # where the kernel goes on in its block
)
_REAL = (
    *("rate_hz", "frequency_hz"),  # of the block; 0 and NaN if not known
    *("dwell_s", "pulses_per_dwell"),  # the unit of time; the first is 0 if not known
    *("start", "end", "time", "step"),  # of this dwell: its ends, its middle, and that less the last one's
    "seconds",  # of its middle, or NaN
    "seen_at",  # the share of a dwell at which its echoes stand: a half, but a frame's chirps come at its start
    "visits",  # 1, and the dwells that were lost before it
    "pace",  # the usual step: over 1 for a radar that rests between its bursts
    "scan",  # the period of the latest look to come round again; 0 while the beam stares
    "turn",  # the time of a whole turn at the present rate; 0 unless an upright array is turning
    "rotation",  # the same, once the array is known to be an antenna that goes round
    *("heading", "heading_step", "heading_doubt", "tilt"),  # in radians
    *("mark_heading", "mark_time", "mark_span", "swept", "swept_since", "turned_since"),
)
NOW = np.dtype(
    [
        *((name, np.int64) for name in _WHOLE),
        *((name, np.float64) for name in _REAL),
        ("beam", np.float64, 2),  # the look, in direction cosines
        ("pose", POSE),
        ("mount", np.float64, (3, 3)),  # `Mounting.frame` for a heading of 0
        ("frame", np.float64, (3, 3)),  # for the present heading
        ("free", np.float64, (3, 3)),  # the projector on the space in which targets are taken to move
        ("rules", RULES),
        ("dwell", DWELL),
        ("looks", _LOOK, MOST_LOOKS),
    ],
    align=True,
)
_LOST = int(Flag.GAP | Flag.SHED)
_JITTER_DWELLS = 0.05  # of a host's time stamps
_CLOCK_SET_BACK_S = 1.0
_LONGEST_REST_S = 10.0  # a rest counts as a miss for each span of this length
# A turn is measured over steps that a compass's noise does not make. A slower one is a drift: 6 degrees a second.
_TURN_STEP, _SLOWEST_TURN_S = math.radians(5), 60.0
_OVERDUE = 1.5  # periods after which a look has been given up


class DwellColumns(NamedTuple):
    first_pulse: np.ndarray
    pulses: np.ndarray
    time_ns: np.ndarray
    flags: np.ndarray
    poses: np.ndarray  # (dwells,) or (1,) of `POSE`


@part
def wrapped(difference: float, fold: float) -> float:
    """The difference, less the whole folds that bring it nearest to 0."""
    return difference if math.isinf(fold) else difference - fold * math.floor(difference / fold + 0.5)


@part
def _keep_time(now: Any, first_pulse: int, pulses: int, time_ns: int, has_lost: bool) -> None:
    """By `time_ns` where the pulse rate is known too, but no dwell starts before the last one is over."""
    numbered = (first_pulse - now.first_pulse) / now.rules.dwell
    is_timed = time_ns != NO_TIME and now.dwell_s > 0
    if time_ns != NO_TIME and (now.dwells == 0 or now.time_ns == NO_TIME):
        now.origin_ns, is_timed = time_ns - int(now.end * now.dwell_s * 1e9), False
    if now.dwells == 0:
        start = 0.0
    elif is_timed:
        start = (time_ns - now.origin_ns) / (1e9 * now.dwell_s)
        if start < now.end - _CLOCK_SET_BACK_S / now.dwell_s:
            now.origin_ns = time_ns - int(now.end * now.dwell_s * 1e9)
        if start < now.end + _JITTER_DWELLS:
            start = now.end
    else:
        start = now.end + (first_pulse - now.first_pulse - now.pulses) / now.pulses_per_dwell
    now.start, now.end = start, start + pulses / now.pulses_per_dwell
    middle = (now.start + now.end) / 2
    now.step, now.time = middle - now.time if now.dwells else 1.0, middle
    if is_timed and not has_lost:
        now.visits = max(now.step * now.dwell_s / _LONGEST_REST_S, 1.0) if now.step > 2 * now.pace else 1.0
        now.pace = max(now.step, (now.pace + now.step) / 2, 1.0)
    else:
        now.visits = max(now.step / now.pace if is_timed else numbered, 1.0)
    if now.dwell_s:
        now.seconds = now.time * now.dwell_s
    else:
        now.seconds = math.nan if time_ns == NO_TIME else (time_ns - now.origin_ns) / 1e9
    now.first_pulse, now.pulses, now.time_ns = first_pulse, pulses, time_ns


@part
def _watch_the_scan(now: Any) -> None:
    look = now.looks[now.look]
    if now.look != now.last_look or now.dwells == 0:
        if look.latest:
            # A beam that sweeps back and forth comes after a short and a long time by turns.
            look.period, look.last_period = max(now.time - look.came, look.last_period), now.time - look.came
            now.scan = look.period
        look.came, now.last_look, now.visits = now.time, now.look, 1.0
    elif now.time - look.came > now.scan:
        now.scan = 0.0
    look.latest = now.time


@part
def _watch_the_turn(now: Any) -> None:
    moved = wrapped(now.heading - now.mark_heading, math.tau)
    if abs(moved) >= _TURN_STEP:
        if moved * now.swept <= 0:
            now.swept, now.rotation, now.swept_since, now.turned_since = 0.0, 0.0, now.mark_time, now.mark_time
        now.swept += moved
        now.mark_heading, now.mark_time, now.mark_span = now.heading, now.time, now.time - now.mark_time
        turn = (now.time - now.swept_since) * math.tau / abs(now.swept)
        is_turning = turn * now.dwell_s < _SLOWEST_TURN_S if now.dwell_s else turn < MOST_LOOKS
        now.turn = turn if is_turning else 0.0
        if abs(now.swept) >= math.tau:
            now.rotation, now.swept, now.swept_since = now.turn, math.copysign(1e-9, moved), now.time
        elif now.turned_since <= 1 and now.swept_since <= 1:
            # What has turned on one spot from the first dwell on is taken for such an antenna, and for no vehicle.
            now.rotation = 0.0 if now.pose.travel_m[0] or now.pose.travel_m[1] else now.turn
    elif now.time - now.mark_time > 3 * now.mark_span:
        now.turn = now.rotation = now.swept = 0.0


@part
def _face(now: Any, heading: float) -> None:
    if now.dwells == 0 or math.isnan(now.heading_step):
        now.heading, now.heading_step, now.mark_heading, now.mark_time = heading, 0.0, heading, now.time
    step = wrapped(heading - now.heading, math.tau)
    # An unsteady turn, or a noisy compass, leaves the heading in doubt.
    now.heading, now.heading_step, now.heading_doubt = heading, step, abs(step - now.heading_step) / 2
    sine, cosine = math.sin(heading), math.cos(heading)
    for row in range(3):
        right, forward = now.mount[row, 0], now.mount[row, 1]
        now.frame[row, 0], now.frame[row, 1] = right * cosine + forward * sine, forward * cosine - right * sine


@part
def tick(now: Any, dwells: DwellColumns, index: int) -> None:
    """Moves on to a dwell. One that comes after later ones, as from a slow shard, takes no time."""
    if now.dwells and dwells.first_pulse[index] <= now.first_pulse:
        now.step = now.visits = 0.0
        return
    has_lost = (dwells.flags[index] & _LOST) != 0
    _keep_time(now, dwells.first_pulse[index], dwells.pulses[index], dwells.time_ns[index], has_lost)
    _watch_the_scan(now)
    now.pose = dwells.poses[min(index, len(dwells.poses) - 1)]
    if now.turning != FIXED:
        _face(now, math.radians(now.pose.heading_deg))
    if now.turning == SHIFTS:
        _watch_the_turn(now)
    now.dwells += 1


@part
def scan_of(track: Any, now: Any) -> float:
    """The time from one visit of the beam to the next, or 0 while it stares."""
    if now.rotation or not now.scan:
        return now.rotation
    return now.looks[track.look].period or now.scan


@part
def period_of(track: Any, now: Any) -> float:
    """The usual time between a track's sightings."""
    return max(scan_of(track, now), now.pace)


@part
def share_of_visit(track: Any, now: Any) -> float:
    """How many misses this dwell is worth to a track that it does not show. It misses only when the beam is on it."""
    if now.turn:
        return now.step / now.turn
    if track.look == now.look:
        return now.visits
    look = now.looks[track.look]
    period = look.period or now.scan
    if not period:
        return now.step / now.pace * max(now.rules.coast_dwells, 1.0) / MOST_LOOKS
    return now.step / period if now.time - look.latest > _OVERDUE * period else 0.0
