"""The page in Chromium, on live feeds that the tests write: one dwell, health, runs and the receiver."""

# ruff: noqa: RUF001
import math
import re

import pytest
from made_up_feed import RECEIVER, MadeUpFeed, circling, record, status, tracked
from made_up_reports import DWELL
from on_the_page import BLUE, inked, lacks, listed, shows, texts, written

from subbeam.viewer import health, live

pytestmark = pytest.mark.slow
PAIR = [0.078, 0.122]
STAGES = ("source", "beamformer", "tracker", "tester", "collector")


def stages(**changed):
    usual = {"shard": 0, "state": "running", "age_s": 0.1, "busy": 0.42, "started_ns": 1}
    return [{"stage": name, **usual, **changed.get(name, {})} for name in STAGES]


def test_pause_holds_the_picture_and_resume_catches_up(feed, page):
    shows(page, "#state", "Waiting for a pipeline")
    records = tracked([PAIR] * 30).records()
    feed.send("status", status(totals={"reports": 20}, settings={"alpha": 0.02}))
    feed.send("report", records[:20])
    shows(page, "#verdict", "2 targets, pulse 380")
    assert len(inked(page, "beam")) > 50
    assert len(inked(page, "timeline")) > 50
    assert page.inner_text("#test").split("\n") == ["Any target?", "yes: 300 > 3", "More than 1?", "no: 0.5 ≤ 2"]
    assert "alpha = 0.02" in page.inner_text("#test-panel")
    azimuth_deg, bar_deg = math.degrees(math.asin(PAIR[0])), math.degrees(2 * 0.002 / math.sqrt(1 - PAIR[0] ** 2))
    assert f"{azimuth_deg:.2f} ± {bar_deg:.2f}°\t0.0780 ± 0.0040" in page.inner_text("#targets")
    page.click("#pause")
    feed.send("report", records[20:])
    feed.send("status", status(totals={"reports": 30}, losses={"shed": 40}, problems=["Behind its feed."]))
    shows(page, "#health", "shed pulses 40")
    assert "Behind its feed." in page.inner_text("#alerts")
    assert "pulse 380" in page.inner_text("#verdict")
    page.click("#pause")
    shows(page, "#verdict", "pulse 580")
    page.keyboard.press("ArrowLeft")
    shows(page, "#verdict", "pulse 560")


def test_each_stage_is_named_with_its_state_and_restarts_and_what_is_stale_is_grey(feed, page, monkeypatch):
    feed.send("report", tracked([PAIR] * 5).records())
    feed.send("status", status(stages=stages(tracker={"state": "down"}), rates={"pulses_per_s": 500}))
    shows(page, "#alerts", "The tracker is down.")
    feed.send("status", status(stages=stages(tracker={"started_ns": 2}), rates={"pulses_per_s": 500}))
    shows(page, "#alerts", "The tracker died, and was restarted.")
    assert re.search(r"tracker running\s+[\d.]+ s ago\s+42 % busy, 1 restart\b", page.inner_text("#stages"))
    assert "500/s" in page.inner_text("#health")
    silent = {name: {"age_s": 6.0} for name in STAGES[:2]}
    feed.send("status", status(stages=stages(**silent), rates={"pulses_per_s": 500}))
    shows(page, "#alerts", "The beamformer is silent.")
    assert "source no word" in page.inner_text("#stages")
    for module in (health, live):
        monkeypatch.setattr(module, "STALE_S", 0.0)
    shows(page, "#state", "Stale: no word from the pipeline")
    assert not re.search("running|busy|500/s", page.inner_text("footer"))
    assert "Last data" in page.inner_text("#health")
    assert page.locator("#stages .stale").count() == 5
    assert page.locator("#tracks").evaluate("(table) => getComputedStyle(table).opacity") == "0.5"


def test_the_page_says_when_its_viewer_is_gone_and_reconnects_by_itself(page, serve):
    feed = MadeUpFeed()
    process, url = serve("view", feed.endpoint, "--port", 0)
    feed.wait_for_subscriber()
    page.goto(url)
    feed.send("status", status(stages=stages()))
    feed.send("report", tracked([PAIR] * 5).records())
    page.click("#tracks tbody tr")
    process.terminate()
    assert process.wait() == 0
    shows(page, "#state", "Reconnecting")
    assert "running" not in page.inner_text("#stages")
    feed.close()
    serve("view", feed.endpoint, "--port", url.split(":")[-1].strip("/"))
    feed.__init__(feed.endpoint)
    feed.wait_for_subscriber()
    feed.send("report", tracked([[0.3]] * 2).records())
    shows(page, "#verdict", "1 target, pulse 20")
    assert not page.is_visible("#clear")
    feed.send("status", status(ended=True))
    shows(page, "#state", "ended")
    feed.close()


