"""The example package is built and installed into a folder, as a user would install it."""

import json
import os
import socket
import subprocess
import sys
import tomllib
import wave

import numpy as np
import pytest
from made_up_files import PAIR_U, as_pairs, pair, printed_reports
from running import CHECKOUT, Process

from subbeam import InputError
from subbeam.core import entry_points
from subbeam.core.read_options import ReadOptions
from subbeam.feeds import schemes
from subbeam.recordings import formats
from subbeam.recordings.opening import open_recording


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile", "--disable-pip-version-check"]
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", folder, CHECKOUT / "examples" / "plugin"]
    subprocess.run(command, check=True, capture_output=True)
    return folder


@pytest.fixture
def on_path(monkeypatch):
    def add(folder):
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(folder), *filter(None, [os.getenv("PYTHONPATH")])]))
        entry_points._installed.cache_clear()

    yield add
    entry_points._installed.cache_clear()


def directions(reports):
    return [sorted(target["u"] for target in report["targets"]) for report in reports]


@pytest.mark.slow
def test_a_format_from_another_package(tmp_path, installed, on_path):
    on_path(installed)
    with wave.open(str(tmp_path / "a.wav"), "w") as file:
        file.setparams((16, 2, 48_000, 0, "NONE", ""))
        file.writeframes(as_pairs(pair(), "<i2").tobytes())
    flags = ["--array=elan-8l", "--alpha=1e-4"]
    np.testing.assert_allclose(directions(printed_reports(tmp_path / "a.wav", *flags)), [PAIR_U] * 2, atol=0.01)
    assert open_recording((tmp_path / "a.wav").rename(tmp_path / "a"), ReadOptions(format="WAV")).pulses == 40


@pytest.mark.slow
def test_a_feed_from_another_package(installed, on_path):
    on_path(installed)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(200)
        flags = ["--array=elan-8l", "--alpha=1e-4", "--json", "--reports=tcp://127.0.0.1:*"]
        with Process("run", f"rawtcp://127.0.0.1:{server.getsockname()[1]}", *flags) as run:
            with server.accept()[0] as client:
                client.sendall(pair().tobytes())
            assert run.wait() == 0
            np.testing.assert_allclose(directions(map(json.loads, run.out.splitlines())), [PAIR_U] * 2, atol=0.01)


def test_a_broken_package_is_named_and_bars_nothing_else(tmp_path, on_path, caplog):
    (about := tmp_path / "broken-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: broken\nVersion: 1\n")
    entries = "[subbeam.feeds]\nodd = json:loads\nkraken = json:loads\n[subbeam.formats]\nodd = not_there:Odd\n"
    (about / "entry_points.txt").write_text(entries)
    on_path(tmp_path)
    np.save(tmp_path / "a.npy", pair())
    assert open_recording(tmp_path / "a.npy").channels == 8
    assert "package broken" in caplog.text
    assert schemes.feed_for("kraken://127.0.0.1", ReadOptions()).scheme == "kraken"
    with pytest.raises(InputError, match=r"package broken .* not a subclass of subbeam\.plugins\.Feed"):
        schemes.feed_for("odd://", ReadOptions())


def test_an_unknown_name_gets_the_known_ones(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'kraken'"):
        schemes.feed_for("krakn://radio", ReadOptions())
    with pytest.raises(InputError, match="Did you mean 'hdf5'"):
        open_recording(tmp_path / "a", ReadOptions(format="hdf"))


def test_our_own_are_declared_as_entry_points():
    declared = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]["entry-points"]
    assert (declared[schemes.GROUP], declared[formats.GROUP]) == (schemes.OWN_FEEDS, formats.OWN_FORMATS)
