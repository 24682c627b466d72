"""Each channel's level in a recording, and what is plainly wrong with it."""

from typing import Any

import numpy as np

from subbeam.recordings.reader import Recording

_MOST_SAMPLES, _PLACES = 1 << 22, 16
# Antennas that hear the same sky differ by a few decibels, and a loose cable costs tens.
_ODD_DB = 10.0
_FEWEST_SAMPLES = 32  # to tell a weak channel from a fade, or an offset from a signal
# Of unclipped noise, one I or Q in this many would share the largest size only if it had very few levels.
_CLIPPED_SHARE, _FEWEST_CLIPPED, _FEWEST_LEVELS = 0.005, 8, 32


def _sampled(recording: Recording) -> np.ndarray:
    """(samples, channels) from places spread over the recording. Zeros in every channel are padding, and left out."""
    unit = recording.dwell or 1
    units, fitting = -(-recording.pulses // unit), _MOST_SAMPLES // (unit * recording.cells * recording.channels)
    places = 1 if units <= fitting else min(max(fitting, 1), _PLACES)
    length = min(max(fitting // places, 1), units)
    starts = np.linspace(0, units - length, places).astype(int) * unit
    blocks = [block for start in starts.tolist() for block in recording.blocks(None, start, start + length * unit)]
    samples = np.concatenate([block.samples.reshape(-1, recording.channels) for block in blocks])
    return samples[samples.any(axis=1)]


def _decibels(power: float) -> float | None:
    return round(10 * float(np.log10(power)), 2) if power > 0 else None


def _clipped_share(values: np.ndarray) -> float:
    """Of I and Q, those at their highest or lowest value, if too many are for chance."""
    parts = values.view(float)
    extreme = int(np.count_nonzero((parts == parts.max()) | (parts == parts.min())))
    is_many = extreme >= max(_FEWEST_CLIPPED, _CLIPPED_SHARE * len(parts))
    return extreme / len(parts) if is_many and len(np.unique(parts[:10_000])) >= _FEWEST_LEVELS else 0.0


def channel_levels(recording: Recording) -> list[dict[str, Any]]:
    """For each channel, with None for a level of nothing.

    `level_db` and `peak_db` are in the samples' units, `relative_db` is to the median channel, and `offset_db` is
    the share of the mean in the level. `remarks` names what is wrong.
    """
    samples = _sampled(recording)
    is_long = len(samples) >= _FEWEST_SAMPLES
    levels: list[dict[str, Any]] = []
    firsts: dict[bytes, int] = {}
    for channel, column in enumerate(samples.T):
        values = column[np.isfinite(column)].astype(complex)
        powers, remarks = np.abs(values) ** 2, []
        if len(values) < len(column):
            remarks.append(f"{1 - len(values) / len(column):.2%} NaN or infinite")
        if not (power := float(powers.mean()) if len(values) else 0.0):
            remarks.append("silent")
        elif is_long and (first := firsts.setdefault(column[:4096].tobytes(), channel)) != channel:
            remarks.append(f"the same samples as channel {first}")
        if power and (share := _clipped_share(values)):
            remarks.append(f"{share:.1%} clipped")
        levels.append(
            {
                "channel": channel,
                "level_db": _decibels(power),
                "relative_db": None,
                "peak_db": _decibels(powers.max(initial=0)),
                "offset_db": _decibels(abs(values.mean()) ** 2 / power) if power and is_long else None,
                "remarks": remarks,
            }
        )
    heard = [each for each in levels if each["level_db"] is not None]
    median_db = float(np.median([each["level_db"] for each in heard] or [0]))
    for each in heard:
        each["relative_db"] = round(each["level_db"] - median_db, 2)
        if is_long and abs(each["relative_db"]) > _ODD_DB:
            each["remarks"].append("loud" if each["relative_db"] > 0 else "weak")
    return levels
