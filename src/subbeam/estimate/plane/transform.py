"""The power of every beam of a planar lattice, to about 1 % of the strongest, from the covariance of the nodes.

That power is a sum over the baselines, each a wave across the lattice. The baselines are spread over a regular grid of
frequencies, which a fast Fourier transform sums, and the taper that the spreading causes is then divided out.
"""

from typing import NamedTuple

import numpy as np

from subbeam.simd.jit import part
from subbeam.simd.panels import PANEL, aligned_zeros
from subbeam.simd.vectors import LANES, WIDE, add_eight, element, load, load_pair, singles, store, turned

# Each baseline is spread over this many bins along each axis, of a grid at least so much finer than the lattice needs.
_SPREAD, _OVERSAMPLING = 4, 1.4


class Transform(NamedTuple):
    """Complex numbers are float32, I and Q by turns. Of each baseline and its opposite, one is summed."""

    entries: np.ndarray  # (baselines, 3) int32: the place in the covariance, and the first bin's row and column
    down: np.ndarray  # (baselines, _SPREAD), the weights of its rows
    across: np.ndarray  # (baselines, 2 _SPREAD), those of its columns. Q's are negative where the opposite is summed.
    twiddles: np.ndarray  # (size / 2, 2)
    kept: np.ndarray  # int32, where a transform leaves each of the lattice's coordinates
    factors: np.ndarray  # (second coordinate, first in whole vectors), which undo the taper
    conjugator: np.ndarray  # 1 and -1


def size_for(coordinates: np.ndarray) -> int:
    """The length of the transforms, for whole (points, 2) coordinates about zero."""
    return max(1 << int(_OVERSAMPLING * (2 * np.abs(coordinates).max() + 1)).bit_length(), 2 * WIDE)


