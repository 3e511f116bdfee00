"""`vpp backtest`"""

import logging
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vpp.cli.arguments import Format, writing_to
from vpp.series.moment import parse_time
from vpp_drivers.cli.arguments import Config
from vpp_drivers.errors import InputError, suggest
from vpp_drivers.process import start_log

if TYPE_CHECKING:
    from vpp.config.settings import Settings
    from vpp.series.slots import Slots

STRATEGIES = ("optimal", "self-consumption", "rule-based", "fixed-setpoint", "perfect-foresight")


def backtest(
    config: Config,
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="The start, such as 2030-06-03T00:00:00Z.")],
    end: Annotated[str, typer.Option("--to", metavar="TIME", help="The end.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    strategy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{', '.join(STRATEGIES)}. Give several, or all, to compare them."),
    ] = None,
    site: Annotated[str | None, typer.Option(metavar="ID", help="The site that the report looks into.")] = None,
    file_format: Format = "csv",
) -> None:
    """Run the closed loop on a simulated clock, with `profiles` as the truth."""
    from vpp.backtest.comparison import compare
    from vpp.cli.progress import progress
    from vpp.config.loading import load_offline
    from vpp.config.money_doubts import doubts_of_money
    from vpp.planning.plan import PlanningError
    from vpp.series.feeds.once import refresh

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a solver does not return to Python for Ctrl-C
    start_log(logging.WARNING)
    strategies, settings = _strategies(strategy or ["optimal"]), load_offline(config)
    refresh(settings.feeds, around=None)
    site_ids = list(settings.portfolio.fleet.sites.id)
    if site is not None and site not in site_ids:
        raise InputError("--site", f"there is no site {site!r}", suggest(site, site_ids))
    for warning in (*settings.portfolio.warnings(), *doubts_of_money(settings.portfolio), *settings.term_doubts):
        logging.getLogger("vpp").warning(warning)
    span = data_span(settings, start, end)
    try:
        with writing_to(out), progress() as report:
            out.mkdir(parents=True, exist_ok=True)
            shown = None if site is None else site_ids.index(site)
            summary = compare(settings, span, strategies, out, file_format, shown, report)
    except PlanningError as error:
        sys.exit(f"error: {error}")
    _print(summary, out)


def data_span(settings: "Settings", start: str, end: str) -> "Slots":
    """The intervals between two options. An error says which dates there are."""
    from vpp.series.slots import Slots, stamp

    portfolio, steps = settings.portfolio, settings.required_profiles().load_kw
    first, last = (
        portfolio.slot_start(parse_time(text, portfolio.zone, name))
        for text, name in ((start, "--from"), (end, "--to"))
    )
    if len(steps.value):
        earliest, latest = steps.start_ms.min() / 1000, steps.end_ms.max() / 1000
        mend = f"The profiles run from {stamp(earliest)} to {stamp(latest)}; give a part of that."
        if last <= first:
            raise InputError("--to", "it is not after --from", mend)
        if first < earliest or last > latest:
            raise InputError(
                "--from" if first < earliest or first >= latest else "--to", "there is no data for it", mend
            )
    slots = Slots(first, portfolio.interval_s, max(round((last - first) / portfolio.interval_s), 1))
    settings.problem_over(slots)
    return slots


def _strategies(given: list[str]) -> list[str]:
    names = [name.strip().lower() for text in given for name in text.split(",")]
    for name in names:
        if name not in (*STRATEGIES, "all"):
            raise InputError("--strategy", f"{name!r} is not a strategy", suggest(name, (*STRATEGIES, "all")))
    return list(dict.fromkeys(each for name in names for each in (STRATEGIES if name == "all" else [name])))


def _print(summary: dict[str, Any], out: Path) -> None:
    from vpp.reports.summary import counted, earnings_rows, money, money_lines

    print(f"Backtest of {summary['strategy']} from {summary['start']} to {summary['end']}, on simulated devices.\n")
    print(*money_lines(earnings_rows(summary), summary["currency"]), "", summary["conclusion"], "", sep="\n")
    parts = "bills", "aging_cost", "peak_charges", "regulation_wear", "penalties", "shed_cost"
    costs = {key: summary[key] for key in parts}
    costs |= {key: -amount for key, amount in summary.items() if key.endswith("_revenue")}
    for label, amount in (
        *((f"  {key.replace('_', ' ').capitalize()}", amount) for key, amount in costs.items() if amount),
        ("Cost", summary["cost"]),
        ("  Cost with no batteries", summary["idle_cost"]),
        ("  Cost with perfect foresight", summary["perfect_foresight_cost"]),
    ):
        print(f"{label:<38}{money(amount):>12} {summary['currency']}")
    print()
    for name, result in summary.get("strategies", {summary["strategy"]: summary}).items():
        share = (
            "" if result["captured"] is None else f", {100 * result['captured']:z.1f} % of that with perfect foresight"
        )
        print(f"Value of {name}: {money(result['value'])} {summary['currency']}{share}.")
    if regulation := summary.get("regulation"):
        scores = "not scored"
        if regulation["mean_score"] is not None:
            scores = f"mean score {regulation['mean_score']:.3f}, worst block {regulation['worst_hour_score']:.3f}"
        print(f"Regulation: {regulation['mw_hours']:.2f} MW-hours; {scores}.")
    if nomination := summary.get("nomination"):
        print(f"Nominated: {nomination['nominated_kwh']:,.1f} kWh; imbalance: {nomination['imbalance_kwh']:,.1f} kWh.")
    for each in summary["left_out"][:10]:
        print(
            f"Left to self-consumption: {each['site']}, in {counted(each['plans'], 'plan')}, because {each['reason']}"
        )
    for each in summary["failures"]:
        print(f"Warning: the {each['stage']} solver failed in {counted(each['plans'], 'plan')}: {each['reason']}")
    print(f"Shortfalls: {len(summary['shortfalls'])}. Report: {out / 'report.html'}")
