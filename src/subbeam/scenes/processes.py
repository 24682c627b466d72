"""Noise that is correlated from pulse to pulse, of which any stretch can be made without those before it."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from subbeam.scenes.hardware import complex_normal

_BLOCK_SAMPLES = 1 << 12
_RUN_PULSES = 128
# A Gaussian is 130 dB down at this many standard deviations, and so are the images of knots this many apart.
_GAUSSIAN_REACH, _GAUSSIAN_SPACING = 5.5, 1.15
# Under a Kaiser window of this shape, a sinc of so many lobes a side stops 80 dB, with an edge of a sixth of its band.
_SINC_LOBES, _KAISER_BETA, _SINC_OVERSAMPLING = 32, 8.0, 1.25


class Process:
    """Seeded white noise at knots `spacing` pulses apart, smoothed by a kernel that is 0 beyond `reach` pulses."""

    def __init__(
        self,
        kernel: Callable[[np.ndarray], np.ndarray],
        spacing: float,
        reach: float,
        series: int,
        random: Callable[[int], np.random.Generator],
    ) -> None:
        self._kernel, self._spacing, self._reach, self._series = kernel, spacing, reach, series
        self._knots = knots = max(1, _BLOCK_SAMPLES // series)

        @lru_cache(maxsize=math.ceil((2 * reach + _RUN_PULSES) / spacing / knots) + 2)
        def block(index: int) -> np.ndarray:
            return complex_normal(random(index), knots, series).view(np.float32)

        self._block = block

    @classmethod
    def gaussian(cls, spread_cycles: float, series: int, random: Callable[[int], np.random.Generator]) -> "Process":
        """With a Gaussian spectrum of that standard deviation, in cycles a pulse."""
        width = 1 / (2 * math.sqrt(2) * math.pi * max(spread_cycles, 1e-18))
        spacing, reach = _GAUSSIAN_SPACING * width, _GAUSSIAN_REACH * width
        return cls(lambda times: np.exp(-0.5 * (times / width) ** 2), spacing, reach, series, random)

    @classmethod
    def low_pass(cls, band: float, series: int, random: Callable[[int], np.random.Generator]) -> "Process":
        """Flat over that share of the frequencies, about 0."""
        reach = _SINC_LOBES / band

        def kernel(times: np.ndarray) -> np.ndarray:
            return np.sinc(band * times) * np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (times / reach) ** 2, 0)))

        return cls(kernel, 1 / (_SINC_OVERSAMPLING * band), reach, series, random)

    def at(self, pulses: np.ndarray) -> np.ndarray:
        """(pulses, series) complex64 with power 2, for rising times in pulses, from 0 on."""
        runs = []
        for run in np.split(pulses + self._reach, range(_RUN_PULSES, len(pulses), _RUN_PULSES)):
            first, last = (int(edge / self._spacing) for edge in (run[0] - self._reach, run[-1] + self._reach))
            blocks = [self._block(index) for index in range(first // self._knots, last // self._knots + 1)]
            times = run[:, None] - self._spacing * np.arange(first, last + 1)
            weights = self._kernel(times) * (np.abs(times) < self._reach)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            runs.append(weights.astype(np.float32) @ np.concatenate(blocks)[first % self._knots :][: last + 1 - first])
        return np.concatenate(runs).view(np.complex64)
