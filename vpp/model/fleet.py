"""A fleet as frozen columns, one row a battery, a site or a feeder. An absent limit is infinite."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vpp.model.aging import Aging
from vpp.model.columns import fill_defaults, unless_given
from vpp.model.life import Life
from vpp.model.loads import NO_LOADS, Loads

NO_FEEDER = -1
MARKETS = ("regulation", "reserve", "energy", "balancing")
EVERY_MARKET = (1 << len(MARKETS)) - 1


def market_bit(market: str) -> int:
    return 1 << MARKETS.index(market)


@dataclass(frozen=True)
class Batteries:
    """Rows are in the order of their sites."""

    site: np.ndarray
    capacity_kwh: np.ndarray
    max_charge_kw: np.ndarray
    max_discharge_kw: np.ndarray
    charge_efficiency: np.ndarray
    discharge_efficiency: np.ndarray
    min_soc: np.ndarray
    max_soc: np.ndarray
    aging: Aging
    calendar_cost_per_year: np.ndarray
    life: Life = field(default_factory=Life)
    standby_kw: np.ndarray = unless_given(0.0)  # drawn from the house at all times
    running_loss_kw: np.ndarray = unless_given(0.0)  # drawn from the cells whenever the power is not zero
    taper_soc: np.ndarray = unless_given([])  # [battery, step], rising; 1 for a step that a battery lacks
    taper_kw: np.ndarray = unless_given([])  # [battery, step]: the most that it takes above that SOC

    def __post_init__(self) -> None:
        fill_defaults(self)

    def __len__(self) -> int:
        return len(self.site)

    def __getitem__(self, rows: np.ndarray) -> "Batteries":
        return Batteries(*(getattr(self, column.name)[rows] for column in fields(self)))

    @cached_property
    def rated_kw(self) -> np.ndarray:
        """The larger of each battery's two ratings."""
        return np.maximum(self.max_charge_kw, self.max_discharge_kw)

    @cached_property
    def number(self) -> np.ndarray:
        """0, 1, ... within each site."""
        return np.arange(len(self)) - np.searchsorted(self.site, self.site)

    @property
    def floor_kwh(self) -> np.ndarray:
        return self.min_soc * self.capacity_kwh

    @property
    def ceiling_kwh(self) -> np.ndarray:
        return self.max_soc * self.capacity_kwh

    @property
    def usable_kwh(self) -> np.ndarray:
        return self.ceiling_kwh - self.floor_kwh

    @cached_property
    def untapered_soc(self) -> np.ndarray:
        """The state of charge up to which each battery takes its full power."""
        binds = self.taper_kw < self.max_charge_kw[:, None]
        return np.minimum(np.min(self.taper_soc, axis=1, where=binds, initial=1), self.max_soc)

    @property
    def untapered_kwh(self) -> np.ndarray:
        return self.untapered_soc * self.capacity_kwh

    @property
    def tapers(self) -> np.ndarray:
        """Each battery whose power falls before it reaches its ceiling."""
        return self.untapered_soc < self.max_soc

    @cached_property
    def lose_when_running(self) -> bool:
        """Some of them have a running loss."""
        return bool(self.running_loss_kw.any())


