"""The orthonormal bank of beams for a sector, and its response to a target.

For a narrow sector the bank is the leading singular vectors of the sector's steering vectors: the sum beam, the
difference beams and those of higher order. A wide sector needs as many beams as there are channels. On an array that
is symmetric about its centre the response is real, which makes the fit four times cheaper.
"""

from dataclasses import dataclass

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.sector import Sector, by_sector
from subbeam.core.beams import Response

# The share of a target's power that a narrow bank may lose. It is below what the test can see, so it leaves no ghost.
MOST_LOSS = 1e-10
_SAMPLING_STEP = 0.45
_SYMMETRY_WAVELENGTHS = 1e-7


@dataclass(frozen=True, eq=False)
class Bank:
    """Beams are `basis* whitener z` for a snapshot z. Their response is `weights exp(j 2 pi nodes direction)`."""

    whitener: np.ndarray | None  # (dimensions, channels); None leaves the channels as they are
    basis: np.ndarray | None  # (dimensions, beams), orthonormal; None keeps every dimension
    nodes: np.ndarray  # (nodes, axes), cycles per unit of direction cosine
    weights: np.ndarray  # (beams, nodes)
    # On a symmetric array: the channels in an order that mirrors about its middle. The whitener then only pairs them,
    # and the response is the real part of the above.
    opposites: np.ndarray | None = None

    @property
    def is_real(self) -> bool:
        return self.opposites is not None

    @property
    def beams(self) -> int:
        return self.weights.shape[0]

    def response(self, directions: np.ndarray) -> np.ndarray:
        """(beams, points) for (points, axes)."""
        response = self.weights @ np.exp(2j * np.pi * self.nodes @ directions.T)
        return response.real if self.is_real else response

    def described(self) -> Response:
        """The response as the tracker is sent it."""
        beams, indices = np.nonzero(self.weights)
        starts = np.searchsorted(beams, np.arange(self.beams + 1))
        weights = self.weights[beams, indices].astype(complex)
        nodes = np.ascontiguousarray(self.nodes)
        return Response(nodes=nodes, starts=starts, indices=indices.copy(), weights=weights, is_real=self.is_real)

    def form(self, snapshots: np.ndarray) -> np.ndarray:
        """(..., beams) from (..., channels)."""
        white = snapshots if self.whitener is None else snapshots @ self.whitener.T
        return white if self.basis is None else white @ self.basis.conj()


def _element_bank(sector: Sector) -> Bank:
    """One beam for each channel."""
    array = sector.array
    positions = array.positions[:, : sector.axes]
    if array.elements is None or array.element_channels is None:
        elements, channels = positions, np.arange(array.channels)
    else:
        elements, channels = array.elements[:, : sector.axes], array.element_channels
    steered = np.exp(-2j * np.pi * array.phase_sign * (elements - positions[channels]) @ sector.look)
    weights = (np.arange(array.channels)[:, None] == channels) * (steered / np.bincount(channels)[channels])
    return Bank(None, None, array.phase_sign * (elements - positions.mean(axis=0)), weights)


