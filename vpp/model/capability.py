"""Works out what each battery can do, now or later. The planner, the offers, control and the console all read it."""

from dataclasses import dataclass

import numpy as np

from vpp.model.battery import charge_limit_kw
from vpp.model.fleet import Fleet
from vpp.model.orders import Orders
from vpp.model.products import Rules
from vpp.model.rank import Rule
from vpp.model.readings import Readings
from vpp_drivers.obedience import TAPER_SOC

COMMANDABLE = 0  # in place of a rule that keeps a site from being commanded
_FOR_GOOD_S = 1e9
_NEAR_TAPER, _SOC_ERROR = 0.8, 0.02  # a figure well under the configured taper has another cause


@dataclass(frozen=True)
class Capability:
    """What each battery can do at one time."""

    fleet: Fleet
    barred_by: np.ndarray  # [site]: the `Rule` that keeps it from being commanded, or `COMMANDABLE`
    usable: np.ndarray  # [site]: a battery has power available; with none, a site is commanded only for its loads
    charge_kw: np.ndarray  # [battery]: the most that it can take; zero if it cannot be commanded
    discharge_kw: np.ndarray  # [battery]
    owners_min_soc: np.ndarray  # [battery]: the higher of the configured floor and the one set on the device
    raised_soc: np.ndarray  # [battery]: the floor that an operator has raised, or zero
    override_kw: np.ndarray  # [site]: the power that an operator has fixed, or NaN
    disobedient: np.ndarray  # [site]
    unconfirmed: np.ndarray  # [site]: it is heard, and its command is not known to have reached it
    dependable: np.ndarray  # [battery]: it is free, heard, reached and trusted, so a market may count on it
    follows_signals: np.ndarray  # [site]

    @property
    def commandable(self) -> np.ndarray:
        """[site]"""
        return self.barred_by == COMMANDABLE

    @property
    def dispatchable(self) -> np.ndarray:
        """[site]: its batteries can be commanded."""
        return self.commandable & self.usable

    @property
    def plannable(self) -> np.ndarray:
        """[site]: its batteries can be commanded, and no operator has fixed their power."""
        return self.dispatchable & np.isnan(self.override_kw)

    @property
    def needs_plan(self) -> np.ndarray:
        """[site]: it has batteries to plan, or flexible loads to schedule."""
        return self.plannable | (self.commandable & _has_loads(self.fleet))

    @property
    def min_soc(self) -> np.ndarray:
        """[battery]: the highest of its floors."""
        return np.maximum(self.owners_min_soc, self.raised_soc)

    def can_serve(self, rules: Rules) -> np.ndarray:
        """[battery]: it may hold a band of this product, or deliver this bid."""
        sites = self.fleet.sites.enrolled_in(rules.name)
        if rules.follows_signal:
            sites = sites & self.follows_signals
        return self.dependable & sites[self.fleet.batteries.site]


