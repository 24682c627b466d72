"""Tables of numbers as people type them and spreadsheets save them."""

import cmath
import csv
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from subbeam.core.errors import InputError
from subbeam.storage.text import read_text

_DELIMITERS = (";", "\t", "|", ",", " ")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"[(\[]?(-?|[cm]?m|wavelengths?|db|deg(rees)?|rad(ians)?|\xb0)[)\]]?", re.IGNORECASE)
_NUMBER_ROW, _NUMBER = re.compile(r"(?m)^[^\n#%\d]*\d"), re.compile(r"\d[\d.]*")
# A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r"\s*(%|#(?![,;\t]|N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]\s*-?\d))")
_NUMBERS_PER_ROW = 12
Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class Table:
    """Rows of equal length. `header` has each column's title in lower case, or is empty."""

    path: Path
    header: list[str]
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def words(self, column: int) -> list[str]:
        """`X_pos (mm)` gives x, pos and mm."""
        return re.findall(r"[^\W\d_]+", self.header[column]) if self.header else []

    def find(self, *words: str) -> int | None:
        """The one column whose title has any of the words."""
        found = [column for column in range(len(self.header)) if set(words) & set(self.words(column))]
        if len(found) > 1:
            titles = " and ".join(repr(self.header[column]) for column in found)
            raise InputError(f"{self.path} has more than one column for {words[0]}: {titles}. Keep one.")
        return found[0] if found else None

    def numbers(self, column: int) -> np.ndarray:
        """One column: float64, or complex128 if any cell is complex."""
        values = []
        for line, cells in self.rows:
            if (value := number(cells[column])) is None:
                found = f"{cells[column][:40]!r} is not a number" if cells[column] else "a number is missing"
                raise InputError(f"{self.path}, line {line}, column {column + 1}: {found}. Mend or remove that row.")
            values.append(value)
        numbers = np.array(values)
        return numbers if numbers.imag.any() else numbers.real

    def in_channel_order(self) -> "Table":
        """Sorted by the column that numbers the channels, if there is one."""
        titles = ("channel", "ch", "chan", "element", "antenna", "index", "no", "number", "id")
        numbering = (column for title in titles for column in range(self.width) if self.words(column)[:1] == [title])
        column = next((column for column in numbering if set(self.words(column)) <= set(titles)), None)
        if column is None or any(number(cells[column]) is None for _, cells in self.rows):
            return self
        numbers = self.numbers(column).real
        if not np.array_equal(np.sort(numbers), numbers.min() + np.arange(len(numbers))):
            raise InputError(
                f"{self.path}: the column {self.header[column]!r} repeats or skips a number. Give each channel one row."
            )
        return Table(self.path, self.header, [self.rows[row] for row in np.argsort(numbers)])


def number(cell: str) -> complex | None:
    """A finite number with a decimal point or comma, complex ones as `1-2j` or `1-2i`."""
    text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2013", "-")
    text = re.sub(r"\s*([+-])\s*", r"\1", text).lower()
    text = re.sub(r"^\(\s*([\d.,]+(?:e[+-]?\d+)?)\s*\)$", r"-\1", text)  # a spreadsheet's way to write a negative
    try:
        value = complex(re.sub(r"i(\)?)$", r"j\1", text).replace(",", "."))
    except ValueError:
        return None
    return value if cmath.isfinite(value) and re.search(r"\d", text) and "_" not in text else None


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for line, text in lines:
        text = text.strip().replace("\t", " ") if delimiter == " " else text
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = [text]
        if any(cell.strip() for cell in cells):
            rows.append((line, [cell.strip() for cell in cells]))
    return rows


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numeric = sum(number(cell) is not None for cell in filled)
    return numeric > 0 and (number(filled[-1]) is not None or number(filled[0]) is not None or numeric > 1)


def _delimiter(lines: list[tuple[int, str]]) -> str:
    """The first that splits most lines into cells with a number among them."""
    sample = lines[:200]
    counts = {
        delimiter: sum(len(cells) > 1 and _is_data(cells) for _, cells in _split(sample, delimiter))
        for delimiter in _DELIMITERS
    }
    unsplit = sum(number(text) is not None and "," not in text for _, text in sample)
    most = max(counts.values())
    if most == 0 or unsplit > most:
        return ";"
    return next(delimiter for delimiter in _DELIMITERS if counts[delimiter] > most / 2)


