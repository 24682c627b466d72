import json

import numpy as np
import pytest
from click.testing import CliRunner

from subbeam.cli.main import cli


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda arguments: CliRunner().invoke(cli, ["simulate", *arguments.split()], catch_exceptions=False)


def test_the_recording_holds_its_geometry_and_truth(simulate):
    assert simulate("a.npz --pulses 50 --array elan-11l --snr-db 3").exit_code == 0
    with np.load("a.npz") as saved:
        assert saved["snapshots"].shape == (50, 11)
        assert saved["positions"].shape == (11, 2)
        assert np.diff(saved["truth_u"]) == pytest.approx(0.5 * 0.887 / 5)
        assert saved["truth_snr_db"] == pytest.approx([0, 0], abs=0.02)


def test_the_seed_decides_the_samples(simulate):
    for arguments in ("low-target a.npz", "--scene low-target -o b.npz", "low-target c.npz --seed 1"):
        simulate(f"{arguments} --pulses 9")
    a, b, c = (np.load(f"{name}.npz")["snapshots"] for name in "abc")
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_an_existing_file_is_kept(simulate, tmp_path):
    (tmp_path / "a.npz").write_text("precious")
    assert "--overwrite" in simulate("a.npz").stderr
    assert (tmp_path / "a.npz").read_text() == "precious"


@pytest.mark.parametrize("arguments", ["", "nonsense a.npz", "none/a.npz", f"a.npz --pulses {10**14}"])
def test_bad_input_writes_nothing(simulate, tmp_path, arguments):
    assert simulate(arguments).exit_code == 2
    assert not list(tmp_path.iterdir())


def test_the_note_gives_flags_that_resolve_takes(simulate):
    flags = simulate("pair-beside-jammer a.npz --pulses 200").stderr.split("resolved with")[1].split()
    lines = CliRunner().invoke(cli, ["resolve", "a.npz", "--json", *flags]).stdout.splitlines()
    assert np.median([json.loads(line)["count"] for line in lines]) == 2
