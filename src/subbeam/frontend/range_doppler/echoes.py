"""Keeps each echo once: in the cell where it is strongest, and free of what the others leak into it.

An echo's spill and range sidelobes have its Doppler frequency and its direction, and stay under the response's
envelope. Whatever differs in one of the three is another echo.
"""

import heapq
import math
from functools import cache

import numpy as np

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import Beams, energies
from subbeam.frontend.range_doppler.response import SIDELOBE_MARGIN
from subbeam.frontend.range_doppler.search import Echo, Search

_SAME_DOPPLER_BINS = 1.0
# Under this share of the noise's amplitude, a leak raises the chance of counting too many by less than a tenth.
_HARMLESS_LEAK = 0.3
_MOST_LEAKS = 3
# The channels' filters differ a little, so that a sidelobe's direction differs from its echo's by this share.
_CHANNEL_MISMATCH = 3e-3
# Echoes in neighbouring cells that share less of their power than this cannot be spilling into each other.
_UNRELATED = 0.1
_LEAK_ROUNDS = 4
_PATCH_CELLS = 10  # on either side


def _directions(snapshots: np.ndarray, noise: float) -> np.ndarray:
    """(directions, channels), orthonormal: those that stand clear of the noise, and at least one."""
    if len(snapshots) == 1:
        return snapshots / max(math.sqrt(energies(snapshots, 2)), 1e-300)
    _, sizes, vectors = np.linalg.svd(snapshots, full_matrices=False)
    edge = math.sqrt(noise) * (math.sqrt(len(snapshots)) + math.sqrt(snapshots.shape[1]))
    return vectors[: max(np.count_nonzero(sizes > 1.2 * edge), 1)]


def _fitted_leak(own: np.ndarray, other: np.ndarray, noise: float, beams: Beams) -> complex:
    """The share of `other` in `own` that leaves one target there; 0 unless it clearly does."""
    if beams.channels < beams.target_dimensions + 2:
        return 0j
    share = np.vdot(other, own) / max(energies(other, 2), 1e-300)
    for _ in range(_LEAK_ROUNDS):
        near = np.linalg.qr(beams.span(beams.pointed((own - share * other)[None])[1])[0])[0]
        rest, source = (each - each @ near.conj() @ near.T for each in (own, other))
        share = np.vdot(source, rest) / max(energies(source, 2), 1e-300)
    removed = abs(share) ** 2 * energies(source, 2)
    return complex(share) if removed > max(3 * noise, (energies(rest, 2) - rest.size * noise) / 2) else 0j


