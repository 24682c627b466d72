"""What the reader settles for itself, and setups as people really save them."""

import numpy as np
import pytest
from made_up_files import command, ti_words
from made_up_ti import PAYLOAD, Reflector, Sweep, echoes, packets, with_bursts
from trials import gaussian

from subbeam import InputError
from subbeam.core.read_options import TI_LAYOUTS
from subbeam.recordings.opening import open_recording
from subbeam.recordings.ti.config import read_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SWEEP = Sweep(frame_ms=10)
STILL = [Reflector(2.2, 0, 20, 0, 300), Reflector(4.6, 0, -37, 0, 100)]
MOVING = [STILL[0], STILL[1]._replace(speed_mps=1.3)]


@pytest.fixture
def path(tmp_path):
    SWEEP.cfg(tmp_path / "a.cfg")
    return tmp_path / "a.bin"


def guessed(path, what):
    return next(each for each in open_recording(path).guesses if each.what == what)


def is_right(reports, scene, frames):
    found = [(each.velocity_mps, target.azimuth_deg) for each in reports for target in each.targets]
    wanted = [(each.speed_mps, each.azimuth_deg) for each in scene] * frames
    return len(found) == len(wanted) and np.allclose(found, wanted, atol=0.4) and not any(r.flags for r in reports)


