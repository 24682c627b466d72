"""The figures in docs/radar.md: python benchmarks/radar_counts.py [DWELLS]"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from radar_cases import CASES, share_right

if __name__ == "__main__":
    dwells = int(sys.argv[1]) if sys.argv[1:] else 2000
    print("| Case | Settings | Pulses | Dwells | Right count |\n|---|---|---|---|---|")
    for case in CASES:
        some, names = dwells if case.shape[1] == 1 else dwells // 4, ", ".join(f"`{name}`" for name in case.settings)
        print(f"| {case.what} | {names} | {case.shape[0]} | {some:,} | {share_right(case, some):.3f} |", flush=True)
