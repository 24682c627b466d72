"""`subbeam array`: what an array can and cannot tell apart."""

import json
from pathlib import Path
from typing import Any

import click

from subbeam.cli.options import array_options, take_read_options
from subbeam.core.checks import DIRECTION, POSITIVE
from subbeam.core.errors import InputError, printable
from subbeam.core.settings import MOST_TARGETS

_LOBES_SHOWN = 6
_REFERENCES = {
    "centre": "phases are referred to each subarray's own position",
    "origin": "phases are referred to the origin, so all channels are in phase at look",
    "points": "phases are referred to the points of phase_reference",
}


def _lobe(lobe: dict[str, float], is_line: bool) -> str:
    return f"{lobe['level_db']:z.1f} dB at u = {lobe['u']:z.3f}" + ("" if is_line else f", v = {lobe['v']:z.3f}")


def _verdict(row: dict[str, Any], kind: str) -> str:
    return f"{kind}: yes, margin {row[f'{kind}_margin_db']:z.0f} dB" if row[kind] else f"{kind}: no"


def _sections(found: dict[str, Any]) -> dict[str, list[str]]:
    is_line, sidelobe = found["shape"] == "line", found["highest_sidelobe"]
    elements = "" if found["elements"] == found["channels"] else f" of {found['elements']} elements"
    dead = f", dead: {found['dead_channels']}" if found["dead_channels"] else ""
    widths = [f"{width:.4g} in {axis}" for axis in "uv" if (width := found[f"half_power_width_{axis}"])]
    scanned = [] if found["scan_radius"] is None else [f"(scanned within {found['scan_radius']:.3g} of look only)"]
    placed = [f"{key} {found[f'{key}_deg']:g} degrees" for key in ("heading", "tilt") if found[f"{key}_deg"]]
    if found["height_m"] is not None:
        placed.append(f"{found['height_m']:g} m over the surface")
    if found["latitude_deg"] is not None:
        placed.append(f"latitude {found['latitude_deg']:.6f}, longitude {found['longitude_deg']:.6f}")
    if found["altitude_m"] is not None:
        placed.append(f"altitude {found['altitude_m']:g} m")
    grating = [_lobe(lobe, is_line) for lobe in found["grating_lobes"]]
    return {
        "Array": [f"{found['name']}: {found['shape']}, {found['channels']} channels{elements}{dead}"],
        "Mount": [", ".join([found["mount"], *placed])],
        "Subarrays": [_REFERENCES[found["phase_reference"]]] if found["phase_reference"] else [],
        "Aperture": [f"{found['aperture_wavelengths']:.4g} wavelengths"],
        "Beamwidth": [
            f"{found['beamwidth']:.4g} in direction cosines, {found['beamwidth_deg']:.3g} degrees at broadside"
        ],
        "Half-power width": [", ".join(widths) or "wider than the field of view"],
        "Highest sidelobe": [_lobe(sidelobe, is_line) if sidelobe else "none", *scanned],
        "Grating lobes": grating[:_LOBES_SHOWN] + ["and more"] * (len(grating) > _LOBES_SHOWN) or ["none in view"],
        "Ambiguities": found["ambiguities"],
        "Regularity": [
            f"within {found['region_radius']:.3g} of u, v = {found['look'][0]:g}, {found['look'][1]:g}",
            *(
                f"M = {row['targets']}   {_verdict(row, 'weak'):28}{_verdict(row, 'strong')}"
                for row in found["regularity"]
            ),
            "Weak: M fluctuating targets have unique directions. Strong: so have M targets in one pulse.",
        ],
    }


@click.command("array")
@click.argument("name", metavar="[NAME-or-FILE]", required=False)
@click.option(
    "--look", default="0", metavar="U[,V]", help="Where the beam points, and the region's centre. Default: 0."
)
@click.option(
    "--search-radius", "--radius", metavar="X", help="Of the region, in direction cosines. Default: a beamwidth."
)
@click.option(
    "--max-targets", "--targets", type=click.IntRange(1, MOST_TARGETS), default=4, help="Largest M. Default: 4."
)
@click.option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Save the layout and the pattern.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@array_options
def command(name: str | None, look: str, search_radius: str | None, plot: Path | None, **values: Any) -> None:
    """Describe an array: beamwidth, sidelobes, grating lobes, ambiguities and M-regularity."""
    import numpy as np

    from subbeam.arrays.chosen_array import chosen_array
    from subbeam.arrays.named import NAMES
    from subbeam.core.checks import checked_value
    from subbeam.theory.pattern import scan
    from subbeam.theory.summary import summarise
    from subbeam.viewer.array_plot import plot_format, save_array_plot

    if name and values["array"]:
        raise InputError("Name the array once, with or without --array.")
    array = chosen_array(take_read_options(values | {"array": name or values["array"]}))
    if array is None:
        raise InputError(f"Name an array: a file, or one of {', '.join(NAMES)}.")
    centre = np.array(checked_value("--look", DIRECTION, look)) * [1, not array.is_line]
    # Just short of a half turn, so that a small array is not failed for its two endfire directions alone.
    radius = min(checked_value("--search-radius", POSITIVE, search_radius or min(array.beamwidth, 0.9)), 2.0)
    if plot:
        plot_format(plot)
    pattern = scan(array, centre)
    found = summarise(array, pattern, centre, radius, values["max_targets"])
    if plot:
        save_array_plot(array, pattern, plot)
    if values["as_json"]:
        click.echo(json.dumps(found, allow_nan=False))
        return
    for title, lines in _sections(found).items():
        for index, line in enumerate(lines):
            click.echo(f"{'' if index else title:18}{printable(line)}")
