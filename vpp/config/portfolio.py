"""Reads what is planned for: the sites, their tariffs and markets, and their load and PV."""

from vpp.config import connections
from vpp.config.fleet import ConfiguredFleet
from vpp.config.prices import PriceReader
from vpp.config.rows import Rows, listed_rows, table_rows
from vpp.config.schema.prices import TableSpec
from vpp.config.schema.root import ConfigSpec
from vpp.config.series import SeriesReader
from vpp.model.rates import Rates
from vpp.planning.portfolio import Portfolio
from vpp.series.files.contents import read_profiles
from vpp.series.files.table import read_table
from vpp.series.profiles import Profiles
from vpp_drivers.config.document import Document
from vpp_drivers.direct.setup import SiteSetup


def read_site_rows(spec: ConfigSpec, document: Document) -> Rows:
    if isinstance(spec.sites, TableSpec):
        return table_rows(read_table(document.file(spec.sites.file, "sites", "file"), spec.sites.choice(None)))
    return listed_rows(spec.sites, document)


def read_portfolio(
    spec: ConfigSpec,
    document: Document,
    series: SeriesReader,
    configured: ConfiguredFleet,
    direct_sites: tuple[SiteSetup, ...],
) -> Portfolio:
    planning = spec.planning
    prices = PriceReader(spec, document, series)
    tariffs = {name: prices.tariff(name) for name in spec.tariffs}
    markets = prices.markets()
    return Portfolio(
        fleet=connections.without_slow_sites(configured.fleet, direct_sites, markets),
        tariffs=tuple(tariffs[name] for name in configured.tariffs),
        markets=markets,
        zone=spec.timezone,
        currency=spec.currency,
        interval_s=planning.interval,
        horizon_slots=round(planning.horizon / planning.interval),
        terminal_value_per_kwh=planning.terminal_value_per_kwh,
        energy_price=prices.energy_price,
        balancing=prices.balancing(),
        events=tuple(prices.events()),
        offer_confidence=spec.forecast.offer_confidence,
        rates=Rates(**spec.settlement.model_dump()),
        objective=planning.objective,
        day_ahead=prices.day_ahead(),
    )


def read_demand(spec: ConfigSpec, document: Document, configured: ConfiguredFleet) -> Profiles | None:
    """The file has each home's own load. Its batteries' standby draw is added, since a meter sees that too."""
    if spec.profiles is None:
        return None
    table = read_table(document.file(spec.profiles.file, "profiles", "file"), spec.profiles.choice(spec.timezone))
    profiles = read_profiles(table, configured.fleet.sites.id, spec.timezone, spec.planning.interval)
    return profiles.with_more_load(configured.fleet.standby_kw)
