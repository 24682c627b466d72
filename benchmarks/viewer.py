"""The page's speed and memory, and how soon it shows a fault. Run: python benchmarks/viewer.py [PART ...]

tracks   200 tracks: frames a second while the plan view is dragged, and the viewer's share of a core
memory   an hour of those tracks, sent as fast as the viewer reads them: its memory and the page's
faults   seconds until the page names a killed stage, a stopped pipeline and a killed one
flood    a pipeline with 10,000 reports a second
picture  retakes docs/images/surveillance.png and viewer.png; not run by default.
             Flags of `subbeam run` may follow, such as --speed=0.5 on a slow machine.
"""

import re
import shutil
import signal
import sys
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import msgpack
import numpy as np
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from made_up_feed import MadeUpFeed, echo, status, traffic  # noqa: E402
from on_the_page import shows  # noqa: E402
from running import Process, free_endpoint, patched, wait_for  # noqa: E402

TRACKS, SCAN_S, RATE_HZ, SECONDS = 200, 1.0, 1000, 15
LOOKS = 10  # in a scan
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
# Drags the plan view to and fro at every frame that the browser gives, and notes when it is drawn.
DRAG = """(seconds) => new Promise((done) => {
    const plan = document.getElementById("plan"), pen = plan.getContext("2d"), times = [], clear = pen.clearRect;
    pen.clearRect = (...all) => { times.push(performance.now()); clear.apply(pen, all); };
    const end = performance.now() + 1000 * seconds;
    (function move() {
        plan.dispatchEvent(new KeyboardEvent("keydown", { key: times.length % 2 ? "ArrowLeft" : "ArrowRight" }));
        performance.now() < end ? requestAnimationFrame(move) : done(times);
    })();
})"""
WATCH = """(seconds) => new Promise((done) => {
    const times = [], verdict = document.getElementById("verdict");
    new MutationObserver(() => times.push(performance.now())).observe(verdict, { childList: true });
    setTimeout(() => done(times), 1000 * seconds);
})"""


def address(process):
    return wait_for(lambda: re.search(r"http://\S+/", process.err))[0]


def cpu_s(process):
    return sum(process.popen.cpu_times()[:2])


@contextmanager
def running(*arguments, **options):
    with Process(*arguments, **options) as process:
        yield process
        if process.popen.poll() is None:
            process.popen.terminate()
            process.wait()


@contextmanager
def made_up_sky(page, **options):
    """Gives the viewer's process, and a function that sends one scan, pausing after each look if told to."""
    with closing(MadeUpFeed()) as feed, running("view", feed.endpoint, "--port=0", **options) as viewer:
        feed.wait_for_subscriber()
        page.goto(address(viewer))

        def scan(number, pause_s=0.0):
            pulse = round(number * SCAN_S * RATE_HZ)
            entries = traffic(TRACKS, pulse, RATE_HZ)
            for look in range(LOOKS):
                some = [each | {"first_pulse": pulse + 20 * look} for each in entries[look::LOOKS]]
                feed.send("report", msgpack.packb(list(map(echo, some))))
                feed.send("track", some)
                time.sleep(pause_s)
            feed.send("status", status("elan-25", pulse_rate_hz=RATE_HZ, totals={"reports": number}))

        yield viewer, scan


def tracks(page):
    with made_up_sky(page) as (viewer, scan):
        for number in range(120):  # so that the trails have their full length
            scan(number, 0.002)
        sender = threading.Thread(target=lambda: [scan(120 + n, SCAN_S / LOOKS) for n in range(2 * SECONDS + 5)])
        sender.start()
        shows(page, "#tracks-title", f"{TRACKS} tracks")
        time.sleep(3)
        before_s = cpu_s(viewer)
        pictures = len(page.evaluate(WATCH, SECONDS))
        share = (cpu_s(viewer) - before_s) / SECONDS
        gaps_ms = np.diff(page.evaluate(DRAG, SECONDS))
        sender.join()
    print(
        f"{TRACKS} tracks: {len(gaps_ms) / SECONDS:.0f} frames a second, with a longest wait of {gaps_ms.max():.0f} ms"
    )
    print(f"  The viewer takes {share:.1%} of a core. The followed dwell changed {pictures} times.")


