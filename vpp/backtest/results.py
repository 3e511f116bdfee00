"""Sums a backtest up, beside perfect foresight."""

from dataclasses import fields
from typing import Any

import numpy as np

from vpp.backtest.accounts import Accounts, periods
from vpp.backtest.assumptions import assumptions
from vpp.backtest.bound import Bound
from vpp.backtest.conclusion import conclusion
from vpp.backtest.record import Record
from vpp.backtest.shortfalls import shortfalls
from vpp.config.settings import Settings
from vpp.forecast.audit import Errors
from vpp.model.health import wear_after
from vpp.reports.summary import counted, earnings
from vpp.series.slots import stamp


def summarise(
    record: Record, settings: Settings, best: Bound | None = None, accounts: Accounts | None = None
) -> dict[str, Any]:
    """The keys of summary.json."""
    problem, portfolio = record.problem, settings.portfolio
    accounts = accounts or Accounts.of(record, portfolio)
    cost, idle_cost = float(accounts.cost.sum()), float(accounts.idle_cost.sum())
    best = best or Bound.of(settings, settings.problem_over(problem.slots))
    best_cost = best.cost
    months, month = periods(problem, portfolio.zone, "%Y-%m")
    services = {name: np.bincount(month, amounts) + 0.0 for name, amounts in accounts.by_service.items()}
    comparable = idle_cost > best_cost + 1e-9 and not portfolio.balancing
    summary: dict[str, Any] = {
        "start": stamp(problem.slots.start),
        "end": stamp(problem.slots.end),
        "strategy": record.strategy,
        "currency": portfolio.currency,
        "contract": portfolio.rates.contract,
        **earnings(settlement := accounts.settlement),
        "self_consumption_bills": float(settlement.currency.amount(settlement.participants.outside.total.sum())),
        "cost": cost,
        "idle_cost": idle_cost,
        "value": idle_cost - cost,
        **{name: float(amounts.sum()) for name, amounts in (accounts.costs | accounts.revenues).items()},
        "perfect_foresight_cost": best_cost,
        "captured": (idle_cost - cost) / (idle_cost - best_cost) if comparable else None,
        "value_by_month": {
            name: {s: float(amounts[n]) for s, amounts in services.items()} for n, name in enumerate(months)
        },
        **_wear(record),
        "forecast_errors": _forecast_errors(record.forecast_errors),
        "assumptions": list(assumptions(settings, record.strategy, problem)),
        "shortfalls": shortfalls(record),
        "left_out": list(record.omissions.left_out.values()),
        "left_out_with_foresight": list(best.left_out),
        "failures": list(record.omissions.failures.values()),
    }
    summary["conclusion"] = conclusion(summary)
    if record.nominated_kw is not None:
        summary["nomination"] = {
            "nominated_kwh": problem.slots.step_h * float(np.abs(record.nominated_kw).sum()),
            "imbalance_kwh": float(np.abs(settlement.energy.imbalance_kwh).sum()),
        }
    if waiting := int(settlement.energy.waiting.sum()):
        summary["assumptions"].append(
            f"The imbalance of {counted(waiting, 'interval')} has no price, and earns nothing."
        )
    if any(product.rules.follows_signal for product in problem.products):
        sold = [offer for offer in record.offers if offer.market == "regulation" and offer.award_kw]
        scores = [offer.result.score for offer in sold if offer.result and offer.result.score is not None]
        summary["regulation"] = {
            "mean_score": float(np.mean(scores)) if scores else None,
            "worst_hour_score": min(scores, default=None),
            "mw_hours": sum((offer.award_kw or 0) * (offer.end - offer.start) for offer in sold) / 3.6e6,
        }
    return summary


def _wear(record: Record) -> dict[str, float | None]:
    """Means over the batteries, by capacity. The loss is unknown unless every battery has its ratings."""
    batteries, slots = record.problem.fleet.batteries, record.problem.slots
    cycles = record.throughput_kwh / batteries.capacity_kwh / 2
    wear = wear_after(batteries, cycles, record.aging_cost.sum(axis=1), slots.end - slots.start)
    shares = {
        "equivalent_cycles": wear.equivalent_cycles,
        "capacity_lost_to_cycling": wear.cycling_loss,
        "capacity_lost_to_time": wear.calendar_loss,
    }
    means = {name: float(np.average(values, weights=batteries.capacity_kwh)) for name, values in shares.items()}
    return {name: None if np.isnan(mean) else mean for name, mean in means.items()}


def _forecast_errors(errors: list[Errors]) -> dict[str, dict[str, float]]:
    names = [field.name for field in fields(Errors)][2:]
    by_lead = {lead_h: [e for e in errors if e.lead_h == lead_h] for lead_h in sorted({e.lead_h for e in errors})}
    return {
        f"{lead_h}h": {name: float(np.mean([getattr(each, name) for each in some])) for name in names}
        for lead_h, some in by_lead.items()
    }
