"""Echoes, clutter and pulses made in plain numpy, and the cases behind the figures in docs/radar.md."""

from typing import NamedTuple

import numpy as np

import subbeam

LINE = subbeam.Array.named("elan-21l")
BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])


def chirp(times):
    return np.exp(0.8j * np.pi * (times - 16) ** 2 / 32) * ((times >= 0) & (times < 32))


def barker(times):
    return np.interp(times, np.arange(-1, 14), [0, *BARKER, 0])


def triangle(cells):
    return np.maximum(1 - abs(cells), 0)


class Maker:
    """Makes (dwells, pulses, cells, channels). What is left as None is drawn anew for each dwell."""

    def __init__(self, dwells, pulses=32, cells=1, seed=0, array=LINE):
        self.dwells, self.pulses, self.cells, self.array = dwells, pulses, cells, array
        self.rng = np.random.default_rng(seed)

    def draw(self, low, high):
        return self.rng.uniform(low, high, (self.dwells, 1, 1))

    def normal(self, *shape):
        return self.rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5

    def noise(self):
        return self.normal(self.dwells, self.pulses, self.cells, self.array.channels)

    def _wavering(self, spread, series):
        times = np.arange(self.pulses)
        powers, shapes = np.linalg.eigh(np.exp(-2 * (np.pi * spread * (times[:, None] - times)) ** 2))
        return (shapes * np.sqrt(powers.clip(0))) @ self.normal(self.dwells, self.pulses, series)

    def echo(self, snr_db, doppler=None, u=None, place=0.0, response=triangle, spread=None):
        doppler, u = self.draw(0, 1) if doppler is None else doppler, self.draw(-0.5, 0.5) if u is None else u
        wave = np.exp(2j * np.pi * (doppler * np.arange(self.pulses)[:, None] + self.draw(0, 1)))
        wave = wave if spread is None else wave * self._wavering(spread, 1)
        wave = 10 ** (snr_db / 20) * wave * response(np.arange(self.cells) - place)
        return wave[..., None] * self.array.steering(u)

    def pair(self, snr_db, one=None, other=None):
        """Half a beamwidth apart, with these Doppler frequencies."""
        u = self.draw(-0.5, 0.5)
        return self.echo(snr_db - 3.01, one, u) + self.echo(snr_db - 3.01, other, u + self.array.beamwidth / 2)

    def clutter(self, low_db=20, high_db=40, spread=0.01):
        shape = (self.dwells, self.pulses, self.cells, self.array.channels)
        levels = 10 ** (self.rng.uniform(low_db, high_db, (self.dwells, 1, self.cells, 1)) / 20)
        return levels * self._wavering(spread, shape[2] * shape[3]).reshape(shape)

    def resolve(self, samples, **settings):
        settings = {"dwell": self.pulses, "tracks": False} | settings
        return subbeam.resolve(samples.reshape(-1, *samples.shape[2:]), self.array, **settings)

    def counts(self, samples, **settings):
        """(dwells,) the targets in all the reports of each."""
        columns = self.resolve(samples, **settings).columns
        return np.bincount(columns["first_pulse"] // self.pulses, columns["count"], self.dwells)


class Case(NamedTuple):
    what: str
    echoes: object  # from a `Maker`
    count: int
    settings: dict
    least: float  # of the share of dwells with that count
    shape: tuple = (32, 1)


def _apart(snr_db):
    return lambda m: m.pair(snr_db, first := m.draw(0, 1), first + m.draw(1.5, 10) / m.pulses)


def _in_clutter(m):
    return m.pair(0, m.draw(0.2, 0.8), m.draw(0.2, 0.8)) + m.clutter()


def _beside(m, response):
    place = m.draw(8, 12)
    return m.echo(25, 0.1, 0.3, place, response) + m.echo(-5, 0.1, -0.2, place + 7, response)


DOPPLER, STATIC = {"doppler": True}, {"remove_static": True}
CASES = [
    Case("A pair at -7 dB, at least 1.5 bins apart", _apart(-7), 2, DOPPLER, 0.9, (20, 1)),
    Case("The same at -9 dB", _apart(-9), 2, DOPPLER, 0.9, (20, 1)),
    Case("A pair at 0 dB with one Doppler", lambda m: m.pair(0, one := m.draw(0, 1), one), 2, DOPPLER, 0.92, (20, 1)),
    Case("A pair at 0 dB in clutter", _in_clutter, 2, STATIC, 0.92),
    Case("The same, with Doppler", _in_clutter, 2, STATIC | DOPPLER, 0.92),
    Case("Clutter alone", Maker.clutter, 0, STATIC, 0.999),
    Case("Clutter alone, with Doppler", Maker.clutter, 0, STATIC | DOPPLER, 0.999),
    Case(
        "One at 40 dB, with the range sidelobes of a sinc",
        lambda m: m.echo(40, None, None, m.draw(4, 8), np.sinc),
        1,
        DOPPLER,
        0.92,
        (16, 12),
    ),
    Case(
        "One at -8 dB, 4 bins from one at 50 dB",
        lambda m: m.echo(50, 0.2, 0.3) + m.echo(-8, 0.325, 0.3),
        2,
        DOPPLER,
        0.9,
    ),
    Case("One at 20 dB, with a spread of one bin", lambda m: m.echo(20, spread=1 / 32), 1, DOPPLER, 0.9),
    Case("One at 5 dB that changes from pulse to pulse", lambda m: m.echo(5, spread=3), 1, DOPPLER, 0.92, (16, 1)),
    Case(
        "A chirp at 25 dB",
        lambda m: m.echo(25, None, None, m.draw(8, 12), chirp),
        1,
        {"replica": chirp(np.arange(32))},
        0.92,
        (8, 48),
    ),
    Case(
        "One at -5 dB in that chirp's sidelobes, with its Doppler",
        lambda m: _beside(m, chirp),
        2,
        DOPPLER | {"replica": chirp(np.arange(32))},
        0.85,
        (8, 56),
    ),
    Case("The same with a Barker code", lambda m: _beside(m, barker), 2, DOPPLER | {"replica": BARKER}, 0.85, (8, 36)),
]


def share_right(case, dwells):
    maker = Maker(dwells, *case.shape)
    return float(np.mean(maker.counts(case.echoes(maker) + maker.noise(), **case.settings) == case.count))
