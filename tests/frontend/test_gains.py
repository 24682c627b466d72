import json

import numpy as np
import pytest
from accuracy_cases import jammer
from calibration_cases import Radar, echoes, error_left_db, errors, passers_by, weak_neighbours
from receiver_cases import ARRAYS
from trials import gaussian, margin, trial

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.frontend.chain import FrontEnd

pytestmark = pytest.mark.filterwarnings("ignore:The channels")
LINE = ARRAYS["elan-21l"]


def calibrated(array, seed=0):
    radar = Radar(array, seed)
    gains = errors(radar.rng, array)
    radar.hear(passers_by(radar.rng, array, 100), gains)
    return radar, gains


@pytest.mark.parametrize("name", [*ARRAYS, "elra"])
def test_a_hundred_dwells_calibrate_the_array_well_enough_for_a_weak_neighbour(name):
    array = ARRAYS.get(name) or subbeam.Array.named(name)
    radar, gains = calibrated(array)
    assert error_left_db(array, gains, radar.gains) < -35
    assert radar.status["accuracy_db"] < -30
    assert radar.right(weak_neighbours(radar.rng, array, 300), gains).right >= 0.92 - margin(0.08, 300)
    assert radar.right(echoes(radar.rng, array, 300, [0], 30), gains).too_many <= 0.05 + margin(0.05, 300)
    assert "slope" in radar.chain.findings.notes[-1]


def test_the_phase_slope_stays_as_the_file_has_it():
    stated = np.exp(1j * np.linspace(-0.3, 0.3, 21))
    radar, _ = calibrated(subbeam.Array(LINE.positions, gains=stated))
    assert np.polyfit(np.linspace(-1, 1, 21), np.angle(radar.gains), 1)[0] == pytest.approx(0.3, abs=0.02)


@pytest.mark.slow
def test_a_drift_is_followed_and_a_jump_is_learned_afresh():
    (radar, gains), left_db = calibrated(LINE), []
    turns = np.radians(30) / 10_000 * radar.rng.choice([-1, 1], 21)
    for start in range(0, 3000, 200):
        now = gains * np.exp(1j * turns * (start + np.arange(200))[:, None])
        radar.hear(passers_by(radar.rng, LINE, 200), now[:, None])
        left_db.append(error_left_db(LINE, now[-1], radar.gains))
    assert np.median(left_db) < -38
    assert max(left_db[4:]) < -35  # once the drift has been noticed
    assert radar.status["drift_deg"] == pytest.approx(9, abs=5)
    radar.hear(passers_by(radar.rng, LINE, 700), jumped := errors(radar.rng, LINE))
    assert error_left_db(LINE, jumped, radar.gains) < -35


@pytest.mark.parametrize("name", ["elan-8l", "elan-25", "ring-5"])
@pytest.mark.parametrize("phase", [0.0, 1.5, 3.0, None])
def test_one_steady_pair_is_not_calibrated_away(name, phase):
    # Five channels cannot tell such a pair from their own errors, unless those are known to be small.
    radar = Radar(array := subbeam.Array(ARRAYS[name].positions, accuracy_db=-40 if name == "ring-5" else None))
    phases = radar.rng.uniform(0, 2 * np.pi, (200, 1)) if phase is None else np.full((200, 1), phase)
    pair = array.steering(0.1) + np.exp(1j * phases) * array.steering(0.1 + array.beamwidth / 2)
    assert np.mean(radar.hear(10 * pair[:, None].repeat(20, axis=1), 1).columns["count"] == 2) >= 0.88
    assert radar.status["state"].startswith("waiting for lone targets")
    assert radar.gains == pytest.approx(1)


@pytest.mark.parametrize("phase", [None, 0.0, np.pi / 2, np.pi])
def test_like_pairs_in_every_direction_are_not_taken_for_errors(phase):
    plain, learning = (
        trial(LINE, [0, 0.5], 10, 300, settings={"self_calibrate": on}, phase=phase) for on in (False, True)
    )
    assert learning.right == pytest.approx(plain.right, abs=0.01)


@pytest.mark.parametrize("nuisance", ["wide jammer", "narrow jammer", "clutter", "dead channel", "bad samples"])
def test_a_nuisance_does_not_drag_the_gains_off(nuisance):
    radar, gains = calibrated(LINE)
    rng, dwells = radar.rng, passers_by(radar.rng, LINE, 600)
    if nuisance == "dead channel":
        dwells[..., 5] = 0
    elif nuisance == "bad samples":
        dwells[:, ::3, 2] = np.nan
    elif nuisance == "clutter":
        dwells += 30 * gaussian(rng, 600, 1, 21)
    else:
        dwells += jammer(rng, 600, 20, width=0.2 if nuisance == "wide jammer" else 0.01)
    radar.hear(dwells, gains)
    assert error_left_db(LINE, gains, radar.gains) < -35


def test_the_gains_outlive_a_restart_and_make_an_array_file(tmp_path):
    radar, gains = calibrated(LINE)
    again = Radar(LINE, 1)
    again.chain.beamformer.front_end.restore(json.loads(json.dumps(radar.chain.beamformer.front_end.to_save())))
    assert again.right(weak_neighbours(again.rng, LINE, 15), gains).right > 0.8
    assert again.status["array"] == radar.status["array"]

    from subbeam.cli.commands.status import _save_learned

    _save_learned({"receiver": {"calibration": radar.status}}, str(tmp_path / "learned.toml"))
    assert error_left_db(LINE, gains, subbeam.load_array(tmp_path / "learned.toml").gains) < -35
    with pytest.raises(subbeam.InputError, match="no gains yet"):
        _save_learned({"receiver": {"calibration": Radar(LINE).status}}, str(tmp_path / "none.toml"))


def test_every_shard_learns_the_same_from_a_few_targets_among_many_cells():
    rng, array = np.random.default_rng(1), ARRAYS["elan-8l"]
    gains, samples = errors(rng, array), gaussian(rng, 10, 20, 300, 8)
    samples[:, :, 7::50] += passers_by(rng, array, 60).reshape(10, 6, 20, 8).transpose(0, 2, 1, 3) * gains
    block, learned = PulseBlock(samples=samples.reshape(200, 300, 8).astype(np.complex64)), []
    for own in (None, lambda cells: cells % 2 == 0, lambda cells: cells % 2 == 1):
        learned.append(FrontEnd(array, Settings(self_calibrate=True), own).push(block)[-1].receiver.gains)
    assert error_left_db(array, gains, learned[0]) < -35
    assert np.array_equal(learned[0], learned[1])
    assert np.array_equal(learned[0], learned[2])