@pytest.mark.parametrize("layout", TI_LAYOUTS)
def test_the_word_order_is_judged_on_the_whole_capture(path, layout):
    cube = with_bursts(SWEEP.chirps(MOVING, frames=8), 3000, 0.1)
    cube[:2] = SWEEP.chirps([], frames=2)
    words = ti_words(cube, layout)
    words[[1001, len(words) // 2 + 70]] = 32767, -32768
    words.tofile(path)
    assert guessed(path, "Word order").basis == "measured"
    assert guessed(path, "Word order").value.startswith(layout)
    found = [target.azimuth_deg for each in echoes(path) for target in each.targets if target.snr_db > 20]
    assert found == pytest.approx([20, -37] * 6, abs=0.4)


def test_a_word_order_that_the_echoes_do_not_show_is_told(path):
    SWEEP.words([], frames=2).tofile(path)
    assert guessed(path, "Word order").basis == "assumed"
    assert "give --layout" in command("resolve", path).stderr


@pytest.mark.parametrize("scene", [STILL, MOVING])
@pytest.mark.parametrize("layout", ["dca1000-2lane", "dca1000-4lane"])
@pytest.mark.parametrize("words_lost", [512, 7 * PAYLOAD // 2, 31 * PAYLOAD // 2, 21 * 512])
@pytest.mark.parametrize("is_cut_short", [False, True])
def test_a_capture_that_began_in_the_middle_of_a_frame(path, scene, layout, words_lost, is_cut_short):
    words = ti_words(SWEEP.chirps(scene, frames=5), layout)
    words[words_lost : len(words) - is_cut_short * (len(words) // 5 - words_lost)].tofile(path)
    reports = echoes(path)
    assert len(reports) in (6, 8)
    assert is_right(reports, scene, len(reports) // 2)


def test_a_dump_that_began_in_the_middle_of_a_frame(path):
    path.write_bytes(b"".join(packets(SWEEP.words(MOVING, frames=5)[9 * PAYLOAD // 2 :])))
    with pytest.warns(UserWarning, match="began in the middle of a frame, so its first 52,432 bytes"):
        assert is_right(echoes(path), MOVING, 4)


def test_a_start_that_one_echo_cannot_settle_is_flagged_until_it_is_given(path):
    SWEEP.words(STILL[:1], frames=4)[512 : -(32 * 1024 - 512)].tofile(path)
    with pytest.warns(UserWarning, match="may have begun in the middle"):
        assert all("poor_fit" in each.flags for each in echoes(path))
    assert is_right(echoes(path, header_bytes=1024), STILL[:1], 2)


@pytest.mark.parametrize("seed", range(25))
def test_a_whole_capture_keeps_its_start_and_its_order(path, seed):
    rng = np.random.default_rng(seed)
    sweep = Sweep([(0,), (0, 2), (0, 2, 1)][seed % 3], loops=int(rng.choice([4, 16])))
    drawn = rng.uniform((0.8, -3, -50, 1), (5.5, 3, 50, 3), (rng.integers(1, 5), 4))
    scene = [Reflector(at, speed * (seed % 2), degrees, 0, 10**level) for at, speed, degrees, level in drawn]
    cube = sweep.chirps(scene, frames=3, seed=seed) * (1 + 0.2 * gaussian(rng, len(sweep.transmitters), 4, 1))
    ti_words(with_bursts(cube, 3000, 0.1 * (seed % 4 == 0), seed)).tofile(path)
    sweep.cfg(path.with_suffix(".cfg"))
    assert (guessed(path, "Start").value, guessed(path, "Word order").value[:13]) == ("byte 0", "dca1000-2lane")


def test_twin_profiles_are_one_and_others_are_refused(path):
    text = path.with_suffix(".cfg").read_text()
    (profile,) = [line for line in text.splitlines() if line.startswith("profileCfg")]
    twins = text.replace("chirpCfg 1 1 0", "chirpCfg 1 1 1") + profile.replace("profileCfg 0 77.0", "profileCfg 1 77")
    SWEEP.words(MOVING).tofile(path)
    path.with_suffix(".cfg").write_text(twins)
    assert is_right(echoes(path), MOVING, 1)
    path.with_suffix(".cfg").write_text(twins.replace("profileCfg 1 77", "profileCfg 1 78"))
    with pytest.raises(InputError, match="differ in profile"):
        echoes(path)


@pytest.mark.parametrize("is_real", [False, True])
def test_a_falling_sweep(path, is_real):
    sweep, scene = Sweep(start_ghz=81, slope_mhz_per_us=-30), [Reflector(1.3, 0, -40), Reflector(3, 6, 20)]
    cube = sweep.chirps(scene)
    (cube.real.round().astype("<i2") if is_real else ti_words(cube)).tofile(path)
    sweep.cfg(path.with_suffix(".cfg"), "adcCfg 2 0" * is_real)
    reports = echoes(path)
    assert is_right(reports, scene, 1)
    assert [each.range_m for each in reports] == pytest.approx([1.3, 3], abs=0.005)


def test_a_setup_that_was_copied_from_a_terminal(path):
    lines = ["sensorStop", "subFrameCfg 0 0", "gpAdcCfg 1 0", *path.with_suffix(".cfg").read_text().splitlines()]
    pasted = "Platform                : xWR18xx\n" + "".join(f"mmwDemo:/>{line}\r\nDone\r\n" for line in lines)
    path.with_suffix(".cfg").write_text(pasted + "mmwDemo:/>")
    SWEEP.words(MOVING).tofile(path)
    assert is_right(echoes(path), MOVING, 1)


@pytest.mark.parametrize("slip", ["adcbuffCfg", "adcbufCgf", "adcBufConfig", "adcbfCfg", "adc_buf_cfg", "chanelCfg"])
def test_a_line_that_is_nearly_a_command_is_named(path, slip):
    meant = "channelCfg" if "chan" in slip else "adcbufCfg"
    path.with_suffix(".cfg").write_text(path.with_suffix(".cfg").read_text().replace(meant, slip))
    with pytest.raises(InputError, match=rf"line \d \({slip}\).*nearly {meant}"):
        read_config(path.with_suffix(".cfg"))


@pytest.mark.parametrize("name", ["a.bin", "alone.dat"])
def test_a_serial_port_s_file_is_said_to_hold_points(path, name):
    (file := path.with_name(name)).write_bytes((bytes(range(50)) + bytes([2, 1, 4, 3, 6, 5, 8, 7])) * 2000)
    with pytest.raises(InputError, match=r"holds the points.*DCA1000"):
        echoes(file)
