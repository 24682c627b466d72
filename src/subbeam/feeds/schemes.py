"""Which feed an address names."""

import os
import re

from subbeam.core.read_options import ReadOptions
from subbeam.feeds.dca1000 import Dca1000Feed
from subbeam.feeds.feed import Feed
from subbeam.feeds.gnuradio import GnuRadioFeed
from subbeam.feeds.kraken import KrakenFeed
from subbeam.feeds.pulse import PulseFeed

# By what stands before `://`. Any other address is ZeroMQ's.
_FEEDS: dict[str, type[Feed]] = {
    "dca1000": Dca1000Feed,
    "kraken": KrakenFeed,
}


def names_feed(source: str) -> bool:
    return "://" in source or (not os.path.exists(source) and bool(re.fullmatch(r"([\w.-]+:)?\d+", source)))


def feed_for(address: str, options: ReadOptions, dwell: int | None = None) -> Feed:
    usual = GnuRadioFeed if options.names_gnuradio else PulseFeed
    return _FEEDS.get(address.strip().partition("://")[0].lower(), usual)(address.strip(), options, dwell)
