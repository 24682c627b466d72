"""The flags of a report."""

from enum import IntFlag, auto
from functools import cache


class Flag(IntFlag):
    """What a user should know about a report. A report shows each as its name in lower case."""

    GAP = auto()
    SHED = auto()
    BAD_SAMPLES = auto()
    POOR_FIT = auto()
    MAX_TARGETS = auto()
    AMBIGUOUS = auto()
    MERGED = auto()
    DEAD_CHANNEL = auto()
    CLIPPING = auto()
    UNSURE_HEADING = auto()
    FOLDED_RANGE = auto()
    FOLDED_SPEED = auto()
    INTERFERENCE = auto()


# A report with one of these may be no target. It can go on a confirmed track, but starts and confirms none.
STARTS_NO_TRACK = int(Flag.INTERFERENCE)


def flag_bits(words: list[object]) -> int:
    """Words that we do not know are left out."""
    return sum(flag.value for name, flag in Flag.__members__.items() if name.lower() in words)


@cache
def flag_words(bits: int) -> tuple[str, ...]:
    return tuple(name.lower() for name, flag in Flag.__members__.items() if bits & flag)
