"""`subbeam view`: a page that shows a pipeline's reports as they come, or saved ones."""

import gc
import os
import signal
import threading
import time
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import array_options, client_options, take_access, take_read_options
from subbeam.cli.output import note
from subbeam.core.read_options import ReadOptions

if TYPE_CHECKING:
    from subbeam.viewer.frame import Scenery

_WAKE_S = 0.2
_NICENESS = 5


def _scenery(options: ReadOptions, scene_name: str | None) -> "Scenery":
    from subbeam.arrays.chosen_array import chosen_array
    from subbeam.scenes.paths import true_paths
    from subbeam.scenes.scene_file import load_scene
    from subbeam.scenes.simulator import Simulator
    from subbeam.scenes.true_directions import truth_of_paths
    from subbeam.viewer.frame import Scenery
    from subbeam.viewer.pictures import Geometry

    scene = load_scene(scene_name) if scene_name else None
    array = chosen_array(options, scene.array if scene else None)
    array = scene.mounted(array) if scene and array else array
    scenery = Scenery(geometry=Geometry.of(array) if array else None)
    if scene and array:
        scenery.truth = truth_of_paths(true_paths(Simulator(scene, array)))
        scenery.total_cells, scenery.pulse_rate_hz = scene.cells, scene.pulse_rate_hz
    return scenery


def _feed(source: str | None, values: dict[str, Any]) -> Any:
    from subbeam.feeds.schemes import names_feed
    from subbeam.stream.defaults import REPORT_ENDPOINT
    from subbeam.viewer.live import LiveFeed
    from subbeam.viewer.saved import SavedFeed

    scenery = _scenery(take_read_options(values), values["scene"])
    if source is None or names_feed(source):
        return LiveFeed(source or REPORT_ENDPOINT, take_access(values), scenery)
    feed = SavedFeed(source, scenery, values["stream"])
    for message in feed.notes:
        note(message)
    return feed


@click.command("view")
@click.argument("source", metavar="[ENDPOINT|FILE]", required=False)
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="Default: 8599, or the next that is free.")
@click.option(
    "--host", default="127.0.0.1", metavar="ADDRESS", help="Where to serve the page. Default: this host only."
)
@click.option("--open", "is_open", is_flag=True, help="Allow a --host that other hosts can reach.")
@click.option("--allow-host", multiple=True, metavar="NAME", help="A host name by which browsers reach the page.")
@click.option("--browser/--no-browser", default=None, help="Open the page. Default: when started on a desktop.")
@click.option("--scene", metavar="NAME|FILE", help="The scene behind saved reports, for its array and its truth.")
@click.option("--stream", metavar="NAME", help="Which stream of a file to show. Default: the last.")
@click.option("--with-parent", is_flag=True, hidden=True)
@config_option
@client_options
@array_options
def command(source: str | None, host: str, with_parent: bool, **values: Any) -> None:
    """Show reports in a browser, live or from a file.

    ENDPOINT is a pipeline's report endpoint, by default tcp://127.0.0.1:5599. FILE holds reports as JSON Lines, CSV
    or Parquet, as `subbeam resolve -o` saves them.
    """
    import webbrowser

    from subbeam.stream.access import check_host
    from subbeam.stream.lifetime import StopRequest, Watchdog, end_with_parent
    from subbeam.viewer.browser import at_a_desktop
    from subbeam.viewer.live import LiveFeed
    from subbeam.viewer.server import PageServer

    check_host(host, values["is_open"])
    if with_parent:
        # Ctrl-C reaches the whole group, and the page should last until the pipeline has drained.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        end_with_parent()
    # A full collection walks the whole history, which makes the page stutter and frees nothing.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    feed = _feed(source, values)
    stop = StopRequest() if with_parent else StopRequest().catch_signals()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)  # where cores are short, the pipeline goes first
    with PageServer(feed.frame, host, values["port"], values["allow_host"]) as server:
        threading.Thread(target=server.serve_forever, args=(_WAKE_S,), daemon=True).start()
        wait = feed.read if isinstance(feed, LiveFeed) else time.sleep
        click.echo(f"Viewing at {server.url}", err=True)
        if at_a_desktop() if values["browser"] is None else values["browser"]:
            # With some browsers this returns only when the window is closed.
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        watchdog = Watchdog(ends=False)
        while not stop:
            wait(_WAKE_S)
            watchdog.turns += 1
        server.shutdown()
