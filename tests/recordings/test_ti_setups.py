import json
from contextlib import suppress
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from made_up_files import LIGHT_MPS, ti_words
from made_up_ti import BOOST, Reflector, Sweep, echoes

from subbeam import Array, InputError
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.ti.antennas import radar_array
from subbeam.recordings.ti.config import read_config
from subbeam.recordings.ti.lua import radar_calls

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
ODS = [(0, 0), (2, 0), (2, 2)], [(0, 0), (0, 1), (1, 1), (1, 0)]
AOP = [(0, 0), (2, 2), (0, 2)], [(1, 1), (1, 0), (0, 1), (0, 0)]
AOP_1843 = [(0, 0), (0, 1), (0, 2)], [(3, 0), (2, 0), (1, 0), (0, 0)]


def as_lua(sweep):
    chirps = (
        f"ar1.ChirpConfig({slot}, {slot}, 0, 0, 0, 0, 0, {', '.join(str(int(tx == each)) for each in range(3))})"
        for slot, tx in enumerate(sweep.transmitters)
    )
    return f"""--[[ ar1.FrameConfig(0, 0, 1, 1, 1, 0, 0, 1) ]]
local radar = {{ sweep = {{ start = {sweep.start_ghz}, slope = {sweep.slope_mhz_per_us} }}, loops = {sweep.loops} }}
SLOTS, SAMPLES = {len(sweep.transmitters)}, {sweep.samples / 2} * 2 -- ar1.ChirpConfig(0)
ar1.ChanNAdcConfig(1, 1, 1, 1, 1, 1, 1, 2, 1, 0)
if (ar1.ProfileConfig(0, radar.sweep.start, {sweep.idle_us}, 6, 50, 0, 0, 0, 0, 0, 0, radar.sweep.slope, 1,
        SAMPLES, {sweep.rate_ksps}, 0, 0, 30) == 0) then WriteToLog("ok -- end\\n") else WriteToLog('no') end
{" ".join(chirps)}
if SLOTS > 3 then ar1.ChirpConfig(0, 0, 0, 0, 0, 0, 0, 1, 1, 1) end
ar1.FrameConfig(0, SLOTS - 1, 0, radar["loops"], {sweep.frame_ms}, 0, 0, 1)"""


def as_log(sweep):
    chip, step_ghz = ("IWR6843", 2.7 / 2**26) if sweep.start_ghz < 70 else ("AR1642", 3.6 / 2**26)
    entries = [
        f"select_chip_version,{chip}",
        "FrameConfig,0,0,1,1,1000,0,512",
        "ChannelConfig,7,15",
        "AdcOutConfig,2,1",
        "DataFmtConfig,15,2,1,0,1",
        f"ProfileConfig,0,{round(sweep.start_ghz / step_ghz)},{round(100 * sweep.idle_us)},600,5000,0,0,"
        f"{round(sweep.slope_mhz_per_us / step_ghz / 9e5)},100,{sweep.samples},{sweep.rate_ksps},0,0,30",
        *(f"ChirpConfig,{slot},{slot},0,0,0,0,0,{1 << tx}" for slot, tx in enumerate(sweep.transmitters)),
        f"FrameConfig,0,{len(sweep.transmitters) - 1},0,{sweep.loops},{round(sweep.frame_ms * 2e5)},0,512",
        "AdvancedFrameConfig,1,0,0,0,2",
    ]
    refused = "01-Jan-2024 10:00:01: API:FrameConfig,0,0,1,1,1000,0,512,-1,"
    return "".join(f"01-Jan-2024 10:00:00: API:{entry},0,\r\n" for entry in entries) + refused


def as_json(sweep):
    profile = {
        "profileId": 0,
        "startFreqConst_GHz": sweep.start_ghz,
        "idleTimeConst_usec": sweep.idle_us,
        "adcStartTimeConst_usec": 6.0,
        "rampEndTime_usec": 50.0,
        "freqSlopeConst_MHz_usec": sweep.slope_mhz_per_us,
        "numAdcSamples": sweep.samples,
        "digOutSampleRate": float(sweep.rate_ksps),
    }
    frame = {"chirpStartIdx": 0, "chirpEndIdx": len(sweep.transmitters) - 1, "numLoops": sweep.loops, "numFrames": 0}
    radio = {
        "rlChanCfg_t": {"rxChannelEn": "0xF", "txChannelEn": "0x7"},
        "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": 2, "b2AdcOutFmt": 1}},
        "rlProfiles": [{"rlProfileCfg_t": profile}],
        "rlChirps": [
            {"rlChirpCfg_t": {"chirpStartIdx": slot, "chirpEndIdx": slot, "profileId": 0, "txEnable": hex(1 << tx)}}
            for slot, tx in enumerate(sweep.transmitters)
        ],
        "rlFrameCfg_t": frame | {"framePeriodicity_msec": sweep.frame_ms},
    }
    device = {"rfConfig": radio, "rawDataCaptureConfig": {"rlDevDataFmtCfg_t": {"iqSwapSel": 0}}}
    return json.dumps({"mmWaveDevices": [device]}, indent=1)


