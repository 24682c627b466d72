"""Worlds drawn at random: an array, a dwell, an SNR and several effects at once, in plain numpy.

The benchmarks use these too. Nothing here is taken from the signal model that it tests.
"""

from dataclasses import dataclass, field

import numpy as np
from receiver_cases import LEARNING_DWELLS, RING, band_limited, scored
from trials import directions, gaussian

import subbeam

CARRIER_HZ = 1e9
NAMED = ("elan-8l", "elan-11l", "elan-21l", "elan-25", "elan-29")


def smooth_errors(rng, array, trials, errors_db, reach=0.5, shape="exponential"):
    """(trials, channels) gains whose correlation falls over `reach` apertures."""
    apart = np.linalg.norm(array.positions[:, None] - array.positions, axis=-1)
    apart /= apart.max() * reach
    powers, vectors = np.linalg.eigh(np.exp(-apart if shape == "exponential" else -(apart**2)))
    return 1 + 10 ** (errors_db / 20) * gaussian(rng, trials, array.channels) @ (vectors * np.sqrt(powers.clip(0))).T


@dataclass
class World:
    """Each entry of `effects` is the size of one effect. Every dwell is another array of the same quality."""

    array: subbeam.Array
    pulses: int = 20
    snr_db: float = 20.0
    is_steady: bool = False
    effects: dict = field(default_factory=dict)
    spread: float = 0.5

    def __str__(self):
        sizes = ", ".join(f"{name} {np.round(size, 3)}" for name, size in self.effects.items())
        kind = "steady" if self.is_steady else "fluctuating"
        return f"{self.array.name}, {self.pulses} pulses, {kind}, {self.snr_db:.0f} dB: {sizes}"

    def _paths(self, rng, truth):
        """(trials, pulses, channels): each channel's path to one target, in wavelengths."""
        array, effects, trials = self.array, self.effects, len(truth)
        points = array.positions - array.positions.mean(axis=0) + np.zeros((trials, 1, 1, 1))
        points = points + effects.get("misplaced", 0) * rng.normal(size=points.shape) * [1, not array.is_line]
        rates = np.diff(directions(rng, array, trials, [0, effects.get("moving", 0)]), axis=1)
        path = truth[:, None] + rates * ((np.arange(self.pulses) + 0.5) / self.pulses - 0.5)[:, None]
        along = (points * path[:, :, None]).sum(axis=-1)
        if "near" not in effects:
            return -along
        distance = effects["near"] * 2 * (0.887 / array.beamwidth) ** 2
        return np.sqrt(distance**2 - 2 * distance * along + (points**2).sum(axis=-1)) - distance

    def echo(self, rng, truth):
        """(trials, pulses, channels) of unit power. A band is cut from a longer signal, so it leaks as a real one."""
        paths, trials = self._paths(rng, truth), len(truth)
        if self.is_steady:
            cycles = rng.uniform(-0.45, 0.45, (trials, 1, 1))
            waveform = np.exp(2j * np.pi * (rng.random((trials, 1, 1)) + cycles * np.arange(self.pulses)[:, None]))
            return waveform * np.exp(2j * np.pi * paths * (1 + self.effects.get("band", 0) * cycles))
        frequencies = np.fft.fftfreq(4 * self.pulses)[:, None]
        delays = self.effects.get("band", 0) * paths[:, self.pulses // 2, None]
        spectrum = gaussian(rng, trials, len(frequencies), 1) * np.exp(2j * np.pi * frequencies * delays)
        return np.fft.ifft(spectrum, axis=1, norm="ortho")[:, : self.pulses] * np.exp(2j * np.pi * paths)

    def received(self, rng, echoes):
        array, effects, (trials, pulses, channels) = self.array, self.effects, echoes.shape
        if "coupling" in effects:
            apart = np.linalg.norm(array.positions[:, None] - array.positions, axis=-1) + np.eye(channels)
            leak = np.exp(-2j * np.pi * (apart + rng.random((trials, 1, 1)))) * apart.min() / apart
            echoes = echoes + 10 ** (effects["coupling"] / 20) * echoes @ (leak * (1 - np.eye(channels)))
        if "white errors" in effects:
            echoes = echoes * (1 + 10 ** (effects["white errors"] / 20) * gaussian(rng, trials, 1, channels))
        if "smooth errors" in effects:
            errors_db, reach, is_gaussian = effects["smooth errors"]
            shape = "gaussian" if is_gaussian else "exponential"
            echoes = echoes * smooth_errors(rng, array, trials, errors_db, reach, shape)[:, None]
        if "element patterns" in effects:  # a random gain for each channel that depends on the direction
            slopes = 10 ** (effects["element patterns"] / 20) * gaussian(rng, trials, 1, channels)
            echoes = echoes * (1 + slopes) + slopes * np.roll(echoes, 1, axis=2)
        noise = band_limited(rng, effects.get("filtered", 1), trials * pulses, channels).reshape(echoes.shape)
        noise = noise * 10 ** (rng.uniform(-0.5, 0.5, channels) * effects.get("unequal noise", 0) / 20)
        if "impulse" in effects:
            noise[np.arange(trials), rng.integers(pulses, size=trials)] *= 10 ** (effects["impulse"] / 20)
        return echoes + noise

    def run(self, trials, seed=0, offsets_bw=(0,), tells_band=True, centre=None, **settings):
        """The score of so many dwells of one stream."""
        rng, total = np.random.default_rng(seed), trials + LEARNING_DWELLS
        truth = directions(rng, self.array, total, offsets_bw, self.spread if centre is None else 0)
        truth[..., 0] += centre or 0
        echoes = sum(self.echo(rng, each) for each in truth.transpose(1, 0, 2))
        dwells, array = self.received(rng, echoes * np.sqrt(10 ** (self.snr_db / 10) / len(offsets_bw))), self.array
        if "band" in self.effects and tells_band:
            array = subbeam.Array(array.positions, frequency_hz=CARRIER_HZ)
            settings["pulse_rate_hz"] = self.effects["band"] * CARRIER_HZ
        return scored(dwells, truth, array, LEARNING_DWELLS, **settings)


SIZES = {
    "white errors": lambda rng: rng.uniform(-40, -17),
    "smooth errors": lambda rng: (rng.uniform(-40, -17), rng.uniform(0.1, 1), rng.integers(2)),
    "misplaced": lambda rng: 10 ** rng.uniform(-2.5, -1.5),
    "moving": lambda rng: 10 ** rng.uniform(-2, -0.3),
    "near": lambda rng: 10 ** rng.uniform(-0.3, 1),
    "band": lambda rng: 10 ** rng.uniform(-2.3, -1),
    "filtered": lambda rng: rng.uniform(0.3, 0.9),
    "unequal noise": lambda rng: rng.uniform(0.5, 3),
    "impulse": lambda rng: rng.uniform(10, 30),
    "element patterns": lambda rng: rng.uniform(-40, -22),
    "coupling": lambda rng: rng.uniform(-35, -18),
}


def _array(rng):
    kind = rng.integers(len(NAMED) + 3)
    if kind < len(NAMED):
        return subbeam.Array.named(NAMED[kind])
    if kind == len(NAMED):
        return RING
    if kind == len(NAMED) + 1:
        return subbeam.Array(np.cumsum(rng.uniform(0.35, 0.65, rng.integers(6, 17))), name="uneven line")
    return subbeam.Array(0.5 * np.indices((4, rng.integers(3, 6))).reshape(2, -1).T, name="panel")


def drawn(seed, kinds=tuple(SIZES)):
    """A world with one to four of those effects."""
    rng = np.random.default_rng([7, seed])
    array, names = _array(rng), rng.choice(kinds, rng.integers(1, min(len(kinds), 4) + 1), replace=False)
    effects = {str(name): SIZES[name](rng) for name in names if name != "near" or array is not RING}
    return World(array, int(rng.choice([8, 20, 20, 50, 100])), rng.uniform(0, 40), rng.random() < 0.3, effects)
