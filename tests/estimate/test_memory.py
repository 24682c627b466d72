import numpy as np
import plain
import pytest
from trials import directions, margin, snapshots

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.stages.chain import Chain

LINE = subbeam.Array.named("elan-21l")


def counts(offsets_bw, cells, pulses, memory):
    rng = np.random.default_rng(0)
    samples = snapshots(rng, LINE, directions(rng, LINE, cells, offsets_bw), -6, pulses)
    return subbeam.resolve(samples, LINE, memory=memory).columns["count"].reshape(-1, cells)


@pytest.mark.slow
def test_a_faint_close_pair_separates_as_evidence_builds_up():
    found = counts([0, 0.25], 500, 600, memory=500)
    assert np.mean(found[0] == 2) < 0.4
    assert np.mean(found[24:] == 2, axis=1).min() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("memory", [60, 500])
def test_one_steady_target_is_seldom_split(memory):
    assert np.mean(counts([0], 400, 1500, memory)[[10, 40, 74]] > 1) <= 0.05 + margin(0.05, 800)


def test_the_kernel_fits_the_weighted_pulses():
    rng = np.random.default_rng(1)
    samples = snapshots(rng, LINE, directions(rng, LINE, 1, [0, 0.7]), 20, 120) * np.float32(1e-15)
    last = subbeam.resolve(samples, LINE, memory=50, alpha=1e-4)[-1]
    weights = np.zeros(0)
    for _ in range(6):
        weights = np.append(weights * min(1, 30 / max(weights.sum(), 1)), np.ones(20))
    weighted = samples[:, 0].astype(complex) * 1e15 * np.sqrt(weights)[:, None]
    found = np.array([[target.u] for target in last.targets])
    assert found == pytest.approx(plain.best_fit(LINE, weighted, found), abs=0.1 * last.targets[0].sigma_u)
    assert last.noise_power * 1e30 == pytest.approx(plain.left(LINE, weighted, found) / 19 / weights.sum(), rel=0.03)
    bound = plain.fixed_amplitude_bound(LINE, weighted, found) * np.sum(weights**2) / weights.sum()
    assert last.targets[0].sigma_u == pytest.approx(np.sqrt(bound[0, 0]), rel=0.06)


def test_a_new_stream_or_a_long_gap_starts_afresh():
    rng, pipeline = np.random.default_rng(2), Chain(LINE, Settings(memory=100, alpha=1e-4))

    def seen(u, **about):
        samples = snapshots(rng, LINE, np.array([[[u, 0.0]]]), 10)
        tables = pipeline.process(PulseBlock(samples=np.ascontiguousarray(samples), **about))
        return [round(target.u, 1) for target in tables[-1][-1].targets]

    assert seen(0.2, stream="a") == [0.2]
    assert seen(0.5, stream="a", first_pulse=20) == [0.2, 0.5]
    assert seen(-0.3, stream="a", first_pulse=4000) == [-0.3]
    assert seen(0.7, stream="b") == [0.7]
