"""Real processes and a plain publisher, for the tests and benchmarks of the streaming pipeline."""

import itertools
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import numpy as np
import psutil
import trials
import zmq

import subbeam

CHECKOUT = Path(__file__).resolve().parents[1]
PATIENCE_S = 200.0  # covers compiling the kernels on a busy machine


# Below the ports that systems hand out by themselves, and another hundred for each process that tests at once.
_PORTS = itertools.cycle(range(10_000 + 100 * (os.getpid() % 220), 10_100 + 100 * (os.getpid() % 220)))
_RUNNING = []


def free_port():
    for port in _PORTS:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def wait_for(condition, meanwhile=lambda: time.sleep(0.01), patience_s=PATIENCE_S):
    deadline_s = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        if any(process.popen.returncode is None and process.has_failed() for process in _RUNNING):
            deadline_s = min(deadline_s, time.monotonic() + 5)
        meanwhile()
    return result


def pair(pulses, cells=1, snr_db=15.0, seed=0):
    """(pulses, cells, 21): two targets half a beamwidth apart in every cell of elan-21l."""
    rng, array = np.random.default_rng(seed), subbeam.Array.named("elan-21l")
    truth = trials.directions(rng, array, cells, [0, 0.5])
    return np.ascontiguousarray(trials.snapshots(rng, array, truth, snr_db, pulses))


def pulse_message(samples, first_pulse=0, stream="feed", **more):
    header = {"version": 1, "stream": stream, "first_pulse": first_pulse, "shape": list(samples.shape), **more}
    return [b"pulse", msgpack.packb(header), samples.astype("<c8", copy=False).tobytes()]


class Radar:
    """Another program's publisher. It drops nothing itself, so every loss is the pipeline's to count."""

    def __init__(self, endpoint="tcp://127.0.0.1:*"):
        self.socket = zmq.Context().socket(zmq.XPUB)
        self.socket.sndhwm = 0
        self.socket.setsockopt(zmq.XPUB_VERBOSE, True)
        self.socket.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()

    def was_subscribed(self):
        while self.socket.poll(0):
            if self.socket.recv() == b"\1pulse":
                return True
        return False

    def send(self, samples, first_pulse=0, **more):
        self.socket.send_multipart(pulse_message(samples, first_pulse, **more))

    def send_all(self, samples, block_pulses, **more):
        for start in range(0, len(samples), block_pulses):
            self.send(samples[start : start + block_pulses], start, end=start + block_pulses >= len(samples), **more)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.context.destroy(linger=0)


class Process:
    """A command whose output is kept in files, so that it never waits for a reader."""

    def __init__(self, *arguments, program=("-m", "subbeam"), **options):
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._paths = [Path(self._folder.name, name) for name in ("out", "err")]
        with self._paths[0].open("wb") as out, self._paths[1].open("wb") as err:
            command = [sys.executable, *map(str, (*program, *arguments))]
            self.popen = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, **options)

    @property
    def out(self):
        return self._paths[0].read_text("utf-8")

    @property
    def err(self):
        return self._paths[1].read_text("utf-8")

    def records(self):
        return [json.loads(line) for line in self.out.splitlines(keepends=True) if line.endswith("\n")]

    def stage(self, name):
        """The living child that runs a stage, or None."""
        for child in self.popen.children():
            try:
                if name in child.cmdline():
                    return child
            except psutil.Error:
                continue
        return None

    def wait(self):
        return int(self.popen.wait(PATIENCE_S))

    def has_failed(self):
        return (self.popen.poll() or 0) > 0

    def __enter__(self):
        _RUNNING.append(self)
        return self

    def __exit__(self, kind, *_):
        _RUNNING.remove(self)
        if self.popen.poll() is None:
            self.popen.kill()
            self.popen.wait()
        if kind is not None:
            print(self.err, file=sys.stderr)
        self._folder.cleanup()


def patched(*assignments, first=""):
    """A `program` for `Process`: subbeam, with constants changed as in "stream.lifetime.STOP_S = 2"."""
    lines = [f"import subbeam.{each.split()[0].rpartition('.')[0]}; subbeam.{each}" for each in assignments]
    return ["-c", "\n".join([first, *lines, "from subbeam.cli.main import main; main()"])]


class Stages(ExitStack):
    """The stages as single processes over TCP, each with its state in `folder`. They are named as in the log."""

    def __init__(self, folder, source, *common, shards=1, start=True, for_source=(), **options):
        super().__init__()
        self.running, self._options, self._commands = {}, options, {}
        common, results = [*common, "--array", "elan-21l", "--shards", shards], []

        def plan(name, *arguments):
            own = ["--bind", endpoint := free_endpoint(), "--state", Path(folder, name.replace(" ", "-"))]
            self._commands[name] = [name.split()[0], *arguments, *own, *common]
            return endpoint

        pulses = plan("source", source, *for_source)
        for shard in range(shards):
            self.endpoint = pulses
            for stage in ("beamformer", "tracker", "tester"):
                self.endpoint = plan(stage + f" {shard}" * (shards > 1), "--input", self.endpoint, "--shard", shard)
            results += ["--input", self.endpoint]
        if shards > 1:
            self.endpoint = plan("collector", *results)
        for name in self._commands if start else ():
            self.start(name)

    def start(self, name):
        self.running[name] = self.enter_context(Process(*self._commands[name], **self._options))


def counters_in(status):
    """Every number of a status that must never fall."""
    parts = {key: status.get(key, {}) for key in ("totals", "losses", "counts", "flags")}
    parts |= {f"{stage['stage']} {stage['shard']}": stage["counters"] for stage in status.get("stages", ())}
    return {(part, key): value for part, values in parts.items() for key, value in values.items()}


class Listener:
    """Keeps the reports and the latest status of an endpoint."""

    def __init__(self, endpoint, access=None, topics=("report", "status")):
        from subbeam.stream.links.subscriber import Subscription

        self.subscription = Subscription(endpoint, access, topics)
        self.reports, self.status = [], {}
        self.fallen, self._counters = [], {}

    def read(self, timeout_s=0.01, most_messages=1 << 62):
        while most_messages and (message := self.subscription.receive(timeout_s)):
            timeout_s, most_messages = 0, most_messages - 1
            if message[0] == "report":
                self.reports += message[1]
            else:
                self.status, counters = message[1], counters_in(message[1])
                self.fallen += [key for key, value in counters.items() if value < self._counters.get(key, 0)]
                self._counters |= counters

    def until(self, condition):
        return wait_for(condition, self.read)

    def counters(self, stage):
        return next((each["counters"] for each in self.status.get("stages", ()) if each["stage"] == stage), {})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.subscription.close()


def without(records, *keys):
    return [{key: value for key, value in record.items() if key not in (*keys, "sequence")} for record in records]


def resolved(samples, stream="feed", **settings):
    """What `subbeam.resolve` makes of the samples, in the published form."""
    records = subbeam.resolve(samples, "elan-21l", **settings).published().records()
    return without([{**record, "stream": stream} for record in records])
