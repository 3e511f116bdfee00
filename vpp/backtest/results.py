"""Prices a backtest, sets it beside perfect foresight, and writes its files."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from vpp.backtest.loop import Record, plan_with
from vpp.config.settings import Settings
from vpp.markets.events import Event
from vpp.markets.peaks import month_of
from vpp.planning.baseline import energy_revenue
from vpp.planning.problem import Problem
from vpp.planning.replay import TOLERANCE
from vpp.reports.tables import Rows, write_tables
from vpp.series.slots import stamp, to_ms

_NOTICEABLE = 0.005  # of an award


def summarise(record: Record, settings: Settings) -> dict[str, Any]:
    """Energy left in the batteries has no value here, nor with perfect foresight."""
    problem, dt = record.problem, record.problem.slots.step_h
    grid_kw, net_kw, portfolio = _grid_kw(record), problem.net_load_kw, settings.portfolio
    import_kw = np.where(portfolio.instant_netting[:, None], record.import_kw, np.maximum(grid_kw, 0))
    bills, idle_cost = (
        dt * float((problem.import_price * bought_kw - problem.export_price * (bought_kw - flow_kw)).sum())
        for bought_kw, flow_kw in ((import_kw, grid_kw), (np.maximum(net_kw, 0), net_kw))
    )
    peak_charges, idle_cost = (
        _peak_charges(problem, grid_kw, portfolio.zone),
        idle_cost + _peak_charges(problem, net_kw, portfolio.zone),
    )
    results = [(offer, offer.result) for offer in record.offers if offer.result is not None and offer.award_kw]
    revenue = {
        name: sum(r.revenue for offer, r in results if offer.market == name)
        for name in ("regulation", "reserve", "balancing")
    }
    revenue["energy"] = energy_revenue(problem, record.battery_kw)
    revenue["event"] = sum(
        event.revenue(*_event_flows_kw(record, event), problem.slots.edges) for event in problem.events
    )
    aging_cost, penalties = float(record.aging_cost.sum()), sum(result.penalty for _, result in results)
    # With a signal, regulation's wear is in the aging and the bills. With none, it is the configured figure.
    unsimulated = (
        p for p, m in zip(problem.products, portfolio.markets, strict=True) if p.rules.two_way and m.recorded is None
    )
    wear = dt * sum(float((product.wear_per_kw_h * record.regulation_kw).sum()) for product in unsimulated)
    cost = bills + peak_charges + aging_cost + wear + penalties - sum(revenue.values())

    # Foresight need not offer before a gate: it has known all along.
    products = tuple(replace(p, committed_kw=np.full_like(p.committed_kw, np.nan)) for p in problem.products)
    foreseen = replace(problem, terminal_value_per_kwh=np.zeros_like(problem.soc), products=products)
    best_cost = plan_with(settings, foreseen).outcome.costs.total
    summary: dict[str, Any] = {
        "start": stamp(problem.slots.start),
        "end": stamp(problem.slots.end),
        "currency": settings.portfolio.currency,
        "cost": cost,
        "idle_cost": idle_cost,
        "value": idle_cost - cost,
        "bills": bills,
        "aging_cost": aging_cost,
        "peak_charges": peak_charges,
        **{f"{name}_revenue": amount for name, amount in revenue.items()},
        "regulation_wear": wear,
        "penalties": penalties,
        "perfect_foresight_cost": best_cost,
        "captured": (idle_cost - cost) / (idle_cost - best_cost)
        if idle_cost > best_cost and not portfolio.balancing
        else None,
        "shortfalls": _shortfalls(record),
    }
    if any(product.rules.two_way for product in problem.products):
        sold = [(offer, result) for offer, result in results if offer.market == "regulation"]
        scores = [result.score for _, result in sold if result.score is not None]
        summary["regulation"] = {
            "mean_score": float(np.mean(scores)) if scores else None,
            "worst_hour_score": min(scores, default=None),
            "mw_hours": sum((offer.award_kw or 0) * (offer.end - offer.start) for offer, _ in sold) / 3.6e6,
        }
    return summary


def write_files(record: Record, summary: dict[str, Any], settings: Settings, folder: Path, file_format: str) -> None:
    fleet, step_h = record.problem.fleet, record.problem.slots.step_h
    meters = {"imported_kwh": step_h * record.import_kw, "exported_kwh": step_h * (record.import_kw - _grid_kw(record))}
    rows = Rows(
        fleet,
        record.problem.slots,
        batteries={
            "battery_kw": record.battery_kw,
            "soc": record.energy_kwh[:, 1:] / fleet.batteries.capacity_kwh[:, None],
            "regulation_kw": record.regulation_kw,
            "reserve_kw": record.reserve_kw,
            "aging_cost": record.aging_cost,
        },
        sites={"grid_kw": _grid_kw(record), "curtailed_kw": record.curtailed_kw},
        offers=[(offer.start, offer.market, offer.offer_kw) for offer in record.offers],
        awards=record.offers,
        meters=meters if settings.portfolio.instant_netting.any() else None,
    )
    write_tables(rows, folder, file_format)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    trace = folder / "regulation.parquet"
    if any(market.rules.two_way and market.recorded is not None for market in settings.portfolio.markets):
        columns = {
            "time": pa.array(to_ms(record.steps.starts), pa.timestamp("ms", "UTC")),
            "requested_kw": record.requested_kw[:, 0],
            "delivered_kw": record.delivered_kw[:, 0],
        }
        pyarrow.parquet.write_table(pa.table(columns), trace)
    else:
        trace.unlink(missing_ok=True)


def _grid_kw(record: Record) -> np.ndarray:
    return record.problem.net_load_kw + record.curtailed_kw - record.problem.fleet.by_site @ record.battery_kw


def _event_flows_kw(record: Record, event: Event) -> tuple[np.ndarray, np.ndarray]:
    """The baseline, and what was drawn."""
    inside = event.covers(record.problem.fleet.sites.feeder)
    return record.problem.net_load_kw[inside].sum(axis=0), _grid_kw(record)[inside].sum(axis=0)


def _peak_charges(problem: Problem, grid_kw: np.ndarray, zone: ZoneInfo) -> float:
    if (peak := problem.peak) is None:
        return 0.0
    months = np.array([month_of(start, zone) for start in problem.slots.starts])
    return sum(
        replace(peak, so_far_kw=peak.so_far_kw * (month == months[0])).cost(grid_kw[:, months == month])
        for month in np.unique(months)
    )


def _shortfalls(record: Record) -> list[dict[str, object]]:
    """Awards that were not held, and limits that an interval's mean broke."""
    fleet, slots, grid_kw = record.problem.fleet, record.problem.slots, _grid_kw(record)
    found: list[dict[str, object]] = []
    for offer in record.offers:
        awarded_kwh = (offer.award_kw or 0) * (offer.end - offer.start) / 3600
        if offer.result is not None and offer.result.shortfall_kwh > _NOTICEABLE * awarded_kwh:
            where = {"kind": "market", "name": offer.market, "limit": "commitment", "start": stamp(offer.start)}
            found.append({**where, "energy_kwh": offer.result.shortfall_kwh})
    for kind, limits, flow_kw in (("site", fleet.sites, grid_kw), ("feeder", fleet.feeders, fleet.by_feeder @ grid_kw)):
        for limit, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
            excess_kw = sign * flow_kw - getattr(limits, limit)[:, None]
            for row in np.flatnonzero((excess_kw > 50 * TOLERANCE).any(axis=1)):
                over = excess_kw[row] > 50 * TOLERANCE
                where = {"kind": kind, "name": limits.id[row], "limit": limit, "start": stamp(slots.starts[over][0])}
                found.append({**where, "energy_kwh": slots.step_h * float(excess_kw[row, over].sum())})
    for event in record.problem.events:
        baseline_kw, flow_kw = _event_flows_kw(record, event)
        missed_kw = np.maximum(flow_kw - event.most_kw(baseline_kw, slots.edges), 0) * (event.during(slots.edges) == 1)
        if missed_kw.max() > 50 * TOLERANCE:
            where = {"kind": "event", "name": event.name, "limit": "limit", "start": stamp(event.start)}
            found.append({**where, "energy_kwh": slots.step_h * float(missed_kw.sum())})
    return found
