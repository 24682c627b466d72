"""The reader of saved reports, on files that a spreadsheet or a shell has been at."""

import io
import random

import pytest
from made_up_feed import tracked

from subbeam.reports.formats.parquet import ParquetWriter
from subbeam.reports.report import Report
from subbeam.reports.saved import DAMAGED, DOUBLED, OUT_OF_ORDER, STRAY_QUOTE, SavedReports, read_reports
from subbeam.reports.writers import CsvWriter, JsonWriter

WRITERS = pytest.mark.parametrize("writer", [JsonWriter, CsvWriter])


def run_of(shift=0.0, dwells=12):
    rows = [row for dwell in range(dwells) for row in ([0.1 + shift, 0.2 + dwell / 1e4], [], [shift - 0.3])]
    return [each | {"noise_power": 1 + shift} for each in tracked(rows, cells=range(3)).records()]


def lines_of(writer, records):
    text = io.StringIO()
    writer(text).write(records)
    return text.getvalue().splitlines()


def gist(records):
    return [(each["first_pulse"], each["cell"], [target["u"] for target in each["targets"]]) for each in records]


def opened(tmp_path, lines):
    (tmp_path / "reports").write_text("\n".join(lines))
    saved = SavedReports(tmp_path / "reports")
    return [gist(saved.records(run)) for run in saved.runs], saved.odd


@WRITERS
@pytest.mark.parametrize("seed", range(5))
def test_lines_in_any_order_with_any_of_them_doubled_give_the_same_reports(tmp_path, writer, seed):
    rng, lines = random.Random(seed), lines_of(writer, run_of())
    body = lines[writer is CsvWriter :]
    for line in rng.sample(body, 3):
        lines.insert(rng.randrange(1, len(lines)), line)
    runs, odd = opened(tmp_path, lines)
    assert (runs, odd[DOUBLED], odd[DAMAGED]) == ([gist(run_of())], 3, 0)
    rng.shuffle(lines)  # the header too
    runs, odd = opened(tmp_path, lines)
    assert (runs, odd[DOUBLED], odd[DAMAGED]) == ([gist(run_of())], 3, 0)
    assert odd[OUT_OF_ORDER]
    assert gist(read_reports(tmp_path / "reports")) == gist(run_of())


@WRITERS
@pytest.mark.parametrize(("shift", "dwells"), [(0.0, 12), (0.0, 5), (0.01, 12), (0.01, 20)])
def test_a_second_run_of_the_same_name_is_kept_apart(tmp_path, writer, shift, dwells):
    both = [run_of(), run_of(shift, dwells)]
    assert opened(tmp_path, lines_of(writer, both[0]) + lines_of(writer, both[1])) == (list(map(gist, both)), {})


@pytest.mark.parametrize("column", ["first_pulse", "cell"])
def test_two_runs_that_were_sorted_into_each_other_are_parted_again(tmp_path, column):
    both = [run_of(), run_of(0.01)]
    header, *rows = lines_of(CsvWriter, both[0] + both[1])
    rows.sort(key=lambda row: int(row.split(",")[header.split(",").index(column)]))
    assert opened(tmp_path, [header, *rows])[0] == list(map(gist, both))


@pytest.mark.parametrize("at", [0, 1, 9, 30])
def test_a_stray_quote_costs_nothing(tmp_path, at):
    lines = lines_of(CsvWriter, run_of())
    lines[5] = lines[5][:at] + '"' + lines[5][at:]
    assert opened(tmp_path, lines) == ([gist(run_of())], {STRAY_QUOTE: 1})


def test_a_report_that_lacks_a_row_is_not_shown_with_fewer_targets(tmp_path):
    header, _, *rest = lines_of(CsvWriter, run_of())
    assert opened(tmp_path, [header, *rest]) == ([gist(run_of()[1:])], {DAMAGED: 1})


def test_a_run_appended_to_one_that_was_cut_off_is_whole(tmp_path):
    first, second = lines_of(JsonWriter, run_of()), lines_of(JsonWriter, run_of(0.01))
    runs, odd = opened(tmp_path, [*first[:-1], first[-1][:50] + second[0], *second[1:]])
    assert (runs, odd) == ([gist(run_of()[:-1]), gist(run_of(0.01))], {DAMAGED: 1})


@pytest.mark.parametrize("row", ["0;12.000;20;-0,25;0,01;3", '0;"12,000";20;(0.25);0.01;3', "0;12 000;20;-0,25;0,01;3"])
def test_a_spreadsheets_thousands_mark_is_not_taken_for_a_decimal_sign(tmp_path, row):
    assert opened(tmp_path, ["cell;first_pulse;pulses;u;sigma_u;snr_db", row]) == ([[(12_000, 0, [-0.25])]], {})


def test_parquet_opens_whole_also_once_pandas_has_sorted_it(tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    with (path := tmp_path / "reports.parquet").open("wb") as file:
        writer = ParquetWriter(file)
        writer.write(run_of())
        writer.finish()
    pandas.read_parquet(path).sort_values("u").to_parquet(tmp_path / "sorted.parquet")
    for each in (path, tmp_path / "sorted.parquet"):
        assert list(map(Report.from_dict, read_reports(each))) == list(map(Report.from_dict, run_of()))
