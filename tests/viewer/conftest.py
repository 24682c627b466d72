import re
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, closing

import pytest
from made_up_feed import MadeUpFeed

from subbeam.stream.access import Access
from subbeam.viewer.frame import Scenery
from subbeam.viewer.live import LiveFeed
from subbeam.viewer.server import PageServer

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


@pytest.fixture(scope="session")
def tab(browser):
    """One for all the tests, since a new one costs Chromium a process."""
    page, faults = browser.new_page(), []
    page.set_default_timeout(120_000)
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    return page, faults


@pytest.fixture
def page(tab):
    """A laptop's window. An error in a script, or a request to another host, fails the test."""
    page, faults = tab
    page.set_viewport_size({"width": 1366, "height": 768})
    page.emulate_media(color_scheme="light")
    faults.clear()
    yield page
    page.goto("about:blank")
    assert not faults


@pytest.fixture
def show(page):
    """Serves a feed's frames from this process, and opens them."""
    with ExitStack() as stack:

        def start(feed):
            server = stack.enter_context(PageServer(feed.frame, "127.0.0.1", 0))
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            stack.callback(server.shutdown)
            page.goto(server.url)

        yield start


@pytest.fixture
def feed(show):
    """A made-up pipeline, with the page open on it."""
    with closing(MadeUpFeed()) as source, closing(LiveFeed(source.endpoint, Access(), Scenery())) as live:
        done = threading.Event()
        reader = threading.Thread(target=lambda: [live.read(0.02) for _ in iter(done.is_set, True)])
        reader.start()
        source.wait_for_subscriber()
        show(live)
        yield source
        done.set()
        reader.join()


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
