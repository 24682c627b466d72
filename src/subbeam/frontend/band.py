"""Keeps one band of frequencies, at a rate that leaves its noise white."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.band import REJECTION_DB, SPAN, TOO_LONG, BandPlan
from subbeam.core.echoes import Echoes
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.settings import Settings
from subbeam.frontend.step import Findings, Step

# Puts the half-power point at half the rate that is left. The edges then fold into a flat spectrum.
_CUTOFF = 0.5095
_PER_DWELL = ("first_pulse", "pulses", "time_ns", "flags")


def response(frequencies: np.ndarray) -> np.ndarray:
    """The gain of a sinc under a Kaiser window, at frequencies from the band's centre over the rate that is left."""
    fine, length = 4, 1 << 17  # taps for each sample left, and a grid on which the gain can be interpolated to -130 dB
    times = np.arange(-SPAN * fine // 2, SPAN * fine // 2 + 1)
    taps = np.sinc(2 * _CUTOFF * times / fine) * np.kaiser(len(times), 0.1102 * (REJECTION_DB - 8.7))
    centred = np.zeros(length * fine)
    centred[times] = taps / taps.sum()
    return np.interp(np.abs(frequencies) * length, np.arange(length), np.fft.rfft(centred).real[:length], right=0)


@lru_cache(maxsize=4)
def _passed_bins(plan: BandPlan, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The frame's bins from `low` to `high` cycles a pulse, and their gains. A tone keeps its amplitude."""
    pulses, left = plan.frame_pulses, plan.snapshots + SPAN
    bins = np.arange(math.ceil(low * pulses), math.floor(high * pulses) + 1)
    gains = response((bins - (low + high) / 2 * pulses) / left) * left / pulses
    return bins, gains.astype(np.complex64)


class BandSelector(Step):
    """Filters by overlap-save, with one frame for each dwell, so that no result depends on the block cuts.

    A sample is given only if the filter lay wholly on real pulses: a station that starts abruptly, or seems to at a
    gap, would spill into the band. So the first dwell of a run of pulses takes in as many more as fill the filter.
    """

    holds_dwells = True

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        assert settings.band_hz is not None
        self._band_hz = settings.band_hz
        self._frame = np.empty((0, 0, 0), np.complex64)  # (cells, channels, pulses), the latest last
        self._follows: object = None  # what a dwell must match to go on from the frame
        self._filled = 0  # how many of the frame's pulses are real
        self._held: Echoes | None = None  # stands for dwells that only filled the filter

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.band_hz is not None

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if not len(batch.samples):
            return [*self._release(), batch]
        plan = self.settings.band_plan(batch.dwells.pulse_rate_hz)
        batch = replace(batch, dwells=replace(batch.dwells, tuned_hz=self._middle_hz(batch.dwells.tuned_hz)))
        return _joined([done for index in range(len(batch.samples)) for done in self._take(batch, index, plan)])

    def _middle_hz(self, centre_hz: float | None) -> float | None:
        centre_hz, offset_hz = centre_hz or self.array.frequency_hz, sum(self._band_hz) / 2
        if offset_hz and not centre_hz:
            self.findings.note(
                "band",
                "The centre frequency is not known, so the band is steered at its wavelength. Give frequency_hz.",
            )
        return centre_hz and centre_hz + offset_hz

    def _release(self) -> list[Echoes]:
        held, self._held = self._held, None
        if held is None:
            return []
        self.findings.counters["pulses_unfiltered"] += int(held.dwells.pulses[0])
        self.findings.note(
            "short run",
            f"band_hz needs over {self._frame.shape[2] - self.settings.dwell_pulses(held.dwells.pulse_rate_hz):,} "
            "samples in a row to fill its filter. Shorter runs are flagged bad_samples. A wider band needs fewer.",
        )
        return [held]

    def _take(self, batch: Echoes, index: int, plan: BandPlan) -> list[Echoes]:
        one, done = batch.part(index, index + 1), []
        dwells, (_, pulses, cells, channels) = one.dwells, one.samples.shape
        first_pulse, form = int(dwells.first_pulse[0]), (dwells.stream, dwells.look, dwells.tuned_hz, plan, cells)
        if (form, first_pulse) != self._follows:
            done = self._release()
            size_bytes = plan.frame_pulses * cells * channels * SAMPLE_BYTES
            check_limit("The size in bytes of the band's frame", size_bytes, MOST_BLOCK_BYTES, TOO_LONG)
            self._frame, self._filled = np.zeros((cells, channels, plan.frame_pulses), np.complex64), 0
        self._follows = None if dwells.end else (form, first_pulse + pulses)
        self._frame[..., :-pulses] = self._frame[..., pulses:]
        self._frame[..., -pulses:] = one.samples[0].transpose(1, 2, 0)
        self._filled += pulses

        if self._held is not None:
            before = self._held.dwells
            dwells = replace(
                dwells,
                first_pulse=before.first_pulse,
                pulses=before.pulses + pulses,
                time_ns=before.time_ns,
                flags=before.flags | dwells.flags,
                overdriven=tuple(sorted({*before.overdriven, *dwells.overdriven})),
            )
        fresh = min(pulses / plan.thinning, self._filled / plan.thinning - SPAN)
        snapshots = min(int(fresh + 1e-9), plan.snapshots)
        if snapshots < (1 if dwells.end or pulses < plan.dwell_pulses else max(1, plan.snapshots // 2)):
            self._held = Echoes(dwells, np.full((1, 1, cells, channels), np.nan, np.complex64))
            return done + (self._release() if dwells.end else [])
        self._held = None
        return [*done, Echoes(dwells, self._filtered(plan, snapshots, dwells.pulse_rate_hz or 1.0))]

    def _filtered(self, plan: BandPlan, snapshots: int, rate_hz: float) -> np.ndarray:
        """(1, snapshots, cells, channels): the latest samples that the frame gives."""
        from scipy import fft  # slow to import

        bins, gains = _passed_bins(plan, self._band_hz[0] / rate_hz, self._band_hz[1] / rate_hz)
        left, frame = plan.snapshots + SPAN, self._frame
        wanted = np.arange(left - snapshots, left) - SPAN // 2
        is_bad = None if np.isfinite(frame.view(np.float32)).all() else ~np.isfinite(frame)
        spectrum = fft.fft(frame if is_bad is None else np.where(is_bad, 0, frame))
        with np.errstate(over="ignore", invalid="ignore"):  # a sample too large spoils its frame, which is then bad
            passed = spectrum.take(bins, axis=-1, mode="wrap")
            passed *= gains
            passed[..., : len(bins) - left] += passed[..., left:]
        folded = np.roll(passed[..., :left], bins[0], axis=-1)
        samples = np.ascontiguousarray(
            fft.ifft(folded, overwrite_x=True)[..., wanted[0] : wanted[-1] + 1].transpose(2, 0, 1)
        )
        if is_bad is not None:
            so_far = np.pad(is_bad.any(axis=1), [(0, 0), (1, 0)]).cumsum(axis=1)
            first, last = (np.ceil((wanted + side * SPAN / 2) * plan.thinning).astype(int) for side in (-1, 1))
            samples[(so_far[:, last] > so_far[:, first]).T] = np.nan
        return samples[None]


def _joined(batches: list[Echoes]) -> list[Echoes]:
    """Single dwells, put together again where they are alike."""

    def form(batch: Echoes) -> object:
        dwells = batch.dwells
        # One that was held back comes from an earlier block, which may differ in anything.
        return batch.samples.shape, dwells.overdriven, id(dwells.cells)

    joined = []
    for _, group in groupby(batches, form):
        alike = list(group)
        columns: dict[str, Any] = {
            key: np.concatenate([getattr(each.dwells, key) for each in alike]) for key in _PER_DWELL
        }
        samples = np.concatenate([each.samples for each in alike])
        joined.append(Echoes(replace(alike[-1].dwells, **columns), samples))
    return joined
