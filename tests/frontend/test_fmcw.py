import runpy

import numpy as np
import pytest
from made_up_files import command, printed_reports
from made_up_ti import Reflector, Sweep, crowd, echoes, roadside, with_bursts
from running import CHECKOUT
from trials import gaussian

from subbeam import InputError
from subbeam.core.blocks import piece
from subbeam.core.settings import Settings
from subbeam.frontend.chain import FrontEnd
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.mending import mend
from subbeam.recordings.opening import open_recording
from subbeam.stages.chain import Chain
from subbeam.stream.wire.messages import decode_pulse, encode_pulse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def resolved(tmp_path):
    def resolve(sweep, words, **options):
        words.tofile(tmp_path / "a.bin")
        return echoes(tmp_path / "a.bin", cfg=sweep.cfg(tmp_path / "a.cfg"), **options)

    return resolve


@pytest.mark.parametrize("length", [8, 33])
def test_the_window_against_its_transform(length):
    bins = np.array([0, 0.3, -1, 2.5, length - 0.4])
    sums = np.exp(2j * np.pi * np.outer(bins, np.arange(length)) / length) @ hann.window(length) / length
    np.testing.assert_allclose(hann.response(bins, length) * np.exp(1j * np.pi * bins), sums, atol=1e-6)


def test_lost_loops_are_filled_in():
    rng, lost = np.random.default_rng(0), np.isin(np.arange(64), (0, 20, 21, 63))
    whole = np.exp(2j * np.pi * np.outer(np.arange(64), (0.0, 0.13, -0.4))) @ rng.normal(size=(3, 8))
    spectra = np.where(lost[:, None], 9, whole).astype(np.complex64)[:, None]
    assert mend(spectra, lost)
    np.testing.assert_allclose(spectra[:, 0], whole, atol=1e-3)
    assert not mend(spectra, np.arange(64) < 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transmitters", "loops", "slope"), [((0, 2), 32, 30), ((0, 2, 1), 32, 30), ((0, 1, 2), 64, 90), ((0, 2, 1), 6, 70)]
)
def test_a_fast_reflector_is_one_target_at_its_true_speed(resolved, transmitters, loops, slope):
    sweep, rng, frames = Sweep(transmitters, loops, slope_mhz_per_us=slope), np.random.default_rng(0), 150
    truth = [
        Reflector(bins * sweep.bin_m, share * len(transmitters) * sweep.fastest_mps, degrees, 0, 10**level)
        for bins, share, degrees, level in rng.uniform((15, -1, -55, 0.5), (50, 1, 55, 3), (frames, 4))
    ]
    words = np.concatenate([sweep.words([each], seed=seed) for seed, each in enumerate(truth)])
    reports, right = resolved(sweep, words, alpha=0.05), 0
    for frame, each in enumerate(truth):
        own = [report for report in reports if report.first_pulse == frame * reports[0].pulses]
        errors = [
            (report.velocity_mps - each.speed_mps, target.azimuth_deg - each.azimuth_deg)
            for report in own
            for target in report.targets
        ]
        right += len(errors) == 1 and (np.abs(errors) < (2 * sweep.fastest_mps / loops, 1)).all()
    assert right >= 0.92 * frames


def test_aliases_that_cannot_be_told_apart_are_flagged(resolved):
    # The second transmitter of this board is the raised one, so its phase could as well be an elevation.
    sweep = Sweep((0, 1))
    words = sweep.words([Reflector(2, 2, 10), Reflector(4, 0, -10)])
    mover, still = resolved(sweep, words, array="awr1843boost")
    assert (mover.velocity_mps, mover.flags, still.flags) == (pytest.approx(2, abs=0.05), ["ambiguous"], [])
    assert [each.flags for each in resolved(sweep, words, array="awr1843boost", max_speed_mps=5)] == [[], []]


def test_a_fast_pair_keeps_its_speed_and_its_count(resolved):
    sweep = Sweep()
    speed_mps = 1.5 * sweep.fastest_mps
    (report,) = resolved(sweep, sweep.words([Reflector(3, speed_mps, degrees) for degrees in (-20, 15)]))
    assert report.velocity_mps == pytest.approx(speed_mps, abs=0.1)
    assert [target.azimuth_deg for target in report.targets] == pytest.approx([-20, 15], abs=0.5)


