"""Finds the true Doppler of echoes whose transmitters take turns.

A later transmitter sees a target after it has moved on, by a phase that differs for each alias of the Doppler. With
the wrong one undone, a target no longer looks like one plane wave. So each alias is tried, and the one that the fewest
targets explain is kept.
"""

import math

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.sweep import Sweep

# Of the grid of directions, in beamwidths. What lies between its points is reached by a linear step.
_GRID_STEP = 0.25
_MOST_GRID_POINTS = 129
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


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.maximum(_energy(vectors), 1e-30))[..., None]


def _waves(array: Array) -> np.ndarray:
    """(directions, 1 + axes, channels), orthonormal: each direction's response, and how it changes along u and v."""
    spans = np.ptp(array.positions, axis=0) + 0.5
    sizes = [min(math.ceil(2 * span / _GRID_STEP) + 1, _MOST_GRID_POINTS) for span in spans]
    u, v = (each.ravel() for each in np.meshgrid(np.linspace(-1, 1, sizes[0]), np.linspace(-1, 1, sizes[1])))
    u, v = (np.unique(u), np.zeros(sizes[0])) if array.is_line else (u[u**2 + v**2 < 1.1], v[u**2 + v**2 < 1.1])
    waves = [_unit(array.steering(u, v))]
    for places in array.positions.T[: 1 if array.is_line else 2]:
        change = 1j * places * waves[0]
        for wave in waves:
            change -= wave * (wave.conj() * change).sum(axis=1, keepdims=True)
        waves.append(_unit(change))
    return np.stack(waves, axis=1).astype(np.complex64)


class Aliases:
    """The channels of each transmitter lie together, in the order in which they send."""

    def __init__(self, array: Array, sweep: Sweep) -> None:
        loops, transmitters, turn = sweep.loops, sweep.transmitters, sweep.chirp_period_s / sweep.loop_period_s
        self._loops = loops
        self._fastest_bins = sweep.max_speed_mps / sweep.bin_mps if sweep.max_speed_mps and sweep.has_metres else np.inf
        self._delays = np.arange(array.channels) // (array.channels // transmitters) * turn / loops
        # Towards the other sign first, so that they rise in speed. As many as there are transmitters can differ.
        self._wraps = np.array([(step + 1) // 2 * (-1) ** step for step in range(transmitters if loops > 1 else 1)])
        self._is_live = ~np.isin(np.arange(array.channels), array.dead_channels)
        self._waves = _waves(array)
        self._beams = np.ascontiguousarray(self._waves[:, 0].conj().T)

    def _one_target(self, vectors: np.ndarray) -> np.ndarray:
        """The plane wave nearest to each of (vectors, channels)."""
        waves = self._waves[np.abs(vectors @ self._beams).argmax(axis=1)]
        parts = np.einsum("vwc,vc->vw", waves.conj(), vectors)
        phase = _unit(parts[:, :1])
        # Only the part in phase with the wave is a change of direction.
        return np.einsum("vwc,vw->vc", waves, (parts * phase.conj()).real * phase)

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
        if unsure.any():
            left = self._two_targets_leave(vectors[unsure].reshape(-1, channels), first[unsure].reshape(-1, channels))
            paired = _SECOND_TARGET * (left.reshape(-1, vectors.shape[1]) + floor[unsure])
            misfits[unsure] = np.minimum(misfits[unsure], paired)
        return misfits

    def _tried(self, doppler_bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(echoes, aliases) in Doppler bins, and the (echoes, aliases, channels) factors that undo each."""
        tried = doppler_bins[:, None] + np.where(doppler_bins < 0, -1, 1)[:, None] * self._wraps * self._loops
        return tried, np.exp(-2j * np.pi * tried[..., None] * self._delays).astype(np.complex64)

    def misfits(self, vectors: np.ndarray, doppler_bins: np.ndarray) -> np.ndarray:
        """(echoes,) the share of (echoes, channels) that one plane wave leaves. What shows no Doppler has no alias."""
        turned = _unit(vectors * self._is_live)[:, None] * self._tried(doppler_bins)[1]
        left = _energy(turned - self._one_target(turned.reshape(-1, turned.shape[2])).reshape(turned.shape))
        return np.where(np.abs(doppler_bins) < _STILL_BINS, left[:, 0], left.min(axis=1))

    def undo(
        self, snapshots: np.ndarray, doppler_bins: np.ndarray, noise_power: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The snapshots as if all transmitters sent at once, the true Dopplers, and whether each is in doubt.

        Args:
            snapshots: (echoes, snapshots, channels) complex64.
            doppler_bins: (echoes,) signed, within half the number of loops.
            noise_power: (echoes,) in one sample of a snapshot.
        """
        tried, turns = self._tried(doppler_bins)
        if len(self._wraps) == 1 or not len(snapshots):
            return snapshots * turns[:, :1], doppler_bins, np.zeros(len(snapshots), bool)
        echoes = np.arange(len(snapshots))
        # One step of the power method from the strongest channel gives the echo's main waveform.
        live = snapshots * self._is_live
        strongest = live[echoes, :, _energy(live.transpose(0, 2, 1)).argmax(axis=1)]
        main = (_unit(strongest).conj()[:, None] @ live)[:, 0]
        main = (_unit((live @ _unit(main).conj()[..., None])[..., 0]).conj()[:, None] @ live)[:, 0]
        is_still = np.abs(doppler_bins) < _STILL_BINS
        noise_share = noise_power * self._is_live.sum() / np.maximum(_energy(main), 1e-30)
        floor = np.where(is_still, _STILL_ERROR, _BOARD_ERROR) + noise_share / 2
        misfits = self._misfits(_unit(main)[:, None] * turns, floor[:, None], is_still)
        misfits[:, 1:] *= np.where(is_still, _ONLY_SEEMS_STILL, _FASTER)[:, None]
        misfits[:, 1:][np.abs(tried[:, 1:]) > self._fastest_bins] = np.inf
        best, ranked = misfits.argmin(axis=1), np.sort(misfits, axis=1)
        in_doubt = ranked[:, 1] < np.where(is_still, _ONLY_SEEMS_STILL / _SUSPECT, _CLEARLY_BETTER) * ranked[:, 0]
        # At the end of the range of speeds, the other end has the same phases.
        in_doubt |= np.abs(tried[echoes, best]) > len(self._wraps) * self._loops / 2 - _STILL_BINS
        return snapshots * turns[echoes, best][:, None], tried[echoes, best], in_doubt
