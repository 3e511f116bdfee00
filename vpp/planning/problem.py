"""What a solver is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from vpp.model.allowances import Allowances
from vpp.model.battery import deliverable_kwh, drawn_kwh
from vpp.model.events import Event
from vpp.model.fleet import Fleet
from vpp.model.inverter import cut_kw
from vpp.model.loads import Needs
from vpp.model.products import Product
from vpp.model.rates import Rates
from vpp.planning.baseline import own_use_kw, self_consumption_kw
from vpp.planning.keeping import Keeping
from vpp.planning.peak import PeakCharge
from vpp.planning.underway import Underway
from vpp.series.slots import Slots

Status = Literal["optimal", "feasible", "time_limit"]
SolverName = Literal["auto", "milp", "sweep"]
Objective = Literal["after-payments", "joint"]
Progress = Callable[[str, float], None]  # told what is being done, and the share of it that is
COMPILING = "Loading the kernel (compiling it takes half a minute, once)"
ESTIMATING = "Estimating the gap"
_EMPTY_KWH = 1e-6


@dataclass(frozen=True)
class SolarCredit:
    """What a site that may export only solar energy starts with. It starts each later day with nothing."""

    day: np.ndarray  # [slot]: the number of its local day
    unsold_kwh: np.ndarray  # [site]: PV made less energy exported, on the first day

    @property
    def opening_kwh(self) -> np.ndarray:
        """[site, slot]: the credit with which the slot's day is first seen."""
        return np.outer(self.unsold_kwh, self.day == self.day[0])


@dataclass(frozen=True)
class Uncertainty:
    spread_kw: np.ndarray  # [site, slot, quantile]: the quantiles of load less PV, from its forecast
    confidence: float  # with which an offer is to be deliverable