def _header_and_data(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header is the last row of words before the numbers, and whatever is above it is a title."""
    data_rows = [index for index, (_, cells) in enumerate(rows) if _is_data(cells)]
    if not data_rows:
        return [], []
    first = data_rows[0]
    # A title may hold a number too, as in "Exported,2024"; a row of words with more numbers below it gives it away.
    for index in range(first + 1, min(data_rows[-1], first + 8)):
        if index not in data_rows and all(any(number(cell) is None for cell in row[1] if cell) for row in rows[:index]):
            first = next(row for row in data_rows if row > index)
    header = rows[first - 1][1] if first else []
    if first > 1 and len(rows[first - 2][1]) == len(header) and all(map(_UNIT.fullmatch, header)):
        header = [f"{title} {unit}" for title, unit in zip(rows[first - 2][1], header, strict=True)]
    return [cell.lower() for cell in header], rows[first:]


def _check_decimal_marks(rows: list[Row], path: Path) -> None:
    cells = [(line, cell) for line, row in rows for cell in row if number(cell) is not None]
    if any("," in cell for _, cell in cells) and any("." in cell for _, cell in cells):
        for line, cell in cells:
            if _GROUPED.fullmatch(cell):
                raise InputError(
                    f"{path}, line {line}: the file has both decimal points and commas, so {cell} could mean two "
                    "things. Write numbers without thousands separators."
                )


def _check_size(text: str, most_rows: int, columns: int, path: Path) -> None:
    """Refuses at a glance what would take long to read. A table just over the limit is left to its reader."""
    for pattern, most in ((_NUMBER_ROW, 2 * most_rows), (_NUMBER, _NUMBERS_PER_ROW * max(most_rows, columns**2))):
        if next(islice(pattern.finditer(text), most, None), None):
            raise InputError(f"{path} has far more numbers than the limit of {most_rows:,} channels needs.")


def read_table(path: Path, most_rows: int | None = None, columns: int = 1) -> Table:
    """`columns` is that of a square matrix, which may hold more numbers than `most_rows` allows."""
    content = read_text(path)
    if most_rows is not None:
        _check_size(content, most_rows, columns, path)
    all_lines = [(line, text) for line, text in enumerate(content.split("\n"), 1) if text.strip()]
    comments = [(line, text.lstrip("#% \t")) for line, text in all_lines if _COMMENT.match(text)]
    skipped = {line for line, _ in comments}
    lines = [(line, text) for line, text in all_lines if line not in skipped and not re.match(r'"?sep=', text.lower())]
    delimiter = _delimiter(lines)
    header, rows = _header_and_data(_split(lines, delimiter))
    if delimiter == "," and len(header) == 1 and all(number(",".join(cells)) is not None for _, cells in rows):
        rows = [(line, [",".join(cells)]) for line, cells in rows]  # one column with decimal commas
    if not rows:
        raise InputError(f"{path} holds no rows of numbers. Give one row for each channel.")
    if not header and (above := _split([row for row in comments if row[0] < rows[0][0]], delimiter)):
        header = [cell.lower() for cell in above[-1][1]]  # numpy.savetxt writes its header as a comment
    _check_decimal_marks(rows, path)
    width = max(len(cells) for _, cells in rows)
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    filled = [column for column in range(width) if any(cells[column] for _, cells in padded)]
    if delimiter != " ":
        # A titled column stays even if it is empty, so that whoever needs it hears that its numbers are missing.
        filled = sorted({*filled, *(column for column, title in enumerate(header[:width]) if title)})
    else:
        header = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(header))  # keeps "x (mm)" as one title
    if 1 < len(header) <= filled[-1] and delimiter == ",":
        raise InputError(
            f"{path} has {len(header)} titles but {filled[-1] + 1} columns. "
            "If its numbers have decimal commas, separate the columns with semicolons."
        )
    header = [header[column] for column in filled] if len(header) > filled[-1] else []
    return Table(path, header, [(line, [cells[column] for column in filled]) for line, cells in padded])
