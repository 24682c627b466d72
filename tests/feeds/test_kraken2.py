import socket
import struct
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np
import pytest
from made_up_kraken import frame
from made_up_ring import CENTRE_HZ, RADIUS_M, noise, station
from running import Process, free_port, wait_for

from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import WrongFeed
from subbeam.feeds.kraken2 import PacketClock
from subbeam.feeds.schemes import feed_for
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults

PULSES, RATE_HZ = 4000, 40_000
STATUS = b'{"settings":{"center_freq":433000000,"gain":49.6,"sample_rate":40000},"num_channels":5}\n'


def packet(seed, bearing_deg=20.0, tuned_hz=(CENTRE_HZ,) * 5, state=4, noise_source=0, retuning=0, zero=127.5):
    samples = noise(np.random.default_rng(seed), PULSES) + station(PULSES, RATE_HZ, 50, bearing_deg, 5, tuned_hz[0])
    start = b"MCHQ" + struct.pack(">7I", 5, PULSES, state, noise_source, 0, 0, retuning)
    start += b"".join(struct.pack("<2f", frequency_hz, 49.6) for frequency_hz in tuned_hz)
    return start + np.round(zero + 8 * samples.T.copy().view(np.float32)).astype(np.uint8).tobytes()


@contextmanager
def suite(packets, status=STATUS):
    """The address of a data port, with its status port above it. Gives also all that was ever sent to them."""
    heard, closing_down = [], threading.Event()

    def serve(listener, content):
        while not closing_down.is_set():
            with suppress(OSError), listener.accept()[0] as client:
                client.sendall(content)
                heard.append(client.recv(1024) if content else b"")

    with ExitStack() as stack:
        listeners = []
        while len(listeners) < 2:
            with suppress(OSError):
                port = free_port()
                listeners = [stack.enter_context(socket.create_server(("127.0.0.1", port + up))) for up in (0, 1)]
        for listener, content in zip(listeners, (b"".join(packets), status), strict=True):
            listener.settimeout(0.05)
            (thread := threading.Thread(target=serve, args=(listener, content), daemon=True)).start()
            stack.callback(thread.join, 5)
        stack.callback(closing_down.set)
        yield f"kraken2://127.0.0.1:{port}", heard


def started(address, **options):
    feed, faults = feed_for(address, ReadOptions(ring_radius=RADIUS_M, **options)), Faults()
    feed.probe()
    feed.open(Access(), Limits(), faults)
    feed.start()
    return feed, faults.counters


UNFIT = [{"state": 5}, {"state": 0x304}, {"state": 0x804}, {"tuned_hz": (1e8, 2e8, 3e8, 4e8, 5e8)}]
UNFIT += [{"noise_source": 1}, {"retuning": 1}, {"tuned_hz": (1.0,) * 5}]
EVENTFUL = [packet(0), *(packet(1, 140, **fault) for fault in UNFIT), packet(2, state=0x104)]
EVENTFUL += [packet(seed, 250, (350e6,) * 5) for seed in (3, 4)]


def test_only_calibrated_packets_are_used_and_nothing_is_sent():
    with suite(EVENTFUL) as (address, heard):
        feed, counters = started(address)
        with closing(feed):
            blocks = [wait_for(feed.read, patience_s=20) for _ in range(4)]
    assert [block.first_pulse // PULSES for block in blocks] == [0, 8, 0, 1]
    assert [(block.frequency_hz, block.pulse_rate_hz) for block in blocks[1:3]] == [(433e6, 4e4), (350e6, 4e4)]
    skipped = {"frames_unsynchronised": 4, "frames_calibration": 1, "frames_dummy": 1, "frames_impossible": 1}
    assert (counters, set(heard)) == (skipped, {b""})


@pytest.mark.parametrize("zero", [127.5, 128])
def test_either_zero_leaves_no_offset(zero):
    with suite([packet(0, zero=zero)]) as (address, _), closing(started(address)[0]) as feed:
        assert abs(127.5 * wait_for(feed.read, patience_s=20).samples.mean()) < 0.2


@pytest.mark.parametrize(("options", "rate_hz"), [({}, 2.4e6), ({"pulse_rate_hz": 1e6}, 1e6)])
def test_a_rate_that_is_not_told(options, rate_hz):
    with suite([packet(0)], b"") as (address, _), closing(started(address, **options)[0]) as feed:
        assert wait_for(feed.read, patience_s=20).pulse_rate_hz == rate_hz
        assert any("taken as 2.4 MHz" in note for note in feed.notes) == (not options)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(frame(0), "give kraken://"), (STATUS, "data port is 8091"), (b"MCHQ" + b"\x7f" * 28, "it claims")],
    ids=["heimdall", "control", "huge"],
)
def test_another_protocol_is_named(content, cause):
    with suite([content]) as (address, _), closing(started(address)[0]) as feed, pytest.raises(WrongFeed, match=cause):
        wait_for(feed.read, patience_s=20)


@pytest.mark.parametrize("dropped", [0, 40])
def test_dropped_packets_are_counted_by_the_clock_and_a_stall_is_not(dropped):
    sent_s = 1e9 + np.delete(np.arange(1000), np.arange(300, 300 + dropped)) * 0.01 * (1 + 50e-6)
    heard_s = sent_s + np.random.default_rng(0).exponential(0.002, len(sent_s))
    heard_s[600:] = np.maximum(heard_s[600:], heard_s[600] + 0.6)
    clock = PacketClock(100_000)
    times_s, lost = np.transpose([clock.take(1000, now_s) for now_s in heard_s])
    assert lost.sum() == dropped
    assert (np.diff(times_s) > 0).all()
    assert times_s[-1] - sent_s[-1] == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_bearings_before_and_after_a_retune():
    flags = ["--ring-radius", RADIUS_M, "--json", "--reports=tcp://127.0.0.1:*"]
    with suite(EVENTFUL) as (address, _), Process("run", address, *flags) as run:
        wait_for(lambda: len(run.records()) >= 4)
        bearings_deg = [record["targets"][0]["bearing_deg"] for record in run.records()]
    np.testing.assert_allclose(bearings_deg, [20, 20, 250, 250], atol=1)
