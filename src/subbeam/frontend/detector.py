"""The step that gives each echo one report, for `doppler` and `replica`."""

from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import channel_whitener
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.core.echoes import Echoes
from subbeam.core.settings import Settings
from subbeam.frontend.clutter import notched
from subbeam.frontend.compression import unit_replica
from subbeam.frontend.range_doppler.beams import Beams, energies
from subbeam.frontend.range_doppler.cfar import FEWEST_NEIGHBOURS
from subbeam.frontend.range_doppler.echoes import find_echoes, find_in_range
from subbeam.frontend.range_doppler.response import CompressedResponse, RangeResponse
from subbeam.frontend.range_doppler.search import Echo, Search
from subbeam.frontend.slow_time import Mended, impulses, mended, with_labels
from subbeam.frontend.step import Findings, Step
from subbeam.frontend.whitening import Whitening

ECHOES_PER_CELL = 8
# Of `alpha`, the share that goes to a false second echo in an occupied cell.
_FURTHER_SHARE = 0.2
# In range alone the tester decides. Any cell that it might pass must be looked at, so the search is this much laxer.
_LAXER = 30.0
# A pulse with this many times the energy of the median one is interference. A fluctuating echo seldom gets there.
_IMPULSE = 12.0


@by_sector
def _fixed_beams(sector: Sector) -> Beams:
    return Beams(sector, channel_whitener(sector.array))


def _ranges_m(range_m: np.ndarray, echoes: list[Echo]) -> np.ndarray:
    places = [echo.cell + echo.offset for echo in echoes]
    between = np.interp(places, np.arange(len(range_m)), range_m)
    return np.where(np.isnan(between), range_m[[echo.cell for echo in echoes]], between)


def _is_cluttered(samples: np.ndarray, powers: np.ndarray) -> bool:
    """Whether most cells hold mostly what stands still, and not from one direction, as an echo's sidelobes would."""
    means = samples.mean(axis=0)
    levels = energies(means)
    if len(means) < FEWEST_NEIGHBOURS or np.count_nonzero(levels > powers / 2) < len(means) / 2:
        return False
    shared = np.abs((means[1:] * means[:-1].conj()).sum(axis=1))
    return bool(np.median(shared / (np.sqrt(levels[1:]) * np.sqrt(levels[:-1]) + 1e-30)) < 0.8)


