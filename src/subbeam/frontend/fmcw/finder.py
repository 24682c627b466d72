"""Finds the echoes in the cubes of one dwell's frames, and gives each its observations and its noise."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS, Sweep
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.aliases import Aliases
from subbeam.frontend.fmcw.cube import FrameCube
from subbeam.frontend.fmcw.focus import Focus, is_wide
from subbeam.frontend.fmcw.ghosts import ImageCanceller, harmonics
from subbeam.frontend.fmcw.ground import STILL_BINS
from subbeam.frontend.fmcw.observations import Group, PeakFilters, noise_levels
from subbeam.frontend.fmcw.peaks import MOST_PEAKS, Peaks, find_peaks, median_power, power_map
from subbeam.frontend.range_doppler.beams import energies

# Rounding errs by 1/6 of a squared step, but may gather in one direction, and add in phase over the loops.
_ROUNDING_POWER, _ROUNDING_POWER_PER_LOOP = 1.5, 0.2
# Both in steps of the converter.
_DITHERING_POWER, _LARGEST_SPUR = 0.6, 0.5
# The error in a fast echo's peak and slope, over its amplitude and the relative sweep. Found on simulated sweeps of
# 1 to 4 GHz, as the least that count one reflector as one.
_PEAK_BLUR, _SLOPE_BLUR = 0.1, 2.0
# A wide array's filters follow so many sources in an echo. Each is this far from the others, has so many times the
# noise, without which its taper would not show, and is not lost in the strongest one's errors.
_MOST_SOURCES, _APART_BW, _CLEAR_SOURCE, _WEAKEST_SOURCE = 4, 3.0, 100.0, 1e-3
# Takes a peak and its slope to the echo as it was early and late in the frame.
_EARLY_AND_LATE = np.array([[1, -1j], [1, 1j]], np.complex64) / np.float32(math.sqrt(2))


@dataclass(frozen=True)
class ChirpEchoes:
    """Each array has one row for each echo, the strongest first."""

    observations: np.ndarray  # (echoes, observations, channels) complex64, as if all transmitters sent at once
    noise_power: np.ndarray  # in one channel of one observation
    range_bin: np.ndarray  # fractional
    doppler_bin: np.ndarray  # fractional and signed, with the alias that fits best
    in_doubt: np.ndarray  # bool: whether another alias fits as well
    may_be_ghost: np.ndarray  # bool: whether it lies and looks as a stronger echo's harmonic would
    cells: np.ndarray
    floor_power: float = 0.0  # the usual noise power, in the same units
    left_out: int = 0  # echoes for which there was no cell
    is_undithered: bool = False  # whether the converter's rounding stands in for the noise

    def take(self, indices: np.ndarray) -> "ChirpEchoes":
        return replace(self, **{key: each[indices] for key, each in vars(self).items() if isinstance(each, np.ndarray)})


class EchoFinder:
    """Cell number = range bin + the number of range bins x the echo's rank in strength at that range.

    Args:
        in_sequence: Give `sweep.pulses` partial sums of each frame's loops, in place of two observations.
        as_plane_waves: Take out the curvature that a wide array sees, for a user that does not model it.
    """

    def __init__(self, sweep: Sweep, array: Array, in_sequence: bool, as_plane_waves: bool) -> None:
        self._as_plane_waves = as_plane_waves
        self._sweep, self._channels, self._beamwidth = sweep, array.channels, array.beamwidth
        self._nearest_bin, self._farthest_bin, reach = sweep.range_limits()
        self.range_bins = math.ceil(reach) + 1  # so that cells keep their numbers whatever the limits on range
        self._has_doppler = sweep.loops >= FEWEST_DOPPLER_LOOPS
        self._ranks = sweep.peaks_per_range if self._has_doppler else 1
        self.cells = self.range_bins * self._ranks
        self.is_in_sequence = in_sequence or not self._has_doppler
        self.observations_per_frame = (sweep.pulses if in_sequence else 2) if self._has_doppler else sweep.loops
        self._relative_sweep = sweep.bandwidth_hz / sweep.frequency_hz if sweep.has_metres else 0.0
        self._aliases = Aliases(array, sweep)
        self._focus = Focus(array, sweep) if is_wide(array, sweep) else None
        self.image = ImageCanceller(sweep.transmitters)

    def no_echoes(self, frames: int) -> ChirpEchoes:
        none = np.zeros(0)
        return ChirpEchoes(
            observations=np.zeros((0, frames * self.observations_per_frame, self._channels), np.complex64),
            noise_power=none,
            range_bin=none,
            doppler_bin=none,
            in_doubt=none.astype(bool),
            may_be_ghost=none.astype(bool),
            cells=none.astype(np.int64),
        )

    def __call__(self, cubes: list[FrameCube], is_rounded: bool) -> ChirpEchoes:
        """The echoes of one dwell. `is_rounded` says whether the samples were whole numbers."""
        spectra = cubes[0].spectra[None] if len(cubes) == 1 else np.stack([cube.spectra for cube in cubes])
        power, distortion = np.add.reduce([cube.power for cube in cubes]), sum(cube.distortion_power for cube in cubes)
        frames, loops, length, channels = spectra.shape
        # A still scene repeats in every loop, so the loops are not counted as separate looks.
        looks, added = frames * channels, spectra.size // power.size
        # Without noise to dither it, the rounding's error gathers into tones.
        floor_power = median_power(power) / added
        is_undithered = is_rounded and floor_power < _DITHERING_POWER
        gain = added * length * len(power) * (hann.MEAN**2 / hann.POWER) ** (1 + self._has_doppler)
        least_power = max(is_undithered * _LARGEST_SPUR**2 * gain, distortion)
        peaks = find_peaks(power, looks, least_power)
        if self._has_doppler and not self._sweep.is_real and self.image.cancel(spectra, peaks, floor_power):
            power = np.add.reduce([power_map(each) for each in spectra])
            peaks = find_peaks(power, looks, least_power)
        wanted, cells, left_out = self._cells_of(peaks)
        if not len(wanted):
            return replace(self.no_echoes(frames), floor_power=floor_power, is_undithered=is_undithered)
        noise = np.maximum(noise_levels(power, peaks, wanted, added), distortion)
        if is_undithered:
            noise = np.maximum(noise, max(_ROUNDING_POWER, _ROUNDING_POWER_PER_LOOP * loops) * added)
        taken, doppler_bins, in_doubt = self._observe(spectra, power.shape, peaks, wanted, noise)
        noise = self._with_blur(taken, noise, peaks.amplitude[wanted], doppler_bins)
        vectors = spectra[0, np.rint(peaks.doppler_bin).astype(int), np.rint(peaks.range_bin).astype(int) % length]
        may_be_ghost = harmonics(vectors, peaks, power.shape, self._sweep.full_scale * math.sqrt(gain))
        may_be_ghost[1:] |= peaks.amplitude[1:] ** 2 < sum(cube.doubtful_power for cube in cubes)
        return ChirpEchoes(
            observations=(taken if self.is_in_sequence else _EARLY_AND_LATE @ taken).reshape(len(wanted), -1, channels),
            noise_power=noise / added,
            range_bin=peaks.range_bin[wanted],
            doppler_bin=doppler_bins,
            in_doubt=in_doubt,
            may_be_ghost=may_be_ghost[wanted],
            cells=cells,
            floor_power=floor_power,
            left_out=left_out,
            is_undithered=is_undithered,
        )

    def directions(self, found: ChirpEchoes) -> np.ndarray:
        """(echoes, 2) roughly, those of the strongest target in each."""
        return self._aliases.directions(found.observations)

    def _observe(
        self, spectra: np.ndarray, shape: tuple[int, ...], peaks: Peaks, wanted: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(wanted, frames, observations, channels), their true Doppler bins, and which of those are in doubt."""
        sweep, focus, aliases = self._sweep, self._focus, self._aliases
        filters = PeakFilters(shape, peaks, wanted, noise, focus.spread_bins if focus else 0.0)
        take = partial(filters.partial_sums, count=sweep.pulses) if self.is_in_sequence else filters.observations
        taken, folded_bins = take(spectra), peaks.doppler_bin[wanted]
        if not self._has_doppler:
            steps = (taken[:, :, 1:] * taken[:, :, :-1].conj()).sum(axis=(1, 2, 3))
            folded_bins = np.angle(steps) * sweep.loops / math.tau
        joined, noise_power = taken.reshape(len(wanted), -1, self._channels), noise * math.prod(shape) / spectra.size
        if focus is None:
            doppler_bins, in_doubt = aliases.choose(joined, folded_bins, noise_power)
            return taken * aliases.turns(doppler_bins)[:, None, None], doppler_bins, in_doubt

        directions, ranges_m = np.zeros((len(wanted), 2)), peaks.range_bin[wanted] * sweep.bin_m
        for _ in range(2):  # the curvature depends on the direction
            flat = joined * focus.flattening(directions, ranges_m)[:, None]
            doppler_bins, in_doubt = aliases.choose(flat, folded_bins, noise_power)
            turns = aliases.turns(doppler_bins)
            aligning, _ = focus.aligning(flat * turns[:, None], noise_power)
            directions = aliases.directions(flat * (turns * aligning)[:, None])
        shifts = np.zeros((len(peaks.amplitude), self._channels))
        shifts[wanted] = focus.shifts_bins(directions, ranges_m)

        def steered(towards: np.ndarray) -> np.ndarray:
            own = focus.shifts_bins(towards, ranges_m)
            for group in focus.groups:
                taken[..., group] = take(spectra, Group(group, own[:, group], shifts[:, group].mean(axis=1)))
            return taken.reshape(joined.shape) * turns[:, None]

        joined, flattening = steered(directions), focus.flattening(directions, ranges_m)
        aligning, phases = focus.aligning(joined * flattening[:, None], noise_power)
        # A quarter of the way to the next alias, the choice between them rests on the antennas' exact places.
        in_doubt |= (np.abs(phases) > math.tau / sweep.transmitters / 4) & (np.abs(doppler_bins) > STILL_BINS)
        joined *= aligning[:, None]
        # A source in another direction needs other filters, so its own part is taken again through those.
        others, waves = self._other_sources(joined, directions, ranges_m, noise_power)
        for index, towards in enumerate(others, 1):
            joined += focus.parts(steered(towards) * aligning[:, None] - joined, waves)[:, index]
        if self._as_plane_waves:
            joined *= flattening[:, None]
        return joined.reshape(taken.shape), doppler_bins, in_doubt

    def _other_sources(
        self, joined: np.ndarray, directions: np.ndarray, ranges_m: np.ndarray, noise_power: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """On a wide array: their (echoes, 2) directions, and all sources' waves as `Focus.parts` takes them."""
        focus = self._focus
        assert focus is not None
        found, waves = [directions], focus.waves(directions, ranges_m)[:, None]
        flattening = focus.flattening(directions, ranges_m)[:, None]
        rest = joined - focus.parts(joined, waves)[:, 0]
        least = np.maximum(_CLEAR_SOURCE * noise_power * joined.shape[1], _WEAKEST_SOURCE * energies(joined, 2))
        while len(found) < _MOST_SOURCES:
            towards = self._aliases.directions(rest * flattening)
            more = np.concatenate([waves, focus.waves(towards, ranges_m)[:, None]], axis=1)
            before, rest = energies(rest, 2), joined - focus.parts(joined, more).sum(axis=1)
            is_apart = np.abs(np.array(found)[..., 0] - towards[:, 0]).min(axis=0) > _APART_BW * self._beamwidth
            if not (is_there := is_apart & (before - energies(rest, 2) > least) & waves[:, -1].any(axis=1)).any():
                break
            more[~is_there, -1] = 0
            found, waves = [*found, towards], more
        return found[1:], waves

    def _with_blur(
        self, taken: np.ndarray, noise: np.ndarray, amplitudes: np.ndarray, doppler_bins: np.ndarray
    ) -> np.ndarray:
        """The noise in the map, raised to the error in a fast echo's peak. Weights its slope down to that, in place.

        A target that crosses range bins within the frame is seen at several frequencies of the sweep, each with
        slightly other phases. That error must not stand out of the noise, where it would count as a target.
        """
        crossed_bins = np.minimum(np.abs(doppler_bins) * self._relative_sweep, 1)
        blur = amplitudes * crossed_bins * self._relative_sweep
        slope_error = (_SLOPE_BLUR * blur) ** 2
        if self.is_in_sequence:
            return np.maximum(noise, slope_error)
        noise = np.maximum(noise, (_PEAK_BLUR * blur) ** 2)
        taken[:, :, 1] *= np.sqrt(noise / np.maximum(noise, slope_error), dtype=np.float32)[:, None, None]
        return noise

    def _cells_of(self, peaks: Peaks) -> tuple[np.ndarray, np.ndarray, int]:
        """Which peaks get a cell, their cells, and how many more should have had one."""
        inside = np.flatnonzero((peaks.range_bin >= self._nearest_bin) & (peaks.range_bin <= self._farthest_bin))
        bins = np.rint(peaks.range_bin[inside[:MOST_PEAKS]]).astype(np.int64).clip(0, self.range_bins - 1)
        ranks = np.tril(bins == bins[:, None], -1).sum(axis=1)
        kept = np.flatnonzero(ranks < self._ranks)
        return inside[kept], (bins + self.range_bins * ranks)[kept], len(inside) - len(kept)
