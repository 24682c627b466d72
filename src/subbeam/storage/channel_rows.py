"""Makes one row for each channel, in order, of a table that names its rows or sums them up."""

import re

import numpy as np

from subbeam.core.errors import InputError, log
from subbeam.storage.tables import Row, Table, quantity

# Of the column that says which channel a row is for, the surest first.
_TITLES = (
    *("channel", "ch", "chan", "kanal", "rx", "receiver", "port", "input", "element", "antenna", "ant"),
    *("index", "no", "nr", "number", "id", "name", "label"),
)
_SUMMARY = re.compile(
    r"(grand |sub ?)?(total[es]?|totaal|sum|summe|somme|suma|som|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|min(imum)?|max(imum)?|count|\u03c3|\u03a3|\u2211|\u5408\u8a08|\u5408\u8ba1|\u0438\u0442\u043e\u0433\u043e)"
    r"(\s+[^\W\d_]+)?\W*",
    re.IGNORECASE,
)
# Three antennas at 0, 1 and 2 have a fourth at their sum.
_FEWEST_SUMMED = 4


def _label_columns(table: Table) -> list[int]:
    """Those whose title says that they name the rows, the surest first. Without titles, those of words."""
    if not table.header:
        return [column for column in range(table.width) if quantity(table.rows[0][1][column]) is None]
    ranked = [
        (_TITLES.index(words[0]), column)
        for column in range(table.width)
        if (words := table.words(column) or ["no"] * (table.header[column] in ("#", "")))
        and set(words) <= set(_TITLES)
        and (table.header[column] or quantity(table.rows[0][1][column]) is None)
    ]
    return [column for _, column in sorted(ranked)]


def _without_summaries(table: Table) -> Table:
    kept: list[Row] = []
    for line, cells in table.rows:
        words = [cell for cell in cells if cell and quantity(cell) is None]
        if words and _SUMMARY.fullmatch(words[0]) and kept and cells.index(words[0]) in (0, *_label_columns(table)):
            log.warning("%s, line %d: the row %r is no channel, and was left out.", table.path, line, words[0])
        else:
            kept.append((line, cells))
    return Table(table.path, table.header, kept)


def _refuse_sum(table: Table, labels: list[int]) -> None:
    """A last row that equals the sum of the others is taken for a channel only if it is named like them."""
    if len(table.rows) < 3:
        return
    (_, before), (line, last) = table.rows[-2:]

    def shape(cell: str) -> str:
        return re.sub(r"[^\W\d_]", "a", re.sub(r"\d+", "0", cell))

    if any(last[column] and shape(last[column]) == shape(before[column]) for column in labels):
        return
    if len(table.rows) <= _FEWEST_SUMMED and not any(before[column] and not last[column] for column in labels):
        return
    cells = [[quantity(row[column]) for _, row in table.rows] for column in range(table.width) if column not in labels]
    values = np.array([[each[0] for each in column if each] for column in cells if all(column)], complex)
    if values.size and values[:, -1].any() and np.allclose(values[:, :-1].sum(axis=1), values[:, -1], 1e-6, 0):
        raise InputError(
            f"{table.path}, line {line}: this row is the sum of the others. Remove it if it is a total. If it is a "
            "channel, number all the rows in a column titled channel."
        )


def _order(table: Table, column: int) -> list[int] | None:
    """From names such as 3, RX3, ch03 or C. None for names that tell no order."""
    names = [cells[column].lower() for _, cells in table.rows]
    title = f"the column {table.header[column]!r}" if table.header else f"column {column + 1}"
    if all(quantity(name) for name in names):
        numbers = [(value,) for value in table.numbers(column).real.tolist()]
    elif all(re.fullmatch("[a-z]", name) for name in names) and ord(max(names)) - ord(min(names)) == len(names) - 1:
        numbers = [(ord(name),) for name in names]
    else:
        numbers = [tuple(map(int, re.findall(r"\d{1,9}", name))) for name in names]
        given = [each for each in numbers if each]
        if given in (sorted(given), sorted(given, key=lambda each: each[::-1])) and len(set(given)) == len(given):
            return list(range(len(names))) if len(given) == len(names) else None
        if len({re.sub(r"[\d\W_]", "", name) for name in names}) > 1 or set(map(len, numbers)) != {1}:
            if set(table.words(column)) & {"name", "label", "id"} or not table.header:
                return None  # free text, such as `north 2`
            raise InputError(f"{table.path}: the names in {title} tell no order. Number the channels instead.")
    order = sorted(range(len(names)), key=numbers.__getitem__)
    if (np.diff([numbers[row][0] for row in order]) != 1).any():
        raise InputError(f"{table.path}: {title} repeats or skips a number. Give each channel one row.")
    return order


def in_channel_order(table: Table) -> Table:
    """Sorted by the column that numbers the channels, if there is one, and without a row of totals."""
    table = _without_summaries(table)
    labels = _label_columns(table)
    _refuse_sum(table, labels)
    order = next(filter(None, (_order(table, column) for column in labels)), range(len(table.rows)))
    rows = [table.rows[row] for row in order]
    if not table.header and len(labels) < table.width:
        rows = [(line, [cell for column, cell in enumerate(cells) if column not in labels]) for line, cells in rows]
    return Table(table.path, table.header, rows)
