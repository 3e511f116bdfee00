"""Keeps the simulator's truth at each control step, with the service's alarms and commands beside it."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from vpp.config.settings import Settings
from vpp.scenarios.homes import Homes
from vpp.scenarios.scenario import Scenario
from vpp.scenarios.script import QUANTITIES
from vpp.series.slots import to_index
from vpp.service.dispatcher import Dispatcher
from vpp_drivers.messages import Command

ActiveAlarms = Mapping[str, frozenset[str | None]]  # the subjects of each kind


@dataclass(frozen=True)
class SentCommand:
    time: float
    site: str
    command: Command


class ScenarioTrace:
    """Each array has a row for each sample and a column for each site. A site that is not there has NaN."""

    def __init__(self, scenario: Scenario) -> None:
        self.start = scenario.start
        self.offsets_s = scenario.sample_offsets_s
        self.site_ids = scenario.site_ids
        shape = len(self.offsets_s), len(self.site_ids)
        self.values = {name: np.full(shape, np.nan) for name in QUANTITIES}
        self.commanded = np.zeros(shape, dtype=bool)
        self.capacity_kwh = np.zeros(len(self.site_ids))
        self.alarms: list[ActiveAlarms] = []
        self.commands: list[SentCommand] = []
        self._configurations: list[tuple[int, Settings]] = []  # each with the sample from which it is in force

    def sample(self, homes: Homes, settings: Settings, dispatcher: Dispatcher | None) -> None:
        """Adds the next row. Powers are those that hold from this moment on."""
        row = len(self.alarms)
        if not self._configurations or self._configurations[-1][1] is not settings:
            self._configurations.append((row, settings))
        soc, battery_kw, grid_kw, pv_kw = (self.values[name][row] for name in QUANTITIES)
        for column, site in enumerate(self.site_ids):
            if (scripted := homes.by_id[site]).name != site:
                continue
            home = scripted.site.home
            self.capacity_kwh[column] = capacity_kwh = sum(battery.capacity_kwh for battery in home.batteries)
            soc[column] = sum(battery.soc * battery.capacity_kwh for battery in home.batteries) / capacity_kwh
            battery_kw[column] = sum(battery.power_kw for battery in home.batteries)
            grid_kw[column] = home.grid_kw
            pv_kw[column] = home.made_pv_kw
            self.commanded[row, column] = scripted.site.commanded
        subjects = {} if dispatcher is None else dispatcher.parts.alarms.subjects
        alarms = {kind: frozenset(about) for kind, about in subjects.items()}
        self.alarms.append(self.alarms[-1] if row and self.alarms[-1] == alarms else alarms)

    def note_commands(self, time: float, commands: Mapping[str, Command]) -> None:
        self.commands += [SentCommand(time, site, command) for site, command in commands.items()]

    def members(self, site: str | None, feeder: str | None) -> np.ndarray:
        """Returns which sites count at each sample: the one named, or those that a feeder or the fleet then has."""
        if site is not None:
            return ~np.isnan(self.values["soc"]) & (np.array(self.site_ids, dtype=object) == site)
        members = np.zeros(self.commanded.shape, dtype=bool)
        for (first, settings), (end, _) in pairwise([*self._configurations, (len(members), None)]):
            assert settings is not None
            fleet = settings.portfolio.fleet
            on_feeder = np.isin(fleet.sites.feeder, np.flatnonzero(fleet.feeders.id == feeder))
            chosen = set((fleet.sites.id if feeder is None else fleet.sites.id[on_feeder]).tolist())
            members[first:end] = [name in chosen for name in self.site_ids]
        return members

    def table(self) -> pd.DataFrame:
        """Returns the rows of trace.csv, rounded to a tenth of a watt and a millionth of a charge."""
        row, column = np.nonzero(~np.isnan(self.values["soc"]))
        measured: dict[str, np.ndarray] = {
            name: self.values[name][row, column].round(6 if name == "soc" else 4) + 0.0 for name in QUANTITIES
        }
        sites = np.array(self.site_ids, dtype=object)[column]
        return pd.DataFrame({"time": to_index(self.start + self.offsets_s[row]), "site": sites, **measured})
