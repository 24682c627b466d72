"""What `subbeam run` does: supervises the stages, collects their reports and shows them."""

import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from subbeam.cli.advice import FitAdvice
from subbeam.cli.output import Output
from subbeam.cli.status_text import summary
from subbeam.core.errors import log
from subbeam.feeds.origins import Origin
from subbeam.reports.table import ReportTable
from subbeam.simd.cache import cache_is_warm
from subbeam.stream.access import Access
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.collector import Collector
from subbeam.stream.links.relay import LinkInlet
from subbeam.stream.links.runner import DRAIN_S, Runner, Step
from subbeam.stream.links.sockets import PortInUse
from subbeam.stream.supervision.job_file import save_job
from subbeam.stream.supervision.metrics import MetricsServer
from subbeam.stream.supervision.serving import COMPILING
from subbeam.stream.supervision.supervisor import Child, GaveUp, python_command, wire_up
from subbeam.viewer.browser import at_a_desktop

_LOOK_S = 0.05
_VIEWER_START_S = 15.0
_SLOW_START_S = 8.0
_INTERRUPTED_STATUS = 130


@dataclass(frozen=True, kw_only=True)
class Extras:
    output: Output | None
    any_port: bool  # whether another port will do for the reports
    metrics: str | None
    view: bool
    view_port: int | None


def _bind(job: Job, faults: Faults, any_port: bool) -> Collector:
    try:
        return Collector(job, faults)
    except PortInUse:
        if not any_port:
            raise
    collector = Collector(replace(job, output="tcp://127.0.0.1:*"), faults)
    log.warning("%s is in use, so the reports go to %s.", job.output, collector.endpoint)
    return collector


def _start_viewer(endpoint: str, access: Access, port: int | None) -> Child:
    arguments = ["view", endpoint.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")]
    arguments += ["--with-parent", "--browser" if at_a_desktop() else "--no-browser"]
    arguments += [] if port is None else ["--port", str(port)]
    if access.allow is not None and access.secret_key is not None:
        arguments += ["--secret-key", access.secret_key, "--server-key", access.secret_key]
    return Child("viewer", python_command("subbeam", *arguments), shows_all=True)


def _show(stack: ExitStack, output: Output, job: Job, origin: Origin, collector: Collector) -> Callable[[], None]:
    """Has the reports written as they come, and returns what to call now and then."""
    to_screen = output.path is None and sys.stdout.isatty()
    if to_screen and output.form == "table" and origin.is_live:
        from subbeam.cli.live_table import LiveTable

        live = stack.enter_context(LiveTable(origin.heading(), origin.truth))
        collector.on_reports.append(live.add_table)
        collector.on_status.append(live.set_status)
        return live.refresh
    writer = stack.enter_context(output.open())
    advice = FitAdvice()

    def write(table: ReportTable) -> None:
        writer.write(records := table.records())
        advice.add(records)

    collector.on_reports.append(write)
    stack.callback(advice.show)
    if to_screen or origin.pulses is None:
        return lambda: None
    from subbeam.cli.progress import progress_bar

    total = min(origin.pulses, job.dwells * job.setup.settings.dwell) if job.dwells else origin.pulses
    advance, shown = stack.enter_context(progress_bar(origin.title, total)), 0

    def refresh() -> None:
        nonlocal shown
        advance(collector.ledger.worst.processed - shown)
        shown = collector.ledger.worst.processed

    return refresh


class _Pipeline:
    def __init__(self, stack: ExitStack, whole: Job, extras: Extras) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="subbeam-", ignore_cleanup_errors=True)))
        self._jobs, job = wire_up(whole, folder)
        self._stack, self._folder, self._faults = stack, folder, Faults()
        self.collector = _bind(job, self._faults, extras.any_port)
        inlet = LinkInlet(replace(job, access=Access()), self._faults)  # the keys are for the report endpoint
        self._runner = Runner(job, inlet, Step(), self.collector, self._faults)
        stack.callback(self._runner.close)
        if extras.metrics is not None:
            log.info("Metrics are at %s", MetricsServer(extras.metrics, job.access.open, lambda: self.status).url)
        self.stages: list[Child] = []
        self.viewer: Child | None = None
        if extras.view:
            self.viewer = self._own(_start_viewer(self.collector.endpoint, job.access, extras.view_port))
        self.refresh: Callable[[], None] = lambda: None

    @property
    def status(self) -> dict[str, Any]:
        return self._runner.status

    def _own(self, child: Child) -> Child:
        self._stack.callback(child.end)
        return child

    def start(self) -> None:
        for job in self._jobs:
            path = self._folder / f"{job.stage}-{job.shard}.job"
            save_job(job, path)
            self.stages.append(self._own(Child(job.name, python_command("subbeam.cli.child", job.stage, path))))

    def _look_after(self) -> None:
        for stage in self.stages:
            stage.kill_if_frozen()
            stage.keep_alive()
        try:
            if self.viewer is not None:
                self.viewer.keep_alive()
        except GaveUp as error:
            log.warning("%s The reports go on without the page.", error)
            self.viewer = None
        self._faults.counters["stage_restarts"] = sum(child.restarts for child in self.stages)

    def wait_for_viewer(self, stop: StopRequest) -> None:
        """The stages start from the far end, so nothing flows before the first turn."""
        deadline_s = time.monotonic() + _VIEWER_START_S
        while self.viewer and not (stop or self.collector.has_subscriber() or time.monotonic() > deadline_s):
            self._look_after()
            time.sleep(_LOOK_S)

    def run(self, until: Callable[[], Any], restarts: bool = True) -> None:
        while not until():
            next_look_s = time.monotonic() + _LOOK_S
            while time.monotonic() < next_look_s and not until():
                self._runner.turn()
            if restarts:
                self._look_after()
            self.refresh()

    @property
    def is_flowing(self) -> bool:
        return any(
            stage["stage"] == "source" and stage["state"] == "running" for stage in self.status.get("stages", ())
        )

    def drain(self) -> None:
        """Ends the stream at its source, and waits for what is on its way."""
        if self.is_flowing:
            self.stages[0].drain()
            deadline_s = time.monotonic() + DRAIN_S

            def done() -> bool:
                broken = not all(child.is_alive for child in self.stages[1:])
                return self.collector.ended or broken or time.monotonic() > deadline_s

            self.run(done, restarts=False)
        self.collector.publish_held()
        self._runner.beat()


