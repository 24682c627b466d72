"""The interface behind which every live input stands."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.chosen_array import adjusted, given_array
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.core.limits import SAMPLE_BYTES
from subbeam.core.read_options import ReadOptions
from subbeam.core.sweep import Sweep
from subbeam.recordings.sigmf.writing import SigmfWriter
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults

_MOST_DWELL_BYTES = 4 << 30  # what a link between stages carries
# The widths to which a retune may take an array. Below them it sees no direction, and above them it is all lobes.
_LEAST_WAVELENGTHS, _MOST_WAVELENGTHS, _MOST_WIDENING = 1e-4, 50.0, 4.0


class WrongFeed(InputError):
    """The feed sends something other than the options say, so its later messages will fail too."""

    counter = "messages_malformed"


class BlockWriter(Protocol):
    paths: list[str]

    @property
    def pulses(self) -> int: ...

    def write(self, block: PulseBlock) -> None: ...

    def close(self) -> None: ...


class Feed(ABC):
    """Turns what a sender sends into numbered blocks. Its reader orders them, counts their gaps, and sheds.

    Making a feed checks the address and the options, and opens nothing: `run` makes one to plan the pipeline, and
    the source's process makes another to read. Only `probe` may wait.

    Args:
        address: As the user typed it.
        dwell: The user's setting, or None.

    Attributes:
        array: As far as the options and `probe` tell. From `open` on, that of the pipeline.
        settings: Those that suit the feed, where the user gives none.
        sweep: Set where the samples are raw FMCW chirps.
        notes: What the user should be told. Reading may add more.
    """

    counters: tuple[str, ...] = ()  # its own kinds of fault, so that a monitor sees each rise from zero

    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        self.address, self.options = address, options
        self.array: Array | None = None
        self.settings: dict[str, Any] = {}
        self.sweep: Sweep | None = None
        self.notes: list[str] = []

    def probe(self) -> None:
        """Settles `array` and `settings`, once for each command. It may ask the sender, and then hangs up."""
        if self.array is None and (array := given_array(self.options)) is not None:
            # An array in wavelengths takes the signal's frequency as its own.
            self.array = adjusted(array, self.options, self.options.frequency_hz)

    def writer(self, path: str, overwrite: bool) -> BlockWriter:
        """What `record` saves the blocks with. It is asked for before `open`."""
        return SigmfWriter(path, self.array, overwrite, self.settings.get("dwell_s"))

    @abstractmethod
    def open(self, access: Access, limits: Limits, faults: Faults) -> None:
        """Does what can fail with InputError, such as binding, but lets nothing flow yet."""

    def start(self) -> None:  # noqa: B027
        """Called once the pipeline is ready."""

    @abstractmethod
    def read(self) -> PulseBlock | None:
        """The next block, or None if there is none yet. Lost pulses are a jump in `first_pulse`.

        Raises:
            BadMessage: Something to count and skip.
            WrongFeed: Likewise, but `run` and `record` stop with its message if no block has ever fitted.
        """

    @abstractmethod
    def sockets(self) -> list[Any]:
        """ZeroMQ sockets or file descriptors, of which one is readable whenever `read` has work."""

    def tick(self) -> None:  # noqa: B027
        """Called about ten times a second, to reconnect or to give up on what is overdue."""

    def problems(self) -> list[str]:
        """Sentences that say why the feed is not healthy. The reader notices silence itself."""
        return []

    def stop(self) -> None:  # noqa: B027
        """Asks for no more. `read` may still give what was on its way."""

    @abstractmethod
    def close(self) -> None:
        """Frees what `open` and `start` took."""


def check_dwell(pulses: int, cells: int, channels: int) -> None:
    """A dwell is held until it is whole, so one that cannot fit must be refused at its first pulse."""
    if (size_bytes := pulses * cells * channels * SAMPLE_BYTES) > _MOST_DWELL_BYTES:
        raise WrongFeed(
            f"A dwell of {pulses:,} pulses in {cells:,} cells takes {size_bytes / 2**30:,.1f} GiB, and the limit is "
            f"{_MOST_DWELL_BYTES >> 30} GiB. Shorten the dwell."
        )


class WrongChannels(WrongFeed):
    counter = "messages_wrong_channels"


def check_fit(block: PulseBlock, array: Array | None) -> None:
    """One wild block must not reach the stages, which would give up on the whole run."""
    channels = block.samples.shape[2]
    if array is not None and len(block.samples) and channels != array.channels:
        raise WrongChannels(
            f"The feed has {channels} channels, but the array {array.name!r} has {array.channels}. "
            "Give --array the array that it comes from."
        )
    if array is not None and array.frequency_hz and block.frequency_hz not in (None, array.frequency_hz):
        own = float(np.ptp(array.positions, axis=0).max())
        across = own * (block.frequency_hz or 0.0) / array.frequency_hz
        if not _LEAST_WAVELENGTHS <= across <= max(_MOST_WAVELENGTHS, _MOST_WIDENING * own):
            raise WrongFeed(
                f"The feed gives a frequency of {block.frequency_hz:g} Hz, at which the array {array.name!r} is "
                f"{across:.2g} wavelengths across. Check that both are in hertz."
            )
