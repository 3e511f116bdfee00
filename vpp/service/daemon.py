"""Runs the dispatcher on the real clock until it is told to stop."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from vpp.config.settings import Settings
from vpp.control.orders import Action
from vpp.series.slots import span
from vpp.service.dispatcher import Dispatcher
from vpp_drivers.errors import InputError
from vpp_drivers.process import pause, stop_event

log = logging.getLogger("vpp")

# Serves the API round a dispatcher, and gives the function that is told how long each control cycle took.
Serving = Callable[[Dispatcher], AbstractAsyncContextManager[Callable[[float], None]]]


async def run(settings: Settings, serving: Serving) -> None:
    stopping, portfolio = stop_event(), settings.portfolio
    dispatcher = Dispatcher(settings, time.time)
    reloads: set[asyncio.Task[None]] = set()

    async def replan() -> None:
        dispatcher.planning.want()

    def hang_up() -> None:
        reloads.add(task := asyncio.create_task(_reload(dispatcher)))
        task.add_done_callback(reloads.discard)

    async with serving(dispatcher) as on_cycle:
        scheduler = AsyncIOScheduler(timezone=UTC)
        first = datetime.fromtimestamp(portfolio.slot_start(time.time()) + portfolio.interval_s, UTC)
        # By default a run that is a second late is dropped.
        scheduler.add_job(replan, "interval", seconds=portfolio.interval_s, start_date=first, misfire_grace_time=None)
        scheduler.start()
        dispatcher.start()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hang_up)
        _introduce(dispatcher)
        try:
            await _control(dispatcher, stopping, on_cycle)
        finally:
            log.info("Stopping" if settings.shadow else "Stopping: releasing every battery")
            scheduler.shutdown(wait=False)
            await dispatcher.stop()
    log.info("Stopped")


def _introduce(dispatcher: Dispatcher) -> None:
    portfolio = dispatcher.settings.portfolio
    doing = "Shadowing, with no commands or offers," if dispatcher.settings.shadow else "Dispatching"
    log.info("%s %d sites; a plan every %s", doing, len(portfolio.fleet.sites), span(portfolio.interval_s))
    for warning in portfolio.warnings():
        log.warning(warning)
    if dispatcher.orders.mode != "running":
        log.warning("The fleet is %s, as an operator left it", dispatcher.orders.mode)


async def _reload(dispatcher: Dispatcher) -> None:
    with suppress(InputError):  # it has been reported
        await dispatcher.reload()
        await dispatcher.act(Action(time.time(), "SIGHUP", "reload"))


async def _control(dispatcher: Dispatcher, stopping: asyncio.Event, on_cycle: Callable[[float], None]) -> None:
    """Control keeps to the monotonic clock, which no correction of the time can stall."""
    due = time.monotonic()
    while not stopping.is_set():
        started = time.monotonic()
        try:
            dispatcher.control_step()
        except Exception as error:
            log.debug("The control step failed", exc_info=True)
            dispatcher.troubles.report("failed_control", None, repr(error))
        on_cycle(time.monotonic() - due)  # a late start counts too
        due = started + dispatcher.settings.timing.period_s
        await pause(stopping, due - time.monotonic())
