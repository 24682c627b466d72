"""Each fault of a feed, through the real stages: which reports come out, and that the account adds up."""

import msgpack
import numpy as np
import pytest
from running import Listener, pair, pulse_message, resolved, wait_for, without

from subbeam import Array, InputError
from subbeam.core.settings import Settings
from subbeam.stream.defaults import Limits
from subbeam.stream.job import Setup

NO_PULSES = np.empty((0, 1, 21), np.complex64)


def spans(reports):
    return [(report["first_pulse"], report["pulses"], *report["flags"]) for report in reports]


@pytest.mark.slow
@pytest.mark.parametrize("block_pulses", [1, 37, 5000])
def test_reports_equal_those_of_resolve_however_the_blocks_are_cut(bench, block_pulses):
    samples, rig = pair(1010), bench()
    rig.radar.send_all(samples, block_pulses)
    reports, status, _ = rig.finish()
    assert without(reports) == resolved(samples)
    assert [report["sequence"] for report in reports] == list(range(51))
    assert (status["totals"]["pulses_processed"], status["totals"]["pulses_lost"]) == (1010, 0)


@pytest.mark.parametrize(("shards", "cells"), [(2, 7), (3, 2)])
def test_shards_give_exactly_the_reports_of_one(bench, shards, cells):
    samples, rig = pair(300, cells), bench(shards=shards)
    samples[:, 1] = pair(300, snr_db=-100)[:, 0]
    rig.radar.send_all(samples, 33)
    reports, status, _ = rig.finish()
    assert without(reports) == resolved(samples)
    assert status["totals"]["pulses_processed"] == 300
    searched = [stage["counters"]["rows_searched"] for stage in status["stages"] if stage["stage"] == "beamformer"]
    assert searched[:2] == [15 * len(range(shard, cells, shards)) for shard in (0, 1)]


def test_every_shard_learns_from_the_interference_cells(bench):
    samples, rig = pair(200, 6), bench(shards=2, interference_cells="3,4")
    samples[:, 3:5] = pair(200, 2, snr_db=-100, seed=1)
    jamming = np.random.default_rng(2).normal(0, 30, (200, 6, 1)) * Array.named("elan-21l").steering(-0.7)
    samples = (samples + jamming).astype(np.complex64)
    rig.radar.send_all(samples, 50)
    assert without(rig.finish()[0]) == resolved(samples, interference_cells="3,4")


def test_a_gap_shortens_and_flags_only_the_dwells_that_it_touches(bench):
    samples, rig = pair(120), bench()
    rig.radar.send(samples[:30])
    rig.radar.send(samples[65:], 65, end=True)
    reports, status, source = rig.finish()
    assert spans(reports) == [(0, 20), (20, 10, "gap"), (65, 15, "gap"), (80, 20), (100, 20)]
    assert (source["gaps"], source["pulses_missing"]) == (1, 35)
    assert status["losses"] == {"missing": 35, "shed": 0, "in_transit": 0}


def test_duplicate_and_late_blocks_are_skipped_and_told_apart(bench):
    samples, rig = pair(100), bench()
    for start, stop in [(0, 20), (0, 20), (40, 60), (20, 40), (50, 100)]:
        rig.radar.send(samples[start:stop], start, end=stop == 100)
    reports, status, source = rig.finish()
    assert spans(reports) == [(0, 20), (40, 20, "gap"), (60, 20), (80, 20)]
    assert (source["pulses_duplicate"], source["pulses_late"], status["totals"]["pulses_lost"]) == (30, 20, 20)


def test_a_dwell_never_mixes_two_streams(bench):
    samples, rig = pair(70), bench()
    rig.radar.send(samples[:30], stream="first")
    rig.radar.send(samples[30:], stream="second", end=True)
    reports, status, source = rig.finish()
    assert without(reports) == resolved(samples[:30], "first") + resolved(samples[30:], "second")
    assert (source["stream_restarts"], status["totals"]["pulses_lost"]) == (1, 0)


