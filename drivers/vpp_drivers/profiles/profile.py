"""A checked profile, and what follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from string import Formatter
from typing import Literal

from vpp_drivers.config.document import Document
from vpp_drivers.profiles.formula import Formula
from vpp_drivers.profiles.schema import PointSpec, ProfileSpec, Step, TopicSpec

# What the steps are told. Battery power is positive when discharging, and grid power when importing.
ORDERS = ("power_w", "grid_target_w", "pv_limit_w")
GIVEN = ("timer_s", "floor_percent", "rated_charge_w", "rated_discharge_w")

# A signal that changes every 2 s is followed by a battery that answers within two of its steps.
_REGULATES_WITHIN_S = 4.0


@dataclass(frozen=True)
class Profile:
    name: str
    spec: ProfileSpec = field(compare=False)
    family: str | None  # the simulator's name for such a device
    text: str = field(default="", repr=False)  # by which a file that is read again is the same profile
    document: Document | None = field(default=None, compare=False, repr=False)

    def place(self, *key: str | int) -> str:
        """Names a key of the profile for a message, with its file and line."""
        return self.name if self.document is None else self.document.place(*key)

    @property
    def transport(self) -> Literal["modbus", "mqtt"]:
        return "modbus" if self.spec.mqtt is None else "mqtt"

    @property
    def regulates(self) -> bool:
        return self.spec.responds_within + self.spec.cycle <= _REGULATES_WITHIN_S

    @property
    def curtails(self) -> bool:
        return "pv_limit_w" in self.uses

    @property
    def steers_the_meter(self) -> bool:
        return "grid_target_w" in self.uses

    @property
    def orders_by_rating(self) -> bool:
        """What forces the battery depends on its configured rating, as a setpoint in per cent does."""
        steps = [*(self.spec.steps.enter or ()), *self.spec.steps.set]
        formulas = [*self.spec.let.values(), *(formula for step in steps for formula in step.values())]
        return any(name.startswith("rated_") and name in GIVEN for formula in formulas for name in formula.names)

    @property
    def has_timer(self) -> bool:
        return self.spec.timer.kind != "undependable"

    def timer_s(self, wanted_s: float) -> float:
        timer = self.spec.timer
        return timer.lasts if timer.kind == "fixed" else max(wanted_s, timer.lasts)

    @cached_property
    def uses(self) -> frozenset[str]:
        """Every name in a formula."""
        return frozenset(name for _, formula in self.formulas() for name in formula.names)

    @cached_property
    def saved(self) -> list[str]:
        """The registers whose values are saved before the first write."""
        named = sorted(name.removeprefix("owner.") for name in self.uses if name.startswith("owner."))
        return list(dict.fromkeys([*self.spec.settings, *named]))

    @cached_property
    def persistent(self) -> list[str]:
        """The written registers that wear the flash."""
        written = [*self.spec.settings, *(name for _, step in self.steps() for name in step if name != "when")]
        return [name for name in dict.fromkeys(written) if self.spec.registers[name].persistent]

    @cached_property
    def polled(self) -> list[str]:
        wanted = {*self.uses, *self.spec.settings, *self.persistent}
        return [name for name in self.spec.registers if name in wanted]

    @cached_property
    def staying(self) -> list[str]:
        """The registers that must go on having a value once they have had one."""
        return sorted(name for name, source in self.spec.registers.items() if source.stays)

    @cached_property
    def needed_to_release(self) -> list[str]:
        """What the steps name, and what they write, which has a scale factor or is written only on change."""
        steps, registers = self.spec.steps.release, self.spec.registers
        written = {
            name
            for step in steps
            for name in step
            if name in self.persistent or isinstance(registers.get(name), PointSpec)
        }
        named = {name for step in steps for formula in step.values() for name in formula.names}
        return [name for name in registers if name in written | named]

    @cached_property
    def placeholders(self) -> set[str]:
        """The names in its topics, which each device fills in."""
        return {name for _, topic in self.topics() for _, name, _, _ in Formatter().parse(topic) if name is not None}

    def steps(self) -> Iterator[tuple[tuple[str | int, ...], Step]]:
        for occasion, steps in self.spec.steps:
            for number, step in enumerate(steps or ()):
                yield ("steps", occasion, number), step

    def formulas(self) -> Iterator[tuple[tuple[str | int, ...], Formula]]:
        """Each with its keys in the file."""
        spec = self.spec
        found: list[tuple[tuple[str | int, ...], Formula | None]] = [
            (("modbus", "high_first_when"), spec.modbus.high_first_when),
            (("meter", "watts"), spec.meter.watts),
            (("forced",), spec.forced),
            *((("read", name), formula) for name, formula in spec.read),
            *((("requires", number, "that"), need.that) for number, need in enumerate(spec.requires)),
            *((("settings", name), formula) for name, formula in spec.settings.items()),
            *((("let", name), formula) for name, formula in spec.let.items()),
            *(((*key, name), formula) for key, step in self.steps() for name, formula in step.items()),
        ]
        return ((key, formula) for key, formula in found if formula is not None)

    def topics(self) -> Iterator[tuple[tuple[str | int, ...], str]]:
        for name, source in self.spec.registers.items():
            if isinstance(source, TopicSpec):
                named = {"topic": source.topic, "write_topic": source.write_topic}
                yield from ((("registers", name, key), topic) for key, topic in named.items() if topic is not None)
        for number, message in enumerate(self.spec.mqtt.keepalive if self.spec.mqtt else ()):
            yield ("mqtt", "keepalive", number, "topic"), message.topic
