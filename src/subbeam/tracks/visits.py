"""When a confirmed track has an entry: once at each visit of the beam, and once at its end.

While the beam stares, each dwell is a visit. Under a scan, a track keeps a timetable with the scan's period, which its
sightings may shift a little each time. So sidelobes and neighbouring looks add no entry.
"""

from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.clock import scan_of, wrapped
from subbeam.tracks.plots import Plots, off_beam
from subbeam.tracks.records import COASTING, ENDED, NEW, SEEN

# In periods: how long after its time a visit is awaited, and how far one sighting moves the timetable.
_LATEST, _MOST_SHIFT = 0.25, 0.125
_PASS_IS_OVER = 1.5  # dwells without a sighting


@part
def _stamp(entry: Any, now: Any) -> None:
    entry.first_pulse, entry.time_ns, entry.frequency_hz = now.first_pulse, now.time_ns, now.frequency_hz
    entry.heading_deg = now.pose.heading_deg
    for axis in range(3):
        entry.site[axis] = now.pose.site[axis]


@part
def note_sighting(track: Any, now: Any, plots: Plots, target: int) -> bool:
    """Returns whether this sighting now stands for the visit. Its caller then fills in the direction and the report."""
    visit, distance = track.visit, off_beam(plots, target, now) if scan_of(track, now) else 0.0
    visit.entry.target, visit.latest = now.earlier_targets + target, now.time
    if distance and (now.time < visit.closed_until or (visit.is_seen and distance > visit.off_beam)):
        return False
    visit.is_seen, visit.time, visit.off_beam, visit.entry.snr_db = True, now.time, distance, track.snr_db
    _stamp(visit.entry, now)
    return True


@part
def is_over(track: Any, now: Any) -> bool:
    """Whether the track's visit ends with this dwell."""
    visit, scan = track.visit, scan_of(track, now)
    if not scan:
        return visit.is_seen or track.share >= 0.5
    if not visit.is_seen:
        return now.time >= visit.expected + _LATEST * scan
    has_passed = now.time >= min(visit.latest + _PASS_IS_OVER * now.pace, visit.time + _LATEST * scan)
    return has_passed and (now.time >= visit.expected or not visit.is_announced)


@part
def _write(track: Any, now: Any, entries: np.ndarray, state: int) -> Any:
    entries[now.entries] = track.visit.entry
    entry = entries[now.entries]
    entry.track, entry.lineage, entry.state = track.number, track.lineage, state
    if state in (COASTING, ENDED):
        _stamp(entry, now)
    now.entries += 1
    now.earlier_sightings += entry.target < now.earlier_targets
    return entry


@part
def close_visit(track: Any, now: Any, entries: np.ndarray) -> Any:
    """Adds the visit's entry, and returns it. A coasting one has yet to get its direction."""
    visit, scan = track.visit, scan_of(track, now)
    if not visit.is_announced:
        visit.entry.born_pulse = visit.entry.first_pulse
    state = (SEEN if visit.is_announced else NEW) if visit.is_seen else COASTING
    if not scan:
        visit.expected = now.time
    elif not visit.is_seen:
        visit.expected += scan
    elif visit.is_announced and visit.time - visit.expected < scan / 2:
        shift = wrapped(visit.time - visit.expected, scan)
        visit.expected += scan + min(max(shift, -_MOST_SHIFT * scan), _MOST_SHIFT * scan)
    else:
        visit.expected = visit.time + scan
    visit.closed_until = visit.expected - scan / 2 if visit.is_seen else 0.0
    visit.is_seen, visit.is_announced = False, True
    return _write(track, now, entries, state)


@part
def close_track(track: Any, now: Any, entries: np.ndarray) -> Any:
    """Adds the track's last entry, and returns it for its direction."""
    return _write(track, now, entries, ENDED)
