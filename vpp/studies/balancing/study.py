"""Runs the balancing study, and sets out its findings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vpp.reports.canvas import Chart
from vpp.series.prices import Constant
from vpp.studies.balancing.benefit import BalancingMarket
from vpp.studies.charts import bars, lines, where
from vpp.studies.findings import Cell, Findings, FindingsTable, Row, Subject, significant
from vpp.studies.ratings import USUAL_FULL_CYCLES, USUAL_LIFE_YEARS, unpriced
from vpp.studies.scope import PRORATED, missing_market
from vpp_drivers.errors import InputError

_THRESHOLDS = (0, 0.25, 0.5, 1, 2, 4)  # times the mean spot price
_BANDS = (0.6, 0.75, 0.9)  # of the middling home's peak
_PEAK, _OWN, _SPOT, _BOTH = "peak cut", "self-consumption", "spot arbitrage", "self-consumption and peak cut"
_BIDS, _ALL = "bids", "bids and self-consumption"  # with a band, each cuts the peak too
_RATIOS = ("benefit", "cost", "benefit_cost_ratio", "ratio_to_cycling")
_PRICE = "{file: prices.csv, column: NAME, unit: per_mwh}"


def study(subject: Subject, thresholds_per_mwh: Sequence[float] | None, bands_kw: Sequence[float] | None) -> Findings:
    market, configured_per_mwh = _market(subject)
    mean_per_mwh = 1000 * float(np.abs(market.spot).mean())
    thresholds = sorted(
        thresholds_per_mwh or {configured_per_mwh, *(significant(n * mean_per_mwh) for n in _THRESHOLDS)}
    )
    peak_kw = max(float(np.median(market.problem.net_load_kw.max(axis=1))), 0)
    bands = [None, *sorted(bands_kw or {significant(share * peak_kw) for share in _BANDS}, reverse=True)]
    every = _every_use(subject, market, thresholds, bands)

    uses = [max(where(every, use=use), key=_net) for use in (_PEAK, _OWN, _SPOT, _BOTH, _BIDS, _ALL)]
    local, bidding, unit = max(uses[:4], key=_net), max(uses[4:], key=_net), f"{subject.currency} a home"
    hours = [subject.span.step_h * float(market.activated(threshold).sum()) for threshold in thresholds]
    by_threshold = [
        _only(row, "threshold_per_mwh") | {"activated_h": activated_h} | _only(row, *_RATIOS)
        for row, activated_h in zip(where(every, use=_BIDS, band_kw=None), hours, strict=True)
    ]
    chosen = uses[4]["threshold_per_mwh"]
    by_band = [_only(row, "band_kw", "peak_kw", *_RATIOS) for row in where(every, use=_BIDS, threshold_per_mwh=chosen)]
    best = [_only(row, "use", "band_kw", "threshold_per_mwh", *_RATIOS, "discharged_kwh") for row in uses]
    return Findings(
        "A home battery in the balancing market",
        f"At best, local use has a benefit of {local['benefit']:z,.2f} for a cost of {local['cost']:,.2f} {unit}. "
        f"With balancing bids it has {bidding['benefit']:z,.2f} for {bidding['cost']:,.2f}.",
        {},
        [
            FindingsTable("uses", f"Each use at its best band and threshold, in {unit}", best),
            FindingsTable("by_threshold", "Bids alone, by the threshold", by_threshold),
            FindingsTable("by_band", f"Bids at a threshold of {chosen:g}, by the power band", by_band),
            FindingsTable("sweep", "Every use, band and threshold", every, printed=False),
        ],
        list(_charts(best, every, bands, subject.currency)),
        list(_notes(market)),
        list(_warnings(market, hours)),
    )


def _market(subject: Subject) -> tuple[BalancingMarket, float]:
    """And the configured threshold, per MWh."""
    settings, span = subject.settings, subject.span
    if (market := settings.portfolio.balancing) is None:
        raise missing_market(settings, "balancing", f"{{spot_price: {_PRICE}, price: ...}}")
    if market.capacity_price == Constant(0.0):
        place = settings.document.place("markets", "balancing", "price")
        raise InputError(place, "the price of up-regulation is missing", f"Add price: {_PRICE}.")
    if gap := market.capacity_price.gap(span, span.end):
        raise gap
    spot, balancing = (series.mean(span, span.end) for series in (market.performance_price, market.capacity_price))
    problem = settings.problem_over(span)
    empty = replace(problem, soc=problem.fleet.batteries.min_soc)  # so that no use begins with something to sell
    return BalancingMarket(empty, settings.portfolio.zone, spot, balancing), round(1000 * market.threshold, 6)


def _every_use(
    subject: Subject, market: BalancingMarket, thresholds: Sequence[float], bands: Sequence[float | None]
) -> list[Row]:
    runs = [(own, band_kw) for own in (False, True) for band_kw in bands]
    jobs = [partial(market.by_rule, own, band_kw, [None, *thresholds]) for own, band_kw in runs]
    (spot,), *results = subject.cores.run("Running the batteries", [partial(market.arbitrage, subject.settings), *jobs])
    every: list[Row] = [{"use": _SPOT, "band_kw": None, "threshold_per_mwh": None, **spot}]
    for (own, band_kw), (local, *bidding) in zip(runs, results, strict=True):
        if own or band_kw is not None:
            use = _PEAK if not own else _OWN if band_kw is None else _BOTH
            every.append({"use": use, "band_kw": band_kw, "threshold_per_mwh": None, **local})
        every += [
            {"use": _ALL if own else _BIDS, "band_kw": band_kw, "threshold_per_mwh": threshold, **row}
            for threshold, row in zip(thresholds, bidding, strict=True)
        ]
    return every


def _net(row: Row) -> float:
    return float(row["benefit"] or 0) - float(row["cost"] or 0)


def _only(row: Row, *keys: str) -> dict[str, Cell]:
    return {key: row[key] for key in keys}


def _notes(market: BalancingMarket) -> Iterator[str]:
    yield "A battery costs its cycling or its calendar aging, whichever is more. One ratio counts only the cycling."
    yield (
        "Local use comes first and is billed at the tariff. Bids have the capacity that it leaves: they sell at the "
        "balancing price, and recharge at spot with no network fee or tax, within the band and any charged peak."
    )
    yield "Loads are known beforehand. A bid is activated for a whole interval, has no minimum, and moves no price."
    if market.problem.peak is not None:
        yield PRORATED
    batteries = market.problem.fleet.batteries
    if unpriced(batteries) or np.isnan(batteries.life.calendar_years).any():
        yield (
            f"Where the aging has no life figures, a battery lasts {USUAL_LIFE_YEARS} years and costs what its curve "
            f"repays in {USUAL_FULL_CYCLES:,} full cycles. vpp study battery-cost makes an entry that has them."
        )


def _warnings(market: BalancingMarket, activated_h: Sequence[float]) -> Iterator[str]:
    if market.problem.peak is None:
        yield "No tariff has a peak_price_per_kw, so cutting the peak earns nothing."
    if not any(activated_h):
        yield "The balancing price never exceeds spot by a threshold, so no bid is activated."


def _charts(best: Sequence[Row], every: Sequence[Row], bands: Sequence[float | None], currency: str) -> Iterator[Chart]:
    figure = bars(best, "use", {"benefit": "Benefit", "cost": "Cost"}, f"{currency} a home")
    yield Chart("Benefit and cost", "Each use at its best band and threshold.", figure)
    for use, key, title in (
        (_BIDS, "ratio_to_cycling", "Bids, against the cost of cycling"),
        (_BIDS, "benefit_cost_ratio", "Bids, against the whole cost"),
        (_ALL, "benefit_cost_ratio", "Bids and self-consumption, against the whole cost"),
    ):
        series = {"No band" if kw is None else f"{kw:g} kW": (where(every, use=use, band_kw=kw), key) for kw in bands}
        figure = lines(series, "threshold_per_mwh", f"Threshold over spot, {currency} per MWh", "Benefit over cost")
        figure.add_hline(1, line={"color": "#55626e", "dash": "dash", "width": 1})
        yield Chart(title, "A line for each power band. It pays above the dashed line.", figure)
