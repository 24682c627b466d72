"""All that `subbeam array` says of an array, as plain values."""

from dataclasses import asdict
from typing import Any

import numpy as np

from subbeam.arrays.ambiguity import grating_offsets
from subbeam.arrays.array import BEAMWIDTH_TIMES_APERTURE, Array
from subbeam.theory.pattern import GRATING_LOBE_DB, Pattern, half_power_width
from subbeam.theory.regularity import Independence, ViewedRegion

SUMMARY_VERSION = 1
_PERIODS_LISTED = 4


def _periods(array: Array) -> np.ndarray:
    """(periods, 2) shifts that join two visible directions, one of each opposite pair, shortest first."""
    offsets = grating_offsets(array) @ np.eye(2)[: 1 if array.is_line else 2]
    offsets = offsets.round(6) + 0.0
    forward = np.where(offsets[:, 0] != 0, offsets[:, 0], offsets[:, 1]) > 0
    return offsets[forward & (np.hypot(*offsets.T) <= 2 + 1e-6)]


def _ambiguities(array: Array, periods: np.ndarray) -> list[str]:
    said = ["Front and back look the same: a source at azimuth 150 degrees is reported at 30."]
    if array.mount == "level" and not array.is_line:
        said = ["Above and below the horizon look the same: every elevation is reported as upward."]
    if array.mount == "vertical":
        said = ["A line on end sees the elevation alone: every azimuth looks the same."]
    elif array.is_line:
        said.append("A line sees u alone, so all directions on a cone about it look the same.")
    if len(periods) and (shortest := float(np.hypot(*periods[0]))) < 2 - 1e-6:
        said.append(
            f"The pattern repeats every {shortest:.4g} in direction cosines. A direction is unique only within "
            f"{shortest / 2:.4g} of look ({np.degrees(np.arcsin(shortest / 2)):.3g} degrees about broadside)."
        )
    elif len(periods):
        said.append("Opposite ends of the field of view (endfire) look the same.")
    return said


def _phase_reference(array: Array) -> str:
    if array.phase_reference is None:
        return "centre"
    return "points" if array.phase_reference.any() else "origin"


def _regularity(array: Array, region: ViewedRegion, suspects: np.ndarray, targets: int) -> list[dict[str, Any]]:
    worst: dict[int, Independence] = {}
    for vectors in sorted({size for m in range(1, targets + 1) for size in (m + 1, 2 * m)}):
        # A dependent set stays dependent when a vector is added, so the margin can only fall.
        fewer = list(worst.values())[-1:]
        found = [] if fewer and not fewer[0].holds else [region.worst(vectors, suspects)]
        worst[vectors] = min(found + fewer, key=lambda independence: independence.margin_db)

    def verdict(kind: str, vectors: int) -> dict[str, Any]:
        found, axes = worst[vectors], 1 if array.is_line else 2
        example = None if found.holds or found.directions is None else found.directions[:, :axes].round(6).tolist()
        return {kind: found.holds, f"{kind}_margin_db": round(found.margin_db, 1) + 0.0, f"{kind}_failure": example}

    return [{"targets": m, **verdict("weak", m + 1), **verdict("strong", 2 * m)} for m in range(1, targets + 1)]


def summarise(array: Array, pattern: Pattern, look: np.ndarray, radius: float, targets: int) -> dict[str, Any]:
    """Regularity is checked within `radius` of `look`, for 1 to `targets` targets."""
    periods = _periods(array)
    grating = [lobe for lobe in pattern.lobes if lobe.level_db > GRATING_LOBE_DB]
    ordinary = [lobe for lobe in pattern.lobes if lobe.level_db <= GRATING_LOBE_DB]
    suspects = np.vstack([periods[:_PERIODS_LISTED], *([lobe.u, lobe.v] - look for lobe in pattern.lobes)])
    return {
        "version": SUMMARY_VERSION,
        "name": array.name,
        "shape": "line" if array.is_line else "planar",
        **array.mounting._asdict(),
        "channels": array.channels,
        "elements": len(array.positions if array.elements is None else array.elements),
        "phase_reference": None if array.elements is None else _phase_reference(array),
        "dead_channels": list(array.dead_channels),
        "aperture_wavelengths": BEAMWIDTH_TIMES_APERTURE / array.beamwidth,
        "beamwidth": array.beamwidth,
        "beamwidth_deg": float(np.degrees(2 * np.arcsin(min(1, array.beamwidth / 2)))),
        "look": look.tolist(),
        "half_power_width_u": half_power_width(array, look, 0),
        "half_power_width_v": None if array.is_line else half_power_width(array, look, 1),
        "scan_radius": pattern.radius,
        "highest_sidelobe": asdict(ordinary[0]) if ordinary else None,
        "grating_lobes": [asdict(lobe) for lobe in grating],
        "periods": periods[:_PERIODS_LISTED].tolist(),
        "ambiguities": _ambiguities(array, periods),
        "region_radius": radius,
        "regularity": _regularity(array, ViewedRegion(array, look, radius), suspects, targets),
    }
