import csv
import io
import json
from pathlib import Path

import h5py
import jsonschema
import numpy as np
import pandas as pd
import pytest
import scipy.io
from made_up_files import LINE, PAIR_U, as_pairs, command, pair, printed_reports, spatial_line, write_sigmf

import subbeam
from subbeam.batch import pieces as resolving
from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings
from subbeam.recordings.opening import open_recording
from subbeam.reports.schema import report_schema
from subbeam.reports.target_rows import target_table

SAMPLES = pair(110)


@pytest.fixture(autouse=True)
def _recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", snapshots=SAMPLES, positions=LINE, truth_u=PAIR_U)


def directions(reports):
    return [target["u"] for report in reports for target in report["targets"]]


def test_one_scene_in_every_format_gives_the_same_directions(tmp_path):
    np.save("a.npy", SAMPLES.T)
    scipy.io.savemat("a.mat", {"x": SAMPLES.conj()})
    with h5py.File("a.h5", "w") as file:
        file["iq"] = as_pairs(SAMPLES, "i2")
    as_pairs(SAMPLES, "i1").tofile("a.bin")
    capture = {"core:sample_start": 0, "core:frequency": 1e9, "spatial:element_geometry": spatial_line(1e9)}
    write_sigmf(tmp_path / "s", as_pairs(SAMPLES, ">i2"), "ci16_be", 8, [capture])
    expected = directions(report.to_dict() for report in subbeam.resolve(SAMPLES, "elan-8l", max_targets=2))
    assert expected == pytest.approx(PAIR_U * 6, abs=0.01)
    with_array = ("a.npy", "a.mat --phase-sign +1", "a.h5", "a.bin --dtype ci8")
    for arguments in ("a.npz", "s.sigmf-meta", *(f"{each} --array elan-8l" for each in with_array)):
        assert directions(printed_reports(*arguments.split(), "--max-targets=2")) == pytest.approx(expected, abs=1e-5)


def test_json_csv_pandas_and_python_agree():
    records = printed_reports("a.npz")
    reports = resolving.resolve_file("a.npz", subbeam.Array(LINE))
    assert [report.to_dict() for report in reports] == records
    assert command("resolve", "a.npz", "-o", "a.csv").stdout == ""
    for frame in (pd.read_csv("a.csv"), pd.DataFrame(target_table(reports))):
        assert frame["u"].tolist() == pytest.approx(directions(records))
    assert "--overwrite" in command("resolve", "a.npz", "-o", "a.csv").stderr


def test_reports_fit_the_published_schema():
    schema = json.loads((Path(__file__).parents[2] / "docs" / "report.schema.json").read_text())
    assert schema == report_schema()
    np.save("noise.npy", np.zeros((20, 25), complex))
    for record in printed_reports("a.npz") + printed_reports("noise.npy", "--array=elan-25"):
        jsonschema.validate(record, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**record, "targets": [{"u": 2}]}, schema)


def test_a_streams_name_stays_text(tmp_path):
    write_sigmf(tmp_path / "s", SAMPLES, "cf32_le", 8, [{"core:sample_start": 0, "subbeam:stream": "=1+1\x1b[2J"}])
    rows = csv.DictReader(io.StringIO(command("resolve", "s", "--array=elan-8l", "--csv").stdout))
    assert next(rows)["stream"] == "'=1+1\\x1b[2J"
    assert "=1+1\\x1b[2J" in command("resolve", "s", "--array=elan-8l").stdout


def test_a_wrong_channel_order_gets_a_hint_and_an_array_file_mends_it():
    angles = 2 * np.pi * np.arange(5) / 5
    circle, order = 0.35 * np.column_stack([np.cos(angles), np.sin(angles)]), [2, 3, 0, 1, 4]
    np.save(
        "b.npy", SAMPLES[:, :1] * subbeam.Array(circle).steering(0.7, 0.5)[order] + 0.01 * pair(110, np.arange(5), 1)
    )
    Path("b.toml").write_text(f"positions = {circle.tolist()}")
    Path("c.toml").write_text(f"positions = {circle.tolist()}\nchannel_order = {order}")
    hint = command("resolve", "b.npy", "--array=b.toml").stderr
    assert all(words in hint for words in ("poor_fit", "channel_order", "--phase-sign", "subbeam calibrate"))
    assert "poor_fit" not in command("resolve", "b.npy", "--array=c.toml").stderr


