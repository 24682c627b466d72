import numpy as np
import pytest
import scipy.io
from made_up_files import LIGHT_MPS

import subbeam
from subbeam import Array, InputError
from subbeam.arrays.array_file import load_array, save_array
from subbeam.arrays.channel_values import read_factors
from subbeam.arrays.chosen_array import chosen_array
from subbeam.core.read_options import ReadOptions

POSITIONS = [[0, 0], [0.5, 0.25], [1.5, -1]]
ONE_METRE_HZ = LIGHT_MPS
TABLES = [
    "```csv\nx,y,note\n[mm],[mm],\n0,0,\n500,250,\n1500,(1000),\n```",
    "x_m,y_m\n0,0\n0.5,0.25\n1.5,-1\n",
    "Roof array, 2024\r\n\r\nX (mm);Y (mm)\r\n0;0\r\n;\r\n500,0;250\r\n1500;-1000,0\r\n",
    "channel\ty [cm]\tx [cm]\n3\t\u2212100\t150\n1\t0\t0\n2\t25\t50",
    "# x_wavelengths y_wavelengths\n0 0\n5e-1  0.25\n1.5 -1",
    'sep=,\n"Name","x_m","y_m",\nA,"0","0",\nB,"0,5","0,25",\nC,"1,5","-1",',
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("text", TABLES)
def test_untidy_tables_give_the_clean_result(tmp_path, text, encoding):
    (tmp_path / "a.CSV").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(load_array(tmp_path / "a.CSV", frequency_hz=ONE_METRE_HZ).positions, POSITIONS)


@pytest.mark.parametrize(
    "text",
    [
        "positions = [[0, 0], [0.5, 0.25], [1.5, -1]]",
        "\ufeffPositions = [[0, 0], [500, 250], [1500, -1000]]\r\nUnits = \u201cMM\u201d\r\nFrequency = 299792458",
        "[array]\npositions_m = [[1.5, -1], [0, 0], [0.5, 0.25]]\nfrequency_hz = 299792458\nchannel-order = [1, 2, 0]",
        'positions = "a.csv"\nfrequency_mhz = 299.792458',
    ],
)
def test_array_files_as_people_type_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(TABLES[1])
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    np.testing.assert_allclose(load_array(tmp_path / "a.toml").positions, POSITIONS)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x\n0\n1\n2", "what unit"),
        ("a.csv", "x_m,y_m\n0,\n1,\n", "a number is missing"),
        ("a.csv", "x_m\n0\n1\n2", "needs a frequency"),
        ("a.csv", "x_m,y_m\n0,0\n1,?\n2,1", "line 3, column 2"),
        ("a.csv", "x_m,y_m\n0,0,0\n0,5,1\n", "semicolons"),
        ("a.toml", "positons = [0, 1]", "Did you mean 'positions'"),
        ("a.toml", "positions = [0, 1]\nversion = 2", "Upgrade"),
        ("a.toml", "positions = [0, 1]\nchannel_order = [1, 2]", "counting from 0"),
        ("a.toml", "positions = [0, 1]\nfrequency_hz = 2,4e9", "decimals with a point"),
    ],
)
def test_the_cause_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_array(tmp_path / name)


def test_a_saved_array_comes_back_exactly(tmp_path):
    rng, elra = np.random.default_rng(0), Array.named("elra")
    faults = {"gains": np.exp(1j * rng.normal(size=24)), "coupling": np.eye(24) + 0.1j * rng.normal(size=(24, 24))}
    subarrays = {"elements": elra.elements, "element_channels": elra.element_channels}
    array = Array(elra.positions, name='a "b"', phase_sign=1, dead_channels=[3], accuracy_db=-20, **faults, **subarrays)
    save_array(array, tmp_path / "a.toml")
    back = load_array(tmp_path / "a.toml")
    assert (back.name, back.accuracy_db) == (array.name, -20)
    np.testing.assert_array_equal(back.steering(0.1, 0.2), array.steering(0.1, 0.2))


@pytest.mark.parametrize(
    "text", ["real,imag\n1,0\n0,10", "Channel;Gain (dB);Phase (deg)\n2;20,0;90\n1;0;0", "1+0i\n0 + 10i", "1, 10j"]
)
def test_channel_factors(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_allclose(read_factors(tmp_path / "a.csv", (2,)), [1, 10j], atol=1e-12)


def test_corrections_undo_gains(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"red": [1, 2j], "blue": [1, 1j]})
    np.testing.assert_allclose(
        chosen_array(ReadOptions(corrections=f"{tmp_path}/a.mat:red"), "elan-2l").gains, [1, -0.5j]
    )
    with pytest.raises(InputError, match=r"a\.mat:red"):
        chosen_array(ReadOptions(corrections=tmp_path / "a.mat"), "elan-2l")


@pytest.mark.parametrize("error", ["#VALUE!", "#N/A", "#DIV/0!", "####"])
def test_a_spreadsheet_error_does_not_drop_an_antenna(tmp_path, error):
    (tmp_path / "a.csv").write_text(f"x_wl,y_wl\n0,0\n{error},0.5\n1,0\n1,1\n")
    with pytest.raises(InputError, match="line 3"):
        load_array(tmp_path / "a.csv")


def test_delays_turn_the_gains_with_the_frequency(tmp_path):
    (tmp_path / "a.toml").write_text("positions = [0, 0.5, 1]\nfrequency_hz = 1e9\ndelays_s = [0, 1e-9, 2e-9]\n")
    subbeam.save_array(subbeam.load_array(tmp_path / "a.toml"), tmp_path / "b.toml")
    array = subbeam.load_array(tmp_path / "b.toml")
    assert array.at_frequency(1.25e9).steering(0) == pytest.approx([1, 1j, -1])
    assert array.at_frequency(1.1e9).at_frequency(1.25e9).gains == pytest.approx([1, 1j, -1])
    with pytest.raises(subbeam.InputError, match="needs frequency_hz"):
        subbeam.Array([0, 0.5], delays_s=[0, 1e-9])


def test_subarrays_referred_to_the_origin_are_in_phase_at_the_look(tmp_path):
    (tmp_path / "a.toml").write_text('base = "elra"\nphase_reference = "origin"\n')
    subbeam.save_array(subbeam.load_array(tmp_path / "a.toml"), tmp_path / "b.toml")
    array, look, offset = subbeam.load_array(tmp_path / "b.toml"), (0.3, -0.2), np.array([0.004, 0.006])
    summed = np.bincount(array.element_channels)
    waves = np.exp(-2j * np.pi * array.elements @ offset)
    expected = [waves[array.element_channels == channel].sum() / size for channel, size in enumerate(summed)]
    assert array.steering(*(look + offset), look=look) == pytest.approx(expected)
