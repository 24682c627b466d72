"""Headerless samples of a stated type."""

from pathlib import Path

from subbeam.core.errors import InputError
from subbeam.core.limits import check_pulse
from subbeam.core.read_options import ReadOptions, flag
from subbeam.recordings.reader import Guess, Recording
from subbeam.storage.axes import Arranged
from subbeam.storage.samples import sample_type, stated_type
from subbeam.storage.stored import Extent, stored

_ORDER = ("pulse", "cell", "channel")


def open_binary(path: Path, options: ReadOptions, channels: int | None) -> Recording:
    dtype = stated_type(options.dtype) if options.dtype else sample_type(path.suffix[1:])
    if dtype is None and path.suffix.lower() in (".jsonl", ".ndjson"):
        raise InputError(f"{path} is named like saved reports, which hold no samples. `subbeam view` shows those.")
    if dtype is None or (not options.dtype and path.suffix.lower() in (".c8", ".c16")):
        raise InputError(
            f"{path} is not a .npy, .npz, MAT, HDF5 or SigMF file. For headerless samples give their type, such as "
            "--dtype complex64 or --dtype ci16_le. For a TI capture give its configuration, with --cfg."
        )
    if channels is None:
        raise InputError(
            f"{path} does not say how many channels it has. Give the array that took it, with --array, or --channels."
        )
    cells, axes = options.cells or 1, options.axes or _ORDER
    check_pulse(cells, channels, path)
    if "pulse" not in axes or not set(axes) <= set(_ORDER) or (cells > 1 and "cell" not in axes):
        raise InputError("For headerless data, --axes orders pulse, channel and, with --cells, cell.")
    whole, skipped = Extent.of_file(path), options.header_bytes or 0
    data = whole.part(skipped, max(0, whole.size - skipped))
    pulse_bytes = cells * channels * dtype.itemsize
    pulses, spare_bytes = divmod(data.size, pulse_bytes)
    if spare_bytes:
        raise InputError(
            f"{path} holds {pulses:,} pulses of {pulse_bytes:,} bytes and {spare_bytes:,} bytes more, so it is cut off "
            f"or is not {channels} channels of that type. Check --dtype, --array, --cells and --header-bytes."
        )
    lengths = {"pulse": pulses, "cell": cells, "channel": channels}
    variable = stored(path.name, data, tuple(lengths[name] for name in axes), dtype)
    samples = Arranged(variable, axes, _ORDER, options, path)
    samples.check_words()
    settled = {
        "dtype": ("Samples", options.dtype or path.suffix[1:]),
        "axes": ("Axes", ",".join(axes)),
        "header_bytes": ("Start", f"byte {skipped:,}"),
    }
    guesses = [
        Guess(*told, "given") if name in options.given() else Guess(*told, "assumed", f"{flag(name)} overrules")
        for name, told in settled.items()
    ]
    return Recording(path=path, pulses=pulses, cells=cells, channels=channels, read=samples.read, guesses=guesses)
