"""The beamformer stage: pulses in, the beams of the rows that may hold a target out."""

import threading
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.bank import Bank, channel_whitener, fixed_bank, shaped_bank
from subbeam.arrays.sector import Sector, by_sector, sector_for
from subbeam.arrays.snapshots import check_channels
from subbeam.core.beams import BeamBlock, Response, Survey
from subbeam.core.blocks import PulseBlock, for_kernel
from subbeam.core.echoes import Echoes, ReceiverModel
from subbeam.core.settings import Settings
from subbeam.estimate.limits import MASKED_SHARE, depth_for, empty_threshold, live_channels
from subbeam.estimate.plane.plan import PlaneScan, plane_scan
from subbeam.frontend.chain import FrontEnd, OwnCells
from subbeam.frontend.whitening import Nulls, Whitening
from subbeam.simd.jit import Entry
from subbeam.simd.panels import panels
from subbeam.simd.threads import share_rows
from subbeam.stages.beamformer.search import Buffers, Searched, Weights, search

_MOST_WHITENED = 64  # looks whose banks are kept


@dataclass(frozen=True, eq=False)
class _Setup:
    weights: Weights
    response: Response
    whitener: np.ndarray | None
    plane: PlaneScan | None
    leakage: tuple[float, float] = (1.0, 1.0)


def _setup(sector: Sector, bank: Bank, array: Array) -> _Setup:
    """`array` is the sector's, with what has been learned of it."""
    basis, whitener = bank.basis, None if bank.is_real else bank.whitener
    steering = sector.grid_steering(array)
    if bank.whitener is not None:
        steering = steering @ bank.whitener.T
    if bank.is_real:  # but for a phase that all channels share
        steering = (steering * np.exp(-0.5j * np.angle(np.sum(steering**2, axis=1, keepdims=True)))).real
    steering /= np.maximum(np.linalg.norm(steering, axis=1, keepdims=True), 1e-30)
    expected = np.maximum(
        1 if array.gains is None else np.abs(array.gains) ** 2 / np.mean(np.abs(array.gains) ** 2), 1e-6
    ) * np.ones(array.channels)
    scales = (1 / expected).astype(np.float32)
    scales[list(array.dead_channels)] = 0
    weights = Weights(
        whitener=panels(None if whitener is None else whitener.T),
        opposites=np.zeros(0, np.int64) if bank.opposites is None else bank.opposites.astype(np.int64),
        grid=panels(steering.conj().T),
        bank=panels(None if basis is None else basis.conj()),
        unbank=panels(None if basis is None or bank.beams == len(basis) else basis.T),
        scales=scales,
        dimensions=steering.shape[1],
        points=len(steering),
        beams=bank.beams,
    )
    response = bank.described()
    return _Setup(weights, response, whitener, plane_scan(sector, response) if basis is None else None)


@by_sector
def _fixed_setup(sector: Sector, narrow: bool) -> _Setup:
    return _setup(sector, fixed_bank(sector, narrow), sector.array)


@lru_cache(maxsize=16)
def _as_learned(array: Array, receiver: ReceiverModel | None) -> Array:
    if receiver is None:
        return array
    learned = {key: value for key in ("gains", "noise_powers") if (value := getattr(receiver, key)) is not None}
    return replace(array, **learned) if learned else array


@by_sector
def _learned_setup(sector: Sector, narrow: bool, array: Array, receiver: ReceiverModel) -> _Setup:
    whitener = channel_whitener(array) if receiver.whitener is None else receiver.whitener
    return _setup(sector, shaped_bank(sector, narrow, whitener, array), array)


@by_sector
def _channel_setup(sector: Sector, array: Array) -> _Setup:
    """One beam for each channel, for rows that the tracker whitens."""
    return _setup(sector, shaped_bank(sector, False, None, array), array)


def _whitened_setup(sector: Sector, narrow: bool, array: Array, nulls: Nulls) -> _Setup:
    setup = _setup(sector, shaped_bank(sector, narrow, nulls.whitener, array), array)
    whitener = np.eye(array.channels, dtype=complex) if nulls.whitener is None else nulls.whitener
    return replace(setup, whitener=whitener, leakage=nulls.leakage)


