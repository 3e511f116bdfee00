"""The service itself: the control step, and the parts that stand round it."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from vpp.config.settings import Settings
from vpp.control.step import Step, Stepped
from vpp.model.fault import Fault
from vpp.model.obligations import shares_of
from vpp.model.orders import Action
from vpp.planning.live import Outset
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.service.parts import Parts
from vpp.service.reloading import check_markets, orders_left_behind, reloaded
from vpp.storage import operations
from vpp.storage.failures import write_fault
from vpp_drivers.errors import InputError

log = logging.getLogger("vpp")

_RECORD_WITHIN_S = 3.5
_SWITCH_EVERY_S = 0.0002


class Dispatcher:
    """Runs the control step for a live fleet. Not thread-safe: make it and use it on one event loop."""

    last: Stepped  # the latest control step, of which the first is part of `start`

    def __init__(self, settings: Settings, surroundings: Surroundings, awarding_itself: bool = False) -> None:
        self.settings = settings
        self._surroundings = surroundings
        self.clock = surroundings.clock
        self.faults = surroundings.faults
        self.store = surroundings.store
        self.recorder = surroundings.recorder
        epoch = self.store.next_epoch(self.clock())
        self.step = Step(settings.portfolio, settings.timing, epoch, awarding_itself, settings.shadow)
        self.parts = Parts(settings, surroundings, self.step, self)
        self.failed_steps = 0  # in a row
        self._ailing: set[tuple[str, str | None]] = set()
        self._stopping = False
        self._reloading = asyncio.Lock()

    def start(self) -> None:
        for part in self.parts:
            part.start()
        self._run_step()
        self._pass_on()

    def control_step(self) -> bool:
        """Freezes the readings, computes and writes, and waits for nothing. Returns whether the commands went out."""
        if self._stopping:
            return False
        try:
            self._run_step()
        except Exception as error:
            log.debug("The control step failed", exc_info=True)
            self.faults.report("failed_control", None, repr(error))
            self.failed_steps += 1
        else:
            self.failed_steps = 0 if self._pass_on() else self.failed_steps + 1
        self._update_alarms()
        return not self.failed_steps

    def between_steps(self) -> None:
        """Keeps the markets' times where the control period is longer than a site keeps a signal."""
        try:
            due = self.step.is_due(self.clock())
        except Exception:
            due = True  # the step then fails in the same way, and raises the alarm
        if due:
            self.control_step()
        elif any(shares_of(self.last.obligations).values()):
            self.on_market_change(replan=False)

    def on_market_change(self, replan: bool) -> None:
        """An award or a call is acted on at once, and a new signal is passed on at once."""
        if self._stopping:
            return
        if replan:
            self.control_step()
            self.parts.planning.want()
        elif held := shares_of(self.last.obligations):
            asked = shares_of(self.step.trader.obligations(self.clock()))
            with self._guarding(self.parts.drivers):
                self.parts.drivers.signal({name: asked.get(name, 0.0) for name in held})

    def on_new_prices(self) -> None:
        self.step.trader.prices_changed = True
        self.parts.planning.want()

    def outset(self) -> Outset:
        """Returns what a plan that is made now starts from."""
        now = self.clock()
        self.parts.intake.admit()
        outset = self.step.outset(now, self.parts.records.so_far(now))
        if self.step.is_due(now):
            self.control_step()
        return outset

    async def act(self, action: Action) -> bool:
        """It takes effect first, since a full disk must not stop a release. Returns whether it was also stored."""
        sites = "".join(f" for {site}" for site in action.sites[:5])
        log.info("%s by %s%s", action.kind.capitalize(), action.who, sites)
        self.step.order(action)
        self.control_step()
        self.parts.planning.want()
        try:
            await asyncio.to_thread(operations.add_action, self.store, action)
        except Exception as error:
            self.faults.report(*write_fault(error, "an action could not be stored, so a restart undoes it"))
            return False
        return True

    async def reload(self) -> None:
        """Raises `InputError`, and then nothing has changed. Control goes on while the change is prepared."""
        async with self._reloading:
            try:
                with _quick_turns():
                    change = await asyncio.to_thread(self._prepare)
                check_markets(change.settings, self.step.trader, self.clock())
            except InputError as error:
                self.faults.report("refused_reload", None, f"{error} The old configuration stays")
                raise
            if not self._stopping:
                self._take(change)

    def log_orders_left_behind(self) -> None:
        for sentence in orders_left_behind(self.step.orders, self.step.fleet):
            log.warning("%s", sentence)

    async def stop(self, release: bool = True) -> None:
        """Releases every battery, or else leaves the commands in force. Then it writes what is left."""
        self._stopping = True
        if release:
            with self._guarding(self.parts.drivers):
                self.parts.drivers.release_all()
        self.parts.intake.admit()
        await asyncio.gather(*map(self._close, self.parts))
        await asyncio.to_thread(self.recorder.close, _RECORD_WITHIN_S)
        await asyncio.to_thread(self.store.close)

    def _run_step(self) -> None:
        self.parts.intake.admit()
        self.parts.drivers.check_confirmations()
        now = self.clock()
        self.last = self.step.run(now, self.parts.records.unsold_pv(now))
        for fault in self.last.faults:
            self.faults.report(*fault)

    def _pass_on(self) -> bool:
        """Lets each part observe the step, whatever the others do. Returns whether the drivers took it."""
        done = []
        for part in self.parts:
            with self._guarding(part):
                part.observe(self.last)
                done.append(part)
        return self.parts.drivers in done

    def _update_alarms(self) -> None:
        ailments: list[Fault] = self.last.ailments[:]
        for part in self.parts:
            with self._guarding(part):
                ailments += part.ailments()
        for ailment in ailments:
            if ailment[:2] not in self._ailing:
                self.faults.note(*ailment)
        self._ailing = {ailment[:2] for ailment in ailments}
        self.parts.alarms.update([*self.faults.present(), *ailments], self.clock(), len(self.step.fleet.sites))

    def _prepare(self) -> Change:
        change = reloaded(self.settings, self._surroundings.read_settings)
        for part in self.parts:
            part.prepare(change)
        for warning in change.settings.warnings():
            log.warning("%s", warning)
        return change

    def _take(self, change: Change) -> None:
        """The parts come first, since the drivers release the sites that leave by their old rows."""
        self.parts.intake.admit()
        for part in self.parts:
            with self._guarding(part):
                part.take(change)
        self.settings = change.settings
        self.step.serve(change.settings.portfolio, change.rows)
        self.faults.mend("refused_reload")
        self.control_step()
        self.parts.planning.want()
        log.info("Reloaded: %d sites, of which %d are new", len(change.rows.sites), (change.rows.sites < 0).sum())
        self.log_orders_left_behind()

    async def _close(self, part: Part) -> None:
        with self._guarding(part):
            await part.close()

    @contextmanager
    def _guarding(self, part: Part) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.faults.report(*part.failure(error))


@contextmanager
def _quick_turns() -> Iterator[None]:
    """A busy thread keeps the interpreter for 5 ms at a time, and one control step waits for it hundreds of times."""
    usual_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_EVERY_S)
    try:
        yield
    finally:
        sys.setswitchinterval(usual_s)