def _run_to_the_end(pipeline: _Pipeline, origin: Origin, stop: StopRequest) -> None:
    compiling, slow_s = not cache_is_warm(), time.monotonic() + _SLOW_START_S
    if compiling:
        log.info(COMPILING)
    pipeline.wait_for_viewer(stop)
    pipeline.run(lambda: stop or pipeline.is_flowing or time.monotonic() > slow_s)
    if not (stop or pipeline.is_flowing or compiling):
        log.info("Still starting. Kernels for this array or method may have to be compiled, once.")
    pipeline.run(lambda: stop or pipeline.is_flowing)
    if origin.endpoint is not None and not stop:
        log.info("Listening for pulses from %s.", origin.endpoint)
    pipeline.run(lambda: stop or pipeline.collector.ended)
    if not pipeline.collector.ended:
        pipeline.drain()


def run_pipeline(whole: Job, origin: Origin, extras: Extras, stop: StopRequest) -> int:
    """Returns the exit status."""
    whole = replace(whole, supervised=True, strict=origin.endpoint is None)
    with ExitStack() as stack:
        pipeline = _Pipeline(stack, whole, extras)
        try:
            pipeline.start()
            with ExitStack() as showing:
                log.info("Publishing the reports on %s.", pipeline.collector.endpoint)
                if extras.output is not None:
                    pipeline.refresh = _show(showing, extras.output, whole, origin, pipeline.collector)
                showing.callback(pipeline.collector.on_reports.clear)
                _run_to_the_end(pipeline, origin, stop)
            pipeline.refresh = lambda: None
            (log.warning if pipeline.status["totals"]["pulses_lost"] else log.info)("%s", summary(pipeline.status))
            cut_short = stop.signal == signal.SIGINT and origin.pulses is not None and not origin.is_live
            if pipeline.viewer and not stop and sys.stderr.isatty():
                log.info("The page stays up until Ctrl-C.")
                pipeline.run(lambda: stop)
        except GaveUp as error:
            log.error("%s", error)
            return 1
    return _INTERRUPTED_STATUS if cut_short else 0
