"""The speed of one decision, beside other estimators on the same data."""

import multiprocessing
import time
import warnings
from functools import partial

import numpy as np
from doa_py import algorithm
from doa_py.arrays import C, UniformLinearArray
from pipeline import Row
from pipeline_rig import trials
from threadpoolctl import threadpool_limits

import subbeam
from subbeam.arrays.sector import sector_for
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import GAIN_PULSES, Settings
from subbeam.estimate.fit import Model
from subbeam.estimate.published import classic
from subbeam.estimate.workspace import Workspace
from subbeam.model.effects import laid_out
from subbeam.simd.matrices import SCRATCH
from subbeam.stages.chain import Chain

LINE, DWELL, SNR_DB = subbeam.Array.named("elan-21l"), 20, 7.0


def _best_seconds(jobs, repeats):
    """Each job's shortest time. They take turns, so that a busy spell slows them all alike."""
    best = np.full(len(jobs), np.inf)
    for repeat in range(repeats + 1):
        for index, job in enumerate(jobs):
            began_s = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - began_s) if repeat else np.inf
    return best


def _scene(array, dwells, snr_db=SNR_DB, spread=0.3):
    """The truth, and (dwells, pulses, channels) with a pair half a beamwidth apart in each."""
    rng = np.random.default_rng(0)
    truth = trials.directions(rng, array, dwells, [0, 0.5], spread)
    return truth, np.ascontiguousarray(trials.snapshots(rng, array, truth, snr_db).swapaxes(0, 1))


def _search(array):
    return {"look": (0.0, 0.0), "search_radius": 1.5 * array.beamwidth}


def _resolver(dwells, array=LINE, **settings):
    return lambda: subbeam.resolve(dwells.reshape(-1, array.channels), array, **settings)


def plain_esprit(pulses):
    signal = np.linalg.eigh(pulses.T @ pulses.conj())[1][:, -2:]
    turns = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    return np.sort(-np.angle(turns) / np.pi)


def batched_esprit(dwells):
    """Its fastest form: complex64, with one `eigh` for all dwells."""
    signal = np.linalg.eigh(dwells.transpose(0, 2, 1) @ dwells.conj())[1][..., -2:]
    upper = signal[:, :-1].conj().transpose(0, 2, 1)
    return np.sort(-np.angle(np.linalg.eigvals(np.linalg.solve(upper @ signal[:, :-1], upper @ signal[:, 1:]))) / np.pi)


def _from_doa_py(estimator):
    array = UniformLinearArray(m=LINE.channels, dd=0.5)
    return lambda pulses: np.sin(estimator(pulses.T, 2, array, C, unit="rad"))


def _accuracy(found_u, truth):
    errors_bw = (found_u - truth[..., 0]) / LINE.beamwidth
    close = (np.abs(errors_bw) < 0.25).all(axis=1)
    return f"{close.mean():.2f} within 0.25 BW, error {np.sqrt(np.nanmean(errors_bw**2)):.3f} BW"


def _pairs_found(dwells):
    """(dwells, 2), or NaN where the count was wrong."""
    reports = _resolver(dwells)()
    return np.array([[target.u for target in each.targets] if each.count == 2 else [np.nan] * 2 for each in reports])