@dataclass(frozen=True)
class Problem:
    slots: Slots
    fleet: Fleet
    soc: np.ndarray  # [battery], at the start
    load_kw: np.ndarray  # [site, slot]
    pv_kw: np.ndarray  # [site, slot]
    tariff_import_price: np.ndarray  # [tariff, slot], per kWh
    tariff_export_price: np.ndarray  # [tariff, slot], per kWh
    terminal_value_per_kwh: np.ndarray  # [battery]
    products: tuple[Product, ...] = ()
    energy_price: np.ndarray | None = None  # [slot], wholesale, per kWh
    peak: PeakCharge | None = None
    events: tuple[Event, ...] = ()
    uncertainty: Uncertainty | None = None  # the solvers do not see it
    needs: Needs | None = None  # of flexible loads, which are not yet in `load_kw`
    shifted_kw: np.ndarray | None = None  # [site, slot]: what `load_kw` holds beyond the loads' running by themselves
    lead_kwh: np.ndarray | None = None  # [battery]: how much more it would hold outside the programme
    supplied: np.ndarray | None = None  # [site]: the aggregator is its supplier
    rates: Rates | None = None  # whose payments the plan is to count
    keeping: tuple[Keeping, ...] = ()
    bid_kwh: np.ndarray | None = None  # [battery]: what the bids that are fixed may still take
    nominated_kw: np.ndarray | None = None  # [slot]: what the fleet is to trade; NaN where that is still a choice
    power_premium: np.ndarray | float = 0.0  # [slot]: what the solvers add to the price of traded power
    allowances: tuple[Allowances, ...] = ()  # for each direction in which some site has one
    solar: SolarCredit | None = None  # if some site may export only solar energy
    unbacked_kw: np.ndarray | None = None  # [site, slot]: the part of `load_kw` that may not use a battery
    idle_unbacked_kw: np.ndarray | None = None  # [site, slot]: the same, were those loads to run by themselves
    last_kw: np.ndarray | None = None  # [battery]: its power just before the plan, whose direction a tie keeps
    held: np.ndarray | None = None  # [site, slot]: its batteries are to rest, since `load_kw` holds their fixed power
    underway: Underway | None = None  # if the first slot has begun

    @property
    def left_share(self) -> np.ndarray:
        """[slot]: the part of it that is still to come."""
        share = np.ones(len(self.slots))
        if self.underway is not None:
            share[0] = self.underway.left_share
        return share

    @property
    def surge_kw(self) -> np.ndarray | float:
        """[site, slot]: what a limit bears beyond `load_kw`. It is zero except while flexible loads are scheduled."""
        if self.underway is None:
            return 0.0
        return np.outer(self.underway.surge_kw, np.arange(len(self.slots)) == 0)

    @property
    def coupled(self) -> bool:
        """Something ties sites to one another."""
        return bool(self.products or self.events or len(self.fleet.feeders) or self.nominated_kw is not None)

    @property
    def separable(self) -> bool:
        """Each battery can be planned alone, in one go."""
        return not self.coupled and self.peak is None and len(self.fleet.batteries) == len(self.fleet.sites)

    @property
    def trading(self) -> np.ndarray:
        """[site]: what it gives beyond its baseline is sold wholesale."""
        sites = self.fleet.sites
        return sites.enrolled_in("energy") & sites.in_service & (self.energy_price is not None)

    @property
    def power_price(self) -> np.ndarray:
        """[battery, slot]: what the wholesale market pays for a kWh discharged."""
        return np.outer(self.trading[self.fleet.batteries.site], self.traded_price)

    @property
    def traded_price(self) -> np.ndarray:
        """[slot]"""
        return np.zeros(len(self.slots)) if self.energy_price is None else self.energy_price + self.power_premium

    @cached_property
    def usage_price(self) -> np.ndarray | None:
        """[site, slot]: the payment for each kWh that it discharges beyond `free_kw`, or None if there is none."""
        if self.rates is None or not (self.rates.usage_per_kwh or (self.rates.usage_share and self.trading.any())):
            return None
        wholesale = np.zeros(len(self.slots)) if self.energy_price is None else self.energy_price
        return self.rates.usage_price(np.outer(self.trading, wholesale))

    @property
    def free_kw(self) -> np.ndarray:
        """[site, slot]: what it would discharge outside the programme."""
        return np.maximum(self.fleet.by_site @ self.baseline_kw, 0)

    @cached_property
    def covers_freely(self) -> np.ndarray:
        """[site, slot]: outside the programme it would cover its load, so doing that is no usage."""
        batteries, by_site = self.fleet.batteries, self.fleet.by_site
        left_kwh = self.outside_kwh[:, None] - np.cumsum(
            drawn_kwh(batteries, self.baseline_kw, self.slots.step_h), axis=1
        )
        return by_site @ deliverable_kwh(batteries, left_kwh) > _EMPTY_KWH

    @property
    def availability_price(self) -> float:
        """The payment for each kWh above a floor, for an hour."""
        return 0.0 if self.rates is None else self.rates.availability_per_kwh_h

    @property
    def untraded_kw(self) -> np.ndarray:
        """[site, slot]: the batteries' power at which it trades nothing. A supplier trades flexible loads too."""
        own_kw = self.fleet.by_site @ self.baseline_kw
        if self.supplied is not None and self.shifted_kw is not None:
            own_kw = own_kw + self.shifted_kw
        return own_kw * self.trading[:, None]

    @property
    def import_price(self) -> np.ndarray:
        """[site, slot]"""
        return self.tariff_import_price[self.fleet.sites.tariff]

    @property
    def export_price(self) -> np.ndarray:
        """[site, slot]"""
        return self.tariff_export_price[self.fleet.sites.tariff]

    @property
    def net_load_kw(self) -> np.ndarray:
        return self.load_kw - self.pv_kw

    @property
    def idle_kw(self) -> np.ndarray:
        """[site, slot]: load less PV, with the flexible loads running by themselves and no PV cut."""
        return self.net_load_kw if self.shifted_kw is None else self.net_load_kw - self.shifted_kw

    @property
    def resting_kw(self) -> np.ndarray:
        """[site, slot]: the draw with the batteries at rest, where only the inverters themselves cut PV."""
        return self.after_cuts_kw(self.net_load_kw)

    @property
    def event_baseline_kw(self) -> np.ndarray:
        """[site, slot]: the same with the flexible loads running by themselves, from which an event counts."""
        return self.after_cuts_kw(self.idle_kw)

    @property
    def no_battery_kw(self) -> np.ndarray:
        """[site, slot]: the draw of the same homes with no batteries, on which the idle cost is billed."""
        return self.after_cuts_kw(self.idle_kw - self.fleet.standby_kw[:, None], commanded=True)

    def after_cuts_kw(self, net_kw: np.ndarray, commanded: bool = False) -> np.ndarray:
        """[site, slot]: this load less PV, with what the inverters would cut of it. See `model.inverter.cut_kw`."""
        sites = self.fleet.sites
        if not (sites.cuts_pv.any() or (commanded and sites.pv_curtailable.any())):
            return net_kw
        return net_kw + cut_kw(sites, net_kw + self.pv_kw, self.pv_kw, commanded=commanded)

    def bills(self, grid_kw: np.ndarray, import_kw: np.ndarray | None = None) -> np.ndarray:
        """[site, slot]: what the tariffs charge for energy. `import_kw` is for one that bills every flow."""
        import_kw = np.maximum(grid_kw, 0) if import_kw is None else import_kw
        imported_kwh, exported_kwh = self.slots.step_h * import_kw, self.slots.step_h * (import_kw - grid_kw)
        bills = self.import_price * imported_kwh - self.export_price * exported_kwh
        for allowances in self.allowances:
            bills -= allowances.saving(imported_kwh if allowances.sign > 0 else exported_kwh)
        return bills

    @cached_property
    def baseline_kw(self) -> np.ndarray:
        """[battery, slot]: what it would do outside the programme, storing its site's surplus and covering its load."""
        unbacked_kw = 0.0 if self.idle_unbacked_kw is None else self.idle_unbacked_kw
        wanted_kw = own_use_kw(self.fleet.sites, self.idle_kw, self.pv_kw, unbacked_kw)
        return self_consumption_kw(self.fleet.batteries, self.outside_kwh, wanted_kw, self.slots.step_h)

    @property
    def outside_grid_kw(self) -> np.ndarray:
        """[site, slot]: the draw outside the programme, where PV is cut only at the site's limits."""
        battery_kw, load_kw = self.fleet.by_site @ self.baseline_kw, self.idle_kw + self.pv_kw
        return self.idle_kw - battery_kw + cut_kw(self.fleet.sites, load_kw, self.pv_kw, battery_kw, commanded=True)

    def billed_kw(self, grid_kw: np.ndarray) -> np.ndarray:
        """[site, slot]: the flow that the household pays for. Where it is supplied, that is the one outside."""
        return grid_kw if self.supplied is None else np.where(self.supplied[:, None], self.outside_grid_kw, grid_kw)

    @property
    def outside_kwh(self) -> np.ndarray:
        return self.energy_kwh if self.lead_kwh is None else self.energy_kwh + self.lead_kwh

    @property
    def curtailable_kw(self) -> np.ndarray:
        return np.maximum(self.pv_kw, 0) * self.fleet.sites.pv_curtailable[:, None]

    @property
    def energy_kwh(self) -> np.ndarray:
        return self.soc * self.fleet.batteries.capacity_kwh

    def of_sites(self, sites: np.ndarray) -> "Problem":
        """The same problem for these sites alone, which must be in rising order."""
        rows = self.fleet.battery_rows(sites)
        return replace(
            self,
            fleet=self.fleet.of_sites(sites),
            soc=self.soc[rows],
            load_kw=self.load_kw[sites],
            pv_kw=self.pv_kw[sites],
            terminal_value_per_kwh=self.terminal_value_per_kwh[rows],
            peak=self.peak and self.peak[sites],
            products=tuple(replace(p, wear_per_kw_h=p.wear_per_kw_h[rows]) for p in self.products),
            shifted_kw=_rows(self.shifted_kw, sites),
            lead_kwh=_rows(self.lead_kwh, rows),
            supplied=_rows(self.supplied, sites),
            bid_kwh=_rows(self.bid_kwh, rows),
            keeping=tuple(each[rows] for each in self.keeping),
            allowances=tuple(each[sites] for each in self.allowances),
            solar=self.solar and replace(self.solar, unsold_kwh=self.solar.unsold_kwh[sites]),
            unbacked_kw=_rows(self.unbacked_kw, sites),
            idle_unbacked_kw=_rows(self.idle_unbacked_kw, sites),
            last_kw=_rows(self.last_kw, rows),
            held=_rows(self.held, sites),
            underway=self.underway and self.underway[sites],
        )

    @property
    def tariff_in_use(self) -> np.ndarray:
        """[tariff]: a site that is in service has it."""
        sites = self.fleet.sites
        return np.bincount(sites.tariff[sites.in_service], minlength=len(self.tariff_import_price)) > 0

    @cached_property
    def price_scale(self) -> float:
        """The largest price in play. Tolerances and penalties are shares of it, so they suit any currency."""
        fleet = self.fleet
        tariffs, rows = self.tariff_in_use, fleet.sites.in_service[fleet.batteries.site]
        prices = [
            self.tariff_import_price[tariffs],
            self.tariff_export_price[tariffs],
            self.terminal_value_per_kwh[rows],
        ]
        prices += [fleet.batteries.aging.cost_per_kwh[rows], *(product.pay_per_kw_h for product in self.products)]
        prices += [] if self.needs is None else [np.nan_to_num(self.needs.shed_price, posinf=0)]
        prices += [] if self.energy_price is None else [self.energy_price]
        prices += [each.worth_per_kwh[rows] for each in self.keeping]
        prices += [each.gain_per_kwh for each in self.allowances]
        prices += [] if self.rates is None else [np.array(self.rates.usage_per_kwh)]
        return max(float(np.abs(price).max(initial=0)) for price in prices) or 1.0


