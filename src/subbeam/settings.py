"""The processing settings, declared once for Python, the flags and the configuration file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from subbeam.errors import InputError, unknown_name

MOST_TARGETS = 8
# `classic` sets its gain on this many pulses before its first step.
GAIN_PULSES = 3


@dataclass(frozen=True)
class Rule:
    """How one setting is checked and described. `check` returns the value in its usual type or raises ValueError."""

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


def whole(low: int, high: int) -> Rule:
    def check(value: Any) -> int:
        number = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else _number(value)
        if number != int(number) or not low <= number <= high:
            raise ValueError
        return int(number)

    return Rule(check, f"a whole number from {low} to {high:,}", "N")


def between(low: float, high: float) -> Rule:
    def check(value: Any) -> float:
        if not low <= _number(value) <= high:
            raise ValueError
        return float(value)

    return Rule(check, f"a number from {low:g} to {high:g}", "X")


def one_of(*choices: str) -> Rule:
    def check(value: Any) -> str:
        return choices[choices.index(str(value).strip().lower())]

    return Rule(check, f"one of {', '.join(choices)}", f"[{'|'.join(choices)}]")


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


POSITIVE = Rule(_positive, "a number above 0", "X")
SWITCH = Rule(_switch, "true or false", "")
DIRECTION = Rule(_direction, "direction cosines u or u,v with u^2 + v^2 <= 1 (not degrees)", "U[,V]")
CELLS = Rule(_cells, "cell numbers, such as 0,5,10-19", "CELLS")
# The beamformer checks these against the array. A command reads them from a file.
SNAPSHOTS = Rule(lambda value: value, "snapshots", "FILE")


def _setting(default: Any, rule: Rule, meaning: str) -> Any:
    return field(default=default, metadata={"rule": rule, "meaning": meaning})


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Checked processing settings. Each field's metadata holds its `rule` and its `meaning`."""

    dwell: int = _setting(20, whole(1, 1_000_000), "Pulses behind one decision.")
    alpha: float = _setting(0.05, between(1e-9, 0.5), "Chance of counting too many when there is a target.")
    false_alarm: float = _setting(1e-4, between(1e-12, 0.5), "Chance of a target in an empty cell.")
    method: str = _setting("newton", one_of("newton", "classic"), "How directions are fitted and counted.")
    max_targets: int | None = _setting(
        None, whole(1, MOST_TARGETS), "Most targets in one cell. Default: 4, or what the array allows."
    )
    noise_power: float | None = _setting(None, POSITIVE, "Noise power in one channel. Default: measured.")
    look: tuple[float, float] | None = _setting(
        None, DIRECTION, "Centre of the search, in direction cosines. Default: the feed's look, or broadside."
    )
    search_radius: float | None = _setting(
        None, POSITIVE, "Radius of the search, in direction cosines. Default: all that is seen without ambiguity."
    )
    interference: Any = _setting(None, SNAPSHOTS, "Target-free snapshots, from which jammers are whitened.")
    interference_cells: tuple[int, ...] | None = _setting(
        None, CELLS, "Target-free cells, from which whitening is learned as the stream goes."
    )
    test_pulses: int = _setting(3, whole(1, 1_000_000), "Pulses that classic keeps aside for its test.")
    tracks: bool = _setting(True, SWITCH, "Follow targets from dwell to dwell.")
    coast_dwells: int = _setting(10, whole(0, 1_000_000), "Dwells that a track survives without its target.")
    threads: int = _setting(1, whole(1, 256), "Threads that share the cells of a block.")

    def __post_init__(self) -> None:
        for declared in fields(self):
            value, rule = getattr(self, declared.name), declared.metadata["rule"]
            if value is None:
                value = declared.default
            else:
                try:
                    value = rule.check(value)
                except (ValueError, TypeError, OverflowError):
                    raise InputError(f"{declared.name} must be {rule.expects}, not {value!r}.") from None
            object.__setattr__(self, declared.name, value)
        shortest = GAIN_PULSES + 1 + self.test_pulses
        if self.method == "classic" and self.dwell < shortest:
            raise InputError(
                f"classic spends {GAIN_PULSES} pulses on its gain and {self.test_pulses} on its test, so a dwell of "
                f"{self.dwell} leaves none for tracking. Set dwell to {shortest} or more, or use newton."
            )

    @property
    def needs_every_channel(self) -> bool:
        """Whether the bank must not be cut down to the sector."""
        return False

    @property
    def fits_every_row(self) -> bool:
        """Whether a row can hold a target although no beam of the grid stands out in it."""
        return self.method != "newton"

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings from names as a user gave them. None stands for the default."""
        known = [declared.name for declared in fields(cls)]
        for name in values:
            if name not in known:
                raise unknown_name("setting", name, known)
        return cls(**values)
