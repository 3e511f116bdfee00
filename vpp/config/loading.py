"""Loads a configuration, with all the files that it names, into one checked value."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from vpp.config import connections
from vpp.config.api import read_api
from vpp.config.fleet import build_fleet
from vpp.config.home_doubts import doubts_of_feeders, doubts_of_homes
from vpp.config.load_doubts import doubts_of_loads
from vpp.config.loads import read_loads
from vpp.config.offline import read_offline
from vpp.config.portfolio import read_demand, read_portfolio, read_site_rows
from vpp.config.pv_doubts import doubts_of_pv
from vpp.config.recorded import RecordedFile
from vpp.config.roofs import read_roofs
from vpp.config.rows import Rows
from vpp.config.schema.root import ConfigSpec
from vpp.config.series import SeriesReader
from vpp.config.settings import OutsideForecast, Settings
from vpp.config.tariff_doubts import doubts_of_tariffs
from vpp.config.weather import read_weather
from vpp.model.timing import Timing
from vpp_drivers.config.broker import read_broker, read_topics
from vpp_drivers.config.devices import DeviceReader
from vpp_drivers.config.document import Document, read_document
from vpp_drivers.config.section import validate
from vpp_drivers.config.text import user_path
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.protocol import Topics


def load_settings(path: Path, state_dir: Path | None = None) -> Settings:
    """Raises `InputError` at the first mistake. A `state_dir` that is given takes the place of the configured one."""
    return _settings(read_document(path), state_dir)


def load_offline(path: Path, state_dir: Path | None = None, keeping_brokers: bool = False) -> Settings:
    """Loads it for a command that does not serve: with no InfluxDB, API or webhook, and no login to a broker."""
    return _settings(read_offline(path, keeping_brokers), state_dir)


def _settings(document: Document, state_dir: Path | None) -> Settings:
    path = document.path
    spec = validate(ConfigSpec, document.values, document.place)
    rows = read_site_rows(spec, document)
    configured = build_fleet(rows, spec, document)
    broker = None if spec.mqtt is None else read_broker(spec.mqtt, document)
    direct_sites = connections.direct_sites(rows, configured, DeviceReader(document, broker))
    loads, load_places = read_loads(spec, document, configured.fleet, {site.id for site in direct_sites})
    configured = replace(configured, fleet=replace(configured.fleet, loads=loads))

    state_dir = state_dir or path.parent / user_path(spec.state_dir)
    planning, series = spec.planning, SeriesReader(spec, document, state_dir)
    portfolio = read_portfolio(spec, document, series, configured, direct_sites)
    roofs, recorded = read_roofs(rows, configured.fleet), spec.forecast.recorded
    return Settings(
        document=document,
        portfolio=portfolio,
        profiles=read_demand(spec, document, configured),
        initial_soc=rows.columns["initial_soc"][configured.row],
        no_initial_soc=_no_initial_soc(rows),
        forecast=OutsideForecast(
            None if spec.forecast.file is None else path.parent / user_path(spec.forecast.file),
            spec.forecast.timezone,
            spec.forecast.fresh_for,
        ),
        roofs=roofs,
        weather=read_weather(spec, document, roofs),
        recorded=None if recorded is None else RecordedFile(recorded, document, portfolio, roofs),
        pv_doubts=tuple(doubts_of_pv(spec, configured.fleet, roofs)),
        term_doubts=(
            *doubts_of_homes(rows, configured),
            *doubts_of_feeders(configured.fleet, document),
            *doubts_of_loads(portfolio, load_places),
            *doubts_of_tariffs(portfolio, document),
        ),
        peak_so_far_kw=configured.peak_so_far_kw,
        time_limit_s=planning.time_limit,
        solver=planning.solver,
        cluster=planning.cluster,
        timing=Timing(spec.control.period, spec.control.command_lifetime, spec.control.stale_after),
        device_delay_s=spec.backtest.device_delay,
        device_ramp_s=spec.backtest.device_ramp,
        state_dir=state_dir,
        feeds=tuple(series.feeds.values()),
        broker=broker,
        topics=Topics() if spec.mqtt is None else read_topics(spec.mqtt, document),
        direct_sites=direct_sites,
        influx=None if spec.influxdb is None else connections.influx_target(spec.influxdb, document),
        retention=spec.records.retention(),
        api=None if spec.api is None else read_api(spec.api, document),
        webhook=connections.webhook(spec.alarms, document),
        shadow=spec.shadow,
    )


def _no_initial_soc(rows: Rows) -> InputError | None:
    missing = np.isnan(rows.columns["initial_soc"])
    if not missing.any():
        return None
    place = rows.place(int(np.argmax(missing)), "initial_soc")
    return InputError(place, "the value is missing, and a plan starts from it", "Give a fraction from 0 to 1.")
