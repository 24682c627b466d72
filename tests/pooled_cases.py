"""Seeded formations and low targets in plain numpy, run through subbeam. The benchmarks use these too."""

import numpy as np
from trials import gaussian

import subbeam
from subbeam.model.surface import image_of, sine_at

DWELL = 20
LINE = subbeam.Array.named("elan-21l")
MAST = subbeam.Array(LINE.positions, mount="vertical", height_m=20, frequency_hz=3e9)


def by_visit(reports, key, visits):
    """(visits, cells, targets) of a target key, with NaN for null and for no target."""
    counts, values = reports.columns["count"], reports.target_columns[key]
    grid = np.full((visits, reports.total_cells, max(counts.max(), 1)), np.nan)
    visit, cell = (reports.columns["first_pulse"] // DWELL).repeat(counts), reports.columns["cell"].repeat(counts)
    place = np.arange(len(values)) - reports.first_targets().repeat(counts)
    grid[visit, cell, place] = np.where(values > -1e18, values, np.nan)
    return grid


def channel_gains(rng, runs, channels, errors_db, alike=0.0):
    """(runs, channels). The errors of neighbouring channels have the correlation `alike`."""
    apart = abs(np.arange(channels)[:, None] - np.arange(channels))
    size = 0.0 if errors_db is None else 10 ** (errors_db / 20)
    return 1 + size * gaussian(rng, runs, channels) @ np.linalg.cholesky(alike**apart).T


def heard(rng, echoes):
    """(pulses, runs, channels) in noise, from (visits, pulses, runs, channels)."""
    noise = rng.standard_normal((*echoes.shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)
    return (noise + echoes.astype(np.complex64)).reshape(-1, *echoes.shape[2:])


def formations(offsets_bw, snr_db, visits, runs, seed=0, array=LINE, weave_bw=0.0, steady=True, **errors):
    """The reports of one formation in each cell. `offsets_bw` is u + j v, as (aircraft,) or (visits, 1, aircraft).

    The aircraft share one Doppler, and their phases are new at each visit. They drift, and weave by `weave_bw`.
    """
    rng, time = np.random.default_rng(seed), np.arange(visits)[:, None, None]
    offsets_bw = np.asarray(offsets_bw) + 0.02 * time + weave_bw * np.sin(time / 8 + rng.uniform(0, 7, (runs, 1)))
    u, v = rng.uniform(-0.3, 0.3, (runs, 1)) + array.beamwidth * offsets_bw.real, array.beamwidth * offsets_bw.imag
    shape = (visits, 1 if steady else DWELL, runs, u.shape[-1])
    amplitudes = np.exp(2j * np.pi * rng.random(shape)) if steady else gaussian(rng, *shape)
    echoes = np.einsum("vprm,vrmc->vprc", amplitudes, array.steering(u, v)) * (10 ** (snr_db / 10) / shape[-1]) ** 0.5
    echoes *= channel_gains(rng, runs, array.channels, errors.get("errors_db"), errors.get("alike", 0.0))
    return subbeam.resolve(heard(rng, echoes * np.exp(1.1j * np.arange(DWELL))[:, None, None]), array)


def last_counts(reports, visits):
    """(runs,) the aircraft that each run's tracks show at the last visit that had a track."""
    totals = np.nansum(by_visit(reports, "track_count", visits), axis=2)
    return totals[visits - 1 - np.argmax(totals[::-1] > 0, axis=0), np.arange(totals.shape[1])]


def two_rays(rng, array, sines, image_sines, reflections, snr_db, gains):
    """(pulses, runs, channels) from (visits, runs). The target fluctuates from pulse to pulse."""
    direct, image = (array.steering(*(each,) if array.is_line else (0.1, each)) for each in (sines, image_sines))
    response = (direct + reflections[..., None] * image) * gains * 10 ** (snr_db / 20)
    return heard(rng, gaussian(rng, len(sines), DWELL, sines.shape[1], 1) * response[:, None])


def hovering(elevation_bw, visits, runs, seed=0, snr_db=10, phase=None, size=0.85, scatter=0.0, array=MAST, **errors):
    """Snapshots of one target in each cell, with no range. Without `phase`, the image's is new at each visit."""
    rng, sines = np.random.default_rng(seed), np.full((visits, runs), elevation_bw * array.beamwidth)
    phases = rng.uniform(0, 2 * np.pi, sines.shape) if phase is None else phase + 0 * sines
    reflections = size * np.exp(1j * phases) + scatter * gaussian(rng, visits, runs)
    gains = channel_gains(rng, runs, array.channels, errors.get("errors_db"), errors.get("alike", 0.0))
    return two_rays(rng, array, sines, -sines, reflections, snr_db, gains)


def closing(seed, array=MAST, tide_m=0.0, climb_mps=0.0, scatter=0.0, agility=0.0, errors_db=None, sign=-1):
    """A target, 15 to 60 m up, closes from 15 to 10 km in 21 visits a second apart.

    Returns its last height, and the targets of each visit.
    """
    rng, seconds = np.random.default_rng(seed), np.arange(21)
    heights_m, gains = rng.uniform(15, 60) + climb_mps * seconds, channel_gains(rng, 1, array.channels, errors_db)
    resolver, targets = subbeam.Resolver(array, multipath=True, pulse_rate_hz=DWELL), []
    for height_m, range_m in zip(heights_m, 15e3 - 250.0 * seconds, strict=True):
        frequency_hz = 3e9 * (1 + agility * rng.integers(-4, 5) / 4)
        sine = sine_at(np.full((1, 1), height_m), range_m, array.height_m - tide_m)
        image = image_of(sine, range_m, array.height_m - tide_m)
        reflection = -0.85 * np.exp(sign * 2j * np.pi * image.path_difference_m * frequency_hz / 299_792_458)
        reflection += scatter * gaussian(rng, 1, 1)
        snapshots = two_rays(rng, array.tuned(frequency_hz), sine, image.sine, reflection, 10, gains)
        reports = resolver.push(snapshots, range_m=[range_m], frequency_hz=frequency_hz)
        targets.append([target for report in reports for target in report.targets])
    return heights_m[-1], targets


def closing_errors(runs, **scene):
    """(4, runs) at the last visit with a track: the track's error in height, its error bar, and monopulse's error.

    The last row is the number of tracks. A run with none has NaN.
    """
    found = np.full((4, runs), np.nan)
    for seed in range(runs):
        height_m, visits = closing(seed, **scene)
        tracked = [(back, each) for back, visit in enumerate(visits[::-1]) for each in visit if each.track]
        if tracked:
            back, last = tracked[0]
            height_m -= back * scene.get("climb_mps", 0.0)
            monopulse_m = np.nan if last.monopulse_height_m is None else last.monopulse_height_m
            tracks = len({each.track for _, each in tracked})
            found[:, seed] = last.track_height_m - height_m, last.track_sigma_height_m, monopulse_m - height_m, tracks
    return found
