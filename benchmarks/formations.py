"""The figures in docs/formations.md. Run: python benchmarks/formations.py [SHARE_OF_THE_RUNS]"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pooled_cases import LINE, by_visit, formations, last_counts

SHARE = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0


def counted(aircraft, apart_bw, snr_db, visits, runs, **scene):
    offsets_bw = apart_bw * np.arange(aircraft)
    reports = formations(offsets_bw, snr_db, visits, round(SHARE * runs), **scene)
    counts = last_counts(reports, visits)
    spreads = by_visit(reports, "track_spread_u", visits)[by_visit(reports, "track_count", visits) == aircraft]
    spread = f"{np.median(spreads) / LINE.beamwidth:.3f} of {offsets_bw.std():.3f} BW" if len(spreads) else "-"
    print(
        f"{aircraft} aircraft {apart_bw} BW apart, {snr_db} dB, {visits} visits {scene or ''}: one dwell right "
        f"{np.mean(reports.columns['count'] == aircraft):.2f}, track right {np.mean(counts == aircraft):.3f}, "
        f"too many {np.mean(counts > aircraft):.3f}, spread {spread}"
    )


def alone(snr_db, **scene):
    parts = [formations([0.0], snr_db, 200, 50, seed, errors_db=-20, **scene) for seed in range(round(4 * SHARE) or 1)]
    most = np.nan_to_num(np.concatenate([by_visit(part, "track_count", 200)[..., 0] for part in parts], axis=1))
    print(
        f"Alone, {snr_db} dB, errors -20 dB {scene or ''}: over 1 in {(most > 1).sum() / (most > 0).sum():.4f} "
        f"of its dwells, and at any time in {(most > 1).any(axis=0).mean():.3f} of its tracks"
    )


if __name__ == "__main__":
    counted(2, 0.25, -6, 10, 2000)
    counted(2, 0.1, 0, 10, 2000)
    counted(2, 0.25, -4, 32, 300, steady=False)
    for aircraft, apart_bw, snr_db in ((2, 0.25, 10), (3, 0.25, 10), (3, 0.4, 3), (4, 0.25, 25), (4, 0.4, 15)):
        counted(aircraft, apart_bw, snr_db, 32, 300)
    for snr_db in (0, 20, 40):
        alone(snr_db)
        alone(snr_db, weave_bw=0.5, alike=0.9)
