"""`vpp plan`"""

import json
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from vpp.cli.arguments import Config, parse_time
from vpp.errors import InputError

if TYPE_CHECKING:
    from vpp.planning.plan import Plan
    from vpp.planning.portfolio import Portfolio

_TIME_LIMIT_S = 300.0


def plan(
    config: Config,
    at: Annotated[str, typer.Option(metavar="TIME", help="The start of the plan, such as 2030-06-03T00:00:00Z.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables and report.html.")],
    solver: Annotated[Literal["auto", "milp"], typer.Option(help="The solver.")] = "auto",
    file_format: Annotated[Literal["csv", "parquet"], typer.Option("--format", help="The tables' format.")] = "csv",
) -> None:
    """Make one plan, with `profiles` as the forecast and `initial_soc` as the state."""
    from rich.console import Console

    from vpp.config.settings import load_settings
    from vpp.planning.plan import PlanningError

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a solver does not return to Python for Ctrl-C
    settings = load_settings(config)
    portfolio = settings.portfolio
    problem = settings.problem_at(_start(at, portfolio))
    _write(out, None, portfolio, file_format)
    with Console(stderr=True).status("Planning"):
        from vpp.planning.planner import make_plan

        try:
            made = make_plan(problem, settings.time_limit_s or _TIME_LIMIT_S, time.monotonic)
        except PlanningError as error:
            sys.exit(f"error: {error}")
        _write(out, made, portfolio, file_format)
    _print(made, portfolio, out)


def _start(at: str, portfolio: "Portfolio") -> float:
    from vpp.series.slots import stamp

    start = parse_time(at, portfolio.zone, "--at")
    if portfolio.markets and (aligned := portfolio.slot_start(start)) != start:
        print(f"note: slots must fit the markets' blocks, so the plan starts at {stamp(aligned)}", file=sys.stderr)
        return aligned
    return start


def _write(out: Path, made: "Plan | None", portfolio: "Portfolio", file_format: str) -> None:
    """With no plan it only makes the folder, so that a wrong one is refused before the solve."""
    from vpp.reports.page import render_page
    from vpp.reports.summary import summary
    from vpp.reports.tables import write_tables

    try:
        out.mkdir(parents=True, exist_ok=True)
        if made is not None:
            write_tables(made, out, file_format)
            (out / "summary.json").write_text(json.dumps(summary(made, portfolio.currency), indent=2) + "\n")
            (out / "report.html").write_text(render_page(made, portfolio), encoding="utf-8")
    except OSError as error:
        problem = f"{error.filename or out} cannot be written ({error.strerror or error})"
        raise InputError("--out", problem, "Give a folder that can be written.") from None


def _print(made: "Plan", portfolio: "Portfolio", out: Path) -> None:
    from vpp.reports import summary

    print(f"Planned {summary.scope(made, portfolio.zone)}.\nResult: {summary.verdict(made)}.\n")
    for label, amount, total in summary.ledger(made):
        print(f"{label if total else '  ' + label:<36}{amount:>14} {portfolio.currency}")
    print()
    for line in summary.offer_lines(made):
        print(line)
    for line in summary.shortfall_lines(made, portfolio.zone, most=10):
        print(f"Shortfall: {line}")
    print(f"Report: {out / 'report.html'}")
