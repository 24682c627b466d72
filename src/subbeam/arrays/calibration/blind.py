"""Calibrates an array on recorded echoes of unknown direction, however wrong its phases are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.calibration.known_directions import KnownSource
from subbeam.arrays.calibration.unknown_directions import (
    FEWEST_DIRECTIONS,
    ClearEchoes,
    GainFit,
    GainFitter,
    crowding,
    error_power,
)
from subbeam.arrays.sector import sector_for
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings

# Besides the array file's gains, so many of the echoes are each tried as a source straight ahead.
_STARTS = 8
# The file's phases show the slope only while they explain this much of the true ones.
_SLOPE_SEEN = 0.6
_GRID_STEP = 0.5  # in natural units


class BlindResult(NamedTuple):
    array: Array
    echoes: int
    directions: float
    misfit_before: float  # the share of an echo, as the median of those that were used
    misfit_after: float
    slope_is_lost: bool  # whether neither the file's phases nor a known source fix the directions


class _Search:
    """Looks twice as far as the horizon, since a wrong slope moves the directions."""

    def __init__(self, array: Array) -> None:
        self._sector = sector = sector_for(array, Settings())
        self.fitter = GainFitter(sector)
        points = sector.cover(min(_GRID_STEP, sector.step), 2 * sector.radius, rim=2.0)
        self._points = np.pad(points[np.argsort(np.linalg.norm(points, axis=1))], [(0, 0), (0, 2 - sector.axes)])
        self._beams = replace(array, gains=None).steering(*self._points.T)
        self._has_subarrays = array.elements is not None

    def aimed(self, echoes: ClearEchoes, gains: np.ndarray) -> ClearEchoes:
        turns = np.exp(self.fitter.array.phase_sign * -2j * np.pi * echoes.looks @ self.fitter.array.positions.T)
        beams, vectors = self._beams * gains, echoes.vectors * (turns if self._has_subarrays else 1)
        powers = np.abs(vectors @ beams.conj().T) ** 2 / np.maximum((np.abs(beams) ** 2).sum(axis=1), 1e-300)
        # Of directions that look alike, the one nearest to broadside.
        best = (powers >= powers.max(axis=1, keepdims=True) * (1 - 1e-6)).argmax(axis=1)
        found = self._points[best] + echoes.looks * self._has_subarrays
        return self.fitter.aimed(echoes._replace(directions=found), gains, 4)

    def direction_of(self, vector: np.ndarray, look: tuple[float, float], gains: np.ndarray) -> np.ndarray:
        one = ClearEchoes(vector[None], np.zeros(1), np.array([look], float), np.zeros((1, 2)), np.ones(1))
        return self.aimed(one, gains).directions[0, : self._sector.axes]

    def fit(self, echoes: ClearEchoes, start: np.ndarray) -> GainFit:
        gains = start
        for _ in range(3):
            fit = self.fitter.fit(self.aimed(echoes, gains), gains, start)
            gains = fit.gains
        return fit

    def nearest_to_stated(self, gains: np.ndarray) -> np.ndarray:
        """`gains` with the slope that leaves their phases nearest to the array file's."""
        fitter = self.fitter
        ahead = gains * replace(fitter.array, gains=None).steering(0.0)
        gains = fitter.shifted(gains, self.direction_of(ahead, (0.0, 0.0), fitter.stated))
        return fitter.levelled(gains, fitter.stated, np.ones(len(gains), bool))[0]

    def cost(self, fit: GainFit) -> float:
        """The mean logarithm of the misfit, with each direction counted once."""
        shares = 1 / crowding(fit.echoes.directions, self._sector.metric)
        return float(shares @ np.log(fit.misfits + fit.echoes.noise + 1e-4) / shares.sum())


def blindly_calibrated(array: Array, echoes: ClearEchoes, known_sources: Sequence[KnownSource]) -> BlindResult:
    """`array` with new gains. Their phase slope is that of the known sources, or else stays as it was."""
    search = _Search(array)
    fitter, starts = search.fitter, [search.fitter.stated]
    for index in np.unique(np.linspace(0, len(echoes.noise) - 1, _STARTS).astype(int)):
        ideal = replace(array, gains=None).steering(*echoes.looks[index], look=echoes.looks[index])
        starts.append(np.where(np.abs(ideal) > 0.1, echoes.vectors[index] * ideal.conj(), fitter.stated))
    fits = [search.fit(echoes, start) for start in starts]
    enough = [fit for fit in fits if fit.directions >= FEWEST_DIRECTIONS]
    fit = min(enough or fits, key=lambda each: search.cost(each) - 0.1 * (each is fits[0]))
    nearest = search.nearest_to_stated(fit.gains)
    change = error_power(fitter.stated, nearest)
    if not enough or (0.003 < change < 1 - _SLOPE_SEEN and fitter.supporters(fit, fitter.stated) < FEWEST_DIRECTIONS):
        raise InputError(
            "The recordings do not show lone targets that agree in three or more different directions, so the array's "
            "errors cannot be told from a second target. Add recordings, or give --azimuth-deg for each file."
        )
    gains, bare = fit.gains if known_sources else nearest, replace(array, gains=None, coupling=None)
    # Each known source is first moved straight ahead, so that of directions that look alike the nearest is found.
    aheads = [each.response * bare.steering(each.u, each.v, look=(each.u, each.v)).conj() for each in known_sources]
    for some in (aheads[:1], aheads) if aheads else ():
        gains = fitter.shifted(gains, -np.median([search.direction_of(one, (0.0, 0.0), gains) for one in some], axis=0))
    gains = gains * np.linalg.norm(fitter.stated) / np.linalg.norm(gains)
    before = fitter.misfits(search.aimed(fit.echoes, fitter.stated), fitter.stated)
    accuracy_db = min(round(10 * float(np.log10(max(fit.accuracy, 1e-6))), 1), -0.1)
    return BlindResult(
        replace(array, gains=gains, accuracy_db=accuracy_db, dead_channels=np.union1d(array.dead_channels, fit.dead)),  # type: ignore[arg-type]
        int(fit.kept.sum()),
        fit.directions,
        float(np.median(before[fit.kept])),
        float(np.median(fit.misfits[fit.kept])),
        not known_sources and 1 - change < _SLOPE_SEEN,
    )