def decision(short):
    count, few, repeats = (100, 10, 1) if short else (10_000, 300, 15)
    (truth, pairs), (faint_truth, faint) = _scene(LINE, count), _scene(LINE, count, -3)
    others = {
        "plain numpy ESPRIT": plain_esprit,
        "doa-py ESPRIT": _from_doa_py(algorithm.esprit),
        "doa-py root-MUSIC": _from_doa_py(algorithm.root_music),
    }
    elra, copy = subbeam.Array.named("elra"), np.empty_like(pairs)
    jobs = [
        _resolver(pairs),
        _resolver(_scene(LINE, count, -99)[1]),
        _resolver(_scene(elra, count, spread=elra.beamwidth / 2)[1], elra, **_search(elra)),
        lambda: np.copyto(copy, pairs),
        *(lambda each=each: [each(dwell) for dwell in pairs[:few]] for each in others.values()),
    ]
    ours, empty, on_elra, copying, *theirs = 1e6 * _best_seconds(jobs, repeats) / ([count] * 4 + [few] * 3)
    esprit, scored = theirs[0], few * (1 if short else 5)

    def accuracies(estimate):
        scores = (
            _accuracy(estimate(dwells[:scored]), true[:scored])
            for true, dwells in ((truth, pairs), (faint_truth, faint))
        )
        return "7 dB: {}; -3 dB: {}".format(*scores)

    rows = [Row("subbeam.resolve, which also counts", f"{ours:.1f} us; {accuracies(_pairs_found)}")]
    for (name, each), its in zip(others.items(), theirs, strict=True):
        score = accuracies(lambda dwells, each=each: np.array([each(dwell) for dwell in dwells]))
        rows.append(Row(f"{name}, told the count", f"{its:.0f} us; {score}"))
    return [
        *rows,
        Row("A copy of the dwell", f"{copying:.2f} us"),
        Row(
            "The whole decision", f"{esprit / ours:.1f} times as fast as plain ESPRIT", "8, aim 20", esprit >= 8 * ours
        ),
        Row("  on elra, within 1.5 BW", f"{on_elra:.1f} us, {esprit / on_elra:.1f} times", "2", esprit >= 2 * on_elra),
        Row("An empty cell", f"{empty:.1f} us, {empty / ours:.2f} of a pair", "1/3", 3 * empty <= ours),
    ]


