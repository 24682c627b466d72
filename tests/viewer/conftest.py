import re
import shutil
import subprocess
import sys

import pytest

_QUIET = ("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic")


@pytest.fixture(scope="session")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=_QUIET)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """A laptop's window. An error in a script, or a request to another host, fails the test."""
    page, faults = browser.new_page(viewport={"width": 1366, "height": 650}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    yield page
    page.close()
    assert not faults


@pytest.fixture
def serve():
    """Starts a subbeam command that serves the page, and gives the process and the page's address."""
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "subbeam", *map(str, arguments)]
        started.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True))
        said = ""
        for line in started[-1].stderr:
            said += line
            if found := re.search(r"http://\S+/", line):
                return started[-1], found[0]
        pytest.fail(said)

    yield start
    for process in started:
        process.terminate()
        process.communicate(timeout=60)
