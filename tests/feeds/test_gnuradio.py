import json
import shutil
import struct
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from made_up_files import pair
from running import Process, Radar, free_endpoint, wait_for
from trials import gaussian

import subbeam
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import WrongFeed
from subbeam.feeds.gnuradio import GnuRadioDecoder
from subbeam.feeds.schemes import feed_for
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults
from subbeam.stream.wire.messages import BadMessage

CAPTURED = json.loads(Path(__file__).with_name("gnuradio_messages.json").read_text())
EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "gnuradio"
TEN = np.arange(40, dtype=np.complex64).tobytes()


def tagged(first_item, data=TEN):
    return [struct.pack("<HBQQ", 0x5FF0, 1, first_item, 0) + data]


def decoded(messages, channels=4, **options):
    decoder = GnuRadioDecoder(ReadOptions(**options), channels)
    blocks = []
    for frames in messages:
        blocks += [decoder.decode(frames), *decoder.later]
    return blocks


@pytest.mark.parametrize("sink", CAPTURED)
def test_captured_messages(sink):
    blocks = decoded([list(map(bytes.fromhex, frames)) for frames in CAPTURED[sink]], tags="1" in sink)
    assert np.concatenate([block.samples for block in blocks]).ravel().tolist() == list(range(120))
    assert [block.first_pulse for block in blocks] == [0, 13, 26]
    if "1" in sink:
        assert [block.time_ns - 1_700_000_000_250_000_000 for block in blocks] == [0, 13_000_000, 26_000_000]


def test_tags_show_a_drop_and_a_restart():
    blocks = decoded(map(tagged, (0, 10, 30, 0)), tags=True)
    assert [(block.first_pulse, len(block.samples)) for block in blocks[:3]] == [(0, 10), (10, 10), (30, 10)]
    assert blocks[0].stream == blocks[2].stream != blocks[3].stream


@pytest.mark.parametrize(
    ("messages", "options", "message"),
    [
        ([tagged(0)], {}, "give --tags"),
        ([[TEN]], {"tags": True}, "leave out --tags"),
        ([[TEN]], {"channels": 3}, "channels of --array"),
        ([tagged(0), tagged(10)], {"channels": 2, "tags": True}, "channels of --array"),
    ],
)
def test_a_wrong_setting_is_named(messages, options, message):
    with pytest.raises(WrongFeed, match=message):
        decoded(messages, **options)


def test_interleaved_samples_in_messages_of_any_length():
    samples = np.arange(100, dtype=np.complex64)
    cuts = [(1, 3), (3, 3), (3, 18), (18, 19), (19, 42), (53, 100)]
    blocks = decoded([tagged(start, samples[start:stop].tobytes()) for start, stop in cuts], tags=True, vector_length=1)
    pulses = {block.first_pulse + index: pulse[0] for block in blocks for index, pulse in enumerate(block.samples)}
    assert list(pulses) == [*range(1, 10), *range(14, 25)]
    assert all(pulse.tolist() == list(range(4 * number, 4 * number + 4)) for number, pulse in pulses.items())


def test_altered_messages_give_a_block_or_an_error():
    rng, decoder, refused = np.random.default_rng(0), GnuRadioDecoder(ReadOptions(tags=True), 4), 0
    for _ in range(3000):
        data = np.frombuffer(bytes.fromhex(CAPTURED["push 1"][rng.integers(3)][0]), np.uint8).copy()
        data[rng.integers(0, min(len(data), 400), 2)] = rng.choice([0, 1, 7, 9, 10, 12, 64, 127, 255], 2)
        try:
            assert decoder.decode([data[: rng.choice([len(data), rng.integers(len(data))])]]).samples.shape[1:] == (
                1,
                4,
            )
        except (BadMessage, WrongFeed):
            refused += 1
    assert 0 < refused < 3000


