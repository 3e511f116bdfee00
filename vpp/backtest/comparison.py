"""Backtests some strategies over one span, and writes the files of each."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vpp.backtest.accounts import Accounts
from vpp.backtest.bound import Bound
from vpp.backtest.files import write_files
from vpp.backtest.loop import run_loop
from vpp.backtest.report import render_report
from vpp.backtest.results import summarise
from vpp.config.settings import Settings
from vpp.planning.problem import Progress
from vpp.series.slots import Slots

_COMPARED = ("profit", "household_savings", "cost", "value", "captured", "equivalent_cycles")


def compare(
    settings: Settings,
    span: Slots,
    strategies: Sequence[str],
    out: Path,
    file_format: str,
    site: int | None,
    progress: Progress,
) -> dict[str, Any]:
    """The first strategy's files go in `out`, and each other's in a folder of its name. Returns the first's summary."""
    progress("Planning with perfect foresight", 0)
    best = Bound.of(settings, settings.problem_over(span))
    compared: dict[str, dict[str, float]] = {}
    for strategy in reversed(strategies):  # the first is run last, so that its report can show the others
        record = run_loop(settings, span, progress, strategy=strategy, best=best.plan)
        progress("Writing the results", 0)
        accounts = Accounts.of(record, settings.portfolio)
        summary = summarise(record, settings, best, accounts)
        compared = {strategy: {key: summary[key] for key in _COMPARED}} | compared
        folder = out if strategy == strategies[0] else out / strategy
        if folder == out and len(strategies) > 1:
            summary["strategies"] = compared
        folder.mkdir(exist_ok=True)
        write_files(record, settings, folder, file_format)
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        page = render_report(record, accounts, best, summary, settings.portfolio, site)
        (folder / "report.html").write_text(page, encoding="utf-8")
    return summary
