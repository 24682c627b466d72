"""Feeds two shards at half their capacity through seeded faults, under `run` and as single stages over TCP.

python benchmarks/chaos.py              20 minutes each way, with a fault every 20 s
python benchmarks/chaos.py --short      a minute in all, at a light load
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import numpy as np
import psutil
from pipeline_rig import Listener, Process, Radar, Stages, capacity, free_endpoint, trials, wait_for

import subbeam

ARRAY = subbeam.Array.named("elan-21l")
DWELL, DWELLS, CELLS, BLOCK_PULSES = 20, 500, 4, 500
STAGES = ["source", *(f"{stage} {shard}" for shard in (0, 1) for stage in ("beamformer", "tracker", "tester"))]
FAULTS = ("restart", "cleaning", "kill", "pause", "bad messages", "kill", "pause", "gap")
MOST_GROWTH_MB = 60


def scene():
    """Samples, and (dwells, cells, 2) directions. The pair is elsewhere in every dwell, so a mixed-up one shows."""
    rng = np.random.default_rng(0)
    truth = trials.directions(rng, ARRAY, DWELLS * CELLS, [0, 0.7])
    samples = trials.snapshots(rng, ARRAY, truth, 25.0, DWELL).reshape(DWELL, DWELLS, CELLS, -1).swapaxes(0, 1)
    samples = np.ascontiguousarray(samples, np.complex64).reshape(-1, CELLS, ARRAY.channels)
    return samples, truth[..., 0].reshape(DWELLS, CELLS, 2)


class Trial:
    def __init__(self, stack, way, seed, pulses_per_s):
        self.rng, self.pulses_per_s = np.random.default_rng(seed), pulses_per_s
        self.samples, truth = scene()
        self.truth = truth.tolist()
        self.radar, self.folder = stack.enter_context(Radar()), Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (self.folder / "tmp").mkdir()
        environment = {**os.environ, "TMPDIR": str(self.folder / "tmp")}
        if way == "run":
            self.stages, endpoint = None, free_endpoint()
            arguments = ["run", self.radar.endpoint, "--shards", 2, "--quiet", "--reports", endpoint]
            self.run = stack.enter_context(Process(*arguments, env=environment))
        else:
            self.stages = stack.enter_context(Stages(self.folder, self.radar.endpoint, shards=2, env=environment))
            endpoint = self.stages.endpoint
        self.listener = stack.enter_context(Listener(endpoint))
        self.stream, self.next_pulse, self.sent = "feed", 0, 0
        self.mending = {}  # by stage: when its fault ends, and how
        self.latest, self.sequence, self.tally, self.megabytes = {}, -1, Counter(), []
        stack.callback(self.mend, everything=True)
        wait_for(self.radar.was_subscribed)
        self.listener.until(lambda: len(self.listener.status.get("stages", ())) == 8)

    def process(self, name):
        if self.stages:
            return self.stages.running[name].popen
        entries = {f"{each['stage']} {each['shard']}": each for each in self.listener.status["stages"]}
        if (entry := entries.get(name if " " in name else f"{name} 0")) is None:  # the collector has just restarted
            raise psutil.NoSuchProcess(0)
        pid = entry["pid"]
        if self.run.popen.pid not in (pid, (process := psutil.Process(pid)).ppid()):  # the status is behind
            raise psutil.NoSuchProcess(pid)
        return process

    def send(self, **more):
        block = self.samples[self.next_pulse % len(self.samples) :][:BLOCK_PULSES]
        header = {"version": 1, "stream": self.stream, "first_pulse": self.next_pulse, "shape": block.shape, **more}
        self.radar.socket.send_multipart([b"pulse", msgpack.packb(header), block], copy=False)
        self.skip(len(block))

    def skip(self, pulses):
        self.next_pulse, self.sent = self.next_pulse + pulses, self.sent + pulses

    def fault(self, kind, most_pause_s):
        rng, now_s = self.rng, time.monotonic()
        name = str(rng.choice([*STAGES, *["collector"] * bool(self.stages or kind == "pause")]))
        # What a feed loses at the very end of a stream cannot be counted, so it restarts only while it is heard.
        if (kind == "restart" and self.mending) or (kind in ("kill", "pause") and name in self.mending):
            kind = "gap"
        if kind == "kill":
            self.process(name).kill()
            self.mending[name] = (now_s + 1, lambda: self.stages and self.stages.start(name))
        elif kind == "pause":
            (process := self.process(name)).suspend()
            self.mending[name] = (now_s + rng.uniform(0, most_pause_s), process.resume)
        elif kind == "restart":
            self.stream, self.next_pulse = str(rng.choice([self.stream, f"feed {self.sent}"])), 0
        elif kind == "gap":
            self.skip(int(rng.integers(1, 50_000)))
        elif kind == "bad messages":
            self.radar.send(self.samples[:DWELL], int(rng.integers(1 << 33, 1 << 62)), stream=self.stream)
            for _ in range(100):
                self.radar.socket.send_multipart([b"pulse", *(rng.bytes(40) for _ in range(rng.integers(4)))])
        else:
            for path in (self.folder / "tmp").iterdir():
                shutil.rmtree(path, ignore_errors=True)
        self.tally[kind] += 1

    def mend(self, everything=False):
        for name, (due_s, cure) in list(self.mending.items()):
            if cure and (everything or time.monotonic() > due_s):
                with suppress(psutil.NoSuchProcess):
                    cure()
                self.mending[name] = (time.monotonic() + 5, None)  # time to start and to catch up
            elif time.monotonic() > due_s:
                del self.mending[name]

    def check_reports(self, timeout_s):
        self.listener.read(timeout_s, most_messages=20)
        reports, self.listener.reports = self.listener.reports, []
        for report in reports:
            key, pulse = (report["stream"], report["cell"]), report["first_pulse"]
            self.tally["repeated"] += pulse < self.latest.get(key, 0) or report["sequence"] <= self.sequence
            self.latest[key], self.sequence = pulse + report["pulses"], report["sequence"]
            if report["pulses"] < DWELL:
                continue
            for true_u in self.truth[pulse // DWELL % DWELLS][report["cell"]]:
                self.tally["wrong"] += all(abs(each["u"] - true_u) > 0.02 for each in report["targets"])
        self.tally["reports"] += len(reports)

    def weigh(self):
        with suppress(psutil.Error):
            processes = [self.process(name) for name in (*STAGES, "collector")]
            self.megabytes.append(sum(each.memory_info().rss for each in processes) / 1e6)

    def feed(self, until):
        began_s, blocks, next_look_s = time.monotonic(), 0, 0.0
        while not until():
            now_s = time.monotonic()
            while (wait_s := began_s + blocks * BLOCK_PULSES / self.pulses_per_s - now_s) <= 0:
                self.send()
                blocks += 1
            self.check_reports(wait_s)
            if now_s > next_look_s:
                next_look_s = now_s + 0.25
                self.mend()
                self.weigh()

    def feed_for(self, seconds):
        end_s = time.monotonic() + seconds
        self.feed(lambda: time.monotonic() > end_s)

    def finish(self):
        self.mend(everything=True)
        start, deadline_s = self.sent, time.monotonic() + 120

        def counted():
            return sum(self.listener.status["totals"][key] for key in ("pulses_processed", "pulses_lost"))

        self.feed(lambda: (self.listener.status["healthy"] and counted() > start) or time.monotonic() > deadline_s)
        # A subscriber that is behind misses messages, and `run` sends its last status only once.
        caught_up_ns = time.time_ns()
        wait_for(lambda: self.listener.status["time_ns"] > caught_up_ns, lambda: self.check_reports(0.05))
        self.send(end=True)
        wait_for(lambda: self.listener.status["ended"], lambda: self.check_reports(0.05))
        return counted()


def chaos(way, seed, seconds, every_s, pulses_per_s):
    with ExitStack() as stack:
        trial = Trial(stack, way, seed, pulses_per_s)
        rounds = round(seconds / every_s) - 1
        kinds = np.concatenate([FAULTS, *(trial.rng.permutation(FAULTS) for _ in range(rounds // len(FAULTS)))])
        trial.feed_for(every_s)
        for kind in kinds[:rounds].tolist():
            with suppress(psutil.NoSuchProcess):
                trial.fault(kind, 3 * every_s)
            trial.feed_for(every_s)
        counted, status, tally = trial.finish(), trial.listener.status, trial.tally
    # The queues fill during a pause, so it is the floor of the memory that must not rise.
    floors = [float(np.quantile(quarter, 0.1)) for quarter in np.array_split(trial.megabytes, 4)]
    print(f"{way}: {dict(+tally)}")
    print(f"  Sent {trial.sent:,} pulses: {status['totals']['pulses_processed']:,} processed, lost {status['losses']}")
    print(f"  Floor of all processes' memory by quarter: {', '.join(f'{size:.0f}' for size in floors)} MB")
    checks = {
        "every pulse is processed or counted": counted == trial.sent,
        "no report is wrong": tally["reports"] and not tally["wrong"],
        "no report is repeated": not tally["repeated"],
        f"no counter falls {trial.listener.fallen or ''}": not trial.listener.fallen,
        "memory is flat": seconds < 300 or floors[3] < floors[1] + MOST_GROWTH_MB,
    }
    for check, holds in checks.items():
        print(f"  {'ok    ' if holds else 'FAILED'} {check}", flush=True)
    return all(checks.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--short", action="store_true")
    parser.add_argument("--way", choices=["run", "stages"], help="default: one after the other")
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--rate", type=float, help="pulses a second; default: half the capacity")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    rate = given.rate or (10_000 if given.short else capacity(scene()[0], "--shards", 2) / 2)
    print(f"{rate:,.0f} pulses a second in {CELLS} cells", flush=True)
    timing = (22.5, 2.5) if given.short else (60 * given.minutes, 20)
    results = [chaos(way, given.seed, *timing, rate) for way in ([given.way] if given.way else ["run", "stages"])]
    sys.exit(not all(results))
