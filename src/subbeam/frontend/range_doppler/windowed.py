"""Finds echoes in the Doppler bins that hold interference: the adaptive matched filter, against each cell's own level.

A cell's level is its whitened power outside the strongest beam, so a target cannot raise it however long it stays.
It is pooled with the cell's past, or else with its neighbours, as far as those are seen to agree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, polygamma

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import Beams, energies, raised
from subbeam.frontend.range_doppler.interference import Interference, Memory
from subbeam.frontend.range_doppler.pulses import MAIN_LOBE_BINS, NOISE_BINS, WINDOW_SIDELOBES, PulseTrain
from subbeam.frontend.range_doppler.search import Echo, Search

_REMEMBERED_DWELLS = 6
_MISMATCH = 0.03  # of a target's energy, which an array's errors may leave outside its beam
_ONE_ECHO_BINS = 1.5
_SAME_DIRECTION = 0.7  # of their power, which two responses share
_SPIKE_SHARE = 0.6  # of a beam's energy in one pulse. A fluctuating target gets there in under 1 % of dwells.
_OFFSETS_BINS = np.linspace(-0.75, 0.75, 13)


class Peak(NamedTuple):
    """A bin of a cell that passed the threshold."""

    cell: int
    bin: int
    power: float  # of its strongest beam
    level: float  # in one dimension
    threshold: float  # on their ratio
    steering: np.ndarray


def _prior(levels: np.ndarray, past: np.ndarray, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """What each of the (bins, cells) `levels` should be, and how many samples that is worth.

    The logarithm of a mean of n samples has the variance 1 / n, nearly. What the levels scatter beyond that is the
    prior's own error. Quantiles measure it, since some cells hold targets.
    """
    own_variance, logs = float(polygamma(1, channels)), np.log(levels + 1e-30)
    level, weight = past
    if (raised_ones := (weight > 0) & (np.maximum(level, levels) > 2)).sum() >= cfar.FEWEST_NEIGHBOURS:
        errors = np.abs(logs[raised_ones] - np.log(level[raised_ones] + 1e-30))
        # Choosing the raised cells favours large errors, so twice the variance is allowed.
        if (excess := float(cfar.median(errors) / 0.675) ** 2 - 2 * own_variance) > 1 / channels:
            weight = weight * 0
        elif excess > 0:
            weight = np.minimum(weight, 1 / excess)
    if levels.shape[1] < cfar.FEWEST_NEIGHBOURS or (is_known := weight > 0).all():
        return np.where(weight > 0, level, 1.0), weight
    middle, high = cfar.local_quantiles(logs, 0.5, 0.84)
    excess = np.maximum((high - middle) ** 2 - own_variance, 0) + own_variance / 2
    return np.where(is_known, level, np.exp(middle) / (1 - 1 / (3 * channels))), np.where(is_known, weight, 1 / excess)


def _pooled(own: np.ndarray, samples: np.ndarray, prior: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """The level and the samples behind it, from a cell's own and a prior that it does not contradict."""
    spread = np.sqrt(1 / samples + 1 / np.maximum(weight, 1e-3))
    roots = np.cbrt(own) / np.cbrt(prior)  # the cube root of a mean of squares is nearly Gaussian
    weight = weight * (np.abs(roots - 1) < spread)  # three standard deviations
    return (own * samples + prior * weight) / (samples + weight), samples + weight


