"""The flags that say where reports go and in which form, and notes and progress for the user."""

import os
import sys
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.options import Command, with_options
from subbeam.core.errors import InputError, import_extra, printable
from subbeam.storage.files import refuse_existing

if TYPE_CHECKING:
    from subbeam.reports.formats.udp import Destination
    from subbeam.reports.writers import ReportWriter

_TEXT_EXTENSIONS = {"", ".txt", ".text", ".log", ".out"}
# A table under one of these names could only be a mistake, and might replace a recording or a plot.
_REFUSED_EXTENSIONS = {".h5", ".hdf5", ".mat", ".npy", ".npz", ".pdf", ".png", ".svg", ".xls", ".xlsx"}


def note(message: str) -> None:
    click.echo(f"Note: {printable(message)}", err=True)


@contextmanager
def progress_bar(title: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Gives a function that advances the bar by an amount. It shows only on a terminal, and vanishes at the end."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(escape(title), total=total)
        yield lambda amount: progress.advance(task, amount)


@dataclass(frozen=True, kw_only=True)
class Output:
    """What the flags of `output_options` ask for. `cli/outlets.py` opens it."""

    writer: "type[ReportWriter] | None" = None  # None: a table to read
    path: str | None = None  # None: standard output
    overwrite: bool = False
    topic: str | None = None  # None: the format's own
    asterix: "Destination | None" = None
    sac: int = 0
    sic: int = 1

    @property
    def is_printed_table(self) -> bool:
        return self.writer is None and self.path is None


def output_options(command: Command) -> Command:
    octet = click.IntRange(0, 255)
    return with_options(
        command,
        click.option("--json", is_flag=True, help="Write JSON Lines, one report a line."),
        click.option("--csv", is_flag=True, help="Write CSV, one row a target."),
        click.option("--kraken-log", is_flag=True, help="Write the KrakenSDR app's line, one for each target."),
        click.option(
            "-o",
            "--output",
            metavar="PATH",
            help="Write to a .jsonl, .csv, .parquet, .geojson, .mcap, .ast or .txt file, or to DOA_value.html.",
        ),
        click.option("--overwrite", is_flag=True, help="Replace the output file if it exists."),
        click.option(
            "--topic",
            type=click.Choice(["report", "track"], False),
            help="Write the reports, or the tracks' entries. Default: the reports; in GeoJSON and ASTERIX, both.",
        ),
        click.option(
            "--asterix",
            metavar="udp://HOST:PORT",
            help="Also send ASTERIX. For a multicast group, ?interface=ADDRESS&ttl=N may follow.",
        ),
        click.option("--sac", type=octet, default=Output.sac, metavar="N", help="ASTERIX's area code. Default: 0."),
        click.option("--sic", type=octet, default=Output.sic, metavar="N", help="Its radar's code. Default: 1."),
    )


def _writer_for(path: str, flagged: "type[ReportWriter] | None") -> "type[ReportWriter] | None":
    """A flag goes before the file's name."""
    from subbeam.reports.formats import file_formats

    name, extension = Path(path).name.lower(), Path(path).suffix.lower()
    named = next((writer for writer in file_formats() if name.endswith(tuple(map(str.lower, writer.endings)))), None)
    choices = ", ".join(f"{writer.endings[0]} ({writer.title})" for writer in file_formats()) + " and .txt (a table)"
    if named is None and extension in _REFUSED_EXTENSIONS:
        raise InputError(f"Reports cannot be written as {extension}. Choose another file: subbeam writes {choices}.")
    if named is None and extension not in _TEXT_EXTENSIONS and not extension[1:].isdigit():
        holds = flagged.title if flagged else "a table as text"
        note(f"subbeam does not write {extension}, so {path} will hold {holds}. It writes {choices}.")
    elif named and flagged and named.is_binary:
        note(f"{path} will hold {flagged.title}, as the flag asks, and not {named.title}.")
    return flagged or named


def take_output(values: MutableMapping[str, Any]) -> Output:
    """Takes the flags of `output_options` out of a command's arguments, and checks them before any work."""
    from subbeam.reports.formats.kraken import KrakenLogWriter
    from subbeam.reports.formats.udp import Destination
    from subbeam.reports.writers import CsvWriter, JsonWriter

    by_flag = {"json": JsonWriter, "csv": CsvWriter, "kraken-log": KrakenLogWriter}
    flags = [flag for flag in by_flag if values.pop(flag.replace("-", "_"))]
    if len(flags) > 1:
        raise InputError(f"--{flags[0]} and --{flags[1]} cannot share one output. Give one of them.")
    writer, path, asterix = by_flag[flags[0]] if flags else None, values.pop("output"), values.pop("asterix")
    path = None if path in (None, "-") else os.path.expanduser(path)
    if path is not None and path.lower().startswith("udp://"):
        raise InputError(f"-o takes a file. To send ASTERIX, give --asterix {path}")
    writer = writer if path is None else _writer_for(path, writer)
    if writer is not None and writer.extra:
        import_extra(*writer.extra, f"Writing {writer.title}")
    if path is not None and not values["overwrite"]:
        refuse_existing(path)
    return Output(
        writer=writer,
        path=path,
        asterix=None if asterix is None else Destination.parse(asterix),
        **{name: values.pop(name) for name in ("overwrite", "topic", "sac", "sic")},
    )
