"""A program written against a release keeps working, and all that it stored opens whole.

Each folder in released/ was written by that commit, through released_files.py.
"""

import csv
import io
import json
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import released_files
from made_up_files import command, printed_reports

import subbeam
from subbeam.reports.saved import read_reports
from subbeam.stream.checkpoint import Checkpoint

RELEASES = sorted(Path(__file__).with_name("released").iterdir())


@pytest.fixture(autouse=True, params=RELEASES, ids=lambda folder: folder.name)
def in_a_copy_of_a_release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def lines(name):
    return Path(name).read_text().splitlines()


def saved(name):
    return [json.loads(line) for line in lines(name)]


def holds(new, old):
    """Whether every key of `old` is in `new` with the same value."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old


def test_every_name_argument_and_flag_is_kept():
    assert sorted(set(lines("interface.txt")) - released_files.interface()) == []


@pytest.mark.slow
def test_every_key_on_the_wire_and_every_metric_is_kept():
    assert sorted(set(lines("messages.txt")) - released_files.messages(Path.cwd())) == []


@pytest.mark.parametrize(
    ("arguments", "then"),
    [
        ("pair.npz", "pair.jsonl"),
        ("recorded.sigmf-meta", "pair.jsonl"),
        ("planar.npz", "planar.jsonl"),
        ("tower.npz --config config.toml", "tower.jsonl"),
    ],
)
def test_its_recordings_arrays_and_configuration_give_its_directions(arguments, then):
    schema = json.loads(Path("schema.json").read_text())
    for new, old in zip(printed_reports(*arguments.split()), saved(then), strict=True):
        jsonschema.validate(new, schema)
        assert holds(new, {key: old[key] for key in ("cell", "first_pulse", "pulses", "count")})
        for target, before in zip(new["targets"], old["targets"], strict=True):
            assert (target["u"], target["v"]) == pytest.approx((before["u"], before["v"]), abs=before["sigma_u"])


@pytest.mark.parametrize("name", ["pair.jsonl", "planar.jsonl"])
def test_its_reports_open_whole(name):
    assert holds(list(read_reports(name)), saved(name))
    for old in saved(name):
        jsonschema.validate(old, subbeam.report_schema())
        assert holds(subbeam.Report.from_dict(old).to_dict(), old)


def test_its_csv_opens_whole_and_new_columns_come_after_the_old():
    assert holds(
        [each["targets"] for each in read_reports("pair.csv")], [each["targets"] for each in saved("pair.jsonl")]
    )
    old_columns = lines("pair.csv")[0].split(",")
    new_columns = next(csv.reader(io.StringIO(command("resolve", "pair.npz", "--csv").stdout)))
    assert new_columns[: len(old_columns)] == old_columns


def test_its_scene_gives_the_same_samples():
    assert command("simulate", "scene.toml", "again.npz").exit_code == 0
    with np.load("pair.npz") as old, np.load("again.npz") as new:
        assert set(old) <= set(new)
        np.testing.assert_allclose(new["snapshots"], old["snapshots"], atol=1e-4)


@pytest.mark.slow
def test_its_study_runs_on_in_the_same_folder():
    old_columns, old_journal = lines("study-results/results.csv")[0], lines("study-results/progress.jsonl")
    assert command("study", "study.toml", "--workers", 1).exit_code == 0
    assert lines("study-results/results.csv")[0].startswith(old_columns)
    assert lines("study-results/progress.jsonl")[: len(old_journal)] == old_journal


def test_its_state_file_is_taken_up():
    assert "pair.npz" in Checkpoint("source.state").saved["sequencer"]["stream"]
