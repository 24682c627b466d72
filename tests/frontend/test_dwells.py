from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from subbeam.core.blocks import PulseBlock
from subbeam.core.flags import Flag
from subbeam.frontend.dwells import DwellCutter


def numbered(start, stop, **more):
    """A block in which each sample holds its pulse's number."""
    samples = np.arange(start, stop, dtype=np.complex64).reshape(-1, 1, 1)
    return PulseBlock(samples=samples, first_pulse=start, **more)


def cut(blocks, dwell):
    """Each dwell as its pulses, its time and its flags."""
    cutter = DwellCutter(dwell, Counter())
    return [
        (samples.real.ravel().astype(int).tolist(), int(time_ns), int(flags))
        for block in blocks
        for batch in cutter.push(block)
        for samples, time_ns, flags in zip(batch.samples, batch.dwells.time_ns, batch.dwells.flags, strict=True)
    ]


@pytest.mark.parametrize("seed", range(30))
def test_dwells_lie_on_one_grid_whatever_the_blocks_and_gaps(seed):
    rng = np.random.default_rng(seed)
    dwell, edges = int(rng.integers(1, 12)), np.cumsum(rng.integers(1, 25, 20)).tolist()
    spans = [span for span in zip(edges, edges[1:], strict=False) if span[0] == edges[0] or rng.random() > 0.2]  # noqa: RUF007
    blocks = [numbered(*span, time_ns=1000 * span[0], pulse_rate_hz=1e6, end=span == spans[-1]) for span in spans]
    expected = {}
    for pulse in (pulse for span in spans for pulse in range(*span)):
        expected.setdefault((pulse - edges[0]) // dwell, []).append(pulse)
    dwells = cut(blocks, dwell)
    assert [pulses for pulses, _, _ in dwells] == list(expected.values())
    assert all(time_ns == 1000 * pulses[0] for pulses, time_ns, _ in dwells)
    assert all(flags & Flag.GAP for pulses, _, flags in dwells[:-1] if len(pulses) < dwell)


def test_a_new_look_starts_a_new_grid():
    spans = [(7, 20), (20, 40), (40, 60), (60, 85)]
    blocks = [numbered(*span, look=(span[0] / 100, 0.0), end=span[1] == 85) for span in spans]
    assert [(pulses[0], len(pulses)) for pulses, _, _ in cut(blocks, 20)] == [
        (7, 13),
        (20, 20),
        (40, 20),
        (60, 20),
        (80, 5),
    ]


@pytest.mark.parametrize("key", ["frequency_hz", "pulse_rate_hz"])
def test_a_burst_at_another_frequency_or_rate_starts_a_new_grid_and_is_no_gap(key):
    blocks = [numbered(25 * burst, 25 * burst + 25, **{key: 1e3 + 100 * burst}) for burst in range(3)]
    assert [(pulses[0], len(pulses), flags) for pulses, _, flags in cut(blocks, 20)] == [
        *((0, 20, 0), (20, 5, 0), (25, 20, 0), (45, 5, 0), (50, 20, 0))
    ]


@pytest.mark.parametrize("seed", range(10))
def test_each_dwell_has_its_pulses_times_and_the_heading_at_its_middle(seed):
    rng = np.random.default_rng(seed)
    times_ns, edges = np.cumsum(rng.integers(900_000, 1_100_000, 100)), [0, *sorted(set(rng.integers(1, 96, 9))), 96]
    cutter, dwells = DwellCutter(8, Counter()), []
    for start, stop in pairwise(edges):
        own_s = (times_ns[start:stop] - times_ns[start]) / 1e9
        block = numbered(start, stop, time_ns=int(times_ns[start]), pulse_times_s=own_s, heading_deg=float(start))
        dwells += [each.dwells for batch in cutter.push(block) for each in batch.singly()]
    assert len(dwells) == 12
    for index, dwell in enumerate(dwells):
        own_ns = times_ns[8 * index :][:8]
        assert dwell.time_ns[0] == own_ns[0]
        assert dwell.pulse_times_s[0] == pytest.approx((own_ns - own_ns[0]) / 1e9, abs=1e-12)
        assert dwell.heading_deg == dwell.pose_pulse == max(edge for edge in edges if edge <= 8 * index + 4)
