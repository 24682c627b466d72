import socket
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from made_up_files import printed_reports
from made_up_ti import PAYLOAD, Reflector, Sweep, free_udp_port, packets, send
from running import Process, wait_for, without

from subbeam import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.datagrams import SLOT_BYTES, Datagrams
from subbeam.feeds.dca1000_frames import Assembler
from subbeam.feeds.schemes import feed_for
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults

SWEEP = Sweep()
FRAME_BYTES = 40_000
# These feel the rounding of a saved array's positions.
MEASURED = "targets", "statistics", "thresholds", "misfit_db", "noise_power"


def assembled(datagrams, rng, frame_bytes=FRAME_BYTES):
    faults, slots = Faults(), np.zeros((len(datagrams), SLOT_BYTES), np.uint8)
    for slot, datagram in zip(slots, datagrams, strict=True):
        slot[: len(datagram)] = np.frombuffer(datagram, np.uint8)
    assembler, sizes = Assembler(frame_bytes, faults), np.array(list(map(len, datagrams)))
    for some in np.split(np.arange(len(sizes)), np.sort(rng.integers(len(sizes), size=9))):
        assembler.push(slots[some], sizes[some])
    assembler.flush(with_tail=True)
    return list(assembler.ready), +faults.counters


def random_words(rng, frames=12):
    return rng.integers(1, 30000, frames * FRAME_BYTES // 2).astype("<i2")


@pytest.mark.parametrize("seed", range(30))
def test_every_packet_is_accounted_for(seed):
    rng = np.random.default_rng(seed)
    words = random_words(rng)
    sent, wanted, account = packets(words), words.copy(), Counter()
    arriving, index = [], 0
    while index < len(sent):
        fault = rng.choice(["lost", "reordered", "duplicate", ""], p=[0.02, 0.02, 0.02, 0.94])
        fault = "" if fault == "reordered" and index + 1 == len(sent) else fault
        arriving += {"lost": [], "reordered": sent[index : index + 2][::-1], "duplicate": [sent[index]] * 2}.get(
            fault, [sent[index]]
        )
        wanted[index * PAYLOAD // 2 :][: PAYLOAD // 2] *= fault != "lost"
        account[f"packets_{fault}"] += bool(fault)
        index += 1 + (fault == "reordered")
    frames, counters = assembled(arriving, rng)
    assert counters == +account + Counter(packets_received=len(sent) - account["packets_lost"])
    np.testing.assert_array_equal(np.concatenate([frame.words for frame in frames]), wanted)
    assert all(np.diff(frame.holes).sum() == np.count_nonzero(frame.words == 0) for frame in frames)


def test_a_late_start_a_long_gap_a_late_packet_and_a_restart():
    rng = np.random.default_rng(0)
    words = random_words(rng)
    sent = packets(words)
    frames, counters = assembled(sent[40:100] + sent[200:300] + [sent[150]] + sent[300:] + sent[:55], rng)
    whole = [(frame.restarts, frame.number) for frame in frames if not len(frame.holes)]
    assert whole == [(0, 2), (0, 8), (0, 9), (0, 10), (0, 11), (1, 0), (1, 1)]
    assert all((words.reshape(12, -1)[frame.number] == frame.words)[frame.words > 0].all() for frame in frames)
    assert counters["packets_late"] == 1
    assert counters["packets_lost"] == 100 + 28  # the rest of the frame that the sender left unfinished


@pytest.mark.parametrize("seed", range(10))
def test_stray_packets_change_no_frame(seed):
    rng = np.random.default_rng(seed)
    words = random_words(rng, 4)
    arriving = packets(words)
    for place in rng.integers(4, len(arriving), size=20):
        arriving.insert(place, rng.bytes(rng.choice([0, 3, 10, 100, 1466, SLOT_BYTES])))
    frames, counters = assembled(arriving, rng)
    np.testing.assert_array_equal(np.concatenate([frame.words for frame in frames]), words)
    assert counters == {"packets_received": len(arriving) - 20, "messages_malformed": 20}


@pytest.mark.slow
@pytest.mark.parametrize("is_compiled", [True, False])
def test_the_ring_gives_what_was_sent_and_counts_what_it_cannot_hold(monkeypatch, is_compiled):
    monkeypatch.setattr("subbeam.feeds.datagrams._IS_COMPILED", is_compiled)
    sent, taken = [bytes([number]) * number for number in range(1, 41)], []
    with closing(Datagrams("127.0.0.1", 0, 16)) as datagrams:

        def take():
            taken.extend(slot[:size].tobytes() for slot, size in zip(*datagrams.take(5), strict=True))

        send(datagrams.port, sent[:20])
        wait_for(lambda: datagrams.dropped == 4)
        wait_for(lambda: len(taken) == 16, take)
        take()
        send(datagrams.port, sent[30:])
        wait_for(lambda: len(taken) == 26, take)
    assert taken == sent[:16] + sent[30:]


def test_it_listens_on_this_host_unless_opened(tmp_path, monkeypatch):
    bound = []

    class Unbound(socket.socket):
        def bind(self, address):
            bound.append(address)
            raise OSError("only pretended")

    monkeypatch.setattr(socket, "socket", Unbound)
    options = ReadOptions(cfg=SWEEP.cfg(tmp_path / "a.cfg"))
    for address, is_open, message in [
        ("dca1000://0.0.0.0:5000", False, "Add --open"),
        ("dca1000://5000", False, "Cannot listen"),
        ("dca1000://", True, "Cannot listen"),
        ("dca1000://70000", False, "is not dca1000"),
    ]:
        with pytest.raises(InputError, match=message):
            feed_for(address, options).open(Access(open=is_open), Limits(), Faults())
    assert bound == [("127.0.0.1", 5000), ("0.0.0.0", 4098)]
    with pytest.raises(InputError, match="--cfg"):
        feed_for("dca1000://5000", ReadOptions())


@pytest.mark.slow
def test_run_and_record_give_the_reports_of_the_capture(tmp_path):
    words = SWEEP.words([Reflector(2, 9, 20), Reflector(5, 0, -10)], frames=6)
    sent, cfg = packets(words), SWEEP.cfg(tmp_path / "a.cfg")
    sent[10], sent[11] = sent[11], sent[10]
    del sent[60]
    words[60 * PAYLOAD // 2 :][: PAYLOAD // 2] = 0
    words.tofile(tmp_path / "a.bin")
    wanted = without(printed_reports(tmp_path / "a.bin"), "stream", "time_ns")
    assert [each["flags"] for each in wanted] == [[]] * 2 + [["gap"]] * 2 + [[]] * 8

    address = f"dca1000://{(port := free_udp_port())}"
    with Process("run", address, "--cfg", cfg, "--json", "--dwells=6", "--reports=tcp://127.0.0.1:*") as run:
        wait_for(lambda: "Listening on this host" in run.err)
        send(port, sent)
        assert run.wait() == 0
        assert without(run.records(), "stream", "time_ns") == wanted
    with Process("record", address, tmp_path / "saved", "--cfg", cfg, "--pulses=96") as record:
        wait_for(lambda: "Recording from" in record.err)
        send(port, sent)
        assert record.wait() == 0
        assert "packets_lost 1" in record.err
    saved = printed_reports(tmp_path / "saved.sigmf-meta")
    assert without(saved, "stream", "time_ns", *MEASURED) == without(wanted, *MEASURED)
    assert [each["targets"][0]["u"] for each in saved] == pytest.approx([each["targets"][0]["u"] for each in wanted])


@pytest.mark.slow
def test_a_card_that_was_started_on_a_running_radar_is_recorded_from_a_whole_frame(tmp_path):
    words = SWEEP.words([Reflector(2.2, 1, 20), Reflector(5, 0, -10)], frames=7)
    address, cfg = f"dca1000://{(port := free_udp_port())}", SWEEP.cfg(tmp_path / "a.cfg")
    with Process("record", address, tmp_path / "saved", "--cfg", cfg, "--pulses=64") as record:
        wait_for(lambda: "Recording from" in record.err)
        send(port, packets(words[11 * PAYLOAD // 2 :]))
        assert record.wait() == 0
        assert "had faults" not in record.err
    saved = printed_reports(tmp_path / "saved.sigmf-meta", "--alpha=1e-3")
    assert [target["azimuth_deg"] for each in saved for target in each["targets"]] == pytest.approx(
        [20, -10] * 4, abs=0.3
    )
    assert np.diff([each["time_ns"] for each in saved[::2]]).tolist() == [50_000_000] * 3
