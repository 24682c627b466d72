"""Error bars on range and speed, real time, several pulse rates and frequencies, and objects."""

import numpy as np
import pytest
from track_cases import (
    LINE,
    PLANE,
    Mover,
    bursts,
    by_track,
    mean_normalised_square,
    nearest,
    pushed,
    seconds,
    state_of,
    straight_flights,
    three_rates,
)

import subbeam

CELLS_M = 5000 + 100.0 * np.arange(16)


def plain_filter(times_s, places_m, variances):
    """The state and covariance at the last time, by least squares on a straight line."""
    design = np.column_stack([np.ones(len(times_s)), times_s - times_s[-1]]) / np.sqrt(variances)[:, None]
    covariance = np.linalg.inv(design.T @ design)
    return covariance @ design.T @ (places_m / np.sqrt(variances)), covariance


def test_in_straight_flight_a_track_is_as_good_as_a_line_fitted_to_all_its_reports():
    mover = Mover.at(5800, 0, (15, 0, 0))
    reports = pushed(bursts([mover], 40, range_m=CELLS_M, idle_s=0.192, seed=1), doppler=True)
    seen = [(report, target) for report in reports for target in report.targets if report.count == 1]
    rows = [(seconds(report) + 0.004, target.x_m, (target.sigma_u * report.range_m) ** 2) for report, target in seen]
    state, covariance = plain_filter(*np.transpose(rows))
    last = reports.tracks()[-2]
    assert last.x_m == pytest.approx(state[0], abs=covariance[0, 0] ** 0.5)
    assert 0.3 < last.covariance[0][0] / covariance[0, 0] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("array", "doppler"), [(LINE, True), (PLANE, True), (LINE, False)])
def test_the_errors_of_tracks_agree_with_their_covariances(array, doppler):
    runs = [straight_flights(seed, array, doppler, count=24, idle_s=0.3) for seed in range(20, 26)]
    assert [len(by_track(reports.tracks())) for _, reports in runs] == [2] * 6
    # Twelve tracks, each worth about three independent states of four or six dimensions.
    assert mean_normalised_square(runs) == pytest.approx(1, abs=0.3)


def test_a_turn_widens_the_error_bars_and_is_followed():
    mover = Mover.at(5800, 0, (40, 0, 0), turn_deg_per_s=12, turn_s=6)
    (track,) = by_track(pushed(bursts([mover], 65, range_m=CELLS_M, idle_s=0.192), doppler=True).tracks())
    assert track[-2].covariance[2][2] > 4 * track[25].covariance[2][2]
    assert np.abs(state_of(track[-2])[1] - nearest([mover], track[-2])[[0, 1, 3, 4]]).max() < 25


def test_the_error_bars_of_reports_hold_their_ranges_and_speeds():
    mover = Mover.at(5300, 0, (0, 33, 0), snr_db=-5)
    reports = [
        each for each in pushed(bursts([mover], 60, range_m=CELLS_M, idle_s=0.3), doppler=True) if each.targets[0].track
    ]
    ranges = [(each.range_m - mover.state(seconds(each))[1]) / each.sigma_range_m for each in reports]
    speeds = [(each.velocity_mps - 33) / each.sigma_velocity_mps for each in reports]
    assert np.std([ranges, speeds], axis=1) == pytest.approx([1, 1], abs=0.5)


@pytest.mark.parametrize("speed_mps", [-30, 0])
def test_without_doppler_a_speed_is_null_until_the_cells_have_shown_it(speed_mps):
    cells_m = 5000 + 15.0 * np.arange(16)
    reports = pushed(bursts([Mover.at(5202, 0, (0, speed_mps, 0))], 250, range_m=cells_m, rates_hz=(800.0,)))
    (track,) = by_track(reports.tracks())
    assert reports[0].sigma_range_m == pytest.approx(15 / 12**0.5)
    assert {(entry.velocity_mps, entry.velocity_north_mps, len(entry.covariance)) for entry in track[:10]} == {
        (None, None, 2)
    }
    assert track[-2].velocity_mps == pytest.approx(speed_mps, abs=1)
    assert all(
        abs(each.velocity_mps - speed_mps) < 3 * each.sigma_velocity_mps < 20 for each in track if each.velocity_mps
    )


@pytest.mark.parametrize(("skip", "doppler"), [(0, False), (16, True), (37, False)])
def test_idle_time_between_bursts_is_no_loss_and_no_speed(skip, doppler):
    blocks = bursts([Mover.at(5015, 0, (0, 140, 0))], 40, range_m=5000 + 8.0 * np.arange(16), idle_s=0.008)
    numbered = ((samples, keys | {"first_pulse": (16 + skip) * burst}) for burst, (samples, keys) in enumerate(blocks))
    reports = pushed(numbered, doppler=doppler)
    assert {(report.pulses, "gap" in report.flags) for report in reports} == {(16, False)}
    (track,) = by_track(reports.tracks())
    assert track[-2].velocity_mps == pytest.approx(140, abs=4)
    assert ("folded_speed" in reports[-1].flags) == doppler


def test_a_lone_cell_that_follows_a_fast_target_keeps_its_track():
    blocks = enumerate(bursts([Mover.at(8000, 10)], 12, rates_hz=(16.0,)))
    (track,) = by_track(
        pushed((samples, keys | {"range_m": 8000 - 250 * at}) for at, (samples, keys) in blocks).tracks()
    )
    assert (len(track), track[-2].velocity_mps) == (11, pytest.approx(-250, abs=5))


def test_among_regular_bursts_one_that_is_lost_is_a_gap():
    blocks = enumerate(bursts([Mover.at(5100, 0)], 9, range_m=CELLS_M, idle_s=0.02))
    reports = pushed((samples, keys | {"first_pulse": 56 * burst}) for burst, (samples, keys) in blocks if burst != 5)
    assert {report.first_pulse for report in reports if "gap" in report.flags} == {56 * 6}


