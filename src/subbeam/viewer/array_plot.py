"""A picture of an array's layout beside its beam pattern."""

from pathlib import Path
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError, import_extra
from subbeam.storage.files import replacing
from subbeam.theory.pattern import Pattern

_FLOOR_DB = -40


def plot_format(path: Path) -> str:
    """Refuses at once what could not be saved after the work."""
    import_extra("matplotlib", "plot", "--plot")
    if (suffix := path.suffix.lower()[1:]) not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"--plot writes .png, .pdf, .svg or .jpg, not {path.name!r}. Change the file's name.")
    return suffix


def _draw_layout(axes: Any, array: Array) -> None:
    if array.elements is not None:
        axes.scatter(*array.elements.T, s=8, c=array.element_channels, cmap="tab20", label="elements")
    axes.plot(*np.delete(array.positions, array.dead_channels, axis=0).T, "ko", markersize=4, label="channels")
    if array.dead_channels:
        axes.plot(*array.positions[list(array.dead_channels)].T, "x", color="#D55E00", label="dead")
    if array.channels <= 40:
        for channel, position in enumerate(array.positions):
            axes.annotate(channel, position, xytext=(0, 4), textcoords="offset points", fontsize=7, ha="center")
    axes.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)")
    axes.set_title(array.name, parse_math=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=8, loc="upper right")


def _draw_pattern(axes: Any, pattern: Pattern) -> None:
    level_db = 10 * np.log10(np.maximum(pattern.power, 1e-12))
    if len(pattern.v) == 1:
        axes.plot(pattern.u, level_db[0], color="#0072B2", linewidth=1)
        axes.set(xlabel="u", ylabel="dB", ylim=(_FLOOR_DB, 1), title="Sum beam")
        axes.grid(alpha=0.3)
        return
    extent = (*pattern.u[[0, -1]], *pattern.v[[0, -1]])
    image = axes.imshow(level_db, origin="lower", extent=extent, vmin=_FLOOR_DB, vmax=0)
    axes.set(xlabel="u", ylabel="v", title="Sum beam")
    axes.figure.colorbar(image, label="dB")


def save_array_plot(array: Array, pattern: Pattern, path: Path) -> None:
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_layout(left, array)
    _draw_pattern(right, pattern)
    with replacing(path) as file:
        figure.savefig(file, format=plot_format(path), dpi=130)
