"""Skies of clutter, rain, jammers and moving ground in plain numpy, and the scores behind docs/radar.md."""

from typing import NamedTuple

import numpy as np
from radar_cases import Maker

import subbeam

RADAR = {"doppler": True, "remove_static": True}
LEARNING_DWELLS = 8


def line(channels):
    return subbeam.Array(np.arange(channels) / 2)


class Truth(NamedTuple):
    cell: int
    count: int
    doppler: float
    u: float


class Sky(Maker):
    """Each method adds to `samples`, which start as unit noise, and returns the sky. Doppler is in cycles a pulse."""

    def __init__(self, array, dwells=24, pulses=32, cells=96, seed=0, times=None):
        super().__init__(dwells, pulses, cells, seed, array)
        self.samples, self.truth = self.noise(), []
        self.times = np.arange(pulses) if times is None else times
        # Subarrays see only this far from their look.
        self.reach = 1.0 if array.elements is None else 0.1

    def _spectrum(self, doppler, spread, *series):
        lags = self.times[:, None] - self.times
        powers, shapes = np.linalg.eigh(np.exp(-2 * (np.pi * spread * lags) ** 2 + 2j * np.pi * doppler * lags))
        mixing = (shapes * np.sqrt(powers.clip(0))).astype(np.complex64)
        return (mixing @ self.normal(self.dwells, self.pulses, np.prod(series))).reshape(-1, self.pulses, *series)

    def _levels(self, db, spread_db, cells):
        levels = np.zeros((self.cells, 1), np.float32)
        levels[cells] = 10 ** (self.rng.uniform(db - spread_db, db + spread_db, levels[cells].shape) / 20)
        return levels

    def diffuse(self, db=30, spread_db=10, doppler=0.0, spread=0.01, cells=slice(None), beam=None):
        """From all sides, or from 9 points within a `beam`: its u and its width."""
        if beam is None:
            waves = self._spectrum(doppler, spread, self.cells, self.array.channels)
        else:
            points = self.array.steering(beam[0] + beam[1] * np.linspace(-0.5, 0.5, 9)) / 3
            waves = self._spectrum(doppler, spread, self.cells, 9) @ points
        self.samples += waves * self._levels(db, spread_db, cells)
        return self

    def rain(self, db=15, doppler=0.2, cells=slice(40, 80), **more):
        return self.diffuse(db, 0, doppler, 0.03, cells, **more)

    def jammer(self, u=-0.45, db=30, cells=slice(None), dwells=slice(None)):
        waves = self.normal(self.dwells, self.pulses, self.cells, 1) * self._levels(db, 0, cells)
        self.samples[dwells] += (waves * self.array.steering(u * self.reach))[dwells]
        return self

    def ground(self, db=30, slope=0.35, spread_db=0, cells=slice(None)):
        """Seen sideways from a moving radar: the Doppler at u is `slope` times u."""
        u = np.linspace(-1, 1, 151)
        patches = np.exp(2j * np.pi * slope * np.outer(u, self.times))[..., None] * self.array.steering(u)[:, None]
        waves = self.normal(self.dwells, self.cells, len(u)) @ patches.reshape(len(u), -1).astype(np.complex64)
        waves = waves.reshape(self.dwells, self.cells, self.pulses, -1).swapaxes(1, 2)
        self.samples += waves * self._levels(db, spread_db, cells) / len(u) ** 0.5
        return self

    def spikes(self, db=18, chance=0.002, u=0.6):
        self.hits = self.rng.random((self.dwells, self.pulses, self.cells, 1)) < chance
        self.samples += (
            10 ** (db / 20) * self.hits * self.normal(*self.hits.shape) * self.array.steering(u * self.reach)
        )
        return self

    def target(self, cell, db, doppler, u, count=1):
        """So many steady targets half a beamwidth apart, whose phases are new in each dwell."""
        for index in range(count):
            wave = np.exp(2j * np.pi * (doppler * self.times[:, None] + self.draw(0, 1)))
            steering = self.array.steering(u * self.reach + index * self.array.beamwidth / 2)
            self.samples[:, :, cell] += 10 ** (db / 20) / count**0.5 * wave * steering
        self.truth.append(Truth(cell, count, doppler, u * self.reach))
        return self

    def mast(self, cell, db, u):
        self.samples[:, :, cell] += 10 ** (db / 20) * self.array.steering(u * self.reach)
        return self

    def jitter(self, degrees):
        self.samples *= np.exp(1j * np.radians(degrees) * self.rng.standard_normal((self.dwells, self.pulses, 1, 1)))
        return self

    def usual_targets(self):
        """A weak one and a pair. They are 3 dB stronger on a small array."""
        db = 3 * (self.array.channels <= 8)
        return self.target(20, db - 5, -0.3, 0.3).target(60, db + 5, 0.41, 0.05, 2)

    def reports(self, **settings):
        return self.resolve(self.samples, **(RADAR | {"tracks": True, "pulse_rate_hz": 1.0} | settings))

    def score(self, **settings):
        return score(self.reports(**settings).published(), self)


class Score(NamedTuple):
    ghosts: float  # unflagged, in a dwell
    flagged: float
    false_tracks: int
    right: list  # for each true echo, the share of dwells in which one target is seen, or more are counted rightly


def score(reports, sky):
    dwells, ghosts, false_tracks = sky.dwells - LEARNING_DWELLS, [0, 0], set()
    seen = {truth: {} for truth in sky.truth}
    for report in reports:
        dwell, cell = report.first_pulse // sky.pulses - LEARNING_DWELLS, report.cell % sky.cells
        for truth, counts in seen.items():
            bins = abs((report.doppler_hz - truth.doppler + 0.5) % 1 - 0.5) * sky.pulses
            is_there = min(abs(each.u - truth.u) for each in report.targets) < sky.array.beamwidth * truth.count
            if cell == truth.cell and bins < 1 and is_there and dwell not in counts:
                counts[dwell] = dwell >= 0 and (truth.count == 1 or report.count == truth.count)
                break
        else:
            ghosts["interference" in report.flags] += dwell >= 0
            false_tracks |= {each.track for each in report.targets} - {None}
    right = [round(sum(counts.values()) / dwells, 3) for counts in seen.values()]
    return Score(round(ghosts[0] / dwells, 3), round(ghosts[1] / dwells, 3), len(false_tracks), right)


SKIES = {
    "Noise": lambda sky: sky,
    "Clutter and a jammer": lambda sky: sky.diffuse().jammer(),
    "Clutter and rain": lambda sky: sky.diffuse().rain(),
    "Clutter, rain and a jammer": lambda sky: sky.diffuse().rain().jammer(),
    "Moving ground": lambda sky: sky.ground(),
    "Moving ground and a jammer": lambda sky: sky.ground().jammer(),
    "Spikes": lambda sky: sky.spikes(),
}
