"""`subbeam run` as real processes."""

import os
import signal
import sys
import time
import urllib.request

import numpy as np
import psutil
import pytest
from running import CHECKOUT, Listener, Process, Radar, free_endpoint, free_port, pair, resolved, wait_for, without

import subbeam

pytestmark = pytest.mark.slow
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def have_ended(processes):
    def has_ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, processes))


def test_a_replay_on_two_shards_gives_the_reports_of_resolve(tmp_path):
    samples = pair(12_345, 3)
    np.savez(tmp_path / "pair.npz", snapshots=samples, positions=subbeam.Array.named("elan-21l").positions)
    with Process(
        "run", "--source", tmp_path / "pair.npz", "--json", "--shards", 2, "--reports", free_endpoint()
    ) as run:
        assert run.wait() == 0
        assert without(run.records()) == resolved(samples, "pair.npz")
        assert "12,345 pulses in 618 dwells gave 1,854 reports; none lost." in run.err


def test_a_real_pair_half_a_beamwidth_apart_comes_out_as_two(real_data):
    file = real_data / "cascade" / "pair_sub8_blocks.npz"
    with Process("run", "--source", file, "--json", "--reports", free_endpoint()) as run:
        assert run.wait() == 0
        (report,) = run.records()
    assert [target["u"] for target in report["targets"]] == pytest.approx([0, 0.122], abs=0.015)


def test_the_example_publisher_loses_no_pulse_on_its_way_to_every_kind_of_subscriber():
    feed, reports, examples = free_endpoint(), free_endpoint(), CHECKOUT / "examples"
    with (
        Process(reports, program=[examples / "subscriber.py"]) as subscriber,
        Process("watch", reports, "--csv", "--until-end") as watch,
        subbeam.subscribe(reports, until_end=True, timeout_s=200) as subscription,
        Process("run", "--source", feed, "--array", "elan-21l", "--reports", reports, "--quiet") as run,
    ):
        for each in (subscriber, watch):
            wait_for(lambda: any(link.status == "ESTABLISHED" for link in each.popen.net_connections()))  # noqa: B023
        with Process(feed, program=[examples / "publisher.py"]) as publisher:
            received = list(subscription)
            assert [each.wait() for each in (publisher, run, subscriber, watch)] == [0] * 4
        assert [report.first_pulse for report in received] == list(range(0, 2000, 20))
        assert sum(report.count == 2 for report in received) > 85
        assert len(subscriber.out.splitlines()) == 100
        assert len(watch.out.splitlines()) == 1 + sum(report.count for report in received)
        assert run.out == ""


@posix_only
def test_killing_each_stage_under_load_loses_only_what_is_counted():
    samples, endpoint, sent = pair(2000), free_endpoint(), 0
    expected = resolved(samples, tracks=False)

    def feed():
        nonlocal sent
        radar.send(samples[sent % 2000 :][:50], sent)
        sent += 50
        time.sleep(0.005)
        listener.read(0)

    with (
        Radar() as radar,
        Listener(endpoint) as listener,
        Process("run", "--source", radar.endpoint, "--reports", endpoint, "-q") as run,
    ):
        wait_for(radar.was_subscribed)
        wait_for(lambda: len(listener.reports) > 50, feed)
        for stage in ("source", "beamformer", "tracker", "tester"):
            victim = run.stage(stage)
            victim.kill()
            wait_for(lambda: have_ended([victim]), feed)  # noqa: B023
            killed_at = sent
            wait_for(lambda: listener.reports[-1]["first_pulse"] > killed_at + 1000, feed)  # noqa: B023
        radar.send(samples[:0], sent, end=True)
        assert run.wait() == 0
        listener.until(lambda: listener.status["ended"])
        for stage in ("source", "beamformer", "tracker", "tester"):
            assert f"The {stage} was killed by SIGKILL" in run.err

    reports, status = listener.reports, listener.status
    assert status["totals"]["pulses_processed"] == sum(report["pulses"] for report in reports)
    assert status["totals"]["pulses_processed"] + sum(status["losses"].values()) == sent
    ends = [report["first_pulse"] + report["pulses"] for report in reports]
    for report, end_before in zip(reports, [0, *ends], strict=False):
        assert report["first_pulse"] >= end_before
        assert report["first_pulse"] == end_before or "gap" in report["flags"]
        if report["pulses"] == 20:
            right = expected[report["first_pulse"] % 2000 // 20]["targets"]
            assert [target["u"] for target in report["targets"]] == [target["u"] for target in right]
    first_tracks, last_tracks = ({target["track"] for target in reports[at]["targets"]} for at in (40, -1))
    assert first_tracks & last_tracks <= {None}


@posix_only
@pytest.mark.parametrize(("number", "speed"), [(signal.SIGINT, "1"), (signal.SIGTERM, "max")])
def test_a_signal_drains_the_pipeline_and_leaves_no_process(number, speed):
    endpoint, port = free_endpoint(), free_port()
    with (
        Listener(endpoint, topics=["status"]) as listener,
        Process("run", "-q", "--speed", speed, "--reports", endpoint, "--metrics", port) as run,
    ):
        listener.until(lambda: listener.status.get("healthy") and listener.status["totals"]["reports"])
        with Process("status", endpoint, "--timeout", 60, "--alive") as status:
            assert status.wait() == 0
            assert "beamformer" in status.out
        metrics = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}").read()
        assert b'subbeam_pulses_lost_total{cause="shed"} 0.0' in metrics
        children = run.popen.children()
        run.popen.send_signal(number)
        assert run.wait() == 0
        listener.until(lambda: listener.status["ended"])
        assert len(children) == 4 + (sys.platform == "linux")  # with the standby
        assert have_ended(children)
        assert listener.status["totals"]["pulses_processed"] == listener.counters("source")["pulses_received"]
        assert run.err == ""


def test_the_stages_end_when_run_is_killed(tmp_path):
    with Process("run", "--json", "--reports", free_endpoint(), env={**os.environ, "TMPDIR": str(tmp_path)}) as run:
        wait_for(run.records)
        children = run.popen.children()
        run.popen.kill()
        wait_for(lambda: have_ended(children))
    assert not list(tmp_path.iterdir())


def test_a_setting_that_a_stage_refuses_ends_the_run_with_one_message():
    with Process("run", "--array", "elan-4l", "--max-targets", 4, "--reports", free_endpoint(), "-q") as run:
        assert run.wait() == 2
        assert run.err.count("\n") == 1
        assert "max_targets" in run.err


def test_a_loop_plays_each_pass_as_a_stream_of_its_own(tmp_path):
    samples = pair(50)
    np.save(tmp_path / "pair.npy", samples)
    pace = ["--loop", "--dwells", 7, "--speed", 2, "--pulse-rate-hz", 1000]
    with Process(
        "run", tmp_path / "pair.npy", "--array", "elan-21l", "--json", "--reports", free_endpoint(), *pace
    ) as run:
        assert run.wait() == 0
        passes = [resolved(samples, name) for name in ("pair.npy", "pair.npy #2", "pair.npy #3")]
        assert without(run.records()) == [*passes[0], *passes[1], passes[2][0]]
