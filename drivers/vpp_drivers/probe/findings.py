"""What a probe found, and how it is told."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class FoundBattery:
    soc: float
    battery_kw: float
    capacity_kwh: float | None
    max_charge_kw: float | None
    max_discharge_kw: float | None


@dataclass(frozen=True)
class FoundMeter:
    grid_kw: float
    imported_kwh: float | None
    exported_kwh: float | None


@dataclass
class ProbeFindings:
    """These are the keys of `vpp probe --json`. What a device does not give is None."""

    host: str
    port: int
    unit: int
    manufacturer: str | None = None
    model: str | None = None
    firmware: str | None = None
    serial_number: str | None = None
    sunspec_models: list[int] = field(default_factory=list)
    ac_power_kw: float | None = None
    frequency_hz: float | None = None
    battery: FoundBattery | None = None
    meter: FoundMeter | None = None
    profile: str | None = None
    dispatchable: bool = False
    reasons: list[str] = field(default_factory=list)  # why it is not
    notes: list[str] = field(default_factory=list)
    configuration: str | None = None


def describe(found: ProbeFindings) -> str:
    battery, meter = found.battery, found.meter
    rows = [
        ("Address", f"{found.host}:{found.port} unit {found.unit}"),
        ("Device", " ".join(filter(None, (found.manufacturer, found.model))) or "unknown"),
        ("Firmware", found.firmware),
        ("Serial number", found.serial_number),
        ("SunSpec models", ", ".join(map(str, found.sunspec_models)) or "none"),
        ("AC power", None if found.ac_power_kw is None else f"{found.ac_power_kw:.3f} kW"),
        ("Frequency", None if found.frequency_hz is None else f"{found.frequency_hz:.2f} Hz"),
        (
            "Battery",
            "none"
            if battery is None
            else f"{100 * battery.soc:.4g} %, {_flow(battery.battery_kw, 'discharging', 'charging')}",
        ),
        ("Meter", "none" if meter is None else _flow(meter.grid_kw, "importing", "exporting")),
        ("Profile", found.profile),
        ("Dispatchable", "yes" if found.dispatchable else "no"),
        *(("Because", reason) for reason in found.reasons),
        *(("Note", note) for note in found.notes),
    ]
    # A device's own text must not reach the terminal as control codes.
    lines = ["".join(c if c.isprintable() else "?" for c in f"{label:<15} {text}") for label, text in rows if text]
    if found.configuration is not None:
        lines += ["", "Its entry under `sites:`", "", found.configuration]
    return "\n".join(lines)


def _flow(kw: float, positive: str, negative: str) -> str:
    return f"{positive if kw > 0 else negative} {abs(kw):.3f} kW" if kw else "0 kW"
