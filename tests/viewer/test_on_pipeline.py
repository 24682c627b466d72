"""The page and the plot on the real pipeline."""

import re
import signal
import subprocess
import sys
from urllib.error import URLError
from urllib.request import urlopen

import numpy as np
import pytest
from made_up_kraken import Radio, at_pace, frame
from made_up_ring import RADIUS_M
from on_the_page import figure, listed, shows, texts
from running import Process, pair, wait_for

pytestmark = pytest.mark.slow
RUN = ("run", "--view", "--view-port", 0, "--reports", "tcp://127.0.0.1:*", "--quiet")


def subbeam(*arguments):
    subprocess.run([sys.executable, "-m", "subbeam", *map(str, arguments)], check=True)


def page_of(run):
    return wait_for(lambda: re.search(r"http://\S+/", run.err))[0]


def test_run_serves_a_page_that_names_a_killed_stage_and_a_stopped_pipeline_and_ends_with_it(page):
    with Process(*RUN) as run:
        page.goto(url := page_of(run))
        wait_for(lambda: len(page.locator("#tracks tbody tr").all()) == 2)
        assert sorted(figure(row["azimuth"]) for row in listed(page)) == pytest.approx([4.47, 7.0], abs=1)
        shows(page, "#stages", re.compile("source running.*beamformer running.*tracker running.*tester running"))
        shows(page, "#health", re.compile("median.*Lossesnone"))
        shows(page, "#test", "More than 1?yes")
        assert "elan-21l" in page.inner_text("#source")
        assert "truth" in page.inner_text("#timeline-note")
        assert "alpha = 0.05" in page.inner_text("#test-title")
        run.stage("tracker").kill()
        shows(page, "#alerts", "The tracker died, and was restarted.")
        shows(page, "#stages li", re.compile("tracker running.* 1 restart"))
        run.popen.send_signal(signal.SIGSTOP)
        shows(page, "#state", "no word from the pipeline")
        assert "running" not in page.inner_text("#stages")
        run.popen.send_signal(signal.SIGCONT)
        shows(page, "#state", "Live")
        run.popen.terminate()
        run.wait()
    shows(page, "#state", "Reconnecting")
    with pytest.raises((URLError, ConnectionError)):
        urlopen(url)


def test_a_kraken_is_followed_through_to_the_compass(page):
    frames = at_pace(frame(0, bearing_deg=250)[1024:], 4000, 20_000)
    with Radio(frames) as radio, Process(*RUN, radio.address, "--ring-radius", RADIUS_M, "--max-targets=1") as run:
        page.goto(page_of(run))
        wait_for(lambda: page.locator("#tracks tbody tr").all())
        assert figure(listed(page)[0]["relative bearing"]) == pytest.approx(250, abs=1)
        assert figure(page.inner_text("#targets td:nth-child(2)")) == pytest.approx(250, abs=1)
        assert {"forward", "N"} & set(texts(page, "beam")) == {"forward"}
        run.popen.terminate()
        run.wait()


def test_with_no_terminal_run_says_that_the_page_ends_and_how_to_keep_one(tmp_path):
    np.save(tmp_path / "pair.npy", pair(100))
    with Process(*RUN, tmp_path / "pair.npy", "--array=elan-21l", "--no-browser") as run:
        assert run.wait() == 0
        assert all(words in run.err for words in ("page closes", "subbeam view"))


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
