"""Prints the tables of docs/accuracy.md: python benchmarks/accuracy.py [PART...] [FOLDER-OF-REAL-RECORDINGS]"""

import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from accuracy_cases import CASES, LINE, cascade, jammed_pairs, jammer, single_target, ti_lab
from calibration_cases import Radar, echoes, error_left_db, errors, passers_by, weak_neighbours
from receiver_cases import ARRAYS, filtered, moving, near, unequal, uneven
from trials import directions, gaussian, score, snapshots, trial
from worlds import World

import subbeam

TRIALS = 2000
warnings.simplefilter("ignore")  # what is learned of the receiver


def table(heading, rows):
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def groups():
    results = [(case, case.run(TRIALS)) for case in CASES]
    table(
        ["Case", "Right count", "Error, BW", "Within 2 sigma"],
        [[case.name, f"{r.right:.3f}", f"{r.error_bw:.3f}", f"{r.within_two_sigma:.2f}"] for case, r in results],
    )


def imperfect_arrays():
    levels_db, rows, covered = (None, -35, -25, -15), [], []
    for name in ("elan-8l", "elan-21l", "elan-25", "elra"):
        results = [
            [single_target(name, snr_db, errors_db, TRIALS) for snr_db in range(0, 61, 10)] for errors_db in levels_db
        ]
        rows.append([f"`{name}`", *(f"{max(result.too_many for result in each):.3f}" for each in results)])
        covered += [result.within_two_sigma for each in results for result in each]
    table(["Array", "No errors", *(f"{level} dB" for level in levels_db[1:])], rows)
    print(f"Within two sigma: {min(covered):.2f} to {max(covered):.2f}\n")


def smooth_errors_and_bands():
    kinds = {
        "exp(-d / 0.5 D)": (30, -20, 0.5, 0),
        "exp(-(d / 0.3 D)^2)": (30, -20, 0.3, 1),
        "exp(-d / D)": (40, -15, 1, 0),
    }
    arrays, rows = [subbeam.Array.named(name) for name in ("elan-8l", "elan-21l", "elan-25", "elra")], []
    for shape, (snr_db, *sizes) in kinds.items():
        effects = {"smooth errors": sizes}
        worlds = [World(each, 20, snr_db, False, effects, 0.02 if each.name == "elra" else 0.4) for each in arrays]
        rows.append(
            [f"{snr_db} dB; {sizes[0]} dB, `{shape}`", *(f"{each.run(TRIALS).too_many:.3f}" for each in worlds)]
        )
    table(["Target; errors", *(f"`{array.name}`" for array in arrays)], rows)
    pair = World(LINE, 20, 25, effects={"smooth errors": (-20, 0.5, 0)}).run(TRIALS, offsets_bw=(0, 0.5))
    accurate = trial(subbeam.Array(LINE.positions, accuracy_db=-35), [0, 0.5], 10, TRIALS, phase=0.0)
    print(f"A pair at 25 dB: {pair.right:.3f}. Steady in equal phase with accuracy_db -35: {accurate.right:.3f}\n")

    def worst(array, band, tells_band):
        worlds = (World(array, 20, snr_db, effects={"band": band}) for snr_db in (20, 30))
        return f"{max(world.run(TRIALS // 2, centre=0.5, tells_band=tells_band).too_many for world in worlds):.3f}"

    bands = 0.005, 0.02, 0.05, 0.2
    rows = [
        [f"`{array.name}`, {'stated' if is_told else 'not stated'}", *(worst(array, band, is_told) for band in bands)]
        for is_told in (True, False)
        for array in arrays[:2]
    ]
    table(["Band", *(f"{100 * band:g} %" for band in bands)], rows)
    pair = World(LINE, 20, 0, effects={"band": 0.05}).run(TRIALS, offsets_bw=(0, 0.5), centre=0.5)
    print(f"A pair at 0 dB in a band of 5 %: {pair.right:.3f}\n")


