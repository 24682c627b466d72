"""Lays a command's flags out under headings. `-h` stops after those that a newcomer needs."""

from collections import defaultdict
from dataclasses import fields

import click

from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings

# A command with no more flags than this lists them all under one heading.
_FEW_FLAGS = 14
_OWN, _PROCESSING, _FORMATS = "Main flags", "Processing", "Other formats and feeds"
# By the names of click's parameters. Headings come in this order, after the main flags.
_HEADINGS = {
    "Playing": "source seed speed loop",
    "Output": "json csv overwrite quiet reports view_port",
    _PROCESSING: "",
    "Clutter, Doppler and the receiver": "band_hz replica remove_static doppler self_calibrate",
    "The array": "",
    "Recordings": "",
    "TI radars": "",
    "Live feeds": "",
    _FORMATS: "",
    "Only for the published methods, classic and grid": "test test_pulses steps correction cut gain difference_beam "
    "grid_step_bw",
    "More cores or hosts": "threads workers scheduler shards",
    "Running unattended": "metrics log_format verbose state queue_mb max_delay_s max_message_mb silence_s",
    "Access from other hosts": "secret_key server_key allow open is_open host allow_host",
}
_READ_GROUPS = {"array": "The array", "file": "Recordings", "ti": "TI radars", "feed": "Live feeds"}
# A flag that is not named here is its command's own, and so one of the main ones.
_HEADING_OF = {
    **{declared.name: _READ_GROUPS.get(declared.metadata["group"], _FORMATS) for declared in fields(ReadOptions)},
    **{declared.name: _PROCESSING for declared in fields(Settings)},
    **{name: heading for heading, names in _HEADINGS.items() for name in names.split()},
    **dict.fromkeys(("array", "ring_radius", "cfg", "dwell", "alpha", "max_targets"), _OWN),
}
_MAIN_ONLY = "subbeam.main_flags_only"


def _ask_for_main_flags(ctx: click.Context, _: click.Parameter, given: bool) -> None:
    if given:
        ctx.meta[_MAIN_ONLY] = True
        click.echo(ctx.get_help())
        ctx.exit()


def _row(option: click.Option, ctx: click.Context) -> tuple[str, str] | None:
    row = option.get_help_record(ctx)
    if row and option.secondary_opts and row[1].endswith(" Default: off."):
        return ", ".join(option.opts), row[1].removesuffix(" Default: off.")
    return row


class GroupedCommand(click.Command):
    """The same command, with its flags under headings."""

    def __init__(self, plain: click.Command) -> None:
        brief = click.Option(
            ["-h"], is_flag=True, is_eager=True, expose_value=False, hidden=True, callback=_ask_for_main_flags
        )
        super().__init__(
            plain.name,
            {**plain.context_settings, "help_option_names": ["--help"]},
            plain.callback,
            [*plain.params, brief],
            plain.help,
            plain.epilog,
            hidden=plain.hidden,
        )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [option for option in self.params if isinstance(option, click.Option)]
        rows = [(option.name or "", row) for option in options if (row := _row(option, ctx))]
        sections = defaultdict(list)
        for name, row in rows:
            sections["Flags" if len(rows) <= _FEW_FLAGS else _HEADING_OF.get(name, _OWN)].append(row)
        headings = [heading for heading in ("Flags", _OWN, *_HEADINGS) if heading in sections]
        for heading in headings[:1] if ctx.meta.get(_MAIN_ONLY) else headings:
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=26)
        if len(headings) > 1:
            formatter.write_paragraph()
            formatter.write_text(
                f"--help lists all {len(rows)} flags."
                if ctx.meta.get(_MAIN_ONLY)
                else "-h lists the main flags only. --no-NAME switches off a setting that --NAME switches on."
            )