def test_a_source_that_restarts_under_its_old_name_is_followed(bench):
    samples, rig = pair(1000), bench()
    rig.radar.send(samples)
    rig.radar.send_all(samples[:100], 20)
    reports, _, source = rig.finish()
    assert without(reports[50:], "stream") == without(resolved(samples[:100]), "stream")
    assert reports[50]["stream"] != "feed"
    assert (source["stream_restarts"], source["pulses_duplicate"]) == (1, 0)


@pytest.mark.slow
def test_a_changed_shape_ends_the_dwell_and_wrong_channels_are_skipped(bench):
    rig = bench()
    rig.radar.send(pair(30))
    rig.radar.send(pair(10, 2), 30)
    rig.radar.send(pair(20, 2)[..., :8], 40)
    rig.radar.send(pair(20, 2), 60, end=True)
    reports, status, source = rig.finish()
    assert spans(reports) == [(0, 20), (20, 10), (30, 10), (30, 10), (60, 20, "gap"), (60, 20, "gap")]
    assert (source["shape_changes"], source["messages_wrong_channels"], status["totals"]["pulses_lost"]) == (1, 1, 20)


def test_a_feed_for_another_array_is_refused_with_its_cure(bench):
    rig = bench()
    rig.radar.send(pair(20)[..., :8], end=True)
    with pytest.raises(InputError, match=r"8 channels.*has 21.*--array"):
        rig.finish()


@pytest.mark.slow
def test_a_dwell_too_large_to_hold_is_refused_at_its_first_pulse(bench):
    rig = bench(dwell=1_000_000)
    rig.radar.send(pair(1, 100), end=True)
    with pytest.raises(InputError, match=r"15.6 GiB.*Shorten the dwell"):
        rig.finish()


def test_a_feeds_flags_reach_just_the_dwells_that_hold_its_pulses(bench):
    samples, rig = pair(80), bench()
    for start, stop, flags in [(0, 30, []), (30, 45, ["clipping", "unknown"]), (45, 80, [])]:
        rig.radar.send(samples[start:stop], start, flags=flags, end=stop == 80)
    assert spans(rig.finish()[0]) == [(0, 20), (20, 20, "clipping"), (40, 20, "clipping"), (60, 20)]


def test_a_silent_feed_is_unhealthy_until_it_speaks_again(bench):
    rig = bench(limits=Limits(silence_s=0.3, max_delay_s=1000))
    rig.until(lambda: any("No pulses" in problem for problem in rig.listener.status["problems"]))
    assert not rig.listener.status["healthy"]
    rig.radar.send(pair(20), end=True)
    reports, status, source = rig.finish()
    assert (len(reports), source["feed_silences"], status["problems"]) == (1, 1, [])


def test_an_end_without_pulses_ends_the_stream(bench):
    rig = bench()
    rig.radar.send(NO_PULSES, end=True)
    assert rig.finish()[0] == []


@pytest.mark.slow
def test_oversized_and_future_messages_do_not_end_the_feed(bench):
    samples, rig = pair(40), bench(limits=Limits(max_message_mb=0.05, max_delay_s=1000))
    rig.radar.send(samples[:20])
    rig.radar.send(samples[:20], 20, version=2)
    rig.radar.send(pair(400), 20)
    rig.radar.send(pair(4000), 20)  # so large that ZeroMQ hangs up
    wait_for(rig.radar.was_subscribed)
    rig.radar.send(samples[20:], 20, end=True)
    reports, _, source = rig.finish()
    assert without(reports) == resolved(samples)
    assert (source["messages_oversized"], source["messages_future_version"]) == (2, 1)


def malformed(rng, good):
    topic, header, data = good
    values = msgpack.unpackb(header)
    key = str(rng.choice(["version", "stream", "first_pulse", "shape"]))
    wrong = [None, -1, 1.5, b"x", [], [1, 1], [2**40, 2**19, 21], {"a": 1}][rng.integers(8)]
    return [
        [topic],
        [topic, header],
        [topic, header, data, data],
        [topic, header[: rng.integers(len(header))], data],
        [topic, rng.bytes(rng.integers(40)), data],
        [topic, header, data[: rng.integers(len(data))]],
        [topic, msgpack.packb({**values, key: wrong}), data],
        [topic + b"s", header, data],
    ][rng.integers(8)]


