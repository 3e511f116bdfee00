"""Runs the multi-use study, and sets out its findings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from vpp.backtest.accounts import energy_bills
from vpp.backtest.report import SERVICES
from vpp.reports.canvas import Chart
from vpp.reports.summary import money
from vpp.studies.charts import bars, lines
from vpp.studies.findings import Findings, FindingsTable, Row, Subject, significant
from vpp.studies.multi_use.runs import SELF_CONSUMPTION, TARIFF, WHOLESALE, Case, CaseResult, backtested, horizon_slots
from vpp.studies.ratings import USUAL_FULL_CYCLES, mean_price_per_kwh, unpriced
from vpp.studies.scope import PRORATED

_HORIZONS_H, _PRICE_FACTORS, _ERRORS = (1, 2, 4, 8, 24), (0.25, 1, 2, 4, 8), (0.25, 0.5, 1)
_PAPERS_PRICE_PER_KWH = 100  # for batteries that are configured to age for free
_PARTS = SERVICES | {"arbitrage": "Arbitrage and losses", "stored_energy": "Energy left in store"}


@dataclass(frozen=True)
class Sweeps:
    """None is the default."""

    horizons_h: Sequence[float] | None = None
    storage_prices_per_kwh: Sequence[float] | None = None
    forecast_errors: Sequence[float] | None = None


def study(subject: Subject, sweeps: Sweeps) -> Findings:
    portfolio, step_h, currency = subject.settings.portfolio, subject.span.step_h, subject.currency
    base, own_price = Case(portfolio.horizon_slots), mean_price_per_kwh(portfolio.fleet.batteries)
    markets = [WHOLESALE] * (portfolio.energy_price is not None) + [market.rules.name for market in portfolio.markets]
    prices = sweeps.storage_prices_per_kwh or [
        significant(f * (own_price or _PAPERS_PRICE_PER_KWH), 3) for f in _PRICE_FACTORS
    ]
    horizons = sorted({horizon_slots(hours, subject.span.step_s) for hours in sweeps.horizons_h or _HORIZONS_H})

    services = [*(replace(base, services=name) for name in (SELF_CONSUMPTION, TARIFF, *markets)), base]
    ahead = [replace(base, horizon_slots=slots) for slots in horizons]
    priced = [replace(base, storage_price_per_kwh=price) for price in prices]
    heedless = [replace(case, aging_planned=False) for case in priced]
    wrong = [replace(base, forecast_error=size) for size in sorted({0.0, *(sweeps.forecast_errors or _ERRORS)})]
    results = _run(subject, [*services, *ahead, *priced, *heedless, *wrong])
    without = _profit_without_storage(subject)

    def row(case: Case) -> Row:
        result = results[case]
        return {"gain": result.gain, "profit_with_storage": without + result.gain, "full_cycles": result.full_cycles}

    by_service = [{"services": case.services, **row(case)} for case in services]
    parts: list[Row] = [{"services": case.services, **results[case].parts} for case in services]
    by_horizon = [{"horizon_h": case.horizon_slots * step_h, **row(case)} for case in ahead]
    by_error = [{"forecast_error": case.forecast_error, **row(case)} for case in wrong]
    by_price = [
        {"storage_price_per_kwh": price, **row(case), **_ignoring(results[other])}
        for price, case, other in zip(prices, priced, heedless, strict=True)
    ]
    gain, earning = results[base].gain, [name for name, amount in results[base].parts.items() if abs(amount) >= 0.005]
    tables = [
        FindingsTable("by_service", f"What storage gains, in {currency}", by_service),
        FindingsTable(
            "together",
            "The gain of all together",
            [{"part": n, "gain": results[base].parts[n]} for n in earning or ["aging"]],
        ),
        FindingsTable("by_horizon", "By the horizon", by_horizon),
        FindingsTable("by_storage_price", "By the storage price, with aging planned for and ignored", by_price),
        FindingsTable("by_forecast_error", "By the forecast error", by_error),
        FindingsTable("parts", "The parts of each gain", parts, printed=False),
    ]
    return Findings(
        "Storage that sells several services",
        f"The homes' profit is {money(without)} {currency} without storage and {money(without + gain)} with it, "
        f"a gain of {money(gain)} after aging, with a horizon of {base.horizon_slots * step_h:g} h.",
        {"profit_without_storage": without, "profit_with_storage": without + gain, "gain": gain},
        tables,
        list(_charts({table.name: table.rows for table in tables}, currency)),
        list(_notes(subject, own_price)),
        [
            *(f"{warning.capitalize()}." for warning in portfolio.warnings()),
            *([] if markets else ["No market is configured, so the only services are those of the tariff."]),
        ],
    )


def _run(subject: Subject, cases: Sequence[Case]) -> dict[Case, CaseResult]:
    """The longest runs go first, so that the cores finish together."""
    alike: dict[Case, list[Case]] = {}
    for case in sorted(cases, key=lambda case: -case.horizon_slots):
        alike.setdefault(case.as_planned, []).append(case)
    jobs = [partial(backtested, subject.settings, subject.span, group) for group in alike.values()]
    return dict(zip(chain(*alike.values()), chain(*subject.cores.run("Backtesting", jobs)), strict=True))


def _ignoring(result: CaseResult) -> Row:
    return {"gain_ignoring_aging": result.gain, "full_cycles_ignoring_aging": result.full_cycles}


def _profit_without_storage(subject: Subject) -> float:
    """As in the paper, it is what the PV saves and earns."""
    problem = subject.settings.problem_over(subject.span)
    no_pv, with_pv = (
        energy_bills(problem, kw, np.maximum(kw, 0)).sum() for kw in (problem.load_kw, problem.net_load_kw)
    )
    return float(no_pv - with_pv)


def _notes(subject: Subject, own_price: float) -> Iterator[str]:
    batteries = subject.settings.portfolio.fleet.batteries
    yield "Profit is against buying the whole load. Without storage it is what the PV saves and earns."
    yield (
        "Each run is the product's backtest, with a new plan every interval. But for the forecast errors, it knows the "
        "load, PV and prices within its horizon. Regulation or reserve alone is run under a flat, net-metered tariff."
    )
    yield (
        "Every offer is awarded; regulation has its configured score and wear, and no balancing is bid. No offer is "
        "made for a block that has begun, so the shortest horizons sell nothing."
    )
    implied = f", as their aging over {USUAL_FULL_CYCLES:,} full cycles implies" if unpriced(batteries) else ""
    yield (
        f"The batteries cost {own_price:,.0f} {subject.currency} a kWh{implied}. At another price their aging is in "
        "proportion, and regulation's wear follows from it."
    )
    if subject.settings.portfolio.peak_price_per_kw.any():
        yield PRORATED
    calendar = batteries.calendar_cost_per_year.sum() * subject.days / 365
    yield "Calendar aging is in no gain" + (
        f"; it is {money(calendar)} {subject.currency} for this period." if calendar else "."
    )


def _charts(tables: Mapping[str, Sequence[Row]], currency: str) -> Iterator[Chart]:
    parts = tables["parts"]
    shown = {key: name for key, name in _PARTS.items() if any(abs(float(row[key] or 0)) >= 0.005 for row in parts)}
    figure = bars(parts, "services", shown, currency, stacked=True).update_layout(height=400)
    gains = [row["gain"] for row in tables["by_service"]]
    marker = {"color": "black", "size": 11, "symbol": "diamond"}
    figure.add_scatter(x=[row["services"] for row in parts], y=gains, name="Gain", mode="markers", marker=marker)
    yield Chart("The gain by service", "", figure)
    by_price, unit = tables["by_storage_price"], f"Gain, {currency}"
    yield Chart("The horizon", "", lines({"Gain": (tables["by_horizon"], "gain")}, "horizon_h", "Hours", unit))
    aging = {"Aging planned for": (by_price, "gain"), "Aging ignored": (by_price, "gain_ignoring_aging")}
    note = "Both are charged the true aging."
    yield Chart(
        "The storage price", note, lines(aging, "storage_price_per_kwh", f"{currency} per kWh of capacity", unit)
    )
    errors = {"Gain": (tables["by_forecast_error"], "gain")}
    note = "Of load, PV, and the prices of regulation and reserve. One draw of the errors is run."
    yield Chart(
        "The forecast error", note, lines(errors, "forecast_error", "Largest error, as a share of the change", unit)
    )
