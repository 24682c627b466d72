"""Finds the true Doppler of echoes whose transmitters take turns.

A later transmitter sees a target after it has moved on, by a phase that differs for each alias of the Doppler. With
the wrong one undone, a target no longer looks like one plane wave. So each alias is tried, and the one that the fewest
targets explain is kept.
"""

import math

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.sweep import Sweep
from subbeam.frontend.range_doppler.beams import unit

# Of the grid of directions, in beamwidths. What lies between its points is reached by a linear step.
_GRID_STEP = 0.25
_MOST_GRID_POINTS = 2049, 129  # along each axis of a line, and of a plane
_LONG_ROW = 32
# The share of an echo that even a calibrated board leaves unexplained.
_BOARD_ERROR = 0.01
_PAIR_ROUNDS = 4
# These four are factors on the unexplained share. A second target halves it by chance alone, and must do better.
_SECOND_TARGET = 3.0
# An alias that fits this nearly as well as the best cannot be ruled out.
_CLEARLY_BETTER = 1.4
# Breaks a tie in favour of the slowest.
_FASTER = 1.15
# Nearly all that shows no Doppler does stand still, however a board's errors make it look.
_ONLY_SEEMS_STILL = 12.0
_STILL_BINS = 0.25
# So a still echo is moved only by a fit that no board's errors could give, and put in doubt by one this much better.
_STILL_ERROR, _SUSPECT = 0.002, 4.0


def _energy(vectors: np.ndarray) -> np.ndarray:
    return (vectors.real**2 + vectors.imag**2).sum(axis=-1)


def _searched_channels(array: Array) -> np.ndarray:
    """The live ones. Of a large array only its fullest row, which shows the alias as well and is far quicker."""
    live = np.delete(np.arange(array.channels), array.dead_channels)
    _, rows, counts = np.unique(array.positions[live, 1].round(3), return_inverse=True, return_counts=True)
    return live[rows == counts.argmax()] if counts.max() >= _LONG_ROW else live