STUDIO = {".lua": as_lua, "_LogFile.txt": as_log, ".mmwave.json": as_json}
XWRL_6432 = """channelCfg 7 3 0
chirpComnCfg 20 0 0 64 1 24 0
chirpTimingCfg 6 20 0 90 60
frameCfg 2 0 200 16 100 0
antGeometryCfg 0 0 1 1 0 2 0 1 1 2 0 3 2.418 2.418
compRangeBiasAndRxChanPhase 0.0 1 0 -1 0 1 0 -1 0 1 0 -1 0"""
XWRL_6844 = """channelCfg 153 255 0
chirpComnCfg 40 0 0 64 1 24 0
chirpTimingCfg 6 20 0 90 60
frameCfg 64 0 4000 1 100 0
antGeometryBoard xWRL6844EVM"""
AWR_2944 = """channelCfg 15 15 0
profileCfg 0 77 6 4 24 0 0 90 1 64 5000 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 2
chirpCfg 2 2 0 0 0 0 0 4
chirpCfg 3 3 0 0 0 0 0 8
frameCfg 0 3 16 0 64 100 1 0
antGeometryCfg 1 0 1 1 1 2 1 3 0 2 0 3 0 4 0 5 1 4 1 5 1 6 1 7 1 8 1 9 1 10 1 11 0.5 0.8"""
sweeps = st.builds(
    Sweep,
    transmitters=st.lists(st.integers(0, 2), min_size=1, unique=True).map(tuple),
    loops=st.integers(1, 255),
    samples=st.integers(32, 512),
    start_ghz=st.sampled_from([60.0, 60.75, 77.0, 78.25]),
    slope_mhz_per_us=st.floats(20, 50),
    rate_ksps=st.integers(2000, 12500),
    idle_us=st.integers(2, 400),
    frame_ms=st.integers(5, 1000),
)


def read(folder, text, name="a.cfg", board=""):
    (folder / name).write_text(text, "utf-8")
    return read_config(folder / name, board)


@settings(seeded, max_examples=25)
@given(sweep=sweeps)
@pytest.mark.parametrize("ending", STUDIO)
def test_studio_files_say_what_a_cfg_says(tmp_path, ending, sweep):
    wanted, found = read_config(sweep.cfg(tmp_path / "a.cfg")), read(tmp_path, STUDIO[ending](sweep), "a" + ending)
    for key, value in asdict(wanted).items():
        assert key == "commands" or getattr(found, key) == pytest.approx(value, rel=2e-3), key


@pytest.mark.parametrize("dialect", [as_lua, as_log, as_json, XWRL_6432, XWRL_6844, AWR_2944], ids=range(6))
def test_a_mangled_setup_is_read_or_refused(tmp_path, dialect):
    whole, rng = dialect if isinstance(dialect, str) else dialect(Sweep()), np.random.default_rng(0)
    pieces = [
        "",
        "",
        " ",
        "0",
        "-1",
        "1e999",
        "nan",
        "0x",
        "9" * 30,
        ",",
        "(",
        ")",
        "{",
        "}",
        '"',
        "\n",
        " end ",
        "²",
        ".",
    ]
    refused = 0
    for _ in range(150):
        text = whole
        for start in rng.integers(len(whole), size=rng.integers(1, 4)):
            text = text[:start] + rng.choice(pieces) + text[start + rng.integers(6) :]
        refused += 1
        with suppress(InputError):
            config = read(tmp_path, text)
            sweep = config.sweep(ReadOptions(), 20)
            assert 0 < sweep.bin_m < np.inf
            assert 0 < sweep.bin_mps < np.inf
            assert radar_array(config, ReadOptions(), None, []).channels == config.channels
            refused -= 1
    assert 0 < refused < 150


@settings(seeded, max_examples=150)
@given(
    st.lists(
        st.sampled_from(
            [
                "if",
                "then",
                "else",
                "end",
                "function",
                "for",
                "do",
                "ar1",
                ".",
                "X",
                "(",
                ")",
                "{",
                "}",
                "[",
                "]",
                ",",
                "=",
                "-",
                "^",
                "/",
                "0",
                "9e99",
                "a",
                '"',
                "--",
            ]
        )
    )
)
def test_any_text_is_only_read_as_lua(tokens):
    assert [call.name for call in radar_calls("ar1.Y(1)\n" + " ".join(tokens), {})][:1] == ["Y"]


