import numpy as np
import pytest
from trials import directions, gaussian, margin
from worlds import CARRIER_HZ, World

import subbeam

LINE = subbeam.Array.named("elan-21l")
TRIALS = 200


@pytest.mark.parametrize("name", ["elan-8l", "elan-21l"])
@pytest.mark.parametrize(("band", "snr_db"), [(0.005, 30), (0.02, 20), (0.05, 30), (0.2, 25)])
def test_a_source_that_fills_a_band_is_one_source_at_its_direction(name, band, snr_db):
    found = World(subbeam.Array.named(name), 20, snr_db, effects={"band": band}).run(TRIALS, centre=0.5)
    assert found.too_many <= 0.07
    assert found.within_two_sigma >= 0.9
    assert found.error_bw < 0.03


@pytest.mark.parametrize(("pulses", "trials"), [(100, TRIALS), pytest.param(5000, 10, marks=pytest.mark.slow)])
def test_a_band_that_is_not_stated_is_tried_before_a_second_target(pulses, trials):
    found = World(LINE, pulses, 25, effects={"band": 0.03}).run(trials, centre=0.5, tells_band=False)
    assert found.too_many <= 0.05 + margin(0.05, trials)


@pytest.mark.parametrize("tells_band", [True, False])
def test_a_pair_in_a_band_is_found(tells_band):
    world = World(LINE, 20, 0, effects={"band": 0.05})
    assert world.run(500, offsets_bw=(0, 0.5), centre=0.5, tells_band=tells_band).right >= 0.95


def test_two_tones_are_not_taken_for_one_source_with_a_band():
    turns = np.exp(2j * np.pi * np.arange(2000)[:, None] * [-0.21, 0.24])
    samples = 10 * turns @ LINE.steering([0.5, 0.53]) + gaussian(np.random.default_rng(0), 2000, 21)
    assert np.mean(subbeam.resolve(samples, LINE).columns["count"] == 2) >= 0.9


def test_a_tone_off_the_carrier_is_referred_to_it():
    found = World(LINE, 20, 20, True, {"band": 0.2}).run(TRIALS, centre=0.5)
    assert np.median(np.abs(found.errors)) < 0.01 * LINE.beamwidth  # it appears up to half a beamwidth off


def test_a_band_beyond_the_model_is_flagged():
    rng, array = np.random.default_rng(0), subbeam.Array(np.arange(8) / 2, frequency_hz=CARRIER_HZ)
    truth = directions(rng, array, 20, [0], 0)[:, 0] + [0.5, 0]
    dwells = 20 * World(array, 100, effects={"band": 0.4}).echo(rng, truth) + gaussian(rng, 20, 100, 8)
    reports = subbeam.resolve(dwells.reshape(-1, 8), array, dwell=100, pulse_rate_hz=0.4 * CARRIER_HZ)
    assert all("poor_fit" in report.flags for report in reports)
