"""Has the batteries take the PV that an inverter cuts by itself, which no meter shows."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.control.curtailment import AT_LIMIT_KW, WATCH_KW
from vpp.control.flows import SiteFlows
from vpp.control.limits import UP, Limit
from vpp.control.outbox import Outbox
from vpp.control.ranges import NEGLIGIBLE_KW, Setting
from vpp.control.relief import Leeway, relieved
from vpp.control.situation import Situation
from vpp.model.fleet import Fleet
from vpp.model.inverter import inverter_room_kw, most_export_kw
from vpp.model.rank import Rule
from vpp.model.readings import Readings
from vpp.model.rows import RowState, per_site
from vpp_drivers.law import Bands

_PROBE_KW = 0.5
_PROBES_EVERY_S = 120.0
_PROBES_AT_NIGHT_EVERY_S = 3600.0  # never would not do, since hidden PV is missing from the forecast too
_LONGEST_PERIOD_S = 30.0  # with slower steps, a probe that finds nothing would last too long


@dataclass(frozen=True)
class Cutting:
    """[site]: its inverter is at a limit that it holds by cutting PV, so its roof may have more to give."""

    clips: np.ndarray  # at its rating
    holds: np.ndarray  # at the export limit
    dark: np.ndarray  # it shows no PV and exports nothing, as all night under a limit of zero
    night: np.ndarray  # it is dark, and no PV is forecast either

    @classmethod
    def of(cls, fleet: Fleet, readings: Readings, sunless: np.ndarray) -> "Cutting":
        sites, charging_kw = fleet.sites, np.minimum(fleet.by_site @ readings.battery_kw, 0)
        clips = inverter_room_kw(sites, readings.pv_kw) - charging_kw <= AT_LIMIT_KW
        holds = sites.curtails_at_export_limit & (sites.export_limit_kw + readings.grid_kw <= AT_LIMIT_KW)
        dark = (readings.pv_kw <= NEGLIGIBLE_KW) & (readings.grid_kw >= -AT_LIMIT_KW)
        return cls(clips & readings.on_grid, holds & readings.on_grid, dark, dark & sunless)

    @property
    def likely(self) -> np.ndarray:
        return self.clips | (self.holds & ~self.dark)


class Probe(RowState):
    """Keeps a site a little under its inverter's limit until the PV stops rising to fill the gap."""

    _ended: np.ndarray = per_site(-np.inf)
    _under_way: np.ndarray = per_site(False)
    _fruitless: np.ndarray = per_site(0.0)  # probes in a row, at night

    def __init__(self, fleet: Fleet, period_s: float) -> None:
        super().__init__(fleet)
        self._period_s = period_s

    def with_hidden_pv(self, flows: SiteFlows, readings: Readings, cutting: Cutting, told: Outbox) -> SiteFlows:
        """Adds the PV that is taken to be hidden. A site is left steady if it holds a band, or reads no PV."""
        if self._period_s > _LONGEST_PERIOD_S:
            return flows
        now, by_site = readings.time, self.fleet.by_site
        at_limit = cutting.likely | (cutting.holds & (by_site @ readings.battery_kw > AT_LIMIT_KW))
        ends = self._under_way & ~at_limit
        self._ended, self._fruitless = np.where(ends, now, self._ended), (self._fruitless + ends) * cutting.night
        wait_s = np.minimum(_PROBES_EVERY_S * np.maximum(self._fruitless, 1) ** 2, _PROBES_AT_NIGHT_EVERY_S)
        steady = (by_site @ told.swing_kw.sum(axis=0) > 0) | np.isnan(readings.pv_kw)
        self._under_way = at_limit & ~steady & (np.abs(now - self._ended) >= wait_s)
        probe_kw = _PROBE_KW * self._under_way
        return replace(flows, clipped_kw=probe_kw * cutting.clips, held_back_kw=probe_kw * cutting.holds)


@dataclass(frozen=True)
class Spill:
    """Where a hybrid inverter would clip PV that is worth storing, and no order or sale stands against that."""

    now: Situation
    left: Leeway
    storing: np.ndarray  # [site]

    @classmethod
    def of(cls, now: Situation, left: Leeway, worth_storing: np.ndarray) -> "Spill":
        fleet = now.capability.fleet
        room_kw = inverter_room_kw(fleet.sites, now.flows.pv_kw)
        too_little = fleet.by_site @ left.range.low_kw > np.minimum(room_kw, 0) - _PROBE_KW
        claimed = (left.range.low_kw > now.own.low_kw + NEGLIGIBLE_KW) & too_little[fleet.batteries.site]
        if left.headroom is not None:
            claimed = claimed | (left.headroom.up_kw > 0)
        near = room_kw < WATCH_KW
        has_room = fleet.by_site @ now.own.low_kw < -NEGLIGIBLE_KW
        return cls(now, left, near & has_room & worth_storing & now.commanded & (fleet.by_site @ claimed == 0))

    def stored(self, setting: Setting) -> Setting:
        """Lowers base power until the inverter can pass all of the PV."""
        fleet, flows = self.now.capability.fleet, self.now.flows
        most_kw = np.where(self.storing, inverter_room_kw(fleet.sites, flows.pv_kw) - flows.clipped_kw, np.inf)
        return relieved(setting, [Limit(Rule.INVERTER, UP, fleet.batteries.site, most_kw)], [self.left])

    def bounding_export(self, bands: Bands) -> Bands:
        """Gives each site the export at which it cuts PV as its limit. Its own law then stores what lies beyond."""
        sites, flows = self.now.capability.fleet.sites, self.now.flows
        most_kw = most_export_kw(sites, flows.net_load_kw + flows.pv_kw, flows.pv_kw)
        limit_kw = np.where(self.storing, np.minimum(most_kw, bands.export_limit_kw), bands.export_limit_kw)
        probed_kw = np.maximum(flows.clipped_kw * self.storing, flows.held_back_kw)
        return replace(bands, export_limit_kw=np.maximum(limit_kw - probed_kw, 0))
