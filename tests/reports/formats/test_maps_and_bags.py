import io
import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pyproj
import pytest
import shapely
from read_back import NOON_NS, SITE, entry, points, report, ros_messages, written

from subbeam.core.errors import InputError
from subbeam.reports.formats import geojson
from subbeam.reports.formats.geojson import GeoJsonWriter
from subbeam.reports.formats.kraken import KrakenLogWriter, KrakenPageWriter
from subbeam.reports.formats.mcap import McapWriter
from subbeam.reports.formats.parquet import ParquetWriter, read_rows


def features(data):
    assert shapely.from_geojson(data).is_valid
    return [(each["properties"], shapely.geometry.shape(each["geometry"])) for each in json.loads(data)["features"]]


@pytest.mark.parametrize(("latitude", "longitude"), [(50.62, 7.13), (80.0, 179.9), (-33.0, -179.99)])
@pytest.mark.parametrize("bearing_deg", [0.0, 88.0, 260.0])
def test_a_ray_leaves_the_site_on_its_bearing_and_is_cut_at_the_date_line(latitude, longitude, bearing_deg):
    site = {"site_latitude_deg": latitude, "site_longitude_deg": longitude}
    ((properties, ray),) = features(written(GeoJsonWriter, ([report({"bearing_deg": bearing_deg}, **site)],))[0])
    start, *_, end = shapely.get_coordinates(ray)
    assert (properties["kind"], properties["time"], *start) == (
        "bearing",
        "2027-01-15T12:00:00.000Z",
        longitude,
        latitude,
    )
    true_end = pyproj.Geod(ellps="WGS84").fwd(longitude, latitude, bearing_deg, geojson.RAY_M)[:2]
    assert pyproj.Geod(ellps="WGS84").inv(*end, *true_end)[2] < 0.1
    assert ray.length < 1


def test_the_map_is_whole_after_every_write_and_holds_every_point(monkeypatch):
    monkeypatch.setattr(geojson, "_MOST_WAITING", -1)
    monkeypatch.setattr(geojson, "_MOST_POINTS", 7)
    rng, file, live, seen = np.random.default_rng(1), io.BytesIO(), set(), set()
    writer = GeoJsonWriter(file)
    assert features(file.getvalue()) == []
    for pulse in range(120):
        track, place = int(rng.integers(4)), {"latitude_deg": pulse / 8, "longitude_deg": 3.0, "altitude_m": 9.0}
        state = "new" if track not in live else rng.choice(["seen", "coasting", "ended"], p=[0.8, 0.1, 0.1])
        live = live - {track} if state == "ended" else live | {track}
        seen |= {(track, pulse / 8)} if state in ("new", "seen") else set()
        writer.write([], [entry(track, state, pulse, extent_m=10.0 ** -rng.integers(4), **place)])
        drawn = {(of["track"], y) for of, line in features(file.getvalue()) for _, y in shapely.get_coordinates(line)}
        assert drawn == seen


def test_a_target_is_a_point_unless_its_track_is_drawn():
    place = {"latitude_deg": 50.0, "longitude_deg": 7.0}
    reports = [report(place, {**place, "track": 1}, range_m=9.0), report({})]
    for topic, count in ((None, 1), ("report", 2)):
        data, writer = written(GeoJsonWriter, (reports,), topic=topic)
        assert [shape for _, shape in features(data)] == [shapely.Point(7, 50)] * count
        assert writer.left_out.total() == 1


def test_a_cloud_has_one_dwell_in_ros_axes(tmp_path):
    right = {"azimuth_deg": 30.0, "elevation_deg": 0.0, "bearing_deg": 120.0, "track": 4}
    above = {"azimuth_deg": 0.0, "elevation_deg": 30.0, "bearing_deg": 90.0}
    empty = {"first_pulse": 20, "time_ns": NOON_NS + 20 * 10**6}
    calls = [([report(right, range_m=100.0, velocity_mps=-3.0)],), ([report(above, range_m=10.0)], [], [empty])]
    (tmp_path / "a.mcap").write_bytes(written(McapWriter, *calls, ([report({"azimuth_deg": -90.0}, pulse=40)],))[0])
    bag = ros_messages(tmp_path / "a.mcap")
    (time_ns, cloud), *later = bag["/subbeam/targets"]
    assert (time_ns, cloud.header.stamp.sec, cloud.header.frame_id) == (NOON_NS, NOON_NS // 10**9, "radar")
    found = points(cloud)[["x", "y", "z", "velocity", "track"]].tolist()
    np.testing.assert_allclose(found, [(86.603, -50, 0, -3, 4), (8.660, 0, 5, np.nan, 0)], atol=1e-3)
    assert [cloud.width for _, cloud in later] == [0, 0]
    assert points(bag["/subbeam/target_directions"][0][1])["y"] == pytest.approx([1])
    turn = bag["/tf"][0][1].transforms[0].transform.rotation
    assert (turn.z, turn.w) == (0, 1)  # it faces east


def test_parquet_has_types_units_and_lists_and_opens_again(tmp_path):
    path = tmp_path / "a.parquet"
    odd = report({"track": "seven"}, stream="\udcff", pulse=40)
    reports = [report({"track": 3}, {}, flags=["gap"], statistics=[9.0, 1.0]), report(pulse=20), odd]
    data, writer = written(ParquetWriter, (reports,))
    path.write_bytes(data)
    frame = pd.read_parquet(path, dtype_backend="pyarrow")
    assert frame["time_ns"].tolist() == [NOON_NS + ms * 10**6 for ms in (0, 0, 20, 40)]
    assert frame["track"].tolist() == [3, pd.NA, pd.NA, pd.NA]
    assert (frame["flags"][0], frame["stream"][3], writer.left_out.total()) == (["gap"], "\\udcff", 1)
    schema = pyarrow.parquet.read_schema(path)
    assert (str(schema.field("range_m").type), schema.field("velocity_mps").metadata) == ("double", {b"unit": b"m/s"})
    assert [(row["target"], row["statistics"]) for row in read_rows(path)][1:3] == [(1, [9.0, 1.0]), (None, None)]
    for content, words in ((data[:-20], "cut off"), (written(ParquetWriter, topic="track")[0], "track entries")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            list(read_rows(path))


def test_the_kraken_line_has_the_apps_fields(tmp_path):
    target = {"azimuth_deg": -60.0, "bearing_deg": 330.0, "sigma_bearing_deg": 2.0}
    reports = [report({}, pulse=0), report(target, {}, pulse=20, frequency_hz=433.92e6, **SITE), report(pulse=40)]
    for writer, lines in ((KrakenLogWriter, 3), (KrakenPageWriter, 2)):
        with (tmp_path / "lines").open("w") as file:
            made = writer(file)
            for each in reports:
                made.write([each])
        frame = pd.read_csv(tmp_path / "lines", header=None, skipinitialspace=True)
        assert frame.shape == (lines, 377)
        line = frame.iloc[-2]
        expected = [NOON_NS // 10**6 + 20, 300, 433_920_000, "UCA", 50.62, 7.13, 30, "GPS"]
        assert line[[0, 1, 4, 5, 8, 9, 10, 12]].tolist() == expected
        spectrum = line[17:].to_numpy(float)
        assert (360 - spectrum.argmax(), spectrum.min()) == (300, 0)
        assert line[2] == pytest.approx(spectrum.max() - 10 * np.log10(np.mean(10 ** (spectrum / 10))), abs=0.01)
