"""A TI radar of 3 x 4 channels, 128 loops and 256 samples, with 40 reflectors: from a file, and live.

The other packages are measured if they are there: pip install openradar scikit-learn xwr
"""

import importlib.util
import struct
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.fft
from kernels import _best_seconds
from pipeline import Row
from pipeline_rig import pipeline
from threadpoolctl import threadpool_limits

import subbeam

from made_up_ti import BUSY, PAYLOAD, crowd, free_udp_port, send  # isort: skip (pipeline_rig finds the tests)

REFLECTORS = crowd(BUSY)


def _openradar(words):
    from mmwave import dsp
    from mmwave.dataloader import DCA1000
    from mmwave.dsp.utils import Window

    def transforms_and_cfar():
        chirps = DCA1000.organize(words, 3 * BUSY.loops, 4, BUSY.samples)
        ranges = dsp.range_processing(chirps, Window.HANNING)
        levels, _ = dsp.doppler_processing(ranges, 3, window_type_2d=Window.HANNING)
        return [dsp.ca_(each, l_bound=1.5) for each in (levels, levels.T)]

    return transforms_and_cfar


def _xwr(words):
    from xwr.rsp import iq_from_iiqq
    from xwr.rsp import numpy as rsp

    board, cfar = rsp.AWR1843Boost(window=True), rsp.CASOCFAR()
    return lambda: cfar(np.abs(board.doppler_range(iq_from_iiqq(words.reshape(1, BUSY.loops, 3, 4, -1)))))


def ti_frame(short, folder):
    frames, words = 2 if short else 40, BUSY.words(REFLECTORS)
    np.tile(words, frames).tofile(folder / "a.bin")
    BUSY.cfg(folder / "a.cfg")
    cube = words.astype(np.float32).view(np.complex64).reshape(BUSY.loops, 12, BUSY.samples)
    others = {"openradar": ("mmwave", _openradar), "xwr": ("xwr", _xwr)}
    jobs = {
        "One bare two-dimensional scipy.fft of a TI frame": lambda: scipy.fft.fft2(cube, axes=(0, 2)),
        **{
            f"  transforms and CFAR of {name}": job(words)
            for name, (module, job) in others.items()
            if importlib.util.find_spec(module)
        },
    }
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = sum(report.count > 0 for report in subbeam.resolve_file(folder / "a.bin")) / frames
        *each_s, ours_s = _best_seconds(
            [
                *(lambda job=job: [job() is None for _ in range(frames)] for job in jobs.values()),
                lambda: subbeam.resolve_file(folder / "a.bin"),
            ],
            1 if short else 5,
        )
    said = [f"{1e3 * seconds / frames:.1f} ms, {seconds / each_s[0]:.1f} times" for seconds in (*each_s, ours_s)]
    ours = Row(f"  resolve_file, with {found:.0f} echoes counted and tracked", said[-1], "5", ours_s <= 5 * each_s[0])
    return [*map(Row, jobs, said), ours]


def _datagrams(frame, frames, faulty, account):
    """One packet in a thousand is dropped, or else swapped with the next."""
    data, held, rng = frame.tobytes() * 2, None, np.random.default_rng(0)
    size = len(data) // 2
    for number, count in enumerate(range(0, frames * size, PAYLOAD), 1):
        payload = data[count % size : count % size + min(PAYLOAD, frames * size - count)]
        packet = struct.pack("<I", number) + count.to_bytes(6, "little") + payload
        if faulty and held is None and count + 2 * PAYLOAD < frames * size and rng.random() < 1e-3:
            held = packet if rng.random() < 0.5 else None
            account["packets_reordered" if held else "packets_lost"] += 1
            continue
        yield packet
        if held:
            yield held
            held = None


def ti_live(short, folder):
    frames, frame, rows = 6 if short else 600, BUSY.words(REFLECTORS), []
    for faulty in (False, True):
        port, account = free_udp_port(), {"packets_lost": 0, "packets_reordered": 0}
        arguments = "--source", f"dca1000://{port}", "--cfg", BUSY.cfg(folder / "a.cfg"), "--dwells", frames
        with pipeline(*arguments) as (run, tap):
            tap.until(lambda tap=tap: tap.status.get("ready"))
            stages = run.popen.children()
            began_s, used_s = time.perf_counter(), sum(sum(each.cpu_times()[:2]) for each in stages)
            per_s = frame.nbytes / PAYLOAD * (10 if short else 30)
            send(
                port,
                _datagrams(frame, frames, faulty, account),
                per_s,
                lambda wait_s, tap=tap: time.sleep(wait_s) or tap.read(0),
            )
            load = (sum(sum(each.cpu_times()[:2]) for each in stages) - used_s) / (time.perf_counter() - began_s)
            status = tap.until_end()
        print(status)
    return rows


PARTS = {part.__name__: part for part in (ti_frame, ti_live)}


def measure(short, parts=PARTS):
    with tempfile.TemporaryDirectory() as folder:
        return [row for name in parts for row in PARTS[name](short, Path(folder))]
