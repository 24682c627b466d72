"""Compressed SigMF archives, MATLAB cells, and HDF5 files that are odd but not damaged."""

import lzma
import shutil
import subprocess
import sys
import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
from made_up_files import LINE, pair, read, write_sigmf

from subbeam import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.opening import open_recording

SAMPLES = pair()


def assert_holds_the_samples(path, **options):
    assert np.array_equal(read(path, array="elan-8l", **options)[:, 0], SAMPLES)


def archive(folder, ending):
    (folder / "a").mkdir()
    write_sigmf(folder / "a" / "a", SAMPLES, "cf32_le", 8)
    kind = "zip" if ending == "zip" else f"{ending.rstrip('2')}tar"
    return shutil.move(shutil.make_archive(folder / "b", kind, folder, "a"), folder / f"b.sigmf.{ending}")


@pytest.mark.parametrize("ending", ["gz", "xz", "bz2", "zip"])
def test_compressed_archives_whole_and_damaged(tmp_path, ending):
    assert_holds_the_samples(path := archive(tmp_path, ending))
    content, rng = path.read_bytes(), np.random.default_rng(0)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="cut off"):
        read(path, array="elan-8l")
    refused = 0
    for place in rng.integers(len(content), size=60):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_holds_the_samples(path)
        except InputError:
            refused += 1
    assert refused > 30


def test_an_archive_that_would_fill_the_disk(tmp_path):
    member = tarfile.TarInfo("a.sigmf-data")
    member.size = 1 << 24
    (tmp_path / "a.sigmf.xz").write_bytes(lzma.compress(member.tobuf() + bytes(member.size), preset=0))
    with pytest.raises(InputError, match="times its size"):
        open_recording(tmp_path / "a.sigmf.xz")


def cell(*items):
    values = np.empty(len(items), object)
    for index, item in enumerate(items):
        values[index] = item
    return values


def save_mat(path, version, **variables):
    if version == 5:
        scipy.io.savemat(path, variables, do_compression=True)
        return path

    def put(file, name, value):
        if value.dtype != object:
            parts = np.atleast_2d(value).T
            file[name] = np.rec.fromarrays([parts.real, parts.imag], names="real,imag")
            return file[name].ref
        references = [put(file, f"#refs#/{name[-1]}{index}", item) for index, item in enumerate(value)]
        file.create_dataset(name, data=[references], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        return file[name].ref

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


@pytest.mark.parametrize("version", [5, 7.3])
def test_samples_in_a_cell(tmp_path, version):
    path = tmp_path / "a.mat"
    for content in (cell(SAMPLES), cell(np.ones(3), cell(SAMPLES.T)), cell(*SAMPLES.T)):
        assert_holds_the_samples(save_mat(path, version, rx=content))
    assert_holds_the_samples(path, variable="rx")
    assert_holds_the_samples(save_mat(path, version, old=cell(2 * SAMPLES), rx=SAMPLES))
    with pytest.raises(InputError, match=r"several candidates.*rx\{1\}.*rx\{2\}"):
        read(save_mat(path, version, rx=cell(2 * SAMPLES, SAMPLES)), array="elan-8l")
    assert_holds_the_samples(f"{path}:rx{{2}}")


def test_a_struct_in_a_cell_keeps_its_own_frequency(tmp_path):
    runs = cell({"iq": 2 * SAMPLES, "frequency_hz": 1e9}, {"iq": SAMPLES, "frequency_hz": 2e9})
    path = save_mat(tmp_path / "a.mat", 5, runs=runs)
    assert open_recording(path, ReadOptions(variable="runs{2}.iq")).frequency_hz == 2e9


_WRITER = """
import sys, h5py, numpy
with h5py.File(sys.argv[1], "w", libver="latest") as file:
    file.create_dataset("iq", data=numpy.load(sys.argv[2]), maxshape=(None, 8))
    if sys.argv[3] == "swmr":
        file.swmr_mode = True
    file.flush()
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["plain", "swmr"])
def test_a_file_that_is_still_being_written(tmp_path, mode):
    np.save(tmp_path / "a.npy", SAMPLES)
    command = [sys.executable, "-c", _WRITER, tmp_path / "a.h5", tmp_path / "a.npy", mode]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        if mode == "swmr":
            assert_holds_the_samples(tmp_path / "a.h5")
        else:
            with pytest.raises(InputError, match="open in the program that writes it"):
                open_recording(tmp_path / "a.h5")


def test_a_filter_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        made = file.create_dataset("iq", (40, 8), "c8", chunks=(40, 8), compression=511, allow_unknown_filter=True)
        made.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(InputError, match=r"filter 511.*hdf5plugin"):
        read(tmp_path / "a.h5")


def test_an_odd_attribute_matters_only_if_it_is_needed(tmp_path):
    def saved(name):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file["iq"] = SAMPLES
            file.attrs.update({"pulse_rate_hz": "2e3", "units": h5py.Empty("S4")})
            h5py.h5a.create(file["iq"].id, name.encode(), h5py.h5t.UNIX_D64LE, h5py.h5s.create(h5py.h5s.SCALAR))
        return tmp_path / f"{name}.h5"

    assert_holds_the_samples(path := saved("taken"))
    assert open_recording(path).pulse_rate_hz == 2000
    with pytest.raises(InputError, match=r"'iq@frequency_hz' in .* cannot be read"):
        open_recording(saved("frequency_hz"))


def test_soft_links_are_followed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"raw/adc": SAMPLES, "setup/x": LINE, "setup/f": 3e9})
        links = {"entry/iq": "/latest/adc", "latest": "raw", "entry/positions": "/setup/x", "entry/up": "/"}
        for name, target in (links | {"entry/frequency_hz": "/setup/f", "loop": "/loop"}).items():
            file[name] = h5py.SoftLink(target)
    for variable in (None, "entry/iq"):
        recording = open_recording(tmp_path / "a.h5", ReadOptions(variable=variable))
        assert (recording.array.positions[:, 0].tolist(), recording.frequency_hz) == (LINE.tolist(), 3e9)
        assert_holds_the_samples(tmp_path / "a.h5", variable=variable)


@pytest.mark.parametrize("variable", [None, "iq"])
@pytest.mark.parametrize(
    ("link", "cause"),
    [(h5py.ExternalLink("b.h5", "/adc"), "external link to 'b.h5:/adc'"), (h5py.SoftLink("/gone"), "link to 'gone'")],
)
def test_a_link_that_leads_elsewhere_is_named(tmp_path, variable, link, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"iq": link, "frequency_hz": 1e9})
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / "a.h5", ReadOptions(variable=variable))
