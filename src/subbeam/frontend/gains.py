"""Learns the channels' gains and phases from the targets that pass by, and follows their drift."""

from dataclasses import replace
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.calibration.unknown_directions import (
    FEWEST_DIRECTIONS,
    ClearEchoes,
    GainFit,
    GainFitter,
    crowding,
    error_power,
    lone_echoes,
    search,
)
from subbeam.arrays.sector import Sector, sector_for
from subbeam.core.echoes import Echoes, ReceiverModel
from subbeam.core.settings import Settings
from subbeam.frontend.step import Findings, Step

# Rows are taken in bursts. These follow each other at first and after a change, and thin out while nothing changes.
_BURST_ROWS, _MOST_ROWS_APART, _FIRST_BURSTS = 16, 512, 8
_MOST_ROWS_OF_A_DWELL, _MOST_DWELLS_APART, _MOST_SECONDS_APART = 128, 128, 2.0
_CHECKS_TO_A_FIT = 16
_HALF_LIFE_ROWS, _LEAST_KEPT = 100, 0.35
_MOST_ECHOES, _MOST_PULSES = 96, 1024
# New gains must differ from those in use by this many times their own uncertainty, and by this error power. At the
# second, a neighbour 15 dB under a target and half a beamwidth away begins to be lost.
_SURE, _WORTHWHILE = 3.0, 5e-5
_SUSPECT = 2.0  # in place of `_SURE`: a change that may be a drift, so that the next burst comes sooner
# A change of this error power is a jump, and what was seen before it no longer holds.
_JUMP = 3e-3
_BEST_ACCURACY = 1e-4
_POOR_ACCURACY = 10**-1.8  # at -18 dB, an echo's own errors hide a neighbour
_PATIENT_BURSTS = 16  # a few hundred rows, several times what a calibration takes


def _least_change(fit: GainFit, times_uncertainty: float) -> float:
    """A change far under what the fit still leaves gains nothing, and may come from the echoes' weak neighbours."""
    return max(times_uncertainty * fit.uncertainty, _WORTHWHILE, fit.accuracy / 10)


