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
_LEAST_PARTING_RAD = 0.03  # the rough direction alone leaves as much near the board
# Polynomials up to this many terms follow a range filter's taper, and reach about two beamwidths to each side.
_TAPERS, _CHANNELS_PER_TAPER = 7, 7
_RIDGE = 1e-3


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
        self._places = array.positions - centre
        self._bins_per_wavelength = self._sign * sweep.bandwidth_hz / sweep.frequency_hz
        bins = self._places[:, 0] * abs(self._bins_per_wavelength)
        self.spread_bins, numbers = float(np.abs(bins).max()), ((bins - bins.min()) / _GROUP_BINS).astype(int)
        self.groups = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
        gains = np.ones(array.channels) if array.gains is None else array.gains
        self._phases, self._sizes = (
            np.exp(1j * np.angle(gains)).astype(np.complex64),
            np.abs(gains).clip(1e-3).astype(np.float32),
        )
        self._rows = []
        for height in np.unique(heights := array.positions[:, 1].round(3)):
            row = np.setdiff1d(np.flatnonzero(heights == height), array.dead_channels)
            along = self._places[row, 0] / np.abs(self._places[:, 0]).max()
            tapers = np.linalg.qr(np.vander(along, min(_TAPERS, len(row) // _CHANNELS_PER_TAPER + 1)))[0]
            self._rows += [(row, tapers.T.astype(np.float32))] * bool(len(row))

        is_twin = np.abs(array.positions[:, None] - array.positions).sum(axis=2) < 1e-3
        is_twin &= slots == slots[:, None] + 1
        is_twin[list(array.dead_channels)] = is_twin[:, list(array.dead_channels)] = False
        self._twins, sending = np.nonzero(is_twin), self._legs[0][:, 0]
        self._twin_gains = np.exp(-1j * np.angle(gains[self._twins[1]] * gains[self._twins[0]].conj()))
        steps = sending[self._twins[1]] - sending[self._twins[0]]
        has_one_step = len(steps) and np.ptp(steps) < 1e-3 < abs(steps[0])
        self._twin_steps = sending / steps[0] if has_one_step else np.zeros(array.channels)

    def _nearer(self, directions: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
        """(echoes, channels) in wavelengths, by how much each channel's two-way path is shorter than the centre's."""
        ranges = np.maximum(ranges_m / self._wavelength_m, 4 * _WIDE_WAVELENGTHS)[:, None]
        squares = (ranges**2 - 2 * ranges * (directions @ leg.T) + (leg**2).sum(axis=1) for leg in self._legs)
        return np.add.reduce([ranges - np.sqrt(np.maximum(each, 0)) for each in squares])

    def shifts_bins(self, directions: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
        """(echoes, channels) how far each lies past its peak: a path of p wavelengths is a range of p B / f bins."""
        return self._bins_per_wavelength * self._nearer(directions, ranges_m)

    def waves(self, directions: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
        """(echoes, channels) the response of a perfect array."""
        return np.exp(self._sign * 2j * np.pi * self._nearer(directions, ranges_m)).astype(np.complex64)

    def flattening(self, directions: np.ndarray, ranges_m: np.ndarray) -> np.ndarray:
        """(echoes, channels) factors that make each a plane wave."""
        longer = directions @ self._places.T - self._nearer(directions, ranges_m)
        return np.exp(self._sign * 2j * np.pi * longer).astype(np.complex64)

    def parts(self, observations: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(echoes, sources, observations, channels): the least-squares split into sources in well parted directions.

        Each may have any smooth taper along each row of the array, which also takes in close neighbours and elevation.

        Args:
            observations: (echoes, observations, channels).
            waves: (echoes, sources, channels), with zeros for a source that is not there.
        """
        parts = np.zeros((*waves.shape[:2], *observations.shape[1:]), np.complex64)
        for row, tapers in self._rows:
            bases = (waves[:, :, None, row] * self._phases[row] * tapers).reshape(len(waves), -1, len(row))
            grams = bases @ bases.conj().swapaxes(1, 2) + _RIDGE * np.eye(bases.shape[1], dtype=np.float32)
            sizes = np.linalg.solve(
                grams.conj(), bases.conj() @ (observations[..., row] / self._sizes[row]).swapaxes(1, 2)
            )
            by_source = (len(waves), waves.shape[1], len(tapers), -1)
            parts[..., row] = sizes.reshape(by_source).swapaxes(2, 3) @ bases.reshape(by_source) * self._sizes[row]
        return parts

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
        phases = np.angle(products) * (np.angle(products) ** 2 > _SURE_SIGMAS**2 * variances + _LEAST_PARTING_RAD**2)
        return np.exp(-1j * np.outer(phases, self._twin_steps)).astype(np.complex64), phases
