"""Declares the keys of a table in a scene or study file, and checks what a user typed against them."""

import cmath
from collections.abc import Mapping
from dataclasses import MISSING, field, fields
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from subbeam.errors import InputError, unknown_name
from subbeam.settings import Rule, between

Table = TypeVar("Table")


def key(default: Any, rule: Rule) -> Any:
    """A dataclass field that `checked_table` fills from the key of the same name."""
    return field(default=default, metadata={"rule": rule})


def keys_of(cls: type) -> list[str]:
    return [declared.name for declared in fields(cls) if "rule" in declared.metadata]


def checked_value(name: str, rule: Rule, value: Any) -> Any:
    try:
        return rule.check(value)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError, KeyError):
        raise InputError(f"{name} must be {rule.expects}, not {repr(value)[:60]}.") from None


def checked_table(cls: type[Table], values: Any, where: str = "") -> Table:
    """An instance of the dataclass `cls`. `where`, such as `targets.2`, goes before each key in a message."""
    prefix = f"{where}." if where else ""
    if not isinstance(values, Mapping):
        raise InputError(f"{where} must be a table of keys, not {repr(values)[:60]}.")
    declared = {entry.name: entry for entry in fields(cls) if "rule" in entry.metadata}  # type: ignore[arg-type]
    for name in values:
        if name not in declared:
            raise unknown_name(f"key in {where}:" if where else "key", name, declared)
    for name, entry in declared.items():
        if entry.default is MISSING and entry.default_factory is MISSING and name not in values:
            raise InputError(f"{prefix}{name} is missing. Give {entry.metadata['rule'].expects}.")
    rules = {name: declared[name].metadata["rule"] for name in values}
    return cls(**{name: checked_value(prefix + name, rules[name], value) for name, value in values.items()})


def refuse_both(table: object, where: str, *pairs: tuple[str, str]) -> None:
    for first, second in pairs:
        if getattr(table, first) is not None and getattr(table, second) is not None:
            raise InputError(f"{where} gives both {first} and {second}. Keep one of them.")


def check_version(values: Mapping[str, Any], kind: str, latest: int) -> None:
    """Comes before the other keys are checked, since a later version may have keys that we do not know."""
    version = values.get("version", latest)
    if isinstance(version, int | float) and version > latest:
        raise InputError(f"version is {version}, and this subbeam reads {kind} files up to {latest}. Upgrade subbeam.")


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError
    return value.strip()


def _mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError
    return dict(value)


def _pair(value: Any) -> tuple[float, float]:
    numbers = [between(-1e4, 1e4).check(item) for item in ([value] if isinstance(value, Real | str) else value)]
    if len(numbers) not in (1, 2):
        raise ValueError
    return numbers[0], numbers[1] if len(numbers) == 2 else 0.0


def complex_number(value: Any) -> complex:
    """From 50, "73+42j", "73 + 42i" or [73, 42]."""
    if isinstance(value, str):
        value = "".join(value.lower().split()).replace("i", "j")
    number = complex(*value) if isinstance(value, list | tuple) and len(value) == 2 else complex(value)
    if isinstance(value, bool) or not cmath.isfinite(number):
        raise ValueError
    return number


def _square(value: Any) -> np.ndarray:
    matrix = np.array([[complex_number(item) for item in row] for row in value])
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError
    return matrix


TEXT = Rule(_text, "text in quotes", "TEXT")
TABLE = Rule(_mapping, "a table of keys", "")
PAIR = Rule(_pair, "a number along u, or a pair [along u, along v]", "U[,V]")
COMPLEX = Rule(complex_number, 'a complex number, such as "73-42j"', "Z")
SQUARE_MATRIX = Rule(_square, 'a square matrix of complex numbers such as "73+42j", or a file that holds one', "")
DECIBELS = between(-200, 200)
DEGREES = between(-720, 720)
