"""The figures in docs/low-targets.md. Run: python benchmarks/low_targets.py [SHARE_OF_THE_RUNS [PART ...]]"""

import sys
import time
from pathlib import Path

import numpy as np

import subbeam

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pooled_cases import DWELL, MAST, by_visit, closing_errors, hovering

SHARE = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
ELEVATIONS_BW, VISITS = (0.1, 0.2, 0.3, 0.5), 10


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def monopulse(snapshots):
    """The sine at the peak of an ordinary beam, where the difference beam's ratio is zero, for each dwell."""
    sines = np.linspace(-1, 1, 401) * MAST.beamwidth
    dwells = snapshots.reshape(-1, DWELL, *snapshots.shape[1:])[0]
    return sines[(abs(dwells @ MAST.steering(sines).conj().T) ** 2).sum(axis=0).argmax(axis=1)]


def information(sine):
    """(phases,) of one dwell at 10 dB on the sine, with the amplitudes and the reflection unknown."""
    rays, step = MAST.steering([sine, -sine]).T, 1e-6
    slopes = (MAST.steering([sine + step, -sine - step]).T - rays) / step
    slopes -= rays @ np.linalg.lstsq(rays, slopes, rcond=None)[0]
    reflections = 0.85 * np.exp(2j * np.pi * np.arange(64) / 64)
    return 2 * 10 * DWELL * (abs(slopes[:, :1] + slopes[:, 1:] * reflections) ** 2).sum(axis=0)


def errors(elevation_bw, runs, visits=VISITS, **scene):
    """Snapshots, reports, and (visits, runs) the errors and error bars of the dwells and of the tracks, in BW.

    A dwell with another count than 1 has no error of its own.
    """
    snapshots = hovering(elevation_bw, visits, round(SHARE * runs), **scene)
    reports = subbeam.resolve(snapshots, MAST, multipath=True)
    keys = ("u", "sigma_u", "track_u", "track_sigma_u")
    u, sigma, track_u, track_sigma = (by_visit(reports, key, visits)[..., 0] / MAST.beamwidth for key in keys)
    u[reports.columns["count"].reshape(visits, -1) != 1] = np.nan
    return snapshots, reports, u - elevation_bw, sigma, track_u - elevation_bw, track_sigma


def within_two(error, sigma):
    return np.mean((abs(error) < 2 * sigma)[~np.isnan(error)])


def elevations():
    for elevation_bw in ELEVATIONS_BW:
        snapshots, reports, error, _, track_error, _ = errors(elevation_bw, 1000)
        known, tracks = (
            information(elevation_bw * MAST.beamwidth) * MAST.beamwidth**2,
            by_visit(reports, "track", VISITS),
        )
        print(
            f"{elevation_bw} BW: monopulse {rms(monopulse(snapshots) / MAST.beamwidth - elevation_bw):.3f}, "
            f"one dwell {rms(error):.4f} (bound {np.mean(1 / known) ** 0.5:.4f}), "
            f"{VISITS} dwells {rms(track_error[-1]):.4f} (bound {(VISITS * known.mean()) ** -0.5:.4f}); "
            f"one target {np.mean(reports.columns['count'] == 1):.3f}, "
            f"one track {np.mean([len(set(run[run > 0])) == 1 for run in tracks.swapaxes(0, 1)]):.3f}"
        )


def error_bars():
    for scene in ({}, {"phase": 0}, {"phase": np.pi / 2}, {"phase": np.pi}, {"scatter": 0.25, "size": 0.6}):
        for errors_db in (None, -25):
            found = [errors(each, 150, errors_db=errors_db, **scene)[2:] for each in ELEVATIONS_BW]
            dwells, tracks = ([f"{within_two(*each[at : at + 2]):.2f}" for each in found] for at in (0, 2))
            print(f"Within two error bars {scene}, errors {errors_db}: dwells", *dwells, "tracks", *tracks)


def heights():
    scenes = (
        {},
        {"scatter": 0.1, "agility": 0.05},
        {"errors_db": -25},
        {"scatter": 0.3},
        {"tide_m": 2},
        {"climb_mps": 1.5},
    )
    for scene in scenes:
        error, sigma, beam, tracks = closing_errors(round(SHARE * 200), **scene)
        print(
            f"Closing {scene}: median and 90 % {np.nanpercentile(abs(error), [50, 90]).round(2)} m, monopulse "
            f"{np.nanpercentile(abs(beam), [50, 90]).round(0)} m; error bar {np.nanmedian(sigma):.1f} m, within two "
            f"{within_two(error, sigma):.2f}; one track {np.mean(tracks == 1):.2f}"
        )


def speed():
    snapshots, seconds = hovering(0.2, 2000, 1), {}
    for tracks in (False, True):
        for multipath in (False, True) * 3:
            started = time.process_time()
            subbeam.resolve(snapshots, MAST, multipath=multipath, tracks=tracks)
            seconds[multipath] = time.process_time() - started
        print(f"A decision, tracks {tracks}: {500 * seconds[False]:.1f} us; with multipath {500 * seconds[True]:.1f}")


if __name__ == "__main__":
    for figures in (elevations, error_bars, heights, speed):
        if figures.__name__ in sys.argv[2:] or len(sys.argv) < 3:
            figures()
