import numpy as np
import pytest
from receiver_cases import ARRAYS, resolved
from trials import directions, snapshots

import subbeam


def _ring_with_reflection(accuracy_db, errors_db):
    """Targets at 40 dB, each with an unrelated signal 25 dB down."""
    rng, ring = np.random.default_rng(1), ARRAYS["ring-5"]
    truth = directions(rng, ring, 200, [0, 0.6], spread=0.2)
    dwells = snapshots(rng, ring, truth, 40, powers_db=[0, -25], errors_db=errors_db).transpose(1, 0, 2)
    return truth, resolved(dwells, subbeam.Array(ring.positions, accuracy_db=accuracy_db))


def test_a_small_array_makes_no_strong_ghost_of_its_errors_and_a_reflection():
    truth, reports = _ring_with_reflection(None, -15)
    sound = []
    for place, report in zip(truth[:, 0], reports, strict=True):
        first, *others = sorted(report.targets, key=lambda target: -target.snr_db)
        is_near = np.hypot(first.u - place[0], first.v - place[1]) < 0.2
        sound.append(is_near and all(other.snr_db < first.snr_db - 15 for other in others))
    assert np.mean(sound) >= 0.88


@pytest.mark.parametrize("accuracy_db", [None, -45])
def test_an_accurate_small_array_finds_a_weak_neighbour(accuracy_db):
    assert np.mean(_ring_with_reflection(accuracy_db, -45)[1].columns["count"] == 2) >= 0.88


def test_a_loudspeaker_on_four_microphones_is_one_target(real_data):
    right = 0
    for path in (real_data / "ring").glob("*.npz"):
        stored = np.load(path)
        for report in resolved(stored["snapshots"].reshape(9, 20, 4), subbeam.Array(stored["positions"])):
            misses = [np.hypot(each.u - stored["truth_u"][0], each.v - stored["truth_v"][0]) for each in report.targets]
            right += len(misses) == 1 and misses[0] < 0.15
    assert right >= 32


@pytest.mark.filterwarnings("ignore:The channels' noise")
def test_two_real_movers_on_four_channels_are_two(real_data):
    stored = np.load(real_data / "openradar_pair.npz")
    reports = subbeam.resolve(stored["snapshots"], subbeam.Array(stored["positions"]), dwell=32)
    assert np.count_nonzero(reports.columns["count"] == 2) >= 26
