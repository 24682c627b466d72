"""Tracks on snapshots, through the real stages."""

import numpy as np
import pytest

import subbeam

LINE = subbeam.Array.named("elan-21l")
DWELL = 20
SEEDS = range(5)


def observed(paths, snr_db, seed, array=LINE, **settings):
    """Reports on Swerling II targets that share `snr_db`. `paths` is (dwells, targets): u in mid-dwell, or NaN."""
    rng, dwells = np.random.default_rng(seed), len(paths)
    times = (np.arange(dwells * DWELL) - (DWELL - 1) / 2) / DWELL
    u = np.column_stack([np.interp(times, np.arange(dwells), path) for path in np.transpose(paths)])

    def noise(*shape):
        return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]

    amplitudes = noise(*u.shape) * np.isfinite(u) * np.sqrt(10 ** (snr_db / 10) / u.shape[1])
    echoes = np.einsum("pt,ptc->pc", amplitudes, array.steering(np.nan_to_num(u)))
    return subbeam.resolve(echoes + noise(*echoes.shape), array, **settings)


def by_track(reports, key="track_u"):
    """Each track's `key` in every dwell, NaN where it is absent."""
    tracks = {}
    for dwell, report in enumerate(reports):
        for target in report.targets:
            if target.track is not None:
                tracks.setdefault(target.track, np.full(len(reports), np.nan))[dwell] = getattr(target, key)
    return list(tracks.values())


def around(centre, separation_bw):
    return np.asarray(centre)[..., None] + np.outer(separation_bw, [-0.5, 0.5]) * LINE.beamwidth


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_close_moving_pair_gives_two_steady_tracks_that_beat_single_dwells(seed):
    paths = around(np.linspace(-0.2, 0.2, 300), 0.5)
    reports = observed(paths, 7, seed)
    assert len(by_track(reports)) == 2
    order = np.argsort(np.nanmean(by_track(reports), axis=1))
    smoothed, single, sigma, rate = (
        np.transpose(by_track(reports, key))[10:, order] for key in ("track_u", "u", "track_sigma_u", "track_rate_u")
    )
    assert np.isfinite(smoothed).mean(axis=0).min() >= 0.95
    assert rms(smoothed - paths[10:]) < 0.6 * rms(single - paths[10:])
    assert 0.5 < rms((smoothed - paths[10:]) / sigma) < 1.3
    assert np.nanmedian(rate) == pytest.approx(0.4 / (299 * DWELL), rel=0.05)


@pytest.mark.parametrize("snr_db", [-3, 7, 30])
def test_one_target_gains_a_second_track_less_than_once_in_a_thousand_dwells(snr_db):
    reports = observed(np.full((5000, 1), 0.1), snr_db, seed=1)
    names = reports.target_columns["track"]
    assert (reports.columns["count"] > 1).sum() > 50
    assert (names > 1).sum() < 5


@pytest.mark.parametrize("seed", SEEDS)
def test_a_target_that_splits_keeps_its_track_and_gains_one(seed):
    paths = around(0.1, np.r_[np.zeros(50), np.linspace(0, 1.2, 150)])
    first, second = by_track(observed(paths, 12, seed))
    assert np.isfinite(first[5:]).mean() > 0.95
    assert np.isnan(second[:50]).all()
    assert np.isfinite(second[120:]).mean() > 0.95
    assert rms(np.sort(np.transpose([first, second])[120:]) - paths[120:]) < 0.05 * LINE.beamwidth


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pair_that_merges_goes_on_as_one_of_its_tracks(seed):
    paths = around(0.1, np.r_[np.linspace(1.2, 0, 150), np.zeros(200)])
    tracks = np.array(by_track(observed(paths, 12, seed)))
    assert len(tracks) == 2
    assert np.isfinite(tracks[:, 10:80]).mean() > 0.95
    gone, survivor = sorted(tracks[:, 250:], key=lambda track: np.isfinite(track).sum())
    assert np.isnan(gone).all()
    assert np.isfinite(survivor).mean() > 0.95
    assert rms(survivor - 0.1) < 0.03 * LINE.beamwidth


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dwells", [100, 300, 600])
def test_two_that_cross_keep_their_own_tracks(dwells, seed):
    paths = around(0.1, np.linspace(2, -2, dwells))
    tracks = np.transpose(by_track(observed(paths, 12, seed)))
    assert tracks.shape[1] == 2
    tracks, apart = tracks[:, np.argsort(tracks[9])], np.r_[10 : dwells // 4, -dwells // 4 : 0]
    assert np.isfinite(tracks[apart]).mean() > 0.95
    assert rms((tracks - paths)[apart]) < 0.05 * LINE.beamwidth


@pytest.mark.slow
@pytest.mark.parametrize("memory", [100, 500])
def test_with_memory_ghosts_still_get_few_tracks_and_the_error_bars_hold(memory):
    reports = observed(np.full((6000, 1), 0.1), -3, seed=2, memory=memory)
    assert len(by_track(reports)) - 1 < 6
    for key, truth in (("u", 0.1), ("rate_u", 0.0)):
        values, sigmas = (by_track(reports, prefix + key)[0] for prefix in ("track_", "track_sigma_"))
        assert rms((values - truth) / sigmas) < 1.2


def test_a_track_outlasts_a_short_fade_but_not_a_long_one():
    paths = np.linspace(0, 0.2, 120)[:, None]
    paths[30:36] = paths[70:90] = np.nan
    first, second = by_track(observed(paths, 7, seed=0))
    assert np.isfinite(first[[25, 40, 65]]).all()
    assert np.isnan(first[90:]).all()
    assert np.isfinite(second[100:]).all()


def test_tracks_can_be_turned_off_and_change_nothing_else():
    paths = around(np.linspace(0, 0.05, 40), 0.5)
    followed, plain = (observed(paths, 10, 0, tracks=tracks).records() for tracks in (True, False))
    assert followed != plain
    for record in followed:
        record["targets"] = [
            {key: None if key.startswith("track") else value for key, value in target.items()}
            for target in record["targets"]
        ]
    assert followed == plain
