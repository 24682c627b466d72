"""What `subbeam calibrate` does and says."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import click
import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.calibration.blind import blindly_calibrated
from subbeam.arrays.calibration.known_directions import KnownSource, calibrated, direction_numbers, misfits
from subbeam.arrays.calibration.unknown_directions import ClearEchoes
from subbeam.arrays.calibration.wiring import likelier_order, mirrored, seems_mirrored
from subbeam.arrays.directions import azimuth_of_bearing, cosines
from subbeam.cli.output import note
from subbeam.core.errors import InputError, printable
from subbeam.core.read_options import ReadOptions
from subbeam.frontend.fmcw.delays import with_delays
from subbeam.recordings.known_sources import read_echoes, read_known_source, recorded_direction
from subbeam.recordings.opening import open_recording, required_array
from subbeam.recordings.source_checks import noise_misfit, odd_source, reflection_in

_POOR_MISFIT = 0.1
_MOST_ECHOES = 600
_SPOILING_SHARE = 0.01  # a second source this strong, 20 dB down, leaves errors that a count would notice


def _warn(message: str) -> None:
    click.echo(f"Warning: {printable(message)}", err=True)


def _decibels(share: float) -> str:
    return f"{10 * np.log10(share):.1f} dB"


def _cosines(array: Array, given: dict[str, float]) -> tuple[float, float]:
    if given.keys() & {"u", "v"}:
        return given.get("u", 0.0), given.get("v", 0.0)
    is_bearing = "bearing_deg" in given
    azimuth_deg = azimuth_of_bearing(array, given["bearing_deg"]) if is_bearing else given.get("azimuth_deg", 0.0)
    u, v = cosines(array, azimuth_deg, given.get("elevation_deg", 0.0))
    return float(u), float(v)


def _warn_unless_alone(file: str, source: KnownSource) -> None:
    channels = len(source.covariance)
    first, second, *rest = np.linalg.eigvalsh(source.covariance)[::-1][: max(min(source.pulses, channels), 2)]
    # Marchenko and Pastur's edge, doubled for noise that is not quite white.
    by_noise = 2 * (1 + (channels / source.pulses) ** 0.5) ** 2 * np.mean(rest) if rest else np.inf
    if second > 0.25 * first:
        _warn(f"in {file} the source is barely stronger than the noise or another echo. Record it alone, and closer.")
    elif second > max(by_noise, _SPOILING_SHARE * first):
        _warn(
            f"{file} seems to hold a second source, or one that moves, which will bend the calibration. Record one "
            "source alone, standing still."
        )


class Sources(NamedTuple):
    array: Array
    known: list[KnownSource]
    echoes: list[ClearEchoes]  # read only if some file's direction is unknown


def read_sources(
    files: Sequence[str], directions: Sequence[dict[str, float]] | None, options: ReadOptions, cell: int | None
) -> Sources:
    """A file whose entry of `directions` is empty has no known direction. With no entries, its own truth is used."""
    recordings = [open_recording(file, options) for file in files]
    arrays, told = [required_array(recording) for recording in recordings], set[str]()
    places = [recorded_direction(recording) for recording in recordings]
    if directions:
        places = [_cosines(array, given) if given else None for array, given in zip(arrays, directions, strict=True)]
    for recording, place in zip(recordings, places, strict=True):
        if place is not None and recording.sweep is not None:
            measured = with_delays(required_array(recording), list(islice(recording.blocks(), 2))[-1], *place)
            if measured is not recording.array:
                arrays = [measured.tuned(array.frequency_hz) for array in arrays]
                recordings = [replace(each, array=array) for each, array in zip(recordings, arrays, strict=True)]
            break
    sources = Sources(arrays[0], [], [])
    for file, recording, array, place in zip(files, recordings, arrays, places, strict=True):
        if array.channels != arrays[0].channels or not np.allclose(array.positions, arrays[0].positions, atol=0.02):
            raise InputError(f"{file} was taken with other positions than {files[0]}. Calibrate one array at a time.")
        if place is not None:
            sources.known.append(read_known_source(recording, *place, cell))
            _warn_unless_alone(file, sources.known[-1])
        if None in places:
            echoes = read_echoes(recording, arrays[0], cell, max(_MOST_ECHOES // len(files), 1))
            sources.echoes.extend([] if echoes is None else [echoes])
            recording.notes.extend([f"{file} holds no clear, lone echo, and is left out."] * (echoes is None))
        for message in recording.notes:
            if message not in told:
                told.add(message)
                note(message)
    if None in places and not sources.echoes:
        raise InputError("No recording holds a clear, lone echo. Record stronger sources, or give --azimuth-deg.")
    return sources


def blind_calibration(sources: Sources) -> tuple[Array, str]:
    """The calibrated array and a summary, with a word on what its directions rest on."""
    result = blindly_calibrated(sources.array, ClearEchoes.joined(*sources.echoes), sources.known)
    if result.slope_is_lost:
        _warn(
            "the phases are too far from the array file's to show their slope, so counts will be right but every "
            "direction is shifted by an unknown amount. Give one file's direction in --azimuth-deg, and ? for others."
        )
    elif not sources.known:
        note(
            "A phase slope across the array cannot be seen without a known direction. It stays as the array has it, "
            "and so does any shift of the bearings. To fix it, add a recording of one source, and give its "
            "direction in --azimuth-deg, with ? for each other file."
        )
    lines = [
        f"Fitted: gains, from {result.echoes} echoes in about {result.directions:.0f} directions.",
        f"Median misfit: {_decibels(result.misfit_before)} before, {_decibels(result.misfit_after)} after.",
        *([f"Dead channels: {', '.join(map(str, result.array.dead_channels))}."] * bool(result.array.dead_channels)),
        f"Accuracy: {result.array.accuracy_db:.1f} dB.",
    ]
    return result.array, "\n".join(lines)


def _trusted(
    array: Array, files: Sequence[str], sources: Sequence[KnownSource], with_coupling: bool
) -> tuple[list[KnownSource], bool]:
    """The sources without one that the others contradict, and whether any of those is said to hold a reflection."""
    named = list(zip(files, sources, strict=True))
    if odd := odd_source(array, sources, with_coupling):
        _warn(
            f"{named.pop(odd[0])[0]} is left out: the other recordings agree, and it misfits their calibration by "
            f"{_decibels(odd[1])}. Its source had a reflection or a neighbour, or its direction is wrong."
        )
    reflections = [(file, found) for file, source in named if (found := reflection_in(array, source))]
    for file, (direction, share) in reflections:
        place = ", ".join(f"{axis} = {value:z.2f}" for axis, value in zip("uv", direction, strict=False))
        _warn(
            f"{file} seems to hold a reflection from {place}, which leaves an error of {_decibels(share)}. The "
            "calibration takes it for a fault of the array, and would add it to every target. Record in the open, "
            "or at more directions."
        )
    return [source for _, source in named], bool(reflections)


def checked_calibration(
    array: Array, files: Sequence[str], known_sources: Sequence[KnownSource], with_coupling: bool
) -> Array:
    """The calibrated array, with a warning for whatever looks wrong."""
    directions = direction_numbers(array, known_sources).max() + 1
    several = directions > 1
    order = None
    if seems_mirrored(array, known_sources):
        cure = f"The new file has phase_sign = {-array.phase_sign}." if several else "A second direction would tell."
        if directions == 2:
            cure += " Two files given in the wrong order look just the same: check that, or add a third direction."
        _warn(
            "the source appears mirrored. The recordings use the other sign convention, or the channels or the "
            f"directions run the other way. {cure}"
        )
        array = mirrored(array) if several else array
    elif order := likelier_order(array, known_sources):
        _warn(
            f"the channels seem to be in another order than the antennas. Try channel_order = {order} in the array "
            "file, and calibrate again. Check it against the wiring: few directions can leave it open."
        )
    if not several:
        note(
            "One direction cannot show the accuracy, the coupling, a wrong channel order or every reflection. Add "
            "recordings at others."
        )
    is_explained = bool(order)
    if not order:
        known_sources, is_explained = _trusted(array, files, known_sources, with_coupling)
    result = calibrated(array, known_sources, with_coupling)
    if misfits(result, known_sources).mean() > _POOR_MISFIT:
        _warn("the fit is still poor. Check the directions, the positions, the frequency and the channel order.")
    elif result.accuracy_db is not None and not is_explained:
        by_noise = float(np.mean([noise_misfit(source) for source in known_sources]))
        if 10 ** (result.accuracy_db / 10) > max(_SPOILING_SHARE, 10 * by_noise):
            _warn(
                f"the recordings agree with each other only to {result.accuracy_db:.0f} dB, which their noise does not "
                "explain. A source had a reflection or a neighbour, a direction is wrong, or the coupling needs more "
                "directions. Add recordings, taken in the open."
            )
    return result


def summary(files: Sequence[str], known_sources: Sequence[KnownSource], before: Array, after: Array) -> str:
    names = [printable(file) for file in files]
    width = max(map(len, [*names, "recording"]))
    lines = [f"{'recording':{width}}  {'u':>7}  {'v':>7}  {'misfit before':>13}  {'after':>9}"]
    shares = misfits(before, known_sources), misfits(after, known_sources)
    for name, each, old, new in zip(names, known_sources, *shares, strict=True):
        lines.append(f"{name:{width}}  {each.u:7.4f}  {each.v:7.4f}  {_decibels(old):>13}  {_decibels(new):>9}")
    parts = {"gains": after.gains, "coupling": after.coupling, "noise powers": after.noise_powers}
    lines.append(f"Fitted: {', '.join(name for name, values in parts.items() if values is not None)}.")
    if after.dead_channels:
        lines.append(f"Dead channels: {', '.join(map(str, after.dead_channels))}.")
    if after.accuracy_db is not None:
        lines.append(f"Accuracy, as the misfit at directions left out of the fit: {after.accuracy_db:.1f} dB.")
    return "\n".join(lines)
