import json
import warnings
from contextlib import suppress

import numpy as np
import pytest
from made_up_files import command
from made_up_kraken import START_MS, eventful_frames, frame, header
from made_up_ring import RADIUS_M, RING, bearing_errors_deg

import subbeam
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.kraken.frames import BadFrame, parse_header
from subbeam.recordings.opening import open_recording


def resolved(path, array=None, **values):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        reports = subbeam.resolve_file(path, array, **({} if array else {"ring_radius": RADIUS_M}), **values)
    return list(reports), " ".join(str(note.message) for note in notes)


def test_frames_that_are_of_no_use_are_skipped_and_counted(tmp_path):
    (tmp_path / "a.iqf").write_bytes(b"".join(eventful_frames()))
    reports, told = resolved(tmp_path / "a.iqf", max_targets=1)
    assert np.abs(bearing_errors_deg(reports, [20] * 6 + [250] * 4)).max() < 0.5
    assert [report.first_pulse for report in reports] == [0, 2000, 8000, 10000, 20000, 22000, 0, 2000, 4000, 6000]
    assert ["gap" in report.flags for report in reports] == [0, 0, 1, 0, 1, 0, 0, 0, 0, 0]
    assert [report.clipping_channels for report in reports[3:7]] == [[], [2], [2], []]
    assert reports[1].time_ns == (START_MS + 500) * 10**6
    assert reports[-1].misfit_db < -9
    assert len({report.stream for report in reports}) == 2
    for what in ("1 of these: calibration", "1 of these: dummy", "not synchronised", "2 of these: frames that the"):
        assert what in told


def test_one_frame_in_each_file_makes_one_recording(tmp_path):
    for index, content in enumerate(eventful_frames(), 7):
        (tmp_path / f"{index}.iqf").write_bytes(content)
    flags = ["--ring-radius", f"{100 * RADIUS_M} cm", "--heading-deg", 90, "--max-targets", 1, "--json"]
    for names in ([tmp_path], sorted(tmp_path.iterdir())):
        records = [json.loads(line) for line in command("resolve", *names, *flags).stdout.splitlines()]
        assert [round(record["targets"][0]["bearing_deg"]) for record in records] == [110] * 6 + [340] * 4


@pytest.mark.parametrize("bits", [8, 32])
@pytest.mark.parametrize("text", [f"ring = 5\nradius_m = {RADIUS_M}", "ring = 5\nradius = 0.35", None])
def test_the_sign_is_known(tmp_path, text, bits):
    (tmp_path / "a.iqf").write_bytes(frame(0, 300, bits=bits))
    (tmp_path / "ring.toml").write_text(text or "")
    reports, told = resolved(tmp_path / "a.iqf", tmp_path / "ring.toml" if text else RING, dwell=1000, max_targets=1)
    assert (len(reports), told) == (4, "")
    assert np.abs(bearing_errors_deg(reports, 300)).max() < 1


def test_what_is_wrong_is_named(tmp_path):
    path = tmp_path / "a.iqf"
    path.write_bytes(frame(0) + frame(1)[:-9])
    assert "9 bytes short" in resolved(path)[1]
    assert "ambiguous" in resolved(path, subbeam.Array(2 * RING.positions))[1]
    with pytest.raises(subbeam.InputError, match="--ring-radius"):
        subbeam.resolve_file(path)
    for content, cause in [(frame(0, version=8), "version 8"), (frame(0, kind=3), "calibration"), (b"", "Heimdall")]:
        path.write_bytes(content)
        with pytest.raises(subbeam.InputError, match=cause):
            resolved(path)


@pytest.mark.parametrize("seed", range(5))
def test_a_header_reads_back_whatever_its_other_bytes(seed):
    rng = np.random.default_rng(seed)
    limits = {"channels": 33, "frequency_hz": 1 << 36, "rate_hz": 1 << 33, "pulses": 1 << 19, "end_ms": 1 << 60}
    limits |= {"index": 1 << 32, "overdrive": 1 << 32, "delay_sync": 2, "iq_sync": 2, "noise_source": 2}
    for _ in range(100):
        values = {name: int(rng.integers(limit)) for name, limit in limits.items()}
        content = bytearray(header(**values))
        for start, stop in [(8, 28), (32, 40), (48, 56), (68, 72), (88, 100), (108, 236), (244, 248), (252, 1020)]:
            content[start:stop] = rng.bytes(stop - start)
        parsed = parse_header(content)
        assert {name: getattr(parsed, name.replace("index", "number")) for name in values} == values


@pytest.mark.parametrize("seed", range(4))
def test_damaged_frames_give_reports_or_a_message(tmp_path, seed):
    rng, whole = np.random.default_rng(seed), b"".join(frame(index, pulses=50) for index in range(3))
    used, opened = [*range(8), *range(28, 108), *range(236, 252), *range(1020, 1024)], 0
    for _ in range(30):
        content = bytearray(whole[: rng.choice([len(whole), rng.integers(1024, len(whole))])])
        for place in rng.choice(used, 2) + len(whole) // 3 * rng.integers(3, size=2):
            content[place % len(content)] = rng.integers(256)
        with suppress(BadFrame):
            assert parse_header(content[:1024]).payload_bytes <= 256 << 20
        (tmp_path / "a.iqf").write_bytes(content)
        with suppress(subbeam.InputError):
            recording = open_recording(tmp_path / "a.iqf", ReadOptions(ring_radius=RADIUS_M))
            assert sum(len(block.samples) for block in recording.blocks()) == recording.pulses
            opened += 1
    assert opened > 5
