"""The one validator: declares the keys of settings, options, scenes and studies, and checks what a user gave."""

import cmath
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from subbeam.core.errors import InputError, unknown_name

Table = TypeVar("Table")
LARGEST_DRAWN = 1e30


@dataclass(frozen=True)
class Check:
    """How one value is checked and described. `check` returns the value in its usual type or raises ValueError."""

    check: Callable[[Any], Any]
    expects: str
    metavar: str


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | str) or not math.isfinite(float(value)):
        raise ValueError
    return float(value)


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return [value] if isinstance(value, Real) else list(value)


def whole(low: int, high: int) -> Check:
    def check(value: Any) -> int:
        number = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else _number(value)
        if number != int(number) or not low <= number <= high:
            raise ValueError
        return int(number)

    return Check(check, f"a whole number from {low} to {high:,}", "N")


def between(low: float, high: float) -> Check:
    def check(value: Any) -> float:
        if not low <= _number(value) <= high:
            raise ValueError
        return float(value)

    return Check(check, f"a number from {low:g} to {high:g}", "X")


def one_of(*choices: str) -> Check:
    def check(value: Any) -> str:
        return choices[choices.index(str(value).strip().lower())]

    return Check(check, f"one of {', '.join(choices)}", f"[{'|'.join(choices)}]")


def _positive(value: Any) -> float:
    if _number(value) <= 0:
        raise ValueError
    return float(value)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError
    return bool(value)


def _direction(value: Any) -> tuple[float, float]:
    cosines = [_number(item) for item in _items(value) if item is not None]
    if len(cosines) not in (1, 2) or math.hypot(*cosines) > 1 + 1e-9:
        raise ValueError
    return cosines[0], cosines[1] if len(cosines) == 2 else 0.0


def _cells(value: Any) -> tuple[int, ...]:
    index = whole(0, 1_000_000).check
    cells: set[int] = set()
    for item in _items(value):
        first, dash, last = item.partition("-") if isinstance(item, str) else (item, "", "")
        cells.update(range(index(first), index(last if dash else first) + 1))
    if not cells:
        raise ValueError
    return tuple(sorted(cells))


POSITIVE = Check(_positive, "a number above 0", "X")
SWITCH = Check(_switch, "true or false", "")
DIRECTION = Check(_direction, "direction cosines u or u,v with u^2 + v^2 <= 1 (not degrees)", "U[,V]")
CELLS = Check(_cells, "cell numbers, such as 0,5,10-19", "CELLS")
# The beamformer checks these against the array. A command reads them from a file.
SNAPSHOTS = Check(lambda value: value, "snapshots", "FILE")


def key(default: Any, rule: Check, meaning: str = "", **about: Any) -> Any:
    """A dataclass field with its check. `meaning` and `about` are for the flag that is made from it."""
    return field(default=default, metadata={"rule": rule, "meaning": meaning, **about})


def keys_of(cls: type) -> list[str]:
    return [declared.name for declared in fields(cls) if "rule" in declared.metadata]


def checked_value(name: str, rule: Check, value: Any) -> Any:
    try:
        return rule.check(value)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError, KeyError):
        raise InputError(f"{name} must be {rule.expects}, not {repr(value)[:60]}.") from None


def check_fields(instance: Any, shown: Callable[[str], str] = str) -> None:
    """Checks each `key` of a frozen dataclass in place. None stands for the default. `shown` names a key in errors."""
    for declared in fields(instance):
        value, rule = getattr(instance, declared.name), declared.metadata["rule"]
        checked = declared.default if value is None else checked_value(shown(declared.name), rule, value)
        object.__setattr__(instance, declared.name, checked)


def check_names(names: Iterable[str], cls: type, kind: str) -> None:
    known = keys_of(cls)
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)


def checked_table(cls: type[Table], values: Any, where: str = "") -> Table:
    """An instance of the dataclass `cls`. `where`, such as `targets.2`, goes before each key in a message."""
    prefix = f"{where}." if where else ""
    if not isinstance(values, Mapping):
        raise InputError(f"{where} must be a table of keys, not {repr(values)[:60]}.")
    declared = {entry.name: entry for entry in fields(cls) if "rule" in entry.metadata}  # type: ignore[arg-type]
    check_names(values, cls, f"key in {where}:" if where else "key")
    for name, entry in declared.items():
        if entry.default is MISSING and entry.default_factory is MISSING and name not in values:
            raise InputError(f"{prefix}{name} is missing. Give {entry.metadata['rule'].expects}.")
    rules = {name: declared[name].metadata["rule"] for name in values}
    return cls(**{name: checked_value(prefix + name, rules[name], value) for name, value in values.items()})


def refuse_both(table: object, where: str, *pairs: tuple[str, str]) -> None:
    for first, second in pairs:
        if getattr(table, first) is not None and getattr(table, second) is not None:
            raise InputError(f"{where} gives both {first} and {second}. Keep one of them.")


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


def _square(value: Any) -> Any:
    import numpy as np  # `--help` does without it

    matrix = np.array([[complex_number(item) for item in row] for row in value])
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError
    return matrix


TEXT = Check(_text, "text in quotes", "TEXT")
TABLE = Check(_mapping, "a table of keys", "")
PAIR = Check(_pair, "a number along u, or a pair [along u, along v]", "U[,V]")
COMPLEX = Check(complex_number, 'a complex number, such as "73-42j"', "Z")
SQUARE_MATRIX = Check(_square, 'a square matrix of complex numbers such as "73+42j", or a file that holds one', "")
DECIBELS = between(-200, 200)
DEGREES = between(-720, 720)


def number(value: Any) -> float:
    """A float that is safe to draw and to send as JSON. Raises ValueError or TypeError."""
    if not -LARGEST_DRAWN < value < LARGEST_DRAWN:
        raise ValueError
    return float(value)
