"""The page in Chromium, on the track topic: the list, the plan view, the keyboard and the layout."""

# ruff: noqa: RUF001
import math
from itertools import combinations

import pytest
from made_up_feed import RECEIVER, echo, entry, status, traffic
from on_the_page import BLUE, ORANGE, drawn, figure, inked, listed, middle, shows, texts, written

pytestmark = pytest.mark.slow
# What spills out of the window or out of its own box, and panels that overlap.
_UNTIDY = """() => {
    const shown = [...document.querySelectorAll("body *")].filter((node) => node.checkVisibility());
    const spills = (node) => node.getBoundingClientRect().right > innerWidth
        || (!node.matches("select, input") && node.scrollWidth > node.clientWidth + 1 && node.clientWidth > 0)
        || (node.matches("section") && node.scrollHeight > node.clientHeight + 1);
    const panels = shown.filter((node) => node.matches("section, header > *, nav > *"));
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 1;
    const overlaps = (one) =>
        panels.some((other) => other !== one && meet(one.getBoundingClientRect(), other.getBoundingClientRect()));
    return [...shown.filter(spills), ...panels.filter(overlaps)].map((node) => node.outerHTML.slice(0, 80));
}"""


def tell(feed, *entries):
    feed.send("report", [echo(each) for each in entries if each["state"] in ("new", "seen")])
    feed.send("track", list(entries))


def test_the_list_has_each_tracks_own_numbers_and_can_be_sorted(feed, page):
    feed.send("status", status("elan-25", pulse_rate_hz=1000.0))
    entries = traffic(5, 12_000)
    entries[1] |= {"count": 3, "born_pulse": 9500, "flags": ["folded_speed"]}
    entries[2] |= {"state": "coasting", "velocity_east_mps": None, "velocity_north_mps": None}
    tell(feed, *entries)
    shows(page, "#tracks", "coasting")
    rows = listed(page)
    for row, told in zip(rows, entries, strict=True):
        assert (int(row["track"]), row["state"], row["height m"]) == (told["track"], told["state"], "300")
        assert row["bearing"] == f"{told['bearing_deg']:.2f} ± 0.20°"
        assert figure(row["range m"]) == round(told["range_m"])
        assert figure(row["radial m/s"]) == pytest.approx(told["velocity_mps"], abs=0.5)
    speed_mps = math.hypot(entries[0]["velocity_east_mps"], entries[0]["velocity_north_mps"])
    assert (figure(rows[0]["speed m/s"]), rows[2]["speed m/s"]) == (pytest.approx(speed_mps), "")
    assert (rows[1]["count"], rows[1]["age"], rows[1]["radial m/s"][-1]) == ("×3", "2.5 s", "*")
    by_range = [str(each["track"]) for each in sorted(entries, key=lambda each: each["range_m"])]
    for order in (by_range, by_range[::-1]):
        page.click("#tracks th:has-text('range')")
        assert [row["track"] for row in listed(page)] == order


def test_the_plan_view_has_rings_bearings_vectors_ellipses_and_jammers(feed, page):
    jammer = {"u": -0.5, "sigma_u": 0.001, "azimuth_deg": -30.0, "bearing_deg": 330.0, "power_db": 30.0}
    feed.send("status", status("elan-25", receiver={"jammers": [jammer]}))
    wide = [[500.0**2, 0, 0], [0, 100.0**2, 0], [0, 0, 1]]
    tell(feed, entry(1, 0, 0.0, 9000.0, covariance=wide, count=2), entry(2, 0, 4000.0, 5000.0, 100.0, 0.0))
    shows(page, "#plan-note", "Vectors: ")
    assert {"N", "30°", "jammer 1", "1 ×2", "2"} <= set(texts(page, "plan"))
    assert sum(text.endswith(" km") for text in texts(page, "plan")) >= 2
    first, second = (middle(inked(page, "plan", colour)) for colour in (BLUE, ORANGE))
    pixels_per_m = (second["y"] - first["y"]) / 4000
    assert (second["x"] - first["x"]) / 4000 == pytest.approx(pixels_per_m, rel=0.05)

    def alpha(x, y):
        pixel = "(canvas, [x, y]) => canvas.getContext('2d').getImageData(x, y, 1, 1).data[3]"
        return page.locator("#plan").evaluate(pixel, [x, y])

    assert alpha(first["x"] - 850 * pixels_per_m, first["y"]) > 0 == alpha(first["x"] - 1150 * pixels_per_m, first["y"])
    lead_s = float(page.inner_text("#plan-note").split()[1])
    assert alpha(second["x"] + 95 * lead_s * pixels_per_m, second["y"]) > 100
    for place in inked(page, "plan", (0xB3, 0x26, 0x1E))[-3:]:
        east, north = place["x"] - first["x"], first["y"] + 9000 * pixels_per_m - place["y"]
        assert east == pytest.approx(-north * math.tan(math.radians(30)), abs=4)
    solid = len(inked(page, "plan", ORANGE))
    tell(feed, entry(2, 20, 4000.0, 5000.0, state="coasting", covariance=None))
    shows(page, "#tracks", "coasting")
    assert len(inked(page, "plan", ORANGE)) < solid / 2


