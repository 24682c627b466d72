import json

import numpy as np
import pytest
from made_up_feed import tracked
from made_up_reports import made_up

from subbeam.core.flags import Flag
from subbeam.reports.report import Report
from subbeam.reports.table import ReportTable

ROWS = [[0.1], [], [-0.2, 0.3], [], [0.0, 0.1, 0.2], [0.4]]


@pytest.fixture
def table():
    return made_up(ROWS, cells=(0, 1))[0]


@pytest.mark.parametrize("index", [slice(None), slice(1, 4), slice(None, None, -2), slice(9, None), 2, -1])
def test_a_table_indexes_as_a_list_does(table, index):
    assert [[target.u for target in report.targets] for report in table] == ROWS
    assert table[index] == list(table)[index]


def test_an_index_beyond_the_end_is_an_index_error(table):
    with pytest.raises(IndexError):
        table[6]


def test_records_are_plain_json_and_come_back_as_the_same_reports(table):
    table.columns["flags"][0] = Flag.GAP | Flag.POOR_FIT
    table.columns["statistics"][1, 1] = np.nan
    records = json.loads(json.dumps(table.records(), allow_nan=False))
    assert records[0]["flags"] == ["gap", "poor_fit"]
    assert records[0]["targets"][0]["v"] is None
    assert records[1]["statistics"] == [300.0]
    assert [Report.from_dict({**record, "later_key": 1}) for record in records] == table
    assert [report.to_dict() for report in table] == records


def test_a_long_table_gives_the_same_records_as_its_rows_do():
    table = tracked(ROWS * 20)
    table.columns["statistics"][::3, 1] = np.nan
    assert table.records() == [table[row : row + 1].records()[0] for row in range(len(table))]


def test_empty_cells_are_published_only_for_a_single_cell(table):
    assert [report.count for report in table.published()] == [1, 2, 3, 1]
    assert len(made_up(ROWS)[0].published()) == 6


def test_joined_tables_keep_a_column_that_only_one_has(table):
    first, second = table[:2], table[2:]
    second.columns["dead_channels"] = np.eye(4, dtype=bool)
    joined = ReportTable.concatenate([first, table[:0], second])
    assert [report.dead_channels for report in joined] == [[], [], [0], [1], [2], [3]]
