"""Recordings in containers, as people save them: any variable name, any axis order."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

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
        else embedded_array(everything, path, options.frequency_hz, options.position_units, variable)
    )
    channels = channels or (array.channels if array else None)
    axes = _find_axes(variable, options, channels, path)
    if "sample" in axes:
        from subbeam.recordings.ti.capture import open_chirps

        recording = open_chirps(path, variable, axes, options, dwell, given or array)
        return replace(recording, array=recording.array or array)
    if options.cfg:
        raise InputError(f"With --cfg, {path} is raw chirps. Name its axes, as in --axes frame,pulse,channel,sample.")
    if "frame" in axes:
        raise InputError("--axes has frame, which goes with the sample axis of raw chirps. Call it pulse or cell.")
    samples = Arranged(variable, axes, ("pulse", "cell", "channel"), options, path)
    pulses, cells, channels = samples.shape
    time_ns = scalar(variables, "time_ns", path) if is_scalar(variables, "time_ns") else None
    segment = Segment(
        start=0,
        pulses=pulses,
        first_pulse=0,
        time_ns=int(time_ns) if time_ns is not None and abs(time_ns) < LARGEST_NUMBER else None,
        look=_look(variables, path),
        cell_labels=embedded.cell_labels(variables, path, cells),
    )
    recording = Recording(
        path=path,
        pulses=pulses,
        cells=cells,
        channels=channels,
        read=samples.read,
        array=array,
        pulse_rate_hz=scalar(variables, "pulse_rate_hz", path, 0),
        frequency_hz=scalar(variables, "frequency_hz", path, 0),
        segments=[segment],
        truth=embedded.truth(variables, path),
    )
    samples.check_words()
    return recording
