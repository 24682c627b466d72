import threading
from contextlib import ExitStack
from dataclasses import replace

import pytest
from running import Listener, Radar, wait_for

from subbeam import Array
from subbeam.core.settings import Settings
from subbeam.feeds.origins import inlet_for
from subbeam.stream.defaults import Limits
from subbeam.stream.job import Job, Setup
from subbeam.stream.supervision.serving import assemble
from subbeam.stream.supervision.supervisor import wire_up


class Bench:
    """The real stages on real sockets, each in a thread, between a radar and a listener."""

    def __init__(self, stack, folder, shards=1, limits=None, altered=None, **settings):
        self.radar = stack.enter_context(Radar())
        setup = Setup(array=Array.named("elan-21l"), settings=Settings(**settings), shards=shards)
        whole = Job(
            stage="collector",
            setup=setup,
            inputs=(self.radar.endpoint,),
            output="tcp://127.0.0.1:*",
            limits=limits or Limits(max_delay_s=1000),
            supervised=True,
            source={"source": self.radar.endpoint, "reading": {}},
        )
        jobs, collector = wire_up(whole, folder)
        jobs = [replace(job, **(altered or {}).get(job.stage, {})) for job in (*jobs, collector)]
        self.runners = [assemble(job, inlet_for) for job in jobs]
        self.paused, self._closing, self._errors = set(), threading.Event(), []
        self.listener = stack.enter_context(Listener(self.runners[-1].outlet.endpoint))
        for job, runner in zip(jobs, self.runners, strict=True):
            thread = threading.Thread(target=self._turn, args=(job.stage, runner), daemon=True)
            thread.start()
            stack.callback(thread.join)
        stack.callback(self._closing.set)
        wait_for(self.radar.was_subscribed)
        self.until(lambda: self.listener.status)

    def _turn(self, stage, runner):
        try:
            while not self._closing.is_set():
                self._closing.wait(0.01) if stage in self.paused else runner.turn()
        except Exception as error:
            self._errors.append(error)
        runner.outlet.socket.close(0)
        runner.close()

    def until(self, condition):
        self.listener.until(lambda: self._errors or condition())
        if self._errors:
            raise self._errors[0]

    def finish(self):
        """The reports, the last status and the source's counters, once the stream has ended."""
        self.until(lambda: self.listener.status.get("ended"))
        return self.listener.reports, self.listener.status, self.listener.counters("source")


@pytest.fixture
def bench(tmp_path_factory):
    with ExitStack() as stack:
        yield lambda **options: Bench(stack, tmp_path_factory.mktemp("s"), **options)
