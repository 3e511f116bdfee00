"""The topics and JSON payloads of the MQTT protocol."""

import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from vpp_drivers.messages import BatteryCommand, BatteryReading, Command, LoadCommand, LoadReading, Reading, Signal
from vpp_drivers.ranges import CALENDAR, ValueRange

LARGEST_PAYLOAD_BYTES = 65_536
_LARGEST_NUMBER = 1e15


class MalformedError(ValueError):
    """A payload that breaks the protocol."""


@dataclass(frozen=True)
class Topics:
    prefix: str = "vpp"

    def telemetry(self, site: str) -> str:
        return f"{self.prefix}/site/{site}/telemetry"

    def status(self, site: str) -> str:
        return f"{self.prefix}/site/{site}/status"

    def command(self, site: str) -> str:
        return f"{self.prefix}/site/{site}/command"

    def forecast(self, site: str) -> str:
        return f"{self.prefix}/site/{site}/forecast"

    @property
    def signal(self) -> str:
        return f"{self.prefix}/fleet/signal"

    @property
    def market(self) -> str:
        """The start of the trading desk's topics."""
        return f"{self.prefix}/market"

    @staticmethod
    def site_of(topic: str) -> str:
        return topic.split("/")[-2]


def encode(message: Reading | Command | Signal) -> bytes:
    payload = _fields(message)
    if not isinstance(message, Signal):
        payload["batteries"] = [_fields(battery) for battery in message.batteries]
        if payload.pop("loads"):
            payload["loads"] = [_known(_fields(load)) for load in message.loads]
    for key in payload.keys() & {"time", "expires"}:
        stamp = datetime.fromtimestamp(payload[key], UTC).isoformat(timespec="milliseconds")
        payload[key] = stamp.replace("+00:00", "Z")
    if isinstance(message, Reading):
        payload["batteries"] = [_known(battery) for battery in payload["batteries"]]
        payload = _known(payload) | {"pv_kw": message.pv_kw}
    return json.dumps(payload, separators=(",", ":"), allow_nan=False).encode()


def decode_reading(payload: bytes) -> Reading:
    fields = Fields.parse(payload)
    return Reading(
        time=fields.time("time"),
        grid_kw=fields.number("grid_kw"),
        pv_kw=fields.number_or_null("pv_kw"),
        batteries=tuple(
            BatteryReading(
                soc=battery.number("soc", 0, 1),
                battery_kw=battery.number("battery_kw"),
                base_kw=battery.optional("base_kw"),
                available_charge_kw=battery.optional("available_charge_kw", 0),
                available_discharge_kw=battery.optional("available_discharge_kw", 0),
                charged_kwh=battery.optional("charged_kwh", 0),
                discharged_kwh=battery.optional("discharged_kwh", 0),
                reserve_soc=battery.optional("reserve_soc", 0, 1),
            )
            for battery in fields.batteries()
        ),
        on_grid=fields.flag("on_grid", default=True),
        epoch=None if (epoch := fields.optional("epoch")) is None else int(epoch),
        seq=None if (seq := fields.optional("seq")) is None else int(seq),
        imported_kwh=fields.optional("imported_kwh", 0),
        exported_kwh=fields.optional("exported_kwh", 0),
        can_regulate=fields.flag("can_regulate", default=True),
        loads=tuple(
            LoadReading(load.text("id"), load.number("kw", 0), load.optional("needed_kwh", 0))
            for load in fields.loads()
        ),
    )


def decode_command(payload: bytes) -> Command:
    fields = Fields.parse(payload)
    return Command(
        epoch=int(fields.number("epoch")),
        seq=int(fields.number("seq")),
        expires=fields.time("expires"),
        grid_target_kw=fields.number("grid_target_kw"),
        import_limit_kw=fields.optional("import_limit_kw", 0),
        export_limit_kw=fields.optional("export_limit_kw", 0),
        pv_limit_kw=fields.optional("pv_limit_kw", 0),
        batteries=tuple(
            BatteryCommand(
                min_kw=(min_kw := battery.number("min_kw")),
                max_kw=battery.number("max_kw", min_kw),
                regulation_kw=battery.number("regulation_kw", 0),
                reserve_kw=battery.number("reserve_kw", 0),
                min_soc=(min_soc := battery.number("min_soc", 0, 1)),
                max_soc=battery.number("max_soc", min_soc, 1),
            )
            for battery in fields.batteries()
        ),
        loads=tuple(LoadCommand(load.text("id"), load.number("kw", 0)) for load in fields.loads()),
    )


