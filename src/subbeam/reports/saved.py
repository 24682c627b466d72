"""Reads saved reports back, in whatever order a spreadsheet or a shell has left them, and sorts them into runs."""

import csv
import io
import json
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import orjson

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_HEADER_BYTES, check_version
from subbeam.reports.formats.parquet import read_rows
from subbeam.reports.report import REPORT_VERSION, Report
from subbeam.storage.files import PathLike, reading
from subbeam.storage.text import encoding_of, plain_key

Record = dict[str, Any]
Place = tuple[int, int]  # a report's first pulse and its cell

# What can be odd about a file. Each reads on from a number.
DAMAGED = "skipped as no whole report"
DOUBLED = "doubled, and taken once"
STRAY_QUOTE = "read despite a stray quote"
OUT_OF_ORDER = "out of order, and sorted"

_NEEDED_COLUMNS = {"cell", "first_pulse", "pulses", "u", "sigma_u", "snr_db"}
_REPORT_COLUMNS = {declared.name for declared in fields(Report)}
_MOST_TITLE_LINES = 20
_DELIMITERS = ",;\t|"
_MOST_BYTES_IN_MEMORY = 64 << 20
_MOST_RUNS_OF_A_NAME = 1000
# In shuffled lines, and in two runs sorted into each other, the pulses rise for two dwells at a time on average.
_ORDERLY_DWELLS = 3
_SPREADSHEET_SIGNS = str.maketrans(",", ".", " \xa0\u202f'")
_WHOLE_NUMBER = re.compile(r"-?\d{1,19}")


def _loaded(text: str | bytes) -> Any:
    try:
        return orjson.loads(text)
    except ValueError:
        try:
            return json.loads(text)  # which also takes NaN, and numbers of any length
        except (ValueError, RecursionError):
            return None


def _json_values(first: str, lines: Iterator[str], path: PathLike) -> Iterator[Any]:
    if first.startswith("[") or first == "{":
        # One list, as json.dump writes it, or reports over many lines each, as jq does.
        whole = io.StringIO()
        for line in chain([first], lines):
            whole.write(line)
            if whole.tell() > MOST_HEADER_BYTES:
                raise InputError(f"{path} is too large to read in one piece. Save it with one report a line.")
        text = whole.getvalue()
        values = _loaded(text if text[0] == "[" else "[" + re.sub(r"}\s*{", "},{", text) + "]")
        if isinstance(values, list):
            yield from values
            return
        first, lines = text, iter(())
    for line in chain([first], lines):
        if (value := _loaded(line)) is not None:
            yield value
        else:  # a run that was cut off leaves no line end before the next one's first report
            parts = re.split(r'(?={\s*"version")', line)
            yield from (_loaded(part.rstrip(",] ")) for part in parts if part.strip("[ "))


def _thousands_mark(row: dict[str, str]) -> str:
    """The sign that is not the decimal sign, as the row's small numbers show it. Empty if they do not."""
    small = "".join(row.get(key, "") for key in ("u", "sigma_u", "misfit_db"))
    return "." if "," in small else "," if "." in small else ""


def _cell_value(key: str, text: str, thousands_mark: str) -> Any:
    if key == "stream":
        return re.sub(r"^'(?=\s*[-=+@])", "", text.strip())
    if key == "flags":
        return text.split()
    if key.endswith("_channels"):
        return [int(word) for word in text.split() if _WHOLE_NUMBER.fullmatch(word)]
    if not (text := text.strip().replace("\u2212", "-")):
        return None
    plain = text.replace(thousands_mark, "").translate(_SPREADSHEET_SIGNS)
    if plain.endswith((")", "-")):  # negative, as accountants write it
        plain = "-" + plain.strip("()-")
    try:
        return int(plain) if _WHOLE_NUMBER.fullmatch(plain) else float(plain)
    except ValueError:
        return text


def _header(line: str) -> tuple[list[str], str] | None:
    """The columns' names and their delimiter, if this is the line that gives them."""
    for delimiter in _DELIMITERS if "sigma" in line.lower() else ():
        names = [plain_key(name.strip('" ')) for name in line.split(delimiter)]
        if set(names) >= _NEEDED_COLUMNS:
            return names, delimiter
    return None


