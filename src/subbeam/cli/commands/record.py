"""`subbeam record`: saves a feed as SigMF."""

from typing import Any

import click

from subbeam.cli.access_options import client_options, take_access
from subbeam.cli.configuration import config_option
from subbeam.cli.reading import record_options, take_read_options
from subbeam.core.errors import InputError

SOURCE_ENDPOINT = "tcp://127.0.0.1:5596"


def _endpoint_and_output(names: tuple[str, ...], source: str | None, output: str | None) -> tuple[str, str]:
    """The endpoint and the file may come in either order, or by their flags."""
    endpoints = [name for name in names if "://" in name or name.rpartition(":")[2].isdigit()]
    files = [name for name in names if name not in endpoints] + ([output] if output else [])
    if len(files) != 1 or len(endpoints) > 1:
        raise InputError(f"Name one endpoint and one file to write, as in: subbeam record {SOURCE_ENDPOINT} flight")
    return endpoints[0] if endpoints else source or SOURCE_ENDPOINT, files[0]


@click.command("record")
@click.argument("names", metavar="[ENDPOINT] NAME", nargs=-1)
@click.option("--source", metavar="ENDPOINT", help=f"The feed. Default: {SOURCE_ENDPOINT}.")
@click.option("-o", "--output", metavar="NAME", help="Writes NAME.sigmf-meta and NAME.sigmf-data.")
@click.option("--pulses", type=click.IntRange(min=1), metavar="N", help="Stop after this many pulses.")
@click.option("--seconds", type=click.FloatRange(0, min_open=True), metavar="X", help="Stop this long after the first.")
@click.option("--overwrite", is_flag=True, help="Replace the files if they exist.")
@config_option
@record_options
@client_options
def command(names: tuple[str, ...], source: str | None, output: str | None, **values: Any) -> None:
    """Save a feed as SigMF, with its geometry, times and gaps, until it ends or Ctrl-C is pressed."""
    from subbeam.cli.recorder import Recorder

    endpoint, path = _endpoint_and_output(names, source, output)
    recorder = Recorder(path, take_read_options(values), values["overwrite"])
    recorder.record(endpoint, take_access(values), values["pulses"], values["seconds"])
