"""Brings feeds up to date once, in memory, for a command that does not go on running."""

import asyncio
import logging
from collections.abc import Sequence

from vpp.series.feeds.feed import Feed, WatchedFile
from vpp.series.feeds.publishers import HttpSource
from vpp_drivers.config.text import is_file, read_bytes

log = logging.getLogger("vpp")


def refresh(feeds: Sequence[Feed], around: float | None) -> None:
    """Files are read. HTTP sources are asked only if a time is given; if one fails, what was kept is used."""
    for feed in feeds:
        if isinstance(feed.source, WatchedFile) and is_file(feed.source.path):
            feed.take([feed.decode(read_bytes(feed.source.path))], feed.source.path.stat().st_mtime)
        elif isinstance(feed.source, HttpSource) and around is not None:
            from vpp.series.feeds.fetch import FeedError, fetch  # it loads an HTTP client

            try:
                feed.take(asyncio.run(fetch(feed, feed.source, around)), around)
            except FeedError as error:
                log.warning("%s: %s", feed.name, error)