def _cells(line: str, delimiter: str, columns: int, odd: Counter[str]) -> list[str]:
    """No report holds a line end, so each line is read alone, and a stray quote cannot swallow the next."""
    if '"' not in line:
        return line.split(delimiter)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    if line.count('"') % 2 or len(cells) != columns:
        bare = line.replace('"', "").split(delimiter)
        cells = [cell.replace('"', "") for cell in cells] if len(cells) == columns else bare
        odd[STRAY_QUOTE] += len(cells) == columns
    return cells


def _csv_rows(header: tuple[list[str], str], lines: Iterable[str], odd: Counter[str]) -> Iterator[Record]:
    """Files that were joined may each bring their own header. Lines above the first may be titles."""
    is_title = True
    for number, line in enumerate(lines):
        if found := _header(line):
            header, is_title = found, False
            continue
        names, delimiter = header
        cells = _cells(line, delimiter, len(names), odd)
        if len(cells) >= len(names) and not "".join(cells[len(names) :]).strip() and any(cells[1:]):
            row = dict(zip(names, cells, strict=False))
            mark = _thousands_mark(row)
            yield {name: _cell_value(name, text, mark) for name, text in row.items()}
        elif line.strip(delimiter + ' "') and not (is_title and number < _MOST_TITLE_LINES):
            odd[DAMAGED] += 1


def _gathered(rows: Iterable[Record], odd: Counter[str]) -> Iterator[Record]:
    """Reports from rows of one target each. Rows that agree in all of a report's own columns belong together."""

    def report(same: list[Record]) -> Record:
        targets = [row for row in same if row.get("u") is not None]
        order = "target" if all(type(row.get("target")) is int for row in targets) else "u"
        targets.sort(key=lambda row: row[order] if isinstance(row[order], int | float) else 0)
        shared = {key: value for key, value in same[0].items() if key in _REPORT_COLUMNS}
        own = [{key: value for key, value in row.items() if key not in _REPORT_COLUMNS} for row in targets]
        return {"stream": "", **shared, "targets": own}

    waiting: dict[str, list[list[Record]]] = defaultdict(list)
    finished = set()
    for row in rows:
        key = repr([value for name, value in row.items() if name in _REPORT_COLUMNS])
        copies = waiting[key]
        same = next((each for each in copies if row not in each), None)
        if same is None:
            copies.append(same := [])
        same.append(row)
        if row.get("count") == (0 if row.get("u") is None else len(same)):
            copies.remove(same)
            finished.add(hash(key))
            if not copies:
                del waiting[key]
            yield report(same)
    for key, copies in waiting.items():
        for same in copies:
            if hash(key) in finished:
                odd[DOUBLED] += len(same)
            elif "count" in same[0]:
                odd[DAMAGED] += len(same)
            else:
                finished.add(hash(key))
                yield report(same)


def _text_values(file: io.TextIOBase, path: PathLike, odd: Counter[str]) -> Iterator[Any]:
    def lines() -> Iterator[str]:
        file.seek(0)
        read = iter(lambda: file.readline(MOST_HEADER_BYTES), "")
        return filter(None, (line.strip("\ufeff\x1a\0\r\n ") for line in read))

    # `sort` may leave the header anywhere.
    for number, line in enumerate(lines()):
        if "\0" in line:
            break
        if "born_pulse" in line and "pulses" not in line:
            raise InputError(f"{path} holds track entries, not reports. Save it without --topic track.")
        if number < _MOST_TITLE_LINES and (line.startswith("{") or re.match(r"\[\s*($|[{\]])", line)):
            odd[DAMAGED] += number
            return _json_values(line, islice(lines(), number + 1, None), path)
        if header := _header(line):
            return _gathered(_csv_rows(header, lines(), odd), odd)
    raise InputError(
        f"{path} holds no reports as JSON Lines, CSV or Parquet. "
        "Make them with: subbeam resolve RECORDING -o reports.jsonl"
    )


class _Line(NamedTuple):
    place: Place
    digest: int
    offset: int  # in the spool
    run: int | None  # its tracks' `track_run`


def _stretches(lines: list[_Line]) -> list[list[_Line]]:
    """Parts that each come from one run: those in which the pulses rise or, in a shuffled file, single lines."""
    stretches: list[list[_Line]] = []
    for line in lines:
        if not stretches or line.place <= stretches[-1][-1].place:
            stretches.append([])
        stretches[-1].append(line)
    dwells = sum(len({line.place[0] for line in stretch}) for stretch in stretches)
    return stretches if dwells >= _ORDERLY_DWELLS * len(stretches) else [[line] for line in lines]


