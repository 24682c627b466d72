"""How a point target shows in the cells around it."""

import math
from functools import cached_property

import numpy as np
import scipy  # which loads its slow parts only on use

_OVERSAMPLING = 8
# Both neighbours hold this share of the peak's amplitude only if the main lobe is wider than the cells.
_WIDE_LOBE = 0.15
_WIDEST_CELLS = 8.0
SIDELOBE_MARGIN = 1.5
# Doppler within the pulse, in turns over its length. The least of them is always allowed for.
_TURNS = np.delete(np.arange(-24, 25), 24) / 16
_RATES = 2 ** (np.delete(np.arange(-24, 25), 24) / 24)  # the pulse's length over the replica's
_GOOD_FIT = 0.75  # of an echo's energy, that another pulse must explain, and leave half as much as the replica does


class RangeResponse:
    """Of a receiver about which nothing is known. Its sidelobes are taken to be no worse than those of a sinc."""

    reach = 0  # in cells on either side, within which `own_envelope` needs the profile
    doubt: str | None = None  # a note on the replica, once an echo has shown it to be wrong

    def envelope(self, apart: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The most amplitude that shows `apart` cells from an echo's own, as a share of that there."""
        return 1 / np.maximum(2 * apart / widths - 1, 1.0)

    def own_envelope(self, profile: np.ndarray, peak: int, noise: float) -> np.ndarray | None:
        """(cells,) by distance, in place of `envelope`, if an echo's amplitude in each cell shows another."""
        return None

    def locate(self, before: complex, after: complex) -> tuple[float, float]:
        """An echo's offset and its main lobe's width, in cells, from its shares in the cells on either side."""
        low, high = sorted((min(abs(before), 1.0), min(abs(after), 1.0)))
        side = math.copysign(1, abs(after) - abs(before))
        if low < _WIDE_LOBE or (before * after.conjugate()).real < 0:
            return side * high / (1 + high), 1.0  # exact for a sinc, and for the triangle of a plain pulse
        # A parabola through the logarithms. A sinc of width w falls as exp(-(pi d / w)^2 / 6).
        bend = max(-math.log(low * high), 1e-6)
        return side * math.log(high / low) / (2 * bend), min(max(math.pi / math.sqrt(3 * bend), 1.0), _WIDEST_CELLS)


def _stretched(pulse: np.ndarray, ratio: float) -> np.ndarray:
    """The same pulse in `ratio` times as many samples."""
    fine = scipy.fft.ifft(_padded(scipy.fft.fft(pulse, 2 * len(pulse))))
    places = np.arange(max(round(len(pulse) * ratio), 1)) / ratio * _OVERSAMPLING
    return np.interp(places, np.arange(len(fine)), fine)


def _padded(spectra: np.ndarray) -> np.ndarray:
    """With zeros at the high frequencies, so that the inverse transform is oversampled."""
    length = spectra.shape[-1]
    zeros = np.zeros((*spectra.shape[:-1], (_OVERSAMPLING - 1) * length), spectra.dtype)
    return np.concatenate([spectra[..., : (length + 1) // 2], zeros, spectra[..., (length + 1) // 2 :]], axis=-1)


class CompressedResponse(RangeResponse):
    """Of a matched filter: the replica's autocorrelation, at whatever delay is worst.

    A strong echo that rises above it is fitted with the replica turned by Doppler, reversed, conjugated or stretched.
    """

    def __init__(self, replica: np.ndarray) -> None:
        self._replica, self.reach = replica, 2 * len(replica)
        self._length = scipy.fft.next_fast_len(2 * self.reach + 16)
        self._nominal, self._latest = self._compressed([replica]), 0
        fine = np.abs(scipy.fft.ifft(_padded(self._compressed([replica, *self._turned(np.array([-1, 1]) / 16)]))))
        delays = np.arange(-_OVERSAMPLING // 2, _OVERSAMPLING // 2 + 1)
        places = np.arange(self._length // 2)[:, None] * _OVERSAMPLING + delays
        shares = (np.maximum(fine[:, places], fine[:, -places]) / fine[:, None, delays]).max(axis=(0, 2))
        padded = np.pad(shares, 1, "edge")
        self._envelope = np.maximum.reduce([padded[1:-1], padded[2:], np.minimum(padded[:-2], 0.1)])[: self.reach]
        # Between two samples, the edges of a pulse ring as a sinc does. That is its spectrum at half the sample rate.
        edge = np.abs(self._nominal[0])
        self._ringing = float(edge[self._length // 2 - 2 : self._length // 2 + 3].max() / edge.mean()) / 2

    def _turned(self, turns: np.ndarray) -> np.ndarray:
        return self._replica * np.exp(2j * np.pi * np.outer(turns, np.arange(len(self._replica))) / len(self._replica))

    def _compressed(self, pulses: list[np.ndarray]) -> np.ndarray:
        """(pulses, frequencies) of unit energy: the spectrum of each behind the matched filter."""
        spectra = np.array([scipy.fft.fft(pulse, self._length) for pulse in pulses])
        spectra *= scipy.fft.fft(self._replica, self._length).conj()
        return (spectra / np.maximum(np.linalg.norm(spectra, axis=1, keepdims=True), 1e-30)).astype(np.complex64)

    @cached_property
    def _others(self) -> tuple[np.ndarray, list[str | None]]:
        """What else an echo may be, and the fault of the replica that each would show."""
        replica = self._replica
        wrong = {
            "reversed and conjugated, as a matched filter is (give the transmitted pulse itself)": replica[::-1].conj(),
            "reversed (put its first sample first)": replica[::-1],
            "conjugated (swap its I and Q)": replica.conj(),
        }
        for rate in _RATES.tolist():
            wrong[f"at the wrong sample rate (resample it by about {rate:.2f})"] = _stretched(replica, rate)
        return self._compressed([*self._turned(_TURNS), *wrong.values()]), [*[None] * len(_TURNS), *wrong]

    def envelope(self, apart: np.ndarray, widths: np.ndarray) -> np.ndarray:
        near = np.append(self._envelope, 0.0)[np.minimum(apart, len(self._envelope))]
        return np.maximum(
            near, self._ringing / np.maximum(apart - self.reach // 2, self.reach // 2) * (apart > self.reach // 2)
        )

    def own_envelope(self, profile: np.ndarray, peak: int, noise: float) -> np.ndarray | None:
        cells = np.arange(max(peak - self.reach, 0), min(peak + self.reach + 1, len(profile)))
        usual = self.envelope(np.arange(len(profile)), np.ones(1))
        if (
            np.abs(profile[cells]) < SIDELOBE_MARGIN * abs(profile[peak]) * usual[abs(cells - peak)] + 4 * noise**0.5
        ).all():
            return None
        window = np.zeros(self._length, np.complex64)
        window[cells - peak] = profile[cells] / np.linalg.norm(profile[cells])
        spectrum, (others, faults) = scipy.fft.fft(window, norm="ortho"), self._others

        def fitted(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The share of the profile that each leaves, and its delay in cells."""
            shares = np.abs(scipy.fft.ifft(_padded(spectrum * spectra.conj()), norm="forward")) ** 2
            return 1 - shares.max(axis=1), shares.argmax(axis=1) / _OVERSAMPLING

        enough = min(1 - _GOOD_FIT, float(fitted(self._nominal)[0][0]) / 2)
        (left,), (delay,) = fitted(others[self._latest][None])
        if left > enough / 4:
            lefts, delays = fitted(others)
            # Doppler is no fault, so it is preferred.
            self._latest = int((lefts * np.where(np.arange(len(lefts)) < len(_TURNS), 1, 2)).argmin())
            left, delay = lefts[self._latest], delays[self._latest]
            if left < enough and faults[self._latest]:
                named = [
                    fault for fault, each in zip(faults, lefts, strict=True) if fault and each < 1.05 * left + 1e-3
                ]
                self.doubt = f"A strong echo does not compress. The replica seems to be {', or '.join(named[:3])}."
        if left > enough:
            return None
        shape = np.abs(
            scipy.fft.ifft(others[self._latest] * np.exp(-2j * np.pi * np.fft.fftfreq(self._length) * delay))
        )
        shape = (shape / max(shape[0], 1e-3 * shape.max()))[np.arange(-self.reach - 2, self.reach + 3)]
        shape = np.lib.stride_tricks.sliding_window_view(np.maximum(shape, shape[::-1]), 5).max(axis=1)[self.reach :]
        # What the echo lost from its peak, its ringing has gained.
        usual = np.minimum(usual * np.linalg.norm(shape), 1.0) * (np.arange(len(usual)) > self.reach // 2) + usual
        usual[: len(shape)] = np.maximum(usual[: len(shape)], shape[: len(usual)])
        return usual
