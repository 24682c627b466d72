from dataclasses import replace

import numpy as np
import plain
import pytest
from trials import directions, gaussian, margin, score, snapshots, trial

import subbeam
from subbeam import Array

LINE = Array.named("elan-21l")
UNEVEN = replace(Array(np.sort(np.random.default_rng(0).uniform(0, 4, 12))), gains=np.linspace(0.7, 1.3, 12) * 1j)


@pytest.mark.slow
@pytest.mark.parametrize("pulses", [1, 5, 20, 100])
@pytest.mark.parametrize("targets", [1, 2, 3])
@pytest.mark.parametrize(
    "array", [LINE, UNEVEN, Array.named("elan-25"), Array.named("elra")], ids=lambda array: array.name
)
def test_the_kernel_finds_the_maximum_likelihood_fit(array, targets, pulses):
    rng, axes = np.random.default_rng(targets), 2 - array.is_line
    truth = directions(rng, array, 3, 0.9 * np.arange(targets), spread=0.01)
    samples = snapshots(rng, array, truth, 40, pulses, phase=1.5 if pulses == 1 else None)
    orders = plain.orders(samples, array).orders
    for cell, dwell in enumerate(samples.swapaxes(0, 1).astype(complex)):
        found = orders.unknowns[cell, targets - 1, :targets, :axes]
        # The reference starts at the truth. The kernel's answer only puts its targets in the same order.
        order = np.linalg.norm(found[:, None] - truth[cell, :, :axes], axis=2).argmin(axis=1)
        assert sorted(order) == list(range(targets))
        best, energy = plain.best_fit(array, dwell, truth[cell, order, :axes]), np.sum(np.abs(dwell) ** 2)
        bound = plain.fixed_amplitude_bound(array, dwell, best)
        assert np.all(np.abs(found - best).ravel() < 0.2 * np.sqrt(np.diag(bound)))
        assert orders.left[cell, targets] * energy == pytest.approx(plain.left(array, dwell, best), abs=0.1)
        covariance = orders.covariance[cell, targets - 1, : targets * axes, : targets * axes] / energy
        np.testing.assert_allclose(covariance, bound, rtol=0.05, atol=0.05 * np.diag(bound).min())
        powers = np.sum(np.abs(np.linalg.pinv(plain.responses(array, best)) @ dwell.T) ** 2, axis=1)
        assert orders.powers[cell, targets - 1, :targets] * energy == pytest.approx(powers, rel=0.02)


def test_the_part_that_follows_the_waveform_is_the_mismatch():
    rng = np.random.default_rng(1)
    samples = snapshots(rng, LINE, directions(rng, LINE, 8, [0]), 40, errors_db=-20, noise=0)
    fits = plain.stages(samples, LINE)[1].fits
    assert fits.noise.max() < 1e-12
    assert np.all(fits.mismatch * 20 >= fits.left * (1 - 1e-3))
    assert np.median(fits.mismatch * 20 / fits.left) < 2


def test_a_row_does_not_depend_on_its_neighbours_or_on_threads():
    rng = np.random.default_rng(2)
    samples = np.concatenate(
        [snapshots(rng, LINE, directions(rng, LINE, 40, 0.6 * np.arange(n)), 5) for n in (1, 2, 3)], 1
    )
    order = rng.permutation(120)

    def results(reports):
        return [(report.targets, report.statistics, report.noise_power) for report in reports]

    straight = results(subbeam.resolve(samples, LINE, tracks=False))
    assert results(subbeam.resolve(samples[:, order], LINE, tracks=False, threads=3)) == [straight[i] for i in order]


def test_the_error_stays_at_the_bound_on_long_dwells():
    result = trial("elan-7l", [0, 0.5], 0, trials=60, pulses=5000)
    assert abs(np.mean(result.errors[:, 1] - result.errors[:, 0])) < 0.5 * np.median(result.sigmas)
    assert result.within_two_sigma > 0.954 - margin(0.954, result.errors.size)


def test_coherent_integration_finds_a_steady_pair_at_any_doppler():
    rng = np.random.default_rng(3)
    truth = directions(rng, LINE, 2000, [0, 0.5])
    turning = np.exp(1j * np.arange(20)[:, None, None] * rng.uniform(-np.pi, np.pi, (2000, 1)))
    samples = snapshots(rng, LINE, truth, 3, phase=0.0) * turning
    samples[7], accurate = np.nan, replace(LINE, accuracy_db=-35)
    plainly, in_phase = (subbeam.resolve(samples, accurate, coherent=coherent) for coherent in (False, True))
    assert score(plainly, truth, LINE).right < 0.55
    assert score(in_phase, truth, LINE).right > 0.85
    assert np.median(in_phase.columns["noise_power"]) == pytest.approx(1, abs=0.02)


def test_coherent_integration_keeps_both_error_rates_and_the_snr():
    rng = np.random.default_rng(4)
    reports = subbeam.resolve(
        snapshots(rng, LINE, directions(rng, LINE, 2000, [0]), 10, phase=0.0), LINE, coherent=True
    )
    assert np.mean(reports.columns["count"] > 1) < 0.05 + margin(0.05, 2000)
    assert np.median(reports.target_columns["snr_db"]) == pytest.approx(10, abs=0.2)
    alarms = subbeam.resolve(gaussian(rng, 20, 10_000, 21), LINE, coherent=True, false_alarm=0.01).columns["count"]
    assert np.mean(alarms > 0) < 0.01 + margin(0.01, 10_000)


@pytest.mark.parametrize("elements", [5, 8, 16])
def test_a_pair_in_equal_phase_is_found_on_a_circle(elements):
    angles_rad = 2 * np.pi * np.arange(elements) / elements
    circle = Array(0.07 * elements * np.column_stack([np.cos(angles_rad), np.sin(angles_rad)]))
    result = trial(circle, [0, 0.5], 50, trials=300, phase=0.0, spread=0.1)
    assert result.right > 0.9
    assert result.error_bw < 0.03
