"""Prints docs/devices.md, from the shipped profiles. `make docs` runs it."""

import textwrap
from collections.abc import Iterable

from vpp_drivers.profiles.catalog import SHIPPED, shipped
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.profiles.schema import PointSpec, RegisterSpec, Step

_OPENING = """<!-- Generated from the profiles by `make docs`. Edit those, not this. -->
# Devices

These profiles are written from vendors' documents and open-source integrations. **None was tried on hardware.** Run
[the conformance test](drivers.md#the-conformance-test) on a device before trusting it. [Drivers](drivers.md) says how
to configure one, and [profiles](profiles.md) how to read the formulas below and add a device. None curtails PV.

| Profile | Port, unit | Regulation | Revert timer | Battery power |
|---|---|---|---|---|"""
_TIMERS = {"set": "set by the driver", "fixed": "the device's own", "undependable": "**none that is dependable**"}


def manual() -> str:
    profiles = [shipped(name) for name in sorted(SHIPPED)]
    return "\n".join([_OPENING, *map(_row, profiles), *map(_section, profiles)]) + "\n"


def _row(profile: Profile) -> str:
    spec = profile.spec
    where = f"{spec.modbus.port}, {spec.modbus.unit}" if spec.mqtt is None else "MQTT"
    cells = where, "yes" if profile.regulates else "too slow", _TIMERS[spec.timer.kind], spec.battery_power.upper()
    return f"| [`{profile.name}`](#{profile.name}) | {' | '.join(cells)} |"


def _section(profile: Profile) -> str:
    spec = profile.spec
    meter = f"SunSpec, in its own map or at unit {spec.meter.unit}"
    if spec.meter.watts is not None:
        meter = f"`{spec.meter.watts.text}`, positive for {spec.meter.positive}"
    rows = {
        "SOC, %": f"`{spec.read.soc_percent.text}`",
        "Discharge, W": f"`{spec.read.battery_w.text}`",
        "PV, W": "Not read" if spec.read.pv_w is None else f"`{spec.read.pv_w.text}`",
        "Meter": meter,
        "Settings": _steps({name: formula} for name, formula in spec.settings.items()),
        "Where": _steps({name: formula} for name, formula in spec.let.items()),
        **{
            occasion.capitalize(): _steps(steps) or "Nothing is written"
            for occasion, steps in spec.steps
            if steps is not None
        },
        "Wears the flash": ", ".join(f"`{name}`" for name in profile.persistent),
        "Only read if": "; or ".join(need.otherwise for need in spec.requires),
        "Registers": ", ".join(f"`{name}` {_place(profile, name)}" for name in spec.registers),
    }
    return "\n".join(
        [
            f"\n## {profile.name}\n",
            textwrap.fill(f"{spec.title}. Tried only on a simulator.", 120) + "\n",
            textwrap.fill(f"**If the controller dies:** {spec.if_the_controller_dies}", 120) + "\n",
            *(textwrap.fill(f"- {note}", 120, subsequent_indent="  ") for note in spec.notes),
            "\n| | |\n|---|---|",
            *(f"| {label} | {text} |" for label, text in rows.items() if text),
        ]
    )


def _steps(steps: Iterable[Step]) -> str:
    def told(step: Step) -> str:
        writes = " and ".join(f"`{name} = {formula.text}`" for name, formula in step.items() if name != "when")
        return f"{writes} when `{step['when'].text}`" if "when" in step else writes

    return "; ".join(map(told, steps))


def _place(profile: Profile, name: str) -> str:
    source = profile.spec.registers[name]
    if isinstance(source, RegisterSpec):
        return f"{source.address}{' (FC4)' if source.table == 'input' else ''}"
    if isinstance(source, PointSpec):
        return " or ".join(source.point) + (f" of {source.module}" if source.module else "")
    return source.topic or source.write_topic or ""


if __name__ == "__main__":
    print(manual(), end="")
