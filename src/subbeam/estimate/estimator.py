"""The default method, `newton`: fits and counts every row, and then again those whose noise or effects ask for it."""

from typing import NamedTuple

import numpy as np

from subbeam.core.beams import Fits, Survey
from subbeam.core.settings import Settings
from subbeam.estimate.evidence import Evidence, arranged, energies, is_long, joined_rows, put_rows, some_rows, thinned
from subbeam.estimate.limits import FAINTEST, WHOLE, Chances, chances_for, limits_for, table_for
from subbeam.estimate.thresholds import EMPTY
from subbeam.estimate.workspace import Counted, Possible, Workspace
from subbeam.model import band as bands
from subbeam.model.effect import FREQUENCY, NOTHING, TIME
from subbeam.model.effects import BAND, MULTIPATH, Effects, laid_out
from subbeam.model.multipath import widened
from subbeam.model.noise import pulse_noise
from subbeam.model.response import responses

# The first fit, which an impulse spoils, can understate the impulse by this much: a pair at 7 dB under one of 30 dB.
_LEAST_MARGIN = 10.0
# Two targets fewer leave twice the dimensions of the array's errors on eight channels, and by chance twice that.
_MOST_LEFT = 4.0
_LEAST_GAIN = 5.0  # times one sample's noise. One unknown removes more by chance in one dwell of 600.
_SPECTRUM_PULSES = 4096  # enough of a long dwell to show where in the band a source lies


class Estimate(NamedTuple):
    evidence: Evidence  # as it was fitted in the end
    fits: Fits
    impulses: int


def _is_better(new: Fits, plain: Fits, leaks: bool) -> np.ndarray:
    """Where a fit with effects replaces the plain one: with fewer targets that do about as well, or with less left.

    If the effect `leaks`, further targets can take up what it leaves, so that fewer need not do as well.
    """
    with_fewer = (new.counts < plain.counts) & (leaks | (new.left < _MOST_LEFT * plain.left))
    with_as_many = (new.counts == plain.counts) & (plain.left - new.left > _LEAST_GAIN * new.noise + FAINTEST)
    # An effect may have hidden a target. Otherwise more targets mean a wrong minimum.
    return (new.counts > 0) & (with_fewer | with_as_many | (plain.left - 2 * new.left > FAINTEST))


