import math
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
from made_up_feed import circling, flights, record, tracked
from made_up_ring import RING

from subbeam import Array
from subbeam.core.errors import InputError
from subbeam.viewer.plot import Plot

pytest.importorskip("matplotlib")


@pytest.mark.parametrize(
    ("array", "pair", "panels"), [("elan-21l", [0.08, 0.12], 2), ("elan-25", [(0.0, 0.0), (0.1, 0.05)], 3)]
)
def test_the_plot_shows_the_busiest_cell_at_its_usual_count(tmp_path, array, pair, panels):
    plot = Plot(tmp_path / "plot.SVG", Array.named(array), "$\\bad$ 雷达.npz")
    plot.add(tracked([[], pair] * 20 + [pair[:1], pair[:1]], array, cells=(0, 1)))
    figure = plot.figure(lambda pulse, cell: [(0.1, 0.0)])
    assert len(figure.axes) == panels
    assert "cell 1 of 2" in figure.get_suptitle()
    assert figure.axes[0].get_title().startswith("2 targets at pulse 380")
    assert {"truth", "track 11", "track 21"} <= set(figure.axes[1].get_legend_handles_labels()[1])
    plot.save()
    assert b"<svg" in (tmp_path / "plot.SVG").read_bytes()


@pytest.mark.parametrize("cells", [(0,), (0, 1)])
def test_a_recording_of_noise_still_gives_a_plot(tmp_path, cells):
    plot = Plot(tmp_path / "plot.png", Array.named("elan-21l"))
    plot.add(tracked([[]] * 4, cells=cells))
    plot.save()
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "cure"), [("plot.npz", ".png"), ("missing/plot.png", "folder")])
def test_a_bad_path_is_refused_before_the_work(tmp_path, name, cure):
    with pytest.raises(InputError, match=cure):
        Plot(tmp_path / name, Array.named("elan-21l"))


def test_without_matplotlib_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match="'plot' extra"):
        Plot(tmp_path / "plot.png", Array.named("elan-21l"))


def drawn(path, array, records):
    plot = Plot(path, array)
    plot.add(SimpleNamespace(total_cells=400, published=lambda: SimpleNamespace(records=lambda: records)))
    return {panel.get_label(): panel for panel in plot.figure().axes}


def test_targets_with_places_get_a_plan_view_and_the_formation_is_shown(tmp_path):
    panels = drawn(tmp_path / "plot.png", Array.named("elan-25"), flights(100))
    assert [label.get_text() for label in panels["plan"].texts] == ["1", "2", "3"]
    assert panels["plan"].lines[1].get_xdata()[[0, -1]] == pytest.approx([0.3 * 1000, 0.3 * 1490])
    assert panels["beam"].get_title().startswith("2 targets")


def test_a_level_array_gets_a_compass(tmp_path):
    panels = drawn(tmp_path / "plot.png", RING, circling(range(340, 380)))
    assert panels["beam"].lines[0].get_xdata() == pytest.approx([math.radians(19)] * 2)
    assert panels["bearing"].get_ylim() == pytest.approx((-25, 24))


def test_a_line_on_end_gets_elevations_and_a_formation_its_count(tmp_path):
    target = {"u": 0.5, "v": None, "elevation_deg": 30.0, "track": 1, "track_count": 3}
    array = replace(Array.named("elan-21l"), mount="vertical")
    panel = drawn(tmp_path / "plot.png", array, [record(20 * dwell, 0, [target]) for dwell in range(40)])["u"]
    panel.figure.savefig(tmp_path / "plot.png", dpi=20)
    (degrees,) = panel.child_axes
    assert degrees.get_ylabel() == "elevation (degrees)"
    assert sum(degrees.get_ylim()) / 2 == pytest.approx(30, abs=0.1)
    assert panel.get_legend_handles_labels()[1] == ["track 1 \N{MULTIPLICATION SIGN}3"]


def test_a_tracks_heights_stand_beside_an_ordinary_beams_and_the_truth(tmp_path):
    plot = Plot(tmp_path / "plot.png", replace(Array.named("elan-21l"), mount="vertical", height_m=20.0))
    target = {"v": None, "elevation_deg": 0.0, "track": 1, "height_m": 33.0, "monopulse_height_m": 4.0}
    target |= {"track_height_m": 31.0, "track_sigma_height_m": 0.5}
    records = [record(20 * dwell, 0, [target], range_m=10_000.0) for dwell in range(9)]
    plot.add(SimpleNamespace(total_cells=1, published=lambda: SimpleNamespace(records=lambda: records)))
    (panel,) = (
        each for each in plot.figure(lambda *_: [(0.0005, 0), (-0.005, 0)]).axes if each.get_label() == "heights"
    )
    heights_m = {line.get_label(): line.get_ydata()[0] for line in panel.get_legend_handles_labels()[0]}
    true_m = 20 + 0.0005 * 10_000 + 10_000**2 / (2 * 4 / 3 * 6371e3)
    expected = {"ordinary beam": 4, "one dwell": 33, "track, with 2 sigma": 31, "truth": true_m}
    assert heights_m == pytest.approx(expected, abs=0.02)
