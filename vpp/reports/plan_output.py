"""Makes all that `vpp plan` puts out: a plan's folder, and its lines for the terminal."""

import json
from collections.abc import Iterator
from pathlib import Path

from vpp.planning.plan import Plan
from vpp.planning.portfolio import Portfolio
from vpp.reports import summary
from vpp.reports.page import render_page
from vpp.reports.tables import TableRows, write_tables
from vpp.trading.offers import balancing_bids


def write_plan(out: Path, plan: Plan, portfolio: Portfolio, file_format: str) -> None:
    """Writes the tables, the summary and the page into a folder that exists."""
    write_tables(TableRows.of(plan, balancing_bids(plan, portfolio, plan.problem.slots.start)), out, file_format)
    (out / "summary.json").write_text(json.dumps(summary.summary(plan, portfolio.currency), indent=2) + "\n")
    (out / "report.html").write_text(render_page(plan, portfolio), encoding="utf-8")


def plan_lines(plan: Plan, portfolio: Portfolio, out: Path) -> Iterator[str]:
    """Yields the lines that tell of a plan which was written to `out`."""
    yield f"Planned {summary.scope(plan, portfolio.zone)}."
    yield f"Result: {summary.verdict(plan)}."
    yield ""
    for label, amount, total in summary.ledger(plan):
        yield f"{label if total else '  ' + label:<36}{amount:>14} {portfolio.currency}"
    yield ""
    yield from summary.offer_lines(plan)
    for line in summary.shortfall_lines(plan, portfolio.zone, most=10):
        yield f"Shortfall: {line}"
    for line in summary.left_out_lines(plan, most=10):
        yield f"Left to self-consumption: {line}"
    for line in summary.failure_lines(plan).values():
        yield f"Warning: {line}"
    yield f"Report: {out / 'report.html'}"
