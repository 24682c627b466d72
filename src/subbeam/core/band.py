"""How a band of frequencies is cut from a stream: the numbers that the filter and the dwell grid share."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from subbeam.core.checks import Check
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.read_options import signed_hertz

# The filter's length, in the samples that it leaves.
SPAN = 64
# A station 60 dB over a strong signal must stay under the noise of a narrow band, however long the dwell.
REJECTION_DB = 120.0
# The band's width over the rate that is left. By Kaiser's formula the filter falls by REJECTION_DB within 0.122 of
# that rate, of which 0.074 lies past the half-power point on each side.
WIDTH_OVER_RATE = 1.15
TOO_LONG = "Widen band_hz, or shorten the dwell."
_MOST_FRAME_PULSES = MOST_BLOCK_BYTES // (2 * SAMPLE_BYTES)


def _band(value: Any) -> tuple[float, float]:
    if isinstance(value, str):
        value = value.strip("()[] ").split(",") if "," in value else value.split()
    low_hz, high_hz = map(signed_hertz, value)
    if not high_hz - low_hz > 1e-9:
        raise ValueError
    return low_hz, high_hz


BAND = Check(_band, "two frequencies from the centre, the lower first, such as -5kHz,20kHz", "LOW,HIGH")


class BandPlan(NamedTuple):
    """A frame of `frame_pulses` ends with each dwell, and is thinned to `snapshots` + SPAN samples."""

    snapshots: int
    frame_pulses: int

    @property
    def thinning(self) -> float:
        """Pulses for each sample that is left."""
        return self.frame_pulses / (self.snapshots + SPAN)

    @property
    def dwell_pulses(self) -> int:
        return -(-self.snapshots * self.frame_pulses // (self.snapshots + SPAN))


def _fast_length(least: int) -> int:
    """The next length with no prime factor over 7, which an FFT takes quickly."""
    odd = [1]
    for prime in (3, 5, 7):
        odd = [each * prime**power for each in odd for power in range(int(math.log(2 * least / each, prime)) + 1)]
    return min(each << (-(-least // each) - 1).bit_length() for each in odd)


@lru_cache(maxsize=64)
def band_plan(band_hz: tuple[float, float], rate_hz: float | None, dwell: int, dwell_s: float | None) -> BandPlan:
    if not rate_hz:
        raise InputError("band_hz needs the sample rate, which these samples do not state. Give pulse_rate_hz.")
    low_hz, high_hz = band_hz
    if max(-low_hz, high_hz) > rate_hz / 2:
        raise InputError(
            f"band_hz is {low_hz:g} to {high_hz:g}, but {rate_hz:g} samples a second cover only {-rate_hz / 2:g} to "
            f"{rate_hz / 2:g}. Give the band as offsets from the centre frequency."
        )
    left_hz = (high_hz - low_hz) / WIDTH_OVER_RATE
    snapshots = snapshots_in(dwell_s, left_hz) if dwell_s else dwell
    pulses = math.ceil((snapshots + SPAN) * rate_hz / left_hz)
    check_limit("The number of pulses that one dwell of band_hz needs", pulses, _MOST_FRAME_PULSES, TOO_LONG)
    return BandPlan(snapshots, _fast_length(pulses))


def snapshots_in(dwell_s: float, rate_hz: float) -> int:
    """No fewer than the default dwell, and no more than the longest."""
    return min(max(round(dwell_s * rate_hz), 20), 1_000_000)
