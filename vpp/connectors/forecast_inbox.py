"""Takes outside forecasts, from a file that is watched and from each site's topic."""

import math
from pathlib import Path

import numpy as np

from vpp.config.settings import Settings
from vpp.faults import FaultLog
from vpp.forecast.outside import OutsideForecasts, SiteForecast
from vpp.series.files.choice import Choice
from vpp.series.files.contents import read_profiles
from vpp.series.files.table import read_table
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.protocol import Fields, MalformedError, Topics
from vpp_drivers.network import Network

_LARGEST_KW = 1e6


class ForecastInbox:
    """A bad one is reported, and the last good one stays for as long as it is fresh."""

    def __init__(self, settings: Settings, faults: FaultLog, network: Network) -> None:
        self._options, self._portfolio, self._faults = settings.forecast, settings.portfolio, faults
        self._rows = settings.portfolio.fleet.row_of
        self._messages: dict[int, SiteForecast] = {}
        self._file: tuple[float, Profiles] | None = None
        self._seen: tuple[float, int] | None = None
        self._connection = None
        if settings.broker is not None:
            topics = [settings.topics.forecast("+")]
            self._connection = network.mqtt(settings.broker, topics, self._receive, lambda: None, lambda _: None)

    def inherit(self, earlier: "ForecastInbox") -> None:
        sent = {site: earlier._messages.get(earlier._rows.get(site, -1)) for site in self._rows}
        self._messages = {self._rows[site]: message for site, message in sent.items() if message is not None}

    def start(self) -> None:
        if self._connection is not None:
            self._connection.start()

    async def close(self) -> None:
        if self._connection is not None:
            await self._connection.close()

    def latest(self) -> OutsideForecasts:
        """It may read the file, so it is for the planner's thread."""
        if self._options.file is not None:
            self._read(self._options.file)
        return OutsideForecasts(self._options.fresh_for_s, self._file, self._messages.copy())

    def _read(self, path: Path) -> None:
        try:
            status = path.stat()
            if self._seen != (status.st_mtime, status.st_size):
                self._seen = status.st_mtime, status.st_size
                table = read_table(path, Choice(zone=self._options.zone))
                sites, step_s = self._portfolio.fleet.sites.id, self._portfolio.interval_s
                self._file = status.st_mtime, read_profiles(table, sites, self._portfolio.zone, step_s)
        except (OSError, InputError) as error:
            self._faults.report("refused_message", "forecast", str(error))

    def _receive(self, topic: str, payload: bytes) -> None:
        if (row := self._rows.get(site := Topics.site_of(topic))) is None:
            self._faults.report("unknown_site", None, f"{site!r:.80} has a forecast, but is not in the configuration")
        elif not payload:
            self._messages.pop(row, None)
        else:
            try:
                self._messages[row] = _decode(Fields.parse(payload))
            except MalformedError as error:
                self._faults.report("refused_message", site, f"its forecast: {error}")


def _decode(fields: Fields) -> SiteForecast:
    load_kw, pv_kw = (fields.numbers(key, -_LARGEST_KW, _LARGEST_KW) for key in ("load_kw", "pv_kw"))
    if not (count := max(len(load_kw), len(pv_kw))):
        raise MalformedError("it has neither load_kw nor pv_kw")
    kw = np.array([[*values, *[math.nan] * (count - len(values))] for values in (load_kw, pv_kw)])
    return SiteForecast(fields.time("time"), Slots(fields.time("start"), fields.number("step_s", 1, 86_400), count), kw)
