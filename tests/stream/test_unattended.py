"""What happens to a pipeline that is left alone for weeks, on the real processes."""

import ctypes
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from running import Listener, Process, Radar, Stages, free_endpoint, free_port, pair, patched, pulse_message, wait_for
from zmq.utils.monitor import recv_monitor_message

from subbeam.stream.access import Access
from subbeam.stream.links import sockets

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and sockets")]
SAMPLES = pair(2000)


class Fed:
    """A radar, and a listener to what becomes of its pulses."""

    def __init__(self, stack, radar, endpoint):
        self.radar, self.sent, self.listener = radar, 0, stack.enter_context(Listener(endpoint))
        wait_for(self.radar.was_subscribed)
        self.listener.until(lambda: self.listener.status)

    def send(self, samples=SAMPLES[:100]):
        self.radar.send(samples, self.sent)
        self.sent += len(samples)
        self.listener.read(0.01)

    def flow(self):
        """Feeds until pulses that are sent from now on have been reported."""
        start, reports = self.sent, self.listener.reports
        wait_for(lambda: reports and start <= reports[-1]["first_pulse"] < self.sent, self.send)


class Run(Fed):
    def __init__(self, stack, *arguments, **options):
        radar, endpoint = stack.enter_context(Radar()), free_endpoint()
        process = Process("run", radar.endpoint, "--reports", endpoint, "-q", *arguments, **options)
        self.process = stack.enter_context(process)
        super().__init__(stack, radar, endpoint)

    def kill(self, stage):
        victim = wait_for(lambda: self.process.stage(stage))
        victim.kill()
        wait_for(lambda: not victim.is_running())

    def finish(self):
        self.radar.send(SAMPLES[:0], self.sent, end=True)
        assert self.process.wait() == 0
        self.listener.until(lambda: self.listener.status["ended"])
        return self.listener.status


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def accounted(status):
    return status["totals"]["pulses_processed"] + sum(status["losses"].values())


def test_a_replay_over_tcp_loses_nothing_while_its_tester_is_paused(stack, tmp_path):
    np.save(path := tmp_path / "pair.npy", np.tile(SAMPLES, (60, 1, 1)))
    # Every wait of the links is shortened, so that the pause is several times as long as any.
    program = patched("stream.links.sockets._UNANSWERED_MS = 500", "stream.links.runner.DRAIN_S = 0.5")
    stages = stack.enter_context(Stages(tmp_path, path, program=program, start=False))
    listener = stack.enter_context(Listener(stages.endpoint, topics=["status"]))
    for name in ("tester", "tracker", "beamformer"):
        stages.start(name)
    listener.until(lambda: len(listener.status.get("stages", ())) == 3)
    stages.running["tester"].popen.suspend()
    stages.start("source")
    wait_for(lambda: "Reading" in stages.running["source"].err)
    time.sleep(4)
    stages.running["tester"].popen.resume()
    assert stages.running["source"].wait() == 0
    listener.until(lambda: listener.status["ended"])
    assert (listener.status["totals"]["pulses_processed"], accounted(listener.status)) == (120_000, 120_000)


@pytest.mark.parametrize("is_full", [False, True])
def test_a_link_keeps_a_subscriber_that_is_full_and_drops_one_that_is_dead(monkeypatch, is_full):
    monkeypatch.setattr(sockets, "_UNANSWERED_MS", 400)
    publisher = sockets.Publisher("tcp://127.0.0.1:*", Access(), lossless=True, queued_messages=1)

    def is_subscribed(sending=True):
        publisher.stay_reachable()
        publisher.read_subscriptions()
        if sending:
            publisher.send([b"beams", bytes(1 << 20)])
        return publisher.has_subscriber(b"beams")

    with zmq.Context() as context, context.socket(zmq.SUB) as reader:
        reader.rcvhwm, reader.reconnect_ivl = 1, -1
        reader.subscribe(b"beams")
        with reader.get_monitor_socket(zmq.EVENT_CONNECTED) as monitor:
            reader.connect(publisher.endpoint)
            descriptor = int(recv_monitor_message(monitor)["value"])
            reader.disable_monitor()
        wait_for(lambda: is_subscribed(sending=False))
        for _ in range(150 * is_full):
            assert is_subscribed()
            time.sleep(0.01)
        # A socket filter of the one instruction "return 0" makes our reader as deaf as a host without power.
        deaf = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as link:
            link.setsockopt(socket.SOL_SOCKET, 26, struct.pack("HP", 1, ctypes.addressof(deaf)))
        wait_for(lambda: not is_subscribed(), patience_s=60)
    publisher.close()


def test_a_stage_whose_state_is_gone_says_so_and_the_gap_is_flagged_and_counted(stack, tmp_path):
    radar = stack.enter_context(Radar())
    stages = stack.enter_context(Stages(tmp_path, radar.endpoint))
    run = Fed(stack, radar, stages.endpoint)
    listener = run.listener
    run.flow()
    for name in ("tester", "source"):
        stages.running[name].popen.kill()
        for path in tmp_path.glob(f"{name}*"):
            path.unlink()
        for _ in range(30):
            run.send()
        before = len(listener.reports)
        stages.start(name)
        wait_for(lambda: listener.counters(name).get("state_missing"), run.send)  # noqa: B023
        run.flow()
        listener.until(lambda: accounted(listener.status) == run.sent)
        assert not listener.status["healthy"]
        assert "has no saved state" in stages.running[name].err
        assert name == "tester" or "gap" in listener.reports[before]["flags"]


