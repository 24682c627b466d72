import itertools
import signal
from contextlib import closing

import numpy as np
import pytest
from made_up_files import printed_reports
from made_up_kraken import RATE_HZ, FragileRadio, Radio, eventful_frames, frame, header
from made_up_ring import CENTRE_HZ, RADIUS_M, RING
from running import Listener, Process, free_endpoint, free_port, wait_for

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import WrongFeed, check_fit
from subbeam.feeds.schemes import feed_for
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults

SESSIONS = 100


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


def endless(**values):
    payload = frame(0, pulses=20_000)[1024:]
    return (header(index=index, pulses=20_000, **values) + payload for index in itertools.count())


@pytest.mark.slow
@pytest.mark.parametrize("way", ["stop", "refusal", "probe"])
def test_the_server_outlives_many_sessions(tmp_path, way):
    (tmp_path / "ring.toml").write_text("ring = 5\nradius = 0.35")
    with FragileRadio(endless(version=8 if way == "refusal" else 7)) as radio:
        for _ in range(SESSIONS):
            if way == "probe":
                feed_for(radio.address, ReadOptions(array=tmp_path / "ring.toml")).probe()
            elif way == "stop":
                with closing(started(radio.address)[0]) as feed:
                    wait_for(feed.read, patience_s=20)
            else:
                with closing(started(radio.address)[0]) as feed, pytest.raises(WrongFeed, match="version 8"):
                    wait_for(feed.read, patience_s=20)
            assert radio.death is None
        wait_for(lambda: radio.goodbyes == radio.sessions, patience_s=20)
    assert (radio.death, radio.goodbyes >= SESSIONS) == (None, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "ending"),
    [("run", signal.SIGINT), ("run", "--dwells=3"), ("record", signal.SIGTERM), ("record", "kill")],
)
def test_the_server_outlives_the_process(tmp_path, command, ending):
    flags = ["--reports=tcp://127.0.0.1:*", "--max-targets=1"] if command == "run" else [tmp_path / "a"]
    flags += [ending] * (ending == "--dwells=3")
    with FragileRadio(endless()) as radio, Process(command, radio.address, "--ring-radius", RADIUS_M, *flags) as run:
        wait_for(lambda: radio.sessions)
        if ending != "--dwells=3":
            run.popen.kill() if ending == "kill" else run.popen.send_signal(ending)
        assert run.wait() == 0 or ending == "kill"
        wait_for(lambda: radio.goodbyes or radio.death, patience_s=20)
    assert (radio.death, radio.goodbyes) == (None, 1)


@pytest.mark.slow
def test_a_wild_header_costs_one_frame_and_a_retune_counts_once():
    wild = header(index=1, pulses=4000, frequency_hz=1) + frame(1)[1024:]
    calibration = frame(3, pulses=1000, kind=3, noise_source=1, frequency_hz=350e6)
    frames = [frame(0), wild, frame(2), calibration, *(frame(at, 250, frequency_hz=350e6) for at in (4, 5))]
    flags = ["--ring-radius", RADIUS_M, "--json", "--reports", endpoint := free_endpoint()]
    with Radio(frames) as radio, Process("run", radio.address, *flags) as run, Listener(endpoint) as listener:
        listener.until(lambda: len(run.records()) == 8 and listener.counters("source").get("pulses_received") == 16000)
        counters, records = listener.counters("source"), run.records()
    assert [counters[name] for name in ("frames_impossible", "retunes", "reconnections")] == [1, 1, 0]
    assert [record["flags"] for record in records] == [[], [], ["gap"], [], [], [], [], []]
    np.testing.assert_allclose([each["targets"][0]["bearing_deg"] for each in records], [20] * 4 + [250] * 4, atol=1)


@pytest.mark.parametrize("frequency_hz", [1.0, 1e13])
def test_no_feed_can_retune_an_array_to_nothing(frequency_hz):
    with pytest.raises(WrongFeed, match="wavelengths across"):
        check_fit(PulseBlock(samples=np.zeros((1, 1, 5), np.complex64), frequency_hz=frequency_hz), RING)
