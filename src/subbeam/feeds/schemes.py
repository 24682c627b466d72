"""Which feed an address names."""

import os
import re
from pkgutil import resolve_name

from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import Feed
from subbeam.feeds.gnuradio import GnuRadioFeed
from subbeam.feeds.pulse import PulseFeed

# By what stands before `://`. Any other address is ZeroMQ's. They are imported on use, for some take a second.
_FEEDS = {"dca1000": "subbeam.feeds.dca1000:Dca1000Feed", "kraken": "subbeam.feeds.kraken:KrakenFeed"}


def names_feed(source: str) -> bool:
    return "://" in source or (not os.path.exists(source) and bool(re.fullmatch(r"([\w.-]+:)?\d+", source)))


def feed_for(address: str, options: ReadOptions, dwell: int | None = None) -> Feed:
    usual = GnuRadioFeed if options.names_gnuradio else PulseFeed
    name = _FEEDS.get(address.strip().partition("://")[0].lower())
    return (resolve_name(name) if name else usual)(address.strip(), options, dwell)
