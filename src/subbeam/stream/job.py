"""What a stage process is told: what to compute, and where it is wired."""

import hashlib
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits

STAGES = ("source", "beamformer", "tracker", "tester")
# The source knows the geometry, and cuts, shards and sheds by the rest. It needs to agree on no others.
_SOURCE_KEYS = ("channels", "array positions", "dwell", "dwell_s", "band_hz", "interference_cells", "shards")


def stage_name(stage: str, shard: int, shards: int) -> str:
    return stage if shards == 1 or stage in ("source", "collector") else f"{stage} {shard}"


def _digest(value: Any) -> str:
    if isinstance(value, np.ndarray):
        # Single precision, so that two machines that computed the same positions agree.
        content = (np.ascontiguousarray(value, np.complex64) + 0).tobytes()
    elif len(text := repr(value)) <= 40:
        return text
    else:
        content = text.encode()
    return "#" + hashlib.sha256(content).hexdigest()[:12]


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """What all the stages of one pipeline must agree on."""

    array: Array
    settings: Settings
    shards: int = 1

    @cached_property
    def _described(self) -> dict[str, str]:
        of_array = {
            f"array {each.name}": getattr(self.array, each.name) for each in fields(Array) if each.name != "name"
        }
        of_settings = {each.name: getattr(self.settings, each.name) for each in fields(Settings)}
        del of_settings["threads"]
        values = {"channels": self.array.channels, **of_array, **of_settings, "shards": self.shards}
        return {key: _digest(value) for key, value in values.items()}

    def described(self, sender: str) -> dict[str, str]:
        """The part that the stage named `sender` must share with the next."""
        return {key: text for key, text in self._described.items() if sender != "source" or key in _SOURCE_KEYS}

    def fingerprint(self, sender: str) -> str:
        return _digest(self.described(sender))

    def differences(self, sender: str, theirs: Any) -> str:
        """How a sender's `described` differs from ours, in words, or ""."""
        ours = self.described(sender)
        if not isinstance(theirs, dict):
            return ""
        return ", ".join(
            key if "#" in f"{text}{theirs.get(key)}" else f"{key} is {theirs.get(key)} there and {text} here"
            for key, text in ours.items()
            if theirs.get(key) != text
        )

    def dwell_pulses(self, pulse_rate_hz: float | None) -> int:
        """Where the settings need a rate that is not given, it is for the beamformer to refuse the pulses."""
        try:
            return self.settings.dwell_pulses(pulse_rate_hz)
        except InputError:
            return self.settings.dwell

    def own_cells(self, cells: np.ndarray, shard: int) -> np.ndarray:
        """Which of `cells` a shard reports. They alternate, because busy cells tend to be neighbours."""
        return cells % self.shards == shard


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    stage: str  # one of STAGES, or "collector"
    setup: Setup
    inputs: tuple[str, ...] = ()
    output: str
    shard: int = 0
    access: Access = field(default_factory=Access)
    limits: Limits = field(default_factory=Limits)
    state: str | None = None  # the path of its checkpoint
    dwells: int | None = None  # the stream ends after this many
    supervised: bool = False  # by `run`, which is then the collector
    strict: bool = False  # whether data that does not fit stops the stage, as a file should and a feed should not
    may_have_ranges: bool = True  # in what the source sends
    source: dict[str, Any] = field(default_factory=dict)  # the command's options that say what to read

    @property
    def own_state(self) -> str | None:
        """The checkpoint of the stage's own work. That of its inlet or outlet is at `state`."""
        suffix = {"source": "", "beamformer": ".receiver"}.get(self.stage)
        return None if self.state is None or suffix is None else self.state + suffix

    @property
    def name(self) -> str:
        return stage_name(self.stage, self.shard, self.setup.shards)
