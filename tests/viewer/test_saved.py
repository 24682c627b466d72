import io
import json

import pytest
from made_up_feed import tracked

from subbeam import Array
from subbeam.core.errors import InputError
from subbeam.reports.writers import CsvWriter, JsonWriter
from subbeam.viewer import history, saved
from subbeam.viewer.frame import Choice, Scenery
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.saved import SavedFeed


@pytest.fixture(scope="module")
def records():
    return tracked([[0.1, 0.2]] * 6 + [[]]).records()


def written(writer, records):
    text = io.StringIO()
    writer(text).write(records)
    return text.getvalue()


def opened(tmp_path, content, array="elan-21l", **choice):
    (tmp_path / "reports").write_bytes(content if isinstance(content, bytes) else content.encode())
    return SavedFeed(str(tmp_path / "reports"), Scenery(geometry=Geometry.of(Array.named(array))), **choice)


FORMS = {
    "powershell": lambda records: written(JsonWriter, records).replace("\n", "\r\n").encode("utf-16"),
    "one list": json.dumps,
    "indented list": lambda records: json.dumps(records, indent=2),
    "jq": lambda records: "\n".join(json.dumps(record, indent=2) for record in records),
    "csv": lambda records: written(CsvWriter, records),
    "spreadsheet": lambda records: (
        "Trial 3\n\n" + written(CsvWriter, records).replace(",", ";").replace(".", ",") + ";;;\n"
    ).encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_saved_form_gives_the_same_picture(tmp_path, records, form):
    plain = opened(tmp_path, written(JsonWriter, records)).frame(Choice())
    feed = opened(tmp_path, FORMS[form](records))
    assert not feed.notes
    assert feed.frame(Choice())["timeline"] == plain["timeline"]
    assert len(plain["timeline"]["rows"]) == 12


@pytest.mark.parametrize("writer", [JsonWriter, CsvWriter])
def test_a_file_cut_off_in_a_report_shows_the_rest_and_says_so(tmp_path, records, writer):
    feed = opened(tmp_path, written(writer, records[:6])[:-40])
    assert "skipped as no whole report" in feed.notes[0]
    assert feed.frame(Choice())["health"]["reports"] == 5


def test_one_stream_of_several_can_be_chosen(tmp_path, records):
    text = written(JsonWriter, records + [{**record, "stream": "t"} for record in records[:2]])
    assert "--stream" in opened(tmp_path, text).notes[0]
    assert opened(tmp_path, text, stream="s").frame(Choice())["health"]["reports"] == 7
    with pytest.raises(InputError, match="'s', 't'"):
        opened(tmp_path, text, stream="x")


@pytest.mark.parametrize(
    ("content", "cure"),
    [
        (b"", "resolve"),
        (b"PK\3\4\0\0" * 50, "resolve"),
        (b'{"a": 1}', "resolve"),
        (b'{"version": 2}', "Upgrade"),
        (b'{"track": 1, "born_pulse": 0}', "--topic"),
        (b"track,born_pulse\n1,0", "--topic"),
        (b"PAR1" * 9, "Parquet"),
    ],
)
def test_other_files_are_refused(tmp_path, content, cure):
    with pytest.raises(InputError, match=cure):
        opened(tmp_path, content)


def test_the_wrong_kind_of_array_is_refused(tmp_path, records):
    with pytest.raises(InputError, match="line array"):
        opened(tmp_path, written(JsonWriter, records), "elan-25")


def test_in_a_run_too_long_to_keep_whole_the_arrows_still_visit_every_dwell(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MOST_KEPT", 200)
    monkeypatch.setattr(saved, "NEAR_REPORTS", 20)
    feed = opened(tmp_path, written(JsonWriter, tracked([[0.1]] * 600).records()))
    frame = feed.frame(Choice(pulse=100 * 20))
    for dwell in range(101, 150):
        frame = feed.frame(Choice(pulse=frame["pulse"], step=1))
        assert frame["report"]["first_pulse"] == frame["tracks"][0]["first_pulse"] == 20 * dwell
        assert (frame["whole"], frame["tracks"][0]["born_pulse"]) == ((0, 599 * 20), 2 * 20)


@pytest.mark.parametrize("writer", [JsonWriter, CsvWriter])
def test_the_channels_that_saved_reports_call_dead_are_named(tmp_path, records, writer):
    feed = opened(tmp_path, written(writer, [each | {"dead_channels": [3, 11]} for each in records]))
    assert feed.frame(Choice())["health"]["receiver"]["findings"] == [("Dead", "channels 3, 11 are off", True)]