def test_a_drag_pans_a_click_picks_and_a_followed_track_stays_in_the_middle_until_it_ends(feed, page):
    tell(feed, entry(1, 0, -3000.0, 9000.0), entry(2, 0, 3000.0, 6000.0))
    shows(page, "#tracks-title", "2 tracks")
    box, at_first = page.locator("#plan").bounding_box(), middle(inked(page, "plan"))
    page.mouse.move(box["x"] + at_first["x"], box["y"] + at_first["y"])
    page.mouse.down()
    page.mouse.move(box["x"] + at_first["x"] - 60, box["y"] + at_first["y"] + 30, steps=3)
    page.mouse.up()
    moved = middle(inked(page, "plan"))
    assert moved == pytest.approx({"x": at_first["x"] - 60, "y": at_first["y"] + 30}, abs=1)
    assert not page.is_visible("#clear")
    page.click("#whole")
    assert middle(inked(page, "plan")) == pytest.approx(at_first, abs=1)
    page.click("#plan", position=at_first)
    shows(page, "#clear", "Clear track 2")
    page.click("#follow")
    tell(feed, entry(1, 20, -3000.0, 9000.0), entry(2, 20, 3000.0, 16_000.0))
    shows(page, "#tracks", "16,2")
    box = page.locator("#plan").bounding_box()
    head = [place for place in inked(page, "plan") if place["y"] < box["height"] / 2 + 6]
    assert middle(head) == pytest.approx({"x": box["width"] / 2, "y": box["height"] / 2}, abs=3)
    assert not inked(page, "plan", BLUE)
    tell(feed, entry(2, 40, 3000.0, 16_000.0, state="ended"))
    shows(page, "#alerts", "Track 2 has ended.")
    page.click("#whole")
    assert inked(page, "plan", BLUE)


def test_the_keyboard_reaches_everything_and_the_focus_shows(feed, page):
    tell(feed, *traffic(3, 0))
    shows(page, "#tracks-title", "3 tracks")
    drawn(page)
    controls, reached = (
        page.locator(":is(button, input, select, [tabindex]):not(:disabled, [tabindex='-1']):visible"),
        [],
    )
    for _ in range(controls.count()):
        page.keyboard.press("Tab")
        reached.append(page.evaluate("document.activeElement.id || document.activeElement.textContent"))
        assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
    assert {"pause", "time", "cell", "plan", "follow", "whole", "range m"} <= set(reached)
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    shows(page, "#timeline-title", "following track 2")
    page.keyboard.press("Escape")
    page.focus("#plan")
    page.locator("#clear").wait_for(state="hidden")
    before = middle(inked(page, "plan"))
    page.keyboard.press("ArrowUp")
    assert middle(inked(page, "plan"))["y"] == pytest.approx(before["y"] + 60, abs=1)
    assert page.inner_text("#pause") == "Pause"


def test_nothing_overlaps_or_is_cut_off_at_any_width(feed, page):
    stages = [
        {"stage": name, "state": "running", "busy": 0.5} for name in ("source", "beamformer", "tracker", "tester")
    ]
    feed.send("status", status("elan-25", receiver=RECEIVER, stages=stages, problems=["x" * 300], pulse_rate_hz=1e3))
    for pulse in (0, 20):
        tell(feed, *(each | {"track": each["track"] + 10**11, "stream": "w" * 80} for each in traffic(12, pulse)))
    page.click("#tracks tbody tr")
    for width, scheme in ((320, "dark"), (800, "light"), (1160, "dark"), (2560, "light")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        drawn(page)
        assert page.evaluate(_UNTIDY) == []
        for canvas in ("plan", "timeline", "beam", "channels"):
            labels = written(page, canvas)
            for one, other in combinations(labels, 2):
                across = min(each["x"] + each["width"] for each in (one, other)) - max(one["x"], other["x"])
                assert across < 1 or abs(one["y"] - other["y"]) > 9, (width, one, other)
