"""Draws the fleet's and a site's state from the dispatcher."""

import math
from collections import Counter
from dataclasses import asdict
from typing import Any, get_args

import numpy as np

from vpp.model.fleet import EVERY_MARKET, NO_FEEDER
from vpp.service.dispatcher import Dispatcher
from vpp.storage import measurements
from vpp.web import replies
from vpp.web.timeline import timeline
from vpp.web.why import why

STATUSES: tuple[replies.SiteStatus, ...] = get_args(replies.SiteStatus)


def site_statuses(service: Dispatcher) -> np.ndarray:
    """[site], as places in `STATUSES`. The later in this list outranks the earlier."""
    state, fleet = service.state, service.settings.portfolio.fleet
    status = np.zeros(len(fleet.sites), dtype=int)
    found: list[tuple[replies.SiteStatus, Any]] = [
        ("unavailable", ~state.in_service & (service.orders.mode != "released")),
        ("disobedient", state.in_service & (state.barred == EVERY_MARKET)),
        *(
            ("overridden" if order.kind == "override" else "opted-out", fleet.row_of[site])
            for site, order in service.orders.by_site.items()
            if site in fleet.row_of
        ),
        ("off-grid", ~state.on_grid),
        ("waiting", ~state.reporting),
        ("silent", ~state.reporting & service.telemetry.silent),
    ]
    for name, rows in found:
        status[rows] = STATUSES.index(name)
    return status


def status(service: Dispatcher) -> replies.Status:
    settings, state, plan = service.settings, service.state, service.planning.plan
    portfolio, earned = settings.portfolio, service.recent.earned_today()
    (totals,) = measurements.of_fleet(portfolio.fleet, state, 0.0)
    delivery = measurements.of_delivery(state.time, service.obligations, service.controller.delivery)
    scores = [offer.result.score for offer in service.books.settled if offer.result and offer.result.score is not None]
    counts = Counter(site_statuses(service).tolist())
    total = earned["bill_savings"] + earned["market_revenue"] - earned["penalties"] - earned["aging_cost"]
    return replies.Status.model_validate(
        {
            **totals.fields,
            "time": state.time,
            "timezone": str(portfolio.zone),
            "currency": portfolio.currency,
            "period_s": settings.timing.period_s,
            "mode": service.orders.mode,
            "shadow": settings.shadow,
            "sites": {name: counts[place] for place, name in enumerate(STATUSES)},
            "delivering": service.delivering if service.obligations.any else None,
            "delivery": [{**point.tags, **point.fields} for point in delivery],
            "last_score": scores[-1] if scores else None,
            "earned_today": earned | {"total": total},
            "plan": plan
            and {
                "number": service.planning.made,
                "start": plan.problem.slots.start,
                "end": plan.problem.slots.end,
                "value": plan.outcome.costs.value,
                "solver": plan.solution.solver,
                "status": plan.solution.status,
                "gap": plan.gap,
                "seconds": plan.seconds,
            },
            "floors": list(map(asdict, service.orders.floors)),
            "alarms": list(map(asdict, service.alarms.active.values())),
            "feeds": [
                {
                    "name": feed.name,
                    "age_s": state.time - feed.updated,
                    "ends": feed.ends if math.isfinite(feed.ends) else None,
                }
                for feed in settings.feeds
            ],
        }
    )


def site_row(service: Dispatcher, row: int, statuses: np.ndarray) -> replies.SiteRow:
    state, portfolio = service.state, service.settings.portfolio
    fleet, own = portfolio.fleet, portfolio.fleet.batteries_of(row)
    feeder = fleet.sites.feeder[row]
    return replies.SiteRow(
        id=fleet.sites.id[row],
        status=STATUSES[statuses[row]],
        tariff=portfolio.tariffs[fleet.sites.tariff[row]].name,
        feeder=None if feeder == NO_FEEDER else fleet.feeders.id[feeder],
        soc=np.average(state.soc[own], weights=fleet.batteries.capacity_kwh[own]),
        battery_kw=state.battery_kw[own].sum(),
        grid_kw=state.grid_kw[row],
        pv_kw=state.pv_kw[row],
        age_s=state.time - service.telemetry.latest().time[row] if not state.reporting[row] else state.age_s[row],
    )


def site(service: Dispatcher, row: int) -> replies.Site:
    state, fleet, outbox = service.state, service.settings.portfolio.fleet, service.controller.outbox
    summary, own = site_row(service, row, site_statuses(service)), fleet.batteries_of(row)
    columns = {name: getattr(fleet.batteries, name) for name in ("capacity_kwh", "max_charge_kw", "max_discharge_kw")}
    columns |= {"soc": state.soc, "battery_kw": state.battery_kw, "min_soc": state.min_soc(fleet)}
    for name in ("min_kw", "max_kw", "regulation_kw", "reserve_kw"):
        columns[name] = getattr(outbox.bands, name) * (1 if outbox.live[row] else np.nan)
    batteries = [
        replies.Battery(**{name: values[n] for name, values in columns.items()}) for n in range(own.start, own.stop)
    ]
    direct = next((setup for setup in service.settings.direct_sites if setup.id == summary.id), None)
    order = service.orders.by_site.get(summary.id)
    return replies.Site.model_validate(
        {
            **dict(summary),
            "why": why(service, row, summary, batteries),
            "driver": "mqtt" if direct is None else ", ".join(battery.profile.name for battery in direct.batteries),
            "batteries": batteries,
            "order": order and asdict(order),
            "troubles": [detail for _, subject, detail in service.faults.present() if subject == summary.id],
            "timeline": timeline(service, row),
        }
    )
