"""The `subbeam` command: finds the subcommands, and turns bad input into one message and exit status 2."""

import os
import pkgutil
import sys
from importlib import import_module

import click

import subbeam
from subbeam.cli import commands
from subbeam.cli.help_text import GroupedCommand
from subbeam.cli.stage_command import STAGE_COMMANDS, stage_command
from subbeam.core.errors import BAD_INPUT_STATUS, InputError, unknown_name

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


def main() -> None:
    # Our matrices are small, so a BLAS thread pool in every stage would only fight for the cores.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    cli(prog_name="subbeam")
