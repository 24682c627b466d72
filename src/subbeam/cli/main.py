"""The `subbeam` command: finds the subcommands, and turns bad input into one message and exit status 2."""

import errno
import io
import os
import pkgutil
import signal
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

import click

import subbeam
from subbeam.cli import commands
from subbeam.cli.help_text import GroupedCommand
from subbeam.cli.stage_command import STAGE_COMMANDS, stage_command
from subbeam.core.errors import BAD_INPUT_STATUS, InputError, printable, unknown_name

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_HEADINGS = {
    "Finding targets": ("run", "resolve", "inspect", "view", "calibrate"),
    "Planning and simulating": ("array", "predict", "simulate", "study"),
    "Beside a running pipeline": ("watch", "status", "record", "keys"),
    "Stages, to start one by one": tuple(STAGE_COMMANDS),
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*STAGE_COMMANDS, *(module.name for module in pkgutil.iter_modules(commands.__path__))])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        if cmd_name in STAGE_COMMANDS:
            return GroupedCommand(stage_command(cmd_name))
        return GroupedCommand(import_module(f"{commands.__name__}.{cmd_name}").command)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names = self.list_commands(ctx)
        if args[0] not in names and not args[0].startswith("-") and not ctx.resilient_parsing:
            raise unknown_name("command", args[0], names)
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Lists them under headings, and wraps each one's first sentence, which click would cut short."""
        placed = [name for names in _HEADINGS.values() for name in names]
        others = [name for name in self.list_commands(ctx) if name not in placed]
        for heading, names in {**_HEADINGS, "Other commands": others}.items():
            found = [(name, each) for name in names if (each := self.get_command(ctx, name))]
            if found:
                with formatter.section(heading):
                    formatter.write_dl([(name, each.get_short_help_str(sys.maxsize)) for name, each in found])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(BAD_INPUT_STATUS)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(subbeam.__version__, prog_name="subbeam")
def cli() -> None:
    """Count and locate radar targets that are closer together than a beamwidth.

    Start with `subbeam run`. `subbeam COMMAND -h` lists a command's main flags, and `--help` all of them.
    """


class _LosingFile(io.FileIO):
    """Loses what it cannot write, so that a full log disk does not stop the work."""

    def write(self, data: Any) -> int:
        with suppress(OSError):
            return super().write(data)
        return len(data)


def _unwind(number: int, _frame: object) -> NoReturn:
    """Ends as Ctrl-C does, so that files are closed and partial ones removed."""
    sys.exit(128 + number)


def _fail(error: OSError) -> NoReturn:
    """For a write that no command has put into its own words, such as one to standard output."""
    place = error.filename or "the output"
    click.echo(
        printable(f"Error: Cannot write {place}: {error.strerror}. Free some space, or write elsewhere."), err=True
    )
    sys.exit(BAD_INPUT_STATUS)


def _flush_output() -> None:
    """Python's own last flush would print an exception."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        exiting = error.__context__
        if error.errno in _NO_SPACE and not (isinstance(exiting, SystemExit) and exiting.code):
            _fail(error)


def main() -> None:
    # Our matrices are small, so a BLAS thread pool in every stage would only fight for the cores.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if sys.__stderr__ is sys.stderr and sys.stderr is not None and not sys.stderr.isatty():
        file = io.BufferedWriter(_LosingFile(sys.stderr.fileno(), "w", closefd=False))
        sys.stderr = io.TextIOWrapper(file, sys.stderr.encoding, "backslashreplace", line_buffering=True)
    for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _unwind)
    try:
        cli(prog_name="subbeam")
    except OSError as error:
        if "No usable temporary directory" in str(error):  # all that `tempfile` says of a full disk
            error = OSError(errno.ENOSPC, "no folder takes them, and TMPDIR names another", "temporary files")
        if error.errno not in _NO_SPACE:
            raise
        _fail(error)
    finally:
        _flush_output()
