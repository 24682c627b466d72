import numpy as np
import pytest
from scipy.io import savemat

from subbeam import InputError
from subbeam.arrays.array_file import load_array
from subbeam.scenes.scene_file import load_scene
from subbeam.scenes.simulator import Simulator


def simulator(folder, text, encoding="utf-8"):
    (folder / "scene.toml").write_text(text, encoding)
    scene = load_scene(folder / "scene.toml")
    return Simulator(scene, load_array(scene.array))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("snr_bd = 3", "snr_bd.*Did you mean 'snr_db'"),
        ("snr_db = nan", "snr_db must be"),
        ("version = 2\nnovelty = 1", "Upgrade"),
        ("targets = 2", r"\[\[targets\]\]"),
        ("[[targets]]\nu = 30", r"targets\.1\.u .*azimuth_deg"),
        ("[[targets]]\n[[targets]]\nu = 0.8\nv = 0.8", r"targets\.2 .*visible.*u or v"),
        ("[[targets]]\nu = 0.9\ntravel = 0.2\ntravel_pulses = 9", "visible.*travel"),
        ("[[targets]]\nu = 0.1\nazimuth_deg = 3", "both u and azimuth_deg"),
        ("[[targets]]\nmodel = 5", r"targets\.1\.model"),
        ("[[targets]]\ncells = [1]", r"targets\.1\.cells"),
        ("[[targets]]\ndoppler_hz = 5", "pulse_rate_hz"),
        ("array = 'elan-3l'\n[[targets]]\ncount = 3\nseparation_bw = 0.1", "targets puts 3.*at most 2"),
        ("[[jammers]]\nu = 0.5", r"jammers\.1\.snr_db"),
        ("[receiver]\nbits = 3", "clip_rms"),
        ("[receiver]\nimpedance_ohm = [[50, 0], [0, 50]]", "impedance_ohm has 2 rows"),
        ("[receiver]\nimpedance_ohm = 'missing.npy'", "impedance_ohm"),
        ("[settings]\ndwel = 3", "dwel"),
    ],
)
def test_a_senseless_scene_is_refused_by_its_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        simulator(tmp_path, text)


def test_a_misspelt_name_gets_a_hint():
    with pytest.raises(InputError, match="Did you mean 'close-pair'"):
        load_scene("close-pear")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scene_saved_on_windows_reads_the_same(tmp_path, encoding):
    (target,) = simulator(tmp_path, "SNR_dB = 4\n[[Targets]]\nU = 0.25\n", encoding).truth(0)
    assert (target.u, target.snr_db) == pytest.approx((0.25, 4))


@pytest.mark.parametrize("name", ["z.npy", "z.mat", "z.csv"])
def test_an_impedance_matrix_is_found_beside_the_scene(tmp_path, name):
    matrix = np.array([[73 + 42j, -12 - 30j], [-11 - 29j, 70 + 40j]])
    np.save(tmp_path / "z.npy", matrix)
    savemat(tmp_path / "z.mat", {"Z": matrix, "frequency": 3e9})
    (tmp_path / "z.csv").write_text("73+42i,-12-30i\n-11-29i,70+40i\n")
    scene = simulator(tmp_path, f"array = 'elan-2l'\n[receiver]\nimpedance_ohm = '{name}'").scene
    assert np.array_equal(scene.receiver.impedance_ohm, matrix)


def test_a_scene_file_far_longer_than_anyone_types_is_refused_unread(tmp_path):
    (path := tmp_path / "many.toml").write_text("[[targets]]\nu = 0.1\n" * 200_000)
    with pytest.raises(InputError, match="over 1 MiB"):
        load_scene(str(path))
