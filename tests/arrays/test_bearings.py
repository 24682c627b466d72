import numpy as np
import pytest
from made_up_files import command
from made_up_ring import RING, arrival, bearing_errors_deg, noise

import subbeam
from subbeam import Array
from subbeam.arrays.directions import angle_columns, angle_slopes, angles_deg, bearings_deg, cosines

SQUARE = np.array([[0, 0], [0.4, 0], [0, 0.4], [0.4, 0.4], [0.2, 0.7]])


def toward(bearing_deg, elevation_deg):
    bearing, elevation = np.radians([bearing_deg, elevation_deg])
    return np.array([np.sin(bearing) * np.cos(elevation), np.cos(bearing) * np.cos(elevation), np.sin(elevation)])


def on_the_horizon(bearings_deg, seed=0):
    rng = np.random.default_rng(seed)
    return noise(rng, len(bearings_deg)) + 10 ** (15 / 20) * noise(rng, len(bearings_deg), 1) * arrival(bearings_deg)


def test_bearings_and_error_bars_all_round_the_horizon():
    truth_deg = np.arange(1440) / 4
    reports = subbeam.resolve(on_the_horizon(truth_deg.repeat(20)), RING, tracks=False)
    errors_deg = bearing_errors_deg(reports, truth_deg)
    errors_deg = errors_deg[np.isfinite(errors_deg)]
    targets = [report.targets[0] for report in reports if report.count == 1]
    assert len(targets) > 0.94 * len(reports)
    assert np.sqrt(np.mean(errors_deg**2)) < 0.6
    assert 0.92 < np.mean(np.abs(errors_deg) < [2 * target.sigma_bearing_deg for target in targets]) < 0.98
    assert all(0 <= target.bearing_deg < 360 for target in targets)


@pytest.mark.parametrize("step_deg", [0.5, 3])
def test_a_source_that_circles_has_one_track(step_deg):
    truth_deg = np.arange(round(500 / step_deg) * 20) * step_deg / 20
    reports = subbeam.resolve(on_the_horizon(truth_deg), RING)
    assert {target.track for report in reports for target in report.targets} - {None} == {1}


@pytest.mark.parametrize("seed", range(8))
def test_three_columns_in_any_plane(seed, tmp_path):
    rng = np.random.default_rng(seed)
    heading_deg, tilt_deg = rng.uniform(0, 360), 90 if seed < 2 else rng.uniform(1, 89)
    axes = np.array([toward(heading_deg + 90, 0), toward(heading_deg, tilt_deg + 90)])
    positions = SQUARE @ axes + rng.normal(size=3)
    np.savetxt(tmp_path / "a.csv", positions, delimiter=",", header="x_wavelengths,y_wavelengths,z_wavelengths")
    subbeam.save_array(subbeam.load_array(tmp_path / "a.csv"), tmp_path / "a.toml")
    bearing_deg, elevation_deg = (heading_deg + rng.uniform(-40, 40)) % 360, rng.uniform(20, 50)
    echo = noise(rng, 20, 1) * np.exp(-2j * np.pi * positions @ toward(bearing_deg, elevation_deg))
    for array in (subbeam.Array(positions), subbeam.load_array(tmp_path / "a.toml")):
        (target,) = subbeam.resolve(echo + 1e-4 * noise(rng, 20), array, max_targets=1)[0].targets
        np.testing.assert_allclose([target.bearing_deg, target.elevation_deg], [bearing_deg, elevation_deg], atol=0.05)


def test_a_volume_is_refused():
    with pytest.raises(subbeam.InputError, match="fill a volume"):
        subbeam.Array([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]])