def test_a_board_s_errors_do_not_set_a_still_scene_moving(resolved):
    sweep = Sweep()
    words = (
        sweep.chirps([Reflector(2, 0, 10)])
        * np.exp(1j * np.array([[0, 0.3, -0.2, 0.1], [2.6, 2.2, 2.9, 2.4]]))[..., None]
    )
    words = np.hstack([words.real.reshape(-1, 2), words.imag.reshape(-1, 2)]).round().astype("<i2")
    assert [each.velocity_mps for each in resolved(sweep, words)] == [pytest.approx(0, abs=0.01)]


def test_a_reflector_that_crosses_30_range_bins_has_one_track(resolved):
    sweep = Sweep(frame_ms=20)
    speed_mps = 1.3 * sweep.fastest_mps
    reports = resolved(sweep, sweep.words([Reflector(1, speed_mps, 20)], frames=22))
    assert reports[-1].cell - reports[0].cell >= 30
    tracks = [target.track for report in reports for target in report.targets]
    assert len(tracks) == 22
    assert len(set(tracks[3:])) == 1
    assert tracks[-1] is not None


def test_remove_static_leaves_the_movers_and_doppler_changes_nothing(resolved):
    sweep = Sweep()
    words = sweep.words([Reflector(2, 0, 20, 0, 3000), Reflector(2, 1.5, -10, 0, 30)])
    assert [each.targets[0].azimuth_deg for each in resolved(sweep, words, remove_static=True)] == [
        pytest.approx(-10, abs=0.5)
    ]
    for plain, told in zip(resolved(sweep, words), resolved(sweep, words, doppler=True), strict=True):
        assert (told.cell, told.velocity_mps) == (plain.cell, plain.velocity_mps)
        assert [each.u for each in told.targets] == pytest.approx([each.u for each in plain.targets], abs=1e-4)


@pytest.mark.slow
def test_the_manual_s_way_from_a_capture_to_a_plan_view(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(CHECKOUT / "examples" / "ti_capture.py"))
    assert command("calibrate", "walk.bin", "-o", "board.toml").exit_code == 0
    reports = printed_reports("walk.bin", "--array", "board.toml", "--plot", "plan.png")
    places = [(each["x_m"], each["y_m"]) for report in reports[:4] for each in report["targets"]]
    np.testing.assert_allclose(places, [(-2, 1.5), (-2.5, 5), (3, 7), (0, 8), (1.35, 7.88)], atol=0.1)
    assert (tmp_path / "plan.png").stat().st_size


def test_real_movers_of_opposite_speeds_do_not_leak_into_each_other(real_data):
    path = real_data / "samples" / "doppler_example_1.npy"
    reports = echoes(path, array="elan-8l", signed_bits=16, axes="chirp,channel,sample", alpha=0.05)
    near = [[target.u for target in report.targets] for report in reports if 55 < report.cell % 128 < 66]
    assert len(near) >= 4
    assert not any(min(directions) < -0.05 and max(directions) > 0.15 for directions in near)


WALL, MOVER = Reflector(2.13, 0, 20, 0, 3000), Reflector(5.2, 1.1, -30, 0, 100)
QUICK = Sweep(frame_ms=5)


def clipped_words(cube):
    return np.hstack([cube.real.reshape(-1, 2), cube.imag.reshape(-1, 2)]).round().clip(-32768, 32767).astype("<i2")


def places(reports):
    return [
        (round(each.range_m, 1), round(max(each.targets, key=lambda one: one.snr_db).azimuth_deg)) for each in reports
    ]


def front_end(tmp_path, **values):
    """Of the capture that `resolved` last wrote: its echoes, and what was found on the way."""
    recording = open_recording(tmp_path / "a.bin")
    steps = FrontEnd(recording.array, recording.sweep.suited(Settings(**values), recording.channels, []))
    return [each for block in recording.blocks() for each in steps.push(block)], steps.findings