def empty_cells():
    rng, cells = np.random.default_rng(0), 20_000
    for name, rounds in (("elan-8l", 50), ("elan-21l", 50), ("elan-25", 25), ("elra", 25)):
        array = subbeam.Array.named(name)
        noises = (
            rng.standard_normal((20, cells, 2 * array.channels), np.float32).view(np.complex64) for _ in range(rounds)
        )
        alarms = sum(np.count_nonzero(subbeam.resolve(noise, array).columns["count"]) for noise in noises)
        print(f"{name}: {alarms} alarms in {rounds * cells:,} empty cells")
    print()


def real_receivers():
    def worst(name, runs, measure=lambda result: result.too_many, arrays=ARRAYS, form=".3f", pick=max):
        found = {key: pick(measure(run(array)) for run in runs) for key, array in arrays.items()}
        return [name, *(format(found[key], form) if key in found else "" for key in ARRAYS)]

    def alarms(name, runs):
        return worst(name, runs, lambda result: np.mean(result.counts > 0), form=".4f")

    travels = ((10, 0.05), (10, 0.1), (10, 0.5), (20, 0.03), (30, 0.02), (30, 0.3), (40, 0.5))
    bands, wide = ((0.5, 20), (0.25, 20), (0.1, 20), (0.5, 1000), (0.1, 1000)), dict(list(ARRAYS.items())[:3])
    rows = [
        worst("Moving", [partial(moving, snr_db=snr_db, travel_bw=travel) for snr_db, travel in travels]),
        worst("Near", [partial(near, snr_db=25, share=share) for share in (1, 0.5, 0.25)], arrays=wide),
        worst("Filtered", [partial(filtered, share=share, pulses=pulses, snr_db=10) for share, pulses in bands]),
        alarms(
            "Filtered, empty",
            [partial(filtered, share=s, pulses=k, trials=10_000 if k == 20 else 2000) for s, k in bands],
        ),
        worst("Unequal", [partial(unequal, spread_db=3, pulses=pulses) for pulses in (20, 200, 2000)]),
        alarms("Impulse, empty", [partial(uneven, gain_db=30, trials=10_000)]),
        worst("Impulse, pair right", [partial(uneven, gain_db=30, offsets_bw=(0, 0.5), snr_db=7)], lambda r: r.right),
    ]
    table(["Case", *ARRAYS], rows)


