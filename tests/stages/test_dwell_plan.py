import numpy as np
import pytest
from receiver_cases import ARRAYS
from trials import directions, gaussian, snapshots

import subbeam
from subbeam.core.beams import Response
from subbeam.core.blocks import PulseBlock
from subbeam.core.echoes import ReceiverModel
from subbeam.core.settings import Settings
from subbeam.frontend import noise
from subbeam.stages.chain import Chain
from subbeam.stages.dwell_plan import BeamPlan, FitPlan, Planned, PlannedBeamformer, ReportPlan
from subbeam.stream.links.relay import _CLASSES
from subbeam.stream.wire import codec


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


def watched(monkeypatch):
    """For each kind of plan, whether each of its runs gave a result."""
    runs = {kind: [] for kind in (BeamPlan, FitPlan, ReportPlan)}
    for kind, results in runs.items():

        def noted(*arguments, run=kind.run, results=results):
            results.append((result := run(*arguments)) is not None)
            return result

        monkeypatch.setattr(kind, "run", noted)
    return runs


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
    array, rng, runs = ARRAYS[name], np.random.default_rng(0), watched(monkeypatch)
    monkeypatch.setattr(noise, "_ROWS_APART", 100)
    dwells, resolver, tables = eventful_dwells(rng, array, 240), subbeam.Resolver(array, **settings), []
    for number, dwell in enumerate(dwells):
        pieces = (dwell[:7], dwell[7:]) if number % 37 == 36 else (dwell.astype(complex) if number % 2 else dwell,)
        tables += [resolver.push(piece) for piece in pieces]
    whole = subbeam.resolve(dwells.reshape(-1, array.channels), array, **settings)
    assert [report for table in tables for report in table] == list(whole)
    assert sum(runs[ReportPlan]) > 40
    assert not all(runs[BeamPlan])


def link():
    once = Response, ReceiverModel
    writer, reader = codec.Writer(b"", once), codec.Reader(_CLASSES, b"", once, refills=True)
    return lambda block: reader.decode(writer.encode(block))[0]


def eventful_blocks(rng, dwells):
    """Mostly one dwell each. Some are lost, cut, joined or flagged, and the look, the range and the stream change."""
    pulses, start, about = dwells.reshape(-1, 1, dwells.shape[-1]).astype(np.complex64), 0, {"pulse_rate_hz": 1e3}
    while start < len(pulses):
        kind = rng.integers(60)
        about |= {
            0: {"look": (0.01 * rng.integers(2), 0.0)},
            1: {"stream": str(rng.integers(2))},
            2: {"cell_labels": {"range_m": rng.uniform(10, 1000, 1)}},
        }.get(kind, {})
        stop = start + {3: 40, 4: 7}.get(kind, 20) if start % 20 == 0 else start + -start % 20
        if kind not in (5, 6):
            time_ns = None if kind == 7 else 10**18 + 10**6 * start
            yield PulseBlock(
                samples=pulses[start:stop], first_pulse=start, time_ns=time_ns, flags=int(kind == 8), **about
            )
        start = stop


@pytest.mark.parametrize("name", ["elan-21l", "elan-25"])
@pytest.mark.parametrize("settings", [{}, {"noise_power": 1.0}, {"self_calibrate": True}], ids=str)
def test_stages_that_plan_behind_their_links_give_the_reports_and_counters_of_plain_ones(name, settings, monkeypatch):
    array, rng, runs = ARRAYS[name], np.random.default_rng(1), watched(monkeypatch)
    monkeypatch.setattr(noise, "_ROWS_APART", 200)
    plain, own, to_tracker, to_tester = *(Chain(array, Settings(**settings)) for _ in range(2)), link(), link()
    beamformer = PlannedBeamformer(own.beamformer, 1 << 14)
    tracker, tester = Planned(own.tracker, FitPlan), Planned(own.tester, ReportPlan)
    tables, expected = [], []
    for block in eventful_blocks(rng, eventful_dwells(rng, array, 600)):
        expected += plain.process(block)
        for beams in beamformer.process(block):
            for fits in tracker.process(to_tracker(beams)):
                tables += tester.process(to_tester(fits))
    assert [list(table) for table in tables] == [list(table) for table in expected]
    for stage in ("beamformer", "tracker", "tester"):
        assert getattr(own, stage).counters == getattr(plain, stage).counters
    assert "self_calibrate" in settings or min(sum(each) for each in runs.values()) > 50


@pytest.mark.filterwarnings("ignore:Some pulses", "ignore:The ")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in ARRAYS),
        ("elan-21l", {"noise_power": 1.0, "tracks": False}),
        ("elan-8l", {"max_targets": 2, "look": 0.1, "search_radius": 0.6}),
    ],
    ids=str,
)
def test_calls_of_resolve_on_one_dwell_share_plans_and_nothing_else(name, settings, monkeypatch):
    array = ARRAYS[name]
    dwells = eventful_dwells(np.random.default_rng(5), array, 120)
    expected = [subbeam.resolve(list(dwell), array, **settings) for dwell in dwells]  # a list takes the full path
    runs = watched(monkeypatch)
    found = [subbeam.resolve(dwell, array, **settings) for dwell in dwells]
    assert [(table.end, table.records()) for table in found] == [(table.end, table.records()) for table in expected]
    assert [set(table.target_columns) for table in found] == [set(table.target_columns) for table in expected]
    assert sum(runs[ReportPlan]) > 10
