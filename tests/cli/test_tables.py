"""What the terminal prints: the table, the live table and `subbeam status`."""

import io
import math

import numpy as np
import pytest
from made_up_feed import RECEIVER, circling, record

from subbeam import Array
from subbeam.arrays.directions import angles_deg
from subbeam.cli.live_table import LiveTable
from subbeam.cli.status_text import described
from subbeam.cli.text_table import TableWriter
from subbeam.viewer.degrees import sigmas_deg


@pytest.fixture(params=["printed", "live"])
def table(request, capsys, monkeypatch):
    def printed(*records):
        text = io.StringIO()
        TableWriter(text).write(records)
        return text.getvalue()

    def live(*records):
        monkeypatch.setenv("COLUMNS", "100")
        with LiveTable("title") as shown:
            shown.add_records(records)
        return capsys.readouterr().out

    return {"printed": printed, "live": live}[request.param]


@pytest.mark.parametrize("mounting", [{}, {"tilt_deg": 25}, {"mount": "level"}])
def test_error_bars_in_degrees_are_the_scatter_of_the_angles(mounting):
    array, trials = Array([[0, 0], [0.5, 0], [0, 0.5]], **mounting), 20_000
    covariance = 1e-6 * np.array([[4, 3], [3, 9]])
    scatter = np.std(
        angles_deg(array, *np.random.default_rng(0).multivariate_normal([0.5, 0.3], covariance, trials).T), 1
    )
    target = dict(zip(("azimuth_deg", "elevation_deg"), map(float, angles_deg(array, 0.5, 0.3)), strict=True))
    target |= {"u": 0.5, "v": 0.3, "sigma_u": 0.002, "sigma_v": 0.003, "correlation_uv": 0.5}
    assert list(sigmas_deg(target).values()) == pytest.approx(scatter, rel=4 / math.sqrt(2 * trials))


def test_no_angle_reads_360_or_minus_zero_and_the_error_bars_are_labelled(table):
    text = table(*circling([359.999]), record(20, 0, [{"u": -1e-9, "azimuth_deg": -1e-7, "snr_db": -0.01}]))
    assert "360" not in text
    assert "-0.0" not in text
    assert "1 sigma" in text


def test_a_line_on_end_shows_elevations_and_a_formation_its_count(table):
    target = {"u": 0.5, "v": None, "sigma_v": None, "sigma_u": 0.01, "elevation_deg": 30.0, "track": 4}
    text = table(record(0, 0, [target | {"track_count": 3, "track_height_m": 31.24, "track_sigma_height_m": 0.5}]))
    titles, row = (next(line for line in text.splitlines() if word in line) for word in ("elevation", "30.00"))
    assert "azimuth" not in titles
    assert "formation" in titles
    assert {"3", "0.66", "31.2", "0.5"} <= set(row.replace("°", "").split())
    assert "formation" not in table(record(0, 0, [target | {"track_count": 1}]))


def test_what_may_be_folded_is_marked(table):
    text = table(record(0, 0, [{}], range_m=900.0, velocity_mps=-12.5, flags=["folded_speed"]))
    assert [word[:5] for word in text.split() if word[:-1] and word.endswith("*")] == ["-12.5"]


def test_the_status_names_the_channels_that_are_off_and_says_whether_the_calibration_has_settled():
    learned = {
        "state": "following",
        "accuracy_db": -35.0,
        "gains_db": [0, 0.1, 0, -4, 0],
        "phases_deg": [1, 0, 0, 40, 0],
    }
    text = described({"dead_channels": [2], "receiver": {"calibration": learned}})
    assert all(words in text for words in ("channel 2 is off", "channel 3 by -4.0 dB and +40 degrees", "  settled"))
    assert "not settled" in described({"receiver": {"calibration": learned | {"settled": False}}})
    waiting = described(
        {"receiver": {"calibration": RECEIVER["calibration"] | {"state": "waiting", "accuracy_db": None}}}
    )
    assert "not settled: waiting" in waiting
    assert "Gains" not in waiting


def test_the_status_shows_each_jammer():
    jammer = {"u": 0.2, "azimuth_deg": 11.537, "sigma_u": 0.001, "power_db": 31.2}
    text = described({"receiver": {"jammers": [jammer, jammer | {"bearing_deg": 359.9999}, {"power_db": 9.0}, "x"]}})
    assert "Jammer 1     azimuth 11.537 +- 0.058 degrees (1 sigma), 31 dB" in text
    assert "Jammer 2     bearing 0.00" in text
    assert "Jammer 3     outside the searched sector, 9 dB" in text


def test_the_status_blames_the_last_silent_stage_and_gives_no_stale_load():
    ages_s = {"source": 9.0, "beamformer": 9.0, "tracker": 0.1}
    stages = [
        {"stage": name, "state": "running", "age_s": age, "busy": 0.4, "restarts": 2} for name, age in ages_s.items()
    ]
    assert [line.split()[2:] for line in described({"stages": stages}).splitlines()[3:]] == [
        ["no", "word", "9.0", "2"],
        ["silent", "9.0", "2"],
        ["running", "0.1", "40%", "2"],
    ]


def test_the_status_gives_a_moving_boards_speed_and_its_image():
    text = described({"receiver": {"platform": {"speed_mps": 12.04, "fixed_echoes": 14}, "image": {"ratio_db": -45.2}}})
    assert all(words in text for words in ("moves at 12.0 m/s", "left out: 14", "-45 dB"))
