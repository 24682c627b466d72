"""Saves what the page shows as one picture: the beam or the compass, direction against time, and the plan view."""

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
from subbeam.viewer.history import History
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.shown import ShownReport, ShownTarget, interest

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_MARKERS = "osD^v"
_GREY = "#6b7280"
_MOST_DWELLS = 2000
_MOST_IN_A_TRAIL = 256
_MOST_NAMED_TRACKS = 8
_MOST_LABELLED_TRAILS = 40


def _degrees(u: Any) -> Any:
    return np.degrees(np.arcsin(np.clip(u, -1, 1)))


def _sine(angle_deg: Any) -> Any:
    return np.sin(np.radians(angle_deg))


def _named(track: int, point: ShownTarget) -> str:
    """A formation is marked with its count."""
    return f"{track} \N{MULTIPLICATION SIGN}{point.track_count:.0f}" if (point.track_count or 0) > 1 else str(track)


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
        self._angle_label = f"{'elevation' if self._geometry.is_vertical else 'azimuth'} (degrees)"
        self._history = History()
        self._total_cells = 1
        self._styles: dict[int, dict[str, str]] = {}

    def add(self, table: ReportTable) -> None:
        self._total_cells = table.total_cells
        for record in table.published().records():
            if not self._history.continues(record):
                self._history = History()
            self._history.add(record)

    def save(self, truth: Truth | None = None) -> None:
        """Draws the cell or track with the most targets, and of its dwells the last that has its usual count."""
        picture = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
            self.figure(truth).savefig(picture, format=self._format, dpi=130)
        try:
            self._path.write_bytes(picture.getvalue())
        except OSError as error:
            raise InputError(f"Cannot save {str(self._path)!r}: {error.strerror}. Choose another place.") from None

    def figure(self, truth: Truth | None = None) -> Any:
        reports, one_cell = self._busiest_reports()
        axes = ["bearing"] if self._geometry.is_level else ["u", "v"] if self._geometry.is_planar else ["u"]
        shares: dict[str, tuple[int, ...]]
        heights = self._longest_heights(truth)
        if wide := ["plan"] * self._history.trails.has_places + ["heights"] * bool(heights):
            size, rows = (13, 7.5), [[wide[0], "beam"], *([wide[-1], name] for name in axes)]
            shares = {"width_ratios": (1, 1), "height_ratios": (len(axes), *[1] * len(axes))}
        else:
            size, rows, shares = (12, 4.8), [["beam", axis] for axis in axes], {"width_ratios": (2, 3)}
        figure = import_extra("matplotlib.figure", "plot", "A plot").Figure(figsize=size, layout="constrained")
        polar = {"beam": {"projection": "polar"}} if self._geometry.is_level else {}
        panels = figure.subplot_mosaic(rows, per_subplot_kw=polar, **shares)
        title = [self._title, "" if self._geometry.name in self._title else self._geometry.name]
        if reports:
            usual = Counter(len(each.points) for each in reports if each.points).most_common(1) or [(0, 0)]
            shown = next(each for each in reversed(reports) if len(each.points) == usual[0][0])
            span = reports[0].first_pulse, reports[-1].first_pulse + reports[-1].pulses - 1
            for axis in axes:
                path = pictures.truth_path(truth, reports, span if one_cell else None)
                self._draw_timeline(panels[axis], axis, reports, path)
            self._draw_beam(panels["beam"], shown, truth(shown.middle_pulse, shown.cell) if truth else [])
            if shown.range_m is not None:
                title.append(f"{shown.range_m:,.{2 if shown.range_m < 100 else 0}f} m")
            elif self._total_cells > 1:
                title.append(f"cell {shown.cell} of {self._total_cells}")
        else:
            panels["beam"].set_title("No target in any cell")
        if "plan" in panels:
            self._draw_plan(panels["plan"])
        if heights:
            self._draw_heights(panels["heights"], *heights)
        panels[axes[0]].set_title(f"{'Bearing' if self._geometry.is_level else 'Direction'} against time")
        panels[axes[-1]].set_xlabel("pulse")
        text = "".join(letter if letter.isprintable() else "?" for letter in ", ".join(filter(None, title)))
        figure.suptitle(text, parse_math=False)
        return figure

    def _longest_heights(self, truth: Truth | None) -> tuple[int, list[pictures.Height]] | None:
        """The longest track that has heights, and those."""
        trails = self._history.trails.by_track
        high = [track for track, trail in trails.items() if trail[-1][1].height_m is not None]
        if (track := max(high, key=lambda track: len(trails[track]), default=None)) is None:
            return None
        rows = pictures.heights(self._history, self._geometry, truth, track, math.inf)
        return (track, rows) if rows else None

    def _busiest_reports(self) -> tuple[list[ShownReport], bool]:
        """Those of the track with the most company or, without places, of one cell; and whether of one cell."""
        trails = [
            [shown for shown, _ in trail]
            for _, trail in self._history.trails.between(-math.inf, math.inf, _MOST_DWELLS)
        ]
        if trails:
            return max(trails, key=lambda reports: np.sum([interest(each) for each in reports], axis=0).tolist()), False
        return self._busiest_cell(), True

    def _busiest_cell(self) -> list[ShownReport]:
        def kept(cell: int, most: int) -> list[ShownReport]:
            return self._history.window(cell, -math.inf, math.inf, most)

        def weight(cell: int) -> tuple[float, ...]:
            sample = kept(cell, 64)
            tracked, count, snr_db = np.mean([interest(each) for each in sample], axis=0) * (sample[-1].serial + 1)
            return tracked, count, snr_db

        return kept(max(self._history.cells, key=weight, default=0), _MOST_DWELLS)

    def _style(self, track: int | None) -> dict[str, str]:
        if track is None:
            return {"color": _GREY, "marker": "x"}
        index = len(self._styles)
        colour = pictures.TRACK_COLOURS[index % len(pictures.TRACK_COLOURS)]
        return self._styles.setdefault(track, {"color": colour, "marker": _MARKERS[index % len(_MARKERS)]})

    def _draw_plan(self, panel: Any) -> None:
        trails = dict(self._history.trails.between(-math.inf, math.inf, _MOST_IN_A_TRAIL))
        untracked = [point for _, point in self._history.trails.untracked]
        panel.plot(0, 0, "k^", label="array")
        for track, trail in trails.items():
            x_m, y_m = np.transpose([(point.x_m, point.y_m) for _, point in trail])
            style = self._style(track)
            panel.plot(x_m, y_m, linewidth=0.8, markersize=2, alpha=0.6, **style)
            panel.plot(x_m[-1], y_m[-1], markersize=6, **style)
            if len(trails) <= _MOST_LABELLED_TRAILS:
                offset = {"xytext": (6, 9 * (track % 3) - 12), "textcoords": "offset points"}
                panel.annotate(
                    _named(track, trail[-1][1]), (x_m[-1], y_m[-1]), color=style["color"], fontsize="small", **offset
                )
        if untracked:
            places = np.transpose([(point.x_m, point.y_m) for point in untracked])
            panel.plot(*places, linestyle="none", markersize=4, zorder=1, label="no track", **self._style(None))
        some = untracked[0] if untracked else next(iter(trails.values()))[0][1]
        across, along = ("right", "forward") if some.bearing_deg is None else ("east", "north")
        panel.set(title="Plan view", xlabel=f"{across} (m)", ylabel=f"{along} (m)")
        panel.set_aspect("equal", adjustable="datalim")
        panel.grid(alpha=0.3)
        panel.legend(loc="lower right", fontsize="small")

    def _draw_heights(self, panel: Any, track: int, rows: list[pictures.Height]) -> None:
        range_m, own_m, smoothed_m, sigma_m, ordinary_m, true_m = np.array(rows, float).T
        style, dots = self._style(track), {"linestyle": "none", "markersize": 3}
        panel.axhline(0, color=_GREY, linewidth=0.8)
        if np.isfinite(ordinary_m).any():
            panel.plot(range_m, ordinary_m, label="ordinary beam", **dots, **self._style(None))
        panel.plot(range_m, own_m, alpha=0.35, label="one dwell", **dots, **style)
        band = smoothed_m - 2 * sigma_m, smoothed_m + 2 * sigma_m
        panel.fill_between(range_m, *band, color=style["color"], alpha=0.2, linewidth=0)
        panel.plot(range_m, smoothed_m, color=style["color"], label="track, with 2 sigma")
        if np.isfinite(true_m).any():
            panel.plot(range_m, true_m, "k.", markersize=3, label="truth")
        # Single dwells scatter too widely to set the scale.
        steady_m = smoothed_m if np.isfinite(smoothed_m).any() else own_m
        low_m, high_m = np.nanpercentile([steady_m, ordinary_m, true_m], [3, 97])
        low_m, high_m = min(low_m, 0.0), max(high_m, 1.0)
        panel.set(title=f"Height against range, track {track}", xlabel="range (m)", ylabel="height (m)")
        panel.set_ylim(low_m - 0.1 * (high_m - low_m), high_m + 0.4 * (high_m - low_m))
        panel.legend(fontsize="small")

    def _draw_beam(self, panel: Any, shown: ShownReport, truth: list[tuple[float, float]]) -> None:
        count = len(shown.points)
        panel.set_title(f"{count} target{'s' * (count != 1)} at pulse {shown.first_pulse:,}, with 2-sigma errors")
        if self._geometry.is_level:
            self._draw_compass(panel, shown.points, truth)
            return
        beam = pictures.ordinary_beam(self._geometry, shown.points, shown.points, self._geometry.is_planar)
        assert beam.power_db is not None
        if self._geometry.is_planar:
            self._draw_plane(panel, beam, beam.power_db, shown.points, truth)
        else:
            self._draw_hump(panel, beam, beam.power_db[0], shown.points, truth)
        panel.set(xlabel="u", xlim=beam.u_range)
        if not self._geometry.is_planar:
            panel.secondary_xaxis("top", functions=(_degrees, _sine)).set_xlabel(self._angle_label)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(loc="upper right", fontsize="small")

    def _draw_compass(self, panel: Any, points: tuple[ShownTarget, ...], truth: list[Any]) -> None:
        power_db = pictures.horizon_beam_db(self._geometry, points)
        level = 0.9 * np.clip(1 + (power_db - power_db.max()) / pictures.BEAM_DEPTH_DB, 0, 1)
        panel.fill(np.radians(np.arange(360)), level, facecolor="#e2e8f0", edgecolor=_GREY)
        for direction in truth:
            panel.plot([math.radians(pictures.true_bearing_deg(self._geometry, *direction))] * 2, [0, 1], "k:")
        for point in points:
            bearing, sigma = np.radians([point.bearing_deg or 0.0, point.sigma_bearing_deg or 0.0])
            style = self._style(point.track)
            panel.bar(bearing, 1, width=min(4 * sigma, 2 * np.pi), color=style["color"], alpha=0.25)
            panel.plot([bearing] * 2, [0, 0.95], markevery=[1], **style)
        panel.set(theta_zero_location="N", theta_direction=-1, ylim=(0, 1), yticks=[])

    def _draw_hump(
        self, panel: Any, beam: pictures.Beam, power_db: np.ndarray, points: tuple[ShownTarget, ...], truth: list[Any]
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
        self, panel: Any, beam: pictures.Beam, power_db: np.ndarray, points: tuple[ShownTarget, ...], truth: list[Any]
    ) -> None:
        u, v = np.linspace(*beam.u_range, len(power_db)), np.linspace(*beam.v_range, len(power_db))
        levels = np.arange(-18, 1, 3)
        shades = ["#f8fafc", "#eef2f7", "#e2e8f0", "#d5dde8", "#c6d0de", "#b4c0d1"]
        filled = panel.contourf(u, v, power_db - power_db.max(), levels, colors=shades)
        panel.figure.colorbar(filled, cax=panel.inset_axes((1.04, 0, 0.04, 1)), label="ordinary beam (dB)")
        turn = np.linspace(0, 2 * np.pi, 60)
        for point in points:
            style, lag = self._style(point.track), math.acos(np.clip(point.correlation_uv, -1, 1))
            outline = point.u + 2 * point.sigma_u * np.cos(turn), point.v + 2 * point.sigma_v * np.cos(turn - lag)
            panel.plot(*outline, color=style["color"])
            panel.plot(point.u, point.v, markersize=4, **style)
        if truth:
            panel.plot(*np.transpose(truth), "k+", label="truth")
        panel.set(ylabel="v", ylim=beam.v_range, aspect="equal")

    def _draw_timeline(self, panel: Any, axis: str, reports: list[ShownReport], truth: list[tuple[float, ...]]) -> None:
        compass = pictures.BearingAxis(pictures.steady_points(reports))

        def series(point: ShownTarget) -> tuple[float, ...]:
            if axis == "bearing":
                return compass.series(point)
            return tuple(getattr(point, key + axis) for key in ("", "sigma_", "track_", "track_sigma_"))

        by_track, names = defaultdict(list), {}
        for shown in reports:
            for point in shown.points:
                by_track[point.track].append((shown.middle_pulse, *series(point)))
                names[point.track] = "no track" if point.track is None else f"track {_named(point.track, point)}"
        few = len(reports) <= 30
        for index, (track, rows) in enumerate(by_track.items()):
            pulses, measured, sigma, smoothed, smoothed_sigma = np.transpose(rows)
            style = self._style(track)
            label = names[track] if index <= _MOST_NAMED_TRACKS else None
            marks = {"linestyle": "none", "markersize": 5 if few else 2.5, "alpha": 0.8 if few else 0.45, **style}
            panel.errorbar(pulses, measured, 2 * sigma if few else None, label=label, **marks)
            if track is not None:
                smoothed[1:][np.abs(np.diff(smoothed)) > 180] = np.nan  # a bearing that passes the axis's end
                band = smoothed - 2 * smoothed_sigma, smoothed + 2 * smoothed_sigma
                panel.fill_between(pulses, *band, color=style["color"], alpha=0.2, linewidth=0)
                panel.plot(pulses, smoothed, color=style["color"])
        if truth:
            true = [row[2 if axis == "v" else 1] for row in truth]
            if axis == "bearing":
                true = [compass.place(pictures.true_bearing_deg(self._geometry, u, v)) for _, u, v in truth]
            panel.plot([pulse for pulse, *_ in truth], true, "k.", markersize=2, zorder=3, label="truth")
        steady = [series(point)[2] for point in pictures.steady_points(reports)]
        if steady and not few:
            margin = max(5.0 if axis == "bearing" else self._geometry.beamwidth / 2, np.ptp(steady) / 10)
            panel.set_ylim(min(steady) - margin, max(steady) + margin)
        panel.set_ylabel(axis)
        if axis == "u" and not self._geometry.is_planar:
            panel.secondary_yaxis("right", functions=(_degrees, _sine)).set_ylabel(self._angle_label)
        if axis == "bearing":
            panel.yaxis.set_major_formatter(lambda value, _: f"{value % 360:g}\N{DEGREE SIGN}")
        if axis != "v" and (by_track or truth):
            named = panel.get_legend_handles_labels()
            panel.figure.legend(*named, loc="outside lower right", ncols=10, fontsize="small", markerscale=1.5)