def test_full_cells_get_advice():
    assert "Raise --max-targets" in command("resolve", "a.npz", "--max-targets=1").stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.npz -o a.xlsx", "cannot be written as .xlsx"),
        ("a.jsonl", "subbeam view"),
        ("a.npz --array elan8l", "Did you mean 'elan-8l'?"),
        ("a.npz --interference other.npy", "--interference needs a recording of the same 8 channels"),
    ],
)
def test_a_mix_up_is_named(arguments, words):
    Path("a.jsonl").write_text('{"count": 0}\n')
    np.save("other.npy", SAMPLES[:, :5])
    result = command("resolve", *arguments.split())
    assert result.exit_code == 2
    assert words in result.stderr


def test_a_configuration_file_gives_flags_and_the_command_line_wins(tmp_path):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "line.toml").write_text(f"positions = {(-LINE).tolist()}")
    (tmp_path / "conf" / "common.toml").write_text('array = "line.toml"\ndwell = 10\nshards = 2')
    (tmp_path / "conf" / "a.toml").write_text('Include = "common.toml"\n[resolve]\nDwell = 55', encoding="utf-16")
    reports = printed_reports("a.npz", "--config=conf/a.toml")
    assert [report["pulses"] for report in reports] == [55, 55]
    assert reports[0]["targets"][0]["u"] == pytest.approx(-0.25, abs=0.01)
    assert len(printed_reports("a.npz", "--config=conf/a.toml", "--dwell=110")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.npz missing.npy", "no file missing.npy"),
        ("a.npz --array elan-21l", "21 channels"),
        ("a.npz --array elna-8l", "Did you mean"),
        ("a.npz --max-targets 8", "max_targets"),
        ("a.npz --plot a.doc", ".png"),
        ("a.npz -o a.npz --overwrite", "another file"),
        ("a.npz --config typo.toml", "Did you mean 'dwell'"),
        ("a.npz --config loop.toml", "includes itself"),
    ],
)
def test_bad_input_exits_with_2_before_any_output(arguments, message):
    Path("typo.toml").write_text("dwel = 5")
    Path("loop.toml").write_text('include = "loop.toml"')
    result = command("resolve", *arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.slow
def test_each_recording_gets_a_plot():
    Path("b.npz").write_bytes(Path("a.npz").read_bytes())
    assert command("resolve", "a.npz", "b.npz", "--plot", "p.png").exit_code == 0
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("p-a.png", "p-b.png"))


@pytest.mark.slow
def test_workers_give_the_reports_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setattr(resolving, "PIECE_BYTES", 1)
    captures = [
        {"core:sample_start": start, "core:global_index": index} for start, index in ((0, 3), (33, 50), (46, 83))
    ]
    write_sigmf(tmp_path / "s", SAMPLES, "cf32_le", 8, captures)
    assert len(resolving.cuts(open_recording("s", ReadOptions()), Settings())) > 4
    arguments = ("s", "a.npz", "--array=elan-8l")
    assert printed_reports(*arguments, "--workers=2") == printed_reports(*arguments)


def test_each_real_sample_is_read_or_says_what_it_lacks(real_data):
    lacks = {
        "0x0.sigmf-meta": "one channel",
        "0x1.sigmf-meta": "before its first capture",
        "sigmf_logo.sigmf-data": "not array data",
        "doppler_example_1.npy": "--signed-bits 16",
        "xWR1843_profile_3D.cfg": "no samples",
        "testhdf5_7.4_GLNX86.mat": "real-valued",
        "testcomplex_7.4_GLNX86.mat": "--array",
    }
    for name, message in lacks.items():
        result = command("resolve", real_data / "samples" / name)
        assert result.exit_code == 2
        assert message in result.stderr
    reports = printed_reports(real_data / "samples" / "testcomplex_7.4_GLNX86.mat", "--array=elan-9l")
    assert directions(reports) == pytest.approx([-0.25], abs=1e-4)


def test_a_dask_cluster_gives_the_reports_of_one_process(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(resolving, "PIECE_BYTES", 1)
    np.savez_compressed("packed.npz", snapshots=SAMPLES, positions=LINE)
    here = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=3, processes=False, **here) as cluster:
        spread = printed_reports("packed.npz", "a.npz", "--scheduler", cluster.scheduler_address)
    assert spread == printed_reports("packed.npz", "a.npz")
