from contextlib import closing

import numpy as np
import pytest
from made_up_files import printed_reports
from made_up_kraken import RATE_HZ, Radio, eventful_frames, frame, header
from made_up_ring import CENTRE_HZ, RADIUS_M
from running import Process, free_port, wait_for

import subbeam
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import WrongFeed
from subbeam.feeds.schemes import feed_for
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults


def started(address, **options):
    feed, faults = feed_for(address, ReadOptions(**(options or {"ring_radius": RADIUS_M}))), Faults()
    feed.probe()
    feed.open(Access(), Limits(), faults)
    feed.start()
    return feed, faults.counters


def test_it_reconnects_counts_and_only_reads():
    frames = [*eventful_frames()[:6], [frame(8)[:3000], None], frame(10), None, frame(0)]
    with Radio(frames) as radio:
        feed, counters = started(radio.address)
        with closing(feed):
            blocks = [wait_for(feed.read, patience_s=20) for _ in range(5)]
    assert [block.first_pulse for block in blocks] == [0, 8000, 20000, 32000, 0]
    assert blocks[0].stream == blocks[3].stream != blocks[4].stream
    assert blocks[3].samples[:, 0].T.tobytes() == frame(10)[1024:]
    skipped = {"frames_dummy": 1, "frames_unsynchronised": 1, "frames_calibration": 1}
    assert counters == skipped | {"frames_lost": 4, "frames_overdriven": 1, "reconnections": 2}
    assert set(radio.requests) <= {b"streaming", b"IQDownload", b"q"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"MCHQ" + bytes(2000), "Suite V2"),
        (header(pulses=1 << 31), "the limit is"),
        (header(pulses=1, channels=4) + bytes(32), "--channels 4"),
    ],
    ids=["suite", "huge", "channels"],
)
def test_a_wrong_frame_is_named(content, cause):
    with Radio([content]) as radio, closing(started(radio.address)[0]) as feed, pytest.raises(WrongFeed, match=cause):
        wait_for(feed.read, patience_s=20)


def test_a_radio_that_is_not_there_is_a_problem():
    with closing(started(f"kraken://127.0.0.1:{free_port()}")[0]) as feed:
        assert "out_data_iface_type" in wait_for(feed.problems, patience_s=20)[0]


def test_an_array_in_wavelengths_takes_the_first_frequency(tmp_path):
    (tmp_path / "ring.toml").write_text("ring = 5\nradius = 0.35")
    with Radio([frame(0)]) as radio, closing(started(radio.address, array=tmp_path / "ring.toml")[0]) as feed:
        assert (feed.array.frequency_hz, feed.array.phase_sign) == (CENTRE_HZ, 1)


@pytest.mark.parametrize("address", ["kraken://", "kraken://127.0.0.1:x", "kraken://127.0.0.1:70000", "kraken://a/b"])
def test_a_wrong_address(address):
    with pytest.raises(subbeam.InputError, match="kraken://HOST"):
        feed_for(address, ReadOptions())


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--band-hz=-2kHz,3kHz"]], ids=["whole", "band"])
def test_live_reports_are_those_of_the_file(tmp_path, flags):
    (tmp_path / "a.iqf").write_bytes(b"".join(eventful_frames()))
    flags = ["--ring-radius", RADIUS_M, "--max-targets=1", *flags]
    expected = printed_reports(tmp_path / "a.iqf", *flags)
    with (
        Radio(eventful_frames()) as radio,
        Process("run", radio.address, *flags, "--json", "--reports=tcp://127.0.0.1:*") as run,
    ):
        wait_for(lambda: len(run.records()) >= len(expected) - 1 or run.popen.poll() is not None)
        run.popen.terminate()
        run.wait()
        records = run.records()
    for key in ("first_pulse", "pulses", "time_ns", "flags", "clipping_channels", "count"):
        assert [record[key] for record in records[:-1]] == [record[key] for record in expected[:-1]], key
    np.testing.assert_allclose(*([each["misfit_db"] for each in side[:-1]] for side in (records, expected)), atol=1e-3)
    np.testing.assert_allclose([records[end]["targets"][0]["bearing_deg"] for end in (0, -1)], [20, 250], atol=1)


@pytest.mark.slow
def test_a_recording_keeps_the_retune_and_the_overdrive(tmp_path):
    with (
        Radio(eventful_frames()) as radio,
        Process("record", radio.address, tmp_path / "a", "--ring-radius", RADIUS_M, "--pulses=20000") as recorder,
    ):
        assert recorder.wait() == 0
    before, after = (printed_reports(tmp_path / name, "--dwell=4000", "--max-targets=1") for name in ("a", "a-2"))
    assert [round(record["targets"][0]["bearing_deg"]) for record in before + after] == [20, 20, 20, 250, 250]
    assert [record["clipping_channels"] for record in before] == [[], [], [2]]
    assert after[0]["misfit_db"] < -9
    assert printed_reports(tmp_path / "a", "--max-targets=1")[0]["pulses"] == 0.1 * RATE_HZ  # the dwell of a live run
