"""What the fits are made to: each row's observations in the beams, and how they lie in time and frequency."""

from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from subbeam.core.beams import BeamBlock
from subbeam.core.blocks import for_kernel
from subbeam.model.effect import FREQUENCY, NOTHING

Columns = TypeVar("Columns", bound=tuple)
# Observations that share a response are fitted as one group. The spread within each of so many is 1e-4 of the whole.
MOST_GROUPS = 128
# The kernels hold a row's observations in every lane, at 128 bytes a number. Longer rows are condensed first.
_MOST_NUMBERS = 1 << 15


class Evidence(NamedTuple):
    """For the occupied rows. All but the beams are (rows,) float64."""

    beams: np.ndarray  # (rows, observations, beams) complex64, with zeros for a bad observation
    outside: np.ndarray  # the energy outside the bank, in the beams' units
    pulses: np.ndarray  # how many independent observations they are worth
    energy: np.ndarray  # of all of it, in the samples' units
    known_noise: np.ndarray  # in one of `pulses` and one beam, as a share of the energy; 0 where it is to be measured
    redundancy: np.ndarray  # how many times a sample's noise each of `pulses` holds
    along_noise: np.ndarray  # the noise that follows an echo's waveform, in units of that in one of `pulses`
    added: np.ndarray  # how many pulses of an echo were added in phase in each observation
    credit: np.ndarray  # a share of the energy that lies beside the echoes for a known reason, such as a drift

    @property
    def floats(self) -> np.ndarray:
        """The beams as the kernels take them: float32 (rows, observations, 2 beams)."""
        return for_kernel(self.beams, np.complex64).view(np.float32)


class Layout(NamedTuple):
    """Group g is the observations from g times `group_size` on."""

    places: np.ndarray  # (groups, 2): the time in dwells, and the frequency in sample rates, both from -1/2 to 1/2
    group_size: int
    ordered_by: int  # TIME or FREQUENCY, if the observations are evenly spaced in it. Else NOTHING.


def some_rows(columns: Columns, rows: np.ndarray) -> Columns:
    return type(columns)(*(column[rows] for column in columns))


def joined_rows(first: Columns, second: Columns, order: np.ndarray) -> Columns:
    return type(first)(*(np.concatenate(both)[order] for both in zip(first, second, strict=True)))


def put_rows(columns: tuple[np.ndarray, ...], rows: np.ndarray, new: tuple[np.ndarray, ...]) -> None:
    for column, values in zip(columns, new, strict=True):
        column[rows] = values


def energies(beams: np.ndarray) -> np.ndarray:
    """(rows,) float64, from complex (rows, ...)."""
    floats = np.ascontiguousarray(beams).view(beams.real.dtype).reshape(len(beams), -1 if len(beams) else 0)
    return np.einsum("ij,ij->i", floats, floats, dtype=float)


def evidence_of(block: BeamBlock, noise_power: float | None) -> Evidence:
    survey, rows = block.survey, block.survey.occupied
    pulses, energy = survey.good_pulses[rows] * survey.weight, survey.energy[rows]
    known = noise_power or (0.0 if survey.noise_power is None else survey.noise_power[rows])
    ones, added = np.ones(len(rows)), survey.pulses_per_snapshot
    if survey.own_snapshots is not None:
        added = added * survey.snapshots / survey.own_snapshots[rows]
    outside = for_kernel(block.outside, float)
    return Evidence(block.beams, outside, pulses, energy, known / energy, ones, ones, ones * added, 0 * ones)


def thinned(evidence: Evidence, redundancy: np.ndarray | float, along_gain: np.ndarray | float = 1.0) -> Evidence:
    """The same rows, as fewer pulses that each hold `redundancy` times the noise.

    That keeps the mean and the variance of the noise's energy. The noise that follows the waveform is `along_gain`
    times what it was taken to be.
    """
    redundancy = np.minimum(redundancy, evidence.pulses)
    pulses = evidence.pulses / redundancy
    return evidence._replace(
        pulses=pulses,
        known_noise=evidence.known_noise * redundancy,
        redundancy=evidence.redundancy * redundancy,
        along_noise=np.minimum(evidence.along_noise * along_gain / redundancy, np.maximum(pulses / 2, 1)),
    )


def is_long(beams: np.ndarray) -> bool:
    return beams.shape[1] * beams.shape[2] > _MOST_NUMBERS and beams.shape[1] > 2 * beams.shape[2]


def _condensed(beams: np.ndarray, groups: int, group_size: int) -> np.ndarray:
    """Each group as a factor of its covariance, which has as many observations as there are beams."""
    rows, _, size = beams.shape
    covariances = np.empty((rows, groups, size, size), complex)
    for group in range(groups):
        own = beams[:, group * group_size : (group + 1) * group_size].astype(complex)
        covariances[:, group] = own.swapaxes(1, 2) @ own.conj()
    loading = 1e-14 * np.einsum("rgbb->rg", covariances).real[..., None, None] + 1e-300
    factors = np.linalg.cholesky(covariances + loading * np.eye(size))
    return factors.swapaxes(2, 3).reshape(rows, groups * size, size).astype(np.complex64)


@lru_cache(maxsize=64)
def _layout(observations: int, ordered_by: int, is_spread: bool) -> Layout:
    size = -(-observations // MOST_GROUPS) if is_spread else observations
    starts = np.arange(0, observations, size)
    places = np.zeros((len(starts), 2))
    if is_spread:
        middle = observations // 2 if ordered_by == FREQUENCY else (observations - 1) / 2
        places[:, ordered_by] = ((starts + np.minimum(starts + size, observations) - 1) / 2 - middle) / observations
    return Layout(places, size, ordered_by)


def arranged(beams: np.ndarray, ordered_by: int, is_spread: bool) -> tuple[np.ndarray, Layout]:
    """The observations in order of time or of frequency. With `is_spread`, each group has its own place in it."""
    observations = beams.shape[1]
    if ordered_by == FREQUENCY:
        from scipy import fft  # slow to import, and seldom needed

        # The phases refer to the middle of the dwell, so that time acts on the bins as frequency does on the samples.
        turns = np.exp(1j * np.pi * (observations - 1) * fft.fftfreq(observations)).astype(np.complex64)
        beams = fft.fftshift(fft.fft(beams, axis=1, norm="ortho") * turns[:, None], axes=1)
    layout = _layout(observations, ordered_by, is_spread)
    if is_long(beams) and layout.group_size > beams.shape[2]:
        return _condensed(beams, len(layout.places), layout.group_size), Layout(layout.places, beams.shape[2], NOTHING)
    return beams, layout
