"""An antenna array and its steering model."""

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays import named
from subbeam.arrays.mounting import Mounting, into_plane, on_end
from subbeam.core.checks import checked_value, one_of
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_CHANNELS

BEAMWIDTH_TIMES_APERTURE = 0.887
_FLAT_WAVELENGTHS = 1e-6
# Searches and grating lobes reach 2 beyond a look, which is itself within 1. More than this was meant as degrees.
_MOST_COSINE = 4.0
_REFERENCE = one_of("centre", "origin")


def _numbers(name: str, values: Any, dtype: type, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A read-only copy of finite numbers."""
    try:
        if dtype is not complex and np.iscomplexobj(values):
            raise TypeError
        numbers: np.ndarray = np.array(values, dtype=dtype)
    except (TypeError, ValueError):
        raise InputError(f"The array's {name} must be {'' if dtype is complex else 'real '}numbers.") from None
    if shape is not None and numbers.shape != shape:
        raise InputError(f"The array's {name} must have shape {shape}, to match its channels, not {numbers.shape}.")
    if not np.isfinite(numbers).all():
        raise InputError(f"The array's {name} hold NaN or infinity. Give finite numbers.")
    numbers.flags.writeable = False
    return numbers


def _points(name: str, values: Any) -> np.ndarray:
    points = _numbers(name, values, float)
    if points.ndim == 1 or points.shape[1:] == (1,):
        return _numbers(name, np.column_stack([points, np.zeros(len(points))]), float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(
            f"The array's {name} must have shape (N,), (N, 2) or (N, 3), in wavelengths, not {points.shape}."
        )
    return points


def _placed(positions: Any, elements: Any, stated: Mounting) -> tuple[np.ndarray, np.ndarray | None, Mounting]:
    """The positions and the elements in the array's own plane, and how that plane lies."""
    points = _points("positions", positions)
    element_points = None if elements is None else _points("elements", elements)
    if not 2 <= len(points) <= MOST_CHANNELS:
        raise InputError(f"An array needs from 2 to {MOST_CHANNELS} channels, not {len(points)}.")
    given = [points] if element_points is None else [points, element_points]
    if stated.mount == "vertical" or any(each.shape[1] == 3 for each in given):
        joined = np.concatenate([np.pad(each, [(0, 0), (0, 3 - each.shape[1])]) for each in given])
        flat, stated = (on_end(joined), stated) if stated.mount == "vertical" else into_plane(joined, stated)
        flat = _numbers("positions", flat, float)
        return flat[: len(points)], None if element_points is None else flat[len(points) :], stated
    if stated.mount == "level" and stated.tilt_deg:
        raise InputError("tilt_deg leans an upright array. For a sloping one, give positions in three columns.")
    return points, element_points, stated


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Array:
    """A line or planar array.

    Channel k answers a unit target at direction cosines (u, v) with exp(phase_sign j 2 pi (x_k u + y_k v)).
    That ideal response is multiplied by `coupling` and then by `gains`. Channels count from 0.

    Args:
        positions: (channels,) or (channels, 2) in wavelengths. For subarrays, their phase centres. Three columns are
            east, north and up; they must lie in one plane, which gives the mounting, and are kept as x and y in it.
        name: Shown to people.
        phase_sign: -1, or +1 for recordings made with the opposite convention.
        frequency_hz: The frequency at which `positions` are in wavelengths, if known.
        elements: (elements, 2) in wavelengths, where each channel is a sum of several elements.
        element_channels: (elements,) the channel that each element feeds.
        gains: (channels,) complex gain of each channel: the fault, not its correction.
        coupling: (channels, channels) complex.
        noise_powers: (channels,) relative noise power of each channel.
        dead_channels: Channels to leave out.
        accuracy_db: Error power that calibration left, relative to the signal.
        transmitters: (channels, 2) in wavelengths: for a MIMO array, where each channel's transmitter stands. Its
            position is the sum of that and its receiver's. This matters only for targets nearer than 2 D^2.
        mount: `upright`, the default, has x to the right and y up. `level` has x to the right and y forward.
            `vertical` is a line on end, with x up: u is the sine of the elevation, and there is no azimuth.
        heading_deg: The compass direction of forward. Without it, a level array gives bearings from forward, and an
            upright one gives none.
        tilt_deg: How far an upright planar array leans back.
        height_m: Of its centre, over the sea or the ground.
        latitude_deg: Where it stands, on WGS 84, as is `longitude_deg`.
        altitude_m: Of its centre, over the WGS 84 ellipsoid.
        delays_s: (channels,) each channel's delay. `gains` then hold at `frequency_hz`, and turn with the frequency.
        phase_reference: For subarrays, the point whose phase each channel has at `look`: `centre`, the default, for
            its own position; `origin`, where all channels are then in phase; or (channels, 2) in wavelengths.
    """

    positions: np.ndarray
    _: KW_ONLY
    name: str
    phase_sign: int
    frequency_hz: float | None
    elements: np.ndarray | None
    element_channels: np.ndarray | None
    gains: np.ndarray | None
    coupling: np.ndarray | None
    noise_powers: np.ndarray | None
    dead_channels: tuple[int, ...]
    accuracy_db: float | None
    transmitters: np.ndarray | None
    mount: str
    heading_deg: float | None
    tilt_deg: float
    height_m: float | None
    latitude_deg: float | None
    longitude_deg: float | None
    altitude_m: float | None
    delays_s: np.ndarray | None
    phase_reference: np.ndarray | None

    def __init__(
        self,
        positions: ArrayLike,
        *,
        name: str = "array",
        phase_sign: int = -1,
        frequency_hz: float | None = None,
        elements: ArrayLike | None = None,
        element_channels: ArrayLike | None = None,
        gains: ArrayLike | None = None,
        coupling: ArrayLike | None = None,
        noise_powers: ArrayLike | None = None,
        dead_channels: ArrayLike = (),
        accuracy_db: float | None = None,
        transmitters: ArrayLike | None = None,
        mount: str | None = None,
        heading_deg: float | None = None,
        tilt_deg: float = 0.0,
        height_m: float | None = None,
        latitude_deg: float | None = None,
        longitude_deg: float | None = None,
        altitude_m: float | None = None,
        delays_s: ArrayLike | None = None,
        phase_reference: ArrayLike | None = None,
    ) -> None:
        stated = Mounting(mount, heading_deg, tilt_deg, height_m, latitude_deg, longitude_deg, altitude_m).checked()
        points, element_points, mounting = _placed(positions, elements, stated)
        channels = len(points)

        def optional(label: str, values: Any, dtype: type, *shape: int) -> Any:
            return None if values is None else _numbers(label, values, dtype, shape)[()]

        if (element_points is None) != (element_channels is None):
            raise InputError("Subarrays need both elements and element_channels.")
        if isinstance(phase_reference, str):
            word = checked_value("phase_reference", _REFERENCE, phase_reference.lower().replace("center", "centre"))
            phase_reference = np.zeros((channels, 2)) if word == "origin" else None

        def each_channel(label: str, values: Any) -> Any:
            return None if values is None else optional(label, _points(label, values), float, channels, 2)

        vars(self).update(
            positions=points,
            name=str(name),
            phase_sign=phase_sign,
            frequency_hz=optional("frequency_hz", frequency_hz, float),
            elements=element_points,
            element_channels=None
            if element_points is None
            else optional("element_channels", element_channels, int, len(element_points)),
            gains=optional("gains", gains, complex, channels),
            coupling=optional("coupling", coupling, complex, channels, channels),
            noise_powers=optional("noise_powers", noise_powers, float, channels),
            dead_channels=tuple(np.unique(_numbers("dead_channels", dead_channels, int)).tolist()),
            accuracy_db=optional("accuracy_db", accuracy_db, float),
            transmitters=each_channel("transmitters", transmitters),
            delays_s=optional("delays_s", delays_s, float, channels),
            phase_reference=each_channel("phase_reference", phase_reference),
            **mounting._replace(mount=mounting.mount or "upright")._asdict(),
        )
        self._check_channels()
        self._check_geometry()

    def _check_channels(self) -> None:
        if self.phase_sign not in (-1, 1):
            raise InputError(f"phase_sign must be -1 or 1, not {self.phase_sign!r}.")
        if self.frequency_hz is not None and self.frequency_hz <= 0:
            raise InputError(f"frequency_hz must be above 0, not {self.frequency_hz:g}.")
        if self.delays_s is not None and self.frequency_hz is None:
            raise InputError("delays_s needs frequency_hz, the frequency at which the gains hold.")
        if self.delays_s is not None and np.abs(self.delays_s).max() > 1e-3:
            raise InputError("delays_s are in seconds, and these are over a millisecond. Write 2 ns as 2e-9.")
        if self.phase_reference is not None and self.elements is None:
            raise InputError("phase_reference is for subarrays. Give elements and element_channels, or leave it out.")
        if self.accuracy_db is not None and self.accuracy_db >= 0:
            raise InputError(f"accuracy_db is an error relative to the signal, so below 0, not {self.accuracy_db:g}.")
        if self.noise_powers is not None and (self.noise_powers <= 0).any():
            raise InputError("Every one of noise_powers must be above 0. List a silent channel in dead_channels.")
        if self.gains is not None and not self.gains.any():
            raise InputError("The array's gains are all 0, so it would see nothing.")
        if any(not 0 <= channel < self.channels for channel in self.dead_channels):
            raise InputError(f"dead_channels count from 0 to {self.channels - 1}, not {list(self.dead_channels)}.")
        if self.channels - len(self.dead_channels) < 2:
            raise InputError("dead_channels leave fewer than 2 channels, which cannot give a direction.")
        if self.element_channels is not None and set(self.element_channels.tolist()) != set(range(self.channels)):
            raise InputError(f"element_channels must use each channel from 0 to {self.channels - 1}, and no other.")

    def _check_geometry(self) -> None:
        spreads = np.linalg.svd(self.positions - self.positions.mean(axis=0), compute_uv=False)
        if spreads[0] < _FLAT_WAVELENGTHS:
            raise InputError(
                "All the array's positions are the same point, in wavelengths. Check their unit, and that the "
                "frequency is in hertz, such as 433e6."
            )
        if not self.is_line and spreads[1] < 1e-4 * spreads[0]:
            raise InputError(
                "The array's positions lie on a line that is not along x. Give each one's distance along that line "
                'as x; u is then measured along it. If it stands on end, give mount = "vertical".'
            )
        if self.is_line and self.tilt_deg:
            raise InputError(
                "tilt_deg leans a planar array back, and cannot apply to a line. Leave it out. For a line on end, "
                'give mount = "vertical".'
            )

    @classmethod
    def named(cls, name: str) -> "Array":
        """`elan-<k>l`, `elan-6`, `elan-25`, `elan-29`, `elan-39`, `elan-192` or `elra`."""
        return cls(**named.layout(name, MOST_CHANNELS))

    @property
    def channels(self) -> int:
        return len(self.positions)

    @cached_property
    def is_line(self) -> bool:
        """Whether the channels lie along x, so that the array sees u only."""
        return bool(np.ptp(self.positions[:, 1]) < _FLAT_WAVELENGTHS)

    @property
    def mounting(self) -> Mounting:
        return Mounting._make(getattr(self, key) for key in Mounting._fields)

    @property
    def has_bearings(self) -> bool:
        """Whether its targets have a `bearing_deg`."""
        return self.mount == "level" or (self.heading_deg is not None and self.mount != "vertical")

    @property
    def sees_elevation(self) -> bool:
        """Whether it tells above the horizon from below: a line on end, or a plane that does not lie flat."""
        return self.mount == "vertical" or (self.mount == "upright" and not self.is_line and abs(self.tilt_deg) < 90)

    @cached_property
    def beamwidth(self) -> float:
        """0.887 over the aperture in wavelengths, in direction cosines."""
        points = self.positions if self.elements is None else self.elements
        if self.is_line:
            return BEAMWIDTH_TIMES_APERTURE / float(np.ptp(points[:, 0]))
        return BEAMWIDTH_TIMES_APERTURE / named.diameter(points)

    def steering(self, u: ArrayLike, v: ArrayLike = 0.0, *, look: ArrayLike = (0.0, 0.0)) -> np.ndarray:
        """The response, shape (..., channels), to unit targets at direction cosines `u` and `v` of shape (...).

        Subarrays are steered to `look`, each about its `phase_reference`, and have unit gain there.
        """
        directions = np.stack(np.broadcast_arrays(np.asarray(u, float), np.asarray(v, float)), axis=-1)
        largest = np.abs(directions).max(initial=0.0)
        if largest > _MOST_COSINE and largest > 1 + 2 * self.beamwidth:
            raise InputError(
                f"steering takes direction cosines, from -1 to 1, and {largest:g} looks like degrees. "
                "Give u = sin(azimuth) cos(elevation) and v = sin(elevation), as in np.sin(np.radians(30))."
            )
        turn = self.phase_sign * 2j * np.pi
        response = np.exp(turn * directions @ self.positions.T)
        if self.elements is not None and self.element_channels is not None:
            offsets = self.elements - self.positions[self.element_channels]
            membership = self.element_channels[:, None] == np.arange(self.channels)
            off_look = directions - np.asarray(look, float)
            response = response * (np.exp(turn * off_look @ offsets.T) @ (membership / membership.sum(axis=0)))
        if self.phase_reference is not None:
            response = response * self.look_phases(look)
        if self.coupling is not None:
            response = response @ self.coupling.T
        if self.gains is not None:
            response = response * self.gains
        response[..., list(self.dead_channels)] = 0
        return response

    def look_phases(self, look: ArrayLike) -> np.ndarray:
        """(..., channels): the factor that `phase_reference` puts on each subarray when steered to (..., 1 or 2)."""
        look = np.atleast_1d(np.asarray(look, float))
        shifts = 0 * self.positions if self.phase_reference is None else self.phase_reference - self.positions
        return np.exp(self.phase_sign * 2j * np.pi * look @ shifts[:, : look.shape[-1]].T)

    def at_frequency(self, frequency_hz: float) -> "Array":
        """The same hardware, for a signal at another frequency."""
        if self.frequency_hz is None:
            raise InputError(
                f"{self.name} is given in wavelengths only, so it cannot be moved to another frequency. "
                "State its frequency_hz in an array file."
            )
        ratio = frequency_hz / self.frequency_hz
        lengths = {key: getattr(self, key) for key in ("positions", "elements", "transmitters", "phase_reference")}
        changed = {key: points * ratio for key, points in lengths.items() if points is not None}
        if self.delays_s is not None:
            turns = np.exp(-self.phase_sign * 2j * np.pi * (frequency_hz - self.frequency_hz) * self.delays_s)
            changed["gains"] = turns if self.gains is None else self.gains * turns
        return replace(self, frequency_hz=frequency_hz, **changed)

    def tuned(self, frequency_hz: float | None) -> "Array":
        """As `at_frequency`, but the same object each time, and this array itself if either frequency is unknown."""
        if not frequency_hz or self.frequency_hz in (None, frequency_hz):
            return self
        return _at_frequency(self, frequency_hz)

    def __repr__(self) -> str:
        shape = "line" if self.is_line else "planar"
        return f"<Array {self.name!r}: {shape}, {self.channels} channels, beamwidth {self.beamwidth:.4g}>"


_at_frequency = lru_cache(maxsize=16)(Array.at_frequency)


def with_stored_tilt(array: Array, tilt_deg: Any, where: object) -> Array:
    """`array` with the tilt that a file of ours holds. Earlier releases saved one with a line too, and ignored it."""
    if not array.is_line:
        return replace(array, tilt_deg=tilt_deg) if tilt_deg is not None else array
    if tilt_deg is not None and np.any(tilt_deg):
        warnings.warn(
            f'{where}: tilt_deg cannot apply to a line, and is left out. For a line on end, give mount = "vertical".',
            stacklevel=2,
        )
    return array
