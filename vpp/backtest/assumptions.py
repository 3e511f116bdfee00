"""Says what a backtest's planner knew, and what its devices were."""

from collections.abc import Iterator

from vpp.backtest.strategies import plans_again
from vpp.config.settings import Settings
from vpp.forecast.prices import Fed, Published
from vpp.planning.portfolio import Portfolio
from vpp.planning.problem import Problem
from vpp.series.prices import Stamped
from vpp.series.slots import span, time_of_day

_DEMAND = {
    "optimal": "Load and PV were forecast from each site's last 14 days; energy was valued over seven quantiles.",
    "self-consumption": "Nothing was planned or offered: each battery stored its surplus and covered its load.",
    "rule-based": "Nothing was planned or offered: each battery followed its site's load and sold off its store.",
    "fixed-setpoint": "Load and PV were forecast from each site's last 14 days; batteries ran as planned.",
    "perfect-foresight": "Load, PV and every price were known beforehand.",
}


def assumptions(settings: Settings, strategy: str, truth: Problem) -> Iterator[str]:
    portfolio = settings.portfolio
    yield _DEMAND[strategy]
    if strategy in ("optimal", "fixed-setpoint"):
        for name, series in portfolio.named_prices():
            match series:
                case _ if portfolio.day_ahead is not None and series is portfolio.day_ahead.imbalance_price:
                    yield f"{name} was seen by no plan."
                case Stamped() | Fed(published=None):
                    yield f"{name} was taken as known in advance. If it is not, give it `known`."
                case Fed():
                    yield f"{name} was used from when it is `known`, and until then forecast."
                case Published(day_ahead_minute=minute, outside=outside):
                    when = "after delivery" if minute is None else f"from {time_of_day(minute)} the day before"
                    source = "its last 14 days" if outside is None else f"the column {outside.column}"
                    yield f"{name} was known {when}, and until then forecast from {source}."
        if settings.recorded is not None:
            yield "Recorded forecasts took the place of those where they had a value, each from when it was issued."
            yield from (f"{note}." for note in settings.recorded.notes)
        if settings.forecast.file is not None:
            yield "The outside forecast was not used: a file holds only its latest issue."
    if strategy not in ("self-consumption", "rule-based") and (portfolio.markets or portfolio.balancing):
        yield "Every offer was awarded in full, and the fleet's offers moved no price."
    yield from _of_trade(portfolio, strategy == "perfect-foresight" and not plans_again(settings, truth))
    for rules in (market.rules for market in portfolio.markets if market.recorded is None):
        if rules.follows_signal:
            yield f"{rules.name.capitalize()} had no signal to follow, so it has the configured score and wear."
    if portfolio.is_called_on:
        yield f"Devices were simulated, and answered after {span(settings.device_delay_s)}."
    else:
        yield "Devices were simulated, and saw the load as a mean over each step of the data, which flatters them."
    yield "Energy that is left in the batteries at the end has no value, but a household is repaid what it is short."


def _of_trade(portfolio: Portfolio, nominated_at_once: bool) -> Iterator[str]:
    if portfolio.day_ahead is None:
        if portfolio.energy_price is not None:
            yield (
                "All traded energy earned the day-ahead price, which a desk gets only for what it nominates. "
                "Give markets.energy a gate_closure and an imbalance_price to count that."
            )
    elif nominated_at_once:
        yield "The whole span was nominated as planned, with no gate."
    else:
        held = "and the fleet was held to it" if portfolio.day_ahead.steers else "and the fleet was not held to it"
        yield f"Each day was nominated at its gate, {held}. A day whose gate had passed was nominated as zero."
        if len(portfolio.loads):
            yield "A load that was put off beyond the end counts as never wanted, so what was sold of it is imbalance."
