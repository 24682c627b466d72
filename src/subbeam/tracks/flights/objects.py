"""With `object_size_m`: which flights are parts of one object, and what its echoes show together."""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.association import NOBODY
from subbeam.tracks.clock import period_of, wrapped
from subbeam.tracks.flights.radial import unfolded_range
from subbeam.tracks.plots import Plots, normal_cosine, v_of

_ALLOWED_SIGMAS = 2.0  # by which an echo's direction may be off
_TOGETHER_VISITS = 10
_EXTENT_WEIGHT = 0.25


@part
def _across(plots: Plots, ranged: np.ndarray, one: int, other: int, now: Any) -> float:
    """The angle between two targets, less what their errors can explain."""
    u, v, other_u, other_v = plots.u[one], v_of(plots, one, now), plots.u[other], v_of(plots, other, now)
    chord = math.sqrt(
        (u - other_u) ** 2 + (v - other_v) ** 2 + (normal_cosine(u, v) - normal_cosine(other_u, other_v)) ** 2
    )
    error = ranged[one].u_error + ranged[one].v_error + ranged[other].u_error + ranged[other].v_error
    return max(chord - _ALLOWED_SIGMAS * math.sqrt(error), 0.0)


@part
def _apart_m(plots: Plots, ranged: np.ndarray, flight: Any, other: Any, now: Any) -> float:
    """Between the echoes of two flights. Infinite where their ranges alone put them in different objects."""
    near, far = unfolded_range(flight, ranged[flight.own]), unfolded_range(other, ranged[other.own])
    if abs(near - far) > now.rules.object_size_m or not (flight.has_metres and other.has_metres):
        return math.inf
    return math.hypot(near - far, (near + far) / 2 * _across(plots, ranged, flight.own, other.own, now))


@part
def _is_senior(flight: Any, other: Any) -> bool:
    """Confirmed before the other; or else seen more often, or stronger."""
    one, two = flight.track, other.track
    if one.serial or two.serial:
        return one.serial > 0 and not 0 < two.serial <= one.serial
    return (flight.path.hits, one.snr_db, two.lineage) > (other.path.hits, two.snr_db, one.lineage)


@part
def _keeps_pace(flight: Any, other: Any, now: Any) -> bool:
    """Whether two confirmed flights would part by less than half the size in `_TOGETHER_VISITS` visits."""
    first, second = flight.path, other.path
    if not (first.hits and second.hits):
        return False
    square = 0.0
    for row in range(3, 6):
        square += (first.mean[first.best, row] - second.mean[second.best, row]) ** 2
    span = _TOGETHER_VISITS * period_of(flight.track, now) * (now.dwell_s or 1.0)
    return math.sqrt(square) * span < now.rules.object_size_m / 2


@part
def _host(plots: Plots, ranged: np.ndarray, flights: np.ndarray, place: int, now: Any, leaders_only: bool) -> int:
    """The nearest senior flight within the size. A confirmed one stands alone unless they also keep pace."""
    flight, host, least_m = flights[place], NOBODY, now.rules.object_size_m
    for other in range(len(flights)):
        senior = flights[other]
        if senior.own == NOBODY or (leaders_only and senior.host != NOBODY) or not _is_senior(senior, flight):
            continue
        apart_m = _apart_m(plots, ranged, flight, senior, now)
        if apart_m <= least_m and (not flight.track.serial or _keeps_pace(flight, senior, now)):
            host, least_m = other, apart_m
    return host


@part
def find_hosts(plots: Plots, ranged: np.ndarray, flights: np.ndarray, now: Any) -> None:
    """Sets the `host` of each flight that this dwell shows to be part of another.

    A host has none itself, so that a row of objects does not become one.
    """
    for place in range(len(flights)):
        flight = flights[place]
        if flight.own != NOBODY:
            host = _host(plots, ranged, flights, place, now, np.bool_(False))
            flight.together = flight.together + 1 if host != NOBODY and flight.track.serial else 0
            flight.host = host if not flight.track.serial or flight.together >= _TOGETHER_VISITS else NOBODY
    for place in range(len(flights)):
        if flights[place].host != NOBODY and flights[flights[place].host].host != NOBODY:
            flights[place].host = _host(plots, ranged, flights, place, now, np.bool_(True))


@part
def gather_echoes(
    plots: Plots, ranged: np.ndarray, places: np.ndarray, start: int, stop: int, flight: Any, now: Any
) -> None:
    """Moves the flight's sighting to the centre of power of its targets among `start` to `stop`, and takes its extent.

    That centre wanders over the object, which adds to the sighting's errors.
    """
    seen, lead, place = flight.sighting, flight.lead, places[flight.lead]
    total = u = v = distance = speed = speed_square = extent_m = 0.0
    for target in range(start, stop):
        if places[target] != place:
            continue
        plot, power = ranged[target], 10 ** ((plots.snr_db[target] - plots.snr_db[lead]) / 10)
        own_m, faster = unfolded_range(flight, plot), wrapped(plot.speed - ranged[lead].speed, plot.fold)
        total, u, v = total + power, u + power * plots.u[target], v + power * v_of(plots, target, now)
        distance, speed, speed_square = (
            distance + power * own_m,
            speed + power * faster,
            speed_square + power * faster**2,
        )
        for other in range(start, target):
            if places[other] == place:
                across_m = own_m * _across(plots, ranged, target, other, now)
                extent_m = max(extent_m, math.hypot(own_m - unfolded_range(flight, ranged[other]), across_m))
    flight.extent_m = (
        extent_m if math.isnan(flight.extent_m) else flight.extent_m + _EXTENT_WEIGHT * (extent_m - flight.extent_m)
    )
    seen.u, seen.v, seen.range, seen.speed = u / total, v / total, distance / total, seen.speed + speed / total
    wander = (flight.extent_m / 6) ** 2
    seen.range_error, seen.range_bias = seen.range_error + wander, seen.range_bias + wander
    seen.u_error, seen.v_error = seen.u_error + wander / seen.range**2, seen.v_error + wander / seen.range**2
    seen.is_cell_centre &= not extent_m
    if seen.speed_error:
        seen.speed_error += speed_square / total / 4
