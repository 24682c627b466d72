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
from subbeam.frontend.range_doppler.interference import BinInterference, LookHistory, find_interference
from subbeam.frontend.range_doppler.jitter import common_phase
from subbeam.frontend.range_doppler.lines import find_lines
from subbeam.frontend.range_doppler.narrowing import is_no_remnant, narrowed
from subbeam.frontend.range_doppler.nulls import Broadband, find_broadband, jammer_cells, leftover
from subbeam.frontend.range_doppler.pulses import NOISE_BINS, Clear, PulseTrain, evened
from subbeam.frontend.range_doppler.search import Echo, Search
from subbeam.frontend.range_doppler.spikes import blank_spikes
from subbeam.frontend.range_doppler.windowed import WindowedSearch, bins_apart, same_direction

_MOST_MEMORY_BYTES = 256 << 20
# A dwell is loud if its noise is this many times that of the last visit. The third in a row is the new noise.
LOUD, MOST_LOUD_DWELLS = 10.0, 2
# The sharp window serves while no bin's energy is this far over the noise, or twice as far once it is in use.
_SHARP_UP_TO = 1e5
# Until a dwell has shown its interference, a hole is filled as if it held this clutter: cycles a pulse, and power.
_USUAL_SPREAD, _USUAL_CLUTTER = 0.02, 1e5
# Noise lifts a beam's level this far in one window of 1,000. So do targets in a fifth of its cells.
_FILLED_BEAM = 2.0
_ROUNDING = 1e-9  # a floor this far under the samples is no measure of their noise
_UNEVEN_SIDELOBES = 0.3  # of a tone's power, which a hole or a stagger may put into a far bin
FEWEST_FOR_GROUND = 32  # cells. On 16 channels, 24 leave over one ghost a dwell, and 32 leave 0.1.
_HIDDEN = 0.05  # with less of it clear, a tone is better seen through the window


@dataclass(frozen=True, eq=False, kw_only=True)
class Detections:
    echoes: list[Echo]  # the strongest first
    noise: np.ndarray  # (cells,) in one sample
    jammers: Broadband | None  # None if there are too few cells to tell them from a target
    is_directed: bool  # whether something from one direction fills every Doppler bin
    is_untrained: bool  # whether there are too few cells for the directions of the interference
    clear_pulses: int  # how many dimensions of the dwell hold no interference
    spikes: int
    jitter_rad: float  # the RMS of the common phase that was taken out
    is_loud: bool


def _whitened(samples: np.ndarray, whitener: np.ndarray | None) -> np.ndarray:
    if whitener is None:
        return samples
    return (samples.reshape(-1, samples.shape[2]) @ whitener.T.astype(np.complex64)).reshape(samples.shape)


class AdaptiveDetector:
    """Of one stream. It remembers each look, and forgets those that it has not seen for longest."""

    def __init__(self) -> None:
        self._memories: dict[Hashable, LookHistory] = {}  # the latest last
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
        before = self._memories.pop(key, LookHistory())
        self._bytes -= before.size_bytes
        left_out = np.zeros(len(samples), bool) if left_out is None else left_out
        dwell = _Dwell(samples, train, search, left_out, before, unit_power)
        found, memory = dwell.detections(), dwell.remembered()
        self._memories[key] = memory
        self._bytes += memory.size_bytes
        while self._bytes > _MOST_MEMORY_BYTES and len(self._memories) > 1:
            self._bytes -= self._memories.pop(next(iter(self._memories))).size_bytes
        return found


