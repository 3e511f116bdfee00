"""The demo's view in the terminal. Without a terminal it prints one line for each plan."""

import logging
from collections import deque
from datetime import UTC, datetime

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.logging import RichHandler
from rich.table import Table
from rich.text import Text

from vpp.config.settings import Settings
from vpp.planning.plan import Plan
from vpp.reports.summary import counted, money, verdict
from vpp.service.dispatcher import Dispatcher
from vpp.simulation.homes import SimulatedFleet
from vpp_drivers.messages import BatteryCommand

_TRACE = 48
_BARS = " ▁▂▃▄▅▆▇█"


class DemoView:
    def __init__(self) -> None:
        self._console = Console(highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False)
        self._trace: deque[tuple[float, float]] = deque(maxlen=_TRACE)

    def log_handler(self) -> logging.Handler:
        if not self._console.is_terminal:
            return logging.StreamHandler()
        return RichHandler(console=self._console, show_time=False, show_level=False, show_path=False)

    def live(self) -> Live:
        return self._live

    def introduce(self, settings: Settings) -> None:
        self._say(
            f"{len(settings.mqtt_sites)} simulated homes on MQTT and {len(settings.direct_sites)} on SunSpec Modbus, "
            "on a fast clock. Ctrl-C stops.\n"
            "The homes and the prices are synthetic. Services: self-consumption, arbitrage,\n"
            "regulation and reserve. Every offer is awarded, and the signal is synthetic too.\n"
            f"\nThe console is at {settings.api and settings.api.url}\n"
        )

    def show(
        self, settings: Settings, dispatcher: Dispatcher, homes: SimulatedFleet, now: float, planned: bool
    ) -> None:
        if (plan := dispatcher.step.plan) is None:
            return
        award_kw, signal, response_kw = _regulating(dispatcher)
        self._trace.append((signal, response_kw / award_kw if award_kw else 0))
        if planned:
            value = f"{money(plan.outcome.costs.value)} {settings.portfolio.currency}"
            self._say(f"{_clock(now)} plan {dispatcher.parts.planning.made} dispatched: worth {value}, {verdict(plan)}")
            if award_kw and not self._console.is_terminal:
                self._say(f"      {_regulation(dispatcher)}")
        if self._console.is_terminal and (planned or now % 30 == 0):
            heading = Text(f"\n{_clock(now)} UTC  {_totals(settings, dispatcher, homes)}", style="bold")
            self._live.update(
                Group(
                    heading,
                    _homes(settings, dispatcher, homes),
                    _plan_table(plan, self._trace),
                    Text(_regulation(dispatcher)),
                ),
                refresh=True,
            )

    def conclude(self, settings: Settings, dispatcher: Dispatcher, homes: SimulatedFleet) -> None:
        released = sum(not home.commanded for home in homes.sites.values())
        own_cost = sum(battery.aging_cost for site in homes.sites.values() for battery in site.home.batteries)
        self._say(
            f"\nDispatched {counted(dispatcher.parts.planning.made, 'plan')}. "
            f"Released {released} of {len(homes.sites)} homes to self-consumption.\n"
            f"Aging cost recorded: {dispatcher.parts.intake.wear.total_cost:.3f} {settings.portfolio.currency} "
            f"(the simulator's own account: {own_cost:.3f})."
        )
        for name in settings.portfolio.markets_by_name:
            results = [
                offer.result for offer in dispatcher.step.trader.settled if offer.market == name and offer.result
            ]
            earned = f"{money(sum(r.revenue - r.penalty for r in results))} {settings.portfolio.currency}"
            scores = [result.score for result in results if result.score is not None]
            scored = f", with a mean score of {np.mean(scores):.2f}" if scores else ""
            self._say(f"{name.capitalize()} earned {earned} in the last {counted(len(results), 'block')}{scored}.")

    def _say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)


def _totals(settings: Settings, dispatcher: Dispatcher, homes: SimulatedFleet) -> str:
    grid_kw = sum(site.home.grid_kw for site in homes.sites.values())
    battery_kw = sum(battery.power_kw for site in homes.sites.values() for battery in site.home.batteries)
    aging = f"{money(dispatcher.parts.intake.wear.total_cost)} {settings.portfolio.currency}"
    return f"grid {_signed(grid_kw)} kW  batteries {_signed(battery_kw)} kW  aging so far {aging}"