@pytest.mark.parametrize("fault", [lambda burst: 10**6 * (burst % 3), lambda burst: -3600 * 10**9 * (burst > 10)])
def test_a_clock_that_jitters_or_is_set_back_breaks_no_track(fault):
    blocks = enumerate(bursts([Mover.at(5100, 0, (0, 40, 0))], 25, range_m=CELLS_M, idle_s=0.2))
    reports = pushed(
        ((samples, keys | {"time_ns": keys["time_ns"] + fault(at)}) for at, (samples, keys) in blocks), doppler=True
    )
    (track,) = by_track(reports.tracks())
    assert track[-2].velocity_mps == pytest.approx(40, abs=1)


@pytest.mark.parametrize("doppler", [True, False])
@pytest.mark.parametrize(
    "agile", [{"frequencies_hz": (2.8e9, 3.1e9, 2.95e9, 3.2e9)}, {"rates_hz": (2000.0, 2300.0, 1700.0)}]
)
def test_a_radar_that_changes_its_frequency_or_rate_keeps_its_tracks(agile, doppler):
    reports = pushed(
        bursts([Mover.at(5100, 20, (60, 165, 0))], 30, range_m=CELLS_M, idle_s=0.13, **agile), doppler=doppler
    )
    (track,) = by_track(reports.tracks())
    assert len(track) >= 27
    assert abs(track[-2].velocity_mps - 175.6) < 3 * track[-2].sigma_velocity_mps < (1 if doppler else 25)
    assert track[-2].azimuth_deg == pytest.approx(20, abs=0.2)
    assert not any("gap" in report.flags for report in reports)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10])
def test_three_pulse_rates_give_ten_aircraft_ten_tracks_at_their_true_ranges_and_speeds(seed):
    movers, reports = three_rates(10, 15, seed)
    tracks = by_track(reports.tracks())
    assert len(tracks) == 10
    for entry in (entry for track in tracks for entry in track):
        truth = nearest(movers, entry)
        assert entry.range_m == pytest.approx(np.linalg.norm(truth[:3]), abs=100)
        assert entry.velocity_mps == pytest.approx(truth[:3] @ truth[3:] / entry.range_m, abs=3)
    assert reports[0].flags == ["folded_range", "folded_speed"]
    for report in (report for report in reports if "folded_range" not in report.flags):
        assert min(abs(report.range_m - np.linalg.norm(each.state(seconds(report))[:3])) for each in movers) < 150
        assert np.hypot(report.targets[0].x_m, report.targets[0].y_m) > 19e3


def test_a_speed_that_is_blind_at_one_rate_is_seen_at_the_others():
    scene = {"range_m": CELLS_M, "rates_hz": (2000.0, 2300.0, 2700.0), "idle_s": 0.05, "folds": True, "pulses": 32}
    blocks = bursts([Mover.at(5300, 0, (0, 99.93, 0))], 24, **scene)
    (track,) = by_track(pushed(blocks, dwell=32, doppler=True, remove_static=True, max_range_m=2e5).tracks())
    assert (track[-2].velocity_mps, track[-2].flags) == (pytest.approx(99.93, abs=1), [])


def test_one_pulse_rate_cannot_unfold_a_range_and_says_so():
    reports = pushed(bursts([Mover.at(5300, 0)], 6, range_m=CELLS_M), doppler=True, max_range_m=2e5)
    assert all("folded_range" in each.flags for each in (*reports, *reports.tracks()))
    assert len(reports.tracks()) == 5


@pytest.mark.parametrize("setting", ["max_range_m", "object_size_m"])
def test_a_setting_that_needs_ranges_is_refused_without_them(setting):
    with pytest.raises(subbeam.InputError, match=f"{setting} needs the range"):
        pushed(bursts([], 1), **{setting: 10})


def lorry(range_m, bearing_deg, velocity_mps):
    """Four scatterers along 12 m, of which two are wheels with speeds of their own."""
    start = np.array(Mover.at(range_m, bearing_deg).start_m)
    parts = ((0, 1.0, 12), (4, 0.9, 4), (8, 1.1, 4), (12, 1.0, 8))
    return [
        Wheel(start + np.array([0, along_m, 0]), velocity_mps, snr_db, spin=spin) for along_m, spin, snr_db in parts
    ]


class Wheel(Mover):
    """It keeps its place on the body, but within a burst moves `spin` times as fast."""

    def __init__(self, *arguments, spin):
        super().__init__(*arguments)
        self.spin = spin

    def state(self, time_s):
        return super().state(time_s[0] + self.spin * (time_s - time_s[0]))


def test_the_echoes_of_one_vehicle_share_a_track_and_two_that_pass_keep_theirs():
    parts = lorry(200, 0, (0, 15, 0)) + lorry(270, 6.5, (0, -15, 0))

    def run(**settings):
        return pushed(bursts(parts, 32, range_m=190 + 2.0 * np.arange(50), idle_s=0.1), doppler=True, **settings)

    plain, gathered = run(), run(object_size_m=14)
    assert len(by_track(plain.tracks())) >= 4
    assert np.array_equal(plain.target_columns["u"], gathered.target_columns["u"])
    assert np.mean(gathered.target_columns["track"][40:] > 0) > 0.9
    lasts = sorted((track[-2] for track in by_track(gathered.tracks())), key=lambda entry: entry.velocity_mps)
    assert [entry.velocity_north_mps for entry in lasts] == pytest.approx([-15, 15], abs=1)
    assert [entry.extent_m for entry in lasts] == pytest.approx([12, 12], abs=1.5)
