import numpy as np
import pytest
import scipy.io
from made_up_files import PAIR_U, command, pair, printed_reports

import subbeam
from subbeam.arrays.covariance import as_factors


def covariance_of(samples):
    samples = samples.astype(complex)
    return samples.T @ samples.conj() / len(samples)


@pytest.mark.parametrize("pulses", [1, 3, 8, 200])
def test_the_snapshots_have_the_covariance(pulses):
    covariances = np.array([[covariance_of(pair(pulses, seed=cell + 3 * at)) for cell in range(3)] for at in range(2)])
    samples = as_factors(covariances, pulses)
    np.testing.assert_allclose(covariance_of(samples[pulses:, 2]), covariances[1, 2], atol=1e-3)


def test_a_covariance_gives_what_its_snapshots_give():
    samples = pair(200)
    (direct,) = subbeam.resolve(samples, "elan-8l", dwell=200)
    (kept,) = subbeam.resolve_covariance(covariance_of(samples), 200, "elan-8l")
    assert (kept.count, kept.pulses, kept.flags) == (2, 200, [])
    for one, other in zip(direct.targets, kept.targets, strict=True):
        assert other.u == pytest.approx(one.u, abs=0.1 * one.sigma_u)
        assert other.sigma_u == pytest.approx(one.sigma_u, rel=0.25)


def test_a_stack_gives_a_report_each_and_a_nan_is_flagged():
    stack = np.array([covariance_of(pair(50, seed=seed)) for seed in range(3)])
    stack[1, 2, 2] = np.nan
    reports = subbeam.resolve_covariance(stack, 50, "elan-8l", max_targets=2)
    assert [(report.first_pulse, report.count) for report in reports] == [(0, 2), (50, 0), (100, 2)]
    assert "bad_samples" in reports[1].flags


def test_stored_covariances(tmp_path):
    stack = np.array([covariance_of(pair(100, seed=seed)) for seed in range(3)])
    np.save(tmp_path / "one.npy", stack[0])
    np.savez(tmp_path / "stack.npz", R=stack, pulse_rate_hz=1e3)
    scipy.io.savemat(tmp_path / "stack.mat", {"R": stack.transpose(1, 2, 0)})
    for name, count in [("one.npy", 1), ("stack.npz", 3), ("stack.mat", 3)]:
        assert "--covariance" in command("resolve", tmp_path / name, "--array=elan-8l").stderr
        records = printed_reports(tmp_path / name, "--array=elan-8l", "--covariance=100", "--max-targets=2")
        found = [[target["u"] for target in record["targets"]] for record in records]
        np.testing.assert_allclose(found, [PAIR_U] * count, atol=0.005)


@pytest.mark.parametrize(
    ("matrix", "pulses", "settings", "cause"),
    [
        (pair(8), 8, {}, "conjugate transpose"),
        (pair(9), 9, {}, "channels, channels"),
        (np.eye(7), 9, {}, "7 channels"),
        (-np.eye(8), 9, {}, "negative"),
        (np.eye(8), 5, {}, "rank"),
        (np.eye(8), 0, {}, "pulses"),
        (np.eye(8), 9, {"coherent": True}, "has lost them"),
        (np.eye(8), 9, {"dwell": 3}, "one dwell"),
    ],
)
def test_refusals(matrix, pulses, settings, cause):
    with pytest.raises(subbeam.InputError, match=cause):
        subbeam.resolve_covariance(matrix, pulses, "elan-8l", **settings)


def test_what_would_come_out_mirrored_is_refused(tmp_path):
    covariance, real = covariance_of(pair()), pair().real.astype(np.complex64)
    for resolve in (lambda samples: subbeam.resolve(samples, "elan-8l"), subbeam.Resolver("elan-8l").push):
        for samples, cause in [(covariance, "resolve_cov"), ([covariance] * 3, "resolve_cov"), (real, "imaginary")]:
            with pytest.raises(subbeam.InputError, match=cause):
                resolve(samples)
    np.save(tmp_path / "real.npy", np.concatenate([np.zeros((5000, 8), np.complex64), np.tile(real, (100, 1))]))
    assert "imaginary parts are all zero" in command("resolve", tmp_path / "real.npy", "--array=elan-8l").stderr
    assert [subbeam.resolve(np.full((8, 8), level, complex), "elan-8l")[0].count for level in (0, 1)] == [0, 1]
