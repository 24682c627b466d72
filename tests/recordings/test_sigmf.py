import json
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import sigmf
from made_up_files import LIGHT_MPS, LINE, as_pairs, pair, read, spatial_line, write_sigmf

from subbeam import Array, InputError
from subbeam.core.blocks import PulseBlock
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.opening import open_recording
from subbeam.recordings.sigmf.writing import SigmfWriter

SAMPLES = pair()
GEOMETRY = "spatial:element_geometry"
WIDE_TYPES = [f"{kind}_{order}" for kind in ("cf32", "cf64", "ci32", "ci16", "cu32", "cu16") for order in ("le", "be")]


def capture(start, **keys):
    return {"core:sample_start": start, **{key.replace("__", ":"): value for key, value in keys.items()}}


def runs(recording):
    return [(block.first_pulse, len(block.samples)) for block in recording.blocks()]


@pytest.mark.parametrize("datatype", [*WIDE_TYPES, "ci8", "cu8"])
def test_every_complex_type(tmp_path, datatype):
    bits = int(datatype[2:4].rstrip("_"))
    dtype = (">" if datatype.endswith("be") else "<") + f"{datatype[1]}{bits // 8}"
    middle = 2 ** (bits - 1) if datatype[1] == "u" else 0
    meta = write_sigmf(tmp_path / "a", (as_pairs(SAMPLES, float) + middle).astype(dtype), datatype, 8)
    np.testing.assert_array_equal(read(meta)[:, 0], SAMPLES + (0.5 + 0.5j) * bool(middle))


def test_headers_are_not_read_as_samples(tmp_path):
    from subbeam.recordings.sigmf.bundle import open_bundle

    words = np.array([99, 99, 1, 2, 3, 4, 99, 99, 5, 6, 7, 8, 99, 99], "<i2")
    keys = {"core__dataset": "a.dat", "core__trailing_bytes": 4}
    captures = [capture(start, core__header_bytes=4) for start in (0, 2)]
    (one,), _ = open_bundle(write_sigmf(tmp_path / "a", words, "ci16_le", 1, captures, **keys), None, [])
    found = [one.data.array(one.dtype, each.offset_bytes, each.samples).tolist() for each in one.captures]
    assert found == [[(1, 2), (3, 4)], [(5, 6), (7, 8)]]
    write_sigmf(tmp_path / "a", words, "ci16_le", 2, [captures[0], capture(1, core__header_bytes=4)], **keys)
    assert read(tmp_path / "a.dat").ravel().tolist() == [1 + 2j, 3 + 4j, 5 + 6j, 7 + 8j]


def test_gaps_times_calibration_and_phase(tmp_path):
    captures = [
        capture(0, core__global_index=100, core__datetime="1970-01-01T00:00:01.123456789123Z"),
        capture(10, core__global_index=110, spatial__calibration={"caltype": "xcorr"}),
        capture(20, core__global_index=150, spatial__phase_offset=90),
    ]
    meta = write_sigmf(tmp_path / "a", SAMPLES, "cf32_le", 8, captures, core__sample_rate=1000)
    recording = open_recording(meta)
    assert runs(recording) == [(100, 10), (150, 20)]
    assert [block.time_ns for block in recording.blocks()] == [1_123_456_789, 1_173_456_789]
    assert "10 samples of calibration" in recording.notes[0]
    np.testing.assert_allclose(read(meta)[10:, 0], -1j * SAMPLES[20:], atol=1e-5)


@pytest.mark.parametrize("start", [0, 1000])
def test_a_split_recording_counts_from_either_place(tmp_path, start):
    meta = write_sigmf(tmp_path / "a", SAMPLES, "cf32_le", 8, [capture(start)], core__offset=1000)
    assert runs(open_recording(meta)) == [(1000, 40)]