def transform_for(frequencies: np.ndarray, coordinates: np.ndarray) -> Transform:
    """For (nodes, 2) in cycles a lattice step, and the least square lattice about zero that holds `coordinates`."""
    size, most = size_for(coordinates), int(np.abs(coordinates).max())
    sharpness = np.pi * _SPREAD * (1 - (most + 0.5) / size)  # the kernel's spectrum ends where the first alias begins

    def weight(offset: np.ndarray) -> np.ndarray:
        return np.exp(sharpness * (np.sqrt(np.maximum(1 - (2 * offset / _SPREAD) ** 2, 0)) - 1))

    rows, columns = np.tril_indices(len(frequencies), -1)
    baselines = (frequencies[columns] - frequencies[rows] + 0.5) % 1 - 0.5
    signs = np.where(baselines[:, 1] < 0, -1, 1)
    bins = baselines * signs[:, None] * size
    first = np.floor(bins).astype(int) - 1
    weights = weight(first[..., None] + np.arange(_SPREAD) - bins[..., None])
    across = aligned_zeros(len(bins) + 1, 2 * _SPREAD)  # a whole vector is read at the last too
    across[:-1, ::2], across[:-1, 1::2] = weights[:, 1], weights[:, 1] * signs[:, None]
    panel, output = np.divmod(columns, WIDE)
    entries = [(panel * len(frequencies) + rows) * PANEL + 2 * output, first[:, 0] % size, 2 * (first[:, 1] + 1)]
    bits = np.arange(size.bit_length() - 1)
    reversed_bits = (np.arange(size)[:, None] >> bits & 1) @ (1 << bits[::-1])
    steps, offsets = np.arange(-most, most + 1), (np.arange(64 * _SPREAD) + 0.5) / 64 - _SPREAD / 2
    taper = np.cos(2 * np.pi * steps[:, None] * offsets / size) @ weight(offsets) / 64
    return Transform(
        np.column_stack(entries).astype(np.int32),
        weights[:, 0].astype(np.float32),
        across,
        np.exp(-2j * np.pi * np.arange(size // 2)[:, None] / size).astype(np.complex64).view(np.float32),
        reversed_bits[steps].astype(np.int32),
        np.pad(1 / np.outer(taper, taper), [(0, 0), (0, -len(steps) % WIDE)]).astype(np.float32),
        np.array([1, -1], np.float32),
    )


class Sums(NamedTuple):
    """Working memory."""

    bins: np.ndarray  # all zeros between calls
    strip: np.ndarray  # (size, WIDE), the columns being transformed
    halfway: np.ndarray  # (strips, bins, WIDE), transformed along the first coordinate: its even and odd ones by turns
    powers: np.ndarray  # the result, shaped as `Transform.factors`

    @classmethod
    def make(cls, transform: Transform) -> "Sums":
        size, shape = 2 * len(transform.twiddles), transform.factors.shape
        halfway = aligned_zeros(shape[1] // LANES, size // 2 + max(_SPREAD, LANES), WIDE)
        return cls(aligned_zeros(size, size + 3 * WIDE), aligned_zeros(size, WIDE), halfway, aligned_zeros(*shape))


@part
def _fft(twiddles: np.ndarray, strip: np.ndarray) -> None:
    """Transforms the columns of (size, WIDE) in place, and leaves the rows in bit-reversed order."""
    size, half, stride = strip.size, strip.size // 2, 2
    while half > WIDE:  # two halvings at once
        quarter = half // 2
        for step in range(quarter // WIDE):
            cosine, sine = element(twiddles, step * stride), element(twiddles, step * stride + 1)
            cosine_2, sine_2 = element(twiddles, 2 * step * stride), element(twiddles, 2 * step * stride + 1)
            at = step * WIDE
            while at < size:
                a, b = load(strip, at), load(strip, at + quarter)
                c, d = load(strip, at + half), load(strip, at + half + quarter)
                a, b, c, d = a + c, b + d, a - c, turned(d - b)
                a, b, c, d = a + b, a - b, c + d, c - d
                if step:
                    b, d = b * cosine_2 + turned(b) * sine_2, d * cosine_2 + turned(d) * sine_2
                    c, d = c * cosine + turned(c) * sine, d * cosine + turned(d) * sine
                store(strip, at, a)
                store(strip, at + quarter, b)
                store(strip, at + half, c)
                store(strip, at + half + quarter, d)
                at += 2 * half
        half, stride = half // 4, stride * 4
    for at in range(0, size if half == WIDE else 0, 2 * WIDE):
        a, b = load(strip, at), load(strip, at + WIDE)
        store(strip, at, a + b)
        store(strip, at + WIDE, a - b)


@part
def sum_baselines(transform: Transform, covariance: np.ndarray, own: float, sums: Sums) -> None:
    """Fills `sums.powers` from the lower triangle of `covariance`, and from its trace `own`."""
    entries, down, across, twiddles, kept, factors, conjugator = transform
    bins, strip, halfway, powers = sums
    size, width = bins.shape
    for baseline in range(len(entries)):
        values = load_pair(covariance, element(entries, 3 * baseline)) * load(across, baseline * 2 * _SPREAD)
        first_row, column = element(entries, 3 * baseline + 1), element(entries, 3 * baseline + 2)
        for row in range(_SPREAD):
            at = ((first_row + row) & (size - 1)) * width + column
            add_eight(bins, at, element(down, _SPREAD * baseline + row), values)
    sources, pairs = strip.view(np.float64), halfway.view(np.float64)  # a complex number is moved as one float64
    for first in range(0, halfway.shape[1], LANES):
        for row in range(size):
            store(strip, row * WIDE, load(bins, row * width + 2 * first))
            store(bins, row * width + 2 * first, singles(0.0))
        _fft(twiddles, strip)
        for index in range(len(kept)):
            which, place = np.uint64(index // WIDE * 2 + index % 2), np.uint64(index % WIDE // 2)
            source = element(kept, index) * LANES
            for lane in range(LANES):
                pairs[which, np.uint64(first + lane), place] = element(sources, source + lane)
    # With the opposite baselines the result is real, so one transform serves two strips: as its I, and as its Q.
    conjugate, length = load_pair(conjugator, 0), halfway.shape[1] * WIDE
    for pair in range(len(halfway) // 2):
        for at in range(0, strip.size, WIDE):
            store(strip, at, singles(0.0))
        for column in range(halfway.shape[1]):
            at = 2 * pair * length + column * WIDE
            even, odd = load(halfway, at), turned(load(halfway, at + length))
            ahead, behind = ((column - 1) & (size - 1)) * WIDE, ((1 - column) & (size - 1)) * WIDE
            store(strip, ahead, load(strip, ahead) + even + odd)
            store(strip, behind, load(strip, behind) + (even - odd) * conjugate)
        _fft(twiddles, strip)
        for index in range(len(kept)):
            at = index * powers.shape[1] + pair * WIDE
            store(powers, at, load(strip, element(kept, index) * WIDE) * load(factors, at) + own)
