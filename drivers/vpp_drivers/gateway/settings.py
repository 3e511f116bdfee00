"""The keys of a gateway's configuration, and the checked value that they become."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from vpp_drivers.config.broker import MqttSpec, read_broker, read_topics
from vpp_drivers.config.devices import DeviceReader, DeviceSpec, DriverSpec, site_setup
from vpp_drivers.config.document import Key, read_document
from vpp_drivers.config.quantities import ControlPeriod, NonzeroSize, PositiveDuration, Rating
from vpp_drivers.config.scalars import ID_MEND, SAFE_ID, PathText
from vpp_drivers.config.section import Many, Section, validate
from vpp_drivers.config.text import user_path
from vpp_drivers.direct.setup import SiteSetup
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.protocol import Topics


class _BatterySpec(Section):
    capacity_kwh: NonzeroSize
    max_charge_kw: Rating
    max_discharge_kw: Rating
    device: DeviceSpec | None = None


class _GatewaySpec(Section):
    version: Literal["1"] = "1"
    id: str
    mqtt: MqttSpec
    driver: DriverSpec
    batteries: Annotated[Many[_BatterySpec], Field(min_length=1)]
    period: ControlPeriod = 2.0
    revert_after: Annotated[PositiveDuration, Field(le=900)] = 60.0
    state_dir: PathText = "state"


@dataclass(frozen=True)
class GatewaySettings:
    site: SiteSetup
    broker: Broker
    topics: Topics
    period_s: float
    revert_s: float
    state_dir: Path


def load_gateway(path: Path) -> GatewaySettings:
    document = read_document(path)
    spec = validate(_GatewaySpec, document.values, document.place)
    if not SAFE_ID.fullmatch(spec.id):
        raise InputError(document.place("id"), f"{spec.id!r} cannot be an id", ID_MEND)
    broker = read_broker(spec.mqtt, document)
    reader, batteries = DeviceReader(document, broker), []
    for number, battery in enumerate(spec.batteries):

        def place(*below: str, number: int = number) -> str:
            own: Key = ("batteries", number, "device", *below)
            return document.place(*(own if below and document.has(*own) else ("driver", *below)))

        ratings = battery.capacity_kwh, battery.max_charge_kw, battery.max_discharge_kw
        batteries.append(reader.battery(spec.id, spec.driver.of(battery.device), ratings, place))

    site = site_setup(spec.id, tuple(batteries), spec.driver, lambda *below: document.place("driver", *below))
    # The gateway is the watchdog of a device that has none, unless it is told not to be.
    unguarded = spec.driver.allow_no_watchdog or "allow_no_watchdog" not in spec.driver.model_fields_set
    site = replace(site, allow_no_watchdog=unguarded, saved_as="gateway")
    if (timer_s := min(b.profile.timer_s(spec.revert_after) for b in batteries)) < 3 * max(spec.period, site.cycle_s):
        problem = f"a timer of {timer_s:g} s would run out between two writes"
        raise InputError(document.place("period"), problem, "Shorten the period, or lengthen revert_after.")
    state_dir = path.parent / user_path(spec.state_dir)
    return GatewaySettings(site, broker, read_topics(spec.mqtt, document), spec.period, spec.revert_after, state_dir)
