from itertools import pairwise

import numpy as np
import pytest
from made_up_ring import CENTRE_HZ, RING, bearing_errors_deg, noise, station

import subbeam
from subbeam.core.band import SPAN, WIDTH_OVER_RATE
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.frontend.band import response
from subbeam.frontend.chain import FrontEnd

RATE_HZ, BAND_HZ = 200e3, (20e3, 40e3)


def front_end_output(samples, cuts=(), band_hz=BAND_HZ, lost=range(0), dwell=20):
    front_end, batches = FrontEnd(RING, Settings(band_hz=band_hz, dwell=dwell)), []
    edges = sorted({0, *cuts, lost.start, lost.stop, len(samples)})
    for start, stop in pairwise(edges):
        if start not in lost:
            block = PulseBlock(samples=samples[start:stop, None], first_pulse=start, pulse_rate_hz=RATE_HZ)
            batches += front_end.push(block)
    batches += front_end.push(PulseBlock(samples=samples[:0, None], first_pulse=len(samples), end=True))
    assert batches[-1].dwells.end
    snapshots = np.concatenate([batch.samples.reshape(-1, RING.channels) for batch in batches])
    return snapshots, np.concatenate([batch.dwells.pulses for batch in batches])


def test_the_filter_folds_into_a_flat_spectrum_and_stops_at_the_edge():
    inside = np.linspace(0, 0.5, 200)
    np.testing.assert_allclose(response(inside) ** 2 + response(1 - inside) ** 2, 1, atol=0.01)
    assert np.abs(response(np.linspace(WIDTH_OVER_RATE / 2, 1, 500))).max() < 1.1e-6


@pytest.mark.parametrize("band_hz", [BAND_HZ, (-100e3, 100e3), (-70e3, 31e3)])
def test_noise_stays_white(band_hz):
    snapshots, _ = front_end_output(noise(np.random.default_rng(1), 60_000), band_hz=band_hz, dwell=500)
    power = np.mean(np.abs(snapshots) ** 2)
    assert power == pytest.approx((band_hz[1] - band_hz[0]) / WIDTH_OVER_RATE / RATE_HZ, rel=0.05)
    for lag in (1, 2, 3):
        assert abs(np.mean(snapshots[lag:] * snapshots[:-lag].conj())) < 4 * power / np.sqrt(snapshots.size)


@pytest.mark.parametrize("seed", range(6))
def test_block_cuts_change_nothing_and_a_gap_lets_no_station_in(seed):
    rng = np.random.default_rng(seed)
    pulses, start = int(rng.integers(5000, 7000)), int(rng.integers(100, 3000))
    lost = range(start, start + int(rng.integers(1, 600)))
    samples = station(pulses, RATE_HZ, rng.choice([19.9e3, 40.1e3, -30e3]), 10, 60)
    whole, counted = front_end_output(samples, lost=lost)
    cut, _ = front_end_output(samples, rng.integers(0, pulses, 30).tolist(), lost=lost)
    np.testing.assert_array_equal(whole, cut)
    assert counted.sum() == pulses - len(lost)
    assert np.nanmax(np.abs(whole)) < 1000 * 10 ** (-114 / 20)


def test_a_bad_sample_spoils_only_the_samples_that_it_reaches():
    samples = station(6000, RATE_HZ, 31e3, 10, 0)
    samples[3000, 2] = np.nan
    snapshots, _ = front_end_output(samples)
    is_bad = np.isnan(snapshots).any(axis=1)
    assert SPAN - 1 <= is_bad.sum() <= SPAN + 1
    np.testing.assert_allclose(np.abs(snapshots[~is_bad]), 1, atol=1e-4)


def test_a_weak_tone_among_strong_stations():
    rng, pulses = np.random.default_rng(2), 120_000
    samples = noise(rng, pulses) + station(pulses, RATE_HZ, 33e3, 20, 0)
    for offset_hz, bearing_deg in [(-80e3, 100), (-10e3, 170), (45e3, 250), (70e3, 330)]:
        samples += station(pulses, RATE_HZ, offset_hz, bearing_deg, 20)
    reports = subbeam.resolve(samples, RING, band_hz="20kHz,40kHz", pulse_rate_hz=RATE_HZ)
    assert len(reports) == pytest.approx(pulses / 10 / WIDTH_OVER_RATE / 20, rel=0.03)
    assert (np.abs(bearing_errors_deg(reports, 20)) < 4).sum() > 0.92 * len(reports)


def test_a_station_60_db_stronger_outside_gives_no_target():
    samples = noise(np.random.default_rng(3), 100_000) + station(100_000, RATE_HZ, 40.2e3, 20, 70)
    reports = subbeam.resolve(samples, RING, band_hz=BAND_HZ, pulse_rate_hz=RATE_HZ, dwell=500)
    assert {report.count for report in reports} == {0}


def test_the_band_has_its_own_wavelength():
    line = subbeam.Array(np.arange(8) / 2, frequency_hz=1e6)
    tone = np.exp(2j * np.pi * 30e3 / RATE_HZ * np.arange(3000))[:, None]
    samples = tone * line.at_frequency(1.03e6).steering(np.sin(np.radians(60)))
    samples += 0.01 * noise(np.random.default_rng(4), 3000, 8)
    reports = subbeam.resolve(samples, line, band_hz=BAND_HZ, pulse_rate_hz=RATE_HZ, max_targets=1)
    np.testing.assert_allclose([report.targets[0].azimuth_deg for report in reports], 60, atol=0.05)


def test_a_run_too_short_for_the_filter_is_flagged():
    with pytest.warns(UserWarning, match="to fill its filter"):
        (report,) = subbeam.resolve(station(500, RATE_HZ, 30e3, 0, 20), RING, band_hz=BAND_HZ, pulse_rate_hz=RATE_HZ)
    assert (report.pulses, report.count, report.flags) == (500, 0, ["bad_samples"])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"band_hz": BAND_HZ}, "needs the sample rate"),
        ({"band_hz": (CENTRE_HZ, CENTRE_HZ + 1e4), "pulse_rate_hz": RATE_HZ}, "offsets from the centre"),
        ({"band_hz": (2, 1)}, "the lower first"),
        ({"band_hz": 5}, "two frequencies"),
        ({"band_hz": (0, 1e-3), "pulse_rate_hz": RATE_HZ}, "Widen"),
        ({"dwell_s": 0.1}, "needs the pulse rate"),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(subbeam.InputError, match=cause):
        subbeam.resolve(np.ones((50, 5), complex) * 1j, RING, **settings)
