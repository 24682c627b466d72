"""One entry of a track. The keys are the same in Python, msgpack and JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

TRACK_VERSION = 1
STATES = ("new", "seen", "coasting", "ended")


@dataclass(frozen=True, kw_only=True)
class TrackState:
    """A track at one visit of the beam, or at its end. What cannot be known is None."""

    version: int = TRACK_VERSION
    stream: str
    sequence: int | None = field(default=None, compare=False)  # counts an endpoint's entries; None off the wire
    track: int  # as in the reports' targets
    run: int | None = None  # their `track_run`
    state: str  # new, seen, coasting or ended
    first_pulse: int  # of the dwell that the entry is about
    time_ns: int | None = None  # Unix time of that pulse
    born_pulse: int | None = None  # the `first_pulse` of its first entry
    cell: int | None = None  # in which it was last seen
    count: int = 1  # of the targets in it: over 1 for a formation
    extent_m: float | None = None  # with `object_size_m`: the largest distance between its echoes
    snr_db: float | None = None
    u: float  # as the array stands in this dwell
    v: float | None = None
    sigma_u: float
    sigma_v: float | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    bearing_deg: float | None = None
    sigma_bearing_deg: float | None = None  # also of the azimuth
    sigma_elevation_deg: float | None = None
    range_m: float | None = None
    sigma_range_m: float | None = None
    velocity_mps: float | None = None  # the rate of the range, positive away
    sigma_velocity_mps: float | None = None
    x_m: float | None = None  # from the array: east, or with no heading to the right
    y_m: float | None = None  # north, or forward
    z_m: float | None = None  # up
    velocity_east_mps: float | None = None  # over the ground, along x
    velocity_north_mps: float | None = None
    velocity_up_mps: float | None = None
    # Of those among x, y, z and the three velocities that are not None, in that order, as a list of rows.
    covariance: list[list[float]] | None = None
    latitude_deg: float | None = None  # on WGS 84
    longitude_deg: float | None = None
    altitude_m: float | None = None
    height_m: float | None = None  # over the surface
    sigma_height_m: float | None = None
    spread_u: float | None = None  # of a formation: the RMS distance of its targets from their centre
    spread_v: float | None = None
    site_latitude_deg: float | None = None  # of the array
    site_longitude_deg: float | None = None
    site_altitude_m: float | None = None
    frequency_hz: float | None = None  # where the pulses stated it
    flags: list[str] = field(default_factory=list)  # of the report in which it was last seen

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "TrackState":
        """An entry from its JSON or msgpack form. Unknown keys are ignored."""
        return cls(**{key: values[key] for key in TRACK_KEYS if key in values})

    def to_dict(self) -> dict[str, Any]:
        """The JSON and msgpack form."""
        return dict(vars(self))


TRACK_KEYS = tuple(declared.name for declared in fields(TrackState))
