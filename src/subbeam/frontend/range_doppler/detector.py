"""The adaptive detector: the echoes in a cube of pulses, range cells and channels, under any interference.

1. Jammers, which fill every Doppler bin, are learned from the quietest bins and nulled.
2. A windowed transform shows which bins hold clutter, rain or the ground, and from which directions.
3. In the waveforms that are clear of those, tones are fitted with no window, and so with no loss.
4. In the other bins, the windowed outputs are whitened and tested against each cell's own level.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.bands import echoes_of
from subbeam.frontend.range_doppler.beams import Beams, energies
from subbeam.frontend.range_doppler.echoes import each_once
from subbeam.frontend.range_doppler.interference import Interference, Memory, find_interference
from subbeam.frontend.range_doppler.lines import find_lines
from subbeam.frontend.range_doppler.nulls import Broadband, find_broadband, jammer_cells
from subbeam.frontend.range_doppler.pulses import NOISE_BINS, PADDING, Clear, PulseTrain, evened
from subbeam.frontend.range_doppler.search import Echo, Search
from subbeam.frontend.range_doppler.spikes import blank_spikes
from subbeam.frontend.range_doppler.windowed import WindowedSearch, same_direction

_MOST_MEMORY_BYTES = 256 << 20
# A dwell is loud if its noise is this many times that of the last visit. The third in a row is the new noise.
LOUD, MOST_LOUD_DWELLS = 10.0, 2
# Until a dwell has shown its interference, a hole is filled as if it held this clutter: cycles a pulse, and power.
_USUAL_SPREAD, _USUAL_CLUTTER = 0.02, 1e5


@dataclass(frozen=True, eq=False, kw_only=True)
class Detections:
    echoes: list[Echo]  # the strongest first
    noise: np.ndarray  # (cells,) in one sample
    beams: Beams  # behind the jammers' nulls
    jammers: Broadband | None  # None if there are too few cells to tell them from a target
    is_directed: bool  # whether something from one direction fills every Doppler bin
    clear_pulses: int  # how many dimensions of the dwell hold no interference
    spikes: int
    is_loud: bool


def _whitened(samples: np.ndarray, whitener: np.ndarray | None) -> np.ndarray:
    if whitener is None:
        return samples
    return (samples.reshape(-1, samples.shape[2]) @ whitener.T.astype(np.complex64)).reshape(samples.shape)


class AdaptiveDetector:
    """Of one stream. It remembers each look, and forgets those that it has not seen for longest."""

    def __init__(self) -> None:
        self._memories: dict[Hashable, Memory] = {}  # the latest last
        self._bytes = 0

    def find(
        self,
        samples: np.ndarray,
        train: PulseTrain,
        search: Search,
        *,
        left_out: np.ndarray | None = None,
        look: Hashable = None,
        unit_power: float = 1.0,
    ) -> Detections:
        """The echoes of one dwell.

        Args:
            samples: (pulses, cells, channels) complex64 after the whitener of `search.beams`, finite and of a size
                near 1. They are overwritten.
            left_out: (pulses,) bool: those that were lost or bad, which hold zeros.
            look: Dwells with the same one see the same interference: say, the direction, frequency and pulse rate.
            unit_power: What a power of 1 is in the stream's own units, if the dwells were scaled apart.
        """
        key = look, samples.shape
        before = self._memories.pop(key, Memory())
        self._bytes -= before.size_bytes
        left_out = np.zeros(len(samples), bool) if left_out is None else left_out
        found, memory = _detect(samples, train, search, left_out, before, unit_power)
        self._memories[key] = memory
        self._bytes += memory.size_bytes
        while self._bytes > _MOST_MEMORY_BYTES and len(self._memories) > 1:
            self._bytes -= self._memories.pop(next(iter(self._memories))).size_bytes
        return found


def _detect(
    samples: np.ndarray, train: PulseTrain, search: Search, left_out: np.ndarray, before: Memory, unit_power: float
) -> tuple[Detections, Memory]:
    """Also gives what to remember. `before` is not changed."""
    pulses, cells, _ = samples.shape
    is_even = not (train.is_staggered or left_out.any())
    usual = _USUAL_CLUTTER * np.exp(-0.5 * (np.fft.fftfreq(pulses) / _USUAL_SPREAD) ** 2)
    powers = usual if before.powers is None else before.powers

    def on_grid(values: np.ndarray) -> np.ndarray:
        if is_even:
            return values
        # The mean may be far stronger than any clutter, and is not in `powers`.
        mean = values.sum(axis=0) / np.float32(np.count_nonzero(~left_out)) * train.removes_mean
        return evened(values - mean * ~left_out[:, None, None], train, left_out, powers) + mean

    # Uneven pulses are put on the grid by the interference's spectrum, and that is measured on the grid.
    for _ in range(1 if is_even else 2):
        some = train.windowed(on_grid(samples.take(jammer_cells(cells), axis=1)))
        broadband = find_broadband(some[int(train.removes_mean) :], search.response)
        jammers = broadband if cells >= cfar.FEWEST_NEIGHBOURS else None
        whitener = None if jammers is None else jammers.whitener
        white, behind = _whitened(samples, whitener), replace(search, beams=search.beams.behind(whitener))
        noise = float(broadband.shape.floor) * unit_power
        is_loud = 0 < LOUD * before.noise < noise and before.loud_dwells < MOST_LOUD_DWELLS
        is_measured = broadband.shape.heights[0] < 1e9 and noise > 1e-9 * unit_power  # and not only rounding
        memory = Memory() if is_loud else replace(before, noise=noise * is_measured, loud_dwells=0)
        even = on_grid(white)
        spectra = train.windowed(even)
        interference = find_interference(spectra, behind, memory, train.removes_mean)
        powers = interference.powers

    clear = Clear(train, left_out, powers)
    echoes, spiked = [], []
    if clear.dimensions:
        notched = clear.notched(white)
        sizes = energies(notched)
        if spiked := blank_spikes(white, notched, sizes, clear, _pooled(interference)):
            even[:, spiked] = on_grid(white[:, spiked])
            spectra[:, spiked] = train.windowed(even[:, spiked])
        lines = find_lines(notched, sizes, clear, behind)
        echoes = [echo for some in lines for echo in echoes_of(some, notched, clear, behind)]
    # Where the notch loses more than the window, the window takes over.
    shares = clear.shares[np.rint(np.fft.fftfreq(pulses) * PADDING * pulses).astype(int)]
    is_searched = (powers > 0) | (shares < 1.2 / NOISE_BINS) & powers.any()
    is_searched[0] &= not train.removes_mean
    if is_searched.any():
        nulled = 0.0 if jammers is None else float(np.sum(1 - 1 / jammers.shape.heights))
        windowed = WindowedSearch(even, spectra, is_searched, train, interference, behind, nulled)
        echoes = _merged(echoes, windowed, memory, clear, behind.beams, 0.0 if is_even else 0.3)
        spiked += set(windowed.spiked_cells) - set(spiked)
    else:
        memory.levels = None
    found = Detections(
        echoes=each_once(echoes, pulses, cells, behind, joins=True),
        noise=interference.noise,
        beams=behind.beams,
        jammers=jammers,
        is_directed=bool(broadband.shape.heights[0] > 10 * samples.shape[2]),
        clear_pulses=clear.dimensions,
        spikes=len(spiked),
        is_loud=is_loud,
    )
    return found, replace(before, loud_dwells=before.loud_dwells + 1) if is_loud else memory


def _pooled(interference: Interference) -> np.ndarray:
    """(cells,) the noise, without what a spike or a fluctuating echo adds to that of its own cell."""
    noise = interference.noise
    return np.minimum(noise, cfar.pooled_noise(noise, np.inf)) if len(noise) >= cfar.FEWEST_NEIGHBOURS else noise


def _merged(
    echoes: list[Echo], windowed: WindowedSearch, memory: Memory, clear: Clear, beams: Beams, sidelobes: float
) -> list[Echo]:
    """The clear `echoes` and the windowed ones. A target on the edge of the notch shows in both, and is kept once."""
    by_cell: dict[int, list[Echo]] = {}
    for echo in echoes:
        by_cell.setdefault(echo.cell, []).append(echo)

    def share(echo: Echo) -> float:
        return float(energies(clear.tones(np.array([[echo.doppler]])), 3))

    for cell, peaks in groupby(sorted(windowed.peaks(memory), key=lambda peak: peak.cell), lambda peak: peak.cell):
        own = by_cell.get(cell, [])
        sure = [echo for echo in own if echo.half_width >= 0.5 or share(echo) > 1 / NOISE_BINS]
        found = list(windowed.echoes(list(peaks), sure, sidelobes))
        for echo in found:
            leak = 2 * NOISE_BINS * share(echo) * energies(echo.snapshots, 2)
            own = [
                other
                for other in own
                if (other in sure and energies(other.snapshots, 2) > leak) or not same_direction(echo, other, beams)
            ]
        by_cell[cell] = own + found
    return [echo for own in by_cell.values() for echo in own]