class Estimator:
    """For some rows of one block.

    Args:
        band: As in `model.effect.Situation`, like `is_timed`.
        range_m: (rows,), or None.
    """

    def __init__(
        self,
        workspace: Workspace,
        settings: Settings,
        survey: Survey,
        band: float | None,
        is_timed: bool,
        range_m: np.ndarray | None,
    ) -> None:
        self._workspace, self._settings, self._survey, self._band = workspace, settings, survey, band
        self._order, self._range_m = TIME if is_timed else NOTHING, range_m
        self._possible: Possible = workspace.possible(band, is_timed, settings.multipath, range_m)
        self.first_effects = self._possible.first_effects
        self._chances: Chances = chances_for(workspace.sector.array, settings, survey, workspace.grid.beams.shape[1])

    def estimate(self, evidence: Evidence, strongest: np.ndarray | None = None) -> Estimate:
        if self._possible.has_more is not None:
            return self._in_two_parts(evidence, self._possible.has_more)
        effects, impulses = self.first_effects, 0
        counted = self.counted(evidence, effects, strongest)
        fits, asked, fitted_band = counted.fits, counted.requests.effects, self._finished(counted, effects)
        is_long_run = self._order == TIME and is_long(evidence.beams)
        if is_long_run or counted.requests.is_uneven.any():
            doubtful = np.flatnonzero(counted.requests.is_uneven | is_long_run)
            rows, even, impulses = self._evened(doubtful, evidence, counted)
            if len(rows):
                again = self.counted(even, self._for_rows(effects, rows))
                self._finished(again, self._for_rows(effects, rows))
                # Many like sources pass for uneven noise, and fewer pulses may no longer show them.
                again.fits.is_poor[:] |= fits.is_poor[rows] & (even.energy == evidence.energy[rows])
                evidence = Evidence(*(column.copy() for column in evidence))
                put_rows(evidence, rows, even)
                put_rows((*fits, asked), rows, (*again.fits, again.requests.effects))
        if is_long_run:  # condensed, it has lost the order in which a score test would look
            for effect, terms in self._possible.terms.items():
                if terms.varies_with != NOTHING:
                    trial = np.zeros(asked.shape)
                    trial[fits.counts > 1, effect] = 1
                    self._free_effects(evidence, trial, fits, fitted_band)
        if asked.any():
            self._free_effects(evidence, asked, fits, fitted_band)
        if (
            self._band is not None
            and self._band > bands.LEAST_SHIFTING
            and self._order == TIME
            and not self._settings.band_hz
        ):
            waveforms = self._waveforms(evidence.beams[:, :_SPECTRUM_PULSES], fits.directions, fits.counts)[0]
            fits.directions[:] = bands.at_carrier(fits.directions, fitted_band, self._band, waveforms)
        return Estimate(evidence, fits, impulses)

    def _in_two_parts(self, evidence: Evidence, is_first: np.ndarray) -> Estimate:
        assert self._range_m is not None
        parts = []
        for rows in (np.flatnonzero(is_first), np.flatnonzero(~is_first)):
            inputs = self._workspace, self._settings, self._survey, self._band, self._order == TIME, self._range_m[rows]
            parts.append(Estimator(*inputs).estimate(some_rows(evidence, rows)))
        back = np.argsort(np.argsort(~is_first, kind="stable"))
        return Estimate(
            joined_rows(parts[0].evidence, parts[1].evidence, back),
            joined_rows(parts[0].fits, parts[1].fits, back),
            parts[0].impulses + parts[1].impulses,
        )

    def counted(self, evidence: Evidence, effects: Effects, strongest: np.ndarray | None = None) -> Counted:
        varying = [each for each in effects.varies_with[: effects.freed].tolist() if each != NOTHING]
        beams, layout = arranged(evidence.beams, varying[0] if varying else self._order, bool(varying))
        chances = self._chances._replace(extras=effects.freed) if effects.freed else self._chances
        limits = limits_for(self._workspace.sector, chances, evidence, self._survey)
        if beams is not evidence.beams:
            evidence = evidence._replace(beams=beams)
        return self._workspace.counted(evidence, layout, effects, limits, self._settings.threads, strongest)

    def _for_rows(self, effects: Effects, rows: np.ndarray) -> Effects:
        return effects if len(effects.priors) == 1 else effects._replace(priors=effects.priors[rows])

    def _finished(self, counted: Counted, effects: Effects) -> np.ndarray:
        """Gives the fits what their effects have to say. Returns each target's fitted band, (rows, depth)."""
        fits, fitted_band = counted.fits, np.zeros(counted.fits.powers.shape)
        if not effects.freed:
            return fitted_band
        extras = counted.orders.unknowns[np.arange(len(fits.counts)), np.maximum(fits.counts - 1, 0), :, 2:]
        if (first := effects.first[MULTIPATH]) < effects.freed:
            fits.reflections[:] = np.hypot(extras[..., first], extras[..., first + 1])
            fits.covariance[:] = widened(self._workspace.sector.array, effects.priors[:, first], fits)
        if (first := effects.first[BAND]) < effects.freed:
            fitted_band = extras[..., first].copy()
            strongest = fitted_band[np.arange(len(extras)), fits.powers.argmax(axis=1)]
            fits.is_poor[np.abs(strongest) > bands.WIDEST] = True
        return fitted_band

    def _free_effects(self, evidence: Evidence, asked: np.ndarray, fits: Fits, fitted_band: np.ndarray) -> None:
        """Fits the rows again with the effects whose entry in `asked` (rows, effects) is not 0. Amends the last two.

        Observations are in order of time or of frequency, so of those two only the one with the higher score is freed.
        """
        terms, chosen = self._possible.terms, asked > 0
        scores = [
            asked[:, [n for n, own in terms.items() if own.varies_with == kind]].sum(axis=1)
            for kind in (TIME, FREQUENCY)
        ]
        order = np.where(scores[FREQUENCY] > scores[TIME], FREQUENCY, TIME)
        for effect, own in terms.items():
            chosen[:, effect] &= (own.varies_with == NOTHING) | (own.varies_with == order)
        for kind in np.unique(chosen[chosen.any(axis=1)], axis=0):
            rows = np.flatnonzero((chosen == kind).all(axis=1))
            effects = self._for_rows(
                laid_out(terms, len(self.first_effects.priors), [*self._possible.certain, *np.flatnonzero(kind)]), rows
            )
            again = self.counted(some_rows(evidence, rows), effects)
            band, new = self._finished(again, effects), again.fits
            is_better = _is_better(new, some_rows(fits, rows), bool(kind[BAND]))
            # The leading snapshot stays that of the plain fit, whose pulses were in their own order.
            new = new._replace(leading=fits.leading[rows], leading_noise=fits.leading_noise[rows])
            put_rows((*fits, fitted_band), rows[is_better], (*some_rows(new, is_better), band[is_better]))

    def _waveforms(
        self, beams: np.ndarray, directions: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(rows, pulses, depth) for plane waves from the first `counts` directions, and each pulse's energy left."""
        rows, depth, _ = directions.shape
        vectors = responses(self._workspace.response, directions.reshape(-1, 2)[:, : self._workspace.sector.axes])
        vectors = (vectors.T.reshape(rows, depth, -1) * (np.arange(depth) < counts[:, None])[..., None]).astype(complex)
        gram = vectors.conj() @ vectors.swapaxes(1, 2)
        duals = np.linalg.solve(gram + 1e-9 * np.eye(depth) * (1e-30 + gram[:, :1, :1].real), vectors.conj())
        waveforms = beams @ duals.swapaxes(1, 2).astype(np.complex64)
        left = (beams - waveforms @ vectors.astype(np.complex64)).view(np.float32)
        return waveforms, np.einsum("rkb,rkb->rk", left, left).astype(float)

    def _evened(self, rows: np.ndarray, evidence: Evidence, counted: Counted) -> tuple[np.ndarray, Evidence, int]:
        """Those of `rows` whose pulses differ in their noise, their evidence as it should be weighed, and the impulses.

        An impulse is put so far under the noise that it makes a target only if it would pass as a dwell of its own.
        """
        sector, fits, old = self._workspace.sector, counted.fits, some_rows(evidence, rows)
        counts, (_, pulses, size) = counted.requests.over_noise[rows], old.beams.shape
        # More targets than `few` could mimic an impulse, and leave nothing of it.
        few, unknowns = np.minimum(counts, max(size // (2 + sector.axes), 1)), counted.orders.unknowns[..., :2]
        left = left_by_few = self._waveforms(old.beams, unknowns[rows, counts - 1], counts)[1]
        if (few < counts).any():
            left_by_few = self._waveforms(old.beams, unknowns[rows, few - 1], few)[1]
        live, excess, unevenness = pulse_noise(old.beams, left, left_by_few, size - counts, old.pulses)
        # Errors rise and fall with the echo, and the count allows for them.
        unevenness[fits.mismatch[rows] > fits.noise[rows] * old.pulses / 2] = 1
        impulses, snapshots = np.count_nonzero(excess, axis=1), old.pulses * old.redundancy
        changed = np.flatnonzero((impulses > 0) | (unevenness > 1) | (live < np.minimum(snapshots, pulses) - 0.5))
        old, excess, quiet = some_rows(old, changed), excess[changed], np.maximum(live - impulses, 1)[changed]

        dwell, one = (table_for(sector, self._chances, float(each))[0, WHOLE, 0, EMPTY] for each in (pulses, 1))
        margin = np.clip(2 * one / max((dwell - 1) * pulses, 1e-9), _LEAST_MARGIN, 1e6)
        beams = old.beams / np.sqrt(np.maximum(excess * margin, 1), dtype=np.float32)[..., None]
        outside = old.outside * quiet / (quiet + excess.sum(axis=1))
        kept = (energies(beams) + outside) / (energies(old.beams) + old.outside)
        even = old._replace(
            beams=beams,
            outside=outside,
            pulses=np.maximum(old.pulses * np.minimum(quiet / snapshots[changed], 1), 1),
            energy=np.where(excess.any(axis=1), old.energy * kept, old.energy),
            known_noise=old.known_noise / kept,
        )
        return rows[changed], thinned(even, unevenness[changed]), int(impulses.sum())
