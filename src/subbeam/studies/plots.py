"""A study's curves, with their confidence intervals and the theory."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.core.errors import import_extra
from subbeam.studies.plan import StudyCase
from subbeam.studies.results import Row, curves, is_number, x_key

# Okabe and Ito's colours, which stay apart under colour blindness. The markers differ too.
_STYLES = tuple(zip(("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"), "os^Dv<", strict=True))
_AXIS_LABELS = {"snr_db": "SNR per channel and pulse (dB)", "separation_bw": "Separation (beamwidths)"}
# File suffix: the measured column, its axis label, and the column and legend entry of the theory.
_PLOTS = {
    "right-count": ("right_count", "Chance of the right count", "theory_right_count", "theory"),
    "error": ("error_bw", "RMS error (beamwidths)", "bound_bw", "Cramér-Rao bound"),
}


def _column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, np.nan) for row in rows], float)


def _draw(axes: Any, case: StudyCase, rows: list[Row], name: str, theory: str, theory_label: str) -> None:
    along = x_key(case)
    numeric = along is not None and all(is_number(row[along]) for row in rows)
    for (label, curve), (colour, marker) in zip(curves(case, rows).items(), cycle(_STYLES), strict=False):
        x = [row[along or ""] if numeric else str(row.get(along or "", case.name)) for row in curve]
        measured = _column(curve, name)
        reach = np.abs([measured - _column(curve, f"{name}_low"), _column(curve, f"{name}_high") - measured])
        axes.errorbar(x, measured, reach, fmt=marker, color=colour, markersize=4, capsize=2, label=label or "measured")
        axes.plot(x, _column(curve, theory), "-" if numeric and len(x) > 1 else "_", color=colour, linewidth=1)
        axes.plot(x, _column(curve, f"published_{name}"), "x", color="black")
    for column, style, label in ((theory, "k-", theory_label), (f"published_{name}", "kx", "published")):
        if any(column in row for row in rows):
            axes.plot([], [], style, linewidth=1, label=label)
    axes.set_xlabel(_AXIS_LABELS.get(along or "", along))


def save_plots(case: StudyCase, rows: list[Row], folder: Path) -> None:
    matplotlib = import_extra("matplotlib", "plot", "Plotting a study")
    figures = import_extra("matplotlib.figure", "plot", "Plotting a study")
    for suffix, (name, label, theory, theory_label) in _PLOTS.items():
        if not any(row.get(name) for row in rows) and name == "error_bw":
            continue
        # A dollar sign in a user's title must not start a formula.
        with matplotlib.rc_context({"text.parse_math": False}):
            figure = figures.Figure(figsize=(7, 4), layout="constrained")
            axes = figure.subplots()
            _draw(axes, case, rows, name, theory, theory_label)
            axes.set_ylim(0, 1.02 if name == "right_count" else None)
            axes.set_ylabel(label)
            axes.set_title(case.title or case.name, fontsize=10, wrap=True)
            axes.grid(alpha=0.3)
            axes.legend(title="bars: 95 % confidence", title_fontsize=8, fontsize=9)
            figure.savefig(folder / f"{case.name}-{suffix}.png", dpi=130)
