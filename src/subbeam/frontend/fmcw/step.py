"""The step that turns raw FMCW chirps into echoes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock
from subbeam.core.echoes import Echoes
from subbeam.core.errors import InputError
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS, Sweep
from subbeam.frontend.dwells import DwellCutter
from subbeam.frontend.fmcw.cube import CubeMaker, FrameCube
from subbeam.frontend.fmcw.finder import ChirpEchoes, EchoFinder
from subbeam.frontend.fmcw.ground import STILL_BINS, Ground
from subbeam.frontend.step import Findings, Step

_MOST_NAMED_FRAMES = 5


def _whole_frames(dwell: Echoes, sweep: Sweep) -> np.ndarray:
    """(frames, loops, samples, channels), with NaN for the pulses that a frame lacks."""
    pulses, before = dwell.samples[0], int(dwell.dwells.first_pulse[0]) % sweep.pulses
    if (after := -(before + len(pulses)) % sweep.pulses) or before:
        pulses = np.pad(pulses, [(before, after), (0, 0), (0, 0)], constant_values=np.nan)
    return sweep.chirps(pulses)


def _fold_bins(found: ChirpEchoes, sweep: Sweep) -> np.ndarray:
    """(echoes,) the span after which each one's Doppler repeats."""
    return np.where(found.in_doubt, 1, sweep.transmitters) * sweep.loops


def _labels(found: ChirpEchoes, sweep: Sweep) -> dict[str, np.ndarray]:
    """Each is (echoes,)."""
    labels = {"doppler_bin": found.doppler_bin}
    if sweep.has_metres:
        velocity_mps = found.doppler_bin * sweep.bin_mps
        # An echo's Doppler adds to its beat frequency, as if it were further away, or nearer on a falling sweep.
        coupled_m = velocity_mps * sweep.frequency_hz / sweep.slope_hz_per_s
        labels["range_m"] = np.maximum(found.range_bin * sweep.bin_m - coupled_m - sweep.range_bias_m, 0)
        if sweep.loops > 1:
            labels["velocity_mps"] = velocity_mps
            labels["blind_speed_mps"] = _fold_bins(found, sweep) * sweep.bin_mps
            labels["doppler_hz"] = -found.doppler_bin / (sweep.loops * sweep.loop_period_s)
    return labels


