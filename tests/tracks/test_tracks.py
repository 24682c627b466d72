import itertools
import math

import numba
import numpy as np
import pytest
from made_up_reports import DWELL, made_up

from subbeam import Array
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.tracks import association
from subbeam.tracks import kalman as motion
from subbeam.tracks.keeper import TrackKeeper

LINE = Array.named("elan-21l")
# Only kernels can call these as they are.
assign, begin, correct, predict = (
    numba.njit(part.py_func) for part in (association.assign, motion.begin, motion.correct, motion.predict)
)


def follow(dwells, array=LINE, settings=None, **made):
    return TrackKeeper(array, settings or Settings()).update(*made_up(dwells, **made))


def names(table):
    return [[target.track for target in report.targets] for report in table]


def test_a_track_is_null_until_confirmed_and_changes_nothing_else():
    table, covariance = made_up([[0.1]] * 5)
    followed = TrackKeeper(LINE, Settings()).update(table, covariance)
    assert names(followed) == [[None], [None], [1], [1], [1]]
    assert followed[1].targets[0].track_u is None
    assert followed[4].targets[0].track_u == pytest.approx(0.1)
    assert followed[4].targets[0].track_v is None
    assert all(followed.target_columns[key] is column for key, column in table.target_columns.items())


@pytest.mark.parametrize(("absent", "name"), [(10, 1), (11, 2)])
@pytest.mark.parametrize("cause", ["fade", "gap"])
def test_a_track_coasts_for_the_set_time(cause, absent, name):
    slots = np.r_[0:20, 20 + absent : 25 + absent] if cause == "gap" else np.arange(25 + absent)
    table = follow([[] if 20 <= slot < 20 + absent else [0.004 * slot] for slot in slots], slots=slots)
    assert names(table)[-1] == [name]


@pytest.mark.slow
def test_the_filter_is_a_kalman_filter():
    rng = np.random.default_rng(1)
    fast = np.zeros(1, motion.MOTION)[0]
    begin(fast, 0.0, 0.01)
    state, spread = np.zeros(2), np.diag([0.01, motion.FIRST_RATE_VARIANCE])
    for step, measured in zip(rng.uniform(0.5, 3, 30), rng.normal(0, 0.03, 30), strict=True):
        predict(fast, step, motion.ACCELERATION_VARIANCE)
        correct(fast, measured, 0.01, 1.0)
        move = np.array([[1, step], [0, 1]])
        noise = motion.ACCELERATION_VARIANCE * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
        state, spread = move @ state, move @ spread @ move.T + noise
        gain = spread[0] / (spread[0, 0] + 0.01)
        state, spread = state + gain * (measured - state[0]), spread - np.outer(gain, spread[0])
    assert fast.tolist()[:5] == pytest.approx([*state, spread[0, 0], spread[0, 1], spread[1, 1]])


def plain_cost(slots, positions, covariance, predicted, variances):
    paired = [index for index, slot in enumerate(slots) if slot >= 0]
    chosen = [slots[index] for index in paired]
    rows = np.array([2 * index + axis for index in paired for axis in range(2)], int)
    joint = covariance[np.ix_(rows, rows)] + np.diag(variances[chosen].ravel() + association.SLACK_VARIANCE)
    errors = (positions[paired] - predicted[chosen]).ravel()
    spread = np.linalg.slogdet(joint / association.SLACK_VARIANCE)[1]
    return errors @ np.linalg.solve(joint, errors) + spread + association.NEW_TRACK_COST * (len(slots) - len(paired))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_association_finds_the_likeliest_pairing_under_correlated_errors(seed):
    rng = np.random.default_rng(seed)
    count, live = rng.integers(1, 4, 2).tolist()
    positions, predicted = rng.normal(0, 0.15, (count, 2)), rng.normal(0, 0.15, (live, 2))
    variances = rng.uniform(0, 0.002, (live, 2))
    root = rng.normal(0, 0.08, (2 * count, 2))
    covariance = root @ root.T + 1e-4 * np.eye(2 * count)
    dwell, tracks = np.zeros(1, association.DWELL)[0], np.zeros(live, association.TRACK)
    dwell["count"], dwell["axes"] = count, 2
    dwell["covariance"][: 2 * count, : 2 * count] = covariance
    dwell["targets"]["position"][:count] = positions
    dwell["targets"]["variance"][:count] = np.diag(covariance).reshape(-1, 2)
    tracks["axes"]["position"], tracks["axes"]["variance"], tracks["target"] = predicted, variances, -1
    assign(dwell, tracks, live)
    pairings = set(itertools.permutations([*range(live), *[-1] * count], count))
    best = min(pairings, key=lambda slots: plain_cost(slots, positions, covariance, predicted, variances))
    assert tuple(dwell["targets"]["slot"][:count]) == best


