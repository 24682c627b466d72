"""The page in Chromium, on saved reports."""

# ruff: noqa: RUF001
import json
import math

import pytest
from made_up_feed import circling, record, tracked
from made_up_reports import DWELL
from made_up_ring import RING
from on_the_page import BLUE, figure, inked, listed, middle, shows, texts

from subbeam import Array
from subbeam.viewer.frame import Scenery
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.saved import SavedFeed

pytestmark = pytest.mark.slow


@pytest.fixture
def view(tmp_path, show):
    def start(records, array=None):
        lines = [each if isinstance(each, str) else json.dumps(each) for each in records]
        (tmp_path / "reports.jsonl").write_text("\n".join(lines))
        show(SavedFeed(str(tmp_path / "reports.jsonl"), Scenery(geometry=array and Geometry.of(array))))

    return start


def test_a_cell_is_picked_from_the_map_or_typed_and_a_planar_array_gives_degrees(view, page):
    array = Array.named("elan-25")
    dwell = [[(0.1, 0.0), (0.2, 0.1)], *[[]] * 8, [(-0.3, 0.2)]]
    records = tracked(dwell * 10, "elan-25", sigma=0.01, cells=range(10)).published().records()
    for target in (target for each in records for target in each["targets"]):
        u, v = target["u"], target["v"]
        target["azimuth_deg"] = math.degrees(math.atan2(u, math.sqrt(1 - u * u - v * v)))
        target["elevation_deg"] = math.degrees(math.asin(v))
    view(records, array)
    shows(page, "#verdict", "2 targets in cell 0")
    assert len(inked(page, "beam", BLUE)) > 10
    page.click("#map", position={"x": 80, "y": 15})
    shows(page, "#verdict", "1 target in cell 9")
    assert all(words in page.inner_text("#targets") for words in ("azimuth ± 2σ", "-17.8 ± 1.2°", "11.5 ± 1.2°"))
    page.fill("#cell", "4")
    shows(page, "#verdict", "No target in cell 4")
    page.fill("#cell", "10")
    shows(page, "#alerts", "Give a whole number from 0 to 9.")
    page.keyboard.press("Escape")
    shows(page, "#verdict", "2 targets in cell 0")
    assert not page.inner_text("#alerts")


def test_each_run_of_an_untidy_file_can_be_picked_and_what_was_odd_is_counted(view, page):
    first, second = (tracked([[u]] * dwells).records() for u, dwells in ((0.5, 12), (-0.5, 8)))
    view([*first[:5], first[4], *first[5:], "{cut", *second])
    shows(page, "#verdict", "pulse 140")
    assert page.locator("#alerts li").all_inner_texts() == [
        "1 line skipped as no whole report.",
        "1 line doubled, and taken once.",
    ]
    assert page.locator("#run option").all_inner_texts() == ["1. s, 12 reports", "2. s, 8 reports"]
    page.select_option("#run", index=0)
    shows(page, "#verdict", "pulse 220")
    assert figure(listed(page)[0]["azimuth"]) == 30


def test_the_arrows_visit_every_dwell_the_axis_follows_and_play_runs_to_the_end(view, page):
    # As under band_hz: the first dwell is longer than the rest.
    starts = [0, *range(7 * DWELL, 400 * DWELL, DWELL)]
    target = {"v": None, "azimuth_deg": 0.0}
    view([record(at, 0, [target], pulses=DWELL if at else 7 * DWELL, time_ns=at * 10**6) for at in starts])
    shows(page, "#clock", "7.98 s of 7.98 s")
    page.select_option("#span", "100")
    page.focus("#time")
    page.keyboard.press("Home")
    for at in starts[:4]:
        shows(page, "#clock", f"{at / 1000:.2f} s of")
        assert page.inner_text("#verdict") == f"1 target, pulse {at}"
        page.keyboard.press("ArrowRight")
    assert max(float(text) for text in texts(page, "timeline") if text.replace(".", "").isdigit()) == 2
    page.select_option("#speed", "10")
    page.click("#pause")
    shows(page, "#pause", "Pause")
    shows(page, "#verdict", "pulse 7,980")
    shows(page, "#pause", "Play")


def test_a_saved_rings_beam_takes_its_heading_from_the_reports(view, page):
    view(circling([90] * 3, heading_deg=130), RING)
    shows(page, "#targets", "90.0 ± 3.0°")
    assert "N" in texts(page, "beam")
    box = page.locator("#beam").bounding_box()
    outline = [
        (place["x"] - box["width"] / 2, box["height"] / 2 - place["y"])
        for place in inked(page, "beam", (0x59, 0x62, 0x73))
    ]
    radius = 2 * (middle(inked(page, "beam", BLUE))["x"] - box["width"] / 2)
    peak = max((place for place in outline if math.hypot(*place) < 0.85 * radius), key=lambda place: math.hypot(*place))
    assert math.degrees(math.atan2(*peak)) == pytest.approx(90, abs=25)
