"""A file gives for each burst what a `pulse` message can say, and our writers keep it."""

import numpy as np
import pytest
import scipy.io
from made_up_files import LINE, write_sigmf
from trials import gaussian

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.flags import Flag
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.npz_writer import save_recording
from subbeam.recordings.opening import open_recording
from subbeam.recordings.sigmf.writing import SigmfWriter

ARRAY = subbeam.Array(LINE, frequency_hz=3e9, heading_deg=0)
LENGTH, CELLS, U = 16, 2, 0.5
KEYS = {
    "first_pulse": np.array([0, 16, 100, 116]),
    "time_ns": 1_700_000_000_000_000_001 + 100_000_000 * np.arange(4),
    "pulse_rate_hz": np.array([1000.0, 1250, 900, 1000]),
    "frequency_hz": np.array([3e9, 3.3e9, 2.8e9, 3e9]),
    "look": np.array([[0.4, 0], [0.5, 0], [0.6, 0], [0.5, 0]]),
    "range_m": 1000 + 15 * np.arange(CELLS) + 100.0 * np.arange(4)[:, None],
    "heading_deg": np.array([350.0, 0, 10, 20]),
    "site": np.array([[48.1, 11.5, 500 + burst] for burst in range(4)]),
}
STAGGER_S = np.cumsum(np.tile([1e-3, 1.3e-3], LENGTH // 2)) - 1e-3


def bursts():
    """(4, LENGTH, CELLS, 8): a 30 dB target at U, seen at each burst's own frequency."""
    rng = np.random.default_rng(0)
    steering = np.exp(-2j * np.pi * U * np.outer(KEYS["frequency_hz"] / 3e9, LINE))[:, None, None]
    return (30 * gaussian(rng, 4, LENGTH, CELLS, 1) * steering + gaussian(rng, 4, LENGTH, CELLS, 8)).astype("c8")


def blocks(**more):
    for burst, samples in enumerate(bursts()):
        keys = {key: values[burst].tolist() for key, values in KEYS.items()}
        keys |= {"look": tuple(keys["look"]), "site": tuple(keys["site"])}
        yield PulseBlock(samples=samples, cell_labels={"range_m": np.array(keys.pop("range_m"))}, **keys, **more)


def assert_holds_the_bursts(path, times_s=None):
    recording = open_recording(path, array=ARRAY)
    for read, given in zip(recording.blocks(LENGTH), blocks(), strict=True):
        for key in KEYS.keys() - {"range_m"}:
            assert getattr(read, key) == getattr(given, key), key
        assert read.cell_labels["range_m"].tolist() == given.cell_labels["range_m"].tolist()
        assert np.array_equal(read.samples, given.samples)
        assert read.pulse_times_s is None if times_s is None else np.allclose(read.pulse_times_s, times_s, atol=1e-12)


def saved(path, **variables):
    variables = {"snapshots": bursts().reshape(-1, CELLS, 8), **variables}
    scipy.io.savemat(path, variables) if path.suffix == ".mat" else np.savez(path, **variables)
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize("starts", ["burst_pulse", "look_pulse", "each pulse", "none"])
def test_rows_for_each_burst_or_pulse(tmp_path, name, starts):
    keys = {key: np.repeat(rows, LENGTH, axis=0) for key, rows in KEYS.items()} if starts == "each pulse" else KEYS
    keys = keys | ({starts: LENGTH * np.arange(4)} if "_" in starts else {})
    assert_holds_the_bursts(saved(tmp_path / name, **keys))


@pytest.mark.parametrize(
    "times_s",
    [STAGGER_S, np.tile(STAGGER_S, 4), np.tile(STAGGER_S, (4, 1)), (STAGGER_S + 0.1 * np.arange(4)[:, None]).T],
    ids=["pattern", "restarting", "rows", "columns"],
)
def test_pulse_times(tmp_path, times_s):
    path = saved(tmp_path / "a.npz", **KEYS, burst_pulse=LENGTH * np.arange(4), pulse_times_s=times_s)
    assert_holds_the_bursts(path, STAGGER_S)
    second = list(open_recording(path, array=ARRAY).blocks(5))[1]
    assert second.time_ns - KEYS["time_ns"][0] == round(STAGGER_S[5] * 1e9)
    np.testing.assert_allclose(second.pulse_times_s, STAGGER_S[5:10] - STAGGER_S[5])


@pytest.mark.parametrize("times_s", [None, STAGGER_S], ids=["steady", "staggered"])
def test_both_writers_keep_them_in_one_file(tmp_path, times_s):
    save_recording(tmp_path / "a.npz", blocks(pulse_times_s=times_s), 4 * LENGTH, ARRAY)
    writer = SigmfWriter(tmp_path / "b", ARRAY)
    for block in blocks(pulse_times_s=times_s):
        writer.write(block)
    writer.close()
    assert len(writer.paths) == 1
    for path in (tmp_path / "a.npz", writer.paths[0]):
        assert_holds_the_bursts(path, times_s)


@pytest.mark.slow
def test_the_reports_are_those_of_pushed_bursts(tmp_path):
    keys = {key: rows for key, rows in KEYS.items() if key != "first_pulse"}
    path = saved(tmp_path / "a.npz", **keys, burst_pulse=LENGTH * np.arange(4))
    resolver = subbeam.Resolver(ARRAY, dwell=LENGTH)
    pushed = [resolver.push(each, **{key: keys[key][at].tolist() for key in keys}) for at, each in enumerate(bursts())]
    from_file = list(subbeam.resolve_file(path, ARRAY, dwell=LENGTH))
    assert [each.targets for each in from_file] == [each.targets for table in pushed for each in table]
    np.testing.assert_allclose([each.targets[0].u for each in from_file], U, atol=0.003)


def test_a_steady_time_on_every_pulse_gives_the_rate(tmp_path):
    times_ns = 10**18 + 500_000 * np.arange(64) + 10**8 * (np.arange(64) // 32)
    recording = open_recording(saved(tmp_path / "a.npz", time_ns=times_ns), array=ARRAY)
    assert (recording.pulse_rate_hz, len(recording.segments)) == (2000, 2)
    assert [block.time_ns for block in recording.blocks(8)] == times_ns[::8].tolist()


def test_a_heading_that_was_not_known_is_held_and_flagged(tmp_path):
    path = saved(tmp_path / "a.npz", heading_deg=[np.nan, 370, np.nan, 30])
    found = [(each.heading_deg, each.flags) for each in open_recording(path, array=ARRAY).segments]
    assert found == [(10, Flag.UNSURE_HEADING), (10, 0), (10, Flag.UNSURE_HEADING), (30, 0)]
    overruled = open_recording(path, ReadOptions(heading_deg=5), array=ARRAY)
    assert [each.heading_deg for each in overruled.segments] == [None]
    assert "--heading-deg overrules" in overruled.notes[-1]


@pytest.mark.parametrize("key", ["heading_deg", "frequency_hz", "pulse_rate_hz", "pulse_times_s", "site", "time_ns"])
def test_rows_that_fit_no_bursts_are_never_passed_over_in_silence(tmp_path, key):
    path = saved(tmp_path / "a.npz", **{key: np.arange(1, 8)})
    if key in ("site", "time_ns"):
        assert open_recording(path, array=ARRAY).notes[0].startswith(key)
    else:
        with pytest.raises(subbeam.InputError, match=key):
            open_recording(path, array=ARRAY)


def test_sigmf_captures_give_a_heading_and_a_site(tmp_path):
    line_ahead = [{"point": [0.05 * k, 0, 0]} for k in range(8)]  # it faces 90 degrees to the left of boresight
    captures = [
        {"core:sample_start": LENGTH * at, "core:frequency": 3e9, "spatial:aperture_azimuth": heading_deg}
        | {"spatial:element_geometry": line_ahead, "core:geolocation": {"type": "Point", "coordinates": [11.5, 48.1]}}
        for at, heading_deg in enumerate([100, 130])
    ]
    recording = open_recording(write_sigmf(tmp_path / "a", bursts()[:2, :, 0], "cf32_le", 8, captures))
    assert [each.heading_deg for each in recording.segments] == pytest.approx([10, 40])
    assert recording.array.heading_deg == pytest.approx(10)
    assert recording.segments[1].site == (48.1, 11.5, 0)
