import struct
from contextlib import suppress

import numpy as np
import pytest
from made_up_files import command, printed_reports
from made_up_ti import PAYLOAD, Reflector, Sweep, echoes, packets

from subbeam import InputError, resolve_file
from subbeam.core.read_options import TI_LAYOUTS
from subbeam.recordings.ti.config import read_config
from subbeam.recordings.ti.files import Joined
from subbeam.recordings.ti.layouts import decode
from subbeam.recordings.ti.packets import Dump, header_bytes_of
from subbeam.storage.stored import Extent

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SWEEP = Sweep()
SCENE = [Reflector(2, 0, 20, 0, 1000), Reflector(2, 3, -30, 0, 100), Reflector(5, -2, 5, 0, 10)]
WORDS = SWEEP.words(SCENE, frames=4)
FRAME_BYTES = WORDS.nbytes // 4


@pytest.fixture
def folder(tmp_path):
    SWEEP.cfg(tmp_path / "a.cfg")
    return tmp_path


def with_length(packet):
    return packet[:4] + struct.pack("<I", len(packet) - 10) + packet[4:]


def degrees(reports):
    return [
        sorted(target.azimuth_deg for each in reports if each.first_pulse == 16 * frame for target in each.targets)
        for frame in range(4)
    ]


@pytest.mark.parametrize("layout", TI_LAYOUTS)
def test_the_decoder_against_numpy(folder, layout):
    words = np.random.default_rng(0).integers(-(2**15), 2**15, FRAME_BYTES // 2).astype("<i2")
    shape, axes = {
        "dca1000-2lane": ((64, 4, 32, 2, 2), (0, 1, 2, 4, 3)),
        "dca1000-4lane": ((64, 64, 2, 4), (0, 3, 1, 2)),
        "dca1000-reordered": ((64, 4, 64, 2), (0, 1, 2, 3)),
        "chip-memory": ((64, 64, 4, 2), (0, 2, 1, 3)),
    }[layout]
    plain = words.reshape(shape).transpose(axes).reshape(32, 8, 64, 2).swapaxes(1, 2)
    config, narrow = read_config(folder / "a.cfg"), read_config(SWEEP.cfg(folder / "b.cfg", "adcCfg 0 1"))
    np.testing.assert_array_equal(decode(words, config, layout, False), plain @ [1, 1j])
    np.testing.assert_array_equal(decode(words, config, layout, True, True), (plain ^ np.int16(-0x8000)) @ [1j, 1])
    np.testing.assert_array_equal(decode(words, narrow, layout, False), (plain << 4 >> 4) @ [1, 1j])


def test_parts_are_joined_given_the_first_or_all(folder):
    WORDS.tofile(folder / "a.bin")
    parts = [folder / f"a_Raw_{number}.bin" for number in range(11)]
    for part, data in zip(parts, np.array_split(WORDS.view(np.uint8), 11), strict=True):
        data.tofile(part)
    whole = [{**each, "stream": parts[0].name} for each in printed_reports(folder / "a.bin")]
    assert printed_reports(parts[0]) == printed_reports(*sorted(parts)) == whole
    parts[0].unlink()
    with pytest.raises(InputError, match="Put its part 0 beside it"):
        echoes(parts[1])


@pytest.mark.parametrize("packet", [0, 30, 45, 90, 179])
def test_a_lost_packet_is_mended_flagged_and_counted(folder, packet):
    data = WORDS.view(np.uint8).copy()
    data[packet * PAYLOAD :][:PAYLOAD] = 0
    data.tofile(folder / "a.bin")
    with pytest.warns(UserWarning, match="Lost packets: 1, in"):
        reports = echoes(folder / "a.bin")
    assert degrees(reports) == [pytest.approx([-30, 5, 20], abs=0.5)] * 4
    spoilt = {byte // FRAME_BYTES for byte in (packet * PAYLOAD, (packet + 1) * PAYLOAD - 1)}
    assert all(each.flags == ["gap"] * (each.first_pulse // 16 in spoilt) for each in reports)


def test_a_frame_that_is_mostly_lost_gives_one_flagged_report(folder):
    data = WORDS.view(np.uint8).copy()
    data[2000 : FRAME_BYTES - 2000] = 0
    data.tofile(folder / "a.bin")
    with pytest.warns(UserWarning, match="Frame 0 has lost too much"):
        reports = [each for each in resolve_file(folder / "a.bin", alpha=1e-3) if each.count or each.flags]
    assert [(each.count, each.flags) for each in reports] == [(0, ["bad_samples"])] + [(1, [])] * 9


def test_a_dead_receiver_is_no_lost_packet(folder):
    sweep = Sweep(loops=16, samples=512, rate_ksps=12800)
    words = sweep.words([Reflector(2, 0, 20)]).reshape(-1, 4, 1024)
    words[:, 2] = 0
    words.tofile(folder / "a.bin")
    (report,) = echoes(folder / "a.bin", cfg=sweep.cfg(folder / "b.cfg"))
    assert not {"gap", "bad_samples"} & set(report.flags)


@pytest.mark.parametrize("form", [with_length, bytes])
def test_a_dump_with_headers(folder, form):
    sent = packets(WORDS)
    sent[0], sent[1] = sent[1], sent[0]
    (folder / "a.bin").write_bytes(b"".join(map(form, sent[:45] + sent[91:120] + sent[121:150] + sent[149:])))
    result = command("resolve", folder / "a.bin")
    assert all(part in result.stderr for part in ("put in order", "came twice", "every packet was lost: 1"))
    reports = echoes(folder / "a.bin")
    assert degrees(reports) == [pytest.approx([-30, 5, 20] * (frame != 1), abs=0.5) for frame in range(4)]
    assert {each.first_pulse // 16 for each in reports if each.flags} == {0, 2}


@pytest.mark.parametrize("seed", range(12))
def test_any_order_and_loss_of_packets_gives_their_bytes(folder, seed):
    rng = np.random.default_rng(seed)
    words = rng.integers(1, 999, rng.integers(3000, 60000)).astype("<i2")
    sent, wanted = packets(words), words.view(np.uint8).copy()
    lost = np.flatnonzero(rng.random(len(sent) - 1) < 0.1)
    for index in lost:
        wanted[index * PAYLOAD :][:PAYLOAD] = 0
    order = np.argsort(np.arange(len(sent)) + rng.normal(0, 10 ** rng.uniform(-1, 2), len(sent)))
    (folder / "a.bin").write_bytes(b"".join(with_length(sent[index]) for index in order if index not in lost))
    dump = Dump(Joined([Extent.of_file(folder / "a.bin")]), 14)
    for start in rng.integers(len(wanted), size=5).tolist():
        np.testing.assert_array_equal(dump.read(start, 9000), wanted[start : start + 9000])
    words.tofile(folder / "b.bin")
    assert header_bytes_of(Joined([Extent.of_file(folder / "b.bin")])) == 0


@pytest.mark.slow
def test_a_mangled_dump_is_read_or_refused(folder):
    whole, read = np.frombuffer(b"".join(map(with_length, packets(WORDS))), np.uint8), 0
    for seed in range(25):
        rng, data = np.random.default_rng(seed), whole.copy()
        data[rng.integers(180, size=3) * 1470 + rng.integers(14, size=3)] = rng.integers(256, size=3)
        data[: rng.integers(len(data), 2 * len(data)) if seed % 3 else rng.integers(1, len(data))].tofile(
            folder / "a.bin"
        )
        with suppress(InputError):
            assert all(each.flags or each.count == 1 for each in echoes(folder / "a.bin"))
            read += 1
    assert read > 15


def test_more_or_far_fewer_frames_than_stated_are_told(folder):
    WORDS.tofile(folder / "a.bin")
    for frames, is_told in ((100, True), (1, True), (4, False), (0, False)):
        result = command("resolve", folder / "a.bin", "--cfg", SWEEP.cfg(folder / "b.cfg", frames=frames))
        assert ("holds 4 frames, and its setup states" in result.stderr) == is_told


def test_a_plain_line_in_place_of_the_board_is_told(folder):
    WORDS.tofile(folder / "a.bin")
    cfg, line = SWEEP.cfg(folder / "b.cfg"), "elan-8l"
    assert "may mirror" in command("resolve", folder / "a.bin", "--cfg", cfg, "--array", line).stderr
    assert "may mirror" not in command("resolve", folder / "a.bin", "--cfg", cfg).stderr
