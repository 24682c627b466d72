"""What a status message says that the pipeline has learned of its receiver, for the page and for `subbeam status`."""

from typing import Any, NamedTuple

from subbeam.core.checks import number
from subbeam.core.limits import MOST_CHANNELS

_MOST_STATE_TEXT = 300
# Smaller departures from white, even noise are within what a few dwells can measure.
_FEW_INDEPENDENT = 0.9
_UNEVEN_DB = 1.0


class Finding(NamedTuple):
    name: str
    text: str


def figure(values: Any, *keys: str) -> float | None:
    """The number under a path of keys, or None if there is none."""
    try:
        for key in keys:
            values = values[key]
        return number(values)
    except (KeyError, TypeError, ValueError):
        return None


def _part(values: Any, key: str) -> dict[str, Any]:
    found = values.get(key) if isinstance(values, dict) else None
    return found if isinstance(found, dict) else {}


def _by_channel(values: dict[str, Any], key: str) -> list[float | None]:
    """None stands for a channel without a value, such as a dead one."""
    found = values.get(key)
    return [figure(each) for each in found[:MOST_CHANNELS]] if isinstance(found, list) else []


def _extent(values: list[float | None]) -> tuple[float, float] | None:
    known = [value for value in values if value is not None]
    return (min(known), max(known)) if known else None


def _noise_findings(noise: dict[str, Any]) -> list[Finding]:
    parts, powers_db = [], _by_channel(noise, "channel_powers_db")
    if (share := figure(noise, "independent_share")) is not None and share < _FEW_INDEPENDENT:
        parts.append(f"{100 * share:.0f} % of the pulses are independent")
    if (extent := _extent(powers_db)) and (spread_db := extent[1] - extent[0]) > _UNEVEN_DB:
        parts.append(f"uneven by {spread_db:.1f} dB, highest in channel {powers_db.index(extent[1])}")
    if impulses := figure(noise, "impulses"):
        parts.append(f"impulses: {impulses:,.0f}")
    return [Finding("Noise", "; ".join(parts))] if parts else []


def _calibration_findings(calibration: dict[str, Any]) -> list[Finding]:
    findings = [Finding("Calibration", str(calibration.get("state", "unknown"))[:_MOST_STATE_TEXT])]
    figures = (("accuracy_db", "{:.1f} dB"), ("drift_deg", "drift {:.1f} degrees"))
    if parts := [form.format(value) for key, form in figures if (value := figure(calibration, key)) is not None]:
        findings.append(Finding("Accuracy", ", ".join(parts)))
    figures = (("gains_db", "{:+z.1f} to {:+z.1f} dB"), ("phases_deg", "{:+z.0f} to {:+z.0f} degrees"))
    if parts := [form.format(*extent) for key, form in figures if (extent := _extent(_by_channel(calibration, key)))]:
        findings.append(Finding("Gains", ", ".join(parts)))
    return findings


def receiver_findings(status: Any) -> dict[str, Any] | None:
    """`findings` in words, and `by_channel` for a chart. None if the noise is plain and nothing is being calibrated."""
    noise, calibration = (_part(_part(status, "receiver"), key) for key in ("noise", "calibration"))
    findings = (_calibration_findings(calibration) if calibration else []) + _noise_findings(noise)
    by_channel = [
        ("gain", " dB", _by_channel(calibration, "gains_db")),
        ("phase", "°", _by_channel(calibration, "phases_deg")),
        ("noise", " dB", _by_channel(noise, "channel_powers_db")),
    ]
    charted = [(name, unit, values) for name, unit, values in by_channel if _extent(values)]
    return {"findings": findings, "by_channel": charted} if findings else None