def test_a_viewer_that_outlives_several_runs_keeps_them_apart(feed, page):
    def capture(cell, u, first_dwell):
        rows = [[u] * (each == cell) for _ in range(9) for each in range(8)]
        made = tracked(rows, cells=range(8), slots=range(first_dwell, first_dwell + 9)).published().records()
        return [each | {"sequence": number} for number, each in enumerate(made)]

    feed.send("status", status(run="a", stream="s", cells=8))
    feed.send("report", capture(2, 0.5, 0))
    page.fill("#cell", "2")
    shows(page, "#clear", "Clear cell 2")
    # The same file's name, other cells and later pulses, and its reports come before its status.
    feed.send("report", capture(5, -0.5, 20))
    feed.send("status", status(run="b", stream="s", cells=8))
    shows(page, "#verdict", "1 target in cell 5")
    assert [row["azimuth"][:6] for row in listed(page)] == ["-30.00"]
    assert (page.is_visible("#clear"), page.input_value("#cell")) == (False, "")
    page.click("#pause")
    feed.send("status", status(run="c", stream="s", cells=8))  # an empty sky
    shows(page, "#alerts", "This is an earlier run.")
    page.keyboard.press("ArrowLeft")
    shows(page, "#verdict", f"1 target in cell 5, pulse {27 * DWELL}")
    page.click("#pause")
    shows(page, "#verdict", "No target")
    assert page.inner_text("#tracks-title") == "No tracks"
    page.select_option("#run", index=0)
    shows(page, "#verdict", "1 target in cell 5")


def test_text_from_a_feed_stays_text_and_nonsense_is_counted(feed, page):
    markup = "<b id=made>bold</b>"
    report = tracked([PAIR], stream=markup).records()[0]
    named = status(problems=[markup], flags={markup: 1}, losses={markup: 1}, stages=[{"stage": markup}])
    named["array"]["name"], named["receiver"] = markup, {"calibration": {"state": markup}}
    feed.send("status", status(truth=7, rates=[], totals="x", cells=float("nan")) | {"array": {"positions": 1}})
    feed.send("report", b"\xc1")
    feed.send("report", [{"version": 1}, {**report, "targets": [{**report["targets"][0], "u": float("nan")}]}])
    feed.send("status", named)
    feed.send("report", [{**report, "flags": [markup]}])
    shows(page, "#verdict", "2 targets")
    assert page.locator("#made").count() == 0
    counts = {"#source": 2, "#alerts": 1, "#health": 2, "#stages": 1, "#receiver": 1, "#test-note": 1}
    assert {part: page.inner_text(part).count(markup) for part in counts} == counts
    assert "malformed 2, bad messages 1" in page.inner_text("#health")


def test_a_dead_channel_is_named_and_struck_out(feed, page):
    feed.send("status", status(receiver=RECEIVER, dead_channels=[1]))
    shows(page, "#alerts", "channel 1 is off")
    assert all(words in page.inner_text("#receiver") for words in ("settled: following", "-38.2 dB"))
    width = page.locator("#channels").bounding_box()["width"]
    (label,) = (each for each in written(page, "channels") if each["text"] == "1")
    red = inked(page, "channels", (0xB3, 0x26, 0x1E))
    assert red
    assert all(abs(place["x"] - label["x"]) < width / 20 for place in red)
    feed.send("status", status())
    lacks(page, "#alerts", "channel 1")
    assert not page.is_visible("#receiver")


def test_a_compass_claims_north_only_with_a_heading(feed, page):
    feed.send("report", list(circling([350, 359.999])))
    shows(page, "#targets", "0.0 ± 3.0°")
    assert "360" not in page.inner_text("main")
    assert "relative bearing" in page.inner_text("#targets")
    assert {"forward", "N"} & set(texts(page, "beam")) == {"forward"}
    feed.send("report", list(circling([100] * 3, heading_deg=70)))
    shows(page, "#targets", "100.0 ± 3.0°")
    assert {"forward", "N"} & set(texts(page, "beam")) == {"N"}


def test_a_line_on_end_shows_elevations_heights_and_a_formations_count(feed, page):
    def low(dwell):
        range_m = 15_000 - 50 * dwell
        target = {
            "u": 10 / range_m,
            "v": None,
            "sigma_u": 1e-4,
            "elevation_deg": math.degrees(10 / range_m),
            "track": 7,
        }
        heights = {"height_m": 30 + dwell % 3, "track_height_m": 31.2, "track_sigma_height_m": 0.5, "track_count": 2}
        heights["monopulse_height_m"] = 60 * math.sin(dwell / 9)
        return record(dwell * DWELL, dwell % 5, [target | heights], range_m=range_m)

    feed.send("report", list(map(low, range(100))))
    shows(page, "#height-title", "Height against range, track 7")
    (row,) = listed(page)
    assert (row["height m"], row["count"], row["elevation"], "azimuth" in row) == ("31.2 ± 1.00", "×2", "0.06°", False)
    assert "0.06 ± 0.01°" in page.inner_text("#targets")
    assert "Elevation against time" in page.inner_text("#timeline-title")
    assert len(inked(page, "height", BLUE)) > 100
    assert "ordinary beam" in page.inner_text("#height-note")
    assert {"-50", "50"} <= set(texts(page, "height"))
