"""The Doppler filters of one dwell: a windowed bank, and the waveforms that a notch leaves clear of interference.

Doppler is in cycles a pulse, and time in mean pulse intervals from the middle of the dwell.
"""

import copy
import math
from functools import cached_property, lru_cache

import numpy as np
import scipy  # which loads its slow parts only on use

from subbeam.core.errors import InputError
from subbeam.frontend.range_doppler.beams import adjoint, energies

# The spectrum of the clear waveforms is sampled twice in each bin.
_PADDING = 2
# Kaiser's windows. The deep one has sidelobes from -66 dB down and a main lobe of 3 bins a side, and loses 2.4 dB. The
# sharp one has -44 dB and 2.2 bins, and loses 1.7 dB. The sidelobes have a margin, and the widths are the deep one's.
_DEEP_BETA, _SHARP_BETA, _DEEP_SIDELOBES, _SHARP_SIDELOBES = 9.0, 6.0, 1e-6, 1.5e-4
MAIN_LOBE_BINS, NOISE_BINS = 3.5, 1.76
# A longer dwell is notched in equal parts, since the work of planning grows as the cube of the length.
LONGEST_PART = 128
# A waveform is notched if the interference in it may exceed this share of the noise. About 3 % is then left in the
# worst Doppler bin, which raises the false alarms there by half.
HARMLESS = 0.07
_LONGEST_PRODUCT = 64  # up to this many pulses, a matrix product is quicker than a fast transform
_POINTS_PER_BIN = 4
# Staggered pulses tell a tone from its fold if the two share less of their power than this.
_TOLD_APART, _MOST_FOLDS, _MOST_STAGGERED = 0.9, 7, 1024


