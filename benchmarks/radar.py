"""The radar front end on `elra` under a hostile sky: a scan, ten times the work, a new look, and a live feed."""

import time
import tracemalloc

import msgpack
import numpy as np
from pipeline import Row
from pipeline_rig import Radar, pipeline

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator
from subbeam.stages.chain import Chain

ELRA, DWELL, CELL_M = subbeam.Array.named("elra"), 32, 15.0
SETTINGS = {"dwell": DWELL, "doppler": True, "remove_static": True}
LOOKS = [(u, v) for v in np.linspace(0.02, 0.38, 10).tolist() for u in np.linspace(-0.78, 0.78, 40).tolist()]


def _dwells(cells, count=4, pulses=DWELL):
    """Clutter, rain in a third of the cells, two jammers, and one aircraft at broadside in every 128 cells."""
    targets = [
        {"range_m": CELL_M * (cell + 0.3), "doppler_cycles": 0.3, "model": "fixed", "snr_db": 0}
        for cell in range(64, cells, 128)
    ]
    sky = {
        "clutter": {"range_spread_db": 10},
        "rain": {"doppler_cycles": -0.2, "cells": f"{cells // 3}-{2 * cells // 3}"},
        "jammers": [{"u": 0.06, "snr_db": 30, "count": 2, "separation_bw": 0.5}],
    }
    scene = Scene.from_mapping({"cells": cells, "cell_m": CELL_M, "targets": targets} | sky)
    return np.split(Simulator(scene, ELRA).samples(0, count * pulses), count)


def _steered(samples, look):
    """The same echoes, from that look."""
    return samples * ELRA.steering(*look, look=look).astype(np.complex64)


def _seconds_a_dwell(chain, dwells, looks, first=0):
    labels, spent_s = {"range_m": CELL_M * np.arange(dwells[0].shape[1])}, 0.0
    for number, look in enumerate(looks, first):
        samples = _steered(dwells[number % len(dwells)], look)
        block = PulseBlock(
            samples=samples, first_pulse=number * len(samples), look=look, pulse_rate_hz=1e3, cell_labels=labels
        )
        began_s = time.process_time()
        chain.process(block)
        spent_s += time.process_time() - began_s
    return spent_s / len(looks)


def _warm(dwells, **settings):
    chain = Chain(ELRA, Settings(**settings))
    _seconds_a_dwell(chain, dwells, [(0.01, 0.01)] * 4)
    return chain


def _scan(short):
    dwells, looks = _dwells(512), LOOKS[: 10 if short else None]
    staring, scanning, times_s = _warm(dwells, **SETTINGS), _warm(dwells, **SETTINGS), []
    for start in range(0, 2 * len(looks), 10):  # by turns, so that the machine's moods cancel
        some = looks[start % len(looks) :][:10]
        pairs = (staring, looks[:1] * 10), (scanning, some)
        times_s.append([_seconds_a_dwell(chain, dwells, visited, 4 + start) for chain, visited in pairs])
    fixed_s = float(np.median([pair[0] for pair in times_s]))
    first, later = (scan_s / stare_s for stare_s, scan_s in np.reshape(times_s, (2, -1, 2)).sum(axis=1))
    yield Row(
        "512 cells, doppler and remove_static", f"{1e3 * fixed_s:.1f} ms a dwell, {DWELL / fixed_s:,.0f} pulses/s"
    )
    measured = f"{first:.2f} times a fixed look at first, then {later:.2f}"
    yield Row(f"The same through {len(looks)} looks", measured, "at most 1.5 times", max(first, later) <= 1.5)


def _ten_times(name, sizes, most):
    costs = []
    for cells, pulses in sizes:
        dwells = _dwells(cells, pulses=pulses)
        chain = _warm(dwells, **(SETTINGS | {"dwell": pulses}))
        seconds = min(_seconds_a_dwell(chain, dwells, [(0.01, 0.01)] * 4, 4 + 4 * turn) for turn in range(3))
        tracemalloc.start()
        _seconds_a_dwell(chain, dwells, [(0.01, 0.01)], 16)
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    slower, larger = np.divide(costs[1], costs[0])
    measured = f"{slower:.1f} times the time, {larger:.1f} times the memory"
    return Row(f"Ten times the {name}", measured, f"at most {most} times", max(slower, larger) <= most)


def _cells(short):
    cells = 64 if short else 512
    yield _ten_times("cells", [(cells, DWELL), (10 * cells, DWELL)], 15)
    yield _ten_times("dwell", [(cells, DWELL), (cells, 10 * DWELL)], 15)


def _looks(short):
    dwells = np.random.default_rng(0).standard_normal((1300, DWELL, 1, 48), np.float32).view(np.complex64)
    chain, looks = _warm(dwells, dwell=DWELL), [(u + 1e-3, v) for u, v in LOOKS[: 10 if short else None]]
    fixed_s = _seconds_a_dwell(chain, dwells, [(0.01, 0.01)] * len(looks), 4)
    new, known = (_seconds_a_dwell(chain, dwells, looks, 4 + turn * len(looks)) - fixed_s for turn in (1, 2))
    yield Row("A change of look", f"{1e3 * new:.2f} ms to a new one, {1e3 * known:.2f} ms to one seen before")


def _live(short):
    dwells, range_m = _dwells(512), (CELL_M * np.arange(512)).tobytes()
    flags = "--array", "elra", "--dwell", str(DWELL), "--doppler", "--remove-static"
    for rate_hz in (250,) if short else (1000, 2000):
        with Radar() as radar, pipeline("--source", radar.endpoint, *flags) as (_, tap):
            tap.until(lambda: radar.was_subscribed())
            tap.until(lambda: tap.status)
            count, began_s = rate_hz * (1 if short else 30) // DWELL, time.perf_counter()
            for number in range(count):
                look = LOOKS[number % len(LOOKS)]
                samples = _steered(dwells[number % len(dwells)], look)
                header = {"version": 1, "stream": "scan", "first_pulse": number * DWELL, "shape": samples.shape}
                header |= {"look": look, "pulse_rate_hz": rate_hz, "range_m": range_m, "end": number == count - 1}
                while (wait_s := began_s + number * DWELL / rate_hz - time.perf_counter()) > 0:
                    tap.read(max(wait_s, 0.001))
                radar.socket.send_multipart([b"pulse", msgpack.packb(header), samples], copy=False)
            totals = tap.until_end()["totals"]
        measured = f"{totals['pulses_lost']:,} of {count * DWELL:,} pulses lost"
        yield Row(
            f"512 cells live through 400 looks at {rate_hz:,} pulses/s", measured, "none", not totals["pulses_lost"]
        )


PARTS = {"radar-scan": _scan, "radar-cells": _cells, "radar-looks": _looks, "radar-live": _live}


def measure(short, parts=PARTS):
    return [row for name in parts for row in PARTS[name](short)]
