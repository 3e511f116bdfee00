"""Refuses a profile whose parts do not fit together, before it can write to a device."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from vpp_drivers.errors import suggest
from vpp_drivers.modbus.points import standard_point
from vpp_drivers.profiles.formula import FUNCTIONS
from vpp_drivers.profiles.profile import GIVEN, ORDERS, Profile
from vpp_drivers.profiles.schema import PointSpec, RegisterSpec, TopicSpec

Fault = tuple[tuple[str | int, ...], str, str]  # the keys, the problem and the mend

_TAKEN = {"when", "none", "owner", *FUNCTIONS, *ORDERS, *GIVEN}
_TOPIC = re.compile(r"([^{}+#\x00-\x1f]|\{[a-z_]+\})+")


def faults(profile: Profile) -> Iterator[Fault]:
    """Each check takes those before it as passed."""
    for check in (_sources, _topics, _names, _writes, _timer):
        yield from check(profile)


def _sources(profile: Profile) -> Iterator[Fault]:
    spec = profile.spec
    for section, names in (("registers", spec.registers), ("let", spec.let)):
        for name in names:
            if not name.isidentifier() or name in _TAKEN or (section == "let" and name in spec.registers):
                yield (section, name), "the name is taken, or is not one word", "Use another, of letters, digits and _."
    for name, source in spec.registers.items():
        key = "registers", name
        if isinstance(source, TopicSpec) != (spec.mqtt is not None):
            yield key, "topics and Modbus registers are mixed", "Give an `mqtt` section and only topics, or neither."
        if isinstance(source, RegisterSpec) and source.address + source.size > 0x10000:
            yield (*key, "address"), "the value runs past the last register", "Correct the address."
        for model, point in source.choices if isinstance(source, PointSpec) else ():
            if standard_point(model, point) is None:
                yield (*key, "point"), f"SunSpec has no point {point} in model {model} that can be read", "Correct it."
            if isinstance(source, PointSpec) and (source.module is None) == (
                standard_point(model, f"{point}.0") is not None
            ):
                yield key, "a point of model 160's modules needs `module`, and no other takes it", "Add or remove it."
    if spec.mqtt is not None and spec.meter.watts is None:
        yield ("meter",), "an MQTT device needs the meter's `watts`", "Add meter: {watts: NAME, positive: import}."


def _topics(profile: Profile) -> Iterator[Fault]:
    for key, topic in profile.topics():
        if not _TOPIC.fullmatch(topic):
            yield key, f"{topic!r} is not one topic", "Use no + or #, and write what differs between devices as {name}."


def _names(profile: Profile) -> Iterator[Fault]:
    spec = profile.spec
    readable = [n for n, s in spec.registers.items() if not isinstance(s, TopicSpec) or s.topic is not None]
    for key, formula in profile.formulas():
        known = list(readable)
        if key[0] in ("settings", "let", "steps"):
            known += [*GIVEN, *(f"owner.{name}" for name in readable)]
        if key[0] in ("let", "steps") and key[:2] != ("steps", "release"):
            lets = list(spec.let)
            known += [*ORDERS, *(lets[: lets.index(str(key[1]))] if key[0] == "let" else lets)]
        for name in sorted(formula.names - set(known)):
            yield key, f"the name {name!r} is unknown here", suggest(name, known)
    if profile.uses.isdisjoint({"power_w", "grid_target_w"}):
        yield ("steps", "set"), "no step writes the power", "Use power_w or grid_target_w in one."
    for key, setting in ((("reserve",), spec.reserve), (("timer", "setting"), spec.timer.setting)):
        if setting is not None and setting not in spec.settings:
            yield key, f"{setting!r} is not one of the settings", suggest(setting, spec.settings)


def _writes(profile: Profile) -> Iterator[Fault]:
    registers = profile.spec.registers
    for name in profile.spec.settings:
        yield from _writable(profile, ("settings",), [name])
    for key, step in profile.steps():
        names = [name for name in step if name != "when"]
        if not names:
            yield key, "the step writes nothing", "Add NAME: FORMULA."
        yield from _writable(profile, key, names)
        for first, second in pairwise(names):
            if not _neighbours(registers[first], registers[second]):
                yield (*key, second), f"it does not follow {first} in the map", "Give it a step of its own."
        for name in names if key[1] in ("set", "refresh") else ():
            if registers[name].persistent and step[name].names & {*ORDERS, *profile.spec.let}:
                yield (
                    (*key, name),
                    "the power would be written to flash all day",
                    "Use a register that is held in memory.",
                )


def _writable(profile: Profile, key: tuple[str | int, ...], names: Iterable[str]) -> Iterator[Fault]:
    for name in names:
        match source := profile.spec.registers.get(name):
            case None:
                yield (*key, name), f"there is no register {name!r}", suggest(name, profile.spec.registers)
            case RegisterSpec(table="input") | TopicSpec(write_topic=None) | PointSpec(module=str()):
                yield (*key, name), "it can only be read", "Write a holding register, or give it a write_topic."
            case TopicSpec(topic=None) if source.persistent or key == ("settings",):
                yield (*key, name), "a setting must be read before it is written", "Give it a topic."
            case _ if source.constant:
                yield (*key, name), "it is marked constant", "Remove the mark."


def _neighbours(first: object, second: object) -> bool:
    match first, second:
        case RegisterSpec() as a, RegisterSpec() as b:
            return (a.address + a.size, a.unit) == (b.address, b.unit)
        case PointSpec(choices=[(model, name)]), PointSpec(choices=[(other_model, other)]) if model == other_model:
            before, after = standard_point(model, name), standard_point(model, other)
            return before is not None and after is not None and before.offset + before.size == after.offset
        case TopicSpec() as one, TopicSpec() as another:
            return one.write_topic == another.write_topic and bool(one.path and another.path)
    return False


def _timer(profile: Profile) -> Iterator[Fault]:
    spec = profile.spec
    if spec.timer.kind == "set" and "timer_s" not in profile.uses:
        yield ("timer", "kind"), "nothing sets the timer", "Write timer_s in a setting or a step, or change the kind."
    if not spec.steps.release and spec.timer.kind != "fixed":
        yield ("steps", "release"), "nothing would release the device", "Add the steps that hand it back."
