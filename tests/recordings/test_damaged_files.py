"""Each parser, given cut and altered files, gives a result or an InputError. A cut file never gives wrong samples."""

import os
import re
import tarfile

import numpy as np
import pytest
import scipy.io
from made_up_files import LINE, chirps, pair, read, spatial_line, ti_cfg, ti_words, write_sigmf

from subbeam import Array, InputError
from subbeam.arrays.array_file import save_array
from subbeam.core.blocks import PulseBlock
from subbeam.recordings.sigmf.writing import SigmfWriter

SAMPLES = pair(9)
ROUNDS = int(os.environ.get("SUBBEAM_DAMAGE_ROUNDS", "150"))
WORDS = [b"-1", b"0", b"1e999", b"NaN", b"null", b"[]", b"{}", b'"x"', b"true", b"9" * 30, b"0.5", b"[[1]]", b"1e-320"]
# The file to damage, the file to open, and the options.
CASES = [
    ("a.npy", "a.npy", {}),
    ("a.npz", "a.npz", {}),
    ("packed.npz", "packed.npz", {}),
    ("a.mat", "a.mat", {}),
    ("packed.mat", "packed.mat", {}),
    ("a.sigmf-meta", "a.sigmf-meta", {}),
    ("a.sigmf-data", "a.sigmf-meta", {}),
    ("a.sigmf-collection", "a.sigmf-collection", {}),
    ("own.sigmf-meta", "own.sigmf-meta", {}),
    ("all.sigmf", "all.sigmf", {}),
    ("ti.cfg", "ti.bin", {}),
    ("ti.bin", "ti.bin", {}),
    ("array.toml", "a.npy", {"array": "array.toml"}),
    ("array.csv", "a.npy", {"array": "array.csv", "frequency_hz": 1e9}),
    ("gains.csv", "a.npz", {"gains": "gains.csv"}),
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = Array(LINE, frequency_hz=1e9, gains=np.full(8, 1j), dead_channels=[1], accuracy_db=-20)
    variables = {"snapshots": SAMPLES, "positions": LINE, "pulse_rate_hz": 1e3, "look": [0.1, 0], "truth_u": [0.1]}
    np.save("a.npy", SAMPLES)
    np.savez("a.npz", **variables)
    np.savez_compressed("packed.npz", **variables)
    scipy.io.savemat("a.mat", {"run": variables})
    scipy.io.savemat("packed.mat", variables, do_compression=True)
    keys = {"core:frequency": 1e9, "core:header_bytes": 0, "spatial:phase_offset": 0}
    captures = [
        {
            "core:sample_start": 0,
            "core:datetime": "2020-01-01T00:00:00.5Z",
            "spatial:element_geometry": spatial_line(1e9),
        },
        {"core:sample_start": 3, "core:global_index": 9},
    ]
    write_sigmf(tmp_path / "a", SAMPLES, "cf32_le", 8, [keys | each for each in captures], core__sample_rate=10)
    (tmp_path / "a.sigmf-collection").write_text('{"collection": {"core:streams": [{"name": "a", "hash": "0"}]}}')
    with tarfile.open("all.sigmf", "w") as archive:
        for name in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(name)
    writer, labels = SigmfWriter("own", array), {"range_m": np.ones(1)}
    for start in (0, 3):
        samples = SAMPLES[start : start + 3, None]
        writer.write(PulseBlock(samples=samples, first_pulse=2 * start, time_ns=5, look=(0.1, 0), cell_labels=labels))
    writer.close()
    ti_cfg(tmp_path / "ti.cfg", loops=8, samples=16)
    ti_words(chirps([(5, 1, 20, 300)], frames=2, loops=8, samples=16)).tofile("ti.bin")
    save_array(array, "array.toml")
    (tmp_path / "array.csv").write_text("channel;x (m)\n" + "".join(f"{k};{k},5\n" for k in range(8)))
    (tmp_path / "gains.csv").write_text("gain_db,phase_deg\n" + "1.5,20\n" * 8)
    return tmp_path


def altered(content, rng):
    numbers = list(re.finditer(rb'-?\d[\d.e+-]*|"[^"]*"(?!:)', content)) if content.isascii() else []
    if numbers and rng.random() < 0.7:
        found = numbers[rng.integers(len(numbers))]
        return content[: found.start()] + WORDS[rng.integers(len(WORDS))] + content[found.end() :]
    data = np.frombuffer(content, np.uint8).copy()
    places = rng.integers(0, len(content.rstrip(b"\0")), rng.integers(1, 4))
    data[places] = rng.choice([0, 1, 127, 128, 255, rng.integers(256)], len(places))
    return data.tobytes()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("damaged", "opened", "options"), CASES, ids=[case[0] for case in CASES])
def test_a_result_or_a_message(folder, damaged, opened, options):
    rng, content, refused = np.random.default_rng(1), (folder / damaged).read_bytes(), 0
    right = read(opened, **options)
    for round_number in range(ROUNDS):
        is_cut = round_number % 3 == 0
        (folder / damaged).write_bytes(content[: rng.integers(len(content))] if is_cut else altered(content, rng))
        try:
            samples = read(opened, **options)
        except InputError:
            refused += 1
            continue
        if is_cut:
            np.testing.assert_array_equal(samples, right[: len(samples)])
    assert refused
