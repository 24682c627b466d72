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
# With Q the energy left: grad Q cut to length, grad Q, grad Q / Q, grad Q / (1 + Q^2), and grad Q at unit length.
CORRECTIONS = ("cut", "plain", "relative", "damped", "unit")
_ONLY_FOR = {
    **dict.fromkeys(("coherent", "memory"), ("newton",)),
    **dict.fromkeys(("test", "steps"), ("classic", "grid")),
    **dict.fromkeys(("correction", "cut", "gain", "difference_beam"), ("classic",)),
    "grid_step_bw": ("grid",),
}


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
    method: str = _setting("newton", one_of("newton", "classic", "grid"), "How directions are fitted and counted.")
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
    interference: Any = _setting(None, SNAPSHOTS, "Target-free snapshots, from which jammers are whitened.")  # noqa: RUF009
    interference_cells: tuple[int, ...] | None = _setting(
        None, CELLS, "Target-free cells, from which whitening is learned as the stream goes."
    )
    coherent: bool = _setting(
        False, SWITCH, "newton: add the pulses in phase, for steady echoes with one unknown Doppler frequency."
    )
    memory: int = _setting(0, whole(0, 100_000_000), "newton: pulses that the fit remembers across dwells. 0 is off.")
    test: str = _setting(
        "chi-square", one_of("chi-square", "normal", "coloured", "mean"), "classic and grid: the sequential test."
    )
    test_pulses: int = _setting(3, whole(1, 1_000_000), "classic and grid: pulses kept aside for the test.")
    steps: int | None = _setting(
        None, whole(1, 1_000_000), "classic and grid: pulses to track or search. Default: all that the dwell leaves."
    )
    correction: str = _setting("cut", one_of(*CORRECTIONS), "classic: the correction vector.")
    cut: bool = _setting(False, SWITCH, "classic: also cut the relative or damped correction to length.")
    gain: float | None = _setting(
        None, POSITIVE, "classic: the gain, in half beamwidths. Default: 0.9 on a line array, 1.8 on a planar one."
    )
    difference_beam: str = _setting("linear", one_of("linear", "sign"), "classic: the difference beam's weights.")
    grid_step_bw: float = _setting(1 / 6, between(0.005, 0.5), "grid: distance between its beams, in beamwidths.")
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
        self._check_together()

    def _check_together(self) -> None:
        for declared in fields(self):
            methods = _ONLY_FOR.get(declared.name, (self.method,))
            if self.method not in methods and getattr(self, declared.name) != declared.default:
                raise InputError(
                    f"{declared.name} has no effect on method {self.method}. Leave it out, or set method to "
                    f"{' or '.join(methods)}."
                )
        if self.coherent and self.memory:
            raise InputError("coherent adds the pulses of one dwell, so it cannot use memory. Set a longer dwell.")
        if 0 < self.memory <= self.dwell:
            raise InputError(
                f"memory counts pulses, so {self.memory} is no more than one dwell of {self.dwell}. Raise it, or set 0."
            )
        shortest = self.pulses_set_aside + (self.steps or 1)
        if self.method != "newton" and self.dwell < shortest:
            gain = f"{GAIN_PULSES} pulses on its gain, " if self.method == "classic" else ""
            raise InputError(
                f"{self.method} spends {gain}{self.test_pulses} pulses on its test and at least {self.steps or 1} on "
                f"the directions, more than a dwell of {self.dwell}. Set dwell to {shortest} or more, or use newton."
            )

    @property
    def pulses_set_aside(self) -> int:
        """The pulses of a dwell from which a published method takes no direction."""
        return self.test_pulses + (GAIN_PULSES if self.method == "classic" else 0)

    @property
    def needs_every_channel(self) -> bool:
        """Whether the bank must not be cut down to the sector."""
        return self.method != "newton" or self.memory > 0

    @property
    def fits_every_row(self) -> bool:
        """Whether a row can hold a target although no beam of the grid stands out in it."""
        return self.memory > 0 or self.coherent or (self.method != "newton" and self.noise_power is not None)

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings from names as a user gave them. None stands for the default."""
        known = [declared.name for declared in fields(cls)]
        for name in values:
            if name not in known:
                raise unknown_name("setting", name, known)
        return cls(**values)
