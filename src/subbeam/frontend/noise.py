"""Surveys the receiver's noise at fixed places on the dwell grid, and tells the later stages what it found."""

from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.sector import sector_for
from subbeam.core.blocks import Dwells
from subbeam.core.echoes import Echoes, ReceiverModel
from subbeam.core.settings import Settings
from subbeam.frontend.noise_statistics import calmed, channel_powers, colour, condensed, looks_plain, rounded_up
from subbeam.frontend.outside_noise import OutsideNoise, outside_noise, outside_shapes
from subbeam.frontend.step import Findings, Step, learning_cells

# A survey takes so many rows. They measure a channel's noise four times as well as one dwell can show it.
_ROWS = 16
# With dwells of 20 a survey costs about 200 decisions. So one starts after so many rows, or seconds if sooner.
_ROWS_APART, _SECONDS_APART = 4096, 5.0
_FEWEST_PULSES = 4
# Of a longer dwell only the covariance is kept. So many pulses show a band down to 1 / 100 of the pulse rate.
_MOST_PULSES = 512
# Outside noise that strays from its shape by more than this many times chance counts as fewer pulses.
_CHANCE_UNEVENNESS = 1.2


def _pulses_apart(settings: Settings, total_cells: int, pulse_rate_hz: float | None) -> int:
    pulses = settings.dwell_pulses(pulse_rate_hz)
    dwells = int(_ROWS_APART * min(20 / pulses, 1) ** 0.5) // total_cells
    if pulse_rate_hz:
        dwells = min(dwells, int(_SECONDS_APART * pulse_rate_hz / pulses))
    return max(dwells, _ROWS * (1 + 3 * (total_cells < _ROWS))) * pulses


def history_pulses(settings: Settings, total_cells: int, pulse_rate_hz: float | None) -> int:
    """How far back a pulse can change what is known of the noise."""
    return _pulses_apart(settings, total_cells, pulse_rate_hz) + 2 * _ROWS * settings.dwell_pulses(pulse_rate_hz)


