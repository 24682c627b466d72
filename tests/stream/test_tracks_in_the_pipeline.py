"""The `track` topic, and what a feed's bursts and faults do to tracks and to the account of pulses."""

import contextlib
import itertools
import time
from dataclasses import replace

import numpy as np
import pytest
from running import Listener, Process, Radar, Stages, free_endpoint, pair, pulse_message, wait_for, without
from track_cases import SITE, Mover, bursts, by_track, pushed

import subbeam
from subbeam.arrays.array_file import save_array
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.feeds.sequencer import Sequencer
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job, Setup
from subbeam.stream.links.relay import PulseInlet
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.entry_packing import pack_entries

ARRAY = replace(subbeam.Array.named("elan-21l"), frequency_hz=3e9)


def on_the_wire(keys):
    binary = {key: np.asarray(keys[key], "<f8").tobytes() for key in ("range_m",) if keys[key] is not None}
    return keys | binary | {"site": None if keys["site"] is None else list(keys["site"])}


class TrackListener(Listener):
    def __init__(self, endpoint):
        super().__init__(endpoint, topics=("report", "track", "status"))
        self.entries = []

    def read(self, timeout_s=0.01):
        while message := self.subscription.receive(timeout_s):
            timeout_s, (topic, content) = 0, message
            self.status = content if topic == "status" else self.status
            {"report": self.reports, "track": self.entries}.get(topic, []).extend(content)


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, 4])
def test_a_live_feed_of_agile_bursts_on_a_vehicle_gives_what_a_resolver_does(shards, tmp_path):
    scene = {"frequencies_hz": (2.9e9, 3.1e9), "idle_s": 0.02, "carrier": Mover((0, 0, 0), (0, 10, 0))}
    scene |= {"range_m": 5000 + 30.0 * np.arange(4), "heading_deg": lambda time_s: 10 * time_s, "array": ARRAY}
    blocks = [
        (samples, keys | {"first_pulse": 56 * burst})
        for burst, (samples, keys) in enumerate(bursts([Mover.at(5010, 5, (0, 70, 0))], 30, **scene))
    ]
    resolver, endpoint = subbeam.Resolver(ARRAY, dwell=16), free_endpoint()
    tables = [resolver.push(samples, **keys).published() for samples, keys in blocks] + [resolver.finish()]
    save_array(ARRAY, tmp_path / "line.toml")
    flags = ["--array", tmp_path / "line.toml", "--dwell", 16, "--shards", shards, "--reports", endpoint, "--quiet"]
    with (
        Radar() as radar,
        TrackListener(endpoint) as listener,
        Process("run", "--source", radar.endpoint, *flags) as run,
    ):
        wait_for(radar.was_subscribed)
        listener.until(lambda: listener.status)
        for samples, keys in blocks:
            radar.send(samples, **on_the_wire(keys), end=keys is blocks[-1][1])
        listener.until(lambda: listener.status["ended"])
        assert run.wait() == 0
    assert without(listener.reports, "stream") == without(
        [each for table in tables for each in table.records()], "stream"
    )
    entries = [entry for table in tables for entry in table.track_records()]
    assert without(listener.entries, "stream") == without(entries, "stream")
    assert [entry["sequence"] for entry in listener.entries] == list(range(29))
    assert (listener.status["totals"]["pulses_lost"], listener.status["flags"]) == (0, {})
    assert listener.counters("source")["pulses_idle"] == 29 * 40


@pytest.mark.slow
@pytest.mark.parametrize("supervised", [True, False])
def test_a_track_outlives_its_tester(supervised, tmp_path):
    samples, starts = pair(20 * 400), itertools.count(0, 20)
    with Radar() as radar, contextlib.ExitStack() as stack:
        if supervised:
            flags = ["--array", "elan-21l", "--reports", endpoint := free_endpoint(), "--quiet", "--coast-dwells", 5000]
            run = stack.enter_context(Process("run", "--source", radar.endpoint, *flags))
        else:
            stages = stack.enter_context(Stages(tmp_path, radar.endpoint, "--coast-dwells", 5000))
            endpoint = stages.endpoint
        listener = stack.enter_context(TrackListener(endpoint))
        wait_for(radar.was_subscribed)
        listener.until(lambda: listener.status)

        def feed():
            radar.send(samples[(start := next(starts)) % len(samples) :][:20], start)
            time.sleep(0.02)
            listener.read()

        def feed_until(entries):
            wait_for(lambda: len(listener.entries) >= entries, feed)

        feed_until(40)
        (run.stage("tester") if supervised else stages.running["tester"].popen).kill()
        if not supervised:
            stages.running["tester"].wait()
            stages.start("tester")
        feed_until(len(listener.entries) + 60)
    tracks = by_track(map(subbeam.TrackState.from_dict, listener.entries))
    assert [[entry.state for entry in track if entry.state in ("new", "ended")] for track in tracks] == [["new"]] * 2