def paths(short):
    count, few, repeats = (100, 40, 1) if short else (10_000, 500, 15)
    pairs, resolver = _scene(LINE, count)[1], subbeam.Resolver(LINE)
    jobs = {
        "batched": (lambda: batched_esprit(pairs[: 4 * few]), len(pairs[: 4 * few])),
        "plain": (lambda: [plain_esprit(dwell) for dwell in pairs[:few]], few),
        "block": (_resolver(pairs), count),
        "read": (lambda: [target.u for report in _resolver(pairs)() for target in report.targets], count),
        "push": (lambda: [resolver.push(dwell) for dwell in pairs[:few]], few),
        "alone": (lambda: [subbeam.resolve(dwell, LINE) for dwell in pairs[: few // 5]], few // 5),
    }
    seconds = _best_seconds([job for job, _ in jobs.values()], repeats)
    us = {name: 1e6 * spent / dwells for (name, (_, dwells)), spent in zip(jobs.items(), seconds, strict=True)}

    def row(what, ours, peer, least=None):
        ratio = us[peer] / us[ours]
        measured = f"{us[ours]:.1f} us, {ratio:.2f} times as fast as {peer} ESPRIT ({us[peer]:.0f} us)"
        return Row(what, measured) if least is None else Row(what, measured, str(least), ratio >= least)

    return [
        row("A block of pairs", "block", "batched", 7),
        row("  reading every target through its Report", "read", "batched", 4),
        row("One dwell through Resolver.push", "push", "plain", 1),
        row("One dwell through resolve", "alone", "plain"),
    ]


def self_calibration(short):
    from calibration_cases import errors, passers_by

    rng, count, rows = np.random.default_rng(0), 160 if short else 20_000, []
    gains = errors(rng, LINE)
    dwells = (passers_by(rng, LINE, count) * gains + trials.gaussian(rng, count, DWELL, 21)).astype(np.complex64)
    for name, cells in (("one cell", 1), ("16 cells", 16)):
        samples = np.tile(dwells.reshape(-1, cells, DWELL, 21).swapaxes(1, 2).reshape(-1, cells, 21), (3, 1, 1))
        jobs = [
            partial(subbeam.resolve, samples, subbeam.Array(LINE.positions, gains=gains)),
            partial(subbeam.resolve, samples, LINE, self_calibrate=True),
        ]
        told, learning = _best_seconds(jobs, 1 if short else 3)
        measured = f"{told / learning:.2f} of the throughput with the gains given"
        rows.append(Row(f"self_calibrate on {name}", measured, "0.9", told >= 0.9 * learning))
    return rows


def classic_step(short):
    import plain

    cells, steps = (16, 5) if short else (1000, 97)
    rng, settings = np.random.default_rng(0), Settings(method="classic", dwell=GAIN_PULSES + steps + 3)
    samples = trials.snapshots(rng, LINE, trials.directions(rng, LINE, cells, [0, 0.5], 0), SNR_DB, settings.dwell)
    (block,) = Chain(LINE, settings).beamformer.process(PulseBlock(samples=np.ascontiguousarray(samples)))
    workspace = Workspace(sector_for(LINE, settings), block.response)
    model = Model(workspace.steering, laid_out({}, 1, ()), workspace.region)
    recipe = classic.recipe_for(settings, 2, 1, LINE.beamwidth)
    rows = classic.Rows(
        block.beams.view(np.float32), np.zeros((cells, 2)), np.full(cells, float(steps)), np.ones(cells)
    )
    inputs = model, workspace.grid.beams, recipe, rows, np.zeros((cells, 2, 2)), 0, cells
    one = samples[: GAIN_PULSES + steps, 0].astype(complex)
    jobs = [
        lambda: SCRATCH.run(classic.track, *inputs),
        lambda: [plain.gradient(LINE, z, recipe.starts[:, :1]) for z in one],
    ]
    ours, numpy = 1e9 * _best_seconds(jobs, 1 if short else 15) / [cells * len(one), len(one)]
    measured = f"{ours:.0f} ns, {numpy / ours:.0f} times as fast as the gradient alone in plain numpy"
    return [Row("One classic step for two targets", measured, "400", numpy >= 400 * ours)]


def _cells(count, pulses=DWELL, array=LINE, spread=0.3):
    """(pulses, cells, channels), with a pair in each cell."""
    rng = np.random.default_rng(0)
    truth = trials.directions(rng, array, count, [0, 0.5], spread)
    return np.ascontiguousarray(trials.snapshots(rng, array, truth, SNR_DB, pulses))


def _resolve_cells(cells, repeats, threads, together=None):
    samples = _cells(cells)
    subbeam.resolve(samples, LINE, threads=threads)
    if together is not None:
        together.wait()
    began_s = time.perf_counter()
    for _ in range(repeats):
        subbeam.resolve(samples, LINE, threads=threads)
    return cells * repeats / (time.perf_counter() - began_s)


def two_threads(short):
    cells, repeats, rounds = (128, 1, 1) if short else (4096, 30, 5)
    context, shares = multiprocessing.get_context("spawn"), []
    with context.Manager() as manager, context.Pool(2) as pool:
        for _ in range(rounds):
            apart = sum(pool.starmap(_resolve_cells, [(cells, repeats, 1, manager.Barrier(2))] * 2, chunksize=1))
            shares.append(_resolve_cells(cells, repeats, 2) / apart)
    share = np.median(shares)
    return [Row(f"Two threads on {cells:,} cells", f"{share:.2f} of two processes", "0.9", share >= 0.9)]


def _tracker_job(array, samples):
    pipeline = Chain(array, Settings(**_search(array)))
    (beams,) = pipeline.beamformer.process(PulseBlock(samples=samples))
    return lambda: pipeline.tracker.process(beams)


def scaling(short):
    count, repeats = (20, 1) if short else (1000, 15)
    arrays = LINE, subbeam.Array.named("elan-201l")
    narrow = [(array, _cells(count, array=array, spread=array.beamwidth / 2)) for array in arrays]
    inputs = _cells(count), _cells(count, 10 * DWELL), _cells(10 * count)
    jobs = [
        *(lambda samples=samples: subbeam.resolve(samples, LINE) for samples in inputs),
        *(
            lambda array=array, samples=samples: subbeam.resolve(samples, array, **_search(array))
            for array, samples in narrow
        ),
        *(_tracker_job(*each) for each in narrow),
    ]
    base, pulses, cells, few, many, tracker_few, tracker_many = _best_seconds(jobs, repeats)
    ratios = {"pulses": pulses / base, "cells": cells / base, "channels, with look": many / few}
    rows = [
        Row(f"Ten times the {what}", f"{ratio:.1f} times the time", "11", ratio <= 11) for what, ratio in ratios.items()
    ]
    ratio = tracker_many / tracker_few
    return [*rows, Row("  the tracker's part of that", f"{ratio:.2f} times the time", "no growth", ratio <= 1.1)]


PARTS = {part.__name__: part for part in (decision, paths, self_calibration, classic_step, two_threads, scaling)}


def measure(short, parts=PARTS):
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the other estimators take the arcsine of values past 1
        return [row for name in parts for row in PARTS[name](short)]
