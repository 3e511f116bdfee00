"""Holds all that the service takes from outside. The daemon, the demo and a scenario differ only in these parts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from vpp.config.settings import Settings, load_settings
from vpp.faults import FaultLog
from vpp.planning.plan import Plan
from vpp.planning.problem import FleetPrices, Problem
from vpp.service.planner_process import PlannerProcess
from vpp.storage.recorder import BackgroundRecorder, Recorder
from vpp.storage.state import StateStore
from vpp_drivers.driver import Clock
from vpp_drivers.messages import Command
from vpp_drivers.network import TCP, Network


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


def live_surroundings(settings: Settings, clock: Clock) -> Surroundings:
    """Opens the stores that the configuration names, starts the planner's process, and uses the real network."""
    if settings.mqtt_sites:
        settings.mqtt_broker()  # a mistake is raised before anything is opened
    faults = FaultLog(clock)
    store = StateStore(settings.state_dir)
    return Surroundings(
        clock=clock,
        faults=faults,
        store=store,
        recorder=BackgroundRecorder(store, settings.influx, settings.retention, faults.report),
        solver=PlannerProcess(settings.solver, settings.cluster),
        network=TCP,
        read_settings=partial(load_settings, settings.document.path),
    )
