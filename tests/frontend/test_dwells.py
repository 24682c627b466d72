from collections import Counter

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
