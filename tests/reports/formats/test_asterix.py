import socket
from contextlib import closing

import numpy as np
import pytest
from read_back import NOON_NS, SITE, asterix_blocks, asterix_records, entry, report, tshark_fields, written

from subbeam.core.errors import InputError
from subbeam.reports.formats.asterix import AsterixWriter
from subbeam.reports.formats.udp import DatagramSender, Destination

MILE_M, FOOT_M = 1852.0, 0.3048


def decoded(*calls, **options):
    data, writer = written(AsterixWriter, *calls, **options)
    return asterix_records(data), writer.left_out


def dwells(bearings_deg, step_s):
    return [
        {"first_pulse": n, "time_ns": NOON_NS + round(n * step_s * 1e9), "bearing_deg": bearing_deg % 360}
        for n, bearing_deg in enumerate(bearings_deg)
    ]


@pytest.mark.slow
def test_plots_and_tracks_come_back_within_half_a_step(tmp_path):
    rng = np.random.default_rng(0)
    drawn = rng.uniform([0, 0, -400, -500, -89, -180], [470e3, 360, 30e3, 500, 89, 180], (60, 6))
    ranges_m, bearings_deg, heights_m, speeds_mps, latitudes, longitudes = drawn.T
    reports, entries = [], []
    for n, (range_m, bearing_deg, altitude_m, speed_mps, latitude, longitude) in enumerate(drawn.tolist(), 1):
        target = {"bearing_deg": bearing_deg, "elevation_deg": 1.0, "altitude_m": altitude_m, "track": n}
        reports.append(report(target, range_m=range_m, velocity_mps=speed_mps))
        place = {"latitude_deg": latitude, "longitude_deg": longitude, "x_m": -range_m, "covariance": np.eye(4) * 9}
        speeds = {"velocity_east_mps": speed_mps, "velocity_north_mps": -speed_mps}
        entries.append(entry(**target, **place | {"covariance": place["covariance"].tolist()}, **speeds))
    data, writer = written(AsterixWriter, (reports, entries), sac=7, sic=9)
    found = asterix_records(data)
    assert not writer.left_out
    assert max(map(len, asterix_blocks(data))) <= 1403

    def close(category, path, expected, step):
        values = found[category]
        for key in path.split():
            values = [value[key] for value in values]
        np.testing.assert_allclose(values, expected, rtol=0, atol=0.501 * step)

    close(48, "010 SIC", 9, 0)
    close(48, "140", 12 * 3600, 0)
    close(48, "040 RHO", ranges_m / MILE_M, 1 / 256)
    close(48, "040 THETA", bearings_deg, 360 / 2**16)
    close(48, "110 3DH", heights_m / FOOT_M, 25)
    close(48, "120 CAL CAL", speeds_mps, 1)
    close(48, "161 TRN", np.arange(1, 61), 0)
    close(62, "040", np.arange(1, 61), 0)
    close(62, "105 LAT", latitudes, 180 / 2**25)
    close(62, "105 LON", longitudes, 180 / 2**25)
    close(62, "100 X", -ranges_m, 0.5)
    close(62, "185 VY", -speeds_mps, 0.25)
    close(62, "130", heights_m / FOOT_M, 6.25)
    close(62, "500 APC Y", 3, 0)
    close(62, "500 ATV X", 3, 0)
    rho, theta, latitude = tshark_fields(asterix_blocks(data), tmp_path, "048_040_RHO", "048_040_THETA", "062_105_LAT")
    np.testing.assert_allclose(rho, ranges_m / MILE_M, atol=1 / 256)
    np.testing.assert_allclose(theta, bearings_deg, atol=0.003)
    np.testing.assert_allclose(latitude, latitudes, atol=3e-6)


def test_a_value_beyond_its_field_is_left_out_and_counted():
    high = {"elevation_deg": 9.0, "z_m": 70e3}
    plots = [report({}, range_m=475e3), report(high, range_m=9e4, velocity_mps=-600.0)]
    found, left_out = decoded((plots, [entry(1, x_m=5e6, latitude_deg=1.0, longitude_deg=2.0), entry(2, x_m=5e6)]))
    assert [sorted(record) for record in found[48]] == [["010", "020", "040", "140"]]
    assert [("100" in record, "105" in record) for record in found[62]] == [(False, True)]
    assert left_out.total() == 5


def test_a_folded_speed_is_doubtful_and_a_folded_range_has_a_warning():
    plots = [
        report({}, range_m=1e3, velocity_mps=-35.0, flags=flags) for flags in ([], ["folded_speed", "folded_range"])
    ]
    data, _ = written(AsterixWriter, (plots,))
    found = asterix_records(data)[48]
    assert [(record["120"]["CAL"], "030" in record) for record in found] == [
        ({"D": 0, "CAL": -35}, False),
        ({"D": 1, "CAL": -35}, True),
    ]


def test_north_and_midnight_are_zero():
    found, left_out = decoded(([report({"bearing_deg": 359.9999}, range_m=1e3, time_ns=86_400 * 10**9 - 1)],))
    assert (found[48][0]["040"]["THETA"], found[48][0]["140"], left_out) == (0, 0, {})


