"""A radar's setup as commands of TI's mmWave SDK. Every other dialect is translated into these."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from subbeam.core.errors import InputError

MOST_CHIRPS = 512
_READ = {
    name.lower(): name
    for name in (
        *("channelCfg", "adcCfg", "adcbufCfg", "profileCfg", "chirpCfg", "frameCfg", "advFrameCfg", "bpmCfg"),
        *("lvdsStreamCfg", "chirpComnCfg", "chirpTimingCfg", "compRangeBiasAndRxChanPhase", "ddmPhaseShiftAntOrder"),
        *(f"antGeometry{ending}" for ending in ("0", "1", "Cfg", "TX", "RX", "Dist", "Board")),
        "antPhaseRot",
    )
}
_NEARLY = 0.8  # of the letters agree: one slip in a short name, or two in a long one


@dataclass(frozen=True)
class Line:
    """One command. `where` names the file, the line and the command as the user wrote it."""

    name: str
    words: list[str]
    where: str
    cure: str = "Mend that line"

    def wrong(self, cause: str) -> InputError:
        return InputError(f"{self.where}: {cause}.")

    def word(self, index: int) -> str:
        return self.words[index] if -len(self.words) <= index < len(self.words) else "missing"

    def number(self, index: int, name: str, low: float = 0, high: float = 1e9) -> float:
        word = self.word(index)
        try:
            value = int(word, 16) if word.lower().startswith("0x") else float(word.replace(",", "."))
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise self.wrong(f"{name} must be a number from {low:g} to {high:g}, but is {word[:20]}. {self.cure}")
        return value

    def whole(self, index: int, name: str, low: int, high: int) -> int:
        if (value := self.number(index, name, low, high)) % 1:
            raise self.wrong(f"{name} must be a whole number, not {value:g}. {self.cure}")
        return int(value)

    def chirp_indices(self) -> range:
        first = self.whole(0, "the first chirp", 0, MOST_CHIRPS - 1)
        return range(first, self.whole(1, "the last chirp", first, MOST_CHIRPS - 1) + 1)

    def slope(self, index: int) -> float:
        if abs(value := self.number(index, "the slope", -1e6, 1e6)) < 1e-6:
            raise self.wrong(f"the slope is 0, so the chirps have no range. {self.cure}")
        return value

    def numbers(self) -> list[float]:
        return [self.number(index, "each entry", -1e6, 1e6) for index in range(len(self.words))]

    def as_command(self, name: str, *words: object) -> "Line":
        return Line(name, [str(word) for word in words], self.where, self.cure)


@dataclass
class Commands:
    """The lines of one file, in the order in which the radar took them.

    Attributes:
        platform: The device, if the file names one, in lower case.
        own_names: What the file's dialect calls a command, for messages.
    """

    path: object
    lines: list[Line]
    platform: str = ""
    own_names: dict[str, str] = field(default_factory=dict)

    def all(self, *names: str) -> list[Line]:
        wanted = {name.lower() for name in names}
        return [line for line in self.lines if line.name.lower() in wanted]

    def get(self, *names: str) -> Line | None:
        """The last of these commands, which overrules the earlier ones."""
        return next(reversed(self.all(*names)), None)

    def last(self, name: str) -> Line:
        if (line := self.get(name)) is None:
            raise InputError(
                f"{self.path} has no {self.own_names.get(name, name)} line. "
                "Give the whole setup that was sent to the radar."
            )
        return line


def mask_of(switches: Iterable[int]) -> int:
    return sum(switch << bit for bit, switch in enumerate(switches))


def _refuse_misspelt(line: Line) -> None:
    """A command that is not read does no harm, but one that was meant to be read would mirror or scale the results."""
    name = line.name.lower().replace("config", "cfg")
    if line.name.lower() in _READ or not line.words or not all(re.match(r"[-+.\d]", word) for word in line.words):
        return
    # Other commands put a word before one of these, as subFrameCfg and gpAdcCfg do.
    alike = [each for each in _READ if abs(len(each) - len(name)) <= 2 and name[2:] != each]
    for meant in difflib.get_close_matches(name, alike, 1, _NEARLY):
        raise line.wrong(
            f"there is no such command, and it is nearly {_READ[meant]}. Mend that line, or start it with % if it is "
            "another command"
        )


def cfg_commands(text: str, path: object) -> Commands:
    """The text may have been copied from a terminal, with the radar's prompts and its answers."""
    lines = [
        Line(words[0], words[1:], f"{path}, line {number} ({words[0][:40]})")
        for number, line in enumerate(text.split("\n"), 1)
        if (words := re.split("[%#]|//", line)[0].rpartition(">")[2].split())
    ]
    for line in {line.name: line for line in reversed(lines)}.values():
        _refuse_misspelt(line)
    platform = re.search(r"platform\s*: *([\w-]+)", text, re.IGNORECASE)
    return Commands(path, lines, platform[1].lower() if platform else "")
