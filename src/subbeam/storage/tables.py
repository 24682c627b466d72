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
from subbeam.core.typed_numbers import LENGTH_SPELLINGS, TWO_WAYS, WAVELENGTH, plain_number, thousands_mark
from subbeam.storage.text import read_text

_DELIMITERS = (";", "\t", "|", ",", " ")
_UNITS = "|".join([*LENGTH_SPELLINGS.values(), rf"{WAVELENGTH}(?:\s*/\s*2)?", r"db|deg(?:rees?)?|rad(?:ians?)?|\xb0"])
_UNIT = re.compile(rf"[(\[]?(?:-?|{_UNITS})[)\]]?", re.IGNORECASE)
_WITH_UNIT = re.compile(rf"(.*?[\d.)])\s*({_UNITS})", re.IGNORECASE)
_SMALL_UNIT = re.compile(rf"(?<![^\W\d_])(?:{LENGTH_SPELLINGS['mm']}|{LENGTH_SPELLINGS['um']})(?![^\W\d_])")
# A cell in quotes, in which a spreadsheet keeps a line break.
_QUOTED = re.compile(r'(?<![^\n,;\t|])"(?:[^"]|""){0,400}"(?![^\n,;\t|])')
_BREAK = "\x1f"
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

    def quantities(self, column: int) -> tuple[np.ndarray, list[str]]:
        """One column: float64, or complex128 if any cell is complex. And the unit in each cell, which may be empty."""
        found = []
        for line, cells in self.rows:
            if (each := quantity(cells[column])) is None:
                raise self._not_a_number(line, column, cells[column])
            found.append(each)
        numbers = np.array([value for value, _ in found])
        return numbers if numbers.imag.any() else numbers.real, [unit for _, unit in found]

    def numbers(self, column: int) -> np.ndarray:
        """As `quantities`, for a column that takes no unit."""
        numbers, units = self.quantities(column)
        for (line, cells), unit in zip(self.rows, units, strict=True):
            if unit:
                raise self._not_a_number(line, column, cells[column])
        return numbers

    def _not_a_number(self, line: int, column: int, cell: str) -> InputError:
        found = f"{cell[:40]!r} is not a number" if cell else "a number is missing"
        return InputError(f"{self.path}, line {line}, column {column + 1}: {found}. Mend or remove that row.")


def _without_unit(cell: str) -> tuple[str, str]:
    parts = _WITH_UNIT.fullmatch(cell.strip()) if len(cell) < 100 else None
    return (parts[1], parts[2].lower()) if parts else (cell, "")


def quantity(cell: str) -> tuple[complex, str] | None:
    """A number, and the unit that follows it in lower case, if any."""
    if (value := number(cell)) is not None:
        return value, ""
    text, unit = _without_unit(cell)
    return (value, unit) if unit and (value := number(text)) is not None else None


def number(cell: str) -> complex | None:
    """A finite number with a decimal point or comma, complex ones as `1-2j` or `1-2i`."""
    text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2013", "-")
    text = re.sub(r"\s*([+-])\s*", r"\1", text).lower()
    text = re.sub(r"^\(\s*([\d.,]+(?:e[+-]?\d+)?)\s*\)$", r"-\1", text)  # a spreadsheet's way to write a negative
    text = re.sub(r"^([\d.,]+)-$", r"-\1", text)  # and an accountant's
    try:
        value = complex(plain_number(re.sub(r"i(\)?)$", r"j\1", text)))
    except ValueError:
        return None
    return value if cmath.isfinite(value) and re.search(r"\d", text) and "_" not in text else None


def _with_units_joined(words: list[str]) -> list[str]:
    cells: list[str] = []
    for word in words:
        if cells and number(cells[-1]) is not None and number(word) is None and quantity(f"{cells[-1]} {word}"):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for line, text in lines:
        text = text.strip().replace("\t", " ") if delimiter == " " else text
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = [text]
        if delimiter == " ":
            cells = _with_units_joined(cells)
        if any(cell.strip() for cell in cells):
            rows.append((line, [cell.strip() for cell in cells]))
    return rows


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numeric = sum(quantity(cell) is not None for cell in filled)
    return numeric > 0 and (quantity(filled[-1]) is not None or quantity(filled[0]) is not None or numeric > 1)