def parts_of(pulses: int) -> list[slice]:
    edges = np.linspace(0, pulses, -(-pulses // LONGEST_PART) + 1).astype(int).tolist()
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


def _product(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`matrix` times the first axis of `values`, in their precision."""
    flat = matrix.astype(values.dtype, copy=False) @ values.reshape(len(values), math.prod(values.shape[1:]))
    return flat.reshape(len(matrix), *values.shape[1:])


class PulseTrain:
    """When a dwell's pulses were sent, and the transforms along them.

    Args:
        times: (pulses,) of staggered pulses. None: a steady rate.
        removes_mean: Whether the windowed filters, but for that of bin 0, have a null at zero Doppler.
        is_sharp: Whether the window is the sharp one.
    """

    def __init__(
        self, pulses: int, times: np.ndarray | None = None, removes_mean: bool = False, is_sharp: bool = False
    ) -> None:
        self.pulses, self.removes_mean, self.is_staggered = pulses, removes_mean, times is not None
        self.even_times = np.arange(pulses) - (pulses - 1) / 2
        self.times = self.even_times if times is None else times - times.mean()
        window = np.i0((_SHARP_BETA if is_sharp else _DEEP_BETA) * np.sqrt(1 - (2 * self.even_times / pulses) ** 2))
        self._window = window / np.linalg.norm(window)
        self.sidelobes = _SHARP_SIDELOBES if is_sharp else _DEEP_SIDELOBES
        # How many pulse rates the Doppler axis spans, about zero.
        self.folds = 1
        if times is not None:
            if pulses > _MOST_STAGGERED:
                raise InputError(f"doppler takes up to {_MOST_STAGGERED:,} staggered pulses in a dwell. Lower dwell.")
            shared = np.abs(np.exp(2j * np.pi * np.outer(np.arange(1, _MOST_FOLDS), self.times)).mean(axis=1)) ** 2
            self.folds = 1 + int(np.append(shared > _TOLD_APART, True).argmax())
        # The folds of a tone differ little, so they are compared on a finer grid.
        self.padding = _PADDING * (1 if self.folds == 1 else 4)
        self.bins = self.padding * pulses * self.folds

    @cached_property
    def sharp(self) -> "PulseTrain":
        return PulseTrain(self.pulses, self.times if self.is_staggered else None, self.removes_mean, True)

    def signed(self, doppler: np.ndarray) -> np.ndarray:
        return doppler if self.folds > 1 else (doppler + 0.5) % 1 - 0.5

    @cached_property
    def frequencies(self) -> np.ndarray:
        """(bins,) those of `spectra`."""
        return np.fft.fftfreq(self.bins) * self.folds

    def tones(self, doppler: np.ndarray) -> np.ndarray:
        """(pulses, ...) of unit length."""
        return np.exp(2j * np.pi * np.multiply.outer(self.times, doppler)) / np.sqrt(self.pulses)

    @cached_property
    def _transform(self) -> np.ndarray:
        return np.ascontiguousarray(adjoint(self.tones(self.frequencies)), np.complex64)

    def spectra(self, samples: np.ndarray, bins: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(bins, ...) from (pulses, ...), with no window and unit gain for noise. Each bin has a phase of its own."""
        if self.is_staggered or self.pulses <= _LONGEST_PRODUCT:
            return _product(self._transform[bins], samples)
        return scipy.fft.fft(samples / self.pulses**0.5, self.bins, axis=0)[bins]

    def filters(self, doppler: np.ndarray, for_fit: bool = False) -> np.ndarray:
        """(pulses, filters): windowed tones on the even grid. An output is filter* samples.

        They have unit length. Or they are scaled `for_fit`, so that a tone's output is greatest at its own Doppler.
        """
        tones = np.exp(2j * np.pi * np.outer(self.even_times, doppler))
        filters = self._window[:, None] * tones
        if self.removes_mean:
            filters -= np.outer(self._window, filters.sum(axis=0) / self._window.sum() * (doppler != 0))
        return filters / np.sqrt(np.abs(np.sum(filters.conj() * (tones if for_fit else filters), axis=0)) + 1e-20)

    @cached_property
    def _bank(self) -> np.ndarray:
        return np.ascontiguousarray(adjoint(self.filters(np.fft.fftfreq(self.pulses))), np.complex64)

    def windowed(self, samples: np.ndarray) -> np.ndarray:
        """(pulses, cells, channels): the outputs of `filters` at each whole bin, in the order of an FFT."""
        if self.pulses <= _LONGEST_PRODUCT:
            return _product(self._bank, samples)
        window, doppler = self._window.astype(np.float32), np.fft.fftfreq(self.pulses)
        mean = np.tensordot(window / window.sum(), samples, 1) * self.removes_mean
        spectra = scipy.fft.fft((samples - mean) * window[:, None, None], axis=0, overwrite_x=True)
        spectra *= np.exp(-2j * np.pi * doppler * self.even_times[0]).astype(np.complex64)[:, None, None]
        near = np.arange(-int(MAIN_LOBE_BINS), int(MAIN_LOBE_BINS) + 1)
        spectra[near] = _product(adjoint(self.filters(doppler[near])), samples)
        return spectra


@lru_cache(maxsize=16)
def steady_train(pulses: int, removes_mean: bool) -> PulseTrain:
    return PulseTrain(pulses, None, removes_mean)


def _pooled(powers: np.ndarray) -> np.ndarray:
    """A long dwell's spectrum, on as few bins as one of its parts needs."""
    bins, most = len(powers), _POINTS_PER_BIN * LONGEST_PART
    if bins <= most:
        return powers
    return np.bincount(np.rint(np.arange(bins) * most / bins).astype(int) % most, powers, most) * most / bins


def _waves(times: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """(times, waves) A, so that A A* is the covariance of interference with `powers` over the noise in each bin."""
    points, bins = max(_POINTS_PER_BIN * len(times), len(powers)), len(powers)
    # A skirt is nearer to a straight line in decibels.
    levels = np.interp(np.arange(points) / points, np.arange(bins) / bins, np.log(powers + HARMLESS / 2), period=1)
    shares = (np.exp(levels) - HARMLESS / 2) / points
    used = np.flatnonzero(shares > 1e-9)
    return np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(points)[used])) * np.sqrt(shares[used])


def evened(samples: np.ndarray, train: PulseTrain, left_out: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """(pulses, cells, channels) in which the interference is as if every pulse had come, at a steady rate.

    A window has low sidelobes only on such pulses. The interference, whose spectrum is `powers`, is estimated from the
    good pulses by a Wiener filter, and moved from their times to the even grid.
    """
    out, powers = samples.copy(), _pooled(powers)
    for part in parts_of(train.pulses):
        good = ~left_out[part]
        if train.is_staggered or not good.all():
            sent, wanted = _waves(train.times[part], powers) * good[:, None], _waves(train.even_times[part], powers)
            sizes, axes = np.linalg.eigh(sent @ adjoint(sent))
            inverse = (axes / (sizes.clip(0) + 1)) @ adjoint(axes)
            out[part] += _product((wanted - sent) @ adjoint(sent) @ inverse, samples[part])
    return out


@lru_cache(maxsize=512)
def _clear_basis(times: bytes, left_out: bytes, powers: bytes, removes_mean: bool) -> tuple[np.ndarray, np.ndarray]:
    """(pulses, dimensions) twice, orthonormal: the clear waveforms, and those that the interference may fill."""
    good = ~np.frombuffer(left_out, bool)
    basis, when = np.eye(len(good))[:, good], np.frombuffer(times)
    if removes_mean and good.any():
        basis = basis @ np.linalg.qr(np.ones((good.sum(), 1)), "complete")[0][:, 1:]
    waves = basis.T @ _waves(when, np.frombuffer(powers))
    sizes, axes = np.linalg.eigh(waves @ adjoint(waves))
    is_clear = sizes <= max(HARMLESS, 1e-14 * sizes.max(initial=0))
    return in_order_of_time(basis @ axes[:, is_clear], when), basis @ axes[:, ~is_clear]


def in_order_of_time(basis: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The same span, with each column from its own part of the dwell."""
    return basis @ np.linalg.eigh(adjoint(basis) @ (times[:, None] * basis))[1]


class Clear:
    """The waveforms that hold no interference and no bad pulse. In its coordinates the noise is still white.

    Args:
        left_out: (pulses,) bool.
        powers: (pulses,) the most interference over the noise in each bin, in the order of an FFT.
    """

    def __init__(self, train: PulseTrain, left_out: np.ndarray, powers: np.ndarray) -> None:
        self.train, self._parts = train, parts_of(train.pulses)
        self._bases: list[np.ndarray] = []  # none if every waveform is clear
        self.notch: np.ndarray | None = None  # (pulses, dimensions) that `powers` took, in a dwell of one part
        if train.removes_mean or left_out.any() or powers.any():
            # Rounded up to steps of 6 dB, so that a steady sky's notch is planned once.
            powers = _pooled(powers)
            rounded = (4.0 ** np.ceil(np.log2(powers + 1e-30) / 2) * (powers > 0)).astype(float).tobytes()
            for part in self._parts:
                times = (train.times[part] - train.times[part][0]).tobytes()
                basis, notch = _clear_basis(times, left_out[part].tobytes(), rounded, train.removes_mean)
                self._bases.append(basis)
                self.notch = notch if len(self._parts) == 1 and notch.size else None
        self.dimensions = sum(basis.shape[1] for basis in self._bases) if self._bases else train.pulses

    def with_more(self, waveforms: np.ndarray) -> "Clear":
        """Which are (pulses, dimensions), orthonormal, and lie in `notch`."""
        more = copy.copy(self)
        more._bases = [in_order_of_time(np.hstack([self._bases[0], waveforms]), self.train.times)]
        more.dimensions, more.notch = self.dimensions + waveforms.shape[1], None
        for name in ("shares", "pulse_shares"):
            vars(more).pop(name, None)
        return more

    def share(self, doppler: float) -> float:
        """Of a tone, that is clear."""
        return float(energies(self.reduce(self.train.tones(np.array(doppler)))))

    def reduce(self, samples: np.ndarray) -> np.ndarray:
        """(dimensions, ...) from (pulses, ...)."""
        pairs = zip(self._bases, self._parts, strict=False)
        return _joined([_product(adjoint(basis), samples[part]) for basis, part in pairs] or [samples])

    def expand(self, values: np.ndarray) -> np.ndarray:
        """(pulses, ...) from (dimensions, ...)."""
        pieces = np.split(values, np.cumsum([basis.shape[1] for basis in self._bases[:-1]], dtype=int))
        return _joined([_product(basis, piece) for basis, piece in zip(self._bases, pieces, strict=False)] or [values])

    def notched(self, samples: np.ndarray) -> np.ndarray:
        """`expand` of `reduce`. It is `samples` itself if every waveform is clear."""
        pairs = zip(self._bases, self._parts, strict=False)
        return _joined([_product(basis @ adjoint(basis), samples[part]) for basis, part in pairs] or [samples])

    def tones(self, doppler: np.ndarray, slopes: bool = False) -> np.ndarray:
        """(rows, dimensions, lines): what is clear of unit tones at (rows, lines), or of their derivatives."""
        tones = self.train.tones(doppler)
        return self.reduce(tones * (2j * np.pi * self.train.times[:, None, None]) if slopes else tones).swapaxes(0, 1)

    def response_to_pulse(self, pulse: int) -> np.ndarray:
        """(pulses,) what `notched` makes of a lone unit sample."""
        return self.notched((np.arange(self.train.pulses) == pulse).astype(np.complex64))

    @cached_property
    def pulse_shares(self) -> np.ndarray:
        """(pulses,) the share of each pulse that is clear."""
        return _joined([energies(basis) for basis in self._bases] or [np.ones(self.train.pulses)])

    @cached_property
    def shares(self) -> np.ndarray:
        """(bins,) the share of a tone that is clear, at each of the train's `frequencies`."""
        train = self.train
        if not self._bases:
            return np.ones(train.bins)
        if len(self._bases) == 1:
            return energies(train.spectra(self._bases[0]))
        if train.is_staggered:
            return energies(self.reduce(train.tones(train.frequencies)).T)
        spectra = {id(basis): basis for basis in self._bases}
        spectra = {key: energies(scipy.fft.fft(basis, 2 * LONGEST_PART, axis=0)) for key, basis in spectra.items()}
        lags = scipy.fft.ifft(sum(spectra[id(basis)] for basis in self._bases)) / train.pulses
        padded = np.concatenate([lags[:LONGEST_PART], np.zeros(train.bins - len(lags)), lags[LONGEST_PART:]])
        return scipy.fft.fft(padded).real


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