class EchoDetector(Step):
    """With `doppler`, an echo's cell number is its range cell, plus the number of those times its rank there."""

    needs_every_cell = True

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        replica = settings.replica
        self._response = RangeResponse() if replica is None else CompressedResponse(unit_replica(replica))
        self._whitening = Whitening(array, settings)

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.doppler or settings.replica is not None

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if batch.detected or batch.is_from_chirps:
            return [batch]
        return [self._detect(dwell) for dwell in batch.singly()]

    def _detect(self, dwell: Echoes) -> Echoes:
        settings, array = self.settings, self.array.tuned(dwell.dwells.tuned_hz)
        clean, sector = mended(dwell), sector_for(array, settings, dwell.dwells.look)
        training, nulls = next(self._whitening.learn(dwell), None), self._whitening.nulls
        whitener = channel_whitener(array) if nulls is None else nulls.whitener
        white = clean.samples
        if whitener is not None:
            white = (white.reshape(-1, array.channels) @ whitener.T.astype(np.complex64)).reshape(*white.shape[:2], -1)
        search = Search(
            beams=_fixed_beams(sector) if nulls is None or not nulls.jammers else Beams(sector, whitener),
            false_alarm=settings.false_alarm if settings.doppler else min(_LAXER * settings.false_alarm, 0.5),
            further_alarm=max(_FURTHER_SHARE * settings.alpha, settings.false_alarm),
            response=self._response,
            noise_power=settings.noise_power,
        )
        colouring = np.eye(array.channels) if whitener is None else np.linalg.pinv(whitener).T
        if not settings.doppler:
            return self._in_range(dwell, white[~clean.left_out], clean, search, colouring)
        white, removed = self._without_impulses(white, clean.left_out, dwell.removed)
        search, powers = replace(search, removed=removed), energies(white).mean(axis=0)
        if removed is None and _is_cluttered(white, powers):
            self.findings.note("static", "Most cells hold clutter, which hides echoes. Set remove_static.")
        echoes = find_echoes(white, search) if search.dimensions(len(white)) else []
        dwell = with_labels(replace(dwell, removed=None, training=training), bad_pulses=clean.bad_pulses)
        return self._labelled(dwell, echoes, colouring, powers / white.shape[2])

    def _without_impulses(
        self, samples: np.ndarray, left_out: np.ndarray, removed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        levels = energies(samples, 2)
        is_loud = levels > _IMPULSE * np.median(levels[levels > 0] if levels.any() else levels)
        if is_loud.sum() > len(levels) // 8:  # rather an echo that comes and goes
            is_loud[:] = False
        if not (left_out | is_loud).any():
            return samples, removed
        self.findings.counters["pulses_blanked"] += int(is_loud.sum())
        added = impulses(left_out | is_loud)
        return notched(samples, [np.linalg.qr(added if removed is None else np.hstack([removed, added]))[0]])

    def _in_range(
        self, dwell: Echoes, white: np.ndarray, clean: Mended, search: Search, colouring: np.ndarray
    ) -> Echoes:
        echoes, sidelobes = find_in_range(white, search)
        samples, labels = dwell.samples.copy(), dwell.dwells.cell_labels
        samples[:, :, np.setdiff1d(sidelobes, self.settings.interference_cells or ()).astype(int)] = 0
        for echo in echoes:
            samples[0, ~clean.left_out, echo.cell] = echo.snapshots @ colouring
        if "range_m" not in labels:
            return replace(dwell, samples=samples)
        range_m = labels["range_m"].copy()
        range_m[[echo.cell for echo in echoes]] = _ranges_m(labels["range_m"], echoes)
        return with_labels(replace(dwell, samples=samples), range_m=range_m, cell_m=cell_sizes_m(labels["range_m"]))

    def _labelled(self, dwell: Echoes, found: list[Echo], colouring: np.ndarray, powers: np.ndarray) -> Echoes:
        (_, pulses, count, channels), dwells = dwell.samples.shape, dwell.dwells
        ranks, numbered = np.zeros(count, int), {}
        for echo in found:
            if ranks[echo.cell] < ECHOES_PER_CELL:
                numbered[echo.cell + count * int(ranks[echo.cell])] = echo
                ranks[echo.cell] += 1
        if left_out := len(found) - len(numbered):
            self.findings.counters["echoes_left_out"] += left_out
            self.findings.note("echoes", f"Only the {ECHOES_PER_CELL} strongest echoes of a cell are reported.")
        cells, echoes = np.union1d(np.arange(count), list(numbered)).astype(np.int64), list(numbered.values())
        rows, snapshots = cells.searchsorted(list(numbered)), [echo.all_snapshots for echo in echoes]
        most = max(map(len, snapshots), default=1)
        samples, own = np.zeros((1, most, len(cells), channels), np.complex64), np.full(len(cells), most)
        for row, taken in zip(rows, snapshots, strict=True):
            samples[0, : len(taken), row], samples[0, len(taken) :, row] = taken @ colouring, np.nan
            own[row] = len(taken)
        noise, cycles = powers[cells % count].astype(float), np.full(len(cells), np.nan)
        noise[rows], cycles[rows] = [echo.noise_power for echo in echoes], [echo.doppler for echo in echoes]

        labels = {key: values[cells % count] for key, values in dwells.cell_labels.items()}
        labels["range_cell"], labels["doppler_cycles"] = (cells % count).astype(float), cycles
        labels["range_cell"][rows] += [echo.offset for echo in echoes]
        if "range_m" in labels:
            labels["range_m"][rows] = _ranges_m(dwells.cell_labels["range_m"], echoes)
            labels["cell_m"] = cell_sizes_m(dwells.cell_labels["range_m"])[cells % count]
        if dwells.pulse_rate_hz:
            labels["doppler_hz"] = cycles * dwells.pulse_rate_hz
            if frequency_hz := dwells.tuned_hz or self.array.frequency_hz:
                fold_mps = dwells.pulse_rate_hz * SPEED_OF_LIGHT_MPS / frequency_hz / 2
                labels["velocity_mps"], labels["blind_speed_mps"] = -cycles * fold_mps, np.full(len(cells), fold_mps)
        return replace(
            dwell,
            dwells=replace(dwells, total_cells=count * ECHOES_PER_CELL, cells=cells, cell_labels=labels),
            samples=samples,
            noise_power=noise[None],
            detected=True,
            pulses_per_snapshot=pulses / most,
            own_snapshots=own[None],
        )


def cell_sizes_m(range_m: np.ndarray) -> np.ndarray:
    """(cells,) the distance to the next cell, or NaN."""
    return np.abs(np.gradient(range_m)) if len(range_m) > 1 else np.full(1, np.nan)
