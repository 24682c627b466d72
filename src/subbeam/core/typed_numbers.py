"""Numbers as people type them, with decimal commas, thousands marks and units."""

import re

# `1.500` and `1,500` are one and a half in some countries, and fifteen hundred in others.
TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
LENGTH_SPELLINGS = {
    "m": r"m|met(?:re|er)s?",
    "cm": r"cm|centimet(?:re|er)s?",
    "mm": r"mm|millimet(?:re|er)s?",
    "um": r"[u\xb5\u03bc]m|micromet(?:re|er)s?|microns?",
    "in": r"inch(?:es)?|in\.?(?=[\s)\]]*$)|[\"\u2033\u201d](?=[\s)\]]*$)",  # not the word in `x in mm`
    "ft": r"ft|feet|foot",
}
WAVELENGTH = r"(?:wavelengths?|lambdas?|wl|\u03bb)"


def thousands_mark(text: str) -> str | None:
    """The mark of a number such as `1,187.5`, `1 187` or `1.000.000`, in which it can be nothing else."""
    parts = _GROUPED.fullmatch(text)
    return parts[2] if parts and not TWO_WAYS.fullmatch(text) else None


def plain_number(text: str) -> str:
    """With a decimal point, and without thousands marks. A lone mark is taken for the decimal one."""
    mark = thousands_mark(text)
    return (text.replace(mark, "") if mark else text).replace(",", ".")


def scaled_number(text: str) -> float:
    """The number before a unit. Raises ValueError for one such as `2,400`, whose comma can be read in two ways."""
    if "," in text and TWO_WAYS.fullmatch(text):
        raise ValueError
    return float(plain_number(text.replace("\u2212", "-")))
