import tracemalloc

import numpy as np
import pytest
import scipy.io
from made_up_files import command, printed_reports
from made_up_ti import Cascade, Reflector, echoes

from subbeam import InputError
from subbeam.arrays.array_file import load_array
from subbeam.recordings.opening import open_recording

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOARD = Cascade(loops=8, samples=64, rate_ksps=2000)
FRAME = BOARD.chirps([Reflector(3.2, 0, 25, 4, 10)])
CALIBRATION = "calibrateResults_high.mat"


@pytest.fixture
def folder(tmp_path):
    return BOARD.write(tmp_path / "capture", [FRAME] * 2)


def angles(reports):
    return [(target.azimuth_deg, target.elevation_deg) for each in reports for target in each.targets]


def test_its_192_channels_stand_on_134_places():
    array = load_array("MMWCAS-RF-EVM")
    assert (array.channels, len(np.unique(array.positions.round(6), axis=0))) == (192, 134)


@pytest.mark.slow
def test_the_folder_or_any_of_its_files_is_read_with_its_calibration(folder):
    assert angles(echoes(folder)) == [pytest.approx((25, 4), abs=0.4)] * 2
    whole = printed_reports(folder)
    assert printed_reports(*sorted(folder.glob("*_data.bin"))) == whole
    moved = (folder / CALIBRATION).rename(folder.parent / "mine.mat")
    assert "mean little without a calibration" in command("resolve", folder).stderr
    for flag in ("--calibration", "--corrections"):
        assert printed_reports(folder, flag, moved) == whole


def test_the_delays_and_gains_are_those_of_the_chips(folder):
    array, (gains, bins) = open_recording(folder).array, (each[::-1].ravel() for each in BOARD.faults)
    errors = array.delays_s * BOARD.samples * np.diff(BOARD.hertz)[0] - bins
    assert np.ptp(errors) < 0.11
    assert (
        np.ptp(np.angle(array.gains / (gains * np.exp(1j * np.pi * bins)) / np.exp(1j * np.pi * errors.mean()))) < 0.01
    )


def test_parts_are_joined_and_read_a_frame_at_a_time(folder):
    BOARD.write(folder, [2 * FRAME] * 30, part=1)
    recording = open_recording(folder)
    tracemalloc.start()
    sizes = [np.abs(block.samples).mean() for block in recording.blocks()]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.divide(sizes, sizes[0]) == pytest.approx([1] * 2 + [2] * 30, abs=0.01)
    assert peak_bytes < 5 * 8 * FRAME.size


def test_what_is_missing_or_cut_off_is_named(folder):
    data = folder / "slave2_0000_data.bin"
    data.write_bytes(data.read_bytes()[: 3 * FRAME.size // 2])
    recording = open_recording(folder)
    assert (len(list(recording.blocks())), "holds 1 of its 2 frames" in recording.notes[0]) == (1, True)
    scipy.io.savemat(folder / CALIBRATION, {"calibResult": {"PeakValMat": np.ones((3, 4)), "RangeMat": 1}})
    for gone, message in [
        (None, "PeakValMat as 12 x 16"),
        (data, "lacks slave2_0000_data.bin"),
        (folder / "a.mmwave.json", "Give the capture's own with --cfg"),
    ]:
        if gone:
            gone.unlink()
        with pytest.raises(InputError, match=message):
            open_recording(folder)


@pytest.mark.slow
def test_calibrate_measures_the_delays_and_gains_on_a_near_reflector(tmp_path):
    BOARD.write(folder := tmp_path / "corner", [BOARD.chirps([Reflector(2.5, 0, -15, 0, 300)])] * 2)
    tis = open_recording(folder).array
    (folder / CALIBRATION).unlink()
    assert command("calibrate", folder, "--azimuth-deg=-15", "-o", tmp_path / "mine.toml").exit_code == 0
    mine = load_array(tmp_path / "mine.toml")
    assert np.ptp(mine.delays_s * BOARD.samples * np.diff(BOARD.hertz)[0] - BOARD.faults[1][::-1].ravel()) < 0.05
    assert abs(np.vdot(mine.gains, tis.gains)) > 0.998 * np.linalg.norm(mine.gains) * np.linalg.norm(tis.gains)


@pytest.mark.slow
def test_near_fast_close_and_far_parted_targets(tmp_path):
    scenes = [
        [Reflector(1, 0, -45, 0, 100)],
        [Reflector(1.5, -7, 20, 3, 30)],
        [Reflector(3, 0, 20, 0, 30), Reflector(3, 0, 20.62, 0, 30j)],
        [Reflector(3, 0, -30, 0, 40), Reflector(3.02, 0, 45, 0, 60)],
    ]
    reports = echoes(BOARD.write(tmp_path / "a", [BOARD.chirps(each, seed=seed) for seed, each in enumerate(scenes)]))
    assert angles(reports) == [pytest.approx(each[2:4], abs=0.3) for scene in scenes for each in scene]
    assert [each.velocity_mps for each in reports] == pytest.approx([0, -7, 0, 0], abs=0.05)
