"""The tracker stage: beams in, the fits of 1, 2, ... targets out."""

from collections import Counter
from functools import lru_cache

import numpy as np

from subbeam.arrays.array import Array
from subbeam.beams.sample import sample_beams
from subbeam.beams.sector import Sector, sector_for
from subbeam.blocks import BeamBlock, FitBlock, Response
from subbeam.compiled.matrices import Scratch
from subbeam.compiled.threads import share_rows
from subbeam.counting.plan import check_survey, depth_for, rule_for
from subbeam.errors import InputError
from subbeam.settings import Settings
from subbeam.tracking.model import Model, model_for
from subbeam.tracking.newton import fit_rows
from subbeam.tracking.results import Results

_SCRATCH = Scratch()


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


@lru_cache(maxsize=64)
def _model(sector: Sector, key: _ByContent) -> Model:
    return model_for(sector, key.response)


class Tracker:
    def __init__(self, array: Array, settings: Settings) -> None:
        self.counters: Counter[str] = Counter()
        self._array, self._settings = array, settings
        self._depth = depth_for(array, settings)

    def warm_up(self) -> None:
        """Compiles or loads the kernels."""
        sector = sector_for(self._array, self._settings)
        Tracker(self._array, self._settings).process(sample_beams(sector, self._settings))

    def process(self, block: BeamBlock) -> list[FitBlock]:
        sector = sector_for(self._array, self._settings, block.dwells.look)
        model = _model(sector, _ByContent(block.response))
        self._check(block, model)
        pulses = block.survey.good_pulses[block.survey.occupied].astype(float)
        results = self._newton(sector, model, block, pulses)
        self.counters["rows_fitted"] += len(pulses)
        return [FitBlock(dwells=block.dwells, survey=block.survey, pulses=pulses, **results._asdict())]

    def _check(self, block: BeamBlock, model: Model) -> None:
        check_survey(block.dwells, block.survey, self._array)
        rows, beams = len(block.survey.occupied), block.beams
        fitting = beams.ndim == 3 and beams.shape[::2] == (rows, model.grid.shape[1]) and beams.dtype == np.complex64
        if not fitting or block.outside.shape != (rows, 2) or (rows and beams.shape[1] < 2):
            raise InputError("The beams do not fit their own description. Run the same version in every stage.")

    def _newton(self, sector: Sector, model: Model, block: BeamBlock, pulses: np.ndarray) -> Results:
        results = Results.make(len(pulses), self._depth, sector.axes)
        if len(pulses):
            rule = rule_for(sector, self._settings, block.survey, pulses)
            beams = np.require(block.beams, requirements="CAW").view(np.float32)
            inputs = model, beams, np.require(block.outside, float, "CAW"), rule, results
            share_rows(
                self._settings.threads, len(pulses), lambda rows: _SCRATCH.run(fit_rows, *inputs, rows.start, rows.stop)
            )
        return results
