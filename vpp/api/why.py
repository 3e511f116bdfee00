"""Says in a sentence why a site's battery is doing what it does."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from vpp.api import replies
from vpp.service.dispatcher import Dispatcher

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
    kw, order = site.battery_kw or 0.0, service.orders.by_site.get(site.id)
    doing = (
        "It is resting"
        if abs(kw) < _STILL_KW
        else f"It is {'discharging' if kw > 0 else 'charging'} at {abs(kw):.1f} kW"
    )
    if service.settings.shadow:
        return f"{doing} by itself, because the service is in shadow mode and commands nothing."
    if service.orders.mode == "released":
        return f"{doing} by itself, because an operator has released the whole fleet."
    if order is not None:
        what = "opted it out" if order.value is None else f"set it to {order.value:+g} kW"
        return f"{doing}, because {order.who} {what} until {_clock(service, order.until or 0)}."
    if batteries[0].min_kw is None:
        return f"{doing} by itself, because it has no command yet."
    if site.status == "disobedient":
        return f"{doing}, and has lately not kept to its commands, so it is out of the offers."
    held = [
        f"{total_kw:.1f} kW for {name}"
        for name in ("regulation", "reserve")
        if (total_kw := sum(getattr(battery, f"{name}_kw") for battery in batteries)) > _STILL_KW
    ]
    called = "; the reserve has been called" if service.duties.call and any(b.reserve_kw for b in batteries) else ""
    base = _base(service, row, site, batteries)
    if held:
        return f"{doing}: it holds {' and '.join(held)}{called}, and apart from that it {base}."
    return f"{doing}: it {base}."


def _base(service: Dispatcher, row: int, site: replies.SiteRow, batteries: Sequence[replies.Battery]) -> str:
    """Goes on from "it"."""
    plan, fleet, now = service.planning.plan, service.settings.portfolio.fleet, service.state.time
    low_kw, high_kw = (sum(getattr(battery, name) for battery in batteries) for name in ("min_kw", "max_kw"))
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
        later = f"power costs {buy.max():.3g} from {_clock(service, plan.problem.slots.starts[slot + np.argmax(buy)])}"
    elif any(battery.regulation_kw or battery.reserve_kw for battery in batteries) or plan.problem.products:
        later = "its offers need the energy behind them"
    if high_kw < -_STILL_KW and high_kw < net_kw:
        return f"charges from the grid at {buy[0]:.3g} {unit}, because {later}"
    if low_kw > _STILL_KW and low_kw > net_kw:
        return f"exports at {sell[0]:.3g} {unit}, because the plan has no better use for the energy, or needs the room"
    if net_kw > high_kw + _STILL_KW and high_kw < sum(battery.max_discharge_kw for battery in batteries) - _STILL_KW:
        return f"leaves load to the grid at {buy[0]:.3g} {unit} and keeps its charge, because {later}"
    if net_kw < low_kw - _STILL_KW and -low_kw < sum(battery.max_charge_kw for battery in batteries) - _STILL_KW:
        return f"lets the surplus be exported at {sell[0]:.3g} {unit}, because storing it would earn no more"
    if net_kw > 0:
        return f"covers the home's load, which would cost {buy[0]:.3g} {unit} from the grid"
    return f"stores the home's surplus, which would earn only {sell[0]:.3g} {unit} as export"


def _clock(service: Dispatcher, time: float) -> str:
    soon = time - service.state.time < 20 * 3600
    return datetime.fromtimestamp(time, service.settings.portfolio.zone).strftime("%H:%M" if soon else "%d %b %H:%M")
