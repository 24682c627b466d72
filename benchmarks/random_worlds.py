"""How often one target is counted as more, over worlds drawn at random: python benchmarks/random_worlds.py [WORLDS]

A world is an array, a dwell, an SNR and one to four effects. tests/worlds.py draws them.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from worlds import SIZES, drawn

DWELLS = 300
FIRST_SEED = 2000  # the tests have the earlier ones

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # what is learned of the receiver
    seeds = range(FIRST_SEED, FIRST_SEED + int(sys.argv[1]) if len(sys.argv) > 1 else FIRST_SEED + 400)
    worlds = [drawn(seed) for seed in seeds]
    split = np.array(
        [world.run(DWELLS, seed, tells_band=seed % 2).too_many for seed, world in zip(seeds, worlds, strict=True)]
    )
    print("| Worlds with | Worlds | Counted as more | In the worst |\n|---|---|---|---|")
    for name in (*SIZES, None):
        chosen = split[[name is None or name in world.effects for world in worlds]]
        print(f"| {name or 'any'} | {len(chosen)} | {chosen.mean():.3f} | {chosen.max(initial=0):.2f} |")
    print(f"\n{np.count_nonzero(split > 0.15)} worlds are over 0.15. The worst:")
    for place in np.argsort(-split)[:8]:
        print(f"{split[place]:.2f}  {worlds[place]}")