@pytest.mark.slow
def test_a_block_that_is_refused_costs_no_other():
    good, endpoint = pair(160, 20), free_endpoint()
    flags = ["--array", "elan-21l", "--interference-cells", "15-19", "--reports", endpoint]
    with Radar() as radar, Listener(endpoint) as listener, Process("run", "--source", radar.endpoint, *flags):
        wait_for(radar.was_subscribed)
        listener.until(lambda: listener.status)
        for start, stop, cells in ((0, 30, 20), (30, 35, 3), (35, 70, 20), (70, 115, 3), (115, 120, 20)):
            radar.send(good[start:stop, :cells], start)
        radar.send(good[120:], 120, end=True)
        listener.until(lambda: listener.status["ended"])
    assert (listener.status["totals"]["pulses_processed"], listener.status["totals"]["pulses_lost"]) == (110, 50)


def test_a_beamformer_takes_eight_megabytes_however_low_the_limit_of_the_feed():
    faults, setup = Faults(), Setup(array=ARRAY, settings=Settings())
    with Radar() as radar:
        job = Job(stage="beamformer", setup=setup, inputs=(radar.endpoint,), output="", limits=Limits(max_message_mb=1))
        with contextlib.closing(PulseInlet(job, faults)) as inlet:
            inlet.start()
            wait_for(radar.was_subscribed)
            for megabytes in (8.1, 7.9):
                radar.send(np.zeros((int(megabytes * 2**20 / 8), 1, 1), np.complex64))
            frames = wait_for(inlet.receiver.receive)
    assert (round(len(frames[2]) / 2**20, 1), faults.counters["messages_oversized"]) == (7.9, 1)


@pytest.mark.slow
def test_a_replay_that_loses_pulses_fails(tmp_path):
    np.save(tmp_path / "pair.npy", pair(4000))
    flags = [
        "--array",
        "elan-21l",
        "--dwell",
        30,
        "--pulse-rate-hz",
        1000,
        "--speed",
        1,
        "--json",
        "--reports",
        free_endpoint(),
    ]
    with Process("run", tmp_path / "pair.npy", *flags) as run:
        wait_for(run.records)
        (tracker := run.stage("tracker")).suspend()
        time.sleep(0.5)  # blocks gather in its queue
        tracker.kill()
        assert run.wait() == 1
        assert "lost on the way" in run.err


def test_a_bad_heading_or_site_is_counted_and_the_last_good_one_is_kept():
    faults, samples = Faults(), np.ones((1, 1, 2), np.complex64)
    sequencer, poses = Sequencer(lambda _: 1, faults), []
    told = [(20, SITE), (400, SITE), (25, [95, 0, 0]), (None, None), ("north", [1, 2])]
    for pulse, (heading_deg, site) in enumerate(told):
        block, _ = wire.decode_pulse(pulse_message(samples, pulse, heading_deg=heading_deg, site=site))
        ((block, _),) = sequencer.push(block)
        block = wire.decode_pulse(wire.encode_pulse(block))[0]
        poses.append((block.heading_deg, block.site))
    assert poses == [(heading_deg, SITE) for heading_deg in (20, 20, 25, 25, 25)]
    assert (faults.counters["bad_heading_deg"], faults.counters["bad_site"]) == (2, 2)


@pytest.mark.parametrize("range_m", [None, 5000 + 30.0 * np.arange(4)])
@pytest.mark.parametrize("time_ns", [None, -5])
def test_packed_entries_unpack_to_their_records(range_m, time_ns):
    blocks = list(bursts([Mover.at(5010, 5, (0, 150, 0))], 30, range_m=range_m, rates_hz=(500.0,)))
    samples = np.concatenate([samples for samples, _ in blocks])
    table = pushed([(samples, blocks[0][1] | {"time_ns": time_ns, "site": SITE, "heading_deg": 3})])
    messages = [packed for each in table.entries for packed in pack_entries(each.stream, each.columns(), 10)]
    assert [entry for packed in messages for entry in wire.unpack(packed)] == table.track_records()
    assert len(messages) >= 3


def test_pulse_times_cross_the_wire_and_give_the_mean_rate():
    block = PulseBlock(samples=np.ones((3, 1, 2), np.complex64), pulse_times_s=np.array([0, 0.001, 0.004]))
    there = wire.decode_pulse(wire.encode_pulse(block))[0]
    assert (there.pulse_times_s.tolist(), there.pulse_rate_hz) == ([0, 0.001, 0.004], 500)
    for times_s in ([0, 2, 1], [0, 1], [0, 1, np.nan]):
        with pytest.raises(wire.BadMessage, match="pulse_times_s"):
            wire.decode_pulse(pulse_message(block.samples, pulse_times_s=np.array(times_s, "<f8").tobytes()))


def test_a_subscriber_skips_an_entry_that_is_not_whole_and_counts_those_that_it_missed():
    entry = subbeam.TrackState(stream="s", track=1, state="new", first_pulse=0, u=0.1, sigma_u=0.01).to_dict()
    broken = [entry | {"sequence": 5}, entry | {"state": "lost"}, entry | {"covariance": [[1, 2]]}, entry | {"u": None}]
    with Radar() as radar, subbeam.subscribe(radar.endpoint, topic="track", timeout_s=100) as entries:
        wait_for(lambda: radar.socket.poll(0) and radar.socket.recv() == b"\1track")
        for records in ([entry | {"sequence": 0}], broken, [entry | {"sequence": 9, "track": 2}]):
            radar.socket.send_multipart([b"track", wire.PACKERS.for_others.pack(records)])
        assert [next(entries).track for _ in range(3)] == [1, 1, 2]
        assert (entries.missed, entries.faults.counters["messages_malformed"]) == (4, 3)