class _Kept:
    """The echoes so far, with what is needed to bound their sidelobes."""

    def __init__(self, found: list[Echo], pulses: int, cells: int, search: Search) -> None:
        self._cell_count, self._search, self.found = cells, search, found
        self._cells, dopplers, half_widths = (
            np.array([getattr(echo, key) for echo in found]) for key in ("cell", "doppler", "half_width")
        )

        @cache
        def alike(index: int) -> tuple[np.ndarray, np.ndarray]:
            """Those in other cells with the same Doppler, and how many cells away."""
            gaps = np.abs((dopplers - (dopplers[index] - 0.5)) % 1 - 0.5) - half_widths
            others = np.flatnonzero(gaps <= _SAME_DOPPLER_BINS / pulses + half_widths[index])
            apart = np.abs(self._cells[others] - self._cells[index])
            return others[apart > 0], apart[apart > 0]

        self._alike = alike
        self._own_envelopes: dict[int, np.ndarray] = {}
        self._amplitudes, self._widths = np.zeros(len(found)), np.ones(len(found))  # 0 for one that is not kept
        self.owners = np.full(len(found), -1)  # the kept echo of which each is the peak, or part of the main lobe

    def leaks(self, index: int) -> tuple[np.ndarray, list[int]]:
        """The most amplitude that each kept echo can put into one, and the kept echoes whose main lobe it adjoins."""
        (others, apart), leaks = self._alike(index), np.zeros(len(self.found))
        leaks[others] = self._amplitudes[others] * self._search.response.envelope(apart, self._widths[others])
        for other in self._own_envelopes.keys() & others.tolist() if self._own_envelopes else ():
            leaks[other] = (
                self._amplitudes[other] * self._own_envelopes[other][abs(self._cells[other] - self._cells[index])]
            )
        adjoining = [owner for owner in self.owners[others[apart == 1]].tolist() if owner >= 0]
        return leaks, sorted(adjoining, key=lambda owner: abs(self.found[owner].cell - self.found[index].cell))

    def keep(self, index: int, own: np.ndarray) -> None:
        """`own` is the part of its snapshots that is no other echo's."""
        echo, response, cells = self.found[index], self._search.response, self._cell_count
        shares = [
            complex(np.vdot(own, echo.taken_from(cell)) / energies(own, 2)) if 0 <= cell < cells else 0j
            for cell in (echo.cell - 1, echo.cell + 1)
        ]
        echo.offset, echo.width = response.locate(*shares)
        self._widths[index] = echo.width
        self._amplitudes[index], self.owners[index] = math.sqrt(energies(echo.snapshots, 2)), index
        if response.reach and np.count_nonzero(self._alike(index)[1] <= response.reach) > 2:
            profile, unit_own = np.zeros(cells, complex), own / math.sqrt(energies(own, 2))
            for cell in range(max(echo.cell - response.reach, 0), min(echo.cell + response.reach + 1, cells)):
                profile[cell] = np.vdot(unit_own, echo.taken_from(cell))
            if (envelope := response.own_envelope(profile, echo.cell, echo.noise_power)) is not None:
                self._own_envelopes[index] = envelope

    def is_in_patch(self, index: int) -> bool:
        """Whether it is one of a run of like echoes that fluctuate: a shower or a jammer, too short to be learned."""
        echo, (others, apart) = self.found[index], self._alike(index)
        near = [self.found[other] for other in others[apart <= _PATCH_CELLS].tolist()]
        if echo.width > 2 or len(near) < _PATCH_CELLS // 2:
            return False
        least = energies(echo.snapshots, 2) / 8
        alike = {each.cell for each in near if len(each.snapshots) > 1 and energies(each.snapshots, 2) > least}
        return len(alike) >= _PATCH_CELLS // 2

    def clean(self, index: int) -> None:
        """Takes the other echoes' sidelobes out of its snapshots."""
        echo, (leaks, _) = self.found[index], self.leaks(index)
        leaks[self.owners[index]] = 0
        for other in np.argsort(-leaks)[:_MOST_LEAKS].tolist():
            if leaks[other] <= _HARMLESS_LEAK * math.sqrt(echo.noise_power):
                return
            source = echo.taken_from(self.found[other].cell)
            share = _fitted_leak(echo.snapshots, source, echo.noise_power, echo.beams)
            share *= abs(share) * self._amplitudes[other] < 2 * SIDELOBE_MARGIN * leaks[other]
            echo.snapshots = echo.snapshots - share * source
            echo.noise_power *= 1 + abs(share) ** 2


def _beyond(echo: Echo, sources: list[Echo], search: Search) -> np.ndarray | None:
    """The part of an echo's snapshots that lies outside the directions of `sources`, if it holds a target."""
    seen = [each.all_snapshots if each.beams is echo.beams else echo.taken_from(each.cell) for each in sources]
    known = np.concatenate([_directions(own, each.noise_power) for own, each in zip(seen, sources, strict=True)])
    known = known if len(sources) == 1 else np.linalg.qr(known.T)[0].T
    rest, energy = echo.snapshots - echo.snapshots @ known.conj().T @ known, energies(echo.snapshots, 2)
    # The source's own noise blurs its direction.
    noise = echo.noise_power * (1 + energy / energies(sources[0].snapshots, 2))
    least = search.beams.threshold(search.false_alarm, snapshots=len(rest)) * noise + _CHANNEL_MISMATCH * energy
    return rest if energies(rest, 2) > least and echo.beams.power(rest[None])[0] > least else None


