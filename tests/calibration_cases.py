"""Streams from an array with errors, for the calibration that needs no known direction."""

import warnings

import numpy as np
from trials import directions, gaussian, score, snapshots

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain


def errors(rng, array, power_db=-15):
    return 1 + gaussian(rng, array.channels) * 10 ** (power_db / 20)


def _spread(array):
    return 0.02 if array.elements is not None else 0.6


def echoes(rng, array, count, offsets_bw, snr_db, **scene):
    """The true directions, and (count, 20, channels) with no noise."""
    truth = directions(rng, array, count, offsets_bw, _spread(array))
    return truth, snapshots(rng, array, truth, snr_db, noise=0, **scene).transpose(1, 0, 2)


def passers_by(rng, array, count):
    """At 5 to 20 dB. Three in ten are pairs, of which half are steady."""
    kinds = [
        echoes(rng, array, count, offsets, 0, phase=phase)[1]
        for offsets, phase in (([0], None), ([0, 0.5], None), ([0, 0.7], 1.0))
    ]
    chosen = np.choose(rng.choice(3, (count, 1, 1), p=[0.7, 0.15, 0.15]), kinds)
    return chosen * 10 ** (rng.uniform(5, 20, (count, 1, 1)) / 20)


def weak_neighbours(rng, array, count):
    """Steady, 15 dB under a 30 dB target, half a beamwidth away and at any phase."""
    truth, strong = echoes(rng, array, count, [0, 0.5], 30, phase=0.0, powers_db=[0, -np.inf])
    weak = array.steering(truth[:, 1, 0], truth[:, 1, 1]) * np.exp(2j * np.pi * rng.random((count, 1)))
    return truth, strong + 10 ** (15 / 20) * weak[:, None]


def error_left_db(array, true_gains, gains):
    """Apart from a common factor and a phase slope."""
    ratio = true_gains / gains
    design = np.column_stack([np.ones(array.channels), array.positions])
    ratio = ratio / ratio.mean()
    ratio = ratio * np.exp(-1j * design @ np.linalg.lstsq(design, np.angle(ratio), rcond=None)[0])
    return 10 * np.log10(np.var(ratio) / np.mean(np.abs(ratio) ** 2) + 1e-30)


class Radar:
    """One cell's stream through a chain that calibrates itself."""

    def __init__(self, array, seed=0, **settings):
        self.array, self.rng, self._pulse = array, np.random.default_rng(seed), 0
        self.chain = Chain(array, Settings(**{"self_calibrate": True, "tracks": False} | settings))

    def hear(self, dwells, gains):
        """The reports on (dwells, 20, channels) times `gains`, with noise added."""
        samples = (dwells * gains + gaussian(self.rng, *dwells.shape)).reshape(-1, 1, self.array.channels)
        block = PulseBlock(samples=samples.astype(np.complex64), first_pulse=self._pulse)
        self._pulse += len(samples)
        return ReportTable.concatenate(self.chain.process(block))

    def right(self, scene, gains):
        truth, dwells = scene
        return score(self.hear(dwells, gains), truth, self.array)

    @property
    def status(self):
        return self.chain.findings.status["calibration"]

    @property
    def gains(self):
        return 10 ** (np.array(self.status["gains_db"]) / 20) * np.exp(1j * np.radians(self.status["phases_deg"]))


def ti_lab_counts(folder, array_of):
    """How many of the lab's recordings count right without its factors. `array_of` calibrates on them all."""
    stored = [np.load(path) for path in sorted((folder / "ti-lab").glob("*.npz"))]
    recordings = [each["snapshots"] / each["calibration"] for each in stored]
    array = array_of(recordings, subbeam.Array(stored[0]["positions"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        counts = [subbeam.resolve(samples, array)[0].count for samples in recordings]
    return sum(count == len(each["truth_u"]) for count, each in zip(counts, stored, strict=True))
