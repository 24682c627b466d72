"""What a status message says that the pipeline has learned of its receiver, for the page and for `subbeam status`."""

import cmath
import math
from statistics import median
from typing import Any, NamedTuple

from subbeam.core.checks import number
from subbeam.core.limits import MOST_CHANNELS
from subbeam.viewer.degrees import bearing_text, sigmas_deg

Values = list[float | None]  # one for each channel; None where it has none, as when it is dead

_MOST_STATE_TEXT = 300
_MOST_NAMED = 8
# Smaller departures from white, even noise are within what a few dwells can measure.
_FEW_INDEPENDENT = 0.9
_UNEVEN_DB = 1.0
# A gain of 0 is given as -120 dB.
_NO_GAIN_DB = -100.0
# A channel stands out when its complex gain is this far from the usual one, which is 2 dB or 15 degrees, and three
# times as far as the typical channel is.
_FAR_OFF, _TIMES_TYPICAL = 0.25, 3.0
_JAMMER_KEYS = ("u", "v", "sigma_u", "sigma_v", "azimuth_deg", "elevation_deg", "bearing_deg", "power_db")


class Finding(NamedTuple):
    name: str
    text: str
    is_trouble: bool = False


def figure(values: Any, *keys: str) -> float | None:
    """The number under a path of keys, or None if there is none."""
    try:
        for key in keys:
            values = values[key]
        return number(values)
    except (KeyError, TypeError, ValueError):
        return None


def part(values: Any, key: str) -> dict[str, Any]:
    """The map under a key, or an empty one."""
    found = values.get(key) if isinstance(values, dict) else None
    return found if isinstance(found, dict) else {}


def _listed(values: Any, key: str) -> list[Any]:
    found = values.get(key) if isinstance(values, dict) else None
    return list(found[:MOST_CHANNELS]) if isinstance(found, list | tuple) else []


def named_channels(status: Any, key: str) -> set[int]:
    return {each for each in _listed(status, key) if type(each) is int and 0 <= each < MOST_CHANNELS}


def _named(channels: set[int], verb: str, plural_verb: str) -> str:
    shown = ", ".join(map(str, sorted(channels)[:_MOST_NAMED]))
    more = f" and {len(channels) - _MOST_NAMED} more" * (len(channels) > _MOST_NAMED)
    return f"channel {shown} {verb}" if len(channels) == 1 else f"channels {shown}{more} {plural_verb}"


def _known(values: Values) -> dict[int, float]:
    return {channel: value for channel, value in enumerate(values) if value is not None}


def _noise_findings(noise: dict[str, Any], powers_db: dict[int, float]) -> list[Finding]:
    parts = []
    if (share := figure(noise, "independent_share")) is not None and share < _FEW_INDEPENDENT:
        parts.append(f"{100 * share:.0f} % of the pulses are independent")
    if powers_db and (spread_db := max(powers_db.values()) - min(powers_db.values())) > _UNEVEN_DB:
        usual_db = median(powers_db.values())
        odd = max(powers_db, key=lambda channel: abs(powers_db[channel] - usual_db))
        side = "highest" if powers_db[odd] > usual_db else "lowest"
        parts.append(f"uneven by {spread_db:.1f} dB, {side} in channel {odd}")
    if (outside_db := figure(noise, "outside_db")) is not None:
        parts.append(f"from outside: {outside_db:+z.0f} dB over the receiver's own")
    if impulses := figure(noise, "impulses"):
        parts.append(f"impulses: {impulses:,.0f}")
    return [Finding("Noise", "; ".join(parts))] if parts else []


def _settling(calibration: dict[str, Any]) -> Finding:
    state = str(calibration.get("state", "unknown"))[:_MOST_STATE_TEXT]
    is_settled = calibration.get("settled", state == "following") is True
    if state == "following":
        state = "following any drift" if is_settled else "the gains have just changed"
    return Finding("Calibration", f"{'settled' if is_settled else 'not settled'}: {state}")


def _gain_findings(gains_db: dict[int, float], phases_deg: dict[int, float]) -> list[Finding]:
    gains = {
        channel: cmath.rect(10 ** (min(gains_db[channel], 200) / 20), math.radians(phases_deg[channel]))
        for channel in gains_db.keys() & phases_deg.keys()
    }
    if not gains:
        return []
    spans = [(min(values.values()), max(values.values())) for values in (gains_db, phases_deg)]
    text = "{:+z.1f} to {:+z.1f} dB, {:+z.0f} to {:+z.0f} degrees".format(*spans[0], *spans[1])
    usual = complex(median(each.real for each in gains.values()), median(each.imag for each in gains.values())) or 1
    errors = {channel: abs(gain / usual - 1) for channel, gain in gains.items()}
    least = max(_FAR_OFF, _TIMES_TYPICAL * median(errors.values()))
    worst = sorted(errors, key=errors.__getitem__, reverse=True)
    far_off = [channel for channel in worst[:_MOST_NAMED] if errors[channel] > least]
    named = "; ".join(
        f"channel {channel} by {20 * math.log10(abs(gains[channel] / usual) + 1e-30):+z.1f} dB and "
        f"{math.degrees(cmath.phase(gains[channel] / usual)):+z.0f} degrees"
        for channel in far_off or worst[:1]
    )
    return [Finding("Gains", text), Finding("Far off" if far_off else "Furthest off", named, bool(far_off))]


