"""Turns a scene's tables into single sources, with directions and powers for a given array."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.directions import azimuth_of_bearing, cosines
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.core.errors import InputError
from subbeam.scenes.flights import Flight
from subbeam.scenes.scene import Emitter, Scene
from subbeam.scenes.surface import LowFlight, Scatter


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """One target or jammer, present in each of `cells` with amplitudes drawn apart."""

    emitter: Emitter
    is_jammer: bool
    cells: np.ndarray  # (cells,) int64
    start: np.ndarray  # (2,) direction cosines at pulse 0
    travel: np.ndarray  # (2,) how far it goes before it turns back
    half_width: float  # in direction cosines
    is_disc: bool
    snr: np.ndarray  # (cells,) power over the noise
    phase_rad: float
    doppler_cycles: float  # per pulse
    mirror_axis: int  # 1 on a planar array; 0 on a line array, which is then taken to stand on end
    flight: Flight | None = None
    gates: tuple[float, float] | None = None  # the range of cell 0 and a cell's size, if its range says where it is
    wavelength_m: float | None = None  # at the scene's `frequency_hz`
    scene: Scene
    scatter: Scatter | None = None

    @property
    def moves(self) -> bool:
        flies = self.flight is not None and bool(self.flight.step_m.any() or self.emitter.climb_mps)
        return bool(self.travel.any()) or flies

    def frequency_factors(self, pulses: ArrayLike) -> np.ndarray | float:
        """(...) an agile radar's frequency over the scene's `frequency_hz`."""
        frequencies_hz = self.scene.frequencies_at(pulses)
        return 1.0 if frequencies_hz is None else frequencies_hz / self.scene.frequency_hz

    def ranges_m(self, pulses: ArrayLike) -> np.ndarray:
        assert self.flight is not None
        return self.flight.ranges_m(self.scene.ticks(pulses))

    def ranges_wavelengths(self, pulses: np.ndarray) -> np.ndarray | None:
        """(pulses,) or None for a plane wave."""
        if self.flight is not None and self.wavelength_m is not None:
            return self.ranges_m(pulses) / self.wavelength_m
        return None if self.emitter.range_wavelengths is None else np.full(len(pulses), self.emitter.range_wavelengths)

    def places(self, pulses: ArrayLike) -> np.ndarray:
        """Its range in cells, for a source that has `gates`."""
        assert self.gates is not None
        return (self.scene.folded(self.ranges_m(pulses), pulses) - self.gates[0]) / self.gates[1]

    def cells_at(self, pulse: float) -> np.ndarray:
        return self.cells if self.gates is None else np.rint(self.places([pulse])).astype(np.int64)

    def directions(self, pulses: ArrayLike) -> np.ndarray:
        """(..., 2) at the given pulses. A source travels to and fro, so it stays in view however long the run."""
        if self.flight is not None and not self.travel.any():
            return self.flight.directions(self.scene.ticks(pulses))
        legs = np.asarray(pulses, float) / (self.emitter.travel_pulses or 1)
        return self.start + (1 - np.abs(legs % 2 - 1))[..., None] * self.travel

    def rays(self, pulses: ArrayLike) -> list[tuple[np.ndarray, np.ndarray]]:
        """Directions (..., 2) and complex factor (...) of the direct ray, and of the reflected one if there is one."""
        direct, emitter = self.directions(pulses), self.emitter
        rays = [(direct, np.ones(direct.shape[:-1], complex))]
        if emitter.reflection is None:
            return rays
        if isinstance(self.flight, LowFlight) and self.wavelength_m:
            wavelengths_m = self.wavelength_m / self.frequency_factors(pulses)
            image, factor = self.flight.image(self.scene.ticks(pulses), wavelengths_m, self.scene.surface.roughness_m)
        else:
            above = direct[..., self.mirror_axis] - emitter.horizon
            image = direct.copy()
            image[..., self.mirror_axis] -= 2 * above
            factor = np.exp(-4j * np.pi * emitter.height_wavelengths * self.frequency_factors(pulses) * above)
        factor = factor * emitter.reflection * np.exp(1j * np.radians(emitter.reflection_phase_deg))
        return [*rays, (image, factor if self.scatter is None else factor + self.scatter.at(pulses))]


def _centre(emitter: Emitter, scene: Scene, array: Array) -> np.ndarray:
    (u, v), offset = scene.look or (0.0, 0.0), array.beamwidth * np.array(emitter.offset_bw)
    if emitter.bearing_deg is not None:
        emitter = replace(emitter, azimuth_deg=float(azimuth_of_bearing(array, emitter.bearing_deg)))
    if emitter.height_m is not None:  # only its azimuth counts
        return np.array([0.0 if array.is_line else (emitter.u or np.sin(np.radians(emitter.azimuth_deg or 0))), 0.0])
    if (array.mount != "upright" or array.tilt_deg) and (emitter.azimuth_deg, emitter.elevation_deg) != (None, None):
        if (emitter.u, emitter.v) != (None, None):
            raise InputError(
                "On a level, vertical or tilted array, give a direction in angles or in u and v, not in both."
            )
        return np.array(cosines(array, emitter.azimuth_deg or 0.0, emitter.elevation_deg or 0.0)) + offset
    if emitter.elevation_deg is not None:
        v = np.sin(np.radians(emitter.elevation_deg))
    elif emitter.v is not None:
        v = emitter.v
    if emitter.azimuth_deg is not None:
        u = np.sin(np.radians(emitter.azimuth_deg)) * np.sqrt(1 - v**2)
    elif emitter.u is not None:
        u = emitter.u
    return np.array([u, v]) + offset


def _is_gated(emitter: Emitter, scene: Scene) -> bool:
    return emitter.range_m is not None and scene.cell_m is not None


def _cells(emitter: Emitter, scene: Scene, is_jammer: bool) -> np.ndarray:
    if _is_gated(emitter, scene):
        return np.zeros(1, np.int64)  # for its one amplitude, wherever it flies
    if emitter.cells is not None:
        return np.array(emitter.cells)[:: emitter.every]
    return np.arange(scene.cells if is_jammer or emitter.every > 1 else 1)[:: emitter.every]


def _weights(emitter: Emitter) -> np.ndarray:
    """(count,) the members' powers, as a share of the scene's SNR or against their own."""
    levels_db = (emitter.relative_db or 0.0) + emitter.power_step_db * np.arange(emitter.count)
    return 10 ** (np.clip(levels_db, -300, 300) / 10)


def _members(emitter: Emitter, scene: Scene, array: Array, is_jammer: bool, shared: np.ndarray) -> list[Source]:
    """`shared` is (scene.cells,): in each cell, the weights of the targets that share the scene's SNR."""
    width, cells, weights = array.beamwidth, _cells(emitter, scene, is_jammer), _weights(emitter)
    if emitter.snr_db is None and not _is_gated(emitter, scene):
        snr_per_weight = 10 ** (scene.snr_db / 10) / shared[cells]
    else:
        total = 10 ** ((scene.snr_db + (emitter.relative_db or 0.0) if emitter.snr_db is None else emitter.snr_db) / 10)
        snr_per_weight = np.full(len(cells), total / weights.sum())
    axis_rad = np.radians(emitter.axis_deg)
    step = (emitter.separation_bw or 0.0) * width * np.array([np.cos(axis_rad), np.sin(axis_rad)])
    centre = _centre(emitter, scene, array)
    starts = [centre + (member - (emitter.count - 1) / 2) * step for member in range(emitter.count)]
    steps_m = tuple(speed / (scene.pulse_rate_hz or 1.0) for speed in (emitter.velocity_mps, *emitter.cross_mps))
    flights = [
        None if emitter.range_m is None else Flight.of(start, emitter.range_m, centre, steps_m) for start in starts
    ]
    if emitter.height_m is not None:
        climb_m = emitter.climb_mps / (scene.pulse_rate_hz or 1.0)
        flights = [LowFlight.over(each, emitter.height_m, climb_m, array, scene.surface) for each in flights if each]
        starts = [each.directions(0) for each in flights if each]
    number = next(number for number, each in enumerate((*scene.jammers, *scene.targets)) if each is emitter)
    return [
        Source(
            emitter=emitter,
            is_jammer=is_jammer,
            cells=cells,
            start=start,
            travel=np.array(emitter.travel or width * np.array(emitter.travel_bw or (0.0, 0.0))),
            half_width=emitter.half_width or width * (emitter.half_width_bw or 0.0),
            is_disc=emitter.shape == "disc" or (emitter.shape is None and not array.is_line),
            snr=weights[member] * snr_per_weight,
            phase_rad=np.radians(emitter.phase_deg + member * emitter.phase_step_deg),
            doppler_cycles=emitter.doppler_cycles or (emitter.doppler_hz or 0.0) / (scene.pulse_rate_hz or 1.0),
            mirror_axis=0 if array.is_line else 1,
            flight=flights[member],
            scene=scene,
            scatter=Scatter(scene.surface, (scene.seed, number, member)) if scene.surface.scatter else None,
            gates=(scene.range_m, scene.cell_m) if emitter.range_m and scene.cell_m else None,
            wavelength_m=SPEED_OF_LIGHT_MPS / array.frequency_hz if array.frequency_hz else None,
        )
        for member, start in enumerate(starts)
    ]


