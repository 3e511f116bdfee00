"""Takes outside forecasts, from a file that is watched and from each site's topic."""

import math
from pathlib import Path

import numpy as np

from vpp.config.settings import Settings
from vpp.forecast.outside import OutsideForecasts, SiteForecast
from vpp.metering.plausibility import too_large
from vpp.model.fleet import Fleet
from vpp.runtime.part import Part
from vpp.runtime.surroundings import Surroundings
from vpp.series.files.choice import Choice
from vpp.series.files.contents import read_profiles
from vpp.series.files.table import read_table
from vpp.series.profiles import Profiles
from vpp.series.slots import Slots
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.flood import FLOODING, FloodGuard
from vpp_drivers.mqtt.protocol import Fields, MalformedError, Topics
from vpp_drivers.ranges import FLOW_KW, TIME


class ForecastInbox(Part):
    """A bad forecast is reported, and the last good one stays for as long as it is fresh."""

    def __init__(self, settings: Settings, surroundings: Surroundings) -> None:
        super().__init__(settings, surroundings)
        self._faults = surroundings.faults
        self._guard = FloodGuard(surroundings.clock)
        self._messages: dict[str, SiteForecast] = {}
        self._file: tuple[float, Profiles] | None = None
        self._seen: tuple[int, float, int] | None = None

    def start(self) -> None:
        if self.settings.broker is not None:
            self.listen([self.settings.topics.forecast("+")], self._receive)

    def latest(self, settings: Settings) -> OutsideForecasts:
        """Returns the forecasts by the rows of that fleet. It may read the file, so it is for the planner's thread."""
        row_of = settings.portfolio.fleet.row_of
        messages = {row_of[site]: message for site, message in self._messages.copy().items() if site in row_of}
        file = None if settings.forecast.file is None else self._read(settings.forecast.file, settings)
        return OutsideForecasts(settings.forecast.fresh_for_s, file, messages)

    def _read(self, path: Path, settings: Settings) -> tuple[float, Profiles] | None:
        portfolio = settings.portfolio
        if self._seen is not None and self._seen[0] != portfolio.fleet.version:
            self._file = None
        try:
            status = path.stat()
            if self._seen != (seen := (portfolio.fleet.version, status.st_mtime, status.st_size)):
                self._seen = seen
                table = read_table(path, Choice(zone=settings.forecast.zone))
                profiles = read_profiles(table, portfolio.fleet.sites.id, portfolio.zone, portfolio.interval_s)
                _check_file(path, profiles, portfolio.fleet)
                self._file = status.st_mtime, profiles
        except (OSError, InputError) as error:
            self._faults.report("refused_message", "forecast", str(error))
        return self._file

    def _receive(self, topic: str, payload: bytes) -> None:
        fleet = self.settings.portfolio.fleet
        if (row := fleet.row_of.get(site := Topics.site_of(topic))) is None:
            self._faults.report("unknown_site", None, f"{site!r:.80} has a forecast, but is not in the configuration")
        elif self._guard.floods(site):
            self._faults.report("flooding_site", site, FLOODING)
        elif not payload:
            self._messages.pop(site, None)
        else:
            try:
                self._messages[site] = _decode(Fields.parse(payload), fleet.largest_flow_kw[row])
            except MalformedError as error:
                self._faults.report("refused_message", site, f"its forecast: {error}")


def _decode(fields: Fields, largest_kw: float) -> SiteForecast:
    given = {key: fields.numbers(key, *FLOW_KW) for key in ("load_kw", "pv_kw")}
    if not (count := max(map(len, given.values()))):
        raise MalformedError("it has neither load_kw nor pv_kw")
    for key, values in given.items():
        if beyond := [kw for kw in values if abs(kw) > largest_kw]:
            raise MalformedError(too_large(key, beyond[0]))
    kw = np.array([[*values, *[math.nan] * (count - len(values))] for values in given.values()])
    slots = Slots(fields.time("start", TIME), fields.number("step_s", 1, 86_400), count)
    return SiteForecast(fields.time("time", TIME), slots, kw)


def _check_file(path: Path, profiles: Profiles, fleet: Fleet) -> None:
    for name, steps in (("load_kw", profiles.load_kw), ("pv_kw", profiles.pv_kw)):
        site = np.repeat(np.arange(len(fleet.sites)), np.diff(steps.first))
        for place in np.flatnonzero(np.abs(steps.value) > fleet.largest_flow_kw[site])[:1]:
            problem = f"{fleet.sites.id[site[place]]}: {too_large(name, steps.value[place])}"
            raise InputError(str(path), problem, "Give the forecast in kW.")
