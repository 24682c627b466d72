"""Groups the tones of a cell into echoes. One that changes within the dwell needs several tones."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import gammainccinv

from subbeam.frontend.range_doppler.beams import Beams, adjoint, energies
from subbeam.frontend.range_doppler.lines import Lines
from subbeam.frontend.range_doppler.pulses import Clear
from subbeam.frontend.range_doppler.search import Echo, Search

# Tones nearer than this cannot be nulled in each other cheaply, so they are left to the fit in direction.
_ONE_ECHO_BINS = 1.15
# Tones from one direction are one echo across a gap of this much, and across any gap if there are three.
_ONE_SPECTRUM_BINS = 3.0
# A tone belongs to a continuous spectrum if it is no more than this many times the level that the tones left.
_CONTINUUM_PEAK = 30.0
_CONTINUUM_CHANCE = 1e-4
# What the fine grid, and an array's errors, may take from a strong tone that has to share a beam.
_SHARED_BEAM_LOSS = 0.02


def _apart(one: np.ndarray, other: np.ndarray, clear: Clear) -> np.ndarray:
    return np.abs(clear.train.signed(one[:, None] - other))


def _components(linked: np.ndarray) -> list[np.ndarray]:
    """A mask for each connected part of the graph whose symmetric matrix is `linked`."""
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    return [row for index, row in enumerate(linked) if row.argmax() == index]


def _weights(waves: np.ndarray, own: np.ndarray) -> np.ndarray:
    """(dimensions, snapshots), orthonormal: the span of the `own` tones, with nulls on the rest."""
    return np.linalg.qr(np.hstack([waves[:, ~own], waves[:, own]]))[0][:, np.count_nonzero(~own) :]


def _in_order_of_time(weights: np.ndarray, clear: Clear) -> np.ndarray:
    """The same span, with each snapshot from its own part of the dwell, so that a target's motion can be fitted."""
    if weights.shape[1] == 1:
        return weights
    in_time = clear.expand(weights)
    return weights @ np.linalg.eigh(adjoint(in_time) @ (clear.train.times[:, None] * in_time))[1]


