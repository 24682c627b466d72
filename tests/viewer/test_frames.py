import json
import math
from dataclasses import replace

import numpy as np
import pytest
from made_up_feed import RECEIVER, MadeUpFeed, circling, echo, entry, flights, record, status, tracked
from made_up_reports import DWELL, made_up
from made_up_ring import RING

from subbeam import Array
from subbeam.cli.status_text import described
from subbeam.scenes.paths import true_paths
from subbeam.scenes.scene_file import load_scene, shipped_names
from subbeam.scenes.simulator import Simulator
from subbeam.scenes.true_directions import truth_of_columns, truth_of_paths
from subbeam.scenes.truth import truth_columns
from subbeam.stream.access import Access
from subbeam.viewer import history, live, pictures, trails
from subbeam.viewer.frame import MOST_TIMELINE_DWELLS, Choice, Scenery
from subbeam.viewer.health import feed_state
from subbeam.viewer.receiver import receiver_findings


def filled(records, **known):
    scenery = Scenery(**known)
    for each in records:
        scenery.history.add(each)
    return scenery


@pytest.mark.parametrize("name", ["elan-21l", "elan-25"])
def test_the_ordinary_beam_is_that_of_the_steering_model(name):
    array = Array.named(name)
    (point,) = filled(made_up([[(0.2, 0.1)]])[0].records()).history.latest(0, 0).points
    u, v = np.linspace(-0.5, 0.5, 9), np.linspace(-0.2, 0.2, 5)
    beams = array.steering(u, v[:, None]).conj() @ array.steering(0.2, 0.1) / array.channels
    expected = 10**0.7 * abs(beams) ** 2 + 1 / array.channels
    assert pictures.beam_power(pictures.Geometry.of(array), [point], u, v) == pytest.approx(expected)


@pytest.mark.parametrize("name", shipped_names())
def test_both_forms_of_truth_agree_with_the_simulator(name):
    scene = load_scene(name)
    simulator = Simulator(scene, Array.named(scene.array))
    for truth in (truth_of_paths(true_paths(simulator)), truth_of_columns(truth_columns(simulator, 14_000))):
        for pulse, cell in [(0, 0), (2500.5, 0), (13_000, 0), (10, 1)]:
            expected = [(target.u, target.v or 0.0) for target in simulator.truth(pulse, cell)]
            assert np.array(sorted(truth(pulse, cell))) == pytest.approx(np.array(sorted(expected)))


@pytest.mark.parametrize("columns", [{}, {"u": np.array(["a"])}, {"u": np.zeros(2), "v": np.zeros(3)}])
def test_truth_that_makes_no_sense_is_left_out(columns):
    assert truth_of_columns(columns) is None


@pytest.mark.slow
def test_a_long_stream_is_thinned_but_keeps_its_start_and_its_latest_dwells(monkeypatch):
    monkeypatch.setattr(history, "MOST_KEPT", 2000)
    scenery = filled(made_up([[0.1]] * 20_000)[0].records())
    assert sum(map(len, scenery.history.cells[0])) <= 2000
    pulses = [row[0] for row in scenery.frame(Choice())["timeline"]["rows"]]
    assert (pulses[0], pulses[-1]) == (0, 19_999 * DWELL)
    assert 100 < len(pulses) <= MOST_TIMELINE_DWELLS + 1
    assert len(scenery.frame(Choice(span_dwells=100))["timeline"]["rows"]) == 101


def test_a_window_is_an_even_sample_of_what_is_kept(monkeypatch):
    monkeypatch.setattr(history, "MOST_KEPT", 600)
    kept, rng = filled(made_up([[0.1]] * 9000)[0].records()).history, np.random.default_rng(0)
    serials = sorted({shown.serial for shelf in kept.cells[0] for shown in shelf})
    for start, stop in np.sort(9000 - rng.integers(10 ** rng.integers(1, 5, (200, 1)), size=(200, 2))):
        inside = [serial for serial in serials if start <= serial <= stop]
        step = 2 ** math.ceil(math.log2((np.ptp(inside) + 1) / 30)) if len(inside) > 30 else 1
        window = kept.window(0, start * DWELL, stop * DWELL, 30)
        assert [each.serial for each in window] == [each for each in inside if not each % step or each == inside[-1]]


def test_the_page_follows_a_track_rather_than_a_false_alarm():
    frame = filled(tracked([[], [], [0.2]] * 9 + [[0.0, 0.5], [], [0.2]], cells=range(3)).published().records()).frame
    assert frame(Choice())["cell"] == 2
    assert len(frame(Choice())["map"]) == 3


