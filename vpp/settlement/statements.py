"""Writes each household's statement as an HTML page that loads nothing from elsewhere."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import datetime
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from vpp.config.phrases import period_in_words
from vpp.earnings.accounts import Settlement
from vpp.earnings.allowances import ChangingTariff, window_days
from vpp.earnings.participants import PAYMENTS
from vpp.metering.flows import Source
from vpp.metering.peaks import month_of
from vpp.model.rates import Rates
from vpp.planning.markets import Tariff
from vpp.series.prices import Timetable
from vpp.series.slots import span, time_of_day
from vpp.settlement.allowances import allowances_shown
from vpp.settlement.coverage import Run, missing_runs
from vpp.settlement.local_months import month_in_words
from vpp.settlement.report import Report

_FOLDER = "statements"
_OUR_NAMES = re.compile(r"[a-z0-9_-]+-[0-9a-f]{12}\.html")
_SOURCES = {
    Source.METER: "The utility's meter",
    Source.COUNTERS: "Your system's energy counters",
    Source.POWER: "Your system's power readings, added up",
    Source.SIMULATION: "A simulation",
    Source.MISSING: "No reading",
}


def statement_path(site: str) -> str:
    """The digest keeps apart ids that differ only in case, or in characters that a file's name cannot hold."""
    readable = re.sub(r"[^a-z0-9_]+", "-", site.lower())[:40].strip("-") or "site"
    return f"{_FOLDER}/{readable}-{hashlib.sha256(site.encode()).hexdigest()[:12]}.html"


def remove_statements(folder: Path) -> None:
    """Leaves an empty folder for statements. Those of an earlier run go, so that none is sent for the wrong period."""
    (folder / _FOLDER).mkdir(exist_ok=True)
    for earlier in (folder / _FOLDER).iterdir():
        if _OUR_NAMES.fullmatch(earlier.name):
            earlier.unlink()


def statements(report: Report) -> Iterator[tuple[str, str]]:
    """Yields each statement's path and its text."""
    settlement, template, groups = report.settlement, _template(report), _groups(report.settlement)
    agreements = {supplied: _agreements(settlement, supplied) for supplied in (False, True)}
    rates = {name: [v for v, _ in groupby(getattr(r, name) for _, r in settlement.rates)] for name in asdict(Rates())}
    missing, days = _missing(report), window_days(settlement.slots, report.zone)
    months = sorted({month_of(start, report.zone) for start in settlement.slots.starts})
    for row, site in enumerate(settlement.site_ids):
        read = settlement.source[row] != Source.MISSING
        page = template.render(
            {group: {name: values[row] for name, values in columns.items()} for group, columns in groups.items()},
            report=report,
            site=site,
            slots=settlement.slots,
            interval=span(settlement.slots.step_s),
            currency=settlement.currency.code,
            rates=rates,
            agreements=_while_read(agreements[bool(settlement.supplied[row])], settlement.slots.starts[read]),
            allowances=list(allowances_shown(settlement, row, days)),
            tariff=settlement.tariffs[row],
            peak_hours=_peak_hours(settlement.tariffs[row]),
            months=months,
            was_read=read.any(),
            missing=missing[row],
            adjustments=_adjustments(report, site),
            adjusted=report.adjusted_by(site, "payout"),
        )
        yield statement_path(site), page + "\n"


def _template(report: Report) -> Template:
    currency = report.settlement.currency
    clock = "%Y-%m-%d %H:%M:%S %Z" if report.settlement.slots.step_s % 60 else "%Y-%m-%d %H:%M %Z"
    loader = PackageLoader("vpp.settlement", ".")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters["money"] = lambda units: f"{currency.amount(units):,}".replace("-", "\N{MINUS SIGN}")
    pages.filters["quantity"] = lambda value: f"{value:z,.2f}"
    pages.filters["rate"] = lambda value: f"{value:.8f}".rstrip("0").rstrip(".")
    pages.filters["local"] = lambda time: datetime.fromtimestamp(time, report.zone).strftime(clock)
    pages.filters["clock"] = time_of_day
    pages.filters["month"] = month_in_words
    pages.tests["known"] = lambda time: not np.isnan(time)
    return pages.get_template("statement.html")


def _groups(settlement: Settlement) -> dict[str, dict[str, Any]]:
    paid = settlement.participants
    names = (*PAYMENTS, "extra_aging", "stored_energy", "shed_loads", "payout", "saving")
    return {
        "paid": {name: getattr(paid, name) for name in names},
        "inside": vars(paid.inside) | {"total": paid.inside.total},
        "outside": vars(paid.outside) | {"total": paid.outside.total},
        "service": vars(paid.service),
        "sources": {label: (settlement.source == source).sum(axis=1) for source, label in _SOURCES.items()},
    }


def _peak_hours(tariff: Tariff) -> str | None:
    """Returns the peak periods in words, unless there are none or they changed during the period."""
    versions = [version for _, version in tariff.versions] if isinstance(tariff, ChangingTariff) else [tariff]
    periods = versions[0].peak_periods
    if not isinstance(periods, Timetable) or any(version.peak_periods != periods for version in versions):
        return None
    return ", and ".join(map(period_in_words, periods.periods))


def _agreements(settlement: Settlement, supplied: bool) -> list[tuple[float, Rates]]:
    """Returns each contract and its shares, with its start. A site that is not `supplied` is repaid instead."""

    def agreed(rates: Rates) -> Rates:
        kept = Rates(contract=rates.contract, savings_share=rates.savings_share, market_share=rates.market_share)
        return replace(kept, contract="repay") if rates.contract == "supplier" and not supplied else kept

    held = [(max(start, settlement.slots.start), agreed(rates)) for start, rates in settlement.rates]
    return [next(same) for _, same in groupby(held, itemgetter(1))]


def _while_read(agreements: list[tuple[float, Rates]], times: np.ndarray) -> list[tuple[float, Rates]]:
    """Leaves out what was agreed only before a site's first reading, or only after its last."""
    if len(agreements) == 1 or not len(times):
        return agreements
    first, end = np.searchsorted([start for start, _ in agreements], times[[0, -1]], "right")
    return agreements[first - 1 : end]


def _missing(report: Report) -> dict[int, list[Run]]:
    """The time after a site has left is no gap."""
    settlement, missing = report.settlement, defaultdict(list)
    for run in missing_runs(settlement):
        gone = run.kind == "meter" and run.end == settlement.slots.end
        if not (gone and settlement.site_ids[run.site] in report.leaving):
            missing[run.site].append(run)
    return missing


def _adjustments(report: Report, site: str) -> dict[str, dict[str, Any]]:
    """By month and line. A month in which neither the payments nor the bill changed is left out."""
    shown = (*PAYMENTS, "payout", "bill")
    own = (each for each in report.adjustments_of.get(site, ()) if each.line in shown)
    return {month: {each.line: each for each in same} for month, same in groupby(own, attrgetter("month"))}
