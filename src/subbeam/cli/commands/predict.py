"""`subbeam predict`: what the theory expects of an array and a group of targets."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.options import array_options, settings_options, take_read_options, take_settings
from subbeam.core.errors import InputError, printable
from subbeam.core.settings import Settings

if TYPE_CHECKING:
    from subbeam.theory import Case

PREDICTION_VERSION = 1
_SETTINGS = (
    *("method", "dwell", "alpha", "false_alarm", "max_targets", "noise_power", "look", "search_radius"),
    *("coherent", "test", "test_pulses", "steps"),
)
_ROW_FLAGS = ("targets", "separation_bw", "centre", "axis_deg")
_GROUP_FLAGS = (*_ROW_FLAGS, "direction", "relative_db", "model", "phases_deg", "mu", "find")
_HEIGHT_FLAGS = ("array_height_m", "range_m", "reflection")
_HEIGHT_COLUMNS = (
    ("range_m", "Range m", ",.0f"),
    ("elevation_bw", "Elevation BW", ".3f"),
    ("two_ray_gain_db", "Gain dB", "+.1f"),
    ("beam_error_m", "Beam's error m", "+.1f"),
    ("bound_m", "Bound m", ",.2f"),
    ("bound_tied_m", "Phase tied m", ".3f"),
    ("lobe_m", "Lobe m", ".1f"),
)


def _with_predicted_settings(command: click.Command) -> click.Command:
    """Adds the flags of those settings that the theory allows for."""
    command.params += [flag for flag in settings_options(click.Command("")).params[::-1] if flag.name in _SETTINGS]
    return command


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else text.replace(",", " ").split()


def _case(values: dict[str, Any]) -> "Case":
    from subbeam.arrays.chosen_array import chosen_array
    from subbeam.theory import Case

    array = chosen_array(take_read_options(values), "elan-21l")
    assert array is not None
    powers, phases = _listed(values["relative_db"]), _listed(values["phases_deg"])
    is_steady = phases or values["coherent"] or values["test"] == "mean"
    others: dict[str, Any] = {
        "relative_db": powers,
        "phases_deg": phases,
        "model": values["model"] or ("fixed" if is_steady else 4),
    }
    if values["direction"]:
        if clash := [name for name in _ROW_FLAGS if values[name] is not None]:
            raise InputError(f"--direction places each target, so leave out {_flag(clash[0])}.")
        return Case(array, values["direction"], values["snr_db"], **others)
    count = values["targets"] or len(powers or phases or "..")
    placing: dict[str, Any] = {
        "centre": values["centre"] or values["look"] or 0.0,
        "axis_deg": values["axis_deg"] or 0.0,
    }
    return Case.row(array, values["separation_bw"] or 0.5, values["snr_db"], count=count, **placing, **others)


def _solved(find: str, case: "Case", settings: Settings, **goal: Any) -> tuple["Case", Settings]:
    """The case and settings at which the goal is just reached."""
    from subbeam.theory import needs
    from subbeam.theory.case import spread_to

    if find == "snr":
        return replace(case, snr_db=needs.needed_snr_db(case, **goal, **vars(settings))), settings
    if find == "dwell":
        return case, needs.with_dwell(settings, needs.needed_dwell(case, **goal, **vars(settings)))
    return spread_to(case, needs.needed_separation_bw(case, **goal, **vars(settings))), settings


def _prediction(case: "Case", settings: Settings, mu: str | None) -> dict[str, Any]:
    import numpy as np

    from subbeam import theory
    from subbeam.theory.accuracy import rms_bw
    from subbeam.theory.case import axes, separation_bw

    count, width = len(case.directions), case.array.beamwidth
    sigmas = np.sqrt(np.diag(theory.bound(case, settings.dwell))).reshape(count, -1)
    return {
        "version": PREDICTION_VERSION,
        "array": case.array.name,
        "beamwidth": width,
        "directions": case.directions[:, : axes(case)].tolist(),
        "separation_bw": round(separation_bw(case), 9) if count > 1 else None,
        "snr_db": case.snr_db,
        "model": case.model,
        "method": settings.method,
        "dwell": settings.dwell,
        "test_pulses": settings.test_pulses if settings.method == "classic" else None,
        "alpha": settings.alpha,
        "right_count": theory.right_count(case, **vars(settings)),
        "bound_bw": theory.bound_bw(case, settings.dwell),
        "bound_swerling2_bw": theory.bound_bw(case, settings.dwell, fixed_amplitudes=False),
        "bound_fixed_bw": theory.bound_bw(case, settings.dwell, fixed_amplitudes=True),
        "target_bounds_bw": (sigmas / width).tolist(),
        "curvature_eigenvalues": np.linalg.eigvalsh(theory.curvature(case)).tolist(),
        "best_gain": theory.best_gain(case),
        "tracker_variance_bw2": rms_bw(case, theory.tracker_variance(case, mu)) ** 2,  # type: ignore[arg-type]
    }


def _lines(found: dict[str, Any], find: str | None) -> list[tuple[str, str]]:
    apart = "" if found["separation_bw"] is None else f", {found['separation_bw']:.3g} beamwidths apart"
    tested = "" if found["test_pulses"] is None else f" of which {found['test_pulses']} test"
    needed = {
        "snr": "{snr_db:.2f} dB",
        "dwell": "{dwell} pulses" + tested,
        "separation": "{separation_bw:.3g} beamwidths",
    }
    bound = "{:.3g} beamwidths RMS".format
    return [
        ("Array", f"{found['array']}, beamwidth {found['beamwidth']:.4g}"),
        ("Targets", f"{len(found['directions'])} {found['model']}{apart}, {found['snr_db']:.3g} dB together"),
        ("Method", f"{found['method']}, {found['dwell']} pulses{tested}, alpha {found['alpha']:g}"),
        *([(f"Needed {find.replace('snr', 'SNR')}", needed[find].format(**found))] if find else []),
        ("Chance of the right count", f"{found['right_count']:.3f}"),
        ("Bound, Swerling II", bound(found["bound_swerling2_bw"])),
        ("Bound, fixed amplitudes", bound(found["bound_fixed_bw"])),
        ("Curvature of the fit", ", ".join(f"{value:.4g}" for value in found["curvature_eigenvalues"])),
        ("Best gain of classic", f"{found['best_gain']:.4g}"),
        ("Error of classic, n steps", f"{found['tracker_variance_bw2'] ** 0.5:.3g} beamwidths / sqrt(n)"),
    ]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _heights(values: dict[str, Any], as_json: bool) -> str:
    from subbeam.arrays.chosen_array import chosen_array
    from subbeam.theory import height_errors

    options = take_read_options(values)
    array = chosen_array(options, "elan-21l")
    assert array is not None
    array = replace(
        array,
        frequency_hz=array.frequency_hz or options.frequency_hz,
        height_m=values["array_height_m"] or array.height_m,
    )
    dwell, reflection = take_settings(values).dwell, values["reflection"] or 0.85
    rows = height_errors(
        array,
        values["height_m"],
        _listed(values["range_m"]),
        snr_db=values["snr_db"],
        dwell=dwell,
        reflection=reflection,
    )
    found = {
        "version": PREDICTION_VERSION,
        "array": array.name,
        "array_height_m": array.height_m,
        "frequency_hz": array.frequency_hz,
        **{key: float(values[key]) for key in ("height_m", "snr_db")},
        "dwell": dwell,
        "reflection": float(reflection),
    }
    if as_json:
        return json.dumps(found | {"ranges": rows}, allow_nan=False)
    title = (
        "{array}, {array_height_m:g} m up at {frequency_hz:,.0f} Hz. Target {height_m:g} m up at {snr_db:g} dB, "
        "reflection {reflection:g}. One dwell of {dwell} pulses:"
    )
    lines = [printable(title.format(**found)), "".join(f"{label:>15}" for _, label, _ in _HEIGHT_COLUMNS)]
    return "\n".join(
        lines + ["".join(f"{row[key]:{form}}".rjust(15) for key, _, form in _HEIGHT_COLUMNS) for row in rows]
    )


@_with_predicted_settings
@click.command("predict")
@click.option(
    "--snr-db", default="10", metavar="X", help="Of all targets together, per channel and pulse. Default: 10."
)
@click.option("--separation-bw", metavar="X", help="Between neighbouring targets, in beamwidths. Default: 0.5.")
@click.option("--targets", metavar="N", help="How many stand in the row. Default: 2.")
@click.option("--centre", "--center", metavar="U[,V]", help="Of the row, in direction cosines. Default: 0.")
@click.option("--axis-deg", metavar="X", help="The row's angle from the u axis, on a planar array. Default: 0.")
@click.option("--direction", multiple=True, metavar="U[,V]", help="In place of a row: give it once for each target.")
@click.option("--relative-db", metavar="X,X...", help="The targets' powers against each other. Default: equal.")
@click.option(
    "--model", metavar="[swerling2|fixed]", help="Default: swerling2, or fixed where other flags call for it."
)
@click.option("--phases-deg", metavar="X,X...", help="The phases of fixed amplitudes. Default: equal.")
@click.option("--mu", metavar="X", help="The gain mu for classic's asymptotic variance. Default: the best.")
@click.option("--find", type=click.Choice(["snr", "dwell", "separation"], False), help="What reaches the goal?")
@click.option("--right-count", metavar="X", help="Goal: the chance of the right count. Default: 0.9.")
@click.option("--error-bw", metavar="X", help="Goal: the bound on the error, in beamwidths.")
@click.option("--height-m", metavar="X", help="Of a low target: predict its height's error against range.")
@click.option("--array-height-m", metavar="X", help="With --height-m. Default: the array file's height_m.")
@click.option("--range-m", metavar="X,X...", help="With --height-m. Default: a dozen, short of the horizon.")
@click.option("--reflection", metavar="X", help="With --height-m: the size of the surface's. Default: 0.85.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@array_options
def command(find: str | None, right_count: str | None, error_bw: str | None, as_json: bool, **values: Any) -> None:
    """Predict the chance of the right count and the accuracy, or find the SNR, dwell or separation needed.

    With --height-m, predict the error in a low target's height against its range.
    """
    if find is None and (right_count or error_bw):
        raise InputError("--right-count and --error-bw are goals. Add --find snr, --find dwell or --find separation.")
    if values["height_m"] is not None:
        if clash := [name for name in _GROUP_FLAGS if (values | {"find": find})[name]]:
            raise InputError(f"--height-m is for one low target, so leave out {_flag(clash[0])}.")
        click.echo(_heights(values, as_json))
        return
    if clash := [name for name in _HEIGHT_FLAGS if values[name] is not None]:
        raise InputError(f"{_flag(clash[0])} is for a low target. Give that target's --height-m too.")
    case = _case(values)
    settings = take_settings(values)
    if find is not None:
        case, settings = _solved(find, case, settings, right_count=right_count, error_bw=error_bw)
    found = _prediction(case, settings, values["mu"])
    if as_json:
        click.echo(json.dumps(found, allow_nan=False))
    else:
        click.echo("\n".join(f"{label:27}{printable(text)}" for label, text in _lines(found, find)))