@dataclass(frozen=True)
class Sites:
    id: np.ndarray
    tariff: np.ndarray
    feeder: np.ndarray
    import_limit_kw: np.ndarray
    export_limit_kw: np.ndarray
    inverter_limit_kw: np.ndarray
    pv_curtailable: np.ndarray
    in_service: np.ndarray
    may_charge_from_grid: np.ndarray
    may_export_from_battery: np.ndarray
    enrolment: np.ndarray  # one bit for each of MARKETS
    curtails_at_export_limit: np.ndarray = unless_given(False)  # its inverter does, with no command
    inverter_input_limit_kw: np.ndarray = unless_given(np.inf)
    inverter_pv_share: np.ndarray = unless_given(1.0)  # of its PV, that goes through the batteries' inverter
    export_only_solar: np.ndarray = unless_given(False)  # on each day it exports no more than its PV has made

    def __post_init__(self) -> None:
        fill_defaults(self)

    def __len__(self) -> int:
        return len(self.id)

    def __getitem__(self, rows: np.ndarray) -> "Sites":
        return Sites(*(getattr(self, column.name)[rows] for column in fields(self)))

    @cached_property
    def limited(self) -> np.ndarray:
        """Each site that has a limit of its own, or lacks a permission."""
        return (np.minimum(self.import_limit_kw, self.export_limit_kw) < np.inf) | self.has_home_terms

    @cached_property
    def has_home_terms(self) -> np.ndarray:
        """Each site whose inverter or permissions bind its batteries, whatever the grid allows."""
        barred = ~self.may_charge_from_grid | ~self.may_export_from_battery | self.export_only_solar
        return self.cuts_pv | self.has_inverter_limit | barred

    @cached_property
    def has_inverter_limit(self) -> np.ndarray:
        """Each site where what the batteries can give or take depends on the PV."""
        return np.isfinite(self.inverter_limit_kw) | np.isfinite(self.inverter_input_limit_kw)

    @cached_property
    def cuts_pv(self) -> np.ndarray:
        """Each site whose inverter may cut PV with no command."""
        return np.isfinite(self.inverter_limit_kw) | self.curtails_at_export_limit

    def enrolled_in(self, market: str) -> np.ndarray:
        return self.enrolment & market_bit(market) > 0

    def without(self, barred: np.ndarray | int) -> "Sites":
        """`barred` has a bit for each market that a site is taken out of."""
        return replace(self, enrolment=self.enrolment & ~barred)


@dataclass(frozen=True)
class Feeders:
    id: np.ndarray
    import_limit_kw: np.ndarray
    export_limit_kw: np.ndarray

    def __len__(self) -> int:
        return len(self.id)


