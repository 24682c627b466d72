"""The scenes and recordings on which the accuracy is tested and measured."""

from typing import NamedTuple

import numpy as np
from trials import directions, gaussian, snapshots, trial

import subbeam

LINE = subbeam.Array.named("elan-21l")
_COMPARABLE_PAIRS = (
    "1ghz_pair_m10_p10",
    "1ghz_pair_p10_p30",
    "1ghz_pair_p30_p50",
    "4ghz_pair_m10_p10",
    "4ghz_pair_p30_p50",
)
_PHASES = {"equal phase": 0.0, "quadrature": np.pi / 2, "opposite phase": np.pi}


def _spread(array):
    """Subarrays see only about a beamwidth around where they are steered."""
    return 0.02 if array == "elra" else 0.3


def _least(kind, phase):
    """On a line, a steady pair in equal phase looks most like smooth errors."""
    return 0.85 if (kind, phase) == ("line", 0) else 0.90


class Case(NamedTuple):
    name: str
    array: str
    offsets_bw: list
    snr_db: float
    least_right: float
    most_error_bw: float
    scene: dict = {}  # noqa: RUF012

    def run(self, trials=2000):
        return trial(self.array, self.offsets_bw, self.snr_db, trials, spread=_spread(self.array), **self.scene)


CASES = [
    Case("0.5 BW, -4 dB", "elan-21l", [0, 0.5], -4, 0.92, 0.17),
    Case("0.5 BW, -3 dB", "elan-21l", [0, 0.5], -3, 0.96, 0.14),
    Case("0.5 BW, 5 dB", "elan-21l", [0, 0.5], 5, 0.96, 0.048),
    Case("0.5 BW, 7 dB", "elan-21l", [0, 0.5], 7, 0.93, 1.1 * 0.0343),
    Case("0.25 BW, 7 dB", "elan-21l", [0, 0.25], 7, 0.93, 0.085),
    Case("0.1 BW, 20 dB", "elan-21l", [0, 0.1], 20, 0.93, 0.045),
    Case("0.5 BW, 7 dB, one 10 dB weaker", "elan-21l", [0, 0.5], 7, 0.93, 0.075, {"powers_db": [0, -10]}),
    Case("three, 0.5 BW apart, 15 dB", "elan-21l", [0, 0.5, 1], 15, 0.92, 0.056),
    Case("a pair and a third 7 BW away, 15 dB", "elan-21l", [0, 0.5, 7], 15, 0.90, 0.04),
    Case("planar, 0.5 BW, 0 dB", "elan-25", [0, 0.5], 0, 0.92, 0.10),
    Case("planar, 0.5 BW, 5 dB", "elan-25", [0, 0.5], 5, 0.96, 0.041),
    Case("subarrays, 0.5 BW, 5 dB", "elra", [0, 0.5], 5, 0.96, 0.065),
    *(
        Case(
            f"{kind}, 0.5 BW, 10 dB, steady in {words}",
            array,
            [0, 0.5],
            10,
            _least(kind, phase),
            0.18,
            {"phase": phase},
        )
        for kind, array in (("line", "elan-21l"), ("planar", "elan-25"))
        for words, phase in _PHASES.items()
    ),
]


def single_target(array, snr_db, errors_db, trials=2000):
    return trial(array, [0], snr_db, trials, errors_db=errors_db, spread=_spread(array))


def _first_report(path):
    stored = np.load(path)
    return stored["truth_u"], subbeam.resolve(stored["snapshots"], subbeam.Array(stored["positions"]))[0]


def ti_lab(folder):
    """The singles and the pairs of like strength: name to true and found azimuths in degrees."""
    results = {}
    for path in sorted((folder / "ti-lab").glob("*.npz")):
        truth_u, report = _first_report(path)
        results[path.stem] = np.degrees(np.arcsin(truth_u)), np.array([target.azimuth_deg for target in report.targets])
    singles = {name: result for name, result in results.items() if "single" in name}
    return singles, {name: results[name] for name in _COMPARABLE_PAIRS}


def cascade(folder):
    """Name to the u of the targets found."""
    paths = sorted((folder / "cascade").glob("*.npz"))
    return {path.stem: [target.u for target in _first_report(path)[1].targets] for path in paths}


def jammer(rng, *shape, power_db=30, centre=-0.5, width=0.2):
    apart = LINE.positions[:, :1] - LINE.positions[:, 0]
    powers, vectors = np.linalg.eigh(np.sinc(apart * width) * np.exp(-2j * np.pi * apart * centre))
    return gaussian(rng, *shape, 21) @ (vectors * np.sqrt(np.maximum(powers, 0) * 10 ** (power_db / 10))).T


def jammed_pairs(rng, trials):
    truth = directions(rng, LINE, trials, [0, 0.5], spread=0.2)
    return truth, snapshots(rng, LINE, truth, 7) + jammer(rng, 20, trials)
