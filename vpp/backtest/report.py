"""Draws a backtest's report.html."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vpp.backtest.accounts import Accounts, periods
from vpp.backtest.bound import Bound
from vpp.backtest.record import Record
from vpp.planning.portfolio import Portfolio
from vpp.reports.canvas import COLOURS, Canvas, Chart, blank_figure
from vpp.reports.page import render
from vpp.reports.summary import counted, earnings_rows
from vpp.reports.tariff_terms import draw_allowance_prices, peak_in_words, shade_windows
from vpp.series.slots import DAY_S, Slots, to_index

SERVICES = {
    "self_consumption": "Self-consumption",
    "flexible_loads": "Flexible loads",
    "arbitrage": "Arbitrage on the tariff",
    "peak": "Peak charges saved",
    "regulation": "Regulation",
    "reserve": "Reserve",
    "balancing": "Balancing",
    "energy": "Wholesale energy",
    "event": "Events",
    "imbalance": "Imbalance",
    "aging": "Aging",
    "penalties": "Penalties",
}
_PEAKS_SPREAD = "What is saved on a month's peak charge is spread evenly over its days."
_WORST_DAYS = 5
_NOMINATED_S = 7 * DAY_S
_NEGLIGIBLE = 0.005


def render_report(
    record: Record, accounts: Accounts, best: Bound, summary: dict[str, Any], portfolio: Portfolio, site: int | None
) -> str:
    """With no `site`, the one that lost most against foresight is looked into."""
    problem, zone = record.problem, portfolio.zone
    services = {
        SERVICES[name]: amounts for name, amounts in accounts.by_service.items() if np.abs(amounts).sum() > _NEGLIGIBLE
    }
    days, day = periods(problem, zone, "%Y-%m-%d")
    stored, best_stored = (
        problem.fleet.by_site @ (best.worth_per_kwh[:, None] * kwh)
        for kwh in (np.diff(record.energy_kwh), best.stored_kwh)
    )
    best_site_value, peak_value = best.site_value + best_stored, accounts.by_service["peak"]
    _, month = periods(problem, zone, "%Y-%m")
    earned = accounts.idle_cost - accounts.cost + stored.sum(axis=0) - peak_value + _spread(peak_value, month)
    value = np.bincount(day, earned)
    best_value = np.bincount(day, best_site_value.sum(axis=0) + best.market_value + _spread(best.peak_value, month))
    site_loss = best_site_value - accounts.site_value - stored
    site = int(site_loss.sum(axis=1).argmax()) if site is None else site

    daily = blank_figure(f"{portfolio.currency} a day", type="date" if len(days) > 14 else "category")
    mode = "lines" if len(days) > 14 else "lines+markers"
    for name, amounts, colour in (("With perfect foresight", best_value, "#B8C4CE"), ("Earned", value, COLOURS[0])):
        daily.add_scatter(x=days, y=amounts.round(2).tolist(), name=name, mode=mode, line={"color": colour})
    local = to_index(problem.slots.edges[[0, -1]]).tz_convert(zone).strftime("%d %b %Y %H:%M")
    return render(
        "backtest.html",
        [
            _by_month(record, services, portfolio),
            Chart("Value by day", "" if problem.peak is None else _PEAKS_SPREAD, daily),
            *_scores(record, portfolio),
            *_nomination(record, accounts, portfolio),
            *_one_site(record, best, portfolio, site, np.abs(day - np.bincount(day, site_loss[site]).argmax()) <= 1),
        ],
        scope=f"{counted(len(problem.fleet.sites), 'site')} from {local[0]} to {local[1]} ({zone})",
        summary=summary,
        has_loads=record.loads is not None,
        earnings=earnings_rows(summary),
        services={name: float(amounts.sum()) for name, amounts in services.items()},
        worst_days=[(days[n], value[n], best_value[n]) for n in np.argsort(value - best_value)[:_WORST_DAYS]],
    )


def _spread(amounts: np.ndarray, month: np.ndarray) -> np.ndarray:
    """[interval]: shares each month's sum out evenly."""
    return (np.bincount(month, amounts) / np.bincount(month))[month]


