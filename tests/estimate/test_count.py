from itertools import product

import numpy as np
import plain
import plain_count
import pytest
from receiver_cases import ARRAYS, resolved
from trials import directions, gaussian, margin, snapshots, trial
from worlds import SIZES, World, drawn, smooth_errors

import subbeam
from subbeam.model.effects import BAND, MOTION

LINE = ARRAYS["elan-21l"]
SMOOTH = {"smooth errors": (-20, 0.5, False)}


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("targets", [1, 2])
def test_the_free_pulses_measure_the_noise_and_the_held_ones_the_errors(name, targets):
    array, rng = ARRAYS[name], np.random.default_rng(0)
    samples = snapshots(rng, array, directions(rng, array, 12, np.arange(targets)), 20, errors_db=-30)
    fits, axes = plain.orders(samples, array, max_targets=targets).fits, 2 - array.is_line
    for row, dwell in enumerate(samples.swapaxes(0, 1).astype(complex)):
        vectors = plain_count.steering(array.positions[:, :axes], fits.directions[row, :, :axes])
        expected = np.array(plain_count.noise_and_mismatch(dwell, vectors)) / np.sum(np.abs(dwell) ** 2)
        assert (fits.noise[row], fits.mismatch[row]) == pytest.approx(expected, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(("effect", "size"), [("moving", 0.1), ("band", 0.03)])
def test_an_effect_that_is_asked_for_has_the_score_of_least_squares(effect, size):
    rng, lags = np.random.default_rng(1), np.arange(20)[:, None] - np.arange(20)
    truth = directions(rng, LINE, 12, [0], 0) + np.array([0.5, 0])
    dwells = 30 * World(LINE, effects={effect: size}).echo(rng, truth[:, 0]) + gaussian(rng, 12, 20, 21)
    counted = plain.orders(dwells.swapaxes(0, 1).astype(np.complex64), LINE)
    scores = counted.requests.effects[:, MOTION if effect == "moving" else BAND]
    by_frequency = np.where(lags, (-1.0) ** lags / (2j * np.pi * np.where(lags, lags, 1)), 0)
    operator = np.diag(np.arange(20.0)) if effect == "moving" else by_frequency
    assert np.count_nonzero(scores) >= 10
    for row in np.flatnonzero(scores):
        direction, dwell = counted.orders.unknowns[row, 0, 0, :1], dwells[row]
        expected = plain_count.drift_score(dwell, LINE.positions[:, :1], direction, operator)
        assert scores[row] * np.sum(np.abs(dwell) ** 2) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_a_steady_neighbour_counts_where_the_full_bayes_factor_says_so():
    """The kernel keeps only the errors' first modes, and takes them for independent. This keeps everything.

    The kernel's logarithm is the higher by about 2, give or take 1, which its threshold takes up.
    """
    rng, array = np.random.default_rng(2), subbeam.Array.named("elan-11l")
    truth = directions(rng, array, 100, [0, 0.5])
    samples = snapshots(rng, array, truth, 25, noise=0, powers_db=[0, -14.5], phase=rng.uniform(0, 6.3, (100, 1, 1)))
    samples = (samples * smooth_errors(rng, array, 100, -26) + gaussian(rng, *samples.shape)).astype(np.complex64)
    counted, positions = plain.orders(samples, array, max_targets=2), array.positions[:, :1]
    logs = np.array(
        [
            plain_count.log_bayes_factor(dwell, positions, fits[0, :1, :1], fits[1, :, :1], 1.0, 0.09, unseen=10)
            for dwell, fits in zip(samples.swapaxes(0, 1).astype(complex), counted.orders.unknowns, strict=True)
        ]
    )
    margins, is_two = logs - np.log(0.38 / 0.05), counted.fits.counts == 2
    assert min(np.count_nonzero(margins > 1), np.count_nonzero(margins < -2.5)) >= 10
    assert is_two[margins > 1].all()
    assert np.mean(is_two[margins < -2.5]) < 0.5


@pytest.mark.parametrize("name", ["elan-8l", "elan-21l", "elan-25", "elra"])
def test_smooth_errors_leave_one_target_one(name):
    world = World(subbeam.Array.named(name), 20, 30, effects=SMOOTH, spread=0.02 if name == "elra" else 0.4)
    assert world.run(600).too_many <= 0.05


def test_a_pair_is_counted_through_smooth_errors():
    assert World(LINE, 20, 25, effects=SMOOTH).run(600, offsets_bw=(0, 0.5)).right >= 0.93


def test_a_stated_accuracy_wins_back_a_steady_pair():
    accurate = subbeam.Array(LINE.positions, accuracy_db=-35)
    assert trial(accurate, [0, 0.5], 10, 1000, phase=0.0).right >= 0.95


def test_the_wave_that_coupling_sends_along_a_panel_is_flagged():
    rng, panel = np.random.default_rng(4), subbeam.Array(0.5 * np.indices((4, 5)).reshape(2, -1).T)
    world = World(panel, effects={"coupling": -19})
    reports = resolved(world.received(rng, 50 * world.echo(rng, directions(rng, panel, 200, [0])[:, 0])), panel)
    assert np.mean([report.count > 1 and "poor_fit" not in report.flags for report in reports]) <= 0.05


@pytest.mark.slow
def test_the_rate_holds_over_worlds_drawn_at_random():
    trials = 60
    kinds = tuple(name for name in SIZES if name != "coupling")  # whose ghosts are flagged, not prevented
    split = [drawn(seed, kinds).run(trials, seed, tells_band=seed % 2).too_many for seed in range(1000, 1030)]
    assert np.mean(split) <= 0.05
    assert max(split) <= 0.15 + margin(0.15, trials)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(
    "settings", [{}, {"dwell": 1}, {"noise_power": 1.0}, {"coherent": True, "memory": 60}], ids=str
)
def test_the_count_is_the_last_statistic_over_its_threshold(name, settings):
    array, rng, scenes = ARRAYS[name], np.random.default_rng(3), ({}, {"errors_db": -18}, {"phase": 2.0})
    rows = [
        snapshots(rng, array, directions(rng, array, 4, offsets_bw), snr_db, settings.get("dwell", 60), **scene)
        for offsets_bw, snr_db, scene in product(([0], [0, 0.4], [0, 0.6, 3]), (-8, 5, 45), scenes)
    ]
    for report in resolved(np.concatenate(rows, axis=1).swapaxes(0, 1), array, **{"dwell": 20} | settings):
        passed = np.flatnonzero(np.greater(report.statistics, report.thresholds))
        assert "merged" in report.flags or report.count == max(passed, default=-1) + 1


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
