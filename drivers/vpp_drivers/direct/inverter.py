"""Takes control of one inverter by the steps of its profile, keeps its timer running, and hands it back as it was."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from vpp_drivers.direct.custody import Custody
from vpp_drivers.direct.measurement import Measurement, measure, to_ac
from vpp_drivers.direct.setup import BatterySetup
from vpp_drivers.direct.stored import OutOfBudgetError, StoredRegisters
from vpp_drivers.direct.wiring import Registers
from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError, RefusedError
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import Step

_DEADBAND_KW = 0.02
NO_TIMER = (
    "it has no dependable revert timer, so it would stay forced if the service died; "
    "use a gateway at the home, or accept that with allow_no_watchdog: true"
)


@dataclass(frozen=True)
class Order:
    """`grid_kw` is what the meter should show once every battery of the site has obeyed."""

    power_kw: float
    grid_kw: float
    min_soc: float = 0.0
    pv_limit_kw: float | None = None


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
        custody: Custody,
        clock: Clock,
        revert_s: float,
        unguarded: bool,
    ) -> None:
        self.registers = registers
        self.values: dict[str, Value] = {}  # as last read
        self.timer_s = setup.profile.timer_s(revert_s)
        self.order: Order | None = None  # the last that was written, while it is forced
        self._setup = setup
        self._profile = setup.profile
        self._custody = custody
        self._clock = clock
        self._unguarded = unguarded
        self._written_at = -math.inf
        self._maybe_forced = custody.held
        self._stored = StoredRegisters(setup, custody, clock, self.values)

    @property
    def held(self) -> bool:
        return self._custody.held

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
        if not self.held and not self._stored.affords(len(profile.persistent)):
            return self._stored.out_of_budget
        return None

    async def measure(self) -> Measurement:
        await self._read(self._profile.polled)
        measured = measure(self._setup, self.values)
        reserve = self._profile.spec.reserve
        percent = None if reserve is None else self._custody.owners.get(reserve, self.values[reserve])
        reserve_soc = None if percent is None else min(float(percent) / 100, 1.0)
        return replace(measured, battery=replace(measured.battery, reserve_soc=reserve_soc))

    async def force(self, order: Order) -> None:
        """Follows `measure`. Nothing is written while the order stands and the timer has long to run."""
        try:
            await self._force(order)
        except OutOfBudgetError:
            await self.release()
            raise

    async def _force(self, order: Order) -> None:
        spec, now = self._profile.spec, self._clock()
        if not self.held:
            await self._custody.take(self._numbers(await self.registers.read(self._profile.saved)))
        enter = self.order is None or (spec.forced is not None and not spec.forced(self.values))
        names = self._names(order)
        for name, formula in spec.settings.items():
            if self.values[name] is not None:  # a setting that the device lacks is passed over
                enter |= await self._stored.change(self.registers, {name: formula.number(names)})
            if obstacle := self.obstacle:
                raise DeviceError(f"{self._setup} is only read: {obstacle}")

        if enter:
            steps = spec.steps.enter
        elif self._moved(order):
            steps = spec.steps.set
        elif not 0 <= now - self._written_at < min(spec.timer.refresh_every or math.inf, self.timer_s / 3) - 0.5:
            steps = spec.steps.refresh
            order = order if steps is None or self.order is None else self.order
        else:
            return
        self._maybe_forced = True
        for step in steps or spec.steps.set:
            await self._take(step, self._names(order), restoring=False)
        self.order, self._written_at = order, now

    async def pause(self) -> None:
        """Stop forcing, and leave the settings for when it resumes, which spares the flash."""
        self.order = None
        if self._maybe_forced:
            await self._read(self._profile.polled)
            await self._try_all(self._profile.spec.steps.release)
            self._maybe_forced = False

    async def release(self) -> None:
        if not self.held:
            return
        await self.pause()
        settings = self._profile.spec.settings
        await self._read(settings)
        for name in reversed(settings):
            if (owners := self._custody.owners.get(name)) is not None and self.values[name] is not None:
                await self._stored.restore(self.registers, {name: owners})
        await self._custody.end()

    async def _read(self, names: Iterable[str]) -> None:
        """The owner, another client or a restart may change a setting at any time."""
        read = await self.registers.read(list(names))
        self.values |= read
        await self._custody.adopt(self._numbers({n: read[n] for n in self._profile.spec.settings if n in read}))

    @staticmethod
    def _numbers(values: Mapping[str, Value]) -> dict[str, float]:
        return {name: value for name, value in values.items() if isinstance(value, int | float)}

    def _names(self, order: Order | None) -> dict[str, Value]:
        setup = self._setup
        names = self.values | {f"owner.{name}": value for name, value in self._custody.owners.items()}
        names |= {
            "timer_s": math.ceil(self.timer_s),
            "rated_charge_w": 1000 * setup.max_charge_kw,
            "rated_discharge_w": 1000 * setup.max_discharge_kw,
        }
        if order is not None:
            names |= {
                "power_w": round(1000 * to_ac(order.power_kw, 1 / setup.conversion_efficiency)),
                "grid_target_w": round(1000 * order.grid_kw),
                "pv_limit_w": None if order.pv_limit_kw is None else round(1000 * order.pv_limit_kw),
                "floor_percent": 100 * order.min_soc,
            }
            for name, formula in self._profile.spec.let.items():
                names[name] = formula(names)
        return names

    def _moved(self, order: Order) -> bool:
        if (last := self.order) is None:
            return True
        change_kw = order.grid_kw - last.grid_kw if self._profile.steers_the_meter else order.power_kw - last.power_kw
        stops = order.power_kw == 0 != last.power_kw
        return (
            stops or abs(change_kw) > _DEADBAND_KW or (self._profile.curtails and order.pv_limit_kw != last.pv_limit_kw)
        )

    async def _try_all(self, steps: Sequence[Step]) -> None:
        """A step that the device refuses does not keep the later ones from it."""
        failure = None
        for step in steps:
            try:
                await self._take(step, self._names(None), restoring=True)
            except RefusedError as error:
                failure = failure or error
        if failure is not None:
            raise failure

    async def _take(self, step: Step, names: Mapping[str, Value], restoring: bool) -> None:
        if "when" not in step or step["when"](names):
            values = {name: formula.number(names) for name, formula in step.items() if name != "when"}
            if values.keys().isdisjoint(self._profile.persistent):
                await self.registers.write(values)
            else:
                await (self._stored.restore if restoring else self._stored.change)(self.registers, values)