@dataclass(frozen=True)
class Fleet:
    """Ids name a site from one version to the next. Rows are dense, and hold for one version only."""

    batteries: Batteries
    sites: Sites
    feeders: Feeders
    loads: Loads = NO_LOADS
    version: int = 0  # a running service counts the configurations that it has taken

    @cached_property
    def by_site(self) -> sparse.csr_array:
        """`by_site @ values` sums values of batteries over each site."""
        return membership(self.batteries.site, len(self.sites))

    @cached_property
    def by_feeder(self) -> sparse.csr_array:
        """`by_feeder @ values` sums values of sites over each feeder."""
        return membership(self.sites.feeder, len(self.feeders))

    @cached_property
    def feeder_or_none(self) -> np.ndarray:
        """[site]: its feeder's row. The sites that have no feeder share one more row, after the last."""
        return np.where(self.sites.feeder == NO_FEEDER, len(self.feeders), self.sites.feeder)

    @cached_property
    def by_feeder_or_none(self) -> sparse.csr_array:
        """It is `by_feeder` with a last row for the sites that have no feeder."""
        return membership(self.feeder_or_none, len(self.feeders) + 1)

    @cached_property
    def row_of(self) -> dict[str, int]:
        """Each site's row, by its id."""
        return {site: row for row, site in enumerate(self.sites.id)}

    @cached_property
    def battery_keys(self) -> list[str]:
        """Each battery's site and number, as in `home/0`. An id holds no slash."""
        site_ids = self.sites.id[self.batteries.site]
        return [f"{site}/{number}" for site, number in zip(site_ids, self.batteries.number, strict=True)]

    @cached_property
    def load_row_of(self) -> dict[tuple[str, str], int]:
        """Each load's row, by its site's id and its own."""
        return {key: row for row, key in enumerate(zip(self.sites.id[self.loads.site], self.loads.id, strict=True))}

    @cached_property
    def standby_kw(self) -> np.ndarray:
        """[site]: what its batteries draw at all times. A site's load always holds it, as its meter does."""
        return self.by_site @ self.batteries.standby_kw

    @cached_property
    def largest_flow_kw(self) -> np.ndarray:
        """[site]: far beyond any true flow, and below most that are in watts by mistake."""
        return np.maximum(100 * (self.by_site @ self.batteries.rated_kw) + 100, self.usual_flow_kw)

    @cached_property
    def usual_flow_kw(self) -> np.ndarray:
        """[site]: more than a home's connection carries, or than a site with these limits is likely to."""
        limits_kw = np.array([self.sites.import_limit_kw, self.sites.export_limit_kw])
        by_limits_kw = 2 * np.max(limits_kw, axis=0, where=np.isfinite(limits_kw), initial=0)
        return np.maximum(5 * (self.by_site @ self.batteries.rated_kw) + 50, by_limits_kw)

    @cached_property
    def _first_battery(self) -> list[int]:
        return np.searchsorted(self.batteries.site, np.arange(len(self.sites) + 1)).tolist()

    def work_out_all(self) -> None:
        """Fills every cache now, so that a thread can spare the control loop that work."""
        for name, member in vars(Fleet).items():
            if isinstance(member, cached_property):
                getattr(self, name)

    def sum_of_loads(self, values: np.ndarray) -> np.ndarray:
        """[site]: sums values of flexible loads over each site."""
        return np.bincount(self.loads.site, values, len(self.sites))

    def batteries_of(self, site: int) -> slice:
        return slice(self._first_battery[site], self._first_battery[site + 1])

    def limits_kw(self, net_load_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's import and export limits at this load, which is [site] or [site, slot].

        A battery that may not charge from the grid, or export to it, may not add to the flow in that direction.
        """
        sites, net_kw = self.sites, net_load_kw.T
        import_kw, export_kw = (
            np.broadcast_to(limit_kw, net_kw.shape)
            if free.all()
            else np.where(free, limit_kw, np.clip(own_kw, 0, limit_kw))
            for limit_kw, free, own_kw in (
                (sites.import_limit_kw, sites.may_charge_from_grid, net_kw),
                (sites.export_limit_kw, sites.may_export_from_battery, -net_kw),
            )
        )
        return import_kw.T, export_kw.T

    def battery_rows(self, sites: np.ndarray) -> np.ndarray:
        """The rows of these sites' batteries, site by site."""
        first, end = np.searchsorted(self.batteries.site, sites), np.searchsorted(self.batteries.site, sites + 1)
        counts = end - first
        return np.repeat(end - np.cumsum(counts), counts) + np.arange(counts.sum())

    def of_sites(self, sites: np.ndarray) -> "Fleet":
        """A fleet of these sites alone, which must be in rising order. It keeps all the feeders."""
        batteries = self.batteries[self.battery_rows(sites)]
        return Fleet(replace(batteries, site=np.searchsorted(sites, batteries.site)), self.sites[sites], self.feeders)

    def serving(self, in_service: np.ndarray) -> "Fleet":
        """The same rows, with nothing to dispatch at the other sites.

        Their load still counts on their feeders, and their inverters still cut what they cut by themselves.
        """
        batteries, sites = self.batteries, self.sites
        return replace(
            self,
            batteries=replace(
                batteries,
                max_charge_kw=batteries.max_charge_kw * in_service[batteries.site],
                max_discharge_kw=batteries.max_discharge_kw * in_service[batteries.site],
            ),
            sites=replace(
                sites,
                import_limit_kw=np.where(in_service, sites.import_limit_kw, np.inf),
                export_limit_kw=np.where(in_service | sites.curtails_at_export_limit, sites.export_limit_kw, np.inf),
                export_only_solar=sites.export_only_solar & in_service,
                pv_curtailable=sites.pv_curtailable & in_service,
                in_service=in_service,
            ),
        )


def membership(group: np.ndarray, groups: int) -> sparse.csr_array:
    """Times it, values are summed over each group."""
    members = np.flatnonzero(group >= 0)
    return sparse.csr_array((np.ones(len(members)), (group[members], members)), shape=(groups, len(group)))
