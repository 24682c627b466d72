"""The refusals and the small commands of the streaming pipeline."""

import io
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from made_up_feed import circling
from running import Radar, free_endpoint, pair, resolved

from subbeam.cli import live_table
from subbeam.cli.main import cli
from subbeam.cli.status_text import described
from subbeam.core.errors import log
from subbeam.stream.links.subscriber import Subscription


@pytest.fixture
def subbeam_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))
    return lambda line: CliRunner().invoke(cli, line.split())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run --source missing.npz", "missing.npz"),
        ("run pair.npy", "--array"),
        ("run pair.npy --array elan-7l", "7 channels"),
        ("run pair.npy --array elan-21l --speed 1", "--pulse-rate-hz"),
        ("run pair.npy --scene close-pair", "Give one"),
        ("run --scene close-pear", "close-pair"),
        ("run formation", "--scene formation"),
        ("rnu", "Did you mean 'run'?"),
        ("run --speed fast", "--speed must be"),
        ("run --dwell 0", "dwell must be"),
        ("run --source {taken} --loop", "its own pace"),
        ("run --source http://127.0.0.1", "not an endpoint"),
        ("run --reports {taken}", "in use"),
        ("run --reports {free} --metrics many", "--metrics must be"),
        ("run --reports {free} --secret-key pair.npy", "--allow"),
        ("run --reports {free} -o missing/reports.csv", "missing"),
        ("source --bind {taken}", "in use"),
        ("tracker --shard 2 --shards 2", "--shards 3"),
        ("collector --shards 3 --input {taken}", "3 --input"),
        ("watch {taken} --server-key pair.npy", "--secret-key"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(subbeam_command, line, words):
    np.save("pair.npy", pair(20))
    with Radar() as taken:
        result = subbeam_command(line.format(taken=taken.endpoint, free=free_endpoint()))
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr.splitlines()[-1]


def test_help_cuts_no_summary_short(subbeam_command):
    assert "..." not in subbeam_command("--help").stdout.partition("Commands:")[2]


def test_status_fails_when_nothing_answers(subbeam_command):
    with Radar() as mute:
        result = subbeam_command(f"status {mute.endpoint} --timeout 0.05 --json")
    assert (result.exit_code, json.loads(result.stdout)["healthy"]) == (1, False)


@pytest.mark.parametrize(("healthy", "flag", "exit_code"), [(True, "", 0), (False, "", 1), (False, "--alive", 0)])
def test_the_exit_status_of_status_is_the_health(subbeam_command, monkeypatch, healthy, flag, exit_code):
    monkeypatch.setattr(Subscription, "receive", lambda *_: ("status", {"healthy": healthy}))
    with Radar() as mute:
        assert subbeam_command(f"status {mute.endpoint} {flag}").exit_code == exit_code


def test_keys_makes_a_server_and_a_client_pair(subbeam_command, tmp_path):
    assert subbeam_command("keys").exit_code == 0
    names = sorted(path.name for path in (tmp_path / "keys").iterdir())
    assert names == ["client.key", "client.key_secret", "server.key", "server.key_secret"]


def test_a_status_from_elsewhere_stays_text():
    status = {"problems": ["\x1b[2J"], "totals": 3, "stages": [{"stage": "\x07", "busy": "x", "counters": {"\x1b": 1}}]}
    assert described(status).replace("\n", "").isprintable()


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_the_live_table_shows_each_target_beside_its_truth(monkeypatch, encoding):
    screen = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", screen)
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setenv("LINES", "30")
    (report,) = resolved(pair(20))
    truth = [(target["u"] + 0.001, 0.0) for target in report["targets"]]
    with live_table.LiveTable("[bold]\x1b[2J", lambda pulse, cell: truth) as table:
        table.set_status({"array": {"beamwidth": 0.0887, "is_line": True}})
        table.add_records([report])
    screen.seek(0)
    text = screen.read()
    for target, (true_u, _) in zip(report["targets"], truth, strict=True):
        assert any(f"{target['u']:.4f}" in line and f"{true_u:.4f}" in line for line in text.splitlines())
    assert all(words in text for words in ("[bold]\\x1b[2J", "ordinary beam", "count right 1/1"))


def test_on_a_level_array_the_live_table_shows_bearings(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with live_table.LiveTable("ring", lambda pulse, cell: [(-1.0, 0.0)]) as table:
        table.set_status({"array": {"beamwidth": 1.2, "is_line": False, "mount": "level", "heading_deg": 30.0}})
        table.add_records(list(circling([301.5], 30.0)))
    text = capsys.readouterr().out
    assert all(words in text for words in ("301.50°", "1.50°", "300.00°"))
    assert "true u" not in text


@pytest.mark.slow
def test_the_help_does_not_wait_for_numpy():
    started = subprocess.run([sys.executable, "-X", "importtime", "-m", "subbeam", "--help"], capture_output=True)
    assert b"Finding targets" in started.stdout
    assert b"numpy" not in started.stderr