def _by_month(record: Record, services: dict[str, np.ndarray], portfolio: Portfolio) -> Chart:
    months, month = periods(record.problem, portfolio.zone, "%Y-%m")
    figure = blank_figure(portfolio.currency, type="category")
    for name, amounts in services.items():
        figure.add_bar(x=months, y=np.bincount(month, amounts).round(2).tolist(), name=name)
    figure.update_layout(barmode="relative" if len(months) > 2 else "group")
    note = "Self-consumption is what the batteries save with no planning; arbitrage is the rest of the saving."
    return Chart("Value by service and month", note, figure)


def _scores(record: Record, portfolio: Portfolio) -> Iterator[Chart]:
    scored = [(o.start, o.result.score) for o in record.offers if o.result is not None and o.result.score is not None]
    if scored:
        starts, scores = np.array(scored).T
        figure = blank_figure("Score", type="date", title=f"Time ({portfolio.zone})")
        times = to_index(starts).tz_convert(portfolio.zone).strftime("%Y-%m-%d %H:%M").tolist()
        figure.add_scatter(x=times, y=scores.round(3).tolist(), name="Score", mode="markers")
        figure.update_layout(yaxis_range=[0, 1.03], showlegend=False)
        yield Chart("Regulation's score", "One point for each block that was sold.", figure)


def _nomination(record: Record, accounts: Accounts, portfolio: Portfolio) -> Iterator[Chart]:
    if record.nominated_kw is not None:
        slots = record.problem.slots
        shown = Slots(slots.start, slots.step_s, min(len(slots), round(_NOMINATED_S / slots.step_s)))
        powers_kw = {"Nominated": record.nominated_kw, "Traded": accounts.settlement.energy.traded_kwh / slots.step_h}
        figure = Canvas(shown, portfolio.zone).lines("kW", {name: kw[: len(shown)] for name, kw in powers_kw.items()})
        note = "Up to the first seven days. A sale is positive, and the gap between the lines is the imbalance."
        yield Chart("Nominated and traded", note, figure)


def _one_site(record: Record, best: Bound, portfolio: Portfolio, site: int, shown: np.ndarray) -> Iterator[Chart]:
    problem, at = record.problem, np.flatnonzero(shown)
    fleet, rows, edges = problem.fleet, problem.fleet.batteries_of(site), np.append(at, at[-1] + 1)
    canvas = Canvas(Slots(problem.slots.starts[at[0]], problem.slots.step_s, len(at)), portfolio.zone)
    name, capacity_kwh = fleet.sites.id[site], fleet.batteries.capacity_kwh[rows].sum()
    powers_kw = {
        "Battery": record.battery_kw[rows, at].sum(axis=0),
        "PV available": problem.pv_kw[site, at],
        "Grid": record.grid_kw[site, at],
        "Load": problem.load_kw[site, at],
    }
    if record.loads is not None and (own := fleet.loads.rows_of(site)):
        powers_kw["Flexible part of the load"] = record.loads.load_kw[own.start : own.stop, at].sum(axis=0)
    if record.curtailed_kw[site, at].max() > _NEGLIGIBLE:
        powers_kw["PV curtailed"] = record.curtailed_kw[site, at]
    row = fleet.sites.tariff[site]
    tariff, power = portfolio.tariffs[row], canvas.lines("kW", powers_kw)
    shade_windows(canvas, power, tariff)
    aside = "" if problem.peak is None else ", peak charges aside"
    note = f"Round its worst day{aside}. The battery is positive when discharging, and the grid when importing."
    yield Chart(f"{name}: power", note, power)
    energies_kwh = {"As run": record.energy_kwh, "With perfect foresight": best.energy_kwh}
    socs = {label: 100 * kwh[rows, edges].sum(axis=0) / capacity_kwh for label, kwh in energies_kwh.items()}
    yield Chart(f"{name}: state of charge", "", canvas.lines("% of capacity", socs))
    prices = {"Import": problem.tariff_import_price[row, at], "Export": problem.tariff_export_price[row, at]}
    if problem.energy_price is not None:
        prices["Wholesale"] = problem.energy_price[at]
    figure = canvas.lines(f"{portfolio.currency} per kWh", prices)
    draw_allowance_prices(canvas, figure, tariff, COLOURS[:2])
    shade_windows(canvas, figure, tariff)
    yield Chart(f"{name}: prices", peak_in_words(tariff, portfolio.currency), figure)