def memory(page):
    devtools = page.context.new_cdp_session(page)
    with made_up_sky(page, program=patched("viewer.live._READING_SHARE = 1.0")) as (viewer, scan):
        for number in range(round(3600 / SCAN_S)):
            scan(number)
            if number % 20 == 19:  # waits for the viewer, so that nothing is dropped
                shows(page, "#health", f" {number:,} in all")
            if (minutes := (number + 1) * SCAN_S / 60) % 10 == 0:
                devtools.send("HeapProfiler.collectGarbage")
                page_mb = devtools.send("Runtime.getHeapUsage")["usedSize"] / 1e6
                nodes = devtools.send("Memory.getDOMCounters")["nodes"]
                viewer_mb = viewer.popen.memory_info().rss / 1e6
                print(f"After {minutes:.0f} minutes: viewer {viewer_mb:.0f} MB, page {page_mb:.1f} MB, {nodes} nodes")


def faults(page):
    def timed(name, act, selector, text):
        shows(page, "#state", "Live")
        began_s = time.monotonic()
        act()
        page.wait_for_function(
            "([at, text]) => document.querySelector(at).textContent.includes(text)", arg=[selector, text]
        )
        print(f"{name}: shown after {time.monotonic() - began_s:.1f} s")

    endpoint = free_endpoint()
    with running("run", "--reports", endpoint, "--quiet") as run, running("view", endpoint, "--port=0") as viewer:
        page.goto(address(viewer))
        for name in ("tester", "tracker", "beamformer", "source"):
            shows(page, "#stages", re.compile("source running.*tester running"))
            timed(f"Killed the {name}", run.stage(name).kill, "#alerts", f"The {name}")
            time.sleep(3)
        timed("Stopped the pipeline", lambda: run.popen.send_signal(signal.SIGSTOP), "#state", "Stale")
        run.popen.send_signal(signal.SIGCONT)
        timed("Killed the pipeline", run.popen.kill, "#state", "Stale")


def flood(page):
    with running("run", "--scene", ROOT / "benchmarks/busy-cells.toml", "--view-port=0", "--quiet") as run:
        page.goto(address(run))
        shows(page, "#health", "median")
        viewer = next(child for child in run.popen.children() if "view" in child.cmdline())
        time.sleep(5)  # past the burst that the viewer allows itself
        before_s = sum(viewer.cpu_times()[:2])
        pictures = len(page.evaluate(WATCH, SECONDS))
        share = (sum(viewer.cpu_times()[:2]) - before_s) / SECONDS
        print(f"Flood: {pictures / SECONDS:.1f} new pictures a second. The viewer takes {share:.1%} of a core.")
        print(" ", re.sub(r"(.+)\n(.+)\n?", r"\1: \2. ", page.inner_text("#health")))


def picture(page, *flags):
    """Waits for a moment at which the pipeline is at ease and the dwell shows the whole group."""
    at_ease = """([seconds, targets]) => {
        const text = (id) => document.getElementById(id).textContent;
        const loads = [...text("stages").matchAll(/(\\d+) % busy/g)].map((found) => Number(found[1]));
        const isGood = parseFloat(text("clock")) > seconds && text("verdict").startsWith(targets)
            && text("state") === "Live" && Math.max(...loads) < 60
            && /median \\d?\\d\\.\\d ms/.test(text("health")) && !text("targets").includes("none");
        if (isGood) window.fetch = () => new Promise(() => {});
        return isGood;
    }"""
    for scene, name, seconds, targets in (("surveillance", "surveillance", 45, "3"), ("close-pair", "viewer", 12, "2")):
        with running("run", "--scene", scene, "--view-port=0", "--quiet", *flags) as run:
            page.goto(address(run))
            page.wait_for_function(at_ease, arg=[seconds, targets])
            page.screenshot(path=ROOT / f"docs/images/{name}.png")


def main(arguments):
    names, flags = ([each for each in arguments if each.startswith("-") == is_flag] for is_flag in (False, True))
    parts = {part.__name__: part for part in (tracks, memory, faults, flood, picture)}
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        for name in names or ["tracks", "memory", "faults", "flood"]:
            with browser.new_page(viewport={"width": 1366, "height": 768}) as page:
                page.set_default_timeout(300_000)
                parts[name](page, *flags)


if __name__ == "__main__":
    main(sys.argv[1:])
