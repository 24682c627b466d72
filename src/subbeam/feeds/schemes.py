"""Which feed an address names."""

import os
import re

from subbeam.core.entry_points import loaded, offered
from subbeam.core.errors import InputError, unknown_name
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import Feed
from subbeam.feeds.gnuradio import GnuRadioFeed
from subbeam.feeds.pulse import PulseFeed

GROUP = "subbeam.feeds"
# By what stands before `://`. They are imported on use, for some take a second.
OWN_FEEDS = {
    "dca1000": "subbeam.feeds.dca1000:Dca1000Feed",
    "kraken": "subbeam.feeds.kraken:KrakenFeed",
    "kraken2": "subbeam.feeds.kraken2:SuiteFeed",
}
_ZEROMQ = ("tcp", "ipc")


def names_feed(source: str) -> bool:
    return "://" in source or (not os.path.exists(source) and bool(re.fullmatch(r"([\w.-]+:)?\d+", source)))


def feed_for(address: str, options: ReadOptions, dwell: int | None = None) -> Feed:
    scheme, has_scheme, _ = address.strip().lower().partition("://")
    if not has_scheme or scheme in _ZEROMQ:
        return (GnuRadioFeed if options.names_gnuradio else PulseFeed)(address.strip(), options, dwell)
    if scheme not in (feeds := offered(GROUP, OWN_FEEDS)):
        raise InputError(
            f"{address.strip()!r} is not an endpoint such as tcp://127.0.0.1:5596. "
            f"{unknown_name('kind of feed', scheme, [*_ZEROMQ, *feeds])} Other packages can add more."
        )
    return loaded(feeds[scheme], Feed)(address.strip(), options, dwell)
