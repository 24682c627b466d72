"""The processing settings, declared once for Python, the flags and the configuration file."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from subbeam.core.band import BAND, BandPlan, band_plan, snapshots_in
from subbeam.core.checks import (
    CELLS,
    DIRECTION,
    POSITIVE,
    SNAPSHOTS,
    SWITCH,
    between,
    check_fields,
    check_names,
    key,
    one_of,
    whole,
)
from subbeam.core.errors import InputError

MOST_TARGETS = 8
MOST_FOLDS = 127  # of a range or a speed, that a track keeps apart
LIGHT_MPS = 299_792_458.0
# `classic` sets its gain on this many pulses before its first step.
GAIN_PULSES = 3
FEWEST_FILTERED_PULSES = 4
# With Q the energy left: grad Q cut to length, grad Q, grad Q / Q, grad Q / (1 + Q^2), and grad Q at unit length.
CORRECTIONS = ("cut", "plain", "relative", "damped", "unit")
_ONLY_FOR = {
    **dict.fromkeys(("coherent", "memory", "doppler", "multipath"), ("newton",)),
    **dict.fromkeys(("test", "steps"), ("classic", "grid")),
    **dict.fromkeys(("correction", "cut", "gain", "difference_beam"), ("classic",)),
    "grid_step_bw": ("grid",),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """Checked processing settings. Each field's metadata holds its `rule` and its `meaning`."""

    dwell: int = key(20, whole(1, 1_000_000), "Pulses behind one decision.")
    alpha: float = key(0.05, between(1e-9, 0.5), "Chance of counting too many when there is a target.")
    false_alarm: float = key(1e-4, between(1e-12, 0.5), "Chance of a target in an empty cell.")
    method: str = key("newton", one_of("newton", "classic", "grid"), "How directions are fitted and counted.")
    max_targets: int | None = key(
        None, whole(1, MOST_TARGETS), "Most targets in one cell. Default: 4, or what the array allows."
    )
    noise_power: float | None = key(None, POSITIVE, "Noise power in one channel. Default: measured.")
    look: tuple[float, float] | None = key(
        None, DIRECTION, "Centre of the search, in direction cosines. Default: the feed's look, or broadside."
    )
    search_radius: float | None = key(
        None, POSITIVE, "Radius of the search, in direction cosines. Default: all that is seen without ambiguity."
    )
    interference: Any = key(None, SNAPSHOTS, "Target-free snapshots, from which jammers are whitened.")  # noqa: RUF009
    interference_cells: tuple[int, ...] | None = key(
        None, CELLS, "Target-free cells, from which whitening is learned as the stream goes."
    )
    coherent: bool = key(
        False, SWITCH, "newton: add the pulses in phase, for steady echoes with one unknown Doppler frequency."
    )
    memory: int = key(0, whole(0, 100_000_000), "newton: pulses that the fit remembers across dwells. 0 is off.")
    test: str = key(
        "chi-square", one_of("chi-square", "normal", "coloured", "mean"), "classic and grid: the sequential test."
    )
    test_pulses: int = key(3, whole(1, 1_000_000), "classic and grid: pulses kept aside for the test.")
    steps: int | None = key(
        None, whole(1, 1_000_000), "classic and grid: pulses to track or search. Default: all that the dwell leaves."
    )
    correction: str = key("cut", one_of(*CORRECTIONS), "classic: the correction vector.")
    cut: bool = key(False, SWITCH, "classic: also cut the relative or damped correction to length.")
    gain: float | None = key(
        None, POSITIVE, "classic: the gain, in half beamwidths. Default: 0.9 on a line array, 1.8 on a planar one."
    )
    difference_beam: str = key("linear", one_of("linear", "sign"), "classic: the difference beam's weights.")
    grid_step_bw: float = key(1 / 6, between(0.005, 0.5), "grid: distance between its beams, in beamwidths.")
    tracks: bool = key(True, SWITCH, "Follow targets from dwell to dwell.")
    coast_dwells: int = key(10, whole(0, 1_000_000), "Dwells that a track survives without its target.")
    threads: int = key(1, whole(1, 256), "Threads that share the cells of a block.")
    remove_static: bool = key(
        False, SWITCH, "Take out what stands still or drifts slowly: clutter, leakage, DC offset."
    )
    doppler: bool = key(False, SWITCH, "Find echoes in range and Doppler first, and give one report for each.")
    replica: Any = key(  # noqa: RUF009
        None, SNAPSHOTS, "The transmitted pulse's samples. The cells are then fast time, and compressed."
    )
    self_calibrate: bool = key(False, SWITCH, "Learn the channels' gains and phases from the targets that pass by.")
    band_hz: tuple[float, float] | None = key(
        None, BAND, "Use only this band, given from the centre frequency. dwell then counts the samples that are left."
    )
    dwell_s: float | None = key(None, between(1e-9, 1e6), "Seconds behind one decision, in place of dwell.")
    max_range_m: float | None = key(
        None,
        between(1e-3, 1e9),
        "Echoes may come from beyond the next pulse, up to this range. Several pulse rates unfold them.",
    )
    object_size_m: float | None = key(
        None, between(1e-3, 1e6), "Echoes that stay within this distance and travel together share one track."
    )
    multipath: bool = key(
        False, SWITCH, "newton: each target has an image in a level surface under the array. The two are one target."
    )

    def __post_init__(self) -> None:
        check_fields(self)
        self._check_together()

    def _check_together(self) -> None:
        for declared in fields(self):
            methods = _ONLY_FOR.get(declared.name, (self.method,))
            if self.method not in methods and getattr(self, declared.name) != declared.default:
                raise InputError(
                    f"{declared.name} has no effect on method {self.method}. Leave it out, or set method to "
                    f"{' or '.join(methods)}."
                )
        if self.object_size_m and not self.tracks:
            raise InputError("object_size_m gathers echoes on one track, and tracks are off. Leave out one of the two.")
        self._check_filters()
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

    def _check_filters(self) -> None:
        for name in ("doppler", "remove_static"):
            if getattr(self, name) and self.dwell < FEWEST_FILTERED_PULSES and not self.dwell_s:
                raise InputError(
                    f"{name} filters the pulses of a dwell, and {self.dwell} are too few. Set dwell to "
                    f"{FEWEST_FILTERED_PULSES} or more; 16 to 64 is usual."
                )

    def check_timeless(self) -> None:
        """Refuses what needs the order of the pulses, which a covariance has lost."""
        for name in ("coherent", "remove_static", "doppler", "replica", "band_hz", "dwell_s"):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"{name} needs the pulses themselves, and a covariance has lost them. Leave it out.")

    def check_pulses(self, has_ranges: bool, pulse_rate_hz: float | None) -> None:
        """Refuses what needs more than a pulse radar's blocks say."""
        for name in ("max_range_m", "object_size_m"):
            if getattr(self, name) and not has_ranges:
                raise InputError(f"{name} needs the range of each cell, which these pulses do not state. Give range_m.")
        if not self.max_range_m:
            return
        if not pulse_rate_hz:
            raise InputError("max_range_m needs the pulse rate, which these pulses do not state. Give pulse_rate_hz.")
        if self.max_range_m > (farthest_m := MOST_FOLDS * LIGHT_MPS / (2 * pulse_rate_hz)):
            raise InputError(f"max_range_m lies over {MOST_FOLDS} pulses away. Lower it to {farthest_m:.0f}.")

    def band_plan(self, pulse_rate_hz: float | None) -> BandPlan:
        assert self.band_hz is not None
        return band_plan(self.band_hz, pulse_rate_hz, self.dwell, self.dwell_s)

    def dwell_pulses(self, pulse_rate_hz: float | None) -> int:
        """How many of a stream's pulses make one dwell."""
        if self.band_hz:
            return self.band_plan(pulse_rate_hz).dwell_pulses
        if self.dwell_s and not pulse_rate_hz:
            raise InputError("dwell_s needs the pulse rate, which these pulses do not state. Give pulse_rate_hz.")
        return snapshots_in(self.dwell_s, pulse_rate_hz) if self.dwell_s and pulse_rate_hz else self.dwell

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
        check_names(values, cls, "setting")
        return cls(**values)
