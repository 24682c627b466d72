"""The latest reports on a terminal: a picture of one beam, a table beside the truth, and the pipeline's pace."""

import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from subbeam.arrays.directions import level_bearing_deg
from subbeam.cli import status_text
from subbeam.cli.beam_picture import BeamPicture
from subbeam.cli.text_table import FOLDED, cell_text, shown_target
from subbeam.core.errors import printable
from subbeam.reports.table import ReportTable
from subbeam.scenes.true_directions import Truth, truth_of_paths
from subbeam.viewer.receiver import figure

Record = dict[str, Any]
_FRAME_S = 0.125
_MOST_REPORTS = 10
_MOST_SCORED = 500
_ANGLES = {
    "bearing": "bearing_deg",
    "+-": "sigma_bearing_deg",
    "true bearing": "",
    "azimuth": "azimuth_deg",
    "+- az": "sigma_azimuth_deg",
    "elevation": "elevation_deg",
    "+- el": "sigma_elevation_deg",
}
# On a narrow terminal. The degrees and their error bars stay.
_SPARED_FIRST = ("+- v", "+- u", "cell", "SNR dB", "true v", "v", "pulse", "true u", "u", "+- m", "m/s")
_NOT_ON_LEVEL = ("azimuth", "u", "+- u", "true u", "v", "+- v", "true v")
_STYLES = {"u": "cyan", "v": "cyan", "bearing": "cyan", "flags": "yellow"}
_OTHER_LINES = 8  # heading, the table's titles, footer and the shell's prompt


def _paired(targets: list[Record], truth: list[Record]) -> list[tuple[Record, Record]]:
    """Each target with the nearest true one that is still free, and then the true ones that were missed."""

    def distance(pair: tuple[int, int]) -> float:
        return math.dist(*((each["u"], each.get("v") or 0.0) for each in (targets[pair[0]], truth[pair[1]])))

    partners: dict[int, int] = {}
    for found, true in sorted(((i, j) for i in range(len(targets)) for j in range(len(truth))), key=distance):
        if found not in partners and true not in partners.values():
            partners[found] = true
    pairs = [(target, truth[partners[index]] if index in partners else {}) for index, target in enumerate(targets)]
    return pairs + [({}, true) for index, true in enumerate(truth) if index not in partners.values()]


