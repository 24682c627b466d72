"""A level ring of five, and stations on its horizon. The phases are worked out here, not by the product."""

import numpy as np

import subbeam

CENTRE_HZ, LIGHT_MPS = 433e6, 299_792_458.0
RADIUS_M = 0.35 * LIGHT_MPS / CENTRE_HZ
# Clockwise from forward.
_ANTENNAS_RAD = 2 * np.pi * np.arange(5) / 5
RING = subbeam.Array(
    0.35 * np.column_stack([np.sin(_ANTENNAS_RAD), np.cos(_ANTENNAS_RAD)]),
    mount="level",
    phase_sign=1,
    frequency_hz=CENTRE_HZ,
)


def noise(rng, pulses, channels=5):
    return (rng.standard_normal((pulses, 2 * channels), np.float32) * np.float32(0.5**0.5)).view(np.complex64)


def arrival(bearing_deg, frequency_hz=CENTRE_HZ):
    """(..., 5). The antenna nearest to the source leads."""
    nearer_m = RADIUS_M * np.cos(np.radians(bearing_deg)[..., None] - _ANTENNAS_RAD)
    return np.exp(2j * np.pi * nearer_m * frequency_hz / LIGHT_MPS)


def station(pulses, rate_hz, offset_hz, bearing_deg, power_db, centre_hz=CENTRE_HZ):
    tone = 10 ** (power_db / 20) * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(pulses))
    return (tone[:, None] * arrival(bearing_deg, centre_hz + offset_hz)).astype(np.complex64)


def bearing_errors_deg(reports, bearing_deg):
    """One for each report; NaN where the count is not 1."""
    found = np.array([report.targets[0].bearing_deg if report.count == 1 else np.nan for report in reports])
    return (found - bearing_deg + 180) % 360 - 180