def test_an_echo_has_two_observations_and_its_measured_noise(resolved, tmp_path):
    resolved(QUICK, QUICK.words([MOVER], frames=30))
    found = front_end(tmp_path)[0]
    rows = [np.abs(each.samples[0]).sum(axis=(0, 2)).argmax() for each in found]
    assert {each.samples.shape[1] for each in found} == {2}
    assert np.mean([each.noise_power[0, row] for each, row in zip(found, rows, strict=True)]) == pytest.approx(
        100, rel=0.08
    )
    second = [np.linalg.svd(each.samples[0, :, row])[1][1] ** 2 for each, row in zip(found, rows, strict=True)]
    assert np.mean(second) <= 7 * 100 * (1 + 3 / np.sqrt(7 * 30))


def test_reports_have_times_and_dwell_s_counts_frames(resolved):
    words = QUICK.words([MOVER], frames=6)
    assert [each.time_ns for each in resolved(QUICK, words)] == [5_000_000 * frame for frame in range(6)]
    assert resolved(QUICK, words, dwell_s=0.015) == resolved(QUICK, words, frames_per_dwell=3)
    with pytest.warns(UserWarning, match="lasts 0.01 s"):
        assert [each.pulses for each in resolved(QUICK, words, dwell_s=0.011)] == [32] * 3


@pytest.mark.parametrize(
    "setting", [{"replica": [1, 1, -1]}, {"band_hz": (-100, 100)}, {"interference_cells": [3]}], ids=str
)
def test_a_setting_that_cannot_apply_to_chirps_is_refused(resolved, setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} does not apply to raw FMCW chirps"):
        resolved(QUICK, QUICK.words([MOVER]), **setting)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"method": "classic"}, {"method": "grid"}, {"coherent": True}, {"memory": 64}, {"self_calibrate": True}],
    ids=str,
)
def test_other_settings_combine_with_chirps(resolved, settings):
    reports = resolved(
        QUICK, QUICK.words([each._replace(amplitude=10) for each in (WALL, MOVER)], frames=3), **settings
    )
    strongest = [max(each.targets, key=lambda one: one.snr_db).azimuth_deg for each in reports]
    assert strongest == pytest.approx([20, -30] * 3, abs=2)


def test_a_sweep_crosses_the_wire_and_reports_do_not_depend_on_the_cuts(resolved, tmp_path):
    sweep = Sweep(loops=50)  # whose samples do not fill their pulses
    wanted = resolved(sweep, sweep.words([WALL, MOVER], frames=2))
    recording = open_recording(tmp_path / "a.bin")
    chain = Chain(recording.array, Settings(alpha=1e-3))
    pieces = (piece(block, start, start + 7) for block in recording.blocks() for start in (0, 7, 14))
    tables = chain.run(decode_pulse(encode_pulse(each))[0] for each in pieces)
    assert [report for table in tables for report in table if report.count] == wanted


@pytest.mark.parametrize(
    ("amplitude", "share", "length"),
    [(100, 0.5, 8), (1000, 0.03, 8), (20_000, 1, 6), (60_000, 0.3, 8), (3000, 0.3, 30)],
)
def test_another_radar_s_bursts_are_filled_in_and_counted(resolved, tmp_path, amplitude, share, length):
    cube = QUICK.chirps([WALL, MOVER, Reflector(6.8, -1, 5, 0, 3)], frames=3)
    spoilt = with_bursts(cube, amplitude, share, length=length)
    assert [range_m for range_m, _ in places(resolved(QUICK, clipped_words(spoilt)))] == [2.1, 5.2, 6.8] * 3
    hit = (spoilt != cube).any(axis=(3, 4)).sum()
    assert 0.5 * hit <= front_end(tmp_path)[1].counters["chirps_blanked"] <= 1.1 * hit


def test_clean_chirps_are_left_as_they_are(resolved, tmp_path):
    sweep = Sweep(samples=128, rate_ksps=3200)
    resolved(sweep, np.concatenate([sweep.words(crowd(sweep, 12, seed), seed=seed) for seed in range(20)]))
    findings = front_end(tmp_path)[1]
    assert (findings.notes, findings.counters["chirps_blanked"]) == ([], 0)


