"""What another package needs to add a live feed or a file format. docs/plugins.md describes it."""

from subbeam.core.blocks import PulseBlock
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import Feed, WrongFeed
from subbeam.recordings.reader import FileRequest, Format, Guess, Recording, Segment
from subbeam.stream.wire.messages import BadMessage

__all__ = [
    "BadMessage",
    "Feed",
    "FileRequest",
    "Format",
    "Guess",
    "PulseBlock",
    "ReadOptions",
    "Recording",
    "Segment",
    "WrongFeed",
]
