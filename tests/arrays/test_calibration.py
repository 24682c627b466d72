from dataclasses import replace

import numpy as np
import pytest
from calibration_cases import ti_lab_counts
from made_up_files import command
from trials import gaussian

import subbeam
from subbeam import Array

LINE_4, LINE_8 = Array.named("elan-4l"), Array.named("elan-8l")
ANGLES_RAD = 2 * np.pi * np.arange(5) / 5
CIRCLE = Array(0.35 * np.column_stack([np.cos(ANGLES_RAD), np.sin(ANGLES_RAD)]))


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def echo(array, azimuth_deg, elevation_deg=0.0, pulses=20, snr_db=40, seed=0):
    rng, azimuth, elevation = np.random.default_rng(seed), np.radians(azimuth_deg), np.radians(elevation_deg)
    response = array.steering(np.sin(azimuth) * np.cos(elevation), np.sin(elevation))
    noise = gaussian(rng, pulses, array.channels) * np.sqrt(1 if array.noise_powers is None else array.noise_powers)
    return gaussian(rng, pulses, 1) * response * 10 ** (snr_db / 20) + noise


def calibrate(true, assumed, azimuths_deg, elevations_deg=None, **scene):
    elevations_deg = elevations_deg or [0] * len(azimuths_deg)
    for index, direction in enumerate(zip(azimuths_deg, elevations_deg, strict=True)):
        np.savez(f"{index}.npz", snapshots=echo(true, *direction, seed=index, **scene), positions=assumed.positions)
    result = command(
        "calibrate",
        *(f"{index}.npz" for index in range(len(azimuths_deg))),
        "--azimuth-deg=" + ",".join(map(str, azimuths_deg)),
        "--elevation-deg=" + ",".join(map(str, elevations_deg)),
    )
    assert result.exit_code == 0, result.output
    return subbeam.load_array("calibrated.toml"), result


def azimuth(samples, array):
    (target,) = subbeam.resolve(samples, array, alpha=1e-3)[0].targets
    return target.azimuth_deg


def test_a_phase_slope_hides_from_the_misfit_and_is_mended_by_one_known_source():
    true = replace(LINE_4, gains=np.exp(1j * np.radians(40) * np.arange(4)))
    before = subbeam.resolve(echo(true, 20, snr_db=80), LINE_4)[0]
    assert before.misfit_db < -70
    assert abs(before.targets[0].azimuth_deg - 20) > 10
    array, result = calibrate(true, LINE_4, [-10], snr_db=80)
    assert azimuth(echo(true, 20, snr_db=80), array) == pytest.approx(20, abs=0.05)
    assert "misfit before" in result.stdout
    assert array.accuracy_db is None


def test_gains_noise_and_a_dead_channel_are_found():
    rng = np.random.default_rng(1)
    gains, noise_powers = np.exp(0.2 * rng.normal(size=8) + 2j * rng.normal(size=8)), np.geomspace(0.4, 2.5, 8)
    true = replace(LINE_8, gains=gains, noise_powers=noise_powers, dead_channels=[5])
    array, result = calibrate(true, LINE_8, [-30, 0, 40], pulses=1000)
    live = np.arange(8) != 5
    assert (array.dead_channels, array.coupling) == ((5,), None)
    assert (array.gains / gains)[live] == pytest.approx(array.gains[0] / gains[0], rel=0.01)
    assert (array.noise_powers / noise_powers)[live] == pytest.approx(1 / noise_powers[live].mean(), rel=0.1)
    assert array.accuracy_db < -50
    assert "Warning" not in result.stderr


@pytest.mark.parametrize(("directions", "reach", "left_db"), [(6, 1, -45), (16, 7, -40)])
def test_coupling_is_fitted_where_the_directions_suffice(directions, reach, left_db):
    rng, apart = np.random.default_rng(2), np.abs(np.arange(8)[:, None] - np.arange(8))
    coupling = np.eye(8) + 0.2 * gaussian(rng, 8, 8) * ((apart > 0) & (apart <= reach)) / np.maximum(apart, 1)
    true = replace(LINE_8, coupling=coupling, gains=np.exp(0.5 * gaussian(rng, 8)))
    array, _ = calibrate(true, LINE_8, np.linspace(-65, 65, directions).tolist(), snr_db=60)
    report = subbeam.resolve(echo(true, 23, snr_db=70), array, max_targets=1)[0]
    assert report.misfit_db < left_db
    assert report.targets[0].azimuth_deg == pytest.approx(23, abs=0.1)


def test_the_other_sign_is_noticed_from_two_directions():
    true = replace(LINE_8, phase_sign=1, gains=np.exp(0.5 * gaussian(np.random.default_rng(3), 8)))
    array, result = calibrate(true, LINE_8, [-10, 25])
    assert "mirrored" in result.stderr
    assert azimuth(echo(true, 40), array) == pytest.approx(40, abs=0.2)


