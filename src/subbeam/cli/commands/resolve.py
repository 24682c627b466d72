"""`subbeam resolve`: the whole processing of recordings in one process."""

import os
from dataclasses import replace
from typing import Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import reading_options, settings_options, take_read_options, take_settings
from subbeam.cli.output import output_options, take_output
from subbeam.core.errors import InputError


def _same_file(first: str, second: str) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


@click.command("resolve")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@config_option
@output_options
@click.option("--plot", metavar="PATH", help="Save a picture of the result, as .png, .svg or .pdf.")
@click.option("--workers", type=click.IntRange(1, 256), metavar="N", help="Share the work among N processes here.")
@click.option("--scheduler", metavar="ADDRESS", help="Share it on a Dask cluster that sees the same files.")
@reading_options
@settings_options
def command(
    files: tuple[str, ...], plot: str | None, workers: int | None, scheduler: str | None, **values: Any
) -> None:
    """Count and locate the targets in recordings.

    FILE is a .npy, .npz, MAT, HDF5 or SigMF file, a KrakenSDR's .iqf frames or their folder,
    headerless samples (with --dtype), or a TI capture (with --cfg).
    """
    from subbeam.batch.files import Batch
    from subbeam.cli.resolving import show_batch
    from subbeam.recordings.ti.files import is_setup, once_each

    names_dwell = values["dwell"] is not None
    options, settings, output = take_read_options(values), take_settings(values), take_output(values)
    radar_settings = [file for file in files if is_setup(file)]
    if len(radar_settings) == 1 < len(files) and options.cfg is None:
        options = replace(options, cfg=radar_settings[0])
        files = tuple(file for file in files if file not in radar_settings)
    if output.path is not None and any(_same_file(output.path, file) for file in files):
        raise InputError(f"{output.path} is a recording to read. Write the reports to another file.")
    if scheduler is not None and workers is not None:
        raise InputError("--workers starts processes here, and --scheduler uses a cluster's. Give one.")
    batch = Batch(once_each(files), options, settings, settings.dwell if names_dwell else None)
    show_batch(batch, output, plot, workers, scheduler)
