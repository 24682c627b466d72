"""Motion, nearness and uneven noise: the fits against plain numpy, and the error rates that they keep."""

from dataclasses import replace

import numpy as np
import pytest
from receiver_cases import ARRAYS, RING, moving, near, resolved, scored, spherical, uneven
from scipy.optimize import least_squares
from trials import directions, gaussian, margin, snapshots

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.stages.chain import Chain

LINE = ARRAYS["elan-21l"]
TRIALS = 400
MOST_SPLIT = 0.05 + margin(0.05, TRIALS)
TIMES = (np.arange(20) - 9.5) / 20


def fits_of(dwell, array):
    block = PulseBlock(samples=dwell[:, None].astype(np.complex64), end=True)
    return Chain(array, Settings(dwell=len(dwell))).fit(block)[0].fits


def waves(array, unknowns):
    """(pulses, channels) for a direction, a rate and a curvature."""
    axes = len(unknowns) // 2
    path = np.pad(unknowns[:axes] + unknowns[axes:-1] * TIMES[:, None], [(0, 0), (0, 2 - axes)])
    if unknowns[-1] == 0:
        return array.steering(*path.T)
    return spherical(array.positions * np.sign(unknowns[-1]), path, 1 / abs(unknowns[-1])) ** np.sign(unknowns[-1])


def left_by(array, dwell, unknowns):
    model = waves(array, unknowns)
    rest = dwell - model * (model.conj() * dwell).mean(axis=1, keepdims=True)
    return rest.ravel().view(float) / np.linalg.norm(dwell)


@pytest.mark.parametrize(
    ("name", "truth"), [("elan-21l", [0.2, 0.03, 0.008]), ("elan-25", [0.2, -0.1, 0.02, -0.03, 0.003])]
)
def test_the_full_fit_is_that_of_least_squares(name, truth):
    array, rng, truth = ARRAYS[name], np.random.default_rng(0), np.array(truth)
    dwell = 20 * gaussian(rng, 20, 1) * waves(array, truth) + gaussian(rng, 20, array.channels)
    best, fits = least_squares(lambda x: left_by(array, dwell, x), truth * 1.1, x_scale=1e-3), fits_of(dwell, array)
    axes, noise = len(truth) // 2, 2 * best.cost / (20 * (array.channels - 1))
    assert fits.left[0] == pytest.approx(2 * best.cost, abs=3 * noise)
    sigmas = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))[:axes] * noise / 2)
    assert fits.directions[0, 0, :axes] == pytest.approx(best.x[:axes], abs=2 * sigmas.max())
    assert np.sqrt(np.diag(fits.covariance[0])[:axes] * noise) / sigmas == pytest.approx(1.5, abs=0.55)


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(("snr_db", "travel_bw"), [(10, 0.1), (30, 0.02), (40, 0.5)])
def test_a_moving_target_stays_one_at_the_middle_of_its_path(name, snr_db, travel_bw):
    found = moving(ARRAYS[name], snr_db, travel_bw, TRIALS)
    assert found.too_many <= MOST_SPLIT
    assert found.within_two_sigma > 0.88


@pytest.mark.slow
@pytest.mark.parametrize("name", ["elan-8l", "elan-21l", "elan-25"])
@pytest.mark.parametrize(("share", "taper"), [(1, False), (0.25, False), (0.25, True)])
def test_a_near_target_stays_one(name, share, taper):
    found = near(ARRAYS[name], 25, share, TRIALS, taper=taper)
    assert found.too_many <= MOST_SPLIT
    assert found.within_two_sigma > 0.92


def test_two_that_move_or_are_near_stay_two():
    assert moving(LINE, 25, 0.2, TRIALS, (0, 0.8)).right >= 1 - MOST_SPLIT
    assert near(LINE, 25, 0.5, TRIALS, (0, 0.7)).right >= 1 - MOST_SPLIT


def test_a_mimo_array_allows_for_both_legs_of_the_path():
    rng, sending, hearing = np.random.default_rng(2), np.arange(3)[:, None] * [2.0, 0], np.arange(4)[:, None] * [0.5, 0]
    array = subbeam.Array(
        (sending[:, None] + hearing).reshape(-1, 2), transmitters=sending.repeat(4, axis=0), frequency_hz=77e9
    )
    truth, distance = directions(rng, array, TRIALS, [0]), 25.0
    place = np.column_stack([truth[:, 0], np.sqrt(1 - truth[:, 0, 0] ** 2)]) * distance
    place[:, :2] += array.positions.mean(axis=0) / 2
    legs = [np.pad(points, [(0, 0), (0, 1)]) - place[:, None] for points in (sending, hearing)]
    legs = [np.exp(2j * np.pi * np.linalg.norm(leg, axis=2)) for leg in legs]
    dwells = 60 * gaussian(rng, TRIALS, 20, 1) * (legs[0][..., None] * legs[1][:, None]).reshape(-1, 1, 12)
    dwells += gaussian(rng, *dwells.shape)
    found = scored(dwells, truth, array, range_m=[distance * 3e8 / 77e9])
    assert found.too_many <= MOST_SPLIT
    assert found.error_bw < 0.005


