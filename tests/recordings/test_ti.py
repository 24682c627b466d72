import json
import subprocess
import sys

import numpy as np
import pytest
from made_up_files import LIGHT_MPS, TI_HZ, chirps, printed_reports, ti_cfg, ti_words

from subbeam import InputError
from subbeam.arrays.array_file import load_array
from subbeam.batch.pieces import resolve_file
from subbeam.core.read_options import TI_LAYOUTS, ReadOptions
from subbeam.frontend.fmcw.step import echo_blocks
from subbeam.recordings.opening import open_recording
from subbeam.recordings.ti.config import read_config
from subbeam.recordings.ti.layouts import decode

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BIN_MPS = LIGHT_MPS / TI_HZ / (2 * 64 * 2 * 100e-6)


@pytest.fixture
def resolved(tmp_path):
    """Resolves a capture, and gives its occupied reports. A small alpha keeps chance ghosts out of the tests."""

    def resolve(words, cfg=None, **options):
        words.tofile(tmp_path / "a.bin")
        reports = resolve_file(tmp_path / "a.bin", cfg=ti_cfg(tmp_path / "b.cfg", **cfg or {}), alpha=1e-3, **options)
        return sorted((report for report in reports if report.count), key=lambda each: (each.first_pulse, each.cell))

    return resolve


def degrees(reports):
    return [target.azimuth_deg for report in reports for target in report.targets]


def test_words_are_signed(tmp_path):
    config = read_config(ti_cfg(tmp_path / "a.cfg", masks=[1], loops=1, samples=4, receivers=1))
    words = np.frombuffer(bytes.fromhex("ffff0200fdff0400") * 2, "<i2")
    assert decode(words, config, "dca1000-2lane", False)[0, :2, 0].tolist() == [-1 - 3j, 2 + 4j]


@pytest.mark.parametrize("swap", [0, 1])
@pytest.mark.parametrize("layout", TI_LAYOUTS)
def test_each_layout_is_recognised_with_i_or_q_first(resolved, layout, swap):
    cfg = {"swap": swap, "interleaved": layout in ("dca1000-4lane", "chip-memory")}
    (report,) = resolved(ti_words(chirps([(10, 0, 20, 300)]), layout, swap), cfg)
    assert (report.cell, report.range_m) == (10, pytest.approx(1.0, abs=1e-3))
    assert degrees([report]) == pytest.approx([20], abs=0.05)


def test_swapped_parts_get_a_hint(resolved):
    with pytest.warns(UserWarning, match="give --iq-order qi"):
        resolved(ti_words(chirps([(10, 0, 20, 300)]), swap=True))


@pytest.mark.parametrize("doppler_bin", [16, -16, 5.4, -30.5])
def test_motion_between_transmitters_is_corrected(resolved, doppler_bin):
    (report,) = resolved(ti_words(chirps([(20.3, doppler_bin, 20, 300)])))
    assert degrees([report]) == pytest.approx([20], abs=0.05)
    assert report.velocity_mps == pytest.approx(doppler_bin * BIN_MPS, abs=0.01 * BIN_MPS)


@pytest.mark.parametrize("loops", [1, 4, 16, 64])
@pytest.mark.parametrize("noise", [0, 1, 100])
def test_one_reflector_is_one_target(resolved, loops, noise):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        echo = (
            rng.uniform(4, 60),
            rng.uniform(-0.4, 0.4) * loops * (loops > 1) * (seed % 2),
            rng.uniform(-50, 50),
            5000,
        )
        cube = chirps([echo], loops=loops, noise=noise, seed=seed)
        assert degrees(resolved(ti_words(cube), {"loops": loops})) == pytest.approx([echo[2]], abs=0.3)


@pytest.mark.parametrize("loops", [1, 16])
@pytest.mark.parametrize(("range_bin", "doppler_bin"), [(10, 0), (10, 4), (41.9, 2.04)])
def test_rounding_without_noise_makes_no_echoes(resolved, loops, range_bin, doppler_bin):
    cube = chirps([(range_bin, doppler_bin * (loops > 1), 20, 20)], loops=loops, noise=0)
    assert [(each.cell, each.count) for each in resolved(ti_words(cube), {"loops": loops})] == [(round(range_bin), 1)]


