"""The tracker stage: beams in, the fits of 1, 2, ... targets out."""

from collections import Counter
from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.core.beams import ROW_COLUMNS, BeamBlock, FitBlock, Fits, Response
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.detection.glrt import EXPLAINED, empty_fits
from subbeam.detection.plan import check_survey, depth_for, live_channels, order_test, redundancy
from subbeam.stages.tracker.estimator import Estimator, put_rows
from subbeam.stages.tracker.evidence import Evidence, energies, in_phase, noise_along, one_dwell, thinned, waveforms
from subbeam.stages.tracker.grid import grid_offsets
from subbeam.stages.tracker.memory import Memory
from subbeam.stages.tracker.model import Model
from subbeam.stages.tracker.newton import fit_newton
from subbeam.stages.tracker.published import refit_as_published, transformed
from subbeam.stages.warm_up import sample_beams

# Enough of a long dwell to show its waveform's spectrum.
_SPECTRUM_PULSES = 1024


class _ByContent:
    """A response as a cache key. One that has crossed a socket is a new object each time."""

    def __init__(self, response: Response) -> None:
        self.response = response
        arrays = response.nodes, response.starts, response.indices, response.weights
        self._content = response.is_real, *(array.tobytes() for array in arrays)

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByContent) and self._content == other._content


@by_sector
def _estimator(sector: Sector, key: _ByContent) -> Estimator:
    return Estimator(sector, key.response)


class Tracker:
    def __init__(self, array: Array, settings: Settings) -> None:
        self.counters: Counter[str] = Counter()
        self._array, self.settings = array, settings
        self._depth = depth_for(array, settings)
        self._memory = Memory(settings.memory) if settings.memory else None
        if settings.method == "grid":  # refuses a grid that is too large, before any data
            grid_offsets(1 if array.is_line else 2, settings.grid_step_bw, self._depth)

    def warm_up(self) -> None:
        """Compiles or loads the kernels."""
        sector = sector_for(self._array, self.settings)
        Tracker(self._array, self.settings).process(sample_beams(sector, self.settings))

    def process(self, block: BeamBlock) -> list[FitBlock]:
        sector = sector_for(self._array.tuned(block.dwells.tuned_hz), self.settings, block.dwells.look)
        estimator = _estimator(sector, _ByContent(block.response))
        self._check(block, estimator.model)
        if block.survey.whiteners is None:
            evidence, fits = self._fit(estimator, block, one_dwell(block, self.settings.noise_power))
        else:
            evidence, fits = self._fit_whitened(sector, block)
        self.counters["rows_fitted"] += len(evidence.pulses)
        about = {key: getattr(evidence, key) for key in ROW_COLUMNS}
        about |= {"response": block.response, "leading": block.beams[:, 0]}
        return [FitBlock(dwells=block.dwells, survey=block.survey, fits=fits, **about)]

    def _fit_whitened(self, sector: Sector, block: BeamBlock) -> tuple[Evidence, Fits]:
        """The rows that share a whitener are fitted together, with the bank's response whitened alike."""
        survey, whole = block.survey, one_dwell(block, self.settings.noise_power)
        assert survey.whiteners is not None
        assert survey.whitening is not None
        kinds, fits = survey.whitening[survey.occupied], empty_fits(len(block.beams), self._depth, sector.axes)
        whole = Evidence(*(column.copy() for column in whole))
        for kind in np.unique(kinds).tolist():
            rows = np.flatnonzero(kinds == kind)
            whitener = survey.whiteners[kind] if kind >= 0 else np.eye(block.beams.shape[2])
            beams, energy = (block.beams[rows] @ whitener.T).astype(np.complex64), survey.energy.copy()
            energy[survey.occupied[rows]] *= energies(beams[:, 1:]) / energies(block.beams[rows, 1:])
            part = replace(
                block,
                survey=replace(survey, occupied=survey.occupied[rows], energy=energy),
                response=transformed(block.response, whitener),
                beams=beams,
                outside=block.outside[rows],
                strongest=None,
            )
            found = self._fit(Estimator(sector, part.response), part, one_dwell(part, self.settings.noise_power))
            put_rows(whole, rows, found[0]._replace(beams=beams))
            put_rows(fits, rows, found[1])
        return whole, fits

    def _fit(self, estimator: Estimator, block: BeamBlock, evidence: Evidence) -> tuple[Evidence, Fits]:
        settings, sector, model, rows = self.settings, estimator.sector, estimator.model, len(evidence.pulses)
        correlation = None if block.survey.receiver is None else block.survey.receiver.correlation
        if settings.coherent and rows:
            evidence = in_phase(evidence, live_channels(self._array), correlation)
        elif correlation is not None and rows:
            evidence = thinned(
                evidence,
                redundancy(block.survey),
                noise_along(waveforms(evidence.beams[:, :_SPECTRUM_PULSES]), correlation),
            )
        if settings.method != "newton":
            test = order_test(sector, settings, evidence, block.survey)
            fits = fit_newton(model, evidence, test, self._depth, settings.threads, estimator.plane)
            return refit_as_published(sector, settings, model, block, evidence, test, fits) if rows else evidence, fits
        curvatures = estimator.curvatures(block)
        evidence, fits, impulses = estimator.fit(evidence, curvatures, block, settings)
        self.counters["impulses"] += impulses
        if self._memory is not None:
            longer, remembered, trails = self._memory.update(block, evidence, model.grid)
            remembered, more, _ = estimator.fit(remembered, curvatures[longer], block, settings)
            more.orders[:, 1:, EXPLAINED] += trails[:, None]
            put_rows(fits, longer, more)
            evidence = evidence._replace(**{key: getattr(evidence, key).copy() for key in ROW_COLUMNS})
            for key in ROW_COLUMNS:
                getattr(evidence, key)[longer] = getattr(remembered, key)
        return evidence, fits

    def _check(self, block: BeamBlock, model: Model) -> None:
        check_survey(block.dwells, block.survey, self._array)
        rows, beams = len(block.survey.occupied), block.beams
        fitting = beams.ndim == 3 and beams.shape[::2] == (rows, model.grid.shape[1]) and beams.dtype == np.complex64
        if rows:
            good_pulses = block.survey.good_pulses[block.survey.occupied]
            fitting = fitting and 1 <= good_pulses.min() <= good_pulses.max() < beams.shape[1]
        if block.colouring is not None:
            fitting = fitting and block.colouring.shape == beams.shape[2:] * 2 and not block.response.is_real
        if block.strongest is not None:
            fitting = fitting and block.strongest.shape == (rows,)
        if not fitting or block.outside.shape != (rows, 2):
            raise InputError("The beams do not fit their own description. Run the same version in every stage.")
