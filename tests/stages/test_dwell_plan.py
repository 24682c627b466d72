import numpy as np
import pytest
from receiver_cases import ARRAYS
from trials import directions, gaussian, snapshots

import subbeam
from subbeam.frontend import noise
from subbeam.stages.dwell_plan import DwellPlan


def eventful_dwells(rng, array, count):
    """Mostly a pair, with every kind of dwell among them that a plan has to hand back."""
    truth = directions(rng, array, 1, [0, 0.5]).repeat(count, axis=0)
    dwells = snapshots(rng, array, truth, 10).transpose(1, 0, 2).copy()
    for dwell, kind in zip(dwells[20:], rng.integers(16, size=count), strict=False):
        if kind == 0:
            dwell[:] = gaussian(rng, *dwell.shape)
        elif kind == 1:
            dwell[3, 2] = np.nan
        elif kind == 2:
            dwell[5] += 40 * gaussian(rng, array.channels)
        elif kind == 3:
            dwell[:, 1] = 0
        elif kind == 4:
            dwell[rng.integers(8) :][:12] = 0
        elif kind == 5:
            dwell += 5 * gaussian(rng, 20, 3) @ array.steering(rng.uniform(-0.9, 0.9, 3))
        elif kind == 6:
            dwell[:] = 0
    return dwells


@pytest.mark.filterwarnings("ignore:Some pulses", "ignore:The ")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in ARRAYS),
        ("elan-21l", {"noise_power": 1.0, "tracks": False}),
        ("elan-21l", {"range_m": [900.0], "pulse_rate_hz": 1000.0}),
        ("elan-8l", {"max_targets": 2, "look": 0.1, "search_radius": 0.6}),
    ],
    ids=str,
)
def test_one_dwell_at_a_time_gives_the_reports_of_one_block(name, settings, monkeypatch):
    array, rng, runs, run = ARRAYS[name], np.random.default_rng(0), [], DwellPlan.run
    monkeypatch.setattr(noise, "_ROWS_APART", 100)
    monkeypatch.setattr(DwellPlan, "run", lambda plan, pulse: runs.append(run(plan, pulse)) or runs[-1])
    dwells, resolver, tables = eventful_dwells(rng, array, 240), subbeam.Resolver(array, **settings), []
    for number, dwell in enumerate(dwells):
        pieces = (dwell[:7], dwell[7:]) if number % 37 == 36 else (dwell.astype(complex) if number % 2 else dwell,)
        tables += [resolver.push(piece) for piece in pieces]
    whole = subbeam.resolve(dwells.reshape(-1, array.channels), array, **settings)
    assert [report for table in tables for report in table] == list(whole)
    assert sum(table is not None for table in runs) > 40
    assert any(table is None for table in runs)
