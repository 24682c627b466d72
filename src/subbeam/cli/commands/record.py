"""`subbeam record`: saves a feed as SigMF."""

import math
from typing import Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import client_options, record_options, take_access, take_read_options
from subbeam.cli.output import note, progress_bar
from subbeam.core.errors import InputError, printable
from subbeam.stream.lifetime import StopRequest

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
@click.option("--open", is_flag=True, help="Allow a feed that listens to do so beyond this host.")
@click.option("--dwell", type=click.IntRange(1), metavar="N", help="For a feed of raw chirps, as in `run`.")
@config_option
@record_options
@client_options
def command(names: tuple[str, ...], source: str | None, output: str | None, **values: Any) -> None:
    """Save a feed as SigMF, with its geometry, times and gaps, until it ends or Ctrl-C is pressed."""
    from subbeam.feeds.recorder import Recorder
    from subbeam.feeds.schemes import feed_for

    endpoint, path = _endpoint_and_output(names, source, output)
    feed = feed_for(endpoint, take_read_options(values), values["dwell"])
    recorder = Recorder(feed, take_access(values), path, values["overwrite"])
    stop, writer = StopRequest().catch_signals(), recorder.writer
    while feed.notes:
        note(feed.notes.pop(0))
    click.echo(printable(f"Recording from {feed.address}. Ctrl-C stops."), err=True)
    with progress_bar("Recording", values["pulses"]) as advance:
        for pulses in recorder.record(stop, values["pulses"] or math.inf, values["seconds"] or math.inf):
            advance(pulses)
    if not writer.paths:
        note("No pulse came, so nothing was written.")
        return
    click.echo(printable(f"Wrote {writer.pulses:,} pulses to {', '.join(writer.paths)}."), err=True)
    counts = sorted(recorder.faults.counters.items())
    if faults := [f"{name} {count:,}" for name, count in counts if count and not name.endswith("_received")]:
        note(f"The feed had faults: {', '.join(faults)}.")
    if feed.array is None:
        note("No --array was given, so the recording holds no geometry. Give it when you resolve or replay.")
