"""The page in Chromium, on feeds that the tests write."""

import json

import pytest
from made_up_feed import RECEIVER, MadeUpFeed, circling, flights, status, tracked

pytestmark = pytest.mark.slow
PAIR = [0.078, 0.122]


def shows(page, selector, text):
    page.locator(selector, has_text=text).wait_for()


def inked(page, canvas, colour=(0xD5, 0x5E)):
    """The places on a canvas that have a track's red and green, by default the second track's."""
    return page.evaluate(
        """([id, red, green]) => {
            const { width, height } = document.getElementById(id);
            const { data } = document.getElementById(id).getContext("2d").getImageData(0, 0, width, height);
            return [...Array(width * height).keys()]
                .filter((at) => data[4 * at] === red && data[4 * at + 1] === green)
                .map((at) => ({ x: at % width, y: Math.floor(at / width) }));
        }""",
        [canvas, *colour],
    )


@pytest.fixture
def feed():
    feed = MadeUpFeed()
    yield feed
    feed.close()


@pytest.fixture
def viewer(feed, serve, page):
    process, url = serve("view", feed.endpoint, "--port", 0)
    feed.wait_for_subscriber()
    page.goto(url)
    return process, url


def test_pause_holds_the_picture_and_resume_catches_up(feed, viewer, page):
    shows(page, "#state", "Waiting for a pipeline")
    records = tracked([PAIR] * 30).records()
    feed.send("status", status(totals={"reports": 20}))
    feed.send("report", records[:20])
    shows(page, "#verdict", "2 targets, pulse 380")
    assert len(inked(page, "beam")) > 50
    assert len(inked(page, "timeline")) > 50
    assert page.get_attribute("#test", "aria-label") == "Any target? yes: 300 > 3. More than 1? no: 0.5 ≤ 2"
    assert page.evaluate("document.documentElement.scrollHeight <= innerHeight")
    page.click("#pause")
    feed.send("report", records[20:])
    feed.send("status", status(totals={"reports": 30}, losses={"shed": 40}, problems=["Behind its feed."]))
    shows(page, "#health", "shed pulses 40")
    assert "Behind its feed." in page.inner_text("#health")
    assert "pulse 380" in page.inner_text("#verdict")
    page.click("#pause")
    shows(page, "#verdict", "pulse 580")
    page.click("#verdict")
    page.keyboard.press("ArrowLeft")
    shows(page, "#verdict", "pulse 560")


def test_the_page_says_when_the_feed_is_stale_and_reconnects_by_itself(feed, viewer, page, serve):
    process, url = viewer
    feed.send("report", tracked([PAIR] * 5).records())
    shows(page, "#state", "Stale")
    process.terminate()
    assert process.wait() == 0
    shows(page, "#state", "Reconnecting")
    feed.close()
    serve("view", feed.endpoint, "--port", url.split(":")[-1].strip("/"))
    feed.__init__(feed.endpoint)
    feed.wait_for_subscriber()
    feed.send("report", tracked([[0.3]] * 2, stream="again").records())
    shows(page, "#verdict", "1 target, pulse 20")
    feed.send("status", status(ended=True))
    shows(page, "#state", "ended")


def test_text_from_a_feed_stays_text_and_nonsense_is_counted(feed, viewer, page):
    markup = "<b id=made>bold</b>"
    record = tracked([PAIR], stream=markup).records()[0]
    named = status(problems=[markup], flags={markup: 1}, losses={markup: 1}, stages=[{"stage": markup}])
    named["array"]["name"], named["receiver"] = markup, {"calibration": {"state": markup}}
    feed.send("status", status(truth=7, rates=[], totals="x", cells=float("nan")) | {"array": {"positions": 1}})
    feed.send("report", b"\xc1")
    feed.send("report", [{"version": 1}, {**record, "targets": [{**record["targets"][0], "u": float("nan")}]}])
    feed.send("status", named)
    feed.send("report", [{**record, "flags": [markup]}])
    shows(page, "#verdict", "2 targets")
    assert page.locator("#made").count() == 0
    assert [page.inner_text(part).count(markup) for part in ("#source", "#health", "#stages", "#receiver")] == [
        2,
        4,
        1,
        1,
    ]
    assert "malformed 2, bad messages 1" in page.inner_text("#health")


def test_a_cell_of_saved_planar_reports_is_picked_from_the_map(tmp_path, serve, page):
    dwell = [[(0.1, 0.0), (0.2, 0.1)], *[[]] * 8, [(-0.3, 0.2)]]
    records = tracked(dwell * 10, "elan-25", sigma=0.01, cells=range(10)).published().records()
    (tmp_path / "reports.jsonl").write_text("\n".join(map(json.dumps, records)))
    page.goto(serve("view", tmp_path / "reports.jsonl", "--array", "elan-25", "--port", 0)[1])
    shows(page, "#verdict", "2 targets in cell 0")
    assert "v ± 2σ" in page.inner_text("#targets")  # noqa: RUF001
    assert len(inked(page, "beam")) > 10
    page.click("#map", position={"x": 80, "y": 15})
    shows(page, "#verdict", "1 target in cell 9")
    page.fill("#cell", "4")
    shows(page, "#verdict", "No target in cell 4")


def test_the_plan_view_the_receiver_and_then_the_compass(feed, viewer, page):
    feed.send("status", status("elan-25", receiver=RECEIVER))
    feed.send("report", list(flights(100)))
    shows(page, "#timeline-title", "following track 1")
    assert len(inked(page, "plan")) > 20
    assert "-38.2 dB" in page.inner_text("#receiver")
    assert page.evaluate("document.documentElement.scrollHeight <= innerHeight")
    page.click("#plan", position=inked(page, "plan", (0x00, 0x9E))[0])
    shows(page, "#timeline-title", "following track 3")
    feed.send("status", status("elan-25"))
    feed.send("report", [each | {"stream": "ring"} for each in circling(range(340, 380))])
    shows(page, "#timeline-title", "Bearing against time")
    assert "19.0 ± 3.0°" in page.inner_text("#targets")
    assert not page.is_visible("#plan")
    assert not page.is_visible("#receiver")
