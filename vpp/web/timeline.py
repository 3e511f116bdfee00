"""Lays what happened, the plan, the prices and the offers on one grid of intervals."""

from zoneinfo import ZoneInfo

import numpy as np

from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED
from vpp.planning.markets import Tariff
from vpp.planning.running_terms import in_peak_periods
from vpp.series.slots import Slots
from vpp.service.dispatcher import Dispatcher
from vpp.web import replies

_MOST_TARIFFS = 6
_MOST_AHEAD = 400


def timeline(service: Dispatcher, row: int | None) -> replies.Timeline:
    """Of one site, or of the whole fleet."""
    portfolio, plan, now = service.settings.portfolio, service.step.plan, service.last.time
    fleet, step_s, present = portfolio.fleet, portfolio.interval_s, service.parts.recent.present()
    past = [
        interval
        for interval in service.parts.recent.intervals
        if 0 < present.start - interval.start <= _MOST_AHEAD * step_s
    ]
    start = min(interval.start for interval in (*past, present))
    slots = Slots(start, step_s, round((present.start - start) / step_s) + min(portfolio.horizon_slots, _MOST_AHEAD))
    sites, batteries = (slice(None), slice(None)) if row is None else (slice(row, row + 1), fleet.batteries_of(row))
    capacity_kwh = (fleet.by_site @ fleet.batteries.capacity_kwh)[sites]

    grid_kw, battery_kw, soc, planned_kw, planned_soc = np.full((5, len(slots)), np.nan)
    for interval in (*past, present):
        at = round((interval.start - start) / step_s)
        then = slice(None) if row is None else [r for r in [interval.row_of.get(fleet.sites.id[row])] if r is not None]
        means = interval.means[:, then]
        grid_kw[at], battery_kw[at], stored_kwh, planned_kw[at] = np.where(
            np.isnan(means).all(axis=1), np.nan, np.nansum(means, axis=1)
        )
        if interval.row_of is fleet.row_of or row is not None:
            soc[at] = stored_kwh / (
                capacity_kwh[~np.isnan(means[2])].sum() if means.size and stored_kwh >= 0 else np.nan
            )
    if plan is not None:
        at_all = np.round((plan.problem.slots.starts - start) / step_s).astype(int)
        shown = (plan.problem.slots.starts >= present.start) & (at_all < len(slots))
        overridden = np.False_ if plan.problem.held is None else plan.problem.held[:, 0]
        planned = (plan.problem.fleet.sites.in_service & ~overridden)[fleet.batteries.site][batteries]
        if planned.any():
            planned_kw[at_all[shown]] = plan.schedule.battery_kw[batteries].sum(axis=0)[shown]
            stored = plan.outcome.energy_kwh[batteries][planned].sum(axis=0)[1:]
            planned_soc[at_all[shown]] = stored[shown] / fleet.batteries.capacity_kwh[batteries][planned].sum()

    tariffs = np.unique(fleet.sites.tariff[sites])[:_MOST_TARIFFS]
    import_price, export_price = (
        {portfolio.tariffs[n].name: prices[n].tolist() for n in tariffs}
        for prices in portfolio.tariff_prices(slots, now)
    )
    offer_kw, award_kw = _offers(service, slots) if row is None else ({}, {})
    return replies.Timeline.model_validate(
        {
            "time": slots.starts.tolist(),
            "step_s": step_s,
            "battery_kw": battery_kw.tolist(),
            "planned_battery_kw": planned_kw.tolist(),
            "grid_kw": grid_kw.tolist(),
            "soc": soc.tolist(),
            "planned_soc": planned_soc.tolist(),
            "import_price": import_price,
            "export_price": export_price,
            **_windows([portfolio.tariffs[n] for n in tariffs], slots, portfolio.zone),
            "offer_kw": offer_kw,
            "award_kw": award_kw,
        }
    )


def _windows(tariffs: list[Tariff], slots: Slots, zone: ZoneInfo) -> dict[str, dict[str, list[float]]]:
    found: dict[str, dict[str, list[float]]] = {}
    for key, sign in (("import_allowance_price", IMPORTED), ("export_allowance_price", EXPORTED)):
        found[key] = {
            tariff.name: np.where(allowance.windows(slots.starts, zone) == CLOSED, np.nan, allowance.price).tolist()
            for tariff in tariffs
            if (allowance := tariff.allowance(sign)) is not None
        }
    peaked = (tariff for tariff in tariffs if tariff.peak_price_per_kw and tariff.peak_periods is not None)
    return found | {"in_peak_period": {tariff.name: in_peak_periods([tariff], slots)[0].tolist() for tariff in peaked}}


def _offers(service: Dispatcher, slots: Slots) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    portfolio, book = service.settings.portfolio, service.step.trader.book
    sizes_kw = {name: np.zeros((2, len(slots))) for name in portfolio.markets_by_name}
    for offer in (*book.planned, *service.step.trader.settled, *book.unsettled):
        if offer.market in sizes_kw:
            during = (offer.start <= slots.starts) & (slots.starts < offer.end)
            sizes_kw[offer.market][:, during] = [[offer.offer_kw], [offer.award_kw or 0.0]]
    return {name: kw[0].tolist() for name, kw in sizes_kw.items()}, {
        name: kw[1].tolist() for name, kw in sizes_kw.items()
    }