@pytest.mark.parametrize("value", [None, "x", [], {}, math.nan, math.inf, -1, 0, 1e29, 2**64 - 1, True, b"x"])
@pytest.mark.parametrize("kind", ["planar", "placed", "level"])
def test_no_value_in_a_report_can_break_a_frame(kind, value):
    made = {
        "planar": tracked([[(0.1, 0.1)]] * 4, "elan-25").records(),
        "placed": flights(4),
        "level": circling([9] * 4),
    }
    good = list(made[kind])
    spoilt = [{**good[3], key: value} for key in good[3]]
    spoilt += [{**good[3], "targets": [{**good[3]["targets"][0], key: value}]} for key in good[3]["targets"][0]]
    for each in spoilt:
        scenery = filled([*good[:3], each], geometry=pictures.Geometry.of(Array.named("elan-25")))
        assert scenery.history.counters.total() == 4
        assert json.dumps(scenery.frame(Choice()), allow_nan=False)


@pytest.mark.parametrize(
    ("told", "heard_s", "progress_s", "dwell_s", "state"),
    [
        ({}, math.inf, math.inf, 0, "waiting"),
        ({"ended": False}, 0.5, math.inf, 0, "waiting"),
        ({"ended": False}, 0.5, 0.5, 0, "live"),
        ({"ended": False}, 0.5, 9, 0, "stale"),
        ({"ended": False}, 0.5, 9, 10, "live"),
        ({"ended": False}, 9, 9, 10, "stale"),
        ({"ended": True}, 99, 99, 0, "ended"),
    ],
)
def test_the_state_of_a_feed(told, heard_s, progress_s, dwell_s, state):
    assert feed_state(told, heard_s, progress_s, dwell_s)[0] == state


def test_reports_that_there_is_no_time_for_are_passed_over_and_counted(monkeypatch):
    monkeypatch.setattr(live, "_READING_SHARE", 1e-15)
    monkeypatch.setattr(live, "_BURST_S", 0.0)
    source = MadeUpFeed()
    feed = live.LiveFeed(source.endpoint, Access(), Scenery())
    source.wait_for_subscriber()
    for sequence, each in enumerate(made_up([[0.1]] * 50)[0].records()):
        source.send("report", [{**each, "sequence": sequence}])
    source.send("status", status(next_sequence=50))
    while not (frame := feed.frame(Choice()))["array"]:
        feed.read(1)
    feed.close()
    source.close()
    assert len(frame["timeline"]["rows"]) == 1
    assert frame["health"]["undrawn"]["passed over"] == 49


