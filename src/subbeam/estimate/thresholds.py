"""Thresholds for the energy that one more target removes, for any array, dwell and error rate.

That energy is the maximum of a beta field over the directions searched. Its tail is the expected Euler characteristic
of the field's peaks (Worsley, 1994), which needs only the length and area of the search and is exact far in the tail.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from subbeam.arrays.ambiguity import live_positions
from subbeam.arrays.sector import BEAMWIDTH_NATURAL, Sector

# Where the new target may be: within a beamwidth of a known one, anywhere, or anywhere in a cell so far held empty.
NEAR, FAR, EMPTY = range(3)
FAR_SHARE_OF_ALPHA = 0.05
_KNOWN_NOISE_DIMENSIONS = 1e6
# The fit's ridge keeps a new target off the very middle of a neighbourhood, and close targets share theirs. Measured.
_NEIGHBOURHOOD_SHARE = 0.72


def tail(ratio: np.ndarray, taken: np.ndarray, left: np.ndarray, length: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The chance that, somewhere in a search, `taken` real dimensions of noise hold over `ratio` times the energy of
    the `left` others. `length` and `area` are in natural units.
    """

    def beyond(extra: int) -> np.ndarray:
        inside, outside = (taken + extra) / 2, (left - extra) / 2
        chance = special.betainc(np.maximum(outside, 1e-9), np.maximum(inside, 1e-9), 1 / (1 + ratio))
        return np.where(inside > 0, np.where(outside > 0, chance, 1.0), 0.0)

    here = beyond(0)
    along = (beyond(1) - beyond(-1)) * special.poch(taken / 2, 0.5) / np.sqrt(np.pi)
    across = (taken * (beyond(2) - here) - (taken - 1) * (here - beyond(-2))) / (2 * np.pi) if np.any(area) else 0.0
    return here + length * along + area * np.maximum(across, 0)


def _ratio_for(chance: np.ndarray, *search: np.ndarray) -> np.ndarray:
    """Inverts `tail` by bisection. Infinite where the fit could absorb any noise whatever."""
    taken, left = search[:2]
    low = np.log(taken / np.maximum(left, 1)) + np.zeros_like(chance)
    high = low + 40
    reachable = tail(np.exp(high), *search) < chance
    for _ in range(26):
        middle = (low + high) / 2
        above = tail(np.exp(middle), *search) > chance
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(reachable, np.exp(high), np.inf)


@lru_cache(maxsize=256)
def near_extent(sector: Sector) -> tuple[float, float]:
    """Length (or half the perimeter) and area of the beamwidth about one target, once that target is projected out."""
    positions = 2 * np.pi * live_positions(sector.array) @ np.linalg.inv(sector.metric)
    radius = min(BEAMWIDTH_NATURAL, sector.reach * float(np.linalg.eigvalsh(sector.metric)[-1]))
    radii = np.linspace(1e-3, radius, 9)
    angles = np.linspace(0, 2 * np.pi, 25) if sector.axes == 2 else np.zeros(1)
    points = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])[:, : sector.axes]
    vectors = np.exp(1j * points @ positions.T)
    vectors -= vectors.mean(axis=-1, keepdims=True)
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300

    def apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.arccos(np.minimum(np.abs(np.sum(one.conj() * other, axis=-1)), 1))

    outward = apart(vectors[:-1], vectors[1:])
    if sector.axes == 1:
        return 2 * float(outward.sum()), 0.0
    around = apart(vectors[:, :-1], vectors[:, 1:])
    return float(around[-1].sum() / 2), float(np.sum(outward[:, 1:] * (around[:-1] + around[1:]) / 2))


@lru_cache(maxsize=4096)
def _thresholds(
    near: tuple[float, float],
    whole: tuple[float, float],
    channels: float,
    depth: int,
    pulses: float,
    holds_waveforms: bool,
    extras: int,
    *chances: float,
) -> np.ndarray:
    alpha, false_alarm = chances
    known = np.arange(depth)[:, None]
    axes = 2 if whole[1] else 1
    chance = np.tile([alpha * (1 - FAR_SHARE_OF_ALPHA), alpha * FAR_SHARE_OF_ALPHA, false_alarm / 10], (depth, 1))
    chance[0] = false_alarm
    length, area = (
        np.where((np.arange(3) == NEAR) & (known > 0), _NEIGHBOURHOOD_SHARE * known * close, max(close, wide))
        for close, wide in zip(near, whole, strict=True)
    )
    spare = np.maximum(channels - known - 1, 1)
    # The known targets' directions are fitted in their own waveforms, and take nothing from the other pulses.
    free, fitted = (np.maximum(pulses - known, 1), 0) if holds_waveforms else (np.array(pulses), axes * known)
    return spare * _ratio_for(
        chance, 2.0 * (free + extras), np.maximum(2 * free * spare - fitted - extras, 0), length, area
    )


@lru_cache(maxsize=4096)
def thresholds(
    sector: Sector,
    depth: int,
    pulses: float,
    alpha: float,
    false_alarm: float,
    noise_samples: float | None = None,
    beams: int | None = None,
    holds_waveforms: bool = False,
    extras: int = 0,
) -> np.ndarray:
    """(depth, 3) by the number M of targets so far, and NEAR, FAR or EMPTY. Do not write to it.

    One more target is accepted when (Q_M - Q_(M+1)) / (Q_(M+1) / (N - M - 1)) exceeds the entry, Q being the energy
    left over `pulses` pulses of N live channels, or of N `beams`. With `noise_samples`, the divisor is `pulses` times a
    noise power that was measured on so many other samples. With `holds_waveforms`, Q leaves out the M waveforms of the
    known targets, and so M of the pulses. `extras` is the number of a target's real unknowns beside its direction.
    """
    if sector.centred is not None:
        return thresholds(
            sector.centred, depth, pulses, alpha, false_alarm, noise_samples, beams, holds_waveforms, extras
        )
    channels: float = min(beams or np.inf, len(live_positions(sector.array)))
    if noise_samples is not None:
        channels = min(noise_samples / pulses + depth, _KNOWN_NOISE_DIMENSIONS)
    # Rounded, so that the sectors of a scanning radar share their thresholds.
    near, whole = (tuple(float(f"{size:.2g}") for size in sizes) for sizes in (near_extent(sector), sector.extent))
    return _thresholds(near, whole, channels, depth, pulses, holds_waveforms, extras, alpha, false_alarm)