class LiveTable:
    """Redraws a few times a second, and keeps only what it shows. The last frame stays on the screen."""

    def __init__(self, heading: str, truth: Truth | None = None) -> None:
        self._heading, self._truth = printable(heading), truth
        self._has_own_truth = truth is not None
        self._picture: BeamPicture | None = None
        self._console = Console(highlight=False, markup=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, redirect_stderr=Console(stderr=True).is_terminal)
        self._spinner = Spinner("line" if self._console.options.ascii_only else "dots")
        self._tables: deque[ReportTable] = deque(maxlen=_MOST_REPORTS)
        self._fresh: deque[Record] = deque(maxlen=_MOST_REPORTS)
        self._shown: deque[tuple[Record, list[Record] | None]] = deque(maxlen=_MOST_REPORTS)
        self._right_counts: deque[bool] = deque(maxlen=_MOST_SCORED)
        self._status: Record = {}
        self._array: Record = {}
        self._next_frame_s = 0.0
        self._closing = False

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing, self._next_frame_s = True, 0.0
        self.refresh()
        self._live.stop()

    def add_table(self, table: ReportTable) -> None:
        self._tables.append(table)

    def add_records(self, records: Sequence[Record]) -> None:
        self._fresh.extend(records[-_MOST_REPORTS:])

    def set_status(self, status: Record) -> None:
        if not self._has_own_truth and status.get("truth") != self._status.get("truth"):
            self._truth = None
            with suppress(LookupError, TypeError, ValueError):
                self._truth = truth_of_paths(status["truth"])
        if self._status and status.get("run") != self._status.get("run"):
            self._shown.clear()  # or an empty sky would show the last run's targets
            self._right_counts.clear()
        self._status, array = status, status.get("array")
        self._array = array if isinstance(array, dict) else {}
        beamwidth = self._array.get("beamwidth")
        if isinstance(beamwidth, float) and 1e-9 < beamwidth < 1e9 and not self._is_level:
            self._picture = self._picture or BeamPicture(beamwidth)
            self._picture.beamwidth = beamwidth

    @property
    def _is_level(self) -> bool:
        return self._array.get("mount") == "level"

    def refresh(self) -> None:
        if time.monotonic() < self._next_frame_s:
            return
        self._next_frame_s = time.monotonic() + _FRAME_S
        while self._tables:
            self.add_records(self._tables.popleft()[-_MOST_REPORTS:].records())
        while self._fresh:
            report = self._fresh.popleft()
            truth = self._true_targets(report)
            self._shown.append((report, truth))
            if truth is not None:
                self._right_counts.append(report["count"] == len(truth))
        self._live.update(self._frame(), refresh=True)

    def _true_targets(self, report: Record) -> list[Record] | None:
        if self._truth is None:
            return None
        is_line = self._array.get("is_line", True)
        directions = self._truth(report["first_pulse"] + (report["pulses"] - 1) / 2, report["cell"])
        return [{"u": u, "v": None if is_line else v} for u, v in sorted(directions)]

    def _frame(self) -> RenderableType:
        heading = Text(self._heading, style="bold")
        if not self._shown:
            is_up = "cells" in self._status
            self._spinner.update(text="Waiting for a target" if is_up else "Waiting for the first pulses")
            return Group() if self._closing else Group(heading, self._spinner, *(self._footer() if is_up else ()))
        picture: list[Text] = []
        if self._picture is not None and self._console.height >= 22:
            picture = self._picture.draw(self._shown, self._console.width, self._console.options.ascii_only)
        footer = self._footer()
        table = self._table(self._console.height - len(picture) - len(footer) - _OTHER_LINES)
        return Group(heading, Text(), *picture, table, *footer)

    def _footer(self) -> list[Text]:
        parts = ["+- is 1 sigma"] if self._shown else []
        if any(flag.startswith("folded") for report, _ in self._shown for flag in report.get("flags", ())):
            parts.append(f"{FOLDED} may be folded")
        if self._right_counts:
            right, scored = sum(self._right_counts), len(self._right_counts)
            parts.append(f"count right {right}/{scored}")
        if "totals" in self._status and not self._closing:
            parts += [status_text.pace(self._status), status_text.losses(self._status)]
        parts += [] if self._closing else ["Ctrl-C stops"]
        problems = status_text.problems(self._status)[:3] if self._shown and not self._closing else []
        return [
            Text(" | ".join(parts), style="dim", no_wrap=True),
            *(Text(problem, style="yellow") for problem in problems),
        ]

    def _table(self, room: int) -> Table:
        rows: list[dict[str, str | Text]] = []
        for report, truth in reversed(self._shown):
            lines = self._rows(report, truth)
            if rows and len(rows) + len(lines) > room:
                break
            rows = lines + rows
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False, header_style="bold")
        titles = [title for title in rows[0] if title == "flags" or any(row[title] for row in rows)]
        if self._status.get("cells", 1) == 1 and not any(report["cell"] for report, _ in self._shown):
            titles.remove("cell")
        titles = [title for title in titles if title not in (_NOT_ON_LEVEL if self._is_level else ("true bearing",))]

        def width(title: str) -> int:
            return 2 + max(len(title), *(len(row[title]) for row in rows if title != "flags"), 0)

        for title in _SPARED_FIRST:
            if title in titles and sum(map(width, titles)) > self._console.width:
                titles.remove(title)
        for title in titles:
            style = "green" if title.startswith("true") else _STYLES.get(title, "")
            table.add_column(
                title, justify="left" if title == "flags" else "right", style=style, no_wrap=title != "flags"
            )
        for row in rows:
            table.add_row(*(row[title] for title in titles))
        return table

    def _rows(self, report: Record, truth: list[Record] | None) -> list[dict[str, str | Text]]:
        rows: list[dict[str, str | Text]] = []
        count_style = "bold" if truth is None or report["count"] == len(truth) else "bold red"
        degree = " deg" if self._console.options.ascii_only else "\N{DEGREE SIGN}"
        heading_deg = figure(self._array, "heading_deg")
        for target, true in _paired(report["targets"][:16], (truth or [])[:16]) or [({}, {})]:
            first = {} if rows else report
            true_bearing = level_bearing_deg(true["u"], true["v"] or 0.0, heading_deg) if true else None
            shown = shown_target(target) if target else {}
            angles = {title: cell_text(shown, key, ".2f") for title, key in _ANGLES.items()}
            angles["true bearing"] = cell_text({"bearing_deg": true_bearing}, "bearing_deg", ".2f")
            rows.append(
                {
                    "pulse": cell_text(first, "first_pulse", ","),
                    "cell": cell_text(first, "cell", ""),
                    "range m": cell_text(first, "range_m", ".2f"),
                    "m/s": cell_text(first, "velocity_mps", ".1f"),
                    "count": Text(cell_text(first, "count", ""), style=count_style),
                    "track": cell_text(shown, "track", ""),
                    "formation": cell_text(shown, "formation", ""),
                    **{title: angle and angle + degree for title, angle in angles.items()},
                    "height m": cell_text(shown, "track_height_m", ".1f") or cell_text(shown, "height_m", ".1f"),
                    "+- m": cell_text(shown, "track_sigma_height_m", ".1f"),
                    "u": cell_text(shown, "u", ".4f"),
                    "+- u": cell_text(shown, "sigma_u", ".4f"),
                    "true u": cell_text(true, "u", ".4f"),
                    "v": cell_text(shown, "v", ".4f"),
                    "+- v": cell_text(shown, "sigma_v", ".4f"),
                    "true v": cell_text(true, "v", ".4f"),
                    "SNR dB": cell_text(shown, "snr_db", ".1f"),
                    "flags": printable(" ".join(first.get("flags", ()))),
                }
            )
        return rows
