"""The elevation and height of low targets, pooled along their tracks."""

from dataclasses import replace

import numpy as np
import pytest
from pooled_cases import DWELL, MAST, by_visit, closing, closing_errors, heard, hovering
from trials import gaussian, margin

import subbeam
from subbeam.scenes.scene_file import load_scene
from subbeam.scenes.simulator import Simulator

PLANE = subbeam.Array(subbeam.Array.named("elan-25").positions, height_m=20, frequency_hz=3e9)
pytestmark = pytest.mark.slow


def last_track(snapshots, visits, array=MAST):
    """(runs,) the track's sine and its error bar, in beamwidths."""
    reports, axis = subbeam.resolve(snapshots, array, multipath=True), "u" if array.is_line else "v"
    keys = f"track_{axis}", f"track_sigma_{axis}"
    return [np.fmax.reduce(by_visit(reports, key, visits)[-1], axis=1) / array.beamwidth for key in keys]


@pytest.mark.parametrize(("elevation_bw", "most_bw"), [(0.1, 0.02), (0.2, 0.01), (0.3, 0.006), (0.5, 0.004)])
def test_ten_visits_with_new_phases_give_the_elevation(elevation_bw, most_bw):
    sines, _ = last_track(hovering(elevation_bw, 10, 150), 10)
    assert np.sqrt(np.nanmean((sines - elevation_bw) ** 2)) < most_bw * (1 + 3 / np.sqrt(2 * 150))


def test_the_filters_agree_with_a_search_of_the_whole_likelihood():
    """The twin: each dwell's best phase on a grid, added over the dwells for each elevation and size."""
    snapshots = hovering(0.35, 8, 6, snr_db=15)
    sines, sigmas = last_track(snapshots, 8, replace(MAST, accuracy_db=-60))
    grid, phases = np.linspace(0.33, 0.37, 81), np.exp(2j * np.pi * np.arange(720) / 720)
    direct, image = (MAST.steering(sign * grid * MAST.beamwidth) for sign in (1, -1))
    first, second = (snapshots.reshape(8, DWELL, 6, -1) @ ray.conj().T for ray in (direct, image))
    shared, explained = np.sum(direct.conj() * image, axis=1)[:, None], []
    own, mixed, other = (
        np.sum(a * b.conj(), axis=1)[..., None] for a, b in ((first, first), (first, second), (second, second))
    )
    for size in np.linspace(0.82, 0.88, 7):
        energy = own.real + size**2 * other.real + 2 * size * (mixed * phases).real
        explained.append((energy / (21 * (1 + size**2) + 2 * size * (shared * phases).real)).max(axis=-1).sum(axis=0))
    assert np.all(abs(sines - grid[np.max(explained, axis=0).argmax(axis=1)]) < 1.5 * sigmas)
    assert np.median(sigmas) < 0.005


@pytest.mark.parametrize("scene", [{"phase": 0}, {"phase": np.pi}, {"scatter": 0.25, "size": 0.6}])
def test_the_error_bar_holds_at_a_steady_phase_and_on_a_rough_sea(scene):
    sines, sigmas = last_track(hovering(0.2, 12, 100, errors_db=-25, **scene), 12)
    assert np.mean((abs(sines - 0.2) < 2 * sigmas)[~np.isnan(sines)]) > 0.9 - margin(0.9, 100, 2)


@pytest.mark.parametrize("scene", [{}, {"sign": 1, "agility": 0.05, "scatter": 0.05}, {"array": PLANE}])
def test_the_phase_gives_the_height_of_a_closing_target(scene):
    error_m, _, monopulse_m, tracks = closing_errors(30, **scene)
    assert np.mean(abs(error_m) < 2) > 0.9 - margin(0.9, 30, 2.5)
    assert np.median(abs(error_m)) < 0.5
    assert np.nanmedian(abs(monopulse_m)) > 15
    assert np.mean(tracks == 1) > 0.9


@pytest.mark.parametrize("scene", [{"tide_m": 2}, {"climb_mps": 1.5}, {"scatter": 0.2}])
def test_no_wrong_height_is_locked_in(scene):
    error_m, sigma_m, _, _ = closing_errors(30, **scene)
    assert np.mean(abs(error_m) < 2 * sigma_m) > 0.9 - margin(0.9, 30, 2)
    assert np.median(sigma_m) < 15


def test_no_track_lies_under_the_surface():
    targets = [
        target for seed in range(5) for visit in closing(seed, scatter=0.3)[1] for target in visit if target.track
    ]
    assert min(target.track_height_m for target in targets) >= 0
    assert {target.track_count for target in targets} == {1}


@pytest.mark.parametrize("multipath", [False, True])
def test_a_high_target_has_the_height_of_its_track(multipath):
    snapshots, resolver = hovering(3, 12, 1, size=0.3 * multipath), subbeam.Resolver(MAST, multipath=multipath)
    (target,) = resolver.push(snapshots, range_m=[40e3])[-1].targets
    height_m = 20 + 40e3 * 3 * MAST.beamwidth + 40e3**2 * (1 - (3 * MAST.beamwidth) ** 2) / (2 * 8.495e6)
    assert target.height_m == pytest.approx(height_m, abs=100)
    assert abs(target.track_height_m - height_m) < 3 * target.track_sigma_height_m < 100


def test_two_low_targets_in_a_cell_each_get_their_elevation():
    rng, sines = np.random.default_rng(0), np.array([0.15, 0.3]) * PLANE.beamwidth
    reflections = 0.85 * np.exp(2j * np.pi * rng.random((12, 1, 2, 1)))
    rays = PLANE.steering([-0.2, 0.15], sines) + reflections * PLANE.steering([-0.2, 0.15], -sines)
    snapshots = heard(rng, 3 * gaussian(rng, 12, DWELL, 1, 2) @ rays)
    targets = [target for target in subbeam.resolve(snapshots, PLANE, multipath=True)[-1].targets if target.track]
    assert [target.track_v for target in targets] == pytest.approx(sines, abs=0.04 * PLANE.beamwidth)


def test_without_a_range_there_is_no_height():
    (target,) = subbeam.resolve(hovering(0.3, 8, 1), MAST, multipath=True)[-1].targets
    assert target.track is not None
    assert (target.height_m, target.track_height_m, target.monopulse_height_m, target.azimuth_deg) == (None,) * 4


def test_the_sea_skimmer_keeps_one_track_through_a_fade():
    scene = load_scene("sea-skimmer")
    simulator = Simulator(scene, subbeam.Array.named(scene.array))
    resolver = subbeam.Resolver(simulator.array, pulse_rate_hz=scene.pulse_rate_hz, **scene.settings)
    reports = resolver.push(simulator.samples(9600, 9600), range_m=scene.cell_ranges_m)
    tracked = [target for report in reports for target in report.targets if target.track]
    assert len({target.track for target in tracked}) == 1
    assert len(tracked) > 100
    assert abs(tracked[-1].track_height_m - 30) < min(2 * tracked[-1].track_sigma_height_m, 5)
