"""Keeps the dispatcher's time: a control step each period, and a new plan each interval."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress

from vpp.config.settings import Settings
from vpp.model.orders import Action
from vpp.series.slots import span
from vpp.service.dispatcher import Dispatcher
from vpp.service.live import live_surroundings
from vpp.service.systemd import Systemd
from vpp_drivers.errors import InputError
from vpp_drivers.process import begin_stop, pause, stop_event

log = logging.getLogger("vpp")

OnCycle = Callable[[float], None]  # is told how long each control cycle took
Serving = Callable[[Dispatcher], AbstractAsyncContextManager[OnCycle]]  # serves the API round a dispatcher

_EARLY_S = 1e-6  # a timer may fire this much before its time, by rounding
_LONGEST_PAUSE_S = 2.0  # well within the time for which a site keeps a signal


async def run(settings: Settings, serving: Serving) -> None:
    """Runs the service on the real clock until a signal stops it. Only SIGUSR1 leaves the commands in force."""
    stopping = stop_event()
    systemd = Systemd()
    dispatcher = Dispatcher(settings, live_surroundings(settings, time.time))
    reloads: set[asyncio.Task[None]] = set()
    handing_over = asyncio.Event()

    def hand_over() -> None:
        if not stopping.is_set():
            handing_over.set()
            begin_stop(stopping)

    def hang_up() -> None:
        reloads.add(task := asyncio.create_task(systemd.reloading(reload(dispatcher, "SIGHUP"))))
        task.add_done_callback(reloads.discard)

    async with serving(dispatcher) as on_cycle:
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, hand_over)
        dispatcher.start()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hang_up)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # one that came during the start arrives now
        _introduce(dispatcher)
        try:
            with systemd.running(settings.timing.period_s, on_cycle) as on_watched_cycle:
                await keep_time(dispatcher, stopping, on_watched_cycle)
        finally:
            how = "leaving the commands in force" if handing_over.is_set() else "releasing every battery"
            log.info("Stopping" if settings.shadow else f"Stopping: {how}")
            await dispatcher.stop(release=not handing_over.is_set())
    log.info("Stopped")


async def keep_time(dispatcher: Dispatcher, stopping: asyncio.Event, on_cycle: OnCycle) -> None:
    """Runs a started dispatcher until `stopping` is set.

    Control keeps to the event loop's clock, which no correction of the time can stall. Plans keep to the time of day.
    """
    elapsed = asyncio.get_running_loop().time
    portfolio = dispatcher.settings.portfolio  # a reload changes neither the interval nor the zone
    interval_start = portfolio.slot_start(dispatcher.clock())
    due, slow = elapsed(), dispatcher.settings.timing.period_s > _LONGEST_PAUSE_S
    while not stopping.is_set():
        if (started := elapsed()) >= due - _EARLY_S:
            if dispatcher.control_step():
                on_cycle(elapsed() - due)  # a late start counts too
            due = started + dispatcher.settings.timing.period_s
        elif slow:
            dispatcher.between_steps()
        now = dispatcher.clock()
        if (present_start := portfolio.slot_start(now)) != interval_start:
            interval_start = present_start
            dispatcher.parts.planning.want()
        until_next_interval_s = portfolio.interval_s - (now - interval_start) % portfolio.interval_s
        await pause(stopping, min(due - elapsed(), until_next_interval_s, _LONGEST_PAUSE_S))


async def reload(dispatcher: Dispatcher, who: str) -> None:
    """Reads the configuration again. One that is refused raises an alarm, and changes nothing."""
    with suppress(InputError):
        await dispatcher.reload()
        await dispatcher.act(Action(dispatcher.clock(), who, "reload"))


def _introduce(dispatcher: Dispatcher) -> None:
    portfolio = dispatcher.settings.portfolio
    doing = "Shadowing, with no commands or offers," if dispatcher.settings.shadow else "Dispatching"
    log.info("%s %d sites; a plan every %s", doing, len(portfolio.fleet.sites), span(portfolio.interval_s))
    for warning in dispatcher.settings.warnings():
        log.warning(warning)
    dispatcher.log_orders_left_behind()
    if dispatcher.step.orders.mode != "running":
        log.warning("The fleet is %s, as an operator left it", dispatcher.step.orders.mode)
