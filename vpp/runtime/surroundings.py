"""Holds all that the service takes from outside. The daemon, the demo and a scenario differ only in these parts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from vpp.config.settings import Settings
from vpp.planning.plan import Plan
from vpp.planning.problem import FleetPrices, Problem
from vpp.runtime.faults import FaultLog
from vpp.series.feeds.open_meteo import AskWeather, ask
from vpp.storage.recorder import Recorder
from vpp.storage.state import StateStore
from vpp_drivers.driver import Clock
from vpp_drivers.messages import Command
from vpp_drivers.network import Network


class Solver(Protocol):
    """Turns a problem into a plan, or raises `PlanningError`."""

    async def plan(self, problem: Problem, time_limit_s: float, last_prices: FleetPrices | None = None) -> Plan: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Surroundings:
    """The dispatcher that is given these parts owns them, and closes them when it stops."""

    clock: Clock
    faults: FaultLog
    store: StateStore
    recorder: Recorder
    solver: Solver
    network: Network
    read_settings: Callable[[], Settings]  # for a reload; it raises InputError
    on_commands: Callable[[float, Mapping[str, Command]], None] = lambda _time, _commands: None
    ask_weather: AskWeather = ask
