"""Puts into a sentence the rule that decided a site's power. Control found that rule, and nothing is guessed here."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from vpp.control.bands import prices_in
from vpp.control.curtailment import AT_LIMIT_KW
from vpp.model.inverter import intake_room_kw
from vpp.model.obligations import shares_of
from vpp.model.rank import Rule
from vpp.service.dispatcher import Dispatcher
from vpp.web import replies
from vpp.web.phrases import STILL_KW, local_time, move
from vpp_drivers.law import activated_kw

_CATCHING_UP_KW = 0.5
_OUT_OF_REACH = {
    "waiting": "It has not reported yet, so it runs by itself.",
    "silent": "It has fallen silent, so it is left to its own self-consumption.",
    "off-grid": "It is off grid, so it ignores commands and may use its backup reserve.",
    "unavailable": "Its inverter cannot be commanded at present, so it runs by itself.",
}


def why(service: Dispatcher, row: int, site: replies.SiteRow) -> str:
    if service.last.capability.unconfirmed[row] and (reason := service.parts.drivers.unconfirmed.get(site.id)):
        if not service.last.controlled.decision.commanded[row]:
            return f"It has been released, but may still be obeying its last command, because {reason}."
        return f"{_doing(site.battery_kw)}. It may not be doing as it was told, and backs no award, because {reason}."
    return _as_told(service, row, site)


def _as_told(service: Dispatcher, row: int, site: replies.SiteRow) -> str:
    order, doing = service.step.orders.by_site.get(site.id), _doing(site.battery_kw)
    until = "" if order is None else local_time(service, order.until or 0)
    dispatched = service.last.controlled.decision.commanded[row] and service.last.capability.usable[row]
    if not dispatched or service.settings.shadow:
        sentence = _OUT_OF_REACH.get(site.status) or f"{doing}{_left_alone(service, row)}."
        if order is None or service.last.capability.barred_by[row] == Rule.OPT_OUT:
            return sentence
        if order.value is None:
            return f"{sentence} It is also opted out until {until}."
        return f"{sentence} An order to {move(order.value)} until {until} waits for it."

    own, decision = service.step.fleet.batteries_of(row), service.last.controlled.decision
    services_kw = activated_kw(decision.bands.product_kw, shares_of(service.last.obligations))
    due_kw = (decision.base.power_kw + services_kw)[own].sum()
    if abs(due_kw - (site.battery_kw or 0)) > _CATCHING_UP_KW:
        doing += f", and is now to {move(due_kw)}"
    if order is not None and (decision.base.bound_by[own] == Rule.OVERRIDE).all():
        sentence = f"{doing}, because {order.who} told it to {move(order.value or 0)} until {until}."
    else:
        base = base_reasons(service, row)
        awards = " and ".join(_awards(service, row))
        sentence = f"{doing}: {awards}; apart from that {base}." if awards else f"{doing}: {base}."
        sentence += _of_hidden_floor(service, own)
        if order is not None and abs(due_kw - (order.value or 0)) < STILL_KW:
            sentence += f" That meets the order to {move(order.value or 0)} until {until}."
        elif order is not None:
            sentence += f" That outranks the order to {move(order.value or 0)} until {until}."
    if service.last.controlled.curtailing[row]:
        sentence += _of_cut_pv(service, row)
    if (reason := _why_left_out(service, row)) is not None:
        sentence += f" It is left out of the plan and the offers, because {reason}."
    if site.status == "disobedient":
        sentence += " It has lately not kept to its commands, so it is out of the offers."
    return sentence


def _of_cut_pv(service: Dispatcher, row: int) -> str:
    limit_kw = service.step.controller.outbox.pv_limit_kw[row]
    if service.step.fleet.sites.cuts_pv[row] and not service.last.readings.pv_kw[row] >= limit_kw - AT_LIMIT_KW:
        return " Its inverter is at a limit, and cuts any further PV by itself."
    return f" Its PV is held to {limit_kw:.1f} kW."


def _why_left_out(service: Dispatcher, row: int) -> str | None:
    plan = service.step.plan
    return None if plan is None else plan.left_out.get(service.step.fleet.sites.id[row])


def _of_hidden_floor(service: Dispatcher, own: slice) -> str:
    """Where a limit slows the charging up to a raised floor, the limit binds, but the floor is why it charges."""
    base, raised_soc = service.last.controlled.decision.base, service.last.capability.raised_soc[own]
    charging = (service.last.readings.soc[own] < raised_soc) & (base.power_kw[own] < -STILL_KW)
    if not (charging & (base.bound_by[own] != Rule.RAISED_FLOOR)).any():
        return ""
    return f" It charges up to the backup reserve of {raised_soc.max():.0%} that an operator has set."


def _doing(kw: float | None) -> str:
    if kw is None:
        return "It is running at an unknown power"
    if abs(kw) < STILL_KW:
        return "It is resting"
    return f"It is {'discharging' if kw > 0 else 'charging'} at {abs(kw):.1f} kW"


def base_reasons(service: Dispatcher, row: int, above: Rule | None = None) -> str:
    """Returns a clause on why a commanded site has its base power. It names each battery if they differ.

    With `above`, it leaves out the batteries that no higher rule binds.
    """
    own, words = service.step.fleet.batteries_of(row), _Words(service, row)
    rules = service.last.controlled.decision.base.bound_by
    reasons = [words.of(Rule(rules[battery]), battery) for battery in range(own.start, own.stop)]
    if len(set(reasons)) == 1:
        return f"it {reasons[0]}"
    numbered = zip(count(1), reasons, rules[own], strict=False)
    return "; ".join(f"battery {n} {reason}" for n, reason, rule in numbered if above is None or rule < above)


def _left_alone(service: Dispatcher, row: int) -> str:
    rule = service.last.capability.barred_by[row]
    if rule == Rule.OPT_OUT:
        order = service.step.orders.by_site[service.step.fleet.sites.id[row]]
        return f" by itself, because {order.who} opted it out until {local_time(service, order.until or 0)}"
    if service.settings.shadow:
        return " by itself, because the service is in shadow mode and commands nothing"
    if rule == Rule.RELEASE:
        return " by itself, because an operator has released the whole fleet"
    if service.step.controller.guidance.ran_out:
        return " by itself, because the last plan has run out"
    return ", and is about to get its first command"


def _awards(service: Dispatcher, row: int) -> Iterator[str]:
    """The signal's share is named, because it often outweighs the rest and turns the battery the other way."""
    own = service.step.fleet.batteries_of(row)
    for name, bands_kw in service.last.controlled.decision.bands.product_kw.items():
        award, band_kw = service.last.obligations[name], bands_kw[own].sum()
        if abs(asked_kw := award.share * band_kw) >= STILL_KW:
            asker = f"the {name} signal" if award.rules.follows_signal else f"a call of the {name}"
            yield f"{asker} asks it to {move(asked_kw)}"
        elif band_kw > STILL_KW:
            yield f"it holds {band_kw:.1f} kW {'for' if award.rules.follows_signal else 'in'} {name}"


