"""The one place that decodes text files, however an editor or a spreadsheet saved them."""

import codecs
import re
import tomllib
from contextlib import suppress
from typing import Any

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_HEADER_BYTES
from subbeam.storage.files import PathLike, reading

_MOST_TYPED_BYTES = 1 << 20  # far more than anyone types, and a second's work to parse
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Japanese and Chinese Windows. The second byte of a character may be that of a backslash.
_TWO_BYTE_CODE_PAGES = ("cp932", "gbk", "cp950")
_PLAIN_SIGNS = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
_STRAIGHT_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2013", '"""\'\'-')
_STRING_COMMENT_OR_TRUTH = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|\b(true|false)\b""", re.IGNORECASE)


def encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:256]
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(content: bytes, where: object, code_page: str = "cp1252") -> str:
    """Text with plain line ends, spaces and minus signs. `code_page` is for text that is not Unicode."""
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page, so only a name or a comment can come out wrong.
        text = content.decode(code_page if encoding == "utf-8" else encoding, errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{where} is not a text file. Save it as plain text, in UTF-8.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN_SIGNS)
    return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text  # pasted from Markdown


def _read_bytes(path: PathLike, most_bytes: int = MOST_HEADER_BYTES) -> bytes:
    with reading(path) as file:
        if file.seek(0, 2) > most_bytes:
            raise InputError(f"{path} is over {most_bytes >> 20} MiB, the limit for such text. Is it the right file?")
        file.seek(0)
        return file.read()


def read_text(path: PathLike) -> str:
    return decode(_read_bytes(path), path)


def plain_key(key: str) -> str:
    """`Max-Targets` becomes `max_targets`."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def _with_plain_keys(value: Any, where: object) -> Any:
    if isinstance(value, list):
        return [_with_plain_keys(item, where) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if plain_key(key) in table:
            raise InputError(f"{where} gives {plain_key(key)!r} twice. Keep one.")
        table[plain_key(key)] = _with_plain_keys(item, where)
    return table


def _toml_error(text: str, error: Exception, where: object) -> InputError:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
    if re.search(r"=\s*-?\d+,\d", line):
        cure = "Write decimals with a point, and lists in [brackets]."
    elif "\\" in line:
        cure = "Put a path with backslashes in 'single quotes'."
    else:
        cure = 'Write key = value, with text in "quotes", lists in [brackets] and comments after #.'
    return InputError(f"{where} is not valid TOML: {error}{f', in {line!r}' if line else ''}. {cure}")


def parse_toml(text: str, where: object) -> dict[str, Any]:
    """The table, with every key in lower case and with underscores."""
    try:
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            straight = text.translate(_STRAIGHT_QUOTES)
            table = tomllib.loads(_STRING_COMMENT_OR_TRUTH.sub(lambda found: found[1] or found[2].lower(), straight))
        return _with_plain_keys(table, where)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise _toml_error(text, error, where) from None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def read_toml(path: PathLike, most_bytes: int = _MOST_TYPED_BYTES) -> dict[str, Any]:
    """A TOML file's table, with every key in lower case and with underscores."""
    content = _read_bytes(path, most_bytes)
    try:
        return parse_toml(decode(content, path), path)
    except InputError as error:
        if _decodes(content, encoding_of(content)):
            raise
        for code_page in _TWO_BYTE_CODE_PAGES:
            if _decodes(content, code_page):
                with suppress(InputError):
                    return parse_toml(decode(content, path, code_page), path)
        raise InputError(f"{error} Its encoding may be the cause: save it as UTF-8.") from None
