"""The wire messages, the codec between stages, and the packing of reports."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from running import pair, pulse_message

import subbeam
from subbeam.core.beams import BeamBlock, Response, Survey
from subbeam.core.blocks import Dwells, PulseBlock, piece
from subbeam.core.settings import Settings
from subbeam.stages.chain import Chain
from subbeam.stream.wire import codec
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.report_packing import pack_reports

SAMPLES = np.arange(24, dtype=np.complex64).reshape(3, 2, 4) * (1 - 2j)


def test_a_pulse_message_keeps_every_field():
    labels = {"range_m": np.array([1.5, 2.5])}
    fields = {
        "stream": "é",
        "first_pulse": 9,
        "time_ns": 10**18,
        "look": (0.5, -0.25),
        "pulse_rate_hz": 500.0,
        "end": True,
    }
    block, _ = wire.decode_pulse(wire.encode_pulse(PulseBlock(samples=SAMPLES, cell_labels=labels, **fields)))
    assert {key: getattr(block, key) for key in fields} == fields
    assert np.array_equal(block.samples, SAMPLES)
    assert block.cell_labels["range_m"].tolist() == [1.5, 2.5]


def test_unknown_keys_are_ignored():
    assert np.array_equal(wire.decode_pulse(pulse_message(SAMPLES, colour="red"))[0].samples, SAMPLES)


@pytest.mark.parametrize(
    "wrong",
    [
        {"version": True},
        {"stream": b"bytes"},
        {"first_pulse": 2**63},
        {"shape": [3, 2, 4.0]},
        {"shape": [2**32, 2**20, 2**20]},
        {"shape": [3, 0, 4]},
        {"look": [30, 0]},
        {"look": [float("nan"), 0]},
        {"pulse_rate_hz": 0},
        {"end": "no"},
        {"range_m": b"short"},
        {"origin_pulse": 1},
        {"time_stamps": bytes(15)},
        {"shard_cells": bytes(16), "total_cells": 2},
    ],
    ids=str,
)
def test_a_header_that_makes_no_sense_is_refused(wrong):
    with pytest.raises(wire.BadMessage):
        wire.decode_pulse(pulse_message(SAMPLES, **wrong))


def altered(rng, frame):
    changed = bytearray(frame)
    for place in rng.integers(min(len(changed), 600), size=rng.integers(1, 4)):
        changed[place] = rng.integers(256)
    return bytes(changed[: rng.integers(len(changed))] if rng.random() < 0.1 else changed)


def test_altered_headers_give_a_block_or_a_refusal():
    rng, refused = np.random.default_rng(0), 0
    topic, header, data = pulse_message(SAMPLES, 5, time_ns=7, look=[0.1, 0.2], end=False, pulse_rate_hz=5.0)
    for _ in range(5000):
        try:
            assert wire.decode_pulse([topic, altered(rng, header), data])[0].samples.size == SAMPLES.size
        except wire.BadMessage:
            refused += 1
    assert 1000 < refused < 5000


@pytest.mark.parametrize("pulses", [20, 2000])
def test_the_codec_carries_a_block_exactly_and_refuses_an_altered_one(pulses):
    pipeline = Chain(subbeam.Array.named("elan-21l"), Settings(tracks=False))
    (beams,) = pipeline.beamformer.process(PulseBlock(samples=pair(pulses)))
    frames, classes = codec.Writer().encode(beams), (BeamBlock, Dwells, Survey, Response)

    def reports(block):
        return pipeline.tester.process(*pipeline.tracker.process(block))

    assert reports(codec.Reader(classes).decode(frames)[0]) == reports(beams)
    with pytest.raises(wire.BadMessage):
        codec.Reader(classes[:1]).decode(frames)
    rng, refused = np.random.default_rng(1), 0
    for _ in range(300):
        try:
            codec.Reader(classes).decode([altered(rng, frames[0]), *frames[1:]])
        except wire.BadMessage:
            refused += 1
    assert refused > 100


def test_the_bank_is_sent_only_when_it_changes_or_the_reader_is_new():
    beamformer = Chain(subbeam.Array.named("elan-21l"), Settings()).beamformer
    first, second = (beamformer.process(PulseBlock(samples=pair(20), first_pulse=at))[0] for at in (0, 20))
    writer = codec.Writer(b"beams", [Response])
    reader = codec.Reader((BeamBlock, Dwells, Survey, Response), b"beams", [Response])
    other = replace(second, response=replace(second.response, weights=2 * second.response.weights))
    messages = [writer.encode(block) for block in (first, second, other, other)]
    assert len(messages[1][0]) < len(messages[0][0]) - first.response.weights.nbytes
    with pytest.raises(wire.BadMessage):
        reader.decode(messages[1])
    responses = [reader.decode(frames)[0].response for frames in messages]
    assert responses[0] is responses[1]
    assert responses[2] is responses[3]
    assert np.array_equal(responses[2].weights, 2 * first.response.weights)


def test_the_codec_builds_no_array_of_objects():
    with pytest.raises(wire.BadMessage):
        codec.Reader(()).decode(codec.Writer().encode({"block": np.array([None])}))


@pytest.mark.parametrize("rows", [0, 1, 8, 9, 300])
@pytest.mark.parametrize("array", ["elan-21l", "elan-25"])
def test_packed_reports_unpack_to_their_records(array, rows):
    samples = pair(600, 10)
    samples[:, 3], samples[45, 5], samples[:, 7, 2] = 0, np.nan, 0
    if array == "elan-25":
        samples = np.concatenate([samples, samples[..., :4]], axis=2)
    table = subbeam.resolve(samples, array)[:rows]
    table = replace(table, stream="ü", columns={**table.columns, "sequence": np.arange(rows, dtype=np.int32)})
    unpacked = [record for packed in pack_reports(table, 128) for record in msgpack.unpackb(packed)]
    assert unpacked == table.records()


def test_a_time_that_would_overflow_stays_one_that_can_be_sent():
    """The atheris fuzzer's find: a slow pulse rate, with a time stamp from very long ago."""
    stamps = np.array([[0, 5]], "<i8").tobytes()
    block, _ = wire.decode_pulse(pulse_message(SAMPLES, 2**40, time_ns=7, pulse_rate_hz=0.02, time_stamps=stamps))
    assert 2**60 < wire.decode_pulse(wire.encode_pulse(piece(block, 1, 3)))[0].time_ns <= wire.LARGEST_NUMBER
