"""`subbeam.resolve` on odd and bad input, and what must not change its answer."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from trials import directions, gaussian, margin, snapshots

import subbeam
from subbeam import Array, InputError
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.stages.chain import Chain

LINE = Array.named("elan-21l")
PAIR = snapshots(np.random.default_rng(0), LINE, np.array([[[0.1, 0], [0.145, 0]]]), 10, 110)[:, 0]
METHODS = [{}, {"coherent": True}, {"memory": 100}, {"method": "classic"}, {"method": "grid", "max_targets": 2}]
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def us(reports):
    return reports.target_columns["u"]


def test_leftover_pulses_make_a_shorter_dwell():
    reports = subbeam.resolve(PAIR, LINE)
    assert [(report.first_pulse, report.pulses) for report in reports][-2:] == [(80, 20), (100, 10)]
    assert len(subbeam.resolve(PAIR[:0], LINE)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-30, 1e-12, 1e12, 1e30, 1j])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_scaling_changes_no_direction(factor, method):
    plain, scaled = (subbeam.resolve(samples, LINE, **method) for samples in (PAIR, PAIR.astype(complex) * factor))
    assert us(scaled) == pytest.approx(us(plain), abs=1e-5)
    assert scaled[0].noise_power == pytest.approx(plain[0].noise_power * abs(factor) ** 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, -np.inf)])
def test_a_bad_sample_costs_only_its_own_pulse(bad):
    spoilt = PAIR[:20].copy()
    spoilt[5, 3] = bad
    (report,), (expected,) = subbeam.resolve(spoilt, LINE), subbeam.resolve(np.delete(PAIR[:20], 5, axis=0), LINE)
    assert (report.flags, report.bad_pulses, report.pulses) == (["bad_samples"], 1, 20)
    assert [target.u for target in report.targets] == pytest.approx([target.u for target in expected.targets], abs=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("value", [0, np.nan])
def test_nothing_gives_no_target(value, method):
    assert [report.count for report in subbeam.resolve(np.full((30, 21), value, complex), LINE, **method)] == [0, 0]


@pytest.mark.parametrize("name", ["elan-8l", "elan-21l", "elan-25", "elra"])
@pytest.mark.parametrize("offsets_bw", [[0], [0, 0.1], [0, 0.5], [0, 0.5, 1], [0, 0.6, 1.2, 1.8]], ids=str)
@pytest.mark.parametrize(("pulses", "phase"), [(20, None), (20, 1.0), (1, 1.0)])
@pytest.mark.filterwarnings("error")
def test_noise_free_input_gives_the_right_answer(name, offsets_bw, pulses, phase):
    array, rng = Array.named(name), np.random.default_rng(1)
    truth = directions(rng, array, 20, offsets_bw, spread=2 * array.beamwidth if array.channels > 8 else 0.1)
    reports = subbeam.resolve(snapshots(rng, array, truth, 0, pulses, phase=phase, noise=0), array)
    assert reports.columns["count"].tolist() == [len(offsets_bw)] * 20
    assert us(reports) == pytest.approx(np.sort(truth[..., 0]).ravel(), abs=2e-3 * array.beamwidth)


@pytest.mark.parametrize(
    ("samples", "arguments", "words"),
    [
        (PAIR[:, :20], {}, "20 channels"),
        (PAIR.real, {}, "real-valued"),
        (PAIR[:30].T, {}, "transpose"),
        (PAIR, {"dwel": 3}, "Did you mean 'dwell'"),
        (PAIR, {"dwell": 0}, "dwell must be"),
        (PAIR, {"look": 30}, "not degrees"),
        (PAIR, {"method": "classic", "dwell": 6}, "dwell to 7"),
        (PAIR, {"gain": 1}, "no effect"),
        (PAIR, {"memory": 5}, "counts pulses"),
        (PAIR, {"interference": PAIR[:, :4]}, "4 channels"),
        (PAIR, {"interference_cells": [3]}, "cell 3"),
        (PAIR, {"method": "grid", "grid_step_bw": 0.005}, "too many subsets"),
    ],
)
def test_bad_input_names_its_cause(samples, arguments, words):
    with pytest.raises(InputError, match=words):
        subbeam.resolve(samples, LINE, **arguments)


@quick
@given(st.lists(st.integers(0, 110), max_size=6), st.sampled_from(METHODS))
def test_the_reports_do_not_depend_on_how_the_pulses_are_cut(cuts, method):
    pipeline, edges = Chain(LINE, Settings(**method)), [0, *sorted(cuts), 110]
    blocks = [
        PulseBlock(samples=PAIR[start:stop, None].copy(), first_pulse=start, end=index == len(cuts))
        for index, (start, stop) in enumerate(zip(edges, edges[1:], strict=False))  # noqa: RUF007
    ]
    assert [report for table in pipeline.run(blocks) for report in table] == list(subbeam.resolve(PAIR, LINE, **method))


@pytest.mark.slow
@quick
@given(st.integers(0, 2**32), st.integers(3, 12), st.booleans(), st.integers(1, 30), st.sampled_from(METHODS))
def test_any_array_and_any_samples_give_sound_reports(seed, channels, planar, pulses, method):
    rng = np.random.default_rng(seed)
    array = Array(rng.uniform(0, rng.uniform(0.3, 5), (channels, 1 + planar)))
    rank = rng.integers(1, channels + 1)
    samples = gaussian(rng, pulses, 4, rank) @ gaussian(rng, rank, channels) * 10 ** rng.uniform(-10, 10, (4, 1))
    samples[rng.random(samples.shape) < 0.01] = rng.choice([np.nan, 0, 1e38])
    for report in subbeam.resolve(samples, array, **method):
        json.dumps(report.to_dict(), allow_nan=False)
        assert report.count == len(report.targets) < channels
        assert [target.u for target in report.targets] == sorted(target.u for target in report.targets)
        assert report.noise_power >= 0
        assert report.misfit_db <= 1e-9
        for target in report.targets:
            assert np.hypot(target.u, target.v or 0) <= 1 + 1e-12
            assert target.sigma_u > 0
            assert np.isfinite([target.snr_db, target.azimuth_deg]).all()


@quick
@given(st.permutations(range(21)), st.floats(-50, 50))
def test_neither_the_channel_order_nor_the_origin_matters(order, shift):
    moved = Array(LINE.positions[list(order), 0] + shift)
    assert us(subbeam.resolve(PAIR[:, list(order)], moved)) == pytest.approx(us(subbeam.resolve(PAIR, LINE)), abs=1e-5)


def test_the_other_sign_convention_mirrors_the_answer():
    assert -us(subbeam.resolve(PAIR[:20], replace(LINE, phase_sign=1)))[::-1] == pytest.approx(
        us(subbeam.resolve(PAIR[:20], LINE)), abs=1e-5
    )


@pytest.mark.parametrize("channels", [6, 8, 9, 21])
def test_rounding_a_noise_free_snapshot_adds_few_targets(channels):
    array = Array.named(f"elan-{channels}l")
    counts = subbeam.resolve(np.round(300 * array.steering(np.linspace(-0.9, 0.9, 400)))[None], array).columns["count"]
    assert np.mean(counts > 1) < 0.05 + margin(0.05, 400)
