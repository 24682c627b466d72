"""Works out which stored axis is which, and reads a variable in our order."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.storage.samples import is_complex, refuse_unsigned_mistake, to_complex
from subbeam.storage.stored import Variable

Axes = tuple[str | None, ...]  # a name for each stored axis; None for a spare one of length 1
_OTHER_AXES = {0: (), 1: ("pulse",), 2: ("pulse", "cell")}
_PROBED_SAMPLES = 1 << 22


def _with_channel_at(shape: Sequence[int], channel_axis: int) -> list[Axes]:
    """Every way to name the other axes, the usual one first."""
    others = [axis for axis in range(len(shape)) if axis != channel_axis]
    if len(others) > 2:
        others = [axis for axis in others if shape[axis] != 1]
    if len(others) > 2:
        return []
    usual = _OTHER_AXES[len(others)]
    settled = len(others) < 2 or (channel_axis == len(shape) - 1) or shape[others[1]] == 1
    orders = [usual] if settled else [usual[::-1]] if shape[others[0]] == 1 else [usual, usual[::-1]]
    named = [{channel_axis: "channel", **dict(zip(others, order, strict=True))} for order in orders]
    return [tuple(names.get(axis) for axis in range(len(shape))) for names in named]


def readings(variable: Variable, channels: int) -> list[Axes]:
    """Every way in which the variable could hold complex samples of that many channels."""
    shape, pair = variable.shape, ()
    if not is_complex(variable.dtype):
        if variable.dtype.kind not in "iuf" or len(shape) < 2 or shape[-1] != 2:
            return []
        if len(shape) == 2 and channels == 2:  # two real channels, far more likely than one pulse of pairs
            return []
        shape, pair = shape[:-1], ("iq",)  # type: ignore[assignment]
    places = [axis for axis, length in enumerate(shape) if length == channels]
    return [(*axes, *pair) for axis in reversed(places) for axes in _with_channel_at(shape, axis)]


def spelled(axes: Axes) -> str:
    return ",".join(name for name in axes if name)


def stated_axes(variable: Variable, names: tuple[str, ...], path: Path) -> Axes:
    """The names of `--axes` set against the stored axes. Those of length 1, and a last pair, need no name."""
    shape = variable.shape
    if not is_complex(variable.dtype) and "iq" not in names and shape[-1:] == (2,) and len(names) < len(shape):
        names = (*names, "iq")
    long_axes = range(len(shape)) if len(names) == len(shape) else [i for i, n in enumerate(shape) if n != 1]
    if len(long_axes) != len(names):
        raise InputError(f"--axes names {len(names)} axes, but {variable} in {path} has {len(shape)}. Name each one.")
    by_axis = dict(zip(long_axes, names, strict=True))
    axes = tuple(by_axis.get(axis) for axis in range(len(shape)))
    if is_complex(variable.dtype):
        if "iq" in axes:
            raise InputError(f"{variable} in {path} is complex already. Take iq out of --axes.")
    elif "iq" not in axes or shape[axes.index("iq")] != 2 or variable.dtype.kind not in "iuf":
        raise real_valued(variable, path)
    return axes


def real_valued(variable: Variable, path: Path) -> InputError:
    return InputError(
        f"{variable} in {path} is real-valued, and a direction needs phase. Save complex samples, or I and Q along "
        "an axis of length 2 (the last, or the one that --axes calls iq)."
    )


class Arranged:
    """A variable seen as complex64 with the axes `order`, of which the first is the one to slice."""

    def __init__(
        self, variable: Variable, axes: Axes, order: tuple[str, ...], options: ReadOptions, path: Path
    ) -> None:
        self._variable, self._options, self._path = variable, options, path
        self.shape: tuple[int, ...] = tuple(variable.shape[axes.index(name)] if name in axes else 1 for name in order)
        self._sliced = axes.index(order[0]) if order[0] in axes else None
        spare = [axis for axis, name in enumerate(axes) if name is None]
        self._permutation = spare + [axes.index(name) for name in (*order, "iq") if name in axes]

    def _stored(self, start: int, stop: int) -> np.ndarray:
        values = self._variable.whole() if self._sliced is None else self._variable.read(self._sliced, start, stop)
        return values.transpose(self._permutation)

    def check_words(self) -> None:
        """Looks at the first samples for signed words that were saved as unsigned."""
        if self._options.signed_bits is None and 0 not in self.shape:
            first = min(self.shape[0], max(1, _PROBED_SAMPLES // 64 // math.prod(self.shape[1:])))
            refuse_unsigned_mistake(self._stored(0, first), self._path)

    def read(self, start: int, stop: int) -> np.ndarray:
        swap = self._options.iq_order == "qi"
        samples = to_complex(self._stored(start, stop), swap=swap, signed_bits=self._options.signed_bits)
        return samples.reshape(stop - start, *self.shape[1:])
