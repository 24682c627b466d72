"""Reads reports back from the JSON Lines and CSV files that the commands write."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import Any

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_HEADER_BYTES, check_version
from subbeam.reports.report import REPORT_VERSION
from subbeam.storage.files import PathLike, reading
from subbeam.storage.text import encoding_of, plain_key

Record = dict[str, Any]
_NEEDED_COLUMNS = {"cell", "first_pulse", "pulses", "u", "sigma_u", "snr_db"}
_MOST_TITLE_LINES = 20
_DELIMITERS = ",;\t|"


def _loaded(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _json_records(first: str, lines: Iterator[str], file: io.TextIOBase, path: PathLike) -> Iterator[Record | None]:
    values: Iterable[Any] = (_loaded(line) for line in chain([first], lines))
    if first.startswith("[") or first == "{":
        # One list, as json.dump writes it, or reports over many lines each, as jq does.
        text = first + file.read(MOST_HEADER_BYTES)
        if file.read(1):
            raise InputError(f"{path} is too large to read in one piece. Save it with one report a line.")
        whole = _loaded(text if text[0] == "[" else "[" + re.sub(r"\n}\s*{", "},{", text) + "]")
        values = whole if isinstance(whole, list) else [None]
    for value in values:
        if isinstance(value, dict):
            check_version(value.get("version", REPORT_VERSION), REPORT_VERSION, path)
        yield value if isinstance(value, dict) else None


def _cell_value(key: str, text: str) -> Any:
    text = text.strip()
    if key == "stream":
        return text
    if key == "flags":
        return text.split()
    text = text.replace("\u2212", "-")
    try:
        # Reports hold no thousands marks, so a comma can only be a spreadsheet's decimal sign.
        return int(text) if re.fullmatch(r"-?\d{1,19}", text) else float(text.replace(",", ".")) if text else None
    except ValueError:
        return text


def _csv_records(names: list[str], delimiter: str, lines: Iterator[str]) -> Iterator[Record | None]:
    """A report's targets are consecutive rows."""
    rows = (
        {name: _cell_value(name, text) for name, text in zip(names, row, strict=False)}
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        if "".join(row).strip()
    )
    for _, group in groupby(rows, lambda row: (row.get("stream"), row.get("cell"), row.get("first_pulse"))):
        same = list(group)
        targets = [row for row in same if row.get("u") is not None]
        is_whole = same[0].get("count", len(targets)) == len(targets) and all(
            len(row) == len(set(names)) for row in same
        )
        yield {"stream": "", **same[0], "targets": targets} if is_whole else None


def _records(file: io.TextIOBase, path: PathLike) -> Iterator[Record | None]:
    lines = filter(
        None, (line.strip("\ufeff\x1a\0\r\n ") for line in iter(lambda: file.readline(MOST_HEADER_BYTES), ""))
    )
    for _, line in zip(range(_MOST_TITLE_LINES), lines, strict=False):
        if "\0" in line:
            break
        if line.startswith("{") or re.match(r"\[\s*($|[{\]])", line):
            yield from _json_records(line, lines, file, path)
            return
        for delimiter in _DELIMITERS:
            names = [plain_key(name.strip('" ')) for name in line.split(delimiter)]
            if set(names) >= _NEEDED_COLUMNS:
                yield from _csv_records(names, delimiter, lines)
                return
    raise InputError(
        f"{path} holds no reports as JSON Lines or CSV. Make them with: subbeam resolve RECORDING -o reports.jsonl"
    )


def read_reports(path: PathLike) -> Iterator[Record | None]:
    """Each report in its dict form, unchecked, and None for a line that holds none. CSV lacks the test's steps."""
    with reading(path) as file:
        encoding = encoding_of(file.read(256))
        file.seek(0)
        try:
            yield from _records(io.TextIOWrapper(file, encoding, errors="replace"), path)
        except csv.Error as error:
            raise InputError(f"{path} is not valid CSV: {error}. Save the reports again.") from None
