"""The charts of a plan, as Plotly figures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vpp.planning.markets import Tariff
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.reports.canvas import COLOURS, Canvas, Chart
from vpp.reports.tariff_terms import draw_allowance_prices, has_windows, peak_in_words, shade_windows

_MOST_LINES = 12
_MOST_PANELS = 6


def charts(plan: Plan, portfolio: Portfolio) -> Iterator[Chart]:
    canvas, currency = Canvas(plan.problem.slots, portfolio.zone), portfolio.currency
    prices, power = _prices(canvas, plan, portfolio.tariffs, currency), _power(canvas, plan)
    yield from _with_windows(canvas, [prices, power], portfolio)
    yield _soc(canvas, plan)
    if products := plan.problem.products:
        offers = {p.rules.name.capitalize(): plan.schedule.offer_kw[p.rules.name][p.block] for p in products}
        yield Chart("Offers", "One size for each block.", canvas.lines("kW", offers))
        pay = {p.rules.name.capitalize(): 1000 * p.pay_per_kw_h for p in products}
        scored = (p.rules.name.capitalize() for p in products if p.rules.follows_signal)
        note = " ".join(
            ["What an offer earns.", *(f"{n} includes the mileage and the performance score." for n in scored)]
        )
        yield Chart("Market prices", note, canvas.lines(f"{currency} per MW and hour", pay))
    if len(plan.problem.fleet.feeders):
        yield _feeders(canvas, plan)


def _with_windows(canvas: Canvas, drawn: list[Chart], portfolio: Portfolio) -> Iterator[Chart]:
    """Several tariffs' windows would hide one another, so only those of the one with most sites are shaded."""
    sites = np.bincount(portfolio.fleet.sites.tariff)
    by_sites = (portfolio.tariffs[row] for row in np.argsort(-sites, kind="stable"))
    windowed = [tariff for tariff in by_sites if has_windows(canvas, tariff)]
    for chart in drawn:
        note = chart.note
        if windowed:
            shade_windows(canvas, chart.figure, windowed[0])
        if windowed and len(portfolio.tariffs) > 1:
            others = f", which has the most sites of the {len(windowed):,} with such windows" * (len(windowed) > 1)
            note += f" The shading is for the tariff {windowed[0].name}{others}."
        yield replace(chart, note=note.strip())


def _prices(canvas: Canvas, plan: Plan, tariffs: Sequence[Tariff], currency: str) -> Chart:
    figure, notes = canvas.figure(f"{currency} per kWh"), []
    for index, tariff in enumerate(tariffs[:_MOST_PANELS]):
        name = tariff.name
        canvas.line(figure, f"{name}: import", plan.problem.tariff_import_price[index], color=COLOURS[index])
        canvas.line(
            figure, f"{name}: export", plan.problem.tariff_export_price[index], color=COLOURS[index], dash="dot"
        )
        draw_allowance_prices(canvas, figure, tariff, (COLOURS[index], COLOURS[index]))
        notes.append(peak_in_words(tariff, currency))
    if plan.problem.energy_price is not None:
        canvas.line(figure, "Wholesale", plan.problem.energy_price, color="#1B2733")
    notes.append(_showing(_MOST_PANELS, len(tariffs), "tariffs"))
    return Chart("Energy prices", " ".join(filter(None, notes)), figure)


def _power(canvas: Canvas, plan: Plan) -> Chart:
    series = {
        "Batteries": plan.schedule.battery_kw.sum(axis=0),
        "PV available": plan.problem.pv_kw.sum(axis=0),
        "Grid": plan.outcome.grid_kw.sum(axis=0),
        "Load": plan.problem.load_kw.sum(axis=0),
    }
    if plan.loads is not None:
        series["Flexible part of the load"] = plan.loads.load_kw.sum(axis=0)
    if (curtailed_kw := plan.schedule.curtailed_kw.sum(axis=0)).max() > 1e-3:
        series["PV curtailed"] = curtailed_kw
    note = "The fleet's totals. Batteries are positive when discharging, and the grid when importing."
    return Chart("Power", note, canvas.lines("kW", series))


def _soc(canvas: Canvas, plan: Plan) -> Chart:
    fleet, figure = plan.problem.fleet, canvas.figure("% of capacity")
    batteries, numbers = fleet.batteries, fleet.batteries.number
    total_kwh = batteries.capacity_kwh.sum()
    for count, row in enumerate(np.unique(np.linspace(0, len(batteries) - 1, _MOST_LINES).astype(int))):
        if len(batteries) > 1:
            name = f"{fleet.sites.id[batteries.site[row]]}/{numbers[row]}"
            soc = plan.outcome.energy_kwh[row] / batteries.capacity_kwh[row]
            canvas.line(figure, name, 100 * soc, color="#B8C4CE", width=1)
            figure.data[count].showlegend = False
    canvas.line(figure, "Fleet", 100 * plan.outcome.energy_kwh.sum(axis=0) / total_kwh, color=COLOURS[0], width=3)
    floor = np.full(len(plan.problem.slots), 100 * batteries.floor_kwh.sum() / total_kwh)
    canvas.line(figure, "Fleet's backup floor", floor, color=COLOURS[3], dash="dash", width=1)
    figure.update_layout(yaxis_range=[0, 102], hovermode="closest")
    shown = _showing(_MOST_LINES, len(batteries), "batteries")
    note = f"Grey lines are single batteries, each with a floor of its own. {shown}"
    return Chart("State of charge", note if len(batteries) > 1 else "", figure)


def _feeders(canvas: Canvas, plan: Plan) -> Chart:
    fleet, figure = plan.problem.fleet, canvas.figure("kW")
    feeders, flow_kw = fleet.feeders, fleet.by_feeder @ plan.outcome.grid_kw
    headroom_kw = np.minimum(
        feeders.import_limit_kw - flow_kw.max(axis=1), feeders.export_limit_kw + flow_kw.min(axis=1)
    )
    for colour, row in zip(COLOURS, np.sort(np.argsort(headroom_kw)[:_MOST_PANELS]), strict=False):
        canvas.line(figure, feeders.id[row], flow_kw[row], color=colour)
        for limit_kw in (feeders.import_limit_kw[row], -feeders.export_limit_kw[row]):
            if np.isfinite(limit_kw):
                figure.add_hline(limit_kw, line={"color": colour, "dash": "dash", "width": 1})
    shown = _showing(_MOST_PANELS, len(feeders), "feeders, those nearest their limits")
    return Chart("Feeders", f"Positive when importing; dashed lines are the limits. {shown}", figure)


def _showing(most: int, count: int, what: str) -> str:
    return f"Showing {most} of {count:,} {what}." if count > most else ""