@pytest.mark.slow
def test_every_good_dwell_is_reported_among_100_000_malformed_messages(bench, caplog):
    samples, rig, rng = pair(2000), bench(), np.random.default_rng(0)
    bad = [malformed(rng, pulse_message(samples[:1], 7)) for _ in range(5000)]
    for start in range(0, 2000, 20):
        for index in rng.integers(len(bad), size=1000):
            rig.radar.socket.send_multipart(bad[index])
        rig.radar.send(samples[start : start + 20], start, end=start == 1980)
    reports, _, source = rig.finish()
    assert without(reports) == resolved(samples)
    assert source["messages_malformed"] == 100_000
    assert len(caplog.records) < 30


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, 2])
def test_overload_sheds_whole_dwells_and_counts_and_flags_them(bench, shards):
    samples, rig = pair(37 * 20, 2), bench(shards=shards, limits=Limits(queue_mb=0.5, max_delay_s=1000))
    rig.paused.add("beamformer")
    sent = 0
    while not rig.runners[0].status["stages"][0]["counters"]["pulses_shed"]:
        for start in range(0, len(samples), 37):
            rig.radar.send(samples[start : start + 37], sent + start)
        sent += len(samples)
        rig.listener.read(0.005)
    assert rig.runners[0].status["stages"][0]["queue_bytes"] <= 2**19
    rig.paused.clear()
    rig.radar.send(samples[:20], sent, end=True)
    reports, status, _ = rig.finish()
    assert {(report["pulses"], report["first_pulse"] % 20) for report in reports} == {(20, 0)}
    kept = []
    for cell in (0, 1):
        own = [report for report in reports if report["cell"] == cell]
        after_loss = np.diff([-20] + [report["first_pulse"] for report in own]) > 20
        assert after_loss.tolist() == ["shed" in report["flags"] for report in own]
        kept.append(20 * len(own))
    assert status["totals"]["pulses_processed"] == min(kept)
    assert status["losses"] == {"missing": 0, "shed": sent + 20 - min(kept), "in_transit": 0}


@pytest.mark.slow
def test_a_subscriber_that_never_reads_harms_nobody_and_can_tell_what_it_missed(bench, monkeypatch):
    monkeypatch.setattr("subbeam.stream.links.subscriber._QUEUED_MESSAGES", 1)
    monkeypatch.setattr("subbeam.stream.links.collector._QUEUED_MESSAGES", 32)
    samples, rig = pair(20, 1000), bench()
    with Listener(rig.runners[-1].outlet.endpoint) as slow:
        slow.until(lambda: slow.status)
        for dwell in range(20):
            rig.radar.send(samples, 20 * dwell)
            rig.until(lambda: rig.listener.reports and rig.listener.reports[-1]["first_pulse"] == 20 * dwell)  # noqa: B023
            del rig.listener.reports[:]
        rig.radar.send(samples[:0], 20 * 20, end=True)
        status = rig.finish()[1]
        slow.until(lambda: slow.status["ended"])
        assert rig.listener.subscription.missed == 0
        assert 0 < slow.subscription.missed == status["totals"]["reports"] - len(slow.reports)


def test_stages_that_disagree_say_so_and_do_not_report(bench):
    other = Setup(array=Array.named("elan-21l"), settings=Settings(alpha=0.01))
    rig = bench(altered={"tracker": {"setup": other}})
    rig.radar.send_all(pair(100), 20)
    reports, status, _ = rig.finish()
    assert (reports, status["healthy"], status["totals"]["pulses_lost"]) == ([], False, 100)
    assert "alpha is 0.05 there and 0.01 here" in status["problems"][0]
