import runpy

import numpy as np
import pytest
from made_up_files import command, printed_reports
from made_up_ti import Reflector, Sweep, echoes
from running import CHECKOUT

from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.mending import mend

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
