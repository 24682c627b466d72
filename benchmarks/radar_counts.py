"""The figures in docs/radar.md: python benchmarks/radar_counts.py [DWELLS] [skies | cases]"""

import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from radar_cases import CASES, share_right
from sky_cases import LEARNING_DWELLS, SKIES, Sky, line

import subbeam


def skies(dwells):
    arrays = {"16 on a line": line(16), "8 on a line": line(8), "`elra`": subbeam.Array.named("elra")}
    print(f"| Sky | {' | '.join(arrays)} |\n|---|---|---|---|")
    for seed, (name, made) in enumerate(SKIES.items(), 100):
        found = [
            made(Sky(each, LEARNING_DWELLS + dwells, seed=seed)).usual_targets().score() for each in arrays.values()
        ]
        entries = [
            "; ".join(f"{value:.2f}" for value in (each.ghosts, *each.right))
            + "; false tracks" * bool(each.false_tracks)
            for each in found
        ]
        print(f"| {name} | {' | '.join(entries)} |", flush=True)


def cases(dwells):
    print("| Case | Settings | Pulses | Dwells | Right count |\n|---|---|---|---|---|")
    for case in CASES:
        some, names = dwells if case.shape[1] == 1 else dwells // 4, ", ".join(f"`{name}`" for name in case.settings)
        print(f"| {case.what} | {names} | {case.shape[0]} | {some:,} | {share_right(case, some):.3f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    dwells = int(sys.argv[1]) if sys.argv[1:] else 500
    if "cases" not in sys.argv:
        skies(dwells // 5)
    if "skies" not in sys.argv:
        cases(dwells)
