"""Says in a sentence why a site's battery is doing what it does."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from vpp.service.dispatcher import Dispatcher
from vpp.web import replies

_STILL_KW = 0.05
_AT_END_SOC = 0.015
_OUT_OF_REACH = {
    "waiting": "It has not reported yet, so it runs by itself.",
    "silent": "It has fallen silent, so it is left to its own self-consumption.",
    "off-grid": "It is off grid, so it ignores commands and may use its backup reserve.",
    "unavailable": "Its inverter cannot be commanded at present, so it runs by itself.",
}


def why(service: Dispatcher, row: int, site: replies.SiteRow, batteries: Sequence[replies.Battery]) -> str:
    if site.status in _OUT_OF_REACH:
        return _OUT_OF_REACH[site.status]
    doing, order = _doing(site.battery_kw), service.orders.by_site.get(site.id)
    if service.settings.shadow:
        return f"{doing} by itself, because the service is in shadow mode and commands nothing."
    if service.orders.mode == "released":
        return f"{doing} by itself, because an operator has released the whole fleet."
    if order is not None:
        until = _clock(service, order.until or 0)
        if order.value is None:
            return f"{doing} by itself, because {order.who} opted it out until {until}."
        return f"{doing}, because {order.who} told it to {_move(order.value)} until {until}."
    if batteries[0].min_kw is None:
        return f"{doing} by itself, because it has no command yet."
    if site.status == "disobedient":
        return f"{doing}, and has lately not kept to its commands, so it is out of the offers."
    obligations, base = " and ".join(_obligations(service, batteries)), _base(service, row, site, batteries)
    return f"{doing}: {obligations}; apart from that it {base}." if obligations else f"{doing}: it {base}."


def _doing(kw: float | None) -> str:
    if kw is None:
        return "It is running at an unknown power"
    if abs(kw) < _STILL_KW:
        return "It is resting"
    return f"It is {'discharging' if kw > 0 else 'charging'} at {abs(kw):.1f} kW"


def _move(kw: float) -> str:
    return "rest" if abs(kw) < _STILL_KW else f"{'discharge' if kw > 0 else 'charge'} {abs(kw):.1f} kW"


def _total(batteries: Sequence[replies.Battery], name: str) -> float:
    return sum(getattr(battery, name) for battery in batteries)


def _obligations(service: Dispatcher, batteries: Sequence[replies.Battery]) -> Iterator[str]:
    """The signal's share is named, because it often outweighs the rest and turns the battery the other way."""
    regulation_kw, reserve_kw = _total(batteries, "regulation_kw"), _total(batteries, "reserve_kw")
    if abs(asked_kw := service.obligations.signal * regulation_kw) >= _STILL_KW:
        yield f"the regulation signal asks it to {_move(asked_kw)}"
    elif regulation_kw > _STILL_KW:
        yield f"it holds {regulation_kw:.1f} kW for regulation"
    if (called_kw := service.obligations.call * reserve_kw) >= _STILL_KW:
        yield f"a call of the reserve asks it to {_move(called_kw)}"
    elif reserve_kw > _STILL_KW:
        yield f"it holds {reserve_kw:.1f} kW in reserve"


def _base(service: Dispatcher, row: int, site: replies.SiteRow, batteries: Sequence[replies.Battery]) -> str:
    """Goes on from "it"."""
    plan, fleet, now = service.planning.plan, service.settings.portfolio.fleet, service.state.time
    low_kw, high_kw = _total(batteries, "min_kw"), _total(batteries, "max_kw")
    net_kw = (site.grid_kw or 0.0) + (site.battery_kw or 0.0)
    floor_soc, soc = max(battery.min_soc or 0.0 for battery in batteries), site.soc or 0.0
    if abs((site.grid_kw or 0.0) - service.controller.outbox.bands.import_limit_kw[row]) < 2 * _STILL_KW:
        return "keeps the home within its import limit"
    if soc < floor_soc - _AT_END_SOC and high_kw < 0:
        return f"refills its backup reserve to {floor_soc:.0%}"
    if net_kw > 0 and high_kw >= 0 and soc < floor_soc + _AT_END_SOC:
        return f"leaves the load to the grid, because it is down to its backup reserve of {floor_soc:.0%}"
    if net_kw < 0 and low_kw <= 0 and soc > fleet.batteries.max_soc[fleet.batteries_of(row)].min() - _AT_END_SOC:
        return "lets the surplus go to the grid, because it is full"
    slot = None if plan is None else plan.problem.slots.holding(now)
    if plan is None or slot is None or not plan.problem.fleet.sites.in_service[row]:
        paused = service.orders.mode == "paused"
        return f"follows its meter, because {'the service is paused' if paused else 'it has no plan yet'}"

    unit, tariff = f"{service.settings.portfolio.currency} per kWh", fleet.sites.tariff[row]
    buy, sell = plan.problem.tariff_import_price[tariff, slot:], plan.problem.tariff_export_price[tariff, slot:]
    later = "it needs the energy later"
    if buy.max() > buy[0]:
        peak = _clock(service, plan.problem.slots.starts[slot + np.argmax(buy)])
        later = f"the price rises to {buy.max():.3g} by {peak}"
    elif any(battery.regulation_kw or battery.reserve_kw for battery in batteries) or plan.problem.products:
        later = "its offers need the energy behind them"
    if high_kw < -_STILL_KW and high_kw < net_kw:
        return f"charges from the grid at {buy[0]:.3g} {unit}, because {later}"
    if low_kw > _STILL_KW and low_kw > net_kw:
        return f"exports at {sell[0]:.3g} {unit}, because the plan has no better use for the energy, or needs the room"

    # A band that ends where the offers' power begins says nothing of what the plan thinks of the price.
    regulation_kw = _total(batteries, "regulation_kw")
    if net_kw > high_kw + _STILL_KW:
        free_kw = _total(batteries, "max_discharge_kw") - regulation_kw - _total(batteries, "reserve_kw")
        if high_kw > free_kw - _STILL_KW:
            return f"gives the home's load all the power it has free, which is {abs(high_kw):.1f} kW"
        return f"saves charge and leaves {net_kw - high_kw:.1f} kW to the grid at {buy[0]:.3g} {unit}, because {later}"
    if net_kw < low_kw - _STILL_KW:
        if -low_kw > _total(batteries, "max_charge_kw") - regulation_kw - _STILL_KW:
            return f"stores the home's surplus with all the power it has free, which is {abs(low_kw):.1f} kW"
        return f"lets {low_kw - net_kw:.1f} kW be exported at {sell[0]:.3g} {unit}, as storing it would earn no more"
    if net_kw > 0:
        return f"covers the home's load, which would cost {buy[0]:.3g} {unit} from the grid"
    return f"stores the home's surplus, which would earn only {sell[0]:.3g} {unit} as export"


def _clock(service: Dispatcher, time: float) -> str:
    soon = time - service.state.time < 20 * 3600
    return datetime.fromtimestamp(time, service.settings.portfolio.zone).strftime("%H:%M" if soon else "%d %b %H:%M")