def _paired(bank: Bank) -> Bank:
    """The sums and differences of opposite channels, or `bank` itself if some channel has no opposite."""
    rounded = np.round(bank.nodes / _SYMMETRY_WAVELENGTHS / 100)
    order = np.lexsort(rounded.T)
    if np.abs(bank.nodes[order] + bank.nodes[order[::-1]]).max() > _SYMMETRY_WAVELENGTHS:
        return bank
    channels, pairs = len(order), np.arange(len(order) // 2)
    basis = np.zeros((channels, channels), complex)
    basis[order[pairs], 2 * pairs] = basis[order[-1 - pairs], 2 * pairs] = np.sqrt(0.5)
    basis[order[pairs], 2 * pairs + 1], basis[order[-1 - pairs], 2 * pairs + 1] = 1j * np.sqrt(0.5), -1j * np.sqrt(0.5)
    values = np.append(np.tile([np.sqrt(2), -1j * np.sqrt(2)], len(pairs)), 1)[:channels]
    if channels % 2:
        basis[order[len(pairs)], -1] = 1
    weights = (np.arange(channels)[:, None] // 2 == np.arange((channels + 1) // 2)) * values[:, None]
    return Bank(basis.conj().T, None, bank.nodes[order[: (channels + 1) // 2]], weights, order)


def _leading(vectors: np.ndarray, most_loss: float) -> np.ndarray:
    """The fewest left singular vectors that hold all but `most_loss` of every column."""
    left, sizes, right = np.linalg.svd(vectors, full_matrices=False)
    beyond = np.cumsum(np.abs(sizes[:, None] * right)[::-1] ** 2, axis=0)[::-1]
    return left[:, : np.count_nonzero(beyond.max(axis=1) > most_loss * beyond[0].max())]


def _narrowed(bank: Bank, sector: Sector, elements: np.ndarray) -> Bank:
    """`bank` cut down to the sector, if that saves a quarter of its beams."""
    if sector.reach >= 1 or len(sector.grid) > 3 * bank.beams:
        return bank
    samples = sector.cover(_SAMPLING_STEP, sector.reach * 1.05, rim=3.0)
    response = bank.response(samples)
    leading = _leading(response, MOST_LOSS)
    if leading.shape[1] > 0.75 * bank.beams:
        return bank
    from scipy.linalg import qr  # slow to import, and seldom needed

    # A few elements' responses span those of all the others in the sector, so the fit's work does not grow with them.
    waves = np.exp(2j * np.pi * elements @ samples.T)
    span = _leading(waves, MOST_LOSS / 1000)
    chosen = qr(span.T, mode="r", pivoting=True)[1][: span.shape[1]]
    weights = np.linalg.lstsq(waves[chosen].T, response.T @ leading.conj(), rcond=None)[0].T
    return Bank(bank.whitener, leading, elements[chosen], weights, bank.opposites)


@by_sector
def ideal_bank(sector: Sector, real: bool, narrow: bool) -> Bank:
    """The bank of a perfect array in white noise. `real` and `narrow` allow the two savings where they apply."""
    plain = _element_bank(sector)
    if sector.array.transmitters is not None:  # a near target's two-way path needs a node for each channel
        return plain
    bank = _paired(plain) if real and sector.array.elements is None else plain
    if narrow and sector.centred is not None and not bank.is_real:
        centred = ideal_bank(sector.centred, real, narrow)
        if centred.basis is not None:  # a phase on each channel moves it, with no new decomposition
            positions = sector.array.positions[:, : sector.axes]
            turns = sector.array.phase_sign * (positions - positions.mean(axis=0)) @ sector.look
            weights = centred.weights * np.exp(-2j * np.pi * centred.nodes @ sector.look)
            return Bank(None, centred.basis * np.exp(2j * np.pi * turns)[:, None], centred.nodes, weights)
        return bank
    return _narrowed(bank, sector, plain.nodes) if narrow else bank


def channel_whitener(array: Array) -> np.ndarray | None:
    """(live channels, channels): leaves out the dead channels and evens the noise of the rest, keeping its mean."""
    if array.noise_powers is None and not array.dead_channels:
        return None
    live = np.delete(np.arange(array.channels), array.dead_channels)
    powers = np.ones(array.channels) if array.noise_powers is None else array.noise_powers
    return np.diag(np.sqrt(powers[live].mean() / powers))[live].astype(complex)


def shaped_bank(sector: Sector, narrow: bool, whitener: np.ndarray | None, array: Array | None = None) -> Bank:
    """The bank with the gains and coupling in its response, behind `whitener` (dimensions, channels).

    Those are the gains of `array`, which is by default the sector's.
    """
    array = array or sector.array
    ideal = ideal_bank(sector, False, narrow)
    transfer = np.diag(np.ones(array.channels) if array.gains is None else array.gains)
    if array.coupling is not None:
        transfer = transfer @ array.coupling
    transfer = transfer * array.look_phases(sector.look)
    if whitener is not None:
        transfer = whitener @ transfer
    if ideal.basis is None:
        return Bank(whitener, None, ideal.nodes, transfer @ ideal.weights)
    basis, shaping = np.linalg.qr(transfer @ ideal.basis)
    return Bank(whitener, basis, ideal.nodes, shaping @ ideal.weights)


@by_sector
def fixed_bank(sector: Sector, narrow: bool) -> Bank:
    """The bank for the array as its file describes it, with no jammer."""
    array = sector.array
    whitener = channel_whitener(array)
    if whitener is None and array.gains is None and array.coupling is None and array.phase_reference is None:
        return ideal_bank(sector, True, narrow)
    return shaped_bank(sector, narrow, whitener)