def _into_runs(lines: list[_Line], odd: Counter[str]) -> list[list[_Line]]:
    """Tells apart runs of one name. A run has one report for each dwell and cell, so a second begins another run.

    An exact copy is a doubled line, unless it is part of a stretch that plays the run again from its start.
    """
    runs: list[dict[Place, _Line]] = []
    marks: dict[int, int] = {}  # the `track_run` of each run that has one, by its index
    start = min(line.place for line in lines)
    for stretch in _stretches(lines):
        fitting, mark = [], next((line.run for line in stretch if line.run is not None), None)
        for index, run in enumerate(runs):
            if mark is not None and marks.get(index, mark) != mark:
                continue
            taken = [line for line in stretch if line.place in run]
            is_replay = len(taken) > 1 and taken[0].place == start
            if not is_replay and all(run[line.place].digest == line.digest for line in taken):
                fitting.append((len(taken), index))
        # A lone copy goes where its original is. A longer stretch goes where it is most needed.
        choose = max if len(stretch) == 1 else min
        copies, index = choose(fitting, key=lambda pair: pair[0], default=(0, len(runs)))
        if not fitting:
            if len(runs) == _MOST_RUNS_OF_A_NAME:
                odd[DAMAGED] += len(stretch)
                continue
            runs.append({})
        if mark is not None:
            marks[index] = mark
        run = runs[index]
        odd[DOUBLED] += copies
        run.update({line.place: line for line in stretch if line.place not in run})
    odd[OUT_OF_ORDER] += sum(later[0] < earlier[0] for run in runs for earlier, later in pairwise(run))
    return [sorted(run.values()) for run in runs]


class SavedRun(NamedTuple):
    """One run's reports, by dwell and then by cell."""

    stream: str
    first_pulses: Sequence[int]
    offsets: Sequence[int]


class SavedReports:
    """A file's reports. Only their places are held in memory, and `records` fetches them.

    Attributes:
        runs: In the order in which their names first occur.
        odd: How many lines were `DAMAGED`, `DOUBLED` and so on.

    Raises:
        InputError: The file cannot be read, or is of another kind.
    """

    def __init__(self, path: PathLike) -> None:
        odd: Counter[str] = Counter()
        by_name: dict[str, list[_Line]] = defaultdict(list)
        self._spool = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        with reading(path) as file:
            if (start := file.read(256)).startswith(b"PAR1"):
                values = _gathered(read_rows(path), odd)
            else:
                values = _text_values(io.TextIOWrapper(file, encoding_of(start), errors="replace"), path, odd)
            for value in values:
                if line := self._spooled(value, path):
                    by_name[str(value.get("stream", ""))].append(line)
                else:
                    odd[DAMAGED] += 1
        self.runs = [
            SavedRun(name, [line.place[0] for line in run], [line.offset for line in run])
            for name, lines in by_name.items()
            for run in _into_runs(lines, odd)
        ]
        self.odd = +odd

    def _spooled(self, value: Any, path: PathLike) -> _Line | None:
        if not isinstance(value, dict):
            return None
        check_version(value.get("version", REPORT_VERSION), REPORT_VERSION, path)
        try:
            place, text = (int(value["first_pulse"]), int(value["cell"])), orjson.dumps(value)
            marks = [hash(each["track_run"]) for each in value["targets"] if each.get("track_run") is not None]
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            return None
        line = _Line(place, hash(text), self._spool.tell(), marks[0] if marks else None)
        self._spool.write(text + b"\n")
        return line

    def records(self, run: SavedRun, start: int = 0, stop: int | None = None) -> Iterator[Record]:
        """Those of a run's reports from `start` up to `stop`, in their dict form and unchecked."""
        for offset in run.offsets[start:stop]:
            self._spool.seek(offset)
            yield orjson.loads(self._spool.readline())

    def close(self) -> None:
        self._spool.close()

    def __del__(self) -> None:
        self.close()


def read_reports(path: PathLike) -> Iterator[Record | None]:
    """None for each line that holds no whole report, and then each run's reports in turn, unchecked.

    CSV lacks the test's steps.
    """
    saved = SavedReports(path)
    yield from [None] * saved.odd[DAMAGED]
    for run in saved.runs:
        yield from saved.records(run)