def each_once(found: list[Echo], pulses: int, cells: int, search: Search, joins: bool) -> list[Echo]:
    """Takes the echoes in order of the energy that those before them leave unexplained."""
    found = sorted(found, key=lambda echo: -energies(echo.snapshots, 2))
    kept, occupied, parts = _Kept(found, pulses, cells, search), set(), []
    waiting = [(-float(energies(echo.snapshots, 2)), index) for index, echo in enumerate(found)]
    under: dict[int, list[int]] = {}
    while waiting:
        claimed, index = heapq.heappop(waiting)
        echo, (leaks, adjoining) = found[index], kept.leaks(index)
        bound, sigma, energy = leaks.sum(), math.sqrt(echo.noise_power), energies(echo.snapshots, 2)
        excess = energy - (echo.snapshots.size - len(echo.snapshots)) * echo.noise_power
        rest: np.ndarray | None = echo.snapshots
        if adjoining or (bound > 0 and excess < (SIDELOBE_MARGIN * bound + 3 * min(bound, sigma)) ** 2):
            strongest = np.argsort(-leaks)[: min(_MOST_LEAKS, np.count_nonzero(leaks > _HARMLESS_LEAK * sigma))]
            sources = list(dict.fromkeys([*adjoining, *strongest.tolist(), int(leaks.argmax())][: _MOST_LEAKS + 1]))
            # A source's own snapshots may hold the sidelobes of others, which blur its direction.
            blurring = [other for source in sources for other in under.get(source, ())]
            known = list(dict.fromkeys(sources + blurring))[: _MOST_LEAKS + 1]
            rest = _beyond(echo, [found[source] for source in known], search)
            under[index] = sources
            if rest is None:
                kept.owners[index] = adjoining[0] if adjoining else -1
                continue
            if (left := float(energies(rest, 2))) < -0.99 * claimed:
                heapq.heappush(waiting, (-left, index))
                continue
            if (
                joins
                and adjoining
                and abs(found[adjoining[0]].cell - echo.cell) == 1
                and left < (1 - _UNRELATED) * energy
            ):
                kept.owners[index] = adjoining[0]
                found[adjoining[0]].joined.append(echo)
                parts.append(index)
                continue
        if rest is not None and (not echo.is_faint or echo.cell in occupied):
            kept.keep(index, rest)
            occupied.add(echo.cell)
    peaks = np.flatnonzero(kept.owners == np.arange(len(found))).tolist()
    for index in peaks if joins else ():
        found[index].is_doubtful |= kept.is_in_patch(index)
    for index in peaks + parts if len(peaks) > 1 else ():
        kept.clean(index)
    return [found[index] for index in peaks]


def find_in_range(samples: np.ndarray, search: Search) -> tuple[list[Echo], list[int]]:
    """The echoes in range alone, each with its cell's pulses, and the cells that hold only their sidelobes."""
    pulses, count, channels = samples.shape
    by_cell, threshold = samples.transpose(1, 0, 2), search.beams.threshold(search.false_alarm, snapshots=pulses)
    powers = search.beams.power(by_cell)
    # As if the strongest beam held the only echo. If not, this is too high, but then the cell's energy stands out.
    rough = (energies(by_cell, 2) - powers) / (pulses * (channels - 1))
    cells = np.flatnonzero(powers > threshold * np.minimum(rough, cfar.pooled_noise(rough, pulses * channels)))
    cells = cells[powers[cells] > 0]
    noise = cfar.noise_beneath(by_cell[cells], pulses)[0] if pulses > 1 else np.full(len(cells), np.median(rough))
    found = [
        Echo(
            cell=cell,
            snapshots=by_cell[cell].astype(complex),
            beams=search.beams,
            taken_from=by_cell.__getitem__,
            noise_power=max(power, 1e-12),
        )
        for cell, power in zip(cells.tolist(), noise.tolist(), strict=True)
    ]
    echoes = each_once(found, pulses, count, search, joins=False)
    return echoes, sorted(set(cells.tolist()) - {echo.cell for echo in echoes})
