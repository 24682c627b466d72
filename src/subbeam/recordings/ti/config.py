"""The .cfg file of a TI millimetre-wave radar, in the commands of the mmWave SDK."""

import math
import re
from dataclasses import dataclass

from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_BLOCK_BYTES, SAMPLE_BYTES, check_limit
from subbeam.storage.files import PathLike
from subbeam.storage.text import read_text

_MOST_CHIRPS = 512
_LONGEST = 1 << 16


@dataclass(frozen=True, kw_only=True)
class RadarConfig:
    """One frame is `loops` times one chirp for each of `transmitters`. Antennas count from 0."""

    receivers: tuple[int, ...]
    transmitters: tuple[int, ...]  # in the order in which they send
    loops: int
    samples: int
    bits: int
    is_real: bool
    has_image_band: bool
    q_first: bool
    interleaved: bool
    bin_m: float
    wavelength_m: float  # at the middle of the sampled sweep
    chirp_period_s: float
    frame_period_s: float
    platform: str
    geometry: tuple[tuple[float, ...], ...]  # x and y in half wavelengths, and the sign, of each antenna pair; or empty
    has_corrections: bool

    @property
    def channels(self) -> int:
        return len(self.transmitters) * len(self.receivers)

    @property
    def bin_mps(self) -> float:
        return self.wavelength_m / (2 * self.loops * len(self.transmitters) * self.chirp_period_s)


@dataclass(frozen=True)
class _Line:
    where: str
    words: list[str]

    def wrong(self, cause: str) -> InputError:
        return InputError(f"{self.where}: {cause}.")

    def number(self, index: int, name: str, low: float = 0, high: float = 1e9) -> float:
        word = self.words[index] if -len(self.words) <= index < len(self.words) else "missing"
        try:
            value = float(word.replace(",", "."))
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise self.wrong(f"{name} must be a number from {low:g} to {high:g}, but is {word[:20]}. Mend that line")
        return value

    def whole(self, index: int, name: str, low: int, high: int) -> int:
        if (value := self.number(index, name, low, high)) % 1:
            raise self.wrong(f"{name} must be a whole number, not {value:g}. Mend that line")
        return int(value)


class _Commands:
    def __init__(self, text: str, path: PathLike) -> None:
        self._path = path
        self._lines: dict[str, list[_Line]] = {}
        for number, line in enumerate(text.split("\n"), 1):
            if words := re.split("[%#]|//", line)[0].split():
                found = _Line(f"{path}, line {number} ({words[0][:40]})", words[1:])
                self._lines.setdefault(words[0].lower(), []).append(found)

    def all(self, name: str) -> list[_Line]:
        return self._lines.get(name.lower(), [])

    def last(self, name: str) -> _Line:
        if not self.all(name):
            raise InputError(f"{self._path} has no {name} line. Give the whole .cfg that was sent to the radar.")
        return self.all(name)[-1]


def _refuse_other_kinds(commands: _Commands) -> None:
    for line in commands.all("advFrameCfg") + commands.all("chirpComnCfg"):
        raise line.wrong(
            "only frames set by frameCfg and profileCfg are read. Save the chirps as .npy, and give --axes"
        )
    for line in commands.all("bpmCfg")[-1:]:
        if line.number(-3, "the switch"):
            raise line.wrong("phase-coded transmitters are not decoded. Capture with one transmitter in each chirp")
    for line in commands.all("lvdsStreamCfg")[-1:]:
        if line.number(1, "the header switch") or line.number(2, "the data format") > 1:
            raise line.wrong("the capture holds more than ADC samples. Capture with lvdsStreamCfg -1 0 1 0")


def _frame_chirps(commands: _Commands, frame: _Line) -> list[_Line]:
    def indices(line: _Line) -> range:
        first = line.whole(0, "the first chirp", 0, _MOST_CHIRPS - 1)
        return range(first, line.whole(1, "the last chirp", first, _MOST_CHIRPS - 1) + 1)

    defined = {index: line for line in commands.all("chirpCfg")[-4 * _MOST_CHIRPS :] for index in indices(line)}
    if missing := [index for index in indices(frame) if index not in defined]:
        raise frame.wrong(f"it uses chirp {missing[0]}, which no chirpCfg line defines. Add that line")
    return [defined[index] for index in indices(frame)]