@dataclass(frozen=True)
class Evidence:
    """All that is known of what the fleet can do: its ratings, its readings, the orders, and who is not trusted."""

    fleet: Fleet
    readings: Readings
    orders: Orders
    quiet_after_s: float  # a site that has not been heard for this long backs nothing that is sold
    distrusted_until: np.ndarray  # [site], for straying from its commands
    benched_until: np.ndarray  # [battery], for not answering an activation
    unconfirmed: np.ndarray  # [site]: it has had its time to confirm its command, and has not

    def capability(self, time: float) -> Capability:
        """Returns what each battery can do at this time, which is that of the readings or later.

        Orders and distrust end at their times, and a taper once the battery could have left it. Silence, a power
        cut, a command that is not confirmed and any other derating are taken to last.
        """
        fleet, readings, orders = self.fleet, self.readings, self.orders.at(time)
        site = fleet.batteries.site
        opted_out, override_kw = _site_orders(fleet, orders)
        usable = usable_sites(fleet, readings)

        barred_by = np.full(len(fleet.sites), Rule.RELEASE if orders.mode == "released" else COMMANDABLE)
        barred_by[opted_out] = Rule.OPT_OUT
        barred_by[~readings.on_grid] = Rule.OFF_GRID
        barred_by[~readings.reporting | ~(usable | _has_loads(fleet))] = Rule.DEVICE
        commandable = barred_by == COMMANDABLE

        charge_kw, discharge_kw = self._power_kw(time - readings.time)
        disobedient = time < self.distrusted_until
        unconfirmed = self.unconfirmed & readings.reporting
        trusted = ~disobedient & ~unconfirmed & (readings.age_s <= self.quiet_after_s)
        dependable = commandable & usable & np.isnan(override_kw) & trusted
        return Capability(
            fleet=fleet,
            barred_by=barred_by,
            usable=usable,
            charge_kw=charge_kw * commandable[site],
            discharge_kw=discharge_kw * commandable[site],
            owners_min_soc=np.fmax(fleet.batteries.min_soc, readings.reserve_soc),
            raised_soc=_raised_soc(fleet, orders),
            override_kw=override_kw,
            disobedient=disobedient,
            unconfirmed=unconfirmed,
            dependable=dependable[site] & (time >= self.benched_until),
            follows_signals=readings.follows_signals,
        )

    def _power_kw(self, ahead_s: float) -> tuple[np.ndarray, np.ndarray]:
        """A low figure near the end of the window is put down to taper, which ends when the battery moves away.

        A taper cuts one direction only. So what is also cut in the other one, as by heat, is taken to last.
        """
        batteries, readings = self.fleet.batteries, self.readings
        charge_kw = np.fmin(batteries.max_charge_kw, readings.available_charge_kw)
        discharge_kw = np.fmin(batteries.max_discharge_kw, readings.available_discharge_kw)
        if ahead_s <= 0:
            return np.minimum(charge_kw, charge_limit_kw(batteries, readings.soc)), discharge_kw
        soc_per_kw = min(ahead_s, _FOR_GOOD_S) / 3600 / batteries.capacity_kwh
        by_own_taper = charge_kw >= _NEAR_TAPER * charge_limit_kw(batteries, readings.soc + _SOC_ERROR)
        taper_soc = np.minimum(batteries.max_soc - TAPER_SOC, np.where(by_own_taper, batteries.untapered_soc, 1))
        too_full = readings.soc - taper_soc
        too_empty = np.fmax(batteries.min_soc, readings.reserve_soc) + TAPER_SOC - readings.soc
        leaves_full = (too_full > 0) & (too_full < discharge_kw * soc_per_kw)
        leaves_empty = (too_empty > 0) & (too_empty < charge_kw * soc_per_kw)
        uncut = np.maximum(_share(charge_kw, batteries.max_charge_kw), _share(discharge_kw, batteries.max_discharge_kw))
        return (
            np.where(leaves_full, uncut * batteries.max_charge_kw, charge_kw),
            np.where(leaves_empty, uncut * batteries.max_discharge_kw, discharge_kw),
        )


def usable_sites(fleet: Fleet, readings: Readings) -> np.ndarray:
    """[site]: not all of its batteries report that they have no power available either way."""
    usable = (readings.available_charge_kw != 0) | (readings.available_discharge_kw != 0)
    return np.bincount(fleet.batteries.site, usable) > 0


def _has_loads(fleet: Fleet) -> np.ndarray:
    return np.bincount(fleet.loads.site, minlength=len(fleet.sites)) > 0


def _share(kw: np.ndarray, rated_kw: np.ndarray) -> np.ndarray:
    return np.divide(kw, rated_kw, out=np.zeros(len(kw)), where=rated_kw > 0)


def _site_orders(fleet: Fleet, orders: Orders) -> tuple[np.ndarray, np.ndarray]:
    """Returns which sites have opted out, and the power of each override."""
    opted_out, override_kw = np.zeros(len(fleet.sites), dtype=bool), np.full(len(fleet.sites), np.nan)
    for site, order in orders.by_site.items():
        if (row := fleet.row_of.get(site)) is None:
            continue
        if order.kind == "opt-out":
            opted_out[row] = True
        else:
            override_kw[row] = order.value
    return opted_out, override_kw


def _raised_soc(fleet: Fleet, orders: Orders) -> np.ndarray:
    floor_soc = np.zeros(len(fleet.sites))
    for order in orders.floors:
        rows = [fleet.row_of[site] for site in order.sites if site in fleet.row_of] if order.sites else slice(None)
        floor_soc[rows] = np.maximum(floor_soc[rows], order.value or 0)
    return np.minimum(floor_soc[fleet.batteries.site], fleet.batteries.max_soc)
