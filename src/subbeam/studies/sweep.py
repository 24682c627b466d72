"""The [sweep] table: which keys vary, over which values, and where each one goes."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from subbeam.core.checks import between, checked_value, keys_of
from subbeam.core.errors import InputError, unknown_name
from subbeam.core.settings import Settings
from subbeam.scenes.scene import Emitter, Receiver, Scene

MOST_POINTS = 10_000
_RANGE_KEYS = ("from", "to", "step")
_STUDY_KEYS = ("interference_pulses", "jitter_bw")
_SETTING_RULES = {declared.name: declared.metadata["rule"] for declared in fields(Settings)}
_SCENE_KEYS = [name for name in keys_of(Scene) if name not in ("targets", "jammers", "receiver", "settings")]


@dataclass(frozen=True)
class Axis:
    name: str  # as the user typed it
    path: tuple[str, ...]  # from the top of the study, such as scene, targets, 2, u
    values: list[Any]


def _range(name: str, table: Mapping[str, Any]) -> list[float]:
    if set(table) != set(_RANGE_KEYS):
        raise InputError(f"sweep.{name} needs exactly the keys from, to and step, not {', '.join(table)}.")
    first, last, step = (checked_value(f"sweep.{name}.{k}", between(-1e12, 1e12), table[k]) for k in _RANGE_KEYS)
    if step == 0 or not 0 <= (last - first) / step < MOST_POINTS:
        raise InputError(f"sweep.{name}.step must lead from {first:g} to {last:g} in under {MOST_POINTS:,} steps.")
    values = (float(f"{round(first + n * step, 14):.12g}") for n in range(math.floor((last - first) / step + 1e-9) + 1))
    return [int(value) if value.is_integer() else value for value in values]


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for name, values in table.items():
        if isinstance(values, Mapping) and set(values) & {"from", "to"}:
            yield prefix + name, _range(prefix + name, values)
        elif isinstance(values, Mapping):
            yield from _flattened(values, f"{prefix}{name}.")
        elif values == []:
            raise InputError(f"sweep.{prefix}{name} is empty. List the values to try.")
        else:
            yield prefix + name, values if isinstance(values, list) else [values]


def _path(name: str) -> tuple[str, ...]:
    """A bare key goes to the one place that has it. The scene's own snr_db and cells go before the targets'."""
    parts = tuple(name.removeprefix("scene.").split("."))
    if len(parts) == 2 and parts[0] == "settings":
        return parts
    if len(parts) == 2 and parts[0] in ("targets", "jammers", "receiver"):
        return ("scene", *parts)
    if len(parts) == 3 and parts[0] in ("targets", "jammers") and parts[1].isdecimal():
        return ("scene", *parts)
    homes: dict[tuple[str, ...], Any] = {
        ("scene",): _SCENE_KEYS,
        ("scene", "targets"): [other for other in keys_of(Emitter) if other not in _SCENE_KEYS],
        ("scene", "receiver"): keys_of(Receiver),
    }
    if not name.startswith("scene."):
        homes |= {("settings",): _SETTING_RULES, (): _STUDY_KEYS}
    paths = [(*home, parts[0]) for home, names in homes.items() if len(parts) == 1 and parts[0] in names]
    if not paths:
        raise unknown_name("key in sweep:", name, sorted({other for names in homes.values() for other in names}))
    if len(paths) > 1:
        raise InputError(f"sweep.{name} could mean {' or '.join('.'.join(p[-2:]) for p in paths)}. Write one of those.")
    return paths[0]


def _in_step(names: str, values: list[Any]) -> list[Axis]:
    """The axes of one line of the table. Keys that are listed together, as in "dwell, test_pulses", vary together."""
    listed = [name.strip("_ ") for name in names.split(",")]
    if len(listed) == 1:
        return [Axis(names, _path(names), values)]
    if not all(isinstance(value, list) and len(value) == len(listed) for value in values):
        raise InputError(f'sweep."{names}" names {len(listed)} keys, so give a list of {len(listed)} for each point.')
    return [Axis(name, _path(name), [value[index] for value in values]) for index, name in enumerate(listed)]


def sweep_points(table: Mapping[str, Any]) -> tuple[list[Axis], list[tuple[Any, ...]]]:
    """The swept keys, and each point's value of them. The last key changes fastest."""
    lines = [_in_step(names, values) for names, values in _flattened(table)]
    axes = [axis for line in lines for axis in line]
    if len({axis.path for axis in axes}) < len(axes):
        raise InputError("sweep names one key in two ways. Keep one of them.")
    if (points := math.prod(len(line[0].values) for line in lines)) > MOST_POINTS:
        raise InputError(f"sweep has {points:,} points, and the limit is {MOST_POINTS:,}. List fewer values.")
    steps = [zip(*(axis.values for axis in line), strict=True) for line in lines]
    return axes, [sum(point, ()) for point in itertools.product(*steps)]


def _tables(study: dict[str, Any], axis: Axis) -> list[dict[str, Any]]:
    """The tables of `study` that hold the axis's key."""
    home = axis.path[:-1]
    if len(home) < 2:
        return [study[home[0]] if home else study]
    if home[1] == "receiver":
        return [study["scene"].setdefault("receiver", {})]
    listed = study["scene"].get(home[1], [])
    listed = listed if isinstance(listed, list) else [listed]
    if len(home) == 3:
        listed = listed[int(home[2]) - 1 : int(home[2])]
    if not listed:
        raise InputError(f"sweep.{axis.name} varies {'.'.join(home[1:])}, which the scene lacks. Tables count from 1.")
    return listed


def _means_unset(axis: Axis, value: Any) -> bool:
    if not isinstance(value, str) or value.strip().lower() != "none":
        return False
    rule = _SETTING_RULES.get(axis.path[-1]) if axis.path[0] == "settings" else None
    return rule is None or "none" not in rule.metavar


def with_values(study: dict[str, Any], axes: list[Axis], values: tuple[Any, ...]) -> dict[str, Any]:
    """A copy of a study's keys with one value of each axis put in. The value "none" takes the key out."""
    study = copy.deepcopy(study)
    for axis, value in zip(axes, values, strict=True):
        for table in filter(lambda table: isinstance(table, dict), _tables(study, axis)):
            table[axis.path[-1]] = value
            if _means_unset(axis, value):
                del table[axis.path[-1]]
    return study
