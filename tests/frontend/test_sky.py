"""The adaptive detector under clutter, rain, jammers and moving ground, from the outside."""

import tracemalloc

import numpy as np
import pytest
from sky_cases import RADAR, SKIES, Sky, line, score

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.frontend.chain import FrontEnd
from subbeam.stages.chain import Chain

LINE, ELRA = line(16), subbeam.Array.named("elra")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


def assert_right(found, least=0.7):
    """Of 8 dwells. At the stated rates they hold over 2 ghosts once in 500 times."""
    assert found.ghosts <= 2 / 8
    assert not found.false_tracks
    assert min(found.right) >= least


def blocks_of(sky, keys=lambda dwell: {}):
    return [
        PulseBlock(samples=samples, first_pulse=sky.pulses * dwell, **({"pulse_rate_hz": 1.0} | keys(dwell)))
        for dwell, samples in enumerate(sky.samples)
    ]


def published(array, blocks, **settings):
    tables = Chain(array, Settings(**({"dwell": 32} | RADAR | settings))).run(blocks)
    return [report for table in tables for report in table.published()]


def findings(sky, **settings):
    front_end = FrontEnd(sky.array, Settings(dwell=sky.pulses, **(RADAR | settings)))
    for block in blocks_of(sky):
        front_end.push(block)
    return front_end.findings


