"""The setup files of mmWave Studio: Lua scripts, .mmwave.json and logs, as commands of the SDK."""

import json
import re
from collections.abc import Iterator
from typing import Any

from subbeam.core.errors import InputError
from subbeam.recordings.ti.commands import MOST_CHIRPS, Commands, Line, mask_of
from subbeam.recordings.ti.lua import radar_calls

CASCADE = "cascade"
_MOST_CHIPS = 4
_OWN_NAMES = {"frameCfg": "FrameConfig", "profileCfg": "ProfileConfig"}
_LUA_CURE = (
    "The script is not run, so it must state plain numbers. If they depend on the chip, name the board with --array. "
    "Or give the capture's _LogFile.txt or .mmwave.json"
)
# A log is in the chip's units, by mmWaveLink's rlProfileCfg_t and rlFrameCfg_t.
_GHZ_PER_STEP = {60: 2.7 / 2**26, 77: 3.6 / 2**26}
_SLOPE_STEPS_PER_FREQUENCY_STEP = 900_000  # from GHz to MHz/us
_US_PER_STEP, _FRAME_MS_PER_STEP = 0.01, 5e-6
_HIGHEST_GHZ = 81.5


def _profile(line: Line, *words: object) -> Line:
    """From the number, start, idle time, ADC start time, ramp end time, slope, samples and sample rate."""
    return line.as_command("profileCfg", *words[:5], 0, 0, words[5], 0, *words[6:])


def _from_lua(line: Line) -> Iterator[Line]:
    def words(*indices: int) -> list[str]:
        return [line.word(index) for index in indices]

    def mask(indices: range) -> int:
        return mask_of(line.whole(index, "an antenna's switch", 0, 1) for index in indices)

    count = len(line.words)
    if line.name == "ChanNAdcConfig":
        # Three or four transmitters come first, so these count from the end.
        yield line.as_command("channelCfg", mask(range(-7, -3)))
        yield line.as_command("adcCfg", *words(-3, -2))
        yield line.as_command("sampleSwap", line.word(-1))
    elif line.name == "ProfileConfig":
        slope = 11 if count < 20 else 13  # a fourth transmitter has a power and a phase too
        yield _profile(line, *words(0, 1, 2, 3, 4, slope, slope + 2, slope + 3))
    elif line.name == "ChirpConfig":
        yield line.as_command("chirpCfg", *words(*range(7)), mask(range(7, min(count, 11))))
    elif line.name == "FrameConfig":
        yield line.as_command("frameCfg", *words(0, 1, 3, 2, 4))
    elif line.name == "AdvanceFrameConfig":
        yield line.as_command("advFrameCfg")
    elif line.name == "BpmConfig" and set(line.words[2:]) != {"0"}:
        yield line.as_command("bpmCfg", 1, 0, 0)


def lua_commands(text: str, path: object, board: str) -> Commands:
    """TI's own script asks the radar for its `partId`, for which the number in the board's name stands in."""
    part = re.search(r"\d{4}", board)
    try:
        calls = radar_calls(text, {"partId": float(part[0])} if part else {})
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read. Give the capture's _LogFile.txt.") from None
    lines, chips = list[Line](), {}
    for call in calls:
        words = [f"{value:.12g}" if isinstance(value, float) else "unknown" for value in call.arguments]
        lines += _from_lua(Line(call.name, words, f"{path}, line {call.line} ({call.name[:40]})", _LUA_CURE))
        chips[call.name] = next((value for value in call.arguments if isinstance(value, str)), "")
    platform = chips.get("deviceVariantSelection") or chips.get("SelectChipVersion", "")
    return Commands(path, lines, platform.lower(), _OWN_NAMES)


def _logged_profile(line: Line, platform: str) -> Line:
    start, slope = line.number(1, "the start frequency", 1, 2**32), line.slope(7)
    times_us = [line.number(index, "a time") * _US_PER_STEP for index in (2, 3, 4)]
    slope *= _SLOPE_STEPS_PER_FREQUENCY_STEP
    # The two bands have different steps. Without the chip's name, only a sweep that is too high tells them apart.
    is_low = (
        re.search("r6[48]", platform) or (start + max(slope, 0) * times_us[2] / 1e3) * _GHZ_PER_STEP[77] > _HIGHEST_GHZ
    )
    step = _GHZ_PER_STEP[60 if is_low else 77]
    return _profile(line, line.word(0), start * step, *times_us, slope * step, line.word(9), line.word(10))


