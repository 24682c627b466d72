"""What a TI millimetre-wave radar was set up to do, from a .cfg or from a file of mmWave Studio."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.core.read_options import ReadOptions
from subbeam.core.sweep import Sweep, pulses_per_frame
from subbeam.recordings.ti import studio
from subbeam.recordings.ti.commands import MOST_CHIRPS, Commands, Line, cfg_commands
from subbeam.storage.files import PathLike
from subbeam.storage.text import read_text

CALIBRATION_LINE = "compRangeBiasAndRxChanPhase"
_LONGEST = 1 << 16
# The xWRL6844 has two bits in its mask for each transmitter, and these for its receivers.
_WIDE_RECEIVER_BITS = (0, 3, 4, 7)
# The clock that the xWRL devices divide for their sample rate, by the number of their receivers.
_SAMPLE_CLOCK_HZ = {3: 100e6, 4: 200e6}
_PROFILE_ENTRIES = {
    **{1: "the start frequency", 2: "the idle time", 3: "the ADC start time", 4: "the ramp end time"},
    **{6: "the phase", 7: "the slope", 9: "the number of samples", 10: "the sample rate"},
}
_PHASE_CODED = "phase-coded transmitters are not decoded. Capture with one transmitter in each chirp"


@dataclass(frozen=True, kw_only=True)
class RadarConfig:
    """One frame is `loops` times one chirp for each of `transmitters`. Antennas count from 0."""

    commands: Commands
    receivers: tuple[int, ...]
    transmitters: tuple[int, ...]  # in the order in which they send
    loops: int
    samples: int
    start_hz: float  # of the sweep at its first sample
    slope_hz_per_s: float
    sample_rate_hz: float
    chirp_period_s: float
    loop_period_s: float
    frame_period_s: float
    frames: int  # 0: without end
    bits: int = 16
    is_real: bool = True
    has_image_band: bool = False
    q_first: bool | None = None  # None: not stated
    interleaved: bool = False
    device_receivers: int = 4

    @property
    def channels(self) -> int:
        return len(self.transmitters) * len(self.receivers)

    @property
    def is_cascade(self) -> bool:
        return self.commands.platform == studio.CASCADE

    @property
    def frequency_hz(self) -> float:
        """At the middle of the sampled sweep."""
        return self.start_hz + self.slope_hz_per_s * self.samples / self.sample_rate_hz / 2

    def sweep(self, options: ReadOptions, dwell: int) -> Sweep:
        bias = self.commands.get(CALIBRATION_LINE)
        return replace(
            plain_sweep(self.loops, self.samples, options, dwell),
            transmitters=len(self.transmitters),
            frequency_hz=self.frequency_hz,
            slope_hz_per_s=self.slope_hz_per_s,
            sample_rate_hz=self.sample_rate_hz,
            chirp_period_s=self.chirp_period_s,
            loop_period_s=self.loop_period_s,
            frame_period_s=self.frame_period_s,
            is_real=self.is_real,
            has_image_band=self.has_image_band,
            full_scale=2.0 ** (self.bits - 1) - 1,
            range_bias_m=bias.number(0, "the range bias", -100, 100) if bias else 0.0,
        )


def plain_sweep(loops: int, samples: int, options: ReadOptions, dwell: int) -> Sweep:
    """Of chirps whose setup is not known."""
    return Sweep(
        loops=loops,
        samples=samples,
        pulses=pulses_per_frame(loops, dwell),
        min_range_m=options.min_range_m,
        max_range_m=options.max_range_m,
        max_speed_mps=options.max_speed_mps,
        frames_per_dwell=options.frames_per_dwell,
        peaks_per_range=options.peaks_per_range or Sweep.peaks_per_range,
    )


def _frame_chirps(commands: Commands, frame: Line) -> list[Line]:
    defined = {index: line for line in commands.all("chirpCfg")[-4 * MOST_CHIRPS :] for index in line.chirp_indices()}
    if missing := [index for index in frame.chirp_indices() if index not in defined]:
        raise frame.wrong(f"it uses chirp {missing[0]}, which no line defines. Add that line")
    return [defined[index] for index in frame.chirp_indices()]


def _shape(commands: Commands, chirp: Line) -> tuple[float, ...]:
    """Of a chirp's sweep, whatever the number of its profile."""
    profile = _profile(commands, chirp)
    return (
        *(profile.number(index, name, -1e9) for index, name in _PROFILE_ENTRIES.items()),
        *(chirp.number(index, "a variation", -1e9) for index in range(3, 7)),
    )


