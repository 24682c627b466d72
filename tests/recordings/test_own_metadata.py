"""What describes the samples must come from the samples' own group, capture or member."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
from made_up_files import LIGHT_MPS, LINE, PAIR_U, pair, spatial_line, write_sigmf
from made_up_ring import RING

import subbeam
from subbeam.arrays.directions import angles_deg, bearings_deg
from subbeam.core.blocks import PulseBlock
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.npz_writer import save_recording
from subbeam.recordings.opening import open_recording
from subbeam.recordings.sigmf.writing import SigmfWriter

GEOMETRY = "spatial:element_geometry"


def opened(path, **options):
    return open_recording(path, ReadOptions(**options))


@pytest.mark.parametrize("where", ["{}/{}", "{}/meta/{}", "{}@{}", "{}/iq@{}"])
def test_each_run_has_its_own_description(tmp_path, where):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["setup/positions_m"], file.attrs["pulse_rate_hz"] = LINE, 5.0
        for run, values in {"a": (1e9, 10.0), "b": (2e9, 20.0), "c": ()}.items():
            file[f"{run}/iq"] = pair()
            for name, value in zip(("frequency_hz", "pulse_rate_hz"), values, strict=False):
                node, is_attribute, _ = where.format(run, name).partition("@")
                (file[node].attrs if is_attribute else file)[name if is_attribute else node] = value
        file["b/positions_mm"] = 100 * LINE
    first, second = (opened(tmp_path / "a.h5", variable=f"{run}/iq") for run in "ab")
    assert (first.frequency_hz, first.pulse_rate_hz, second.frequency_hz, second.pulse_rate_hz) == (1e9, 10, 2e9, 20)
    np.testing.assert_allclose(first.array.positions[:, 0], LINE * 1e9 / LIGHT_MPS)
    np.testing.assert_allclose(second.array.positions[:, 0], LINE * 2e8 / LIGHT_MPS)
    with pytest.raises(subbeam.InputError, match="needs a frequency"):
        opened(tmp_path / "a.h5", variable="c/iq")
    assert opened(tmp_path / "a.h5", variable="c/iq", frequency_hz=1e9).pulse_rate_hz == 5


def test_two_frequencies_that_are_equally_near_are_refused(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"iq": pair(), "tx": {"frequency_hz": 1e9}, "rx": {"frequency_hz": 2e9}})
    with pytest.raises(subbeam.InputError, match=r"both tx\.frequency_hz and rx\.frequency_hz"):
        opened(tmp_path / "a.mat", array="elan-8l")


@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.mat"])
def test_a_unit_beside_the_positions(tmp_path, name):
    def saved(unit):
        values = {"iq": pair(), "positions": 1000 * LINE, "frequency_hz": LIGHT_MPS}
        if name == "a.h5":
            with h5py.File(tmp_path / name, "w") as file:
                file.update(values)
                file["positions"].attrs["units"], file["iq"].attrs["units"] = unit, "V"
        else:
            values["position_units"] = unit
            np.savez(tmp_path / name, **values) if name == "a.npz" else scipy.io.savemat(tmp_path / name, values)
        return tmp_path / name

    np.testing.assert_allclose(opened(saved("mm")).array.positions[:, 0], LINE)
    with pytest.raises(subbeam.InputError, match="yards"):
        opened(saved("yards"))


@pytest.mark.parametrize(
    ("title", "aperture"),
    [
        *((title, 1.5) for title in ("x (lambda/2)", "x_half_wavelengths", "x [0.5 \u03bb]", "x (half-wavelengths)")),
        *(
            (title, 3)
            for title in ("x/lambda", "x (in wavelengths)", "x1_wl", "x_length_wl", "east_lambda", "x offset [\u03bb]")
        ),
        *((title, None) for title in ("x (lambda/4)", "x_lambda/20", "x (2*lambda)", "x_quarter_wavelengths")),
        *((title, None) for title in ("x (yd)", "x_in_rods", "x (10 mm)", "x (guided wavelengths)", "x 10.5 lambda")),
    ],
)
def test_an_unknown_unit_is_never_wavelengths(tmp_path, title, aperture):
    (tmp_path / "a.csv").write_text(f"{title}\n0\n1\n2\n3\n", "utf-8")
    if aperture is None:
        with pytest.raises(subbeam.InputError, match="unit"):
            subbeam.load_array(tmp_path / "a.csv", units="wavelengths", frequency_hz=1e9)
    else:
        assert np.ptp(subbeam.load_array(tmp_path / "a.csv").positions) == aperture


@pytest.mark.parametrize(("name", "encoding"), [("\u6027\u80fd", "cp932"), ("\u529f", "cp950")])
def test_a_character_that_ends_like_a_backslash(tmp_path, name, encoding):
    (tmp_path / "a.toml").write_text(f'name = "{name}"\npositions = [0, 0.5, 1]', encoding)
    assert subbeam.load_array(tmp_path / "a.toml").channels == 3
    (tmp_path / "a.toml").write_text(f'name = "{name}"\npositions = [0, 0.5', encoding)
    with pytest.raises(subbeam.InputError, match="encoding"):
        subbeam.load_array(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.csv", "x_m\n" + "1\n" * 200_000), ("a.csv", "1," * 200_000), ("a.toml", "positions = [" + "1," * 200_000)],
    ids=["rows", "columns", "toml"],
)
def test_far_too_many_positions_are_refused_unread(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(subbeam.InputError, match=r"far more .* 4,096"):
        subbeam.load_array(tmp_path / name)


def collection(folder, captures, late=0):
    """The last four members lack the first `late` samples."""
    samples = pair(60)
    for channel in range(8):
        own = samples[late if channel > 3 else 0 :, channel]
        listed = [{"core:sample_start": 0, "core:frequency": 1e9, **captures[channel > 3]}]
        write_sigmf(folder / f"ch{channel}", own.copy(), "cf32_le", 1, listed, core__sample_rate=1e3)
    content = {"core:streams": [{"name": f"ch{channel}"} for channel in range(8)], GEOMETRY: spatial_line(1e9)}
    (folder / "all.sigmf-collection").write_text(json.dumps({"collection": content}))
    return folder / "all.sigmf-collection"


def started(*seconds):
    return [{"core:datetime": f"2026-01-01T00:00:{each:07.4f}Z"} for each in seconds]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_members_are_lined_up_by_their_start_times(tmp_path):
    (report,) = subbeam.resolve_file(collection(tmp_path, started(1, 1.007), late=7), dwell=53, max_targets=2)
    assert (report.first_pulse, report.time_ns % 10**9) == (7, 7 * 10**6)
    np.testing.assert_allclose([target.u for target in report.targets], PAIR_U, atol=0.005)


@pytest.mark.parametrize(
    ("captures", "key"),
    [
        (started(1, 1.0035), "core:datetime"),
        ([{}, {"core:frequency": 1.0001e9}], "core:frequency"),
        ([{}, {"spatial:aperture_rotation": 180}], "spatial:aperture_rotation"),
        ([{"spatial:aperture_rotation": 90}] * 2, "spatial:aperture_rotation"),
        ([{"spatial:aperture_azimuth": 10}, {"spatial:aperture_azimuth": 20}], "spatial:aperture_azimuth"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(tmp_path, captures, key):
    with pytest.raises(subbeam.InputError, match=key):
        opened(collection(tmp_path, captures))


def test_each_frequency_has_its_own_geometry(tmp_path):
    captures = [
        {"core:sample_start": start, "core:frequency": hz, GEOMETRY: spatial_line(hz)}
        for start, hz in [(0, 1e9), (20, 2e9)]
    ]
    path = write_sigmf(tmp_path / "a", pair(), "cf32_le", 8, captures)
    for frequency_hz in (1e9, 2e9):
        np.testing.assert_allclose(opened(path, frequency_hz=frequency_hz).array.positions[:, 0], LINE)


@pytest.mark.parametrize(("roll_deg", "azimuth_deg", "elevation_deg"), [(0, -30, 0), (90, 0, 30), (180, 30, 0)])
def test_the_aperture_is_turned(tmp_path, roll_deg, azimuth_deg, elevation_deg):
    """The source is 30 degrees toward the aperture's own left."""
    points = np.array([[0, 0, 0], [0, 0.5, 0], [0, 0, 0.5], [0, 0.5, 0.5]])
    keys = {"spatial:aperture_rotation": roll_deg, "spatial:aperture_azimuth": 350, "core:frequency": LIGHT_MPS}
    keys[GEOMETRY] = [{"point": point} for point in points.tolist()]
    array = opened(write_sigmf(tmp_path / "a", pair(positions=LINE[:4]), "cf32_le", 4, [keys])).array
    u, v = np.linalg.lstsq(array.positions, points @ [0, 0.5, 0])[0]
    np.testing.assert_allclose(angles_deg(array, u, v), [azimuth_deg, elevation_deg], atol=1e-6)
    assert bearings_deg(array, u, v) == pytest.approx((350 + azimuth_deg) % 360)


@pytest.mark.parametrize("mounting", [{"mount": "level", "heading_deg": 200}, {"heading_deg": 200, "tilt_deg": -20}])
def test_the_mounting_survives_each_writer(tmp_path, mounting):
    array, block = subbeam.Array(RING.positions, frequency_hz=1e9, **mounting), PulseBlock(samples=pair()[:, None, :5])
    save_recording(tmp_path / "b.npz", [block], 40, array)
    writer = SigmfWriter(tmp_path / "a", array)
    writer.write(block)
    writer.close()
    assert opened(tmp_path / "a").array.mounting == opened(tmp_path / "b.npz").array.mounting == array.mounting
    meta = tmp_path / "a.sigmf-meta"
    meta.write_text(meta.read_text().replace("subbeam:array", "other:array"))
    assert opened(meta).array.mounting == pytest.approx(array.mounting)
    np.testing.assert_allclose(opened(meta).array.positions, array.positions, atol=1e-9)
