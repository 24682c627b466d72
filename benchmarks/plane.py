"""The speed of the widest searches: a planar array's whole view, and many cells behind a learned whitener."""

from functools import partial

import numpy as np
from kernels import DWELL, LINE, _best_seconds, _resolver, _scene
from pipeline import Row
from pipeline_rig import trials
from threadpoolctl import threadpool_limits

import subbeam

# MUSIC's products for this many dwells at once stay in the cache.
_MUSIC_ENTRIES = 200_000


def music(array, by_noise=False):
    """Batched MUSIC for two targets, in complex64, on a square grid half a beamwidth apart over the whole view.

    It projects on the two signal vectors, not on the noise's, and takes them from the smaller of the two Gram matrices.
    It returns only the highest grid point, and is spared the search for a second peak.
    With `by_noise` it is the textbook form, which projects on all the noise vectors.
    """
    side = np.arange(-np.ceil(2 / array.beamwidth), np.ceil(2 / array.beamwidth) + 1) * array.beamwidth / 2
    u, v = (each[np.hypot(*np.meshgrid(side, side)) <= 1] for each in np.meshgrid(side, side))
    steering = np.ascontiguousarray(array.steering(u, v).conj().T, np.complex64)
    at_once = max(_MUSIC_ENTRIES // len(u), 16)

    def estimate(dwells):
        columns = dwells.swapaxes(1, 2)
        if array.channels <= dwells.shape[1]:
            signal = np.linalg.eigh(columns @ dwells.conj())[1][..., -2:].swapaxes(1, 2)
        else:
            powers, mixes = np.linalg.eigh(dwells.conj() @ columns)
            signal = (mixes[..., -2:] / np.sqrt(powers[:, None, -2:])).swapaxes(1, 2) @ dwells
        best = []
        for start in range(0, len(signal), at_once):
            powers = np.abs(signal[start : start + at_once].reshape(-1, array.channels) @ steering) ** 2
            best.append((powers[::2] + powers[1::2]).argmax(axis=1))
        return np.column_stack([u, v])[np.concatenate(best)]

    def textbook(dwells):
        noise = np.linalg.eigh(dwells.swapaxes(1, 2) @ dwells.conj())[1][..., :-2].swapaxes(1, 2)
        return np.column_stack([u, v])[[(np.abs(each @ steering) ** 2).sum(axis=0).argmin() for each in noise]]

    return textbook if by_noise else estimate


def whole_view(short):
    rows = []
    for name, count in (("elan-25", 2000), ("elan-192", 400))[: 1 if short else 2]:
        array, count = subbeam.Array.named(name), 20 if short else count
        pairs, few = _scene(array, count)[1], count // 20
        jobs = [_resolver(pairs, array), partial(music(array), pairs), partial(music(array, True), pairs[:few])]
        ours, *theirs = 1e6 * _best_seconds(jobs, 1 if short else 5) / [count, count, few]
        rows.append(Row(f"The whole view of {name}", f"{ours:.0f} us"))
        rows += [
            Row(
                f"  against MUSIC by the {form} vectors",
                f"{its / ours:.2f} times as fast",
                "1.5, aim 4",
                its >= 1.5 * ours,
            )
            for form, its in zip(("signal", "noise"), theirs, strict=True)
        ]
    return rows


def whitening(short):
    rng, cells, dwells = np.random.default_rng(0), 64, 3 if short else 200
    noise = trials.gaussian(rng, dwells * DWELL, cells, LINE.channels).astype(np.complex64)
    jammed = noise + (30 * trials.gaussian(rng, dwells * DWELL, cells, 1) * LINE.steering(-0.5)).astype(np.complex64)
    jobs = [
        lambda: subbeam.resolve(noise, LINE),
        lambda: subbeam.resolve(noise, LINE, interference_cells=range(8)),
        lambda: subbeam.resolve(jammed, LINE, interference_cells=range(8)),
    ]
    plain, *whitened = _best_seconds(jobs, 1 if short else 7)
    return [
        Row(what, f"{its / plain:.1f} times the time without", "4, aim 2", its <= 4 * plain)
        for what, its in zip(("64 empty cells with interference_cells", "  beside a jammer"), whitened, strict=True)
    ]


PARTS = {part.__name__: part for part in (whole_view, whitening)}


def measure(short, parts=PARTS):
    with threadpool_limits(1):
        return [row for name in parts for row in PARTS[name](short)]