class GainLearner(Step):
    needs_every_cell = True  # targets are in few of them
    holds_dwells = True  # only to hear of the end

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        self._restored: Any = None
        self._start(array)

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.self_calibrate

    def _start(self, array: Array) -> None:
        self._fitter = GainFitter(sector_for(array, self.settings))
        self._gains, self._first_gains = self._fitter.stated, self._fitter.stated
        self._accuracy: float | None = None
        self._best_accuracy: float | None = None
        self._echoes: ClearEchoes | None = None
        self._burst: list[tuple[Sector, np.ndarray]] = []
        self._wait, self._apart, self._bursts = 0, 0, 0
        self._labels: dict[ReceiverModel | None, ReceiverModel] = {}
        self._take_up_restored()
        self._tell(f"waiting for lone targets in {np.ceil(FEWEST_DIRECTIONS):.0f} different directions")

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if (array := self.array.tuned(batch.dwells.tuned_hz)) is not self._fitter.array:
            self._start(array)
        done, start, (dwells, _, cells, _) = [], 0, batch.samples.shape
        index, sector = self._wait, sector_for(array, self.settings, batch.dwells.look)
        while index < dwells:
            wanted = _BURST_ROWS - sum(len(rows) for _, rows in self._burst)
            count = min(-(-wanted // cells), dwells - index)
            self._burst.append((sector, rows := self._rows(batch.samples[index : index + count, :_MOST_PULSES])))
            index += count
            if len(rows) >= wanted:
                before = self._labelled(batch.part(start, index - 1)) if index - 1 > start else None
                if self._learn() and before is not None:
                    done.append(before)
                    start = index - 1
                index += self._dwells_to_wait(batch)
        self._wait = index - dwells
        state = self.findings.status["calibration"]["state"]
        if self._accuracy is None and batch.dwells.end:
            self.findings.note("no gains", f"self_calibrate has changed nothing. At the end it was still {state}.")
        elif self._accuracy is None and self._bursts >= _PATIENT_BURSTS:
            self.findings.note("no gains yet", f"self_calibrate has changed nothing so far. It is {state}.")
        return [*done, self._labelled(batch.part(start, dwells) if dwells else batch)]

    def _rows(self, samples: np.ndarray) -> np.ndarray:
        """A copy as (rows, pulses, channels). Of many cells: the strongest, and others in turn, past any clutter."""
        cells = samples.shape[2]
        most = _MOST_ROWS_OF_A_DWELL if self._apart == 0 else _BURST_ROWS
        if cells > most:
            floats = np.nan_to_num(samples[0, :4].view(np.float32), posinf=0, neginf=0)
            strongest = np.argsort(np.einsum("kcn,kcn->c", floats, floats, dtype=float))[-most // 2 :]
            in_turn = (np.arange(most // 2) * cells // (most // 2) + self._bursts) % cells
            samples = samples[:, :, np.append(strongest, in_turn[~np.isin(in_turn, strongest)])]
            samples = np.pad(samples, [(0, 0), (0, 0), (0, most - samples.shape[2]), (0, 0)])
        return samples.transpose(0, 2, 1, 3).reshape(-1, samples.shape[1], samples.shape[3]).copy()

    def _dwells_to_wait(self, batch: Echoes) -> int:
        dwells = batch.dwells
        wait = max(self._apart // len(dwells.cells), self._apart * _MOST_DWELLS_APART // _MOST_ROWS_APART)
        if dwells.pulse_rate_hz:
            wait = min(
                wait, int(_MOST_SECONDS_APART * dwells.pulse_rate_hz / self.settings.dwell_pulses(dwells.pulse_rate_hz))
            )
        return wait

    def _burst_echoes(self) -> ClearEchoes:
        """Rows of one look and length go together, so that the block cuts do not show even in the rounding."""
        groups: dict[tuple[Sector, int], list[np.ndarray]] = {}
        for sector, rows in self._burst:
            groups.setdefault((sector, rows.shape[1]), []).append(rows)
        self._burst = []
        found = [lone_echoes(np.concatenate(rows), sector, self._gains) for (sector, _), rows in groups.items()]
        return self._fitter.patched(self._fitter.aimed(ClearEchoes.joined(*found), self._gains, 2), self._gains)

    def _learn(self) -> bool:
        """Takes up a finished burst, and returns whether the gains or their accuracy changed."""
        self._bursts += 1
        if self._apart == _MOST_ROWS_APART and self._accuracy and self._burst_agrees(self._accuracy):
            self._burst, self._apart = [], self._longer()
            return False
        new, changed, gains, may_drift = self._burst_echoes(), False, self._gains, False
        # The old echoes lag in a drift, but are needed for as long as the new ones come from few directions.
        if self._echoes is not None and self._fitter.directions(new) >= FEWEST_DIRECTIONS:
            kept = max(0.5 ** ((self._apart + _BURST_ROWS) / _HALF_LIFE_ROWS), _LEAST_KEPT)
            self._echoes = self._echoes._replace(weights=np.maximum(self._echoes.weights * kept, 1e-3))
        if len(new.noise):
            fit = self._fit_with(new)
            self._keep(fit.echoes)
            may_drift = _least_change(fit, _SUSPECT) < error_power(gains, fit.gains) < _JUMP
            changed = self._adopt(fit)
        if self._bursts >= _FIRST_BURSTS:
            if gains is not self._gains:
                self._apart //= 3
            elif may_drift and self._accuracy:
                self._apart = max(self._apart // 3, _BURST_ROWS)
            else:
                self._apart = self._longer()
        return changed

    def _longer(self) -> int:
        return min(max(3 * self._apart // 2, _BURST_ROWS), _MOST_ROWS_APART)

    def _burst_agrees(self, accuracy: float) -> bool:
        """Whether the gains in use pass a quick check. Every few bursts are fitted in full all the same."""
        sector, first = self._burst[0]
        if self._bursts % _CHECKS_TO_A_FIT == 0 or any(
            (each, rows.shape[1]) != (sector, first.shape[1]) for each, rows in self._burst
        ):
            return False
        return self._fitter.agree(
            np.concatenate([rows for _, rows in self._burst]), sector, self._gains, (accuracy, _WORTHWHILE)
        )

    def _fit_with(self, new: ClearEchoes) -> GainFit:
        fitter, gains = self._fitter, self._gains
        if np.median(fitter.misfits(new, gains) - 2 * new.noise) > max(_JUMP, 2 * (self._accuracy or 0)):
            fit = self._fit_afresh(new)
            if (
                fit.directions >= FEWEST_DIRECTIONS
                and self._accuracy
                and fit.accuracy < min(error_power(gains, fit.gains) / 4, 10 * self._accuracy)
                and not fitter.looks_like_a_neighbour(fit, gains)
            ):
                return fit
            if self._accuracy is None and self._echoes is not None:
                return self._fit_afresh(ClearEchoes.joined(self._echoes, new))
        return fitter.fit(new if self._echoes is None else ClearEchoes.joined(self._echoes, new), gains)

    def _fit_afresh(self, echoes: ClearEchoes) -> GainFit:
        """Twice, because poor gains may have put some echoes on sidelobes."""
        fit = self._fitter.fit(echoes, self._gains)
        if self.array.elements is not None:  # each has a look of its own, and a narrow view
            return fit
        found = search(echoes.vectors, sector_for(self._fitter.array, self.settings), fit.gains)
        return self._fitter.fit(self._fitter.aimed(echoes._replace(directions=found), fit.gains, 3), fit.gains)

    def _keep(self, echoes: ClearEchoes) -> None:
        """Old echoes from crowded directions go first, so that one steady source cannot fill the store."""
        if (count := len(echoes.noise)) > _MOST_ECHOES:
            metric = sector_for(self._fitter.array, self.settings).metric
            worth = echoes.weights / (crowding(echoes.directions, metric) * np.arange(count, 0, -1))
            echoes = echoes.some(np.sort(np.argsort(worth)[-_MOST_ECHOES:]))
        self._echoes = echoes

    def _adopt(self, fit: GainFit) -> bool:
        change, accuracy = error_power(self._gains, fit.gains), max(fit.accuracy, _BEST_ACCURACY)
        differs = change > _least_change(fit, _SURE)
        if fit.directions < FEWEST_DIRECTIONS or (
            differs and change > _JUMP and self._fitter.supporters(fit, self._gains) < FEWEST_DIRECTIONS
        ):
            self._tell("waiting for lone targets that agree, in 3 different directions")
            return False
        if differs and self._fitter.looks_like_a_neighbour(fit, self._gains):
            self._tell("waiting for lone targets: those in view could all have a close neighbour")
            return False
        if not differs and self._accuracy and 0.5 < accuracy / self._accuracy < 2:
            self._tell_progress(self._accuracy, is_steady=True)
            return False
        if differs:
            self._gains = fit.gains
        # While the gains stand, a worse fit comes from the echoes' neighbours, and the array is as good as it was.
        self._best_accuracy = accuracy if differs else min(self._best_accuracy or accuracy, accuracy)
        if self._accuracy is None or self._bursts <= _FIRST_BURSTS:
            self._first_gains = self._gains
        self._accuracy, self._labels = accuracy, {}
        self._tell_progress(accuracy, is_steady=not differs)
        if differs:
            self.findings.note(
                "gains",
                "The channels' gains and phases are now learned from the targets. Their slope across the array cannot "
                "be, so every bearing keeps any shift that the array file has. One known bearing, given to "
                "`subbeam calibrate`, takes that out.",
            )
        return True

    def _tell_progress(self, accuracy: float, is_steady: bool) -> None:
        """`is_steady` says that the latest fit found no change."""
        state = "following"
        if accuracy > _POOR_ACCURACY and (is_steady or self._bursts >= _PATIENT_BURSTS):
            state = f"stuck at {10 * np.log10(accuracy):.0f} dB, since gains cannot explain the rest"
            self.findings.note(
                "gains stuck",
                f"self_calibrate is {state}. Coupling, wrong positions or reflections may: check the array file, or "
                "give `subbeam calibrate` sources of known direction.",
            )
        self._tell(state)
        self.findings.status["calibration"]["settled"] = is_steady and state == "following"

    def _labelled(self, batch: Echoes) -> Echoes:
        if self._accuracy is None:
            return batch
        if batch.receiver not in self._labels:
            gains = None if self._gains is self._fitter.stated else self._gains
            learned = replace(
                batch.receiver or ReceiverModel(), gains=gains, accuracy=self._best_accuracy or self._accuracy
            )
            self._labels = {batch.receiver: learned}
        return replace(batch, receiver=self._labels[batch.receiver])

    def _tell(self, state: str) -> None:
        from subbeam.arrays.array_file import array_to_table  # brings the file readers, which slow every start

        array, gains = self._fitter.array, self._gains
        accuracy_db = None if self._accuracy is None else min(round(10 * float(np.log10(self._accuracy)), 1), -0.1)
        if (told := self.findings.status.get("calibration")) and self._told == (id(gains), accuracy_db):
            told["state"] = state
            return
        self._told: tuple[int, float | None] = id(gains), accuracy_db
        self.findings.status["calibration"] = {
            "state": state,
            "settled": state == "following",  # whether the latest fit found no change
            "gains_db": (20 * np.log10(np.maximum(np.abs(gains), 1e-6))).round(2).tolist(),
            "phases_deg": np.angle(gains, deg=True).round(2).tolist(),
            "accuracy_db": accuracy_db,
            "drift_deg": round(float(np.abs(np.angle(gains * self._first_gains.conj(), deg=True)).max()), 2),
            "array": array_to_table(replace(array, gains=gains, accuracy_db=accuracy_db or array.accuracy_db)),
        }

    def to_save(self) -> Any:
        if self._accuracy is None:
            return None
        gains = np.array([self._gains, self._first_gains]).view(float).tolist()
        return {"version": 1, "gains": gains, "accuracy": self._accuracy, "hz": self._fitter.array.frequency_hz}

    def restore(self, saved: Any) -> None:
        self._restored = saved
        self._take_up_restored()

    def _take_up_restored(self) -> None:
        """Once the receiver is tuned as it was."""
        saved = self._restored
        if isinstance(saved, dict) and saved.get("version") == 1 and saved.get("hz") == self._fitter.array.frequency_hz:
            self._gains, self._first_gains = np.array(saved["gains"], float).view(complex)
            self._accuracy, self._restored = float(saved["accuracy"]), None
            self._tell("following")
