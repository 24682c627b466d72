import json

import numpy as np
import pytest
from made_up_files import LINE, as_pairs, chirps, command, pair, spatial_line, ti_cfg, ti_words, write_sigmf
from made_up_kraken import eventful_frames
from trials import gaussian


def inspected(*arguments, status=0):
    """The JSON form, with the reading by its topics. The text form must show the same."""
    as_json, as_text = (command("inspect", *arguments, *more) for more in (["--json"], []))
    assert as_json.exit_code == as_text.exit_code == status, as_text.stderr
    found = json.loads(as_json.stdout)
    assert all(f"{guess['value']}  [{guess['basis']}" in as_text.stdout for guess in found["reading"])
    return found | {guess["what"]: (guess["value"], guess["basis"]) for guess in found["reading"]}


def test_each_flag_makes_a_guess_surer(tmp_path):
    np.save(path := tmp_path / "a.npy", as_pairs(pair().T, "i2"))
    bare, told = inspected(path), inspected(path, "--array=elan-8l", "--phase-sign=1", "--iq-order=qi")
    assert [bare["contents"][key] for key in ("pulses", "cells", "channels")] == [40, 1, 8]
    assert (bare["Axes"], told["Axes"]) == (("channel,pulse,iq", "assumed"), ("channel,pulse,iq", "likely"))
    assert (bare["I and Q"], told["I and Q"]) == (("I first", "assumed"), ("Q first", "given"))
    assert [(each["Phase sign"][0][:2], each["Phase sign"][1]) for each in (bare, told)] == [
        ("-1", "assumed"),
        ("+1", "given"),
    ]


@pytest.mark.parametrize(("more", "basis"), [({}, "assumed"), ({"phase_sign": -1}, "stated")])
def test_a_files_own_sign_and_bursts(tmp_path, more, basis):
    np.savez(tmp_path / "a.npz", snapshots=pair(), positions=LINE, heading_deg=[10, 30], pulse_rate_hz=20, **more)
    found = inspected(tmp_path / "a.npz")
    assert (found["Phase sign"][1], found["Heading"][0]) == (basis, "10 to 30 degrees, by burst")
    assert found["contents"]["duration_s"] == 2


def test_levels_and_faults_of_channels(tmp_path):
    samples = 100 * gaussian(np.random.default_rng(0), 20_000, 8)
    samples[:, 1], samples[:, 2], samples[:, 3] = 0, samples[:, 2] / 10, samples[:, 0]
    samples[:, 4] = samples[:, 4].real.clip(-120, 120) + 1j * samples[:, 4].imag.clip(-120, 120)
    samples[:200, 5], samples[:, 6] = np.nan, samples[:, 6] + 100
    np.save(tmp_path / "a.npy", samples)
    levels = inspected(tmp_path / "a.npy")["levels"]
    remarks = [" ".join(each["remarks"]) for each in levels]
    assert remarks[:4] + remarks[5:] == [
        "",
        "silent",
        "weak",
        "the same samples as channel 0",
        "1.00% NaN or infinite",
        "",
        "",
    ]
    assert remarks[4].endswith("% clipped")
    figures = levels[0]["level_db"], levels[2]["relative_db"], levels[6]["offset_db"]
    np.testing.assert_allclose(figures, [40, -20, -3], atol=0.2)


def test_a_file_that_is_ambiguous_still_shows_its_variables(tmp_path):
    np.savez(tmp_path / "a.npz", left=pair(), right=pair())
    found = inspected(tmp_path / "a.npz", status=2)
    assert (len(found["variables"]), "--variable" in found["error"]) == (2, True)


def test_sigmf_with_a_gap(tmp_path):
    first = {"core:sample_start": 0, "core:frequency": 1e9, "core:datetime": "2024-05-01T12:00:00Z"}
    captures = [
        first | {"spatial:element_geometry": spatial_line(1e9)},
        {"core:sample_start": 20, "core:global_index": 50},
    ]
    found = inspected(write_sigmf(tmp_path / "a", pair(), "cf32_le", 8, captures))
    assert [found["contents"][key] for key in ("gaps", "pulses_missing")] == [1, 30]
    assert (found["Time"][0][:19], found["Phase sign"][1]) == ("2024-05-01T12:00:00", "assumed")


def test_kraken_frames_need_no_array(tmp_path):
    (tmp_path / "a.iqf").write_bytes(b"".join(eventful_frames()))
    found = inspected(tmp_path)
    assert (found["Format"][0], found["contents"]["streams"], found["Phase sign"][0][:2]) == ("kraken", 2, "+1")


def test_headerless_samples(tmp_path):
    (tmp_path / "a.cf32").write_bytes(bytes(16) + pair().tobytes())
    found = inspected(tmp_path / "a.cf32", "--channels=8", "--header-bytes=16")
    assert (found["Start"], found["Axes"][1]) == (("byte 16", "given"), "assumed")


def test_a_ti_capture(tmp_path):
    ti_words(chirps([(20, 3, 20, 100)], frames=2)).tofile(tmp_path / "a.bin")
    ti_cfg(tmp_path / "a.cfg")
    found = inspected(tmp_path / "a.bin")
    assert (found["contents"]["frames"], found["Start"][0], found["I and Q"][0]) == (2, "byte 0", "I first")
    assert found["Word order"][0].startswith("dca1000-2lane")
    np.testing.assert_allclose([each["level_db"] for each in found["levels"]], [40] * 8, atol=0.1)
