"""What an aperture of many wavelengths needs, such as that of TI's cascade.

Its channels see one echo at ranges that differ by a good part of a bin, and within some metres its wavefront is curved.
Both follow from the echo's range and rough direction.
"""

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.core.sweep import Sweep

# Channels share a range filter while an echo lies within this many bins in all of them, which a null's width covers.
_GROUP_BINS = 0.2
_WIDE_WAVELENGTHS = 10.0
_SURE_SIGMAS = 4.0


def is_wide(array: Array, sweep: Sweep) -> bool:
    return sweep.has_metres and np.ptp(array.positions[:, 0]) > _WIDE_WAVELENGTHS


class Focus:
    """All directions are (echoes, 2) direction cosines.

    Attributes:
        spread_bins: The most by which an echo's range differs from that at the centre.
        groups: The channels that share a range filter.
    """

    def __init__(self, array: Array, sweep: Sweep) -> None:
        centre, slots = array.positions.mean(axis=0), np.arange(array.channels) * sweep.transmitters // array.channels
        self._sign, self._wavelength_m = array.phase_sign, SPEED_OF_LIGHT_MPS / sweep.frequency_hz
        self._legs = [array.positions - centre]
        if array.transmitters is not None:
            self._legs = [array.transmitters - centre / 2, array.positions - array.transmitters - centre / 2]
        # A phase of 2 pi x u at the middle of the sweep is a delay that moves the echo by x u B / f bins.
        self._bins = self._sign * (array.positions - centre) * sweep.bandwidth_hz / sweep.frequency_hz
        self.spread_bins = float(np.abs(self._bins[:, 0]).max())
        numbers = ((self._bins[:, 0] - self._bins[:, 0].min()) / _GROUP_BINS).astype(int)
        self.groups = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]

        is_twin = np.abs(array.positions[:, None] - array.positions).sum(axis=2) < 1e-3
        is_twin &= slots == slots[:, None] + 1
        is_twin[list(array.dead_channels)] = is_twin[:, list(array.dead_channels)] = False
        self._twins, sending = np.nonzero(is_twin), self._legs[0][:, 0]
        gains = np.ones(array.channels) if array.gains is None else array.gains
        self._twin_gains = np.exp(-1j * np.angle(gains[self._twins[1]] * gains[self._twins[0]].conj()))
        steps = sending[self._twins[1]] - sending[self._twins[0]]
        has_one_step = len(steps) and np.ptp(steps) < 1e-3 < abs(steps[0])
        self._twin_steps = sending / steps[0] if has_one_step else np.zeros(array.channels)

    def shifts_bins(self, directions: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """(echoes,) how far each lies past its peak in a group of channels."""
        return directions @ self._bins[channels].mean(axis=0)

    def flattening(self, directions: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
        """(echoes, channels) factors that make each a plane wave. A leg to the antenna at p is longer than a plane
        wave's by (p^2 - (p . direction)^2) / 2 R.
        """
        longer = sum((leg**2).sum(axis=1) - (directions @ leg.T) ** 2 for leg in self._legs)
        ranges = np.maximum(ranges_m / self._wavelength_m, 4 * _WIDE_WAVELENGTHS)[:, None]
        return np.exp(self._sign * 1j * np.pi * longer / ranges).astype(np.complex64)

    def aligning(self, flat: np.ndarray, noise_power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(echoes, channels) factors that make overlapping channels agree, and the (echoes,) phases that parted them.

        Channels at one place, from transmitters that follow each other, differ only if the transmitters see the echo
        from another direction than was allowed for. That happens near the board, and after a calibration there.

        Args:
            flat: (echoes, observations, channels), flattened, and as if all transmitters sent at once.
        """
        earlier, later = flat[..., self._twins[0]], flat[..., self._twins[1]]
        products = (later * earlier.conj()).sum(axis=1) @ self._twin_gains
        variances = noise_power * (np.abs(later) ** 2).sum(axis=(1, 2)) / np.maximum(np.abs(products) ** 2, 1e-60)
        phases = np.angle(products) * (np.angle(products) ** 2 > _SURE_SIGMAS**2 * variances)
        return np.exp(-1j * np.outer(phases, self._twin_steps)).astype(np.complex64), phases
