"""The page and the plot on the real pipeline."""

import re
import subprocess
import sys
from urllib.error import URLError
from urllib.request import urlopen

import pytest

pytestmark = pytest.mark.slow
RUN = ("run", "--view", "--view-port", 0, "--reports", "tcp://127.0.0.1:*", "--quiet")


def subbeam(*arguments):
    subprocess.run([sys.executable, "-m", "subbeam", *map(str, arguments)], check=True)


def test_run_serves_a_live_page_that_ends_with_it(serve, page):
    process, url = serve(*RUN)
    page.goto(url)
    page.locator("#targets", has_text=re.compile(r"[●■] 1.*[●■] 2")).wait_for()
    page.locator("#state", has_text="Live").wait_for()
    page.locator("#stages", has_text=re.compile("source.*beamformer.*tracker.*tester")).wait_for()
    page.locator("#health", has_text=re.compile("median.*Lossesnone")).wait_for()
    page.locator('#test[aria-label*="More than 1? yes"]').wait_for()
    assert "elan-21l" in page.inner_text("#source")
    assert "truth" in page.inner_text("#timeline-note")
    process.terminate()
    process.wait()
    page.locator("#state", has_text="Reconnecting").wait_for()
    with pytest.raises((URLError, ConnectionError)):
        urlopen(url)


def test_the_page_keeps_moving_when_the_pipeline_runs_flat_out(serve, page):
    page.goto(serve(*RUN, "--speed", "max")[1])
    page.wait_for_function(
        """() => {
            const pulse = Number(document.getElementById("verdict").textContent.split("pulse")[1]?.replace(/,/g, ""));
            (window.seen ??= new Set()).add(pulse);
            // On a busy machine the page skips reports, and so takes longer to have more than it can draw.
            const thinned = document.getElementById("timeline-note").textContent.includes("a sample of the dwells");
            return seen.size > 10 && pulse > 200000 && thinned;
        }"""
    )
    assert page.evaluate("seen.size") > 10


def test_a_recording_is_plotted_and_its_saved_reports_are_shown(tmp_path, serve, page):
    pytest.importorskip("matplotlib")
    recording, reports, plot = (tmp_path / name for name in ("pair.npz", "reports.csv", "pair.svg"))
    subbeam("simulate", recording, "--pulses", 600)
    subbeam("resolve", recording, "--plot", plot, "-o", reports)
    assert all(text in plot.read_text() for text in ("2 targets", "track 2", "truth"))
    page.goto(serve("view", reports, "--array", recording, "--port", 0)[1])
    page.locator("#verdict", has_text="pulse 580").wait_for()
    assert "Grey: ordinary beam" in page.inner_text("#beam-note")
