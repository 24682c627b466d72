"""Reads a study file, and checks every point of it before any is run. docs/predicting.md lists the keys."""

# ruff: noqa: RUF009

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from subbeam import studies
from subbeam.arrays.array import Array
from subbeam.arrays.array_file import load_array
from subbeam.core.checks import TABLE, TEXT, Check, between, checked_table, checked_value, key, whole
from subbeam.core.errors import InputError, unknown_name
from subbeam.core.limits import check_version
from subbeam.core.settings import Settings
from subbeam.scenes.scene import Scene
from subbeam.scenes.scene_file import SHIPPED_SCENES, array_beside, blaming, find_file, with_files_found
from subbeam.storage.text import read_toml
from subbeam.studies.plan import MEASURES, Experiment, Point, StudyCase
from subbeam.studies.sweep import sweep_points, with_values
from subbeam.studies.trials import check_experiment

STUDY_VERSION = 1
SHIPPED_STUDIES = Path(studies.__file__).parent / "shipped"
_SCENE = Check(
    lambda value: value if isinstance(value, str) else TABLE.check(value), "a scene's name, file or table", ""
)
_CASES = Check(lambda tables: [TABLE.check(table) for table in tables], "tables, each headed [[cases]]", "")
_PULSES_PER_DRAW = 100_000


@dataclass(frozen=True, kw_only=True)
class _Keys:
    """The top of a study file. Each [[cases]] table may give any of these again."""

    version: int = key(STUDY_VERSION, whole(1, STUDY_VERSION))
    name: str = key("study", TEXT)
    description: str = key("", TEXT)
    trials: int = key(1000, whole(1, 10**8))
    trials_per_draw: int | None = key(None, whole(1, 10**6))
    seed: int = key(0, whole(0, 2**63 - 1))
    jitter_bw: float = key(0.0, between(0, 1e4))
    interference_pulses: int = key(0, whole(0, 10**6))
    goal: float | None = key(None, between(0.001, 0.999))
    array: str | None = key(None, TEXT)
    scene: Any = key(None, _SCENE)
    settings: Any = key(None, TABLE)
    sweep: Any = key(None, TABLE)
    published: Any = key(None, TABLE)
    cases: Any = key(None, _CASES)


def _with_scene_read(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The keys of the study or of one case, with `scene` as a table that holds `array` too."""
    keys = checked_table(_Keys, values)
    if isinstance(keys.scene, str):
        path = find_file(keys.scene, SHIPPED_SCENES, "scene", folder)
        scene = with_files_found(read_toml(path), path.parent)
    else:
        scene = with_files_found(keys.scene or {}, folder)
    if keys.array is not None:
        scene["array"] = keys.array
    return {**values, "scene": scene, "settings": keys.settings or {}}


def _published(table: Mapping[str, Any], points: int) -> list[dict[str, float]]:
    figures: list[dict[str, float]] = [{} for _ in range(points)]
    for name, values in table.items():
        if name not in MEASURES:
            raise unknown_name("key in published:", name, MEASURES)
        listed = values if isinstance(values, list) else [values] * points
        if len(listed) != points:
            raise InputError(f"published.{name} needs one value for each of the {points} points. Use nan for none.")
        for figure, value in zip(figures, listed, strict=True):
            if not (isinstance(value, float) and math.isnan(value)):
                figure[name] = checked_value(f"published.{name}", between(0, 1e4), value)
    return figures


def _point(
    values: dict[str, Any], swept: dict[str, Any], published: dict[str, float], find_array: Callable[[str], Array]
) -> Point:
    keys = checked_table(_Keys, values)
    scene = Scene.from_mapping(keys.scene)
    settings = Settings.from_mapping({**scene.settings, **keys.settings})
    if settings.interference is not None:
        raise InputError("settings.interference names a file, but a study makes its own. Give interference_pulses.")
    experiment = Experiment(
        scene=scene,
        array=scene.mounted(find_array(scene.array)),
        settings=settings,
        seed=keys.seed,
        jitter_bw=keys.jitter_bw,
        interference_pulses=keys.interference_pulses,
    )
    check_experiment(experiment)
    usual_draw = max(1, min(100, _PULSES_PER_DRAW // settings.dwell))
    return Point(
        swept=swept,
        experiment=experiment,
        trials=keys.trials,
        trials_per_draw=keys.trials_per_draw or usual_draw,
        published=published,
    )


def _case(values: dict[str, Any], find_array: Callable[[str], Array]) -> StudyCase:
    keys = checked_table(_Keys, values)
    if not re.fullmatch(r"[^\W_][\w .+-]{0,79}", keys.name):
        raise InputError(f"name becomes a file's name, so use letters, digits, spaces and dashes, not {keys.name!r}.")
    if not keys.scene.keys() - {"array"}:
        raise InputError('scene is missing. Give a name, as in scene = "close-pair", a file, or a [scene] table.')
    axes, combinations = sweep_points(keys.sweep or {})
    points = []
    for combination, published in zip(combinations, _published(keys.published or {}, len(combinations)), strict=True):
        swept = {axis.name: value for axis, value in zip(axes, combination, strict=True)}
        point_values = with_values(values, axes, combination)
        try:
            points.append(_point(point_values, swept, published, find_array))
        except InputError as error:
            place = ", ".join(f"{name} = {value!r}" for name, value in swept.items())
            raise InputError(f"{error} (Met at {place}.)" if place else str(error)) from None
    return StudyCase(name=keys.name, title=keys.description, goal=keys.goal, points=points)


def load_study(name_or_path: str | Path, trials: int | None = None) -> list[StudyCase]:
    """The cases of a shipped study or a user's file. `trials` replaces what the file says."""
    path = find_file(name_or_path, SHIPPED_STUDIES, "study")
    values, folder = read_toml(path), path.parent
    find_array = cache(lambda name: load_array(array_beside(name, folder)))
    with blaming(path):
        check_version(values.get("version", STUDY_VERSION), STUDY_VERSION, "The study")
        top = _with_scene_read(values, folder)
        tables = top.pop("cases", None) or []
        forced = {} if trials is None else {"trials": trials}
        if not tables:
            return [_case(top | forced, find_array)]
        cases = []
        for number, table in enumerate(tables, 1):
            with blaming(f"cases.{number}"):
                if "cases" in table:
                    raise InputError("cases cannot hold cases. Head each one [[cases]].")
                own = _with_scene_read({"name": f"case-{number}", "description": "", **table}, folder)
                merged = {name: top[name] | own[name] for name in ("scene", "settings")}
                cases.append(_case(top | own | merged | forced, find_array))
        if len({case.name.lower() for case in cases}) < len(cases):
            raise InputError("Two cases have the same name. Give each its own.")
        return cases
