import io
import json

import pytest

from subbeam.reports.writers import JsonWriter


@pytest.mark.parametrize("stream", ["plain", "\x1b[2J", "S\xfcd\x9b", "\udcff"])
def test_json_lines_are_ascii_and_hold_no_nan(stream):
    file = io.StringIO()
    JsonWriter(file).write([{"stream": stream, "u": 0.1 + 0.2, "v": [float("nan")]}] * 2)
    lines = file.getvalue().splitlines()
    assert all(line.isascii() and line.isprintable() for line in lines)
    assert list(map(json.loads, lines)) == [{"stream": stream, "u": 0.1 + 0.2, "v": [None]}] * 2
