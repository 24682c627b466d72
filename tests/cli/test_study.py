"""Studies through the real stages: locally, interrupted, and on a real Dask cluster on this host."""

import csv
import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest
from click.testing import CliRunner

from subbeam.cli.main import cli
from subbeam.scenes.scene_file import shipped_names
from subbeam.studies.study_file import SHIPPED_STUDIES

STUDY = """
scene = "close-pair"
trials = 200
trials_per_draw = 10
[sweep]
channel_error_db = [-20, "none"]
snr_db = [-5, -3, 0, 5, 10]
"""


def study(*arguments):
    result = CliRunner().invoke(cli, ["study", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def rows(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


@pytest.fixture(scope="module")
def study_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "errors.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def reference(study_file):
    study(study_file, "-o", study_file.parent / "reference", "--workers", 1)
    return study_file.parent / "reference"


@contextmanager
def started(*arguments):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)])
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def draws_done(folder):
    journal = folder / "progress.jsonl"
    return journal.read_bytes().count(b"\n") if journal.exists() else 0


@pytest.mark.slow
def test_a_study_writes_a_row_for_each_point_and_its_plots(reference):
    assert [(row["snr_db"], row["trials"]) for row in rows(reference)] == 2 * [
        (db, "200") for db in ("-5", "-3", "0", "5", "10")
    ]
    for row in rows(reference):
        assert float(row["right_count_low"]) < float(row["right_count"]) <= float(row["right_count_high"])
    assert sorted(path.name for path in reference.glob("*.png")) == ["study-error.png", "study-right-count.png"]


@pytest.mark.slow
def test_a_killed_study_resumes_on_other_workers_to_the_same_results(study_file, reference, tmp_path):
    with started("subbeam", "study", study_file, "-o", tmp_path, "--workers", 1):
        wait_until(lambda: draws_done(tmp_path))
    with (tmp_path / "progress.jsonl").open("a") as journal:
        journal.write('\n{"version": 1, "experi')
    resumed = study(study_file, "-o", tmp_path, "--workers", 2).stderr
    assert "Resuming" in resumed
    assert " 0 are left" not in resumed
    assert rows(tmp_path) == rows(reference)


@pytest.mark.slow
def test_a_changed_study_reuses_only_what_still_holds(reference, tmp_path):
    (tmp_path / "progress.jsonl").write_bytes((reference / "progress.jsonl").read_bytes())
    (tmp_path / "changed.toml").write_text(STUDY.replace("-20", "-19").replace("-5, -3, 0, 5, ", ""))
    assert (
        "200 trials are done, and 200 are left"
        in study(tmp_path / "changed.toml", "-o", tmp_path, "--workers", 1).stderr
    )


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(study_file, reference, tmp_path):
    distributed = pytest.importorskip("distributed")
    card, here = (
        tmp_path / "scheduler.json",
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with ExitStack() as stack:
        stack.enter_context(started("dask", "scheduler", *here, "--port", 0, "--scheduler-file", card))
        wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        worker = ("dask", "worker", address, *here, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path)
        workers = [stack.enter_context(started(*worker)) for _ in range(2)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=200)
        run = stack.enter_context(started("subbeam", "study", study_file, "-o", tmp_path, "--scheduler", address))
        wait_until(lambda: draws_done(tmp_path))
        workers[0].kill()
        assert draws_done(tmp_path) < draws_done(reference)
        assert run.wait(200) == 0
    assert rows(tmp_path) == rows(reference)


def test_strong_targets_that_crowd_a_small_array_are_predicted(tmp_path):
    (tmp_path / "s.toml").write_text("scene = 'close-pair'\narray = 'elan-4l'\nsweep = {count = 3, snr_db = 30}")
    study(tmp_path / "s.toml", "-o", tmp_path, "--workers", 1)
    (row,) = rows(tmp_path)
    assert float(row["right_count"]) == pytest.approx(float(row["theory_right_count"]), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("array", ["elan-21l", "elan-25"])
def test_newton_is_as_good_as_predicted(tmp_path, array):
    (tmp_path / "s.toml").write_text(f"scene = 'close-pair'\narray = '{array}'\nsweep.snr_db = [-5, -2, 10]")
    study(tmp_path / "s.toml", "-o", tmp_path, "--trials", 3000, "--workers", 1)
    for row in rows(tmp_path):
        assert float(row["right_count"]) == pytest.approx(float(row["theory_right_count"]), abs=0.05)
    assert float(row["error_bw"]) == pytest.approx(float(row["bound_bw"]), rel=0.1)


@pytest.mark.slow
# The theory of the mean test is the rougher, by as much as docs/predicting.md says.
@pytest.mark.parametrize(
    ("test", "model", "snr_db", "gap"), [("chi-square", 4, 3, 0), ("normal", 4, 3, 0), ("mean", 1, -2, 0.06)]
)
def test_classic_is_as_good_as_predicted(tmp_path, test, model, snr_db, gap):
    scene = f"snr_db = {snr_db}, targets = [{{count = 2, separation_bw = 0.55, model = {model}, phase_step_deg = 90}}]"
    settings = f"method = 'classic', test = '{test}', dwell = 23, noise_power = 1, look = 0"
    (tmp_path / "s.toml").write_text(f"scene = {{{scene}}}\nsettings = {{{settings}}}")
    study(tmp_path / "s.toml", "-o", tmp_path, "--trials", 3000, "--workers", 1)
    (row,) = rows(tmp_path)
    assert float(row["right_count"]) == pytest.approx(float(row["theory_right_count"]), abs=gap + 4 * 0.5 / 3000**0.5)


@pytest.mark.parametrize("name", shipped_names(SHIPPED_STUDIES))
def test_the_shipped_studies_are_sound(name):
    assert "points" in study(name, "--check").stdout
