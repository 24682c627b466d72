"""Each format from the commands, as other people's readers see it, and what goes wrong on the way out."""

import json
import os
import signal
import socket
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from made_up_files import LINE, command, pair, printed_reports
from read_back import asterix_blocks, asterix_records, points, ros_messages, tshark_fields
from running import Process, free_endpoint, patched, wait_for

import subbeam
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.sockets import InputSocket

RADAR = ("--dwell=32", "--doppler", "--remove-static")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and devices")


@pytest.fixture(autouse=True)
def _recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", snapshots=pair(200), positions=LINE)
    Path("site.toml").write_text(
        f"positions = {LINE.tolist()}\nheading_deg = 40\nlatitude_deg = 80\nlongitude_deg = 179.99\naltitude_m = 5"
    )


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Eight scans of `surveillance`, its reports that have a target, and its track entries."""
    path = tmp_path_factory.mktemp("sky") / "sky.npz"
    assert command("simulate", "surveillance", "--pulses", 8 * 13 * 32, "-o", path).exit_code == 0
    reports = subbeam.resolve_file(path, dwell=32, doppler=True, remove_static=True)
    return path, [report for report in reports if report.count], reports.tracks()


def east_north_up_from(latitude_deg, longitude_deg, altitude_m):
    origin = f"+lat_0={latitude_deg} +lon_0={longitude_deg} +h_0={altitude_m}"
    return pyproj.Transformer.from_pipeline(
        f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {origin}"
    )


def resolved(*arguments):
    result = command("resolve", *arguments)
    assert result.exit_code == 0, result.stderr
    return result


@pytest.mark.slow
def test_surveillance_in_asterix(sky, tmp_path):
    path, reports, entries = sky
    resolved(path, *RADAR, "-o", "sky.ast", "--sac=25")
    data = Path("sky.ast").read_bytes()
    found = asterix_records(data)
    plots = [(report.range_m, target.bearing_deg, target.track or 0) for report in reports for target in report.targets]
    read = [(1852 * each["040"]["RHO"], each["040"]["THETA"], each.get("161", {"TRN": 0})["TRN"]) for each in found[48]]
    assert (np.abs(np.subtract(read, plots)) <= [3.7, 0.003, 0]).all()
    places = [(entry.latitude_deg, entry.longitude_deg, entry.track) for entry in entries]
    np.testing.assert_allclose([(*each["105"].values(), each["040"]) for each in found[62]], places, rtol=0, atol=3e-6)
    assert [sum(each["080"][bit] for each in found[62]) for bit in ("TSB", "TSE")] == [6, 6]
    kinds, areas = tshark_fields(asterix_blocks(data), tmp_path, "034_000_VALUE", "062_010_SAC")
    assert (kinds.count(1), set(areas)) == (8, {25})


@pytest.mark.slow
def test_surveillance_on_a_map_and_in_ros(sky):
    path, reports, entries = sky
    resolved(path, *RADAR, "-o", "sky.geojson")
    features = json.loads(Path("sky.geojson").read_text())["features"]
    lines = {each["properties"]["track"]: each for each in features if each["properties"]["kind"] == "track"}
    offsets_m, site = defaultdict(list), entries[0]
    for entry in entries:
        offsets_m[entry.track] += [(entry.x_m, entry.y_m, entry.z_m)] if entry.state in ("new", "seen") else []
    local = east_north_up_from(site.site_latitude_deg, site.site_longitude_deg, site.site_altitude_m)
    assert len(lines) == 6
    for track, line in lines.items():
        drawn = shapely.get_coordinates(shapely.geometry.shape(line["geometry"]), include_z=True)
        np.testing.assert_allclose(np.transpose(local.transform(*drawn.T)), offsets_m[track], atol=0.01)

    resolved(path, *RADAR, "-o", "sky.mcap")
    cloud = np.concatenate([points(each) for _, each in ros_messages(Path("sky.mcap"))["/subbeam/targets"]])
    east_north_up = [(target.x_m, target.y_m, target.z_m) for report in reports for target in report.targets]
    np.testing.assert_allclose(np.transpose([-cloud["y"], cloud["x"], cloud["z"]]), east_north_up, atol=0.01)


def test_places_agree_with_pyproj_at_200_km_across_the_date_line_at_80_degrees_north():
    np.savez("far.npz", snapshots=pair(200)[:, None], range_m=[200e3], pulse_rate_hz=1000)
    source, local = ("far.npz", "--array=site.toml"), east_north_up_from(80, 179.99, 5)

    def check(places, records):
        longitudes, latitudes, _ = local.transform(
            *np.transpose([(each["x_m"], each["y_m"], each["z_m"] or 0) for each in records]), direction="INVERSE"
        )
        assert max(longitudes) < -170
        assert max(pyproj.Geod(ellps="WGS84").inv(longitudes, latitudes, *np.transpose(places))[2]) < 0.5

    resolved(*source, "--topic=report", "-o", "far.geojson")
    drawn = shapely.get_coordinates(shapely.from_geojson(Path("far.geojson").read_text()))
    check(drawn, [target for report in printed_reports(*source) for target in report["targets"]])
    resolved(*source, "-o", "far.ast")
    sent = [(each["105"]["LON"], each["105"]["LAT"]) for each in asterix_records(Path("far.ast").read_bytes())[62]]
    check(sent, printed_reports(*source, "--topic=track"))


def test_the_track_topic_is_the_same_in_every_form():
    entries = subbeam.resolve_file("a.npz").tracks()
    printed = resolved("a.npz", "--topic=track", "--json").stdout.splitlines()
    assert [json.loads(line) for line in printed] == [entry.to_dict() for entry in entries]
    for name, read in (("t.csv", pd.read_csv), ("t.parquet", pd.read_parquet)):
        resolved("a.npz", "--topic=track", "-o", name)
        assert read(name)["state"].tolist() == [entry.state for entry in entries]
        assert read(name)["u"].tolist() == pytest.approx([entry.u for entry in entries])
    assert resolved("a.npz", "--topic=track").stdout.count(" new ") == 2
    resolved("a.npz", "--topic=track", "-o", "t.mcap")
    assert sum(cloud.width for _, cloud in ros_messages(Path("t.mcap"))["/subbeam/track_directions"]) == len(entries)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-o a.xlsx", ".parquet (Parquet)"),
        ("-o a.geojson", "GeoJSON needs the array's site and heading"),
        ("-o a.csv --topic track --no-tracks", "tracks are off"),
        ("-o a.mcap", "pip install '.[mcap]'"),
        ("-o udp://127.0.0.1:8600", "give --asterix"),
    ],
)
def test_what_cannot_work_is_refused_before_a_file_is_made(arguments, words, monkeypatch):
    monkeypatch.setitem(sys.modules, "mcap_ros2.writer", None)
    result = command("resolve", "a.npz", *arguments.split())
    assert (result.exit_code, sorted(os.listdir())) == (2, ["a.npz", "site.toml"])
    assert words in result.stderr


def test_what_is_assumed_or_left_out_gets_a_note():
    assert all(words in resolved("a.npz", "-o", "a.pcd", "--overwrite").stderr for words in ("write .pcd", ".mcap"))
    assert "Note" not in resolved("a.npz", "-o", "a.log").stderr
    np.savez("far.npz", snapshots=pair(40)[:, None], positions=LINE, range_m=[5e5])
    told = resolved("far.npz", "-o", "a.ast").stderr
    assert all(words in told for words in ("forward is taken to be north", "from 00:00 UTC", "left out 4 plots"))


@pytest.mark.slow
def test_run_and_watch_send_the_same_asterix_and_tracks_as_resolve():
    source = ("a.npz", "--array=site.toml", "--pulse-rate-hz=100")
    resolved(*source, "-o", "a.ast")
    expected = list(asterix_blocks(Path("a.ast").read_bytes()))
    endpoint = free_endpoint()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as display:
        display.bind(("127.0.0.1", 0))
        display.settimeout(60)
        sending = ("--asterix", f"udp://127.0.0.1:{display.getsockname()[1]}")
        with Process("run", *source, *sending, "-q") as run:
            assert (run.wait(), run.out) == (0, "")
        sent = b""
        while len(sent) < sum(len(block) - 3 for block in expected):
            sent += display.recv(2000)[3:]
        assert sent == b"".join(block[3:] for block in expected)
    with (
        Process("run", *source, "--loop", "--speed=5", "--topic=track", "--json", "--reports", endpoint) as run,
        Process("watch", endpoint, "--topic=track", "--json", "--dwells=12") as watch,
    ):
        assert watch.wait() == 0
        watched = [subbeam.TrackState.from_dict(entry) for entry in watch.records()]
        wait_for(lambda: watched[-1] in map(subbeam.TrackState.from_dict, run.records()))
        printed = list(map(subbeam.TrackState.from_dict, run.records()))
    assert len(watched) > 12
    assert printed[printed.index(watched[0]) :][: len(watched)] == watched


@pytest.mark.parametrize("name", ["a.ast", "a.geojson", "a.mcap", "a.parquet", "DOA_value.html", "a.txt", "a.csv"])
@pytest.mark.parametrize("topic", ["report", "track"])
def test_watch_survives_any_value_from_another_program(name, topic, monkeypatch):
    array = subbeam.load_array("site.toml")
    table = subbeam.resolve(pair(100)[:, None], array, range_m=[900.0] if name != "a.geojson" else None)
    record = (table.records() if topic == "report" else table.track_records())[-1 if topic == "report" else 0]
    odd = [None, "x", [], {}, True, -1, 0, 2**64 - 1, -(2**63), 0.5, 1e300, float("nan"), float("inf")]
    records = [{**record, key: value} for key in [*record, "targets"] for value in odd]
    for target in record.get("targets", [])[:1]:
        records += [{**record, "targets": [{**target, key: value}]} for key in target for value in odd]
    ended = [b"status", msgpack.packb({"version": 1, "ended": True})]
    messages = iter([*([topic.encode(), msgpack.packb([each])] for each in [*records, record]), ended])
    monkeypatch.setattr(InputSocket, "receive", lambda _: next(messages))
    monkeypatch.setattr(StopRequest, "catch_signals", lambda self: self)
    monkeypatch.setattr("subbeam.stream.logs.start_logging", lambda *_: None)
    assert command("watch", free_endpoint(), "--until-end", "--topic", topic, "-o", name).exit_code == 0
    assert os.path.getsize(name) > 500
    if name == "a.geojson":
        json.loads(Path(name).read_text(), parse_constant=pytest.fail)


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "name", "read"),
    [
        ("run --reports tcp://127.0.0.1:*", "b.parquet", pd.read_parquet),
        ("resolve long.npy --array elan-8l", "b.mcap", lambda name: ros_messages(Path(name))),
    ],
    ids=["run", "resolve"],
)
def test_a_stopped_command_leaves_a_file_that_opens(arguments, name, read):
    np.save("long.npy", np.tile(pair(200), (2000, 1)))
    program = patched("reports.formats.parquet._ROWS_PER_GROUP = 8")
    with Process(*arguments.split(), "-o", name, program=program) as process:
        wait_for(lambda: os.path.exists(name) and os.path.getsize(name) > 1000)
        process.popen.send_signal(signal.SIGHUP if arguments.startswith("run") else signal.SIGTERM)
        process.wait()
        assert "Traceback" not in process.err
    assert len(read(name)) > 0


@linux_only
@pytest.mark.slow
def test_a_stopped_simulation_leaves_no_partial_file():
    with Process("simulate", "surveillance", "-o", "b.npz") as process:
        wait_for(lambda: list(Path().glob(".b.npz*")))
        process.popen.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    assert sorted(os.listdir()) == ["a.npz", "site.toml"]


@linux_only
@pytest.mark.parametrize("name", ["a.txt", "a.csv", "a.parquet", "a.mcap", "a.geojson", "a.ast", "DOA_value.html"])
def test_a_full_disk_gives_a_message(name):
    os.symlink("/dev/full", name)
    result = command("resolve", "a.npz", "--array=site.toml", "-o", name, "--overwrite")
    assert result.exit_code == 2
    assert f"Cannot write {name}: No space left" in result.stderr


@linux_only
@pytest.mark.slow
def test_a_full_standard_output_gives_a_message_and_a_full_log_stops_nothing():
    def run(*arguments, **streams):
        return subprocess.run([sys.executable, "-m", "subbeam", *arguments], text=True, **streams)

    with open("/dev/full", "w") as full:
        for arguments in (["array", "elan-8l"], ["resolve", "a.npz"]):
            result = run(*arguments, stdout=full, stderr=subprocess.PIPE)
            assert (result.returncode, result.stderr.count("\n")) == (2, 1)
            assert "No space left" in result.stderr
        result = run("resolve", "a.npz", "--max-targets=1", "--json", stdout=subprocess.PIPE, stderr=full)
    assert (result.returncode, result.stdout.count("\n")) == (0, 10)
