import numpy as np
import plain_count
import pytest
from receiver_cases import ARRAYS, resolved
from trials import directions, snapshots

import subbeam
from subbeam.arrays.sector import sector_for
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.detection.glrt import LEAST_RESIDUAL, RESIDUAL
from subbeam.detection.model_order import Decisions, select_orders
from subbeam.detection.plan import order_test
from subbeam.stages.chain import Chain

SCENES = [
    (offsets_bw, snr_db, scene)
    for offsets_bw in ([0], [0, 0.4], [0, 0.6, 3])
    for snr_db in (-8, 5, 20, 45)
    for scene in ({}, {"errors_db": -18}, {"phase": 2.0, "errors_db": -30})
]
SMALL = subbeam.Array(np.arange(4) / 2, accuracy_db=-30)


@pytest.mark.parametrize("array", [*ARRAYS.values(), SMALL], ids=lambda array: array.name)
@pytest.mark.parametrize("settings", [{}, {"dwell": 1}, {"noise_power": 1.0}], ids=str)
def test_the_kernel_is_the_rule_as_written(array, settings):
    rng, settings = np.random.default_rng(0), Settings(**settings)
    rows = [
        snapshots(rng, array, directions(rng, array, 8, offsets_bw), snr_db, settings.dwell, **scene)
        for offsets_bw, snr_db, scene in SCENES
    ]
    (block,) = Chain(array, settings).fit(PulseBlock(samples=np.concatenate(rows, axis=1), end=True))
    sector, fits = sector_for(array, settings), block.fits
    test, found = (
        order_test(sector, settings, block, block.survey),
        Decisions.make(len(fits.fitted), fits.powers.shape[1]),
    )
    select_orders(fits.orders, fits.fitted, test, sector.axes, found)
    assert found.counts.tolist() == plain_count.counts(fits.orders, test, fits.fitted).tolist()
    assert len(set(found.counts.tolist())) >= 2
    count = np.zeros(len(fits.fitted), int)
    for targets in range(1, fits.orders.shape[1]):
        gain, needed = plain_count.step(fits.orders, test, targets, count)
        unit = np.maximum(fits.orders[:, targets, RESIDUAL] / (test.dimensions - targets), LEAST_RESIDUAL)
        shown = ~np.isnan(found.thresholds[:, targets - 1])
        assert found.thresholds[shown, targets - 1] == pytest.approx(np.minimum(needed / unit, 1e15)[shown])
        count = np.where((targets <= fits.fitted) & (gain > needed), targets, count)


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
