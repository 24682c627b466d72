"""The work of `subbeam record`: blocks from a socket, put in order as the pipeline would, into SigMF files."""

import math
import time
from contextlib import closing
from dataclasses import replace

import click

from subbeam.arrays.array import Array
from subbeam.arrays.chosen_array import adjusted, given_array
from subbeam.arrays.snapshots import check_channels
from subbeam.cli.output import note
from subbeam.cli.progress import progress_bar
from subbeam.core.blocks import PulseBlock, piece, with_fields
from subbeam.core.errors import InputError, printable
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.gnuradio import GnuRadioDecoder, WrongSetting
from subbeam.recordings.sigmf.writing import SigmfWriter
from subbeam.stream.access import Access
from subbeam.stream.faults import Faults
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.sequencer import Sequencer
from subbeam.stream.links.sockets import QUEUED_FEED_MESSAGES, InputSocket
from subbeam.stream.wire import messages as wire

_WAKE_MS = 100


def _array(options: ReadOptions) -> Array | None:
    if (array := given_array(options)) is None:
        return None
    # An array in wavelengths takes the frequency as its own, which lets SigMF give it in metres.
    return adjusted(replace(array, frequency_hz=array.frequency_hz or options.frequency_hz), options)


class Recorder:
    def __init__(self, path: str, options: ReadOptions, overwrite: bool) -> None:
        self._options, self._array, self._faults = options, _array(options), Faults()
        self._writer = SigmfWriter(path, self._array, overwrite)
        self._sequencer = Sequencer(1, self._faults)
        self._decoder: GnuRadioDecoder | None = None
        if options.names_gnuradio:
            if not (channels := options.channels or (self._array and self._array.channels)):
                raise InputError("GNU Radio does not say how many channels it sends. Give --array.")
            self._decoder = GnuRadioDecoder(options, channels)

    def record(self, endpoint: str, access: Access, most_pulses: int | None, most_s: float | None) -> None:
        topics = (wire.PULSE,) if self._decoder is None else self._decoder.topics
        stop, deadline_s = StopRequest().catch_signals(), math.inf
        receiver = InputSocket(endpoint, topics, access, self._faults, queued_messages=QUEUED_FEED_MESSAGES)
        with closing(receiver), closing(self._writer):
            receiver.connect()
            click.echo(printable(f"Recording from {receiver.endpoint}. Ctrl-C stops."), err=True)
            with progress_bar("Recording", most_pulses) as advance:
                while not stop and time.monotonic() < deadline_s and self._writer.pulses < (most_pulses or math.inf):
                    if (frames := receiver.receive()) is None:
                        receiver.stay_connected()
                        receiver.socket.poll(_WAKE_MS)
                        continue
                    before = self._writer.pulses
                    if self._take(frames, most_pulses):
                        break
                    advance(self._writer.pulses - before)
                    if most_s and self._writer.pulses:
                        deadline_s = min(deadline_s, time.monotonic() + most_s)
        self._summarise()

    def _decode(self, frames: wire.Frames) -> PulseBlock | None:
        try:
            block = wire.decode_pulse(frames)[0] if self._decoder is None else self._decoder.decode(frames)
            if self._array is not None and len(block.samples):
                check_channels(block.samples.shape[2], self._array, "The feed's pulses")
        except wire.BadMessage as error:
            self._faults.skip(error)
        except InputError as error:
            if not self._writer.pulses and (self._decoder is None or isinstance(error, WrongSetting)):
                raise InputError(f"Cannot record this feed: {str(error).rstrip('.')}.") from None
            self._faults.skip(wire.BadMessage(str(error).rstrip(".")))
        else:
            return with_fields(block, pulse_rate_hz=self._options.pulse_rate_hz or block.pulse_rate_hz)
        return None

    def _take(self, frames: wire.Frames, most_pulses: int | None) -> bool:
        """Whether the feed has ended."""
        block = self._decode(frames)
        for ordered, _ in [] if block is None else self._sequencer.push(block):
            room = len(ordered.samples) if most_pulses is None else most_pulses - self._writer.pulses
            self._writer.write(piece(ordered, 0, room))
        return block is not None and block.end

    def _summarise(self) -> None:
        if not self._writer.paths:
            note("No pulse came, so nothing was written.")
            return
        click.echo(printable(f"Wrote {self._writer.pulses:,} pulses to {', '.join(self._writer.paths)}."), err=True)
        if faults := [f"{name} {count:,}" for name, count in sorted(self._faults.counters.items()) if count]:
            note(f"The feed had faults: {', '.join(faults)}.")
        if self._array is None:
            note("No --array was given, so the recording holds no geometry. Give it when you resolve or replay.")