def _check_visible(source: Source, where: str) -> None:
    ends = np.concatenate([directions for directions, _ in source.rays([0, source.emitter.travel_pulses or 0])])
    ends = np.vstack([ends, source.start])
    u, v = ends[np.argmax(np.hypot(*ends.T))]
    if np.hypot(u, v) + source.half_width > 1 + 1e-9:
        placing = (
            "u",
            "v",
            "bearing_deg",
            "azimuth_deg",
            "elevation_deg",
            "offset_bw",
            "separation_bw",
            "travel",
            "travel_bw",
        )
        given = [
            name
            for name in (*placing, "half_width", "half_width_bw", "horizon")
            if np.any(getattr(source.emitter, name))
        ]
        raise InputError(
            f"{where} reaches outside the visible region u^2 + v^2 <= 1, about u = {u:.3g}, v = {v:.3g}. "
            f"Change its {' or '.join(given)}."
        )


def _check_count(sources: list[Source], scene: Scene, array: Array) -> None:
    counts = np.zeros(scene.cells, int)
    for source in sources:
        counts[source.cells] += 0 if source.is_jammer or source.gates else len(source.rays(0))
    most = array.channels - len(array.dead_channels) - 1
    if counts.max() > most:
        raise InputError(
            f"targets puts {counts.max()} in cell {counts.argmax()}, and the array {array.name!r} allows at most "
            f"{most}. Remove some, or use an array with more channels."
        )


def place_sources(scene: Scene, array: Array) -> list[Source]:
    """Jammers first, so that they draw the same random numbers whatever the targets are."""
    shared = np.zeros(scene.cells)
    for emitter in scene.targets:
        if emitter.snr_db is None and not _is_gated(emitter, scene):
            shared[_cells(emitter, scene, False)] += _weights(emitter).sum()
    sources = []
    for kind, emitters in (("jammers", scene.jammers), ("targets", scene.targets)):
        for number, emitter in enumerate(emitters, 1):
            has_phase = emitter.velocity_mps or emitter.height_m is not None or not scene.cell_m
            if emitter.range_m is not None and not array.frequency_hz and has_phase:
                raise InputError(
                    f"{kind}.{number}.range_m needs the scene's frequency_hz, to give a phase. Give that too, or "
                    "range_wavelengths for a target that stays where it is."
                )
            for source in _members(emitter, scene, array, kind == "jammers", shared):
                _check_visible(source, f"{kind}.{number}")
                sources.append(source)
    _check_count(sources, scene, array)
    return sources
