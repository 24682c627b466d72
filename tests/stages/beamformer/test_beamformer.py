from dataclasses import replace

import numpy as np
import pytest
from accuracy_cases import jammed_pairs, jammer
from plain import stages
from trials import directions, gaussian, margin, score, snapshots

import subbeam
from subbeam import Array
from subbeam.arrays.bank import MOST_LOSS, fixed_bank
from subbeam.arrays.sector import sector_for
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.stages.beamformer.beamformer import Beamformer

LINE = Array.named("elan-21l")
RNG = np.random.default_rng(0)
IMPERFECT = replace(
    Array.named("elan-11l"),
    gains=np.exp(0.3 * gaussian(RNG, 11)),
    coupling=np.eye(11) + 0.05 * gaussian(RNG, 11, 11),
    noise_powers=np.linspace(0.5, 2, 11),
    dead_channels=[3],
)
NARROW = {"look": 0.0, "search_radius": 0.02}
CASES = {
    "line": (LINE, {}),
    "even": (Array.named("elan-8l"), {}),
    "planar": (Array.named("elan-25"), {}),
    "subarrays": (Array.named("elra"), {}),
    "narrow": (Array.named("elan-101l"), NARROW),
    "narrow planar": (Array.named("elan-192"), NARROW),
    "imperfect": (IMPERFECT, {}),
}


@pytest.mark.parametrize("pulses", [1, 20, 70])
@pytest.mark.parametrize("case", CASES)
def test_the_kernel_matches_plain_numpy(case, pulses):
    (array, settings), rng = CASES[case], np.random.default_rng(1)
    samples = snapshots(rng, array, directions(rng, array, 5, [0, 0.5], spread=0.005), 25, pulses, phase=1.0)
    block, _, _ = stages(samples, array, timeless=True, **settings)  # so that the stated noise powers stand
    sector = sector_for(array, Settings(**settings))
    bank = fixed_bank(sector, True)
    whitener = np.eye(array.channels) if bank.whitener is None else bank.whitener
    grid = sector.steering(sector.grid) @ whitener.T
    grid /= np.linalg.norm(grid, axis=1, keepdims=True)
    assert block.survey.occupied.tolist() == list(range(5))
    for cell, raw in enumerate(samples.swapaxes(0, 1).astype(complex)):
        white, beams = raw @ whitener.T, bank.form(raw)
        sums, energy = white @ grid.conj().T, np.sum(np.abs(white) ** 2)
        powers = np.sum(np.abs(sums) ** 2, axis=0)
        assert (block.survey.energy[cell], block.survey.peak[cell]) == pytest.approx(
            (energy, powers.max() / energy), 1e-5
        )
        np.testing.assert_allclose(block.beams[cell], beams, atol=1e-5 * np.sqrt(energy))
        assert block.outside[cell] == pytest.approx(energy - np.sum(np.abs(beams) ** 2), abs=1e-7 * energy)


@pytest.mark.parametrize("case", CASES)
def test_the_bank_is_orthonormal_and_holds_every_target_in_the_sector(case):
    array, settings = CASES[case]
    sector = sector_for(array, Settings(**settings))
    bank = fixed_bank(sector, True)
    points = np.random.default_rng(2).uniform(-0.7, 0.7, (50, sector.axes)) * min(sector.reach, 1)
    white = sector.steering(points) if bank.whitener is None else sector.steering(points) @ bank.whitener.T
    beams, modelled = bank.form(sector.steering(points)), bank.response(points).T
    if bank.basis is not None:
        np.testing.assert_allclose(bank.basis.conj().T @ bank.basis, np.eye(bank.beams), atol=1e-12)
    held = np.abs(np.sum(modelled.conj() * beams, axis=1)) ** 2 / np.sum(np.abs(modelled) ** 2, axis=1)
    assert (1 - held / np.sum(np.abs(white) ** 2, axis=1)).max() < 10 * MOST_LOSS


def test_a_narrow_bank_does_not_grow_with_the_array():
    def size(array):
        bank = fixed_bank(sector_for(array, Settings(look=0.2, search_radius=1.5 * array.beamwidth)), True)
        return bank.weights.shape

    assert size(Array.named("elan-1001l")) == size(Array.named("elan-201l"))


@pytest.mark.parametrize("training", [1000, 100, 42, 15])
def test_whitening_lets_a_pair_be_counted_beside_a_wide_jammer(training):
    rng, right = np.random.default_rng(3), []
    for _ in range(10):
        truth, samples = jammed_pairs(rng, 200)
        quiet = jammer(rng, training) + gaussian(rng, training, 21)
        right.append(score(subbeam.resolve(samples, LINE, interference=quiet), truth, LINE).right)
    assert np.mean(right) >= 0.9


