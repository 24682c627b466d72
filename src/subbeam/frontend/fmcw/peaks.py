"""Finds the echoes in a range-Doppler map, each reflector once."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS
from subbeam.frontend.fmcw import hann

MOST_PEAKS = 256
_FALSE_PEAK_CHANCE = 1e-6
# Below this share of the strongest echo lie the converter's own spurs.
_DYNAMIC_RANGE = 1e-7
_FLOOR_HALF_WIDTH_BINS = 16
_FEWEST_ROWS_FOR_A_FLOOR = 16
_SIDELOBE_MARGIN, _LEAST_SIDELOBES = 2.0, 0.1
_CELLS_FOR_THE_MEDIAN = 4096
_AROUND = np.array([-1, 0, 1])


@dataclass(frozen=True)
class Peaks:
    """Each array is (peaks,), the strongest first."""

    range_bin: np.ndarray  # fractional
    doppler_bin: np.ndarray  # fractional and signed
    amplitude: np.ndarray
    floor: np.ndarray  # the amplitude of the noise around it

    def apart(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """(peaks, peaks) how many bins each column's peak lies past each row's, in range and in Doppler."""
        return (
            signed(self.range_bin - self.range_bin[:, None], shape[1]),
            signed(self.doppler_bin - self.doppler_bin[:, None], shape[0]),
        )

    def take(self, indices: np.ndarray) -> "Peaks":
        return Peaks(*(column[indices] for column in vars(self).values()))


def signed(bins: np.ndarray, length: int) -> np.ndarray:
    return bins - length * np.floor(bins / length + 0.5)


@lru_cache(maxsize=16)
def over_median(looks: int, chance: float) -> float:
    """What noise exceeds with this chance, over its median, when so many channels and frames add in power."""
    return float(gammainccinv(looks, chance) / gammainccinv(looks, 0.5))


def power_map(spectra: np.ndarray) -> np.ndarray:
    """(Doppler bins, range bins) from a cube; one row if it has too few loops to have been transformed."""
    parts = np.ascontiguousarray(spectra).view(np.float32)
    power = np.einsum("drc,drc->dr", parts, parts)
    return power if len(power) >= FEWEST_DOPPLER_LOOPS else power.sum(axis=0, keepdims=True)


def medians(rows: np.ndarray) -> np.ndarray:
    return np.sort(rows)[..., rows.shape[-1] // 2]


def median_power(power: np.ndarray) -> float:
    # An odd step does not stay in the same few columns.
    return float(medians(power.ravel()[:: power.size // _CELLS_FOR_THE_MEDIAN | 1]))


def _floors(power: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The median around each cell along range or along Doppler, whichever is higher."""
    around = (columns[:, None] + np.arange(-_FLOOR_HALF_WIDTH_BINS, _FLOOR_HALF_WIDTH_BINS + 1)) % power.shape[1]
    floors = medians(power[rows[:, None], around])
    return np.maximum(floors, medians(power.T[columns])) if len(power) >= _FEWEST_ROWS_FOR_A_FLOOR else floors


def find_peaks(power: np.ndarray, looks: int, least_power: float) -> Peaks:
    """The local maxima of a (Doppler bins, range bins) map that neither noise nor sidelobes explain.

    Args:
        looks: How many channels and frames were added.
        least_power: Whatever is known to be lower than any echo.
    """
    (height, width), factor = power.shape, over_median(looks, _FALSE_PEAK_CHANCE)
    least = max(factor * median_power(power), _DYNAMIC_RANGE * float(power.max()), least_power)
    rows, columns = np.divmod(np.flatnonzero(power > least), width)
    for down, along in ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
        kept = power[rows, columns] >= power[(rows + down) % height, (columns + along) % width]
        rows, columns = rows[kept], columns[kept]
    floors = _floors(power, rows, columns)
    kept = np.flatnonzero(power[rows, columns] > factor * floors)
    kept = kept[np.argsort(-power[rows[kept], columns[kept]], kind="stable")[: 2 * MOST_PEAKS]]
    rows, columns = rows[kept], columns[kept]
    along_range = np.sqrt(power[rows, (columns + _AROUND[:, None]) % width], dtype=float)
    along_doppler = np.sqrt(power[(rows + _AROUND[:, None]) % height, columns], dtype=float)
    found = Peaks(
        columns + hann.offset(*along_range),
        signed(rows + hann.offset(*along_doppler), height),
        along_range[1],
        np.sqrt(floors[kept], dtype=float),
    )
    in_range, in_doppler = found.apart(power.shape)
    # A tone in the middle of a bin has no sidelobes, and what stands still is one.
    off_bin = np.maximum(np.abs(np.sin(np.pi * found.doppler_bin)), _LEAST_SIDELOBES)
    across = hann.envelope(np.abs(in_doppler)) * np.where(np.abs(in_doppler) < hann.MAIN_LOBE_BINS, 1, off_bin)
    spill = np.tril(hann.envelope(np.abs(in_range)) * across, -1) @ found.amplitude
    return found.take(np.flatnonzero(found.amplitude > _SIDELOBE_MARGIN * spill + found.floor))