def test_a_feed_that_restarts_under_its_name_never_repeats_an_identity(stack):
    run = Run(stack)
    for restarts in range(3):
        run.sent = 0
        wait_for(lambda: len({report["stream"] for report in run.listener.reports}) > restarts, run.send)  # noqa: B023
        for _ in range(20):
            run.send(SAMPLES)
        run.flow()
        run.kill("source")
        wait_for(run.radar.was_subscribed)
    identities = [(report["stream"], report["first_pulse"]) for report in run.listener.reports]
    assert len(set(identities)) == len(identities)
    assert {stream for stream, _ in identities} == {"feed", "feed~2", "feed~3"}


def test_no_counter_falls_while_the_shards_take_turns_to_pause_or_die(stack):
    run, samples = Run(stack, "--shards", 2, "--queue-mb", 1), pair(2000, 4)
    run.send(samples)
    run.listener.until(lambda: len(run.listener.status["stages"]) == 8 and run.listener.reports)
    pids = [stage["pid"] for stage in run.listener.status["stages"] if stage["stage"] == "beamformer"]
    for blocks, beamformer in zip((60, 40), map(psutil.Process, pids), strict=True):
        beamformer.suspend()
        for _ in range(blocks):
            run.send(samples)
        beamformer.resume()
        run.send(samples)
        run.listener.until(lambda: accounted(run.listener.status) == run.sent)
    run.kill("tracker")
    status = run.finish()
    assert status["losses"]["shed"] > 0
    assert accounted(status) == run.sent
    assert run.listener.fallen == []


def test_wild_numbers_and_headers_cost_neither_pulses_nor_memory(stack):
    run = Run(stack)
    run.flow()
    for wild in (2**62 - 1000, 10**7):
        run.radar.send(SAMPLES[:20], wild)
        run.send()
    source = run.process.stage("source")
    before_mb = source.memory_info().rss / 1e6
    for extra in ({"gains": {1: 2, (3, 4): 5}}, {"padding": [[]] * (8 << 20)}):
        run.radar.socket.send_multipart(pulse_message(SAMPLES[:20], run.sent, **extra))
        run.sent += 20
    run.radar.socket.send_multipart([b"pulse", msgpack.packb({"version": 1, "shape": [[]] * (8 << 20)}), b""])
    run.flow()
    with open(f"/proc/{source.pid}/status") as lines:
        assert next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3 < before_mb + 60
    status, counters = run.finish(), run.listener.counters("source")
    assert (status["totals"]["pulses_processed"], accounted(status)) == (run.sent, run.sent)
    assert (counters["messages_wild"], counters["messages_malformed"], counters["stream_restarts"]) == (2, 1, 0)


def test_run_outlasts_a_cleaned_temporary_folder_and_the_loss_of_its_standby(stack, tmp_path_factory):
    folder = tmp_path_factory.mktemp("t")
    run = Run(stack, env={**os.environ, "TMPDIR": str(folder)})
    for stage in ("source", "tracker", "standing-by", "tester", "source"):
        run.flow()
        for path in folder.iterdir():
            shutil.rmtree(path, ignore_errors=True)
        run.kill(stage)
    run.flow()
    assert accounted(run.finish()) == run.sent
    assert "no saved state" not in run.process.err
    assert not list(folder.iterdir())


@pytest.mark.parametrize("hang", ["time.sleep(1000)", "while True: pass"])
def test_a_stage_that_hangs_ends_itself_and_stops_telling_systemd_that_it_lives(stack, tmp_path, hang):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0subbeam-test-{os.getpid()}")
        systemd.settimeout(60)
        on_signal = f"import signal, time\ndef hang(*_):\n    {hang}\nsignal.signal(signal.SIGUSR1, hang)"
        arguments = ["source", free_endpoint(), "--bind", free_endpoint()]
        environment = {**os.environ, "NOTIFY_SOCKET": "@" + address[1:]}
        program = patched("stream.lifetime.FROZEN_S = 1.0", first=on_signal)
        stage = stack.enter_context(Process(*arguments, program=program, env=environment))
        wait_for(lambda: "Reading" in stage.err, lambda: systemd.recv(64))
        assert {systemd.recv(64) for _ in range(40)} == {b"WATCHDOG=1"}
        stage.popen.send_signal(signal.SIGUSR1)
        assert stage.wait() == 1
        assert "Stuck for 1 s in hang" in stage.err


def test_run_whose_output_nobody_reads_is_unhealthy_and_still_obeys_sigterm():
    port, opener = free_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    url = f"http://127.0.0.1:{port}"
    program = patched("stream.links.runner.SILENT_STAGE_S = 2.0", "stream.lifetime.STOP_S = 2.0")
    arguments = ["run", "--json", "--speed", "max", "--reports", free_endpoint(), "--metrics", str(port)]
    with psutil.Popen([sys.executable, *program, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        try:
            wait_for(lambda: run.stdout.read(1 << 20) and b"subbeam_healthy 1.0" in opener.open(url).read())
            wait_for(lambda: b"subbeam_healthy 0.0" in opener.open(url).read())
            children = run.children()
            run.terminate()
            assert run.wait(60) == 1
            assert b"nobody reads the output" in run.stderr.read()
            wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in children))
        finally:
            run.poll() is not None or run.kill()