def test_whitening_is_learned_from_named_cells_and_follows_a_jammer_that_moves():
    rng, dwells = np.random.default_rng(4), 60
    truth = np.tile([[[0.1, 0.0], [0.1 + LINE.beamwidth / 2, 0.0]]], (1, 1, 1))
    samples = gaussian(rng, 20 * dwells, 6, 21)
    samples[:, :1] += snapshots(rng, LINE, truth, 7, 20 * dwells, noise=0)
    samples += np.concatenate([jammer(rng, 10 * dwells, 6, centre=centre) for centre in (-0.5, 0.6)])
    counts = subbeam.resolve(samples, LINE, interference_cells="1-5").columns["count"].reshape(dwells, 6)
    assert np.mean(counts[:, 0] == 2) >= 0.95 - margin(0.95, dwells)


def test_an_unwhitened_point_jammer_is_one_more_target():
    rng = np.random.default_rng(5)
    truth = np.concatenate([directions(rng, LINE, 2000, [0, 0.5], 0.2), np.full((2000, 1, 2), [-0.5, 0])], axis=1)
    samples = snapshots(rng, LINE, truth, 30, powers_db=[4, 4, 30])
    result = score(subbeam.resolve(samples, LINE), truth, LINE)
    assert result.right > 0.92
    assert result.error_bw < 0.04


@pytest.mark.parametrize(("level", "snr_db"), [(0.0, 30), (0.0, 0), (1.0, 20)])
def test_a_dead_channel_is_named(level, snr_db):
    rng = np.random.default_rng(6)
    truth = directions(rng, LINE, 200, [0])
    samples = snapshots(rng, LINE, truth, snr_db)
    samples[..., 6] = level * gaussian(rng, 20, 200)
    reports = subbeam.resolve(samples, LINE)
    assert all(report.dead_channels == [6] and "dead_channel" in report.flags for report in reports)
    assert score(reports, truth, LINE).right > 0.9
    assert not any(report.flags for report in subbeam.resolve(samples, replace(LINE, dead_channels=[6]), alpha=1e-4))


def test_a_clipping_channel_is_named():
    rng = np.random.default_rng(7)
    samples = snapshots(rng, LINE, directions(rng, LINE, 50, [0]), 30)
    samples[..., 2] = np.clip(samples[..., 2].real, -10, 10) + 1j * np.clip(samples[..., 2].imag, -10, 10)
    assert all(report.clipping_channels == [2] for report in subbeam.resolve(samples, LINE))


@pytest.mark.parametrize("pulses", [4, 20])
@pytest.mark.parametrize(
    ("snr_db", "phase", "whole"), [(-20, None, False), (30, np.pi, False), (0, 1.0, True), (40, 0.0, True)]
)
def test_healthy_channels_are_not_named(snr_db, phase, whole, pulses):
    rng = np.random.default_rng(8)
    samples = snapshots(rng, LINE, directions(rng, LINE, 1000, [0, 0.5]), snr_db, pulses, phase=phase)
    reports = subbeam.resolve(np.round(2 * samples) if whole else samples, LINE, dwell=pulses)
    assert np.mean([bool(report.dead_channels or report.clipping_channels) for report in reports]) <= 0.005


def point_jammer(rng, u, cells):
    """(pulses, cells, channels) with noise, and a 30 dB jammer at each pulse's `u`."""
    jamming = 30 * gaussian(rng, len(u), cells, 1) * LINE.steering(u)[:, None]
    return (jamming + gaussian(rng, len(u), cells, 21)).astype(np.complex64)


def test_steady_nulls_are_seldom_made_again_and_do_not_depend_on_the_blocks():
    samples = point_jammer(np.random.default_rng(6), np.full(2000, -0.5), 4)

    def formed(pulses):
        stage = Beamformer(LINE, Settings(interference_cells="0-3"))
        pieces = (PulseBlock(samples=samples[at : at + pulses], first_pulse=at) for at in range(0, 2000, pulses))
        return [block for piece in pieces for block in stage.process(piece)]

    whole, cut = formed(2000), formed(70)
    assert len({id(block.response) for block in whole}) <= 15
    np.testing.assert_array_equal(*(np.concatenate([block.survey.peak for block in each]) for each in (whole, cut)))


def test_nulls_keep_up_with_a_jammer_that_drifts():
    samples = point_jammer(np.random.default_rng(7), -0.5 + np.arange(2000) / 20 * 0.001 * LINE.beamwidth, 40)
    assert np.count_nonzero(subbeam.resolve(samples, LINE, interference_cells="0-7").columns["count"]) <= 4


@pytest.mark.slow
def test_nulls_from_few_snapshots_keep_the_false_alarms():
    rng, alarms = np.random.default_rng(8), []
    empty = (jammer(rng, 20, 4000) + gaussian(rng, 20, 4000, 21)).astype(np.complex64)
    for _ in range(40):
        reports = subbeam.resolve(empty, LINE, interference=jammer(rng, 42) + gaussian(rng, 42, 21), false_alarm=1e-3)
        alarms.append(np.mean(reports.columns["count"] > 0))
    assert np.mean(alarms) <= 2e-3
