"""Turns stored numbers into complex64 samples."""

import re

import numpy as np

from subbeam.core.errors import InputError

_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))
_TYPE_ALIASES = {
    **dict.fromkeys(("complex64", "fc32", "cfile", "gr_complex", "complex", "float32", "c8"), "cf32"),
    **dict.fromkeys(("complex128", "fc64", "float64", "c16"), "cf64"),
    **dict.fromkeys(("int32", "sc32", "cs32"), "ci32"),
    **dict.fromkeys(("int16", "sc16", "cs16"), "ci16"),
    **dict.fromkeys(("int8", "sc8", "cs8"), "ci8"),
    "uint8": "cu8",
    "uint16": "cu16",
    "uint32": "cu32",
}


def sample_type(name: str) -> np.dtype | None:
    """The type of one complex sample, from a SigMF, numpy or UHD name. A real type's name stands for I, Q pairs."""
    text = name.strip().lower()
    order = ">" if text.startswith(">") or text.endswith("_be") else "<"
    text = re.sub(r"^[<>]|_[lb]e$", "", text)
    parts = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))", _TYPE_ALIASES.get(text, text))
    if parts is None:
        return None
    kind, size = parts[1][0], int(parts[1][1:]) // 8
    if kind == "f":
        return np.dtype(f"{order}c{2 * size}")
    return np.dtype([("i", f"{order}{kind}{size}"), ("q", f"{order}{kind}{size}")])


def stated_type(name: str) -> np.dtype:
    """The type that `--dtype` names."""
    if (dtype := sample_type(name)) is None:
        raise InputError(
            f"Unknown sample type {name!r}. Give --dtype as complex64, complex128, or one of cf32, cf64, ci32, ci16, "
            "ci8, cu32, cu16 and cu8, with _be added for big-endian data."
        )
    return dtype


def part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields that hold I and Q, if this is a compound type of the two."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pair = next((pair for pair in _PART_NAMES if set(pair) == set(names)), None)
    return None if pair is None else (names[pair[0]], names[pair[1]])


def is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or part_names(dtype) is not None


def wrap_signed(words: np.ndarray, bits: int) -> np.ndarray:
    """Reads the low `bits` of each word as two's complement."""
    half = float(1 << (bits - 1))
    return (words.astype(np.float64) + half) % (2 * half) - half


def _level(part: np.ndarray, signed_bits: int | None) -> np.ndarray:
    if signed_bits:
        return wrap_signed(part, signed_bits)
    # Unsigned converters put silence midway between their two middle codes.
    return part - np.iinfo(part.dtype).max / 2 if part.dtype.kind == "u" else part


def split_parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """I and Q of complex values, of a compound type, or of real values whose last axis is the pair."""
    if values.dtype.kind == "c":
        return values.real, values.imag
    if names := part_names(values.dtype):
        return values[names[0]], values[names[1]]
    return values[..., 0], values[..., 1]


def to_complex(values: np.ndarray, *, swap: bool = False, signed_bits: int | None = None) -> np.ndarray:
    """Complex64 in C order, from anything that `split_parts` takes. Integers keep their scale."""
    # A sample too large for complex64 becomes infinite, and is then counted as bad.
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind == "c" and not swap and not signed_bits:
            return np.ascontiguousarray(values, np.complex64)
        first, second = (_level(part, signed_bits) for part in split_parts(values))
        samples = np.empty(first.shape, np.complex64)
        samples.real, samples.imag = (second, first) if swap else (first, second)
        return samples


def refuse_unsigned_mistake(values: np.ndarray, where: object) -> None:
    """Signed words read as unsigned crowd both ends of their range and leave its middle empty."""
    words = np.concatenate([part.ravel()[:50_000] for part in split_parts(values)])
    if len(words) < 64 or not np.isfinite(words).all() or words.min() < 0 or words.max() < 128 or (words % 1).any():
        return
    bits = int(words.max()).bit_length()
    if bits not in (8, 10, 12, 14, 16, 24, 32):
        return
    low, high = np.mean(words < 2.0**bits / 8), np.mean(words > 2.0**bits * 7 / 8)
    if min(low, high) > 0.2 and low + high > 0.9:
        raise InputError(
            f"The samples of {where} lie near 0 and near {2**bits - 1}, as signed {bits}-bit words do when they are "
            f"saved as unsigned. Give --signed-bits {bits} to mend them."
        )
