"""What a block of raw FMCW chirps says of them, and how its samples lie."""

import math
from dataclasses import MISSING, dataclass, replace
from typing import Any

import numpy as np

from subbeam.core.checks import SWITCH, between, checked_table, key, whole
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings

_LIGHT_MPS = 299_792_458.0
# With fewer loops, a window would leave too little of them.
FEWEST_DOPPLER_LOOPS = 8
MOST_FRAMES_PER_DWELL = 1024
_OFFSET_BINS = 1.5  # around 0 Hz, which the receivers' own offsets fill
_MOST_DWELL_SAMPLES = 1 << 25
_SECONDS, _METRES = between(1e-9, 1e9), between(0, 1e9)
_REFUSED = {
    "replica": "the range transform is their matched filter. Leave it out",
    "band_hz": "their band is their range. Give --min-range-m and --max-range-m in its place",
    "interference_cells": "only a cell with an echo is kept. Give a capture with no target as interference",
}


def pulses_per_frame(loops: int, dwell: int) -> int:
    """How many of a stream's pulse numbers one frame of a recording or a feed takes up."""
    return loops if loops < FEWEST_DOPPLER_LOOPS else min(dwell, loops // 2)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """A frame is `loops` x `samples` values in each channel, with one chirp from every transmitter in each loop.

    They fill the cells of `pulses` pulses in that order, and zeros fill what is left. So if `pulses` is `loops`, a
    pulse is a loop and its cells are the samples. Frames start at multiples of `pulses`. A NaN marks its loop as lost.
    An echo with the delay tau has the phase +2 pi f tau in the sample that is taken at the frequency f.
    """

    loops: int = key(MISSING, whole(1, 1 << 25))
    samples: int = key(MISSING, whole(4, 1 << 25))
    pulses: int = key(MISSING, whole(1, 1 << 25))
    transmitters: int = key(1, whole(1, 256))  # that take turns; the channels of each lie together, in that order
    frequency_hz: float = key(0.0, between(0, 1e19))  # in the middle of the sampled sweep; 0 if not known
    slope_hz_per_s: float = key(0.0, between(-1e21, 1e21))  # below 0 for a falling sweep; 0 if not known
    sample_rate_hz: float = key(1.0, between(1, 1e12))
    chirp_period_s: float = key(1.0, _SECONDS)  # from one transmitter's chirp to the next's
    loop_period_s: float = key(1.0, _SECONDS)
    frame_period_s: float = key(0.0, between(0, 1e9))  # 0 if not known
    is_real: bool = key(False, SWITCH)
    has_image_band: bool = key(False, SWITCH)  # whether half of the beat frequencies are no ranges
    full_scale: float = key(0.0, between(0, 1e30))  # the largest I or Q that the converter gives; 0 if not known
    range_bias_m: float = key(0.0, between(-100, 100))  # by which the radar's ranges are too long
    # What to look for, as in `ReadOptions`:
    min_range_m: float | None = key(None, _METRES)
    max_range_m: float | None = key(None, _METRES)
    max_speed_mps: float | None = key(None, between(0, 1e300))
    frames_per_dwell: int | None = key(None, whole(1, MOST_FRAMES_PER_DWELL))
    peaks_per_range: int = key(4, whole(1, 64))

    @classmethod
    def from_wire(cls, values: Any, cells: int) -> "Sweep":
        """From `to_wire`'s map, for pulses of so many cells. Raises InputError."""
        sweep = checked_table(cls, values, "sweep")
        if sweep.cells != cells or sweep.pulses > sweep.loops:
            raise InputError(f"sweep needs pulses of {sweep.cells} cells, and no more pulses than loops.")
        return sweep

    def to_wire(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def cells(self) -> int:
        return math.ceil(self.loops * self.samples / self.pulses)

    @property
    def pulse_rate_hz(self) -> float | None:
        return self.pulses / self.frame_period_s if self.frame_period_s else None

    @property
    def has_metres(self) -> bool:
        return bool(self.frequency_hz and self.slope_hz_per_s)

    @property
    def bandwidth_hz(self) -> float:
        """Of the sampled part."""
        return abs(self.slope_hz_per_s) * self.samples / self.sample_rate_hz

    @property
    def bin_m(self) -> float:
        return _LIGHT_MPS / (2 * self.bandwidth_hz)

    @property
    def bin_mps(self) -> float:
        return _LIGHT_MPS / (2 * self.frequency_hz * self.loops * self.loop_period_s)

    def range_limits(self) -> tuple[float, float, float]:
        """In range bins: the nearest and the farthest echo that is wanted, and the farthest that the radar sees."""
        if not self.has_metres and (self.min_range_m is not None or self.max_range_m is not None):
            raise InputError("Ranges in metres need the radar's settings. Give its .cfg with --cfg.")
        bin_m = self.bin_m if self.has_metres else 1.0
        nearest = _OFFSET_BINS if self.min_range_m is None else (self.min_range_m + self.range_bias_m) / bin_m
        # The upper half of a real signal's beat frequencies mirrors the lower.
        reach = self.samples / 2 if self.is_real or self.has_image_band else self.samples - _OFFSET_BINS
        farthest = min(reach, ((self.max_range_m or math.inf) + self.range_bias_m) / bin_m)
        if nearest >= farthest:
            raise InputError(
                f"No range is left: this radar sees from {_OFFSET_BINS * bin_m:.3g} to {reach * bin_m:.3g} m. "
                "Check --min-range-m and --max-range-m."
            )
        return nearest, farthest, reach

    def empty_frames(self, frames: int, channels: int) -> np.ndarray:
        """(frames x pulses, cells, channels) complex64, for `chirps` to be filled."""
        block = np.empty((frames, self.pulses * self.cells, channels), np.complex64)
        block[:, self.loops * self.samples :] = 0
        return block.reshape(frames * self.pulses, self.cells, channels)

    def chirps(self, pulses: np.ndarray) -> np.ndarray:
        """(frames, loops, samples, channels), a view of the pulses of whole frames."""
        frames = pulses.reshape(-1, self.pulses * self.cells, pulses.shape[-1])[:, : self.loops * self.samples]
        return frames.reshape(len(frames), self.loops, self.samples, pulses.shape[-1])

    def check(self, settings: Settings) -> None:
        self.range_limits()
        for name, reason in _REFUSED.items():
            if getattr(settings, name) is not None:
                raise InputError(f"{name} does not apply to raw FMCW chirps: {reason}.")

    def suited(self, settings: Settings, channels: int, notes: list[str]) -> Settings:
        """The settings with a dwell of whole frames, and without what the chirps' own transforms do already."""
        self.check(settings)
        frames = self.frames_per_dwell or 1
        if settings.dwell_s and self.frames_per_dwell:
            raise InputError("dwell_s and --frames-per-dwell both say how long a dwell is. Give one.")
        if settings.dwell_s and not self.frame_period_s:
            raise InputError("dwell_s needs the frame period. Give the radar's setup with --cfg.")
        if settings.dwell_s:
            frames = max(round(settings.dwell_s / self.frame_period_s), 1)
            if not math.isclose(frames * self.frame_period_s, settings.dwell_s, rel_tol=0.01):
                notes.append(f"A dwell is whole frames, so it lasts {frames * self.frame_period_s:.4g} s.")
        most = min(max(_MOST_DWELL_SAMPLES // (self.loops * self.samples * channels), 1), MOST_FRAMES_PER_DWELL)
        if frames > most:
            raise InputError(
                f"A dwell of {frames:,} frames is over the limit of {most:,} for this radar. "
                f"Lower {'dwell_s' if settings.dwell_s else '--frames-per-dwell'}."
            )
        if settings.coherent:
            notes.append("coherent has no effect on raw chirps, whose loops are always added in phase.")
        return replace(settings, dwell=frames * self.pulses, dwell_s=None, coherent=False)
