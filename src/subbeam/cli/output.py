"""The flags that say where reports go and in which form, and notes and progress for the user."""

import io
import os
import sys
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from subbeam.cli.options import Command
from subbeam.core.errors import InputError, printable
from subbeam.reports.writers import WRITERS, ReportWriter
from subbeam.storage.files import cannot_write, refuse_existing

_FORMS_BY_EXTENSION = {".csv": "csv", ".json": "json", ".jsonl": "json", ".ndjson": "json"}
_OTHER_FORMATS = {".h5", ".hdf5", ".mat", ".npy", ".npz", ".parquet", ".pdf", ".png", ".svg", ".xls", ".xlsx"}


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


@dataclass(frozen=True)
class Output:
    """Where the reports go, and in which form: `table`, `json` or `csv`."""

    form: str = "table"
    path: str | None = None  # None: standard output
    overwrite: bool = False

    @contextmanager
    def open(self) -> Iterator[ReportWriter]:
        if self.path is None:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's code page
            yield WRITERS[self.form](sys.stdout)
            return
        try:
            file = open(self.path, "w" if self.overwrite else "x", encoding="utf-8", newline="")  # noqa: SIM115
        except OSError as error:
            raise cannot_write(self.path, error) from None
        try:
            yield WRITERS[self.form](file)
        finally:
            try:
                file.close()
            except OSError as error:
                raise cannot_write(self.path, error) from None


def output_options(command: Command) -> Command:
    """Adds `--json`, `--csv`, `--output` and `--overwrite`."""
    for option in (
        click.option("--overwrite", is_flag=True, help="Replace the output file if it exists."),
        click.option("-o", "--output", metavar="PATH", help="Write the reports to a .csv, .jsonl or .txt file."),
        click.option("--csv", is_flag=True, help="Write CSV, one row a target."),
        click.option("--json", is_flag=True, help="Write JSON Lines, one report a line."),
    ):
        command = option(command)
    return command


def take_output(values: MutableMapping[str, Any]) -> Output:
    """Takes the flags of `output_options` out of a command's arguments."""
    forms = [form for form in ("json", "csv") if values.pop(form)]
    path, overwrite = values.pop("output"), values.pop("overwrite")
    if len(forms) > 1:
        raise InputError("--json and --csv cannot share one output. Give one of them.")
    path = None if path in (None, "-") else os.path.expanduser(path)
    extension = Path(path or "").suffix.lower()
    if extension in _OTHER_FORMATS:
        raise InputError(f"Reports cannot be written as {extension}. Choose another file: .csv, .jsonl or .txt.")
    if path is not None and not overwrite:
        refuse_existing(path)
    return Output(forms[0] if forms else _FORMS_BY_EXTENSION.get(extension, "table"), path, overwrite)
