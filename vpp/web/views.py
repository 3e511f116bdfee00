"""Draws the fleet's and a site's state from the dispatcher."""

import math
from collections import Counter
from dataclasses import asdict
from typing import Any, get_args

import numpy as np

from vpp.model.fleet import NO_FEEDER
from vpp.model.rank import Rule
from vpp.service.dispatcher import Dispatcher
from vpp.storage import measurements
from vpp.web import replies
from vpp.web.terms import terms
from vpp.web.timeline import timeline
from vpp.web.why import why

STATUSES: tuple[replies.SiteStatus, ...] = get_args(replies.SiteStatus)


def site_statuses(service: Dispatcher) -> np.ndarray:
    """Returns each site's place in `STATUSES`. The later in this list outranks the earlier."""
    readings, capability = service.last.readings, service.last.capability
    found: list[tuple[replies.SiteStatus, Any]] = [
        ("unavailable", ~capability.usable),
        ("disobedient", capability.commandable & capability.disobedient),
        ("overridden", _under_order(service, "override")),
        ("opted-out", _under_order(service, "opt-out")),
        ("unconfirmed", capability.unconfirmed),
        ("off-grid", ~readings.on_grid),
        ("waiting", ~readings.reporting),
        ("silent", ~readings.reporting & service.step.gate.silent),
    ]
    status = np.zeros(len(readings.reporting), dtype=int)
    for name, rows in found:
        status[rows] = STATUSES.index(name)
    return status


def sites_with(service: Dispatcher, wanted: replies.SiteStatus) -> np.ndarray:
    """Returns the rows of the sites with a status. An order is listed while it stands, even at a silent site."""
    if wanted in ("overridden", "opted-out"):
        return np.sort(_under_order(service, "override" if wanted == "overridden" else "opt-out"))
    return np.flatnonzero(site_statuses(service) == STATUSES.index(wanted))


def status(service: Dispatcher) -> replies.Status:
    settings, last, step = service.settings, service.last, service.step
    (totals,) = measurements.of_fleet(last.readings, last.capability, 0.0)
    delivery = measurements.of_delivery(last.time, last.obligations, last.controlled.deliveries)
    counts, earned = Counter(site_statuses(service).tolist()), service.parts.recent.earned_today()
    total = earned["bill_savings"] + earned["market_revenue"] - earned["penalties"] - earned["aging_cost"]
    return replies.Status.model_validate(
        {
            **totals.fields,
            "time": last.time,
            "timezone": str(settings.portfolio.zone),
            "currency": settings.portfolio.currency,
            "period_s": settings.timing.period_s,
            "mode": step.orders.mode,
            "shadow": settings.shadow,
            "sites": {name: counts[place] for place, name in enumerate(STATUSES)},
            "oldest_reading_s": np.fmax.reduce(last.readings.age_s),
            "delivering": last.delivering if last.obligations else None,
            "delivery": [{**point.tags, **point.fields} for point in delivery],
            "last_score": step.trader.scores[-1] if step.trader.scores else None,
            "earned_today": earned | {"total": total},
            "settled_today": _settled_today(service),
            "plan": _plan(service),
            "floors": list(map(asdict, step.orders.floors)),
            "alarms": list(map(asdict, service.parts.alarms.active.values())),
            "feeds": [
                {"name": f.name, "age_s": last.time - f.updated, "ends": ends if math.isfinite(ends) else None}
                for f, ends in ((f, f.priced_until(last.time)) for f in settings.feeds)
            ],
            "weather_feed": None if settings.weather is None else "open-meteo",
        }
    )


def site_rows(service: Dispatcher, rows: list[int]) -> list[replies.SiteRow]:
    readings, portfolio, fleet = service.last.readings, service.settings.portfolio, service.step.fleet
    statuses, heard = site_statuses(service), service.step.gate.last_heard
    found = []
    for row in rows:
        own, feeder = fleet.batteries_of(row), fleet.sites.feeder[row]
        order = service.step.orders.by_site.get(fleet.sites.id[row])
        fields = {
            "id": fleet.sites.id[row],
            "status": STATUSES[statuses[row]],
            "tariff": portfolio.tariffs[fleet.sites.tariff[row]].name,
            "feeder": None if feeder == NO_FEEDER else fleet.feeders.id[feeder],
            "soc": np.average(readings.soc[own], weights=fleet.batteries.capacity_kwh[own]),
            "battery_kw": readings.battery_kw[own].sum(),
            "grid_kw": readings.grid_kw[row],
            "pv_kw": readings.pv_kw[row],
            "age_s": readings.age_s[row] if readings.reporting[row] else readings.time - heard[row],
            "order_kind": order and order.kind,
        }
        found.append(replies.SiteRow.model_validate(fields))
    return found


def site(service: Dispatcher, row: int) -> replies.Site:
    (summary,), batteries = site_rows(service, [row]), _batteries(service, row)
    direct = next((setup for setup in service.settings.direct_sites if setup.id == summary.id), None)
    order = service.step.orders.by_site.get(summary.id)
    faults = [*service.faults.present(), *service.last.ailments]
    return replies.Site.model_validate(
        {
            **dict(summary),
            "why": why(service, row, summary),
            "driver": "mqtt" if direct is None else ", ".join(battery.profile.name for battery in direct.batteries),
            "batteries": batteries,
            "order": order and asdict(order),
            "troubles": [fault.detail for fault in faults if fault.subject == summary.id],
            "terms": terms(service, row),
            "timeline": timeline(service, row),
        }
    )


def _under_order(service: Dispatcher, kind: str) -> np.ndarray:
    orders, row_of = service.step.orders.by_site, service.step.fleet.row_of
    return np.array([row_of[site] for site, order in orders.items() if order.kind == kind and site in row_of], int)


def _settled_today(service: Dispatcher) -> dict[str, Any]:
    today = service.parts.earnings.today
    lines = dict(today.figures)
    return {
        "start": today.start,
        "until": today.until,
        "profit": lines.get("profit"),
        "household_savings": lines.pop("household_savings", None),
        "lines": lines,
        "advance": today.advance,
        "waiting": today.waiting,
    }


def _plan(service: Dispatcher) -> dict[str, Any] | None:
    if (plan := service.step.plan) is None:
        return None
    return {
        "number": service.parts.planning.made,
        "start": plan.problem.slots.start,
        "end": plan.problem.slots.end,
        "value": plan.outcome.costs.value,
        "solver": plan.solution.solver,
        "status": plan.solution.status,
        "gap": plan.gap,
        "seconds": plan.seconds,
    }


def _batteries(service: Dispatcher, row: int) -> list[replies.Battery]:
    last, fleet, outbox = service.last, service.step.fleet, service.step.controller.outbox
    columns = {name: getattr(fleet.batteries, name) for name in ("capacity_kwh", "max_charge_kw", "max_discharge_kw")}
    columns |= {"soc": last.readings.soc, "battery_kw": last.readings.battery_kw, "min_soc": last.capability.min_soc}
    bands, own = outbox.bands, fleet.batteries_of(row)
    told = {"min_kw": bands.min_kw, "max_kw": bands.max_kw} | {
        f"{name}_kw": kw for name, kw in bands.product_kw.items()
    }
    return [
        replies.Battery.model_validate(
            {name: values[n] for name, values in columns.items()}
            | {name: values[n] if outbox.live[row] else None for name, values in told.items()}
            | {"bound_by": Rule(last.controlled.decision.bound_by[n]).word}
        )
        for n in range(own.start, own.stop)
    ]