def test_a_script_that_asks_the_chip_needs_the_board(tmp_path):
    script = as_lua(Sweep()).replace(f"SAMPLES, {Sweep.rate_ksps}", "SAMPLES, rate")
    asking = "partId = ar1.ReadRegister(1)\nif partId == 1642 then rate = 5000 elseif partId ~= 0 then rate = {} end\n"
    assert read(tmp_path, asking.format(5000) + script).sample_rate_hz == 5e6
    assert read(tmp_path, asking.format(9000) + script, board="awr1843boost").sample_rate_hz == 9e6
    with pytest.raises(InputError, match=r"line 7 \(ProfileConfig\).*sample rate.*--array"):
        read(tmp_path, asking.format(9000) + script)


def test_a_script_is_never_run(tmp_path):
    read(tmp_path, f'io.open("{tmp_path}/ran", "w")\nwhile true do end\n' + as_lua(Sweep()))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("ending", STUDIO)
def test_studio_files_are_found_beside_their_capture(tmp_path, ending):
    Sweep().words([Reflector(2, 1, 20)]).tofile(tmp_path / "adc_data_Raw_0.bin")
    (tmp_path / f"adc_data{ending}").write_text(STUDIO[ending](Sweep()))
    (report,) = echoes(tmp_path / "adc_data_Raw_0.bin")
    found = report.range_m, report.velocity_mps, report.targets[0].azimuth_deg
    assert found == pytest.approx((2, 1, 20), abs=0.05)


def comp_line(factors, bias_m=0.0):
    return f"compRangeBiasAndRxChanPhase {bias_m} " + " ".join(f"{z.real:.5f} {z.imag:.5f}" for z in np.ravel(factors))


@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize(
    ("antennas", "signs", "pitch_mm", "start_ghz", "platform"),
    [
        (BOOST, (1, 1, 1, 1), 2.5, 60, ""),
        (ODS, (1, -1, -1, 1), 2.426, 60, "xWR68xx"),
        (AOP, (1, -1, 1, -1), 2.5, 60, "xWR68xx"),
        (AOP_1843, (1, 1, 1, 1), 1.9, 77, "xWR18xx_AOP"),
    ],
)
def test_each_board_is_recognised_and_calibrated_once(
    tmp_path, antennas, signs, pitch_mm, start_ghz, platform, is_measured
):
    sweep = Sweep((0, 2, 1), loops=16, start_ghz=start_ghz, slope_mhz_per_us=70, antennas=antennas, pitch_mm=pitch_mm)
    rng = np.random.default_rng(1)
    gains = signs * np.exp(is_measured * (1j * rng.normal(0, 0.3, (3, 4)) + 1j * rng.uniform(-3, 3, (3, 1))))
    ti_words(sweep.chirps([Reflector(1.07, 0, 50, 10)]) * gains[[0, 2, 1], :, None]).tofile(tmp_path / "a.bin")
    sweep.cfg(
        tmp_path / "a.cfg", f"% Platform:{platform}\n" * bool(platform) + comp_line(0.7**is_measured / gains, 0.07)
    )
    np.save(tmp_path / "own.npy", 1 / gains[[0, 2, 1]].ravel().astype(complex))
    for options in ({}, {"corrections": tmp_path / "own.npy"}):
        (report,) = echoes(tmp_path / "a.bin", **options)
        ((azimuth_deg, elevation_deg),) = [(each.azimuth_deg, each.elevation_deg) for each in report.targets]
        assert (azimuth_deg, elevation_deg) == pytest.approx((50, 10), abs=0.15)
        assert (report.range_m, report.flags) == (pytest.approx(1, abs=0.002), [])


def test_signs_are_applied_once_whichever_lines_hold_them(tmp_path):
    sweep, signs = Sweep((0, 1, 2), start_ghz=60), np.tile([1, -1, -1, 1], 3)
    errors = np.exp(0.2j * np.arange(12) ** 0.5)
    stated = "antGeometry0 0 0 -1 -1 -2 -2 -3 -3 -2 -2 -3 -3\nantGeometry1 0 -1 -1 0 0 -1 -1 0 -2 -3 -3 -2\nantPhaseRot"
    for lines, options in [("", {"array": "iwr6843ods"}), (stated + " 1 -1 -1 1" * 3 + "\n", {})]:
        for factors, gains in [
            (signs + 0j, signs),
            (signs * 0j + 1, signs),
            *((each / errors, signs * errors) for each in (signs, 1)),
        ]:
            config = read_config(sweep.cfg(tmp_path / "a.cfg", lines + comp_line(factors)))
            array = radar_array(config, ReadOptions(**options), None, [])
            np.testing.assert_allclose(array.gains, gains, atol=1e-4)
            assert np.ptp(array.positions[:, 0]) == pytest.approx(3 * 2.426e-3 * config.frequency_hz / LIGHT_MPS)
    own = Array(array.positions, gains=errors)
    np.testing.assert_allclose(radar_array(config, ReadOptions(), own, []).gains, errors)