@pytest.mark.parametrize(
    "text",
    [
        "ring = 5\nradius = 0.35",
        'ring = 5\nradius = "35 cm"\nfrequency_hz = 299792458',
        "frequency_hz = 299792458\n[ring]\ncount = 5\nradius_mm = 350",
        'ring = { count = 5, radius = 0.7 }\nunits = "lambda/2"',
    ],
)
def test_a_ring_by_its_count_and_radius(text, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    array = subbeam.load_array(tmp_path / "a.toml")
    np.testing.assert_allclose(array.positions, RING.positions, atol=1e-12)
    assert array.mount == "level"


@pytest.mark.parametrize("mounting", [{}, {"mount": "level"}, {"tilt_deg": 25}, {"tilt_deg": -70}])
def test_the_slopes_of_the_angles_need_no_array(mounting):
    array, at = subbeam.Array(SQUARE, **mounting), np.array([0.3, -0.5])
    moved = [
        np.radians(angles_deg(array, *(at + step))) - np.radians(angles_deg(array, *at)) for step in 1e-7 * np.eye(2)
    ]
    slopes = angle_slopes(*at, 1e-8 * np.eye(2), *angles_deg(array, *at))
    np.testing.assert_allclose(slopes, np.transpose(moved) / 1e-7, atol=1e-4)


def test_calibration_on_bearings(tmp_path):
    gains, known_deg = np.exp(1j * np.array([0, 0.5, -0.4, 0.9, 0.2])), [10, 130, 250]
    (tmp_path / "ring.toml").write_text("ring = 5\nradius = 0.35\nphase_sign = 1\nheading_deg = 40")
    for bearing_deg in known_deg:
        np.save(tmp_path / f"{bearing_deg}.npy", gains * on_the_horizon(np.full(2000, bearing_deg - 40.0)))
    files = [tmp_path / f"{bearing_deg}.npy" for bearing_deg in known_deg]
    flags = ["--bearing-deg=10,130,250", "--array", tmp_path / "ring.toml", "-o", tmp_path / "out.toml"]
    assert command("calibrate", *files, *flags).exit_code == 0
    array = subbeam.load_array(tmp_path / "out.toml")
    (report,) = subbeam.resolve(gains * on_the_horizon(np.full(500, 300.0)), array, dwell=500, max_targets=1)
    assert report.targets[0].bearing_deg == pytest.approx(340, abs=0.5)
    assert bearings_deg(array, 0, 1) == 40


@pytest.mark.parametrize("direction", ["bearing_deg = 200", "azimuth_deg = 160\nelevation_deg = 20"])
def test_a_scene_places_its_sources_by_the_compass(tmp_path, direction):
    (tmp_path / "ring.toml").write_text("ring = 5\nradius = 0.35\nheading_deg = 40")
    (tmp_path / "scene.toml").write_text(f"snr_db = 30\npulses = 20\n[[targets]]\n{direction}")
    flags = ["--scene", tmp_path / "scene.toml", "--array", tmp_path / "ring.toml", "-o", tmp_path / "a.npz"]
    assert (result := command("simulate", *flags)).exit_code == 0, result.stderr
    (report,) = subbeam.resolve_file(tmp_path / "a.npz", max_targets=1)
    assert report.targets[0].bearing_deg == pytest.approx(200, abs=0.5)


@pytest.mark.parametrize(
    ("positions", "mount"),
    [([0, 0.5, 1], "vertical"), ([[2, 0], [2, 0.5], [2, 1]], "vertical"), ([[1, 2, 0], [1, 2, 0.5], [1, 2, 1]], None)],
)
def test_a_line_on_end_measures_elevation(positions, mount, tmp_path):
    site = {"height_m": 20, "latitude_deg": 54.2, "longitude_deg": -7.9, "altitude_m": 61.5}
    subbeam.save_array(Array(positions, mount=mount, heading_deg=40, **site), tmp_path / "mast.toml")
    array = subbeam.load_array(tmp_path / "mast.toml")
    assert array.mounting.stated() == {"mount": "vertical", "heading_deg": 40} | site
    assert array.positions.tolist() == [[0, 0], [0.5, 0], [1, 0]]
    assert array.sees_elevation
    assert not array.has_bearings
    columns = angle_columns(array, {"u": np.array([0.5])}, np.array([100.0]))
    assert {key: column[0] for key, column in columns.items()} == pytest.approx(
        {"elevation_deg": 30, "z_m": 50, "height_m": 70}, abs=1e-3
    )
    assert cosines(array, 70, 30)[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tilt_deg": 90}, 'mount = "vertical"'),
        ({"mount": "vertical", "tilt_deg": 5}, "cannot apply to a line"),
        ({"mount": "vertical", "positions": [[0, 0], [1, 0], [0, 1]]}, 'mount = "upright"'),
        ({"height_m": 0}, "height_m must be"),
        ({"height_m": float("nan")}, "height_m must be"),
        ({"latitude_deg": 91, "longitude_deg": 0}, "latitude_deg must be"),
        ({"latitude_deg": 0, "longitude_deg": 181}, "longitude_deg must be"),
        ({"latitude_deg": 50}, "both latitude_deg and longitude_deg"),
        ({"altitude_m": "high"}, "altitude_m must be"),
    ],
)
def test_a_place_that_cannot_be_is_refused_by_name(keys, words):
    with pytest.raises(subbeam.InputError, match=words):
        Array(**{"positions": [0, 0.5, 1]} | keys)


def test_steering_objects_to_degrees_but_not_to_grating_lobes():
    array = Array.named("elan-21l")
    assert array.steering(2.3) == pytest.approx(array.steering(0.3))
    for direction in ((30,), ([0, -10],), (0, 45)):
        with pytest.raises(subbeam.InputError, match="looks like degrees"):
            array.steering(*direction)


def test_a_line_that_an_earlier_release_saved_with_a_tilt_still_opens(tmp_path):
    positions = [0.0, 0.5, 1.0, 1.5]
    (typed := tmp_path / "typed.toml").write_text(f"positions = {positions}\ntilt_deg = 10\n")
    (saved := tmp_path / "saved.toml").write_text("version = 1\n" + typed.read_text())
    np.savez(recording := tmp_path / "saved.npz", positions=positions, array_tilt_deg=10.0)
    for path in (saved, recording):
        with pytest.warns(UserWarning, match="left out"):
            assert subbeam.load_array(path).tilt_deg == 0
    with pytest.raises(ValueError, match="cannot apply to a line"):
        subbeam.load_array(typed)
    subbeam.save_array(Array(SQUARE, tilt_deg=10), saved)
    assert subbeam.load_array(saved).tilt_deg == 10
