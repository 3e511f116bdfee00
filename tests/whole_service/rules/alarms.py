"""Checks that each fault raises its alarm, and that no alarm is raised without a cause."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tests.whole_service.record import AMISS, DELAYED, DISOBEYING, MISHAPS, UNHEARD
from tests.whole_service.rules.homes import limits_of
from tests.whole_service.rules.links import number
from tests.whole_service.rules.markets import MARKETS, backing_s
from tests.whole_service.rules.reasons import NEAR_SOC
from tests.whole_service.rules.trial import Trial, ever
from vpp_drivers.obedience import DISTRUSTED_FOR_S


@dataclass(frozen=True)
class Fault:
    """Once it has shown for `within_s` and two control steps, one of its alarms must have been raised."""

    name: str
    alarms: tuple
    within_s: float
    shows: Callable  # given a site or, for a fault of the whole service, a moment


def _is_absurd(site):
    """A figure that is sent in watts, or in per cent, is far beyond what the site could do."""
    true = {"soc": site.batteries[0].soc, "grid_kw": site.grid_kw, "battery_kw": site.batteries[0].power_kw}
    true["base_kw"] = 0 if site.band_kw("reserve") or site.band_kw("regulation") else true["battery_kw"]
    absurd = any(factor >= 100 and abs(true.get(key, 0)) > 0.2 + (key == "grid_kw") for key, factor in site.lie.items())
    return absurd and not site.state & UNHEARD


def _is_far_off_its_band(site):
    if site.told is None or not site.state & DISOBEYING or site.state & (AMISS - DISOBEYING) or "frozen" in site.state:
        return False
    return any(
        0.35 < battery.soc < 0.85
        and not told.min_kw - told.regulation_kw - 2
        < battery.power_kw
        < told.max_kw + told.regulation_kw + told.reserve_kw + 2
        for battery, told in zip(site.batteries, site.told.batteries, strict=True)
    )


def _lacks_its_command(site):
    """A site that holds none may never have reported a number, and then only the broker can tell."""
    held, sent = number(site.command), number(site.told)
    heard = not site.state & (UNHEARD | DELAYED | {"misreport"})
    return heard and bool(site.state & {"command missing", "ignore-writes"}) and held not in (None, sent)


OF_A_SITE = (
    Fault("a silence", ("silent_site", "device_error"), 65, lambda site: site.state & UNHEARD),
    Fault("an absurd reading", ("bad_messages",), 5, _is_absurd),
    Fault("a command that does not arrive", ("unconfirmed_command",), 14, _lacks_its_command),
    Fault("disobedience", ("disobedient_device", "device_error"), 90, _is_far_off_its_band),
)
OF_THE_SERVICE = (
    Fault("a stopped broker", ("broker_error",), 5, lambda now: "broker down" in now.state and now.offers),
    Fault("a lost signal", ("stale_signal",), 12, lambda now: "no signal" in now.state and now.award_kw("regulation")),
    Fault("a late price", ("stale_feed",), 12, lambda now: "late price" in now.state),
    Fault("a dead weather feed", ("stale_weather",), 12, lambda now: "no weather yet" in now.state),
)

TAKES_A_DAY = 3
WITHHELD = {"available_kw", "opt-out", "override", "raised floor", "tight limit"}

# What may explain each alarm. One that is not listed has no excuse: every drawn home can be planned, by either solver.
CAUSES = {
    "silent_site": AMISS,
    "device_error": AMISS | {"flash spent"},
    "disobedient_device": AMISS,
    "bad_messages": {"misreport"},
    "broker_error": {"broker down", "command missing", "catching up", "offers amiss"},
    "unconfirmed_command": UNHEARD | MISHAPS | {"ignore-writes"},
    "stale_signal": {"no signal", "broker down"},
    "stale_feed": {"late price"},
    "stale_weather": {"weather down"},
    "refused_reload": {"broken reload"},
    "missed_award": AMISS | WITHHELD | {"released", "down", "long call", "driven to an end"},
    "overload": AMISS | {"tight limit", "passed before control"},
    "shortfall": AMISS | WITHHELD,
}


def each_fault_raises_its_alarm(record):
    for fault in (*OF_A_SITE, *OF_THE_SERVICE):
        for window in record.windows(fault.within_s + 2 * record.period_s):
            if ever(window, {"down", "restart"}):
                continue
            for name in window[-1].sites if fault in OF_A_SITE else [None]:
                if all(fault.shows(moment.sites[name] if name else moment) for moment in reversed(window)):
                    held = any(_is_raised(moment, fault, name) for moment in window)
                    yield Trial(window[-1], held, f"{fault.name} raises no {fault.alarms[0]}")
    for window in record.windows(record.period_s):
        if "broken reload" in window[0].state and not ever(window, {"down", "restart", "reload"}):
            yield Trial(window[-1], "refused_reload" in window[-1].alarms, "a broken reload raises no refused_reload")


def _is_raised(moment, fault, site):
    return any(kind in moment.alarms and (site is None or site in moment.alarms[kind]) for kind in fault.alarms)


def a_healthy_fleet_raises_no_alarm(record):
    """An alarm may outlast its cause by as long as a site stays distrusted, or until an award that it spoilt ends."""
    last_seen_s, flash_spent_s = {}, _flash_spent_s(record)
    for moment in record.moments:
        hardships = _strains(record, moment) | _long_call(record, moment) | _driven_to_an_end(record, moment)
        hardships |= _passed_before_control(record, moment)
        hardships |= {"flash spent"} if moment.offset_s >= flash_spent_s else set()
        last_seen_s |= dict.fromkeys(moment.circumstances | hardships, moment.offset_s)
        lately = {cause for cause, then_s in last_seen_s.items() if moment.offset_s - then_s <= DISTRUSTED_FOR_S + 60}
        if "down" not in moment.state:
            unexplained = [kind for kind in moment.alarms if lately.isdisjoint(CAUSES.get(kind, ()))]
            yield Trial(moment, not unexplained, f"{', '.join(unexplained)} is raised with no cause")


def _flash_spent_s(record):
    """The manual promises three takes a day of a device that wears its flash. Returns when one has had them."""
    spent_s = [math.inf]
    for site in record.settings.direct_sites:
        if any(battery.profile.persistent for battery in site.batteries):
            taken = [(each, each.sites[site.id].commanded and "down" not in each.state) for each in record.moments]
            handed_back_s = [moment.offset_s for (_, before), (moment, now) in pairwise(taken) if before and not now]
            spent_s += handed_back_s[TAKES_A_DAY - 1 :]
    return min(spent_s)


def _passed_before_control(record, moment):
    """Batteries that run by themselves may really pass a shared limit before their first commands reach them."""
    passed = moment.offset_s == 0 and any(
        limit.name.startswith("the feeder") and limit.excess_kw(moment) > 0
        for limit in limits_of(record.settings.portfolio)
    )
    return {"passed before control"} if passed else set()


def _long_call(record, moment):
    """A call may empty a battery once it has lasted about as long as the bands had to be backed."""
    lasted = moment.call and all(each.call for each in record.lately(moment, backing_s(record) - 30))
    return {"long call"} if lasted else set()


def _driven_to_an_end(record, moment):
    """A signal that stays at one end for a minute may fill or empty a battery so far that its power tapers."""
    if abs(moment.signal) != 1 or any(each.signal != moment.signal for each in record.lately(moment, 60)):
        return set()
    batteries = [battery for site in moment.sites.values() if site.band_kw("regulation") for battery in site.batteries]
    left = (
        battery.soc - battery.floor if moment.signal > 0 else battery.ceiling - battery.soc for battery in batteries
    )
    return {"driven to an end"} if any(soc < NEAR_SOC for soc in left) else set()


def _strains(record, moment):
    """A limit is tight if the homes' own flow, with flexible loads and fixed offers in full, would pass it.

    An event always is. So are an inverter's rating and an owner's permissions, since what they leave for an offer
    changes with the load.
    """
    portfolio, offers = record.settings.portfolio, moment.offers.values()
    awards_kw = sum(max((o.offer_kw for o in offers if o.market == name), default=0) for name in MARKETS)
    fleet = portfolio.fleet
    if offers and any(site.allowed_kw != (-math.inf, math.inf) for site in moment.sites.values()):
        return {"tight limit"}
    net_load_kw = [moment.sites[name].net_load_kw for name in fleet.sites.id]
    flexible_kw = np.bincount(fleet.loads.site, fleet.loads.max_kw, len(fleet.sites))
    for limits, flows_kw, loads_kw in (
        (fleet.sites, net_load_kw, flexible_kw),
        (fleet.feeders, fleet.by_feeder @ net_load_kw, fleet.by_feeder @ flexible_kw),
    ):
        imports_kw = limits.import_limit_kw - loads_kw
        for flow_kw, import_kw, export_kw in zip(flows_kw, imports_kw, limits.export_limit_kw, strict=True):
            if portfolio.events or flow_kw + awards_kw > import_kw or awards_kw - flow_kw > export_kw:
                return {"tight limit"}
    return set()
