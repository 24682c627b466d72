"""The virtual arrays of TI's evaluation boards. Channel = transmitter slot x receivers + receiver."""

import re
from collections.abc import Sequence

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError

_RECEIVERS = 4


def _pairs(transmitters: list[tuple[int, int]], receivers: list[tuple[int, int, int]]) -> np.ndarray:
    """(transmitters x 4, 3): x and y in half wavelengths, and the sign with which the antenna is fed."""
    return np.array([(tx + rx, ty + ry, sign) for tx, ty in transmitters for rx, ry, sign in receivers], float)


_ROW = [(-receiver, 0, 1) for receiver in range(_RECEIVERS)]
_WITH_ELEVATION = _pairs([(0, 0), (-2, 1), (-4, 0)], _ROW)
BOARDS = {
    "awr1243boost": _WITH_ELEVATION,
    "awr1443boost": _WITH_ELEVATION,
    "awr1642boost": _pairs([(0, 0), (-4, 0)], _ROW),
    "awr1843boost": _WITH_ELEVATION,
    "awr1843aop": _pairs([(0, 0), (-1, 0), (-2, 0)], [(0, -receiver, 1) for receiver in range(_RECEIVERS)]),
    "awr2243boost": _WITH_ELEVATION,
    "iwr6843isk": _WITH_ELEVATION,
    "iwr6843aop": _pairs([(0, 0), (-2, -2), (0, -2)], [(-1, -1, 1), (-1, 0, -1), (0, -1, 1), (0, 0, -1)]),
    "iwr6843ods": _pairs([(0, 0), (-2, 0), (-2, -2)], [(0, 0, 1), (0, -1, -1), (-1, -1, -1), (-1, 0, 1)]),
}


def board_name(text: str) -> str | None:
    """The key of `BOARDS` for a name such as `IWR1843BOOST`, `ti-awr1642` or `IWR6843ISK-ODS`."""
    plain = re.sub(r"[\s_-]", "", text.lower()).removeprefix("ti").removesuffix("evm").replace("iskods", "ods")
    if not re.match("[aix]wr", plain):
        return None
    return next((name for name in BOARDS if name[1:] in (plain[1:], plain[1:] + "boost", plain[1:] + "isk")), None)


def virtual_array(name: str, pairs: np.ndarray, transmitters: Sequence[int], receivers: Sequence[int]) -> Array:
    rows = [transmitter * _RECEIVERS + receiver for transmitter in transmitters for receiver in receivers]
    if max(rows) >= len(pairs):
        raise InputError(f"The .cfg uses TX{max(transmitters) + 1}, which {name} lacks. Name the board with --array.")
    positions, signs = pairs[rows, :2] / 2, pairs[rows, 2]
    return Array(positions - positions.mean(axis=0), name=name, gains=None if (signs == 1).all() else signs)


def board_array(name: str, transmitters: Sequence[int] = (), receivers: Sequence[int] = range(_RECEIVERS)) -> Array:
    """With these antennas, in this order; or else with all of them, TX1 first."""
    return virtual_array(name, BOARDS[name], transmitters or range(len(BOARDS[name]) // _RECEIVERS), receivers)