def _all_but(nulled: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coordinates of (dimensions, columns) `values` outside the span of `nulled`, by Householder's reflections."""
    both = np.hstack([nulled, values])
    for _ in range(nulled.shape[1]):
        mirror = both[:, 0].copy()
        mirror[0] += np.exp(1j * np.angle(mirror[0])) * np.linalg.norm(mirror)
        both = (both - np.outer(mirror, 2 * (mirror.conj() @ both) / max(energies(mirror), 1e-300)))[1:, 1:]
    return both


def _taker(samples: np.ndarray, clear: Clear, weights: np.ndarray, is_broad: bool) -> Callable[[Any], np.ndarray]:
    """`Echo.taken_from`. The weights of a broad echo are the tones that it leaves out."""
    if is_broad:
        return lambda cell: _all_but(weights, clear.reduce(samples[:, cell].astype(complex)))
    filters = adjoint(clear.expand(weights))
    return lambda cell: np.tensordot(filters, samples[:, cell], 1)


def _same_direction(snapshots: list[np.ndarray], noise: float, beams: Beams) -> np.ndarray:
    """(groups, groups): whether one beam does for both nearly as well as one for each."""
    padded = np.zeros((len(snapshots), max(map(len, snapshots)), beams.channels), complex)
    for row, own in zip(padded, snapshots, strict=True):
        row[: len(own)] = own
    one, other = np.triu_indices(len(snapshots), 1)
    alone, shared = beams.power(padded), beams.power(np.concatenate([padded[one], padded[other]], axis=1))
    allowed = beams.freedom * noise + _SHARED_BEAM_LOSS * np.minimum(alone[one], alone[other])
    # The grid's loss on the stronger must not be taken for a difference, so the weaker is also tried in its beam.
    pointed = energies((padded @ beams.strongest(padded)[1].conj().T).swapaxes(1, 2))
    loss = np.minimum.reduce(
        [alone[one] + alone[other] - shared, alone[one] - pointed[one, other], alone[other] - pointed[other, one]]
    )
    same = np.eye(len(snapshots), dtype=bool)
    same[one, other] = same[other, one] = loss < allowed
    return same


def _in_continuum(strongest: np.ndarray, powers: np.ndarray, lines: Lines, spare: int) -> np.ndarray:
    """Whether what the tones left comes from the same direction as each group of them, and is nearly as strong.

    Args:
        strongest: (..., groups, channels), a snapshot of each group.
        powers: (..., groups), the mean energy of its snapshots.
    """
    levels = energies(strongest.conj() @ lines.residual.swapaxes(-1, -2)) / np.maximum(energies(strongest), 1e-300)
    stands_out = levels > gammainccinv(max(spare, 1), _CONTINUUM_CHANCE) * np.asarray(lines.noise)[..., None]
    return stands_out & (powers * spare < _CONTINUUM_PEAK * levels.max(axis=-1, keepdims=True))


def echoes_of(lines: Lines, samples: np.ndarray, clear: Clear, search: Search) -> Iterator[Echo]:
    """`samples` is (pulses, cells, channels). The usual cell, with one clean tone, takes a short cut."""
    is_plain = np.zeros(len(lines.cell), bool)
    if lines.doppler.shape[1] == 1:
        snapshots = adjoint(lines.basis) @ lines.samples
        is_plain = ~_in_continuum(snapshots, energies(snapshots), lines, clear.dimensions - 1)[:, 0]
    for row, cell in enumerate(lines.cell.tolist()):
        if is_plain[row]:
            yield Echo(
                cell=cell,
                snapshots=snapshots[row],
                beams=search.beams,
                taken_from=_taker(samples, clear, lines.basis[row], False),
                noise_power=lines.noise.item(row),
                doppler=lines.doppler.item(row),
                half_width=0.0,
            )
        else:
            yield from _grouped(lines.singly(row), samples, clear, search)


def _grouped(lines: Lines, samples: np.ndarray, clear: Clear, search: Search) -> Iterator[Echo]:
    waves, train = clear.tones(lines.doppler[None])[0], clear.train
    gaps = _apart(lines.doppler, lines.doppler, clear) * train.pulses
    groups = _components(gaps < _ONE_ECHO_BINS)
    snapshots = [adjoint(_weights(waves, own)) @ lines.samples for own in groups]
    strongest = np.array([own[energies(own).argmax()] for own in snapshots])
    powers = np.array([energies(own).mean() for own in snapshots])
    broad = _in_continuum(strongest, powers, lines, clear.dimensions - len(gaps))
    if len(groups) > 1:
        members = np.array(groups)
        same = _same_direction(snapshots, float(lines.noise), search.beams)
        near = members @ (gaps < _ONE_SPECTRUM_BINS) @ members.T
        many = (same.sum(axis=1) >= 3) | broad
        parts = _components(same & (near | many | many[:, None]) | (broad & broad[:, None]))
        groups, broad = [members[part].any(axis=0) for part in parts], np.array([broad[part].any() for part in parts])

    least = 0.8 * search.beams.threshold(search.further_alarm, train.pulses, near=True)
    for own, is_broad in zip(groups, broad.tolist(), strict=True):
        weights = np.linalg.qr(waves[:, ~own])[0] if is_broad else _in_order_of_time(_weights(waves, own), clear)
        doppler, taken_from = lines.doppler[own], _taker(samples, clear, weights, is_broad)
        middle, taken = doppler[:1], taken_from(int(lines.cell))
        if len(groups) > 1 and search.beams.power(taken[None])[0] < least * lines.noise:
            continue  # it only stood in for the error of another tone, which has since been refitted
        if is_broad or len(doppler) > 1:  # the mean frequency, by the pulse-pair method about the strongest tone
            spanned = weights @ (adjoint(weights) @ lines.samples)
            waveform = clear.expand(lines.samples - spanned if is_broad else spanned) * train.tones(-middle)
            middle = train.signed(middle + np.angle(np.vdot(waveform[:-1], waveform[1:])) / (2 * np.pi))
        yield Echo(
            cell=int(lines.cell),
            snapshots=taken,
            beams=search.beams,
            taken_from=taken_from,
            noise_power=float(lines.noise),
            doppler=float(middle[0]),
            half_width=0.5 if is_broad else float(_apart(doppler, middle, clear).max()),
            is_faint=not lines.is_sure[own].any(),
        )