def test_neighbours_in_range_and_doppler_do_not_leak_into_each_other(resolved):
    echoes = [(20.3, 0, -30, 3000), (24.6, 0, 10, 300), (20.3, 4.5, 40, 200), (40, -9, 0, 100), (40, -9, 9, 100j)]
    reports = resolved(ti_words(chirps(echoes)))
    assert degrees(reports) == pytest.approx([-30, 10, 0, 9, 40], abs=0.2)
    limited = resolved(ti_words(chirps(echoes)), min_range_m=2.2, max_range_m=3)
    assert [report.targets[0].u for report in limited] == [reports[1].targets[0].u]


def test_an_echo_under_the_noise_is_found_and_noise_alone_is_not(resolved):
    assert degrees(resolved(ti_words(chirps([(30, 7, 15, 10)], noise=100)))) == pytest.approx([15], abs=2)
    assert resolved(ti_words(chirps([], frames=20, noise=100))) == []


def test_frames_are_dwells_and_a_cut_frame_is_told(resolved):
    words = ti_words(chirps([(10, 3, 20, 300)], frames=4))[:-100]
    with pytest.warns(UserWarning, match="into frame 3"):
        assert [(each.first_pulse, each.pulses, each.flags) for each in resolved(words)] == [
            (pulse, 20, []) for pulse in (0, 20, 40)
        ]
    assert [report.pulses for report in resolved(words, frames_per_dwell=2)] == [40, 20]


@pytest.mark.parametrize("masks", [(1, 4, 2), (1, 2, 4)])
def test_the_slots_follow_the_cfg(resolved, masks):
    first_column = {1: (0, 0), 2: (2, 1), 4: (4, 0)}
    positions = [(-(first_column[mask][0] + rx) / 2, first_column[mask][1] / 2) for mask in masks for rx in range(4)]
    words = ti_words(chirps([(10, 9, (0.3, -0.2), 300)], positions=positions))
    for board in (None, "IWR1843BOOST"):
        ((target,),) = [report.targets for report in resolved(words, {"masks": masks}, array=board)]
        assert (target.u, target.v) == pytest.approx((0.3, -0.2), abs=2e-3)


def test_narrow_real_and_offset_words(resolved):
    cube = chirps([(10, 2, 20, 300)])
    for words, adc in [
        (ti_words(cube) & 0xFFF, "0 1"),
        (ti_words(cube) ^ -0x8000, "2 1"),
        (np.round(cube.real).astype("<i2"), "2 0"),
    ]:
        assert degrees(resolved(words, {"adc": adc})) == pytest.approx([20], abs=0.05)


def test_chirps_in_an_array_file(tmp_path):
    np.save(tmp_path / "a.npy", chirps([(10, 16, 20, 300)], frames=2).reshape(-1, 4, 64))
    reports = printed_reports(
        tmp_path / "a.npy", ti_cfg(tmp_path / "a.cfg"), "--axes=chirp,channel,sample", "--alpha=1e-3"
    )
    assert [target["azimuth_deg"] for each in reports for target in each["targets"]] == pytest.approx(
        [20] * 2, abs=0.05
    )


def test_a_board_matches_the_geometry_lines_of_its_cfg(tmp_path):
    lines = "antGeometry0 0 0 -1 -1 -2 -2 -3 -3 -2 -2 -3 -3\nantGeometry1 0 -1 -1 0 0 -1 -1 0 -2 -3 -3 -2\nantPhaseRot"
    ti_cfg(tmp_path / "a.cfg", masks=(1, 2, 4), loops=1, more=lines + " 1 -1 -1 1" * 3)
    (tmp_path / "a.bin").write_bytes(bytes(12 * 64 * 4))
    stated, named = open_recording(tmp_path / "a.bin").array, load_array("IWR6843ISK-ODS")
    np.testing.assert_allclose(stated.steering(0.3, 0.1), named.at_frequency(TI_HZ).steering(0.3, 0.1))