@pytest.mark.parametrize("ratio_db", [-25, -35, -50])
def test_an_image_is_learned_and_taken_out(resolved, tmp_path, ratio_db):
    cube, ratios = QUICK.chirps([WALL, MOVER], frames=3), 10 ** (ratio_db / 20) * np.array([[1], [0.7j], [-0.9], [0.5]])
    assert places(resolved(QUICK, clipped_words(cube + ratios * cube.conj()))) == [(2.1, 20), (5.2, -30)] * 3
    assert front_end(tmp_path)[1].status["image"]["ratio_db"] == pytest.approx(ratio_db, abs=0.5)


def test_a_target_at_the_image_s_place_and_well_above_it_is_kept(resolved):
    there = Reflector(QUICK.samples * QUICK.bin_m - WALL.range_m, 0, -20, 0, 200)
    cube = QUICK.chirps([WALL, MOVER._replace(speed_mps=3, amplitude=1000), there])
    assert places(resolved(QUICK, clipped_words(cube + 0.005 * cube.conj()))) == [(2.1, 20), (5.2, -30), (5.9, -20)]


@pytest.mark.parametrize(("amplitude", "other"), [(36_000, 100), (30_000, 10_000), (50_000, 30_000)])
def test_a_saturated_converter_is_flagged_and_makes_no_ghosts(resolved, amplitude, other):
    cube = QUICK.chirps([WALL._replace(amplitude=amplitude), MOVER._replace(amplitude=other)], frames=2)
    reports = resolved(QUICK, clipped_words(cube))
    assert (
        places(
            each for each in reports if "interference" not in each.flags or each.range_m == pytest.approx(5.2, abs=0.1)
        )
        == [(2.1, 20), (5.2, -30)] * 2
    )
    assert all("clipping" in each.flags for each in reports)


def test_harmonics_are_flagged_and_start_no_track(resolved):
    cube = QUICK.chirps([WALL], frames=6)
    reports = resolved(QUICK, clipped_words(cube + 1e-6 * cube.real**2 - 1e-9 * (cube.real**3 + 1j * cube.imag**3)))
    assert len(reports) > 6
    assert [round(each.range_m, 1) for each in reports if "interference" not in each.flags] == [2.1] * 6
    assert len({target.track for each in reports for target in each.targets} - {None}) == 1


@pytest.mark.parametrize(("forward_mps", "right_mps"), [(0, 0), (1, 0), (12, 0), (12, 2), (-4, 0), (30, 0), (0, 3)])
def test_remove_static_on_a_moving_board(resolved, tmp_path, forward_mps, right_mps):
    sweep, mover = Sweep(samples=128, rate_ksps=3200, frame_ms=4), Reflector(13.5, 3 - forward_mps, 5, 0, 30)
    cube = sweep.chirps([*roadside(forward_mps, 12, 11, right_mps, 12), mover], frames=2)
    words = clipped_words(cube * (1 + 0.07 * gaussian(np.random.default_rng(0), 2, 4, 1)))
    assert len(resolved(sweep, words)) == 2 * 13
    assert [each.range_m for each in resolved(sweep, words, remove_static=True)] == pytest.approx([13.5] * 2, abs=0.2)
    told = front_end(tmp_path, remove_static=True)[1].status["platform"]
    assert (told["forward_mps"], told["right_mps"]) == pytest.approx((forward_mps, right_mps), abs=0.3)


def test_a_standing_board_keeps_a_crowd_of_movers(resolved):
    sweep, rng = Sweep(samples=128, rate_ksps=3200), np.random.default_rng(0)
    ranges_m = np.linspace(2, 14, 10)
    frames = [
        [Reflector(at, rng.choice([-1, 1]) * rng.uniform(0.5, 7), rng.uniform(-50, 50)) for at in ranges_m]
        for _ in range(20)
    ]
    words = np.concatenate([sweep.words(each, seed=seed) for seed, each in enumerate(frames)])
    assert len(resolved(sweep, words, remove_static=True)) == 200