def _homes(settings: Settings, dispatcher: Dispatcher, homes: SimulatedFleet) -> Table:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="dim")
    for name in ("Home", "Driver", "SOC", "Load", "PV", "Battery", "Grid", "Band, kW", "Told to"):
        table.add_column(
            name, justify="left" if name in ("Home", "Driver", "SOC", "Told to") else "right", no_wrap=True
        )
    profiles = {setup.id: setup.batteries[0].profile.name for setup in settings.direct_sites}
    for name, site in homes.sites.items():
        home, command = site.home, dispatcher.step.controller.outbox.in_force.get(name)
        for number, battery in enumerate(home.batteries):
            band = None if command is None else command.batteries[number]
            first = number == 0
            table.add_row(
                name if first else "",
                profiles.get(name, "mqtt") if first else "",
                Text(f"{'█' * round(6 * battery.soc):░<6}{battery.soc:5.0%}", style="green"),
                f"{home.load_kw:.1f}" if first else "",
                f"{home.pv_kw:.1f}" if first else "",
                _signed(battery.power_kw),
                f"{_signed(home.grid_kw):>5}" if first else "",
                "" if band is None else f"{_signed(band.min_kw):>4} {_signed(band.max_kw):>4}",
                "" if band is None else " " + _instruction(band),
            )
    return table


def _instruction(band: BatteryCommand) -> str:
    if band.max_kw < -0.01:
        return "grid charge"
    if band.min_kw > 0.01:
        return "sell to grid"
    may_store, may_cover = band.min_kw < -0.01, band.max_kw > 0.01
    return ("hold", "cover load", "store surplus", "follow meter")[2 * may_store + may_cover]


def _regulating(dispatcher: Dispatcher) -> tuple[float, float, float]:
    """Returns the award of regulation in kW, its signal, and the fleet's response in kW."""
    if (award := dispatcher.last.obligations.get("regulation")) is None:
        return 0.0, 0.0, 0.0
    return award.award_kw, award.share, dispatcher.last.controlled.deliveries["regulation"].delivered_kw


def _regulation(dispatcher: Dispatcher) -> str:
    (award_kw, signal, response_kw), scores = _regulating(dispatcher), dispatcher.step.trader.scores
    last = f"{scores[-1]:.2f}" if scores else "none yet"
    asked = f"award {award_kw:.0f} kW, signal {signal:+.2f}"
    return f"Regulation: {asked}, response {_signed(response_kw)} kW, last score {last}"


def _plan_table(plan: Plan, trace: deque[tuple[float, float]]) -> Table:
    slots = plan.problem.slots
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="dim")
    for name in ("\nThe plan", f"\n{_clock(slots.start):<{len(slots) - 5}}{_clock(slots.end)}", "\nHighest"):
        table.add_column(name, no_wrap=True)
    rows = [
        ("Import price", plan.problem.import_price.mean(axis=0), "{:.2f} per kWh", "yellow"),
        ("Stored energy", plan.outcome.energy_kwh[:, 1:].sum(axis=0), "{:.0f} kWh", "green"),
    ]
    for product in plan.problem.products:
        offer_kw = plan.schedule.offer_kw[product.rules.name][product.block]
        rows.append((f"{product.rules.name.capitalize()} offer", offer_kw, "{:.0f} kW", "cyan"))
    for label, values, unit, colour in rows:
        heights = np.ceil(8 * np.clip(values / max(values.max(), 1e-9), 0, 1)).astype(int)
        table.add_row(label, Text("".join(_BARS[height] for height in heights), colour), unit.format(values.max()))
    for label, shares in zip(("Signal", "Response"), np.array(trace).T, strict=True):
        heights = np.round(4.5 + 3.5 * np.clip(shares, -1, 1)).astype(int)
        table.add_row(label, Text("".join(_BARS[height] for height in heights), "magenta"), "last 4 min")
    return table


def _signed(kw: float) -> str:
    return f"{kw:+.1f}" if abs(kw) >= 0.05 else "0.0"


def _clock(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%H:%M")