def test_a_track_begins_coasts_and_ends():
    found, _ = decoded(([], [entry(5, state) for state in ("new", "seen", "coasting", "ended")]))
    bits = [[record["080"][name] for name in ("TSB", "CST", "TSE")] for record in found[62]]
    assert bits == [[1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize("topic", [None, "report"])
def test_live_tracks_never_share_a_number_and_an_ended_one_frees_its_own(topic):
    def plots(tracks, pulse):
        return [report({"track": track}, range_m=1e3, pulse=pulse) for track in tracks]

    many = [5 + 4096 * n for n in range(4096)]
    calls = [(plots(many, 0),), ([], [entry(many[7], "ended", 1)]), (plots([many[-1], many[0]], 2),)]
    data, writer = written(AsterixWriter, *calls, topic=topic)
    blocks = [block for block in asterix_blocks(data) if block[0] == 48]
    later = [record["161"]["TRN"] for record in asterix_records(blocks[-1])[48]]
    # Each of these records has 14 bytes and ends in its number, but for the last, which has none.
    records = b"".join(block[3:] for block in blocks[:-1])
    numbers = [int.from_bytes(records[at + 12 : at + 14]) for at in range(0, 4095 * 14, 14)]
    assert sorted(numbers) == list(range(1, 4096))
    assert later == [numbers[7], 5]
    assert writer.left_out.total() == 1


@pytest.mark.parametrize("sense", [1, -1])
def test_a_turning_antenna_marks_north_and_each_sector_under_an_empty_sky(sense):
    found, _ = decoded(([], [], dwells(100 + sense * 2.88 * np.arange(375), 0.032)), has_ranges=True)
    norths = [record for record in found[34] if record["000"] == 1]
    sectors = np.array([(record["020"], record["030"] - 12 * 3600) for record in found[34] if record["000"] == 2])
    assert [record.get("041") for record in norths] == [None, pytest.approx(4, abs=0.04), pytest.approx(4, abs=0.04)]
    assert set(sense * np.diff(sectors[:, 0]) % 360) == {11.25}
    assert np.abs((100 + sense * 90 * sectors[:, 1] - sectors[:, 0] + 180) % 360 - 180).max() < 3.5


@pytest.mark.parametrize(
    ("bearings_deg", "turns"),
    [(np.tile(np.linspace(63, 97, 13), 10), 9), (np.full(130, 80.0), 2)],
    ids=["scan", "stare"],
)
def test_a_beam_that_does_not_turn_still_gives_whole_turns(bearings_deg, turns):
    found, _ = decoded(([], [], dwells(bearings_deg, 0.032)), has_ranges=True)
    assert sum(record["000"] == 1 for record in found[34]) == turns
    assert set(np.diff([record["020"] for record in found[34] if record["000"] == 2]) % 360) == {11.25}


def test_a_radar_with_no_heading_gives_turns_by_the_time_of_its_plots():
    found, _ = decoded(([report({}, range_m=1e3, pulse=500 * n) for n in range(10)],))
    assert sum(record["000"] == 1 for record in found[34]) == 2  # in 4.5 s


def test_bearings_with_no_range_go_in_category_205():
    target = {"bearing_deg": 271.237, "elevation_deg": -3.0, "track": 2017}
    calls = ([report(target, frequency_hz=121.5e6, **SITE), report(target)], [entry(2017, "ended", x_m=None)])
    found, _ = decoded((*calls, dwells([0, 90, 180, 270, 0], 1)))
    placed, unplaced, ended = found.pop(205)
    assert not found
    assert [record["000"] for record in (placed, unplaced, ended)] == [2, 5, 4]
    assert (placed["070"], placed["200"], placed["160"], ended["160"]) == pytest.approx((271.24, -3, 2017, 2017))
    assert placed["050"] == pytest.approx({"LAT": 50.62, "LON": 7.13}, abs=3e-6)
    assert placed["090"].to_bytes(7) == b"121.500"


@pytest.mark.parametrize("host", ["127.0.0.1", "239.255.86.1"])
def test_each_block_is_one_datagram(host):
    is_group = host != "127.0.0.1"
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as display:
        display.bind((host, 0))
        display.settimeout(60)
        if is_group:
            membership = socket.inet_aton(host) + socket.inet_aton("127.0.0.1")
            display.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        url = f"udp://{host}:{display.getsockname()[1]}" + "?interface=127.0.0.1&ttl=0" * is_group
        records = ([report({}, range_m=1e3)], [entry(1)])
        with closing(DatagramSender(Destination.parse(url))) as sender:
            AsterixWriter(sender).write(*records)
        assert [display.recv(2000), display.recv(2000)] == list(asterix_blocks(written(AsterixWriter, records)[0]))


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("tcp://127.0.0.1:8600", "takes udp://HOST:PORT"),
        ("udp://127.0.0.1", "takes udp://HOST:PORT"),
        ("udp://127.0.0.1:99999", "takes udp://HOST:PORT"),
        ("udp://127.0.0.1:8600?ttl=1", "no multicast group"),
        ("udp://239.255.86.1:8600?ttl=256", "from 0 to 255"),
        ("udp://239.255.86.1:8600?interfaces=127.0.0.1", "Did you mean 'interface'"),
    ],
)
def test_a_wrong_address_is_named(url, words):
    with pytest.raises(InputError, match=words):
        Destination.parse(url)
