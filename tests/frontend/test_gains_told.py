"""`self_calibrate` says when it has settled, and when it is stuck."""

import numpy as np
import pytest
from calibration_cases import Radar, errors, passers_by
from trials import gaussian

import subbeam

LINE = subbeam.Array.named("elan-8l")


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "state"), [(0, "following"), (0.15, "stuck at -1")])
def test_coupling_that_gains_cannot_explain(coupling, state):
    radar = Radar(LINE)
    mixing = np.eye(8) + coupling * gaussian(radar.rng, 8, 8) / 8**0.5
    radar.hear(passers_by(radar.rng, LINE, 1000) @ mixing.T, errors(radar.rng, LINE))
    assert radar.status["state"].startswith(state), radar.status["accuracy_db"]
    assert radar.status["settled"] == (not coupling)
    assert any("stuck" in note for note in radar.chain.findings.notes) == bool(coupling)


@pytest.mark.slow
def test_a_stream_with_nothing_to_learn_from_says_so_before_it_ends():
    radar = Radar(LINE)
    radar.hear(np.zeros((1500, 20, 8)), 1)
    assert any("nothing so far" in note for note in radar.chain.findings.notes)
