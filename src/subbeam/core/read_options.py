"""How to read a recording or a feed, declared once for the flags, the configuration file and Python."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from subbeam.core import checks
from subbeam.core.checks import DEGREES, POSITIVE, SWITCH, Check, between, check_fields, check_names, one_of, whole
from subbeam.core.errors import InputError
from subbeam.core.typed_numbers import LENGTH_SPELLINGS, METRES_PER_UNIT, plain_number, scaled_number

TI_LAYOUTS = ("dca1000-2lane", "dca1000-4lane", "chip-memory", "dca1000-reordered")
AXES = ("pulse", "cell", "channel", "iq", "frame", "sample")
_AXIS_SYNONYMS = {"chirp": "pulse", "loop": "pulse", "snapshot": "pulse", "antenna": "channel", "element": "channel"}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def signed_hertz(value: Any) -> float:
    """A frequency or an offset from a number, or from text such as `101 MHz` or `2,4 GHz`."""
    if isinstance(value, str) and (parts := re.fullmatch(r"\s*(.*?)\s*([kmg]?)(?:hz)?\s*", value.lower())):
        value = scaled_number(parts[1]) * _PREFIXES[parts[2]]
    return between(-1e300, 1e300).check(value)


def hertz(value: Any) -> float:
    return POSITIVE.check(signed_hertz(value))


def metres(value: Any) -> float:
    """A length from a number of metres, or from text such as `20 cm`."""
    for unit, forms in LENGTH_SPELLINGS.items() if isinstance(value, str) else ():
        if parts := re.fullmatch(rf"\s*(.*?[\d.])\s*(?:{forms})\s*", value.lower()):
            # No array is a thousand metres across, so there a comma is the decimal mark.
            number = float(plain_number(parts[1])) if unit == "m" else scaled_number(parts[1])
            return POSITIVE.check(number * METRES_PER_UNIT[unit])
    return POSITIVE.check(value)


def sign(value: Any) -> int:
    if isinstance(value, bool) or float(value) not in (-1, 1):
        raise ValueError
    return int(float(value))


def _axes(value: Any) -> tuple[str, ...]:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    singular = [str(word).lower().removesuffix("s") for word in words]
    axes = tuple(_AXIS_SYNONYMS.get(word, word) for word in singular)
    if "channel" not in axes or len(set(axes)) < len(axes) or not set(axes) <= set(AXES):
        raise ValueError
    return axes


def _text(metavar: str) -> Check:
    return Check(lambda value: str(os.fspath(value)), "text", metavar)


_HERTZ = Check(hertz, "a frequency above 0, such as 101e6 or 101MHz, with no thousands mark", "HZ")
_RATE = Check(lambda value: between(0.01, 1e12).check(hertz(value)), "a rate from 0.01 up, such as 2kHz", "HZ")
_AXES = Check(_axes, f"one name an axis, channel among them, from {', '.join(AXES)}", "NAMES")
_METRES = between(0, 1e9)


def _option(group: str, rule: Check, meaning: str, *aliases: str) -> Any:
    return checks.key(None, rule, meaning, group=group, aliases=aliases)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Checked options. None leaves a thing to the file or to its default."""

    array: str | None = _option(
        "array", _text("NAME|FILE"), "A named array, a TI board, or an array file. Default: the source's own, if any."
    )
    ring_radius: float | None = _option(
        "array",
        Check(metres, "a length above 0, such as 0.2 or 20cm", "LENGTH"),
        "In place of --array: the radius of a KrakenSDR's ring, such as 20cm.",
    )
    heading_deg: float | None = _option(
        "array", DEGREES, "The compass direction of the array's forward, or of a ring's antenna 0."
    )
    position_units: str | None = _option(
        "array", _text("UNIT"), "Of positions that state none: m, cm, mm, um, in, ft, wavelengths or half_wavelengths."
    )
    frequency_hz: float | None = _option("array", _HERTZ, "The signal's frequency, such as 101MHz.", "frequency")
    phase_sign: int | None = _option(
        "array",
        Check(sign, "-1 or +1", "[-1|+1]"),
        "+1 for data made for exp(+j 2 pi x u). Default: the array's, or -1.",
    )
    calibration: str | None = _option("array", _text("FILE"), "An array file whose gains and coupling to use.")
    corrections: str | None = _option("array", _text("FILE[:NAME]"), "Factors by which to multiply the channels.")
    gains: str | None = _option("array", _text("FILE[:NAME]"), "Measured gains by which to divide the channels.")

    format: str | None = _option(
        "file",
        Check(lambda value: str(value).strip().lower(), "a format's name", "NAME"),
        "npy, npz, mat, hdf5, sigmf, kraken, ti, binary, or another package's. Default: from the content and the name.",
    )
    variable: str | None = _option("file", _text("NAME"), "Which variable, dataset or recording holds the samples.")
    axes: tuple[str, ...] | None = _option("file", _AXES, "The stored axes in order, such as channel,pulse.")
    dtype: str | None = _option("file", _text("TYPE"), "Sample type of headerless data, such as complex64 or ci16_le.")
    channels: int | None = _option("file", whole(1, 1 << 40), "Channels of headerless data. Default: the array's.")
    cells: int | None = _option("file", whole(1, 1 << 40), "Cells in each pulse of headerless data. Default: 1.")
    header_bytes: int | None = _option("file", whole(0, 1 << 60), "Bytes to skip at the start of headerless data.")
    iq_order: str | None = _option(
        "file", one_of("iq", "qi"), "Which part comes first. Default: iq, or as the .cfg says."
    )
    signed_bits: int | None = _option(
        "file", whole(2, 32), "Mend signed words of this width that were saved as unsigned."
    )
    covariance: int | None = _option(
        "file", whole(1, 1 << 60), "The file holds covariances, each a mean over N pulses."
    )
    pulse_rate_hz: float | None = _option("file", _RATE, "Pulses a second. Default: the recording's own.")

    cfg: str | None = _option(
        "ti", _text("FILE"), "The TI radar's .cfg, or mmWave Studio's .lua, .mmwave.json or log.", "radar-config"
    )
    layout: str | None = _option("ti", one_of(*TI_LAYOUTS), "Word order of a TI capture. Default: from .cfg and data.")
    min_range_m: float | None = _option("ti", _METRES, "Leave out nearer echoes.")
    max_range_m: float | None = _option("ti", _METRES, "Leave out farther echoes.")
    max_speed_mps: float | None = _option("ti", POSITIVE, "No target is faster, so no such Doppler alias is tried.")
    frames_per_dwell: int | None = _option("ti", whole(1, 1024), "Radar frames behind one decision. Default: 1.")
    peaks_per_range: int | None = _option("ti", whole(1, 64), "Most velocities reported at one range. Default: 4.")

    gnuradio: str | None = _option("feed", one_of("pub", "push"), "The source is this kind of GNU Radio ZMQ sink.")
    tags: bool | None = _option("feed", SWITCH, "The GNU Radio sink has Pass Tags on.")
    key: str | None = _option("feed", _text("TEXT"), "The GNU Radio PUB sink's Filter Key.")
    vector_length: int | None = _option(
        "feed", whole(1, 1 << 25), "The GNU Radio sink's Vec Length. Default: one pulse."
    )

    def __post_init__(self) -> None:
        check_fields(self, flag)
        if self.ring_radius and self.array:
            raise InputError("--ring-radius and --array both say where the antennas are. Give one.")
        if self.max_range_m is not None and self.max_range_m <= (self.min_range_m or 0):
            raise InputError("--max-range-m must be above --min-range-m, and above 0.")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "ReadOptions":
        check_names(values, cls, "option")
        return cls(**values)

    @property
    def names_gnuradio(self) -> bool:
        return bool(self.gnuradio or self.tags is not None or self.key or self.vector_length)

    def given(self) -> dict[str, Any]:
        """The options that are set, as plain values that `from_mapping` takes."""
        return {name: value for name, value in vars(self).items() if value is not None}


OPTION_NAMES = tuple(declared.name for declared in fields(ReadOptions))
CHIRP_OPTIONS = tuple(declared.name for declared in fields(ReadOptions) if declared.metadata["group"] == "ti")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