def _calibration_findings(calibration: dict[str, Any]) -> list[Finding]:
    figures = (("accuracy_db", "{:z.1f} dB"), ("drift_deg", "drift {:z.1f} degrees"))
    parts = [form.format(value) for key, form in figures if (value := figure(calibration, key)) is not None]
    is_learned = figure(calibration, "accuracy_db") is not None
    return [_settling(calibration), *[Finding("Accuracy", ", ".join(parts))] * is_learned]


def _board_findings(receiver: dict[str, Any]) -> list[Finding]:
    findings = []
    if speed_mps := figure(receiver, "platform", "speed_mps"):
        echoes = figure(receiver, "platform", "fixed_echoes") or 0
        findings.append(Finding("Platform", f"moves at {speed_mps:z.1f} m/s; fixed echoes left out: {echoes:,.0f}"))
    if (ratio_db := figure(receiver, "image", "ratio_db")) is not None:
        findings.append(Finding("I/Q image", f"{ratio_db:z.0f} dB, taken out"))
    return findings


def jammers(status: Any) -> list[dict[str, Any]]:
    """Each one's direction, its error bars in degrees and its power. What the status does not give is None."""
    told = [each for each in _listed(part(status, "receiver"), "jammers") if isinstance(each, dict)]
    found = [{key: figure(each, key) for key in _JAMMER_KEYS} for each in told[: 2 * _MOST_NAMED]]
    return [each | (sigmas_deg(each) if each["sigma_u"] is not None else {}) for each in found]


def _jammer_finding(count: int, jammer: dict[str, Any], sigmas: int) -> Finding:
    def angle(name: str, text: str, sigma_deg: float | None) -> str:
        return f"{name} {text}" + ("" if sigma_deg is None else f" +- {max(sigmas * sigma_deg, 0.001):.3f}")

    parts = []
    if jammer["bearing_deg"] is not None:
        parts.append(angle("bearing", bearing_text(jammer["bearing_deg"], 3), jammer.get("sigma_azimuth_deg")))
    for name in ("elevation",) if parts else ("azimuth", "elevation"):
        if jammer[f"{name}_deg"] is not None:
            parts.append(angle(name, f"{jammer[f'{name}_deg']:z.3f}", jammer.get(f"sigma_{name}_deg")))
    where = f"{', '.join(parts)} degrees ({sigmas} sigma)" if parts else "outside the searched sector"
    power = "" if jammer["power_db"] is None else f", {jammer['power_db']:z.0f} dB over the noise"
    return Finding(f"Jammer {count}", where + power)


def receiver_findings(status: Any, sigmas: int = 1) -> dict[str, Any] | None:
    """`findings` in words, and `by_channel` and `dead` for a chart. None if there is nothing to remark on."""
    noise, calibration = (part(part(status, "receiver"), key) for key in ("noise", "calibration"))
    told = {key: list(map(figure, _listed(calibration, key))) for key in ("gains_db", "phases_deg")}
    told["powers_db"] = list(map(figure, _listed(noise, "channel_powers_db")))
    dead, clipping = named_channels(status, "dead_channels"), named_channels(status, "clipping_channels")
    dead |= {channel for channel, gain_db in _known(told["gains_db"]).items() if gain_db < _NO_GAIN_DB}
    if figure(calibration, "accuracy_db") is None:  # until then they are only the array file's
        told["gains_db"] = told["phases_deg"] = []
    # A dead channel keeps the gain that it had, which would pass for a perfect one.
    gains_db, phases_deg, powers_db = (
        [None if channel in dead else value for channel, value in enumerate(values)] for values in told.values()
    )
    findings = [Finding("Dead", _named(dead, "is off", "are off"), True)] if dead else []
    findings += [Finding("Clipping", _named(clipping, "clips", "clip"), True)] if clipping else []
    findings += _calibration_findings(calibration) if calibration else []
    findings += _gain_findings(_known(gains_db), _known(phases_deg)) + _noise_findings(noise, _known(powers_db))
    findings += _board_findings(part(status, "receiver"))
    findings += [_jammer_finding(count, jammer, sigmas) for count, jammer in enumerate(jammers(status), 1)]
    rows = (("gain", " dB", gains_db), ("phase", "°", phases_deg), ("noise", " dB", powers_db))
    charted = [(name, unit, values) for name, unit, values in rows if _known(values)]
    return {"findings": findings, "by_channel": charted, "dead": sorted(dead)} if findings else None