def _transmitters(chirps: list[_Line]) -> tuple[int, ...]:
    """The shortest run that the chirps repeat."""
    masks = [chirp.whole(7, "the transmitter mask", 1, 15) for chirp in chirps]
    if len({tuple(chirp.number(index, "a variation", -1e9) for index in range(2, 7)) for chirp in chirps}) > 1:
        raise chirps[-1].wrong("the chirps of a frame differ in profile or timing. Capture with equal chirps")
    run = masks[: len(set(masks))]
    if masks != run * (len(masks) // len(run)) or (len(run) > 1 and any(mask.bit_count() > 1 for mask in run)):
        raise chirps[-1].wrong("the transmitters do not take turns, one at a time. Give each chirp one transmitter")
    return tuple(mask.bit_length() - 1 for mask in run)


def _profile(commands: _Commands, chirp: _Line) -> _Line:
    commands.last("profileCfg")
    for line in reversed(commands.all("profileCfg")):
        if line.number(0, "the profile") == chirp.number(2, "the profile"):
            return line
    raise chirp.wrong("no profileCfg line defines its profile. Add that line")


def _geometry(commands: _Commands) -> tuple[tuple[float, ...], ...]:
    if not commands.all("antGeometry0"):
        return ()
    lines = [commands.last(name) for name in ("antGeometry0", "antGeometry1", "antPhaseRot")]
    return tuple(
        tuple(line.number(pair, "each entry", -999, 999) for line in lines) for pair in range(len(lines[0].words))
    )


def _has_corrections(commands: _Commands) -> bool:
    lines = commands.all("compRangeBiasAndRxChanPhase")
    return any(not re.fullmatch(r"-?[01]([.,]0*)?", word) for line in lines for word in line.words[1:])


def read_config(path: PathLike) -> RadarConfig:
    text = read_text(path)
    commands = _Commands(text, path)
    _refuse_other_kinds(commands)
    frame = commands.last("frameCfg")
    if len(frame.words) > 7:
        raise frame.wrong("this device family has another frame layout. Save the chirps as .npy, and give --axes")
    chirps = _frame_chirps(commands, frame)
    transmitters, profile = _transmitters(chirps), _profile(commands, chirps[0])
    receiver_mask = commands.last("channelCfg").whole(0, "the receiver mask", 1, 15)
    adc, buffer = commands.last("adcCfg"), commands.last("adcbufCfg")
    samples = profile.whole(9, "the number of samples", 4, _LONGEST)
    slope_hz_per_s = profile.number(7, "the slope", 1e-6) * 1e12
    sampled_s = samples / (profile.number(10, "the sample rate", 1e-3) * 1e3)
    middle_s = profile.number(3, "the ADC start time") * 1e-6 + sampled_s / 2
    platform = re.search(r"platform\s*:\s*(\w+)", text, re.IGNORECASE)
    config = RadarConfig(
        receivers=tuple(receiver for receiver in range(4) if receiver_mask >> receiver & 1),
        transmitters=transmitters,
        loops=frame.whole(2, "the number of loops", 1, _LONGEST) * len(chirps) // len(transmitters),
        samples=samples,
        bits=12 + 2 * adc.whole(0, "the word size", 0, 2),
        is_real=adc.whole(1, "the sample format", 0, 2) == 0,
        has_image_band=adc.whole(1, "the sample format", 0, 2) == 2,
        # The first SDK has no subframe argument, so these count from the end.
        q_first=bool(buffer.whole(-3, "the sample swap", 0, 1)),
        interleaved=not buffer.whole(-2, "the interleaving", 0, 1),
        bin_m=SPEED_OF_LIGHT_MPS / (2 * slope_hz_per_s * sampled_s),
        wavelength_m=SPEED_OF_LIGHT_MPS
        / (profile.number(1, "the start frequency", 1) * 1e9 + slope_hz_per_s * middle_s),
        chirp_period_s=(profile.number(2, "the idle time") + profile.number(4, "the ramp end time", 1e-3)) * 1e-6,
        frame_period_s=frame.number(4, "the frame period", 1e-3, 1e5) * 1e-3,
        platform=platform[1].lower() if platform else "",
        geometry=_geometry(commands),
        has_corrections=_has_corrections(commands),
    )
    frame_bytes = config.loops * config.channels * samples * SAMPLE_BYTES
    check_limit(f"The size in bytes of a frame of {path}", frame_bytes, MOST_BLOCK_BYTES, "Check frameCfg.")
    return config
