"""What ships as an illustration must show what it says."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import subbeam
from subbeam.scenes.scene_file import load_scene, shipped_names
from subbeam.scenes.simulator import Simulator

DWELLS = 600


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in shipped_names() if name not in ("surveillance", "sea-skimmer", "hostile-sky")]
)
def test_a_shipped_scene_is_resolved(name):
    scene = load_scene(name)
    simulator = Simulator(scene, subbeam.Array.named(scene.array))
    reports = subbeam.resolve(simulator.samples(0, 20 * DWELLS), simulator.array, look=scene.look, **scene.settings)
    right = [report for report in reports if report.cell == 0 and report.count == len(simulator.truth(0))]
    assert len(right) / DWELLS > 0.95 - 4 * np.sqrt(0.95 * 0.05 / DWELLS)
    errors = [
        target.u - truth.u
        for report in right
        for target, truth in zip(report.targets, simulator.truth(report.first_pulse + 9.5), strict=True)
    ]
    assert np.sqrt(np.mean(np.square(errors))) < 0.06 * simulator.array.beamwidth


def test_the_example_finds_both_spectral_lines(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "spectral_lines.py"))
    found = re.findall(r"([\d.]+) Hz \+-", capsys.readouterr().out)
    assert list(map(float, found)) == pytest.approx([1000, 1090], abs=15)
