"""Says in plain words what a configuration holds."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from vpp.config.describe_homes import terms_in_words
from vpp.config.describe_pv import pv_in_words
from vpp.config.phrases import period_in_words, range_of
from vpp.config.settings import Settings
from vpp.forecast.prices import Fed, Published
from vpp.planning.markets import Market
from vpp.series.prices import Constant, Retail, Series, Stamped, Timetable
from vpp.series.slots import span, stamp, time_of_day
from vpp.series.steps import Steps

_MOST_LISTED = 10
_CONTRACTS = {
    "top-up": "the payments count toward a household's extra cost, and are topped up to it",
    "repay": "a household's extra cost is repaid, and the payments come on top",
    "supplier": "a household is billed as for self-consumption and repaid its extra aging; the payments come on top",
}


def describe(settings: Settings) -> list[tuple[str, str]]:
    """Rows of label and text."""
    return [
        *_fleet(settings),
        *_prices(settings),
        *_rates(settings),
        *_profiles(settings),
        *pv_in_words(settings),
        *_daemon(settings),
    ]


def _fleet(settings: Settings) -> Iterator[tuple[str, str]]:
    portfolio, fleet = settings.portfolio, settings.portfolio.fleet
    batteries, feeders = fleet.batteries, fleet.feeders
    on_modbus = sum(site.batteries[0].broker is None for site in settings.direct_sites)
    yield "Sites", f"{len(fleet.sites):,}: {len(fleet.sites) - on_modbus:,} on MQTT, {on_modbus:,} on Modbus"
    yield from _devices(settings)
    yield (
        "Batteries",
        f"{len(batteries):,}: {batteries.capacity_kwh.sum():,.1f} kWh, of which {batteries.floor_kwh.sum():,.1f} is "
        f"backup; {batteries.max_charge_kw.sum():,.1f} kW in, {batteries.max_discharge_kw.sum():,.1f} kW out",
    )
    if len(loads := portfolio.loads):
        sheddable, must = np.isfinite(loads.shed_price), loads.energy_kwh[np.isinf(loads.shed_price)]
        needs = f"{len(must):,} must have {must.sum():,.1f} kWh in their windows, and {sheddable.sum():,} may be shed"
        yield "Flexible loads", f"{len(loads):,}, of up to {loads.max_kw.sum():,.1f} kW: {needs}"
    yield from terms_in_words(fleet)
    yield "Aging", f"{range_of(batteries.aging.cost_per_kwh)} {portfolio.currency} per kWh, in or out"
    members = fleet.by_feeder.sum(axis=1)
    for row in range(min(len(feeders), _MOST_LISTED)):
        limits = f"import {_limit(feeders.import_limit_kw[row])}, export {_limit(feeders.export_limit_kw[row])}"
        yield f"Feeder {feeders.id[row]}", f"{limits}; sites: {members[row]:,.0f}"
    if len(feeders) > _MOST_LISTED:
        yield "", f"and {len(feeders) - _MOST_LISTED:,} more feeders"
    terminal = portfolio.terminal_value_per_kwh
    yield (
        "Planning",
        f"every {span(portfolio.interval_s)}, {span(portfolio.interval_s * portfolio.horizon_slots)} ahead, in "
        f"{portfolio.zone}; a kWh left at the end is worth {'what the prices imply' if terminal is None else terminal}",
    )
    yield from (("Note", warning) for warning in settings.warnings())
    yield "Solver", settings.solver + (f"; the sweep runs on {settings.cluster}" if settings.cluster else "")


def _prices(settings: Settings) -> Iterator[tuple[str, str]]:
    portfolio = settings.portfolio
    for tariff in portfolio.tariffs[:_MOST_LISTED]:
        yield f"Tariff {tariff.name}", f"import, {portfolio.currency} per kWh: {_series(tariff.import_price)}"
        yield "", f"export, {portfolio.currency} per kWh: {_series(tariff.export_price)}"
        if tariff.peak_price_per_kw or tariff.instant_netting:
            netting = "every flow is billed" if tariff.instant_netting else "each interval's mean is billed"
            yield "", f"{tariff.peak_price_per_kw:g} {portfolio.currency} per kW of the month's peak; {netting}"
        if isinstance(tariff.peak_periods, Timetable):
            yield "", f"the peak counts only {', and '.join(map(period_in_words, tariff.peak_periods.periods))}"
        for verb, allowance in (("imported", tariff.import_allowance), ("exported", tariff.export_allowance)):
            if allowance is not None:
                window = f"from {time_of_day(allowance.from_minute)} to {time_of_day(allowance.to_minute)} each day"
                yield "", f"{allowance.price:g} for the first {allowance.energy_kwh:g} kWh that are {verb} {window}"
    if len(portfolio.tariffs) > _MOST_LISTED:
        yield "", f"and {len(portfolio.tariffs) - _MOST_LISTED:,} more tariffs"
    for market in portfolio.markets:
        yield from _market(market, f"{portfolio.currency} per MW and hour")
    if portfolio.energy_price is not None:
        yield "Wholesale energy", f"{portfolio.currency} per MWh: {_series(portfolio.energy_price, 1000)}"
    if (day_ahead := portfolio.day_ahead) is not None:
        held = "held" if day_ahead.steers else "not held"
        yield "", f"nominated at {time_of_day(day_ahead.gate_minute)} the day before; the fleet is {held} to that"
        yield "", f"imbalance, {portfolio.currency} per MWh: {_series(day_ahead.imbalance_price, 1000)}"
    if (balancing := portfolio.balancing) is not None:
        spot = _series(balancing.performance_price, 1000)
        yield "Balancing", f"bids {1000 * balancing.threshold:g} {portfolio.currency} per MWh over spot: {spot}"
    for event in portfolio.events[:_MOST_LISTED]:
        limit = f"at most {event.limit_kw:g} kW" if event.limit_kw < math.inf else "no limit"
        what = f"{event.reduction_kw:g} kW less" if event.reduction_kw > -math.inf else limit
        yield f"Event {event.name}", f"{what} from {stamp(event.start)} to {stamp(event.end)}"


def _rates(settings: Settings) -> Iterator[tuple[str, str]]:
    rates, currency = settings.rates, settings.portfolio.currency
    yield "Contract", f"{rates.contract}: {_CONTRACTS[rates.contract]}"
    yield (
        "Owners are paid",
        f"in {currency}: access {rates.access_per_kwh_day:g} per kWh and day; availability "
        f"{rates.availability_per_kwh_h:g} per kWh and hour; usage {rates.usage_per_kwh:g} per kWh and "
        f"{100 * rates.usage_share:g} % of the wholesale price; {100 * rates.aging_share:g} % of the extra aging; "
        f"{100 * rates.market_share:g} % of what their bands earn",
    )
    if rates.savings_share:
        yield "Owners pay", f"{100 * rates.savings_share:g} % of what they save beyond self-consumption"
    counted = "after" if settings.portfolio.objective == "after-payments" else "before"
    yield "Plans maximise", f"what both sides gain, {counted} the payments for usage, availability and bands"


def _market(market: Market, unit: str) -> Iterator[tuple[str, str]]:
    rules = market.rules
    largest = "" if rules.max_offer_kw == math.inf else f" to {rules.max_offer_kw:,g}"
    gate = "" if rules.gate_closure_s is None else f", closing {span(rules.gate_closure_s)} ahead"
    yield (
        rules.name.capitalize(),
        f"blocks of {span(rules.block_s)}{gate}; offers from {rules.min_offer_kw:,g}{largest} kW, "
        f"backed for {span(round(3600 * rules.backing_h, 3))}",
    )
    yield "", f"capacity, {unit}: {_series(market.capacity_price, 1000)}"
    if rules.follows_signal:
        yield "", f"performance, {unit}: {_series(market.performance_price, 1000)}"
        yield "", f"mileage ratio: {_series(market.mileage_ratio)}"
        yield "", f"score: {_series(market.performance_score)}"
        derived = f"derived for a mean signal of {market.mean_signal:.2f}"
        yield "", f"wear, {unit}: {derived if market.wear_per_kw_h is None else f'{1000 * market.wear_per_kw_h:g}'}"


def _profiles(settings: Settings) -> Iterator[tuple[str, str]]:
    if (profiles := settings.profiles) is None:
        yield "Profiles", "none: `vpp run` forecasts from readings alone, and `vpp plan` needs them"
        return
    lacking = profiles.site_ids[np.diff(profiles.load_kw.first) == 0]
    if len(lacking) < len(profiles.site_ids):
        yield "Profiles", f"{profiles.file}, {_extent(profiles.load_kw)}"
        yield "", f"load {range_of(profiles.load_kw.value)} kW, PV {range_of(profiles.pv_kw.value)} kW"
    if len(lacking):
        more = f" and {len(lacking) - 5:,} more" if len(lacking) > 5 else ""
        yield "Note", f"{profiles.file} has no rows for {', '.join(lacking[:5])}{more}; `vpp plan` needs them"


def _daemon(settings: Settings) -> Iterator[tuple[str, str]]:
    timing, broker = settings.timing, settings.broker
    yield (
        "Control",
        f"every {span(timing.period_s)}; commands last {span(timing.command_lifetime_s)}, "
        f"readings {span(timing.stale_after_s)}",
    )
    if broker is not None:
        yield "Broker", f"{broker}{' with TLS' if broker.tls else ''}, topics under {settings.topics.prefix}/"
    elif settings.mqtt_sites:
        yield "Broker", "none: `vpp run` needs one for the MQTT sites"
    for feed in settings.feeds:
        updated = (
            "it has not answered yet" if feed.updated == -math.inf else f"last good at {stamp(round(feed.updated))}"
        )
        yield "Feed", f"{feed.name}: {updated}"
        if feed.damage is not None:
            yield "Note", f"{feed.damage}; `vpp run` sets it aside, and reads the source again"
    yield "InfluxDB", str(settings.influx or "none: recent history stays in the state store")
    yield "State", str(settings.state_dir)
    if (api := settings.api) is not None:
        yield (
            "Console",
            f"{api.url}; actions {'need a token' if api.operators or api.read_token else 'are open to this machine'}",
        )
    if settings.shadow:
        yield "Note", "in shadow mode nothing is commanded or offered"


def _devices(settings: Settings) -> Iterator[tuple[str, str]]:
    batteries = [battery for site in settings.direct_sites for battery in site.batteries]
    for profile, count in Counter(battery.profile for battery in batteries).items():
        facts = [f"{count:,} of {profile.spec.title}"]
        if not profile.regulates:
            facts.append("too slow for regulation, so they hold none")
        if not profile.has_timer:
            facts.append("they stay forced if the service dies")
        if profile.spec.battery_power == "dc" and any(
            b.profile is profile and b.conversion_efficiency == 1 for b in batteries
        ):
            facts.append("DC power is taken for AC, with no conversion_efficiency")
        yield f"Profile {profile.name}", "; ".join(facts)


def _series(series: Series, scale: float = 1) -> str:
    match series:
        case Constant(value):
            return f"{value * scale:g}"
        case Timetable(default, periods):
            return "; ".join(
                [f"{default * scale:g}", *(f"{each.value * scale:g} {period_in_words(each)}" for each in periods)]
            )
        case Stamped(steps, file, column):
            return f"{range_of(steps.value * scale)} ({column} in {file}, {_extent(steps)})"
        case Published(stamped, minute):
            known = "after delivery" if minute is None else f"at {time_of_day(minute)} the day before"
            return f"{_series(stamped, scale)}, known {known}"
        case Fed(latest):
            return f"live, so far {_series(latest(), scale) if len(latest().steps.value) else 'with no values'}"
        case Retail(wholesale, factor, adder, tax, when_negative):
            energy = f"({_series(wholesale, scale)}) times ({_series(factor)})"
            instead = (
                "" if when_negative is None else f"; ({_series(when_negative, scale)}) while the first is negative"
            )
            return f"{energy}, plus ({_series(adder, scale)}), with tax of {_series(tax)}{instead}"
    raise TypeError(series)


def _extent(steps: Steps) -> str:
    breaks = steps.end_ms[:-1] < steps.start_ms[1:]
    breaks[steps.first[(steps.first > 0) & (steps.first < len(steps.value))] - 1] = False
    missing = int(breaks.sum() + np.isnan(steps.value).sum())
    step_s = float(np.median(steps.end_ms - steps.start_ms)) / 1000
    text = f"{stamp(steps.start_ms.min() / 1000)} to {stamp(steps.end_ms.max() / 1000)} every {span(step_s)}"
    return f"{text}; gaps and empty cells: {missing:,}" if missing else text


def _limit(kw: float) -> str:
    return "unlimited" if kw == math.inf else f"up to {kw:,g} kW"
