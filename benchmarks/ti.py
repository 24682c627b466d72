"""A TI radar of 3 x 4 channels, 128 loops and 256 samples, with 40 reflectors: from a file, and live. And the cascade.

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
from pipeline import Row, _processor_s
from pipeline_rig import pipeline
from threadpoolctl import threadpool_limits

import subbeam

from made_up_ti import BUSY, PAYLOAD, Cascade, Reflector, Sweep, crowd, free_udp_port, send  # isort: skip (pipeline_rig finds the tests)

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


def _live(frames, frames_per_s, faulty, folder):
    frame, port, account = BUSY.words(REFLECTORS), free_udp_port(), {"packets_lost": 0, "packets_reordered": 0}
    with pipeline(f"dca1000://{port}", "--cfg", BUSY.cfg(folder / "a.cfg"), "--dwells", frames) as (run, tap):
        tap.until(lambda: "Listening" in run.err)
        tap.until(lambda: {stage["state"] for stage in tap.status.get("stages", ())} == {"running"})
        processes = [run.popen, *run.popen.children()]
        before_s = _processor_s(processes)
        datagrams = _datagrams(frame, frames, faulty, account)
        send(port, datagrams, frame.nbytes / PAYLOAD * frames_per_s, lambda wait_s: time.sleep(wait_s) or tap.read(0))
        cores = (_processor_s(processes) - before_s).sum() * frames_per_s / frames
        status = tap.until_end()
    counters = next(stage["counters"] for stage in status["stages"] if stage["stage"] == "source")
    is_exact, lost = all(counters[key] == count for key, count in account.items()), status["totals"]["pulses_lost"]
    measured = (
        f"{lost // 20} of {frames} frames lost, {counters['frames_mended']} mended, accounts "
        f"{'exact' if is_exact else 'wrong'}, {tap.reports / frames:.1f} echoes a frame, using {cores:.2f} cores"
    )
    what = "  with 1 packet in 1,000 dropped or swapped" if faulty else "That radar live, at 30 frames a second"
    return Row(what, measured, "no loss", is_exact and not lost)


def ti_live(short, folder):
    return [_live(*(4, 10) if short else (600, 30), faulty, folder) for faulty in ((True,) if short else (False, True))]


def _right_share(board, folder, frames, scene):
    """Of the frames, those in which the echo's peak and flanks give its targets, and nothing else."""
    rng = np.random.default_rng(0)
    scenes = [scene(rng) for _ in range(frames)]
    board.write(folder, [board.chirps(each, seed=seed) for seed, each in enumerate(scenes)])
    found = [[] for _ in scenes]
    for report in subbeam.resolve_file(folder):
        found[report.first_pulse // report.pulses] += [target.azimuth_deg for target in report.targets]
    return np.mean(
        [
            len(azimuths) == len(truth)
            and np.allclose(sorted(azimuths), [each.azimuth_deg for each in truth], atol=0.4)
            for azimuths, truth in zip(found, scenes, strict=True)
        ]
    )


def _lone(nearest_m, farthest_m):
    def scene(rng):
        range_m, degrees, level = rng.uniform((nearest_m, -50, 0.5), (farthest_m, 50, 2.5))
        return [Reflector(range_m, rng.choice([0, rng.uniform(-8, 8)]), degrees, rng.uniform(-5, 5), 10**level)]

    return scene


def _pair(rng):
    """Steady, in any phase, and half a beamwidth apart."""
    range_m, u = rng.uniform((2, -0.6), (3.5, 0.6))
    amplitudes = 30, 30 * np.exp(2j * np.pi * rng.random())
    return [Reflector(range_m, 0, np.degrees(np.arcsin(u + step * 0.0102)), 0, amplitudes[step]) for step in (0, 1)]


@threadpool_limits.wrap(1)
def ti_cascade(short, folder):
    warnings.simplefilter("ignore")
    small, frames = Cascade(loops=8, samples=64, rate_ksps=2000), 2 if short else 100
    cases = {"one target at 2 to 3.5 m": _lone(2, 3.5), "one at 1 m": _lone(1, 1.1), "a pair at 0.5 BW": _pair}
    shares = {name: _right_share(small, folder / "small", frames, scene) for name, scene in cases.items()}
    rows = [
        Row(f"TI's cascade: {name}, right", f"{share:.2f}", "0.92", share >= 0.92) for name, share in shares.items()
    ]
    if short:
        return rows
    board, frames = Cascade(loops=64, samples=256, rate_ksps=8000), 12
    still = [each._replace(speed_mps=0) for each in crowd(Sweep(samples=256, rate_ksps=3000), 20)]
    chirps = board.chirps(still)
    cube = chirps.astype(np.complex64).reshape(64, 192, 256)
    board.write(folder / "one", [chirps])
    board.write(folder / "more", [chirps] * (1 + frames))
    bare_s, first_s, all_s = _best_seconds(
        [
            lambda: [scipy.fft.fft2(cube, axes=(0, 2)) is None for _ in range(frames)],
            lambda: subbeam.resolve_file(folder / "one"),
            lambda: subbeam.resolve_file(folder / "more"),
        ],
        3,
    )
    ours_s = all_s - first_s
    said = f"{1e3 * ours_s / frames:.0f} ms, {ours_s / bare_s:.1f} bare transforms; the first {first_s:.1f} s"
    return [*rows, Row("  a frame of 64 loops and 256 samples, with 20 echoes", said, "6", ours_s <= 6 * bare_s)]


PARTS = {part.__name__: part for part in (ti_frame, ti_live, ti_cascade)}


def measure(short, parts=PARTS):
    with tempfile.TemporaryDirectory() as folder:
        return [row for name in parts for row in PARTS[name](short, Path(folder))]