@pytest.mark.parametrize(
    ("setup", "start_ghz", "loop_s", "places", "signs", "pitch_m"),
    [
        (
            XWRL_6432,
            60,
            200e-6,
            [[(0, 0), (-1, 1), (-2, 0)], [(-1, 0), (-2, 1), (-3, 0)]],
            [[1, -1, 1], [-1, 1, -1]],
            2.418e-3,
        ),
        (
            XWRL_6844,
            60,
            120e-6,
            np.add([[(-2, 2)], [(0, 2)], [(0, 0)], [(-2, 0)]], [(0, 1), (0, 0), (-1, 0), (-1, 1)]),
            [[-1], [1], [-1], [1]],
            2.54e-3,
        ),
        (
            AWR_2944,
            77,
            120e-6,
            np.add([[(0, 0)], [(-2, 1.6)], [(-4, 0)], [(-8, 0)]], [(-n, 0) for n in range(4)]),
            1,
            None,
        ),
    ],
    ids=["xwrl6432", "xwrl6844", "awr2944"],
)
@pytest.mark.parametrize("states_geometry", [True, False])
def test_later_devices(tmp_path, setup, start_ghz, loop_s, places, signs, pitch_m, states_geometry):
    wavelength_m = LIGHT_MPS / (start_ghz * 1e9 + 90e12 * (20 + 32) / 5e6)
    across = signs * np.exp(-2j * np.pi * np.dot(places, (0.4, 0.2)) * (pitch_m or wavelength_m / 2) / wavelength_m)
    times_s = np.arange(16)[:, None, None] * loop_s + np.arange(len(across))[:, None] * 30e-6
    slow = across * np.exp(4j * np.pi * 1.5 * times_s / wavelength_m)
    real = (500 * slow[..., None] * np.exp(2j * np.pi * 12 * np.arange(64) / 64)).real
    (real + np.random.default_rng(0).normal(0, 5, real.shape)).round().astype("<i2").tofile(tmp_path / "a.bin")
    (tmp_path / "a.cfg").write_text(setup if states_geometry else setup.partition("antGeometry")[0])
    (report,) = echoes(tmp_path / "a.bin")
    assert [(each.u, each.v) for each in report.targets] == [pytest.approx((0.4, 0.2), abs=2e-3)]
    assert (report.range_m, report.velocity_mps) == pytest.approx(
        (12 * LIGHT_MPS * 5e6 / (2 * 90e12 * 64), 1.5), abs=0.01
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (XWRL_6432.replace("64 1 24", "64 4 24"), "phase-coded"),
        (XWRL_6432.replace("frameCfg 2", "frameCfg 4"), "unevenly"),
        (AWR_2944 + "\nchirpCfg 0 3 0 0 0 0 0 15\nddmPhaseShiftAntOrder 0 2 3 1", "phase-coded"),
        (as_lua(Sweep()) + "\nar1.AdvanceFrameConfig(2)", "advanced frames"),
        ('{"configUsed": "a.mmwave.json"}', r"give the \.mmwave\.json"),
        ('{"mmWaveDevices": [{}, {}]}', "cascade"),
        ("ar1.ProfileConfig(" + "(" * 5000, "nested"),
    ],
    ids=range(7),
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_lines_that_the_data_make_needless(tmp_path):
    sweep = Sweep()
    lines = sweep.cfg(tmp_path / "a.cfg").read_text().split("\n")[3:]
    (tmp_path / "a.cfg").write_text("\n".join(lines))
    for swap in (False, True):
        ti_words(sweep.chirps([Reflector(1, 0, 20)]), swap=swap).tofile(tmp_path / "a.bin")
        assert [each.range_m for each in echoes(tmp_path / "a.bin")] == [pytest.approx(1, abs=0.01)]
    sweep.cfg(tmp_path / "b.cfg", "lvdsStreamCfg -1 1 1 0")
    np.save(tmp_path / "a.npy", sweep.chirps([Reflector(1, 0, 20)]).reshape(-1, 8, 64))
    assert len(echoes(tmp_path / "a.npy", cfg=tmp_path / "b.cfg", axes="pulse,channel,sample")) == 1
