"""`subbeam resolve`: the whole processing of a recording in one process."""

from typing import Any

import click

from subbeam.cli.configuration import config_option, take_settings, with_interference
from subbeam.cli.output import output_options, take_output
from subbeam.cli.reading import reading_options, show_notes, take_read_options
from subbeam.cli.settings_options import settings_options


@click.command("resolve")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@config_option
@output_options
@reading_options
@settings_options
def command(files: tuple[str, ...], **values: Any) -> None:
    """Count and locate the targets in recordings."""
    from subbeam.formats.recording import open_recording, required_array

    options, settings, output = take_read_options(values), take_settings(values), take_output(values)
    recordings = [open_recording(file, options, settings.dwell) for file in files]
    arrays = [required_array(recording) for recording in recordings]
    from subbeam.pipeline import Pipeline

    with output.open() as writer:
        for recording, array in zip(recordings, arrays, strict=True):
            show_notes(recording)
            pipeline = Pipeline(array, with_interference(settings, array, options))
            for table in pipeline.run(recording.blocks(recording.block_pulses(settings.dwell))):
                writer.write(table.published().records())
