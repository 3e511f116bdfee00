"""Renders a report as one HTML file that loads nothing from elsewhere."""

import json

from jinja2 import Environment, PackageLoader
from plotly.offline import get_plotlyjs

from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.reports import summary
from vpp.reports.canvas import Chart
from vpp.reports.charts import charts


def render_page(plan: Plan, portfolio: Portfolio, earnings: list[summary.MoneyRow]) -> str:
    zone = portfolio.zone
    return render(
        "plan.html",
        list(charts(plan, portfolio)),
        scope=summary.scope(plan, zone),
        verdict=summary.verdict(plan),
        currency=portfolio.currency,
        ledger=summary.ledger(plan),
        has_peak=plan.posed.peak is not None,
        earnings=earnings,
        offers=summary.offer_lines(plan),
        shortfalls=summary.shortfall_lines(plan, zone, most=20),
        left_out=summary.left_out_lines(plan, most=20),
        failures=list(summary.failure_lines(plan).values()),
    )


def render(template: str, drawn: list[Chart], **values: object) -> str:
    pages = Environment(loader=PackageLoader("vpp.reports", "."), autoescape=True)
    pages.filters["money"] = summary.money
    figures = [json.loads(chart.figure.to_json()) for chart in drawn]
    return pages.get_template(template).render(charts=drawn, figures=figures, plotly=get_plotlyjs(), **values)