class ChirpDetector(Step):
    """Gives each echo of a dwell of frames a cell, and leaves the other cells empty. Other pulses pass untouched."""

    holds_dwells = True  # so that the batch that ends a stream has the echoes' cells too

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        self._sweep: Sweep | None = None
        self._stream = ""

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return True

    def check(self, block: PulseBlock) -> None:
        if (sweep := block.sweep) is None or sweep == self._sweep:
            return
        sweep.check(self.settings)
        if self.array.channels % sweep.transmitters:
            raise InputError(
                f"{sweep.transmitters} transmitters cannot share the array's {self.array.channels} channels equally. "
                "Give --array the radar's virtual array."
            )
        if self.settings.coherent or self.settings.dwell_s or self.settings.dwell % sweep.pulses:
            raise InputError(
                f"A dwell of raw chirps is whole frames. Set dwell to a multiple of {sweep.pulses}, and leave out "
                "dwell_s and coherent."
            )

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if (sweep := batch.dwells.sweep) is None:
            return [batch]
        if (sweep, batch.dwells.stream) != (self._sweep, self._stream):
            self._cubes = CubeMaker(sweep, self.array)
            is_published = self.settings.method != "newton"  # those take pulses in turn, and know plane waves only
            self._finder = EchoFinder(sweep, self.array, in_sequence=is_published, as_plane_waves=is_published)
            has_speeds = sweep.has_metres and sweep.loops >= FEWEST_DOPPLER_LOOPS
            self._ground = Ground(sweep.bin_mps) if has_speeds else None
            self._sweep, self._stream = sweep, batch.dwells.stream
        return [self._detect(dwell, sweep) for dwell in batch.singly()] or [self._in_cells(batch, sweep, 1)]

    def _detect(self, dwell: Echoes, sweep: Sweep) -> Echoes:
        frames, number = _whole_frames(dwell, sweep), int(dwell.dwells.first_pulse[0]) // sweep.pulses
        cubes = [cube for index, chirps in enumerate(frames) if (cube := self._cube(chirps, number + index))]
        if not cubes:
            spoilt = self._in_cells(dwell, sweep, 1)
            spoilt.samples[:, :, 0] = np.nan  # which gives one report, flagged bad_samples
            return spoilt
        first = frames[0, 0]
        found = self._finder(cubes, is_rounded=bool(first.any() and (first == first.round()).all()))
        self._tell(found, cubes, number)
        if self.settings.remove_static:
            found = self._movers(found, sweep)
        if clipping := {channel for cube in cubes for channel in cube.clipping}:
            dwell = replace(dwell, dwells=replace(dwell.dwells, overdriven=tuple(sorted(clipping))))
        has_gap = len(cubes) < len(frames) or any(cube.is_mended for cube in cubes)
        return self._in_cells(dwell, sweep, len(cubes), found, has_gap * Flag.GAP.value)

    def _movers(self, found: ChirpEchoes, sweep: Sweep) -> ChirpEchoes:
        if self._ground is None or not len(found.cells):
            return found.take(np.flatnonzero(np.abs(found.doppler_bin) >= STILL_BINS))
        is_fixed = self._ground.fixed(self._finder.directions(found), found.doppler_bin, _fold_bins(found, sweep))
        forward_mps, right_mps = (self._ground.velocity_bins * sweep.bin_mps).round(3).tolist()
        self.findings.status["platform"] = {
            "speed_mps": round(math.hypot(forward_mps, right_mps), 3),
            "forward_mps": forward_mps,
            "right_mps": right_mps,
            "fixed_echoes": int(is_fixed.sum()),
        }
        if forward_mps or right_mps:
            self.findings.note(
                "platform",
                f"The board moves at {math.hypot(forward_mps, right_mps):.1f} m/s, by its fixed reflectors, which are "
                "left out. The speeds of the others are as seen from the board.",
            )
        return found.take(np.flatnonzero(~is_fixed))

    def _cube(self, chirps: np.ndarray, number: int) -> FrameCube | None:
        if (cube := self._cubes(chirps)) is None:
            self.findings.counters["frames_spoilt"] += 1
            if self.findings.counters["frames_spoilt"] <= _MOST_NAMED_FRAMES:
                self.findings.note(
                    f"frame {number}", f"Frame {number} has lost too much to be mended, and gives no targets."
                )
        return cube

    def _tell(self, found: ChirpEchoes, cubes: list[FrameCube], number: int) -> None:
        if blanked := sum(cube.blanked_chirps for cube in cubes):
            self.findings.counters["chirps_blanked"] += blanked
            self.findings.note(
                "bursts",
                f"{blanked:,} chirps of frame {number} hold bursts, as from another radar. Those samples are filled in "
                "from the rest, here and in later frames.",
            )
        if any(cube.clipping for cube in cubes):
            self.findings.counters["frames_clipped"] += sum(bool(cube.clipping) for cube in cubes)
            self.findings.note(
                "clipping", f"The converter is saturated in frame {number}, which hides weak echoes. Lower the RX gain."
            )
        if (ratios := self._finder.image.ratios) is not None:
            ratios_db = 20 * np.log10(np.maximum(np.abs(ratios), 1e-9))
            self.findings.status["image"] = {"ratio_db": round(float(ratios_db.max()), 1)}
            self.findings.note(
                "image", f"The receivers make an I/Q image of {ratios_db.max():.0f} dB. It is taken out."
            )
        if found.is_undithered:
            self.findings.note(
                "rounding", "The chirps have next to no noise, so the converter's rounding is taken for their noise."
            )
        if found.left_out:
            self.findings.counters["echoes_left_out"] += found.left_out
            self.findings.note(
                "echoes",
                f"Left out the {found.left_out} weakest echoes of frame {number}, and maybe of later ones. "
                "Raise --peaks-per-range, or limit the ranges.",
            )

    def _in_cells(
        self, dwell: Echoes, sweep: Sweep, frames: int, found: ChirpEchoes | None = None, flags: int = 0
    ) -> Echoes:
        """`flags` are for every echo."""
        count, each, rows = self._finder.cells, self._finder.observations_per_frame, len(dwell.samples)
        found = found or self._finder.no_echoes(frames)
        samples = np.zeros((rows, frames * each, count, self.array.channels), np.complex64)
        samples[:, :, found.cells] = found.observations.swapaxes(0, 1)

        def by_cell(values: np.ndarray, elsewhere: float) -> np.ndarray:
            column = np.full(count, elsewhere, float)
            column[found.cells] = values
            return column

        labels = {key: by_cell(values, np.nan) for key, values in _labels(found, sweep).items()}
        own_flags = found.in_doubt * Flag.AMBIGUOUS.value | found.may_be_ghost * Flag.INTERFERENCE.value
        labels["cell_flags"] = by_cell(own_flags | flags, 0)
        if sweep.has_metres:
            labels["cell_m"] = np.full(count, sweep.bin_m)
        dwells = replace(dwell.dwells, sweep=None, total_cells=count, cells=np.arange(count), cell_labels=labels)
        return Echoes(
            dwells,
            samples,
            noise_power=by_cell(found.noise_power, found.floor_power)[None][:rows],
            detected=True,
            pulses_per_snapshot=sweep.pulses / each,
        )


def echo_blocks(blocks: Iterable[PulseBlock], array: Array, dwell: int, notes: list[str]) -> Iterator[PulseBlock]:
    """For calibration: each dwell of raw chirps as one block, in which an echo's cell holds a sequence of pulses."""
    findings = Findings()
    step, cutter = ChirpDetector(array, Settings(method="grid"), findings), DwellCutter(dwell, findings.counters)
    for block in blocks:
        for echoes in (done for batch in cutter.push(block) for done in step(batch) if len(done.samples)):
            yield PulseBlock(samples=echoes.samples[0], first_pulse=int(echoes.dwells.first_pulse[0]))
    notes += findings.notes
