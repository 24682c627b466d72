"""`subbeam inspect`: what is in a file, how it was read, and what was guessed."""

import json
from collections.abc import Iterator
from typing import Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import reading_options, take_read_options
from subbeam.core.errors import InputError, printable

_TITLE_WIDTH = 12
# Beyond this many channels, only the first few and those with a remark are listed.
_MOST_CHANNELS, _FIRST_CHANNELS = 32, 8
_LEVELS = {"level_db": "level", "relative_db": "to median", "peak_db": "peak", "offset_db": "DC share"}


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _contents(contents: dict[str, Any]) -> str:
    sizes = ("pulse", "cell", "channel") if contents["frames"] is None else ("frame", "channel")
    parts = [" x ".join(_count(contents[f"{noun}s"], noun) for noun in sizes)]
    if contents["duration_s"]:
        parts.append(f"{contents['duration_s']:.4g} s")
    if contents["streams"] > 1:
        parts.append(_count(contents["streams"], "stream"))
    if contents["gaps"]:
        parts.append(f"{_count(contents['gaps'], 'gap')} of {_count(contents['pulses_missing'], 'pulse')} in all")
    return ", ".join(parts)


def _levels(levels: list[dict[str, Any]]) -> Iterator[str]:
    yield "channel" + "".join(f"{title:>11}" for title in _LEVELS.values()) + "  (dB)"
    is_short = len(levels) <= _MOST_CHANNELS
    shown = [each for each in levels if is_short or each["channel"] < _FIRST_CHANNELS or each["remarks"]]
    for each in shown[:_MOST_CHANNELS]:
        cells = "".join(f"{'-' if each[key] is None else format(each[key], 'z.1f'):>11}" for key in _LEVELS)
        yield f"{each['channel']:7}{cells}  {', '.join(each['remarks'])}".rstrip()
    if not is_short:
        yield f"and {len(levels) - len(shown[:_MOST_CHANNELS]):,} more, which --json lists"


def _sections(found: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    yield "File", [found["file"]]
    yield "Variables", found["variables"]
    yield "Holds", [_contents(found["contents"])] if found["contents"] else []
    for guess in found["reading"]:
        yield guess["what"], [f"{guess['value']}  [{guess['basis']}{': ' * bool(guess['why'])}{guess['why']}]"]
    yield "Levels", list(_levels(found["levels"])) if found["levels"] else []
    yield "Notes", found["notes"]


@click.command("inspect")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each file.")
@config_option
@reading_options
def command(files: tuple[str, ...], as_json: bool, **values: Any) -> None:
    """Show what a recording holds, how it is read, and what was guessed.

    Each line says how sure it is: given by a flag, stated by the file, measured on the samples, likely, or only
    assumed. The flags are those of `resolve`, and none is needed for a first look.
    """
    from subbeam.recordings.inspection import inspected

    options, errors = take_read_options(values), []
    for number, file in enumerate(files):
        found = inspected(file, options)
        errors += [found["error"]] if found["error"] else []
        if as_json:
            click.echo(json.dumps(found, allow_nan=False))
        elif found["variables"] or found["contents"]:
            click.echo(nl=number > 0)
            for title, lines in _sections(found):
                for index, line in enumerate(lines):
                    click.echo(printable(f"{'' if index else title:{_TITLE_WIDTH - 1}} {line}"))
    if errors:
        raise InputError("\n".join(errors))
