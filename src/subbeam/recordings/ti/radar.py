"""One FMCW radar's way from the chirps of a frame to a block, the same for a file and for a feed."""

import math

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import StreamBlock
from subbeam.core.errors import InputError
from subbeam.core.flags import Flag
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.read_options import ReadOptions
from subbeam.frontend.fmcw.aliases import Aliases
from subbeam.frontend.fmcw.front_end import FEWEST_DOPPLER_LOOPS, Cells, Frame, FrontEnd, pulses_per_frame
from subbeam.frontend.fmcw.hann import MAIN_LOBE_BINS
from subbeam.recordings.ti.antennas import radar_array, range_bias_m
from subbeam.recordings.ti.config import RadarConfig

_PEAKS_PER_RANGE = 4


def lost_loops(words: np.ndarray, holes: np.ndarray, loops: int) -> np.ndarray | None:
    """(loops,) which of them the holes in a frame's words touch, or None. `holes` are (start, stop) in words."""
    lost, length = np.zeros(loops, bool), len(words) // loops
    for start, stop in holes[holes[:, 1] > holes[:, 0]].tolist():
        # A dead receiver leaves its zeros in every loop.
        if stop - start >= length or loops == 1 or words.reshape(loops, -1)[:, (start + stop) // 2 % length].any():
            lost[start // length : (stop - 1) // length + 1] = True
    return lost if lost.any() else None


class Radar:
    """Makes one dwell of every `frames_per_dwell` frames.

    Args:
        shape: Loops, channels and samples of a frame.
        config: Without it there are no metres, and no transmitters that take turns.
        array: One that the caller has, in place of any that the options name.

    Attributes:
        noise_power: Set by a frame with next to no noise.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        config: RadarConfig | None,
        options: ReadOptions,
        dwell: int,
        array: Array | None = None,
    ) -> None:
        loops, self.channels, samples = self._shape = shape
        self.config, self.notes = config, list[str]()
        self.array = radar_array(config, options, array, self.notes) if config else None
        self._bias_m = range_bias_m(config) if config else 0.0
        self._front_end = self._planned(loops, samples, options, dwell)
        self.frames_per_dwell, self.pulses_per_frame = options.frames_per_dwell or 1, self._front_end.pulses_per_frame
        self.dwell, self.cells = self.frames_per_dwell * self.pulses_per_frame, self._front_end.cells
        self.pulse_rate_hz = self.pulses_per_frame / config.frame_period_s if config else None
        self.noise_power: float | None = None
        self._told_crowded = False
        dwell_bytes = (
            max(self.frames_per_dwell * loops * samples, self.dwell * self.cells) * self.channels * SAMPLE_BYTES
        )
        check_limit("The size in bytes of a dwell", dwell_bytes, MOST_BLOCK_BYTES, "Lower --frames-per-dwell.")
        if config is None:
            bins = self._front_end.range_bins
            self.notes.append(f"Without --cfg there are no metres: a cell's range bin is its number modulo {bins}.")

    def _planned(self, loops: int, samples: int, options: ReadOptions, dwell: int) -> FrontEnd:
        config = self.config
        if config is None and (options.min_range_m is not None or options.max_range_m is not None):
            raise InputError("Ranges in metres need the radar's settings. Give its .cfg with --cfg.")
        bin_m = config.bin_m if config else 1.0
        # Around 0 Hz lie the receivers' own offsets, and the upper half of a real signal mirrors the lower.
        nearest = MAIN_LOBE_BINS if options.min_range_m is None else (options.min_range_m + self._bias_m) / bin_m
        reach = samples / 2 if config and (config.is_real or config.has_image_band) else samples - MAIN_LOBE_BINS
        farthest = min(reach, ((options.max_range_m or math.inf) + self._bias_m) / bin_m)
        if nearest >= farthest:
            raise InputError(
                f"No range is left: this radar sees from {MAIN_LOBE_BINS * bin_m:.3g} to {reach * bin_m:.3g} m. "
                "Check --min-range-m and --max-range-m."
            )
        aliases = None
        if config and self.array and len(config.transmitters) > 1:
            turn, fastest_mps = config.chirp_period_s / config.loop_period_s, options.max_speed_mps or math.inf
            aliases = Aliases(self.array, len(config.transmitters), turn, loops, fastest_mps / config.bin_mps)
        return FrontEnd(
            aliases=aliases,
            relative_sweep=2 * (1 - config.start_hz / config.frequency_hz) if config else 0.0,
            pulses_per_frame=pulses_per_frame(loops, dwell),
            # Cells keep their numbers whatever the limits on range.
            range_bins=math.ceil(reach) + 1,
            peaks_per_range=1 if loops < FEWEST_DOPPLER_LOOPS else options.peaks_per_range or _PEAKS_PER_RANGE,
            nearest_bin=nearest,
            farthest_bin=farthest,
        )

    def warm_up(self) -> None:
        """Does once what would delay a first frame."""
        self._front_end.process([Frame(np.ones(self._shape, np.complex64))])

    def block(self, frames: list[Frame], first_frame: int) -> StreamBlock | None:
        """The dwell of these frames, which follow each other; or None if one has lost too much to be mended."""
        if (cells := self._front_end.process(frames)) is None:
            return None
        self.noise_power = cells.noise_power
        if cells.left_out and not self._told_crowded:
            self._told_crowded = True
            self.notes.append(
                f"Left out the {cells.left_out} weakest echoes of frame {first_frame}, and maybe of later ones. "
                "Raise --peaks-per-range, or limit the ranges."
            )
        return StreamBlock(
            samples=cells.samples,
            first_pulse=first_frame * self.pulses_per_frame,
            pulse_rate_hz=self.pulse_rate_hz,
            cell_labels=self._labels(cells, any(frame.lost_loops is not None for frame in frames)),
        )

    def spoilt_block(self, frames: int) -> StreamBlock:
        """Stands for frames that cannot be mended, and gives one flagged report."""
        samples = np.zeros((frames * self.pulses_per_frame, self.cells, self.channels), np.complex64)
        samples[:, 0], unknown = np.nan, np.full(self.cells, np.nan)
        cells = Cells(samples, unknown, unknown, np.zeros(self.cells, bool), 0, None)
        return StreamBlock(samples=samples, cell_labels=self._labels(cells, is_mended=False))

    def _labels(self, cells: Cells, is_mended: bool) -> dict[str, np.ndarray]:
        flags = cells.in_doubt * Flag.AMBIGUOUS.value | (is_mended & ~np.isnan(cells.range_bin)) * Flag.GAP.value
        labels = {"cell_flags": flags.astype(float), "doppler_bin": cells.doppler_bin}
        if (config := self.config) is not None:
            velocity_mps = cells.doppler_bin * config.bin_mps
            # An echo's Doppler adds to its beat frequency, as if it were further away.
            coupled_m = velocity_mps * config.frequency_hz / config.slope_hz_per_s
            labels["range_m"] = np.maximum(cells.range_bin * config.bin_m - coupled_m - self._bias_m, 0)
            labels["cell_m"] = np.full(self.cells, config.bin_m)
            if config.loops > 1:
                labels["velocity_mps"] = velocity_mps
                folds = np.where(cells.in_doubt, 1, len(config.transmitters))
                labels["blind_speed_mps"] = folds * config.loops * config.bin_mps
                labels["doppler_hz"] = -cells.doppler_bin / (config.loops * config.loop_period_s)
        return labels