HARDER = {
    "ground in every bin": lambda sky: sky.ground(slope=0.5),
    "uneven ground": lambda sky: sky.ground(spread_db=10),
    "rain and clutter in the beam": lambda sky: sky.diffuse(beam=(0, 0.15)).rain(beam=(0, 0.15)).jammer(),
    "a jammer in some cells": lambda sky: sky.diffuse().jammer(cells=slice(30, 70)),
    "jammers that come and go": lambda sky: sky.jammer(dwells=slice(10, 13)).jammer(0.7, 55, dwells=slice(12, None)),
    "a faint jammer and drizzle": lambda sky: sky.jammer(db=-8).rain(-6),
    "a small shower": lambda sky: sky.diffuse().rain(25, cells=slice(70, 76)),
    "spikes in clutter": lambda sky: sky.diffuse().jammer().spikes(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SKIES | HARDER)
def test_targets_are_found_and_nothing_else(name):
    assert_right((SKIES | HARDER)[name](Sky(LINE, 16, seed=1)).usual_targets().score(), 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("array", [line(8), ELRA], ids=["8 channels", "elra"])
def test_other_arrays_do_as_well(array):
    assert_right(Sky(array, 16, seed=2).diffuse().rain().jammer().usual_targets().score(), 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Clutter and a jammer", "Moving ground"])
def test_a_formation_does_not_train_the_detector_against_itself(name):
    sky = SKIES[name](Sky(LINE, 16, seed=3))
    for cell in range(10, 50, 7):
        sky.target(cell, 8, -0.2, 0.3)
    assert_right(sky.score())


@pytest.mark.slow
def test_slow_targets_and_those_beside_rain_are_kept():
    sky = Sky(LINE, 16, seed=4).diffuse().rain().jammer()
    sky.target(10, 0, 0.12, 0.3).target(20, 50, -0.04, -0.1).target(30, 30, 0.14, 0.6).target(39, 0, 0.21, -0.1)
    assert_right(sky.score())


def test_a_weak_target_on_the_edge_of_the_clutter_is_seen():
    assert_right(Sky(LINE, 16, cells=32).diffuse(30, 0).target(10, -8, 0.09, 0.3).score())


@pytest.mark.parametrize("cells", [8, 12, 30, 60])
@pytest.mark.parametrize("response", [np.sinc, lambda cells: np.exp(-(cells**2) / 3)], ids=["sinc", "wide"])
def test_a_strong_echo_that_fills_the_cells_is_no_interference(cells, response):
    sky = Sky(LINE, 4, 16, cells)
    samples = sky.samples + sky.echo(40, None, None, cells / 2 + 0.45, response)
    assert sky.counts(samples, doppler=True, alpha=1e-3).tolist() == [1] * 4


def test_a_direction_beside_a_jammer_is_not_biased():
    u = -0.45 + 0.6 * LINE.beamwidth
    reports = Sky(LINE, 12, cells=24).diffuse().jammer().target(5, 10, 0.3, u).reports(alpha=1e-3).published()
    errors = [(report.targets[0].u - u) / report.targets[0].sigma_u for report in reports if report.cell == 5]
    assert len(errors) == 12
    assert abs(np.mean(errors)) < 3.5 / 12**0.5
    assert np.std(errors) < 1.8


@pytest.mark.slow
@pytest.mark.parametrize("tells_its_look", [True, False])
def test_a_beam_that_turns_to_another_sky_at_each_dwell_is_followed(tells_its_look):
    sky = Sky(LINE, 16, seed=5)
    for dwell in range(16):
        other = Sky(LINE, 1, seed=dwell + 100).diffuse().rain(doppler=0.1 + dwell % 3 / 20).jammer(-0.2 - dwell / 30)
        sky.samples[dwell] = other.samples[0]
    blocks = blocks_of(sky.usual_targets(), lambda dwell: {"look": (dwell / 100 * tells_its_look, 0.0)})
    assert_right(score(published(LINE, blocks), sky))


def test_a_jammer_that_moves_within_the_dwell_leaves_no_ghost():
    sky = Sky(LINE, 6, 16, 32)
    sky.samples += 30 * sky.normal(6, 16, 32, 1) * LINE.steering(0.3 + np.linspace(0, 0.02, 16))[:, None]
    assert len(sky.reports(remove_static=False).published()) <= 1


def test_too_few_cells_are_said_to_be():
    found = findings(Sky(LINE, 1, cells=4).jammer())
    assert "taken to be white" in found.notes[0]
    assert "jammers" not in found.status
    assert "too few cells" in findings(Sky(LINE, 1, cells=16).ground()).notes[0]


def test_a_lone_strong_patch_of_ground_is_flagged_and_starts_no_track():
    reports = Sky(LINE, 6, cells=64).ground().target(30, 45, 0.35 * 0.5, 0.5).reports().published()
    assert {"interference" in report.flags for report in reports} == {True}
    assert all(target.track is None for report in reports for target in report.targets)


@pytest.mark.parametrize(("array", "u"), [(LINE, -0.45), (ELRA, 0.04)], ids=["line", "elra"])
def test_two_jammers_in_one_beam_are_located(array, u):
    sky, apart = Sky(array, 1, cells=32).diffuse(), 0.4 * array.beamwidth
    jammers = findings(sky.jammer(u / sky.reach, 30).jammer((u + apart) / sky.reach, 24)).status["jammers"]
    for jammer, true_u, power_db in zip(jammers, (u, u + apart), (30, 24), strict=True):
        assert abs(jammer["u"] - true_u) < 4 * jammer["sigma_u"] < apart / 10
        assert jammer["power_db"] == pytest.approx(power_db, abs=1.2)
        assert jammer["azimuth_deg"] == pytest.approx(np.degrees(np.arcsin(true_u)), abs=0.1)


def test_moving_ground_and_targets_are_no_jammers_and_one_out_of_view_has_no_direction():
    assert findings(Sky(LINE, 2).ground().target(5, 40, 0.1, 0.2)).status["jammers"] == []
    (jammer,) = findings(Sky(ELRA, 1, cells=16).jammer(6.0)).status["jammers"]
    assert jammer["u"] is None


def test_spikes_are_counted_and_a_fluctuating_echo_is_none():
    sky = Sky(LINE, 4).diffuse().spikes(30)
    sky.samples[:, :, 7] += 10 * sky.normal(4, 32, 1) * LINE.steering(0.1)
    assert 0.75 * sky.hits.sum() <= findings(sky).counters["spikes_blanked"] <= sky.hits.sum() + 1


@pytest.mark.parametrize("degrees", [1, 3])
def test_jitter_is_measured_and_turns_no_mast_into_a_mover(degrees):
    sky = Sky(line(8), 12, cells=32).mast(10, 45, -0.2).mast(20, 40, 0.5).target(27, 0, -1 / 3, 0.3).jitter(degrees)
    assert sky.score(alpha=1e-3) == (0, 0, 0, [1])
    assert findings(sky).status["jitter_deg"] == pytest.approx(degrees, rel=0.4)
    assert "jitter_deg" not in findings(Sky(line(8), 4, cells=32).diffuse().mast(10, 45, -0.2)).status


@pytest.mark.parametrize("doppler", [True, False])
def test_a_loud_dwell_is_flagged_and_forgotten(doppler):
    sky = Sky(LINE, 6, cells=12).diffuse().target(5, 0, 0.3, 0.2)
    sky.samples[3] += 3000 * sky.noise()[0]
    reports = sky.reports(doppler=doppler, alpha=1e-3)
    assert {report.first_pulse for report in reports if "interference" in report.flags} == {96}
    assert [(report.first_pulse // 32, report.cell) for report in reports.published()] == [
        (dwell, 5) for dwell in (0, 1, 2, 4, 5)
    ]


@pytest.mark.parametrize("settings", [RADAR, {"doppler": False}, {"replica": [1, 1j], "remove_static": False}], ids=str)
@pytest.mark.parametrize("scale", [1e-20, 1e-30, 1e15, 1e30])
def test_the_scale_of_the_samples_changes_nothing(scale, settings):
    sky = Sky(LINE, 2, cells=12).diffuse(5, 0).target(5, 10, 0.3, 0.2)
    plain = sky.reports(**settings).published()
    sky.samples *= np.float32(scale)
    scaled = sky.reports(**settings).published()
    assert [(report.cell, report.count) for report in scaled] == [(report.cell, report.count) for report in plain] != []
    assert scaled[0].noise_power / scale**2 == pytest.approx(plain[0].noise_power, rel=1e-2)


@pytest.mark.parametrize("lost", [slice(10, 13), slice(5, 25)], ids=["3 pulses", "20 pulses"])
def test_a_dwell_with_a_hole_keeps_its_target_and_has_the_flag(lost):
    sky = Sky(LINE, 3, cells=24).diffuse(20, 5, spread=0.005).jammer().target(5, 5, 0.3, 0.2)
    *whole, last = blocks_of(sky)
    head, tail = (
        PulseBlock(samples=last.samples[part], first_pulse=64 + (part.start or 0))
        for part in (slice(lost.start), slice(lost.stop, None))
    )
    reports = published(
        LINE, [*blocks_of(sky, lambda _: {"pulse_rate_hz": None})[: len(whole)], head, tail], alpha=1e-3
    )
    assert [(report.cell, report.flags) for report in reports] == [(5, []), (5, []), (5, ["gap"])]


@pytest.mark.slow
def test_a_long_dwell_with_a_hole_and_a_fluctuating_source_makes_no_large_matrix():
    rng, pulses = np.random.default_rng(0), 8000
    samples = rng.standard_normal((pulses, 1, 16), np.float32).view(np.complex64) + 300
    samples += 3 * rng.standard_normal((pulses, 1, 2)).view(complex) * line(8).steering(0.2)
    blocks = [PulseBlock(samples=samples[:2000]), PulseBlock(samples=samples[4500:], first_pulse=4500, end=True)]
    tracemalloc.start()
    (report,) = published(line(8), blocks, dwell=pulses, alpha=1e-3, tracks=False)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (report.count, report.flags) == (1, ["gap"])
    assert report.targets[0].u == pytest.approx(0.2, abs=2e-3)
    assert peak_bytes < pulses**2


@pytest.mark.parametrize("settings", [RADAR, {"doppler": False}, {"remove_static": False}], ids=str)
def test_a_dead_and_a_clipping_channel_are_named(settings):
    sky = Sky(LINE, 2, cells=12).diffuse(0, 0).target(5, 10, 0.3, 0.2)
    sky.samples[..., 3] *= 0.01
    parts = sky.samples.view(np.float32)[..., 14:16]
    parts.clip(-3, 3, out=parts)
    reports = [report for report in sky.reports(**settings).published() if report.cell == 5]
    assert [(report.dead_channels, report.clipping_channels) for report in reports] == [([3], [7])] * 2


def test_rounded_or_noise_free_samples_are_not_clipping():
    sky = Sky(LINE, 8, cells=12)
    steady = Sky(LINE, 1, cells=12)
    steady.samples *= 0
    for samples in (np.round(2 * sky.samples), steady.target(5, 0, 0.25, 0.0).samples):
        assert not any(report.flags for report in sky.resolve(samples, doppler=True))


@pytest.mark.slow
def test_staggered_pulses_see_a_speed_that_is_blind_at_their_mean_rate():
    times = np.append(0, np.cumsum(np.resize([0.85, 1.1, 0.95, 1.2, 0.9], 31)))
    sky = Sky(LINE, 12, cells=24, times=times).diffuse().jammer().target(5, 10, 1.0, 0.2).target(15, 20, -0.3, 0.5)
    reports = published(LINE, blocks_of(sky, lambda _: {"pulse_times_s": times}), alpha=1e-3)
    assert score(reports, sky) == (0, 0, 0, [1, 1])
    assert [report.doppler_hz for report in reports if report.cell == 5] == pytest.approx([1.0] * 12, abs=0.01)


@pytest.mark.parametrize("remove_static", [False, True])
def test_doppler_works_within_a_band(remove_static):
    sky = Sky(LINE, 1, 4000, 1).target(0, 0, 0.25, 0.2).target(0, 0, 0.28, -0.4).target(0, 20, -0.1, 0.6)
    settings = {
        "band_hz": (200, 300),
        "pulse_rate_hz": 1000,
        "dwell": 64,
        "alpha": 1e-3,
        "remove_static": remove_static,
    }
    found = [
        (round(report.doppler_hz), round(report.targets[0].u, 1)) for report in sky.reports(**settings).published()
    ]
    assert set(found) == {(250, 0.2), (280, -0.4)}