@pytest.mark.parametrize(
    ("points", "positions"),
    [
        ([[0, 1, 0], [0, 0, 0], [0, -2, 0]], [[-1, 0], [0, 0], [2, 0]]),
        ([[5, 1, 0], [5, 0, 2], [5, -1, 0]], [[-1, 0], [0, 2], [1, 0]]),
        ([[0, 0, 0], [1, 0, 0], [3, 0, 0]], [[0, 0], [1, 0], [3, 0]]),
        ([[1, 0, 0], [0, 1, 0], [0, -1, 0]], [[0, 1], [-1, 0], [1, 0]]),
    ],
)
def test_spatial_axes_are_converted(tmp_path, points, positions):
    captures = [{**capture(0, core__frequency=LIGHT_MPS), GEOMETRY: points}]
    meta = write_sigmf(tmp_path / "a", SAMPLES[:, :3], "cf32_le", 3, captures)
    np.testing.assert_allclose(open_recording(meta).array.positions, positions, atol=1e-12)


def test_one_frequency_is_read_at_a_time(tmp_path):
    captures = [{**capture(0, core__frequency=1e9), GEOMETRY: spatial_line(1e9)}, capture(30, core__frequency=2e9)]
    meta = write_sigmf(tmp_path / "a", SAMPLES, "cf32_le", 8, captures)
    assert runs(open_recording(meta)) == [(0, 30)]
    assert runs(open_recording(meta, ReadOptions(frequency_hz="2GHz"))) == [(30, 10)]
    np.testing.assert_allclose(open_recording(meta, ReadOptions(frequency_hz=2e9)).array.positions[:, 0], 2 * LINE)


def write_collection(folder, lost_in_channel_3=0):
    folder.mkdir()
    for channel in range(8):
        lost = lost_in_channel_3 * (channel == 3)
        captures = [capture(0, core__frequency=1e9), capture(10, core__frequency=1e9, core__global_index=10 + lost)]
        values = np.delete(SAMPLES[:, channel], range(10, 10 + lost))
        write_sigmf(folder / f"ch{channel}", values, "cf32_le", 1, captures, spatial__channel_index=channel)
    streams = [{"name": f"ch{index}", "hash": ""} if index % 2 else [f"ch{index}", ""] for index in range(7, -1, -1)]
    path = folder / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams, GEOMETRY: spatial_line(1e9)}}))
    return path


def test_a_collection_and_its_archive(tmp_path):
    collection = write_collection(tmp_path / "run", lost_in_channel_3=5)
    with tarfile.open(tmp_path / "run.SIGMF", "w") as archive:
        archive.add(collection.parent, "deep/run")
    for path in (collection, tmp_path / "run.SIGMF"):
        recording = open_recording(path)
        assert runs(recording) == [(0, 10), (15, 25)]
        np.testing.assert_allclose(recording.array.positions[:, 0], LINE)
        np.testing.assert_array_equal(read(path)[:, 0], np.delete(SAMPLES, range(10, 15), axis=0))
    with pytest.raises(InputError, match="sigmf-collection"):
        open_recording(collection.with_name("ch0.sigmf-meta"))


def test_an_archive_of_several_recordings_asks_which(tmp_path):
    with tarfile.open(tmp_path / "two.sigmf", "w") as archive:
        for name, scale in (("first", 1), ("second", 2)):
            meta = write_sigmf(tmp_path / name, scale * SAMPLES, "cf32_le", 8)
            for file in (meta, meta.with_suffix(".sigmf-data")):
                archive.add(file, f"{name}/{file.name}")
    with pytest.raises(InputError, match=r"first.*second.*--variable"):
        read(tmp_path / "two.sigmf")
    np.testing.assert_array_equal(read(tmp_path / "two.sigmf", variable="second")[:, 0], 2 * SAMPLES)