def _transmitters(commands: Commands, chirps: list[Line]) -> tuple[int, ...]:
    """The shortest run that the chirps repeat."""
    most = 0xFFF if commands.platform == studio.CASCADE else 15
    masks = [chirp.whole(7, "the transmitter mask", 1, most) for chirp in chirps]
    if len({_shape(commands, chirp) for chirp in {id(chirp): chirp for chirp in chirps}.values()}) > 1:
        raise chirps[-1].wrong("the chirps of a frame differ in profile or timing. Capture with equal chirps")
    run, together = masks[: len(set(masks))], any(mask.bit_count() > 1 for mask in masks)
    if masks != run * (len(masks) // len(run)) or (len(run) > 1 and together):
        raise chirps[-1].wrong("the transmitters do not take turns, one at a time. Give each chirp one transmitter")
    if together and (line := commands.get("ddmPhaseShiftAntOrder")):
        raise line.wrong(_PHASE_CODED)
    if (line := commands.get("bpmCfg")) and line.number(-3, "the switch"):
        raise line.wrong(_PHASE_CODED)
    return tuple(mask.bit_length() - 1 for mask in run)


def _profile(commands: Commands, chirp: Line) -> Line:
    commands.last("profileCfg")
    for line in reversed(commands.all("profileCfg")):
        if line.number(0, "the profile") == chirp.number(2, "the profile"):
            return line
    raise chirp.wrong("no line defines its profile. Add that line")


def _set_bits(mask: int, bits: tuple[int, ...] = (0, 1, 2, 3)) -> tuple[int, ...]:
    return tuple(antenna for antenna, bit in enumerate(bits) if mask >> bit & 1)


def _with_word_format(config: RadarConfig, is_real: bool) -> RadarConfig:
    """`is_real` is what the device's family suggests."""
    commands = config.commands
    config = replace(config, is_real=is_real)
    if line := commands.get("adcbufCfg"):
        # The first SDK has no subframe argument, so these count from the end.
        config = replace(
            config,
            is_real=line.word(-4) == "1",
            q_first=bool(line.whole(-3, "the sample swap", 0, 1)),
            interleaved=not line.whole(-2, "the interleaving", 0, 1),
        )
    if line := commands.get("sampleSwap"):
        config = replace(config, q_first=bool(line.whole(0, "the sample swap", 0, 1)))
    if line := commands.get("adcCfg"):
        form = line.whole(1, "the sample format", 0, 3)  # 3 is real samples that were made of complex ones
        bits = 12 + 2 * line.whole(0, "the word size", 0, 2)
        config = replace(config, bits=bits, is_real=form in (0, 3), has_image_band=form == 2)
    return config


def _by_profile(commands: Commands) -> RadarConfig:
    if (line := commands.get("frameCfg", "advFrameCfg")) and line.name.lower() == "advframecfg":
        raise line.wrong("advanced frames are not read. Save one subframe's chirps as .npy, and give --axes")
    frame = commands.last("frameCfg")
    is_awr2944 = len(frame.words) > 7  # it has the number of samples before the period
    chirps = _frame_chirps(commands, frame)
    transmitters, profile = _transmitters(commands, chirps), _profile(commands, chirps[0])
    channel, most = commands.get("channelCfg"), 16 if commands.platform == studio.CASCADE else 4
    slope_hz_per_s = profile.slope(7) * 1e12
    chirp_period_s = (profile.number(2, "the idle time") + profile.number(4, "the ramp end time", 1e-3)) * 1e-6
    config = RadarConfig(
        commands=replace(commands, platform="awr2944") if is_awr2944 else commands,
        receivers=_set_bits(
            channel.whole(0, "the receiver mask", 1, 2**most - 1) if channel else 15, tuple(range(most))
        ),
        device_receivers=most,
        transmitters=transmitters,
        loops=frame.whole(2, "the number of loops", 1, _LONGEST) * len(chirps) // len(transmitters),
        samples=profile.whole(9, "the number of samples", 4, _LONGEST),
        start_hz=profile.number(1, "the start frequency", 1) * 1e9
        + slope_hz_per_s * profile.number(3, "the ADC start time") * 1e-6,
        slope_hz_per_s=slope_hz_per_s,
        sample_rate_hz=profile.number(10, "the sample rate", 1e-3) * 1e3,
        chirp_period_s=chirp_period_s,
        loop_period_s=chirp_period_s * len(transmitters),
        frame_period_s=frame.number(4 + is_awr2944, "the frame period", 1e-3, 1e5) * 1e-3,
        frames=int(frame.word(3)) if re.fullmatch(r"[0-9]{1,9}", frame.word(3)) else 0,
    )
    return _with_word_format(config, is_awr2944)


def _by_bursts(commands: Commands) -> RadarConfig:
    """The xWRL devices, whose samples are real."""
    common, timing, frame, channel = map(commands.last, ("chirpComnCfg", "chirpTimingCfg", "frameCfg", "channelCfg"))
    receiving, sending = channel.whole(0, "the receiver mask", 1, 255), channel.whole(1, "the transmitter mask", 1, 255)
    if receiving > 7 or sending > 3 or commands.get("antGeometryBoard", "antGeometryTX"):
        device_receivers, transmitters = 4, _set_bits(sending | sending >> 1, (0, 2, 4, 6))
        receivers = _set_bits(receiving, _WIDE_RECEIVER_BITS)
        if len(receivers) < receiving.bit_count():  # some demonstrations take one bit for each antenna
            receivers, transmitters = _set_bits(receiving), _set_bits(sending)
    else:
        device_receivers, receivers, transmitters = 3, _set_bits(receiving), _set_bits(sending)
    if not receivers or not transmitters:
        raise channel.wrong("the masks name no antenna of an xWRL device. Mend that line")
    pattern = common.whole(4, "the transmitter pattern", 0, 4)
    if pattern > 1 and len(transmitters) > 1:
        raise common.wrong(_PHASE_CODED)
    transmitters = transmitters if pattern else transmitters[-1:]  # with no pattern they send together
    sample_rate_hz = _SAMPLE_CLOCK_HZ[device_receivers] / common.whole(0, "the rate's divider", 1, 255)
    slope_hz_per_s = timing.slope(3) * 1e12
    chirp_period_s = (timing.number(0, "the idle time") + common.number(5, "the ramp end time", 1e-3)) * 1e-6
    chirp_period_s *= max(1, frame.whole(1, "the number of chirps that are added", 0, 255))
    chirps, bursts = frame.whole(0, "the chirps in a burst", 1, _LONGEST), frame.whole(3, "the bursts", 1, _LONGEST)
    loops_per_burst, spare = divmod(chirps, len(transmitters))
    loop_period_s = chirp_period_s * len(transmitters)
    if bursts > 1 and loops_per_burst == 1:
        loop_period_s = max(loop_period_s, frame.number(2, "the burst period") * 1e-6)
    elif spare or (bursts > 1 and frame.number(2, "the burst period") * 1e-6 > 1.001 * chirps * chirp_period_s):
        spare = 1
    if spare:
        raise frame.wrong("the loops are unevenly spaced. Capture one burst, or one chirp for each transmitter in each")
    return RadarConfig(
        commands=commands,
        receivers=receivers,
        transmitters=transmitters,
        loops=loops_per_burst * bursts,
        samples=common.whole(3, "the number of samples", 4, _LONGEST),
        start_hz=timing.number(4, "the start frequency", 1) * 1e9
        + slope_hz_per_s * timing.number(1, "the samples skipped") / sample_rate_hz,
        slope_hz_per_s=slope_hz_per_s,
        sample_rate_hz=sample_rate_hz,
        chirp_period_s=chirp_period_s,
        loop_period_s=loop_period_s,
        frame_period_s=frame.number(4, "the frame period", 1e-3, 1e5) * 1e-3,
        frames=frame.whole(5, "the number of frames", 0, _LONGEST),
        device_receivers=device_receivers,
    )


def _commands(path: PathLike, board: str) -> Commands:
    """The dialect shows in the text, since users rename such files."""
    text = read_text(path)
    if Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return studio.json_commands(text, path)
    if "API:ProfileConfig" in text or str(path).lower().endswith("logfile.txt"):
        return studio.log_commands(text, path)
    if Path(path).suffix.lower() == ".lua" or re.search(r"(?m)^[^%#\n]*ar1\.ProfileConfig", text):
        return studio.lua_commands(text, path, board)
    if text.lstrip().startswith("<"):
        raise InputError(f"{path} is XML, which is not read. Give Studio's _LogFile.txt, .mmwave.json or .lua.")
    return cfg_commands(text, path)


def read_config(path: PathLike, board: str = "") -> RadarConfig:
    """`board` is the name that the user gave, on which a script's settings may depend."""
    return config_from(_commands(path, board))


def config_from(commands: Commands) -> RadarConfig:
    config = _by_bursts(commands) if commands.get("chirpComnCfg") else _by_profile(commands)
    if config.frequency_hz <= 0:
        raise InputError(f"The sweep of {commands.path} falls below 0 Hz. Check its start frequency and its slope.")
    frame_bytes = config.loops * config.channels * config.samples * SAMPLE_BYTES
    check_limit(f"The size in bytes of a frame of {commands.path}", frame_bytes, MOST_BLOCK_BYTES, "Check frameCfg.")
    return config