def _waves(array: Array, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid of (directions, 2); at each the response and how it changes along u and v, as orthonormal (directions,
    1 + axes, channels); and the (axes, 2) steps in direction that make each change as large as the response.
    """
    places = array.positions[channels] - array.positions[channels].mean(axis=0)
    axes = 1 + int(np.ptp(places[:, 1]) > 1e-3)
    sizes = [
        min(math.ceil(2 * (span + 0.5) / _GRID_STEP) + 1, _MOST_GRID_POINTS[axes - 1])
        for span in np.ptp(places, axis=0)
    ]
    u, v = np.meshgrid(np.linspace(-1, 1, sizes[0]), np.linspace(-1, 1, sizes[1]) if axes == 2 else 0.0)
    grid = np.column_stack([u.ravel(), v.ravel()])[(u**2 + v**2 < 1.1).ravel()]
    levers, scales = np.linalg.qr(2 * np.pi * array.phase_sign * places[:, :axes] / math.sqrt(len(places)))
    waves = [unit(array.steering(*grid.T)[:, channels])]
    for lever in levers.T:
        change = 1j * lever * waves[0]
        for wave in waves:
            change -= wave * (wave.conj() * change).sum(axis=1, keepdims=True)
        waves.append(unit(change))
    steps = np.pad(np.linalg.pinv(scales).T, [(0, 0), (0, 2 - axes)])
    return grid, np.stack(waves, axis=1).astype(np.complex64), steps


def _main_vectors(observations: np.ndarray) -> np.ndarray:
    """(echoes, channels) the part with each echo's main waveform, by the power method from its strongest channel."""
    strongest = observations[np.arange(len(observations)), :, _energy(observations.transpose(0, 2, 1)).argmax(axis=1)]
    main = (unit(strongest).conj()[:, None] @ observations)[:, 0]
    return (unit((observations @ unit(main).conj()[..., None])[..., 0]).conj()[:, None] @ observations)[:, 0]


class Aliases:
    """The channels of each transmitter lie together, in the order in which they send."""

    def __init__(self, array: Array, sweep: Sweep) -> None:
        loops, transmitters, turn = sweep.loops, sweep.transmitters, sweep.chirp_period_s / sweep.loop_period_s
        self._loops = loops
        self._fastest_bins = sweep.max_speed_mps / sweep.bin_mps if sweep.max_speed_mps and sweep.has_metres else np.inf
        self._delays = np.arange(transmitters) * turn / loops
        self._slots = np.arange(array.channels) // (array.channels // transmitters)
        # Towards the other sign first, so that they rise in speed. As many as there are transmitters can differ.
        self._wraps = np.array([(step + 1) // 2 * (-1) ** step for step in range(transmitters if loops > 1 else 1)])
        self._channels = _searched_channels(array)
        self._grid, self._waves, self._steps = _waves(array, self._channels)
        self._beams = np.ascontiguousarray(self._waves[:, 0].conj().T)

    def _nearest(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (vectors, channels): the best grid point, the real (vectors, 1 + axes) parts of its waves, a phase."""
        points = np.abs(vectors @ self._beams).argmax(axis=1)
        parts = np.einsum("vwc,vc->vw", self._waves[points], vectors.conj()).conj()
        phase = unit(parts[:, :1])
        # Only the part in phase with the wave is a change of direction.
        return points, (parts * phase.conj()).real, phase

    def _one_target(self, vectors: np.ndarray) -> np.ndarray:
        """The plane wave nearest to each of (vectors, channels)."""
        points, parts, phase = self._nearest(vectors)
        return np.einsum("vwc,vw->vc", self._waves[points], parts * phase)

    def directions(self, observations: np.ndarray) -> np.ndarray:
        """(echoes, 2) the direction cosines of the strongest target in each of (echoes, observations, channels)."""
        points, parts, _ = self._nearest(unit(_main_vectors(observations[..., self._channels])))
        return self._grid[points] + parts[:, 1:] / np.maximum(parts[:, :1], 1e-30) @ self._steps

    def _two_targets_leave(self, vectors: np.ndarray, first: np.ndarray) -> np.ndarray:
        for _ in range(_PAIR_ROUNDS):
            second = self._one_target(vectors - first)
            first = self._one_target(vectors - second)
        return _energy(vectors - first - second)

    def _misfits(self, vectors: np.ndarray, floor: np.ndarray, is_still: np.ndarray) -> np.ndarray:
        """(echoes, aliases) from unit (echoes, aliases, channels)."""
        channels = vectors.shape[2]
        first = self._one_target(vectors.reshape(-1, channels)).reshape(vectors.shape)
        misfits = _energy(vectors - first) + floor
        # Where one target fits the alias that would be kept, two could not do better.
        unsure = np.where(is_still, misfits[:, 0], misfits.min(axis=1)) > _SECOND_TARGET * floor[:, 0]
        if channels >= _LONG_ROW:  # there the strongest target alone shows that an echo stands still
            unsure &= ~is_still | (misfits.argmin(axis=1) > 0)
        if unsure.any():
            left = self._two_targets_leave(vectors[unsure].reshape(-1, channels), first[unsure].reshape(-1, channels))
            paired = _SECOND_TARGET * (left.reshape(-1, vectors.shape[1]) + floor[unsure])
            misfits[unsure] = np.minimum(misfits[unsure], paired)
        return misfits

    def turns(self, doppler_bins: np.ndarray) -> np.ndarray:
        """(..., channels) factors that make echoes of these true Dopplers as if all transmitters sent at once."""
        return np.exp(-2j * np.pi * doppler_bins[..., None] * self._delays).astype(np.complex64)[..., self._slots]

    def _tried(self, doppler_bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(echoes, aliases) in Doppler bins, and their `turns` for the channels that are searched."""
        tried = doppler_bins[:, None] + np.where(doppler_bins < 0, -1, 1)[:, None] * self._wraps * self._loops
        return tried, self.turns(tried)[..., self._channels]

    def misfits(self, vectors: np.ndarray, doppler_bins: np.ndarray) -> np.ndarray:
        """(echoes,) the share of (echoes, channels) that one plane wave leaves. What shows no Doppler has no alias."""
        turned = unit(vectors[:, self._channels])[:, None] * self._tried(doppler_bins)[1]
        left = _energy(turned - self._one_target(turned.reshape(-1, turned.shape[2])).reshape(turned.shape))
        return np.where(np.abs(doppler_bins) < _STILL_BINS, left[:, 0], left.min(axis=1))

    def choose(
        self, observations: np.ndarray, doppler_bins: np.ndarray, noise_power: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The true Dopplers, and whether each is in doubt.

        Args:
            observations: (echoes, observations, channels) complex64.
            doppler_bins: (echoes,) signed, within half the number of loops.
            noise_power: (echoes,) in one channel of one observation.
        """
        if len(self._wraps) == 1 or not len(observations):
            return doppler_bins, np.zeros(len(observations), bool)
        (tried, turns), echoes = self._tried(doppler_bins), np.arange(len(observations))
        main = _main_vectors(observations[..., self._channels])
        is_still = np.abs(doppler_bins) < _STILL_BINS
        noise_share = noise_power * len(self._channels) / np.maximum(_energy(main), 1e-30)
        floor = np.where(is_still, _STILL_ERROR, _BOARD_ERROR) + noise_share / 2
        misfits = self._misfits(unit(main)[:, None] * turns, floor[:, None], is_still)
        misfits[:, 1:] *= np.where(is_still, _ONLY_SEEMS_STILL, _FASTER)[:, None]
        misfits[:, 1:][np.abs(tried[:, 1:]) > self._fastest_bins] = np.inf
        best, ranked = misfits.argmin(axis=1), np.sort(misfits, axis=1)
        in_doubt = ranked[:, 1] < np.where(is_still, _ONLY_SEEMS_STILL / _SUSPECT, _CLEARLY_BETTER) * ranked[:, 0]
        # At the end of the range of speeds, the other end has the same phases.
        in_doubt |= np.abs(tried[echoes, best]) > len(self._wraps) * self._loops / 2 - _STILL_BINS
        return tried[echoes, best], in_doubt