def test_the_page_follows_a_formation_from_cell_to_cell():
    scenery = filled(flights(100))
    frame = scenery.frame(Choice())
    assert (frame["track"], frame["cell"], frame["map"]) == (1, (1000 + 5 * 98) // 15, None)
    assert [row[1] for row in frame["timeline"]["rows"]] == [1, 2] * 50
    assert [(each["track"], len(each["trail"]), each["current"]) for each in frame["plan"]["tracks"]] == [
        (track, 50, True) for track in (1, 2, 3)
    ]
    assert frame["plan"]["tracks"][2]["trail"][-1][0] == pytest.approx(-0.5 * (3000 - 4 * 99))
    earlier = scenery.frame(Choice(track=3, pulse=11 * DWELL))
    assert (earlier["report"]["range_m"], len(earlier["plan"]["tracks"][2]["trail"])) == (3000 - 4 * 11, 6)
    scenery.history.pass_time(40)
    assert not any(each["current"] for each in scenery.frame(Choice())["plan"]["tracks"])


def test_of_a_scans_pass_the_strongest_look_is_shown():
    looks = {0: 0.0, 1: 9.0, 2: 0.0, 13: -3.0, 14: 8.0, 15: 1.0}
    made = (record(at * DWELL, 0, [{"x_m": 1, "y_m": 1, "track": 1, "snr_db": snr_db}]) for at, snr_db in looks.items())
    frame = filled(made).frame
    assert frame(Choice())["report"]["first_pulse"] == 14 * DWELL
    assert frame(Choice(pulse=15 * DWELL))["report"]["first_pulse"] == 15 * DWELL


def test_trails_are_bounded_and_keep_their_whole_length(monkeypatch):
    monkeypatch.setattr(trails, "MOST_TRACKS", 5)
    monkeypatch.setattr(trails, "MOST_STEPS", 256)
    place = {"x_m": 1.0, "y_m": 1.0}
    made = (record(dwell * DWELL, 0, [place | {"track": 0}, place | {"track": 1 + dwell}]) for dwell in range(3000))
    kept = dict(filled(made).history.trails.between(0, math.inf))
    dwells = [shown.first_pulse // DWELL for shown, _ in kept[0]]
    assert len(kept) == 5
    assert (dwells[0], dwells[-1]) == (0, 2999)
    assert len(dwells) <= 256
    assert 0 < min(np.diff(dwells)) <= max(np.diff(dwells)) < 150


@pytest.mark.parametrize("heading_deg", [None, 70.0])
def test_the_compass_beam_points_at_the_bearing_and_the_time_axis_is_whole_across_north(heading_deg):
    geometry = pictures.Geometry.of(replace(RING, heading_deg=heading_deg))
    frame = filled(circling(range(340, 380), heading_deg or 0), geometry=geometry).frame(Choice())
    assert frame["level"]
    assert np.argmax(frame["report"]["beam"]["power_db"]) == 19
    assert [row[2] for row in frame["timeline"]["rows"]] == pytest.approx(range(-20, 20))


def test_saved_reports_show_by_themselves_whether_the_array_was_level():
    upright = {"u": 0.3, "v": 0.1, "azimuth_deg": 17.5, "bearing_deg": 107.5}
    assert filled(circling([200])).frame(Choice())["level"]
    ahead = {"u": 0.0, "v": 0.5, "azimuth_deg": 0.0, "bearing_deg": 0.0, "elevation_deg": 30.0}
    assert not any(filled([record(0, 0, [each])]).frame(Choice())["level"] for each in (upright, ahead))


def test_what_is_known_of_the_receiver_is_put_in_words():
    text = described({"receiver": RECEIVER})
    for words in ("following", "-38.2 dB", "-20 to +10", "1.5 degrees", "25 %", "highest in channel 2", "impulses: 12"):
        assert words in text
    assert "from outside: +3 dB" in text
    plain = {"independent_share": 1.0, "channel_powers_db": [0.1, -0.1], "impulses": 0}
    assert receiver_findings({"receiver": {"noise": plain}}) is None


@pytest.mark.parametrize("value", [None, "x", [], ["x", math.nan], {}, math.inf, True, b"x"])
def test_no_value_in_the_receivers_status_can_break_its_findings(value):
    spoilt = [value, *({**RECEIVER, part: value} for part in RECEIVER)]
    spoilt += [{**RECEIVER, part: {**keys, key: value}} for part, keys in RECEIVER.items() for key in keys]
    found = [receiver_findings({"receiver": receiver}) for receiver in spoilt]
    assert all(found[1:])
    assert json.dumps(found, allow_nan=False)


@pytest.mark.parametrize("value", [None, "x", [], [[]], {}, math.nan, math.inf, -1, 0, 1e29, 2**64 - 1, True, b"x"])
def test_no_value_in_a_tracks_entry_can_break_a_frame(value):
    good = entry(1, 0, 100.0, 900.0, 5.0, 5.0)
    for key in good:
        scenery = filled([echo(good)])
        for each in (good, good | {"first_pulse": 20, key: value}):
            scenery.history.add_track(each)
        assert json.dumps(scenery.frame(Choice(track=1)), allow_nan=False)
        assert scenery.frame(Choice())["tracks"]


def test_reports_alone_show_a_track_seen_coasting_and_ended_under_a_scan():
    place = {"x_m": 1.0, "y_m": 1.0}
    visits = [scan * 10 + look for scan in range(12) if scan != 8 for look in (0, 1)]
    scenery = filled(record(dwell * DWELL, 0, [place | {"track": 1}] * (dwell in visits)) for dwell in range(250))
    expected = {69: "seen", 75: "seen", 85: "coasting", 90: "seen", 150: "coasting", 249: "ended"}
    assert {at: scenery.frame(Choice(pulse=at * DWELL))["tracks"][0]["state"] for at in expected} == expected


def test_a_track_whose_end_was_never_heard_does_not_stay_alive():
    scenery = filled([echo(entry(1, 0, 0.0, 900.0))])
    for visit in range(12):
        scenery.history.add_track(entry(1, visit * DWELL, 0.0, 900.0))
    for dwells, alive in ((20, 1), (20, 0)):
        scenery.history.pass_time(dwells)
        assert scenery.frame(Choice())["tracks_alive"] == alive