def test_a_wrong_channel_order_is_named():
    true = Array(CIRCLE.positions[[2, 3, 0, 1, 4]], gains=np.exp(0.3 * gaussian(np.random.default_rng(4), 5)))
    _, result = calibrate(true, CIRCLE, [-50, 10, 60], [10, -40, 30])
    assert "channel_order = [2, 3, 0, 1, 4]" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [([], "--azimuth-deg"), (["--azimuth-deg", "1,2"], "2 values for 1 files"), (["--u", "30"], "-1 to 1"),
     (["--u", "0", "--azimuth-deg", "0"], "not both"), (["--u", "0", "--cell", "3"], "no cell 3"),
     (["--u", "0", "-o", "one.npz"], ".toml"), (["--u", "0", "-o", "mine.toml"], "exists already")],
)  # fmt: skip
def test_bad_input_is_refused_and_nothing_is_overwritten(arguments, words, tmp_path):
    np.savez("one.npz", snapshots=echo(LINE_4, 0), positions=LINE_4.positions)
    (tmp_path / "mine.toml").write_text("mine")
    result = command("calibrate", "one.npz", *arguments)
    assert result.exit_code == 2
    assert words in result.stderr
    assert (tmp_path / "mine.toml").read_text() == "mine"


@pytest.mark.parametrize("sweep", ["1ghz", "4ghz"])
def test_three_real_singles_calibrate_the_others(real_data, sweep):
    for name in ("m10", "p10", "p30", "p50"):
        stored = dict(np.load(real_data / "ti-lab" / f"{sweep}_single_{name}.npz"))
        np.savez(name, **{**stored, "snapshots": stored["snapshots"] / stored["calibration"]})
    truth_deg = {"m10": -10, "p10": 10, "p30": 30, "p50": 50}
    for held_out, angle_deg in truth_deg.items():
        others = [f"{name}.npz" for name in truth_deg if name != held_out]
        assert command("calibrate", *others, "--overwrite").exit_code == 0
        (target,) = subbeam.resolve_file(f"{held_out}.npz", "calibrated.toml")[0].targets
        assert target.azimuth_deg == pytest.approx(angle_deg, abs=3)


def _unnamed_sources(true, assumed, places):
    for index, place in enumerate(places):
        np.savez(f"{index}.npz", snapshots=echo(true, *place, seed=index, snr_db=25), positions=assumed.positions)
    return [f"{index}.npz" for index in range(len(places))]


@pytest.mark.parametrize("array", [LINE_8, CIRCLE, Array.named("elan-25")], ids=["line", "ring", "plane"])
@pytest.mark.parametrize("seed", range(3))
def test_one_known_direction_is_enough_for_phases_that_are_wholly_unknown(array, seed):
    rng = np.random.default_rng(seed)
    true = replace(array, gains=np.exp(2j * np.pi * rng.random(array.channels)) * rng.uniform(0.7, 1.3, array.channels))
    places = [(20, 0), *(rng.uniform(-55, 55, (7, 2)) * [1, not array.is_line])]
    result = command("calibrate", *_unnamed_sources(true, array, places), "--azimuth-deg=20" + ",?" * 7)
    assert result.exit_code == 0, result.output
    assert azimuth(echo(true, -33, snr_db=20), subbeam.load_array("calibrated.toml")) == pytest.approx(-33, abs=2)


def test_with_no_direction_it_says_what_it_cannot_see():
    rng, places = np.random.default_rng(0), [(-40,), (-10,), (15,), (45,)]
    for phases_rad, words in ((0.2, "stays as the array has it"), (3, "shifted by an unknown amount")):
        true = replace(LINE_8, gains=np.exp(1j * phases_rad * rng.normal(size=8)))
        result = command("calibrate", *_unnamed_sources(true, LINE_8, places), "--overwrite")
        assert words in result.output
        assert subbeam.resolve(echo(true, 5), subbeam.load_array("calibrated.toml"), alpha=1e-3)[0].misfit_db < -30


def test_with_no_direction_one_source_is_not_enough():
    result = command("calibrate", *_unnamed_sources(LINE_8, LINE_8, [(10,), (10,), (10,)]))
    assert result.exit_code != 0
    assert "three or more different directions" in result.output


def test_the_lab_recordings_need_neither_factors_nor_angles(real_data):
    def calibrated(recordings, array):
        for index, samples in enumerate(recordings):
            np.savez(f"{index}.npz", snapshots=samples, positions=array.positions)
        assert command("calibrate", *(f"{index}.npz" for index in range(len(recordings)))).exit_code == 0
        return subbeam.load_array("calibrated.toml")

    assert ti_lab_counts(real_data, calibrated) >= 15  # as many as with the lab's own factors


@pytest.mark.parametrize(("second_db", "pulses", "is_told"), [(30, 200, True), (-99, 200, False), (-99, 5, False)])
def test_a_second_source_in_a_known_direction_s_recording_is_told(second_db, pulses, is_told):
    samples = echo(LINE_8, 10, pulses=pulses) + echo(LINE_8, 20, pulses=pulses, snr_db=second_db, seed=1)
    np.save("both.npy", samples)
    result = command("calibrate", "both.npy", "--azimuth-deg=10", "--array=elan-8l")
    assert result.exit_code == 0
    assert ("second source" in result.stderr) == is_told