def _delimiter(lines: list[tuple[int, str]]) -> str:
    """The first that splits most lines into cells with a number among them."""
    sample = lines[:200]
    counts = {
        delimiter: sum(len(cells) > 1 and _is_data(cells) for _, cells in _split(sample, delimiter))
        for delimiter in _DELIMITERS
    }
    unsplit = sum(quantity(text) is not None and not re.search(r",|\d\s+\d", text) for _, text in sample)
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
        is_words = all(quantity(cell) is None for cell in rows[index][1])
        if is_words and all(any(quantity(cell) is None for cell in row[1] if cell) for row in rows[:index]):
            first = next(row for row in data_rows if row > index)
    header = rows[first - 1][1] if first else []
    if first > 1 and len(rows[first - 2][1]) == len(header) and all(map(_UNIT.fullmatch, header)):
        header = [f"{title} {unit}" for title, unit in zip(rows[first - 2][1], header, strict=True)]
    return [cell.lower() for cell in header], rows[first:]


def _may_be_thousands(title: str, cells: list[str], table_has_whole: bool) -> bool:
    """For a column with numbers such as `1.500`, in a table where nothing shows that mark to be the decimal one."""
    texts = [_without_unit(cell)[0] for cell in cells]
    if any(re.fullmatch(r"[+-]?\d{3}", text) for text in texts):
        return True
    # Whoever writes 1.500 for one and a half writes 0.000 too.
    is_padded = any(TWO_WAYS.fullmatch(text) and text.endswith("0") for text in texts)
    return table_has_whole and is_padded and bool(_SMALL_UNIT.search(" ".join([title, *cells]).lower()))


def _settle_marks(table: Table) -> Table:
    """Reads a number such as `1,500` as the table's other numbers show it to be meant, or refuses it."""
    texts = [_without_unit(cell)[0] for _, cells in table.rows for cell in cells if quantity(cell) is not None]
    grouping = {thousands_mark(text) for text in texts}
    plain = [text for text in texts if not TWO_WAYS.fullmatch(text)]
    decimal = {mark for text in plain for mark in ".," if mark in text and mark != thousands_mark(text)}
    used = {mark for text in texts for mark in ".," if mark in text}
    has_whole, suspect = any(text.lstrip("+-") == "0" for text in texts), {}
    rows = [(line, list(cells)) for line, cells in table.rows]
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if (parts := TWO_WAYS.fullmatch(_without_unit(cell)[0])) is None:
                continue
            mark = parts[1]
            if mark in grouping and mark not in decimal:
                cells[column] = cell.replace(mark, "")
                continue
            if column not in suspect:
                title = table.header[column] if table.header else ""
                suspect[column] = _may_be_thousands(title, [row[column] for _, row in table.rows], has_whole)
            is_shown_decimal = decimal == {mark} and mark not in grouping
            if not is_shown_decimal and (len(used) > 1 or mark in grouping or suspect[column]):
                whole, part = parts[0].split(mark)
                raise InputError(
                    f"{table.path}, line {line}: {cell} could mean two things, {whole}{part} or {whole}.{part}0. "
                    "Write numbers without thousands separators, or with a fourth decimal."
                )
    return Table(table.path, table.header, rows)


def _lines(content: str) -> list[tuple[int, str]]:
    """Those that are not empty, with their numbers. A cell of several lines is made one line."""
    lines, line = [], 1
    for text in _QUOTED.sub(lambda cell: cell[0].replace("\n", _BREAK), content).split("\n"):
        if text.strip():
            lines.append((line, text.replace(_BREAK, " ")))
        line += 1 + text.count(_BREAK)
    return lines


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
    all_lines = _lines(content)
    comments = [(line, text.lstrip("#% \t")) for line, text in all_lines if _COMMENT.match(text)]
    skipped = {line for line, _ in comments}
    lines = [(line, text) for line, text in all_lines if line not in skipped and not re.match(r'"?sep=', text.lower())]
    delimiter = _delimiter(lines)
    header, rows = _header_and_data(_split(lines, delimiter))
    if delimiter == "," and len(header) == 1 and all(quantity(",".join(cells)) is not None for _, cells in rows):
        rows = [(line, [",".join(cells)]) for line, cells in rows]  # one column with decimal commas
    if not rows:
        raise InputError(f"{path} holds no rows of numbers. Give one row for each channel.")
    if not header and (above := _split([row for row in comments if row[0] < rows[0][0]], delimiter)):
        header = [cell.lower() for cell in above[-1][1]]  # numpy.savetxt writes its header as a comment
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
    return _settle_marks(Table(path, header, [(line, [cells[column] for column in filled]) for line, cells in padded]))
