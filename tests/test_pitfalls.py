"""Mistakes that users of direction finders often make. Those that `calibrate` mends are tested with it."""

import numpy as np
import pytest
from made_up_files import command, printed_reports
from made_up_ring import RING
from trials import gaussian

SPEED_OF_LIGHT_MPS = 299_792_458


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(positions, u, v=0.0, sign=-1, pulses=20):
    response = np.exp(sign * 2j * np.pi * (np.c_[positions, np.zeros(len(positions))][:, :2] @ [u, v]))
    np.save("echo.npy", gaussian(np.random.default_rng(0), pulses, 1) * response)


def azimuths(*arguments):
    return [target["azimuth_deg"] for target in printed_reports("echo.npy", *arguments)[0]["targets"]]


def test_steering_at_the_signals_own_frequency(tmp_path):
    metres = np.arange(8) * SPEED_OF_LIGHT_MPS / 100e6 / 2
    (tmp_path / "line.toml").write_text(f'positions = {metres.tolist()}\nunits = "m"\nfrequency_hz = 100e6\n')
    save(metres * 101e6 / SPEED_OF_LIGHT_MPS, np.sin(np.radians(60)))
    assert azimuths("--array", "line.toml") == pytest.approx([61.0], abs=0.05)
    assert azimuths("--array", "line.toml", "--frequency-hz", "101e6") == pytest.approx([60.0], abs=0.01)


@pytest.mark.parametrize(("u", "v"), [(0.5, 0.2), (-0.7, 0.0), (0.0, 0.9), (1.0, 0.0), (0.6, -0.6)])
def test_channels_in_another_order_than_the_antennas(tmp_path, u, v):
    angles_rad = 2 * np.pi * np.arange(5) / 5
    circle = 0.35 * np.column_stack([np.cos(angles_rad), np.sin(angles_rad)])
    save(circle[[2, 3, 0, 1, 4]], u, v)
    (tmp_path / "wrong.toml").write_text(f"positions = {circle.tolist()}\n")
    (tmp_path / "right.toml").write_text(f"positions = {circle.tolist()}\nchannel_order = [2, 3, 0, 1, 4]\n")
    wrong = command("resolve", "echo.npy", "--array", "wrong.toml", "--json")
    assert "poor_fit" in wrong.stdout
    assert "order" in wrong.stderr
    assert "calibrate" in wrong.stderr
    (report,) = printed_reports("echo.npy", "--array", "right.toml")
    assert [(target["u"], target["v"]) for target in report["targets"]] == [pytest.approx((u, v), abs=1e-4)]
    assert "poor_fit" not in report["flags"]


def test_a_source_behind_a_line_is_reported_in_front_and_a_level_ring_tells_them_apart(tmp_path):
    right, forward = np.sin(np.radians(150)), np.cos(np.radians(150))
    save(np.arange(4) / 2, right, forward)
    assert azimuths("--array", "elan-4l") == pytest.approx([30], abs=0.01)
    assert "a source at azimuth 150 degrees is reported at 30" in command("array", "elan-4l").stdout
    (tmp_path / "ring.toml").write_text(f'positions = {RING.positions.tolist()}\nmount = "level"\n')
    for ahead, azimuth_deg in ((forward, 150), (-forward, 30)):
        save(RING.positions, right, ahead)
        assert azimuths("--array", "ring.toml") == pytest.approx([azimuth_deg], abs=0.01)


def test_more_targets_than_the_array_allows():
    save(np.arange(4) / 2, 0.1)
    result = command("resolve", "echo.npy", "--array", "elan-4l", "--max-targets", "4")
    assert result.exit_code == 2
    assert "at most 3" in result.stderr


def test_the_other_sign_convention():
    save(np.arange(8) / 2, 0.5, sign=1)
    assert azimuths("--array", "elan-8l") == pytest.approx([-30], abs=0.01)
    assert azimuths("--array", "elan-8l", "--phase-sign", "1") == pytest.approx([30], abs=0.01)
