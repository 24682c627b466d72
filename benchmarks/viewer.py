"""How smoothly the page runs in Chromium on a fast pipeline. Run: python benchmarks/viewer.py [flags of subbeam run]

The default is 10,000 reports a second. `--screenshot FILE`, as the first flag, also saves the page.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

SECONDS = 15
SCENE = str(Path(__file__).with_name("busy-cells.toml"))
WATCH = """(seconds) => new Promise((done) => {
    const times = [], verdict = document.getElementById("verdict");
    new MutationObserver(() => times.push(performance.now())).observe(verdict, { childList: true });
    setTimeout(() => done(times), 1000 * seconds);
})"""


def measure(url, screenshot):
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 1280, "height": 660})
        page.goto(url)
        page.locator("#health", has_text="median").wait_for(timeout=300_000)
        gaps_ms = np.diff(page.evaluate(WATCH, SECONDS))
        print(f"{len(gaps_ms) / SECONDS:.1f} new pictures a second; longest wait {gaps_ms.max():.0f} ms")
        print(re.sub(r"(.+)\n(.+)", r"\1: \2", page.inner_text("#health")))
        if screenshot:
            page.screenshot(path=screenshot)


def main(flags):
    screenshot, flags = (flags[1], flags[2:]) if flags[:1] == ["--screenshot"] else (None, flags or ["--scene", SCENE])
    command = [sys.executable, "-m", "subbeam", "run", "--view", "--quiet", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            measure(next(found[0] for line in run.stderr if (found := re.search(r"http://\S+", line))), screenshot)
        finally:
            run.terminate()
            run.communicate()


if __name__ == "__main__":
    main(sys.argv[1:])
