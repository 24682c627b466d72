"""One decision about one cell. The keys are the same in Python, msgpack and JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

REPORT_VERSION = 1


def _known(cls: type, values: Mapping[str, Any]) -> dict[str, Any]:
    return {declared.name: values[declared.name] for declared in fields(cls) if declared.name in values}


@dataclass(frozen=True, kw_only=True)
class Target:
    """A direction with its error bars. On a line array, whatever concerns v or elevation is None."""

    u: float  # along the array's x: sin(azimuth) cos(elevation)
    v: float | None = None  # along its y: sin(elevation) if it stands upright
    azimuth_deg: float | None = None  # None for a line on end
    elevation_deg: float | None = None
    sigma_u: float  # one standard deviation
    sigma_v: float | None = None
    correlation_uv: float | None = None  # of the errors in u and v
    snr_db: float  # this target's power over the noise, in one channel and one pulse
    track: int | None = None  # unique in the stream; None, like the keys below, until the track is confirmed
    track_u: float | None = None  # smoothed over the dwells so far
    track_v: float | None = None
    track_sigma_u: float | None = None
    track_sigma_v: float | None = None
    track_rate_u: float | None = None  # change of u from one pulse to the next
    track_rate_v: float | None = None
    track_sigma_rate_u: float | None = None
    track_sigma_rate_v: float | None = None
    bearing_deg: float | None = None  # clockwise from north; None for an upright array with no heading
    sigma_bearing_deg: float | None = None
    x_m: float | None = None  # east, or with no heading to the right; None, like y and z, without a range
    y_m: float | None = None  # north, or forward
    z_m: float | None = None  # up
    track_range_m: float | None = None
    track_velocity_mps: float | None = None
    track_bearing_deg: float | None = None
    reflection: float | None = None  # with `multipath`: the size of the image over that of the direct ray
    height_m: float | None = None  # over the surface, on an earth of 4/3 the radius
    track_height_m: float | None = None
    track_sigma_height_m: float | None = None
    latitude_deg: float | None = None  # on WGS 84; None without a site, a heading and a range
    longitude_deg: float | None = None
    altitude_m: float | None = None
    track_count: int | None = None  # how many targets the track's dwells together show in this one
    track_spread_u: float | None = None  # their RMS distance from their centre
    track_spread_v: float | None = None
    track_sigma_range_m: float | None = None
    track_sigma_velocity_mps: float | None = None
    track_run: int | None = None  # tells this run's tracks from those of another with the same `stream`
    monopulse_height_m: float | None = None  # with `multipath`: what an ordinary beam at the horizon would say


@dataclass(frozen=True, kw_only=True)
class Report:
    """How many targets one cell held during one dwell, and where."""

    version: int = REPORT_VERSION
    stream: str
    sequence: int | None = field(default=None, compare=False)  # counts an endpoint's reports; None off the wire
    cell: int
    first_pulse: int
    pulses: int  # received, the bad ones included
    bad_pulses: int = 0  # left out for a NaN or infinite sample
    time_ns: int | None = None  # Unix time of the first pulse
    range_m: float | None = None
    velocity_mps: float | None = None
    count: int
    targets: list[Target]  # in order of u
    noise_power: float  # in one channel
    misfit_db: float  # energy that the targets leave unexplained, over the total
    statistics: list[float] = field(default_factory=list)  # entry m: the evidence for more than m targets
    thresholds: list[float] = field(default_factory=list)  # what each of them had to exceed
    dead_channels: list[int] = field(default_factory=list)
    clipping_channels: list[int] = field(default_factory=list)
    flags: list[str]
    doppler_hz: float | None = None  # of the echo
    sigma_range_m: float | None = None  # one standard deviation
    sigma_velocity_mps: float | None = None
    frequency_hz: float | None = None  # where the pulses stated it
    heading_deg: float | None = None  # of the array, in the middle of the dwell, where the pulses stated it
    site_latitude_deg: float | None = None  # of the array
    site_longitude_deg: float | None = None
    site_altitude_m: float | None = None

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Report":
        """A report from its JSON or msgpack form. Unknown keys are ignored."""
        targets = [Target(**_known(Target, target)) for target in values["targets"]]
        return cls(**{**_known(cls, values), "targets": targets})

    def to_dict(self) -> dict[str, Any]:
        """The JSON and msgpack form."""
        return {**vars(self), "targets": [dict(vars(target)) for target in self.targets]}
