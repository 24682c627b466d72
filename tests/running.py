"""Real processes and a plain publisher, for the tests and benchmarks of the streaming pipeline."""

import json
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import psutil
import trials
import zmq

import subbeam

CHECKOUT = Path(__file__).resolve().parents[1]
PATIENCE_S = 200.0  # covers compiling the kernels on a busy machine


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def wait_for(condition, meanwhile=lambda: time.sleep(0.01), patience_s=PATIENCE_S):
    deadline_s = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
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

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if self.popen.poll() is None:
            self.popen.kill()
            self.popen.wait()
        if kind is not None:
            print(self.err, file=sys.stderr)
        self._folder.cleanup()


class Listener:
    """Keeps the reports and the latest status of an endpoint."""

    def __init__(self, endpoint, access=None, topics=("report", "status")):
        from subbeam.stream.links.subscriber import Subscription

        self.subscription = Subscription(endpoint, access, topics)
        self.reports, self.status = [], {}

    def read(self, timeout_s=0.01):
        while message := self.subscription.receive(timeout_s):
            timeout_s = 0
            if message[0] == "report":
                self.reports += message[1]
            else:
                self.status = message[1]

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
