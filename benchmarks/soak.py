"""Feeds `subbeam run` for a long time, and checks its memory, its delay and its account of pulses.

python benchmarks/soak.py                        20 minutes at half capacity: nothing may be lost
python benchmarks/soak.py --load 3 --minutes 1   overload: the losses must add up
"""

import argparse
import sys

import numpy as np
from pipeline_rig import Radar, capacity, feed, megabytes, pair, pipeline, wait_for

BLOCK_PULSES = 2000
MOST_GROWTH_MB = 20
MOST_DELAY_S = 10


def soak(minutes, load, pulses_per_s, more_arguments):
    samples, sizes, delays_s = pair(200_000, snr_db=7), [], [0.0]
    pulses_per_s = pulses_per_s or load * capacity(samples)
    with Radar() as radar, pipeline(radar.endpoint, *more_arguments) as (run, tap):

        def note(status):
            sizes.append(sum(megabytes(run).values()))
            delays_s.append((status["delay_s"] or {"p99": 0.0})["p99"])

        wait_for(radar.was_subscribed)
        tap.on_status = note
        sent = feed(radar, tap, samples, BLOCK_PULSES, pulses_per_s, 60 * minutes)
        tap.on_status = lambda status: None
        radar.send(samples[:0], sent, end=True)
        status = tap.until_end()
    processed, lost = status["totals"]["pulses_processed"], sum(status["losses"].values())
    # The first quarter is left out, since the queues and the allocator take a while to fill.
    quarters = [float(np.median(quarter)) for quarter in np.array_split(sizes, 4)]
    print(
        f"Sent {sent:,} pulses at {sent / 60 / minutes:,.0f} a second: {processed:,} processed, lost {status['losses']}"
    )
    print(f"Memory of all processes by quarter: {', '.join(f'{size:.0f}' for size in quarters)} MB")
    print(f"Worst second's 99th percentile of delay: {max(delays_s):.3f} s")
    checks = {
        "the account adds up": processed + lost == sent,
        "every report arrived": tap.reports == status["totals"]["reports"],
        "only overload loses pulses": load >= 1 or not lost,
        "memory does not grow": quarters[3] < quarters[1] + MOST_GROWTH_MB,
        "delay is bounded": max(delays_s) < MOST_DELAY_S,
    }
    for check, holds in checks.items():
        print(f"{'ok    ' if holds else 'FAILED'} {check}")
    return all(checks.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--load", type=float, default=0.5, help="as a share of the capacity, which is measured first")
    parser.add_argument("--pulses-per-s", type=float, help="in place of measuring the capacity")
    given, for_run = parser.parse_known_args()
    sys.exit(not soak(given.minutes, given.load, given.pulses_per_s, for_run))
