import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import sigmf
import zmq
from made_up_files import command, pair, printed_reports, read

SAMPLES = pair(400)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")


@pytest.fixture
def feed():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.rcvtimeo, socket.linger, socket.xpub_verbose = 200_000, 0, True
        socket.bind("tcp://127.0.0.1:*")
        yield socket


@contextmanager
def subscribed(feed, name, *flags, **options):
    arguments = [sys.executable, "-m", "subbeam", name, feed.last_endpoint.decode(), "--array=elan-8l", *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            while feed.recv()[:1] != b"\1":
                pass
            yield process
        finally:
            process.kill()


def send(feed, start, stop, **keys):
    header = {"version": 1, "stream": "a", "first_pulse": start, "shape": [stop - start, 1, 8], **keys}
    feed.send_multipart([b"pulse", msgpack.packb(header), SAMPLES[start:stop].tobytes()])


def wait_for_pulses(path, pulses):
    while not path.exists() or path.stat().st_size < pulses * 64:
        time.sleep(0.01)


@pytest.mark.slow
def test_replay_gives_the_live_reports(feed, tmp_path):
    with (
        subscribed(feed, "record", tmp_path / "a") as recorder,
        subscribed(feed, "run", "--json", "--reports=tcp://127.0.0.1:*") as run,
    ):
        for start in (5, 42, 42, 116, 153):
            send(feed, start, start + 37, time_ns=10**18 + 1001 * start**2, look=[0.1, 0])
        feed.send_multipart([b"pulse", b"rubbish"])
        send(feed, 0, 90, stream="b", end=True)
        live, told = run.communicate()[0], recorder.communicate()[1]
    assert (recorder.returncode, run.returncode) == (0, 0)
    assert all(words in told for words in ("238 pulses", "pulses_missing 37", "pulses_duplicate 37", "malformed 1"))
    live = [{**json.loads(line), "sequence": None} for line in live.splitlines()]
    assert any("gap" in report["flags"] for report in live)
    assert printed_reports(tmp_path / "a") == live
    theirs = sigmf.fromfile(tmp_path / "a.sigmf-meta")
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), np.vstack([SAMPLES[5:79], SAMPLES[116:190], SAMPLES[:90]]))
    assert "--overwrite" in command("record", feed.last_endpoint.decode(), tmp_path / "a").stderr


@posix_only
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 0)])
def test_a_stopped_recording_is_whole(feed, tmp_path, name, status):
    with subscribed(feed, "record", tmp_path / "a") as recorder:
        send(feed, 0, 50)
        wait_for_pulses(tmp_path / "a.sigmf-data", 50)
        recorder.send_signal(getattr(signal, name))
        assert recorder.wait() == status
    np.testing.assert_array_equal(read(tmp_path / "a")[:, 0], SAMPLES[:50])


@posix_only
def test_a_full_disk_keeps_the_whole_pulses(feed, tmp_path):
    import resource

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    with subscribed(feed, "record", tmp_path / "a", preexec_fn=limit_files) as recorder:
        send(feed, 0, 400)
        assert "156 pulses before that are saved" in recorder.communicate()[1]
    assert recorder.returncode == 2
    np.testing.assert_array_equal(sigmf.fromfile(tmp_path / "a.sigmf-meta").read_samples(), SAMPLES[:156])


def test_a_gnuradio_feed_is_recorded_up_to_a_count(feed, tmp_path):
    with subscribed(feed, "record", tmp_path / "a", "--gnuradio=pub", "--key=k", "--pulses=30") as recorder:
        feed.send_multipart([b"k", SAMPLES.tobytes()])
        assert recorder.wait() == 0
    np.testing.assert_array_equal(read(tmp_path / "a")[:, 0], SAMPLES[:30])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["record", "run"])
def test_unexpected_tags_stop_the_command_and_name_the_setting(feed, tmp_path, name):
    flags = [tmp_path / "a"] if name == "record" else ["--reports=tcp://127.0.0.1:*"]
    with subscribed(feed, name, "--gnuradio=pub", *flags) as process:
        feed.send(b"\xf0\x5f\x01" + bytes(16) + SAMPLES[:10].tobytes())
        assert "give --tags" in process.communicate()[1]
    assert process.returncode == 2
