"""Recordings in containers, as people save them: any variable name, any axis order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.embedded import embedded_array, embedded_channels
from subbeam.core.errors import InputError
from subbeam.core.limits import check_version
from subbeam.core.read_options import ReadOptions
from subbeam.recordings import embedded
from subbeam.recordings.bursts import burst_segments, with_one_frequency
from subbeam.recordings.covariances import refuse_covariances, stored_covariances
from subbeam.recordings.npz_writer import NPZ_VERSION
from subbeam.recordings.reader import Guess, Recording
from subbeam.storage.axes import Arranged, Axes, readings, real_valued, spelled, stated_axes
from subbeam.storage.containers import (
    LISTERS,
    NOT_SAMPLES,
    beside,
    by_name,
    joined_parts,
    listing,
    outside_cells,
    scalar,
    short_name,
)
from subbeam.storage.samples import is_complex
from subbeam.storage.stored import Variable, distinct


def _no_fit(candidates: Sequence[Variable], channels: int | None, path: Path) -> InputError:
    complex_ones = [variable for variable in candidates if is_complex(variable.dtype)]
    paired = [variable for variable in candidates if len(variable.shape) > 2 and variable.shape[-1] == 2]
    if not candidates:
        return InputError(f"{path} holds no array of samples. Save complex samples as (pulses, channels).")
    if not complex_ones and not paired:
        return real_valued(max(candidates, key=lambda variable: variable.size), path)
    found = listing(complex_ones or paired)
    if any(channels in variable.shape for variable in complex_ones or paired):
        return InputError(f"{path} holds {found}, with too many axes to guess at. Name them with --axes.")
    return InputError(
        f"{path} holds {found}, but the array has {channels} channels and no axis is that long. "
        "Give the array that took the recording, with --array."
    )


def _choose(variables: Sequence[Variable], options: ReadOptions, channels: int | None, path: Path) -> Variable:
    if options.variable is not None:
        return by_name(variables, options.variable, path)
    ours = [variable for variable in variables if variable.name.lower() == "snapshots"]
    if ours or len(variables) == 1:
        return by_name(variables, (ours or variables)[0].name, path)
    candidates = [
        variable
        for variable in distinct(variables)
        if variable.size > 1 and "@" not in variable.name and not short_name(variable).startswith(NOT_SAMPLES)
    ]
    if channels is None or options.axes or options.covariance:
        fitting = [found for found in candidates if is_complex(found.dtype) or 2 in found.shape[options.axes is None :]]
        fitting = [found for found in fitting if channels is None or channels in found.shape]
    else:
        fitting = [variable for variable in candidates if readings(variable, channels)]
    if options.covariance:
        fitting = [found for found in fitting if any(a == b > 1 for a, b in pairwise(found.shape))] or fitting
    # One number or one real pair for each channel is more likely a calibration or a geometry than a recording.
    longer = [found for found in fitting if found.size > (channels or 0) * (1 if is_complex(found.dtype) else 2)]
    fitting = outside_cells(longer or [variable for variable in fitting if is_complex(variable.dtype)])
    if not fitting:
        refusals = [each.refusal for each in variables if each.refusal and "@" not in each.name]
        raise InputError(" ".join([str(_no_fit(candidates, channels, path)), *refusals[:3]]))
    if len(fitting) > 1:
        raise InputError(
            f"{path} holds several candidates for the samples: {listing(fitting)}. Pick one with --variable."
        )
    return fitting[0]


def _find_axes(variable: Variable, options: ReadOptions, channels: int | None, path: Path) -> Axes:
    if options.axes:
        return stated_axes(variable, options.axes, path)
    if channels is None:
        lengths = variable.shape if is_complex(variable.dtype) or len(variable.shape) < 3 else variable.shape[:-1]
        if not lengths or not readings(variable, lengths[-1]):
            raise _no_fit([variable], lengths[-1] if lengths else None, path)
        is_turned = len(lengths) == 2 and 1 < lengths[0] < lengths[1] and short_name(variable) != "snapshots"
        return readings(variable, lengths[0 if is_turned else -1])[0]
    possible = readings(variable, channels)
    if not possible:
        raise _no_fit([variable], channels, path)
    # Our own name promises our own order.
    if len(possible) > 1 and not (short_name(variable) == "snapshots" and spelled(possible[0]).endswith("channel")):
        Arranged(variable, possible[0], ("pulse", "cell", "channel"), options, path).check_words()
        choices = " or ".join(f"--axes {spelled(axes)}" for axes in possible)
        raw = " For raw FMCW chirps, call the fast-time axis sample." if len(variable.shape) > 2 else ""
        raise InputError(f"The axes of {variable} in {path} can be read in more than one way. Give {choices}.{raw}")
    return possible[0]


def _guesses(variable: Variable, axes: Axes, options: ReadOptions, channels: int | None) -> list[Guess]:
    is_ours = short_name(variable) == "snapshots"
    if options.variable or is_ours:
        samples = Guess("Samples", str(variable), "given" if options.variable else "stated")
    else:
        samples = Guess("Samples", str(variable), "likely", "no other variable fits; --variable picks one")
    if options.axes or (is_ours and spelled(axes).endswith("channel")):
        return [samples, Guess("Axes", spelled(axes), "given" if options.axes else "stated")]
    if channels is None:
        why = "no array says how many channels there are; --array or --axes settles it"
        return [samples, Guess("Axes", spelled(axes), "assumed", why)]
    return [samples, Guess("Axes", spelled(axes), "likely", f"one axis is {channels} long; --axes overrules")]


def open_container(
    path: Path, container: str, options: ReadOptions, channels: int | None, dwell: int, given: Array | None
) -> Recording:
    """`channels` is that of the array that the user named, and `given` an array that the caller holds."""
    everything = LISTERS[container](path)
    variable = _choose(everything + joined_parts(everything), options, channels or embedded_channels(everything), path)
    variables = beside(everything, variable)
    check_version(scalar(variables, "subbeam_version", path) or NPZ_VERSION, NPZ_VERSION, path)
    array = (
        None
        if options.array
        else embedded_array(
            with_one_frequency(everything, path, options.frequency_hz),
            path,
            options.frequency_hz,
            options.position_units,
            variable,
        )
    )
    channels = channels or (array.channels if array else None)
    if options.covariance:
        covariances = stored_covariances(variable, options, path)
        recording = _described(path, variables, array, covariances.shape, covariances.read, options)
        held = Guess("Samples", f"{variable}, as covariances of {options.covariance:,} pulses", "given")
        segments = [replace(segment, timeless=True) for segment in recording.segments]
        return replace(
            recording,
            segments=segments,
            dwell=covariances.dwell,
            notes=recording.notes + covariances.notes,
            guesses=[held],
        )
    refuse_covariances(variable, options, path)
    axes = _find_axes(variable, options, channels, path)
    if "sample" in axes:
        from subbeam.recordings.ti.capture import open_chirps

        recording = open_chirps(path, variable, axes, options, dwell, given or array)
        recording.guesses[:0] = _guesses(variable, axes, options, channels)
        return replace(recording, array=recording.array or array)
    if options.cfg:
        raise InputError(f"With --cfg, {path} is raw chirps. Name its axes, as in --axes frame,pulse,channel,sample.")
    if "frame" in axes:
        raise InputError("--axes has frame, which goes with the sample axis of raw chirps. Call it pulse or cell.")
    samples = Arranged(variable, axes, ("pulse", "cell", "channel"), options, path)
    recording = _described(path, variables, array, samples.shape, samples.read, options)
    samples.check_words()
    recording.notes.extend(each.refusal for each in everything if each.refusal and "@" not in each.name)
    recording.guesses.extend(_guesses(variable, axes, options, channels))
    if is_complex(variable.dtype) and not options.iq_order:
        recording.guesses.append(Guess("I and Q", "the real and imaginary parts", "stated"))
    return recording


def _described(
    path: Path,
    variables: Sequence[Variable],
    array: Array | None,
    shape: tuple[int, ...],
    read: Callable[[int, int], np.ndarray],
    options: ReadOptions,
) -> Recording:
    """Samples of that shape, with what `variables` say of them."""
    pulses, cells, channels = shape
    notes: list[str] = []
    segments = burst_segments(variables, path, pulses, cells, options, notes)
    frequency_hz = scalar(with_one_frequency(variables, path, options.frequency_hz), "frequency_hz", path, 0)
    return Recording(
        path=path,
        pulses=pulses,
        cells=cells,
        channels=channels,
        read=read,
        array=array,
        pulse_rate_hz=segments[0].pulse_rate_hz if segments else None,
        frequency_hz=frequency_hz or (segments[0].frequency_hz if segments else None),
        segments=segments,
        truth=embedded.truth(variables, path),
        notes=notes,
    )
