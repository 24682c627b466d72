"""What the pipeline's benchmarks share: a paced feed, a cheap subscriber and a memory gauge."""

import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import trials
from running import PATIENCE_S, Listener, Process, Radar, Stages, free_endpoint, pair, wait_for

from subbeam.stream.supervision.folder import private_endpoint

__all__ = ["Listener", "Radar", "Stages", "pair", "trials"]  # passed on from the tests


class Tap:
    """Receives every report, but unpacks only the first of each message, so that it costs the pipeline little."""

    def __init__(self, endpoint):
        self.endpoint, self.socket = endpoint, zmq.Context().socket(zmq.SUB)
        self.socket.rcvhwm = 0
        self.socket.subscribe(b"report")
        self.socket.subscribe(b"status")
        self.socket.connect(endpoint)
        self.reports, self.status = 0, {}
        self.on_message = lambda first_pulse, reports: None
        self.on_status = lambda status: None

    def read(self, timeout_s=0.05):
        while self.socket.poll(int(1000 * timeout_s)):
            topic, packed = self.socket.recv_multipart(copy=False)
            timeout_s = 0
            if topic.bytes == b"status":
                self.status = msgpack.unpackb(packed)
                self.on_status(self.status)
                continue
            unpacker = msgpack.Unpacker()
            unpacker.feed(packed.buffer[:4096])
            reports = unpacker.read_array_header()
            self.reports += reports
            self.on_message(unpacker.unpack()["first_pulse"], reports)

    def until(self, condition, patience_s=PATIENCE_S):
        wait_for(condition, self.read, patience_s)

    def until_end(self):
        self.until(lambda: self.status.get("ended"))
        return self.status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.context.destroy(linger=0)


@contextmanager
def pipeline(*arguments, **options):
    """`subbeam run`, and a tap on its reports."""
    with (
        Tap(free_endpoint()) as tap,
        Process("run", "--quiet", "--reports", tap.endpoint, *arguments, **options) as run,
    ):
        yield run, tap


@contextmanager
def bare_relay(source, folder):
    """A tap behind four processes that only pass the blocks on, over the same kind of link."""
    program = [Path(__file__).with_name("pipeline_relay.py")]
    with ExitStack() as stack:
        tap = stack.enter_context(Tap(free_endpoint()))
        links = [source, *(private_endpoint(folder, f"relay-{number}") for number in range(3)), tap.endpoint]
        for number in range(4):
            stack.enter_context(Process(*links[number : number + 2], *["last"][: number == 3], program=program))
        yield tap


def capacity(samples, *arguments):
    """Pulses a second, replaying flat out with every report published."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        np.save(path := Path(folder, "pairs.npy"), np.tile(samples, (1 + (64 << 20) // samples.nbytes, 1, 1)))
        with pipeline(path, "--array", "elan-21l", "--loop", *arguments) as (_, tap):
            tap.until(lambda: tap.reports)
            began_s, before = time.perf_counter(), tap.reports
            tap.until(lambda: time.perf_counter() > began_s + 5)
            return 20 * (tap.reports - before) / samples.shape[1] / (time.perf_counter() - began_s)


def feed(radar, tap, samples, block_pulses, pulses_per_s, seconds, on_sent=lambda first_pulse: None):
    """Sends `samples` again and again at a steady rate, reading the tap meanwhile. Returns the pulses sent."""
    blocks = [samples[start : start + block_pulses] for start in range(0, len(samples), block_pulses)]
    began_s, sent = time.perf_counter(), 0
    while sent < pulses_per_s * seconds and time.perf_counter() < began_s + seconds + 1:
        while (wait_s := began_s + sent / pulses_per_s - time.perf_counter()) > 0:
            tap.read(max(wait_s, 0.001))
        block = blocks[sent // block_pulses % len(blocks)]
        header = msgpack.packb({"version": 1, "stream": "feed", "first_pulse": sent, "shape": block.shape})
        on_sent(sent)
        radar.socket.send_multipart([b"pulse", header, block], copy=False)
        sent += len(block)
        tap.read(0)
    return sent


def megabytes(run):
    """The resident memory of `run` and of each of its stages."""
    sizes = {}
    with suppress(psutil.Error):
        for process in (run.popen, *run.popen.children()):
            sizes[process.pid] = process.memory_info().rss / 1e6
    return sizes
