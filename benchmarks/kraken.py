"""A made-up KrakenSDR at its full rate, on this host: python benchmarks/kraken.py [SECONDS]

It gives the load and the memory of `subbeam run`, with and without a band. The radio's own work is not counted.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from made_up_kraken import Radio, at_pace
from made_up_ring import RADIUS_M, noise, station
from running import Listener, Process, free_endpoint

RATE_HZ, FRAME_PULSES = 2_400_000, 1 << 20
# A whole number of cycles in a frame, so that one frame can follow itself.
OFFSET_HZ = 43_690 * RATE_HZ / FRAME_PULSES
CASES = {"whole band": [], "25 kHz": ["--band-hz=87.5kHz,112.5kHz"], "1.2 MHz": ["--band-hz=-0.6MHz,0.6MHz"]}


def measure(payload, flags, seconds):
    endpoint = free_endpoint()
    with (
        Radio(at_pace(payload, FRAME_PULSES, RATE_HZ)) as radio,
        Process("run", radio.address, "--ring-radius", RADIUS_M, "--quiet", "--reports", endpoint, *flags) as run,
        Listener(endpoint) as listener,
    ):
        listener.until(lambda: len(listener.reports) > 20 or run.popen.poll() is not None)
        processes, most_bytes = [run.popen, *run.popen.children(recursive=True)], 0
        before_s, start_s = [sum(each.cpu_times()[:2]) for each in processes], time.monotonic()
        while (elapsed_s := time.monotonic() - start_s) < seconds:
            listener.read(0.05)
            most_bytes = max(most_bytes, *(each.memory_info().rss for each in processes))
        loads = (np.array([sum(each.cpu_times()[:2]) for each in processes]) - before_s) / elapsed_s
        counters = listener.counters("source")
        run.popen.terminate()
        run.wait()
    lost = counters["pulses_missing"] + counters["pulses_shed"]
    ones = [report["targets"][0]["bearing_deg"] for report in listener.reports if report["count"] == 1]
    return (
        f"{lost:,} of {counters['pulses_received']:,} pulses lost; {loads.sum():.2f} cores, {loads.max():.2f} in the "
        f"busiest process; {most_bytes / 1e6:.0f} MB in the largest; one target in "
        f"{len(ones) / len(listener.reports):.0%} of dwells, at {np.median(ones):.2f} degrees"
    )


if __name__ == "__main__":
    samples = noise(np.random.default_rng(0), FRAME_PULSES) + station(FRAME_PULSES, RATE_HZ, OFFSET_HZ, 20, 0)
    for name, flags in CASES.items():
        print(f"{name:12}{measure(samples.T.tobytes(), flags, float(sys.argv[1]) if sys.argv[1:] else 30)}", flush=True)