@pytest.mark.parametrize(
    ("cfg", "message"),
    [
        ({"loops": 128}, "cut off"),
        ({"masks": (1, 3)}, "take turns"),
        ({"more": "lvdsStreamCfg -1 1 1 0"}, "more than ADC samples"),
        ({"more": "frameCfg 0 5 16 0 50 1 0"}, "line 8.*chirp 2"),
        ({"samples": 60000, "loops": 60000}, "limit"),
    ],
)
def test_refusals(resolved, cfg, message):
    with pytest.raises(InputError, match=message):
        resolved(ti_words(chirps([])), cfg)


def test_the_real_pair_in_one_command(real_data):
    raw = real_data / "ti-lab" / "raw"
    corrections = f"{raw}/CorrectionCoefficients_colours.mat:CorCoef_Yellow"
    reports = printed_reports(raw / "1030_1GHz.raw", "--cfg", raw / "1ghz.cfg", "--corrections", corrections)
    (near,) = [report for report in reports if abs(report["range_m"] - 2.05) < 0.6]
    assert near["range_m"] == pytest.approx(2.05, abs=0.05)
    assert [target["azimuth_deg"] for target in near["targets"]] == pytest.approx([10, 30], abs=3)


@pytest.mark.parametrize(("cfg", "ending"), [("1ghz", "_1GHz"), ("4ghz", "")])
def test_the_ghosts_of_an_uncalibrated_board_are_flagged(real_data, cfg, ending):
    raw = real_data / "ti-lab" / "raw"
    for truth in (-10, 10, 30, 50):
        reports = resolve_file(raw / f"{truth}{ending}.raw", cfg=raw / f"{cfg}.cfg", min_range_m=1.9, max_range_m=2.15)
        assert all(report.count < 2 or "poor_fit" in report.flags for report in reports), truth


@pytest.mark.parametrize(("cfg", "ending"), [("1ghz", "_1GHz"), ("4ghz", "")])
def test_the_board_s_pitch_against_real_reflectors(real_data, cfg, ending):
    raw = real_data / "ti-lab" / "raw"
    for truth in (-10, 10, 30, 50):
        reports = resolve_file(raw / f"{truth}{ending}.raw", cfg=raw / f"{cfg}.cfg", min_range_m=1.9, max_range_m=2.15)
        strongest = max((target for report in reports for target in report.targets), key=lambda each: each.snr_db)
        assert strongest.azimuth_deg == pytest.approx(truth, abs=3)


def test_the_real_cfg_and_the_real_chirps(real_data):
    config = read_config(real_data / "samples" / "xWR1843_profile_3D.cfg")
    assert (config.transmitters, config.loops * config.channels * config.samples * 4) == ((0, 2, 1), 98_304)
    options = ReadOptions(signed_bits=16, axes="chirp,channel,sample")
    recording = open_recording(real_data / "samples" / "doppler_example_1.npy", options)
    (block,) = echo_blocks(recording.blocks(), load_array("elan-8l"), recording.dwell, [])
    assert np.abs(block.samples[:, 58:63]).sum(axis=(0, 2)).argmax() == 2


@pytest.mark.slow
def test_run_gives_the_reports_of_resolve(tmp_path):
    frames = [chirps([(10 + 0.3 * frame, frame, 20, 300), (30, 0, -5, 100)], loops=16, noise=0) for frame in range(4)]
    ti_words(np.concatenate(frames)).tofile(tmp_path / "a.bin")
    ti_cfg(tmp_path / "a.cfg", loops=16)
    run = [sys.executable, "-m", "subbeam", "run", tmp_path / "a.bin", "--json", "--reports=tcp://127.0.0.1:*"]
    live = [{**json.loads(line), "sequence": None} for line in subprocess.check_output(run).splitlines()]
    assert [report["count"] for report in live] == [1] * 8
    assert live == printed_reports(tmp_path / "a.bin")
