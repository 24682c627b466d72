"""A picture in characters: the one hump that an ordinary beam sees along u, and the targets found under it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich.text import Text

Record = dict[str, Any]
_HEIGHT = 4
_LABEL_WIDTH = 15
_MOST_COLUMNS = 64
_MARGIN_BEAMWIDTHS = 1.3
_HALF_POWER_WIDTH = 0.886  # of sinc squared


class BeamPicture:
    def __init__(self, beamwidth: float) -> None:
        self.beamwidth = beamwidth
        self._cell = -1
        self._range = (math.inf, -math.inf)

    def draw(self, shown: Sequence[tuple[Record, list[Record] | None]], width: int, ascii_only: bool) -> list[Text]:
        """Of one cell, which is kept for as long as it is among the `shown` reports, each with its truth."""
        if all(report["cell"] != self._cell for report, _ in shown):
            self._cell = max((report for report, _ in shown), key=lambda report: report["count"])["cell"]
        recent = [pair for pair in shown if pair[0]["cell"] == self._cell]
        (report, truth), columns = recent[-1], min(_MOST_COLUMNS, width - _LABEL_WIDTH - 1)
        targets = [target for each, _ in recent for target in each["targets"]]
        if columns < 30 or not (targets or truth):
            return []
        self._frame([target["u"] for target in truth or report["targets"] or targets])
        u = np.linspace(*self._range, columns)
        rows = [
            ("ordinary beam" * (row == 1), line, "blue") for row, line in enumerate(self._hump(u, targets, ascii_only))
        ]
        rows.append(("found, 2 sigma", self._marks(u, report["targets"], "o-" if ascii_only else "●─"), "bold cyan"))
        rows += [("truth", self._marks(u, truth, "^" if ascii_only else "▲"), "green")] if truth else []
        low, high = (f"{end:z.3f}" for end in self._range)
        middle = f"cell {self._cell}, " * bool(self._cell) + f"beamwidth {self.beamwidth:.3g}"
        rows.append(("u", low + middle.center(columns - len(low) - len(high)) + high, "dim"))
        return [*(Text.assemble(label.ljust(_LABEL_WIDTH), (line, style)) for label, line, style in rows), Text()]

    def _frame(self, directions: list[float]) -> None:
        """Moves only when the targets near an edge or leave most of it empty, so that the picture holds still."""
        margin, (low, high) = _MARGIN_BEAMWIDTHS * self.beamwidth, self._range
        wanted = min(directions) - margin, max(directions) + margin
        if wanted[0] < low - margin / 2 or wanted[1] > high + margin / 2 or high - low > 2 * (wanted[1] - wanted[0]):
            self._range = wanted

    def _hump(self, u: np.ndarray, targets: list[Record], ascii_only: bool) -> list[str]:
        """The beam of a uniform aperture, over the recent targets' powers."""
        power = np.full(len(u), 1e-30)
        for target in targets:
            pattern = np.sinc(_HALF_POWER_WIDTH * (u - target["u"]) / self.beamwidth) ** 2
            power += 10 ** (min(target["snr_db"], 300) / 10) * pattern
        bars = "  ..::###" if ascii_only else " ▁▂▃▄▅▆▇█"
        eighths = np.rint(8 * _HEIGHT * power / power.max() * bool(targets)).astype(int)
        return ["".join(bars[level] for level in np.clip(eighths - 8 * row, 0, 8)) for row in reversed(range(_HEIGHT))]

    def _marks(self, u: np.ndarray, targets: list[Record], signs: str) -> str:
        """The first sign at each target, and the last across two sigma to either side."""
        line = np.full(len(u), " ")
        for target in targets:
            line[np.abs(u - target["u"]) < 2 * target.get("sigma_u", 0.0)] = signs[-1]
        for target in targets:
            if u[0] <= target["u"] <= u[-1]:
                line[np.abs(u - target["u"]).argmin()] = signs[0]
        return "".join(line)