def decode_signal(payload: bytes) -> Signal:
    fields = Fields.parse(payload)
    return Signal(fields.time("time"), fields.number("regulation", -1, 1), fields.number("reserve", 0, 1))


def _fields(message: Any) -> dict[str, Any]:
    """`asdict` copies deeply, and takes five times as long."""
    return {name: getattr(message, name) for name in message.__slots__}


def _known(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


class Fields:
    """Checked access to one JSON object."""

    def __init__(self, value: object, name: str) -> None:
        if not isinstance(value, dict):
            raise MalformedError(f"{name} is not a JSON object")
        self._values = value

    @classmethod
    def parse(cls, payload: bytes) -> "Fields":
        if len(payload) > LARGEST_PAYLOAD_BYTES:
            raise MalformedError(f"the payload is over {LARGEST_PAYLOAD_BYTES} bytes")
        try:
            value = json.loads(payload)
        except (ValueError, RecursionError):
            raise MalformedError("the payload is not JSON") from None
        return cls(value, "the payload")

    def _get(self, key: str) -> Any:
        if key not in self._values:
            raise MalformedError(f"{key} is missing")
        return self._values[key]

    def number(self, key: str, low: float = -math.inf, high: float = math.inf) -> float:
        value = self._get(key)
        if type(value) not in (int, float) or not abs(value) < _LARGEST_NUMBER:
            raise MalformedError(f"{key} is {value!r:.40}, not a finite number")
        if not low <= value <= high:
            raise MalformedError(f"{key} is {value}, outside {low:g} to {high:g}")
        return float(value)

    def number_or_null(self, key: str) -> float | None:
        return None if self._get(key) is None else self.number(key)

    def optional(self, key: str, low: float = -math.inf, high: float = math.inf) -> float | None:
        return None if self._values.get(key) is None else self.number(key, low, high)

    def numbers(self, key: str, low: float, high: float) -> list[float]:
        """A list that may be left out. A null in it is NaN."""
        return [math.nan if v is None else Fields({key: v}, key).number(key, low, high) for v in self._list(key)]

    def flag(self, key: str, default: bool) -> bool:
        value = self._values.get(key)
        if not isinstance(value, bool | None):
            raise MalformedError(f"{key} is {value!r:.40}, not true or false")
        return default if value is None else value

    def text(self, key: str) -> str:
        if not isinstance(value := self._get(key), str):
            raise MalformedError(f"{key} is {value!r:.40}, not text")
        return value

    def time(self, key: str, allowed: ValueRange = CALENDAR) -> float:
        value = self._get(key)
        try:
            moment = datetime.fromisoformat(value.upper())
        except (AttributeError, ValueError):
            moment = None
        if moment is None or moment.tzinfo is None:
            raise MalformedError(f"{key} is {value!r:.40}, not an RFC 3339 time such as 2030-01-31T12:00:00Z")
        if allowed.excludes(time := moment.timestamp()):
            raise MalformedError(f"{key} is {value!r:.40}, too far from the present")
        return time

    def batteries(self) -> list["Fields"]:
        values = self._get("batteries")
        if not isinstance(values, list) or not values:
            raise MalformedError("batteries is not a list with an entry for each battery")
        return [Fields(value, "an entry of batteries") for value in values]

    def loads(self) -> list["Fields"]:
        return [Fields(value, "an entry of loads") for value in self._list("loads")]

    def _list(self, key: str) -> list[Any]:
        if not isinstance(values := self._values.get(key) or [], list):
            raise MalformedError(f"{key} is not a list")
        return values
