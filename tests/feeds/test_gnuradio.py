import json
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from made_up_files import pair

from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import WrongFeed
from subbeam.feeds.gnuradio import GnuRadioDecoder
from subbeam.stream.wire.messages import BadMessage

CAPTURED = json.loads(Path(__file__).with_name("gnuradio_messages.json").read_text())
TEN = np.arange(40, dtype=np.complex64).tobytes()


def tagged(first_item, data=TEN):
    return [struct.pack("<HBQQ", 0x5FF0, 1, first_item, 0) + data]


def decoded(messages, channels=4, **options):
    decoder = GnuRadioDecoder(ReadOptions(**options), channels)
    return [decoder.decode(frames) for frames in messages]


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
    subbeam = [sys.executable, "-m", "subbeam"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as flowgraph:
        endpoint = flowgraph.stdout.readline().strip()
        print(file=flowgraph.stdin, flush=True)
        flags = ["--gnuradio=push", "--tags", "--array=elan-4l", "--dwells=10", "--json", "--reports=tcp://127.0.0.1:*"]
        live = subprocess.run(
            [*subbeam, "run", endpoint, *flags], capture_output=True, text=True, check=True, timeout=200
        )
    saved = subprocess.check_output([*subbeam, "resolve", tmp_path / "a.cf32", "--array=elan-4l", "--json"], text=True)
    from_feed, from_file = ([json.loads(line) for line in text.splitlines()] for text in (live.stdout, saved))
    assert [report["targets"] for report in from_feed] == [report["targets"] for report in from_file]
    assert from_feed[9]["time_ns"] == 1_700_000_000_430_000_000
