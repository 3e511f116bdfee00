"""Loads a configuration so that a service which runs on it can reach none of the real stores, feeds or hooks."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from vpp.config.api import Api
from vpp.config.loading import load_offline
from vpp.config.settings import Settings
from vpp.series.feeds.feed import WatchedFile
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.mqtt.connection import Broker

_OPEN_API = Api("127.0.0.1", 80)  # it has no tokens, and nothing listens: posts are handed to the application
_DESKS_BROKER = Broker("127.0.0.1")  # for a fleet that has none, since calls and the signal come by MQTT


class Sandbox:
    """Keeps the state store in a scratch folder, and turns each feed into a file that the script writes there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.watched: dict[str, Path] = {}  # by feed: the user's own file, which is only read

    def load(self, config: Path) -> Settings:
        """Raises `InputError`."""
        settings = load_offline(config, self._folder / "state")
        for feed in settings.feeds:
            if isinstance(feed.source, WatchedFile):
                self.watched.setdefault(feed.name, feed.source.path)
            feed.source = WatchedFile(self._file_of(feed.name))
        broker = settings.broker or _DESKS_BROKER
        sites = tuple(map(_lossless, settings.direct_sites))
        return replace(
            settings, broker=broker, direct_sites=sites, influx=None, webhook=None, cluster=None, api=_OPEN_API
        )

    def copy_watched_files(self, now: float) -> None:
        """Gives each feed that watches a file what that file holds. A missing file is the service's to report."""
        for feed, path in self.watched.items():
            with suppress(OSError):
                self.publish(feed, path.read_bytes(), now)

    def publish(self, feed: str, data: bytes, now: float) -> None:
        """Gives a feed new data. The file is dated by the scenario's clock, since that is how a change is seen."""
        path = self._file_of(feed)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (now, now))

    def _file_of(self, feed: str) -> Path:
        return self._folder / "feeds" / quote(feed, safe="")


def _lossless(site: SiteSetup) -> SiteSetup:
    """A simulated inverter loses nothing between DC and AC, so a driver that allowed for a loss would overshoot."""
    return replace(site, batteries=tuple(replace(battery, conversion_efficiency=1.0) for battery in site.batteries))
