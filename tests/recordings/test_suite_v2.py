"""Recordings as KrakenSDR Suite V2 saves them, with the phases of its own steering model."""

import json
import shutil

import numpy as np
import pytest
from made_up_files import command, printed_reports, write_sigmf
from made_up_ring import CENTRE_HZ, LIGHT_MPS, RADIUS_M, noise

from subbeam.core.flags import Flag
from subbeam.recordings.opening import open_recording

RATE_HZ = 2000
_ANGLES_RAD = -2 * np.pi * np.arange(5) / 5
RING = RADIUS_M * np.column_stack([np.cos(_ANGLES_RAD), np.sin(_ANGLES_RAD), np.zeros(5)])  # forward, left and up
LINE = np.outer(0.3 * np.arange(5), [1, 0, 0])


def heard(angles_deg, points=RING, frequency_hz=CENTRE_HZ):
    """A 20 dB source, anticlockwise from antenna 0 or from a line's broadside. One angle lasts 0.2 s."""
    angles_rad = np.radians(np.broadcast_to(angles_deg, np.shape(angles_deg) or RATE_HZ // 5))[:, None]
    x, y, _ = points.T
    nearer_m = x * np.sin(angles_rad) if points is LINE else x * np.cos(angles_rad) + y * np.sin(angles_rad)
    rng = np.random.default_rng(0)
    carrier = 10 * np.exp(2j * np.pi * rng.random(angles_rad.shape))
    return carrier * np.exp(2j * np.pi * nearer_m * frequency_hz / LIGHT_MPS) + noise(rng, len(angles_rad))


def saved(folder, parts, points=RING, commands=("TOPOLOGY:UCA",), **collection):
    """`parts` has each capture's samples and keys."""
    (folder := folder / "iq_433MHz").mkdir()
    starts = np.cumsum([0, *(len(samples) for samples, _ in parts)]).tolist()
    usual = {"core:frequency": CENTRE_HZ, "krakensdr:phase_state": 4, "krakensdr:noise_source": False}
    captures = [{"core:sample_start": start, **usual, **keys} for start, (_, keys) in zip(starts, parts, strict=False)]
    words = np.round(127.5 + 6 * np.concatenate([samples for samples, _ in parts]).T.copy().view(float)).astype("u1")
    for channel in range(5):
        header = {"core__recorder": "KrakenSDR kraken_doa", "core__sample_rate": RATE_HZ}
        write_sigmf(
            folder / f"ch{channel}", words[channel], "cu8", 1, captures, spatial__channel_index=channel, **header
        )
    keys = {f"krakensdr:{key}": value for key, value in {"array_commands": commands, **collection}.items()}
    keys["core:streams"] = [{"name": f"ch{channel}", "hash": ""} for channel in range(5)]
    keys["spatial:element_geometry"] = [{"point": point} for point in points.tolist()]
    (folder / "iq.sigmf-collection").write_text(json.dumps({"collection": keys}))
    return folder


def bearings(*arguments):
    return [report["targets"][0]["bearing_deg"] for report in printed_reports(*arguments, "--max-targets=1")]


@pytest.mark.parametrize("form", ["folder", "collection", "tar", "radius", "array"])
def test_heading_and_offset(tmp_path, form):
    parts = [(heard(70.0), {"spatial:aperture_azimuth": 200})]
    path, flags = saved(tmp_path, parts, commands=["TOPOLOGY:UCA", "ARRAY_OFFSET:30"]), []
    if form == "collection":
        path = path / "iq.sigmf-collection"
    elif form == "tar":
        path = shutil.move(shutil.make_archive(tmp_path / "a", "tar", tmp_path, path.name), tmp_path / "a.sigmf")
    elif form != "folder":
        (tmp_path / "ring.toml").write_text(f'ring = 5\nradius = "{RADIUS_M} m"')
        flags = ["--ring-radius", RADIUS_M] if form == "radius" else ["--array", tmp_path / "ring.toml"]
    # The Suite shows 70 + 30 degrees anticlockwise from the station's forward.
    np.testing.assert_allclose(bearings(path, *flags), [100, 100], atol=1)


@pytest.mark.parametrize(("side", "angle_deg"), [("BOTH", 25), ("FORWARD", -40), ("BACKWARD", 150)])
def test_a_line_faces_the_programs_zero(tmp_path, side, angle_deg):
    parts = [(heard(angle_deg, LINE), {"spatial:aperture_azimuth": 200})]
    path = saved(tmp_path, parts, LINE, ["TOPOLOGY:ULA", f"ULA_MODE:{side}"])
    np.testing.assert_allclose(bearings(path), [200 - angle_deg] * 2, atol=1)
    assert any("front from back" in note for note in open_recording(path).notes) == (side == "BOTH")


def test_uncalibrated_captures_are_left_out_and_a_retune_is_followed(tmp_path):
    parts = [(heard(-20.0), {}), (heard(140.0), {"krakensdr:phase_state": 2})]
    parts += [(heard(140.0), {"krakensdr:noise_source": True}), (heard(140.0), {"krakensdr:phase_state": 0x304})]
    parts += [(heard(-250.0, frequency_hz=300e6), {"core:frequency": 300e6})]
    path = saved(tmp_path, parts, complete=False)
    reports = printed_reports(path)
    np.testing.assert_allclose([each["targets"][0]["bearing_deg"] for each in reports], [20, 20, 250, 250], atol=1)
    assert [each["flags"] for each in reports] == [[]] * 4
    told = " ".join(open_recording(path).notes)
    assert all(words in told for words in ("Left out 1,200 samples", "did not finish", "no heading"))


def test_a_recording_that_was_never_calibrated(tmp_path):
    result = command("resolve", saved(tmp_path, [(heard(0.0), {"krakensdr:phase_state": 1})]))
    assert (result.exit_code, "not calibrated" in result.stderr) == (2, True)


def driven(folder, headings_deg, rows):
    """A transmitter at a bearing of 300. The track's seconds leave out a gap, and count a calibration."""
    samples = heard(headings_deg - 300)
    parts = [(samples[:1000], {}), (samples[1000:1400], {"krakensdr:noise_source": True})]
    parts += [(samples[1400:], {"core:global_index": 9400})]
    station = {"lat": 51.5, "lon": -0.1, "heading": headings_deg[0]}
    return saved(folder, parts, station=station, track=rows)


def test_a_steady_turn_through_north_keeps_the_bearing(tmp_path):
    headings_deg = np.interp(np.arange(9 * RATE_HZ) / RATE_HZ, [3, 7], [320, 400])
    rows = [
        [second, 51.5 + 1e-4 * (second > 1), -0.1, headings_deg[second * RATE_HZ] % 360] for second in (1, 4, 5, 6, 7)
    ]
    rows[0][0] = 3
    path = driven(tmp_path, headings_deg, rows)
    reports = printed_reports(path, "--max-targets=1")
    np.testing.assert_allclose([each["targets"][0]["bearing_deg"] for each in reports], 300, atol=1.2)
    assert not any("unsure_heading" in each["flags"] for each in reports)
    segments = open_recording(path).segments
    np.testing.assert_allclose([segments[0].site, segments[-1].site], [(51.5, -0.1, 0), (51.5001, -0.1, 0)])


def test_a_sudden_turn_between_two_fixes_is_flagged(tmp_path):
    headings_deg = np.where(np.arange(6 * RATE_HZ) < 3.7 * RATE_HZ, 10.0, 100.0)
    reports = printed_reports(driven(tmp_path, headings_deg, [[4.0, 51.5, -0.1, 100]]), "--max-targets=1")
    sure = [each["targets"][0]["bearing_deg"] for each in reports if "unsure_heading" not in each["flags"]]
    np.testing.assert_allclose(sure, 300, atol=1)
    assert 10 <= len(reports) - len(sure) <= 14


def test_no_heading_at_rest_is_the_last_one_and_on_the_move_is_flagged(tmp_path):
    rows = [[1.0, 51.5, -0.1, -1], [4.0, 51.501, -0.1, -1]]
    segments = open_recording(driven(tmp_path, np.full(6 * RATE_HZ, 10.0), rows)).segments
    assert {each.heading_deg for each in segments} == {10}
    assert all(
        (each.first_pulse - 8000 >= 2.75 * RATE_HZ) == bool(each.flags & Flag.UNSURE_HEADING) for each in segments
    )
