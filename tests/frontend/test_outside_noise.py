"""Noise from all round is no target, and hides none. It is made here of many plane waves, not from its covariance."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from made_up_ring import RING
from trials import gaussian

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.frontend.chain import FrontEnd

SMALL_RING = replace(RING, positions=RING.positions * 0.2 / 0.35)
ARRAYS = {
    "ring": RING,
    "small ring": SMALL_RING,
    "close line": subbeam.Array(0.25 * np.arange(8)),
    "line": subbeam.Array.named("elan-8l"),
    "calibrated": replace(SMALL_RING, gains=np.exp(np.arange(5) * (0.1 + 1j)), noise_powers=[1, 2, 1, 1, 0.5]),
    "dead channel": subbeam.Array(0.25 * np.arange(8), dead_channels=[2]),
}


def heard(rng, array, pulses, outside_db, stations_db=(), from_sphere=False):
    """(pulses, channels). The stations stand at azimuths of 30, 160 and 280 degrees."""
    azimuths = 2 * np.pi * (np.arange(48) + 0.3) / 48
    elevation_sines, weights = np.polynomial.legendre.leggauss(8) if from_sphere else (np.zeros(1), np.full(1, 2.0))
    level = np.sqrt(1 - elevation_sines**2)[:, None]
    waves = array.steering(level * np.sin(azimuths), level * np.cos(azimuths)) * np.sqrt(weights / 96)[:, None, None]
    waves = np.linalg.qr(waves.reshape(-1, array.channels), mode="r")  # the same statistics, from fewer numbers
    samples = 10 ** (outside_db / 20) * gaussian(rng, pulses, len(waves)) @ waves
    for power_db, azimuth in zip(stations_db, np.radians([30, 160, 280]), strict=False):
        samples += 10 ** (power_db / 20) * gaussian(rng, pulses, 1) * array.steering(np.sin(azimuth), np.cos(azimuth))
    own = np.sqrt(1 if array.noise_powers is None else array.noise_powers)
    return (samples + own * gaussian(rng, pulses, array.channels)).astype(np.complex64)


def learned_db(array, samples, dwell):
    front_end = FrontEnd(array, Settings(dwell=dwell))
    front_end.push(PulseBlock(samples=samples[:, None]))
    return front_end.findings.status["noise"]["outside_db"]


def reports(array, samples, dwell):
    with warnings.catch_warnings(action="ignore"):
        return list(subbeam.resolve(samples, array, dwell=dwell, tracks=False))[20:]


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
def test_an_empty_band_is_empty_and_one_station_is_one(name):
    rng, array, alarms, singles = np.random.default_rng(0), ARRAYS[name], [], []
    for outside_db in (-10, 0, 10):
        alarms += [each.count > 0 for each in reports(array, heard(rng, array, 35_000, outside_db), 500)]
        found = reports(array, heard(rng, array, 35_000, outside_db, [max(outside_db, 0)]), 500)
        singles += [each.count == 1 and abs(each.targets[0].u - 0.5) < 4 * each.targets[0].sigma_u for each in found]
    assert sum(alarms) <= 1
    assert np.mean(singles) >= 0.9


@pytest.mark.parametrize("from_sphere", [False, True])
@pytest.mark.parametrize(("outside_db", "stations_db", "dwell"), [(-10, [], 1000), (10, [30], 1000), (3, [15], 20)])
def test_its_power_is_measured(outside_db, stations_db, dwell, from_sphere):
    samples = heard(np.random.default_rng(1), SMALL_RING, 16 * dwell, outside_db, stations_db, from_sphere)
    assert learned_db(SMALL_RING, samples, dwell) == pytest.approx(outside_db, abs=1.5)


@pytest.mark.parametrize("name", ["ring", "close line", "line"])
@pytest.mark.parametrize("stations_db", [[], [-14], [-10, -10], [30, 0], [10, 10, 10]])
def test_stations_are_not_taken_for_it(name, stations_db):
    samples = heard(np.random.default_rng(2), ARRAYS[name], 16_000, -np.inf, stations_db)
    assert [learned_db(ARRAYS[name], samples[: 16 * dwell], dwell) for dwell in (20, 1000)] == [None, None]


def test_faint_targets_in_ever_new_directions_are_not_taken_for_it():
    rng = np.random.default_rng(3)
    for _ in range(10):
        azimuths = 2 * np.pi * rng.random((16, 1))
        echoes = 0.5 * gaussian(rng, 16, 20, 1) * RING.steering(np.sin(azimuths), np.cos(azimuths))
        assert learned_db(RING, (echoes + gaussian(rng, 16, 20, 5)).reshape(-1, 5).astype("c8"), 20) is None
