"""Takes control of one inverter by the steps of its profile, keeps its timer running, and hands it back as it was."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from vpp_drivers.direct.measurement import Measurement, measure
from vpp_drivers.direct.saved_settings import SavedSettings
from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.direct.steps import Setpoint, Writes, formula_names, requests
from vpp_drivers.direct.stored import OutOfBudgetError, StoredRegisters
from vpp_drivers.direct.wiring import Registers
from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError, RefusedError
from vpp_drivers.obedience import DISTRUSTED_FOR_S
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile

_MOST_REFUSALS = 3
_LONGEST_RETRY_S = 60.0
_ROUNDING = 0.51
NO_TIMER = (
    "it has no dependable revert timer, so it would stay forced if the service died; "
    "use a gateway at the home, or accept that with allow_no_watchdog: true"
)


def unmet(profile: Profile, values: Mapping[str, Value]) -> list[str]:
    """What the device lacks, of all that its profile requires."""
    return [need.otherwise for need in profile.spec.requires if not need.that(values)]


def has_timer(profile: Profile, values: Mapping[str, Value]) -> bool:
    setting = profile.spec.timer.setting
    return profile.has_timer and (setting is None or values.get(setting) is not None)


class Inverter:
    """Free, then held and forced, then perhaps held but paused, then free again."""

    def __init__(
        self,
        setup: BatterySetup,
        registers: Registers,
        saved_settings: SavedSettings,
        clock: Clock,
        revert_s: float,
        unguarded: bool,
    ) -> None:
        self.registers = registers
        self.values: dict[str, Value] = {}  # as last read
        self.timer_s = setup.profile.timer_s(revert_s)
        self.order: Setpoint | None = None  # the last that was written, while it is forced
        self._setup = setup
        self._profile = setup.profile
        self._saved_settings = saved_settings
        self._clock = clock
        self._unguarded = unguarded
        self._written_at = -math.inf
        self._maybe_forced = saved_settings.held
        self._stored = StoredRegisters(setup, saved_settings, clock, self.values)
        self._seen: set[str] = set()
        self._refusals: deque[tuple[float, str]] = deque(maxlen=_MOST_REFUSALS)  # in a row: when, and what it said
        self._release_retry = 0.0, 0.0  # when one was declined, and how long to wait

    @property
    def held(self) -> bool:
        return self._saved_settings.held

    @property
    def obstacle(self) -> str | None:
        """Why it may not be forced, as of the last reading."""
        profile = self._profile
        if lacks := unmet(profile, self.values):
            return lacks[0]
        if not self._unguarded and (
            not has_timer(profile, self.values) or self._stored.declined(profile.spec.timer.setting)
        ):
            return NO_TIMER
        if len(self._refusals) == _MOST_REFUSALS and abs(self._clock() - self._refusals[-1][0]) < DISTRUSTED_FOR_S:
            return self._refusals[-1][1]
        if not self.held and not self._stored.affords(len(profile.persistent)):
            return self._stored.out_of_budget
        return None

    async def measure(self) -> Measurement:
        await self._read(self._profile.polled)
        for name in self._profile.staying:
            if self.values.get(name) is not None:
                self._seen.add(name)
            elif name in self._seen:
                raise DeviceError(f"{self._setup} no longer gives a value for {name}")
        reserve = self._profile.spec.reserve
        percent = None if reserve is None else self._saved_settings.owners.get(reserve, self.values[reserve])
        reserve_soc = None if percent is None else min(float(percent) / 100, 1.0)
        return measure(self._setup, self.values, self.registers.why_absent, reserve_soc)

    async def force(self, order: Setpoint) -> None:
        """Follows a `measure` that left no `obstacle`.

        Nothing is written while the order stands and the timer has long to run.
        """
        try:
            await self._force(order)
            self._refusals.clear()
        except OutOfBudgetError:
            await self.release()
            raise
        except RefusedError as error:
            self._refusals.append((self._clock(), str(error)))
            raise

    async def pause(self) -> None:
        """Stop forcing, and leave the settings for when it resumes, which spares the flash."""
        self.order = None
        if not self._maybe_forced:
            return
        # Only what the steps need is read, and even that may fail: nothing keeps the release from being tried.
        self.values |= dict.fromkeys(needed := self._profile.needed_to_release)
        with suppress(DeviceError):
            await self._read(needed)
        await self._put_back(requests(self._profile.spec.steps.release, self._names(None)))
        self._maybe_forced = False

    async def release(self) -> None:
        """It stays held until the release has been read back. One that the device declined is tried ever less often."""
        then, wait_s = self._release_retry
        if not self.held or 0 <= self._clock() - then < wait_s:
            return
        try:
            try:
                await self.pause()
            except RefusedError:
                await self._restore_settings()
                raise
            await self._restore_settings()
        except RefusedError:
            self._release_retry = self._clock(), min(2 * wait_s + 1, _LONGEST_RETRY_S)
            raise
        await self._saved_settings.end()

    async def _force(self, order: Setpoint) -> None:
        spec, now, self._release_retry = self._profile.spec, self._clock(), (0.0, 0.0)
        if not self.held:
            await self._saved_settings.take(_numbers(await self.registers.read(self._profile.saved)))
        enter = self.order is None or (spec.forced is not None and not spec.forced(self.values))
        names = self._names(order)
        for name, formula in spec.settings.items():
            if self.values[name] is None:  # a setting that the device lacks is passed over
                continue
            if await self._stored.change(self.registers, {name: formula.number(names)}):
                enter = True
                if obstacle := self.obstacle:
                    raise DeviceError(f"{self._setup} is only read: {obstacle}")

        if enter or self.order is None:
            steps = spec.steps.enter
        elif order.differs(self.order, self._profile):
            steps = spec.steps.set
        elif not 0 <= now - self._written_at < min(spec.timer.refresh_every or math.inf, self.timer_s / 3) - 0.5:
            steps = spec.steps.refresh
            order = order if steps is None else self.order
        else:
            return
        for writes in requests(steps or spec.steps.set, self._names(order)):
            was_forced, self._maybe_forced = self._maybe_forced, True
            try:
                await (
                    self._stored.change(self.registers, writes) if self._wears(writes) else self.registers.write(writes)
                )
            except RefusedError:
                self._maybe_forced = was_forced
                raise
        self.order, self._written_at = order, now

    async def _restore_settings(self) -> None:
        owners = self._saved_settings.owners
        if saved := [name for name in reversed(self._profile.spec.settings) if name in owners]:
            await self._read(saved)
            await self._put_back([{name: owners[name]} for name in saved], stored=True)

    async def _put_back(self, all_writes: Sequence[Writes], stored: bool = False) -> None:
        """A write that is refused does not keep the later ones from the device. All are then read back."""
        failures, wanted = [], {name: value for writes in all_writes for name, value in writes.items()}
        for writes in all_writes:
            try:
                if stored or self._wears(writes):
                    await self._stored.restore(self.registers, writes)
                else:
                    await self.registers.write(writes)
            except RefusedError as error:
                failures.append(error)
        if wanted and not failures and self._profile.transport == "modbus":
            await self._read(wanted)
            for name, value in wanted.items():
                found = self.values[name]
                # A control register that cannot be read is taken on trust.
                if stored if found is None else not math.isclose(float(found), value or 0, abs_tol=_ROUNDING):
                    failures.append(RefusedError(f"{self._setup} is not released: {name} is {found}, not {value:g}"))
        if failures:
            raise failures[0]

    async def _read(self, names: Iterable[str]) -> None:
        """The owner, another client or a restart may change a setting at any time."""
        read = await self.registers.read(list(names))
        self.values |= read
        await self._saved_settings.adopt(
            _numbers({name: read[name] for name in self._profile.spec.settings if name in read})
        )

    def _wears(self, writes: Writes) -> bool:
        return not writes.keys().isdisjoint(self._profile.persistent)

    def _names(self, order: Setpoint | None) -> dict[str, Value]:
        return formula_names(self._setup, self.values, self._saved_settings.owners, self.timer_s, order)


def _numbers(values: Mapping[str, Value]) -> dict[str, float]:
    return {name: value for name, value in values.items() if isinstance(value, int | float)}
