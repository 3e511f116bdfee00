"""The steps of the test, and the verdict on each."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean

from vpp_drivers.conformance.report import CHECKS, Check
from vpp_drivers.conformance.subjects import DeviceUnderTest
from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError
from vpp_drivers.net_load import LONGEST_METER_LAG_S
from vpp_drivers.process import stop_event

log = logging.getLogger(__name__)

Sleep = Callable[[float], Awaitable[None]]

_SOC_WINDOW = (0.15, 0.85)  # nearer an end, a battery that stops by itself would pass for one that reverts
_TOLERANCE, _LEAST_TOLERANCE_KW = 0.1, 0.1
_PATIENCE_S = 20.0  # beyond the time in which it should respond
_RELEASE_TRIES = 3


@dataclass(frozen=True)
class _Sample:
    battery_kw: float
    grid_kw: float

    @property
    def net_load_kw(self) -> float:
        return self.battery_kw + self.grid_kw


@dataclass(frozen=True)
class _Response:
    asked_kw: float
    settled: _Sample
    delay_s: float | None  # None if it never came within the tolerance


class Procedure:
    def __init__(
        self, subject: DeviceUnderTest, power_kw: float, clock: Clock = time.monotonic, sleep: Sleep = asyncio.sleep
    ) -> None:
        self._subject = subject
        self._power_kw = power_kw
        self._tolerance_kw = max(_TOLERANCE * power_kw, _LEAST_TOLERANCE_KW)
        self._clock = clock
        self._sleep = sleep
        self._checks: dict[str, Check] = {}
        self._judged_at = clock()

    async def run(self) -> list[Check]:
        """The device is released whatever happens. A check that was not reached is skipped, never passed."""
        reason = "the test was interrupted"
        self._judged_at = self._clock()
        try:
            await self._steps()
        except DeviceError as error:
            reason = str(error)
            if "ready" in self._checks:
                self._skip_next(reason)
            else:
                self._note("ready", False, reason)
        except asyncio.CancelledError:
            self._skip_next(reason)
        finally:
            await self._release_for_good()
        return [self._checks.get(name, Check(name, "skipped", reason)) for name in CHECKS]

    async def _steps(self) -> None:
        await self._subject.release()  # an earlier test may have been killed
        await self._subject.identify()
        reading = await self._subject.read()
        for battery in reading.batteries:
            if not _SOC_WINDOW[0] <= battery.soc <= _SOC_WINDOW[1]:
                window = " and ".join(f"{100 * soc:g} %" for soc in _SOC_WINDOW)
                raise DeviceError(
                    f"the battery is at {100 * battery.soc:.0f} %, and the test needs it between {window}"
                )
        self._note("ready", True, f"{100 * reading.batteries[0].soc:.0f} % charged")

        responses = [await self._respond(kw) for kw in (-self._power_kw, self._power_kw, 0.0)]
        self._judge_powers(*responses)
        for name, act in (("revert", self._expire), ("release", self._release)):
            await self._judge_return(name, act)

    def _judge_powers(self, charge: _Response, discharge: _Response, hold: _Response) -> None:
        responses = charge, discharge, hold
        gave = ", ".join(f"{r.settled.battery_kw:+.2f} kW for {r.asked_kw:+g}" for r in responses)
        swing_kw = discharge.settled.battery_kw - charge.settled.battery_kw
        right = charge.settled.battery_kw < -self._tolerance_kw and discharge.settled.battery_kw > self._tolerance_kw
        cause = "" if right else "the sign is reversed: " if swing_kw < -self._power_kw else "it does not follow: "
        self._note("sign", right, f"{cause}{gave}")

        # This also finds a profile whose power is reversed in both its reading and its writing.
        seen_kw = charge.settled.grid_kw - discharge.settled.grid_kw
        agrees = abs(swing_kw) > self._power_kw and 0.5 < seen_kw / swing_kw < 1.5
        hint = "" if agrees else "; check the meter's sign and place, and that the load was steady"
        if abs(swing_kw) <= self._power_kw:
            hint = "; the battery moved too little to judge the meter by"
        self._note(
            "meter", agrees, f"import fell by {seen_kw:.2f} kW as the battery's power rose by {swing_kw:.2f} kW{hint}"
        )

        error_kw = max(abs(r.settled.battery_kw - r.asked_kw) for r in responses)
        detail = f"at most {error_kw:.3f} kW off, where {self._tolerance_kw:g} kW is allowed"
        self._note("accuracy", error_kw <= self._tolerance_kw, detail, error_kw)

        allowed_s = self._subject.responds_within_s + self._subject.cycle_s
        delays_s = [r.delay_s for r in responses if r.delay_s is not None]
        if len(delays_s) < len(responses):
            self._note("delay", False, "it never reached the power that it was told")
        else:
            detail = f"at most {max(delays_s):.1f} s, where {allowed_s:g} s is allowed"
            self._note("delay", max(delays_s) <= allowed_s + 0.5, detail, max(delays_s))

    async def _judge_return(self, name: str, act: Callable[[], Awaitable[float]]) -> None:
        """Force it against what it would do by itself, so that its return can be seen."""
        against_kw = -self._power_kw if (await self._sample()).net_load_kw >= 0 else self._power_kw
        forced = await self._respond(against_kw)
        if forced.delay_s is None:
            self._record(Check(name, "skipped", "it could not be forced, so its return cannot be seen"))
            return
        log.info("Waiting for the %s", name)
        started = self._clock()
        deadline = started + 1.5 * await act() + self._subject.responds_within_s + _PATIENCE_S
        back = 0
        while back < 2 and self._clock() < deadline:
            sample = await self._sample()
            # One that holds the meter at a setpoint moves with the load, though it is forced still.
            moves_kw = sample.battery_kw - against_kw, sample.grid_kw - forced.settled.grid_kw
            stopped = sample.battery_kw * against_kw <= self._tolerance_kw * self._power_kw
            back = back + 1 if stopped and min(map(abs, moves_kw)) > self._power_kw / 2 else 0
        took_s = self._clock() - started
        if back < 2:
            self._note(name, False, f"still forced after {took_s:.0f} s")
        else:
            timer = f" of a {self._subject.timer_s:g} s timer" if name == "revert" else ""
            self._note(name, True, f"no longer forced within {took_s:.0f} s{timer}", took_s)

    async def _expire(self) -> float:
        await self._subject.abandon()
        await self._sleep(self._subject.timer_s)  # with no reads, which keep some timers alive
        return self._subject.timer_s

    async def _release(self) -> float:
        await self._subject.release()
        return self._subject.releases_within_s

    async def _respond(self, power_kw: float) -> _Response:
        """Hold a power until the battery has reached it and a slow meter has seen it."""
        log.info("Asking for %+g kW", power_kw)
        sample = await self._sample()
        started, reached = self._clock(), None
        deadline = started + self._subject.responds_within_s + _PATIENCE_S
        tail: list[_Sample] = []
        while self._clock() < (deadline if reached is None else reached + LONGEST_METER_LAG_S + self._subject.cycle_s):
            await self._subject.force(power_kw)
            tail = [*tail[-2:], sample := await self._sample()]
            if reached is None and abs(sample.battery_kw - power_kw) <= self._tolerance_kw:
                reached, tail = self._clock(), [sample]
        settled = _Sample(fmean(each.battery_kw for each in tail or [sample]), sample.grid_kw)
        return _Response(power_kw, settled, None if reached is None else reached - started)

    async def _sample(self) -> _Sample:
        await self._sleep(self._subject.cycle_s)
        reading = await self._subject.read()
        return _Sample(sum(battery.battery_kw for battery in reading.batteries), reading.grid_kw)

    async def _release_for_good(self) -> None:
        for tries_left in reversed(range(_RELEASE_TRIES)):
            try:
                await self._subject.release()
                break
            except DeviceError as error:
                if not tries_left:
                    self._note("release", False, f"IT MAY STILL BE FORCED: {error}. Run the test again to restore it")
                with suppress(asyncio.CancelledError):
                    await self._sleep(2)
        await self._subject.close()

    def _note(self, name: str, passed: bool, detail: str, measured: float | None = None) -> None:
        self._record(Check(name, "passed" if passed else "failed", detail, measured))

    def _skip_next(self, reason: str) -> None:
        """Gives the time that was spent to the check at which the test broke off."""
        if name := next((name for name in CHECKS if name not in self._checks), None):
            self._record(Check(name, "skipped", reason))

    def _record(self, check: Check) -> None:
        now = self._clock()
        earlier_s = self._checks[check.name].seconds if check.name in self._checks else 0.0
        self._checks[check.name] = replace(check, seconds=round(earlier_s + now - self._judged_at, 3))
        self._judged_at = now


async def run_procedure(subject: DeviceUnderTest, power_kw: float) -> list[Check]:
    """On the real clock. The first SIGTERM or Ctrl-C ends the test, and a second does not cut the release short."""
    stopping = asyncio.create_task(stop_event(exit_within_s=120).wait())
    test = asyncio.create_task(Procedure(subject, power_kw).run())
    await asyncio.wait([stopping, test], return_when=asyncio.FIRST_COMPLETED)
    stopping.cancel()
    test.cancel()
    return await test
