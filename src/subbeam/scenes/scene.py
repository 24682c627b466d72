"""What a scene file says, checked as far as that can be done without the array. docs/scenes.md explains each key."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.core.checks import (
    CELLS,
    COMPLEX,
    DECIBELS,
    DEGREES,
    DIRECTION,
    PAIR,
    SQUARE_MATRIX,
    SWITCH,
    TABLE,
    TEXT,
    Check,
    between,
    checked_table,
    key,
    one_of,
    refuse_both,
    whole,
)
from subbeam.core.errors import InputError
from subbeam.core.limits import check_version
from subbeam.core.settings import Settings
from subbeam.scenes.scan import COSINE, MOST_PULSES, Scan, checked_scan
from subbeam.scenes.sky_tables import Clutter, Platform, Rain, Spikes, table_of
from subbeam.scenes.surface import Surface

SCENE_VERSION = 1
MOST_CELLS = 65_536
# In the order in which the published method numbers them, from 1.
MODELS = ("fixed", "gaussian-phase", "uniform-phase", "swerling2")


def _model(value: Any) -> str:
    names = {name.replace("-", ""): name for name in MODELS} | {str(n): name for n, name in enumerate(MODELS, 1)}
    names["swerlingii"] = "swerling2"
    return names["".join(letter for letter in str(value).lower() if letter.isalnum())]


MODEL = Check(_model, f"one of {', '.join(MODELS)}, or its number from 1 to 4", "MODEL")
_METRES = between(1e-6, 1e12)


def _frequencies(values: Any) -> tuple[float, ...]:
    if not isinstance(values, list | tuple) or not values:
        raise ValueError
    return tuple(between(1e-3, 1e15).check(each) for each in values)


@dataclass(frozen=True, kw_only=True)
class Emitter:
    """One [[targets]] or [[jammers]] table."""

    u: float | None = key(None, COSINE)
    v: float | None = key(None, COSINE)
    azimuth_deg: float | None = key(None, between(-180, 180))
    elevation_deg: float | None = key(None, between(-90, 90))
    bearing_deg: float | None = key(None, DEGREES)
    offset_bw: tuple[float, float] = key((0.0, 0.0), PAIR)
    count: int = key(1, whole(1, 64))
    separation_bw: float | None = key(None, between(1e-6, 1e4))
    axis_deg: float = key(0.0, DEGREES)
    snr_db: float | None = key(None, DECIBELS)
    relative_db: float | None = key(None, DECIBELS)
    power_step_db: float = key(0.0, between(-100, 100))
    model: str = key("swerling2", MODEL)
    phase_deg: float = key(0.0, DEGREES)
    phase_step_deg: float = key(0.0, DEGREES)
    # The published studies put 45 degrees on the difference between two targets' phases.
    phase_sigma_deg: float = key(45 / 2**0.5, between(0, 720))
    doppler_cycles: float | None = key(None, between(-1e3, 1e3))
    doppler_hz: float | None = key(None, between(-1e9, 1e9))
    shape: str | None = key(None, one_of("strip", "disc"))
    half_width: float | None = key(None, between(0, 1))
    half_width_bw: float | None = key(None, between(0, 1e4))
    travel: tuple[float, float] | None = key(None, PAIR)
    travel_bw: tuple[float, float] | None = key(None, PAIR)
    travel_pulses: int | None = key(None, whole(1, MOST_PULSES))
    reflection: float | None = key(None, between(1e-6, 1))
    reflection_phase_deg: float = key(180.0, DEGREES)
    height_wavelengths: float = key(0.0, between(0, 1e6))
    horizon: float = key(0.0, COSINE)
    cells: tuple[int, ...] | None = key(None, CELLS)
    every: int = key(1, whole(1, MOST_CELLS))
    range_m: float | None = key(None, _METRES)
    range_wavelengths: float | None = key(None, between(1e-3, 1e15))
    velocity_mps: float = key(0.0, between(-1e5, 1e5))
    cross_mps: tuple[float, float] = key((0.0, 0.0), PAIR)
    height_m: float | None = key(None, between(0, 1e6))
    climb_mps: float = key(0.0, between(-1e4, 1e4))


@dataclass(frozen=True, eq=False, kw_only=True)
class Receiver:
    """The [receiver] table: faults of the hardware, of which the processing is not told."""

    half_bandwidth: float = key(0.0, between(0, 0.5))
    coupling: str | None = key(None, one_of("dipoles"))
    impedance_ohm: np.ndarray | None = key(None, SQUARE_MATRIX)  # noqa: RUF009
    load_ohm: complex | None = key(None, COMPLEX)
    element_error_db: float | None = key(None, between(-200, 0))
    channel_error_db: float | None = key(None, between(-200, 0))
    gain_sigma_db: float = key(0.0, between(0, 20))
    phase_sigma_deg: float = key(0.0, between(0, 720))
    noise_spread: float = key(0.0, between(0, 0.99))
    step: float | None = key(None, between(1e-15, 1e15))
    bits: int | None = key(None, whole(1, 24))
    clip_rms: float | None = key(None, between(1e-3, 1e6))
    noise_band: float = key(1.0, between(1e-3, 1))
    impulse_db: float | None = key(None, between(0, 200))
    impulse_chance: float = key(0.01, between(0, 1))


def _checked_emitter(values: Any, where: str) -> Emitter:
    emitter = checked_table(Emitter, values, where)
    refuse_both(
        emitter,
        where,
        ("u", "azimuth_deg"),
        ("u", "bearing_deg"),
        ("azimuth_deg", "bearing_deg"),
        ("v", "elevation_deg"),
        ("snr_db", "relative_db"),
        ("doppler_cycles", "doppler_hz"),
        ("half_width", "half_width_bw"),
        ("travel", "travel_bw"),
        ("range_m", "range_wavelengths"),
        *(("height_m", other) for other in ("v", "elevation_deg", "travel_pulses")),
    )
    if emitter.height_m is not None and (emitter.height_wavelengths or emitter.horizon or emitter.cross_mps[1]):
        raise InputError(
            f"{where}.height_m gives the true geometry. Leave out height_wavelengths and horizon, and give climb_mps "
            "in place of a cross_mps along v."
        )
    if emitter.count > 1 and emitter.separation_bw is None:
        raise InputError(f"{where}.count is {emitter.count}, so give separation_bw too.")
    if any(emitter.cross_mps) and emitter.travel_pulses:
        raise InputError(f"{where} gives both cross_mps and a travel. Keep one of them.")
    needs_one_of = {
        "separation_bw": ("count",),
        "shape": ("half_width", "half_width_bw"),
        "travel": ("travel_pulses",),
        "travel_bw": ("travel_pulses",),
        "travel_pulses": ("travel", "travel_bw"),
        **dict.fromkeys(("velocity_mps", "cross_mps", "height_m"), ("range_m",)),
        "climb_mps": ("height_m",),
        **dict.fromkeys(("reflection_phase_deg", "height_wavelengths", "horizon"), ("reflection",)),
    }
    for name, needed in needs_one_of.items():
        if name in values and not any(other in values for other in needed):
            raise InputError(f"{where}.{name} means nothing without {' or '.join(needed)}. Give that too.")
    return emitter


def _emitters(kind: str) -> Check:
    def check(tables: Any) -> tuple[Emitter, ...]:
        listed = [tables] if isinstance(tables, Mapping) else tables
        if not isinstance(listed, list | tuple):
            raise ValueError
        return tuple(_checked_emitter(table, f"{kind}.{number}") for number, table in enumerate(listed, 1))

    return Check(check, f"tables, each headed [[{kind}]]", "")


def _checked_receiver(values: Any) -> Receiver:
    receiver = checked_table(Receiver, values, "receiver")
    refuse_both(receiver, "receiver", ("coupling", "impedance_ohm"), ("step", "bits"))
    if receiver.bits is not None and receiver.clip_rms is None:
        raise InputError("receiver.bits needs clip_rms, which sets the converter's full scale.")
    if receiver.load_ohm is not None and receiver.coupling is None and receiver.impedance_ohm is None:
        raise InputError("receiver.load_ohm means nothing without coupling or impedance_ohm. Give that too.")
    if "impulse_chance" in values and receiver.impulse_db is None:
        raise InputError("receiver.impulse_chance means nothing without impulse_db. Give that too.")
    return receiver


def _checked_settings(values: Any) -> dict[str, Any]:
    Settings.from_mapping(TABLE.check(values))
    return dict(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """Targets, jammers and the receiver that sees them. Build one with `from_mapping`, which checks it."""

    version: int = key(SCENE_VERSION, whole(1, SCENE_VERSION))
    description: str = key("", TEXT)
    array: str = key("elan-21l", TEXT)  # a name or a path, used where the user gives no other
    mount: str | None = key(None, one_of("vertical"))  # this and the next are for an array that does not say
    array_height_m: float | None = key(None, between(1e-3, 1e5))
    seed: int = key(0, whole(0, 2**63 - 1))
    pulses: int | None = key(None, whole(1, MOST_PULSES))  # None: without end
    cells: int = key(1, whole(1, MOST_CELLS))
    pulse_rate_hz: float | None = key(None, between(1e-6, 1e12))
    frequency_hz: float | None = key(None, between(1e-3, 1e15))
    range_m: float = key(0.0, between(0, 1e12))  # of cell 0
    cell_m: float | None = key(None, _METRES)
    look: tuple[float, float] | None = key(None, DIRECTION)
    scan: Scan | None = key(None, Check(checked_scan, TABLE.expects, ""))  # noqa: RUF009
    clutter: Clutter | None = key(None, table_of(Clutter, "clutter"))  # noqa: RUF009
    rain: Rain | None = key(None, table_of(Rain, "rain"))  # noqa: RUF009
    platform: Platform | None = key(None, table_of(Platform, "platform"))  # noqa: RUF009
    spikes: Spikes | None = key(None, table_of(Spikes, "spikes"))  # noqa: RUF009
    surface: Surface = key(Surface(), Check(partial(checked_table, Surface, where="surface"), TABLE.expects, ""))  # noqa: RUF009
    frequencies_hz: tuple[float, ...] | None = key(None, Check(_frequencies, "a list of frequencies in hertz", ""))
    burst_pulses: int = key(Settings.dwell, whole(1, MOST_PULSES))  # at each of `frequencies_hz` and `pulse_rates_hz`
    # With these, `pulse_rate_hz` is the mean rate, idle time included.
    pulse_rates_hz: tuple[float, ...] | None = key(None, Check(_frequencies, "a list of pulse rates in hertz", ""))
    idle_s: float = key(0.0, between(0, 1e3))  # after each burst
    latitude_deg: float | None = key(None, between(-90, 90))  # these four are for an array that does not say
    longitude_deg: float | None = key(None, between(-180, 180))
    altitude_m: float | None = key(None, between(-1e3, 1e7))
    heading_deg: float | None = key(None, DEGREES)
    snr_db: float = key(10.0, DECIBELS)
    noise_power: float = key(1.0, between(1e-24, 1e24))
    noise: bool = key(True, SWITCH)
    targets: tuple[Emitter, ...] = key((), _emitters("targets"))
    jammers: tuple[Emitter, ...] = key((), _emitters("jammers"))
    receiver: Receiver = key(Receiver(), Check(_checked_receiver, TABLE.expects, ""))  # noqa: RUF009
    # The processing settings that suit the scene. Whatever the user sets goes before them.
    settings: dict[str, Any] = field(
        default_factory=dict, metadata={"rule": Check(_checked_settings, TABLE.expects, "")}
    )

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Scene":
        check_version(values.get("version", SCENE_VERSION), SCENE_VERSION, "The scene")
        scene = checked_table(cls, values)
        refuse_both(scene, "The scene", ("look", "scan"))
        if "range_m" in values and scene.cell_m is None:
            raise InputError("range_m is that of cell 0, and means nothing without cell_m. Give that too.")
        if scene.frequencies_hz and not all(
            0.5 <= (scene.frequency_hz or 0) / each <= 2 for each in scene.frequencies_hz
        ):
            raise InputError("frequencies_hz needs a frequency_hz, for the array, within a factor of 2 of them all.")
        if "burst_pulses" in values and not (scene.frequencies_hz or scene.pulse_rates_hz):
            raise InputError("burst_pulses means nothing without frequencies_hz or pulse_rates_hz. Give that too.")
        low = [emitter for emitter in (*scene.targets, *scene.jammers) if emitter.reflection]
        if "surface" in values and not low:
            raise InputError("surface means nothing without a target that has a reflection. Give one.")
        if (scene.surface.tide_m or scene.surface.roughness_m) and all(each.height_m is None for each in low):
            raise InputError("surface.tide_m and roughness_m need a target with a height_m. Or give surface.scatter.")
        scene = scene._with_mean_rate()
        scene._check_sky()
        for kind, emitters in (("targets", scene.targets), ("jammers", scene.jammers)):
            for number, emitter in enumerate(emitters, 1):
                scene._check_emitter(emitter, f"{kind}.{number}")
        return scene

    @property
    def cell_ranges_m(self) -> np.ndarray | None:
        return None if self.cell_m is None else self.range_m + self.cell_m * np.arange(self.cells)

    def mounted(self, array: Array) -> Array:
        """The array as the scene stands it up. Its own keys go first, and only a line is put on end."""
        if self.mount and array.is_line and array.mount == "upright":
            array = replace(array, mount=self.mount)
        if self.array_height_m and array.height_m is None:
            array = replace(array, height_m=self.array_height_m)
        if (self.latitude_deg, self.longitude_deg, self.altitude_m) != (None,) * 3 and array.latitude_deg is None:
            site: dict[str, Any] = {"latitude_deg": self.latitude_deg, "longitude_deg": self.longitude_deg}
            array = replace(array, **site, altitude_m=self.altitude_m)
        if self.heading_deg is not None and array.heading_deg is None:
            array = replace(array, heading_deg=self.heading_deg)
        return array

    def rates_at(self, pulses: ArrayLike) -> np.ndarray:
        """(...) in hertz, for a scene with `pulse_rates_hz`."""
        rates_hz = np.array(self.pulse_rates_hz)
        return rates_hz[np.asarray(pulses, np.int64) // self.burst_pulses % len(rates_hz)]

    def times_s(self, pulses: ArrayLike) -> np.ndarray:
        """(...) when the pulses are sent, for a scene with `pulse_rates_hz`."""
        starts_s = np.append(0, np.cumsum(self.burst_pulses / np.array(self.pulse_rates_hz) + self.idle_s))
        burst, within = np.divmod(np.asarray(pulses), self.burst_pulses)
        rounds, place = np.divmod(burst.astype(np.int64), len(starts_s) - 1)
        return rounds * starts_s[-1] + starts_s[place] + within / self.rates_at(pulses)

    def ticks(self, pulses: ArrayLike) -> np.ndarray:
        """(...) their times in units of 1 / `pulse_rate_hz`, by which everything moves."""
        return np.asarray(pulses) if self.pulse_rates_hz is None else self.times_s(pulses) * self.pulse_rate_hz

    def folded(self, ranges_m: np.ndarray, pulses: ArrayLike) -> np.ndarray:
        """Where echoes show. With `pulse_rates_hz`, one may come back after later pulses have left."""
        return ranges_m if self.pulse_rates_hz is None else ranges_m % (SPEED_OF_LIGHT_MPS / 2 / self.rates_at(pulses))

    def _with_mean_rate(self) -> "Scene":
        if self.pulse_rates_hz is None:
            if self.idle_s:
                raise InputError("idle_s means nothing without pulse_rates_hz. Give that too, with one rate or more.")
            return self
        refuse_both(self, "The scene", ("pulse_rate_hz", "pulse_rates_hz"))
        farthest_m = SPEED_OF_LIGHT_MPS / 2 / max(self.pulse_rates_hz)
        if self.cell_ranges_m is not None and self.cell_ranges_m[-1] > farthest_m:
            raise InputError(
                f"At the highest of pulse_rates_hz the cells must end by {farthest_m:,.0f} m. Lower cells."
            )
        pulses = self.burst_pulses * len(self.pulse_rates_hz)
        return replace(self, pulse_rate_hz=pulses / float(self.times_s(pulses)))

    def _check_sky(self) -> None:
        for where, table in (("clutter", self.clutter), ("rain", self.rain)):
            if table is not None:
                self._check_cells(table.cells, where)
                if table.spread_hz and not table.spread_hz <= 0.2 * min(
                    self.pulse_rates_hz or [self.pulse_rate_hz or 0]
                ):
                    raise InputError(
                        f"{where}.spread_hz needs a pulse_rate_hz five times as large. Or give spread_cycles."
                    )
        if self.rain and self.rain.doppler_hz is not None and not self.pulse_rate_hz:
            raise InputError("rain.doppler_hz needs the scene's pulse_rate_hz. Or give doppler_cycles, per pulse.")
        if self.platform and not self.clutter:
            raise InputError("platform moves the radar over its clutter. Add a [clutter] table.")
        if (self.platform or (self.rain and self.rain.velocity_mps)) and not (self.pulse_rate_hz and self.frequency_hz):
            where = "platform.speed_mps" if self.platform else "rain.velocity_mps"
            raise InputError(f"{where} needs the scene's pulse_rate_hz and frequency_hz. Give both.")

    def frequencies_at(self, pulses: ArrayLike) -> np.ndarray | None:
        """(...) in hertz, for an agile radar."""
        if self.frequencies_hz is None:
            return None
        return np.array(self.frequencies_hz)[
            np.asarray(pulses, np.int64) // self.burst_pulses % len(self.frequencies_hz)
        ]

    def _check_cells(self, cells: tuple[int, ...] | None, where: str) -> None:
        if cells is not None and cells[-1] >= self.cells:
            raise InputError(
                f"{where}.cells names cell {cells[-1]}, but the scene's cells run from 0 to {self.cells - 1}. "
                "Raise the scene's cells."
            )

    def _check_emitter(self, emitter: Emitter, where: str) -> None:
        if emitter.doppler_hz is not None and self.pulse_rate_hz is None:
            raise InputError(f"{where}.doppler_hz needs the scene's pulse_rate_hz. Or give doppler_cycles, per pulse.")
        self._check_cells(emitter.cells, where)
        if (emitter.velocity_mps or emitter.climb_mps or any(emitter.cross_mps)) and self.pulse_rate_hz is None:
            raise InputError(f"{where} has a speed, which needs the scene's pulse_rate_hz. Give that too.")
        if emitter.range_m is not None and self.cell_m is not None and (emitter.cells or emitter.every > 1):
            raise InputError(
                f"{where}.range_m and the scene's cell_m already say which cell it is in. Leave out cells."
            )
        if where.startswith("jammers") and emitter.snr_db is None:
            raise InputError(f"{where}.snr_db is missing. Give the jammer's power over the noise.")
