"""The [scan] table of a scene file."""

from dataclasses import MISSING, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.core.checks import Check, between, checked_table, key, whole
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import Settings

MOST_PULSES = 10**15
COSINE = Check(between(-1, 1).check, "a direction cosine from -1 to 1 (degrees go in azimuth_deg)", "X")


def _span(value: Any) -> tuple[float, float]:
    first, last = (COSINE.check(each) for each in (value if isinstance(value, list | tuple) else (value, value)))
    return first, last


def _looks(value: Any) -> tuple[int, int]:
    along_u, along_v = (whole(1, MOST_LOOKS).check(each) for each in (value if isinstance(value, list) else (value, 1)))
    if along_u * along_v > MOST_LOOKS:
        raise ValueError
    return along_u, along_v


_SPAN = Check(_span, "a direction cosine, or the first and the last as a pair", "")


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The [scan] table: a raster of looks, visited row by row for ever."""

    u: tuple[float, float] = key((0.0, 0.0), _SPAN)
    v: tuple[float, float] = key((0.0, 0.0), _SPAN)
    looks: tuple[int, int] = key(
        MISSING, Check(_looks, f"a number along u, or a pair; at most {MOST_LOOKS} in all", "")
    )
    pulses: int = key(Settings.dwell, whole(1, MOST_PULSES))
    beamwidth: float | None = key(None, between(1e-6, 10))

    @cached_property
    def directions(self) -> np.ndarray:
        """(looks, 2) in the order of their visits."""
        along_u, along_v = (np.linspace(*span, count) for span, count in zip((self.u, self.v), self.looks, strict=True))
        return np.stack(np.meshgrid(along_u, along_v), axis=-1).reshape(-1, 2)

    def looks_at(self, pulses: ArrayLike) -> np.ndarray:
        """(..., 2)"""
        return self.directions[np.asarray(pulses, np.int64) // self.pulses % len(self.directions)]

    def gain(self, directions: np.ndarray, pulses: np.ndarray) -> np.ndarray:
        """(pulses,) the amplitude of a Gaussian transmit beam. By default, neighbouring looks cross 3 dB down."""
        spans = zip((self.u, self.v), self.looks, strict=True)
        width = self.beamwidth or max(abs(last - first) / max(count - 1, 1) for (first, last), count in spans) or np.inf
        return 4.0 ** -np.sum(((directions - self.looks_at(pulses)) / width) ** 2, axis=-1)


def checked_scan(values: Any) -> Scan:
    scan = checked_table(Scan, values, "scan")
    if np.hypot(*scan.directions.T).max() > 1:
        raise InputError("scan reaches outside the visible region u^2 + v^2 <= 1. Change its u or v.")
    for name, (first, last), count in zip("uv", (scan.u, scan.v), scan.looks, strict=True):
        if (first == last) != (count == 1):
            raise InputError(f"scan has {count} looks along {name}, from {first:g} to {last:g}. Change one of them.")
    return scan
