"""The array that the user's options ask for: geometry, frequency, sign and calibration together."""

from dataclasses import replace
from pathlib import Path

from subbeam.arrays.array import Array
from subbeam.arrays.array_file import load_array, states_sign
from subbeam.arrays.channel_values import gains_from_corrections, read_factors
from subbeam.arrays.named import is_named
from subbeam.arrays.positions import Points, ring
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_CHANNELS, check_limit
from subbeam.core.read_options import ReadOptions

_CALIBRATED_FIELDS = ("gains", "coupling", "noise_powers", "dead_channels", "accuracy_db", "delays_s")
_KRAKEN_CHANNELS = 5


def _kraken_ring(radius_m: float, channels: int, frequency_hz: float | None) -> Array:
    """As KrakenRF's own software has it: numbered clockwise from forward, and the nearer antenna leads in phase."""
    check_limit("The number of a ring's channels", channels, MOST_CHANNELS, "Check --channels.")
    positions = Points(ring(channels, radius_m), "m").in_wavelengths(frequency_hz, "--ring-radius")
    name = f"a ring of {channels}, radius {radius_m:g} m"
    return Array(positions, name=name, phase_sign=1, frequency_hz=frequency_hz, mount="level")


def given_array(options: ReadOptions, recorded_hz: float | None = None) -> Array | None:
    """What `--array` or `--ring-radius` gives, or else `--calibration`, as its file has it."""
    if options.calibration and Path(options.calibration).suffix.lower() != ".toml":
        raise InputError(
            f"--calibration takes an array file (.toml), and {options.calibration} does not say which way its numbers "
            "act. Give it as --corrections if they multiply the samples, or as --gains if they are the measured faults."
        )
    if options.ring_radius:
        return _kraken_ring(
            options.ring_radius, options.channels or _KRAKEN_CHANNELS, options.frequency_hz or recorded_hz
        )
    name = options.array or options.calibration
    if name is None:
        return None
    return load_array(name, frequency_hz=options.frequency_hz or recorded_hz, units=options.position_units)


def sign_is_stated(options: ReadOptions) -> bool:
    """Whether the options or the array that they name say which sign the phase has."""
    return bool(options.phase_sign or options.ring_radius or states_sign(options.array or options.calibration or ""))


def adjusted(array: Array, options: ReadOptions, recorded_hz: float | None = None) -> Array:
    """The array at the signal's frequency, with the sign and the calibration that the options give."""
    if options.calibration and (options.array or options.ring_radius):
        calibrated = load_array(options.calibration, frequency_hz=options.frequency_hz or recorded_hz)
        if calibrated.channels != array.channels:
            raise InputError(
                f"{options.calibration} is for {calibrated.channels} channels, not {array.channels}. "
                "Give the calibration of this array."
            )
        array = replace(array, **{name: getattr(calibrated, name) for name in _CALIBRATED_FIELDS})
    # An array in wavelengths is taken to be given for the recording's own frequency.
    # A named one has no size in metres, so it suits whatever frequency is stated.
    own_hz = recorded_hz or (options.frequency_hz if is_named(array.name) else None)
    array = replace(array, frequency_hz=own_hz) if own_hz and not array.frequency_hz else array
    signal_hz = options.frequency_hz or recorded_hz
    if signal_hz and signal_hz != array.frequency_hz:
        array = array.at_frequency(signal_hz)
    if options.phase_sign:
        array = replace(array, phase_sign=options.phase_sign)
    if options.heading_deg is not None:
        array = replace(array, heading_deg=options.heading_deg)
    if options.corrections and options.gains:
        raise InputError("--corrections and --gains say the same thing in opposite ways. Give one.")
    if options.corrections:
        corrections = read_factors(options.corrections, (array.channels,))
        array = replace(array, gains=gains_from_corrections(corrections, options.corrections))
    if options.gains:
        array = replace(array, gains=read_factors(options.gains, (array.channels,)))
    return array


def chosen_array(options: ReadOptions, default: Array | str | None = None) -> Array | None:
    """The array for a feed or a scene: that of the options, or else `default`, with the options applied."""
    array = given_array(options) or (load_array(default) if isinstance(default, str) else default)
    return None if array is None else adjusted(array, options)
