"""The whole pipeline on one host: the stages as supervised processes, and their collector in this one."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from subbeam.core.errors import log
from subbeam.stream.access import Access
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.lifetime import Watchdog
from subbeam.stream.links.collector import Collector
from subbeam.stream.links.relay import LinkInlet
from subbeam.stream.links.runner import DRAIN_S, LinkWork, Runner
from subbeam.stream.links.sockets import PortInUse
from subbeam.stream.supervision.folder import Folder, GaveUp
from subbeam.stream.supervision.standby import Standby
from subbeam.stream.supervision.supervisor import Child, start_stage, wire_up

_LOOK_S = 0.05
_VIEWER_START_S = 15.0


def _bind(job: Job, faults: Faults, any_port: bool) -> Collector:
    try:
        return Collector(job, faults)
    except PortInUse:
        if not any_port:
            raise
    collector = Collector(replace(job, output="tcp://127.0.0.1:*"), faults)
    log.warning("%s is in use, so the reports go to %s.", job.output, collector.endpoint)
    return collector


class Pipeline:
    """`stack` ends all that it starts. With `any_port`, another port will do for the reports."""

    def __init__(self, stack: ExitStack, whole: Job, any_port: bool) -> None:
        self._stack, self._folder, self._faults = stack, stack.enter_context(closing(Folder())), Faults()
        self._jobs, job = wire_up(whole, self._folder.path)
        self.collector = _bind(job, self._faults, any_port)
        inlet = LinkInlet(replace(job, access=Access()), self._faults)  # the keys are for the report endpoint
        self.runner = stack.enter_context(closing(Runner(job, inlet, LinkWork(), self.collector, self._faults)))
        self._watchdog = Watchdog(ends=False)  # output that nobody reads may hold us up for any time
        self._stages: list[Child] = []
        self.viewer: Child | None = None
        self.refresh: Callable[[], None] = lambda: None  # called now and then

    def add_viewer(self, start: Callable[[], Any]) -> None:
        self.viewer = self._own(Child("viewer", start, shows_all=True))

    def _own(self, child: Child) -> Child:
        self._stack.callback(child.end)
        return child

    def start(self, standby: Standby) -> None:
        self._standby = standby
        for job in self._jobs:
            self._stages.append(self._own(Child(job.name, partial(start_stage, job, standby, self._folder))))
        self.collector.warm_up()  # while the stages do the same

    def _look_after(self) -> None:
        self._folder.keep()
        self._standby.keep_alive()
        for stage in self._stages:
            stage.kill_if_frozen()
            stage.keep_alive()
        try:
            if self.viewer is not None:
                self.viewer.keep_alive()
        except GaveUp as error:
            log.warning("%s The reports go on without the page.", error)
            self.viewer = None
        self._faults.counters["stage_restarts"] = sum(child.restarts for child in self._stages)
        told = {
            (job.stage, job.shard): {"restarts": child.restarts} | ({} if child.is_alive else {"state": "down"})
            for job, child in zip(self._jobs, self._stages, strict=False)
        }
        if told != self.collector.supervised:
            self.collector.supervised, self.collector.beat_now = told, True

    def wait_for_viewer(self, stop: object) -> None:
        """The stages start from the far end, so nothing flows before the first turn."""
        deadline_s = time.monotonic() + _VIEWER_START_S
        while self.viewer and not (stop or self.collector.has_subscriber() or time.monotonic() > deadline_s):
            self._look_after()
            time.sleep(_LOOK_S)

    def run(self, until: Callable[[], Any], restarts: bool = True) -> None:
        next_look_s = 0.0
        while not until():
            self.runner.turn()
            if time.monotonic() > next_look_s:
                self._watchdog.turns += 1
                if restarts:
                    self._look_after()
                self.refresh()
                next_look_s = time.monotonic() + _LOOK_S

    @property
    def is_flowing(self) -> bool:
        stages = self.runner.status.get("stages", ())
        told = any(stage["stage"] == "source" and stage["state"] == "running" for stage in stages)
        return told or self.collector.ledger.has_begun  # under load, a heartbeat may find no room

    def drain(self) -> None:
        """Ends the stream at its source, and waits for what is on its way."""
        if self.is_flowing:
            self._stages[0].drain()
            deadline_s = time.monotonic() + DRAIN_S

            def done() -> bool:
                broken = not all(child.is_alive for child in self._stages[1:])
                return self.collector.ended or broken or time.monotonic() > deadline_s

            self.run(done, restarts=False)
        self.collector.publish_held()
        self.runner.beat()
