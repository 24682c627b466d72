"""The tracker stage: beams in, each row's counted fit out."""

from collections import Counter

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import channel_whitener
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.core.beams import BeamBlock, FitBlock, Fits, Response
from subbeam.core.errors import InputError
from subbeam.core.settings import FEWEST_FILTERED_PULSES, Settings
from subbeam.estimate.coherent import in_phase, strongest_waveforms
from subbeam.estimate.estimator import Estimator
from subbeam.estimate.evidence import Evidence, energies, evidence_of, put_rows, some_rows, thinned
from subbeam.estimate.limits import depth_for, live_channels
from subbeam.estimate.memory import Memory
from subbeam.estimate.published.grid import grid_offsets
from subbeam.estimate.published.sequence import refit_as_published
from subbeam.estimate.workspace import Workspace
from subbeam.model import multipath
from subbeam.model.noise import noise_along
from subbeam.model.response import transformed
from subbeam.stages.warm_up import sample_beams

# Enough of a long dwell to show its waveform's spectrum.
_SPECTRUM_PULSES = 1024


@by_sector
def _workspace(sector: Sector, response: Response) -> Workspace:
    return Workspace(sector, response)


class Tracker:
    def __init__(self, array: Array, settings: Settings) -> None:
        self.counters: Counter[str] = Counter()
        self._array, self.settings = array, settings
        self._depth = depth_for(array, settings)
        self._memory = Memory(settings.memory) if settings.memory else None
        if settings.multipath:
            multipath.check(array)
        if settings.method == "grid":  # refuses a grid that is too large, before any data
            grid_offsets(1 if array.is_line else 2, settings.grid_step_bw, self._depth)

    def warm_up(self) -> None:
        """Compiles or loads the kernels."""
        for block in sample_beams(sector_for(self._array, self.settings), self.settings):
            Tracker(self._array, self.settings).process(block)

    def process(self, block: BeamBlock) -> list[FitBlock]:
        sector = sector_for(self._array.tuned(block.dwells.tuned_hz), self.settings, block.dwells.look)
        self._check(block)
        evidence, rows = evidence_of(block, self.settings.noise_power), block.survey.occupied
        if self._memory is not None:
            self._memory.begin(block.dwells, block.beams.shape[2])
        if not len(rows):
            fits = Fits.make(0, self._depth, sector.axes, block.beams.shape[2])
        elif block.survey.whiteners is None:
            evidence, fits = self._fit(_workspace(sector, block.response), block, rows, evidence, block.strongest)
        else:
            evidence, fits = self._fit_whitened(sector, block, evidence)
        self.counters["rows_fitted"] += len(rows)
        return [
            FitBlock(
                dwells=block.dwells,
                survey=block.survey,
                response=block.response,
                fits=fits,
                pulses=evidence.pulses,
                energy=evidence.energy,
                redundancy=evidence.redundancy,
                along_noise=evidence.along_noise,
                added=evidence.added,
            )
        ]

    def _fit_whitened(self, sector: Sector, block: BeamBlock, whole: Evidence) -> tuple[Evidence, Fits]:
        """The rows that share a whitener are fitted together, with the bank's response whitened alike."""
        survey, channels = block.survey, block.beams.shape[2]
        assert survey.whiteners is not None
        assert survey.whitening is not None
        kinds, fits = survey.whitening[survey.occupied], Fits.make(len(block.beams), self._depth, sector.axes, channels)
        fitted = Evidence(whole.beams, *(column.copy() for column in whole[1:]))
        for kind in np.unique(kinds).tolist():
            rows, whitener = np.flatnonzero(kinds == kind), np.eye(channels, dtype=complex)
            if 0 <= kind < len(survey.whiteners):
                whitener = survey.whiteners[kind]
            elif (stated := channel_whitener(sector.array)) is not None:
                whitener = np.diag(stated.sum(axis=0))
            own = some_rows(whole, rows)
            beams = (own.beams @ whitener.T).astype(np.complex64)
            kept = np.maximum(energies(beams) / energies(own.beams), 1e-30)
            own = own._replace(beams=beams, energy=own.energy * kept, known_noise=own.known_noise / kept)
            workspace = Workspace(sector, transformed(block.response, whitener))
            own, found = self._fit(workspace, block, survey.occupied[rows], own)
            put_rows((*fitted[1:], *fits), rows, (*own[1:], *found))
        return fitted, fits

    def _fit(
        self,
        workspace: Workspace,
        block: BeamBlock,
        rows: np.ndarray,
        evidence: Evidence,
        strongest: np.ndarray | None = None,
    ) -> tuple[Evidence, Fits]:
        """`rows` are the numbers of the rows that `evidence` holds."""
        settings, survey, dwells = self.settings, block.survey, block.dwells
        correlation, is_timed = None if survey.receiver is None else survey.receiver.correlation, not survey.timeless
        if settings.coherent and not survey.detected:  # the detector has added an echo's pulses already
            evidence = in_phase(evidence, workspace.grid, live_channels(self._array), correlation)
            strongest, is_timed = None, False
        elif survey.receiver is not None and survey.receiver.redundancy > 1:
            along_gain: np.ndarray | float = survey.receiver.redundancy
            if correlation is not None:
                along_gain = noise_along(
                    strongest_waveforms(evidence.beams[:, :_SPECTRUM_PULSES], workspace.grid), correlation
                )
            evidence = thinned(evidence, survey.receiver.redundancy, along_gain)
        range_m, band = dwells.cell_labels.get("range_m"), self._band(block, workspace.sector.array)
        if range_m is not None:
            range_m = range_m[rows % len(range_m)]
        estimator = Estimator(workspace, settings, survey, band, is_timed and evidence.beams.shape[1] > 1, range_m)
        if settings.method != "newton":
            first = estimator.counted(evidence, estimator.first_effects, strongest)
            return refit_as_published(workspace, settings, block, evidence, first), first.fits
        evidence, fits, impulses = estimator.estimate(evidence, strongest)
        self.counters["impulses"] += impulses
        if self._memory is None:
            return evidence, fits
        longer, remembered = self._memory.update(dwells, rows, evidence, workspace.grid)
        if len(longer):
            estimator = Estimator(
                workspace, settings, survey, None, False, None if range_m is None else range_m[longer]
            )
            more = estimator.estimate(remembered).fits
            # The leading snapshot stays the dwell's own.
            more = more._replace(leading=fits.leading[longer], leading_noise=fits.leading_noise[longer])
            evidence = Evidence(evidence.beams, *(column.copy() for column in evidence[1:]))
            put_rows((*evidence[1:], *fits), longer, (*remembered[1:], *more))
        return evidence, fits

    def _band(self, block: BeamBlock, array: Array) -> float | None:
        """The observations' rate over the carrier, if both are known."""
        rate_hz = block.dwells.pulse_rate_hz
        if block.survey.detected or block.survey.snapshots < FEWEST_FILTERED_PULSES:
            return 0.0  # a detected echo has one frequency, and so few samples have no spectrum
        if not rate_hz or not array.frequency_hz:
            return 0.0 if self.settings.remove_static else None  # the notch spreads any waveform over the band
        if self.settings.band_hz:
            plan = self.settings.band_plan(rate_hz)
            rate_hz *= plan.snapshots / plan.dwell_pulses
        return rate_hz / array.frequency_hz

    def _check(self, block: BeamBlock) -> None:
        block.survey.check(block.dwells, self._array.channels)
        rows, beams = len(block.survey.occupied), block.beams
        fitting = beams.ndim == 3 and beams.shape[::2] == (rows, len(block.response.starts) - 1)
        fitting = fitting and beams.dtype == np.complex64 and beams.shape[2] > 1 and block.outside.shape == (rows,)
        if fitting and rows:
            good_pulses = block.survey.good_pulses[block.survey.occupied].tolist()
            fitting = min(good_pulses) >= 1 and max(good_pulses) <= beams.shape[1]
        if block.colouring is not None:
            fitting = fitting and block.colouring.shape == beams.shape[2:] * 2 and not block.response.is_real
        if block.strongest is not None:
            fitting = fitting and block.strongest.shape == (rows,)
        if not fitting:
            raise InputError("The beams do not fit their own description. Run the same version in every stage.")
