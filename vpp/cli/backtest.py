"""`vpp backtest`"""

import logging
import signal
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from vpp.cli.arguments import Format, parse_time, writing_to
from vpp_drivers.cli.arguments import Config
from vpp_drivers.errors import InputError
from vpp_drivers.process import start_log


def backtest(
    config: Config,
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="The start, such as 2030-06-03T00:00:00Z.")],
    end: Annotated[str, typer.Option("--to", metavar="TIME", help="The end.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    strategy: Annotated[Literal["optimal"], typer.Option(help="How the fleet is run.")] = "optimal",
    file_format: Format = "csv",
) -> None:
    """Run the closed loop on a simulated clock, with `profiles` as the truth."""
    from vpp.backtest.loop import run_loop
    from vpp.backtest.results import summarise, write_files
    from vpp.cli.progress import progress
    from vpp.config.settings import load_settings
    from vpp.planning.plan import PlanningError
    from vpp.series.slots import Slots, span

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a solver does not return to Python for Ctrl-C
    start_log(logging.WARNING)
    settings = load_settings(config)
    portfolio = settings.portfolio
    first, last = (
        portfolio.slot_start(parse_time(text, portfolio.zone, name))
        for text, name in ((start, "--from"), (end, "--to"))
    )
    for warning in portfolio.warnings():
        logging.getLogger("vpp").warning(warning)
    if last <= first:
        raise InputError("--to", "it is not after --from", f"Give a span of at least {span(portfolio.interval_s)}.")
    slots = Slots(first, portfolio.interval_s, round((last - first) / portfolio.interval_s))
    settings.problem_over(slots)
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
    try:
        with progress() as report:
            record = run_loop(settings, slots, report)
            report("Planning with perfect foresight", 0)
            summary = summarise(record, settings)
    except PlanningError as error:
        sys.exit(f"error: {error}")
    with writing_to(out):
        write_files(record, summary, settings, out, file_format)
    _print(summary, out)


def _print(summary: dict[str, Any], out: Path) -> None:
    from vpp.reports.summary import money

    print(f"Backtest from {summary['start']} to {summary['end']}, on simulated devices.\n")
    for label, amount in (
        ("  Bills", summary["bills"]),
        ("  Aging", summary["aging_cost"]),
        *(
            ("  " + key.replace("_", " ").capitalize(), summary[key])
            for key in ("peak_charges", "regulation_wear")
            if summary[key]
        ),
        *(
            ("  " + key.replace("_", " ").capitalize(), -summary[key])
            for key in summary
            if key.endswith("_revenue") and summary[key]
        ),
        ("  Penalties", summary["penalties"]),
        ("Cost", summary["cost"]),
        ("  Cost with no batteries", summary["idle_cost"]),
        ("  Cost with perfect foresight", summary["perfect_foresight_cost"]),
    ):
        print(f"{label:<36}{money(amount):>14} {summary['currency']}")
    if summary["captured"] is not None:
        print(f"\nIt captured {100 * summary['captured']:.1f} % of the value with perfect foresight.")
    if regulation := summary.get("regulation"):
        scores = "not scored"
        if regulation["mean_score"] is not None:
            scores = f"mean score {regulation['mean_score']:.3f}, worst block {regulation['worst_hour_score']:.3f}"
        print(f"Regulation: {regulation['mw_hours']:.2f} MW-hours; {scores}.")
    print(f"Shortfalls: {len(summary['shortfalls'])}. Files: {out}")
