"""Finds echoes in the Doppler bins that hold interference: the adaptive matched filter, against each cell's own level.

A cell's level is its whitened power outside the strongest beam, so a target cannot raise it however long it stays.
It is pooled with the cell's past, and with its neighbours, as far as those are seen to agree.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainccinv, polygamma

from subbeam.frontend.range_doppler import cfar
from subbeam.frontend.range_doppler.beams import Beams, adjoint, energies, raised
from subbeam.frontend.range_doppler.interference import BinInterference, LookHistory
from subbeam.frontend.range_doppler.pulses import MAIN_LOBE_BINS, NOISE_BINS, PulseTrain
from subbeam.frontend.range_doppler.search import Echo, Search

_REMEMBERED_DWELLS = 6
_MISMATCH = 0.03  # of a target's energy, which an array's errors may leave outside its beam
_PAIR_RESIDUE = 0.15
_ONE_ECHO_BINS = 1.5
_SAME_DIRECTION = 0.7  # of their power, which two responses share
_SPIKE_SHARE = 0.6  # of a beam's energy in one pulse. A fluctuating target gets there in under 1 % of dwells.
_CLEARLY = 10.0  # times the threshold
_OFFSETS_BINS = np.linspace(-0.75, 0.75, 13)


class Peak(NamedTuple):
    """A bin of a cell that passed the threshold."""

    cell: int
    bin: int
    power: float  # of its strongest beam
    level: float  # in one dimension
    threshold: float  # on their ratio
    steering: np.ndarray


class _Known(NamedTuple):
    """An echo that has been found in the cell."""

    doppler: float
    half_width: float
    power: float
    response: np.ndarray  # (channels,) of unit length
    weights: np.ndarray  # (channels,) of a beam with unit gain on that, and the nulls of its bin


def _prior(levels: np.ndarray, past: np.ndarray, channels: int) -> tuple[np.ndarray, ...]:
    """What each of the (bins, cells) `levels` should be, how many samples that is worth, and whether it has a past.

    The logarithm of a mean of n samples has the variance 1 / n, nearly. What the levels scatter beyond that is the
    prior's own error. Quantiles measure it, since some cells hold targets.
    """
    own_variance, logs = float(polygamma(1, channels)), np.log(levels + 1e-30)
    level, weight = past
    if (raised_ones := (weight > 0) & (np.maximum(level, levels) > 2 + 16 / channels)).sum() >= max(
        levels.size // 30, 4
    ):
        errors = np.abs(logs[raised_ones] - np.log(level[raised_ones] + 1e-30))
        # Choosing the raised cells favours large errors, so twice the variance is allowed.
        if (excess := float(cfar.median(errors) / 0.675) ** 2 - 2 * own_variance) > 1 / channels:
            weight = weight * 0
        elif excess > 0:
            weight = np.minimum(weight, 1 / excess)
    is_known = weight > 0
    if levels.shape[1] < cfar.FEWEST_NEIGHBOURS:
        return np.where(is_known, level, 1.0), weight, is_known
    values, variance = np.where(is_known, level, levels), np.where(is_known, 1 / np.maximum(weight, 1), own_variance)
    middle, high = cfar.local_quantiles(np.log(values + 1e-30), 0.5, 0.84)
    worth = 1 / (np.maximum((high - middle) ** 2 - variance, 0) + variance / 3)
    usual = np.exp(middle + variance / 3)
    pooled, total = _pooled(values, np.maximum(weight, 1e-3), usual, worth)
    return np.where(is_known, pooled, usual), np.where(is_known, total, worth), is_known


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
        found: BinInterference,
        search: Search,
        nulled: float,
    ) -> None:
        self._samples, self._spectra, self._train = samples, spectra, train
        self._found, self._search, self._bins = found, search, np.flatnonzero(is_searched)
        self._whiteners = {zone: shape.whiteners().astype(np.complex64) for zone, shape in found.shapes.items()}
        self._beams = {zone: search.beams.behind(whitener) for zone, whitener in self._whiteners.items()}
        self._nulled = nulled
        self.jitter_rad = 0.0  # of which the part within the notch may still be there
        self.spiked_cells: list[int] = []

    def covers(self, doppler: float) -> bool:
        return round(doppler * self._train.pulses) % self._train.pulses in self._bins and not self._train.is_staggered

    def _level(self, energy: np.ndarray, dimensions: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """From an energy over the noise, and with the samples behind it. A jammer's null holds only noise."""
        filled = np.maximum(dimensions - self._nulled, 1.0)
        return np.maximum(energy / dimensions + 1e-6, 1 + (energy - dimensions) / filled), filled

    def _beside(self, zone: int) -> np.ndarray | None:
        """(dimensions, channels): the directions outside a zone's nulls, in which its levels are measured."""
        shape = self._found.shapes.get(zone)
        return None if shape is None else adjoint(shape.axes[:, shape.heights == 1]).astype(np.complex64)

    def peaks(self, memory: LookHistory) -> list[Peak]:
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
            if (beside := self._beside(zone)) is None:
                own[rows], samples[rows] = self._level(sizes[rows], channels)
            else:
                own[rows], samples[rows] = self._level(energies(white[rows] @ beside.T) / noise, len(beside))
        past = np.zeros((2, *own.shape), np.float32) if memory.levels is None else memory.levels[:, bins]
        prior, weight, is_known = _prior(own, past, max(int(samples.mean()), 1))
        threshold = beams.threshold(self._search.false_alarm, self._train.pulses / NOISE_BINS)
        least = np.where(is_known, np.maximum(prior, 1.0), 1.0)  # a cell may be far weaker than its neighbours
        is_tried = sizes > (0.8 * threshold + gammainccinv(np.maximum(samples[:, :1] - 1, 0.5), 0.98)) * least

        found: list[Peak] = []
        for zone, rows in rows_of.items():
            beams = self._beams.get(zone, self._search.beams)
            among, cells = np.nonzero(is_tried[rows])
            at = rows[among], cells
            coarse = beams.coarse_power(white[at]) / noise[cells] / beams.coarse_share
            rough = np.maximum(sizes[at] - coarse * beams.coarse_share, 0) / max(channels - 1, 1)
            # A second target as strong as the first leaves a ratio of only the channels' number.
            is_suspect = coarse > np.maximum(min(1.2 * threshold, 0.8 * (channels - 1)) * rough, threshold)
            is_suspect |= (
                (weight[at] > channels) & (coarse > threshold * prior[at]) & (is_known[at] | (rough < 1.5 * prior[at]))
            )
            if not is_suspect.any():
                continue
            at, cells = (at[0][is_suspect], cells[is_suspect]), cells[is_suspect]
            scaled = white[at] / np.sqrt(noise[cells, None])
            power, steering = beams.pointed(scaled[:, None])
            beside = self._beside(zone)
            outside = self._search.beams.behind(beside).outside(
                scaled if beside is None else scaled @ beside.T, steering
            )
            left, samples[at] = self._level(*outside)
            own[at] = np.maximum(left - _MISMATCH * power / samples[at], np.minimum(left, prior[at]))
            level, count = _pooled(own[at], samples[at], prior[at], weight[at])
            level = np.maximum(level, 1.0)
            needed = raised(threshold, count)
            # A close pair leaves more outside its beam than one target, and must not pass for noise in the count.
            is_own = (own[at] - prior[at]) * samples[at] > _PAIR_RESIDUE * power
            level = np.where(is_own | ~is_known[at] | (power <= needed * level), level, np.clip(prior[at], 1.0, level))
            for row in np.flatnonzero(power > needed * level).tolist():
                cell, scale = int(cells[row]), float(noise[cells[row]])
                place = int(bins[at[0][row]])
                found.append(Peak(cell, place, power[row] * scale, level[row] * scale, needed[row], steering[row]))
        level, count = _pooled(own, samples, past[0] + 1e-30, past[1] * is_known)
        memory.levels = np.zeros((2, *self._spectra.shape[:2]), np.float32)
        memory.levels[:, bins] = level, np.minimum(count, _REMEMBERED_DWELLS * samples)
        return found

    def _doppler(self, peak: Peak, weights: np.ndarray) -> float:
        """Of the tone that best explains the beam with these `weights`."""
        train, steps = self._train, _OFFSETS_BINS
        if peak.bin // self._found.zone_bins in self._whiteners:  # its nulls hold only near its own bin
            filters = train.filters(((peak.bin + steps) / train.pulses + 0.5 + 1e-9) % 1 - 0.5, for_fit=True)
            powers = np.abs((self._samples[:, peak.cell] @ weights.conj()) @ filters.conj()) ** 2
        else:  # least squares on the bins around, each by its own level, or a skirt would pull the peak to itself
            bins, steps = np.unique((peak.bin + np.arange(-2, 3)) % train.pulses), 2 * steps
            bins = bins[bins >= train.removes_mean]
            snapshots, noise = self._spectra[bins, peak.cell], self._found.noise[peak.cell]
            beam = snapshots @ weights.conj()
            levels = np.maximum((energies(snapshots) - np.abs(beam) ** 2) / (len(weights) - 1), noise)
            tones = np.exp(2j * np.pi * np.outer(train.even_times, (peak.bin + steps) / train.pulses))
            gains = adjoint(train.filters(np.fft.fftfreq(train.pulses)[bins])) @ tones
            powers = np.abs((beam / levels) @ gains.conj()) ** 2 / (np.abs(gains.T) ** 2 @ (1 / levels) + 1e-30)
        best = int(powers[1:-1].argmax()) + 1
        before, at, after = np.log(powers[best - 1 : best + 2] + 1e-300)
        shift = np.clip((after - before) / (2 * max(2 * at - before - after, 1e-9)), -1, 1)
        return float(((peak.bin + steps[best] + shift * (steps[1] - steps[0])) / train.pulses + 0.5) % 1 - 0.5)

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

    def _filter(self, peak: Peak, doppler: float, others: list[_Known]) -> Callable[[Any], np.ndarray]:
        """What gives the (1, channels) output of a peak's bin in any cell, without the main lobes of other echoes."""
        train, zone_bins = self._train, self._found.zone_bins
        near = [
            each
            for each in others
            if each.half_width < 0.5 and 1 < bins_apart(each.doppler, doppler, train) < MAIN_LOBE_BINS + 1
        ]
        bins = [peak.bin, *(round(each.doppler * train.pulses) % train.pulses for each in near)]
        filters, leaks = adjoint(train.filters(np.fft.fftfreq(train.pulses)[bins])), []
        for row, each in enumerate(near, 1):
            gains = filters @ np.exp(2j * np.pi * each.doppler * train.even_times)
            # Where the two bins have nulls of their own, only the other echo's direction may be carried over.
            is_directed = any(place // zone_bins in self._whiteners for place in (peak.bin, bins[row]))
            part = np.outer(each.weights.conj(), each.response) if is_directed else np.eye(len(each.response))
            leaks.append(part * gains[0] / gains[row])

        def filtered(cell: int | slice) -> np.ndarray:
            own, *outputs = np.tensordot(filters, self._samples[:, cell], 1)
            return (own - sum(output @ leak for output, leak in zip(outputs, leaks, strict=True)))[None]

        return filtered

    def _echo(self, peak: Peak, doppler: float, others: list[_Known]) -> Echo:
        zone, filtered = peak.bin // self._found.zone_bins, self._filter(peak, doppler, others)
        whitener = self._whiteners.get(zone)
        beams, is_doubtful = self._beams.get(zone, self._search.beams), False
        if (shape := self._found.shapes.get(zone)) is not None:
            # This cell's interference may be stronger than any that trained. Deeper nulls then take the echo away.
            plain, nulled = filtered(peak.cell), shape.heights > 1
            hotter = np.mean(np.abs(plain @ shape.axes[:, nulled].conj()) ** 2 / shape.heights[nulled]) / peak.level
            if hotter > 1:
                deeper = shape.whiteners(hotter)
                behind = self._search.beams.behind(deeper)
                is_doubtful = bool(behind.power((plain @ deeper.T)[None])[0] < peak.threshold * peak.level)
                whitener, beams = (whitener, beams) if is_doubtful else (deeper, behind)

        def taken_from(cell: int | slice) -> np.ndarray:
            return filtered(cell) if whitener is None else filtered(cell) @ whitener.T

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
        sidelobes = max(sidelobes, train.sidelobes)
        known = [_known(echo) for echo in clear]
        kept: list[tuple[Peak, float, bool]] = []
        for peak in sorted(peaks, key=lambda peak: -peak.power):
            response, centre = plain.response(peak.steering[None])[0], peak.bin / train.pulses
            still = abs(np.vdot(response, self._spectra[0, peak.cell])) ** 2 * train.removes_mean
            spill = sidelobes + peak.threshold * self.jitter_rad**2 * NOISE_BINS / train.pulses
            if still * (1.0 if bins_apart(centre, 0, train) < MAIN_LOBE_BINS else spill) > peak.power:
                continue
            if any(
                (apart := bins_apart(doppler, centre, train) - half_width * train.pulses)
                < _ONE_ECHO_BINS * (half_width < 0.5)
                or (
                    abs(np.vdot(response, other)) ** 2 > _SAME_DIRECTION
                    and (apart < MAIN_LOBE_BINS or peak.power < sidelobes * power)
                )
                for doppler, half_width, power, other, _ in known
            ):
                continue
            spectrum = self._spectrum(peak)
            if self._is_spike(spectrum):
                self.spiked_cells.append(peak.cell)
                return
            whitener = self._whiteners.get(peak.bin // self._found.zone_bins)
            weights = response if whitener is None else whitener @ whitener @ response
            doppler = self._doppler(peak, weights)
            # What keeps rising towards another bin is the skirt of the interference there.
            is_skirt = whitener is not None and bins_apart(doppler, centre, train) > 0.98 * _OFFSETS_BINS[-1]
            is_near = any(bins_apart(doppler, each.doppler, train) < MAIN_LOBE_BINS for each in known)
            if is_skirt and (is_near or peak.power < _CLEARLY * peak.threshold * peak.level):
                continue
            if known:
                rest = self._echo(peak, doppler, known)
                if rest.beams.power(rest.snapshots[None])[0] < peak.threshold * peak.level:
                    continue
            is_broad = cfar.median(np.abs(spectrum) ** 2) > max(3.0, abs(spectrum[peak.bin]) ** 2 / 30)
            known.append(
                _Known(doppler, 0.5 if is_broad else 0.0, peak.power, response, weights / np.vdot(response, weights))
            )
            kept.append((peak, doppler, is_skirt))
        for peak, doppler, is_skirt in kept:
            echo = self._echo(peak, doppler, known)
            echo.is_doubtful |= is_skirt
            yield echo


def bins_apart(one: float, other: float, train: PulseTrain) -> float:
    return abs((one - other + 0.5) % 1 - 0.5) * train.pulses


def _known(echo: Echo) -> _Known:
    (power,), (response,) = echo.beams.strongest(echo.snapshots[None])
    return _Known(echo.doppler, echo.half_width, float(power), response, response)


def same_direction(one: Echo, other: Echo, beams: Beams) -> bool:
    first, second = (beams.response(echo.beams.pointed(echo.snapshots[None])[1])[0] for echo in (one, other))
    return bool(abs(np.vdot(first, second)) ** 2 > _SAME_DIRECTION)
