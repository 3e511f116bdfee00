"""Runs the dispatcher on the real clock until it is told to stop."""

import asyncio
import logging
import time
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from vpp.config.settings import Settings
from vpp.series.slots import span
from vpp.service.dispatcher import Dispatcher
from vpp_drivers.process import pause, stop_event

log = logging.getLogger("vpp")


async def run(settings: Settings) -> None:
    stopping, portfolio = stop_event(), settings.portfolio
    dispatcher = Dispatcher(settings, time.time)

    async def replan() -> None:
        dispatcher.replan()

    scheduler = AsyncIOScheduler(timezone=UTC)
    first = datetime.fromtimestamp(portfolio.slot_start(time.time()) + portfolio.interval_s, UTC)
    # By default a run that is a second late is dropped.
    scheduler.add_job(replan, "interval", seconds=portfolio.interval_s, start_date=first, misfire_grace_time=None)
    scheduler.start()
    dispatcher.start()
    log.info("Dispatching %d sites; a plan every %s", len(portfolio.fleet.sites), span(portfolio.interval_s))
    for warning in portfolio.warnings():
        log.warning(warning)
    if settings.api_listen is not None:
        log.warning("This version has no HTTP API, so nothing listens on %s", settings.api_listen)
    try:
        await _control(dispatcher, settings.timing.period_s, stopping)
    finally:
        log.info("Stopping: releasing every battery")
        scheduler.shutdown(wait=False)
        await dispatcher.stop()
        log.info("Stopped")


async def _control(dispatcher: Dispatcher, period_s: float, stopping: asyncio.Event) -> None:
    """Control keeps to the monotonic clock, which no correction of the time can stall."""
    while not stopping.is_set():
        started = time.monotonic()
        try:
            dispatcher.control_step()
        except Exception as error:
            log.debug("The control step failed", exc_info=True)
            dispatcher.troubles.report("failed_control", None, repr(error))
        await pause(stopping, started + period_s - time.monotonic())