def test_a_shared_error_does_not_hand_one_target_to_its_neighbour():
    rows = [[0.0, 0.03]] * 30 + [[0.03, 0.06]]
    table, covariance = made_up(rows)
    covariance[-1] = 0.012**2 * (0.98 + 0.02 * np.eye(4))
    assert names(TrackKeeper(LINE, Settings()).update(table, covariance))[-1] == [1, 2]


def test_smoothed_direction_and_rate_lie_within_their_error_bars():
    rng = np.random.default_rng(2)
    rates = np.array([0.0004, -0.0002])
    truth = np.arange(1000)[:, None] * rates
    table = follow([[tuple(point)] for point in truth + rng.normal(0, 0.002, truth.shape)], Array.named("elan-25"))
    columns = {key: column[20:] for key, column in table.target_columns.items()}
    assert set(columns["track"]) == {1}
    for axis, path, rate in zip("uv", truth[20:].T, rates, strict=True):
        errors = columns[f"track_{axis}"] - path
        assert errors.std() < 0.5 * 0.002
        assert np.mean(abs(errors) < 2 * columns[f"track_sigma_{axis}"]) > 0.9
        rate_errors = columns[f"track_rate_{axis}"] - rate / DWELL
        assert np.mean(abs(rate_errors) < 2 * columns[f"track_sigma_rate_{axis}"]) > 0.9


@pytest.mark.parametrize("sigma", [0.0, 1e-5, 0.002])
@pytest.mark.parametrize("rate_bw", [0.02, 0.15])
def test_a_target_that_turns_back_keeps_its_track(sigma, rate_bw):
    truth = (40 - abs(np.arange(80) - 40)) * rate_bw * LINE.beamwidth
    table = follow([[u] for u in truth + np.random.default_rng(3).normal(0, sigma, 80)], sigma=sigma)
    assert {name for row in names(table) for name in row} == {None, 1}
    assert table.target_columns["track_u"][55:] == pytest.approx(truth[55:], abs=3 * sigma + 1e-3)


def test_a_merged_dwell_drags_neither_track():
    table = follow([[0.0, 0.044]] * 20 + [[0.022]] * 6 + [[0.0, 0.044]])
    assert names(table)[20:] == [[1]] * 6 + [[1, 2]]
    assert table.target_columns["track_u"][-2:] == pytest.approx([0, 0.044], abs=1e-4)


def test_when_one_of_a_pair_fades_the_other_keeps_its_own_name():
    assert names(follow([[0.0, 0.044]] * 20 + [[0.044]] * 30))[20:] == [[2]] * 30


def busy_rows(rng, dwells, cells):
    return [
        list(rng.normal(rng.permutation([-0.2, 0.0, 0.04, 0.08])[: rng.integers(5)], rng.choice([0.002, 0.05])))
        for _ in range(dwells * cells)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_cuts_change_no_track_and_no_entry(seed):
    rng = np.random.default_rng(seed)
    table, covariance = made_up(busy_rows(rng, 200, 12), cells=range(12))
    whole = TrackKeeper(LINE, Settings()).update(table, covariance)
    occupied = np.cumsum(table.columns["count"] > 0) - 1
    keeper = TrackKeeper(LINE, Settings())
    pieces = [
        keeper.update(table.take(piece), covariance[occupied[piece[table.columns["count"][piece] > 0]]])
        for piece in np.split(np.arange(len(table)), 12 * np.sort(rng.integers(200, size=9)))
    ]
    assert ReportTable.concatenate(pieces) == whole
    assert ReportTable.concatenate(pieces).tracks() == whole.tracks()
    for report in whole:
        named = [target for target in report.targets if target.track is not None]
        assert len({target.track for target in named}) == len(named)
        assert all(target.track % 100 == report.cell and math.isfinite(target.track_sigma_u) for target in named)


def test_a_new_stream_starts_afresh_and_a_new_shape_repeats_no_name():
    keeper = TrackKeeper(LINE, Settings())
    keeper.warm_up()
    keeper.update(*made_up([[0.1]] * 5))
    assert names(keeper.update(*made_up([[0.1]] * 3, stream="next"))) == [[None], [None], [1]]
    wider = names(keeper.update(*made_up([[0.1]] * 6, stream="next", cells=(0, 1), slots=[3, 4, 5])))
    assert wider[:4] == [[None]] * 4
    assert len({1, wider[4][0], wider[5][0]}) == 3


@pytest.mark.parametrize("broken", [np.nan, np.inf, -1.0])
def test_a_broken_covariance_puts_no_nan_in_a_track(broken):
    table, covariance = made_up([[0.0, 0.044]] * 20)
    covariance[10] = broken
    followed = TrackKeeper(LINE, Settings()).update(table, covariance)
    assert names(followed)[-1] == [1, 2]
    assert np.isfinite(followed.target_columns["track_sigma_u"][8:]).all()
