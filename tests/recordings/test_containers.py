import io
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from made_up_files import LIGHT_MPS, LINE, as_pairs, pair, read

from subbeam import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.opening import open_recording

SAMPLES = pair()


def save_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def save_npz(path, values, save=np.savez):
    with path.open("wb") as file:
        save(file, rx=values, rate=1.0, notes="a test")


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/iq", data=values, compression="gzip")


def save_mat73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        is_complex = values.dtype.kind == "c"
        file["x"] = np.rec.fromarrays([values.real.T, values.imag.T], names="real,imag") if is_complex else values.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "a.NPY": save_npy,
    "a.npz": save_npz,
    "packed.npz": lambda path, values: save_npz(path, values, np.savez_compressed),
    "a.Mat": lambda path, values: scipy.io.savemat(path, {"x": values, "fs": 1.0}, appendmat=False),
    "struct.mat": lambda path, values: scipy.io.savemat(path, {"run": {"x": values}}, do_compression=True),
    "v73.mat": save_mat73,
    "a.h5": save_hdf5,
}
FORMS = {
    "plain": SAMPLES,
    "transposed": SAMPLES.T,
    "big-endian double": SAMPLES.astype(">c16"),
    "integer pairs": as_pairs(SAMPLES, ">i2"),
    "transposed pairs": as_pairs(SAMPLES.T, "f4"),
    "spare axis": SAMPLES[:, None],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SAVERS)
def test_every_container_gives_the_same_samples(tmp_path, name, form):
    SAVERS[name](tmp_path / name, FORMS[form])
    np.testing.assert_array_equal(read(tmp_path / name, array="elan-8l")[:, 0], SAMPLES)


@pytest.mark.parametrize("names", ["I,Q", "re,im", "real,imag"])
def test_compound_types(tmp_path, names):
    save_npy(tmp_path / "a.npy", np.rec.fromarrays([SAMPLES.real.astype("i2"), SAMPLES.imag.astype("i2")], names=names))
    np.testing.assert_array_equal(read(tmp_path / "a.npy")[:, 0], SAMPLES)


@pytest.mark.parametrize("names", [("I", "Q"), ("rx_real", "rx_imag")])
def test_i_and_q_in_two_variables(tmp_path, names):
    np.savez(tmp_path / "a.npz", **dict(zip(names, as_pairs(SAMPLES, ">i2").T, strict=True)))
    np.testing.assert_array_equal(read(tmp_path / "a.npz", array="elan-8l")[:, 0], SAMPLES)


def test_range_limits_that_cannot_apply_are_told(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES)
    assert "--max-range-m had no effect" in open_recording(tmp_path / "a.npy", ReadOptions(max_range_m=2)).notes[0]
    np.savez(tmp_path / "a.npz", snapshots=SAMPLES, range_m=[900.0])
    assert open_recording(tmp_path / "a.npz", ReadOptions(max_range_m=2e5)).notes == []


def test_headerless_samples(tmp_path):
    path = tmp_path / "a.bin"
    path.write_bytes(b"head" + as_pairs(SAMPLES.T, ">i2")[..., ::-1].tobytes())
    options = {"array": "elan-8l", "dtype": "ci16_be", "axes": "channel,pulse", "iq_order": "qi"}
    np.testing.assert_array_equal(read(path, header_bytes=4, **options)[:, 0], SAMPLES)
    with pytest.raises(InputError, match="4 bytes more"):
        read(path, **options)
    with pytest.raises(InputError, match="--dtype"):
        read(path, array="elan-8l")


def test_ambiguity_lists_the_candidates_and_the_flag(tmp_path):
    np.savez(tmp_path / "two.npz", left=SAMPLES, right=2 * SAMPLES)
    with pytest.raises(InputError, match=r"'left'.*'right'.*--variable"):
        read(tmp_path / "two.npz", array="elan-8l")
    np.testing.assert_array_equal(read(f"{tmp_path}/two.npz:right")[:, 0], 2 * SAMPLES)
    np.save(tmp_path / "square.npy", SAMPLES[:8])
    with pytest.raises(InputError, match="--axes pulse,channel or --axes channel,pulse"):
        read(tmp_path / "square.npy", array="elan-8l")
    np.testing.assert_array_equal(read(tmp_path / "square.npy", axes="channels,pulses")[:, 0], SAMPLES[:8].T)


def test_geometry_in_metres_comes_with_the_file(tmp_path):
    np.savez(tmp_path / "a.npz", data=SAMPLES.T, positions_m=LINE * LIGHT_MPS / 1e9, frequency_hz=1e9)
    np.testing.assert_allclose(open_recording(tmp_path / "a.npz").array.positions[:, 0], LINE)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (SAMPLES.real, "real-valued"),
        (SAMPLES[:, :7], "8 channels"),
        (SAMPLES[:0], "no pulses"),
        (np.array([{}]), "pickled"),
        (as_pairs(SAMPLES, "i2").astype("u2"), "--signed-bits 16"),
    ],
)
def test_unusable_samples_are_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy", array="elan-8l")


def test_a_false_claim_is_refused_before_memory_is_taken(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (10**13, 8)})
    (tmp_path / "a.npy").write_bytes(header.getvalue() + bytes(64))
    with pytest.raises(InputError, match="cut off"):
        open_recording(tmp_path / "a.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**12, 8), "c8", chunks=(16, 8))
    with pytest.raises(InputError, match="not all of it was written"):
        open_recording(tmp_path / "a.h5")
    with pytest.raises(InputError, match="limit is 4,096"):
        open_recording(tmp_path / "a.npy", ReadOptions(format="binary", dtype="cf32", channels=10**9))


@pytest.mark.parametrize("name", ["a.NPY", "packed.npz", "struct.mat", "a.h5"])
def test_memory_does_not_grow_with_the_file(tmp_path, name):
    values = np.ones((8, 400_000), np.complex64)
    SAVERS[name](tmp_path / name, values)
    tracemalloc.start()
    pulses = sum(
        len(block.samples) for block in open_recording(tmp_path / name, ReadOptions(array="elan-8l")).blocks(8000)
    )
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert pulses == values.shape[1]
    assert peak_bytes < values.nbytes / 3


def test_a_later_version_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", snapshots=SAMPLES, subbeam_version=2)
    with pytest.raises(InputError, match="Upgrade"):
        open_recording(tmp_path / "a.npz")


def test_a_changed_sample_fails_the_checksum(tmp_path):
    np.savez(tmp_path / "a.npz", snapshots=pair(1000))
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[50_000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(InputError, match="CRC"):
        open_recording(tmp_path / "a.npz")