def test_what_the_sigmf_package_writes_is_read(tmp_path):
    SAMPLES.tofile(tmp_path / "a.sigmf-data")
    header = {"core:datatype": "cf32_le", "core:num_channels": 8}
    theirs = sigmf.SigMFFile(data_file=tmp_path / "a.sigmf-data", global_info=header)
    theirs.add_capture(0)
    theirs.tofile(tmp_path / "a")
    theirs.archive(tmp_path / "b.sigmf")
    for name in ("a", "a.sigmf-data", "b.sigmf"):
        assert open_recording(tmp_path / name).notes == []
        np.testing.assert_array_equal(read(tmp_path / name)[:, 0], SAMPLES)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"core__extensions": [{"name": "secret", "optional": False}]}, "requires the SigMF extension 'secret'"),
        ({"subbeam__version": 2}, "Upgrade"),
        ({"core__sample_rate": "fast"}, "core:sample_rate must be a number"),
        ({"subbeam__array": {"positions": "other.csv"}}, "no file named"),
    ],
)
def test_refusals(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        open_recording(write_sigmf(tmp_path / "a", SAMPLES, "cf32_le", 8, **header))


def written(path, blocks, array=None):
    writer = SigmfWriter(path, array)
    for block in blocks:
        writer.write(block)
    writer.close()
    return writer


def test_what_is_written_comes_back_and_is_valid(tmp_path):
    array = Array(LINE, frequency_hz=3e9, phase_sign=1, gains=np.exp(1j * LINE))
    first = PulseBlock(samples=SAMPLES[:10, None], stream="a", first_pulse=7, time_ns=10**18 + 1, pulse_rate_hz=1e3)
    blocks = [
        first,
        replace(first, first_pulse=30, time_ns=10**18 + 5, look=(0.1, 0.0), cell_labels={"range_m": np.array([2.0])}),
        replace(first, stream="b", first_pulse=0, time_ns=None),
    ]
    (meta,) = written(tmp_path / "a.b", blocks, array).paths
    recording = open_recording(tmp_path / "a.b")
    for ours, back in zip(blocks, recording.blocks(), strict=True):
        for key in ("samples", "stream", "first_pulse", "time_ns", "pulse_rate_hz", "look", "cell_labels"):
            np.testing.assert_equal(getattr(back, key), getattr(ours, key))
    np.testing.assert_array_equal(recording.array.steering(0.3), array.steering(0.3))
    theirs = sigmf.fromfile(meta)
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), np.tile(SAMPLES[:10], (3, 1)))
    assert theirs.get_captures()[0][GEOMETRY][0]["point"] == pytest.approx([0, 1.75 * LIGHT_MPS / 3e9, 0])


def test_a_steady_feed_needs_one_capture_and_a_new_shape_a_new_file(tmp_path):
    blocks = [
        PulseBlock(samples=SAMPLES[:5, None], first_pulse=pulse, time_ns=pulse * 10**6, pulse_rate_hz=1e3)
        for pulse in range(0, 50, 5)
    ]
    writer = written(tmp_path / "a", [*blocks, PulseBlock(samples=SAMPLES.reshape(10, 4, 8), first_pulse=50)])
    assert [runs(open_recording(path)) for path in writer.paths] == [[(0, 50)], [(50, 10)]]
    assert open_recording(tmp_path / "a-2").cells == 4
    with pytest.raises(InputError, match="--overwrite"):
        SigmfWriter(tmp_path / "a.sigmf-meta", None)


def test_a_recording_cut_short_opens_up_to_its_last_whole_pulse(tmp_path):
    written(tmp_path / "a", [PulseBlock(samples=SAMPLES[:10, None], first_pulse=pulse) for pulse in (0, 20, 40)])
    meta, data = tmp_path / "a.sigmf-meta", tmp_path / "a.sigmf-data"
    data.write_bytes(data.read_bytes()[: 20 * 64])
    meta.write_bytes(meta.read_bytes()[:-12])
    assert runs(open_recording(meta)) == [(0, 10), (20, 10)]
    data.write_bytes(data.read_bytes()[: 13 * 64 + 5])
    assert runs(open_recording(meta)) == [(0, 10), (20, 3)]
    assert "cut off" in open_recording(meta).notes[0]