def _closed_up(column: np.ndarray, starts: tuple[int, ...], lengths: tuple[int, ...]) -> np.ndarray:
    """The rows that each thread filled at the start of its share, moved together."""
    filled = 0
    for start, length in zip(starts, lengths, strict=True):
        if start > filled:
            column[filled : filled + length] = column[start : start + length]
        filled += length
    return column[:filled]


def _shapes(weights: Weights) -> object:
    return [each.shape if isinstance(each, np.ndarray) else each for each in weights]


class _LatestBuffers(threading.local):
    """Each thread's, kept because making them takes longer than one dwell does."""

    _form: object = None
    _buffers: Buffers

    def suiting(self, weights: Weights, pulses: int) -> Buffers:
        if self._form != (form := _shapes(weights)) or len(self._buffers.raw) != pulses:
            self._form, self._buffers = form, Buffers.make(weights, pulses)
        return self._buffers


_BUFFERS = _LatestBuffers()
_SEARCH = Entry(search), Entry(search)  # with a wide plane, and without


class Beamformer:
    """Runs the front end, whitens, searches the sector's grid and forms the bank."""

    def __init__(self, array: Array, settings: Settings, own: OwnCells | None = None) -> None:
        self.front_end = FrontEnd(array, settings, own)
        self.counters = self.front_end.findings.counters
        self._array, self.settings = array, settings
        self._depth = depth_for(array, settings)
        self._narrow = not settings.needs_every_channel
        self._nulls: Nulls | None = None
        self._whitened: dict[tuple[Sector, Array], _Setup] = {}  # for those nulls
        self._whitening = Whitening(array, settings)
        # This refuses a search that is too large, before any data.
        self._gates(sector_for(array, settings), settings.dwell, settings.dwell)

    def warm_up(self) -> None:
        """Compiles or loads the kernel, and prepares the bank."""
        plain = replace(self.settings, interference_cells=None, replica=None, band_hz=None, dwell_s=None)
        Beamformer(self._array, plain).process(
            PulseBlock(samples=np.zeros((1, 1, self._array.channels), np.complex64), end=True)
        )

    def process(self, block: PulseBlock) -> list[BeamBlock]:
        if len(block.samples):
            check_channels(block.samples.shape[2], self._array, "The pulses")
            self._whitening.places(np.arange(block.samples.shape[1]) if block.cells is None else block.cells)
        sector_for(self._array, self.settings, block.look)
        return [beams for batch in self.front_end.push(block) for beams in self._beams(batch)]

    def _beams(self, batch: Echoes) -> list[BeamBlock]:
        sector = sector_for(self._array.tuned(batch.dwells.tuned_hz), self.settings, batch.dwells.look)
        array = _as_learned(sector.array, batch.receiver)
        if batch.whiteners is not None:
            return [self._form(batch, sector, _channel_setup(sector, array))]
        if batch.detected:  # the detector has dealt with the interference
            return [self._form(batch, sector, self._setup(sector, array, batch.receiver, None))]
        return [
            self._form(run, sector, self._setup(sector, array, batch.receiver, nulls))
            for run, nulls in self._whitening.runs(batch)
        ]

    def _setup(self, sector: Sector, array: Array, receiver: ReceiverModel | None, nulls: Nulls | None) -> _Setup:
        if nulls is None and (receiver is None or (array is sector.array and receiver.whitener is None)):
            return _fixed_setup(sector, self._narrow)
        if nulls is None:
            return _learned_setup(sector, self._narrow, array, receiver)
        if nulls is not self._nulls or len(self._whitened) > _MOST_WHITENED:
            self._nulls, self._whitened = nulls, {}
        if (sector, array) not in self._whitened:
            self._whitened[sector, array] = _whitened_setup(sector, self._narrow, array, nulls)
        return self._whitened[sector, array]

    def _gates(self, sector: Sector, snapshots: float, pulses: float) -> np.ndarray:
        """What the strongest grid beam must pass for a fit to have a chance: a share of the energy, or an energy."""
        if self.settings.fits_every_row:
            return np.zeros(2)
        threshold = empty_threshold(sector, self.settings, pulses)
        channels, kept = live_channels(self._array), 1 - 1.2 * sector.grid_loss
        if (noise_power := self.settings.noise_power) is not None:
            return np.array([1.0, (1 + (threshold - 1) * kept) * snapshots * noise_power])
        alarm_share = 1 / (1 + (channels - 1) / threshold)
        return np.array([min(1 / channels + (alarm_share - 1 / channels) * kept, MASKED_SHARE / self._depth), np.inf])

    def _form(self, batch: Echoes, sector: Sector, setup: _Setup) -> BeamBlock:
        dwells, pulses, cells, channels = batch.samples.shape
        samples = for_kernel(batch.samples, np.complex64).view(np.float32)
        told = batch.detected or batch.noise_power is not None
        gates, weights = (
            np.zeros(2) if told else self._gates(sector, pulses * batch.weight, batch.independent_pulses),
            setup.weights,
        )

        count, row_floats = dwells * cells, pulses * 2 * weights.beams
        found = Searched(
            good_pulses=np.empty(count, np.int64),
            energy=np.empty(count),
            peak=np.empty(count),
            occupied=np.empty(count, np.int64),
            beams=np.empty((count, row_floats), np.float32),
            outside=np.empty(count),
            suspects=np.empty(count, np.int64),
            levels=np.empty((count, channels), np.float32),
            clipping=np.zeros((count, channels), bool),
        )

        strongest = None if setup.plane is None else np.empty(count, np.int64)

        def work(rows: slice) -> tuple[int, int, int]:
            own = Searched(*(column[rows] for column in found)) if rows.stop - rows.start < count else found
            buffers = _BUFFERS.suiting(weights, pulses)
            plane = (
                None if setup.plane is None or strongest is None else setup.plane.workspace(pulses, 0, strongest[rows])
            )
            return rows.start, *_SEARCH[plane is None](samples, rows.start, weights, gates, buffers, own, plane)

        starts, occupied, suspects = zip(*share_rows(self.settings.threads, count, work), strict=True)
        whole = found._asdict()
        for keys, lengths in (
            (("occupied", "beams", "outside"), occupied),
            (("suspects", "levels", "clipping"), suspects),
        ):
            whole |= {key: _closed_up(whole[key], starts, lengths) for key in keys}
        beams, outside = (
            whole.pop("beams").view(np.complex64).reshape(sum(occupied), pulses, weights.beams),
            whole.pop("outside"),
        )
        own = None if batch.own_snapshots is None else batch.own_snapshots.ravel()
        self._count(pulses * count if own is None else int(own.sum()), whole["good_pulses"], len(beams))
        colouring = None
        if self.settings.test == "coloured" and setup.whitener is not None:
            colouring = np.linalg.inv(np.delete(setup.whitener, self._array.dead_channels, axis=1))
        return BeamBlock(
            dwells=batch.dwells,
            survey=Survey(
                **whole,
                snapshots=pulses,
                leakage=setup.leakage,
                noise_power=None if batch.noise_power is None else batch.noise_power.ravel(),
                detected=batch.detected,
                timeless=batch.timeless,
                receiver=batch.receiver,
                pulses_per_snapshot=batch.pulses_per_snapshot,
                weight=batch.weight,
                own_snapshots=own,
                whiteners=batch.whiteners,
                whitening=None if batch.whitening is None else batch.whitening.ravel(),
            ),
            response=setup.response,
            beams=beams,
            outside=outside,
            colouring=colouring,
            strongest=None if strongest is None else _closed_up(strongest, starts, occupied),
        )

    def _count(self, snapshots: int, good_pulses: np.ndarray, occupied: int) -> None:
        self.counters["rows_searched"] += len(good_pulses)
        self.counters["rows_occupied"] += occupied
        self.counters["bad_snapshots"] += snapshots - int(good_pulses.sum())
