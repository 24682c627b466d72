"""The Fourier search of a wide planar grid, against steering to every point."""

from dataclasses import replace

import numpy as np
import pytest
from trials import directions, gaussian, snapshots

import subbeam
from subbeam.arrays.bank import fixed_bank, shaped_bank
from subbeam.arrays.sector import sector_for
from subbeam.core.settings import Settings
from subbeam.estimate.plane import plan
from subbeam.estimate.plane.shortlist import Wanted, shortlist
from subbeam.simd.jit import kernel

THINNED = subbeam.Array.named("elan-25")
MIRRORED = subbeam.Array(positions=np.concatenate([THINNED.positions[12:], -THINNED.positions[12:]]))


@kernel
def listed(plane, pulses, known, level):
    return shortlist(plane, pulses, 0.0, Wanted(known, level, 0.0, 1.0, np.int64(-1)))


def nulled(sector):
    jammer = sector.steering(np.array([[0.3, -0.2]])).T / 5
    return shaped_bank(sector, False, np.eye(25) - 0.99 * jammer @ jammer.conj().T)


@pytest.mark.slow
@pytest.mark.parametrize(("pulses", "known"), [(1, 0), (20, 0), (7, 1), (20, 3), (70, 2)])
@pytest.mark.parametrize(
    ("array", "settings", "bank_for"),
    [
        (THINNED, {}, None),
        (THINNED, {}, nulled),
        (MIRRORED, {}, None),
        (subbeam.Array.named("elan-39"), {"look": (0.2, 0.1), "search_radius": 0.6}, None),
        (subbeam.Array.named("elan-39"), {"look": (0.6, -0.3), "search_radius": 0.9}, None),
    ],
)
def test_the_best_point_is_listed_with_its_gain_beside_targets_of_60_db(array, settings, bank_for, pulses, known):
    rng, sector = np.random.default_rng(0), sector_for(array, Settings(**settings))
    bank = bank_for(sector) if bank_for else fixed_bank(sector, False)
    plane, grid = plan.PlaneScan(sector, bank.described()).workspace(pulses, 3), bank.response(sector.grid)
    grid = grid / np.linalg.norm(grid, axis=0)
    for _ in range(20):
        plane.directions[:known] = sector.look + rng.uniform(-0.3, 0.3, (known, 2))
        plane.known[:known] = targets = bank.response(plane.directions[:known]).T
        beams = (1000 * gaussian(rng, pulses, known) @ targets + gaussian(rng, pulses, bank.beams)).astype(np.complex64)
        rest = grid - targets.T @ np.linalg.pinv(targets.T) @ grid
        new, energy = np.linalg.norm(rest, axis=0) ** 2, np.linalg.norm(beams.astype(complex)) ** 2
        gains = np.linalg.norm(beams @ rest.conj(), axis=0) ** 2 / np.maximum(new, 1e-4) / energy
        count = listed(plane, beams.view(np.float32), known, gains.max() * 0.9)
        points = plane.listed[:count]
        assert count < len(gains) / 4
        assert gains[points].max() > 0.99 * gains.max()
        np.testing.assert_allclose(plane.gains[:count], gains[points], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offsets_bw", "snr_db", "powers_db"), [([0], -11, None), ([0, 0.5], -3, None), ([0, 5], 40, [0, -52])]
)
def test_no_faint_target_is_lost(monkeypatch, offsets_bw, snr_db, powers_db):
    rng = np.random.default_rng(0)
    samples = snapshots(rng, THINNED, directions(rng, THINNED, 500, offsets_bw, 0.5), snr_db, powers_db=powers_db)
    quick = subbeam.resolve(samples, THINNED).columns["count"]
    monkeypatch.setattr(plan, "_LEAST_SAVING", np.inf)
    thorough = subbeam.resolve(samples, replace(THINNED, name="steered")).columns["count"]
    assert 0.1 < np.mean(thorough >= len(offsets_bw)) < 0.95
    assert np.sum(quick != thorough) <= 1


@pytest.mark.slow
def test_reports_do_not_depend_on_threads_or_on_how_dwells_are_pushed():
    rng = np.random.default_rng(1)
    samples = snapshots(rng, THINNED, directions(rng, THINNED, 200, [0, 0.5], 0.5), 7)
    samples[:, ::3] = gaussian(rng, 20, 67, 25)
    alone, shared = (subbeam.resolve(samples, THINNED, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(alone.target_columns["u"], shared.target_columns["u"])
    dwells, resolver = np.ascontiguousarray(samples.swapaxes(0, 1)), subbeam.Resolver(THINNED)
    pushed = np.concatenate([resolver.push(dwell).target_columns["u"] for dwell in dwells])
    np.testing.assert_array_equal(pushed, subbeam.resolve(dwells.reshape(-1, 25), THINNED).target_columns["u"])
