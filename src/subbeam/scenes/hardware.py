"""The simulated array, from the field at its elements to the converter's output."""

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError
from subbeam.scenes.scene import Receiver

_FREE_SPACE_OHM_OVER_4_PI = 29.9792458
_DIPOLE_SELF_OHM = 73.08 + 42.52j


def dipole_impedances(points: np.ndarray) -> np.ndarray:
    """(N, N) ohms for thin half-wave dipoles side by side at the (N, 2) points, by the induced-EMF method."""
    from scipy.special import sici

    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    apart = distances > 1e-6
    spacing = distances[apart]
    slant = np.hypot(spacing, 0.5)
    sines, cosines = sici(2 * np.pi * np.array([spacing, slant + 0.5, slant - 0.5]))
    impedances = np.full(distances.shape, _DIPOLE_SELF_OHM)
    impedances[apart] = _FREE_SPACE_OHM_OVER_4_PI * (np.array([2, -1, -1]) @ (cosines - 1j * sines))
    return impedances


def coupling_matrix(impedances_ohm: np.ndarray, load_ohm: complex | None) -> np.ndarray:
    """load (Z + load I)^-1, scaled so that an element alone has unit gain. The default load is matched."""
    own_ohm = np.diag(impedances_ohm).mean()
    load = own_ohm.conjugate() if load_ohm is None else load_ohm
    loaded = impedances_ohm + load * np.eye(len(impedances_ohm))
    if own_ohm + load == 0 or np.linalg.cond(loaded) > 1e12:
        raise InputError("receiver.impedance_ohm plus load_ohm is singular. Check both.")
    return (own_ohm + load) * np.linalg.inv(loaded)


def complex_normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    """complex64 with unit variance in each of I and Q, so with power 2."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _phasors(cycles: np.ndarray) -> np.ndarray:
    # Within half a turn, single precision is as good as the samples, and its sine is vectorised.
    phase_rad = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.stack([np.cos(phase_rad), np.sin(phase_rad)], axis=-1).view(np.complex64)[..., 0]


def _errors(random: np.random.Generator, count: int, error_db: float | None) -> np.ndarray:
    draws = complex_normal(random, count).astype(complex)
    return 1 + draws * (0.0 if error_db is None else np.sqrt(10 ** (error_db / 10) / 2))


class Hardware:
    """An array as it is described, with one seeded draw of the receiver's faults on top."""

    def __init__(
        self, array: Array, receiver: Receiver, look: tuple[float, float] | None, random: np.random.Generator
    ) -> None:
        self._array, self._receiver = array, receiver
        self._subarray_offsets: np.ndarray | None = None
        self.points = array.positions if array.elements is None else array.elements
        coupling = self._element_coupling()
        weights = _errors(random, len(self.points), receiver.element_error_db)
        if array.element_channels is not None:
            self._subarray_offsets = offsets = self.points - array.positions[array.element_channels]
            weights *= np.exp(-array.phase_sign * 2j * np.pi * offsets @ np.array(look or (0.0, 0.0)))
            membership = array.element_channels[:, None] == np.arange(array.channels)
            weights = weights[:, None] * membership / membership.sum(axis=0)
        gain_db, phase_deg = random.standard_normal((2, array.channels))
        gains = (
            _errors(random, array.channels, receiver.channel_error_db)
            * 10 ** (receiver.gain_sigma_db * gain_db / 20)
            * np.exp(1j * np.radians(receiver.phase_sigma_deg * phase_deg))
            * (1 if array.gains is None else array.gains)
        )
        self.noise_powers = (1 + receiver.noise_spread * random.uniform(-1, 1, array.channels)) * (
            1 if array.noise_powers is None else array.noise_powers
        )
        gains[list(array.dead_channels)] = self.noise_powers[list(array.dead_channels)] = 0
        stages = [coupling, weights.T, array.coupling, gains]
        self._steered_stage = int(coupling is not None)
        self._chain = [stage.T.astype(np.complex64) for stage in stages if stage is not None]

    def _element_coupling(self) -> np.ndarray | None:
        receiver = self._receiver
        impedances = dipole_impedances(self.points) if receiver.coupling == "dipoles" else receiver.impedance_ohm
        if impedances is None:
            return None
        if len(impedances) != len(self.points):
            raise InputError(
                f"receiver.impedance_ohm has {len(impedances)} rows, but the array {self._array.name!r} has "
                f"{len(self.points)} elements. Give one row and one column for each."
            )
        return coupling_matrix(impedances, receiver.load_ohm)

    def field(
        self, directions: np.ndarray, ranges_wavelengths: np.ndarray | None = None, scales: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """(..., elements) unit waves from (..., 2) directions: plane, or from (...) ranges off the centre.

        `scales` (..., 1) is their frequency over the array's.
        """
        cycles = directions @ (self._array.phase_sign * self.points.T)
        if ranges_wavelengths is not None:
            offsets, ranges = self.points - self.points.mean(axis=0), ranges_wavelengths[..., None]
            along, squares = directions @ offsets.T, np.sum(offsets**2, axis=1)
            # The path beyond that of a plane wave, in a form that keeps its digits at any range.
            cycles -= self._array.phase_sign * (
                (squares - along**2) / (np.sqrt(ranges**2 - 2 * ranges * along + squares) + ranges - along + 1e-300)
            )
        return _phasors(cycles * scales)

    def receive(self, field: np.ndarray, looks: np.ndarray | None = None) -> np.ndarray:
        """(..., channels) from the field (..., elements). A scan steers the subarrays on by the (..., 2) `looks`."""
        signal = field.reshape(-1, len(self.points))
        for index, stage in enumerate(self._chain):
            if index == self._steered_stage and looks is not None and self._subarray_offsets is not None:
                steering = _phasors(-self._array.phase_sign * looks @ self._subarray_offsets.T)
                signal = (signal.reshape(field.shape) * steering).reshape(signal.shape)
            signal = signal * stage if stage.ndim == 1 else signal @ stage
        return signal.reshape(*field.shape[:-1], -1)

    def convert(self, samples: np.ndarray, rms: float) -> None:
        """Quantises and clips I and Q in place. `rms` is that of I or Q alone."""
        receiver, parts = self._receiver, samples.view(np.float32)
        limit = None if receiver.clip_rms is None else receiver.clip_rms * rms
        if receiver.bits is not None and limit:
            # 2^bits levels, the outermost at the limit, so none at zero.
            step = 2 * limit / (2**receiver.bits - 1)
            parts[:] = (np.floor(parts / step) + 0.5) * step
        elif receiver.step is not None:
            parts[:] = np.rint(parts / receiver.step) * receiver.step
        if limit is not None:
            np.clip(parts, -limit, limit, out=parts)
        samples[..., list(self._array.dead_channels)] = 0