class WindowedSearch:
    """Of one dwell.

    Args:
        samples: (pulses, cells, channels) on an even grid, with no jammer in them.
        spectra: Their windowed transform.
        is_searched: (bins,) bool.
        nulled: How many dimensions the jammers' nulls took from whatever else comes from all sides.
    """

    def __init__(
        self,
        samples: np.ndarray,
        spectra: np.ndarray,
        is_searched: np.ndarray,
        train: PulseTrain,
        found: Interference,
        search: Search,
        nulled: float,
    ) -> None:
        self._samples, self._spectra, self._train = samples, spectra, train
        self._found, self._search, self._bins = found, search, np.flatnonzero(is_searched)
        self._whiteners = {zone: shape.whiteners().astype(np.complex64) for zone, shape in found.shapes.items()}
        self._beams = {zone: search.beams.behind(whitener) for zone, whitener in self._whiteners.items()}
        self._nulled = nulled
        self.spiked_cells: list[int] = []

    def _level(self, energy: np.ndarray, dimensions: np.ndarray | int, zone: int) -> tuple[np.ndarray, np.ndarray]:
        """From an energy over the noise. A jammer's null holds only noise, and a bin's own null may hold less."""
        shape = self._found.shapes.get(zone)
        live = np.maximum(dimensions - (0 if shape is None else np.count_nonzero(shape.heights > 1)), 1.0)
        filled = np.maximum(live - self._nulled, 1.0)
        return np.maximum(energy / live, 1 + (energy - live) / filled), filled

    def _beside(self, white: np.ndarray, steering: np.ndarray, zone: int) -> tuple[np.ndarray, np.ndarray]:
        """The level in (rows, channels) outside their targets and outside the bin's nulls, and its samples."""
        energy, spare = self._beams.get(zone, self._search.beams).outside(white, steering)
        return self._level(energy, spare, zone)

    def peaks(self, memory: Memory) -> list[Peak]:
        """Also teaches `memory` each cell's level."""
        bins, noise, beams = self._bins, self._found.noise, self._search.beams
        white, channels = self._spectra[bins], beams.channels
        zones = np.array([zone if zone in self._beams else -1 for zone in (bins // self._found.zone_bins).tolist()])
        rows_of = {zone: np.flatnonzero(zones == zone) for zone in np.unique(zones).tolist()}
        sizes, own, samples = np.empty((3, *white.shape[:2]), np.float32)
        for zone, rows in rows_of.items():
            if zone >= 0:
                white[rows] = white[rows] @ self._whiteners[zone].T
            sizes[rows] = energies(white if len(rows) == len(white) else white[rows]) / noise
            own[rows], samples[rows] = self._level(sizes[rows], channels, zone)
        past = np.zeros((2, *own.shape), np.float32) if memory.levels is None else memory.levels[:, bins]
        prior, weight = _prior(own, past, max(int(samples.mean()), 1))
        threshold = beams.threshold(self._search.false_alarm, self._train.pulses / NOISE_BINS)
        # A cell may be weaker than an unsure prior, and then its target would not show in its energy.
        least = np.maximum(prior * np.exp(-4 / np.maximum(weight, 1e-3)), min(1.0, prior.min()))
        is_tried = sizes > (0.8 * threshold + gammainccinv(np.maximum(samples[:, :1] - 1, 0.5), 0.98)) * least

        found: list[Peak] = []
        for zone, rows in rows_of.items():
            beams = self._beams.get(zone, self._search.beams)
            among, cells = np.nonzero(is_tried[rows])
            at = rows[among], cells
            coarse = beams.coarse_power(white[at]) / noise[cells] / beams.coarse_share
            rough = np.maximum(sizes[at] - coarse, 0) / np.maximum(samples[at] - 1, 1)
            is_suspect = coarse > threshold * np.where(weight[at] > channels, prior[at], 0.5 * rough)
            is_suspect |= coarse > threshold * rough
            if not is_suspect.any():
                continue
            at, cells = (at[0][is_suspect], cells[is_suspect]), cells[is_suspect]
            scaled = white[at] / np.sqrt(noise[cells, None])
            power, steering = beams.pointed(scaled[:, None])
            beside, samples[at] = self._beside(scaled, steering, zone)
            own[at] = np.maximum(beside - _MISMATCH * power / samples[at], np.minimum(beside, prior[at]))
            level, count = _pooled(own[at], samples[at], prior[at], weight[at])
            level = np.maximum(level, np.minimum(prior[at], 1.0))
            needed = raised(threshold, count)
            for row in np.flatnonzero(power > needed * level).tolist():
                cell, scale = int(cells[row]), float(noise[cells[row]])
                place = int(bins[at[0][row]])
                found.append(Peak(cell, place, power[row] * scale, level[row] * scale, needed[row], steering[row]))
        level, count = _pooled(own, samples, past[0] + 1e-30, past[1] * (weight > 0))
        memory.levels = np.zeros((2, *self._spectra.shape[:2]), np.float32)
        memory.levels[:, bins] = level, np.minimum(count, _REMEMBERED_DWELLS * samples)
        return found

    def _doppler(self, peak: Peak, weights: np.ndarray) -> float:
        """Where the windowed spectrum of the beam with these `weights` peaks."""
        tried = (peak.bin + _OFFSETS_BINS) / self._train.pulses
        tried = (tried + 0.5 + 1e-9) % 1 - 0.5
        powers = np.log(
            np.abs((self._samples[:, peak.cell] @ weights.conj()) @ self._train.filters(tried).conj()) + 1e-30
        )
        best = int(powers[1:-1].argmax()) + 1
        before, at, after = powers[best - 1 : best + 2]
        shift = np.clip((after - before) / (2 * max(2 * at - before - after, 1e-9)), -1, 1)
        return float(tried[best] + shift * (_OFFSETS_BINS[1] - _OFFSETS_BINS[0]) / self._train.pulses)

    def _spectrum(self, peak: Peak) -> np.ndarray:
        """(bins,) the amplitude from a peak's direction in each bin of its cell, over that bin's rough level."""
        white = self._spectra[:, peak.cell].copy()
        responses = np.tile(self._search.beams.response(peak.steering[None]), (len(white), 1))
        for zone, whitener in self._whiteners.items():
            own = slice(zone * self._found.zone_bins, (zone + 1) * self._found.zone_bins)
            white[own], responses[own] = white[own] @ whitener.T, responses[own] @ whitener.T
        amplitudes = np.einsum("bc,bc->b", white, responses.conj()) / np.sqrt(energies(responses))
        beside = (energies(white) - np.abs(amplitudes) ** 2) / (white.shape[1] - 1)
        return amplitudes / np.sqrt(np.maximum(beside, self._found.noise[peak.cell]))

    def _is_spike(self, spectrum: np.ndarray) -> bool:
        """Whether a beam's spectrum is that of one pulse: flat, with a phase that turns evenly."""
        centred = np.fft.fftshift(spectrum)
        return bool(
            np.abs(np.fft.fft(centred, 4 * len(centred))).max() ** 2 > _SPIKE_SHARE * len(centred) * energies(centred)
        )

    def _echo(self, peak: Peak, doppler: float, others: list[float]) -> Echo:
        """With nulls in Doppler on the cell's other echoes, whose main lobes would show in it."""
        train, zone = self._train, peak.bin // self._found.zone_bins
        near = np.array([other for other in others if 1 < _bins_apart(other, doppler, train) < MAIN_LOBE_BINS + 1])
        filters = train.filters(np.append(np.fft.fftfreq(train.pulses)[peak.bin], near))
        if len(near):
            gains = np.exp(-2j * np.pi * np.outer(near, train.even_times)) @ filters
            filters = filters @ np.append(1, -np.linalg.lstsq(gains[:, 1:], gains[:, 0], rcond=1e-3)[0])[:, None]
        weights, whitener = filters.conj().T / np.linalg.norm(filters), self._whiteners.get(zone)
        beams, is_doubtful = self._beams.get(zone, self._search.beams), False
        if (shape := self._found.shapes.get(zone)) is not None:
            # This cell's interference may be stronger than any that trained. Deeper nulls then take the echo away.
            plain, nulled = weights @ self._samples[:, peak.cell], shape.heights > 1
            hotter = np.mean(np.abs(plain @ shape.axes[:, nulled].conj()) ** 2 / shape.heights[nulled]) / peak.level
            if hotter > 1:
                deeper = shape.whiteners(hotter)
                behind = self._search.beams.behind(deeper)
                is_doubtful = bool(behind.power((plain @ deeper.T)[None])[0] < peak.threshold * peak.level)
                whitener, beams = (whitener, beams) if is_doubtful else (deeper, behind)

        def taken_from(cell: int) -> np.ndarray:
            taken = weights @ self._samples[:, cell]
            return taken if whitener is None else taken @ whitener.T

        return Echo(
            cell=peak.cell,
            snapshots=taken_from(peak.cell),
            beams=beams,
            taken_from=taken_from,
            noise_power=float(peak.level),
            doppler=doppler,
            half_width=0.0,
            is_doubtful=is_doubtful,
            aperture=1 / 3,
        )

    def echoes(self, peaks: list[Peak], clear: list[Echo], sidelobes: float) -> Iterator[Echo]:
        """One for each target among the `peaks` of one cell that is not among its `clear` echoes.

        Args:
            sidelobes: The share of a tone's power that the window may leave in a far bin.
        """
        train, plain = self._train, self._search.beams
        sidelobes = max(sidelobes, WINDOW_SIDELOBES)
        # Doppler, half the width of the band, power and response of each echo so far.
        known = [(echo.doppler, echo.half_width, *_beam(echo.snapshots, plain)) for echo in clear]
        kept: list[tuple[Peak, float]] = []
        for peak in sorted(peaks, key=lambda peak: -peak.power):
            response, centre = plain.response(peak.steering[None])[0], peak.bin / train.pulses
            still = abs(np.vdot(response, self._spectra[0, peak.cell])) ** 2 * train.removes_mean
            if still * (1.0 if _bins_apart(centre, 0, train) < MAIN_LOBE_BINS else sidelobes) > peak.power:
                continue
            if any(
                (apart := _bins_apart(doppler, centre, train) - half_width * train.pulses)
                < _ONE_ECHO_BINS * (half_width < 0.5)
                or (
                    abs(np.vdot(response, other)) ** 2 > _SAME_DIRECTION
                    and (apart < MAIN_LOBE_BINS or peak.power < sidelobes * power)
                )
                for doppler, half_width, power, other in known
            ):
                continue
            spectrum = self._spectrum(peak)
            if self._is_spike(spectrum):
                self.spiked_cells.append(peak.cell)
                return
            whitener = self._whiteners.get(peak.bin // self._found.zone_bins)
            doppler = self._doppler(peak, response if whitener is None else whitener @ whitener @ response)
            if known:
                rest = self._echo(peak, doppler, [each[0] for each in known])
                if rest.beams.power(rest.snapshots[None])[0] < peak.threshold * peak.level:
                    continue
            is_broad = cfar.median(np.abs(spectrum) ** 2) > max(3.0, abs(spectrum[peak.bin]) ** 2 / 30)
            known.append((doppler, 0.5 if is_broad else 0.0, peak.power, response))
            kept.append((peak, doppler))
        for peak, doppler in kept:
            yield self._echo(peak, doppler, [each[0] for each in known if each[1] < 0.5])


def _bins_apart(one: float, other: float, train: PulseTrain) -> float:
    return abs((one - other + 0.5) % 1 - 0.5) * train.pulses


def _beam(snapshots: np.ndarray, beams: Beams) -> tuple[float, np.ndarray]:
    power, response = beams.strongest(snapshots[None])
    return float(power[0]), response[0]


def same_direction(one: Echo, other: Echo, beams: Beams) -> bool:
    first, second = (beams.response(echo.beams.pointed(echo.snapshots[None])[1])[0] for echo in (one, other))
    return bool(abs(np.vdot(first, second)) ** 2 > _SAME_DIRECTION)
