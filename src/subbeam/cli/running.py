"""What `subbeam run` does: supervises the stages, collects their reports and shows them."""

import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from subbeam.cli.advice import FitAdvice
from subbeam.cli.outlets import Outlets, station_of
from subbeam.cli.output import Output, progress_bar
from subbeam.cli.status_text import summary
from subbeam.core.errors import log
from subbeam.feeds.origins import Origin
from subbeam.reports.formats.parquet import ParquetWriter
from subbeam.reports.writers import CsvWriter, JsonWriter
from subbeam.stream.access import Access
from subbeam.stream.job import Job
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.collector import Collector
from subbeam.stream.supervision.folder import GaveUp
from subbeam.stream.supervision.metrics import MetricsServer
from subbeam.stream.supervision.pipeline import Pipeline
from subbeam.stream.supervision.standby import Standby, python_command, spawn
from subbeam.viewer.browser import at_a_desktop

_INTERRUPTED_STATUS = 130


@dataclass(frozen=True, kw_only=True)
class Extras:
    output: Output
    quiet: bool
    any_port: bool  # whether another port will do for the reports
    metrics: str | None
    view: bool
    view_port: int | None
    browser: bool | None
    standby: Standby


def _viewer_starter(endpoint: str, access: Access, extras: Extras) -> Callable[[], Any]:
    arguments = ["view", endpoint.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")]
    browser = at_a_desktop() if extras.browser is None else extras.browser
    arguments += ["--with-parent", "--browser" if browser else "--no-browser"]
    arguments += [] if extras.view_port is None else ["--port", str(extras.view_port)]
    if access.allow is not None and access.secret_key is not None:
        arguments += ["--secret-key", access.secret_key, "--server-key", access.secret_key]
    return partial(spawn, python_command("subbeam", *arguments))


def _show(
    stack: ExitStack, outlets: Outlets, quiet: bool, job: Job, origin: Origin, collector: Collector
) -> Callable[[], None]:
    """Has the reports written as they come, and returns what to call now and then."""
    output = outlets.output
    to_screen = output.path is None and sys.stdout.isatty()
    is_live_table = to_screen and output.is_printed_table and output.topic != "track" and origin.is_live
    prints = not (output.is_printed_table and (quiet or is_live_table))
    stack.enter_context(outlets.opened(prints))
    if prints:
        advice = FitAdvice()
        collector.on_reports.append(lambda table: advice.add(outlets.take(table)))
        stack.callback(advice.show)
    elif output.asterix:
        collector.on_reports.append(outlets.take)  # type: ignore[arg-type]
    if is_live_table and not quiet:
        from subbeam.cli.live_table import LiveTable

        live = stack.enter_context(LiveTable(origin.heading(), origin.truth))
        collector.on_reports.append(live.add_table)
        collector.on_status.append(live.set_status)
        return live.refresh
    if to_screen or not prints or origin.pulses is None:
        return lambda: None

    total = min(
        origin.pulses, job.dwells * job.setup.dwell_pulses(origin.pulse_rate_hz) if job.dwells else origin.pulses
    )
    advance, shown = stack.enter_context(progress_bar(origin.title, total)), 0

    def refresh() -> None:
        nonlocal shown
        advance(collector.ledger.processed - shown)
        shown = collector.ledger.processed

    return refresh


def _run_to_the_end(pipeline: Pipeline, origin: Origin, stop: StopRequest) -> None:
    pipeline.wait_for_viewer(stop)
    pipeline.run(lambda: stop or pipeline.is_flowing)
    if origin.endpoint is not None and not stop:
        log.info("Listening for pulses from %s.", origin.endpoint)
    pipeline.run(lambda: stop or pipeline.collector.ended)
    if not pipeline.collector.ended:
        pipeline.drain()


def _is_complete(origin: Origin, losses: dict[str, int]) -> bool:
    """A replay can be run again, so it fails if it lost pulses. `missing` counts the recording's own gaps."""
    lost = losses["shed"] + losses["in_transit"]
    is_replay = origin.endpoint is None and (origin.request.source is not None or not origin.is_live)
    if lost and is_replay:
        log.error(
            "%s pulses of the replay were lost on the way, so its reports are incomplete. Run it again; --verbose "
            "shows why a stage died.",
            f"{lost:,}",
        )
    return not (lost and is_replay)


def _page_closes(output: Output) -> str:
    cure = "To keep a page, save the reports with -o reports.jsonl and run: subbeam view reports.jsonl"
    if output.path and output.writer in (JsonWriter, CsvWriter, ParquetWriter) and output.topic != "track":
        cure = f"To see it again, run: subbeam view {output.path}"
    return f"The stream has ended, and the page closes with it, since standard error is not a terminal. {cure}"


def run_pipeline(whole: Job, origin: Origin, extras: Extras, stop: StopRequest) -> int:
    """Returns the exit status."""
    whole = replace(whole, supervised=True, strict=origin.endpoint is None)
    outlets, pace = (
        Outlets(extras.output, stop),
        {"pulse_rate_hz": origin.pulse_rate_hz, "is_live": bool(origin.endpoint)},
    )
    outlets.check(station_of(whole.setup.array, whole.setup.settings, origin.stated_keys, **pace))
    with ExitStack() as stack:
        pipeline = Pipeline(stack, whole, extras.any_port)
        if extras.metrics is not None:
            log.info(
                "Metrics are at %s",
                MetricsServer(extras.metrics, whole.access.open, pipeline.runner.present_status).url,
            )
        if extras.view:
            pipeline.add_viewer(_viewer_starter(pipeline.collector.endpoint, whole.access, extras))
        try:
            pipeline.start(extras.standby)
            with ExitStack() as showing:
                log.info("Publishing the reports on %s.", pipeline.collector.endpoint)
                pipeline.refresh = _show(showing, outlets, extras.quiet, whole, origin, pipeline.collector)
                showing.callback(pipeline.collector.on_reports.clear)
                _run_to_the_end(pipeline, origin, stop)
            pipeline.refresh = lambda: None
            status = pipeline.runner.status
            (log.warning if status["totals"]["pulses_lost"] else log.info)("%s", summary(status))
            is_complete = bool(stop) or _is_complete(origin, status["losses"])
            cut_short = stop.signal == signal.SIGINT and origin.pulses is not None and not origin.is_live
            if pipeline.viewer and not stop and sys.stderr.isatty():
                log.info("The page stays up until Ctrl-C.")
                pipeline.run(lambda: stop)
            elif pipeline.viewer and not stop:
                log.warning("%s", _page_closes(extras.output))
        except GaveUp as error:
            log.error("%s", error)
            return 1
    return _INTERRUPTED_STATUS if cut_short else 0 if is_complete else 1
