"""Small arrays: the right lobe, a channel that is far off, short bursts and tidied covariances."""

import warnings
from contextlib import suppress

import numpy as np
import pytest
from scipy.linalg import toeplitz

import subbeam


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def ring(radius):
    angles = 2 * np.pi * np.arange(5) / 5
    return subbeam.Array(radius * np.column_stack([np.sin(angles), np.cos(angles)]), mount="level")


def dwells(rng, responses, pulses):
    """Each of `responses` for one dwell, at 20 dB."""
    echoes = 10 * noise(rng, len(responses), pulses, 1) * responses[:, None]
    return (echoes + noise(rng, *echoes.shape)).reshape(-1, responses.shape[1])


@pytest.mark.parametrize("radius", [1.1, 1.49, 1.9])
def test_a_wide_ring_finds_the_right_lobe_or_says_that_it_cannot(radius):
    rng, array, bearings = np.random.default_rng(1), ring(radius), np.radians(np.arange(0, 360, 2))
    truth = np.column_stack([np.sin(bearings), np.cos(bearings)])
    responses = array.steering(*truth.T) * (1 + 10 ** (-30 / 20) * noise(rng, 180, 5))
    reports = subbeam.resolve(dwells(rng, responses, 200), array, dwell=200)
    strongest = [max(report.targets, key=lambda target: target.snr_db) for report in reports]
    is_far = np.linalg.norm([[each.u, each.v] for each in strongest] - truth, axis=1) > 0.15
    is_flagged = np.array(["ambiguous" in report.flags for report in reports])
    assert np.count_nonzero(is_far & ~is_flagged) <= 1
    assert is_flagged.mean() < 0.1


@pytest.mark.parametrize("channels", [4, 5])
@pytest.mark.parametrize("turn", [1j, -1])
def test_a_channel_that_is_a_quarter_or_a_half_turn_off_gives_one_target_or_a_flag(channels, turn):
    rng, array = np.random.default_rng(2), subbeam.Array(np.arange(channels) / 2)
    for channel in range(channels):
        responses = array.steering(np.linspace(-0.7, 0.7, 200)) * np.where(np.arange(channels) == channel, turn, 1)
        reports = subbeam.resolve(dwells(rng, responses, 20), array)
        assert np.mean([report.count != 1 and not report.flags for report in reports]) <= 0.05


def test_a_true_pair_with_one_waveform_is_not_taken_for_such_a_channel():
    rng, array = np.random.default_rng(3), subbeam.Array(np.arange(5) / 2)
    first, second = (array.steering(rng.uniform(*span, 400)) for span in ((-0.8, -0.1), (0.1, 0.8)))
    reports = subbeam.resolve(dwells(rng, first + second * np.exp(2j * np.pi * rng.random((400, 1))), 20), array)
    assert np.mean([report.count == 2 and not report.flags for report in reports]) > 0.9


@pytest.mark.parametrize("array", [ring(0.35), subbeam.Array.named("elan-8l"), subbeam.Array.named("elan-21l")])
@pytest.mark.parametrize(("length", "snr_db"), [(20, 10), (5, 25)])
def test_a_short_burst_from_one_direction_is_a_source(array, length, snr_db):
    rng, is_on = np.random.default_rng(4), (np.arange(60_000) - 300) % 1000 < length
    wave = 10 ** (snr_db / 20) * is_on * np.exp(0.3j * np.arange(60_000))
    samples = wave[:, None] * array.steering(0.6, 0.8 * (not array.is_line)) + noise(rng, 60_000, array.channels)
    reports = subbeam.resolve(samples, array, dwell=1000)
    assert np.mean([any(abs(each.u - 0.6) < 0.1 for each in report.targets) for report in reports]) >= 0.9


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_a_tidied_covariance_gets_a_note(snr_db):
    rng, array = np.random.default_rng(5), subbeam.Array.named("elan-8l")
    samples = 10 ** (snr_db / 20) * noise(rng, 200, 1) * array.steering(0.2) + noise(rng, 200, 8)
    plain = samples.T @ samples.conj() / 200
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        subbeam.resolve_covariance(plain, 200, array)
    with pytest.warns(UserWarning, match="Toeplitz"), suppress(ValueError):  # it may have a negative eigenvalue too
        subbeam.resolve_covariance(toeplitz([plain.diagonal(-lag).mean() for lag in range(8)]), 200, array)
    with pytest.warns(UserWarning, match="noise was taken off"):
        subbeam.resolve_covariance(plain - np.linalg.eigvalsh(plain)[0] * np.eye(8), 200, array)