def self_calibration():
    rows = []
    for name, array in ARRAYS.items():
        left_db, found, split = [], [], []
        for seed in range(10):
            radar = Radar(array, seed)
            radar.hear(passers_by(radar.rng, array, 100), gains := errors(radar.rng, array))
            left_db.append(error_left_db(array, gains, radar.gains))
            found.append(radar.right(weak_neighbours(radar.rng, array, TRIALS // 10), gains).right)
            split.append(radar.right(echoes(radar.rng, array, TRIALS // 10, [0], 30), gains).too_many)
        rows.append([name, f"{max(left_db):.0f}", f"{np.mean(found):.3f}", f"{np.mean(split):.3f}"])
    table(["Array", "Error left at worst, dB", "Weak neighbour found", "One counted as more"], rows)


def drifting_gains():
    """Every phase turns by 30 degrees, one way or the other, over 10,000 dwells. Half were long still before."""
    rows = []
    for name in ("elan-8l", "elan-21l", "elan-25"):
        array, left_db, found = ARRAYS[name], [], []
        for seed in range(8):
            radar = Radar(array, seed)
            gains = errors(radar.rng, array)
            radar.hear(passers_by(radar.rng, array, 100 if seed % 2 else 2000), gains)
            turns = np.radians(30) / 10_000 * radar.rng.choice([-1, 1], array.channels)
            for start in range(0, 10_000, 100):
                now = gains * np.exp(1j * turns * (start + np.arange(100))[:, None, None])
                radar.hear(passers_by(radar.rng, array, 97), now[:97])
                found.append(radar.right(weak_neighbours(radar.rng, array, 3), now[97:]).right)
                left_db.append(error_left_db(array, now[-1, 0], radar.gains))
        levels = [f"{each:.0f}" for each in np.quantile(left_db, [0.5, 1])]
        rows.append([name, *levels, f"{np.mean(np.less(left_db, -35)):.2f}", f"{np.mean(found):.3f}"])
    table(["Array", "Usual error left, dB", "Worst, dB", "Time under -35 dB", "Weak neighbour found"], rows)


def jammers():
    """A few unlucky sets of snapshots make most of the alarms, so there are many sets."""
    rng, rows = np.random.default_rng(0), []
    empty = [(jammer(rng, 20, 2000) + gaussian(rng, 20, 2000, 21)).astype(np.complex64) for _ in range(50)]
    for training in (1000, 100, 42, 15):
        right, alarms = [], []
        for index in range(400):
            (truth, samples), quiet = jammed_pairs(rng, 20), jammer(rng, training) + gaussian(rng, training, 21)
            right.append(score(subbeam.resolve(samples, LINE, interference=quiet), truth, LINE).right)
            alarms.append(np.mean(subbeam.resolve(empty[index % 50], LINE, interference=quiet).columns["count"] > 0))
        rows.append([str(training), f"{np.mean(right):.3f}", f"{np.mean(alarms):.5f}"])
    table(["Target-free snapshots", "Right count", "Alarms in empty cells"], rows)


def faint_pairs():
    for coherent, accuracy_db in product((False, True), (None, -35)):
        array = subbeam.Array(LINE.positions, accuracy_db=accuracy_db)
        results = {
            snr: trial(array, [0, 0.5], snr, TRIALS, phase=0.0, settings={"coherent": coherent}) for snr in (0, 3, 6)
        }
        print(
            f"{coherent=}, {accuracy_db=}:",
            ", ".join(f"{snr} dB {result.right:.2f}" for snr, result in results.items()),
        )
    rng = np.random.default_rng(0)

    def counts(offsets_bw, memory):
        samples = snapshots(rng, LINE, directions(rng, LINE, TRIALS, offsets_bw), -6, 1000)
        return subbeam.resolve(samples, LINE, memory=memory).columns["count"].reshape(-1, TRIALS)[24:]

    rows = [
        [str(m), f"{np.mean(counts([0, 0.25], m) == 2, axis=1).min():.3f}", f"{np.mean(counts([0], m) > 1):.3f}"]
        for m in (0, 200, 500)
    ]
    table(["`memory`", "Pair counted right, worst dwell", "One counted as more"], rows)
    for drift_bw in (0.01, 0.03, 0.1):
        for snr_db in (-6, 10):
            path = directions(rng, LINE, 200, [0])[None] + np.arange(50)[:, None, None, None] * [
                drift_bw / 10 * LINE.beamwidth,
                0,
            ]
            samples = np.concatenate([snapshots(rng, LINE, truth, snr_db) for truth in path])
            split = np.mean(subbeam.resolve(samples, LINE, memory=200).columns["count"][-4000:] > 1)
            print(f"moving {drift_bw} BW in one memory of 200 at {snr_db} dB: split in {split:.2f}")


def recordings(folder):
    for name, (truth_deg, found_deg) in {**ti_lab(folder)[0], **ti_lab(folder)[1]}.items():
        print(name, truth_deg.round(1), found_deg.round(1))
    for name, found_u in cascade(folder).items():
        print(name, np.round(found_u, 3))


PARTS = (
    groups,
    imperfect_arrays,
    smooth_errors_and_bands,
    empty_cells,
    real_receivers,
    self_calibration,
    drifting_gains,
    jammers,
    faint_pairs,
)

if __name__ == "__main__":
    named = [part for part in PARTS if part.__name__ in sys.argv[1:]]
    for part in named or PARTS:
        part()
    for folder in set(sys.argv[1:]) - {part.__name__ for part in named}:
        recordings(Path(folder))
