"""`subbeam calibrate`: an array file from recordings."""

import math
from typing import Any

import click

from subbeam.cli.options import reading_options, take_read_options
from subbeam.core.errors import InputError

_UNKNOWN = ("?", "", "-", "_", "nan")


def _numbers(flag: str, texts: tuple[str, ...], files: int, limit: float) -> list[float | None] | None:
    """One for each file, from repeated flags or lists, with None for unknown. A single one serves every file."""
    words = [word for text in texts for word in text.replace(",", " ").split()]
    if texts and len(gapped := [word.strip() for word in ",".join(texts).split(",")]) == files != len(words):
        words = gapped
    try:
        values = [None if word.lower() in _UNKNOWN else float(word) for word in words]
    except ValueError:
        values = [math.nan]
    if not all(value is None or abs(value) <= limit for value in values):
        raise InputError(f"{flag} takes numbers from -{limit:g} to {limit:g}, not {' '.join(texts)!r}.")
    if len(values) not in (0, 1, files):
        raise InputError(
            f"{flag} has {len(values)} values for {files} files. Give one for each file, in their order, and ? for "
            "one that is not known."
        )
    return values * (files // len(values)) if values else None


def _directions(files: int, values: dict[str, Any]) -> list[dict[str, float]] | None:
    """For each file, the angles or the cosines that were given; none if one of them is not known."""
    limits = {"azimuth_deg": 180, "bearing_deg": 360, "elevation_deg": 90, "u": 1, "v": 1}
    given = {
        name: numbers
        for name, limit in limits.items()
        if (numbers := _numbers(f"--{name.replace('_', '-')}", values[name], files, limit))
    }
    if given.keys() & {"u", "v"} and given.keys() - {"u", "v"}:
        raise InputError("Give the directions in degrees or as --u and --v, not both ways.")
    if given.keys() >= {"azimuth_deg", "bearing_deg"}:
        raise InputError("--azimuth-deg and --bearing-deg say the same thing. Give one.")
    directions = [
        {} if None in each else dict(zip(given, each, strict=True)) for each in zip(*given.values(), strict=True)
    ]
    if any(math.hypot(each.get("u", 0), each.get("v", 0)) > 1 for each in directions):
        raise InputError("--u and --v are direction cosines, so u^2 + v^2 cannot exceed 1.")
    return directions or None


@click.command("calibrate")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--azimuth-deg", multiple=True, metavar="A[,A...]", help="The source's azimuth in each file; ? if unknown."
)
@click.option("--bearing-deg", multiple=True, metavar="B[,B...]", help="Or its compass bearing.")
@click.option("--elevation-deg", multiple=True, metavar="E[,E...]", help="Its elevation in each file. Default: 0.")
@click.option("--u", multiple=True, metavar="U[,U...]", help="Or its direction cosines.")
@click.option("--v", multiple=True, metavar="V[,V...]", help="Default: 0.")
@click.option("--cell", type=click.IntRange(min=0), metavar="N", help="The source's cell. Default: the strongest.")
@click.option("--coupling/--no-coupling", default=True, help="Fit coupling where the directions support it.")
@click.option(
    "-o", "--output", metavar="FILE.toml", default="calibrated.toml", show_default=True, help="The array file to write."
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@reading_options
def command(
    files: tuple[str, ...], cell: int | None, coupling: bool, output: str, overwrite: bool, **values: Any
) -> None:
    """Measure an array's gains and phases on recordings.

    With no directions, it learns them from whatever targets the files hold, in three or more directions:

    subbeam calibrate monday.npy tuesday.npy --array elan-8l -o mine.toml

    If each FILE holds one source of known direction, given here or by its own truth, it fits the coupling too:

    subbeam calibrate left.npy ahead.npy right.npy --azimuth-deg=-30,0,30 --array elan-8l -o mine.toml
    """
    from subbeam.arrays.array_file import save_array
    from subbeam.cli.calibrating import blind_calibration, checked_calibration, read_sources, summary
    from subbeam.cli.output import note
    from subbeam.storage.files import refuse_existing

    if not output.lower().endswith(".toml"):
        raise InputError(f"An array file's name ends in .toml, and {output} does not. Choose another --output.")
    if not overwrite:
        refuse_existing(output)
    sources = read_sources(files, _directions(len(files), values), take_read_options(values), cell)
    if sources.echoes:
        after, text = blind_calibration(sources)
    else:
        after = checked_calibration(sources.array, files, sources.known, coupling)
        text = summary(files, sources.known, sources.array, after)
    save_array(after, output)
    click.echo(text)
    note(f"Wrote {output}. Give it as --array.")
