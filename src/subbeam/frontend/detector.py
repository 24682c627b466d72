"""The step that gives each echo one report, for `doppler` and `replica`."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import channel_whitener
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.core.blocks import Dwells
from subbeam.core.echoes import Echoes
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.frontend.compression import unit_replica
from subbeam.frontend.jammers import JammerSurvey
from subbeam.frontend.range_doppler.beams import Beams, energies
from subbeam.frontend.range_doppler.cfar import FEWEST_NEIGHBOURS, median
from subbeam.frontend.range_doppler.detector import FEWEST_FOR_GROUND, AdaptiveDetector, Detections
from subbeam.frontend.range_doppler.echoes import find_in_range
from subbeam.frontend.range_doppler.pulses import PulseTrain, steady_train
from subbeam.frontend.range_doppler.response import CompressedResponse, RangeResponse
from subbeam.frontend.range_doppler.search import Echo, Search
from subbeam.frontend.slow_time import Mended, as_all_clutter, as_loud, burst_of, mended, removes_static, with_labels
from subbeam.frontend.step import Findings, Step
from subbeam.frontend.whitening import Whitening

ECHOES_PER_CELL = 8
# Of `alpha`, the share that goes to a false second echo in an occupied cell.
_FURTHER_SHARE = 0.2
# In range alone the tester decides. Any cell that it might pass must be looked at, so the search is this much laxer.
_LAXER = 30.0
# A pulse with this many times the energy of the median one is interference. A fluctuating echo seldom gets there.
_IMPULSE = 12.0
_STEADY = 1e-4  # of the interval: pulses that are sent this near to an even grid leave clutter 80 dB down


@by_sector
def _fixed_beams(sector: Sector) -> Beams:
    return Beams(sector, channel_whitener(sector.array))


@lru_cache(maxsize=16)
def _without(array: Array, silent: tuple[int, ...]) -> Array:
    dead = tuple(sorted({*array.dead_channels, *silent}))
    return replace(array, dead_channels=dead) if silent and len(dead) <= array.channels // 3 else array


def _ranges_m(range_m: np.ndarray, echoes: list[Echo]) -> np.ndarray:
    places = [echo.cell + echo.offset for echo in echoes]
    between = np.interp(places, np.arange(len(range_m)), range_m)
    return np.where(np.isnan(between), range_m[[echo.cell for echo in echoes]], between)


def _coloured(snapshots: np.ndarray, whitener: np.ndarray | None) -> np.ndarray:
    """(snapshots, channels) as they were before a whitener (live channels, channels)."""
    if whitener is None:
        return snapshots
    plain, live = np.zeros((len(snapshots), whitener.shape[1]), complex), whitener.any(axis=0)
    plain[:, live] = np.linalg.solve(whitener[:, live].astype(complex), snapshots.T).T
    return plain


def _squared(whitener: np.ndarray) -> np.ndarray:
    """(channels, channels), with a row of zeros for each dead channel."""
    square = np.zeros((whitener.shape[1],) * 2, np.complex64)
    square[whitener.any(axis=0)] = whitener
    return square


class EchoDetector(Step):
    """With `doppler`, an echo's cell number is its range cell, plus the number of those times its rank there."""

    needs_every_cell = True

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        replica = settings.replica
        self._response = RangeResponse() if replica is None else CompressedResponse(unit_replica(replica))
        self._whitening = Whitening(array, settings)
        self._stream: str | None = None
        self._detector, self._jammers = AdaptiveDetector(), JammerSurvey()

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.doppler or settings.replica is not None

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if batch.detected or batch.is_from_chirps:
            return [batch]
        if batch.dwells.stream != self._stream:
            self._detector, self._jammers = AdaptiveDetector(), JammerSurvey()
        self._stream = None if batch.dwells.end else batch.dwells.stream
        done = [self._detect(dwell) for dwell in batch.singly()]
        if self._response.doubt:
            self.findings.note("replica", self._response.doubt)
        return done

    def _detect(self, dwell: Echoes) -> Echoes:
        settings, array, clean = self.settings, self.array.tuned(dwell.dwells.tuned_hz), mended(dwell)
        next(self._whitening.learn(dwell), None)
        nulls = self._whitening.nulls
        sector = sector_for(_without(array, () if nulls else dwell.dwells.silent), settings, dwell.dwells.look)
        search = Search(
            beams=Beams(sector, nulls.whitener) if nulls and nulls.jammers else _fixed_beams(sector),
            false_alarm=settings.false_alarm if settings.doppler else min(_LAXER * settings.false_alarm, 0.5),
            further_alarm=max(_FURTHER_SHARE * settings.alpha, settings.false_alarm),
            response=self._response,
            noise_power=settings.noise_power and settings.noise_power / clean.scale**2,
        )
        if (whitener := search.beams.whitener) is not None:
            white = clean.samples.reshape(-1, array.channels) @ whitener.T
            clean = clean._replace(samples=white.reshape(*clean.samples.shape[:2], -1))
        if not settings.doppler:
            return self._in_range(dwell, clean, search)
        left_out = self._with_impulses(clean)
        if np.count_nonzero(~left_out) <= removes_static(settings):
            return as_all_clutter(dwell, self.findings) if removes_static(settings) else dwell
        train, rate_hz = self._train(dwell.dwells, len(left_out))
        look = burst_of(dwell.dwells)
        found = self._detector.find(
            clean.samples, train, search, left_out=left_out, look=look, unit_power=clean.scale**2
        )
        self._tell(found, sector, whitener, train)
        dwell = with_labels(as_loud(dwell, self.findings) if found.is_loud else dwell, bad_pulses=clean.bad_pulses)
        usual = None if nulls or sector.array is not array else search.beams
        return self._labelled(dwell, found, clean.scale, usual, train, rate_hz)

    def _train(self, dwells: Dwells, pulses: int) -> tuple[PulseTrain, float | None]:
        """Also the mean rate of its pulses."""
        settings, rate_hz = self.settings, dwells.pulse_rate_hz
        if settings.band_hz:
            rate_hz = (rate_hz or 1.0) / settings.band_plan(rate_hz).thinning
        elif dwells.pulse_times_s is not None and len(sent := np.flatnonzero(np.isfinite(dwells.pulse_times_s[0]))) > 1:
            times_s = np.interp(np.arange(pulses), sent, dwells.pulse_times_s[0, sent])
            interval_s, start_s = np.polyfit(sent, times_s[sent], 1)
            times, rate_hz = (times_s - start_s) / interval_s, float(1 / interval_s)
            if np.abs(times - np.arange(pulses))[sent].max() > _STEADY:
                return PulseTrain(pulses, times, removes_static(settings)), rate_hz
        return steady_train(pulses, removes_static(settings)), rate_hz

    def _with_impulses(self, clean: Mended) -> np.ndarray:
        """The pulses that are left out, and those that are loud in all cells together, which it blanks."""
        levels = energies(clean.samples, 2)
        is_loud = levels > _IMPULSE * median(levels[levels > 0] if levels.any() else levels)
        if is_loud.sum() > len(levels) // 8 or not is_loud.any():  # so many are rather an echo that comes and goes
            return clean.left_out
        self.findings.counters["pulses_blanked"] += int(is_loud.sum())
        clean.samples[is_loud] = 0
        return clean.left_out | is_loud

    def _tell(self, found: Detections, sector: Sector, whitener: np.ndarray | None, train: PulseTrain) -> None:
        findings = self.findings
        if train.removes_mean or found.clear_pulses < train.pulses or "clutter" in findings.status:
            findings.status["clutter"] = {"pulses_left": found.clear_pulses, "pulses": train.pulses}
        if found.jitter_rad or "jitter_deg" in findings.status:
            findings.status["jitter_deg"] = round(float(np.degrees(found.jitter_rad)), 3)
        if found.is_untrained:
            findings.note(
                "few cells",
                "There are too few cells to train on the interference, so reports at its Doppler are flagged "
                f"interference. Give {FEWEST_FOR_GROUND} cells or more.",
            )
        if found.spikes:
            findings.counters["spikes_blanked"] += found.spikes
        if found.jammers is not None:
            if (entries := self._jammers.update(found.jammers, sector, whitener)) is not None:
                findings.status["jammers"] = entries
        elif self._whitening.nulls is None:
            findings.status["interference"] = (
                f"With under {FEWEST_NEIGHBOURS} cells to train on, the noise is taken to be white across the channels."
            )
            if found.is_directed or len(found.noise) > 1 or found.clear_pulses < train.pulses // 2:
                findings.note("white", f"{findings.status['interference']} If a jammer is there, give interference.")

    def _in_range(self, dwell: Echoes, clean: Mended, search: Search) -> Echoes:
        if clean.left_out.all():
            return dwell
        echoes, sidelobes = find_in_range(clean.samples[~clean.left_out], search)
        samples, labels = dwell.samples.copy(), dwell.dwells.cell_labels
        samples[:, :, np.setdiff1d(sidelobes, self.settings.interference_cells or ()).astype(int)] = 0
        for echo in echoes:
            samples[0, ~clean.left_out, echo.cell] = _coloured(echo.snapshots, search.beams.whitener) * clean.scale
        if "range_m" not in labels:
            return replace(dwell, samples=samples)
        range_m = labels["range_m"].copy()
        range_m[[echo.cell for echo in echoes]] = _ranges_m(labels["range_m"], echoes)
        return with_labels(replace(dwell, samples=samples), range_m=range_m, cell_m=cell_sizes_m(labels["range_m"]))

    def _numbered(self, echoes: list[Echo], count: int) -> dict[int, Echo]:
        ranks, numbered = np.zeros(count, int), {}
        for echo in echoes:
            if ranks[echo.cell] < ECHOES_PER_CELL:
                numbered[echo.cell + count * int(ranks[echo.cell])] = echo
                ranks[echo.cell] += 1
        if left_out := len(echoes) - len(numbered):
            self.findings.counters["echoes_left_out"] += left_out
            self.findings.note("echoes", f"Only the {ECHOES_PER_CELL} strongest echoes of a cell are reported.")
        return numbered

    def _labelled(
        self,
        dwell: Echoes,
        found: Detections,
        scale: float,
        usual: Beams | None,
        train: PulseTrain,
        rate_hz: float | None,
    ) -> Echoes:
        """`usual` are the beams whose whitener the beamformer knows by itself, if any."""
        (_, pulses, count, channels), dwells = dwell.samples.shape, dwell.dwells
        numbered = self._numbered(found.echoes, count)
        cells, echoes = np.union1d(np.arange(count), list(numbered)).astype(np.int64), list(numbered.values())
        rows, snapshots = cells.searchsorted(list(numbered)), [echo.all_snapshots for echo in echoes]
        most = max(map(len, snapshots), default=1)
        samples, own = np.zeros((1, most, len(cells), channels), np.complex64), np.full(len(cells), most)
        kinds: dict[Beams, int] = {}
        whitening = np.full(len(cells), -1)
        for row, echo, taken in zip(rows, echoes, snapshots, strict=True):
            samples[0, : len(taken), row] = _coloured(taken, echo.beams.whitener) * scale
            samples[0, len(taken) :, row], own[row] = np.nan, len(taken)
            if echo.beams is not usual and echo.beams.whitener is not None:
                whitening[row] = kinds.setdefault(echo.beams, len(kinds))
        whiteners = [_squared(beams.whitener) for beams in kinds if beams.whitener is not None]
        if usual is None and not whiteners:  # or the beamformer would learn from the emptied `interference_cells`
            whiteners = [np.eye(channels, dtype=np.complex64)]
        noise = found.noise[cells % count].astype(float)
        noise[rows] = [echo.noise_power for echo in echoes]
        labels = {key: values[cells % count] for key, values in dwells.cell_labels.items()}
        labels |= self._in_range_labels(dwells, cells % count, rows, echoes)
        labels |= self._doppler_labels(dwells, len(cells), rows, echoes, train, rate_hz)
        if doubtful := [row for row, echo in zip(rows, echoes, strict=True) if echo.is_doubtful]:
            flags = np.nan_to_num(labels.get("cell_flags", np.zeros(len(cells)))).astype(np.int64)
            flags[doubtful] |= int(Flag.INTERFERENCE)
            labels["cell_flags"] = flags.astype(float)
        return replace(
            dwell,
            dwells=replace(dwells, total_cells=count * ECHOES_PER_CELL, cells=cells, cell_labels=labels),
            samples=samples,
            noise_power=noise[None] * scale**2,
            detected=True,
            pulses_per_snapshot=pulses / most,
            own_snapshots=own[None],
            whiteners=np.array(whiteners) if whiteners else None,
            whitening=whitening[None] if whiteners else None,
        )

    def _in_range_labels(
        self, dwells: Dwells, range_cells: np.ndarray, rows: np.ndarray, echoes: list[Echo]
    ) -> dict[str, np.ndarray]:
        labels = {"range_cell": range_cells.astype(float)}
        labels["range_cell"][rows] += [echo.offset for echo in echoes]
        if (range_m := dwells.cell_labels.get("range_m")) is not None:
            labels["range_m"], labels["cell_m"] = range_m[range_cells], cell_sizes_m(range_m)[range_cells]
            labels["range_m"][rows] = _ranges_m(range_m, echoes)
            labels["sigma_range_m"] = np.full(len(range_cells), np.nan)
            labels["sigma_range_m"][rows] = labels["cell_m"][rows] * [echo.sigma_cells for echo in echoes]
        return labels

    def _doppler_labels(
        self, dwells: Dwells, count: int, rows: np.ndarray, echoes: list[Echo], train: PulseTrain, rate_hz: float | None
    ) -> dict[str, np.ndarray]:
        cycles, sigmas = np.full((2, count), np.nan)
        cycles[rows], sigmas[rows] = [echo.doppler for echo in echoes], [echo.sigma_doppler(train) for echo in echoes]
        if not rate_hz:
            return {"doppler_cycles": cycles}
        doppler_hz, fold_hz = cycles * rate_hz, rate_hz * train.folds
        if band_hz := self.settings.band_hz:  # whose samples fold the band onto their own rate
            middle_hz, fold_hz = sum(band_hz) / 2, dwells.pulse_rate_hz or 1.0
            doppler_hz = middle_hz + (doppler_hz - middle_hz + rate_hz / 2) % rate_hz - rate_hz / 2
            cycles = doppler_hz / fold_hz
        labels = {"doppler_cycles": cycles, "doppler_hz": doppler_hz}
        if frequency_hz := dwells.tuned_hz or self.array.frequency_hz:
            mps_per_hz = SPEED_OF_LIGHT_MPS / frequency_hz / 2
            labels["velocity_mps"], labels["sigma_velocity_mps"] = (
                -doppler_hz * mps_per_hz,
                sigmas * rate_hz * mps_per_hz,
            )
            labels["blind_speed_mps"] = np.full(count, fold_hz * mps_per_hz)
        return labels


def cell_sizes_m(range_m: np.ndarray) -> np.ndarray:
    """(cells,) the distance to the next cell, or NaN."""
    return np.abs(np.gradient(range_m)) if len(range_m) > 1 else np.full(1, np.nan)
