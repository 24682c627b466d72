"""The tables of a scene file that describe its sky. docs/scenes.md explains each key."""

from dataclasses import MISSING, dataclass
from typing import Any, ClassVar

from subbeam.core.checks import CELLS, DECIBELS, DEGREES, TABLE, Check, between, checked_table, key, refuse_both
from subbeam.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Clutter:
    """The [clutter] table: echoes from all sides that change slowly."""

    usual_spread_cycles: ClassVar[float] = 0.01
    snr_db: float = key(30.0, DECIBELS)
    range_spread_db: float = key(0.0, between(0, 100))
    spread_cycles: float | None = key(None, between(0, 0.2))
    spread_hz: float | None = key(None, between(0, 1e9))
    cells: tuple[int, ...] | None = key(None, CELLS)

    def width_cycles(self, rate_hz: float) -> float:
        if self.spread_hz is not None:
            return self.spread_hz / rate_hz
        return self.usual_spread_cycles if self.spread_cycles is None else self.spread_cycles

    def check(self, where: str) -> None:
        refuse_both(self, where, ("spread_cycles", "spread_hz"))


@dataclass(frozen=True, kw_only=True)
class Rain(Clutter):
    """The [rain] table: clutter that moves."""

    usual_spread_cycles: ClassVar[float] = 0.03
    snr_db: float = key(15.0, DECIBELS)
    doppler_cycles: float | None = key(None, between(-1e3, 1e3))
    doppler_hz: float | None = key(None, between(-1e9, 1e9))
    velocity_mps: float | None = key(None, between(-1e5, 1e5))

    def mean_cycles(self, rate_hz: float, cycles_per_mps: float) -> float:
        return self.doppler_cycles or (self.doppler_hz or 0.0) / rate_hz - (self.velocity_mps or 0.0) * cycles_per_mps

    def check(self, where: str) -> None:
        super().check(where)
        if [self.doppler_cycles, self.doppler_hz, self.velocity_mps].count(None) != 2:
            raise InputError(f"{where} needs one of velocity_mps, doppler_hz and doppler_cycles. Give just one.")


@dataclass(frozen=True, kw_only=True)
class Platform:
    """The [platform] table: the radar moves over the clutter."""

    speed_mps: float = key(MISSING, between(0, 1e5))
    track_deg: float = key(90.0, DEGREES)  # the azimuth towards which it moves
    depression_deg: float = key(0.0, between(-89, 89))  # of the ground


@dataclass(frozen=True, kw_only=True)
class Spikes:
    """The [spikes] table: another radar's pulses."""

    snr_db: float = key(20.0, DECIBELS)
    chance: float = key(0.002, between(0, 1))  # in each cell of each pulse
    u: float = key(0.0, between(-1, 1))
    v: float = key(0.0, between(-1, 1))

    def check(self, where: str) -> None:
        if self.u**2 + self.v**2 > 1:
            raise InputError(f"{where} lies outside the visible region u^2 + v^2 <= 1. Change its u or v.")


def table_of(kind: type, where: str) -> Check:
    def check(values: Any) -> Any:
        table: Any = checked_table(kind, values, where)
        if hasattr(table, "check"):
            table.check(where)
        return table

    return Check(check, TABLE.expects, "")
