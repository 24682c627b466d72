"""What is in a recording, how it was read, and how sure each part of that is."""

import os
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from subbeam.arrays.array_file import states_sign
from subbeam.arrays.chosen_array import sign_is_stated
from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.levels import channel_levels
from subbeam.recordings.opening import open_recording
from subbeam.recordings.reader import Guess, Recording
from subbeam.recordings.sigmf.bundle import sigmf_file
from subbeam.recordings.sigmf.meta import format_time
from subbeam.storage.containers import LISTERS, container_format
from subbeam.storage.files import split_variable

INSPECTION_VERSION = 1
_MOST_VARIABLES = 100
_SIGN_CHECK = "if a source on the right has a u below 0, give --phase-sign +1, as most software radios need"


def _variables(file: str, options: ReadOptions) -> list[str]:
    path = split_variable(os.path.expanduser(file))[0]
    if not path.is_file() or sigmf_file(path) == path:
        return []
    lister = LISTERS.get(options.format or container_format(path) or "")
    return [each.refusal or str(each) for each in lister(path)[:_MOST_VARIABLES]] if lister else []


def _spread(values: Sequence[float | None], unit: str) -> str | None:
    known = [value for value in values if value is not None]
    if unit == "Hz" and min(known, default=0) >= 1e6:
        known, unit = [value / 1e6 for value in known], "MHz"
    if len(set(known)) > 1:
        return f"{min(known):.9g} to {max(known):.9g} {unit}, by burst"
    return f"{known[0]:.9g} {unit}" if known else None


def _stream(recording: Recording, options: ReadOptions) -> Iterator[Guess]:
    """What the recording says of its pulses."""
    segments, array = recording.segments, recording.array
    rate = _spread([each.pulse_rate_hz or recording.pulse_rate_hz for each in segments], "Hz")
    if rate and recording.sweep is None:
        yield Guess("Pulse rate", rate, "given" if options.pulse_rate_hz == recording.pulse_rate_hz else "stated")
    usual_hz = (array and array.frequency_hz) or options.frequency_hz or recording.frequency_hz
    if frequency := _spread([each.frequency_hz or usual_hz for each in segments], "Hz"):
        yield Guess("Frequency", frequency, "given" if options.frequency_hz == usual_hz else "stated")
    if segments[0].time_ns:
        yield Guess("Time", format_time(segments[0].time_ns), "stated")
    usual_deg = array.heading_deg if array else options.heading_deg
    if heading := _spread(
        [usual_deg if each.heading_deg is None else each.heading_deg for each in segments], "degrees"
    ):
        yield Guess("Heading", heading, "stated" if options.heading_deg is None else "given")
    if sites := [each.site for each in segments if each.site]:
        moves = " at first" * (len(set(sites)) > 1)
        yield Guess("Site", "latitude {:.6f}, longitude {:.6f}, {:g} m".format(*sites[0]) + moves, "stated")


def _sign(recording: Recording, options: ReadOptions) -> Guess:
    array = recording.array
    sign = array.phase_sign if array else options.phase_sign or recording.phase_sign or -1
    value = f"{sign:+d}: the antenna nearer to a source {'leads' if sign > 0 else 'lags'}"
    if options.phase_sign or options.ring_radius:
        return Guess("Phase sign", value, "given")
    if sign_is_stated(options):
        return Guess("Phase sign", value, "stated", "by the array file")
    if recording.phase_sign or recording.sweep:
        return Guess("Phase sign", value, "stated", "that of this receiver")
    if array and not options.array and (recording.states_sign or states_sign(str(recording.path))):
        return Guess("Phase sign", value, "stated")
    return Guess("Phase sign", value, "assumed", _SIGN_CHECK)


def _guesses(recording: Recording, options: ReadOptions) -> list[Guess]:
    """The reader's own, and then those that hold for any file."""
    array, usual = recording.array, []
    if options.iq_order:
        usual.append(Guess("I and Q", f"{options.iq_order[0].upper()} first", "given"))
    else:
        usual.append(Guess("I and Q", "I first", "assumed", "--iq-order qi overrules, and mirrors every angle"))
    usual += _stream(recording, options)
    if array is None:
        usual.append(Guess("Array", "none", "stated", "the file has no geometry, so resolve needs --array"))
    else:
        shape = f"{array.name}: {'line' if array.is_line else 'planar'}, {array.mount}, beamwidth {array.beamwidth:.3g}"
        is_given = options.array or options.ring_radius or options.calibration
        board = [each.basis for each in recording.guesses if each.what == "Board"]
        usual.append(Guess("Array", shape, "given" if is_given else next(iter(board), "stated")))
    own = {guess.what for guess in recording.guesses}
    return recording.guesses + [guess for guess in (*usual, _sign(recording, options)) if guess.what not in own]


def _contents(recording: Recording) -> dict[str, Any]:
    segments = recording.segments
    joins = [(before, after) for before, after in pairwise(segments) if before.stream == after.stream]
    gaps = [gap for before, after in joins if (gap := after.first_pulse - before.first_pulse - before.pulses) > 0]
    rates_hz = [each.pulse_rate_hz or recording.pulse_rate_hz or 0 for each in segments]
    duration_s = sum(each.pulses / rate_hz for each, rate_hz in zip(segments, rates_hz, strict=True) if rate_hz)
    return {
        "pulses": recording.pulses,
        "cells": recording.cells,
        "channels": recording.channels,
        "frames": recording.sweep and recording.pulses // recording.sweep.pulses,
        "duration_s": duration_s or None,
        "streams": len(segments) - len(joins),
        "gaps": len(gaps),
        "pulses_missing": sum(gaps),
    }


def inspected(file: str, options: ReadOptions) -> dict[str, Any]:
    """Plain values. For a file that cannot be read, `error` says why, beside whatever was found before that."""
    found: dict[str, Any] = {"version": INSPECTION_VERSION, "file": file, "variables": [], "contents": None}
    found |= {"reading": [], "levels": [], "notes": [], "error": None}
    try:
        found["variables"] = _variables(file, options)
        recording = open_recording(file, options)
        found |= {"contents": _contents(recording), "notes": recording.notes}
        found["reading"] = [guess._asdict() for guess in _guesses(recording, options)]
        found["levels"] = channel_levels(recording)
    except InputError as error:
        found["error"] = str(error)
    return found