class NoiseLearner(Step):
    """A survey's result holds from the dwell that completes it. A stream's first also gives results on the way."""

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        self._live = np.delete(np.arange(array.channels), array.dead_channels)
        self._stated = np.ones(array.channels) if array.noise_powers is None else array.noise_powers
        self._stream: str | None = None
        self._model: ReceiverModel | None = None
        self._period, self._is_first, self._is_plain = -1, True, False
        self._restart()

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.method == "newton"

    def _restart(self, snapshots: int = 0) -> None:
        self._heads: list[np.ndarray] = []  # each (rows, pulses, live channels)
        self._tails: list[np.ndarray] = []  # the rest, condensed
        self._rows, self._learned_from, self._snapshots = 0, 0, snapshots

    def __call__(self, batch: Echoes) -> list[Echoes]:
        dwells = batch.dwells
        if dwells.stream != self._stream:
            self._model, self._period, self._is_first = None, -1, True
        self._stream = None if dwells.end else dwells.stream
        apart = _pulses_apart(self.settings, dwells.total_cells, dwells.pulse_rate_hz)
        is_done = self._rows >= _ROWS and int(dwells.first_pulse[-1]) // apart == self._period
        if (
            is_done
            or batch.timeless
            or batch.detected
            or batch.is_from_chirps
            or batch.samples.shape[1] < _FEWEST_PULSES
        ):
            return [self._labelled(batch)]
        periods, done, start, index = dwells.first_pulse // apart, [], 0, 0
        places = np.flatnonzero(np.isin(dwells.cells, learning_cells(dwells.total_cells)))
        while index < len(periods):
            if periods[index] != self._period:
                self._period = int(periods[index])
                self._restart()
            if self._rows < _ROWS and self._collect(batch.samples[index][:, places].transpose(1, 0, 2)):
                model = self._learn(dwells)
                if model is not self._model and index > start:
                    done.append(self._labelled(batch.part(start, index)))
                    start = index
                self._model = model
            index = index + 1 if self._rows < _ROWS else int(periods.searchsorted(self._period, "right"))
        return [*done, self._labelled(batch.part(start, len(periods)))]

    def _labelled(self, batch: Echoes) -> Echoes:
        return batch if self._model is None else replace(batch, receiver=self._model)

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.take(self._live, axis=2)
        sizes = np.abs(rows.view(np.float32)).max(axis=(1, 2))
        kept = np.isfinite(sizes) & (sizes > 1e-30)
        return rows[kept] / (sizes[kept, None, None] * np.sqrt(self._stated[self._live], dtype=np.float32))

    def _collect(self, rows: np.ndarray) -> bool:
        """Adds those of (rows, pulses, channels) that are finite and not blank. Returns whether it is time to learn."""
        if rows.shape[1] < self._snapshots:  # a gap cut it short
            return False
        if rows.shape[1] > self._snapshots:
            self._restart(rows.shape[1])
        if not len(rows := self._scaled(rows)):
            return False
        self._heads.append(rows[:, :_MOST_PULSES].copy())
        if rows.shape[1] > _MOST_PULSES:
            self._tails.append(condensed(rows[:, _MOST_PULSES:]))
        self._rows += len(rows)
        growth = 4 if self._is_plain else 2
        return self._rows >= _ROWS or (self._is_first and self._rows >= growth * self._learned_from)

    def _learn(self, dwells: Dwells) -> ReceiverModel | None:
        rows, tails, self._learned_from = np.concatenate(self._heads), self._tails, self._rows
        if self._rows >= _ROWS:
            self._heads, self._tails, self._is_first = [], [], False
        array, settings = self.array.tuned(dwells.tuned_hz), self.settings
        self._is_plain = not tails and looks_plain(rows, outside_shapes(array))
        if self._is_plain:
            self._tell(1.0, None, 0, None)
            return None
        rows, impulses, uneven = calmed(rows)
        grid = sector_for(array, settings, dwells.look).own_grid_steering[:, self._live]
        grid = grid / np.sqrt(self._stated[self._live])
        correlation, redundancy = colour(rows, self._snapshots, grid)
        powers = outside = None
        if settings.interference is None and settings.interference_cells is None:
            whole = np.concatenate([rows, np.concatenate(tails)], axis=1) if tails else rows
            worth = self._snapshots / (redundancy * uneven)
            outside = outside_noise(whole, worth, outside_shapes(array), grid)
            if outside is None and (found := channel_powers(whole, worth)) is not None:
                powers = self._stated.copy()
                powers[self._live] *= found
                powers /= powers[self._live].mean()
        self._tell(redundancy, powers, impulses, outside)
        if outside is not None:
            redundancy = rounded_up(redundancy * max(outside.unevenness / _CHANCE_UNEVENNESS, 1))
            return ReceiverModel(correlation=correlation, redundancy=redundancy, whitener=self._whitener(outside))
        if correlation is None and powers is None:
            return None
        return ReceiverModel(correlation=correlation, redundancy=redundancy, noise_powers=powers)

    def _whitener(self, outside: OutsideNoise) -> np.ndarray:
        """(live channels, channels). It keeps the noise's mean power."""
        scales = np.sqrt(self._stated[self._live])
        covariance = outside.covariance * np.outer(scales, scales)
        sizes, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(sizes.mean() / sizes)) @ vectors.conj().T @ np.eye(self.array.channels)[self._live]

    def _tell(self, redundancy: float, powers: np.ndarray | None, impulses: int, outside: OutsideNoise | None) -> None:
        powers_db = None if powers is None else (10 * np.log10(powers)).round(2)
        self.findings.status["noise"] = {
            "independent_share": round(1 / redundancy, 4),
            "channel_powers_db": None if powers_db is None else powers_db.tolist(),
            "impulses": impulses,
            "outside_db": None if outside is None else round(10 * float(np.log10(max(outside.ratio, 1e-6))), 1),
        }
        if outside is not None:
            self.findings.note(
                "outside noise",
                "Some noise comes in through the antennas from all round, at "
                f"{self.findings.status['noise']['outside_db']:+z.0f} dB to the receiver's own. It is allowed for.",
            )
        if redundancy > 1:
            self.findings.note(
                "noise colour",
                f"The noise is correlated from pulse to pulse: about 1 in {redundancy:.1f} is independent. The "
                "thresholds and error bars allow for that.",
            )
        if powers_db is not None:
            self.findings.note(
                "channel noise",
                f"The channels' noise powers differ by {np.ptp(powers_db):.1f} dB, with the most in channel "
                f"{powers_db.argmax()}. They are evened out.",
            )
        if impulses:
            self.findings.note("impulses", "Some pulses hold far more noise than the others. They are turned down.")
