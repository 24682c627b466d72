"""Opens a recording of any format."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.chosen_array import adjusted, given_array, sign_is_stated
from subbeam.arrays.snapshots import check_channels, refuse_real
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES
from subbeam.core.read_options import CHIRP_OPTIONS, ReadOptions, flag
from subbeam.core.settings import Settings
from subbeam.recordings.formats import open_format
from subbeam.recordings.reader import FileRequest, Recording
from subbeam.recordings.ti.files import is_cascade
from subbeam.storage.containers import LISTERS, container_format, only_variable, small_values
from subbeam.storage.files import PathLike, existing_file, split_variable
from subbeam.storage.tables import read_table

__all__ = ["ReadOptions", "Recording", "open_recording", "read_snapshots", "required_array"]
# Only the number of channels is wanted before the recording has told its frequency.
_ANY_FREQUENCY_HZ = 1e9
_PROBED_SAMPLES, _PROBED_PLACES = 1 << 14, 64


def _probed(recording: Recording) -> Iterator[np.ndarray]:
    """A few samples from each of several places, the start first."""
    pulses = max(1, _PROBED_SAMPLES // (recording.cells * recording.channels))
    for start in range(0, recording.pulses, max(pulses, recording.pulses // _PROBED_PLACES)):
        yield from (block.samples for block in recording.blocks(start=start, stop=start + pulses))


def _named_array(recording: Recording, options: ReadOptions) -> Array | None:
    array = given_array(replace(options, channels=recording.channels), recording.frequency_hz)
    if array is None or recording.phase_sign is None or sign_is_stated(options):
        return array
    return replace(array, phase_sign=recording.phase_sign)


def open_recording(
    path: PathLike,
    options: ReadOptions | None = None,
    dwell: int | None = None,
    array: Array | None = None,
    more: Sequence[str] = (),
) -> Recording:
    """Opens FILE or FILE:VARIABLE without reading its samples.

    Its `array` is the one given here or in the options, or else the file's own, with the options' frequency, sign and
    calibration applied. `dwell` is the user's, if any: some readers form the dwells, or know what suits them.
    `more` names further .iqf files of the same recording.
    """
    options = options or ReadOptions()
    file, variable = split_variable(os.path.expanduser(path))
    if options.covariance and not (existing_file(file) and (options.format or container_format(file)) in LISTERS):
        raise InputError(f"--covariance reads .npy, .npz, MAT and HDF5 files, and {file} is none of them.")
    # A cascade's --calibration may be TI's own file, which only its reader knows.
    known = array or (None if is_cascade(file) else given_array(options, _ANY_FREQUENCY_HZ))
    request = FileRequest(
        path=file,
        options=replace(options, variable=variable or options.variable),
        channels=options.channels or (known.channels if known else None),
        dwell=dwell or Settings.dwell,
        array=array,
        more=tuple(map(Path, more)),
    )
    recording = open_format(request)
    if recording.pulses == 0:
        raise InputError(f"{file} holds no pulses. Record it again.")
    used = ("max_range_m",) if "range_m" in recording.stated_keys else ()  # it unfolds a pulse radar's ranges too
    unused = [flag(name) for name in options.given() if name in CHIRP_OPTIONS and name not in used]
    if recording.dwell is None and recording.sweep is None and unused:
        recording.notes.append(f"{file} holds no raw chirps, so {' and '.join(unused)} had no effect.")
    if recording.dwell is None and recording.sweep is None:
        refuse_real(_probed(recording), f"The samples in {file}")
    if recording.is_steered:
        array = recording.array
    elif (array := array or _named_array(recording, options) or recording.array) is not None:
        check_channels(
            recording.channels, array, f"The samples in {file}", "Give the array that took them, with --array."
        )
        given_hz, array = array.frequency_hz, adjusted(array, options, recording.frequency_hz)
        if given_hz and array.frequency_hz != given_hz and not options.frequency_hz:
            recording.notes.append(
                f"The array is given for {given_hz:g} Hz, and is steered at the recording's {array.frequency_hz:g} Hz. "
                "--frequency-hz overrules that."
            )
    if array is not None and len(headings := {each.heading_deg for each in recording.segments}) == 1:
        array = array if None in headings else replace(array, heading_deg=headings.pop())
    rate_hz = recording.segments[0].pulse_rate_hz or options.pulse_rate_hz or recording.pulse_rate_hz
    return replace(recording, array=array, pulse_rate_hz=rate_hz, dwell_s=None if dwell else recording.dwell_s)


def required_array(recording: Recording) -> Array:
    if recording.array is None:
        raise InputError(
            f"{recording.path} does not say where its antennas are. Give --array: a name such as "
            f"elan-{max(recording.channels, 2)}l for a line at half a wavelength, or an array file. For a "
            "KrakenSDR's ring, give its radius, as in --ring-radius 20cm."
        )
    return recording.array


def read_snapshots(path: PathLike, options: ReadOptions | None = None, channels: int | None = None) -> np.ndarray:
    """(snapshots, channels) of a recording, its cells pooled; the first 256 MiB of a longer one."""
    recording = open_recording(path, replace(options or ReadOptions(), channels=channels))
    pulses = min(recording.pulses, MOST_BLOCK_BYTES // (recording.cells * recording.channels * SAMPLE_BYTES))
    return np.concatenate([block.samples.reshape(-1, recording.channels) for block in recording.blocks(stop=pulses)])


def _read_replica(file: PathLike, options: ReadOptions) -> np.ndarray:
    path, name = split_variable(os.path.expanduser(file))
    if path.is_file() and container_format(path):
        row = only_variable(path, name, lambda each: each.size == max(each.shape, default=0) > 1, "row of samples")
        return small_values(row, path)
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return read_snapshots(file, options, 1)
    table = read_table(path)
    if table.width > 2:
        raise InputError(f"{path} has {table.width} columns. Give a replica one sample a line: complex, or I and Q.")
    return table.numbers(0) + (1j * table.numbers(1) if table.width == 2 else 0)


def with_files_read(settings: Settings, array: Array, options: ReadOptions) -> Settings:
    """The settings with the `replica` and `interference` files read. They are taken to be stored as the recording."""
    alike = ReadOptions(dtype=options.dtype, iq_order=options.iq_order, signed_bits=options.signed_bits)
    if isinstance(settings.replica, str | os.PathLike):
        settings = replace(settings, replica=_read_replica(settings.replica, alike))
    if not isinstance(settings.interference, str | os.PathLike):
        return settings
    try:
        return replace(settings, interference=read_snapshots(settings.interference, alike, array.channels))
    except InputError as error:
        raise InputError(
            f"--interference needs a recording of the same {array.channels} channels, stored alike. {error}"
        ) from None
