"""Saves the ordinary beam with the resolved targets, and direction against time, as one picture."""

import io
import math
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError, import_extra
from subbeam.reports.table import ReportTable
from subbeam.scenes.true_directions import Truth
from subbeam.viewer import pictures
from subbeam.viewer.history import History, Point, ShownReport, interest
from subbeam.viewer.pictures import Geometry

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_MARKERS = "osD^v"
_GREY = "#6b7280"
_MOST_DWELLS = 2000
_MOST_NAMED_TRACKS = 8


class Plot:
    """Gathers reports in bounded memory. Make it before the work, so that a bad path costs the user no time.

    Raises:
        InputError: matplotlib is missing, or `path` cannot be a picture.
    """

    def __init__(self, path: str | Path, array: Array, title: str = "") -> None:
        self._path, self._title = Path(path).expanduser(), title
        self._format = self._path.suffix[1:].lower()
        if self._format not in _FORMATS:
            raise InputError(f"Cannot tell a picture format from {self._path.name!r}. End it in .png, .svg or .pdf.")
        if not self._path.parent.is_dir() or self._path.is_dir():
            raise InputError(f"Cannot save the plot as {str(path)!r}. Name a file in a folder that exists.")
        import_extra("matplotlib", "plot", "A plot")
        self._geometry = Geometry.of(array)
        self._history = History()
        self._total_cells = 1
        self._styles: dict[int, dict[str, str]] = {}

    def add(self, table: ReportTable) -> None:
        self._total_cells = table.total_cells
        for record in table.published().records():
            self._history.add(record)

    def save(self, truth: Truth | None = None) -> None:
        """Draws the cell with the most targets, and of its dwells the last that has its usual count."""
        picture = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
            self.figure(truth).savefig(picture, format=self._format, dpi=130)
        try:
            self._path.write_bytes(picture.getvalue())
        except OSError as error:
            raise InputError(f"Cannot save {str(self._path)!r}: {error.strerror}. Choose another place.") from None

    def figure(self, truth: Truth | None = None) -> Any:
        from matplotlib.figure import Figure

        cell, sightings = self._busiest_cell()
        planar = self._geometry.is_planar
        figure = Figure(figsize=(12, 4.6), layout="constrained")
        panels = figure.subplot_mosaic("bu;bv" if planar else "bu", width_ratios=(2, 3))
        title = [self._title, "" if self._geometry.name in self._title else self._geometry.name]
        if sightings:
            usual = Counter(len(each.points) for each in sightings if each.points).most_common(1) or [(0, 0)]
            shown = next(each for each in reversed(sightings) if len(each.points) == usual[0][0])
            last_pulse = sightings[-1].first_pulse + sightings[-1].pulses - 1
            path = pictures.truth_path(truth, cell, sightings[0].first_pulse, last_pulse)
            for axis in "uv" if planar else "u":
                self._draw_timeline(panels[axis], axis, sightings, path)
            self._draw_beam(panels["b"], shown, truth(pictures.middle_pulse(shown), cell) if truth else [])
            title += [f"cell {cell} of {self._total_cells}"] if self._total_cells > 1 else []
            title += [] if shown.range_m is None else [f"{shown.range_m:.2f} m"]
        else:
            panels["b"].set_title("No target in any cell")
        panels["u"].set_title("Direction against time")
        panels["v" if planar else "u"].set_xlabel("pulse")
        text = "".join(letter if letter.isprintable() else "?" for letter in ", ".join(filter(None, title)))
        figure.suptitle(text, parse_math=False)
        return figure

    def _busiest_cell(self) -> tuple[int, list[ShownReport]]:
        def kept(cell: int, most: int) -> list[ShownReport]:
            return self._history.window(cell, -math.inf, math.inf, most)

        def weight(cell: int) -> tuple[float, ...]:
            sample = kept(cell, 64)
            tracked, count, snr_db = np.mean([interest(each) for each in sample], axis=0) * (sample[-1].serial + 1)
            return tracked, count, snr_db

        cell = max(self._history.cells, key=weight, default=0)
        return cell, kept(cell, _MOST_DWELLS)

    def _style(self, track: int | None) -> dict[str, str]:
        if track is None:
            return {"color": _GREY, "marker": "x"}
        index = len(self._styles)
        colour = pictures.TRACK_COLOURS[index % len(pictures.TRACK_COLOURS)]
        return self._styles.setdefault(track, {"color": colour, "marker": _MARKERS[index % len(_MARKERS)]})

    def _draw_beam(self, panel: Any, shown: ShownReport, truth: list[tuple[float, float]]) -> None:
        beam = pictures.ordinary_beam(self._geometry, shown.points, shown.points, self._geometry.is_planar)
        assert beam.power_db is not None
        if self._geometry.is_planar:
            self._draw_plane(panel, beam, beam.power_db, shown.points, truth)
        else:
            self._draw_hump(panel, beam, beam.power_db[0], shown.points, truth)
        count = len(shown.points)
        panel.set_title(f"{count} target{'s' * (count != 1)} at pulse {shown.first_pulse:,}, with 2-sigma errors")
        panel.set(xlabel="u", xlim=beam.u_range)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(loc="upper right", fontsize="small")

    def _draw_hump(
        self, panel: Any, beam: pictures.Beam, power_db: np.ndarray, points: tuple[Point, ...], truth: list[Any]
    ) -> None:
        u = np.linspace(*beam.u_range, len(power_db))
        floor_db = min([power_db.max() - pictures.BEAM_DEPTH_DB, *(point.snr_db - 5 for point in points)])
        panel.fill_between(u, floor_db, power_db, facecolor="#e2e8f0", edgecolor=_GREY, label="ordinary beam")
        for index, (true_u, _) in enumerate(truth):
            panel.axvline(true_u, color="black", linestyle=":", label=None if index else "truth")
        for point in points:
            style = self._style(point.track)
            panel.vlines(point.u, floor_db, point.snr_db, color=style["color"])
            panel.errorbar(point.u, point.snr_db, xerr=2 * point.sigma_u, capsize=5, **style)
        panel.set(ylabel="power over noise (dB)", ylim=(floor_db, power_db.max() + 5))

    def _draw_plane(
        self, panel: Any, beam: pictures.Beam, power_db: np.ndarray, points: tuple[Point, ...], truth: list[Any]
    ) -> None:
        u, v = np.linspace(*beam.u_range, len(power_db)), np.linspace(*beam.v_range, len(power_db))
        levels = np.arange(-18, 1, 3)
        shades = ["#f8fafc", "#eef2f7", "#e2e8f0", "#d5dde8", "#c6d0de", "#b4c0d1"]
        filled = panel.contourf(u, v, power_db - power_db.max(), levels, colors=shades)
        panel.figure.colorbar(filled, ax=panel, label="ordinary beam (dB)", shrink=0.8)
        turn = np.linspace(0, 2 * np.pi, 60)
        for point in points:
            style, lag = self._style(point.track), math.acos(np.clip(point.correlation_uv, -1, 1))
            outline = point.u + 2 * point.sigma_u * np.cos(turn), point.v + 2 * point.sigma_v * np.cos(turn - lag)
            panel.plot(*outline, color=style["color"])
            panel.plot(point.u, point.v, markersize=4, **style)
        if truth:
            panel.plot(*np.transpose(truth), "k+", label="truth")
        panel.set(ylabel="v", ylim=beam.v_range, aspect="equal")

    def _draw_timeline(
        self, panel: Any, axis: str, sightings: list[ShownReport], truth: list[tuple[float, ...]]
    ) -> None:
        keys = (axis, f"sigma_{axis}", f"track_{axis}", f"track_sigma_{axis}")
        by_track = defaultdict(list)
        for sighting in sightings:
            for point in sighting.points:
                by_track[point.track].append((pictures.middle_pulse(sighting), *(getattr(point, key) for key in keys)))
        few = len(sightings) <= 30
        for index, (track, rows) in enumerate(by_track.items()):
            pulses, measured, sigma, smoothed, smoothed_sigma = np.transpose(rows)
            style = self._style(track)
            label = ("no track" if track is None else f"track {track}") if index <= _MOST_NAMED_TRACKS else None
            marks = {"linestyle": "none", "markersize": 5 if few else 2.5, "alpha": 0.8 if few else 0.45, **style}
            panel.errorbar(pulses, measured, 2 * sigma if few else None, label=label, **marks)
            if track is not None:
                band = smoothed - 2 * smoothed_sigma, smoothed + 2 * smoothed_sigma
                panel.fill_between(pulses, *band, color=style["color"], alpha=0.2, linewidth=0)
                panel.plot(pulses, smoothed, color=style["color"])
        if truth:
            panel.plot(*np.transpose(truth)[[0, 1 + "uv".index(axis)]], "k.", markersize=2, zorder=3, label="truth")
        steady = [getattr(point, axis) for point in pictures.steady_points(sightings)]
        if steady and not few:
            margin = max(self._geometry.beamwidth / 2, np.ptp(steady) / 10)
            panel.set_ylim(min(steady) - margin, max(steady) + margin)
        panel.set_ylabel(axis)
        if axis == "u" and (by_track or truth):
            panel.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", markerscale=1.5)