def _rows(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Schedule:
    """The decisions. All else in a plan follows from them."""

    battery_kw: np.ndarray  # [battery, slot]
    curtailed_kw: np.ndarray  # [site, slot]
    band_kw: Mapping[str, np.ndarray]  # for each product, [battery, slot]
    offer_kw: Mapping[str, np.ndarray]  # for each product, [block]; of a commitment, the part that is backed

    def of_sites(self, sites: np.ndarray | slice, batteries: np.ndarray | slice) -> "Schedule":
        band_kw = {name: held_kw[batteries] for name, held_kw in self.band_kw.items()}
        return Schedule(self.battery_kw[batteries], self.curtailed_kw[sites], band_kw, self.offer_kw)


@dataclass(frozen=True)
class FleetPrices:
    """What a kW of each limit and each band was worth for an hour. The next plan starts from them."""

    start: float
    feeder: np.ndarray  # [feeder, import or export, slot]
    band: np.ndarray  # [product, slot]
    offer_kw: np.ndarray  # [product, slot], before the minimum offers were applied
    nomination: np.ndarray | None = None  # [slot]: what keeping it adds to the wholesale price


@dataclass(frozen=True)
class Solution:
    schedule: Schedule
    worth_per_kwh: np.ndarray  # [battery, slot]: the value of one more stored kWh at the slot's end
    solver: str
    status: Status
    gap_cost: float | None  # how much cheaper the best plan may be, where that is known
    gap_is_estimate: bool = False
    prices: FleetPrices | None = None
    band_price: Mapping[str, np.ndarray] = field(default_factory=dict)  # for each product, [slot]: its last kW's cost
    cell_kw: np.ndarray | None = None  # of the problem's needs
    nomination_price: np.ndarray | None = None  # [slot]: what keeping a nomination adds to the wholesale price
