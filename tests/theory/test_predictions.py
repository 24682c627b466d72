from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from subbeam import Array, InputError, theory
from subbeam.theory import Case
from subbeam.theory.quadratic import chance_above

RIGHT_COUNTS = {3: (0.405, 0.580, 0.696), 5: (0.537, 0.732, 0.835), 7: (0.657, 0.840, 0.909)}
BOUNDS = {
    0.5: (0.1239, 0.0819, 0.0558, 0.0343, 0.0191, 0.0076),
    0.25: (0.3160, 0.1918, 0.1229, 0.0722, 0.0391, 0.0153),
}
PAIR = Case.row("elan-21l", 0.5, 3)


@pytest.mark.parametrize("snr_db", RIGHT_COUNTS)
def test_the_reference_chances_of_classic(snr_db):
    case = Case.row("elan-21l", 0.55, snr_db)
    found = [theory.right_count(case, method="classic", test_pulses=pulses) for pulses in (1, 2, 3)]
    assert found == pytest.approx(RIGHT_COUNTS[snr_db], abs=0.01)


@pytest.mark.parametrize("separation_bw", BOUNDS)
def test_the_reference_bounds(separation_bw):
    found = [theory.bound_bw(Case.row("elan-21l", separation_bw, db)) for db in (-3, 0, 3, 7, 12, 20)]
    assert found == pytest.approx(BOUNDS[separation_bw], rel=0.01)


@pytest.mark.parametrize("chance", [1e-6, 0.05, 0.5, 0.999])
@pytest.mark.parametrize("shape", [1, 3, 400])
def test_quadratic_forms_match_the_distributions_that_have_names(chance, shape):
    expected = pytest.approx(chance, rel=1e-3)
    assert chance_above(stats.gamma.isf(chance, shape, scale=7), 7, shape) == expected
    assert chance_above(stats.ncx2.isf(chance, 2 * shape, 10) / 2, 1, shape, 5) == expected
    assert chance_above(0, [1 / shape, -stats.f.isf(chance, 2 * shape, 18) / 9], [shape, 9]) == expected


def test_one_target_has_the_closed_form_bound():
    array = Array.named("elan-11l")
    expected = 1 / (2 * 20 * 10 * np.sum((2 * np.pi * array.positions[:, 0]) ** 2))
    assert theory.bound(Case(array, [0.3], 10, model="fixed")).item() == pytest.approx(expected)
    assert theory.bound(Case(array, [0.3], 10)).item() == pytest.approx(expected * (1 + 1 / 110))


def test_the_swerling_bound_inverts_the_whole_fisher_matrix():
    array, directions, powers = Array.named("elan-6"), np.array([[0.1, 0.0], [0.17, 0.09]]), [4.0, 1.0]

    def covariance(x):
        steering = array.steering(*x[:4].reshape(2, 2).T).T
        amplitudes = np.array([[x[4], x[6] + 1j * x[7]], [x[6] - 1j * x[7], x[5]]])
        return steering @ amplitudes @ steering.conj().T + x[8] * np.eye(6)

    x = np.array([*directions.ravel(), *powers, 0, 0, 1])
    slopes = [np.linalg.solve(covariance(x), covariance(x + h) - covariance(x - h)) / 2e-6 for h in 1e-6 * np.eye(9)]
    fisher = 20 * np.einsum("aij,bji->ab", slopes, slopes).real
    case = Case(array, directions, 10 * np.log10(5), relative_db=10 * np.log10(powers))
    assert theory.bound(case) == pytest.approx(np.linalg.inv(fisher)[:4, :4], rel=1e-4, abs=1e-9)


def test_the_curvature_is_that_of_the_energy_left():
    array, truth = Array.named("elan-11l"), np.array([0.0, 0.09])
    snapshot = np.exp(1j * np.radians([0, 50])) @ array.steering(truth)

    def left(directions):
        return np.linalg.lstsq(array.steering(directions).T, snapshot)[1].item()

    case = Case(array, truth, 10 * np.log10(2), model="fixed", phases_deg=[0, 50])
    for step in 1e-4 * np.array([[1, 0], [0, 1], [1, 1], [1, -2]]):
        assert left(truth + step) + left(truth - step) == pytest.approx(step @ theory.curvature(case) @ step, rel=1e-3)


def test_the_tracker_variance_matches_a_plain_stochastic_approximation():
    array, random, runs, steps = Array.named("elan-7l"), np.random.default_rng(1), 2000, 300
    case = Case(array, [0.0], 10, model="fixed")
    gain, u = 2 * theory.best_gain(case), np.zeros(runs)
    for step in range(3, steps + 1):
        snapshots = 10**0.5 + random.standard_normal((runs, 14)).view(complex) / 2**0.5
        turned = array.steering(u).conj() * snapshots
        u -= gain / step * 2 * np.imag(turned.mean(axis=1).conj() * (turned @ (2 * np.pi * array.positions[:, 0])))
    assert steps * u.var() == pytest.approx(theory.tracker_variance(case, gain).item(), rel=4 * np.sqrt(2 / runs))
    assert theory.tracker_variance(case) == pytest.approx(theory.bound(case, 1))
    with pytest.raises(InputError, match="mu must be above"):
        theory.tracker_variance(case, gain / 5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "classic"])
def test_each_inverse_question_just_reaches_its_goal(method):
    snr_db = theory.needed_snr_db(PAIR, right_count=0.8, method=method)
    assert theory.right_count(replace(PAIR, snr_db=snr_db), method=method) == pytest.approx(0.8, abs=0.002)
    apart = theory.needed_separation_bw(PAIR, right_count=0.8, method=method)
    assert theory.right_count(Case.row("elan-21l", apart, 3), method=method) == pytest.approx(0.8, abs=0.002)
    dwell = theory.needed_dwell(PAIR, error_bw=0.03, method=method)
    assert theory.bound_bw(PAIR, dwell) <= 0.03 < theory.bound_bw(PAIR, dwell - 1)


@pytest.mark.parametrize("seed", range(6))
def test_more_power_never_hurts(seed):
    random = np.random.default_rng(seed)
    count, method = 1 + seed % 3, ("newton", "classic")[seed % 2]
    array = Array(random.uniform(-2, 2, (9, 1 + seed // 3)))
    case = Case(array, random.uniform(-0.2, 0.2, (count, 2)), 0, relative_db=random.uniform(-6, 0, count))
    cases = [replace(case, snr_db=db) for db in (-30, 0, 15, 100)]
    chances = [theory.right_count(each, method=method) for each in cases]
    assert np.diff(chances).min() > -1e-6
    assert (chances[0], chances[-1]) == pytest.approx((0, 0.975 if method == "newton" else 0.95), abs=0.01)
    assert np.diff([theory.bound_bw(each) for each in cases]).max() < 0


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: Case("elan-21l", [0.2, 1.2], 0), "directions"),
        (lambda: Case("elan-21l", [[0.2, 0], [0.2, 0.1]], 0), "sees u only"),
        (lambda: Case.row("elan-3l", 0.1, 0, count=3), "from 1 to 2 targets"),
        (lambda: Case.row("elan-21l", 30, 0), "separation_bw"),
        (lambda: replace(PAIR, relative_db=[0]), "relative_db"),
        (lambda: replace(PAIR, snr_db=float("nan")), "snr_db"),
        (lambda: theory.right_count(PAIR, max_targets=1), "max_targets"),
        (lambda: theory.right_count(PAIR, dwel=5), "dwell"),
        (lambda: theory.needed_snr_db(PAIR, right_count=0.99), "Lower alpha"),
    ],
)
def test_a_senseless_question_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask()