@pytest.mark.parametrize(("snr_db", "travel_bw"), [(0, 0.02), (10, 0.05), (30, 0.3)])
def test_a_target_that_moves_within_the_memory_stays_one(snr_db, travel_bw):
    rng = np.random.default_rng(3)
    path = rng.uniform(-0.5, 0, 30) + travel_bw * LINE.beamwidth * np.arange(400)[:, None] / 20
    samples = LINE.steering(path) * gaussian(rng, 400, 30, 1) * 10 ** (snr_db / 20) + gaussian(rng, 400, 30, 21)
    assert np.mean(subbeam.resolve(samples, LINE, memory=200).columns["count"] > 1) <= 0.05 + margin(0.05, 150)


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(("gain_db", "loud_pulses"), [(30, 1), (10, 10), (-np.inf, 12)])
def test_noise_that_changes_within_a_dwell_raises_no_alarm(name, gain_db, loud_pulses):
    assert np.count_nonzero(uneven(ARRAYS[name], gain_db, loud_pulses, trials=600).counts) <= 2


@pytest.mark.parametrize("array", [LINE, RING], ids=["line", "ring"])
def test_a_pair_is_counted_under_an_impulse(array):
    found = uneven(array, 30, 1, (0, 0.5), 7, TRIALS)
    assert found.right >= 1 - MOST_SPLIT
    assert found.within_two_sigma > 0.92


@pytest.mark.parametrize("array", [LINE, RING], ids=["line", "ring"])
def test_a_burst_from_one_direction_is_a_target_and_no_impulse(array):
    rng = np.random.default_rng(4)
    dwells = gaussian(rng, 50, 20, array.channels)
    dwells[:, 7] += 100 * array.steering(0.3)
    assert np.mean(resolved(dwells, array).columns["count"] == 1) >= 0.85


@pytest.mark.parametrize(("channels", "sources", "pulses"), [(10, 5, 100), (10, 6, 100), (8, 5, 20), (21, 9, 20)])
def test_a_count_that_is_too_low_is_flagged(channels, sources, pulses):
    array, rng, truth = subbeam.Array.named(f"elan-{channels}l"), np.random.default_rng(5), np.zeros((100, sources, 2))
    truth[..., 0] = np.linspace(-0.8, 0.8, sources) + rng.uniform(-0.05, 0.05, (100, sources))
    reports = resolved(snapshots(rng, array, truth, 17, pulses).transpose(1, 0, 2), array)
    assert np.mean([bool({"max_targets", "poor_fit"} & set(report.flags)) for report in reports]) >= 0.95


@pytest.mark.parametrize("snr_db", [-np.inf, -15, 0])
def test_a_long_dwell_shows_no_mismatch_that_is_not_there(snr_db):
    rng = np.random.default_rng(6)
    truth = directions(rng, RING, 60, [0])
    dwells = snapshots(rng, RING, truth, snr_db, 5000).transpose(1, 0, 2)
    assert not any("poor_fit" in report.flags for report in resolved(dwells, RING))
    if snr_db > -np.inf:
        found = scored(dwells, truth, RING)
        assert np.std(found.errors / found.sigmas) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_long_dwells_of_noise_on_a_ring_do_not_pass_for_a_group():
    noise = np.random.default_rng(8).standard_normal((3000, 1000, 10), np.float32).view(np.complex64)
    assert np.count_nonzero(resolved(noise, RING).columns["count"] > 1) == 0


@pytest.mark.parametrize("name", ["elan-21l", "elan-25"])
@pytest.mark.parametrize("offsets_bw", [[0, 0.5, 1], [0, 0.6, 1.2, 1.8]], ids=str)
def test_steady_echoes_of_alternating_phase_are_all_found(name, offsets_bw):
    array, rng = replace(ARRAYS[name], accuracy_db=-50), np.random.default_rng(7)
    truth = directions(rng, array, 40, offsets_bw)
    dwells = snapshots(rng, array, truth, 50, phase=np.pi).transpose(1, 0, 2)
    assert scored(dwells, truth, array).right >= 0.85