class _Words:
    """Gives the words that follow "it" for each rule, at a site that is being commanded."""

    def __init__(self, service: Dispatcher, row: int) -> None:
        self._service = service
        self._row = row
        self._own = service.step.fleet.batteries_of(row)
        readings, base = service.last.readings, service.last.controlled.decision.base
        self._net_kw = readings.grid_kw[row] + readings.battery_kw[self._own].sum()
        self._grid_kw = self._net_kw - base.power_kw[self._own].sum()  # once it has reached its base power

    def of(self, rule: Rule, battery: int) -> str:
        capability, fleet = self._service.last.capability, self._service.step.fleet
        soc = self._service.last.readings.soc[battery]
        match rule:
            case Rule.BACKUP_FLOOR:
                return f"is down to its backup reserve of {capability.owners_min_soc[battery]:.0%}"
            case Rule.SOC_WINDOW:
                return "is full" if soc > fleet.batteries.max_soc[battery] / 2 else "is empty"
            case Rule.PERMISSION:
                return f"goes no further, because {self._forbidden()}"
            case Rule.INVERTER:
                return self._of_inverter(battery)
            case Rule.RAISED_FLOOR:
                verb = "charges up to" if soc < capability.raised_soc[battery] - 0.005 else "keeps"
                return f"{verb} the backup reserve of {capability.raised_soc[battery]:.0%} that an operator has set"
            case Rule.SITE_LIMIT:
                sites = fleet.sites
                importing = (
                    sites.import_limit_kw[self._row] - self._grid_kw < sites.export_limit_kw[self._row] + self._grid_kw
                )
                return f"keeps the home within its {'import' if importing else 'export'} limit"
            case Rule.FEEDER_LIMIT:
                return f"keeps feeder {fleet.feeders.id[fleet.sites.feeder[self._row]]} within its limit"
            case Rule.EVENT_LIMIT:
                return f"keeps the limit of event {self._events()}"
            case Rule.EVENT:
                return f"gives the reduction that event {self._events()} asks for"
            case Rule.PLAN | Rule.PAUSE | Rule.NO_PLAN if self._rests(battery):
                return "does not follow its meter, because at so low a power running would lose more than it gains"
            case Rule.PLAN:
                return self._of_plan()
            case Rule.NO_PLAN if _why_left_out(self._service, self._row) is not None:
                return "follows its meter"
        return _PLAIN[rule]

    def _rests(self, battery: int) -> bool:
        return bool(self._service.step.controller.resting.declines[battery])

    def _forbidden(self) -> str:
        """Names each permission that the site lacks and that can hold its batteries at their present power."""
        fleet, flows, row = self._service.step.fleet, self._service.last.controlled.flows, self._row
        sites, loads, reasons = fleet.sites, fleet.loads, []
        on_grid = {"charge from": sites.may_charge_from_grid[row], "export to": sites.may_export_from_battery[row]}
        if barred := [what for what, allowed in on_grid.items() if not allowed]:
            reasons.append(f"its owner does not allow it to {' or '.join(barred)} the grid")
        if flows.unbacked_kw is not None and np.isfinite(flows.unbacked_kw[row]):
            names = [loads.id[load] for load in loads.rows_of(row) if not loads.may_use_battery[load]]
            reasons.append(f"it may not supply {' or '.join(names)}")
        elif sites.export_only_solar[row] and (not reasons or self._grid_kw < STILL_KW):
            reasons.append("the home may export no more than its PV has made today")
        return ", and ".join(reasons)

    def _of_inverter(self, battery: int) -> str:
        fleet, controlled = self._service.step.fleet, self._service.last.controlled
        power_kw = controlled.decision.base.power_kw
        intake_kw = intake_room_kw(fleet.sites, controlled.flows.pv_kw)[self._row]
        swing_kw = 0 if (held := controlled.decision.headroom) is None else held.down_kw[self._own].sum()
        if swing_kw - power_kw[self._own].sum() > intake_kw - STILL_KW:
            return "takes only what its inverter can draw"
        if power_kw[battery] < -STILL_KW:
            return "stores the PV that its inverter cannot pass"
        return "gives only what the PV leaves of its inverter's rating"

    def _events(self) -> str:
        now, feeder = self._service.last.time, self._service.step.fleet.sites.feeder[self._row]
        events = self._service.settings.portfolio.events
        return " and ".join(event.name for event in events if event.start <= now < event.end and event.covers(feeder))

    def _of_plan(self) -> str:
        """Says what the plan's band does on this load, with the prices that the plan saw."""
        service, row, net_kw, plan = self._service, self._row, self._net_kw, self._service.step.plan
        if plan is None or (slot := plan.problem.slots.holding(service.last.time)) is None:
            return "keeps to its last plan until there is one for the new configuration"
        if self._grid_kw > service.step.controller.guidance.peak_cap_kw[row] - 2 * STILL_KW:
            return "keeps the home's import under the peak that the plan pays for"
        bands = service.last.controlled.decision.bands
        low_kw, high_kw = bands.min_kw[self._own].sum(), bands.max_kw[self._own].sum()
        unit, tariff = f"{service.settings.portfolio.currency} per kWh", plan.problem.fleet.sites.tariff[row]
        price, sell = (prices[row] for prices in prices_in(plan, slot))
        buy = np.append(price, plan.problem.tariff_import_price[tariff, slot + 1 :])
        worth = plan.solution.worth_per_kwh[self._own.start, slot]
        later = f"the plan values a stored kWh at {worth:.3g}"
        if buy.max() > buy[0]:
            later += f", and the price rises to {buy.max():.3g} by "
            later += local_time(service, plan.problem.slots.starts[slot + np.argmax(buy)])
        if high_kw < -STILL_KW and high_kw < net_kw:
            return f"charges from the grid at {buy[0]:.3g} {unit}, because {later}"
        if low_kw > STILL_KW and low_kw > net_kw:
            return f"exports at {sell:.3g} {unit} as planned, while the plan values a stored kWh at {worth:.3g}"
        if net_kw > high_kw + STILL_KW:
            return (
                f"saves charge and leaves {net_kw - high_kw:.1f} kW to the grid at {buy[0]:.3g} {unit}, because {later}"
            )
        if net_kw < low_kw - STILL_KW:
            return f"lets {low_kw - net_kw:.1f} kW be exported at {sell:.3g} {unit}, as storing it would earn no more"
        if net_kw > 0:
            return f"covers the home's load, which would cost {buy[0]:.3g} {unit} from the grid"
        return f"stores the home's surplus, which would earn only {sell:.3g} {unit} as export"


_PLAIN = {
    Rule.DEVICE: "runs at the most that its device allows",
    Rule.OVERRIDE: "runs at its share of the power that an operator has fixed",
    Rule.AWARD: "is steered so that the fleet can deliver what it has sold",
    Rule.NOMINATION: "is steered so that the fleet keeps to the energy that it has nominated",
    Rule.PAUSE: "follows its meter, because the service is paused",
    Rule.NO_PLAN: "follows its meter, because it has no plan yet",
}