def log_commands(text: str, path: object) -> Commands:
    """A log holds a whole sitting, so its last setup is taken. An entry ends in its status, which is 0 if it took."""
    chips = re.findall(r"API:select_chip_version,(\w+)", text)
    # Studio logs a family's name as well as the chip's own.
    platform = next((chip for chip in reversed(chips) if not chip.startswith("AR")), "".join(chips[-1:])).lower()
    lines, profiles = [], {}
    for number, entry in enumerate(text.split("\n"), 1):
        for name, fields in re.findall(r"API:(\w+),((?:[-\w.]+,)*[-\w.]*)", entry):
            *words, status = fields.strip(",").split(",")
            line = Line(name, words, f"{path}, line {number} ({name[:40]})")
            if status != "0":
                continue
            if name == "ChannelConfig":
                lines.append(line.as_command("channelCfg", line.word(1)))
            elif name == "AdcOutConfig":
                lines.append(line.as_command("adcCfg", *words))
            elif name == "DataFmtConfig":
                lines.append(line.as_command("sampleSwap", line.word(3)))
            elif name == "ProfileConfig":
                profiles[line.word(0)] = line
            elif name == "ChirpConfig":
                lines.append(line.as_command("chirpCfg", *words))
            elif name == "FrameConfig":
                period_ms = line.number(4, "the frame period", 1, 2**32) * _FRAME_MS_PER_STEP
                lines.append(line.as_command("frameCfg", *map(line.word, (0, 1, 3, 2)), period_ms))
            elif name == "AdvancedFrameConfig" and line.word(0) != "1":  # a plain frame is logged as one subframe too
                lines.append(line.as_command("advFrameCfg"))
    lines += [_logged_profile(line, platform) for line in profiles.values()]
    return Commands(path, lines, platform, _OWN_NAMES)


# Each structure's command, and the keys that give its words. A number stands for itself.
_STRUCTURES: dict[str, tuple[str, str]] = {
    "rlChanCfg_t": ("channelCfg", "rxChannelEn"),
    "fmt": ("adcCfg", "b2AdcBits b2AdcOutFmt"),
    "rlDevDataFmtCfg_t": ("sampleSwap", "iqSwapSel"),
    "rlProfileCfg_t": (
        "profileCfg",
        "profileId startFreqConst_GHz idleTimeConst_usec adcStartTimeConst_usec rampEndTime_usec 0 0 "
        "freqSlopeConst_MHz_usec 0 numAdcSamples digOutSampleRate",
    ),
    "rlChirpCfg_t": (
        "chirpCfg",
        "chirpStartIdx chirpEndIdx profileId startFreqVar_MHz freqSlopeVar_KHz_usec idleTimeVar_usec "
        "adcStartTimeVar_usec txEnable",
    ),
    "rlFrameCfg_t": ("frameCfg", "chirpStartIdx chirpEndIdx numLoops numFrames framePeriodicity_msec"),
}


def _structures(value: Any, path: object) -> Iterator[Line]:
    for key, item in value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list) else ()):
        where = f"{path} ({key})"
        if key in _STRUCTURES and isinstance(item, dict):
            name, keys = _STRUCTURES[key]
            words = [item.get(word, "0" if word == "0" or "Var_" in word else "missing") for word in keys.split()]
            yield Line(name, list(map(str, words)), where, "Export the setup again")
        elif (
            key == "rlBpmChirpCfg_t" and isinstance(item, dict) and re.search("[1-9A-F]", str(item.get("constBpmVal")))
        ):
            yield Line("bpmCfg", ["1", "0", "0"], where)
        else:
            yield from _structures(item, path)


def _as_one_chip(chips: list[Commands]) -> list[Line]:
    """The master's lines, with masks that have three bits for each chip's transmitters and four for its receivers."""
    master, receiving, sending = chips[0], 0, dict[int, tuple[Line, int]]()
    if len(chips) > _MOST_CHIPS or master.get("frameCfg") is None:
        raise InputError(f"{master.path} sets up no cascade of up to four chips with a frame. Export the setup again.")
    for number, chip in enumerate(chips):
        channel = chip.get("channelCfg")
        receiving |= (channel.whole(0, "the receiver mask", 0, 15) if channel else 15) << 4 * number
        for line in chip.all("chirpCfg")[:MOST_CHIRPS]:
            for index in line.chirp_indices():
                first, mask = sending.get(index, (line, 0))
                sending[index] = first, mask | line.whole(7, "the transmitter mask", 0, 7) << 3 * number
    return [
        *(line for line in master.lines if line.name != "chirpCfg"),
        master.last("frameCfg").as_command("channelCfg", receiving),
        *(line.as_command("chirpCfg", at, at, *line.words[2:7], mask) for at, (line, mask) in sending.items()),
    ]


def json_commands(text: str, path: object) -> Commands:
    try:
        content = json.loads(text)
        devices = content.get("mmWaveDevices") if isinstance(content, dict) else None
        chips = [list(_structures(device, path)) for device in (devices if isinstance(devices, list) else ())]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Export the setup again.") from None
    if not isinstance(devices, list) or not devices:
        raise InputError(f"{path} has no mmWaveDevices. Of the two files that Studio exports, give the .mmwave.json.")
    own_names = {"frameCfg": "rlFrameCfg_t", "profileCfg": "rlProfileCfg_t", "chirpCfg": "rlChirpCfg_t"}
    lines = chips[0]
    if len(chips) > 1:
        numbers = [str(device.get("mmWaveDeviceId")) if isinstance(device, dict) else "" for device in devices]
        ordered = [chips[index] for index in sorted(range(len(chips)), key=numbers.__getitem__)]
        lines = _as_one_chip([Commands(path, each, own_names=own_names) for each in ordered])
    if re.search(r'"waveformType"\s*:\s*"advanced', text):
        lines.append(Line("advFrameCfg", [], f"{path} (waveformType)"))
    return Commands(path, lines, CASCADE if len(chips) > 1 else "", own_names)