@pytest.mark.skipif(not shutil.which("gnuradio-config-info"), reason="GNU Radio is not installed")
def test_run_on_a_real_flowgraph(tmp_path):
    python = Path(shutil.which("gnuradio-config-info")).with_name("python3")
    pair(200, np.arange(4) / 2).tofile(tmp_path / "a.cf32")
    script = Path(__file__).with_name("gnuradio_flowgraph.py")
    command = [python, "-I", script, "push", "1", "", tmp_path / "a.cf32"]
    program = [sys.executable, "-m", "subbeam"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as flowgraph:
        endpoint = flowgraph.stdout.readline().strip()
        print(file=flowgraph.stdin, flush=True)
        flags = ["--gnuradio=push", "--tags", "--array=elan-4l", "--dwells=10", "--json", "--reports=tcp://127.0.0.1:*"]
        live = subprocess.run(
            [*program, "run", endpoint, *flags], capture_output=True, text=True, check=True, timeout=200
        )
    saved = subprocess.check_output([*program, "resolve", tmp_path / "a.cf32", "--array=elan-4l", "--json"], text=True)
    from_feed, from_file = ([json.loads(line) for line in text.splitlines()] for text in (live.stdout, saved))
    assert [report["targets"] for report in from_feed] == [report["targets"] for report in from_file]
    assert from_feed[9]["time_ns"] == 1_700_000_000_430_000_000


def tag(index, key, value):
    symbol = b"\2" + struct.pack(">H", len(key)) + key
    is_time = key == b"rx_time"
    body = b"\x0c\0\0\0\2\x0b" + struct.pack(">QBd", value, 4, 0) if is_time else struct.pack(">Bd", 4, value)
    return struct.pack("<Q", index) + symbol + body + b"\1"


def radio_tags(index, frequency_hz, time_s=100):
    return [tag(index, b"rx_time", time_s), tag(index, b"rx_rate", 1e3), tag(index, b"rx_freq", frequency_hz)] * 4


def station(first_item, frequencies_hz, tags=()):
    """A message from a software radio: 25 degrees, on four antennas half a wavelength apart at 100 MHz."""
    rng, turns = np.random.default_rng(first_item), np.outer(np.divide(frequencies_hz, 100e6), np.arange(4) / 2)
    samples = 100 * gaussian(rng, len(turns), 1) * np.exp(2j * np.pi * turns * np.sin(np.radians(25)))
    samples = (samples + gaussian(rng, len(turns), 4)).astype(np.complex64)
    return [struct.pack("<HBQQ", 0x5FF0, 1, first_item, len(tags)) + b"".join(tags) + samples.tobytes()]


RETUNED = [
    station(0, [100e6] * 30, radio_tags(0, 100e6)),
    station(30, [100e6] * 10 + [120e6] * 20, radio_tags(40, 120e6, time_s=101)),
    station(60, [120e6] * 20),
]


def received(messages, **options):
    """The feed and its blocks, from a sink on this host."""
    with Radar() as sink:
        feed = feed_for(sink.endpoint, ReadOptions(gnuradio="pub", tags=True, **options))
        feed.probe()
        feed.open(Access(), Limits(), Faults())
        with closing(feed):
            feed.start()
            wait_for(lambda: sink.socket.poll(10), feed.read, patience_s=20)
            blocks = []
            for frames in messages:
                sink.socket.send_multipart(frames)
                blocks += [wait_for(feed.read, patience_s=20), *iter(feed.read, None)]
    return feed, blocks


def test_a_retune_is_followed_from_its_very_sample():
    feed, blocks = received(RETUNED, array="elan-4l", frequency_hz=100e6, phase_sign=1)
    assert [(block.first_pulse, block.frequency_hz) for block in blocks] == [
        (0, 1e8),
        (30, 1e8),
        (40, 12e7),
        (60, 12e7),
    ]
    assert [block.time_ns / 1e9 for block in blocks] == [100, 100.03, 101, 101.02]
    assert blocks[0].stream == blocks[1].stream != blocks[2].stream == blocks[3].stream
    assert feed.notes == []
    resolver = subbeam.Resolver(feed.array, dwell=10, max_targets=1)
    reports = [report for block in blocks for report in resolver.push(block.samples, frequency_hz=block.frequency_hz)]
    np.testing.assert_allclose([report.targets[0].azimuth_deg for report in reports], [25] * 8, atol=0.2)


def test_an_array_that_cannot_follow_a_retune_is_refused():
    with pytest.raises(WrongFeed, match=r"retuned from 1e\+08 to 1.2e\+08 Hz.*--frequency-hz"):
        received(RETUNED, array="elan-4l")


def test_a_given_frequency_overrules_that_behind_a_converter():
    feed, blocks = received(RETUNED, array="elan-4l", frequency_hz=10e9, phase_sign=1)
    assert [block.frequency_hz for block in blocks] == [10e9, 10e9, 10.02e9, 10.02e9]
    assert "--frequency-hz overrules" in feed.notes[0]


def test_a_late_subscriber_is_told_what_it_missed():
    feed, blocks = received(
        [station(10, [100e6] * 20), *RETUNED[1:]], array="elan-4l", frequency_hz=100e6, phase_sign=1
    )
    assert [(block.time_ns, block.frequency_hz) for block in blocks[1:3]] == [(None, None), (101 * 10**9, 120e6)]
    assert "no times until the next rx_time" in feed.notes[0]


@pytest.mark.parametrize(
    ("options", "is_told"),
    [
        ({"array": "elan-4l"}, True),
        ({"array": "elan-4l", "phase_sign": -1}, False),
        ({"array": EXAMPLE / "line.toml"}, False),
    ],
)
def test_a_sign_that_was_not_stated_is_told_and_kept(options, is_told):
    feed = feed_for("tcp://127.0.0.1:5555", ReadOptions(gnuradio="pub", **options))
    feed.probe()
    assert any("-1 is assumed" in note and "--phase-sign +1" in note for note in feed.notes) == is_told
    assert feed.array.phase_sign == (-1 if options["array"] == "elan-4l" else 1)


@pytest.mark.skipif(not shutil.which("gnuradio-config-info"), reason="GNU Radio is not installed")
def test_the_example_flowgraph():
    python, endpoint = Path(shutil.which("gnuradio-config-info")).with_name("python3"), free_endpoint()
    flags = ["--gnuradio=pub", "--tags", "--array", EXAMPLE / "line.toml", "--dwell-s=0.1", "--dwells=5", "--json"]
    with Process("run", endpoint, *flags, "--reports=tcp://127.0.0.1:*") as run:
        wait_for(lambda: "Listening" in run.err)
        with subprocess.Popen([python, "-I", EXAMPLE / "flowgraph.py", "--endpoint", endpoint]) as flowgraph:
            try:
                assert run.wait() == 0
            finally:
                flowgraph.kill()
        np.testing.assert_allclose([each["targets"][0]["azimuth_deg"] for each in run.records()], [25] * 5, atol=0.5)
        assert all(each["time_ns"] for each in run.records())
