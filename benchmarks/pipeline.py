"""The speed, delay, start-up and memory of `subbeam run`. Alone: python benchmarks/pipeline.py [--short] [PART...]"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pipeline_rig import Radar, bare_relay, feed, megabytes, pair, pipeline, trials, wait_for
from threadpoolctl import threadpool_limits

import subbeam

SNR_DB, DWELL = 7.0, 20


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def _pairs(pulses):
    """One cell whose pair moves to a new direction every thousand dwells."""
    piece = min(pulses, 1000 * DWELL)
    return np.concatenate([pair(piece, snr_db=SNR_DB, seed=seed) for seed in range(pulses // piece)])


def _tapped_rate(tap, is_done):
    """Pulses a second from the first message to the last."""
    arrivals = []
    tap.on_message = lambda first_pulse, _: arrivals.append((time.perf_counter(), first_pulse))
    tap.until(lambda: arrivals and is_done(arrivals[-1][1]))
    return (arrivals[-1][1] - arrivals[0][1]) / (arrivals[-1][0] - arrivals[0][0])


def replay(short, folder):
    samples, path = _pairs(60_000 if short else 4_000_000), folder / "pairs.npy"
    np.save(path, samples)
    subbeam.resolve(samples[:DWELL], "elan-21l")
    rates = []
    for _ in range(1 if short else 3):
        with threadpool_limits(1):
            began_s = time.perf_counter()
            subbeam.resolve(samples, "elan-21l")
            alone = len(samples) / (time.perf_counter() - began_s)
        with bare_relay(path, folder) as tap:
            relay = _tapped_rate(tap, lambda pulse: (len(samples) - pulse) * samples[0].nbytes <= 2 << 20)
        with pipeline(path, "--array", "elan-21l") as (_, tap):
            rates.append((alone, relay, _tapped_rate(tap, lambda _: tap.status.get("ended"))))
            assert tap.reports == len(samples) // DWELL
    alone, relay, ours = np.median(rates, axis=0)
    return [
        Row("run, replaying one cell with every report published", f"{ours:,.0f} pulses/s", "1,000,000", ours >= 1e6),
        Row("  over one-thread resolve", f"{ours / alone:.2f} of {alone:,.0f}", "0.7", ours >= 0.7 * alone),
        Row("  over the bare relay", f"{ours / relay:.2f} of {relay:,.0f}", "0.3", ours >= 0.3 * relay),
    ]


def _delays_ms(radar, tap, seconds):
    """The median and the 99th percentile, from sending a dwell as one block to receiving its report."""
    sent_s, delays_s = {}, []

    def arrived(first_pulse, reports):
        now_s = time.perf_counter()
        delays_s.extend(now_s - sent_s.pop(first_pulse + DWELL * index) for index in range(reports))

    tap.on_message = arrived
    wait_for(radar.was_subscribed)
    feed(radar, tap, _pairs(20_000), DWELL, 10_000, seconds, lambda pulse: sent_s.update({pulse: time.perf_counter()}))
    tap.until(lambda: not sent_s)
    return 1e3 * np.quantile(delays_s[len(delays_s) // 10 :], [0.5, 0.99])


def delay(short, folder):
    seconds = 0.3 if short else 10
    with Radar() as radar, bare_relay(radar.endpoint, folder) as tap:
        floors = _delays_ms(radar, tap, seconds)
    with Radar() as radar, pipeline(radar.endpoint, "--max-delay-s", 1000) as (_, tap):
        delays = _delays_ms(radar, tap, seconds)
    return [
        Row(
            f"Delay at 10,000 pulses/s, {name}",
            f"{ours:.2f} ms, {ours / floor:.1f} times the bare relay's {floor:.2f}",
            f"{most} times",
            ours <= most * floor,
        )
        for name, most, ours, floor in zip(("median", "99th percentile"), (2, 3), delays, floors, strict=True)
    ]


def _elra_cells(array, cells):
    """(pulses, cells, 24), with a pair near broadside in one cell of twenty."""
    rng = np.random.default_rng(0)
    samples = trials.gaussian(rng, 5 * DWELL, cells, array.channels).astype(np.complex64)
    truth = trials.directions(rng, array, len(range(0, cells, 20)), [0, 0.5], spread=0.4 * array.beamwidth)
    samples[:, ::20] = trials.snapshots(rng, array, truth, SNR_DB, len(samples))
    return samples


def _processor_s(processes):
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


def live_elra(short, folder):
    array, seconds = subbeam.Array.named("elra"), 0.3 if short else 20
    search = ["--array", "elra", "--look", "0,0", "--search-radius", 1.5 * array.beamwidth]
    with Radar() as radar, pipeline(radar.endpoint, *search) as (run, tap):
        wait_for(radar.was_subscribed)
        samples, processes = _elra_cells(array, 512), [run.popen, *run.popen.children()]
        before_s = _processor_s(processes)
        sent = feed(radar, tap, samples, 5, 500, seconds)
        cores = (_processor_s(processes) - before_s) / seconds
        radar.send(samples[:0], sent, end=True)
        lost = tap.until_end()["totals"]["pulses_lost"]
    measured = f"{lost} of {sent:,} pulses lost, using {cores.sum():.2f} of {os.cpu_count()} cores"
    measured += f" and {cores.max():.2f} in the busiest process"
    return [Row("A live feed of elra, 512 cells at 500 pulses/s", measured, "no loss", lost == 0)]


def _first_report_s(**options):
    began_s = time.perf_counter()
    with pipeline(**options) as (_, tap):
        tap.until(lambda: tap.reports)
        return time.perf_counter() - began_s


def _help_s():
    began_s = time.perf_counter()
    subprocess.run([sys.executable, "-m", "subbeam", "--help"], capture_output=True, check=True)
    return time.perf_counter() - began_s


def start_up(short, folder):
    """With SUBBEAM_EARLIER, the `src` folder of another version, it also gives the ratios to that."""
    repeats, earlier = range(1 if short else 5), os.environ.get("SUBBEAM_EARLIER")
    help_s = np.median([_help_s() for _ in repeats])
    rows = [Row("subbeam --help", f"{help_s:.2f} s", "0.5 s", help_s < 0.5)]
    versions = [{**os.environ}, *([{**os.environ, "PYTHONPATH": earlier}] if earlier else [])]
    if not short:
        for number, environment in enumerate(versions):
            environment.update(NUMBA_CACHE_DIR=str(folder / str(number)))
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
    cold_s = [] if short else [_first_report_s(env=environment) for environment in versions]
    warm_s = np.median([[_first_report_s(env=environment) for environment in versions] for _ in repeats], axis=0)
    for what, waits_s, most in (("First report of run, with cached kernels", warm_s, 0.6), ("  without", cold_s, 0.8)):
        if len(waits_s) == 2:
            ratio = waits_s[0] / waits_s[1]
            rows.append(Row(what, f"{waits_s[0]:.2f} s, {ratio:.2f} of {waits_s[1]:.2f}", str(most), ratio <= most))
        elif len(waits_s):
            rows.append(Row(what, f"{waits_s[0]:.2f} s"))
    return rows


def restart(short, folder):
    """From killing a stage to the first report on a pulse that was sent afterwards."""
    samples, waits_s, reported, sent = _pairs(DWELL), [], [-1], 0

    def wait_for_fresh_report():
        nonlocal sent
        start = sent
        while reported[-1] < start:
            radar.send(samples, sent)
            sent += DWELL
            time.sleep(0.005)
            tap.read(0)

    with Radar() as radar, pipeline(radar.endpoint) as (run, tap):
        tap.on_message = lambda first_pulse, _: reported.append(first_pulse)
        wait_for_fresh_report()
        for stage in ("source", "beamformer", "tracker", "tester"):
            run.stage(stage).kill()
            began_s = time.perf_counter()
            wait_for_fresh_report()
            waits_s.append(time.perf_counter() - began_s)
    measured = ", ".join(f"{wait_s:.2f}" for wait_s in waits_s) + " s"
    return [Row("Reports resume after killing each stage in turn", measured, "1 s", max(waits_s) < 1)]


def long_replay(short, folder):
    piece, path, size = _pairs(20_000 if short else 200_000), folder / "long.cf32", 1e7 if short else 1e10
    if shutil.disk_usage(folder).free < 2 * size:
        return [Row("A 10 GB replay", f"not measured: {folder} lacks the room")]
    with path.open("wb") as file:
        while file.tell() < size:
            piece.tofile(file)
    sizes = []
    with pipeline(path, "--array", "elan-21l", "--dtype", "complex64") as (run, tap):
        tap.on_status = lambda _: sizes.append(max(megabytes(run).values(), default=0)) if tap.reports else None
        tap.until(lambda: tap.status.get("ended"), patience_s=3600)
    halves = [max(half, default=max(sizes)) for half in (sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :])]
    measured = f"largest process {halves[0]:.0f} MB in the first half, {halves[1]:.0f} MB in the second"
    return [Row(f"A {size / 1e9:g} GB replay", measured, "400 MB, flat", max(halves) < min(400, 1.1 * halves[0]))]


PARTS = {part.__name__: part for part in (replay, delay, live_elra, start_up, restart, long_replay)}


def measure(short: bool, parts=PARTS) -> list[Row]:
    """A short run only shows that the benchmark works. Its figures mean nothing."""
    rows = []
    for name in parts:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            rows += PARTS[name](short, Path(folder))
    return rows


if __name__ == "__main__":
    for row in measure("--short" in sys.argv, [name for name in sys.argv[1:] if name != "--short"] or PARTS):
        print(
            f"{row.what}: {row.measured}"
            + f" (target {row.target}: {'met' if row.met else 'MISSED'})" * bool(row.target)
        )