class _Dwell:
    """Learns one dwell's interference when it is made. `before` is not changed."""

    def __init__(
        self,
        samples: np.ndarray,
        train: PulseTrain,
        search: Search,
        left_out: np.ndarray,
        before: LookHistory,
        unit_power: float,
    ) -> None:
        self._samples, self._train, self._left_out, self._before = samples, train, left_out, before
        self._is_even = not (train.is_staggered or left_out.any())
        usual = _USUAL_CLUTTER * np.exp(-0.5 * (np.fft.fftfreq(train.pulses) / _USUAL_SPREAD) ** 2)
        self._powers = usual if before.powers is None else before.powers  # the spectrum that is notched
        self._windows = train.sharp if before.is_sharp and self._is_even else train
        self._learn(search, unit_power, [np.zeros(train.pulses), self._powers, usual])
        if not self._is_even:  # its pulses were put on the grid by a guess at the spectrum
            self._learn(search, unit_power, [self._powers, self._found.powers])
        elif self._windows is not train and self._found.loudest > 2 * _SHARP_UP_TO:
            self._windows, self._before = train, replace(before, is_sharp=False, levels=None, shapes={})
            self._learn(search, unit_power, [])

        self._jitter_rad, self._clear = 0.0, Clear(train, left_out, self._powers)
        still = energies(self._spectra[0]) / self._found.noise
        if (jitter := common_phase(self._white, still, self._clear, left_out)) is not None:
            phases, self._jitter_rad = jitter
            samples *= np.exp(-1j * phases).astype(np.complex64)[:, None, None]
            self._learn(search, unit_power, [self._powers])
            self._clear = Clear(train, left_out, self._powers)

    def _on_grid(self, samples: np.ndarray) -> np.ndarray:
        if self._is_even:
            return samples
        # The mean may be far stronger than any clutter, and is not in the spectrum.
        is_good = ~self._left_out[:, None, None]
        mean = samples.sum(axis=0) / np.float32(is_good.sum()) * self._train.removes_mean
        return evened(samples - mean * is_good, self._train, self._left_out, self._powers) + mean

    def _learn(self, search: Search, unit_power: float, guesses: list[np.ndarray]) -> None:
        train, before, cells = self._train, self._before, self._samples.shape[1]
        some = self._windows.windowed(self._on_grid(self._samples.take(jammer_cells(cells), axis=1)))
        self._broadband = find_broadband(some[int(train.removes_mean) :], search.response)
        self._whitener = self._broadband.whitener if cells >= cfar.FEWEST_NEIGHBOURS else None
        self._white = _whitened(self._samples, self._whitener)
        self._search = replace(search, beams=search.beams.behind(self._whitener))

        floor, heights = float(self._broadband.shape.floor), self._broadband.shape.heights
        noise = floor * unit_power if min(floor, 1 / heights[0]) > _ROUNDING else 0.0
        self._is_loud = 0 < LOUD * before.noise < noise and before.loud_dwells < MOST_LOUD_DWELLS
        self._memory = LookHistory() if self._is_loud else replace(before, noise=noise, loud_dwells=0)

        if not self._is_even:
            self._powers = _enough(guesses, self._white, train, self._left_out)
        self._even = self._on_grid(self._white)
        self._spectra = self._windows.windowed(self._even)
        self._found = find_interference(self._spectra, self._search, self._memory, train.removes_mean)
        choices = [self._powers, self._found.powers]
        self._powers = self._found.powers if self._is_even else _enough(choices, self._white, train, self._left_out)

    def remembered(self) -> LookHistory:
        if self._is_loud or self._left_out.any():
            return replace(self._before, loud_dwells=(self._before.loud_dwells + 1) * self._is_loud)
        if not self._memory.is_sharp and self._is_even and self._found.loudest < _SHARP_UP_TO:
            return replace(self._memory, is_sharp=True, levels=None, shapes={})
        return self._memory

    def _clear_echoes(self, clear: Clear) -> tuple[list[Echo], list[int]]:
        """Also the cell of each spike that it blanked."""
        notched, search = clear.notched(self._white), self._search
        sizes = energies(notched)
        if spiked := blank_spikes(self._white, notched, sizes, clear, _pooled(self._found)):
            self._even[:, spiked] = self._on_grid(self._white[:, spiked])
            self._spectra[:, spiked] = self._windows.windowed(self._even[:, spiked])
        if self._whitener is not None and (further := leftover(notched, clear.dimensions)) is not None:
            notched, search = _whitened(notched, further), replace(search, beams=search.beams.behind(further))
            sizes = energies(notched)
        lines = find_lines(notched, sizes, clear, search)
        return [echo for some in lines for echo in echoes_of(some, notched, clear, search)], spiked

    def detections(self) -> Detections:
        (pulses, cells, channels), train, search = self._samples.shape, self._train, self._search
        clear, heights = self._clear, self._broadband.shape.heights
        wide = clear
        if not self._found.shapes:
            levels = energies(self._spectra[int(train.removes_mean)]) / self._found.noise
            clear = narrowed(wide, self._white, self._powers, levels, self._found.noise, search.beams)
        echoes, spiked = self._clear_echoes(clear) if clear.dimensions else ([], [])
        if clear is not wide:
            threshold = search.beams.threshold(search.false_alarm, pulses)
            echoes = [echo for echo in echoes if is_no_remnant(echo, wide, self._white[:, echo.cell], threshold)]
        # Where the notch loses more than the window, the window takes over.
        shares = wide.shares[np.rint(np.fft.fftfreq(pulses) * train.padding * pulses).astype(int)]
        is_searched = (self._found.powers > 0) | ((shares < 1.2 / NOISE_BINS) & self._powers.any())
        is_searched[0] &= not train.removes_mean
        if is_searched.any():
            nulled = 0.0 if self._whitener is None else float(np.sum(1 - 1 / heights))
            windowed = WindowedSearch(
                self._even, self._spectra, is_searched, self._windows, self._found, search, nulled
            )
            sidelobes = 0.0 if self._is_even else _UNEVEN_SIDELOBES
            windowed.jitter_rad = self._jitter_rad
            echoes = _merged(echoes, windowed, self._memory, clear, search.beams, sidelobes)
            spiked += set(windowed.spiked_cells) - set(spiked)
        else:
            self._memory.levels = None
        echoes = each_once(echoes, pulses, cells, search, joins=True)
        # Nulls from so few cells leave too much of the interference, unless it has only one direction.
        rank = max((np.count_nonzero(shape.heights > 1) for shape in self._found.shapes.values()), default=0)
        if is_untrained := rank > 1 and cells * self._found.zone_bins < FEWEST_FOR_GROUND:
            for echo in echoes:
                echo.is_doubtful |= bool(is_searched[round(echo.doppler * pulses) % pulses])
        return Detections(
            echoes=[echo for echo in echoes if _stands_out(echo, cells, search, pulses)],
            noise=self._found.noise,
            jammers=self._broadband if cells >= cfar.FEWEST_NEIGHBOURS else None,
            is_directed=bool(heights[0] > 10 * channels),
            is_untrained=bool(is_untrained),
            clear_pulses=clear.dimensions,
            jitter_rad=self._jitter_rad,
            spikes=len(spiked),
            is_loud=self._is_loud,
        )


def _enough(spectra: list[np.ndarray], samples: np.ndarray, train: PulseTrain, left_out: np.ndarray) -> np.ndarray:
    """The first of some spectra whose notch leaves as little in each dimension as any does.

    Across a hole, a window smears what it measures, and would have far more notched than need be.
    """
    some, levels = samples.take(jammer_cells(samples.shape[1]), axis=1), []
    for powers in spectra:
        clear = Clear(train, left_out, powers)
        by_cell = energies(clear.reduce(some)).sum(axis=0) / max(clear.dimensions, 1)
        levels.append(np.quantile(by_cell, 0.85) if clear.dimensions > 1 else np.inf)
    margin = 1.05 + 1 / (some.shape[1] * some.shape[2]) ** 0.5
    return spectra[-1 if np.isinf(min(levels)) else int(np.argmax(np.array(levels) <= margin * min(levels)))]


def _stands_out(echo: Echo, cells: int, search: Search, pulses: int) -> bool:
    """Whether an echo stands out of its own beam in the cells around it. One that barely does is made doubtful.

    That is the last guard, against interference from one direction that was too faint or too uneven to be learned.
    """
    threshold = search.beams.threshold(search.false_alarm, pulses)
    if cells < cfar.WINDOW_CELLS or len(echo.snapshots) > 2 or echo.half_width >= 0.5 or echo.snr > 30 * threshold:
        return True
    (power,), (response,) = echo.beams.strongest(echo.snapshots[None])
    first, reach = max(echo.cell - cfar.WINDOW_CELLS + 8, 0), cfar.WINDOW_CELLS - 8
    around = echo.taken_from(slice(first, echo.cell + reach + 1))
    along, total = np.abs(around @ response.conj()) ** 2, energies(around)
    ratios = along / np.maximum((total - along) / (len(response) - 1), echo.noise_power)
    level = float(cfar.local_quantiles(ratios.mean(axis=0)[None], 1 - np.exp(-1))[0, 0, echo.cell - first])
    if level < _FILLED_BEAM:
        return True
    echo.is_doubtful |= power < 3 * level * threshold * echo.noise_power
    return bool(power > level * threshold * echo.noise_power)


def _pooled(interference: BinInterference) -> np.ndarray:
    """(cells,) the noise, without what a spike or a fluctuating echo adds to that of its own cell."""
    noise = interference.noise
    return np.minimum(noise, cfar.pooled_noise(noise, np.inf)) if len(noise) >= cfar.FEWEST_NEIGHBOURS else noise


def _merged(
    echoes: list[Echo], windowed: WindowedSearch, memory: LookHistory, clear: Clear, beams: Beams, sidelobes: float
) -> list[Echo]:
    """The clear `echoes` and the windowed ones. A target on the edge of the notch shows in both, and is kept once."""
    by_cell: dict[int, list[Echo]] = {}
    for echo in echoes:
        by_cell.setdefault(echo.cell, []).append(echo)

    least_share = _HIDDEN if clear.train.is_staggered else 1 / NOISE_BINS  # the window cannot tell the folds apart
    for cell, peaks in groupby(sorted(windowed.peaks(memory), key=lambda peak: peak.cell), lambda peak: peak.cell):
        own = by_cell.get(cell, [])
        sure = [echo for echo in own if echo.half_width >= 0.5 or clear.share(echo.doppler) > least_share]
        found = list(windowed.echoes(list(peaks), sure, sidelobes))
        for echo in found:
            leak = 2 * NOISE_BINS * clear.share(echo.doppler) * energies(echo.snapshots, 2)
            own = [
                other
                for other in own
                if (other in sure and energies(other.snapshots, 2) > leak)
                or not (bins_apart(echo.doppler, other.doppler, clear.train) < 1 or same_direction(echo, other, beams))
            ]
        by_cell[cell] = own + found
    hidden = {
        echo
        for echo in echoes
        if echo.half_width == 0 and clear.share(echo.doppler) < _HIDDEN and windowed.covers(echo.doppler)
    }
    return [echo for own in by_cell.values() for echo in own if echo not in hidden]
